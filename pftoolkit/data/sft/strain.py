"""SFTs from a strain time series."""

from __future__ import annotations

import math

import numpy as np
import scipy
import xarray as xr

from pftoolkit.data.observation.detectors import Detector, resolve_detector
from pftoolkit.data.sft import timeseries
from pftoolkit.data.sft.dataset import SFTs, covering_bins
from pftoolkit.data.sft.windows import Window, WindowName
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Band, Duration, Number, Numbers, Time
from pftoolkit.support.numerics.arrays import Array

_FILTER_ORDER = 8
_PASSBAND = 1.5  # from this multiple of the cutoff up, the filter takes under 0.4 % of the power
_SETTLING_CYCLES = 30
# A run of zeros of at least this fraction of an SFT is a gap in the data. A shorter one is a gate.
_SHORTEST_GAP = 0.05
# An SFT is skipped if gates cover more than this fraction of it.
_MOST_GATED = 0.25
_TAPER_SECONDS = 1.8  # Tukey's beta = 0.001 at 1800 s


def sfts_from_strain(
    strain: Numbers,
    detector: str | Detector,
    t_sft: Duration = 1800,
    band: Band | None = None,
    *,
    start: Time | None = None,
    sample_rate: Number | None = None,
    window: WindowName | None = None,
    highpass: Number | None = 10.0,
    overlap: float = 0.0,
) -> xr.Dataset:
    """Cut strain into SFTs, starting afresh after each gap.

    A gap is NaNs, or zeros for more than 5 % of `t_sft`. Shorter runs of zeros are gates: their
    SFT is scaled to restore a signal's amplitude, or skipped if they cover a quarter of it.

    Args:
        strain: the strain, as a GWpy `TimeSeries`, a series indexed by time, or an array.
        detector: the detector that recorded it, as a name such as "H1" or a `Detector`.
        t_sft: the length of an SFT in seconds, by default 1800.
        band: the frequencies (low, high) to keep, in Hz. By default they run from 1.5 times
            `highpass` to the Nyquist frequency.
        start: the time of an array's first sample, in GPS seconds. By default it is the series'
            own.
        sample_rate: an array's samples per second, in Hz. By default it is the series' own.
        window: the window: "rectangular", "hann" or ("tukey", beta). The default is a Tukey window
            that tapers 0.9 s at each end. Windows are scaled to keep the noise PSD.
        highpass: the cutoff in Hz of a zero-phase Butterworth filter, which stops seismic noise
            from leaking into the band. The default is 10, and None turns it off.
        overlap: the fraction of each SFT that it shares with the next, from the default of 0 up to
            0.5. With any overlap, the default window is "hann".

    Returns:
        A Dataset of SFTs.

        - `strain`: the complex bins along (sft, frequency). Noise with the one-sided PSD S gives
          them a mean square of T S / 2, where T is the length of an SFT.
        - `start`, `detector` and `frequency`: coordinates that give each SFT's start in GPS seconds
          and its detector, and each bin's frequency in Hz.

    Example:
        >>> strain = np.random.default_rng(1).standard_normal(64 * 512)
        >>> pf.sfts_from_strain(strain, "H1", t_sft=8, start=1e9, sample_rate=512).sizes["sft"]
        8
    """
    site = resolve_detector(detector)
    samples, first_time, rate = timeseries.unpack(strain, site.name, start, sample_rate)
    t_sft = checks.scalar("t_sft", t_sft, checks.duration)
    length = round(t_sft * rate)
    if length < 2 or abs(length - t_sft * rate) > 1e-6:
        raise ValueError(
            f"t_sft = {t_sft:g} s is not a whole number of samples at {rate:g} Hz; "
            "change t_sft, or resample the strain"
        )
    cutoff = 0.0 if highpass is None else checks.scalar("highpass", highpass, checks.frequency)
    usable = _PASSBAND * cutoff, length // 2 / t_sft
    low, high = usable if band is None else checks.band("band", band)
    if not usable[0] <= low <= high <= usable[1]:
        raise ValueError(
            f"the band must lie between {usable[0]:g} Hz (1.5 highpass) and the Nyquist frequency "
            f"{usable[1]:g} Hz, got {low:g} to {high:g} Hz; change band or highpass"
        )
    bins = covering_bins((low, high), t_sft)
    default_window: WindowName = "tukey", round(min(max(_TAPER_SECONDS / t_sft, 0.001), 1.0), 3)
    stride = math.ceil(
        length * (1 - checks.scalar("overlap", checks.within("overlap", overlap, 0, 0.5)))
    )
    if stride < length:
        default_window = "hann"
    shape = Window.parse(default_window if window is None else window)

    edges, gates = timeseries.stretches_and_gates(samples, _SHORTEST_GAP * length)
    cuts = [(i, begin, end) for begin, end in edges for i in range(begin, end - length + 1, stride)]
    if not cuts:
        longest = np.diff(edges).max(initial=0) / rate
        raise ValueError(
            f"strain has no stretch of t_sft = {t_sft:g} s without NaNs or long runs of zeros; "
            f"the longest is {longest:g} s, so use a shorter t_sft"
        )
    checks.fits_in_memory("these SFTs", 24 * len(cuts) * len(bins), "pass a narrower band=")
    taper = shape.at(np.arange(length) / length)
    live = np.array([_live_share(gates, cut[0], taper) for cut in cuts])
    margin = round(_SETTLING_CYCLES * rate / cutoff) if cutoff else 0
    sections = (
        scipy.signal.butter(_FILTER_ORDER, cutoff, "highpass", fs=rate, output="sos")
        if cutoff
        else None
    )
    spectra = np.empty((len(cuts), len(bins)), dtype=np.complex64)
    for row, (i, begin, end) in enumerate(cuts):
        lead = min(margin, i - begin)
        piece = samples[i - lead : min(i + length + margin, end)].astype(float)
        if sections is not None:
            piece = scipy.signal.sosfiltfilt(sections, piece, padlen=min(margin, piece.size - 1))
        spectrum = np.fft.rfft(piece[lead : lead + length] * taper)[bins.start : bins.stop]
        spectra[row] = spectrum / (rate * max(live[row], 1 - _MOST_GATED))
    starts = first_time + np.array([cut[0] for cut in cuts]) / rate
    sfts = SFTs(spectra, starts, np.full(len(cuts), site.name), bins.start, t_sft, shape, [site])
    if (skipped := live < 1 - _MOST_GATED).all():
        raise ValueError("zeros cover more than a quarter of every SFT; use a shorter t_sft")
    if skipped.any():
        checks.warn(
            f"skipped {skipped.sum()} SFT(s) of which gates cover more than a quarter; "
            "a shorter t_sft would keep more of the data"
        )
        sfts = sfts.rows(~skipped)
    return sfts.to_dataset(highpass=cutoff)


def _live_share(gates: Array, first: int, taper: Array) -> float:
    """The part of a signal's amplitude that the gates leave in the SFT from sample `first`."""
    own = np.clip(gates - first, 0, taper.size)
    lost = sum(taper[begin:end].sum() for begin, end in own[own[:, 0] < own[:, 1]])
    return 1 - lost / taper.sum() if lost else 1.0
