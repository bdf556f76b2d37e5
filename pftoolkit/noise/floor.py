"""What persists in one detector's spectrum: narrow features, and the floor beneath them.

Over N SFTs a bias of 1 / sqrt(N) in the noise estimate moves the SNR by one, and no single SFT
can show so little. These functions therefore work on the mean of all SFTs, bin by bin. `count` is
the number of independent values in that mean, and `bandwidth` is the window's.
"""

from collections.abc import Callable

import numpy as np
import scipy

from pftoolkit.noise.median import DEFAULT_MEDIAN_BINS, MIN_MEDIAN_BINS, masked_median
from pftoolkit.numerics.arrays import Array

_SIGMAS = 5.0
_FEATURE_WIDTHS = 1, 3, 9
_ROUNDS = 8
_FIRST_WINDOW, _DIP_WINDOW, _DEEP_NOTCH = 35, 21, 0.6
# The flexible floor averages over about 17 bins, and follows a ripple of 90 bins to 3 %.
_STIFFNESS, _FLEXIBLE_VARIANCE = 1250.0, 0.045
_BROAD_SIGMA = 40.0  # bins
_RIPPLE_ENERGY = 4.0  # in units of what noise gives


def _flexible_floor(values: Array, used: Array) -> Array:
    """Whittaker's smoother: least squares over the `used` bins, with a penalty on curvature."""
    n_differences, bands = values.size - 2, np.zeros((3, values.size))
    for lag, products in enumerate([(1, 4, 1), (-2, -2), (1,)]):
        bands[lag, : values.size - lag] = _STIFFNESS * np.convolve(np.ones(n_differences), products)
    weights = np.where(used, 1, 1e-6)  # across a wide hole, drift back to the ends' level
    bands[0] += weights
    filled = np.interp(np.arange(values.size), np.flatnonzero(used), values[used])
    return scipy.linalg.solveh_banded(bands, weights * filled, lower=True)


def _average(values: Array, used: Array, smooth: Callable[[Array], Array]) -> Array:
    """A moving average over the `used` bins. Far from any, it is the average of them all."""
    total, count = smooth(np.where(used, values, 0.0)), smooth(used.astype(float))
    return (total + 1e-4 * values[used].mean()) / (count + 1e-4)


def _outliers(ratio: Array, count: float, bandwidth: float, skip: Array, sign: int) -> Array:
    """Bins in which, alone or with their neighbours, `ratio` lies above (+1) or below (-1) one."""
    found = np.zeros(ratio.size, dtype=bool)
    for width in _FEATURE_WIDTHS:
        rest = np.where(found | skip, 1.0, ratio)
        mean = scipy.ndimage.uniform_filter1d(rest, width, mode="constant", cval=1.0)
        root = 3 * np.sqrt(count * max(width / bandwidth, 1))  # as in Wilson and Hilferty
        beyond = sign * (root * (np.cbrt(mean) - 1) + 1 / root) > _SIGMAS
        found |= scipy.ndimage.maximum_filter1d(beyond, width) & ~skip
    return found


def find_features(power: Array, count: float, bandwidth: float, vetoed: Array) -> Array:
    """The bins of lines, bumps and notches. Whatever is smooth counts as floor."""
    if np.sum(~vetoed) < MIN_MEDIAN_BINS:
        return np.zeros_like(vetoed)

    def median(values: Array, width: int) -> Array:
        n_free = np.sum(~vetoed)
        return masked_median(values[None], min(width, n_free - 1 + n_free % 2), vetoed)[0]

    logs = np.log(np.maximum(power, 1e-30))
    local = median(logs, _DIP_WINDOW)
    # A notch would pull the floor down, and make bumps of its neighbours.
    raised = np.maximum(logs, local - 3 * np.sqrt(scipy.special.polygamma(1, count)))
    depth = np.exp(logs - median(logs, DEFAULT_MEDIAN_BINS))
    notches = (depth < _DEEP_NOTCH) & _outliers(depth / _DEEP_NOTCH, count, bandwidth, vetoed, -1)
    peaks, vetoed = np.zeros_like(vetoed), vetoed | notches
    if np.sum(~vetoed) < MIN_MEDIAN_BINS:
        return notches
    floor = median(logs, _FIRST_WINDOW) - np.log(scipy.special.gammaincinv(count, 0.5) / count)
    for repeat in range(_ROUNDS):
        before, peaks = peaks, _outliers(np.exp(logs - floor), count, bandwidth, vetoed, +1)
        peaks = scipy.ndimage.maximum_filter1d(peaks, 3)
        if np.sum(used := ~(peaks | vetoed)) < MIN_MEDIAN_BINS:
            return peaks | notches
        if repeat and np.array_equal(peaks, before):
            break
        floor = _flexible_floor(raised, used) + np.log(count) - scipy.special.digamma(count)
    dips = _outliers(np.exp(logs - np.minimum(floor, local)), count, bandwidth, vetoed | peaks, -1)
    return peaks | dips | notches


def zero_point(
    ratio: Array, count: float, bandwidth: float, left_out: Array, vetoed: Array
) -> tuple[Array, Array]:
    """The factor by which each bin's noise estimate falls short, from the mean power over it.

    A source only adds power. So the fine structure is followed only near bins that are too low,
    and never up into a feature. Bins that stay too low take their own mean, in which a source
    could hide; the second result marks them.
    """
    used = ~left_out

    def broad(values: Array) -> Array:
        return scipy.ndimage.gaussian_filter1d(values, _BROAD_SIGMA, mode="constant")

    factor = _average(ratio, used, broad)
    ripple = _flexible_floor(np.log(np.maximum(ratio / factor, 0.01)), used)
    ripple += np.log(count) - scipy.special.digamma(count)
    expected = _FLEXIBLE_VARIANCE * bandwidth * scipy.special.polygamma(1, count)
    energy = _average(2 * np.minimum(ripple, 0) ** 2, used, broad) / expected
    factor *= np.exp(ripple * (1 - (_RIPPLE_ENERGY / np.maximum(energy, _RIPPLE_ENERGY)) ** 2))
    is_low = _outliers(ratio / factor, count, bandwidth, vetoed, -1) & (ratio < factor)
    return np.where(is_low, np.maximum(ratio, 1e-6), factor), is_low
