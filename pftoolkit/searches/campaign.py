"""A search's efficiency, from sources injected into the user's own SFTs."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Collection
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.data.geometry.sky import Sky
from pftoolkit.data.noise.vetoes import Vetoes
from pftoolkit.methods.registry import Methods, describe_methods, resolve_methods
from pftoolkit.searches.arguments import documents_shared_arguments
from pftoolkit.searches.banks.space import Orbits, Spindowns
from pftoolkit.searches.candidates import MAX_KEEP, candidates_of
from pftoolkit.searches.followup.inputs import FitNames, checked_fit, describe_fit
from pftoolkit.searches.injections import TRIALS_PER_TASK, Injections, TrialFollowUp
from pftoolkit.searches.search import Search, check_psi_is_used
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Band, Client, Numbers, Time
from pftoolkit.support.execution import tasks
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage import labels, stores
from pftoolkit.support.storage.atomic import PathLike

# The memory that drawing one source takes, with its random numbers and its nearest template.
_BYTES_PER_SOURCE = 400
# An amplitude h0 sqrt(T/S) above this cannot be meant.
_HIGHEST_LIKELY_AMPLITUDE = 1e12
# Earlier formats lack `statistic_without_source`.
_CURRENT_SINCE = 3
# The default of `find_candidates`.
_DEFAULT_KEEP = 100


@tasks.interruptible
@documents_shared_arguments
def injection_campaign(
    sfts: xr.Dataset,
    frequency: Band,
    h0: Numbers,
    n_trials: int = 200,
    method: Methods = "circular",
    *,
    sky: Sky = "all",
    spindown: Spindowns = 0.0,
    reference_time: Time | None = None,
    psi: Numbers | None = None,
    oversample: int = 2,
    mismatch: float | None = None,
    second_spindown: Spindowns = 0.0,
    orbit: Orbits = None,
    summation: str = "auto",
    veto: Vetoes = (),
    median_bins: int | None = None,
    threshold: float | None = None,
    seed: int | None = None,
    store: PathLike | None = None,
    client: Client | None = None,
    progress: bool | None = None,
    follow_up: bool = False,
    keep: int | None = None,
    fit: FitNames | None = None,
) -> xr.Dataset:
    """Inject random sources one at a time, and search the templates around each.

    A source counts as found if one of them is louder than the band's loudest candidate
    without injections, and if the source has raised their loudest SNR by at least a half.
    Every amplitude uses the same sources, and the noise estimate of the plain data.

    With `follow_up`, the campaign measures `find_candidates` and `follow_up` together. A
    source then counts if it is loud enough to be among the `keep` candidates, and survives.

    Args:
        h0: the strain amplitudes at which to inject each source.
        n_trials: the number of sources, by default 200. They are spread over the searched
            parameters and over all orientations.
        method: a name such as "circular", which is the default, or an object such as
            `Coherent`. Or a list of those, which all see the same sources, so that
            `compare` can pair them. Each has its own bank and threshold.
        threshold: an SNR that a source must beat. By default it is the loudest candidate's,
            which takes a whole search to find.
        seed: the seed of the sources. By default one is drawn and recorded, or that of the
            `store` is taken.
        store: a folder in which to keep the injections, in the Zarr format. The same call
            resumes a campaign that was interrupted. By default nothing is kept.
        follow_up: if True, follow each source up with the defaults of `follow_up`. The
            default is False.
        keep: the number of candidates that the search hands to the follow-up, by default
            100.
        fit: the names of the parameters that the follow-up refines. The default is that of
            `follow_up`.

    Returns:
        A Dataset of trials, to pass to `efficiency` or `compare`.

        - `statistic`: the loudest SNR near each source, along (method, amplitude, trial).
        - `statistic_without_source`: that of the same templates in the plain data.
        - `threshold`: the SNR that a source must beat.
        - `injected_frequency`, `injected_ra`, `injected_dec`, `injected_spindown`,
          `injected_cos_iota`, `injected_psi`, `injected_phase`, and any other parameter
          that was searched: each source's values.
        - `survived` and `two_f`, with a follow-up: 1 or 0 for each trial, and its 2F.
        - `h0` and `depth`: coordinates that give each amplitude as a strain, and as sqrt(S)
          / h0 in 1/sqrt(Hz).

    Example:
        >>> week = pf.Observation.contiguous("H1", 336, asd=1e-23)
        >>> sfts = pf.simulate_sfts(week, (99.9, 100.1), seed=1)
        >>> trials = pf.injection_campaign(sfts, (100, 100.01), [1e-25, 5e-24], 8, seed=1)
        >>> pf.efficiency(trials)["efficiency"].values
        array([[0., 1.]])
    """
    strains = checks.axis("h0", h0, checks.non_negative)
    n_trials = checks.count("n_trials", n_trials)
    n_bytes = n_trials * (_BYTES_PER_SOURCE + 8 * strains.size * (3 if follow_up else 1))
    checks.fits_in_memory(f"n_trials={n_trials}", n_bytes, "lower it, and pool several seeds")
    if threshold is not None:
        threshold = checks.scalar("threshold", threshold)
    keep = _checked_keep(follow_up, keep)
    fitted = checked_fit(fit)
    if fitted is not None and not follow_up:
        raise ValueError("fit is what the follow-up refines; add follow_up=True or drop it")
    if store is not None and seed is None:
        seed = (stores.recorded_settings(store) or {}).get("seed")
    seed = checks.seed(seed)
    if method is None:
        raise ValueError("method must be a name, a method object or a list of those, got None")
    arguments = locals()
    methods = resolve_methods(method)
    check_psi_is_used(psi, methods)
    searches = [
        Search.from_arguments(arguments | {"psi": psi if each.takes_psi else None}, [each])
        for each in methods
    ]
    first = searches[0]
    first.sfts.assume_window()
    _warn_of_huge_strain(strains, first)

    campaigns: list[Injections] = []
    for search in searches:
        trial_follow_up = None if keep is None else TrialFollowUp.of(search, keep, fitted)
        drawn = Injections.drawn(search, strains, n_trials, seed, trial_follow_up)
        campaigns.append(drawn.with_sources_of(campaigns[0]) if campaigns else drawn)

    # What the methods' searches do not share is recorded for the first.
    settings = ChainMap(*(search.store_settings() for search in searches)) | {
        "methods": ", ".join(each.name for each in methods),
        "method_settings": describe_methods(methods),
        "seed": seed,
        "n_trials": n_trials,
        "strains": str(strains.tolist()),
        "given_threshold": str(threshold),
    }
    if keep is not None:
        settings["keep"] = keep
    if fitted is not None:
        settings["fit"] = describe_fit(fitted)
    result = _empty_result(searches, campaigns[0], dict(settings))
    return _run(searches, campaigns, result, threshold, store)


def _checked_keep(follow_up: bool, keep: int | None) -> int | None:
    """The number of candidates that are followed up, or None if there is no follow-up."""
    if checks.choice("follow_up", follow_up, (True, False)):
        return checks.count("keep", _DEFAULT_KEEP if keep is None else keep, maximum=MAX_KEEP)
    if keep is not None:
        raise ValueError(
            "keep is the number of candidates to follow up; add follow_up=True or drop it"
        )
    return None


def _threshold_in_plain_data(search: Search, injections: Injections) -> float:
    """The SNR of the loudest candidate, or of the last that is followed up."""
    if injections.follow_up is None:
        return search.table().snr.max()
    keep = injections.follow_up.keep
    snr = candidates_of(search, keep, rank="snr", path=None)["snr"].values
    return snr[-1] if snr.size == keep else -np.inf


def _warn_of_huge_strain(strains: Array, search: Search) -> None:
    asd = np.sqrt(search.spectra.observation.psd)
    if strains.max() * np.sqrt(search.bank.t_sft) > _HIGHEST_LIKELY_AMPLITUDE * asd:
        checks.warn(
            f"h0 = {strains.max():g} is read as a strain, and the SFTs' noise is {asd:.2g} "
            "/sqrt(Hz); if it is an amplitude h0 sqrt(T/S), multiply it by sqrt(S/T)"
        )


def _empty_result(
    searches: list[Search], injections: Injections, settings: dict[str, Any]
) -> xr.Dataset:
    """The campaign's Dataset, with NaN for the SNRs and the threshold."""
    psd = searches[0].spectra.observation.psd
    t_sft = searches[0].bank.t_sft
    by_amplitude = (len(searches), injections.strains.size)
    by_trial = (*by_amplitude, injections.n_trials)
    variables = {
        "statistic": xr.Variable(("method", "amplitude", "trial"), np.full(by_trial, np.nan)),
        "threshold": xr.Variable(("method", "amplitude"), np.full(by_amplitude, np.nan)),
        "statistic_without_source": xr.Variable(
            ("method", "trial"), np.full((len(searches), injections.n_trials), np.nan)
        ),
    }
    if injections.follow_up:
        for name in ("survived", "two_f"):
            variables[name] = variables["statistic"].copy()
    for name, values in injections.parameters().items():
        variables[f"injected_{name}"] = xr.Variable("trial", values)

    amplitude = xr.Variable("amplitude", injections.strains * np.sqrt(t_sft / psd))
    with np.errstate(divide="ignore"):
        depth = np.sqrt(psd) / injections.strains
    coords = {
        "h0": ("amplitude", injections.strains),
        "depth": ("amplitude", depth),
        "amplitude": amplitude,
        "method": [search.engine.method.name for search in searches],
        "run_psd": (("method", "amplitude"), np.full(by_amplitude, psd)),
    }
    return labels.labelled("injections", variables, coords, settings)


def _run(
    searches: list[Search],
    campaigns: list[Injections],
    result: xr.Dataset,
    threshold: float | None,
    path: PathLike | None,
) -> xr.Dataset:
    """Fill in `result` a method at a time, through a store at `path` if that is given."""
    with nullcontext() if path is None else _open_store(path, result, searches) as store:
        if store is None or not store.finished:
            for row, (search, injections) in enumerate(zip(searches, campaigns, strict=True)):
                _fill_row(row, search, injections, result, threshold, store)
        return result if store is None else store.finish().load()


def _open_store(
    path: PathLike, result: xr.Dataset, searches: list[Search]
) -> AbstractContextManager[stores.Store]:
    extents = {"method": 1, "amplitude": result.sizes["amplitude"], "trial": TRIALS_PER_TASK}
    chunks = {
        name: tuple(extents[str(dim)] for dim in result[name].dims)
        for name in ("statistic", "statistic_without_source", "threshold", "survived", "two_f")
        if name in result
    }
    fingerprints = dict(ChainMap(*(search.sweep.fingerprint() for search in searches)))
    has_new_layout = any(search.bank.has_new_layout for search in searches)
    revision = sum(search.kind.revision for search in searches)
    return stores.opened(
        path, result, chunks, fingerprints, _CURRENT_SINCE, has_new_layout, revision
    )


def _fill_row(
    row: int,
    search: Search,
    injections: Injections,
    result: xr.Dataset,
    threshold: float | None,
    store: stores.Store | None,
) -> None:
    """Run the tasks of one method that are not yet done."""
    # The search of the plain data counts as one more task, after those of the injections.
    threshold_task = injections.n_tasks
    first_task = row * (injections.n_tasks + 1)
    done: Collection[int] = () if store is None else {task - first_task for task in store.done()}

    def write(task: int, region: tuple[Any, ...], by_name: dict[str, Array]) -> None:
        for name, values in by_name.items():
            result[name].data[region] = values
            if store is not None:
                store.write(name, region, values)
        if store is not None:
            store.mark_done(first_task + task)

    if threshold_task not in done:
        level = _threshold_in_plain_data(search, injections) if threshold is None else threshold
        write(threshold_task, (row,), {"threshold": np.full(injections.strains.size, level)})

    remaining = [task for task in range(injections.n_tasks) if task not in done]
    tasks.run_tasks(
        injections,
        remaining,
        lambda task, by_name: write(task, (row, ..., injections.trials(task)), by_name),
        n_tasks=injections.n_tasks,
        n_done=injections.n_tasks - len(remaining),
        label="injections",
        client=search.client,
        progress=search.progress,
    )
