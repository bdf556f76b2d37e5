"""Whether power is summed in two levels, and with which patches, stretches and slopes.

Costs are counted in additions of one table value. See "Two levels" in docs/searches.md.
"""

import math

import numpy as np

from pftoolkit.data.geometry.sky import WHOLE_SKY
from pftoolkit.data.geometry.tracks import Geometry
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.sky_grid import SkyMetric
from pftoolkit.searches.engine.summation.direct import direct_cost
from pftoolkit.searches.engine.summation.plan import LARGEST_PATCH, TwoLevelPlan

# The error budget. Together with the shared weights, it loses under 3 % of the SNR on average.
_TRACK_ERROR = 0.13  # bins rms within a stretch, at the edge of a patch
_SLOPE_STEP = 0.5  # bins across a stretch
_SNR_RETAINED = 0.97

# The lengths of stretch that are tried, in days. The cost is flat near the best.
_STRETCH_DAYS = (0.5, 1, 2, 4, 8)
# A stretch of fewer SFTs would save nothing.
_MIN_SFTS_PER_STRETCH = 4
# Bins in one task, so that its partial sums stay in the cache.
_BLOCK_BINS = 1024

# A search of fewer additions, about 0.2 s, is always summed directly, which is exact.
_SMALL_SEARCH = 3e9
# A larger one takes two levels if they are cheaper by this factor.
_WORTHWHILE_GAIN = 2

# The acceleration of the Earth's orbit, in v/c per second. It spreads the slopes within a patch.
_ORBITAL_ACCELERATION = 2e-11
# Overheads of the first level: the bins that a patch's spread of Doppler shifts adds to a table,
# and the additions that take as long as placing one SFT, or as setting up one task.
_SPARE_BINS = 100
_COST_PER_SFT = 2000
_COST_PER_TASK = 2e7
# Overheads of a row in the second level, as a number of further stretches and further columns.
_SPARE_STRETCHES = 30
_SPARE_COLUMNS = 300


def plan_for_power(
    bank: Bank, geometry: Geometry, n_phases: int, choice: str
) -> TwoLevelPlan | None:
    """The cheapest plan, or None if the user's `choice` or the cost favours the direct sum.

    `n_phases` is the number of samples to a bin in the table of power.
    """
    cost_if_direct = direct_cost(bank, geometry.gps.size)
    if choice == "direct" or (choice == "auto" and cost_if_direct <= _SMALL_SEARCH):
        return None

    shortest = _MIN_SFTS_PER_STRETCH * bank.t_sft
    plans = [_plan(bank, geometry, max(86400 * days, shortest)) for days in _STRETCH_DAYS]
    costs = [_cost(plan, bank, geometry, n_phases) for plan in plans]
    if choice == "auto" and _WORTHWHILE_GAIN * min(costs) >= cost_if_direct:
        return None
    return plans[np.argmin(costs)]


def _plan(bank: Bank, geometry: Geometry, length: float) -> TwoLevelPlan:
    """The patches and slopes that keep the error budget in stretches of `length` seconds.

    Within a stretch, a template may differ from its patch's centre by an offset and a slope. What
    is left is mostly the daily Doppler shift, so the frequency decides the size of a patch.
    """
    stretches = Stretches(geometry.gps - bank.t_sft / 2, bank.t_sft, length)
    top_frequency = bank.space.band[1]
    gradient = top_frequency * bank.t_sft * stretches.less_trend(geometry.velocity) / _TRACK_ERROR
    matrix = np.einsum("in,jn->ij", gradient, gradient) / geometry.gps.size
    return TwoLevelPlan(
        stretches=stretches,
        patch_metric=SkyMetric.of(matrix, LARGEST_PATCH),
        slope_step=_SLOPE_STEP / (bank.t_sft * length),
        block_bins=_BLOCK_BINS,
        snr_retained=_SNR_RETAINED,
        slopes_follow_sky=True,
    )


def _cost(plan: TwoLevelPlan, bank: Bank, geometry: Geometry, n_phases: int) -> float:
    """Longer stretches need more slopes in the first level, but fewer terms in the second."""
    metric = plan.patch_metric
    assert metric is not None
    spindowns = bank.values("spindown")
    n_patches = min(metric.count(bank.space.patch or WHOLE_SKY), bank.n_positions)
    rows_per_patch = bank.n_positions / n_patches * spindowns.size

    slopes_from_sky = 2 * bank.space.band[1] * _ORBITAL_ACCELERATION * np.median(metric.cell_radii)
    n_slopes = min((np.ptp(spindowns) + slopes_from_sky) / plan.slope_step + 1, rows_per_patch)

    # The spin-downs fan the tracks out, and the table must be that much wider than the band.
    n_bins = bank.n_frequencies / bank.columns_per_bin
    fanned_bins = np.ptp(spindowns) * np.ptp(geometry.gps) * bank.t_sft / 4
    table_bins = n_bins + _SPARE_BINS + fanned_bins

    per_patch = geometry.gps.size * (n_slopes * table_bins * n_phases + _COST_PER_SFT)
    per_patch += math.ceil(n_bins / plan.block_bins) * _COST_PER_TASK
    first_level = bank.n_rows / rows_per_patch * per_patch
    per_row = (len(plan.stretches) + _SPARE_STRETCHES) * (bank.n_frequencies + _SPARE_COLUMNS)
    return first_level + bank.n_rows * per_row
