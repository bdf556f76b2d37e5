"""How power over its running median is distributed in Gaussian noise.

The median of a finite window scatters, so that ratio is not quite exponential. Its moments set the
zero point and the scale of every SNR.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from pftoolkit.data.noise.median import running_median
from pftoolkit.data.sft.windows import Window
from pftoolkit.support.numerics.arrays import Array

# Points in the Gaussian quadrature over the distribution of the median.
_QUADRATURE_POINTS = 64
# A tapered window's moments are measured on this many SFTs of white noise, with this many bins.
# Four million values give each mean to about 1e-3.
_SAMPLED_SFTS = 1024
_SAMPLED_BINS = 4096
# SFTs drawn at a time, which keeps the arrays to a few megabytes.
_SFTS_PER_DRAW = 64


class Calibration(NamedTuple):
    """The moments of the running median, and of the ratio of power to it, in Gaussian noise."""

    bias: float  # the mean of median / PSD
    mean: float  # of power / median, for a bin that is part of its own window
    std: float
    skewness: float
    mean_outside: float  # of power / median, for a bin that was left out of the window

    def standardised(self, ratio: Array) -> Array:
        """Power over its running median, brought to zero mean and unit variance."""
        return (ratio - self.mean) / self.std

    @classmethod
    def from_moments(cls, bias: float, mean_outside: float, moments: list[float]) -> "Calibration":
        """`moments` are the means of the ratio, of its square and of its cube."""
        mean, mean_square, mean_cube = moments
        std = math.sqrt(mean_square - mean**2)
        skewness = (mean_cube - 3 * mean * std**2 - mean**3) / std**3
        return cls(float(bias), float(mean), std, float(skewness), float(mean_outside))


@cache
def calibration(width: int, window: Window) -> Calibration:
    """The calibration of a running median over `width` bins, in SFTs with this window."""
    if window.is_flat:
        return _for_independent_bins(width)
    return _for_tapered_window(width, window)


def _for_independent_bins(width: int) -> Calibration:
    """The exact moments, for bins whose powers are independent exponential variables.

    Given the median m, half of the other bins are exponentials cut off above m, and half are cut
    off below it. The quantile of m itself follows a beta distribution, which the quadrature weighs.
    """
    half = width // 2
    quantile, weights = scipy.special.roots_sh_jacobi(_QUADRATURE_POINTS, 2 * half + 1, half + 1)
    weights = weights / weights.sum()
    median = -np.log1p(-quantile)

    moments = []
    for order in (1, 2, 3):
        below = scipy.special.gammainc(order + 1, median) / quantile
        above = scipy.special.gammaincc(order + 1, median) / (1 - quantile)
        of_other_bins = half * math.factorial(order) * (below + above) / median**order
        # The median's own bin has a ratio of exactly one.
        moments.append(weights @ (1 + of_other_bins) / width)
    return Calibration.from_moments(weights @ median, weights @ (1 / median), moments)


def _for_tapered_window(width: int, window: Window) -> Calibration:
    """A taper correlates neighbouring bins, so the moments are measured on seeded white noise."""
    rng = np.random.default_rng(0)
    n_bins = max(_SAMPLED_BINS, 2 * width)
    n_draws = _SAMPLED_SFTS // _SFTS_PER_DRAW
    taper = window.at(np.arange(n_bins) / n_bins)

    means = []
    for _ in range(n_draws):
        white = rng.standard_normal((_SFTS_PER_DRAW, 2 * n_bins)).view(complex)
        power = np.abs(np.fft.fft(taper * white)) ** 2
        median = running_median(power.astype(np.float32), width).astype(float)
        ratio = power / median
        # A bin from the other end of the band stands for one that is outside the window.
        outside = np.roll(power, n_bins // 2, axis=1) / median
        measured = (power, median, outside, ratio, ratio**2, ratio * ratio**2)
        means.append([values.mean() for values in measured])

    mean_power, mean_median, mean_outside, *moments = np.mean(means, axis=0)
    return Calibration.from_moments(mean_median / mean_power, mean_outside, moments)
