"""Sky grids, generated from an index so that their size costs no memory."""

from dataclasses import dataclass
from typing import Any

import erfa
import numpy as np

from pftoolkit import checks
from pftoolkit.checks import columns
from pftoolkit.numerics.arrays import Array
from pftoolkit.storage.labels import digest

DEFAULT_MISMATCH = 0.5
_MOST_POINTS, _MOST_FINE_POINTS, _FINEST_USEFUL = 1e9, 1e6, 0.01
_LARGEST_COVERING_RADIUS = 0.15  # the antenna patterns, too, must not change much


@dataclass(frozen=True)
class SkyPatch:
    """The sky within `radius` of (ra, dec), all in radians."""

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


def displaced(ra: Any, dec: Any, distance: Any, bearing: Array) -> tuple[Array, Array]:
    """The points an angular `distance` away, at a `bearing` east of north."""
    local = erfa.s2c(np.pi - bearing, np.pi / 2 - distance)
    turn = erfa.ry(np.pi / 2 - dec, erfa.rz(ra, np.eye(3)))
    new_ra, new_dec = erfa.c2s(erfa.trxp(turn, local))
    return new_ra % (2 * np.pi), new_dec


def mirrored(ra: float, dec: float) -> tuple[float, float]:
    """The position across the ecliptic, which the Earth's orbit gives the same Doppler shift."""
    longitude, latitude = erfa.eqec06(erfa.DJ00, 0, ra, dec)
    return erfa.eceq06(erfa.DJ00, 0, longitude, -latitude)


def _positions(sky: Any) -> Array:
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


class SkyPoints:
    """Positions that the user listed."""

    covering_radius = 0.0

    def __init__(self, sky: Any) -> None:
        points = _positions(sky)
        self._points, self.size = points, len(points)
        self.settings: dict[str, Any] = {"sky": f"{self.size} points {digest(points)}"}

    def at(self, index: Any) -> tuple[Array, Array]:
        return self._points[index, 0], self._points[index, 1]

    def doppler_range(self, geometry: Any) -> tuple[Array, Array]:
        """The least and greatest v.n / c at each time."""
        low, high = np.full(geometry.gps.size, np.inf), np.full(geometry.gps.size, -np.inf)
        for first in range(0, self.size, 64):
            shifts = geometry.doppler(*self.at(slice(first, first + 64)))
            low, high = np.minimum(low, shifts.min(axis=0)), np.maximum(high, shifts.max(axis=0))
        return low, high


class SkyRings:
    """Rings around a patch's centre, leaving no point further than `covering_radius` from one."""

    def __init__(self, patch: SkyPatch, covering_radius: float, settings: dict[str, Any]) -> None:
        self.patch, self.covering_radius, self.settings = patch, covering_radius, settings
        step = covering_radius * np.sqrt(2)
        self._distances = np.linspace(0, patch.radius, int(np.ceil(patch.radius / step)) + 1)
        widest = np.minimum(np.sin(self._distances) + step / 2, 1)
        self._counts = np.ceil(2 * np.pi * widest / step).astype(int)
        self._counts[np.sin(self._distances) < 1e-12] = 1
        self._ends = np.cumsum(self._counts)
        self.size = int(self._ends[-1])

    def at(self, index: Any) -> tuple[Array, Array]:
        ring = np.searchsorted(self._ends, index, side="right")
        bearing = 2 * np.pi * (self._ends[ring] - index) / self._counts[ring]
        return displaced(self.patch.ra, self.patch.dec, self._distances[ring], bearing)

    def doppler_range(self, geometry: Any) -> tuple[Array, Array]:
        speed = np.linalg.norm(geometry.velocity, axis=0)
        angle = np.arccos(np.clip(geometry.doppler(self.patch.ra, self.patch.dec) / speed, -1, 1))
        far, near = (np.clip(angle + x, 0, np.pi) for x in (self.patch.radius, -self.patch.radius))
        return speed * np.cos(far), speed * np.cos(near)


Sky = SkyPoints | SkyRings


def sky_grid(sky: Any, mismatch: float | None, bins_per_radian: float) -> Sky:
    """Templates for `sky`. In a grid, every track is within `mismatch` bins of one."""
    is_all = isinstance(sky, str) and sky == "all"
    if not (is_all or isinstance(sky, SkyPatch)):
        if mismatch is not None:
            raise ValueError("mismatch spaces a grid; it needs sky='all' or a SkyPatch, not a list")
        return SkyPoints(sky)
    bins = checks.scalar(
        "mismatch", DEFAULT_MISMATCH if mismatch is None else mismatch, checks.positive
    )
    patch = SkyPatch(0.0, np.pi / 2, np.pi) if is_all else sky
    radius = min(bins / bins_per_radian, _LARGEST_COVERING_RADIUS)
    if mismatch is not None and radius < bins / bins_per_radian:
        checks.warn(
            f"mismatch = {bins:g} acts as {radius * bins_per_radian:.2g} here, because the antenna "
            f"patterns need a template within {radius:g} rad of every position"
        )
    n_points = np.pi * (1 - np.cos(patch.radius)) / radius**2
    if n_points > (most := _MOST_POINTS if bins >= _FINEST_USEFUL else _MOST_FINE_POINTS):
        raise ValueError(
            f"mismatch = {bins:g} needs {n_points:.1e} sky positions, and the limit is {most:.0e}; "
            "raise mismatch, or search a smaller SkyPatch"
        )
    return SkyRings(patch, radius, {"sky": str(sky), "mismatch": bins})
