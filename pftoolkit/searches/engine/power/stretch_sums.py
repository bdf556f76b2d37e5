"""The first level of a sum of power. The plain formula, over a stretch's SFTs i, is

    sums[phase, k] = sum_i weights[i] * table[i, nearest sample to x],
    x = positions[i] + rate[i] * (k - width // 2) + phase / PHASES.

The rows to add are first sorted into `PHASES` lists. For a table with samples between the bins,
each phase has its own list of all the SFTs. For a table of whole bins, an SFT is in one list only,
by where in a bin its track lies, and `_combine_classes` makes the phases from those.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32

from pftoolkit.searches.engine.summation.sliding import (
    BIN_MULTIPLE,
    PHASES,
    add_rows,
    block_bins,
    flat_start,
)
from pftoolkit.support.numerics.arrays import Array, aligned
from pftoolkit.support.numerics.jit import lean_kernel, step_kernel

# So many slopes share one reading of the table from main memory.
_SLOPES_AT_ONCE = 8
# So many bins of a few days' SFTs stay in the second-level cache.
_BINS_AT_ONCE = 256


class Terms(NamedTuple):
    """The arguments of `PowerTable.partial_sums`, with the table flattened."""

    table: Array
    n_phases: int
    table_width: int
    sfts: Array
    bounds: Array
    positions: Array  # in the table's columns, along (slope, SFT)
    rate: Array
    weights: Array


class _Lists(NamedTuple):
    """Scratch for lists of rows to add, along the first axis: `PHASES` for each of some slopes."""

    starts: Array
    factors: Array
    counts: Array
    totals: Array


class _Part(NamedTuple):
    """What is summed from one set of lists: a block of bins, for some slopes of one stretch."""

    channel: int
    stretch: int
    first_slope: int
    n_slopes: int
    first_bin: int
    n_used: int
    n_read: int


def stretch_sums(terms: Terms, width: int) -> Array:
    """The sums along (channel, stretch and slope, phase, bin)."""
    n_slopes = len(terms.positions)
    sums = aligned((len(terms.weights), terms.bounds.size - 1, n_slopes, PHASES, width))
    block_size = block_bins(terms.rate)
    n_lists = min(n_slopes, _SLOPES_AT_ONCE) * PHASES
    longest = np.diff(terms.bounds).max()
    lists = _Lists(
        starts=np.empty((n_lists, longest), np.int64),
        factors=np.empty((n_lists, longest), float32),
        counts=np.empty(n_lists, np.int64),
        totals=aligned((n_lists, block_size + BIN_MULTIPLE)),
    )
    _sum_stretches(terms, block_size, lists, sums)
    return sums.reshape(len(sums), -1, PHASES, width)


@lean_kernel
def _sum_stretches(terms: Terms, block_size: int, lists: _Lists, sums: Array) -> None:
    """`sums` is along (channel, stretch, slope, phase, bin)."""
    n_channels, n_stretches, n_slopes, _, width = sums.shape
    for stretch in range(n_stretches):
        for first_bin in range(0, width, block_size):
            n_used = min(block_size, width - first_bin)
            # Combining the classes of whole bins reads one bin further.
            n_read = n_used + BIN_MULTIPLE * (terms.n_phases == 1)
            for channel in range(n_channels):
                for slope in range(0, n_slopes, _SLOPES_AT_ONCE):
                    count = min(_SLOPES_AT_ONCE, n_slopes - slope)
                    part = _Part(channel, stretch, slope, count, first_bin, n_used, n_read)
                    _fill_lists(terms, part, width, lists)
                    _add_lists(terms.table, part, lists)
                    _write_out(lists.totals, part, terms.n_phases, sums[channel, stretch])


@step_kernel
def _fill_lists(terms: Terms, part: _Part, width: int, lists: _Lists) -> None:
    """List the rows, with the shift that is exact at the middle of the block."""
    middle = (part.n_used - 1) / 2
    for number in range(part.n_slopes * PHASES):
        lists.counts[number] = 0
    for i in range(terms.bounds[part.stretch], terms.bounds[part.stretch + 1]):
        from_centre = terms.rate[i] * (part.first_bin + middle - width // 2)
        for slope in range(part.n_slopes):
            position = terms.positions[part.first_slope + slope, i] + from_centre - middle
            if terms.n_phases == 1:
                group = int((position + 0.5) * PHASES) % PHASES
                _append(lists, slope * PHASES + group, terms, part, i, position)
            else:
                for group in range(PHASES):
                    shifted = position + group / PHASES
                    _append(lists, slope * PHASES + group, terms, part, i, shifted)


@step_kernel
def _add_lists(table: Array, part: _Part, lists: _Lists) -> None:
    """Every slope reads nearly the same bins, so all take a few of those before the next few."""
    for first in range(0, part.n_read, _BINS_AT_ONCE):
        stop = min(first + _BINS_AT_ONCE, part.n_read)
        for number in range(part.n_slopes * PHASES):
            total = lists.totals[number]
            for k in range(np.uint64(first), np.uint64(stop)):
                total[k] = 0
            starts = lists.starts[number]
            factors = lists.factors[number]
            add_rows(table, starts, factors, lists.counts[number], first, stop, total)


@step_kernel
def _write_out(totals: Array, part: _Part, n_phases: int, sums: Array) -> None:
    """`sums` is along (slope, phase, bin)."""
    for slope in range(part.n_slopes):
        own_totals = totals[slope * PHASES :]
        own_sums = sums[part.first_slope + slope]
        if n_phases == 1:
            _combine_classes(own_totals, part.n_used, own_sums, np.uint64(part.first_bin))
            continue
        for phase in range(PHASES):
            for k in range(np.uint64(part.n_used)):
                own_sums[phase, np.uint64(part.first_bin) + k] = own_totals[phase, k]


@step_kernel
def _append(lists: _Lists, number: int, terms: Terms, part: _Part, i: int, position: float) -> None:
    """Put SFT i, read from `position` on, at the end of one list."""
    count = lists.counts[number]
    lists.starts[number, count] = flat_start(
        terms.sfts[i], position, terms.n_phases, terms.table_width, part.n_read
    )
    lists.factors[number, count] = terms.weights[part.channel, i]
    lists.counts[number] = count + 1


@step_kernel
def _combine_classes(totals: Array, n_bins: int, sums: Array, first: np.uint64) -> None:
    """Make every phase from the sums of the SFTs whose tracks lie in each eighth of a bin.

    At phase 0 the sum is that of all classes. With each further phase, one more class steps to the
    next bin, starting with the one that lies highest.
    """
    bins = range(np.uint64(n_bins))
    for k in bins:
        total = totals[0, k]
        for group in range(1, PHASES):
            total += totals[group, k]
        sums[0, first + k] = total
    for phase in range(1, PHASES):
        stepping = PHASES - phase
        for k in bins:
            stepped = sums[phase - 1, first + k] + totals[stepping, k + np.uint64(1)]
            sums[phase, first + k] = stepped - totals[stepping, k]
