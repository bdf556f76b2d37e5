"""A template: the parameters that fix a signal's frequency track and its phase."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from pftoolkit.geometry.orbit import Orbit, orbital_delay, top_acceleration
from pftoolkit.geometry.tracks import Geometry
from pftoolkit.numerics.arrays import Array

_DETECTOR_ACCELERATION = 1.4e-10  # the most, in v/c per second


@dataclass(frozen=True)
class Template:
    """One template, or many if the fields are arrays that broadcast together.

    Its methods give arrays with one more axis, over the times of a `Geometry`. The last five
    fields are those of an `Orbit`.
    """

    frequency: Any
    ra: Any
    dec: Any
    spindown: Any
    reference_time: float
    second_spindown: Any = 0.0
    period: Any = np.inf
    asini: Any = 0.0
    t_ascending: Any = 0.0
    eccentricity: Any = 0.0
    periapsis: Any = 0.0

    @classmethod
    def of(cls, values: Mapping[Any, Any], reference_time: float) -> "Template":
        """From a source's fields or a result's variables."""
        if (orbit := values.get("orbit")) is not None and isinstance(orbit, Orbit):
            values = {**values, **asdict(orbit)}
        given = {name: np.asarray(values[name])[()] for name in PARAMETERS if name in values}
        return cls(**given, reference_time=reference_time)

    def parameters(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in PARAMETERS}

    def moved(self, **changes: Any) -> "Template":
        return replace(self, **changes)

    def __getitem__(self, index: Any) -> "Template":
        return self.moved(**{name: x[index] for name, x in self.parameters().items() if np.ndim(x)})

    def emission(self, geometry: Geometry, exact: bool = False) -> tuple[Array, Array]:
        """The source's own time since the reference time, and its rate against the detector's.

        `exact` adds the relativistic delays, which matter to the phase alone.
        """
        elapsed = geometry.since(self.reference_time, self.ra, self.dec)
        if exact:
            elapsed += geometry.relativistic_delay(self.ra, self.dec)
        rate = 1 + geometry.doppler(self.ra, self.dec)
        if np.any(self.asini):
            since_node = elapsed + _column(self.reference_time - self.t_ascending)
            elements = self.period, self.asini, self.eccentricity, self.periapsis
            delay, orbital_rate = orbital_delay(since_node, *map(_column, elements))
            return elapsed - delay, rate * orbital_rate
        return elapsed, rate

    def frequency_at(self, elapsed: Array) -> Array:
        slope = _column(self.spindown)
        if np.any(self.second_spindown):
            slope = slope + _column(self.second_spindown) * elapsed / 2
        return _column(self.frequency) + slope * elapsed

    def cycles_at(self, elapsed: Array) -> Array:
        slope = _column(self.spindown) / 2 + _column(self.second_spindown) * elapsed / 6
        return elapsed * (_column(self.frequency) + slope * elapsed)

    def track(self, geometry: Geometry) -> Array:
        """The frequency seen at the detector, in Hz."""
        elapsed, rate = self.emission(geometry)
        return self.frequency_at(elapsed) * rate

    def cycles(self, geometry: Geometry) -> Array:
        """The phase since the reference time, in cycles."""
        return self.cycles_at(self.emission(geometry, exact=True)[0])

    def fastest_drift(self, gps: Array) -> float:
        """A bound on how fast any track changes over these times, in Hz/s."""
        longest = np.abs(gps - self.reference_time).max()
        own = np.abs(self.spindown) + np.abs(self.second_spindown) * longest
        return float(
            np.max(own + self.frequency * (_DETECTOR_ACCELERATION + top_acceleration(self)))
        )


PARAMETERS = tuple(field.name for field in fields(Template) if field.name != "reference_time")
ALWAYS_REPORTED, ORBIT = PARAMETERS[:4], PARAMETERS[5:]
NO_ORBIT = {name: getattr(Template, name) for name in ORBIT}


def _column(value: Any) -> Array:
    return np.asarray(value)[..., None]
