"""How a coherent search is summed: its patches, slopes and spans, and the size of its tasks.

Each plan that the user's choice allows is priced, and one that loses more SNR must be so much
cheaper that it is worth that. See "In a search" in docs/coherent.md.
"""

import math
from collections.abc import Iterator
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from pftoolkit.data.geometry.tracks import Geometry
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.sky_grid import SkyMetric
from pftoolkit.searches.engine.coherent.coherent_weighting import FREE_BINS, baseband_samples
from pftoolkit.searches.engine.coherent.stretch_power import PHASES
from pftoolkit.searches.engine.protocol import Work
from pftoolkit.searches.engine.summation.patches import LARGEST_PATCH, TwoLevelPlan
from pftoolkit.searches.engine.summation.spans import BINS_PER_SLOPE
from pftoolkit.searches.engine.summation.typical_task import TypicalPatch, TypicalTask
from pftoolkit.support.numerics.arrays import Array


class _Budget(NamedTuple):
    """The errors that the first level may make."""

    name: str
    has_patches: bool  # if not, each position has its own phases
    slope_step: float  # bins across a stretch. Half a step of 2.5 leaves 0.29 rad rms.
    snr_retained: float


_DIRECT = _Budget("direct", has_patches=False, slope_step=0.625, snr_retained=0.97)
_FEW_SLOPES = _Budget("two_level", has_patches=False, slope_step=2.0, snr_retained=0.9)
_PATCHES = _Budget("two_level", has_patches=True, slope_step=2.5, snr_retained=0.8)
# The error in phase at the edge of a patch, in radians rms within a stretch.
_PHASE_ERROR = 0.55
# With more positions than this, "auto" always lets them share their phases.
_FEW_POSITIONS = 32
# Limits may count on this fraction of the rest if there is a middle level.
_SNR_RETAINED_BY_SPANS = 0.93
# Second spin-downs that lie this many bins per stretch squared apart can share their sums. Neither
# is then 0.03 rad rms from their middle.
_SECOND_SPINDOWN_SPREAD = 3.0

# The frequencies of a task share the phase of their middle, which limits its width in Hz.
_WIDEST_BLOCK = 0.25
# An orbit whose delay swings in a stretch tightens that limit, as 1 / (1 + this many per second).
_NARROWING_PER_LIGHT_SECOND = 10
# In long stretches the Earth's orbit does too. The block's edge may be this many radians rms off.
_BLOCK_PHASE_ERROR = 0.05
# The fewest resolution bins in a task, for its overhead. And the most, for the cache, unless the
# shortest basebands hold more.
_MIN_BLOCK_BINS = 32
_MAX_BLOCK_BINS = 3072

# Rough nanoseconds for each step. They choose the tasks, whose numbers stores record, so unlike the
# prices of `search_cost` they are not fitted again.
_COSTS = Work(
    reference_tracks=250,
    fft_samples=3.5,
    table_bins=4,
    tasks=1.5e6,
    spans=5e5,
    placements=8,
    additions=0.05,
    snrs=0.5,
)
# A search that costs less than this is summed in the plainest way.
_SMALL_SEARCH = 3e8
# A search's time grows as about this power of the SNR that longer stretches would gain instead.
_COST_OF_SNR = 6
# Tasks are made as small as they can be for this factor in cost, so that more cores can share them.
_COST_OF_SMALL_TASKS = 1.1
# The most values in the tables of a task, which then holds 48 MB in each channel.
_MAX_TABLE_VALUES = 12e6
# The lengths of span that are tried, in stretches.
_SPAN_LENGTHS = (4, 8, 16, 32, 64, 128, 256)


class Planned(NamedTuple):
    """A plan, with its average patch and task in one channel."""

    plan: TwoLevelPlan
    patch: TypicalPatch
    task: TypicalTask


class Planner:
    """It plans the sum of one bank. Only the bank's sizes are used, so it may be an outline."""

    def __init__(self, bank: Bank, geometry: Geometry, stretches: Stretches, n_slots: int) -> None:
        """`n_slots` SFT lengths make the FFT of a stretch."""
        self._bank = bank
        self._geometry = geometry
        self._stretches = stretches
        self._n_slots = n_slots
        self._resolution = n_slots * bank.t_sft
        self._length = np.ptp(stretches.offset) + bank.t_sft
        # A wrong slope bends the phase as t^2. This measure of it is length^2 in a full stretch.
        squares = stretches.offset**2
        scatter = np.std(squares - stretches.mean(squares)[stretches.index])
        self._bend = max(math.sqrt(180) * scatter, bank.t_sft**2)
        self._delay_scatter = delay_scatter(geometry, stretches)

    def best(self, choice: str) -> Planned:
        """For the user's `choice` of summation."""
        if choice == "direct":
            budgets = [_DIRECT]
        elif choice == "auto" and self._bank.n_positions <= _FEW_POSITIONS:
            budgets = [_DIRECT, _FEW_SLOPES, _PATCHES]
        else:
            budgets = [_PATCHES]

        plainest = self._plainest(budgets[0])
        if self._cost(plainest) < _SMALL_SEARCH:
            return plainest
        starts = [plainest, *map(self._plainest, budgets[1:])]
        plans = [each for start in starts for each in self._variants(start)]
        return min(plans, key=lambda x: self._cost(x) / x.plan.snr_retained**_COST_OF_SNR)

    def work(self, planned: Planned, n_channels: int = 1) -> Work:
        """The steps of the whole sum."""
        task = planned.task if n_channels == 1 else planned.patch.task(planned.plan, n_channels)
        n_stretches = len(self._stretches)
        n_samples = self._n_slots * baseband_samples(task.table_bins / self._n_slots)
        first_level = Work(
            reference_tracks=self._geometry.gps.size,
            fft_samples=task.n_slopes * n_stretches * n_samples,
            table_bins=task.n_slopes * n_stretches * task.table_bins,
            vetoed_table_bins=n_stretches * task.table_bins if n_channels > 1 else 0,
        )
        in_tasks = (first_level + task.later_levels).times(task.n_tasks)
        return in_tasks + Work(snrs=self._bank.n_templates)

    def snr_kept(self, planned: Planned) -> float:
        """The fraction of an exact sum's SNR that a source keeps on average.

        It is exp(-mean square error in phase). An offset of x bins gives (pi x)^2 / 3 of that,
        and rounding to a step leaves a mean square of step^2 / 12.
        """
        plan, patch, task = planned
        edges = patch.sky_extents
        from_patch = np.einsum("ei,ij,ej->", edges, self._phase_metric, edges) / 12
        slope_step = min(plan.slope_step, np.ptp(self._bank.values("spindown")))
        from_slopes = (BINS_PER_SLOPE * slope_step * self._bend) ** 2 / 12
        n_roundings = 2 if plan.spans else 1
        bins_squared = from_slopes + n_roundings / PHASES**2 / 12 + task.off_shared_tracks
        return math.exp(-from_patch - np.pi**2 / 3 * bins_squared)

    def _cost(self, planned: Planned) -> float:
        return self.work(planned).priced(_COSTS)

    @property
    def _phase_metric(self) -> Array:
        """G for which dn G dn is the mean square error in phase within a stretch, in rad^2."""
        return (2 * np.pi * self._bank.space.band[1]) ** 2 * self._delay_scatter

    def _plainest(self, budget: _Budget) -> Planned:
        """It has no spans, and its tasks hold their sums."""
        metric = SkyMetric.of(self._phase_metric / _PHASE_ERROR**2, LARGEST_PATCH)
        # Gaps can make a stretch bend more, for which only this budget has nothing to spare.
        bend = max(self._length**2, self._bend if budget is _FEW_SLOPES else 0)
        plan = TwoLevelPlan(
            stretches=self._stretches,
            patch_metric=metric if budget.has_patches else None,
            slope_step=budget.slope_step / bend,
            n_phases=PHASES,
            block_bins=self._block_bins(),
            snr_retained=budget.snr_retained,
            slopes_follow_sky=False,  # a patch's metric has already counted that error
            name=budget.name,
        )
        patch = TypicalPatch(self._bank, plan, self._geometry, self._resolution)
        return Planned(plan, patch, patch.task(plan, 1))

    def _block_bins(self) -> int:
        orbits = self._bank.extremes().orbit
        swing = min(orbits.asini.max(), orbits.top_speed() * self._length / 2)
        widest = _WIDEST_BLOCK / (1 + _NARROWING_PER_LIGHT_SECOND * swing)
        delay = math.sqrt(self._delay_scatter.trace()) + 1e-9
        in_phase = _BLOCK_PHASE_ERROR / (np.pi * delay) * self._resolution
        most = max(min(FREE_BINS * self._n_slots, in_phase), _MAX_BLOCK_BINS)
        return int(np.clip(widest * self._resolution, _MIN_BLOCK_BINS, most))

    def _variants(self, plainest: Planned) -> Iterator[Planned]:
        """With each length of span or none, and with or without shared second spin-downs."""
        plan, patch, _ = plainest
        if plan.name == "direct":
            yield self._with_best_tasks(plan, patch)
            return
        for spans, n_sharing in product([(), *self._spans()], sorted({1, self._most_sharing()})):
            retained = plan.snr_retained * (_SNR_RETAINED_BY_SPANS if spans else 1)
            variant = plan._replace(
                spans=spans, second_spindowns_per_group=n_sharing, snr_retained=retained
            )
            yield self._with_best_tasks(variant, patch)

    def _spans(self) -> Iterator[tuple[slice, ...]]:
        for n_stretches in _SPAN_LENGTHS:
            if n_stretches < len(self._stretches):
                length = (n_stretches - 0.5) * self._length
                bounds = Stretches(self._stretches.middle, 0.0, length).bounds.tolist()
                yield tuple(slice(*pair) for pair in pairwise(bounds))

    def _most_sharing(self) -> int:
        """The second spin-downs that can share their sums, in groups of equal size."""
        if "second_spindown" not in self._bank.axes:
            return 1
        values = self._bank.values("second_spindown")
        largest_step = np.abs(np.diff(values)).max(initial=1e-99) * self._length**3
        n_groups = math.ceil(values.size / (_SECOND_SPINDOWN_SPREAD // largest_step + 1))
        return math.ceil(values.size / n_groups)

    def _with_best_tasks(self, plan: TwoLevelPlan, patch: TypicalPatch) -> Planned:
        """Large tasks repeat the first level least, but must hold their tables."""
        options = [Planned(plan, patch, patch.task(plan, 1))]
        n_spindowns = len(self._bank.axes["spindown"])
        for n_halvings in range(n_spindowns.bit_length()):
            sized = plan._replace(spindowns_per_task=math.ceil(n_spindowns / 2**n_halvings))
            option = Planned(sized, patch, patch.task(sized, 1))
            if option.task.n_tasks >= options[0].task.n_tasks:
                break
            option = _narrowed_to_fit(option)
            if option.task.n_table_values < _MAX_TABLE_VALUES:
                options.append(option)
        costs = np.array([self._cost(option) for option in options])
        cheap = np.flatnonzero(costs <= _COST_OF_SMALL_TASKS * costs.min())
        return max((options[number] for number in cheap), key=lambda x: x.task.n_tasks)


def _narrowed_to_fit(planned: Planned) -> Planned:
    """Halve the block of frequencies until a task can hold its tables, or it is too narrow."""
    plan, patch, task = planned
    while task.n_table_values >= _MAX_TABLE_VALUES and plan.block_bins >= 2 * _MIN_BLOCK_BINS:
        plan = plan._replace(block_bins=plan.block_bins // 2)
        task = patch.task(plan, 1)
    return Planned(plan, patch, task)


def delay_scatter(geometry: Geometry, stretches: Stretches) -> Array:
    """The covariance of what a stretch's own phase and frequency leave of the detectors' position.

    It is 3 x 3, in light seconds squared.
    """
    velocity = stretches.mean(geometry.velocity)[:, stretches.index]
    delays = stretches.less_trend(geometry.position - velocity * stretches.offset)
    return np.einsum("in,jn->ij", delays, delays) / delays.shape[1]
