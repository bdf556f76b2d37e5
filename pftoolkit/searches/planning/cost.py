"""`search_cost`: the size, the CPU time and the depth of a search, before it is run."""

from __future__ import annotations

from typing import Any

import xarray as xr

from pftoolkit.data.geometry.sky import Sky
from pftoolkit.data.noise.vetoes import Vetoes
from pftoolkit.data.observation.observation import Observation, check_observation
from pftoolkit.data.sft.reading import Paths
from pftoolkit.data.sft.windows import WindowName
from pftoolkit.methods.base import Method
from pftoolkit.methods.registry import resolve_method
from pftoolkit.searches.arguments import (
    documents_shared_arguments,
    option_arguments,
    space_arguments,
)
from pftoolkit.searches.banks.space import Orbits, ParameterSpace, Spindowns
from pftoolkit.searches.candidates import MAX_KEEP
from pftoolkit.searches.engine.engine import kind_read_by
from pftoolkit.searches.parts import DEFAULT_BAND_WIDTH, WideSearch
from pftoolkit.searches.planning.budget import best_within
from pftoolkit.searches.planning.pricing import Plan, Priced
from pftoolkit.searches.pulsar_table import refuse_window
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Band, Number, Numbers, Time

# As in `predict_efficiency`. The thresholds are not tabulated much further out.
_LOWEST_FALSE_ALARM = 1e-30


class _Unchosen(str):
    """A default method's name. A budget may choose another, which it must not do for the user's."""


_DEFAULT_METHOD = _Unchosen("circular")


@documents_shared_arguments
def search_cost(
    sfts: xr.Dataset | Observation | Paths,
    frequency: Band,
    sky: Sky = "all",
    *,
    spindown: Spindowns = 0.0,
    reference_time: Time | None = None,
    method: str | Method = _DEFAULT_METHOD,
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
    band_width: Number | None = None,
    part_width: Number | None = None,
    window: WindowName | None = None,
    budget: Number | None = None,
) -> dict[str, Any]:
    """Say how long `find_candidates` or `survey` would take, and how deep it would reach.

    It needs no data: an `Observation` will do, and the answer then comes in about a second,
    even for a search that is far too large to run. The depth is for Gaussian noise, and is
    good to about 10 %. The time is good to a factor of two. Loud sources and a follow-up
    take extra time. See docs/planning.md.

    Given files, a `band_width` or a `part_width`, it plans a survey as that would be cut.
    The time then includes the limits, and the follow-up of `keep` peaks of noise.

    Given a `budget`, it takes a few seconds to choose the search too.

    Args:
        sfts: an `Observation`, which is planned for with rectangular SFTs. Or the SFTs
            themselves or their files, whose noise is then measured, and on which a few of
            the search's tasks are timed.
        keep: the number of candidates that the search would return, by default 100. It
            affects only the time.
        efficiency: the fraction of sources that must be found, by default 0.9. They are
            spread over the searched parameters and over all orientations.
        false_alarm: the chance that noise passes the threshold anywhere in the search, by
            default 0.01. It is a candidate's `band_false_alarm`.
        band_width: the width in Hz of a survey's bands. By default it is that of `survey`.
        budget: the CPU seconds to spend. The length of `Coherent` and the mismatch that go
            deepest within them are then chosen, but a `method` or a `mismatch` that you
            give is kept. By default nothing is chosen.

    Returns:
        A dict of numbers, which `sweep` stacks into a Dataset.

        - `depth`: sqrt(S) / h0 in 1/sqrt(Hz), for the h0 that is found with that
          efficiency.
        - `h0`: that strain, for the noise across the band.
        - `snr_threshold`: the SNR that has that false alarm.
        - `cpu_seconds`: the time of the search on this machine, summed over its cores.
        - `templates`: the size of the bank. It is the product of `sky_positions`,
          `spindowns`, `frequencies`, and `second_spindowns` and `orbits` if the search has
          those. In a survey it is the sum over all `parts`, and the first factors are
          those of the highest.
        - `coherence` and `mismatch`, with a budget: pass `method=Coherent(coherence)` and
          `mismatch` to the search. The first is left out for a method that reads power,
          and the second is None if the search has no grid.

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
    if budget is not None:
        budget = checks.scalar("budget", budget, checks.duration)
    chooses_method = isinstance(method, _Unchosen)
    method = resolve_method(method)
    space = ParameterSpace.checked(**space_arguments(locals()))
    options = option_arguments(locals())
    if isinstance(sfts, Observation):
        check_observation(sfts)
    data: Any
    if isinstance(sfts, Observation | xr.Dataset | xr.DataArray):
        refuse_window(window)
        data = sfts
    else:
        data = WideSearch.checked(sfts, space, method, options, window)

    def priced(plan: Plan) -> Priced:
        if isinstance(data, WideSearch) or band_width is not None or part_width is not None:
            width = DEFAULT_BAND_WIDTH if band_width is None else band_width
            return plan.of_survey(width, part_width, is_followed_up=True)
        return plan.of_search()

    plan = Plan(data, space, method, options, keep)
    if budget is None:
        return priced(plan).summary(efficiency, false_alarm)

    def depth_of(variant: Priced) -> float:
        return variant.summary(efficiency, false_alarm)["depth"]

    choice, best = best_within(budget, plan, chooses_method, priced, depth_of)
    chosen = {**kind_read_by(choice.method).settings(), "mismatch": choice.mismatch}
    return best.summary(efficiency, false_alarm) | chosen
