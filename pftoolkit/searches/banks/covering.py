"""The metric that gives the sky's cells their size and shape. `sky_grid.py` lays them out.

Doppler shifts and arrival times are linear in the unit vector n, so one 3 x 3 matrix G gives the
squared distance dn G dn between any two positions. A cell is a ball of radius one.
"""

from dataclasses import dataclass

import numpy as np

from pftoolkit.data.geometry.sky import SkyPatch
from pftoolkit.support.numerics.arrays import Array

# The shapes of ellipsoid that `enclosing_metric` tries, as factors on the shortest axis first.
_ELLIPSOID_SHAPES = ([1, 1, 1], [2, 1, 1], [4, 1, 1], [2, 2, 1], [4, 2, 1], [4, 4, 1])


@dataclass(frozen=True)
class SkyMetric:
    """The matrix G, by its eigenvectors and the roots of its eigenvalues."""

    scales: Array  # cell radii per radian along each of `axes`, the largest first
    axes: Array  # unit vectors, as rows

    @classmethod
    def of(cls, matrix: Array, largest_radius: float) -> "SkyMetric":
        """From G, made finer where a cell would reach beyond `largest_radius` radians."""
        eigenvalues, eigenvectors = np.linalg.eigh(matrix)
        scales = np.sqrt(np.maximum(eigenvalues[::-1], largest_radius**-2))
        return cls(scales, eigenvectors.T[::-1])

    @property
    def cell_radii(self) -> Array:
        """How far a cell reaches along each of the axes, in radians, the shortest first."""
        return 1 / self.scales

    def coordinates(self, directions: Array) -> Array:
        """Unit vectors in coordinates where the metric's distance is the Euclidean one."""
        return np.einsum("...i,ji->...j", directions, self.axes) * self.scales

    def largest_change(self, gradient: Array) -> Array:
        """The most that `gradient` . n changes between the centre of a cell and its edge."""
        along_axes = np.einsum("...i,ji->...j", gradient, self.axes)
        return np.linalg.norm(along_axes / self.scales, axis=-1)

    def count(self, patch: SkyPatch) -> float:
        """Roughly how many cells cover `patch`, without laying them out."""
        finest, middle, coarsest = self.scales
        padded_radius = min(patch.radius + 0.5 / middle, np.pi)
        fraction_of_sky = np.sin(padded_radius / 2) ** 2
        # The sphere is an ellipsoid in the metric's coordinates. This approximates its area over
        # that of a lattice square, from a flat ellipsoid to a round one.
        return max(1, fraction_of_sky * finest * (4 * middle + 2.5 * coarsest))


def enclosing_metric(gradients: Array) -> Array:
    """A matrix G for which |dn . g| <= sqrt(dn G dn) holds for every column g of `gradients`.

    Any ellipsoid that encloses the columns gives one. Of a few, this takes the one that needs the
    fewest cells.
    """
    axes = np.linalg.eigh(np.einsum("in,jn->ij", gradients, gradients))[1].T
    along_axes = np.einsum("ij,jn->in", axes, gradients)
    extents = np.abs(along_axes).max(axis=1) + 1e-12

    ellipsoids = []
    for shape in _ELLIPSOID_SHAPES:
        semi_axes = extents * shape
        farthest = np.linalg.norm(along_axes / semi_axes[:, None], axis=0).max()
        ellipsoids.append(semi_axes * farthest)

    def relative_count(semi_axes: Array) -> float:
        shortest, middle, longest = semi_axes
        return longest * (middle + 1) + longest * shortest

    best = min(ellipsoids, key=relative_count)
    return axes.T @ np.diag(best**2) @ axes
