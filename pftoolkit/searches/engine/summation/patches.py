"""Dividing a bank into the tasks of a sum in two levels.

Rows can share partial sums if they lie in one patch of sky and differ only in position and
spin-downs. Such rows are a group. A task is part of a group, at one block of columns.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import erfa
import numpy as np
import scipy

from pftoolkit.data.geometry.sky import WHOLE_SKY, angles
from pftoolkit.data.geometry.tracks import east_and_north
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.sky_grid import LATTICE_STEP, SkyLattice, SkyMetric
from pftoolkit.support.numerics.arrays import Array, Values
from pftoolkit.support.numerics.lazy import lazy

# The plan of a sum in two levels. Each kind of data makes its own.

# The radius of the largest patch, in radians. Sharing the weights of its centre loses under 1 %.
LARGEST_PATCH = 0.18


class TwoLevelPlan(NamedTuple):
    """How a sum divides the run, the sky, the slopes and the band.

    Attributes:
        stretches: the runs of SFTs that are summed once for many templates.
        patch_metric: its cells are the patches. None makes each position a patch of its own.
        slope_step: the spacing of the slopes at which a stretch is summed, in Hz/s.
        n_phases: the samples to a bin in a table.
        block_bins: the most resolution bins in one task.
        snr_retained: the fraction of a source's SNR that limits may count on.
        slopes_follow_sky: whether a template's slope within a stretch depends on its position in
            the patch. If not, it depends on the spin-down alone.
        shares_positions: if False, patches only divide the work, and share no sums.
        name: to a user, a sum that loses next to nothing is a "direct" one.
        spans: the runs of stretches that a middle level joins, if there is one.
        second_spindowns_per_group: so many consecutive values share their sums.
        spindowns_per_task: it bounds a task's tables. If it is None, the task's sums are bounded.
    """

    stretches: Stretches
    patch_metric: SkyMetric | None
    slope_step: float
    n_phases: int
    block_bins: int
    snr_retained: float
    slopes_follow_sky: bool
    shares_positions: bool = True
    name: str = "two_level"
    spans: tuple[slice, ...] = ()
    second_spindowns_per_group: int = 1
    spindowns_per_task: int | None = None


# Dividing a bank into the tasks of a sum in two levels.

# The most sums in one task, which then holds 16 MB in each channel.
_MAX_SUMS_PER_TASK = 2**22
# A task that holds its tables instead has at most this many pairs of a row and a term. It then
# needs about 50 MB to say where they are read. A row itself takes the memory of a few.
_MAX_READINGS_PER_TASK = 2**21
_READINGS_PER_ROW = 8
# Positions each keep a patch of their own if there would be more patches than this many for each
# position, and this many besides. Few would share one, and laying them out would cost more.
_MAX_PATCHES_PER_POSITION = 20
_SPARE_PATCHES = 1000
# A position keeps a patch of its own if it is further than this many radii from any centre. That
# happens to cells of the bank that lie just outside the searched sky.
_MAX_DISTANCE_FROM_CENTRE = 1.2
# The cells that are tried to estimate how many do that.
_N_SAMPLED_CELLS = 4000
# Positions share the weights for one psi only within a wedge this many radians wide. At its edge a
# linearly polarized source loses about 2 % of its SNR.
_WEDGE = np.pi / 24
_MORE_THAN_ALL_WEDGES = 64

_SECOND = "second_spindown"


class _Sharing(NamedTuple):
    """Positions with the same label use the track and the weights of their mean direction."""

    label: Array  # by position
    centres: Array  # by label, as unit vectors

    @classmethod
    def of(cls, bank: Bank, keys: Array) -> "_Sharing":
        """Positions with equal `keys` get one label."""
        _, label = np.unique(keys, return_inverse=True)
        sums = [np.bincount(label, component) for component in bank.directions().T]
        _, centres = erfa.pn(np.transpose(sums))
        return cls(label, centres)


class Patches:
    """The patches of a bank, and the numbered tasks that cover them."""

    def __init__(self, bank: Bank, plan: TwoLevelPlan, columns_per_bin: int) -> None:
        """`columns_per_bin` counts the bank's columns in one of the data's resolution bins."""
        self._bank = bank
        self._n_spindowns = len(bank.axes["spindown"])
        self._n_sharing = plan.second_spindowns_per_group

        self._positions_by_patch = _positions_by_patch(bank, plan.patch_metric)
        self._patch_of_position = np.empty(bank.n_positions, dtype=int)
        for patch, positions in enumerate(self._positions_by_patch):
            self._patch_of_position[positions] = patch
        sharers = self._patch_of_position if plan.shares_positions else np.arange(bank.n_positions)
        self._sharing = _Sharing.of(bank, sharers)

        # The columns are split evenly into blocks, and each patch's rows into parts.
        self._n_blocks, self._block_size = blocks_of(bank, plan, columns_per_bin)
        n_positions = np.bincount(self._patch_of_position)
        self._n_parts = count_parts(bank, plan, n_positions, self._block_size)
        self._first_part = np.cumsum(self._n_parts) - self._n_parts
        self._parts_per_sky = int(self._n_parts.sum())
        self._skies = skies_of(bank, plan)

    @property
    def n_tasks(self) -> int:
        return math.prod(self._skies.values()) * self._parts_per_sky * self._n_blocks

    def task(self, number: int) -> tuple[Array, range]:
        """A task's rows and columns. Blocks count fastest, then parts, patches and the rest."""
        remainder, block = divmod(number, self._n_blocks)
        sky_number, part_in_sky = divmod(remainder, self._parts_per_sky)
        patch = np.searchsorted(self._first_part, part_in_sky, side="right") - 1
        part = part_in_sky - self._first_part[patch]

        # A patch is split into parts by spin-down, which keeps the slopes of each part few.
        positions = self._positions_by_patch[patch]
        n_pairs = positions.size * self._n_spindowns
        first = n_pairs * part // self._n_parts[patch]
        stop = n_pairs * (part + 1) // self._n_parts[patch]
        spindown_rank, member = np.divmod(np.arange(first, stop), positions.size)
        spindowns = np.argsort(self._bank.values("spindown"))[spindown_rank]

        places = np.unravel_index(sky_number, tuple(self._skies.values()))
        indices = dict(zip(self._skies, map(np.asarray, places), strict=True))
        if _SECOND in indices:
            first_shared = int(indices[_SECOND]) * self._n_sharing
            indices[_SECOND] = self._second_spindowns_from(first_shared)[:, None]
        rows = self._bank.moved_rows(0, **indices, sky=positions[member], spindown=spindowns)
        first_column = block * self._block_size
        stop_column = min(first_column + self._block_size, self._bank.n_frequencies)
        return np.sort(rows, axis=None), range(first_column, stop_column)

    def groups(self, rows: Array, takes_psi: bool) -> Iterator[tuple[Array, Array]]:
        """Those of `rows` that can share partial sums, each time with the centre that they use."""
        label, centres = self._sharing_psi if takes_psi else self._sharing
        indices = self._bank.indices(rows)
        labels = label[indices["sky"]]
        if _SECOND in indices:
            indices[_SECOND] -= indices[_SECOND] % self._n_sharing
        places = [indices[name] for name in self._skies]
        groups = np.ravel_multi_index([*places, labels], (*self._bank.shape[:-2], len(centres)))
        for group, first in zip(*np.unique(groups, return_index=True), strict=True):
            yield rows[groups == group], centres[labels[first]]

    def spin_terms_shared_by(self, row: int) -> dict[str, Array]:
        """All the values of the two spin-downs that the row's group has."""
        bank = self._bank
        second_spindowns = np.zeros(1)
        if _SECOND in bank.axes:
            index = int(bank.indices(row)[_SECOND])
            shared = self._second_spindowns_from(index - index % self._n_sharing)
            second_spindowns = bank.values(_SECOND)[shared]
        return {"spindown": bank.values("spindown"), _SECOND: second_spindowns}

    def _second_spindowns_from(self, first: int) -> Array:
        return np.arange(first, min(first + self._n_sharing, len(self._bank.axes[_SECOND])))

    @lazy
    def _sharing_psi(self) -> _Sharing:
        """Psi counts from the local east, which turns across a patch, and most so near a pole."""
        label, centres = self._sharing
        east, _ = east_and_north(self._bank.values("ra"), self._bank.values("dec"))
        east_at_centre, north_at_centre = east_and_north(*angles(centres[label]))
        turn = np.arctan2(erfa.pdp(east, north_at_centre), erfa.pdp(east, east_at_centre))
        wedge = np.rint(turn / _WEDGE)
        return _Sharing.of(self._bank, label + wedge / _MORE_THAN_ALL_WEDGES)


def skies_of(bank: Bank, plan: TwoLevelPlan) -> dict[str, int]:
    """How many groups lie along each axis but those of the position and the spin-down."""
    sizes = dict(zip(bank.axes, bank.shape[:-2], strict=False))
    if _SECOND in sizes:
        sizes[_SECOND] = math.ceil(sizes[_SECOND] / plan.second_spindowns_per_group)
    return sizes


def blocks_of(bank: Bank, plan: TwoLevelPlan, columns_per_bin: int) -> tuple[int, int]:
    """The number of blocks of columns, and the columns in each."""
    n_blocks = math.ceil(bank.n_frequencies / (plan.block_bins * columns_per_bin))
    return n_blocks, math.ceil(bank.n_frequencies / n_blocks)


def count_parts(bank: Bank, plan: TwoLevelPlan, n_positions: Values, n_columns: int) -> Array:
    """The tasks into which a patch's rows are split, for one block of columns."""
    n_spindowns = len(bank.axes["spindown"])
    n_terms = len(plan.spans or plan.stretches)
    if plan.spindowns_per_task is None:
        fewest, most_rows = 1, _MAX_SUMS_PER_TASK // (n_columns + n_terms)
    else:
        fewest = math.ceil(n_spindowns / plan.spindowns_per_task)
        most_rows = _MAX_READINGS_PER_TASK // (n_terms + _READINGS_PER_ROW)
    most_pairs = max(most_rows // plan.second_spindowns_per_group, 1)
    return np.maximum(np.ceil(n_positions * n_spindowns / most_pairs), fewest).astype(int)


def patch_extents(
    metric: SkyMetric | None, centre: Array, spindowns: float, second_spindowns: float
) -> Array:
    """The edges of a box that is like a group's errors dn, ds and ds2, along (edge, error).

    The last two arguments are the widths of the group's ranges.
    """
    edges = np.diag([0.0, 0.0, 0.0, spindowns, second_spindowns])
    if metric is not None:
        # On the sphere's tangent plane, a patch is a square of the lattice.
        tangents = np.array(east_and_north(*angles(centre)))
        in_radii = metric.coordinates(tangents)
        squares, axes = np.linalg.eigh(in_radii @ in_radii.T)
        edges[:2, :3] = LATTICE_STEP * (axes / np.sqrt(squares)).T @ tangents
        # The sphere curves away from that plane.
        edges[2, :3] = centre * np.sum(edges[:2] ** 2) / 8
    return edges


def count_patches(bank: Bank, metric: SkyMetric | None) -> float:
    """About how many patches hold a position. The positions of a sky grid are not read."""
    if bank.lattice is None or bank.space.patch is None:
        return len(_positions_by_patch(bank, metric))
    if metric is None:
        return bank.n_positions
    centres = SkyLattice(metric, bank.space.patch)

    # Cells that lie far outside the searched sky each keep a patch of their own.
    cells, _ = bank.lattice.sample(_N_SAMPLED_CELLS)
    fraction_alone = 0.0
    if len(cells):
        near = scipy.spatial.KDTree(metric.coordinates(centres.cells_near(cells, reach=2)))
        fraction_alone = np.mean(
            near.query(metric.coordinates(cells))[0] > _MAX_DISTANCE_FROM_CENTRE
        )
    return min(centres.count() + fraction_alone * bank.n_positions, bank.n_positions)


def _positions_by_patch(bank: Bank, metric: SkyMetric | None) -> list[Array]:
    """The indices of the bank's positions in each patch that has any."""
    sky = bank.space.patch or WHOLE_SKY
    max_patches = _MAX_PATCHES_PER_POSITION * bank.n_positions + _SPARE_PATCHES
    if metric is None or metric.count(sky) > max_patches:
        return list(np.arange(bank.n_positions)[:, None])

    centres = metric.coordinates(SkyLattice(metric, sky).cells())
    distance, nearest = scipy.spatial.KDTree(centres).query(metric.coordinates(bank.directions()))
    own_patch = len(centres) + np.arange(bank.n_positions)
    patch = np.where(distance > _MAX_DISTANCE_FROM_CENTRE, own_patch, nearest)
    order = np.argsort(patch, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(patch[order])) + 1)
