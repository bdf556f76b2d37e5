"""Dividing a bank into the tasks of a sum in two levels.

Rows can share partial sums if they lie in one patch of sky and differ only in position and
spin-down. Such rows are a group. A task is part of a group, at one block of columns.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import erfa
import numpy as np
import scipy

from pftoolkit.data.geometry.sky import WHOLE_SKY, angles
from pftoolkit.data.geometry.tracks import Geometry, east_and_north
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.sky_grid import SkyLattice, SkyMetric
from pftoolkit.searches.engine.protocol import Work
from pftoolkit.searches.engine.summation.sliding import BIN_MULTIPLE, sliding_work
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.lazy import lazy

# The plan of a sum in two levels. Each kind of data makes its own.

# The radius of the largest patch, in radians. Sharing the weights of its centre loses under 1 %.
LARGEST_PATCH = 0.18


class TwoLevelPlan(NamedTuple):
    """How the first level divides the run, the sky, the slopes and the band.

    Attributes:
        stretches: the runs of SFTs that are summed once for many templates.
        patch_metric: its cells are the patches. None makes each position a patch of its own.
        slope_step: the spacing of the slopes at which a stretch is summed, in Hz/s.
        block_bins: the most resolution bins in one task.
        snr_retained: the fraction of a source's SNR that limits may count on.
        slopes_follow_sky: whether a template's slope within a stretch depends on its position in
            the patch. If not, it depends on the spin-down alone.
        shares_positions: if False, patches only divide the work, and share no sums.
    """

    stretches: Stretches
    patch_metric: SkyMetric | None
    slope_step: float
    block_bins: int
    snr_retained: float
    slopes_follow_sky: bool
    shares_positions: bool = True


# Dividing a bank into the tasks of a sum in two levels.

# The most sums in one task, which then holds 16 MB in each channel.
_MAX_SUMS_PER_TASK = 2**22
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

        self._positions_by_patch = _positions_by_patch(bank, plan.patch_metric)
        self._patch_of_position = np.empty(bank.n_positions, dtype=int)
        for patch, positions in enumerate(self._positions_by_patch):
            self._patch_of_position[positions] = patch
        sharers = self._patch_of_position if plan.shares_positions else np.arange(bank.n_positions)
        self._sharing = _Sharing.of(bank, sharers)

        # The columns are split evenly into blocks, and each patch's rows into parts.
        self._n_blocks, self._block_size, rows_per_task = task_limits(bank, plan, columns_per_bin)
        n_rows = np.bincount(self._patch_of_position) * self._n_spindowns
        self._n_parts = np.ceil(n_rows / rows_per_task).astype(int)
        self._first_part = np.cumsum(self._n_parts) - self._n_parts
        self._parts_per_sky = int(self._n_parts.sum())

    @property
    def _rows_per_sky(self) -> int:
        """The rows that share their values of all parameters but position and spin-down."""
        return self._bank.n_positions * self._n_spindowns

    @property
    def n_tasks(self) -> int:
        n_skies = self._bank.n_rows // self._rows_per_sky
        return n_skies * self._parts_per_sky * self._n_blocks

    def task(self, number: int) -> tuple[Array, range]:
        """A task's rows and columns. Blocks count fastest, then parts, patches and the rest."""
        remainder, block = divmod(number, self._n_blocks)
        sky_number, part_in_sky = divmod(remainder, self._parts_per_sky)
        patch = np.searchsorted(self._first_part, part_in_sky, side="right") - 1
        part = part_in_sky - self._first_part[patch]

        # A patch is split into parts by spin-down, which keeps the slopes of each part few.
        positions = self._positions_by_patch[patch]
        n_rows = positions.size * self._n_spindowns
        first = n_rows * part // self._n_parts[patch]
        stop = n_rows * (part + 1) // self._n_parts[patch]
        spindown_rank, member = np.divmod(np.arange(first, stop), positions.size)
        spindowns = np.argsort(self._bank.values("spindown"))[spindown_rank]

        first_row = sky_number * self._rows_per_sky
        rows = self._bank.moved_rows(first_row, sky=positions[member], spindown=spindowns)
        first_column = block * self._block_size
        stop_column = min(first_column + self._block_size, self._bank.n_frequencies)
        return np.sort(rows), range(first_column, stop_column)

    def groups(self, rows: Array, takes_psi: bool) -> Iterator[tuple[Array, Array]]:
        """Those of `rows` that can share partial sums, each time with the centre that they use."""
        label, centres = self._sharing_psi if takes_psi else self._sharing
        labels = label[self._bank.indices(rows)["sky"]]
        groups = rows // self._rows_per_sky * len(centres) + labels
        for group, first in zip(*np.unique(groups, return_index=True), strict=True):
            yield rows[groups == group], centres[labels[first]]

    @lazy
    def _sharing_psi(self) -> _Sharing:
        """Psi counts from the local east, which turns across a patch, and most so near a pole."""
        label, centres = self._sharing
        east, _ = east_and_north(self._bank.values("ra"), self._bank.values("dec"))
        east_at_centre, north_at_centre = east_and_north(*angles(centres[label]))
        turn = np.arctan2(erfa.pdp(east, north_at_centre), erfa.pdp(east, east_at_centre))
        wedge = np.rint(turn / _WEDGE)
        return _Sharing.of(self._bank, label + wedge / _MORE_THAN_ALL_WEDGES)


def task_limits(bank: Bank, plan: TwoLevelPlan, columns_per_bin: int) -> tuple[int, int, int]:
    """The number of blocks of columns, the columns in each, and the most rows in a task."""
    n_blocks = math.ceil(bank.n_frequencies / (plan.block_bins * columns_per_bin))
    block_size = math.ceil(bank.n_frequencies / n_blocks)
    return n_blocks, block_size, max(_MAX_SUMS_PER_TASK // (block_size + len(plan.stretches)), 1)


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


# The average task of a sum in two levels, from the sizes of a bank alone.
#
# It follows the division above and `two_level.py`, and must change when they do.

# A table has spare bins at its top, and is rounded up.
_SPARE_BINS = 1.5 * BIN_MULTIPLE


class TypicalTask(NamedTuple):
    """Its first level sums every stretch at `n_slopes`, into tables of `table_bins`.

    Attributes:
        n_tasks: how many such tasks there are.
        second_level: all of one task's work but those sums.
    """

    n_tasks: float
    n_slopes: float
    table_bins: float
    second_level: Work

    @classmethod
    def of(
        cls, bank: Bank, plan: TwoLevelPlan, geometry: Geometry, resolution: float, n_channels: int
    ) -> "TypicalTask":
        """A bin of the tables is 1 / `resolution`."""
        # 1. Divide the bank into patches, parts of those, and blocks of columns.
        columns_per_bin = round(bank.columns_per_bin * bank.t_sft / resolution)
        n_blocks, n_columns, max_rows = task_limits(bank, plan, columns_per_bin)
        spindowns = bank.values("spindown")
        positions_per_patch = bank.n_positions / count_patches(bank, plan.patch_metric)
        rows_per_patch = positions_per_patch * spindowns.size
        n_parts = math.ceil(rows_per_patch / max_rows)
        n_rows = rows_per_patch / n_parts

        # 2. Find how far its templates lie apart, in spin-down and in Doppler shift.
        spindown_spread = np.ptp(spindowns) / n_parts
        doppler_spread = 0.0
        doppler_rate_spread = 0.0
        if (metric := plan.patch_metric) is not None:
            # A grid of n by n positions spans 1 - 1 / n of the patch, which is two radii wide.
            radii_apart = 2 * (1 - 1 / math.sqrt(positions_per_patch))
            hertz_per_velocity = radii_apart * bank.space.band[1]
            velocity = plan.stretches.mean(geometry.velocity).T
            acceleration = plan.stretches.slope(geometry.velocity).T * plan.slopes_follow_sky
            doppler_spread = hertz_per_velocity * metric.largest_change(velocity).max()
            doppler_rate_spread = hertz_per_velocity * metric.largest_change(acceleration).max()

        # 3. Those set the slopes, and how much wider than the block its tables must be.
        n_steps = (spindown_spread + doppler_rate_spread) / plan.slope_step
        # A whole patch has its middle on one of the slopes, and a part of it may lie anywhere.
        n_slopes = min(1 + (2 * round(n_steps / 2) if n_parts == 1 else n_steps), n_rows)
        longest_time = np.abs(plan.stretches.middle - bank.reference_time).max()
        hertz_apart = spindown_spread * longest_time + doppler_spread
        table_bins = n_columns / columns_per_bin + hertz_apart * resolution + _SPARE_BINS

        per_row = sliding_work(len(plan.stretches), n_columns, columns_per_bin)
        second_level = per_row.times(n_rows * n_channels) + Work(tasks=1)
        n_tasks = bank.n_rows / n_rows * n_blocks
        return cls(n_tasks, n_slopes, table_bins, second_level)
