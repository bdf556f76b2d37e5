"""Interferometers: where they stand and where their arms point."""

from __future__ import annotations

from dataclasses import dataclass, fields

import erfa
import numpy as np

from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array

_WGS84 = 1
_NULL_STREAM = "E0"  # the sum of the Einstein Telescope's three, which holds no signal


@dataclass(frozen=True)
class Detector:
    """An interferometer with any arm angle, usable wherever a name such as "H1" is.

    Args:
        name: the label that the detector has in results. To be written to SFT files, it
            must be a capital letter and a digit.
        latitude: the geodetic latitude (WGS 84) in radians.
        longitude: the longitude in radians, counted eastwards.
        x_azimuth: the direction of the x arm, in radians from north towards east.
        y_azimuth: the direction of the y arm, in radians from north towards east.
        elevation: the height in metres, by default 0.
        x_tilt: the slope of the x arm in radians above the horizontal, by default 0.
        y_tilt: the slope of the y arm in radians above the horizontal, by default 0.

    Example:
        >>> triangle = pf.Detector("X1", 0.7, 0.2, x_azimuth=0, y_azimuth=np.pi / 3)
        >>> len(pf.Observation.contiguous(triangle, n_sfts=48))
        48
    """

    name: str
    latitude: float
    longitude: float
    x_azimuth: float
    y_azimuth: float
    elevation: float = 0.0
    x_tilt: float = 0.0
    y_tilt: float = 0.0

    def __post_init__(self) -> None:
        """Convert each field to plain numbers, and refuse a detector that would see nothing."""
        if not isinstance(self.name, str) or not self.name:
            raise ValueError(f"name must be a short text such as 'X1', got {self.name!r}")
        for field in fields(self)[1:]:
            given = getattr(self, field.name)
            if field.name in ("latitude", "x_tilt", "y_tilt"):
                given = checks.declination(field.name, given)
            unit = "m" if field.name == "elevation" else "rad"
            value = checks.scalar(field.name, checks.finite(field.name, given, unit))
            if field.name != "elevation" and abs(value) > 2 * np.pi:
                raise ValueError(f"{field.name} must be radians, got {value:g}; use numpy.radians")
            object.__setattr__(self, field.name, value)
        if self.name != _NULL_STREAM and np.abs(response_tensor(self)).max() < 1e-9:
            raise ValueError(
                f"detector {self.name} has parallel arms and sees nothing; "
                "give different x_azimuth and y_azimuth"
            )


def site(detector: Detector) -> Array:
    """Earth-fixed position of the vertex, in metres."""
    return erfa.gd2gc(_WGS84, detector.longitude, detector.latitude, detector.elevation)


def response_tensor(detector: Detector) -> Array:
    """The Earth-fixed tensor (x x^T - y y^T) / 2 of the unit vectors along the arms."""
    up = erfa.s2c(detector.longitude, detector.latitude)
    north = erfa.s2c(detector.longitude, detector.latitude + np.pi / 2)
    east = np.cross(north, up)
    x, y = (
        np.cos(tilt) * (np.cos(azimuth) * north + np.sin(azimuth) * east) + np.sin(tilt) * up
        for azimuth, tilt in [
            (detector.x_azimuth, detector.x_tilt),
            (detector.y_azimuth, detector.y_tilt),
        ]
    )
    return (np.outer(x, x) - np.outer(y, y)) / 2


# Survey values, as LALSuite tabulates them.
_HANFORD = (0.81079526383, -2.08405676917, 5.6548772, 4.0840807, 142.554, -6.195e-4, 1.25e-5)
_SURVEYS = {
    "H1": _HANFORD,
    "H2": _HANFORD,
    "L1": (0.53342313506, -1.58430937078, 4.4031777, 2.8323815, -6.574, -3.121e-4, -6.107e-4),
    "V1": (0.76151183984, 0.18333805213, 0.33916286, 5.0515518, 51.884, 0.0, 0.0),
    "G1": (0.91184982752, 0.17116780435, 1.193601, 5.8303928, 114.425, 0.0, 0.0),
    "K1": (0.6355068497, 2.396441015, 1.054113, -0.51667982, 414.181, 3.1414e-3, -3.627e-3),
    "I1": (0.34231676739, 1.34444215058, 5.8012013, 4.2303905, 440.0, 0.0, 0.0),
    "E0": (0.76270463257, 0.1819299673, 0.0, 0.0, 59.727, 0.0, 0.0),
    "E1": (0.76151183984, 0.18333805213, 0.33916286, 5.5751505, 51.884, 0.0, 0.0),
    "E2": (0.7629930799, 0.1840585887, 4.528451, 3.4812531, 59.735, -7.836216e-4, -1.570245e-3),
    "E3": (0.76270463257, 0.1819299673, 2.4325857, 1.3853877, 59.727, -1.568521e-3, -7.818981e-4),
}
KNOWN_DETECTORS = {name: Detector(name, *survey) for name, survey in _SURVEYS.items()}


def resolve_detector(detector: str | Detector) -> Detector:
    if isinstance(detector, Detector):
        return detector
    if not isinstance(detector, str) or detector not in KNOWN_DETECTORS:
        raise ValueError(
            f"unknown detector {detector!r}; use one of {', '.join(KNOWN_DETECTORS)}, "
            "or define it with pftoolkit.Detector"
        )
    return KNOWN_DETECTORS[detector]
