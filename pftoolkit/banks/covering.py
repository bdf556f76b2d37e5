"""Covering the sky with cells whose size and shape follow a metric.

Doppler shifts and arrival times are linear in the unit vector n, so one 3 x 3 matrix G gives the
squared distance dn G dn between any two positions. A cell is a ball of radius one.
"""

from dataclasses import dataclass

import erfa
import numpy as np

from pftoolkit.banks.sky import SkyPatch
from pftoolkit.numerics.arrays import Array

_STEP = 1.38  # a square lattice needs sqrt(2); the rest is for the sphere's curvature
_ANGLES = np.linspace(0, np.pi, 2049)


@dataclass(frozen=True)
class SkyMetric:
    scales: Array  # cells per radian along each of `axes`, the largest first
    axes: Array  # rows

    @classmethod
    def of(cls, matrix: Array, largest_radius: float) -> "SkyMetric":
        """No cell reaches further than `largest_radius`, in radians."""
        values, vectors = np.linalg.eigh(matrix)
        return cls(np.sqrt(np.maximum(values[::-1], largest_radius**-2)), vectors.T[::-1])

    def coordinates(self, directions: Array) -> Array:
        """In which distances are Euclidean."""
        return np.einsum("...i,ji->...j", directions, self.axes) * self.scales

    def reach(self, gradient: Array) -> Array:
        """The most that `gradient` . n changes from the centre of a cell."""
        along = np.einsum("...i,ji->...j", gradient, self.axes)
        return np.linalg.norm(along / self.scales, axis=-1)

    def count(self, patch: SkyPatch) -> float:
        """Roughly how many cells cover `patch`."""
        share = np.sin(min(patch.radius + 0.5 / self.scales[1], np.pi) / 2) ** 2
        return max(1, share * self.scales[0] * (4 * self.scales[1] + 2.5 * self.scales[2]))

    def cover(self, patch: SkyPatch) -> Array:
        """The cells' centres, in rings about the first axis. One is the centre of the patch."""
        centre = erfa.s2c(patch.ra, patch.dec)
        local = self.axes @ centre
        own_colatitude = np.arccos(np.clip(local[0], -1, 1))
        own_longitude = np.arctan2(local[2], local[1])
        meridian = _arc_length(_ANGLES, self.scales[0], self.scales[1])
        longitudes = own_longitude + np.pi * np.linspace(-1, 1, _ANGLES.size)
        parallel = _arc_length(longitudes, self.scales[1], self.scales[2])
        own_arc, radius = np.interp(own_colatitude, _ANGLES, meridian), patch.radius
        steps = np.arange(-np.ceil(own_arc / _STEP - 0.5), (meridian[-1] - own_arc) / _STEP + 0.5)
        arcs = own_arc + _STEP * steps[:, None] + [-_STEP / 2, 0, _STEP / 2]
        rings = []
        for low, colatitude, high in np.interp(arcs, meridian, _ANGLES):
            if high < own_colatitude - radius or low > own_colatitude + radius:
                continue
            widest = 1.0 if low < np.pi / 2 < high else max(np.sin(low), np.sin(high))
            count = int(np.ceil(parallel[-1] * widest / _STEP)) if np.sin(colatitude) > 1e-9 else 1
            places = parallel[_ANGLES.size // 2] + parallel[-1] * np.arange(count) / count
            longitude = np.interp(places % parallel[-1], parallel, longitudes)
            ring = erfa.s2c(longitude, np.pi / 2 - colatitude)[:, [2, 0, 1]]
            rings.append(self._touching(np.einsum("ni,ij->nj", ring, self.axes), centre, radius))
        return np.concatenate(rings)

    def _touching(self, directions: Array, centre: Array, radius: float) -> Array:
        """Those whose cells can reach into the patch."""
        closeness = np.einsum("ni,i->n", directions, centre)
        inward = centre - closeness[:, None] * directions
        sine = np.maximum(np.linalg.norm(inward, axis=1), 1e-12)
        beyond = np.arccos(np.clip(closeness, -1, 1)) - radius
        return directions[beyond < 1.02 * self.reach(inward) / sine]


def _arc_length(angle: Array, first: float, second: float) -> Array:
    """Along an ellipse with these semi-axes, from the first of `angle`."""
    middle = (angle[1:] + angle[:-1]) / 2
    speed = np.hypot(first * np.sin(middle), second * np.cos(middle))
    return np.append(0, np.cumsum(speed * np.diff(angle)))


def largest_difference(shifts: Array) -> Array:
    """A matrix G for which |dn . shift| <= sqrt(dn G dn) holds for every column of `shifts`."""
    axes = np.linalg.eigh(np.einsum("in,jn->ij", shifts, shifts))[1].T
    along = np.einsum("ij,jn->in", axes, shifts)
    # Of a few ellipsoids that hold all the shifts, take the one that needs the fewest cells.
    extents, options = np.abs(along).max(axis=1) + 1e-12, []
    for padding in ([1, 1, 1], [2, 1, 1], [4, 1, 1], [2, 2, 1], [4, 2, 1], [4, 4, 1]):
        semi_axes = extents * padding
        semi_axes *= np.linalg.norm(along / semi_axes[:, None], axis=0).max()
        options.append(semi_axes)
    best = min(options, key=lambda x: x[2] * (x[1] + 1) + x[2] * x[0])
    return axes.T @ np.diag(best**2) @ axes
