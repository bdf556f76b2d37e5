"""The patches and slopes of a coherent search, whose stretches are the first of two levels.

See "In a search" in docs/coherent.md.
"""

import numpy as np

from pftoolkit.data.geometry.tracks import Geometry
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.sky_grid import SkyMetric
from pftoolkit.searches.engine.coherent.sampling import delay_residuals
from pftoolkit.searches.engine.summation.plan import LARGEST_PATCH, TwoLevelPlan

# The error budget with patches, for which limits allow a loss of 20 % of the SNR.
_PHASE_ERROR = 0.55  # radians rms within a stretch, at the edge of a patch
_SLOPE_STEP = 2.5  # bins across a stretch; half of it leaves 0.29 rad rms
_SNR_RETAINED = 0.8

# The same where each position has its own phases. Only the slopes lose anything then.
_DIRECT_SLOPE_STEP = _SLOPE_STEP / 4
_DIRECT_SNR_RETAINED = 0.97
# Up to this many positions, sharing phases saves too little to be worth its loss.
_FEW_POSITIONS = 32

# The frequencies of a task share the phase of their middle, which limits its width in Hz.
_WIDEST_BLOCK = 0.25
# An orbit whose delay swings in a stretch tightens that limit, as 1 / (1 + this many per second).
_NARROWING_PER_LIGHT_SECOND = 10
# The fewest and the most resolution bins in a task, for its overhead and for the cache.
_MIN_BLOCK_BINS = 32
_MAX_BLOCK_BINS = 3072


def plan_for_phase(
    bank: Bank, geometry: Geometry, stretches: Stretches, resolution: float, choice: str
) -> TwoLevelPlan:
    """The plan for the user's `choice` of summation. A bin is 1 / `resolution`."""
    length = np.ptp(stretches.offset) + bank.t_sft
    orbits = bank.extremes().orbit
    swing = min(orbits.asini.max(), orbits.top_speed() * length / 2)
    narrowing = 1 + _NARROWING_PER_LIGHT_SECOND * swing
    widest_bins = _WIDEST_BLOCK / narrowing * resolution
    block_bins = int(np.clip(widest_bins, _MIN_BLOCK_BINS, _MAX_BLOCK_BINS))

    if choice == "direct" or (choice == "auto" and bank.n_positions <= _FEW_POSITIONS):
        return TwoLevelPlan(
            stretches=stretches,
            patch_metric=None,
            slope_step=_DIRECT_SLOPE_STEP / length**2,
            block_bins=block_bins,
            snr_retained=_DIRECT_SNR_RETAINED,
            slopes_follow_sky=True,
        )

    # The phase's gradient by the direction, less what a stretch's own phase and frequency absorb.
    gradient = 2 * np.pi * bank.space.band[1] * delay_residuals(geometry, stretches)
    matrix = np.einsum("in,jn->ij", gradient, gradient) / gradient.shape[1] / _PHASE_ERROR**2
    return TwoLevelPlan(
        stretches=stretches,
        patch_metric=SkyMetric.of(matrix, LARGEST_PATCH),
        slope_step=_SLOPE_STEP / length**2,
        block_bins=block_bins,
        snr_retained=_SNR_RETAINED,
        slopes_follow_sky=False,  # the patch's metric has already counted that error
    )
