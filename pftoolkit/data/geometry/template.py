"""A template: named parameters, and the frequency track and the phase that they give.

A wavefront that reaches the detector at the time t left the source at

    tau = (t - reference time) + n . r(t) / c - (the source's own delay),

where n points to the source, which may move, and r is the detector's place about the barycentre.
The source's own delay is that of its orbit, and of the rest of any timing model. With f_k for the
kth derivative of the frequency, the phase in cycles and the frequency at the detector are

    phase = sum_k f_k tau^(k + 1) / (k + 1)!,        track = sum_k f_k tau^k / k! * dtau / dt.

`parameters.py` lists the names.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from pftoolkit.data.geometry.orbit import OrbitalElements
from pftoolkit.data.geometry.parameters import (
    ORBIT_PARAMETERS,
    PROPER_MOTION,
    parameter_named,
    parameters_among,
    spin_orders,
    spin_term_name,
)
from pftoolkit.data.geometry.tracks import Geometry, east_and_north, unit_vectors
from pftoolkit.support.numerics.arrays import Array, Values

# The most that a detector's velocity changes, in v/c per second. The Earth's rotation gives
# 1.1e-10 of it, and its orbit 2e-11.
_DETECTOR_ACCELERATION = 1.4e-10


class Emission(NamedTuple):
    """When the waves that arrive at some times left the source."""

    elapsed: Array  # tau: the source's own seconds since the reference time
    rate: Array  # dtau / dt: the Doppler factor


@runtime_checkable
class Timing(Protocol):
    """What a pulsar's timing model has beyond a template's parameters. `str` gives all of it."""

    def delay(self, gps: Array) -> tuple[Array, Array]:
        """The delay in seconds and its rate, for waves that pass the barycentre at these times."""


@dataclass(frozen=True, eq=False)
class Template:
    """One template, or many if its `parameters` are arrays that broadcast together.

    A parameter that is left out has its default. Methods that take times give arrays with one
    more axis, the last, over those times.
    """

    parameters: Mapping[str, Values]
    reference_time: float
    timing: Timing | None = None

    def __post_init__(self) -> None:
        for name in self.parameters:
            parameter_named(name)  # it refuses a misspelt name

    @classmethod
    def of(
        cls, values: Mapping[Any, Any], reference_time: float, timing: Timing | None = None
    ) -> "Template":
        """From a result's variables, or other named values. Whatever else they hold is ignored."""
        parameters = {name: np.asarray(values[name]) for name in parameters_among(values)}
        return cls(parameters, reference_time, timing)

    def value(self, name: str) -> Array:
        value = self.parameters.get(name, parameter_named(name).default)
        if value is None:
            raise ValueError(f"this template has no {name}")
        return np.asarray(value)

    @property
    def frequency(self) -> Array:
        return self.value("frequency")

    @property
    def ra(self) -> Array:
        return self.value("ra")

    @property
    def dec(self) -> Array:
        return self.value("dec")

    @property
    def spindown(self) -> Array:
        return self.value("spindown")

    @property
    def direction(self) -> Array:
        """n, along a last axis."""
        return unit_vectors(self.ra, self.dec)

    @property
    def orbit(self) -> OrbitalElements:
        return OrbitalElements(**{name: self.value(name) for name in ORBIT_PARAMETERS})

    def moved(self, **changes: Values) -> "Template":
        """The same template with these parameters changed."""
        return replace(self, parameters={**self.parameters, **changes})

    def offset_by(self, offsets: Mapping[str, Array], epoch: float = 0.0) -> "Template":
        """The template with these `offsets` added, of which spin terms hold at tau = `epoch`."""
        values = {name: self.value(name) + offset for name, offset in offsets.items()}
        _add_drift(values, offsets, -epoch)
        return self.moved(**values)

    def offsets_from(
        self, other: "Template", names: Sequence[str], epoch: float = 0.0
    ) -> dict[str, Array]:
        """The inverse of `offset_by`: what must be added to these parameters of `other`."""
        differences = {name: self.value(name) - other.value(name) for name in names}
        offsets = dict(differences)
        _add_drift(offsets, differences, epoch)
        return offsets

    def __getitem__(self, index: int | slice | Array) -> "Template":
        """Some of many templates. A parameter that they all share stays as it is."""
        varying = [name for name, value in self.parameters.items() if np.ndim(value)]
        return self.moved(**{name: self.value(name)[index] for name in varying})

    # The track and the phase

    def emission(self, geometry: Geometry, exact: bool = False) -> Emission:
        """tau and its rate. `exact` adds the relativistic delays, which only the phase needs."""
        at_barycentre = geometry.since(self.reference_time, self.ra, self.dec)
        if exact:
            at_barycentre += geometry.relativistic_delay(self.ra, self.dec)
        if any(self.value(name).any() for name in PROPER_MOTION):
            from_motion = self.proper_motion_delay(geometry.gps, geometry.position)
            at_barycentre = at_barycentre + from_motion
        rate = 1 + geometry.doppler(self.ra, self.dec)
        if not (self.value("asini").any() or self.timing):
            return Emission(at_barycentre, rate)
        delay, own_rate = self.own_delay(at_barycentre - geometry.spread)
        if geometry.spread:
            # The delay is averaged over the same two times as the detector's position is.
            later_delay, later_rate = self.own_delay(at_barycentre + geometry.spread)
            delay = (delay + later_delay) / 2
            own_rate = (own_rate + later_rate) / 2
        return Emission(at_barycentre - delay, rate * own_rate)

    def proper_motion_delay(self, gps: Array, position: Array) -> Array:
        """What the source's motion since the reference time adds to n . r / c."""
        east, north = east_and_north(self.ra, self.dec)
        eastward, northward = (self.value(name)[..., None] for name in PROPER_MOTION)
        motion = eastward * east + northward * north
        per_second = np.einsum("...i,in->...n", motion, position)
        return per_second * (gps - self.reference_time)

    def own_delay(self, at_barycentre: Array) -> tuple[Values, Values]:
        """The source's delay and Doppler factor, for waves that pass the barycentre then."""
        delay, rate = self._orbital_delay(at_barycentre) if self.value("asini").any() else (0, 1)
        if self.timing is None:
            return delay, rate
        rest, rate_of_rest = self.timing.delay(at_barycentre + self.reference_time)
        return delay + rest, rate - rate_of_rest

    def _orbital_delay(self, at_barycentre: Array) -> tuple[Array, Array]:
        """The Keplerian orbit's part of `own_delay`."""
        orbit = OrbitalElements(*map(_against_times, self.orbit))
        return orbit.delay(at_barycentre + (self.reference_time - orbit.t_ascending))

    def frequency_at(self, elapsed: Array) -> Array:
        """The source's own frequency at the times tau, in Hz."""
        terms = enumerate(self._spin_terms())
        return _polynomial([term / math.factorial(k) for k, term in terms], elapsed)

    def cycles_at(self, elapsed: Array) -> Array:
        """The phase at the times tau, in cycles."""
        terms = enumerate(self._spin_terms())
        return elapsed * _polynomial([term / math.factorial(k + 1) for k, term in terms], elapsed)

    def _spin_terms(self) -> list[Array]:
        """The vector f_k. Higher terms that are zero are left off, which spares their work."""
        highest = max([1, *spin_orders(self.parameters).values()])
        terms = [self.value(spin_term_name(order)) for order in range(highest + 1)]
        while len(terms) > 2 and not terms[-1].any():
            terms.pop()
        return [_against_times(term) for term in terms]

    def track(self, geometry: Geometry) -> Array:
        """The frequency seen at the detector, in Hz."""
        elapsed, rate = self.emission(geometry)
        return self.frequency_at(elapsed) * rate

    def cycles(self, geometry: Geometry) -> Array:
        """The phase since the reference time, in cycles."""
        return self.cycles_at(self.emission(geometry, exact=True).elapsed)

    def barycentric_cycles(self, since_reference: Array) -> Array:
        """The phase that a detector at the barycentre would see at these times, in cycles."""
        delay, _ = self.own_delay(since_reference)
        return self.cycles_at(since_reference - delay)

    # Derivatives, to first order in v/c. Those by the direction n are f v / c for the track and
    # f r / c for the phase, and come from the `Geometry`.

    def track_derivative(self, name: str, elapsed: Array) -> Array:
        """The change of the track at the times tau, in Hz per unit of the parameter `name`."""
        if (order := parameter_named(name).spin_order) is not None:
            return _taylor_term(elapsed, order)
        return self.frequency_at(elapsed) * self._emission_derivative(name, elapsed).rate

    def phase_derivative(self, name: str, elapsed: Array) -> Array:
        """The change of the phase at the times tau, in cycles per unit of the parameter `name`."""
        if (order := parameter_named(name).spin_order) is not None:
            return _taylor_term(elapsed, order + 1)
        return self.frequency_at(elapsed) * self._emission_derivative(name, elapsed).elapsed

    def _emission_derivative(self, name: str, elapsed: Array) -> Emission:
        """The derivatives of tau and of its rate by a parameter, as central differences."""
        if name == "period":
            return self._emission_derivative_by_period(elapsed)
        step = parameter_named(name).difference_step
        if step is None:
            raise ValueError(f"{name} has no derivative of its own; the position moves as a vector")
        # The delay hardly changes over its own length, so one step finds the arrival times.
        at_barycentre = elapsed + self._orbital_delay(elapsed)[0]
        above = self.moved(**{name: self.value(name) + step})
        below = self.moved(**{name: self.value(name) - step})
        delay_above, rate_above = above._orbital_delay(at_barycentre)
        delay_below, rate_below = below._orbital_delay(at_barycentre)
        return Emission(
            elapsed=-(delay_above - delay_below) / (2 * step),
            rate=(rate_above - rate_below) / (2 * step),
        )

    def _emission_derivative_by_period(self, elapsed: Array) -> Emission:
        """After N orbits, a change in the period acts as N times that change in the node's time.

        A difference would lose its precision once N is large.
        """
        by_node = self._emission_derivative("t_ascending", elapsed)
        period = _against_times(self.value("period"))
        since_node = elapsed + _against_times(self.reference_time - self.value("t_ascending"))
        n_orbits = since_node / period
        return Emission(
            n_orbits * by_node.elapsed, n_orbits * by_node.rate + by_node.elapsed / period
        )

    # Bounds, which hold for every combination of the parameters' values

    def frequency_bounds(self, elapsed: Array, derivative: int = 0) -> tuple[Array, Array]:
        """The lowest and the highest frequency that the spin terms give at each time tau.

        With `derivative` = 1 they are the bounds on the frequency's rate of change.
        """
        lowest = np.zeros(elapsed.size)
        highest = np.zeros(elapsed.size)
        for name, order in spin_orders(self.parameters).items():
            if order < derivative:
                continue
            values = self.value(name)
            by_time = _taylor_term(elapsed, order - derivative)
            extremes = np.outer([values.min(), values.max()], by_time)
            lowest += extremes.min(axis=0)
            highest += extremes.max(axis=0)
        return lowest, highest

    def fastest_spindown(self, gps: Array) -> float:
        """A bound on how fast the source's own frequency changes over these times, in Hz/s."""
        return float(np.abs(self.frequency_bounds(gps - self.reference_time, derivative=1)).max())

    def fastest_drift(self, gps: Array) -> float:
        """A bound on how fast any track changes over these times, in Hz/s."""
        _, highest = self.frequency_bounds(gps - self.reference_time)
        acceleration = _DETECTOR_ACCELERATION + self.orbit.top_acceleration()
        return self.fastest_spindown(gps) + float(highest.max() * acceleration)


def _add_drift(values: dict[str, Array], rates: Mapping[str, Array], seconds: float) -> None:
    """Add to each spin term in `values` what the higher terms in `rates` build up in `seconds`."""
    orders = spin_orders(rates)
    for lower, higher in itertools.combinations(orders, 2):
        factor = _taylor_term(np.asarray(seconds), orders[higher] - orders[lower])
        values[lower] = values[lower] + rates[higher] * factor


def _taylor_term(time: Array, order: int) -> Array:
    """time^order / order!, built up by factors so that a high order does not overflow."""
    term = np.ones(np.shape(time))
    for k in range(1, order + 1):
        term = term * time / k
    return term


def _polynomial(coefficients: Sequence[Array], x: Array) -> Array:
    """The sum of coefficients[k] x^k, by Horner's rule."""
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = coefficient + total * x
    return total


def _against_times(value: Array) -> Array:
    """With a last axis of length one, so that it broadcasts against a list of times."""
    return value[..., None]
