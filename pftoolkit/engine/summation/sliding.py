"""Slide and add: weighted sums of tabulated values along the tracks of many templates.

The plain formula, for a template's column k and its terms j (SFTs, or stretches), is

    sum[k] = sum_j weight[j] * table[j, nearest sample to first[j] + rate[j] * k / columns_per_bin].

The Doppler factor `rate` is nearly one, so columns one bin apart read samples one bin apart. Within
a block of bins they can share each term's shift, and the block's sum is then a vector addition of
shifted rows. A table is along (entry, phase, bin), where phase p of n lies p / n above the bin.
"""

import math
from typing import Any

import numpy as np
from numpy import float32, uint64

from pftoolkit.engine.work import Work
from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.jit import inlined, kernel

# Samples to a bin in a table that lies between the bins too. A track is then at most 1/16 bin off,
# which costs 0.3 % of the SNR on average.
PHASES = 8
# Rows are added in whole multiples of this many values, so that no loop has a scalar remainder.
LANES = 32
# Rows that are added in one pass. They stay in the cache for all templates of a call.
ROWS_AT_ONCE = 8
# The most by which a shared shift may be wrong, in bins.
_SHARED_SHIFT_ERROR = 0.027
# The bins that can share a shift under the Earth's Doppler factor, and the most that ever do.
_MAX_BLOCK_BINS = 512


def block_bins(rate: Array) -> int:
    """The most bins that can share a shift. A fast orbit leaves fewer than the Earth's does."""
    largest_doppler = max(np.abs(rate - 1).max(), 1e-9)
    n_bins = 2 * _SHARED_SHIFT_ERROR / largest_doppler
    return int(np.clip(n_bins // LANES * LANES, LANES, _MAX_BLOCK_BINS))


def sliding_work(n_terms: int, n_columns: int, columns_per_bin: int) -> Work:
    """The work of one template's sum in one channel."""
    n_bins = math.ceil(n_columns / columns_per_bin)
    n_blocks = math.ceil(n_bins / _MAX_BLOCK_BINS)
    n_lanes = LANES * math.ceil(n_bins / n_blocks / LANES)
    n_reads = ROWS_AT_ONCE * math.ceil(n_terms / ROWS_AT_ONCE) * columns_per_bin * n_blocks
    return Work(placements=n_reads, additions=n_reads * n_lanes)


class RunningSums:
    """Sums along (channel, template, column), held in the order that suits `add`."""

    def __init__(
        self,
        n_channels: int,
        n_templates: int,
        n_columns: int,
        columns_per_bin: int,
        max_block_bins: int,
    ) -> None:
        """Start at zero. `max_block_bins` is the most that can share a shift; see `block_bins`."""
        self._n_columns = n_columns
        self._n_bins = math.ceil(n_columns / columns_per_bin)
        # The blocks are of equal size, in whole lanes.
        even_size = self._n_bins / math.ceil(self._n_bins / max_block_bins)
        block_size = LANES * math.ceil(even_size / LANES)
        n_blocks = math.ceil(self._n_bins / block_size)
        shape = (n_blocks, n_channels, n_templates, columns_per_bin, block_size)
        self._values = np.zeros(shape, dtype=float32)

    def add(
        self,
        table: Array,
        entries: Array,
        first: Array,
        rate: Array,
        weights: Array,
        first_channel: int = 0,
    ) -> None:
        """Add terms from `table`, as in this module's formula.

        `entries` says which entry of the table each term reads. It, `first` and `rate` are along
        (template, term), and `weights` is along (channel, template, term). All but `first` may
        have one row for all templates.
        """
        _slide(table, entries, first, rate, weights, self._n_bins, first_channel, self._values)

    def by_column(self) -> Array:
        _, n_channels, n_templates, _, _ = self._values.shape
        ordered = np.empty((n_channels, n_templates, self._n_columns), dtype=float32)
        _interleave(self._values, ordered)
        return ordered


@inlined
def flat_start(entry: int, position: float, n_phases: int, width: int, n_lanes: int) -> int:
    """Where in the flattened table `n_lanes` samples from `position` begin, within the entry."""
    nearest = int(position * n_phases + 0.5)
    sample = min(max(nearest, 0), (width - n_lanes) * n_phases)
    column = int((sample + 0.5) * (1 / n_phases))  # sample // n_phases, without the division
    phase = sample - column * n_phases
    return (entry * n_phases + phase) * width + column


@inlined
def _first_eight(values: Array) -> tuple[Any, ...]:
    """A tuple stays in registers, where an array would be read again after every store."""
    return values[0], values[1], values[2], values[3], values[4], values[5], values[6], values[7]


@inlined
def add_rows(table: Array, starts: Array, weights: Array, total: Array, n_lanes: int) -> None:
    """total[i] += sum_j weights[j] * table[starts[j] + i], over `ROWS_AT_ONCE` rows j."""
    s = _first_eight(starts)
    w = _first_eight(weights)
    for i in range(uint64(n_lanes)):
        # Two chains of additions can run side by side.
        low = total[i] + w[0] * table[s[0] + i] + w[1] * table[s[1] + i] + w[2] * table[s[2] + i]
        high = w[3] * table[s[3] + i] + w[4] * table[s[4] + i] + w[5] * table[s[5] + i]
        total[i] = low + high + w[6] * table[s[6] + i] + w[7] * table[s[7] + i]


@kernel
def _slide(
    table: Array,
    entries: Array,
    first: Array,
    rate: Array,
    weights: Array,
    n_bins: int,
    first_channel: int,
    sums: Array,
) -> None:
    """The kernel of `RunningSums.add`. Templates run inside terms, so that rows stay in cache."""
    _, n_phases, width = table.shape
    n_blocks, _, n_templates, columns_per_bin, block_size = sums.shape
    n_terms = first.shape[1]
    flat_table = table.reshape(-1)
    starts = np.empty(ROWS_AT_ONCE, dtype=uint64)
    factors = np.empty(ROWS_AT_ONCE, dtype=float32)

    for block in range(n_blocks):
        n_used = min(block_size, n_bins - block * block_size)
        n_lanes = -(-n_used // LANES) * LANES
        middle = (n_used - 1) / 2
        for first_term in range(0, n_terms, ROWS_AT_ONCE):
            for template in range(n_templates):
                entries_row = min(template, len(entries) - 1)
                rate_row = min(template, len(rate) - 1)
                weights_row = min(template, weights.shape[1] - 1)
                for step in range(columns_per_bin):
                    # 1. The whole block takes the shift that is exact at its middle.
                    bins_up = block * block_size + middle + step / columns_per_bin
                    for j in range(ROWS_AT_ONCE):
                        term = min(first_term + j, n_terms - 1)
                        position = first[template, term] + rate[rate_row, term] * bins_up - middle
                        entry = entries[entries_row, term]
                        starts[j] = flat_start(entry, position, n_phases, width, n_lanes)

                    # 2. Add those rows to each channel. Terms past the last have no weight.
                    for channel in range(len(weights)):
                        for j in range(ROWS_AT_ONCE):
                            term = first_term + j
                            factors[j] = (
                                weights[channel, weights_row, term] if term < n_terms else 0
                            )
                        total = sums[block, first_channel + channel, template, step]
                        add_rows(flat_table, starts, factors, total, n_lanes)


@kernel
def _interleave(sums: Array, ordered: Array) -> None:
    """Copy `sums` along (block, channel, template, step, bin) into the order of the columns."""
    n_blocks, n_channels, n_templates, columns_per_bin, block_size = sums.shape
    for channel in range(n_channels):
        for template in range(n_templates):
            for block in range(n_blocks):
                by_step = sums[block, channel, template]
                out = ordered[channel, template, block * block_size * columns_per_bin :]
                n_columns = min(out.size, block_size * columns_per_bin)
                # Two columns to a bin is the default, and gets a loop that vectorises.
                n_pairs = n_columns // 2 if columns_per_bin == 2 else 0
                for i in range(n_pairs):
                    even = by_step[0, uint64(i)]
                    odd = by_step[1, uint64(i)]
                    out[uint64(2 * i)] = even
                    out[uint64(2 * i + 1)] = odd
                for step in range(columns_per_bin):
                    n_bins = (n_columns - step + columns_per_bin - 1) // columns_per_bin
                    for i in range(n_pairs, n_bins):
                        out[i * columns_per_bin + step] = by_step[step, i]
