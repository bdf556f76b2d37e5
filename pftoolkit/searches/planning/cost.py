"""`search_cost`: the size, the CPU time and the depth of a search, before it is run."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pftoolkit.data.geometry.parameters import ORBIT_PARAMETERS
from pftoolkit.data.geometry.sky import Sky
from pftoolkit.data.noise.vetoes import Vetoes
from pftoolkit.data.observation.observation import Observation, check_observation, psd_by_frequency
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.data.sft.reading import Paths
from pftoolkit.data.sft.windows import WindowName
from pftoolkit.methods.base import Method
from pftoolkit.methods.registry import resolve_method
from pftoolkit.searches.arguments import (
    documents_shared_arguments,
    option_arguments,
    space_arguments,
)
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.space import Orbits, ParameterSpace, Spindowns
from pftoolkit.searches.candidates import MAX_KEEP
from pftoolkit.searches.engine.sweep import Sweep
from pftoolkit.searches.limits import band_edges
from pftoolkit.searches.parts import DEFAULT_BAND_WIDTH, Part, WideSearch, cut, part_width_for
from pftoolkit.searches.planning import timing
from pftoolkit.searches.planning.depth import reach_of
from pftoolkit.searches.planning.planned_search import PlannedSearch
from pftoolkit.searches.planning.survey_cost import PartCosts, follow_up_seconds
from pftoolkit.searches.pulsar_table import refuse_window
from pftoolkit.searches.search import Search
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Band, Number, Numbers, Time
from pftoolkit.support.numerics.arrays import Array

# Tasks are timed until they have taken this many seconds, so that the answer comes quickly.
_ENOUGH_SECONDS = 1.0
# The fewest and the most that are timed. They differ in size, so one would not do.
_MIN_TIMED_TASKS = 3
_MAX_TIMED_TASKS = 24
# The most parts of a survey that are planned. Those between are interpolated.
_N_PLANNED = 7
# As in `predict_efficiency`. The thresholds are not tabulated much further out.
_LOWEST_FALSE_ALARM = 1e-30


@documents_shared_arguments
def search_cost(
    sfts: xr.Dataset | Observation | Paths,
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
    band_width: Number | None = None,
    part_width: Number | None = None,
    window: WindowName | None = None,
) -> dict[str, float]:
    """Say how long `find_candidates` or `survey` would take, and how deep it would reach.

    It needs no data: an `Observation` will do, and the answer then comes in about a second,
    even for a search that is far too large to run. The depth is for Gaussian noise, and is
    good to about 10 %. The time is good to a factor of two. Loud sources and a follow-up
    take extra time. See docs/planning.md.

    Given files, a `band_width` or a `part_width`, it plans a survey as that would be cut.
    The time then includes the limits, and the follow-up of `keep` peaks of noise.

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

    plan = Plan(data, space, method, options, keep)
    if isinstance(data, WideSearch) or band_width is not None or part_width is not None:
        width = DEFAULT_BAND_WIDTH if band_width is None else band_width
        return plan.of_survey(width, part_width, True, efficiency, false_alarm)
    planned, seconds = plan.of_band(space.band)
    return _summary(planned, seconds, efficiency, false_alarm)


Data = Observation | xr.Dataset | WideSearch


class Plan(NamedTuple):
    """The checked arguments of `search_cost`. `options` are those of a `Search`."""

    data: Data
    space: ParameterSpace
    method: Method
    options: Mapping[str, Any]
    keep: int

    def of_band(self, band: Part) -> tuple[PlannedSearch, float]:
        """The plan of a search of this band, and its CPU time."""
        space = replace(self.space, band=band)
        if isinstance(self.data, Observation):
            psi, summation = self.options.get("psi"), self.options.get("summation", "auto")
            plan = PlannedSearch.of_observation(
                self.data, space, self.method, psi, summation, self.options.get("veto", ())
            )
            in_sweep = plan.sums.work
            work = in_sweep + timing.other_work(plan, self.keep, in_sweep.tasks)
            return plan, timing.seconds_for(work)

        if isinstance(self.data, WideSearch):
            search = self.data.search(band)
        else:
            search = Search(self.data, space, [self.method], **self.options)
        plan = PlannedSearch.of_search(search)
        other_work = timing.other_work(plan, self.keep, search.sweep.n_tasks)
        return plan, timed_sweep(search.sweep) + timing.seconds_for(other_work)

    def of_survey(
        self,
        band_width: Number | None,
        part_width: Number | None,
        is_followed_up: bool,
        efficiency: float = 0.9,
        false_alarm: float = 0.01,
    ) -> dict[str, float]:
        """`search_cost` for a survey, which sets no limits if `band_width` is None."""
        observation = self._observation()
        edges = band_edges(self.space.band, band_width, observation.t_sft)
        width = part_width_for(observation, self.space, self.method, band_width, part_width)
        parts = cut(self.space.band, width)
        costs = PartCosts.of(parts, self.of_band, None if band_width is None else edges, _N_PLANNED)
        seconds = costs.seconds.sum()
        if is_followed_up:
            seconds += follow_up_seconds(self.keep, len(observation)) * timing.slowness()

        # The middle part stands for all in depth, with the noise of the whole band.
        middle = costs.middle
        if len(parts) > 1:
            middle = middle._replace(psd=partial(self._psd_across_the_band, costs))
        n_templates = round(costs.templates.sum())
        return _summary(middle, seconds, efficiency, false_alarm, n_templates) | {
            **_sizes(costs.highest_bank),
            "frequencies": round(costs.frequencies.sum()),
            "templates": n_templates,
            "parts": len(parts),
        }

    def _observation(self) -> Observation:
        if isinstance(self.data, Observation):
            return self.data.at(sum(self.space.band) / 2)
        sfts = self.data.some_sfts() if isinstance(self.data, WideSearch) else self.data
        return SFTs.from_dataset(sfts).observation()

    def _psd_across_the_band(self, costs: PartCosts, frequency: Array) -> Array:
        """S at frequencies that are spread over the band as these are over the middle part."""
        across = np.interp(frequency, costs.middle.bank.space.band, self.space.band)
        if isinstance(self.data, Observation):
            return psd_by_frequency(self.data, across)
        return np.interp(across, *costs.noise)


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
    plan: PlannedSearch,
    seconds: float,
    efficiency: float,
    false_alarm: float,
    n_templates: int | None = None,
) -> dict[str, float]:
    reach = reach_of(plan, efficiency, false_alarm, n_templates)
    if math.isinf(reach.h0):
        checks.warn(
            f"no source is loud enough for an efficiency of {efficiency:g}, because too many are "
            "vetoed or unseen by the method; the depth is zero, so veto less or ask for fewer"
        )
    return {**_sizes(plan.bank), "cpu_seconds": float(seconds), **reach._asdict()}


def _sizes(bank: Bank) -> dict[str, int]:
    sizes = {"sky_positions": bank.n_positions, "spindowns": len(bank.axes["spindown"])}
    if "second_spindown" in bank.axes:
        sizes["second_spindowns"] = len(bank.axes["second_spindown"])
    if of_orbit := [bank.axes[name] for name in ("orbit", *ORBIT_PARAMETERS) if name in bank.axes]:
        sizes["orbits"] = math.prod(map(len, of_orbit))
    return sizes | {"frequencies": bank.n_frequencies, "templates": bank.n_templates}
