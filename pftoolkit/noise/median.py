"""The running median of each SFT's power, which is the first estimate of its noise."""

import numpy as np
from numpy import uint64

from pftoolkit import checks
from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.jit import inlined, kernel

# Bins. A wider median scatters less, but follows the spectrum less closely.
DEFAULT_MEDIAN_BINS = 101
# Bins. Power over a narrower median has a tail too heavy for three moments to describe.
MIN_MEDIAN_BINS = 11
# Bins. The kernel's time grows in proportion to the width.
MAX_MEDIAN_BINS = 1001
# The float32 values in the widest vector register. Windows are padded to a multiple of it.
_LANES = 16
# Rows whose windows are updated in turn, so that each one's stores land before it is read again.
_ROWS_IN_TURN = 4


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


@kernel
def running_median(values: Array, width: int) -> Array:
    """Medians along each row over an odd `width`. The ends repeat the nearest whole window.

    Each row keeps its window sorted. At every bin the oldest value leaves, the newest enters, and
    the median is the one in the middle.
    """
    n_rows, n_bins = values.shape
    half = width // 2
    medians = np.empty_like(values)
    # A window lies between -inf and as many +inf as fill whole vector lanes. There are two copies
    # of it, and each step reads one and writes the other.
    padded_width = -(-width // _LANES) * _LANES
    windows = np.empty((2, _ROWS_IN_TURN, padded_width + 2 * _LANES), values.dtype)
    for first_row in range(0, n_rows, _ROWS_IN_TURN):
        windows[:] = np.inf
        windows[:, :, :_LANES] = -np.inf
        infinity = windows[0, 0, -1]  # in the type of `values`
        for k in range(n_bins):
            copy = (k + 1) & 1
            for turn in range(min(_ROWS_IN_TURN, n_rows - first_row)):
                row = first_row + turn
                leaving = values[row, k - width] if k >= width else infinity
                _replace(windows, turn, copy, leaving, values[row, k], padded_width)
                if k >= width - 1:
                    medians[row, k - half] = windows[copy, turn, _LANES + half]
    for row in range(n_rows):
        medians[row, :half] = medians[row, half]
        medians[row, -half:] = medians[row, -half - 1]
    return medians


@inlined
def _replace(
    windows: Array, turn: int, copy: int, leaving: float, entering: float, padded_width: int
) -> None:
    """Write the sorted window with `leaving` replaced by `entering` into its other `copy`.

    It selects where a plain version would branch, so that the loop vectorises.
    """
    old = windows[1 - copy, turn]
    new = windows[copy, turn]
    for k in range(uint64(_LANES), uint64(_LANES + padded_width)):
        below = old[k - uint64(1)]
        here = old[k]
        above = old[k + uint64(1)]
        # These would be the values k - 1 and k with `leaving` taken out.
        lower = below if below < leaving else here
        upper = here if here < leaving else above
        # The new value k is `entering`, clipped to lie between them.
        capped = upper if upper < entering else entering
        new[k] = lower if lower > capped else capped
