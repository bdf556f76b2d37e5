"""A blind search that returns its loudest distinct templates."""

from operator import attrgetter

import numpy as np
import xarray as xr

from pftoolkit import checks
from pftoolkit.banks.sky import Sky
from pftoolkit.banks.space import Orbits, ParameterSpace, Spindowns
from pftoolkit.checks.types import Band, Client, Numbers, Time
from pftoolkit.clustering.candidate import Candidate
from pftoolkit.clustering.clustering import Clustering
from pftoolkit.methods.base import Method
from pftoolkit.noise import scatter
from pftoolkit.noise.vetoes import Vetoes
from pftoolkit.numerics.arrays import Array
from pftoolkit.searches.search import Search
from pftoolkit.searches.trials_factor import band_false_alarm
from pftoolkit.storage import labels, stores
from pftoolkit.storage.atomic import PathLike

# What `rank=` may be, and the field of a `Candidate` that each orders by.
_RANKED_BY = {"snr": "snr", "consistency": "consistent_snr"}
# The fields of a `Candidate` that go into the result as they are.
_REPORTED_NUMBERS = ("psi", "snr", "significance", "consistent_snr", "mirror_ra", "mirror_dec")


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
    second_spindown: Numbers = 0.0,
    orbit: Orbits = None,
    summation: str = "auto",
) -> xr.Dataset:
    """Search with one method, and return its loudest distinct templates.

    It keeps only the loudest templates, so its memory hardly grows with the bank.

    Args:
        sfts: from `read_sfts`, `simulate_sfts` or `sfts_from_strain`.
        frequency: (low, high) barycentric frequency in Hz at `reference_time`.
        sky: "all", a `SkyPatch`, or (ra, dec) pairs in radians.
        keep: the most candidates to return.
        spindown: values in Hz/s, or a `Range`; see `search`.
        reference_time: in GPS seconds; by default the start of the first SFT.
        method: a name or an object; see `search`.
        psi: angles in radians, for a method with a template psi.
        oversample: templates per frequency bin.
        mismatch: of the grids, in bins; see `search`.
        veto: bands in Hz to leave out; see `search`.
        median_bins: width of the running median in bins.
        store: a Zarr folder to keep progress in. The same call resumes it.
        client: a `dask.distributed.Client` to run on.
        progress: show a bar always (True), never (False) or after two seconds (None).
        rank: "snr", or "consistency" to order the candidates by `consistent_snr`.
        second_spindown: values in Hz/s^2.
        orbit: an `Orbit`, or a list of them.
        summation: "auto", "direct" or "two_level"; see `search`.

    Returns:
        Along `candidate`: the template's parameters; `psi`, `snr` and `significance`, which is
        that of one template; `band_false_alarm`, the chance that Gaussian noise gives as much
        anywhere in the bank; `detector_snr` by detector; `consistent_snr`, the SNR if the most
        favourable detector were like the others; `mirror_ra` and `mirror_dec`, NaN if the data
        rule that position out; and the flags `on_line` and `non_gaussian`.

    Example:
        >>> week = pf.Observation.contiguous("H1", 336)
        >>> sfts = pf.simulate_sfts(week, (99.9, 100.1), pf.Source(100, 1.0, 0.5, h0=0.1), seed=1)
        >>> found = pf.find_candidates(sfts, (99.99, 100.01), keep=3, spindown=pf.Range(-1e-9, 0))
        >>> (found["band_false_alarm"] < 1e-3).values
        array([ True, False, False])
    """
    keep = checks.count("keep", keep)
    checks.choice("rank", rank, _RANKED_BY)
    space = ParameterSpace.checked(
        frequency,
        sky,
        spindown=spindown,
        reference_time=reference_time,
        oversample=oversample,
        mismatch=mismatch,
        second_spindown=second_spindown,
        orbit=orbit,
    )
    search = Search(
        sfts,
        space,
        method,
        psi=psi,
        veto=veto,
        median_bins=median_bins,
        summation=summation,
        client=client,
        progress=progress,
    )
    return candidates_of(search, keep, rank, opened_store(search, keep, rank, store))


def opened_store(
    search: Search, keep: int, rank: str, path: PathLike | None
) -> stores.Store | None:
    if rank == "consistency" and len(search.spectra.observation.detectors) < 2:
        raise ValueError("rank='consistency' compares detectors, and the SFTs are of just one")
    if path is None:
        return None
    return search.sweep.open_store(path, search.identity() | {"keep": keep, "rank": rank})


def candidates_of(search: Search, keep: int, rank: str, store: stores.Store | None) -> xr.Dataset:
    """This removes the loud sources from the search's data, so limits must come first."""
    if store is not None and store.finished:
        return store.finish().load()
    table = search.table(store)
    clustering = Clustering(search.sweep, table, search.spectra)
    if rank == "snr":
        found = clustering.loud_ones(keep)
        found += clustering.faint_ones(max(keep - len(found), 0))
    else:
        # The most consistent candidates may lie anywhere among the loud ones, or below them.
        found = clustering.loud_ones(keep=None) + clustering.faint_ones(keep)
    found.sort(key=attrgetter(_RANKED_BY[rank]), reverse=True)

    candidates = _as_dataset(search, found[:keep], clustering.residual.excess)
    candidates.attrs.update(keep=keep, rank=rank)
    candidates.attrs.update(search.setup.kinds[0].settings())
    if store is not None:
        store.finish(candidates)
    return candidates


def _as_dataset(search: Search, found: list[Candidate], residual_excess: Array) -> xr.Dataset:
    """`residual_excess` is the power that is left when the loud sources have been removed."""
    columns = {
        name: np.array([candidate.template.value(name) for candidate in found], dtype=float)
        for name in search.bank.parameter_names
    }
    for name in _REPORTED_NUMBERS:
        columns[name] = np.array([getattr(candidate, name) for candidate in found], dtype=float)
    columns["band_false_alarm"] = band_false_alarm(search.engine, columns["significance"])
    columns["on_line"] = np.array([candidate.on_line for candidate in found], dtype=bool)

    # With the loud sources removed, none can flag itself.
    non_gaussianity = scatter.non_gaussianity(search.spectra, residual_excess)
    along_tracks = [candidate.footprint.average(non_gaussianity) for candidate in found]
    columns["non_gaussian"] = np.array(along_tracks) > 1

    detectors = [detector.name for detector in search.spectra.observation.detectors]
    detector_snr = np.reshape([candidate.detector_snr for candidate in found], (-1, len(detectors)))
    variables = {name: xr.Variable("candidate", values) for name, values in columns.items()}
    variables["detector_snr"] = xr.Variable(("candidate", "detector"), detector_snr)
    return labels.labelled("candidates", variables, {"detector": detectors}, search.settings)
