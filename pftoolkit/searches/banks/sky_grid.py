"""The cells that cover a patch of sky. They lie on rings about the metric's finest axis."""

import math
from dataclasses import dataclass

import numpy as np

from pftoolkit.data.geometry.sky import SkyPatch
from pftoolkit.data.geometry.tracks import unit_vectors
from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array, golden_sequence

# The metric that gives the sky's cells their size and shape.
#
# Doppler shifts and arrival times are linear in the unit vector n, so one 3 x 3 matrix G gives the
# squared distance dn G dn between any two positions. A cell is a ball of radius one.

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


# The cells that cover a patch of sky. They lie on rings about the metric's finest axis.

# The distance between neighbouring cells, in cell radii. A square lattice on a plane may take
# sqrt(2), and the sphere's curvature needs a little less.
LATTICE_STEP = 1.38
# Points at which arc lengths are tabulated. It is odd, so that one lies in the middle.
_N_ARC_POINTS = 2049
# A cell is kept if it comes within this many of its radii of the patch. The 2 % is for curvature.
_TOUCHING_RADII = 1.02
# The most cells that are tried in counting those in a patch. Beyond that, a sample is counted.
_MAX_COUNTED_CELLS = 200_000
# This many of a sample give the count to a few percent.
_MIN_COUNTED_CELLS = 200
# The memory that spacing the rings takes for each.
_BYTES_PER_RING = 200


class SkyLattice:
    """Cells of a metric, one of which lies at the centre of the patch. They are unit vectors."""

    def __init__(self, metric: SkyMetric, patch: SkyPatch) -> None:
        """Find the rings that reach the patch, and how many cells each has."""
        self._metric = metric
        self._patch = patch
        self._centre = unit_vectors(patch.ra, patch.dec)
        finest, middle, coarsest = metric.scales
        checks.fits_in_memory("this sky grid", _BYTES_PER_RING * finest, "raise mismatch")
        centre_colatitude, centre_longitude = self._angles(self._centre)

        # 1. Tabulate the metric's distance along a meridian, and around the equator.
        self._colatitudes = np.linspace(0, np.pi, _N_ARC_POINTS)
        self._longitudes = centre_longitude + np.pi * np.linspace(-1, 1, _N_ARC_POINTS)
        self._meridian_arc = _arc_length(self._colatitudes, finest, middle)
        self._equator_arc = _arc_length(self._longitudes, middle, coarsest)

        # 2. Space the rings evenly along the meridian, with one through the centre.
        centre_arc = np.interp(centre_colatitude, self._colatitudes, self._meridian_arc)
        first_ring = -math.ceil(centre_arc / LATTICE_STEP - 0.5)
        ring_limit = (self._meridian_arc[-1] - centre_arc) / LATTICE_STEP + 0.5
        ring_arcs = centre_arc + LATTICE_STEP * np.arange(first_ring, ring_limit)
        edges_and_middle = ring_arcs + LATTICE_STEP * np.array([[-0.5], [0], [0.5]])
        near_edge, colatitude, far_edge = np.interp(
            edges_and_middle, self._meridian_arc, self._colatitudes
        )

        # 3. Space the cells evenly around each ring, closely enough for its longer edge.
        holds_equator = (near_edge < np.pi / 2) & (np.pi / 2 < far_edge)
        widest = np.where(holds_equator, 1, np.maximum(np.sin(near_edge), np.sin(far_edge)))
        n_cells = np.ceil(self._equator_arc[-1] * widest / LATTICE_STEP).astype(int)
        n_cells[np.sin(colatitude) <= 1e-9] = 1  # a pole

        reaches_patch = far_edge >= centre_colatitude - patch.radius
        reaches_patch &= near_edge <= centre_colatitude + patch.radius
        self._ring_arcs = ring_arcs[reaches_patch]
        self._ring_colatitudes = colatitude[reaches_patch]
        self._n_cells = n_cells[reaches_patch]

    def cells(self) -> Array:
        """All that reach into the patch. Stores number positions in this order."""
        by_ring = [self._in_patch(ring, np.arange(n)) for ring, n in enumerate(self._n_cells)]
        return np.concatenate(by_ring)

    def count(self) -> int:
        """How many `cells` there are. It is estimated for a fine grid on a part of the sky."""
        cells, stride = self.sample(_MAX_COUNTED_CELLS)
        # A sample may all but miss a tiny patch, whose area then tells more.
        is_sure = stride == 1 or len(cells) >= _MIN_COUNTED_CELLS
        return round(len(cells) * stride if is_sure else self._metric.count(self._patch))

    def sample(self, n_tried: int) -> tuple[Array, float]:
        """An even sample of the `cells`, and how many each stands for.

        It tries up to `n_tried` on the rings, and keeps those in the patch.
        """
        ends = np.cumsum(self._n_cells)
        n_tried = min(int(ends[-1]), n_tried)
        stride = ends[-1] / n_tried
        numbers = (np.arange(n_tried) * stride + golden_sequence(n_tried) * (stride - 1)).astype(
            int
        )
        rings = np.searchsorted(ends, numbers, side="right")
        return self._in_patch(rings, numbers - (ends - self._n_cells)[rings]), stride

    def cells_near(self, directions: Array, reach: int) -> Array:
        """Those of `cells` that lie within `reach` steps of any of these directions."""
        steps = np.arange(-reach, reach + 1)
        colatitude, longitude = self._angles(directions)

        arc = np.interp(colatitude, self._colatitudes, self._meridian_arc)
        nearest_ring = np.rint((arc - self._ring_arcs[0]) / LATTICE_STEP).astype(int)
        rings = np.clip(nearest_ring[:, None] + steps, 0, self._n_cells.size - 1)[..., None]

        tabulated = self._longitudes[0] + (longitude - self._longitudes[0]) % (2 * np.pi)
        around = np.interp(tabulated, self._longitudes, self._equator_arc)
        turns = (around - self._equator_arc[_N_ARC_POINTS // 2]) / self._equator_arc[-1]
        n_cells = self._n_cells[rings]
        places = (np.rint(turns[:, None, None] * n_cells).astype(int) + steps) % n_cells

        pairs = np.reshape(np.broadcast_arrays(rings, places), (2, -1))
        return self._in_patch(*np.unique(pairs, axis=1))

    def _angles(self, directions: Array) -> tuple[Array, Array]:
        """The colatitude from the finest axis, and the longitude about it."""
        along_pole, x, y = self._metric.axes @ directions.T
        return np.arccos(np.clip(along_pole, -1, 1)), np.arctan2(y, x)

    def _in_patch(self, rings: Array | int, places: Array) -> Array:
        """The cells at these places around these rings, less those that miss the patch."""
        circumference = self._equator_arc[-1]
        arcs = self._equator_arc[_N_ARC_POINTS // 2] + circumference * places / self._n_cells[rings]
        longitude = np.interp(arcs % circumference, self._equator_arc, self._longitudes)
        latitude = np.pi / 2 - self._ring_colatitudes[rings]
        pole_first = np.roll(unit_vectors(longitude, latitude), 1, axis=1)
        cells = np.einsum("ni,ij->nj", pole_first, self._metric.axes)

        cosine = np.einsum("ni,i->n", cells, self._centre)
        towards_centre = self._centre - cosine[:, None] * cells
        sine = np.maximum(np.linalg.norm(towards_centre, axis=1), 1e-12)
        gap = np.arccos(np.clip(cosine, -1, 1)) - self._patch.radius
        return cells[gap < _TOUCHING_RADII * self._metric.largest_change(towards_centre) / sine]


def _arc_length(angle: Array, first_axis: float, second_axis: float) -> Array:
    """The distance from the first `angle` to each, along an ellipse with these semi-axes."""
    middle = (angle[1:] + angle[:-1]) / 2
    speed = np.hypot(first_axis * np.sin(middle), second_axis * np.cos(middle))
    return np.append(0, np.cumsum(speed * np.diff(angle)))
