"""What persists in one detector's spectrum: narrow features, and the floor beneath them.

Over N SFTs a bias of 1 / sqrt(N) in the noise estimate moves the SNR by one, and no single SFT
can show so little. These functions therefore work on the mean of all SFTs, bin by bin. They are
steps 2 and 3 of "The noise estimate" in docs/messy-data.md.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from pftoolkit.data.noise.median import (
    DEFAULT_MEDIAN_BINS,
    MIN_MEDIAN_BINS,
    largest_odd,
    masked_median,
)
from pftoolkit.support.numerics.arrays import Array

# The threshold for a feature, in Gaussian sigmas. Noise passes it once in three million tests.
_FEATURE_SIGMAS = 5.0
# Bins that are averaged in the tests: one for a line, and more for a faint bump.
_FEATURE_WIDTHS = (1, 3, 9)
# Bins in the median that gives the first floor. It is about four times the widest test.
_FIRST_FLOOR_BINS = 35
# Bins in the median that a dip is measured against. It is short, so that a slope makes no dip.
_LOCAL_FLOOR_BINS = 21
# The floor is fitted to values that are at most this many sigmas below that local median.
_MAX_DIP_SIGMAS = 3
# Power below this fraction of the broad median is a notch, however smooth its edges are.
_NOTCH_DEPTH = 0.6
# The floor and the peaks are found in turn until they agree, or for this many rounds.
_MAX_ROUNDS = 8
# The flexible floor's penalty on curvature. It then averages over about 17 bins, and follows a
# ripple of 90 bins to 3 %.
_STIFFNESS = 1250.0
# The variance of that floor in white noise, over the variance of one bin.
_FLEXIBLE_VARIANCE = 0.045
# The standard deviation of the broad average, in bins. It averages over about 140 of them.
_BROAD_SIGMA_BINS = 40.0
# A ripple is followed where its energy is above this multiple of what noise gives.
_MIN_RIPPLE_ENERGY = 4.0


@dataclass(frozen=True)
class MeanScatter:
    """How a mean of power over many SFTs scatters in Gaussian noise: as a gamma variable."""

    n_independent: float  # the effective number of independent SFTs in the mean
    bandwidth: float  # the window's: the neighbouring bins that make one independent value

    @property
    def log_variance(self) -> float:
        """The variance of the mean's logarithm."""
        return scipy.special.polygamma(1, self.n_independent)

    def log_of_mean(self, mean_of_logs: Array) -> Array:
        """Correct an average of logarithms, which lies below the logarithm of the average."""
        count = self.n_independent
        return mean_of_logs + (np.log(count) - scipy.special.digamma(count))

    def log_of_mean_from_median(self, median_of_logs: Array) -> Array:
        """Correct a median of logarithms in the same way."""
        count = self.n_independent
        return median_of_logs - np.log(scipy.special.gammaincinv(count, 0.5) / count)

    def too_high(self, ratio: Array, skipped: Array) -> Array:
        """The bins in which `ratio` lies clearly above one, alone or with their neighbours."""
        return self._outliers(ratio, skipped, sign=+1)

    def too_low(self, ratio: Array, skipped: Array) -> Array:
        """The bins in which `ratio` lies clearly below one, alone or with their neighbours."""
        return self._outliers(ratio, skipped, sign=-1)

    def _outliers(self, ratio: Array, skipped: Array, sign: int) -> Array:
        """Test the narrowest width first, and keep what it finds out of the wider averages."""
        found = np.zeros(ratio.size, dtype=bool)
        for width in _FEATURE_WIDTHS:
            remaining = np.where(found | skipped, 1.0, ratio)
            mean = scipy.ndimage.uniform_filter1d(remaining, width, mode="constant", cval=1.0)
            # The cube root of a gamma variable is nearly normal (Wilson and Hilferty).
            n_values = self.n_independent * max(width / self.bandwidth, 1)
            inverse_deviation = 3 * np.sqrt(n_values)
            sigmas = inverse_deviation * (np.cbrt(mean) - 1) + 1 / inverse_deviation
            is_centre = sign * sigmas > _FEATURE_SIGMAS
            found |= scipy.ndimage.maximum_filter1d(is_centre, width) & ~skipped
        return found


def find_features(power: Array, scatter: MeanScatter, vetoed: Array) -> Array:
    """The bins of lines, bumps and notches in the mean `power`. Whatever is smooth is floor."""
    if _too_few_left(vetoed):
        return np.zeros_like(vetoed)
    log_power = np.log(np.maximum(power, 1e-30))

    # 1. Set deep notches aside. They would pull the floor down, and make bumps of their neighbours.
    depth = np.exp(log_power - _median(log_power, DEFAULT_MEDIAN_BINS, vetoed))
    notches = (depth < _NOTCH_DEPTH) & scatter.too_low(depth / _NOTCH_DEPTH, vetoed)
    skipped = vetoed | notches
    if _too_few_left(skipped):
        return notches

    # 2. Fill in shallower dips, for the same reason.
    local_floor = _median(log_power, _LOCAL_FLOOR_BINS, vetoed)
    lowest = local_floor - _MAX_DIP_SIGMAS * np.sqrt(scatter.log_variance)
    without_dips = np.maximum(log_power, lowest)

    # 3. Find the peaks above the floor, and the floor beneath the other bins, in turn.
    floor = scatter.log_of_mean_from_median(_median(log_power, _FIRST_FLOOR_BINS, skipped))
    previous_peaks = None
    for _ in range(_MAX_ROUNDS):
        peaks = scatter.too_high(np.exp(log_power - floor), skipped)
        peaks = scipy.ndimage.maximum_filter1d(peaks, 3)  # a peak leaks into the bin on each side
        if _too_few_left(peaks | skipped):
            return peaks | notches
        if previous_peaks is not None and np.array_equal(peaks, previous_peaks):
            break
        previous_peaks = peaks
        floor = scatter.log_of_mean(_flexible_floor(without_dips, ~(peaks | skipped)))

    # 4. A dip must lie below both estimates of the floor.
    dips = scatter.too_low(np.exp(log_power - np.minimum(floor, local_floor)), skipped | peaks)
    return peaks | dips | notches


class ZeroPoint(NamedTuple):
    """A correction to one detector's noise estimate, by bin."""

    factor: Array  # by which the estimate falls short
    below_floor: Array  # the bins that took their own mean, in which a source could hide


def zero_point(ratio: Array, scatter: MeanScatter, left_out: Array, vetoed: Array) -> ZeroPoint:
    """Correct the noise estimate so that `ratio`, the mean power over it, becomes one.

    A source only adds power. So fine structure is followed only near bins that are too low, and
    never up into the features that were `left_out` of the median.
    """
    used = ~left_out

    # 1. Follow the broad shape, which no source can imitate.
    factor = _broad_average(ratio, used)

    # 2. Follow a ripple where its troughs are deeper than noise would make them.
    log_remainder = np.log(np.maximum(ratio / factor, 0.01))
    ripple = scatter.log_of_mean(_flexible_floor(log_remainder, used))
    trough_energy = _broad_average(2 * np.minimum(ripple, 0) ** 2, used)
    noise_energy = _FLEXIBLE_VARIANCE * scatter.bandwidth * scatter.log_variance
    energy = np.maximum(trough_energy / noise_energy, _MIN_RIPPLE_ENERGY)
    fraction_followed = 1 - (_MIN_RIPPLE_ENERGY / energy) ** 2
    factor *= np.exp(ripple * fraction_followed)

    # 3. Bins that are still too low take their own mean.
    below_floor = scatter.too_low(ratio / factor, vetoed) & (ratio < factor)
    return ZeroPoint(np.where(below_floor, np.maximum(ratio, 1e-6), factor), below_floor)


def _too_few_left(left_out: Array) -> bool:
    return bool(np.sum(~left_out) < MIN_MEDIAN_BINS)


def _median(values: Array, width: int, left_out: Array) -> Array:
    """A running median over `width` bins, or over as many as remain."""
    width = min(width, largest_odd(np.sum(~left_out)))
    # In float32 it shares its compiled kernel with the SFTs' own medians.
    return masked_median(values[None].astype(np.float32), width, left_out)[0].astype(float)


def _flexible_floor(values: Array, used: Array) -> Array:
    """Whittaker's smoother: least squares over the `used` bins, with a penalty on curvature.

    It solves (W + stiffness D^T D) floor = W values, where D takes second differences.
    """
    n_bins = values.size
    # D^T D is banded. Each row (1, -2, 1) of D adds these products to its three diagonals.
    products_by_diagonal = [(1, 4, 1), (-2, -2), (1,)]
    diagonals = np.zeros((len(products_by_diagonal), n_bins))
    for offset, products in enumerate(products_by_diagonal):
        diagonals[offset, : n_bins - offset] = np.convolve(np.ones(n_bins - 2), products)
    diagonals *= _STIFFNESS

    # A slight weight makes the floor drift back to a straight line across a wide hole.
    weights = np.where(used, 1, 1e-6)
    diagonals[0] += weights
    filled = np.interp(np.arange(n_bins), np.flatnonzero(used), values[used])
    return scipy.linalg.solveh_banded(diagonals, weights * filled, lower=True)


def _broad_average(values: Array, used: Array) -> Array:
    """A Gaussian average over the `used` bins. Far from any, it is the average of them all."""

    def smoothed(series: Array) -> Array:
        return scipy.ndimage.gaussian_filter1d(series, _BROAD_SIGMA_BINS, mode="constant")

    total = smoothed(np.where(used, values, 0.0))
    weight = smoothed(used.astype(float))
    fallback_weight = 1e-4
    return (total + fallback_weight * values[used].mean()) / (weight + fallback_weight)
