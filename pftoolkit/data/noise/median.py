"""The running median of each SFT's power, which is the first estimate of its noise."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from pftoolkit.data.sft.windows import Window
from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array, aligned
from pftoolkit.support.numerics.formulas import formula
from pftoolkit.support.numerics.jit import lean_kernel
from pftoolkit.support.numerics.lanes import LANES, Lanes, lanes_from, whole_lanes

# Bins. A wider median scatters less, but follows the spectrum less closely.
DEFAULT_MEDIAN_BINS = 101
# Bins. Power over a narrower median has a tail too heavy for three moments to describe.
MIN_MEDIAN_BINS = 11
# Bins. The kernel's time grows in proportion to the width.
MAX_MEDIAN_BINS = 1001
# Each lane of a window belongs to one row of the values.
_ROWS = lanes_from(0)


def largest_odd(count: int) -> int:
    """The largest odd number that is at most `count`."""
    return count - 1 + count % 2


def median_width(median_bins: object, n_bins: int) -> int:
    """The width that the user asked for, or else the default, shrunk to fit a narrow band."""
    if median_bins is None:
        width = max(min(DEFAULT_MEDIAN_BINS, largest_odd(n_bins)), MIN_MEDIAN_BINS)
    else:
        width = checks.count("median_bins", median_bins, MIN_MEDIAN_BINS)
    if width % 2 == 0 or width > MAX_MEDIAN_BINS:
        raise ValueError(f"median_bins must be odd and at most {MAX_MEDIAN_BINS}, got {width}")
    if width > n_bins:
        raise ValueError(
            f"the SFTs have {n_bins} bins, and the running median needs {width}; use a wider band"
        )
    return width


def masked_median(values: Array, width: int, left_out: Array) -> Array:
    """The running median without the bins `left_out`, which take the nearest other bin's."""
    if not left_out.any():
        return running_median(values, width)
    used = np.flatnonzero(~left_out)
    medians = running_median(np.take(values, used, axis=1), width)
    place_among_used = np.interp(np.arange(left_out.size), used, np.arange(used.size))
    return medians[:, np.rint(place_among_used).astype(int)]


def running_median(values: Array, width: int) -> Array:
    """Medians along each row over an odd `width`. The ends repeat the nearest whole window."""
    n_rows, n_bins = values.shape
    by_bin = aligned((width + n_bins, whole_lanes(n_rows)), values.dtype.type)
    by_bin[:width] = np.inf
    by_bin[width:, :n_rows] = values.T
    by_bin[width:, n_rows:] = 0
    windows = aligned((by_bin.shape[1] // LANES, width + 1, LANES), values.dtype.type)
    windows[:] = np.inf
    _slide_windows(by_bin, windows)

    last_in_window = np.clip(np.arange(n_bins) + width // 2, width - 1, n_bins - 1)
    return np.ascontiguousarray(by_bin[last_in_window, :n_rows].T)


@lean_kernel
def _slide_windows(by_bin: Array, windows: Array) -> None:
    """Keep a sorted window in each lane, with one more infinite value above it.

    The windows start as the infinite values at the start of `by_bin`. At each step the oldest value
    leaves and the newest enters, and the median takes the oldest's place in `by_bin`.
    """
    n_groups, room, _ = windows.shape
    width = room - 1
    for group in range(n_groups):
        window = windows[group]
        for oldest in range(by_bin.shape[0] - width):
            leaving, entering, lower = _begin_step(by_bin, oldest, width, group)
            for rank in range(width):
                lower = _replace(window, rank, leaving, entering, lower)
            _write_median(window, by_bin, oldest, group)


@formula
def _begin_step(by_bin: Array, oldest: int, width: int, group: int) -> list[Lanes]:
    rows = lanes_from(group * LANES)
    leaving = by_bin[oldest, rows]
    return [leaving, by_bin[oldest + width, rows], np.full(LANES, -np.inf, leaving.dtype)]


@formula
def _replace(window: Array, rank: int, leaving: Lanes, entering: Lanes, lower: Lanes) -> Lanes:
    """Write the new value of one rank. It selects where a plain version would branch.

    With `leaving` taken out, this rank would hold `upper`, and the one before it `lower`. The new
    value is `entering`, clipped to lie between them.
    """
    here = window[rank, _ROWS]
    upper = np.where(here < leaving, here, window[rank + 1, _ROWS])
    # No value is NaN, for which `minimum` and `maximum` would test.
    clipped = np.where(upper < entering, upper, entering)
    window[rank, _ROWS] = np.where(lower > clipped, lower, clipped)
    return upper


@formula
def _write_median(window: Array, by_bin: Array, oldest: int, group: int) -> None:
    by_bin[oldest, lanes_from(group * LANES)] = window[(window.shape[0] >> 1) - 1, _ROWS]


# How power over its running median is distributed in Gaussian noise.
#
# The median of a finite window scatters, so that ratio is not quite exponential. Its moments set
# the zero point and the scale of every SNR.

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
    quantile, median, weights = _median_nodes(half)

    moments = []
    for order in (1, 2, 3):
        below = scipy.special.gammainc(order + 1, median) / quantile
        above = scipy.special.gammaincc(order + 1, median) / (1 - quantile)
        of_other_bins = half * math.factorial(order) * (below + above) / median**order
        # The median's own bin has a ratio of exactly one.
        moments.append(weights @ (1 + of_other_bins) / width)
    return Calibration.from_moments(float(weights @ median), float(weights @ (1 / median)), moments)


def _median_nodes(half: int) -> tuple[Array, Array, Array]:
    """The quantile and the value of a median with `half` bins on each side, and their weights."""
    quantile, weights = scipy.special.roots_sh_jacobi(_QUADRATURE_POINTS, 2 * half + 1, half + 1)
    return quantile, -np.log1p(-quantile), weights / weights.sum()


def chances_of_power(edges: Array, width: int, window: Window) -> Array:
    """The chance that power over its running median lies between each two `edges`.

    The edges are in units of its mean. A taper is taken to leave fewer independent bins.
    """
    half = round((width / window.bandwidth - 1) / 2)
    quantile, median, weights = _median_nodes(half)
    ratio = edges[:, None] * _for_independent_bins(2 * half + 1).mean
    share = half / (2 * half + 1)  # of the bins on either side of the median
    above = share * np.exp(np.minimum(1 - ratio, 0) * median)
    not_below = 1 + share * np.expm1(-ratio * median) / quantile
    return -np.diff(np.einsum("em,m->e", np.where(ratio < 1, not_below, above), weights))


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
