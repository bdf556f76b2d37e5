"""A blind search that returns its loudest distinct templates."""

import math
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit import checks
from pftoolkit.execution import tasks
from pftoolkit.methods.registry import resolve_names
from pftoolkit.observation.observation import without_noise
from pftoolkit.searches import lines
from pftoolkit.searches.bank import Bank
from pftoolkit.searches.clustering import Clustering
from pftoolkit.searches.engine import SEARCH_METHODS, Engine
from pftoolkit.searches.loudest import Sweep
from pftoolkit.searches.peaks import Measured, Residual
from pftoolkit.searches.sky import mirrored
from pftoolkit.sft.dataset import SFTs
from pftoolkit.sft.noise import Spectra
from pftoolkit.sft.vetoes import Vetoes
from pftoolkit.storage import labels
from pftoolkit.storage.atomic import PathLike

_RANKINGS = {"snr": "snr", "consistency": "consistent_snr"}
_NUMBERS = (
    *("frequency", "ra", "dec", "spindown", "psi", "snr", "significance"),
    *("consistent_snr", "mirror_ra", "mirror_dec"),
)
# The mirror position is ruled out if its SNR is lower by both of these.
_MIRROR_SIGMAS, _MIRROR_SHARE = 2.0, 0.1


def find_candidates(
    sfts: xr.Dataset,
    frequency: tuple[float, float],
    sky: Any = "all",
    keep: int = 100,
    *,
    spindown: Any = 0.0,
    reference_time: float | None = None,
    method: str = "circular",
    psi: Any = None,
    oversample: int = 2,
    mismatch: float | None = None,
    veto: Vetoes = (),
    median_bins: int | None = None,
    store: PathLike | None = None,
    client: Any = None,
    progress: bool | None = None,
    rank: str = "snr",
) -> xr.Dataset:
    """Search with one method, and return at most `keep` clustered candidates, loudest first.

    The arguments are those of `search`; `store` and `client` are those of `simulate`. Memory
    does not grow with the number of sky positions or spin-downs. `rank="consistency"` orders
    the candidates by `consistent_snr`.

    Returns:
        Along `candidate`: `frequency`, `ra`, `dec`, `spindown`, `psi`, `snr`, `significance`
        (of one template, with no trials factor for the bank), `detector_snr` by detector,
        `consistent_snr` (what the SNR would be if the least favourable detector were like the
        others), `mirror_ra` and `mirror_dec` (NaN if the data rule that position out), and the
        flags `on_line` and `non_gaussian`.
    """
    tasks.check_options(client, progress)
    keep, key = checks.count("keep", keep), _RANKINGS[checks.choice("rank", rank, _RANKINGS)]
    data = SFTs.from_dataset(sfts)
    names = resolve_names([method], SEARCH_METHODS, "find_candidates")
    if rank == "consistency" and np.unique(data.detector).size < 2:
        raise ValueError("rank='consistency' compares detectors, and the SFTs are of just one")
    bank = Bank.checked(data, frequency, sky, spindown, reference_time, oversample, mismatch)
    engine, spectra = Engine.prepare(data, bank, names, psi, veto, median_bins, progress)
    sweep, settings = Sweep(engine), {**engine.settings(), "keep": keep, "rank": rank}
    durable = None if store is None else sweep.open_store(store, _identity(spectra, settings))
    if durable is not None and durable.finished:
        return durable.finish().load()
    table = sweep.run(durable, client=client, progress=progress)

    residual = Residual(engine, spectra)
    clustering = Clustering(residual, table, partial(_describe, residual))
    wanted = keep if rank == "snr" else math.inf
    found = clustering.loud_ones(wanted, client=client, progress=progress)
    found += clustering.faint_ones(keep - len(found) if rank == "snr" else keep)
    found = sorted(found, key=lambda candidate: -candidate[key])[:keep]
    candidates = _as_dataset(residual, found, settings)
    if durable is not None:
        durable.finish(candidates)
    return candidates


def _identity(spectra: Spectra, settings: dict[str, Any]) -> dict[str, Any]:
    """What a store must match: the data itself, not noise levels that vary in the last bit."""
    sfts = spectra.nonzero
    described = f"{sfts.window} {sfts.first_bin} {spectra.observation.detectors}"
    digest = labels.digest(sfts.strain, sfts.start, sfts.detector, described)
    return without_noise(settings) | {"sfts_digest": digest}


def _describe(residual: Residual, found: Measured, on_line: bool) -> dict[str, Any]:
    peak, site = found.peak, residual.spectra.site
    sums, shares = np.bincount(site, found.terms), np.bincount(site, found.weights**2)
    others = shares.sum() - shares
    # Without one detector, a real source keeps the others' share of its SNR.
    without = (sums.sum() - sums)[others > 1e-6] / others[others > 1e-6]
    mirror = mirrored(peak.ra, peak.dec)
    is_ruled_out = found.snr - _snr_at(residual, found, *mirror) > max(
        _MIRROR_SIGMAS, _MIRROR_SHARE * found.snr
    )
    columns = residual.columns(peak.track)
    dwelling = np.bincount(
        (columns - columns.min()) * shares.size + site,
        found.weights**2,
        (np.ptp(columns) + 1) * shares.size,
    )
    return {
        **{name: getattr(peak, name) for name in ("frequency", "ra", "dec", "spindown")},
        "psi": found.psi,
        "snr": found.snr,
        "significance": residual.significance(found),
        "on_line": bool(on_line),
        "detector_snr": sums / np.sqrt(np.where(shares > 0, shares, np.nan)),
        "consistent_snr": without.min(initial=found.snr),
        "mirror_ra": np.nan if is_ruled_out else mirror[0],
        "mirror_dec": np.nan if is_ruled_out else mirror[1],
        "dwelling": (columns.min(), dwelling.reshape(-1, shares.size).T),
    }


def _snr_at(residual: Residual, found: Measured, ra: float, dec: float) -> float:
    engine, peak = residual.engine, found.peak
    track = engine.bank.track(engine.geometry, peak.frequency, ra, dec, peak.spindown)
    weights = engine.weights(residual.method, engine.patterns([ra], [dec]))[:, 0]
    return residual.measure(peak._replace(listed_snr=np.nan, track=track, weights=weights)).snr


def _as_dataset(
    residual: Residual, found: list[dict[str, Any]], settings: dict[str, Any]
) -> xr.Dataset:
    names = [site.name for site in residual.engine.observation.detectors]
    columns = {name: np.array([x[name] for x in found], dtype=float) for name in _NUMBERS}
    columns["on_line"] = np.array([x["on_line"] for x in found], dtype=bool)
    # With the loud sources erased, none can flag itself.
    doubt = lines.doubt(residual.spectra, residual.excess)
    along_tracks = [
        np.sum(doubt[:, first : first + dwelling.shape[1]] * dwelling)
        for first, dwelling in (x["dwelling"] for x in found)
    ]
    columns["non_gaussian"] = np.array(along_tracks) > 1
    variables: dict[str, Any] = {name: ("candidate", values) for name, values in columns.items()}
    by_detector = np.reshape([x["detector_snr"] for x in found], (-1, len(names)))
    variables["detector_snr"] = ("candidate", "detector"), by_detector
    return labels.labelled("candidates", variables, {"detector": names}, settings)
