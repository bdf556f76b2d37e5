"""Sources of continuous waves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

from pftoolkit.data.geometry.earth import YEAR
from pftoolkit.data.geometry.orbit import Orbit, ranged_elements
from pftoolkit.data.geometry.parameters import (
    ORBIT_PARAMETERS,
    PARAMETERS,
    PROPER_MOTION,
    parameter_named,
    spin_orders,
    spin_term_name,
)
from pftoolkit.data.geometry.template import Template, Timing
from pftoolkit.support import checks
from pftoolkit.support.checks.values import Check
from pftoolkit.support.numerics.arrays import Array, Values
from pftoolkit.support.storage import carried

# In kpc. A distance outside these is in another unit.
NEAREST = 1e-3
FARTHEST = 1e6
# For the fields of a `Source` that are not a template's parameters.
_OTHER_CHECKS: dict[str, Check] = {
    "h0": checks.non_negative,
    "cos_iota": checks.cosine,
    "psi": checks.angle,
    "phase": partial(checks.finite, unit="rad"),
    "reference_time": checks.epoch,
    "distance": partial(checks.within, low=NEAREST, high=FARTHEST, unit="kpc"),
}
# The fields that hold no numbers: the type of each, and the words for it.
_OBJECTS: dict[str, tuple[type, str]] = {
    "orbit": (Orbit, "a pftoolkit.Orbit"),
    "name": (str, "text"),
    "timing_model": (Timing, "that of a Source from read_par(path, timing='pint')"),
}
_MAY_BE_NONE = ("reference_time", "higher_spindowns", "proper_motion", "timing_span", "distance")
# The order of the first derivative in `higher_spindowns`.
_FIRST_HIGHER_ORDER = 3


def polarization_amplitudes(h0: Values, cos_iota: Values) -> tuple[Values, Values]:
    """A+ = h0 (1 + cos^2 iota) / 2 and Ax = h0 cos iota: the paper's (23) and (24)."""
    return h0 * (1 + cos_iota * cos_iota) / 2, h0 * cos_iota


@dataclass(frozen=True)
class Source:
    """A spinning neutron star: h(t) = A+ F+ cos Phi + Ax Fx sin Phi.

    Args:
        frequency: the wave's frequency in Hz, at the solar-system barycentre at
            `reference_time`.
        ra: the right ascension in radians.
        dec: the declination in radians.
        h0: the strain amplitude.
        cos_iota: the cosine of the inclination. The default is 1, which is circular
            polarization.
        psi: the polarization angle in radians, by default 0.
        spindown: the frequency's derivative in Hz/s, by default 0.
        reference_time: the time at which the frequency, its derivatives and the phase hold,
            in GPS seconds. By default it is that of the result that `frequency` was picked
            from, or else the start of the first SFT.
        phase: Phi at `reference_time` in radians, by default 0.
        second_spindown: the frequency's second derivative in Hz/s^2, by default 0.
        orbit: its `Orbit`, if it is in a binary. By default it is isolated.
        higher_spindowns: the frequency's third derivative in Hz/s^3, its fourth, and so on.
            By default there are none.
        proper_motion: the rates of ra times cos(dec) and of dec, in rad/s. The position is
            then that at `reference_time`. By default the source does not move.
        timing_span: the first and the last GPS time of the observations that its ephemeris
            was fitted to. A search of data that lie over a year outside them warns. By
            default the ephemeris is taken to hold at all times.
        name: what tables and messages call it. By default they give its frequency.
        distance: in kpc, for its ellipticity and its spin-down limit. By default it is
            unknown.
        timing_model: the rest of its phase, which `read_par(path, timing="pint")` gives.
            By default there is none.

    Example:
        >>> pf.Source(100.0, ra=1.0, dec=0.5, h0=1e-24, spindown=-1e-10).cos_iota
        1.0
    """

    frequency: float
    ra: float
    dec: float
    h0: float
    cos_iota: float = 1.0
    psi: float = 0.0
    spindown: float = 0.0
    reference_time: float | None = None
    phase: float = 0.0
    second_spindown: float = 0.0
    orbit: Orbit | None = None
    higher_spindowns: Sequence[float] | None = None
    proper_motion: tuple[float, float] | None = None
    timing_span: tuple[float, float] | None = field(default=None, compare=False, repr=False)
    name: str | None = field(default=None, compare=False, repr=False)
    distance: float | None = field(default=None, compare=False, repr=False)
    timing_model: Timing | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if isinstance(self.orbit, Orbit) and (ranged := ranged_elements(self.orbit)):
            raise ValueError(f"a Source has one {min(ranged)}; a Range is for a search's orbit=")
        if self.reference_time is None:
            epoch = carried.epoch_of(self.frequency, self.spindown, self.second_spindown)
            object.__setattr__(self, "reference_time", epoch)
        for name, value in vars(self).items():
            object.__setattr__(self, name, _checked_field(name, value))


def _checked_field(name: str, value: Any) -> Any:
    if name in PARAMETERS:
        return checks.scalar(name, value, PARAMETERS[name].check)
    if name in _OBJECTS:
        kind, words = _OBJECTS[name]
        if not (value is None or isinstance(value, kind)):
            raise ValueError(f"{name} must be {words} or None, got {value!r}")
        return value
    if value is None and name in _MAY_BE_NONE:
        return value
    if name in _OTHER_CHECKS:
        return checks.scalar(name, value, _OTHER_CHECKS[name])

    if name == "timing_span":
        times = checks.finite(name, value, checks.units.EPOCH)
        if times.shape != (2,) or times[0] > times[1]:
            raise ValueError(f"{name} must be two GPS times (first, last), got {value!r}")
        return tuple(times.tolist())

    # The rest hold several parameters, each with a unit of its own.
    if isinstance(value, str) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) != 1:
        raise ValueError(f"{name} must be a list of numbers, got {value!r}")
    names = _names_in(name, len(value))
    if len(names) != len(value):
        raise ValueError(f"{name} must be the two numbers ({', '.join(names)}), got {value!r}")
    checked = (
        checks.scalar(part, number, parameter_named(part).check)
        for part, number in zip(names, value, strict=True)
    )
    return tuple(checked) or None


def _names_in(group: str, length: int) -> Sequence[str]:
    """The parameters that `proper_motion` or `higher_spindowns` holds."""
    if group == "proper_motion":
        return PROPER_MOTION
    return [spin_term_name(_FIRST_HIGHER_ORDER + place) for place in range(length)]


def warn_if_out_of_date(source: Source, sft_starts: Array) -> None:
    """Timing noise and glitches take a pulsar off an ephemeris that is carried far forward."""
    if source.timing_span is None:
        return
    first, last = source.timing_span
    before = (first - sft_starts.min()) / YEAR
    after = (sft_starts.max() - last) / YEAR
    if max(before, after) > 1:
        side = "before the START" if before > after else "after the FINISH"
        checks.warn(
            f"the data reach {max(before, after):.1f} years {side} of the ephemeris at "
            f"{source.frequency:.6f} Hz, so its phase may be wrong and a limit too low; use an "
            "ephemeris that covers the data"
        )


def template_of(source: Source, first_start: float) -> Template:
    """The source's template, in a run whose first SFT starts at the GPS time `first_start`."""
    values = dict(vars(source))
    if source.orbit is not None:
        values |= asdict(source.orbit)
    for group in ("higher_spindowns", "proper_motion"):
        if numbers := values[group]:
            values |= zip(_names_in(group, len(numbers)), numbers, strict=True)
    epoch = first_start if source.reference_time is None else source.reference_time
    return Template.of(values, epoch, source.timing_model)


def source_on(template: Template, **amplitudes: float) -> Source:
    """The inverse of `template_of`, for one template. Without `amplitudes`, h0 is zero."""
    fields: dict[str, Any] = {name: float(value) for name, value in template.parameters.items()}

    elements = {name: fields.pop(name) for name in ORBIT_PARAMETERS if name in fields}
    # A list of orbits marks an isolated star by an infinite period.
    if math.isfinite(elements.get("period", math.inf)):
        fields["orbit"] = Orbit(**elements)
    if any(name in fields for name in PROPER_MOTION):
        fields["proper_motion"] = tuple(fields.pop(name, 0.0) for name in PROPER_MOTION)
    orders = range(_FIRST_HIGHER_ORDER, max(spin_orders(template.parameters).values()) + 1)
    fields["higher_spindowns"] = [fields.pop(spin_term_name(order), 0.0) for order in orders]
    fields |= {"h0": 0.0, "timing_model": template.timing, **amplitudes}
    return Source(reference_time=template.reference_time, **fields)
