"""A blind search that returns its loudest distinct templates."""

from __future__ import annotations

from collections.abc import Iterator
from operator import attrgetter

import numpy as np
import xarray as xr

from pftoolkit.data.geometry.sky import Sky
from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.data.noise import excess_variance
from pftoolkit.data.noise.vetoes import Vetoes
from pftoolkit.methods.base import Method
from pftoolkit.methods.registry import resolve_method
from pftoolkit.searches.arguments import documents_shared_arguments
from pftoolkit.searches.banks.space import Orbits, Spindowns
from pftoolkit.searches.clustering import ECHO_RATIO, Candidate, Clustering
from pftoolkit.searches.search import Search
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Band, Client, Numbers, Time
from pftoolkit.support.execution import tasks
from pftoolkit.support.execution.blas import one_blas_thread
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage import labels, stores
from pftoolkit.support.storage.atomic import PathLike

# The `band_false_alarm` below which a user would take a candidate for real.
SIGNIFICANT = 0.01
# What `rank=` may be, and the field of a `Candidate` that each orders by.
RANKED_BY = {"snr": "snr", "consistency": "consistent_snr"}
# The fields of a `Candidate` that go into the result as they are.
_REPORTED_NUMBERS = ("psi", "snr", "significance", "consistent_snr", "mirror_ra", "mirror_dec")
# More than any bank has peaks, and few enough that multiples of it fit in 64 bits.
MAX_KEEP = 10**15


@tasks.interruptible
@documents_shared_arguments
def find_candidates(
    sfts: xr.Dataset,
    frequency: Band,
    sky: Sky = "all",
    keep: int = 100,
    *,
    spindown: Spindowns = 0.0,
    reference_time: Time | None = None,
    method: str | Method = "circular",
    psi: Numbers | None = None,
    oversample: int = 2,
    mismatch: float | None = None,
    veto: Vetoes = (),
    median_bins: int | None = None,
    store: PathLike | None = None,
    client: Client | None = None,
    progress: bool | None = None,
    rank: str = "snr",
    second_spindown: Spindowns = 0.0,
    orbit: Orbits = None,
    summation: str = "auto",
) -> xr.Dataset:
    """Search with one method, and return its loudest distinct templates.

    It keeps only the loudest templates, so its memory hardly grows with the bank.

    Args:
        keep: the most candidates to return, by default 100.
        store: a folder in which to keep the progress, in the Zarr format. The same call
            resumes a search that was interrupted. By default nothing is kept.
        rank: the order of the candidates. The default, "snr", is by their SNR, and
            "consistency" is by `consistent_snr`.

    Returns:
        A Dataset along `candidate`, the best first.

        - `frequency`, `ra`, `dec`, `spindown`, and any other parameter that was searched:
          the template's values, in Hz, radians and Hz/s.
        - `psi`: the best polarization angle in radians, or NaN if the method has none.
        - `snr`: the signal-to-noise ratio, and `detector_snr`, that in each detector.
        - `significance`: the Gaussian sigmas that have the same chance for one template.
        - `band_false_alarm`: the chance that Gaussian noise gives as much anywhere in the
          bank.
        - `consistent_snr`: the SNR if the most favourable detector were like the others.
        - `mirror_ra` and `mirror_dec`: the position mirrored across the ecliptic, or NaN if
          the data rule it out.
        - `on_line` and `non_gaussian`: flags for spectral lines, and for power that
          scatters more than Gaussian noise does. Either may have changed the result.

    Example:
        >>> week = pf.Observation.contiguous("H1", 336)
        >>> source = pf.Source(100, 1.0, 0.5, h0=0.1)
        >>> sfts = pf.simulate_sfts(week, (99.9, 100.1), source, seed=1)
        >>> spindown = pf.Range(-1e-9, 0)
        >>> found = pf.find_candidates(sfts, (99.99, 100.01), keep=3, spindown=spindown)
        >>> (found["band_false_alarm"] < 1e-3).values
        array([ True, False, False])
    """
    keep = checks.count("keep", keep, maximum=MAX_KEEP)
    checks.choice("rank", rank, RANKED_BY)
    search = Search.from_arguments(locals(), [resolve_method(method)])
    candidates = candidates_of(search, keep, rank, store)
    if "band_false_alarm" in candidates:  # a finished store of format 1 has none
        significant = candidates.isel(candidate=significant_ones(candidates))
        warn_of_echoes(significant, extents_of(search, significant))
    return candidates


def check_rank(rank: str, n_detectors: int) -> None:
    if rank == "consistency" and n_detectors < 2:
        raise ValueError(
            "rank='consistency' compares detectors, and the SFTs are of just one; "
            "add another's SFTs, or use rank='snr'"
        )


def candidates_of(search: Search, keep: int, rank: str, path: PathLike | None) -> xr.Dataset:
    """The candidates of a search with one method, through a store at `path` if that is given."""
    check_rank(rank, search.spectra.n_detectors)
    if path is None:
        return _find(search, keep, rank, store=None)

    settings = search.store_settings() | {"keep": keep, "rank": rank}
    with search.sweep.open_store(path, settings) as store:
        if store.finished:
            return store.finish().load()
        candidates = _find(search, keep, rank, store)
        store.finish(candidates)
    return candidates


@one_blas_thread()
def _find(search: Search, keep: int, rank: str, store: stores.Store | None) -> xr.Dataset:
    """Sweep the bank, cluster its peaks and rank them."""
    table = search.table(store)
    clustering = Clustering(search.sweep, table, search.spectra)
    if rank == "snr":
        found = clustering.loud_ones(keep)
        found += clustering.faint_ones(max(keep - len(found), 0))
    else:
        # The most consistent candidates may lie anywhere among the loud ones, or below them.
        found = clustering.loud_ones(keep=None) + clustering.faint_ones(keep)
    found.sort(key=attrgetter(RANKED_BY[rank]), reverse=True)

    candidates = as_dataset(search, found[:keep], clustering.residual.excess)
    search.forget_engines()
    return labels.completed(candidates.assign_attrs(keep=keep, rank=rank, **search.kind.settings()))


def tracks_of(search: Search, candidates: xr.Dataset) -> Iterator[Array]:
    """In SFT bins."""
    geometry = midpoint_geometry(search.spectra.observation)
    templates = Template.of(candidates, search.bank.reference_time)
    for number in range(candidates.sizes["candidate"]):
        yield templates[number].track(geometry) * search.bank.t_sft


def extents_of(search: Search, candidates: xr.Dataset) -> Array:
    """The lowest and the highest SFT bin of their tracks, along (those, candidate)."""
    return np.reshape([(x.min(), x.max()) for x in tracks_of(search, candidates)], (-1, 2)).T


def significant_ones(candidates: xr.Dataset) -> Array:
    return np.flatnonzero(candidates["band_false_alarm"].values < SIGNIFICANT)


def warn_of_echoes(significant: xr.Dataset, extents: Array) -> None:
    """What a subtraction leaves of a very loud source can still be significant."""
    snr = significant["snr"].values
    lowest, highest = extents
    for faint in np.flatnonzero(~significant["on_line"].values):
        bins_apart = np.maximum(lowest[faint] - highest, lowest - highest[faint])
        is_in_reach = bins_apart < np.sqrt(np.abs(snr))  # leakage falls as the square
        for loud in np.flatnonzero(is_in_reach & (snr > ECHO_RATIO * snr[faint])):
            return checks.warn(
                f"significant candidates lie beside one with an SNR of {snr[loud]:.0f} at "
                f"{significant['frequency'].values[loud]:.6f} Hz, and may be its echoes; "
                "follow_up tells"
            )


def as_dataset(search: Search, found: list[Candidate], residual_excess: Array) -> xr.Dataset:
    """`residual_excess` is the power that is left when the loud sources have been removed."""
    columns = {
        name: np.array([candidate.template.value(name) for candidate in found], dtype=float)
        for name in search.bank.parameter_names
    }
    for name in _REPORTED_NUMBERS:
        columns[name] = np.array([getattr(candidate, name) for candidate in found], dtype=float)
    columns["band_false_alarm"] = search.trials_factor.band_false_alarm(columns["significance"])
    columns["on_line"] = np.array([candidate.on_line for candidate in found], dtype=bool)

    # With the loud sources removed, none can flag itself.
    non_gaussianity = excess_variance.non_gaussianity(search.spectra, residual_excess)
    along_tracks = [candidate.footprint.average(non_gaussianity) for candidate in found]
    columns["non_gaussian"] = np.array(along_tracks) > 1

    detectors = [detector.name for detector in search.spectra.observation.detectors]
    detector_snr = np.reshape([candidate.detector_snr for candidate in found], (-1, len(detectors)))
    variables = {name: xr.Variable("candidate", values) for name, values in columns.items()}
    variables["detector_snr"] = xr.Variable(("candidate", "detector"), detector_snr)
    return labels.labelled("candidates", variables, {"detector": detectors}, search.settings)
