"""Slide and add: weighted sums of tabulated values along the tracks of many templates.

The plain formula, for a template's column k and its terms j (SFTs, or stretches), is

    sum[k] = sum_j weight[j] * table[j, nearest sample to first[j] + rate[j] * k / columns_per_bin].

The Doppler factor `rate` is nearly one, so columns one bin apart read samples one bin apart. Within
a block of bins they can share each term's shift, and the block's sum is then a vector addition of
shifted rows. A table is along (entry, phase, bin), where phase p of n lies p / n above the bin.
"""

import math
from typing import NamedTuple

import numpy as np

from pftoolkit.searches.engine.protocol import Work
from pftoolkit.support.numerics.arrays import Array, aligned
from pftoolkit.support.numerics.jit import lean_kernel, step_kernel

# Samples to a bin in a table that lies between the bins too. A track is then at most 1/16 bin off,
# which costs 0.3 % of the SNR on average.
PHASES = 8
# Rows are added in whole multiples of this many bins, which fill the widest vector registers.
BIN_MULTIPLE = 32
# The kernel takes so many templates and terms at a time. The rows that they read stay in the cache.
_TEMPLATES_AT_ONCE = 64
_TERMS_AT_ONCE = 16
# The most by which a shared shift may be wrong, in bins.
_SHARED_SHIFT_ERROR = 0.027
# The bins that can share a shift under the Earth's Doppler factor, and the most that ever do.
_MAX_BLOCK_BINS = 512


def block_bins(rate: Array) -> int:
    """The most bins that can share a shift. A fast orbit leaves fewer than the Earth's does."""
    largest_doppler = max(np.abs(rate - 1).max(), 1e-9)
    n_bins = 2 * _SHARED_SHIFT_ERROR / largest_doppler
    return int(np.clip(n_bins // BIN_MULTIPLE * BIN_MULTIPLE, BIN_MULTIPLE, _MAX_BLOCK_BINS))


def rounded_up(n_bins: float) -> int:
    """The least whole `BIN_MULTIPLE` that holds so many bins."""
    return BIN_MULTIPLE * math.ceil(n_bins / BIN_MULTIPLE)


def sliding_work(n_terms: int, n_columns: int, columns_per_bin: int) -> Work:
    """The work of one template's sum in one channel."""
    n_bins = math.ceil(n_columns / columns_per_bin)
    n_blocks = math.ceil(n_bins / _MAX_BLOCK_BINS)
    block_size = rounded_up(n_bins / n_blocks)
    n_reads = n_terms * columns_per_bin * n_blocks
    return Work(placements=n_reads, additions=n_reads * block_size)


class _Terms(NamedTuple):
    """The arguments of `RunningSums.add`, with the table flattened."""

    table: Array
    n_phases: int
    width: int
    entries: Array
    first: Array
    rate: Array
    weights: Array


class _Block(NamedTuple):
    """Bins that share their shifts, in the sums from one channel and one template on."""

    first_channel: int
    first_template: int
    first_bin: int  # counted from the first column
    n_used: int
    n_read: int  # that, rounded up to a `BIN_MULTIPLE`


class RunningSums:
    """Sums for some channels, templates and columns.

    Attributes:
        values: along (channel, template, step within a bin, bin). So each channel is a table, whose
            entries are the templates and whose phases are the steps.
    """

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
        # The blocks are of equal size.
        self._block_size = rounded_up(self._n_bins / math.ceil(self._n_bins / max_block_bins))
        self.values = aligned((n_channels, n_templates, columns_per_bin, rounded_up(self._n_bins)))
        self.values[:] = 0

    def add(
        self,
        table: Array,
        entries: Array,
        first: Array,
        rate: Array,
        weights: Array,
        first_channel: int = 0,
        first_template: int = 0,
    ) -> None:
        """Add terms from `table`, as in this module's formula.

        `entries` says which entry of the table each term reads. It, `first` and `rate` are along
        (template, term), and `weights` is along (channel, template, term). All but `first` may
        have one row for all templates.
        """
        _, n_phases, width = table.shape
        by_term = map(np.ascontiguousarray, (entries, first, rate, weights))
        terms = _Terms(table.reshape(-1), n_phases, width, *by_term)
        n_steps = self.values.shape[2]
        starts = aligned((min(len(first), _TEMPLATES_AT_ONCE), n_steps, _TERMS_AT_ONCE), np.int64)
        for first_bin in range(0, self._n_bins, self._block_size):
            n_used = min(self._block_size, self._n_bins - first_bin)
            block = _Block(first_channel, first_template, first_bin, n_used, rounded_up(n_used))
            _slide(terms, block, starts, self.values)

    def by_column(self) -> Array:
        """The finished sums, along (channel, template, column).

        They take over the memory, so nothing can be added after this.
        """
        values = self.values
        del self.values
        n_channels, n_templates, n_steps, n_bins = values.shape
        n_rows = n_channels * n_templates
        flat = values.reshape(-1)
        _interleave(flat, n_rows, self._n_columns, aligned((n_steps, n_bins)))
        return flat[: n_rows * self._n_columns].reshape(n_channels, n_templates, -1)


@lean_kernel
def _interleave(values: Array, n_rows: int, n_columns: int, row: Array) -> None:
    """From along (row, step, bin) to along (row, column), in place. `row` is scratch for one.

    The new rows, even rounded up to whole pairs, are no longer than the old ones. So none
    overwrites a later one.
    """
    n_steps, n_bins = row.shape
    for number in range(n_rows):
        for step in range(n_steps):
            old = np.uint64((number * n_steps + step) * n_bins)
            for k in range(np.uint64(n_bins)):
                row[step, k] = values[old + k]
        new = values[number * n_columns :]
        if n_steps == 2:  # the usual case, whose known stride lets the loop into vector lanes
            for pair in range((n_columns + 1) // 2):
                new[2 * pair] = row[0, pair]
                new[2 * pair + 1] = row[1, pair]
        else:
            for step in range(n_steps):
                for k in range((n_columns - step + n_steps - 1) // n_steps):
                    new[k * n_steps + step] = row[step, k]


@step_kernel
def flat_start(entry: int, position: float, n_phases: int, width: int, n_read: int) -> int:
    """Where in the flattened table `n_read` samples from `position` begin, within the entry."""
    last = (width - n_read) * n_phases
    sample = np.floor(position * n_phases + 0.5)
    sample = sample if sample > 0 else 0.0
    sample = sample if sample < last else last
    column = np.floor((sample + 0.5) * (1 / n_phases))  # sample // n_phases
    phase = sample - column * n_phases
    return int((entry * n_phases + phase) * width + column)


@lean_kernel
def _slide(terms: _Terms, block: _Block, starts: Array, sums: Array) -> None:
    """The kernel of `RunningSums.add`, for `sums` along (channel, template, step, bin)."""
    n_steps = sums.shape[2]
    n_channels, n_weight_rows, _ = terms.weights.shape
    n_templates, n_terms = terms.first.shape
    for first_template in range(0, n_templates, _TEMPLATES_AT_ONCE):
        templates = range(first_template, min(first_template + _TEMPLATES_AT_ONCE, n_templates))
        for first_term in range(0, n_terms, _TERMS_AT_ONCE):
            n_rows = min(_TERMS_AT_ONCE, n_terms - first_term)
            # 1. Find where each template reads each of these terms.
            for template in templates:
                by_step = starts[template - first_template]
                for step in range(n_steps):
                    _place(terms, block, template, first_term, step, by_step)

            # 2. Add those rows to each channel.
            for template in templates:
                for channel in range(n_channels):
                    row = min(template, n_weight_rows - 1)
                    weights = terms.weights[channel, row, first_term:]
                    totals = sums[block.first_channel + channel, block.first_template + template]
                    for step in range(n_steps):
                        own = starts[template - first_template, step]
                        total = totals[step, block.first_bin :]
                        add_rows(terms.table, own, weights, n_rows, 0, block.n_read, total)


@step_kernel
def _place(
    terms: _Terms, block: _Block, template: int, first_term: int, step: int, starts: Array
) -> None:
    """The whole block takes the shift that is exact at its middle."""
    middle = (block.n_used - 1) * 0.5
    bins_up = block.first_bin + middle + step / starts.shape[0]
    rate_row = template if terms.rate.shape[0] > 1 else 0
    entry_row = template if terms.entries.shape[0] > 1 else 0
    for j in range(min(_TERMS_AT_ONCE, terms.first.shape[1] - first_term)):
        term = np.uint64(first_term + j)
        position = terms.first[template, term] + terms.rate[rate_row, term] * bins_up - middle
        entry = terms.entries[entry_row, term]
        starts[step, j] = flat_start(entry, position, terms.n_phases, terms.width, block.n_read)


@step_kernel
def add_rows(
    table: Array, starts: Array, weights: Array, n_rows: int, first: int, stop: int, total: Array
) -> None:
    """total[i] += sum_j weights[j] * table[starts[j] + i], for i from `first` up to `stop`.

    Four rows share each reading of the total. An unsigned index needs no test for being negative,
    which would keep the loop out of vector lanes.
    """
    bins = range(np.uint64(first), np.uint64(stop))
    n_in_fours = n_rows - n_rows % 4
    for j in range(0, n_in_fours, 4):
        s0, w0 = np.uint64(starts[j]), weights[j]
        s1, w1 = np.uint64(starts[j + 1]), weights[j + 1]
        s2, w2 = np.uint64(starts[j + 2]), weights[j + 2]
        s3, w3 = np.uint64(starts[j + 3]), weights[j + 3]
        for i in bins:
            two_added = total[i] + w0 * table[s0 + i] + w1 * table[s1 + i]
            total[i] = two_added + w2 * table[s2 + i] + w3 * table[s3 + i]
    for j in range(n_in_fours, n_rows):
        start, weight = np.uint64(starts[j]), weights[j]
        for i in bins:
            total[i] += weight * table[start + i]
