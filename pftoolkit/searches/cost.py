"""What a search would cost, from the time that a few of its tasks take."""

import time

import numpy as np
import xarray as xr

from pftoolkit.banks.sky import Sky
from pftoolkit.banks.space import Orbits, ParameterSpace, Spindowns
from pftoolkit.checks.types import Band, Numbers, Time
from pftoolkit.methods.base import Method
from pftoolkit.noise.vetoes import Vetoes
from pftoolkit.searches.search import Search

_MOST_TASKS, _ENOUGH_SECONDS = 24, 1.0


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
    second_spindown: Numbers = 0.0,
    orbit: Orbits = None,
    summation: str = "auto",
) -> dict[str, float]:
    """Say what `find_candidates` would cost with these arguments, by timing a sample of its work.

    Args:
        sfts: from `read_sfts`, `simulate_sfts` or `sfts_from_strain`.
        frequency: (low, high) barycentric frequency in Hz at `reference_time`.
        sky: "all", a `SkyPatch`, or (ra, dec) pairs in radians.
        spindown: values in Hz/s, or a `Range`.
        reference_time: in GPS seconds; by default the start of the first SFT.
        method: a name or an object; see `search`.
        psi: angles in radians, for a method with a template psi.
        oversample: templates per frequency bin.
        mismatch: of the grids, in bins; see `search`.
        veto: bands in Hz to leave out; see `search`.
        second_spindown: values in Hz/s^2.
        orbit: an `Orbit`, or a list of them.
        summation: "auto", "direct" or "two_level"; see `search`.

    Returns:
        The numbers of `sky_positions`, `spindowns`, `frequencies` and `templates`, and the
        `cpu_seconds` of one sweep on this machine. Loud sources are searched again, at extra cost.

    Example:
        >>> sfts = pf.simulate_sfts(pf.Observation.contiguous("H1", 48), (99.9, 100.1), seed=1)
        >>> pf.search_cost(sfts, (100, 100.01), method=pf.Coherent(7200))["frequencies"]
        145
    """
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
    return cost_of(Search(sfts, space, method, psi=psi, veto=veto, summation=summation))


def cost_of(search: Search) -> dict[str, float]:
    bank, sweep, times = search.bank, search.sweep, []
    sweep.run_task(0)  # compiles the kernels
    for task in np.random.default_rng(0).choice(
        sweep.n_tasks, min(sweep.n_tasks, _MOST_TASKS), False
    ):
        start = time.thread_time()
        sweep.run_task(int(task))
        times.append(time.thread_time() - start)
        if sum(times) > _ENOUGH_SECONDS and len(times) > 2:
            break
    return {
        "sky_positions": bank.n_positions,
        "spindowns": bank.values("spindown").size,
        "frequencies": bank.n_frequencies,
        "templates": bank.n_rows * bank.n_frequencies,
        "cpu_seconds": float(np.mean(times)) * sweep.n_tasks,
    }
