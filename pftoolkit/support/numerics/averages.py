"""An average for kernels."""

import numpy as np

from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.jit import inlined


@inlined
def log_mean_exp(logs: Array, shares: Array) -> float:
    """ln sum(shares * exp(logs)) over two 2-d arrays, without overflow."""
    largest = -np.inf
    mean = 0.0
    for i in range(logs.shape[0]):
        for j in range(logs.shape[1]):
            largest = max(largest, logs[i, j])
    for i in range(logs.shape[0]):
        for j in range(logs.shape[1]):
            if logs[i, j] > largest - 40:  # the others are lost in rounding
                mean += shares[i, j] * np.exp(logs[i, j] - largest)
    return largest + np.log(mean)
