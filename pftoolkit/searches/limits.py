"""Upper limits on h0 from the loudest circular PowerFlux template of a band.

A signal's own template cannot be louder than the loudest. So the amplitude at which that
template would exceed the loudest SNR with probability `confidence` is an upper limit with at
least that coverage, whether or not a signal is present.
"""

import itertools
import math
from typing import Any

import numpy as np
import scipy
import xarray as xr

from pftoolkit import checks
from pftoolkit.execution import tasks
from pftoolkit.methods.sums import psi_grid, unit_signals
from pftoolkit.numerics.arrays import Array
from pftoolkit.observation.observation import without_noise
from pftoolkit.searches import lines
from pftoolkit.searches.bank import Bank
from pftoolkit.searches.engine import LEAST_UNVETOED, Engine
from pftoolkit.searches.loudest import Sweep
from pftoolkit.searches.sky import displaced
from pftoolkit.sft.dataset import SFTs
from pftoolkit.sft.noise import Spectra
from pftoolkit.sft.vetoes import Veto, Vetoes
from pftoolkit.storage import labels

_N_PLACES = 256
_BLOCK_VALUES = 2**18
_COS_IOTA = (np.arange(24) + 0.5) / 24


def upper_limit(
    sfts: xr.Dataset,
    frequency: tuple[float, float],
    sky: Any = "all",
    confidence: float = 0.95,
    *,
    band_width: float | None = None,
    spindown: Any = 0.0,
    reference_time: float | None = None,
    oversample: int = 2,
    mismatch: float | None = None,
    median_bins: int | None = None,
    progress: bool | None = None,
    veto: Vetoes = (),
) -> xr.Dataset:
    """Limit h0 for sources in the searched frequencies and sky, at the given spin-downs.

    `band_width` (Hz) splits the range into bands along `band`; without it the results are
    scalars. See `search` for the other arguments.

    Returns:
        `h0`, averaged over orientation, position and mismatch; `h0_worst_case`, for linear
        polarization at the least favourable of them; the `loudest_snr`; and `on_line`, set
        where a persistent line, or a source loud enough to look like one, lies
        among the bins read; `non_gaussian`, set where their power scatters too much; and the
        `vetoed_fraction` of the weight. A limit is infinite if vetoes hide too many sources.
    """
    tasks.check_options(None, progress)
    if (confidence := checks.probability("confidence", confidence)) < 0.5:
        raise ValueError(f"confidence must be at least 0.5, such as 0.95; got {confidence:g}")
    data, (low, high) = SFTs.from_dataset(sfts), checks.band("frequency", frequency)
    data.assume_window()
    options = sky, spindown, reference_time, oversample, mismatch
    Bank.checked(data, frequency, *options).bins_read(data)
    edges = np.array([low, high])
    if band_width is not None:
        width = checks.scalar("band_width", band_width, checks.frequency)
        if width < 1 / data.t_sft:
            raise ValueError(
                f"band_width must be at least one bin, {1 / data.t_sft:g} Hz; got {width:g}"
            )
        edges = np.append(
            low + width * np.arange(max(1, math.ceil((high - low) / width - 1e-6))), high
        )

    rows, n_templates, bands = [], 0, Veto.checked(veto, data)
    for start, stop in itertools.pairwise(edges):
        # Centred, the templates leave no frequency more than half a step from one.
        spare = (stop - start + 1e-9) % (1 / (data.t_sft * oversample))
        bank = Bank.checked(data, (start + max(spare - 1e-9, 0) / 2, stop), *options)
        engine, spectra = Engine.prepare(
            data, bank, ["circular"], veto=bands, median_bins=median_bins, progress=progress
        )
        loudest = float(Sweep(engine).run(progress=progress)[:, 0].max())
        slack = min(0.5 / oversample, (stop - start) * data.t_sft / 2)
        rows.append(_band_limit(engine, spectra, loudest, confidence, slack))
        n_templates += bank.n_rows * bank.n_frequencies

    variables = {name: ("band", [row[name] for row in rows]) for name in rows[0]}
    if n_hidden := sum(np.isinf(row["h0_worst_case"]) for row in rows):
        checks.warn(f"some sources are wholly vetoed in {n_hidden} band(s), so a limit is infinite")
    coords = {
        "frequency": ("band", (edges[:-1] + edges[1:]) / 2),
        "frequency_low": ("band", edges[:-1]),
        "frequency_high": ("band", edges[1:]),
    }
    whole = {
        "confidence": confidence,
        "frequency_range": str((low, high)),
        "n_templates": n_templates,
    }
    limits = labels.labelled(
        "upper_limits", variables, coords, without_noise(engine.settings()) | whole
    )
    return limits.isel(band=0) if band_width is None else limits


def _band_limit(
    engine: Engine, spectra: Spectra, loudest: float, confidence: float, slack: float
) -> dict[str, Any]:
    columns = spectra.columns(engine.bins_read)
    added = lines.added_variance(spectra, spectra.excess)[:, columns]
    # A line only raises the SNR. Elsewhere, the zero point has taken out a disturbance's mean.
    noise_variance = 1 + np.max(added * ~spectra.features[:, columns])
    average, worst, share = _amplitudes(
        engine, spectra, max(loudest, 0.0), confidence, slack, noise_variance
    )
    scale = math.sqrt(_noise_scale(spectra, columns) / engine.bank.t_sft)
    return {
        "h0": scale * average,
        "h0_worst_case": scale * worst,
        "loudest_snr": loudest if np.isfinite(loudest) else np.nan,
        "on_line": lines.line_bins(spectra)[:, columns].any(),
        "non_gaussian": added.any() or spectra.sunken[:, columns].any(),
        "vetoed_fraction": round(1 - share, 9),
    }


def _noise_scale(spectra: Spectra, columns: slice) -> float:
    """The PSD that relates h0 to the SNR, in the noisiest bin that a track crosses."""
    weights = spectra.level**-2.0
    shape = np.average(spectra.shape[:, columns], axis=0, weights=weights)
    gain = spectra.calibration.mean / spectra.calibration.std
    return spectra.observation.psd * shape.max() / gain


def _responses(
    engine: Engine, spectra: Spectra, slack: float, extreme: bool
) -> tuple[Array, Array]:
    """The SNR's mean and added variance per unit Stokes parameter, (2, place, 3); and each
    place's unvetoed share.

    A place is a template with a source near it: anywhere in its cell, or at the edge if `extreme`.
    """
    bank, blocks, shares = engine.bank, [], []
    points = scipy.stats.qmc.Sobol(5, scramble=False).random(_N_PLACES) + 0.5 / _N_PLACES
    size = max(1, _BLOCK_VALUES // engine.noise.size)
    for u in (points[first : first + size] for first in range(0, _N_PLACES, size)):
        ra, dec, spindown = bank.rows((u[:, 0] * bank.n_rows).astype(int))
        frequency = bank.frequency((u[:, 1] * bank.n_frequencies).astype(int))
        offset, reach = (
            (np.sign(u[:, 2] - 0.5), 1.0) if extreme else (2 * u[:, 2] - 1, np.sqrt(u[:, 3]))
        )
        place = displaced(ra, dec, bank.sky.covering_radius * reach, 2 * np.pi * u[:, 4])
        read = np.rint(bank.track(engine.geometry, frequency, ra, dec, spindown))
        track = bank.track(
            engine.geometry, frequency + offset * slack / bank.t_sft, *place, spindown
        )
        signal = engine.patterns(*place).response * spectra.sfts.window.kept_power(track - read)
        weights = engine.weights("circular", engine.patterns(ra, dec))[0]
        weights = weights * engine.unvetoed("circular", read)
        shares.append(share := np.einsum("pn,pn->p", weights, weights))
        weights /= np.sqrt(np.where(share > LEAST_UNVETOED, share, np.inf))[:, None]
        blocks.append([np.einsum("pn,spn->ps", w, signal) for w in (weights, 2 * weights**2)])
    return np.concatenate(blocks, axis=1), np.concatenate(shares)


def _amplitudes(
    engine: Engine, spectra: Spectra, loudest: float, confidence: float, slack: float, noise: float
) -> tuple[float, float, float]:
    """The averaged and the worst-case limit on h0 sqrt(T / S), and the mean unvetoed share.

    The SNR is taken as normal, of variance `noise` without a source. It is skewed upwards, so
    that errs on the safe side.
    """
    z, worst = scipy.special.ndtri(confidence), math.inf
    responses, shares = _responses(engine, spectra, slack, extreme=True)
    if np.all(shares > LEAST_UNVETOED):
        mean, variance = responses @ unit_signals(np.zeros(1), psi_grid(32))
        # Solve x mean - z sqrt(noise + x variance) = loudest for x, the squared amplitude.
        half = z * variance / mean / 2
        root = np.sqrt(half**2 + noise + loudest * variance / mean)
        worst = float(np.max((loudest + z * (half + root)) / mean))

    responses, shares = _responses(engine, spectra, slack, extreme=False)
    seen = shares > LEAST_UNVETOED
    if seen.mean() <= confidence:
        return math.inf, math.inf, shares.mean()
    mean, variance = responses[:, seen] @ unit_signals(_COS_IOTA, psi_grid(8))

    def shortfall(x: float) -> float:
        louder = scipy.special.ndtr((x * mean - loudest) / np.sqrt(noise + x * variance))
        return louder.mean() * seen.mean() - confidence

    bracket = (loudest + z + 1e-6) / mean.mean()
    while shortfall(bracket) < 0:
        bracket *= 2
    average = scipy.optimize.brentq(shortfall, 0, bracket, rtol=1e-4)
    return (
        math.sqrt(average),
        math.sqrt(max(worst, average) if seen.all() else math.inf),
        shares.mean(),
    )
