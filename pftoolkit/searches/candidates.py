"""A blind search that returns its loudest distinct templates."""

import math
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit import checks
from pftoolkit.banks.sky import Sky, mirrored
from pftoolkit.banks.space import Orbits, ParameterSpace, Spindowns
from pftoolkit.checks.types import Band, Client, Numbers, Time
from pftoolkit.clustering.clustering import Clustering
from pftoolkit.engine.residual import Measurement, Peak, Residual
from pftoolkit.methods.base import Method
from pftoolkit.noise import scatter
from pftoolkit.noise.vetoes import Vetoes
from pftoolkit.searches.search import Search
from pftoolkit.searches.trials_factor import band_false_alarm
from pftoolkit.storage import labels, stores
from pftoolkit.storage.atomic import PathLike

RANKINGS = {"snr": "snr", "consistency": "consistent_snr"}
_NUMBERS = "psi", "snr", "significance", "consistent_snr", "mirror_ra", "mirror_dec"
# The mirror position is ruled out if its SNR is lower by both of these.
_MIRROR_SIGMAS, _MIRROR_SHARE = 2.0, 0.1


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
    checks.choice("rank", rank, RANKINGS)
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
    residual = search.engine.data.residual(search.method, search.engine.psi)
    describe = partial(_describe, search, residual)
    clustering = Clustering(search.sweep, table, search.spectra, residual, describe)
    found = clustering.loud_ones(keep if rank == "snr" else math.inf)
    found += clustering.faint_ones(max(keep - len(found), 0) if rank == "snr" else keep)
    found = sorted(found, key=lambda candidate: -candidate[RANKINGS[rank]])[:keep]
    candidates = _as_dataset(search, residual, found).assign_attrs(keep=keep, rank=rank)
    candidates.attrs.update(search.setup.kinds[0].settings())
    if store is not None:
        store.finish(candidates)
    return candidates


def _describe(
    search: Search, residual: Residual, peak: Peak, found: Measurement, on_line: bool
) -> dict[str, Any]:
    template, spectra = peak.template, search.spectra
    detector_snr, without = peak.by_detector(found)
    ra, dec = mirrored(template.ra, template.dec)
    image = template.moved(ra=np.array([ra]), dec=np.array([dec]))
    (mirror,) = residual.peaks(image, np.full(1, np.nan))
    shortfall = found.snr - mirror.measure().snr
    is_ruled_out = shortfall > max(_MIRROR_SIGMAS, _MIRROR_SHARE * found.snr)
    n_sites, n_bins = spectra.vetoed.shape
    columns = np.clip(np.rint(found.track).astype(int) - spectra.sfts.first_bin, 0, n_bins - 1)
    cells = (columns - columns.min()) * n_sites + spectra.detector_index
    dwelling = np.bincount(cells, found.weights**2, (np.ptp(columns) + 1) * n_sites)
    return {
        **template.parameters,
        "psi": found.psi,
        "snr": found.snr,
        "significance": peak.significance(found),
        "on_line": on_line,
        "detector_snr": detector_snr,
        "consistent_snr": np.nanmin([found.snr, *without]),
        "mirror_ra": np.nan if is_ruled_out else ra,
        "mirror_dec": np.nan if is_ruled_out else dec,
        "dwelling": (columns.min(), dwelling.reshape(-1, n_sites).T),
    }


def _as_dataset(search: Search, residual: Residual, found: list[dict[str, Any]]) -> xr.Dataset:
    names = [site.name for site in search.spectra.observation.detectors]
    numbers = (*search.bank.parameter_names, *_NUMBERS)
    columns = {name: np.array([x[name] for x in found], dtype=float) for name in numbers}
    columns["band_false_alarm"] = band_false_alarm(search.engine, columns["significance"])
    columns["on_line"] = np.array([x["on_line"] for x in found], dtype=bool)
    # With the loud sources removed, none can flag itself.
    doubt = scatter.non_gaussianity(search.spectra, residual.excess)
    along_tracks = [
        np.sum(doubt[:, first : first + dwelling.shape[1]] * dwelling)
        for first, dwelling in (x["dwelling"] for x in found)
    ]
    columns["non_gaussian"] = np.array(along_tracks) > 1
    variables: dict[str, Any] = {name: ("candidate", values) for name, values in columns.items()}
    by_detector = np.reshape([x["detector_snr"] for x in found], (-1, len(names)))
    variables["detector_snr"] = ("candidate", "detector"), by_detector
    return labels.labelled("candidates", variables, {"detector": names}, search.settings)
