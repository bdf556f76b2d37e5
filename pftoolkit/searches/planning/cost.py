"""`search_cost`: the size, the CPU time and the depth of a search, before it is run."""

from __future__ import annotations

import math
import time

import numpy as np
import xarray as xr

from pftoolkit.data.geometry.parameters import ORBIT_PARAMETERS
from pftoolkit.data.geometry.sky import Sky
from pftoolkit.data.noise.vetoes import Vetoes
from pftoolkit.data.observation.observation import Observation
from pftoolkit.methods.base import Method
from pftoolkit.methods.registry import resolve_method
from pftoolkit.searches.arguments import documents_shared_arguments, space_arguments
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.space import Orbits, ParameterSpace, Spindowns
from pftoolkit.searches.candidates import MAX_KEEP
from pftoolkit.searches.engine.sweep import Sweep
from pftoolkit.searches.planning import timing
from pftoolkit.searches.planning.depth import reach_of
from pftoolkit.searches.planning.planned_search import PlannedSearch
from pftoolkit.searches.search import Search
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Band, Numbers, Time

# Tasks are timed until they have taken this many seconds, so that the answer comes quickly.
_ENOUGH_SECONDS = 1.0
# The fewest and the most that are timed. They differ in size, so one would not do.
_MIN_TIMED_TASKS = 3
_MAX_TIMED_TASKS = 24
# As in `predict_efficiency`. The thresholds are not tabulated much further out.
_LOWEST_FALSE_ALARM = 1e-30


@documents_shared_arguments
def search_cost(
    sfts: xr.Dataset | Observation,
    frequency: Band,
    sky: Sky = "all",
    *,
    spindown: Spindowns = 0.0,
    reference_time: Time | None = None,
    method: str | Method = "circular",
    psi: Numbers | None = None,
    oversample: int = 2,
    mismatch: float | None = None,
    veto: Vetoes = (),
    second_spindown: Spindowns = 0.0,
    orbit: Orbits = None,
    summation: str = "auto",
    keep: int = 100,
    efficiency: float = 0.9,
    false_alarm: float = 0.01,
) -> dict[str, float]:
    """Say how long `find_candidates` would take, and how deep it would reach.

    It needs no data: an `Observation` will do, and the answer then comes in about a second,
    even for a search that is far too large to run. The depth is for Gaussian noise, and is
    good to about 10 %. The time is good to a factor of two. Loud sources and a follow-up
    take extra time. See docs/planning.md.

    Args:
        sfts: an `Observation`, which is planned for with rectangular SFTs. Or the SFTs
            themselves, whose noise is then measured, and on which a few of the search's
            tasks are timed.
        keep: the number of candidates that the search would return, by default 100. It
            affects only the time.
        efficiency: the fraction of sources that must be found, by default 0.9. They are
            spread over the searched parameters and over all orientations.
        false_alarm: the chance that noise passes the threshold anywhere in the search, by
            default 0.01. It is a candidate's `band_false_alarm`.

    Returns:
        A dict of numbers, which `sweep` stacks into a Dataset.

        - `depth`: sqrt(S) / h0 in 1/sqrt(Hz), for the h0 that is found with that
          efficiency.
        - `h0`: that strain, for the noise across the band.
        - `snr_threshold`: the SNR that has that false alarm.
        - `cpu_seconds`: the time of the search on this machine, summed over its cores.
        - `templates`: the size of the bank. It is the product of `sky_positions`,
          `spindowns`, `frequencies`, and `second_spindowns` and `orbits` if the search has
          those.

    Example:
        >>> month = pf.Observation.contiguous(["H1", "L1"], 1440, asd=1e-23)
        >>> cost = pf.search_cost(month, (100, 100.1), method=pf.Coherent(8 * 3600))
        >>> print(f"{cost['h0']:.0e}")
        3e-25
    """
    keep = checks.count("keep", keep, maximum=MAX_KEEP)
    efficiency = checks.probability("efficiency", efficiency)
    false_alarm = checks.probability("false_alarm", false_alarm)
    checks.within("false_alarm", false_alarm, _LOWEST_FALSE_ALARM, 1)
    if efficiency <= false_alarm:
        raise ValueError(
            f"noise alone passes with the false_alarm of {false_alarm:g}, so an efficiency of "
            f"{efficiency:g} needs no source; ask for a higher efficiency"
        )
    method = resolve_method(method)
    if not isinstance(sfts, Observation):
        return cost_of(Search.from_arguments(locals(), [method]), keep, efficiency, false_alarm)

    space = ParameterSpace.checked(**space_arguments(locals()))
    plan = PlannedSearch.of_observation(sfts, space, method, psi, summation, veto)
    in_sweep = timing.sweep_work(plan)
    seconds = timing.seconds_for(in_sweep + timing.other_work(plan, keep, in_sweep.tasks))
    return _summary(plan, seconds, efficiency, false_alarm)


def cost_of(
    search: Search, keep: int, efficiency: float = 0.9, false_alarm: float = 0.01
) -> dict[str, float]:
    """`search_cost` for a search of real SFTs."""
    plan = PlannedSearch.of_search(search)
    other_work = timing.other_work(plan, keep, search.sweep.n_tasks)
    seconds = timed_sweep(search.sweep) + timing.seconds_for(other_work)
    return _summary(plan, seconds, efficiency, false_alarm)


def timed_sweep(sweep: Sweep) -> float:
    """The CPU time of a sweep, from a random sample of its tasks."""
    sweep.run_task(0)  # this compiles the kernels, and is not timed

    n_sampled = min(sweep.n_tasks, _MAX_TIMED_TASKS)
    seconds = []
    for task in np.random.default_rng(0).choice(sweep.n_tasks, n_sampled, replace=False):
        start = time.thread_time()
        sweep.run_task(int(task))
        seconds.append(time.thread_time() - start)
        if len(seconds) >= _MIN_TIMED_TASKS and sum(seconds) > _ENOUGH_SECONDS:
            break
    return float(np.mean(seconds)) * sweep.n_tasks


def _summary(
    plan: PlannedSearch, seconds: float, efficiency: float, false_alarm: float
) -> dict[str, float]:
    bank = plan.bank
    reach = reach_of(plan, efficiency, false_alarm)
    if math.isinf(reach.h0):
        checks.warn(
            f"no source is loud enough for an efficiency of {efficiency:g}, because too many are "
            "vetoed or unseen by the method; the depth is zero, so veto less or ask for fewer"
        )
    return {
        "sky_positions": bank.n_positions,
        "spindowns": len(bank.axes["spindown"]),
        **_other_sizes(bank),
        "frequencies": bank.n_frequencies,
        "templates": bank.n_templates,
        "cpu_seconds": seconds,
        **reach._asdict(),
    }


def _other_sizes(bank: Bank) -> dict[str, int]:
    sizes = {}
    if "second_spindown" in bank.axes:
        sizes["second_spindowns"] = len(bank.axes["second_spindown"])
    if of_orbit := [bank.axes[name] for name in ("orbit", *ORBIT_PARAMETERS) if name in bank.axes]:
        sizes["orbits"] = math.prod(map(len, of_orbit))
    return sizes
