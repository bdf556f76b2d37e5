"""The sky that a search is asked to cover."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import erfa
import numpy as np

from pftoolkit import checks
from pftoolkit.checks import columns
from pftoolkit.checks.types import Numbers, SkyCoord, Table
from pftoolkit.numerics.arrays import Array, Values


@dataclass(frozen=True)
class SkyPatch:
    """A disc on the sky, for `sky=`.

    Args:
        ra: right ascension of its centre, in radians.
        dec: declination of its centre, in radians.
        radius: in radians, up to pi.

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


Sky = str | SkyPatch | Numbers | Sequence[Numbers] | SkyCoord | Table
WHOLE_SKY = SkyPatch(0.0, np.pi / 2, np.pi)


def as_patch(sky: Any) -> SkyPatch | None:
    """None for a list of positions."""
    if isinstance(sky, str) and sky == "all":
        return WHOLE_SKY
    return sky if isinstance(sky, SkyPatch) else None


def displaced(ra: Any, dec: Any, distance: Any, bearing: Any) -> tuple[Array, Array]:
    """The points an angular `distance` away, at a `bearing` east of north."""
    local = erfa.s2c(np.pi - bearing, np.pi / 2 - distance)
    turn = erfa.ry(np.pi / 2 - dec, erfa.rz(ra, np.eye(3)))
    return angles(erfa.trxp(turn, local))


def angles(directions: Array) -> tuple[Array, Array]:
    ra, dec = erfa.c2s(directions)
    return ra % (2 * np.pi), dec


def mirrored(ra: Values, dec: Values) -> tuple[float, float]:
    """The position across the ecliptic, which the Earth's orbit gives the same Doppler shift."""
    longitude, latitude = erfa.eqec06(erfa.DJ00, 0, ra, dec)
    return erfa.eceq06(erfa.DJ00, 0, longitude, -latitude)


def listed_positions(sky: Any) -> Array:
    """(ra, dec) rows from pairs, SkyCoords or a table that names its columns."""

    def pairs(value: Any) -> Any:
        if hasattr(type(value), "transform_to"):
            icrs = value.icrs
            return np.stack([icrs.ra.rad, icrs.dec.rad], axis=-1)
        return [pairs(x) for x in value] if isinstance(value, list | tuple) else value

    if named := columns.by_role("sky", sky, ("ra", "dec")):
        if len(named) < 2:
            raise ValueError(f"sky needs the columns ra and dec, and has {columns.names_of(sky)}")
        sky = np.column_stack(
            [checks.finite(f"{x} in sky", named[x], "rad") for x in ("ra", "dec")]
        )
    name = "sky ('all', a SkyPatch or (ra, dec) pairs)"
    points = np.atleast_2d(checks.finite(name, pairs(sky), "rad"))
    if points.shape[1:] != (2,):
        raise ValueError(f"sky must be a list of (ra, dec) pairs, got shape {points.shape}")
    checks.declination("dec in sky", points[:, 1])
    checks.angle("ra in sky", points[:, 0])
    return points
