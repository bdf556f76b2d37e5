"""The average task of a sum in two levels, from the sizes of a bank alone.

It follows `patches.py`, `levels.py` and `spans.py`, and must change when they do.
"""

import math
from typing import NamedTuple

import numpy as np

from pftoolkit.data.geometry.tracks import Geometry
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.engine.protocol import Work
from pftoolkit.searches.engine.summation.levels import Reference
from pftoolkit.searches.engine.summation.patches import (
    TwoLevelPlan,
    blocks_of,
    count_parts,
    count_patches,
    patch_extents,
    skies_of,
)
from pftoolkit.searches.engine.summation.sliding import BIN_MULTIPLE, sliding_work
from pftoolkit.searches.engine.summation.spans import STEP, Lattice
from pftoolkit.support.numerics.arrays import Array

# A table has spare bins at its top, and is rounded up.
_SPARE_BINS = 1.5 * BIN_MULTIPLE
# The most spans whose shared tracks are counted.
_N_SAMPLED_SPANS = 4


class TypicalTask(NamedTuple):
    """Its first level sums every stretch at `n_slopes`, into tables of `table_bins`.

    Attributes:
        n_tasks: how many such tasks there are.
        later_levels: all of one task's work but those sums.
        n_table_values: in one channel of all the tables that the last level reads.
        off_shared_tracks: the mean square distance of templates from those, in bins squared.
    """

    n_tasks: float
    n_slopes: float
    table_bins: float
    later_levels: Work
    n_table_values: float
    off_shared_tracks: float = 0.0


class TypicalPatch:
    """It serves every plan that has the same stretches and patches as the one that made it.

    Attributes:
        sky_extents: the edges of the square that its positions fill, along (edge, axis).
    """

    def __init__(
        self, bank: Bank, plan: TwoLevelPlan, geometry: Geometry, resolution: float
    ) -> None:
        """A bin of the tables is 1 / `resolution`."""
        self._bank = bank
        self._spindowns = np.sort(bank.values("spindown"))
        self._columns_per_bin = round(bank.columns_per_bin * bank.t_sft / resolution)
        self._n_positions = bank.n_positions / count_patches(bank, plan.patch_metric)
        self._lattices: dict[tuple[int, int, int], Lattice] = {}

        at_one_position = bank.with_positions(*bank.typical_position())
        at_one_position.check_rows_can_be_numbered()
        template = at_one_position.templates(0, bank.n_frequencies - 1)
        self._reference = Reference.at(template, plan, geometry, resolution)

        # Points that fill a square n by n scatter as much as if they filled a smaller one evenly.
        extents = patch_extents(plan.patch_metric, template.direction, 0, 0)
        self.sky_extents = extents[:2, :3] * math.sqrt(max(1 - 1 / self._n_positions, 0))

    def task(self, plan: TwoLevelPlan, n_channels: int) -> TypicalTask:
        bank = self._bank
        reference = self._reference

        # 1. Divide the patch into parts, and the columns into blocks.
        n_blocks, n_columns = blocks_of(bank, plan, self._columns_per_bin)
        n_parts = int(count_parts(bank, plan, self._n_positions, n_columns))
        n_skies = math.prod(skies_of(bank, plan).values())
        n_tasks = n_skies * bank.n_positions / self._n_positions * n_parts * n_blocks
        n_rows = bank.n_rows * n_blocks / n_tasks

        # 2. The spread of a task's tracks sets its slopes, and how wide its tables must be.
        extents = self._extents(plan, n_parts)
        n_steps = _largest_spread(extents, reference.slope_per_error) / plan.slope_step
        # A whole patch has its middle on one of the slopes, and a part of it may lie anywhere.
        n_slopes = min(1 + (2 * round(n_steps / 2) if n_parts == 1 else n_steps), n_rows)
        band_bins = n_columns / self._columns_per_bin + _SPARE_BINS
        fanned_bins = _largest_spread(extents, reference.offset_per_error) * reference.resolution
        table_bins = band_bins + fanned_bins

        # 3. Each row adds one term for each stretch, or for each span.
        n_stretches = len(plan.stretches)
        per_row = sliding_work(len(plan.spans) or n_stretches, n_columns, self._columns_per_bin)
        work = per_row.times(n_rows * n_channels) + Work(tasks=1, spans=len(plan.spans))
        if not plan.spans:
            n_values = n_stretches * n_slopes * plan.n_phases * table_bins
            return TypicalTask(n_tasks, n_slopes, table_bins, work, n_values)

        # 4. Each shared track adds the stretches of its span. Only the sky fans out its readers.
        n_shared, off_shared_tracks = self._shared_tracks(plan, extents, n_rows)
        sky_bins = _largest_spread(extents[:2], reference.offset_per_error) * reference.resolution
        n_samples = math.ceil(plan.n_phases * (band_bins + sky_bins))
        work += sliding_work(n_stretches, n_samples, plan.n_phases).times(n_shared * n_channels)
        n_values = len(plan.spans) * n_shared * n_samples
        table_bins += _SPARE_BINS
        return TypicalTask(n_tasks, n_slopes, table_bins, work, n_values, off_shared_tracks)

    def _extents(self, plan: TwoLevelPlan, n_parts: int) -> Array:
        """The edges of the box that a task's errors fill, along (edge, error)."""
        extents = np.zeros((4, 5))
        extents[:2, :3] = self.sky_extents
        extents[2, 3] = _widest(self._spindowns, math.ceil(self._spindowns.size / n_parts))
        if plan.second_spindowns_per_group > 1:
            values = self._bank.values("second_spindown")
            extents[3, 4] = np.ptp(values[: plan.second_spindowns_per_group])
        return extents

    def _shared_tracks(
        self, plan: TwoLevelPlan, extents: Array, n_rows: float
    ) -> tuple[float, float]:
        """How many a span has, and the mean square distance of templates from them."""
        counts = []
        distances = []
        for span in plan.spans[:: math.ceil(len(plan.spans) / _N_SAMPLED_SPANS)]:
            key = span.start, span.stop, plan.second_spindowns_per_group
            if key not in self._lattices:
                self._lattices[key] = Lattice.of(self._reference, span, self._extents(plan, 1))
            n_steps = np.linalg.norm(self._lattices[key].steps_per_error @ extents.T, axis=1)
            n_points = np.prod(n_steps + 1 / (1 + n_steps))  # along an axis, one or its steps
            counts.append(n_points * -math.expm1(-n_rows / n_points))  # as if rows fell at random
            distances.append(np.sum(np.minimum(n_steps, 1) ** 2) * STEP**2 / 12)
        return float(np.mean(counts)), float(np.mean(distances))


def _largest_spread(extents: Array, per_error: Array) -> float:
    """Between the corners of a box of errors, in the stretch where that is largest."""
    return float(np.abs(extents @ per_error).sum(axis=0).max())


def _widest(rising: Array, count: int) -> float:
    """The widest range that `count` consecutive values span."""
    return float(np.max(rising[count - 1 :] - rising[: rising.size - count + 1]))
