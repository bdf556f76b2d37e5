"""The template's parameters: the one place that lists them.

Banks, limits, the follow-up and the labels of results all look them up here, and ask a `Template`
for the rest. docs/code-map.md says how to add one.

The spin terms have no end. From the third on they are named `spindown_3`, `spindown_4` and so on,
and `parameter_named` makes each when it is first asked for.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from pftoolkit.support import checks
from pftoolkit.support.checks.values import Check
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage import labels

# In rad/s. It is 65 arcseconds a year, and Barnard's star has 10.
_FASTEST_PROPER_MOTION = 1e-11
_MAX_ECCENTRICITY = 0.99
_UNBOUNDED = (-math.inf, math.inf)


@dataclass(frozen=True)
class Parameter:
    """One of the numbers that fix a signal's frequency track and its phase.

    Attributes:
        name: its name in templates and results.
        long_name: how results label it.
        unit: how results give its unit.
        check: converts what a user passes to that unit, or refuses it.
        group: the argument that gives it together with others, such as "sky".
        default: its value in a template that leaves it out. None if every template needs it.
        spin_order: k if it is the kth time derivative of the frequency, otherwise None.
        difference_step: the step for a numerical derivative, if it has no closed form.
        made_up_for_by: another parameter that can undo most of an error in this one, by holding
            their joint effect at the middle of the run.
        bounds: the lowest and the highest value that a fit may reach.
    """

    name: str
    long_name: str
    unit: str
    check: Check
    group: str | None = None
    default: float | None = None
    spin_order: int | None = None
    difference_step: float | None = None
    made_up_for_by: str | None = None
    bounds: tuple[float, float] = _UNBOUNDED

    @property
    def argument(self) -> str:
        """The argument of a search that gives its values."""
        return self.group or self.name


def _spindown(
    name: str, order: int, long_name: str, made_up_for_by: str | None = None
) -> Parameter:
    """The time derivative of the frequency of this `order`."""
    unit = "Hz/s" if order == 1 else f"Hz/s^{order}"
    check = partial(checks.finite, unit=unit)
    return Parameter(
        name, long_name, unit, check, default=0.0, spin_order=order, made_up_for_by=made_up_for_by
    )


def _orbital_element(
    name: str,
    long_name: str,
    unit: str,
    check: Check,
    step: float,
    bounds: tuple[float, float] = _UNBOUNDED,
) -> Parameter:
    """A field of `Orbit`. The defaults together describe an isolated star.

    A `step` moves the orbital delay by far more than its rounding, and by far less than its size.
    """
    return Parameter(
        name, long_name, unit, check, "orbit", 0.0, difference_step=step, bounds=bounds
    )


def _proper_motion(name: str, long_name: str) -> Parameter:
    """A known source's own. It is neither searched nor fitted."""
    return Parameter(name, long_name, "rad/s", _check_proper_motion, "proper_motion", default=0.0)


def _check_proper_motion(name: str, value: object) -> Array:
    rate = checks.finite(name, value, "rad/s")
    if np.abs(rate).max() > _FASTEST_PROPER_MOTION:
        raise ValueError(
            f"{name} is read in rad/s, and {np.abs(rate).max():g} is faster than any star; "
            "1 mas/yr is 1.536e-16 rad/s"
        )
    return rate


_check_asini = partial(checks.non_negative, unit=checks.units.LIGHT_SECONDS)
_check_eccentricity = partial(checks.within, low=0, high=_MAX_ECCENTRICITY)
_HIGHER_SPINDOWN = re.compile(r"spindown_([3-9]|[1-9]\d+)")

# In the order in which results list them. Higher spin terms come after these.
PARAMETERS = {
    parameter.name: parameter
    for parameter in [
        Parameter("frequency", "frequency", "Hz", checks.frequency, spin_order=0),
        Parameter("ra", "right ascension", "rad", checks.angle, group="sky"),
        Parameter("dec", "declination", "rad", checks.declination, group="sky"),
        _spindown("spindown", 1, "frequency derivative"),
        _spindown("second_spindown", 2, "second frequency derivative", made_up_for_by="spindown"),
        Parameter(
            "period",
            "orbital period",
            "s",
            checks.duration,
            "orbit",
            math.inf,
            made_up_for_by="t_ascending",
        ),
        _orbital_element(
            "asini", "projected semi-major axis over c", "s", _check_asini, 1e-3, (0, math.inf)
        ),
        _orbital_element("t_ascending", "GPS time of the ascending node", "s", checks.epoch, 0.25),
        _orbital_element(
            "eccentricity", "eccentricity", "1", _check_eccentricity, 1e-4, (0, _MAX_ECCENTRICITY)
        ),
        _orbital_element("periapsis", "argument of periapsis", "rad", checks.angle, 1e-4),
        _proper_motion("proper_motion_ra", "proper motion in right ascension, times cos(dec)"),
        _proper_motion("proper_motion_dec", "proper motion in declination"),
    ]
}

# Every result reports these, even if they were held fixed. A follow-up usually refines them.
BASIC_PARAMETERS = ("frequency", "ra", "dec", "spindown")
# The position, which is searched and fitted as one unit vector.
SKY_PARAMETERS = tuple(name for name in PARAMETERS if PARAMETERS[name].group == "sky")
ORBIT_PARAMETERS = tuple(name for name in PARAMETERS if PARAMETERS[name].group == "orbit")
PROPER_MOTION = tuple(name for name in PARAMETERS if PARAMETERS[name].group == "proper_motion")

for _parameter in PARAMETERS.values():
    labels.define(_parameter.name, _parameter.long_name, _parameter.unit)


def spin_term_name(order: int) -> str:
    """The name of the frequency's time derivative of this `order`, counted from 0."""
    named = [each.name for each in PARAMETERS.values() if each.spin_order == order]
    return named[0] if named else f"spindown_{order}"


def is_parameter(name: object) -> bool:
    return name in PARAMETERS or _HIGHER_SPINDOWN.fullmatch(str(name)) is not None


@cache
def parameter_named(name: str) -> Parameter:
    if name in PARAMETERS:
        return PARAMETERS[name]
    match = _HIGHER_SPINDOWN.fullmatch(name)
    if match is None:
        raise ValueError(f"a template has no parameter {name!r}")
    order = int(match[1])
    parameter = _spindown(name, order, f"frequency derivative of order {order}")
    labels.define(name, parameter.long_name, parameter.unit)
    return parameter


def parameters_among(names: Iterable[object]) -> list[str]:
    """Those of `names` that are parameters, each once, in the order in which results list them."""
    found = {str(name) for name in names if is_parameter(name)}
    higher = spin_orders(found - PARAMETERS.keys())
    return [*(name for name in PARAMETERS if name in found), *higher]


def spin_orders(names: Iterable[str]) -> dict[str, int]:
    """The order of each spin term among these parameters, from the lowest up."""
    orders = {parameter_named(name).spin_order: name for name in names}
    return {orders[order]: order for order in sorted(x for x in orders if x is not None)}


# `Range`: all the values of one parameter between two ends.

# A range does not know its parameter, so an end that has a unit takes the first of these that fits.
_UNITS = ("Hz", "Hz/s", "Hz/s^2", "s", checks.units.LIGHT_SECONDS, checks.units.EPOCH, "rad", "")


@dataclass(frozen=True)
class Range:
    """Every value from `low` to `high`, on a grid that the search spaces by its `mismatch`.

    It can stand for `spindown`, for `second_spindown`, and for any field of an `Orbit`. As
    a `frequency` it is the same as (low, high).

    Args:
        low: the lowest value, in the unit of the parameter that it stands for, such as Hz/s
            for a spin-down.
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
