"""Keplerian orbits of a source about a companion."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pftoolkit.data.geometry.parameters import ORBIT_PARAMETERS, PARAMETERS, Range
from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array

# The highest speed, over that of light. Beyond it the relativistic terms that we leave out matter.
_MAX_SPEED = 0.01
# Kepler's equation is solved to this many radians, in at most this many steps. It usually takes
# under ten.
_ANOMALY_TOLERANCE = 1e-11
_MAX_NEWTON_STEPS = 60


@dataclass(frozen=True)
class Orbit:
    """A binary orbit. Periapsis comes at `t_ascending + periapsis * period / (2 pi)`.

    In a search, any of its fields may be a `Range`.

    Args:
        period: the orbital period in seconds.
        asini: the projected semi-major axis, in light seconds.
        t_ascending: the time of the ascending node, in GPS seconds at the barycentre.
        eccentricity: the eccentricity, from 0 to 0.99. The default is 0.
        periapsis: the argument of periapsis in radians, by default 0.

    Example:
        >>> sco_x1 = pf.Orbit(period=68023.9, asini=1.8, t_ascending=1_238_166_018)
        >>> pf.Source(100.0, 4.276, -0.273, h0=1e-24, orbit=sco_x1).orbit.eccentricity
        0.0
    """

    period: float | Range
    asini: float | Range
    t_ascending: float | Range
    eccentricity: float | Range = 0.0
    periapsis: float | Range = 0.0

    def __post_init__(self) -> None:
        for name in ORBIT_PARAMETERS:
            object.__setattr__(self, name, _checked_element(name, getattr(self, name)))
        ends = [[x.low, x.high] if isinstance(x, Range) else [x] for x in vars(self).values()]
        speed = OrbitalElements(*np.ix_(*ends)).top_speed()
        if speed > _MAX_SPEED:
            raise ValueError(
                f"this orbit reaches {speed:.2g} of the speed of light, and the limit is "
                f"{_MAX_SPEED}; period is in seconds and asini in light seconds"
            )


def ranged_elements(orbit: Orbit) -> dict[str, Range]:
    return {name: value for name, value in vars(orbit).items() if isinstance(value, Range)}


def _checked_element(name: str, value: object) -> float | Range:
    if isinstance(value, Range):
        return value.checked_as(name)
    if isinstance(value, list | tuple) and len(value) == 2:
        raise ValueError(f"{name} must be a single number, or Range(low, high) for all between two")
    return checks.scalar(name, value, PARAMETERS[name].check)


class OrbitalElements(NamedTuple):
    """The fields of many orbits, as arrays that broadcast together."""

    period: Array
    asini: Array
    t_ascending: Array
    eccentricity: Array
    periapsis: Array

    def top_speed(self) -> float:
        """A bound on v / c along the line of sight, in any of the orbits."""
        circular_speed = 2 * np.pi * self.asini / self.period
        gain_at_periapsis = np.sqrt((1 + self.eccentricity) / (1 - self.eccentricity))
        return float(np.max(circular_speed * gain_at_periapsis))

    def top_acceleration(self) -> float:
        """A bound on how fast that speed changes, per second."""
        mean_motion = 2 * np.pi / self.period
        return float(np.max(self.asini * (mean_motion / (1 - self.eccentricity)) ** 2))

    def delay(self, since_node: Array) -> tuple[Array, Array]:
        """The delay of waves that arrive `since_node`, and emission time's rate against arrival.

        With the eccentric anomaly E, the eccentricity e and the argument of periapsis w,

            delay = asini (sin w (cos E - e) + cos w sqrt(1 - e^2) sin E),

        and E solves Kepler's equation with that delay in it,

            E - e sin E + mean motion * delay = mean anomaly at arrival.
        """
        eccentricity = self.eccentricity
        mean_motion = 2 * np.pi / self.period
        mean_anomaly = (mean_motion * since_node - self.periapsis + np.pi) % (2 * np.pi) - np.pi
        along_major = self.asini * np.sin(self.periapsis)
        along_minor = self.asini * np.cos(self.periapsis) * np.sqrt(1 - eccentricity**2)

        # Newton's method, from Danby's starting value.
        anomaly = mean_anomaly + 0.85 * eccentricity * np.sign(mean_anomaly)
        for _ in range(_MAX_NEWTON_STEPS):
            cos = np.cos(anomaly)
            sin = np.sin(anomaly)
            delay = along_major * (cos - eccentricity) + along_minor * sin
            miss = anomaly - eccentricity * sin + mean_motion * delay - mean_anomaly
            slope = 1 - eccentricity * cos + mean_motion * (along_minor * cos - along_major * sin)
            step = miss / slope
            if np.abs(step).max() < _ANOMALY_TOLERANCE:
                break
            anomaly = anomaly - np.clip(step, -1, 1)
        return delay, (1 - eccentricity * cos) / slope
