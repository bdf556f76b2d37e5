"""Upper limits on h0 from the loudest template of a band.

A signal's own template cannot be louder than the loudest. So the amplitude at which that
template would exceed the loudest SNR with probability `confidence` is an upper limit with at
least that coverage, whether or not a signal is present.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pftoolkit.data.geometry.sky import Sky
from pftoolkit.data.noise import excess_variance, lines
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.noise.vetoes import Vetoes
from pftoolkit.data.observation.observation import without_noise
from pftoolkit.data.sft.reading import Paths
from pftoolkit.data.sft.source import Source
from pftoolkit.data.sft.windows import WindowName
from pftoolkit.methods.base import Method
from pftoolkit.methods.registry import resolve_method
from pftoolkit.searches import pulsar_table
from pftoolkit.searches.arguments import (
    documents_shared_arguments,
    option_arguments,
    refuse_beside_a_source,
)
from pftoolkit.searches.banks.space import Orbits, Spindowns
from pftoolkit.searches.engine.engine import Engine
from pftoolkit.searches.engine.sweep import LoudestTable
from pftoolkit.searches.excluded import Region, excluded_amplitudes
from pftoolkit.searches.search import TELLING_SNR, Search, warn_of_lost_phase
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Band, Number, Numbers, Time
from pftoolkit.support.execution import tasks
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage import labels

# The arguments that a `Source` stands in for, or leaves without a use.
_UNUSED_WITH_A_SOURCE = (
    "sky",
    "band_width",
    "spindown",
    "reference_time",
    "oversample",
    "mismatch",
    "second_spindown",
    "orbit",
    "declination_edges",
)
# A limit at this confidence is a lower bound on h0.
_CHANCE_OF_LESS = 1e-3


@tasks.interruptible
@documents_shared_arguments
def upper_limit(
    sfts: xr.Dataset | Paths,
    frequency: Band | Source | Sequence[Source],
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
    second_spindown: Spindowns = 0.0,
    orbit: Orbits = None,
    summation: str = "auto",
    declination_edges: Numbers | None = None,
    window: WindowName | None = None,
) -> xr.Dataset:
    """Limit h0 for sources in the searched frequencies, sky and spin-downs.

    The limit allows for the grids' mismatch, so it holds over the whole of a patch or a
    `Range`. Of listed values it covers only those.

    For a known source, pass it in place of `frequency`. The limit is then for its one
    template, and `method=Coherent(numpy.inf)` makes it fully coherent. A list of sources
    gives a table along `source`, in which `problem` says why a row is NaN.

    Args:
        sfts: the SFTs, from `read_sfts`, `simulate_sfts` or `sfts_from_strain`. For known
            sources also files as `read_sfts` takes them, of which only each source's own
            band is read.
        frequency: the band (low, high) to search, in Hz at the barycentre at
            `reference_time`. Or a `Source`, such as `read_par` gives, whose own amplitudes
            are not used. Or a list of them.
        confidence: the probability that the limit is above the true h0, by default 0.95.
        band_width: a width in Hz, to give a limit for each part of `frequency` along
            `band`. By default there is one limit for all of it.
        declination_edges: declinations in radians, to give a limit for each region of the
            sky between them, along `region`. By default there is one for the whole sky.

    Returns:
        A Dataset of limits on the strain. A limit is infinite if vetoes hide too many
        sources, or if the loudest SNR is over about half of what a transform can give.

        - `h0`: the limit for a source of random orientation, anywhere in the search.
        - `h0_circular`: that for circular polarization, which is the easiest to see.
        - `h0_worst_case`: that for linear polarization, at the least favourable angle and
          position.
        - `loudest_snr`: the largest SNR in the band, which sets the limits. One below zero
          counts as zero, so that a lucky dip in the noise cannot exclude every source.
        - `vetoed_fraction`: the part of the sources' squared weights that vetoes remove.
        - `on_line` and `non_gaussian`: flags for spectral lines, and for power that
          scatters more than Gaussian noise does. Either may have changed the result. A
          source that is loud enough to look like a line sets the first too.
        - `spindown_limit`, `spindown_ratio` and `ellipticity`: what the limit means for
          the star, in a table or if it has a `distance`. `intrinsic_spindown_limit` leaves
          out the spin-down that its proper motion feigns.

    Example:
        >>> week = pf.Observation.contiguous("H1", 336, asd=1e-23)
        >>> sfts = pf.simulate_sfts(week, (99.9, 100.1), seed=1)
        >>> limit = pf.upper_limit(sfts, (100, 100.01))
        >>> bool(limit["h0_circular"] < limit["h0"] < limit["h0_worst_case"] < 3e-24)
        True
    """
    confidence = pulsar_table.checked_confidence(confidence)
    methods = [resolve_method(method)]
    sources = pulsar_table.listed_sources(frequency)
    if not sources:
        pulsar_table.refuse_window(window)
        search = Search.from_arguments(locals(), methods)
        edges = band_edges(search.bank.space.band, band_width, search.bank.t_sft)
        return limits_of(
            search, confidence, None if band_width is None else edges, declination_edges
        )

    refuse_beside_a_source(upper_limit, locals(), _UNUSED_WITH_A_SOURCE)
    tasks.check_options(None, progress)
    measure = partial(_limit_of_source, methods[0], confidence, option_arguments(locals()))
    rows = [pulsar_table.Row(source, measure) for source in sources]
    is_table = not isinstance(frequency, Source)
    return pulsar_table.measured(sfts, rows, is_table, "h0", window, progress)


def _limit_of_source(
    method: Method,
    confidence: float,
    options: Mapping[str, Any],
    sfts: xr.Dataset,
    source: Source,
    progress: bool | None,
) -> xr.Dataset:
    arguments = {**options, "sfts": sfts, "progress": progress}
    search = Search.of_source(source, arguments, [method])
    limit = limits_of(search, confidence)
    if search.kind.keeps_phase:
        in_power = Search.of_source(
            replace(source, timing_span=None), arguments, [resolve_method("circular")]
        )
        _warn_if_power_says_more(in_power, limit["h0"].item())
    return limit


def _warn_if_power_says_more(in_power: Search, h0: float) -> None:
    """A coherent limit holds only if the template's phase is right, and power needs no phase."""
    snr = in_power.table().snr.max()
    if snr > TELLING_SNR:
        least_h0 = limits_of(in_power, _CHANCE_OF_LESS)["h0_circular"].item()
        if h0 < least_h0:
            frequency, _ = in_power.bank.space.band
            warn_of_lost_phase(frequency, snr, "this limit may be too low")


def limits_of(
    search: Search,
    confidence: float,
    given_edges: Array | None = None,
    declination_edges: Numbers | None = None,
) -> xr.Dataset:
    """The limits of a search with one method, by region of the sky and by band."""
    search.sfts.assume_window()
    edges = np.array(search.bank.space.band) if given_edges is None else given_edges
    regions = _regions(declination_edges)
    swept = _swept_by_region(search, regions)
    noise = NoiseByBin.of(search.spectra)

    by_region = []
    for region, (engine, table) in zip(regions, swept, strict=True):
        limit_in = partial(_band_limit, engine, table.snr.max(axis=0), noise, region, confidence)
        by_region.append(tasks.mapped(limit_in, list(itertools.pairwise(edges))))

    variables = {
        name: (("region", "band"), [[getattr(limit, name) for limit in row] for row in by_region])
        for name in _BandLimit._fields
    }
    coords = band_coords(edges)
    if declination_edges is not None:
        coords["declination_low"] = ("region", np.array([region.south for region in regions]))
        coords["declination_high"] = ("region", np.array([region.north for region in regions]))
    limits = xr.Dataset(variables, coords)

    _warn_of_gaps(limits, search.engine.method)
    # A dimension that the user did not ask for is left out.
    if declination_edges is None:
        limits = limits.isel(region=0)
    if given_edges is None:
        limits = limits.isel(band=0)
    settings = without_noise(search.settings)
    settings |= {"confidence": confidence, "frequency_range": str(search.bank.space.band)}
    return labels.labelled(
        "upper_limits", limits.data_vars.variables, limits.coords.variables, settings
    )


def _warn_of_gaps(limits: xr.Dataset, method: Method) -> None:
    """Say which sources the limits do not exclude."""
    is_infinite = np.isinf(limits["h0_worst_case"].values)
    if is_infinite.any() and not method.transform:
        checks.warn(
            f"some sources are wholly vetoed in {is_infinite.sum()} band(s), so a limit is "
            "infinite; veto less, or quote no limit there"
        )
    elif is_infinite.any():
        has_vetoes = limits["vetoed_fraction"].values[is_infinite].any()
        other_cause = ", or vetoes hide some sources wholly" if has_vetoes else ""
        checks.warn(
            f"the transform of {method.name!r} levels off too near the loudest SNR{other_cause}, "
            f"so the limits of {is_infinite.sum()} band(s) are loose or infinite; try 'circular'"
        )
    if method.transform and method.transform.ever_falls:
        checks.warn(
            f"the transform of {method.name!r} falls at high power, so its limits do not exclude "
            "sources that are loud in single SFTs; use 'circular' for those"
        )


def band_edges(band: tuple[float, float], band_width: Number | None, t_sft: float) -> Array:
    """The edges that split `band` into bands of `band_width`, of which the last may be narrower."""
    if band_width is None:
        return np.array(band)
    width = checks.scalar("band_width", band_width, checks.frequency)
    if width < 1 / t_sft:
        raise ValueError(f"band_width must be at least one bin, {1 / t_sft:g} Hz; got {width:g}")
    low, high = band
    n_bands = max(1, math.ceil((high - low) / width - 1e-6))
    return np.append(low + width * np.arange(n_bands), high)


def band_coords(edges: Array) -> dict[str, tuple[str, Array]]:
    return {
        "frequency": ("band", (edges[:-1] + edges[1:]) / 2),
        "frequency_low": ("band", edges[:-1]),
        "frequency_high": ("band", edges[1:]),
    }


def _regions(declination_edges: Numbers | None) -> list[Region]:
    if declination_edges is None:
        return [Region()]
    edges = checks.axis("declination_edges", declination_edges, checks.declination)
    if edges.size < 2 or np.any(np.diff(edges) <= 0):
        raise ValueError("declination_edges must be two or more declinations, in rising order")
    return [Region(south, north) for south, north in itertools.pairwise(edges)]


def _swept_by_region(search: Search, regions: list[Region]) -> list[tuple[Engine, LoudestTable]]:
    """For each region, an engine for the templates that serve its sources, and their loudest."""
    if regions == [Region()]:
        table = search.table()
        return [(search.engine, table)]

    swept = [_swept(search, region) for region in regions]
    engine, table = max(swept, key=lambda each: each[1].snr.max())
    if search.correct_noise(engine.bank, *table.by_column()).any():
        swept = [_swept(search, region) for region in regions]
    return swept


def _swept(search: Search, region: Region) -> tuple[Engine, LoudestTable]:
    # A source may be served by a template from just outside its region.
    is_near = region.holds(search.bank.values("dec"), search.bank.sky_margin)
    bank = search.bank.only_positions(is_near)
    summation = search.engine.data.summation(bank, search.summation)
    engine = replace(search.engine, bank=bank, summation=summation)
    return engine, replace(search.sweep, engine=engine).run()


class NoiseByBin(NamedTuple):
    """What the limits need to know of the noise in each bin."""

    spectra: Spectra
    psd: Array  # averaged over the SFTs with the weights of a search
    is_line: Array  # along (detector, bin)
    added_variance: Array  # along (detector, bin)

    @classmethod
    def of(cls, spectra: Spectra) -> NoiseByBin:
        weights = (spectra.level.min() / spectra.level).astype(np.float32) ** 2
        relative_psd = np.einsum("n,nk->k", weights, spectra.relative_psd) / weights.sum()
        psd = relative_psd * np.float64(spectra.observation.psd)  # float32 would underflow
        added_variance = excess_variance.added_variance(spectra, spectra.excess)
        return cls(spectra, psd, lines.line_bins(spectra), added_variance)

    def snr_variance(self, bins: slice) -> float:
        """The most that the SNR of a track through these `bins` can have, without a source."""
        # A line can only raise the SNR. Elsewhere the zero point has taken out a disturbance's
        # mean, so its scatter could also lower a source's SNR.
        return 1 + np.max(self.added_variance[:, bins] * ~self.spectra.features[:, bins])

    def strain_unit(self, bins: slice) -> float:
        """What turns amplitudes into strain. It is that of the noisiest bin."""
        return math.sqrt(self.psd[bins].max() / self.spectra.sfts.t_sft)


class _BandLimit(NamedTuple):
    """The variables of the result, for one band and region."""

    h0: float
    h0_circular: float
    h0_worst_case: float
    loudest_snr: float
    on_line: bool
    non_gaussian: bool
    vetoed_fraction: float


def _band_limit(
    engine: Engine,
    loudest_by_column: Array,
    noise: NoiseByBin,
    region: Region,
    confidence: float,
    band: tuple[float, float],
) -> _BandLimit:
    """The limits that the loudest template of one band and region sets."""
    spectra = noise.spectra
    columns = engine.bank.columns_for(*band)
    loudest_snr = loudest_by_column[columns.start : columns.stop].max()
    bins = spectra.columns(engine.bins_crossed(columns))

    amplitudes = excluded_amplitudes(
        engine, band, region, max(loudest_snr, 0.0), noise.snr_variance(bins), confidence
    )
    strain_unit = noise.strain_unit(bins)
    return _BandLimit(
        h0=strain_unit * amplitudes.average,
        h0_circular=strain_unit * amplitudes.circular,
        h0_worst_case=strain_unit * amplitudes.worst_case,
        loudest_snr=loudest_snr if np.isfinite(loudest_snr) else np.nan,
        on_line=bool(noise.is_line[:, bins].any()),
        non_gaussian=bool(
            noise.added_variance[:, bins].any() or spectra.below_floor[:, bins].any()
        ),
        vetoed_fraction=round(1 - amplitudes.unvetoed_fraction, 6),
    )
