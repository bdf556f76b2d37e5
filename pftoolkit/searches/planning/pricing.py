"""The size and the time of a search or a survey whose arguments are checked, and then its depth."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pftoolkit.data.geometry.parameters import ORBIT_PARAMETERS
from pftoolkit.data.observation.observation import Observation, psd_by_frequency
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.methods.base import Method
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.space import ParameterSpace
from pftoolkit.searches.engine.sweep import Sweep
from pftoolkit.searches.limits import band_edges
from pftoolkit.searches.parts import Part, WideSearch, cut, part_width_for
from pftoolkit.searches.planning import timing
from pftoolkit.searches.planning.depth import reach_of
from pftoolkit.searches.planning.planned_search import PlannedSearch
from pftoolkit.searches.planning.survey_cost import PartCosts, follow_up_seconds
from pftoolkit.searches.search import Search
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Number
from pftoolkit.support.numerics.arrays import Array

# Tasks are timed until they have taken this many seconds, so that the answer comes quickly.
_ENOUGH_SECONDS = 1.0
# The fewest and the most that are timed. They differ in size, so one would not do.
_MIN_TIMED_TASKS = 3
_MAX_TIMED_TASKS = 24
# The most parts of a survey that are planned. Those between are interpolated.
_N_PLANNED = 7

Data = Observation | xr.Dataset | WideSearch


class Priced(NamedTuple):
    """A search or a survey, with its CPU time and its `sizes`. One `part` stands for its depth."""

    part: PlannedSearch
    seconds: float
    sizes: dict[str, int]

    def summary(self, efficiency: float = 0.9, false_alarm: float = 0.01) -> dict[str, float]:
        """What `search_cost` returns. The depth takes far longer to find than the rest did."""
        reach = reach_of(self.part, efficiency, false_alarm, self.sizes["templates"])
        if math.isinf(reach.h0):
            checks.warn(
                f"no source is loud enough for an efficiency of {efficiency:g}, because too many "
                "are vetoed or unseen by the method; the depth is zero, so veto less or ask for "
                "fewer"
            )
        return {**self.sizes, "cpu_seconds": float(self.seconds), **reach._asdict()}


@dataclass(frozen=True)
class Plan:
    """The checked arguments of `search_cost`. `options` are those of a `Search`.

    The machine is probed once, so that the times of a plan and of its variants compare.
    """

    data: Data
    space: ParameterSpace
    method: Method
    options: Mapping[str, Any]
    keep: int
    slowness: float = field(default_factory=timing.slowness)

    def varied(self, method: Method, mismatch: float | None) -> "Plan":
        space = replace(self.space, mismatch=mismatch)
        data = self.data
        if isinstance(data, WideSearch):
            data = replace(data, space=replace(data.space, mismatch=mismatch), method=method)
        return replace(self, data=data, space=space, method=method)

    def of_search(self) -> Priced:
        planned, seconds = self.of_band(self.space.band)
        return Priced(planned, seconds, _sizes(planned.bank))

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
            return plan, self.slowness * timing.seconds_for(work)

        if isinstance(self.data, WideSearch):
            search = self.data.search(band)
        else:
            search = Search(self.data, space, [self.method], **self.options)
        plan = PlannedSearch.of_search(search)
        other_work = timing.other_work(plan, self.keep, search.sweep.n_tasks)
        return plan, timed_sweep(search.sweep) + self.slowness * timing.seconds_for(other_work)

    def of_survey(
        self,
        band_width: Number | None,
        part_width: Number | None,
        is_followed_up: bool,
    ) -> Priced:
        """It sets no limits if `band_width` is None."""
        observation = self.observation()
        edges = band_edges(self.space.band, band_width, observation.t_sft)
        width = part_width_for(observation, self.space, self.method, band_width, part_width)
        parts = cut(self.space.band, width)
        limit_edges = None if band_width is None else edges
        costs = PartCosts.of(parts, self.of_band, limit_edges, _N_PLANNED, self.slowness)
        seconds = costs.seconds.sum()
        if is_followed_up:
            seconds += follow_up_seconds(self.keep, len(observation)) * self.slowness

        # The middle part stands for all in depth, with the noise of the whole band.
        middle = costs.middle
        if len(parts) > 1:
            middle = middle._replace(psd=partial(self._psd_across_the_band, costs))
        sizes = _sizes(costs.highest_bank) | {
            "frequencies": round(costs.frequencies.sum()),
            "templates": round(costs.templates.sum()),
            "parts": len(parts),
        }
        return Priced(middle, seconds, sizes)

    def observation(self) -> Observation:
        """The times and the detectors of the data."""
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


def _sizes(bank: Bank) -> dict[str, int]:
    sizes = {"sky_positions": bank.n_positions, "spindowns": len(bank.axes["spindown"])}
    if "second_spindown" in bank.axes:
        sizes["second_spindowns"] = len(bank.axes["second_spindown"])
    if of_orbit := [bank.axes[name] for name in ("orbit", *ORBIT_PARAMETERS) if name in bank.axes]:
        sizes["orbits"] = math.prod(map(len, of_orbit))
    return sizes | {"frequencies": bank.n_frequencies, "templates": bank.n_templates}
