"""The average task of a sum in two levels, from the sizes of a bank alone.

It follows `patches.py` and `two_level.py`, and must change when they do.
"""

import math
from typing import NamedTuple

import numpy as np

from pftoolkit.data.geometry.tracks import Geometry
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.engine.protocol import Work
from pftoolkit.searches.engine.summation.patches import count_patches, task_limits
from pftoolkit.searches.engine.summation.plan import TwoLevelPlan
from pftoolkit.searches.engine.summation.sliding import BIN_MULTIPLE, sliding_work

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
