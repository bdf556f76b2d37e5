"""SFTs so quiet that they are more likely gated or padded than sensitive."""

import numpy as np
import scipy

from pftoolkit.numerics.arrays import Array

_QUIETER = np.log(3)  # than the lower quartile
_FENCE = 4  # in distances from the lower quartile to the median; 3.4 sigmas if Gaussian
_NEIGHBOURS = 41
_ABSURD = np.log(1e4)  # below the median


def implausibly_quiet(level: Array) -> Array:
    """For one detector's noise levels in order of time. A lasting improvement is plausible."""
    logs = np.log(level)
    quartile, median = np.quantile(logs, [0.25, 0.5], method="lower")
    if logs.size < 8:  # the quartile of so few may be the quiet one itself
        return logs < median - _ABSURD
    # In two dimensions, since SciPy 1.15 corrupts memory in its filter for one.
    size = 1, min(_NEIGHBOURS, logs.size)
    nearby = scipy.ndimage.percentile_filter(logs[None], 25, size, mode="mirror")[0]
    is_outlier = logs < quartile - max(_QUIETER, _FENCE * (median - quartile))
    return (is_outlier & (logs < nearby - _QUIETER)) | (logs < median - _ABSURD)
