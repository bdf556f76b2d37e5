"""One template's z: each SFT's bins recombined at its frequency, with its phase removed.

The n bins X_k around the track make a time series of n samples; see `baseband.py`. Removing the
template's phase from those, and adding the samples of part p of P, gives at the frequency x in bins

    z_p = exp(-2 pi i cycles) sum_k (-1)^k X_k D(x - k) exp(-2 pi i (x - k) t_p),
    D(d) = sin(pi d / P) / (n sin(pi d / n)),

where `cycles` is the phase in the middle of the SFT, and t_p is the time from there to the middle
of the part, in SFT lengths.
"""

import numpy as np
from numpy import float32

from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.formulas import formula
from pftoolkit.support.numerics.jit import lean_kernel
from pftoolkit.support.numerics.lanes import (
    LANE_NUMBERS,
    LANES,
    Complex,
    Lanes,
    as_type,
    lane_total,
    lanes_from,
    prefetch,
    unzipped,
)
from pftoolkit.support.numerics.polynomials import alternating, off_centre, phasor, sin_turns

# The most bins that are recombined. A signal has under 1 % of its power beyond them.
MAX_BINS = 2 * LANES
_ALTERNATING = alternating(LANE_NUMBERS)
# How far ahead of the sum the bins are fetched from memory.
_SFTS_AHEAD = 8


def first_columns(bins: Array, origin: int, track: Array, n_bins: int) -> Array:
    """Where each SFT's `n_bins` about `track` begin. At the band's edge they shift to fit in."""
    centred = np.rint(track).astype(int) - n_bins // 2 - origin
    return np.minimum(np.maximum(centred, 0), bins.shape[1] - n_bins)


def recombined(bins: Array, origin: int, track: Array, cycles: Array, n_parts: int) -> Array:
    """z along (SFT, part), for a `track` in bins. Column 0 of `bins` is the bin `origin`."""
    n_bins = min(MAX_BINS, bins.shape[1] // n_parts * n_parts)
    first_column = first_columns(bins, origin, track, n_bins)
    first_bin = first_column + origin
    # The sign (-1)^k of the first bin is half a cycle.
    turns = off_centre(cycles) + (first_bin & 1) / 2
    z = np.empty((track.size, 2 * n_parts), float32)
    _recombine(bins.view(float32), first_column, n_bins, track - first_bin, turns, z)
    return z.view(np.complex64)


@lean_kernel
def _recombine(
    pairs: Array, first_column: Array, n_bins: int, x: Array, turns: Array, z: Array
) -> None:
    """`pairs` and `z` hold real and imaginary parts in turn. `x` counts from the first bin."""
    for sft in range(x.size):
        _prefetch_bins(pairs, first_column, sft)
        for part in range(z.shape[1] // 2):
            _sum_over_bins(pairs, sft, first_column[sft], n_bins, x[sft], turns[sft], part, z)


@formula
def _prefetch_bins(pairs: Array, first_column: Array, sft: int) -> None:
    """Each SFT's bins lie far from the last one's, and would otherwise be waited for."""
    later = np.minimum(sft + _SFTS_AHEAD, first_column.shape[0] - 1)
    for step in range(0, 2 * MAX_BINS + 1, LANES):
        prefetch(pairs, later, 2 * first_column[later] + step)


@formula
def _sum_over_bins(
    pairs: Array,
    sft: int,
    first_column: int,
    n_bins: int,
    x: Lanes,
    turns: Lanes,
    part: int,
    z: Array,
) -> None:
    """The sum of this module's formula, with the lanes along k."""
    part_length = 2 / as_type(z.shape[1], float32)
    time = (as_type(part, float32) + 0.5) * part_length - 0.5
    n = as_type(n_bins, float32)
    stop = 2 * (first_column + n_bins)

    # The fraction is taken first, since float32 would lose its digits beside the whole bins. It is
    # kept from zero, where D is 0 / 0.
    fraction = (off_centre(x) + 1e-12).astype(float32)
    nearest = np.rint(x).astype(float32)
    total = Complex(0, 0)
    for first in range(0, MAX_BINS, LANES):
        start = 2 * (first_column + first)
        lower = pairs[sft, lanes_from(start, stop)]
        upper = pairs[sft, lanes_from(start + LANES, stop)]
        d = nearest - (first + LANE_NUMBERS) + fraction
        d = np.where(first + LANE_NUMBERS < n, d, 0.5)  # the bins beyond n are read as zero
        weight = _ALTERNATING * sin_turns(d * (part_length / 2)) / (n * sin_turns(d * (0.5 / n)))
        total += Complex(*unzipped(lower, upper)) * phasor(-d * time) * weight

    total = Complex(lane_total(total.real), lane_total(total.imag)) * phasor(-turns)
    z[sft, 2 * part] = total.real
    z[sft, 2 * part + 1] = total.imag
