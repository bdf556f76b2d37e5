"""SFTs so quiet that they are more likely gated or padded than sensitive.

An SFT's weight goes as the inverse square of its noise, so a few such SFTs would take over a sum.
"""

import numpy as np
import scipy

from pftoolkit.support.numerics.arrays import Array

# The factor in PSD by which a suspect lies below the lower quartile, both of the run and of its
# neighbours. A detector's own noise seldom drops so far for a moment.
_QUIETER_THAN_QUARTILE = 3
# How far a suspect lies below the run's lower quartile, in distances from there to the median.
# It is 3.4 sigmas for Gaussian scatter, and spares a run whose noise varies widely.
_OUTLIER_FENCE = 4
# The SFTs that count as neighbours, about a day of 1800 s each. A longer quiet spell is plausible.
_N_NEIGHBOURS = 41
# The factor in PSD below the run's median at which an SFT is dropped whatever its neighbours do.
_QUIETER_THAN_MEDIAN = 1e4
# With fewer SFTs, the lower quartile may be the quiet one itself.
_MIN_SFTS_FOR_QUARTILE = 8


def implausibly_quiet(level: Array) -> Array:
    """Which of one detector's SFTs to drop, from their PSDs in order of time."""
    log_level = np.log(level)
    quartile, median = np.quantile(log_level, [0.25, 0.5], method="lower")
    is_absurd = log_level < median - np.log(_QUIETER_THAN_MEDIAN)
    if level.size < _MIN_SFTS_FOR_QUARTILE:
        return is_absurd

    least_drop = np.log(_QUIETER_THAN_QUARTILE)
    fence = max(least_drop, _OUTLIER_FENCE * (median - quartile))
    is_outlier_in_run = log_level < quartile - fence
    if not is_outlier_in_run.any():  # which spares the filter's time
        return is_absurd

    # The filter runs in two dimensions, since SciPy 1.15 corrupts memory in its filter for one.
    size = (1, min(_N_NEIGHBOURS, level.size))
    local_quartile = scipy.ndimage.percentile_filter(log_level[None], 25, size, mode="mirror")[0]
    is_outlier_nearby = log_level < local_quartile - least_drop
    return (is_outlier_in_run & is_outlier_nearby) | is_absurd
