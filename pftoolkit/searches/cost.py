"""What a search would cost, from the time that a few of its tasks take."""

import math
import time

import numpy as np
import xarray as xr

from pftoolkit.banks.bank import Bank
from pftoolkit.banks.sky import Sky
from pftoolkit.banks.space import Orbits, Spindowns
from pftoolkit.checks.types import Band, Numbers, Time
from pftoolkit.geometry.parameters import ORBIT_PARAMETERS
from pftoolkit.methods.base import Method
from pftoolkit.methods.registry import resolve_method
from pftoolkit.noise.vetoes import Vetoes
from pftoolkit.searches.arguments import documents_shared_arguments
from pftoolkit.searches.search import Search

# Tasks are timed until they have taken this many seconds, so that the answer comes quickly.
_ENOUGH_SECONDS = 1.0
# The fewest and the most that are timed. They differ in size, so one would not do.
_MIN_TIMED_TASKS = 3
_MAX_TIMED_TASKS = 24


@documents_shared_arguments
def search_cost(
    sfts: xr.Dataset,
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
) -> dict[str, float]:
    """Say what `find_candidates` would cost with these arguments, by timing a sample of its work.

    Args:
        sfts: the SFTs that would be searched.

    Returns:
        The numbers of `sky_positions`, `spindowns`, `frequencies` and `templates`, and the
        `cpu_seconds` of one sweep on this machine. Loud sources are searched again, at extra cost.
        If the search has `second_spindowns` or `orbits`, their numbers are given too.

    Example:
        >>> sfts = pf.simulate_sfts(pf.Observation.contiguous("H1", 48), (99.9, 100.1), seed=1)
        >>> pf.search_cost(sfts, (100, 100.01), method=pf.Coherent(7200))["frequencies"]
        145
    """
    return cost_of(Search.from_arguments(locals(), [resolve_method(method)]))


def cost_of(search: Search) -> dict[str, float]:
    """The size of a search's bank, and the CPU time of its sweep from a random sample of tasks."""
    sweep = search.sweep
    sweep.run_task(0)  # this compiles the kernels, and is not timed

    n_sampled = min(sweep.n_tasks, _MAX_TIMED_TASKS)
    seconds = []
    for task in np.random.default_rng(0).choice(sweep.n_tasks, n_sampled, replace=False):
        start = time.thread_time()
        sweep.run_task(int(task))
        seconds.append(time.thread_time() - start)
        if len(seconds) >= _MIN_TIMED_TASKS and sum(seconds) > _ENOUGH_SECONDS:
            break

    bank = search.bank
    return {
        "sky_positions": bank.n_positions,
        "spindowns": len(bank.axes["spindown"]),
        **_other_sizes(bank),
        "frequencies": bank.n_frequencies,
        "templates": bank.n_templates,
        "cpu_seconds": float(np.mean(seconds)) * sweep.n_tasks,
    }


def _other_sizes(bank: Bank) -> dict[str, int]:
    sizes = {}
    if "second_spindown" in bank.axes:
        sizes["second_spindowns"] = len(bank.axes["second_spindown"])
    if of_orbit := [bank.axes[name] for name in ("orbit", *ORBIT_PARAMETERS) if name in bank.axes]:
        sizes["orbits"] = math.prod(map(len, of_orbit))
    return sizes
