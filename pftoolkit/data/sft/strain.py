"""SFTs from a strain time series."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy
import xarray as xr

from pftoolkit.data.observation.detectors import Detector, resolve_detector
from pftoolkit.data.sft.dataset import SFTs, covering_bins
from pftoolkit.data.sft.windows import Window, WindowName
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Band, Duration, Number, Numbers, Time
from pftoolkit.support.execution import tasks
from pftoolkit.support.numerics.arrays import Array

_FILTER_ORDER = 8
_PASSBAND = 1.5  # from this multiple of the cutoff up, the filter takes under 0.4 % of the power
_SETTLING_CYCLES = 30
# A run of zeros of at least this fraction of an SFT is a gap in the data. A shorter one is a gate.
_SHORTEST_GAP = 0.05
# An SFT is skipped if gates cover more than this fraction of it.
_MOST_GATED = 0.25
_TAPER_SECONDS = 1.8  # Tukey's beta = 0.001 at 1800 s


@tasks.interruptible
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

    A gap is NaNs, or zeros for more than 5 % of `t_sft`. Shorter runs of zeros are gates:
    their SFT is scaled to restore a signal's amplitude, or skipped if they cover a quarter
    of it.

    Args:
        strain: the strain, as a GWpy `TimeSeries`, a series indexed by time, or an array.
        detector: the detector that recorded it, as a name such as "H1" or a `Detector`.
        t_sft: the length of an SFT in seconds, by default 1800.
        band: the frequencies (low, high) to keep, in Hz. By default they run from 1.5 times
            `highpass` to the Nyquist frequency.
        start: the time of an array's first sample, in GPS seconds. By default it is the
            series' own.
        sample_rate: an array's samples per second, in Hz. By default it is the series' own.
        window: the window: "rectangular", "hann" or ("tukey", beta). The default is a Tukey
            window that tapers 0.9 s at each end. Windows are scaled to keep the noise PSD.
        highpass: the cutoff in Hz of a zero-phase Butterworth filter, which stops seismic
            noise from leaking into the band. The default is 10, and None turns it off.
        overlap: the fraction of each SFT that it shares with the next, from the default of
            0 up to 0.5. With any overlap, the default window is "hann".

    Returns:
        A Dataset of SFTs.

        - `strain`: the complex bins along (sft, frequency). Noise with the one-sided PSD S
          gives them a mean square of T S / 2, where T is the length of an SFT.
        - `start`, `detector` and `frequency`: coordinates that give each SFT's start in GPS
          seconds and its detector, and each bin's frequency in Hz.

    Example:
        >>> strain = np.random.default_rng(1).standard_normal(64 * 512)
        >>> sfts = pf.sfts_from_strain(strain, "H1", t_sft=8, start=1e9, sample_rate=512)
        >>> sfts.sizes["sft"]
        8
    """
    site = resolve_detector(detector)
    samples, first_time, rate = unpack(strain, site.name, start, sample_rate)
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

    edges, gates = stretches_and_gates(samples, _SHORTEST_GAP * length)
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


# Strain as users hold it, and the stretches of it that are data.

_SHORTEST_GATE = 8  # samples; fewer zeros in a row are chance, in quantised data
_UNEVEN = 0.01  # of a sample


class Strain(NamedTuple):
    samples: Array
    start: float
    rate: float


def unpack(strain: Any, detector: str, start: Any, sample_rate: Any) -> Strain:
    """The samples, their start and their rate, from GWpy's series, an indexed one or an array."""
    if hasattr(type(strain), "t0"):  # GWpy's TimeSeries
        if start is not None or sample_rate is not None:
            raise ValueError("a TimeSeries carries its own start and sample_rate; do not pass them")
        if getattr(strain, "_xindex", None) is not None:  # otherwise it is even by construction
            start, sample_rate = _sampling(strain.times.to_value("s"))
        else:
            start = strain.t0
            sample_rate = strain.sample_rate
        _check_channel(strain.channel or strain.name, detector)
        strain = _values_of_series(strain)
    elif (times := _index_times(strain)) is not None:
        if start is None and sample_rate is None:
            start, sample_rate = _sampling(times)
        else:
            _sampling(times)
        _check_channel(strain.name, detector)
    if start is None or sample_rate is None:
        raise ValueError("an array of strain needs start (GPS seconds) and sample_rate (Hz)")
    if checks.units.is_masked(strain):
        strain = strain.astype(float).filled(np.nan)  # a gap
    samples = np.asarray(checks.units.plain("strain", strain, ""))
    if samples.ndim != 1 or samples.dtype.kind not in "fiu":
        raise ValueError(
            f"strain must be a flat array of real numbers, got {samples.dtype} {samples.shape}"
        )
    return Strain(
        samples,
        checks.scalar("start", start, checks.gps),
        checks.scalar("sample_rate", sample_rate, checks.frequency),
    )


def _values_of_series(series: Any) -> Array:
    """Frame files often call strain "counts" or leave its unit undefined, so that only warns."""
    try:
        scale = checks.units.plain("strain", series.unit * 1.0, "")
    except (ValueError, TypeError):
        checks.warn(
            f"the TimeSeries is in {series.unit}, but its values are read as strain; "
            "calibrate it first if it is not strain"
        )
        scale = 1
    return series.value if scale == 1 else scale * series.value


def _index_times(strain: Any) -> Array | None:
    """The times of a pandas Series or a DataArray, if its index can be times."""
    index = getattr(strain, "index", None)
    if len(indexes := getattr(strain, "indexes", {})) == 1:
        (index,) = indexes.values()
    if getattr(getattr(index, "dtype", None), "kind", "") not in ("f", "M"):
        return None
    return checks.finite("the times of strain", index, checks.units.GPS)


def _sampling(times: Array) -> tuple[float, float]:
    """The start and the rate of evenly spaced `times`."""
    steps = np.diff(times)
    usual = np.median(steps) if steps.size else 0
    if not usual > 0:
        raise ValueError("the times of strain must increase")
    if (odd := np.flatnonzero(np.abs(steps - usual) > _UNEVEN * usual + 2e-6)).size:
        raise ValueError(
            f"the times of strain are uneven: the step after GPS {times[odd[0]]:.12g} is "
            f"{steps[odd[0]]:.6g} s, not {usual:.6g} s; fill gaps with NaN, or resample"
        )
    span = times[-1] - times[0]
    rate = steps.size / span
    is_whole = abs(steps.size - round(rate) * span) < 2e-6 * rate  # but for the times' rounding
    return times[0], round(rate) if is_whole else rate


def _check_channel(channel: Any, detector: str) -> None:
    prefix, colon, _ = str(channel).partition(":")
    if colon and len(prefix) == 2 and prefix != detector:
        checks.warn(
            f"the strain is the channel {channel}, but detector is {detector!r}; "
            "check which of the two is meant"
        )


def _runs(condition: Array) -> Array:
    """(begin, end) of each run of True."""
    return np.flatnonzero(np.diff(condition, prepend=False, append=False)).reshape(-1, 2)


def stretches_and_gates(samples: Array, shortest_gap: float) -> tuple[Array, Array]:
    """(begin, end) of the data between gaps, and of the gates inside them.

    A gap is NaNs, or `shortest_gap` zeros or more. A gate is a shorter run of zeros.
    """
    zeros = _runs(samples == 0)
    zeros = zeros[zeros[:, 1] - zeros[:, 0] >= _SHORTEST_GATE]
    is_gap = zeros[:, 1] - zeros[:, 0] >= shortest_gap
    is_data = np.isfinite(samples)
    for begin, end in zeros[is_gap]:
        is_data[begin:end] = False
    return _runs(is_data), zeros[~is_gap]
