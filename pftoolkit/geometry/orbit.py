"""Keplerian orbits of a source about a companion."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pftoolkit import checks
from pftoolkit.numerics.arrays import Array

_FASTEST = 0.01  # of the speed of light; relativistic terms are left out
_MOST_STEPS = 60


@dataclass(frozen=True)
class Orbit:
    """A binary orbit. Periapsis comes at `t_ascending + periapsis * period / (2 pi)`.

    Args:
        period: in seconds.
        asini: the projected semi-major axis, in light seconds.
        t_ascending: the time of the ascending node, in GPS seconds at the barycentre.
        eccentricity: from 0 to 0.99.
        periapsis: the argument of periapsis, in radians.

    Example:
        >>> sco_x1 = pf.Orbit(period=68023.9, asini=1.8, t_ascending=1_238_166_018)
        >>> pf.Source(100.0, 4.276, -0.273, h0=1e-24, orbit=sco_x1).orbit.eccentricity
        0.0
    """

    period: float
    asini: float
    t_ascending: float
    eccentricity: float = 0.0
    periapsis: float = 0.0

    def __post_init__(self) -> None:
        rules: dict[str, Any] = {
            "period": checks.duration,
            "asini": lambda name, x: checks.non_negative(name, x, checks.units.LIGHT_SECONDS),
            "t_ascending": checks.epoch,
            "eccentricity": lambda name, x: checks.within(name, x, 0, 0.99),
            "periapsis": checks.angle,
        }
        for name, rule in rules.items():
            object.__setattr__(self, name, checks.scalar(name, getattr(self, name), rule))
        if (speed := top_speed(self)) > _FASTEST:
            raise ValueError(
                f"this orbit reaches {speed:.2g} of the speed of light, and the limit is "
                f"{_FASTEST}; period is in seconds and asini in light seconds"
            )


def top_speed(orbit: Any) -> Any:
    """A bound on v / c along the line of sight."""
    e = orbit.eccentricity
    return 2 * np.pi * orbit.asini / orbit.period * np.sqrt((1 + e) / (1 - e))


def top_acceleration(orbit: Any) -> Any:
    """A bound on its rate of change, per second."""
    return orbit.asini * (2 * np.pi / orbit.period / (1 - orbit.eccentricity)) ** 2


def orbital_delay(
    since_node: Array, period: Any, asini: Any, eccentricity: Any, periapsis: Any
) -> tuple[Array, Array]:
    """For a wave that arrives `since_node`: its delay, and emission time's rate against arrival."""
    rate = 2 * np.pi / period
    mean_anomaly = (rate * since_node - periapsis + np.pi) % (2 * np.pi) - np.pi
    along = asini * np.sin(periapsis)
    across = asini * np.cos(periapsis) * np.sqrt(1 - eccentricity**2)
    # Kepler's equation with the light's travel time in it, by Newton from Danby's start.
    anomaly = mean_anomaly + 0.85 * eccentricity * np.sign(mean_anomaly)
    for _ in range(_MOST_STEPS):
        cos, sin = np.cos(anomaly), np.sin(anomaly)
        delay = along * (cos - eccentricity) + across * sin
        slope = 1 - eccentricity * cos + rate * (across * cos - along * sin)
        step = (anomaly - eccentricity * sin + rate * delay - mean_anomaly) / slope
        if np.abs(step).max() < 1e-11:
            break
        anomaly = anomaly - np.clip(step, -1, 1)
    return delay, (1 - eccentricity * cos) / slope
