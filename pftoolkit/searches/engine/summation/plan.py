"""The plan of a sum in two levels. Each kind of data makes its own."""

from typing import NamedTuple

from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.searches.banks.sky_grid import SkyMetric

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
    """

    stretches: Stretches
    patch_metric: SkyMetric | None
    slope_step: float
    block_bins: int
    snr_retained: float
    slopes_follow_sky: bool
