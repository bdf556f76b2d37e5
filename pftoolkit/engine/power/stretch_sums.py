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

from pftoolkit.engine.summation.sliding import (
    BIN_MULTIPLE,
    PHASES,
    add_rows,
    block_bins,
    flat_start,
)
from pftoolkit.numerics.arrays import Array, aligned
from pftoolkit.numerics.formulas import formula
from pftoolkit.numerics.jit import lean_kernel
from pftoolkit.numerics.lanes import LANES, lanes_from, smaller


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
    """Scratch for `PHASES` lists of rows to add, each along its first axis."""

    starts: Array
    factors: Array
    counts: Array
    totals: Array


def stretch_sums(terms: Terms, width: int) -> Array:
    """The sums along (channel, stretch and slope, phase, bin)."""
    n_entries = (terms.bounds.size - 1) * len(terms.positions)
    sums = aligned((len(terms.weights), n_entries, PHASES, width))
    block_size = block_bins(terms.rate)
    longest = np.diff(terms.bounds).max()
    lists = _Lists(
        starts=np.empty((PHASES, longest), np.int64),
        factors=np.empty((PHASES, longest), float32),
        counts=np.empty(PHASES, np.int64),
        totals=aligned((PHASES, block_size + BIN_MULTIPLE)),
    )
    _sum_stretches(terms, block_size, lists, sums)
    return sums


@lean_kernel
def _sum_stretches(terms: Terms, block_size: int, lists: _Lists, sums: Array) -> None:
    """`sums` is along (channel, stretch and slope, phase, bin)."""
    n_channels, n_entries, _, width = sums.shape
    n_slopes = terms.positions.shape[0]
    has_whole_bins = terms.n_phases == 1
    for entry in range(n_entries):
        stretch = entry // n_slopes
        slope = entry - stretch * n_slopes
        for first in range(0, width, block_size):
            n_used = smaller(block_size, width - first)
            # Combining the classes reads one bin further.
            n_read = n_used + BIN_MULTIPLE * has_whole_bins
            middle = (n_used - 1) / 2
            for channel in range(n_channels):
                # 1. List the rows, with the shift that is exact at the middle of the block.
                for group in range(PHASES):
                    lists.counts[group] = 0
                for i in range(terms.bounds[stretch], terms.bounds[stretch + 1]):
                    from_centre = terms.rate[i] * (first + middle - width // 2)
                    position = terms.positions[slope, i] + from_centre - middle
                    if has_whole_bins:
                        group = int((position + 0.5) * PHASES) % PHASES
                        _append(lists, group, terms, channel, i, position, n_read)
                    else:
                        for group in range(PHASES):
                            shifted = position + group / PHASES
                            _append(lists, group, terms, channel, i, shifted, n_read)

                # 2. Add each list.
                for group in range(PHASES):
                    total = lists.totals[group]
                    for k in range(0, n_read, LANES):
                        _clear(total, k)
                    starts = lists.starts[group]
                    factors = lists.factors[group]
                    add_rows(terms.table, starts, factors, lists.counts[group], 0, n_read, total)

                # 3. Write the block out.
                for k in range(0, n_used, LANES):
                    if has_whole_bins:
                        _combine_classes(lists.totals, k, sums[channel, entry], first + k)
                    else:
                        _copy_phases(lists.totals, k, sums[channel, entry], first + k)


@formula
def _append(
    lists: _Lists,
    group: int,
    terms: Terms,
    channel: int,
    i: int,
    position: float,
    n_read: int,
) -> None:
    """Put SFT i, read from `position` on, at the end of one list."""
    count = lists.counts[group]
    lists.starts[group, count] = flat_start(
        terms.sfts[i], position, terms.n_phases, terms.table_width, n_read
    )
    lists.factors[group, count] = terms.weights[channel, i]
    lists.counts[group] = count + 1


@formula
def _clear(total: Array, k: int) -> None:
    total[lanes_from(k)] = 0


@formula
def _copy_phases(totals: Array, k: int, sums: Array, first: int) -> None:
    for phase in range(PHASES):
        sums[phase, lanes_from(first)] = totals[phase, lanes_from(k)]


@formula
def _combine_classes(totals: Array, k: int, sums: Array, first: int) -> None:
    """Make every phase from the sums of the SFTs whose tracks lie in each eighth of a bin.

    At phase 0 the sum is that of all classes. With each further phase, one more class steps to the
    next bin, starting with the one that lies highest.
    """
    classes = [totals[group, lanes_from(k)] for group in range(PHASES)]
    total = sum(classes[1:], classes[0])
    sums[0, lanes_from(first)] = total
    for phase in range(1, PHASES):
        stepping = PHASES - phase
        total = total + totals[stepping, lanes_from(k + 1)] - classes[stepping]
        sums[phase, lanes_from(first)] = total
