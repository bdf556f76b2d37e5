"""Upper limits on h0 from the loudest template of a band.

A signal's own template cannot be louder than the loudest. So the amplitude at which that
template would exceed the loudest SNR with probability `confidence` is an upper limit with at
least that coverage, whether or not a signal is present.
"""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit import checks
from pftoolkit.banks.sky import Sky
from pftoolkit.banks.space import Orbits, Spindowns
from pftoolkit.checks.types import Band, Number, Numbers, Time
from pftoolkit.engine.engine import Engine
from pftoolkit.methods.base import Method
from pftoolkit.methods.registry import resolve_method
from pftoolkit.noise import lines, scatter
from pftoolkit.noise.spectra import Spectra
from pftoolkit.noise.vetoes import Vetoes
from pftoolkit.numerics.arrays import Array
from pftoolkit.observation.observation import without_noise
from pftoolkit.searches.arguments import documents_shared_arguments
from pftoolkit.searches.excluded import excluded_amplitudes
from pftoolkit.searches.search import Search
from pftoolkit.storage import labels

_WHOLE = -np.pi / 2, np.pi / 2


@documents_shared_arguments
def upper_limit(
    sfts: xr.Dataset,
    frequency: Band,
    sky: Sky = "all",
    confidence: float = 0.95,
    *,
    band_width: Number | None = None,
    spindown: Spindowns = 0.0,
    reference_time: Time | None = None,
    oversample: int = 2,
    mismatch: float | None = None,
    median_bins: int | None = None,
    progress: bool | None = None,
    veto: Vetoes = (),
    method: str | Method = "circular",
    psi: Numbers | None = None,
    second_spindown: Numbers = 0.0,
    orbit: Orbits = None,
    summation: str = "auto",
    declination_edges: Numbers | None = None,
) -> xr.Dataset:
    """Limit h0 for sources in the searched frequencies, sky and spin-downs.

    The limit allows for the grids' mismatch, so it holds over the whole of a patch or a `Range`. Of
    listed values it covers only those.

    Args:
        confidence: the probability that the limit is above the true h0.
        band_width: a width in Hz, to split `frequency` into bands along `band`.
        declination_edges: declinations in radians, to split the sky into regions along `region`.

    Returns:
        `h0`, averaged over orientation, position and mismatch; `h0_circular`, for circular
        polarization; `h0_worst_case`, for linear polarization at the least favourable angle and
        position; the `loudest_snr`; `on_line`, set where a line, or a source loud enough to look
        like one, lies among the bins read; `non_gaussian`, set where their power scatters too
        much; and the `vetoed_fraction`. A limit is infinite if vetoes hide too many sources.

    Example:
        >>> week = pf.Observation.contiguous("H1", 336, asd=1e-23)
        >>> limit = pf.upper_limit(pf.simulate_sfts(week, (99.9, 100.1), seed=1), (100, 100.01))
        >>> bool(limit["h0_circular"] < limit["h0"] < limit["h0_worst_case"] < 3e-24)
        True
    """
    if (confidence := checks.probability("confidence", confidence)) < 0.5:
        raise ValueError(f"confidence must be at least 0.5, such as 0.95; got {confidence:g}")
    search = Search.from_arguments(locals(), [resolve_method(method)])
    return limits_of(search, confidence, band_width, declination_edges)


def limits_of(
    search: Search, confidence: float, band_width: Any, declination_edges: Any = None
) -> xr.Dataset:
    search.sfts.assume_window()
    edges = band_edges(search.bank.space.band, band_width, search.bank.t_sft)
    coords: dict[str, Any] = {
        "frequency": ("band", (edges[:-1] + edges[1:]) / 2),
        "frequency_low": ("band", edges[:-1]),
        "frequency_high": ("band", edges[1:]),
    }
    regions = [_WHOLE]
    if declination_edges is not None:
        borders = checks.axis("declination_edges", declination_edges, checks.declination)
        if borders.size < 2 or np.any(np.diff(borders) <= 0):
            raise ValueError("declination_edges must be two or more declinations, rising")
        regions = list(itertools.pairwise(borders))
        coords |= {
            "declination_low": ("region", borders[:-1]),
            "declination_high": ("region", borders[1:]),
        }
    noise = _Noise(search.spectra)
    rows = [
        [
            _band_limit(engine, loudest, noise, band, region, confidence)
            for band in itertools.pairwise(edges)
        ]
        for region in regions
        for engine, loudest in [_swept(search, region)]
    ]
    variables = {
        name: (("region", "band"), [[x[name] for x in row] for row in rows]) for name in rows[0][0]
    }
    if n_hidden := sum(np.isinf(x["h0_worst_case"]) for row in rows for x in row):
        checks.warn(f"some sources are wholly vetoed in {n_hidden} band(s), so a limit is infinite")
    whole = {"confidence": confidence, "frequency_range": str(search.bank.space.band)}
    limits = xr.Dataset(variables, coords)
    limits = limits.isel(region=0) if declination_edges is None else limits
    limits = limits.isel(band=0) if band_width is None else limits
    settings = without_noise(search.settings) | whole
    return labels.labelled(
        "upper_limits", limits.data_vars.variables, limits.coords.variables, settings
    )


def band_edges(band: tuple[float, float], band_width: Any, t_sft: float) -> Array:
    if band_width is None:
        return np.array(band)
    (low, high), width = band, checks.scalar("band_width", band_width, checks.frequency)
    if width < 1 / t_sft:
        raise ValueError(f"band_width must be at least one bin, {1 / t_sft:g} Hz; got {width:g}")
    return np.append(low + width * np.arange(max(1, math.ceil((high - low) / width - 1e-6))), high)


def _swept(search: Search, region: tuple[float, float]) -> tuple[Engine, Array]:
    """An engine for the templates that serve a region, and their loudest SNR at each frequency."""
    if region == _WHOLE:
        return search.engine, search.table().snr.max(axis=0)
    bank = search.bank
    reach = 0 if bank.layout.sky_metric is None else 1 / bank.layout.sky_metric.scales[-1]
    own = (bank.values("dec") >= region[0] - reach) & (bank.values("dec") <= region[1] + reach)
    if not own.any():
        raise ValueError(
            f"the searched sky has nothing from declination {region[0]:g} to {region[1]:g}"
        )
    bank = bank.only_positions(own)
    summation = search.engine.data.summation(bank, search.summation)
    engine = replace(search.engine, bank=bank, summation=summation)
    return engine, replace(search.sweep, engine=engine).run().snr.max(axis=0)


class _Noise:
    """What the limits need to know of each bin."""

    def __init__(self, spectra: Spectra) -> None:
        self.spectra, self.lines = spectra, lines.line_bins(spectra)
        self.added = scatter.added_variance(spectra, spectra.excess)
        weights = (spectra.level.min() / spectra.level).astype(np.float32) ** 2
        self.psd = (
            np.einsum("n,nk->k", weights, spectra.relative_psd)
            / weights.sum()
            * np.float64(spectra.observation.psd)
        )


def _band_limit(
    engine: Engine,
    loudest: Array,
    noise: _Noise,
    band: Any,
    region: tuple[float, float],
    confidence: float,
) -> dict[str, Any]:
    bank, spectra = engine.bank, noise.spectra
    own = bank.columns_for(*band)
    snr, read = loudest[own.start : own.stop].max(), engine.bins_read
    above = (bank.n_frequencies - own.stop) // bank.columns_per_bin
    bins = spectra.columns(range(read.start + own.start // bank.columns_per_bin, read.stop - above))
    added = noise.added[:, bins]
    # A line only raises the SNR. Elsewhere, the zero point has taken out a disturbance's mean.
    variance = 1 + np.max(added * ~spectra.features[:, bins])
    amplitudes, share = excluded_amplitudes(
        engine, band, region, max(snr, 0.0), variance, confidence
    )
    # The noisiest bin that a track crosses relates h0 to the SNR.
    scale = math.sqrt(noise.psd[bins].max() / bank.t_sft)
    return {
        **{name: scale * amplitude for name, amplitude in amplitudes.items()},
        "loudest_snr": snr if np.isfinite(snr) else np.nan,
        "on_line": noise.lines[:, bins].any(),
        "non_gaussian": added.any() or spectra.below_floor[:, bins].any(),
        "vetoed_fraction": round(1 - share, 6),
    }
