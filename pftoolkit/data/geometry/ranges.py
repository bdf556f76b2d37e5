"""`Range`: all the values of one parameter between two ends."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pftoolkit.data.geometry.parameters import parameter_named
from pftoolkit.support import checks

# A range does not know its parameter, so an end that has a unit takes the first of these that fits.
_UNITS = ("Hz", "Hz/s", "Hz/s^2", "s", checks.units.LIGHT_SECONDS, checks.units.EPOCH, "rad", "")


@dataclass(frozen=True)
class Range:
    """Every value from `low` to `high`, on a grid that the search spaces by its `mismatch`.

    It can stand for `spindown`, for `second_spindown`, and for any field of an `Orbit`. As a
    `frequency` it is the same as (low, high).

    Args:
        low: the lowest value, in the unit of the parameter that it stands for, such as Hz/s for a
            spin-down.
        high: the highest value, in the same unit.

    Example:
        >>> pf.Range(-1e-9, 0)
        Range(low=-1e-09, high=0.0)
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        # `checked_as` needs the ends as they were given, to refuse a unit that does not suit.
        object.__setattr__(self, "_as_given", (self.low, self.high))
        for name in ("low", "high"):
            object.__setattr__(self, name, _plain_number(name, getattr(self, name)))
        if self.low > self.high:
            raise ValueError(
                f"a Range needs low <= high, got {self.low:.12g} and {self.high:.12g}; swap them"
            )

    def checked_as(self, name: str) -> Range:
        """The same range, if both ends are possible values of the parameter `name`."""
        check = parameter_named(name).check
        return Range(*(checks.scalar(name, end, check) for end in vars(self)["_as_given"]))


def _plain_number(name: str, value: Any) -> float:
    for unit in _UNITS:
        with suppress(ValueError):
            return checks.scalar(name, checks.units.plain(name, value, unit))
    return checks.scalar(name, value)  # none fits, and this says why
