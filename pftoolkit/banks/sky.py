"""The sky that a search is asked to cover."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import erfa
import numpy as np

from pftoolkit import checks
from pftoolkit.checks import columns
from pftoolkit.checks.types import Numbers, SkyCoord, Table
from pftoolkit.geometry.tracks import unit_vectors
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


def listed_positions(sky: Any) -> Array:
    """(ra, dec) rows from pairs, SkyCoords or a table that names its columns."""
    if named := columns.by_role("sky", sky, ("ra", "dec")):
        if len(named) < 2:
            raise ValueError(f"sky needs the columns ra and dec, and has {columns.names_of(sky)}")
        ra = checks.finite("ra in sky", named["ra"], "rad")
        dec = checks.finite("dec in sky", named["dec"], "rad")
        sky = np.column_stack([ra, dec])

    name = "sky ('all', a SkyPatch or (ra, dec) pairs)"
    positions = np.atleast_2d(checks.finite(name, _sky_coords_as_pairs(sky), "rad"))
    if positions.shape[1:] != (2,):
        raise ValueError(f"sky must be a list of (ra, dec) pairs, got shape {positions.shape}")
    checks.declination("dec in sky", positions[:, 1])
    checks.angle("ra in sky", positions[:, 0])
    return positions


def _sky_coords_as_pairs(sky: Any) -> Any:
    """`sky` with each of astropy's SkyCoords in it replaced by (ra, dec) in radians."""
    if hasattr(type(sky), "transform_to"):
        icrs = sky.icrs
        return np.stack([icrs.ra.rad, icrs.dec.rad], axis=-1)
    if isinstance(sky, list | tuple):
        return [_sky_coords_as_pairs(item) for item in sky]
    return sky
