"""A trial's noise as a search would estimate it, from the `width` bins around its template.

As in `normalising.py`, the median of their power normalises the SFT. Their mean, with lines
clipped, is the level that sets its weight. The signal raises the median. It is left out of the
mean, since a search takes that over its whole band, where one source hardly counts.

Making all those bins would be slow. If the noise is Gaussian, only the few that hold the signal are
made. The others can move the median only through their middle values, which come from a table.
"""

from functools import lru_cache

import numpy as np
from numpy import float32

from pftoolkit.data.noise.median import calibration
from pftoolkit.data.noise.normalising import CLIPPING_LEVEL
from pftoolkit.data.sft.windows import Window
from pftoolkit.montecarlo.draws import TABLE_STREAM
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.jit import kernel
from pftoolkit.support.numerics.lanes import LANES
from pftoolkit.support.numerics.philox import uniforms

# The fewest bins that are made around a signal. They hold about nine tenths of its power.
SIGNAL_BINS = 3
# The table is small enough to stay in the cache. Consecutive SFTs take a run of its draws.
_N_DRAWS = 2**15
_RUN = 128


def estimate_noise(
    power: Array, noise_power: Array, width: int, window: Window, key: np.uint64, trials: range
) -> tuple[Array, Array]:
    """Along (trial, SFT): the divisor that gives Gaussian noise a mean power of one, and the level.

    The powers are along (trial, bin, SFT), with and without the signal. If they have fewer than
    `width` bins, the rest are Gaussian.
    """
    _, n_bins, n_sfts = power.shape
    n_spare = max(n_bins - width, 0) // 2
    made, noise = (
        np.ascontiguousarray(x[:, n_spare : n_bins - n_spare]) for x in (power, noise_power)
    )
    others = _other_bins(width, made.shape[1])
    firsts = uniforms(key, TABLE_STREAM, trials, -(-n_sfts // _RUN)) * (_N_DRAWS - _RUN)

    moments = calibration(width, window)
    median, total = _medians_and_sums(
        made, noise, others, firsts, float32(CLIPPING_LEVEL / moments.bias)
    )
    if min(median.min(), total.min()) == 0:
        raise ValueError("the noise is zero in most bins of an SFT, so median_bins cannot work")
    median *= moments.mean
    # Over so few bins, dividing by two less keeps the scatter of the weights from biasing a fit.
    total *= 1 / (width - 2)
    return median, total


@lru_cache(maxsize=8)
def _other_bins(width: int, n_made: int) -> Array:
    """Along (value, draw): the middle values of the other bins' power, and then its sum."""
    n_others = width - n_made
    if not n_others:
        return np.zeros((1, _N_DRAWS), dtype=float32)
    power = np.random.default_rng(0).standard_exponential((n_others, _N_DRAWS), dtype=float32)
    power.sort(axis=0)
    # As many are left out below as above, which leaves the median where it is.
    n_left_out = max(width // 2 - n_made, 0)
    middle = slice(n_left_out, n_others - n_left_out)
    # All trials would share the table's sampling error, so it is scaled to the exact mean.
    exact = np.cumsum(1 / np.arange(n_others, 0, -1))[middle].mean()
    power *= exact / power[middle].mean(dtype=float)
    return np.concatenate([power[middle], power.sum(axis=0, keepdims=True)])


@kernel
def _medians_and_sums(
    made: Array, noise: Array, others: Array, firsts: Array, clipping: np.float32
) -> tuple[Array, Array]:
    """The inner loops run along the SFTs, so that they go into vector lanes."""
    n_trials, n_made, n_sfts = made.shape
    n_values = n_made + len(others) - 1
    middle = n_values // 2
    values = np.zeros((n_values + 1, -(-n_sfts // LANES) * LANES), dtype=float32)
    median = np.empty((n_trials, n_sfts), dtype=float32)
    total = np.empty((n_trials, n_sfts), dtype=float32)
    for trial in range(n_trials):
        # 1. Gather the values. The last row takes the others' sum.
        for i in range(n_made):
            for sft in range(n_sfts):
                values[i, sft] = made[trial, i, sft]
        for run in range(len(firsts)):
            first, place = np.uint64(firsts[run, trial]), np.uint64(run * _RUN)
            for i in range(len(others)):
                for j in range(np.uint64(min(_RUN, n_sfts - run * _RUN))):
                    values[n_made + i, place + j] = others[i, first + j]

        # 2. Sort them as far as the middle.
        for i in range(middle + 1):
            for j in range(i + 1, n_values):
                for sft in range(values.shape[1]):
                    x, y = values[i, sft], values[j, sft]
                    values[i, sft] = min(x, y)
                    values[j, sft] = max(x, y)
        for sft in range(n_sfts):
            median[trial, sft] = values[middle, sft]
            total[trial, sft] = values[n_values, sft]

        # 3. Add the noise of the bins that were made to the others' sum.
        for i in range(n_made):
            for sft in range(n_sfts):
                total[trial, sft] += min(noise[trial, i, sft], clipping * median[trial, sft])
    return median, total
