"""The template's parameters: the one place that lists them.

Banks, limits, the follow-up and the labels of results all read `PARAMETERS`, and ask a `Template`
for the rest. docs/code-map.md says how to add one.
"""

import math
from dataclasses import dataclass
from functools import partial

from pftoolkit import checks
from pftoolkit.checks.values import Check
from pftoolkit.storage import labels


@dataclass(frozen=True)
class Parameter:
    """One of the numbers that fix a signal's frequency track and its phase.

    Attributes:
        name: its name in templates and results.
        long_name: how results label it.
        unit: how results give its unit.
        check: converts what a user passes to that unit, or refuses it.
        group: the argument of a search that gives it together with others, such as "sky".
        default: its value in a template that leaves it out. None if every template needs it.
        spin_order: k if it is the kth time derivative of the frequency, otherwise None.
        difference_step: the step for a numerical derivative, if it has no closed form.
        takes_range: whether a user may give a `Range` for it.
    """

    name: str
    long_name: str
    unit: str
    check: Check
    group: str | None = None
    default: float | None = None
    spin_order: int | None = None
    difference_step: float | None = None
    takes_range: bool = False

    @property
    def argument(self) -> str:
        """The argument of a search that gives its values."""
        return self.group or self.name


def _spindown(name: str, order: int, long_name: str, takes_range: bool = False) -> Parameter:
    """The time derivative of the frequency of this `order`."""
    unit = "Hz/s" if order == 1 else f"Hz/s^{order}"
    check = partial(checks.finite, unit=unit)
    return Parameter(
        name, long_name, unit, check, default=0.0, spin_order=order, takes_range=takes_range
    )


def _orbital_element(
    name: str, long_name: str, unit: str, check: Check, step: float, default: float = 0.0
) -> Parameter:
    """A field of `Orbit`. The defaults together describe an isolated star.

    A `step` moves the orbital delay by far more than its rounding, and by far less than its size.
    """
    return Parameter(name, long_name, unit, check, "orbit", default, difference_step=step)


_check_asini = partial(checks.non_negative, unit=checks.units.LIGHT_SECONDS)
_check_eccentricity = partial(checks.within, low=0, high=0.99)

# In the order in which results list them. The spin terms must rise in order, with none left out.
PARAMETERS = {
    parameter.name: parameter
    for parameter in [
        Parameter("frequency", "frequency", "Hz", checks.frequency, spin_order=0),
        Parameter("ra", "right ascension", "rad", checks.angle, group="sky"),
        Parameter("dec", "declination", "rad", checks.declination, group="sky"),
        _spindown("spindown", 1, "frequency derivative", takes_range=True),
        _spindown("second_spindown", 2, "second frequency derivative"),
        _orbital_element("period", "orbital period", "s", checks.duration, 1e-3, math.inf),
        _orbital_element("asini", "projected semi-major axis over c", "s", _check_asini, 1e-3),
        _orbital_element("t_ascending", "GPS time of the ascending node", "s", checks.epoch, 0.25),
        _orbital_element("eccentricity", "eccentricity", "1", _check_eccentricity, 1e-4),
        _orbital_element("periapsis", "argument of periapsis", "rad", checks.angle, 1e-4),
    ]
}

# Every search reports these, even if it held them fixed, and a follow-up refines them.
BASIC_PARAMETERS = ("frequency", "ra", "dec", "spindown")
# The position, which is searched and fitted as one unit vector.
SKY_PARAMETERS = tuple(name for name in PARAMETERS if PARAMETERS[name].group == "sky")
ORBIT_PARAMETERS = tuple(name for name in PARAMETERS if PARAMETERS[name].group == "orbit")
# The order of the frequency and of each of its derivatives, by name.
SPIN_ORDERS = {
    name: parameter.spin_order
    for name, parameter in PARAMETERS.items()
    if parameter.spin_order is not None
}

for _parameter in PARAMETERS.values():
    labels.define(_parameter.name, _parameter.long_name, _parameter.unit)
