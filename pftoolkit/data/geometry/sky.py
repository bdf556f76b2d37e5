"""The sky that a search is asked to cover."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import erfa
import numpy as np

from pftoolkit.data.geometry.tracks import unit_vectors
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Numbers, SkyCoord, Table
from pftoolkit.support.numerics.arrays import Array, Values
from pftoolkit.support.storage.atomic import PathLike


@dataclass(frozen=True)
class SkyPatch:
    """A disc on the sky, for `sky=`.

    Args:
        ra: the right ascension of its centre, in radians.
        dec: the declination of its centre, in radians.
        radius: its angular radius in radians, up to pi.

    Example:
        >>> pf.SkyPatch(1.0, 0.5, radius=0.2)
        SkyPatch(ra=1.0, dec=0.5, radius=0.2)
    """

    ra: float
    dec: float
    radius: float

    def __post_init__(self) -> None:
        radius = checks.within("radius (radians)", self.radius, 0, np.pi, "rad")
        checked = {
            "ra": checks.scalar("ra", self.ra, checks.angle),
            "dec": checks.scalar("dec", self.dec, checks.declination),
            "radius": checks.scalar("radius", radius, checks.positive),
        }
        for name, value in checked.items():
            if not isinstance(getattr(self, name), int | float):  # stores record the spelling
                object.__setattr__(self, name, value)


Sky = PathLike | SkyPatch | Numbers | Sequence[Numbers] | SkyCoord | Table
WHOLE_SKY = SkyPatch(0.0, np.pi / 2, np.pi)


def as_patch(sky: object) -> SkyPatch | None:
    """The patch that `sky=` names, or None if it lists positions."""
    if isinstance(sky, str) and sky == "all":
        return WHOLE_SKY
    return sky if isinstance(sky, SkyPatch) else None


def angles(directions: Array) -> tuple[Array, Array]:
    """The right ascension and declination of vectors along a last axis."""
    ra, dec = erfa.c2s(directions)
    return ra % (2 * np.pi), dec


def displaced(ra: Values, dec: Values, distance: Values, bearing: Values) -> tuple[Array, Array]:
    """The positions an angular `distance` from (ra, dec), at a `bearing` east of north."""
    about_pole = unit_vectors(np.pi - bearing, np.pi / 2 - distance)
    start_to_pole = erfa.ry(np.pi / 2 - dec, erfa.rz(ra, np.eye(3)))
    return angles(erfa.trxp(start_to_pole, about_pole))


def mirrored(ra: Values, dec: Values) -> tuple[float, float]:
    """The position across the ecliptic, to which the Earth's orbit gives the same Doppler shift."""
    longitude, latitude = erfa.eqec06(erfa.DJ00, 0, ra, dec)
    return erfa.eceq06(erfa.DJ00, 0, longitude, -latitude)
