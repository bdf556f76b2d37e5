"""The running median of each SFT's power, and how it behaves in Gaussian noise."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from pftoolkit import checks
from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.jit import inlined, kernel
from pftoolkit.sft.windows import Window

DEFAULT_MEDIAN_BINS = 101
FEWEST_MEDIAN_BINS = 11
_LANES, _ROWS_IN_TURN = 16, 4
_CALIBRATION_SHAPE = 1024, 4096


@kernel
def running_median(values: Array, width: int) -> Array:
    """Medians along each row over an odd `width`. The ends repeat the nearest whole window."""
    medians, half, (n_rows, n_bins) = np.empty_like(values), width // 2, values.shape
    # Each row's sorted window, between -inf and as many +inf as fill whole vector lanes. Several
    # rows take turns, so that a window's stores have landed before it is read again.
    lanes = -(-width // _LANES) * _LANES
    windows = np.empty((2, _ROWS_IN_TURN, lanes + 2 * _LANES), values.dtype)
    for first in range(0, n_rows, _ROWS_IN_TURN):
        windows[:], windows[:, :, :_LANES] = np.inf, -np.inf
        for i in range(n_bins):
            for turn in range(min(_ROWS_IN_TURN, n_rows - first)):
                row, now = first + turn, (i + 1) & 1
                leaving = values[row, i - width] if i >= width else windows[0, 0, -1]
                _replace(windows, turn, now, leaving, values[row, i], lanes)
                if i >= width - 1:
                    medians[row, i - half] = windows[now, turn, _LANES + half]
    for row in range(n_rows):
        medians[row, :half], medians[row, -half:] = medians[row, half], medians[row, -half - 1]
    return medians


@inlined
def _replace(windows: Array, turn: int, now: int, leaving: Any, entering: Any, lanes: int) -> None:
    """Remove and insert by selection, not by branches, so that the loop vectorises."""
    old, new, one = windows[1 - now, turn], windows[now, turn], np.uint64(1)
    for k in range(np.uint64(_LANES), np.uint64(_LANES + lanes)):
        below, here, above = old[k - one], old[k], old[k + one]
        lower, upper = below if below < leaving else here, here if here < leaving else above
        capped = upper if upper < entering else entering
        new[k] = lower if lower > capped else capped


class Calibration(NamedTuple):
    """How the running median behaves in Gaussian noise."""

    bias: float  # the mean of median / PSD
    mean: float  # of power / median, where the bin is part of its own window
    std: float
    skewness: float
    outside: float  # the mean of power / median where the bin is not

    def standardised(self, ratio: Array) -> Array:
        return (ratio - self.mean) / self.std


@cache
def calibration(width: int, window: Window) -> Calibration:
    bias, (outside, first, second, third) = (
        _exact_moments(width) if window.is_flat else _sampled_moments(width, window)
    )
    std = math.sqrt(second - first**2)
    skewness = (third - 3 * first * std**2 - first**3) / std**3
    return Calibration(float(bias), float(first), std, float(skewness), float(outside))


def _exact_moments(width: int) -> tuple[float, list[float]]:
    """Given the median m of exponentials, the others are exponentials cut off below or above m."""
    half = width // 2
    quantile, weights = scipy.special.roots_sh_jacobi(64, 2 * half + 1, half + 1)
    median, weights = -np.log1p(-quantile), weights / weights.sum()
    moments = [weights @ (1 / median)]
    for k in (1, 2, 3):
        below, above = (
            scipy.special.gammainc(k + 1, median) / quantile,
            scipy.special.gammaincc(k + 1, median) / (1 - quantile),
        )
        moments.append(
            weights @ (1 + half * math.factorial(k) * (below + above) / median**k) / width
        )
    return weights @ median, moments


def _sampled_moments(width: int, window: Window) -> tuple[float, list[float]]:
    """A taper correlates neighbouring bins, so the moments are measured on white noise."""
    rng, (n_rows, n_bins) = np.random.default_rng(0), _CALIBRATION_SHAPE
    n_bins = max(n_bins, 2 * width)
    taper, totals = window.at(np.arange(n_bins) / n_bins), np.zeros(6)
    for _ in range(n_rows // 64):
        power = np.abs(np.fft.fft(taper * rng.standard_normal((64, 2 * n_bins)).view(complex))) ** 2
        median = running_median(power.astype(np.float32), width).astype(float)
        ratio = power / median
        distant = np.roll(power, n_bins // 2, axis=1) / median
        totals += [x.mean() for x in (power, median, distant, ratio, ratio**2, ratio * ratio**2)]
    return totals[1] / totals[0], list(totals[2:] / (n_rows // 64))


def median_width(median_bins: Any, n_bins: int) -> int:
    """The width asked for, or the default, shrunk to fit a narrow band."""
    if median_bins is None:
        width = max(min(DEFAULT_MEDIAN_BINS, n_bins - 1 + n_bins % 2), FEWEST_MEDIAN_BINS)
    elif (
        width := checks.count("median_bins", median_bins, FEWEST_MEDIAN_BINS)
    ) % 2 == 0 or width > 1001:
        raise ValueError(f"median_bins must be odd and at most 1001, got {width}")
    if width > n_bins:
        raise ValueError(
            f"the SFTs have {n_bins} bins, and the running median needs {width}; use a wider band"
        )
    return width


def masked_median(values: Array, width: int, left_out: Array) -> Array:
    """`running_median` over the columns that remain. Those left out take the nearest one's."""
    if not left_out.any():
        return running_median(values, width)
    kept = np.flatnonzero(~left_out)
    nearest = np.rint(np.interp(np.arange(left_out.size), kept, np.arange(kept.size))).astype(int)
    return running_median(np.take(values, kept, axis=1), width)[:, nearest]
