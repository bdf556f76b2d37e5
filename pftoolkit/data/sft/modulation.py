"""A source that is not steady: a user's envelope on its h0, and wander in its frequency.

Both are taken at the midpoint of each SFT, and hold throughout it. The phase follows the wander.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pftoolkit.support.checks.functions import UserFunction
from pftoolkit.support.numerics.arrays import Array

OfTime = Callable[[np.ndarray, np.random.Generator], Any]

_TAKES = "take (t, rng), with t in seconds along (trial, sft), and return"
_RETURNS = {"envelope": "a factor on h0 for each t", "wander": "an offset in Hz for each t"}
# With a larger envelope, the power would not fit in float32.
_LARGEST_FACTOR = 1e6
# The most values in the sample that tells one function from another.
_SAMPLED_VALUES = 2**16


class Unsteadiness(NamedTuple):
    """What sources do, along (source, SFT). For steady ones each has a single value."""

    envelope: Array
    wander: Array  # in Hz
    cycles: Array  # that the wander has added by the SFT's midpoint

    def of_source(self, number: int) -> "Unsteadiness":
        if self is STEADY:
            return self
        return Unsteadiness(*(values[[number % len(values)]] for values in self))


STEADY = Unsteadiness(np.ones((1, 1)), np.zeros((1, 1)), np.zeros((1, 1)))


@dataclass(frozen=True)
class Modulation:
    """The user's functions by name, for SFTs in any order.

    A source is the same in every detector. So the functions are given the times in rising order,
    and SFTs that start together share the value of the first.

    Attributes:
        times: the midpoints in rising order, in seconds from the start of the first SFT.
        place: where each SFT finds its value among those.
    """

    functions: dict[str, UserFunction]
    times: Array
    place: Array

    @classmethod
    def checked(
        cls, envelope: OfTime | None, wander: OfTime | None, start: Array, t_sft: float
    ) -> "Modulation":
        functions = {
            name: UserFunction(function, name, f"{_TAKES} {_RETURNS[name]}")
            for name, function in [("envelope", envelope), ("wander", wander)]
            if function is not None
        }
        midpoints = start - start.min() + t_sft / 2
        times = np.sort(midpoints)
        return cls(functions, times, np.searchsorted(times, midpoints))

    def __bool__(self) -> bool:
        return bool(self.functions)

    def draw(self, n_sources: int, seeds: list[int]) -> Unsteadiness:
        drawn = STEADY
        if "envelope" in self.functions:
            envelope = self._values("envelope", n_sources, seeds)
            if np.abs(envelope).max() > _LARGEST_FACTOR:
                fault = f"returned a factor above {_LARGEST_FACTOR:g}"
                raise self.functions["envelope"].refusal(fault)
            drawn = drawn._replace(envelope=envelope)
        if "wander" in self.functions:
            wander = self._values("wander", n_sources, seeds)
            drawn = drawn._replace(wander=wander, cycles=self._integral(wander))
        return drawn

    def settings(self) -> dict[str, str]:
        n_sources = max(_SAMPLED_VALUES // self.times.size, 2)
        return {
            name: function.described(self._values(name, n_sources, [0]))
            for name, function in self.functions.items()
        }

    def _values(self, name: str, n_sources: int, seeds: list[int]) -> Array:
        """Each function has a generator of its own, so that adding one leaves the other alone."""
        rng = np.random.default_rng([*seeds, *name.encode()])
        t = np.tile(self.times, (n_sources, 1))
        shapes = [t.shape, (n_sources, 1), (1, self.times.size), self.times.shape, ()]
        values = self.functions[name].real(t, rng, shapes=shapes)
        return np.broadcast_to(values, t.shape).take(self.place, axis=1).astype(float, copy=False)

    def _integral(self, wander: Array) -> Array:
        """By the trapezoid rule, which also carries the phase across gaps."""
        _, firsts, time_index = np.unique(self.place, return_index=True, return_inverse=True)
        by_time = wander.take(firsts, axis=1)
        half_steps = np.diff(self.times[self.place[firsts]], prepend=0) / 2
        cycles = by_time * half_steps
        cycles[:, 0] *= 2  # the first value holds from the start
        cycles[:, 1:] += by_time[:, :-1] * half_steps[1:]
        return np.cumsum(cycles, axis=1, out=cycles).take(time_index, axis=1)
