"""Covering the sky with cells whose size and shape follow a metric.

Doppler shifts and arrival times are linear in the unit vector n, so one 3 x 3 matrix G gives the
squared distance dn G dn between any two positions. A cell is a ball of radius one.
"""

from dataclasses import dataclass

import numpy as np

from pftoolkit.banks.sky import SkyPatch
from pftoolkit.geometry.tracks import unit_vectors
from pftoolkit.numerics.arrays import Array

# The distance between neighbouring cells, in cell radii. A square lattice on a plane may take
# sqrt(2), and the sphere's curvature needs a little less.
_LATTICE_STEP = 1.38
# Points at which arc lengths are tabulated. It is odd, so that one lies in the middle.
_N_ARC_POINTS = 2049
# A cell is kept if it comes within this many of its radii of the patch. The 2 % is for curvature.
_TOUCHING_RADII = 1.02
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

    def cover(self, patch: SkyPatch) -> Array:
        """The centres of cells that cover `patch`, as unit vectors. One is the patch's centre.

        They lie on rings about the finest axis, which serves as the pole.
        """
        finest, middle, coarsest = self.scales
        centre = unit_vectors(patch.ra, patch.dec)
        along_axes = self.axes @ centre
        centre_colatitude = np.arccos(np.clip(along_axes[0], -1, 1))
        centre_longitude = np.arctan2(along_axes[2], along_axes[1])

        # 1. Tabulate the metric's distance along a meridian, and around the equator.
        colatitudes = np.linspace(0, np.pi, _N_ARC_POINTS)
        longitudes = centre_longitude + np.pi * np.linspace(-1, 1, _N_ARC_POINTS)
        meridian_arc = _arc_length(colatitudes, finest, middle)
        equator_arc = _arc_length(longitudes, middle, coarsest)
        circumference = equator_arc[-1]

        # 2. Space the rings evenly along the meridian, with one through the centre.
        centre_arc = np.interp(centre_colatitude, colatitudes, meridian_arc)
        first_ring = -np.ceil(centre_arc / _LATTICE_STEP - 0.5)
        ring_numbers = np.arange(first_ring, (meridian_arc[-1] - centre_arc) / _LATTICE_STEP + 0.5)
        ring_arcs = centre_arc + _LATTICE_STEP * ring_numbers[:, None]
        edges_and_middle = ring_arcs + _LATTICE_STEP * np.array([-0.5, 0, 0.5])

        # 3. Space the cells evenly around each ring, closely enough for its longer edge.
        rings = []
        for near_edge, colatitude, far_edge in np.interp(
            edges_and_middle, meridian_arc, colatitudes
        ):
            if far_edge < centre_colatitude - patch.radius:
                continue
            if near_edge > centre_colatitude + patch.radius:
                continue
            holds_equator = near_edge < np.pi / 2 < far_edge
            widest = 1.0 if holds_equator else max(np.sin(near_edge), np.sin(far_edge))
            is_pole = np.sin(colatitude) <= 1e-9
            n_cells = 1 if is_pole else int(np.ceil(circumference * widest / _LATTICE_STEP))

            arcs = equator_arc[_N_ARC_POINTS // 2] + circumference * np.arange(n_cells) / n_cells
            longitude = np.interp(arcs % circumference, equator_arc, longitudes)
            pole_first = np.roll(unit_vectors(longitude, np.pi / 2 - colatitude), 1, axis=1)
            ring = np.einsum("ni,ij->nj", pole_first, self.axes)
            rings.append(ring[self._touches(ring, centre, patch.radius)])
        return np.concatenate(rings)

    def _touches(self, directions: Array, centre: Array, radius: float) -> Array:
        """Whether the cells at `directions` reach into the disc of `radius` about `centre`."""
        cosine = np.einsum("ni,i->n", directions, centre)
        towards_centre = centre - cosine[:, None] * directions
        sine = np.maximum(np.linalg.norm(towards_centre, axis=1), 1e-12)
        gap = np.arccos(np.clip(cosine, -1, 1)) - radius
        return gap < _TOUCHING_RADII * self.largest_change(towards_centre) / sine


def _arc_length(angle: Array, first_axis: float, second_axis: float) -> Array:
    """The distance from the first `angle` to each, along an ellipse with these semi-axes."""
    middle = (angle[1:] + angle[:-1]) / 2
    speed = np.hypot(first_axis * np.sin(middle), second_axis * np.cos(middle))
    return np.append(0, np.cumsum(speed * np.diff(angle)))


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
