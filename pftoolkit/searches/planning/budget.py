"""The coherence and the mismatch that go deepest within a budget of CPU time.

At each coherence the best grid is the finest that fits. Along that line the depth has one broad
peak, a little short of the longest stretches that fit at all. So those are found first, and shorter
ones are tried until the depth has fallen.
"""

import bisect
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pftoolkit.data.observation.observation import Observation
from pftoolkit.methods.base import Method
from pftoolkit.methods.coherent.method import Coherent
from pftoolkit.searches.planning.pricing import Plan, Priced
from pftoolkit.support import checks

# The mismatches that are tried, some 6 % apart. Finer grids gain next to nothing, and the follow-up
# has not been tried from coarser ones.
_MISMATCHES = sorted({float(f"{value:.2g}") for value in np.geomspace(0.2, 3, 48)})
# Very short stretches are slow too, so longer ones are tried until they cost this many times the
# least.
_PAST_THE_CHEAPEST = 4
# Shorter stretches are tried until this many in a row have been shallower than the best.
_PATIENCE = 2
# If a choice is timed on real SFTs and does not fit, the next aims at this fraction of the budget.
_SECOND_AIM = 0.9
_MOST_AIMS = 4


class Choice(NamedTuple):
    """`mismatch` is None for a search that has no grid."""

    method: Method
    mismatch: float | None


def best_within(
    budget: float,
    plan: Plan,
    chooses_method: bool,
    price: Callable[[Plan], Priced],
    depth_of: Callable[[Priced], float],
) -> tuple[Choice, Priced]:
    """The deepest variant of `plan`. A mismatch that the plan has already is kept."""
    observation = plan.data if isinstance(plan.data, Observation) else plan.observation()
    methods = list(map(Coherent, _coherences(observation))) if chooses_method else [plan.method]
    chooses_mismatch = plan.space.has_grid and plan.space.mismatch is None
    if not (chooses_method or chooses_mismatch):
        raise ValueError(
            "budget chooses the coherence, and the mismatch of a grid over the sky or a Range, "
            "but neither is left open here; leave out method or mismatch, or else budget"
        )
    mismatches: Sequence[float | None] = _MISMATCHES if chooses_mismatch else [plan.space.mismatch]
    # Real SFTs are slow to prepare, so their times stand in for them until the choice is made.
    scan = _Scan(replace(plan, data=observation), methods, mismatches, price, depth_of)

    aim = budget
    for _ in range(_MOST_AIMS):
        choice = scan.deepest(aim, budget)
        priced = price(plan.varied(*choice))
        aim = _SECOND_AIM * scan.seconds(choice) * budget / priced.seconds
        if priced.seconds <= budget:
            break
    return choice, priced


def _coherences(observation: Observation) -> list[float]:
    """1, 2, 3, 4, 6, 8, 12 SFT lengths and so on, and then the whole run."""
    n_in_run = math.ceil(np.ptp(observation.start) / observation.t_sft) + 1
    counts = {factor << power for factor in (1, 3) for power in range(n_in_run.bit_length())}
    return [float(n * observation.t_sft) for n in sorted({min(n, n_in_run) for n in counts})]


class _Scan:
    """Its `methods` and its `mismatches` are in rising order."""

    def __init__(
        self,
        plan: Plan,
        methods: Sequence[Method],
        mismatches: Sequence[float | None],
        price: Callable[[Plan], Priced],
        depth_of: Callable[[Priced], float],
    ) -> None:
        self._methods = methods
        self._mismatches = mismatches
        self._price = lambda choice: price(plan.varied(*choice))
        self._depth_of = depth_of
        # The plainest search is priced unguarded, so that a bad argument is refused.
        plainest = Choice(methods[0], mismatches[-1])
        with checks.holding_warnings():
            self._seconds = {plainest: self._price(plainest).seconds}

    def seconds(self, choice: Choice) -> float:
        """Infinite if the bank is too large even to count."""
        if choice not in self._seconds:
            try:
                with checks.holding_warnings():
                    self._seconds[choice] = self._price(choice).seconds
            except ValueError:
                self._seconds[choice] = math.inf
        return self._seconds[choice]

    def deepest(self, aim: float, budget: float) -> Choice:
        """Among those that take at most `aim` seconds. The user has asked for `budget`."""
        choices = []
        depths = []
        for method in reversed(list(self._methods_within(aim))):
            choices.append(self._finest_within(aim, method))
            with checks.holding_warnings():
                depths.append(self._depth_of(self._price(choices[-1])))
            if len(depths) - np.argmax(depths) > _PATIENCE:
                break
        if not choices:
            least = min(self._seconds.values()) * budget / aim
            raise ValueError(
                f"the cheapest such search takes about {least:.2g} CPU seconds, and the budget is "
                f"{budget:g}; raise it, or narrow the band, the sky or the spin-downs"
            )
        return choices[np.argmax(depths)]

    def _methods_within(self, aim: float) -> Iterator[Method]:
        """Those that fit with the coarsest grid."""
        least = math.inf
        for method in self._methods:
            seconds = self.seconds(Choice(method, self._mismatches[-1]))
            least = min(least, seconds)
            if seconds <= aim:
                yield method
            elif seconds > _PAST_THE_CHEAPEST * least:
                return

    def _finest_within(self, aim: float, method: Method) -> Choice:
        choices = [Choice(method, mismatch) for mismatch in self._mismatches]
        return choices[bisect.bisect_left(choices, True, key=lambda x: self.seconds(x) <= aim)]
