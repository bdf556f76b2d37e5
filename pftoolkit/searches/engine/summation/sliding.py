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
from pftoolkit.support.numerics.formulas import formula
from pftoolkit.support.numerics.jit import inlined, lean_kernel, to_fit_registers
from pftoolkit.support.numerics.lanes import LANES, Lanes, as_type, lanes_from, smaller, zipped

# Samples to a bin in a table that lies between the bins too. A track is then at most 1/16 bin off,
# which costs 0.3 % of the SNR on average.
PHASES = 8
# Rows are added in whole multiples of this many bins.
BIN_MULTIPLE = 2 * LANES
# The kernel works on this many templates and bins at a time, and on `LANES` terms. The sums of one
# template then fit in the registers, and the part of the table that they read fits in the cache.
_TEMPLATES_AT_ONCE = 64
_TILE_BINS = to_fit_registers(wide=8 * LANES, narrow=4 * LANES)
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
    """Bins that share their shifts."""

    number: int
    first_bin: int  # counted from the first column
    n_used: int
    n_read: int  # that, rounded up to a `BIN_MULTIPLE`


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
        # The blocks are of equal size.
        even_size = self._n_bins / math.ceil(self._n_bins / max_block_bins)
        block_size = rounded_up(even_size)
        n_blocks = math.ceil(self._n_bins / block_size)
        shape = (n_channels, n_templates, n_blocks, columns_per_bin, block_size)
        self._values = aligned(shape)
        self._values[:] = 0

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
        _, n_phases, width = table.shape
        by_term = map(np.ascontiguousarray, (entries, first, rate, weights))
        terms = _Terms(table.reshape(-1), n_phases, width, *by_term)
        _, n_templates, n_blocks, columns_per_bin, block_size = self._values.shape
        starts = aligned((min(n_templates, _TEMPLATES_AT_ONCE), columns_per_bin, LANES), np.int64)
        for number in range(n_blocks):
            first_bin = number * block_size
            n_used = min(block_size, self._n_bins - first_bin)
            block = _Block(number, first_bin, n_used, rounded_up(n_used))
            _slide(terms, block, starts, self._values[first_channel:])

    def by_column(self) -> Array:
        """The finished sums. They may take over the memory, so nothing can be added after this."""
        values = self._values
        del self._values
        n_channels, n_templates, _, columns_per_bin, _ = values.shape
        if columns_per_bin != 2:
            ordered = values.swapaxes(3, 4).reshape(n_channels, n_templates, -1)
            return np.ascontiguousarray(ordered[..., : self._n_columns])

        # Two columns to a bin is the default. It gets a kernel, which needs no second large array.
        by_row = values.reshape(n_channels * n_templates, *values.shape[2:])
        ordered = values.reshape(-1)[: len(by_row) * self._n_columns]
        _interleave(by_row, aligned((by_row[0].size,)), ordered.reshape(len(by_row), -1))
        return ordered.reshape(n_channels, n_templates, -1)


@formula
def flat_start(entry: Lanes, position: Lanes, n_phases: int, width: int, n_read: int) -> Lanes:
    """Where in the flattened table `n_read` samples from `position` begin, within the entry."""
    nearest = np.floor(position * n_phases + 0.5)
    sample = np.minimum(np.maximum(nearest, 0), (width - n_read) * n_phases)
    column = np.floor((sample + 0.5) * (1 / as_type(n_phases, float)))  # sample // n_phases
    phase = sample - column * n_phases
    return ((entry * n_phases + phase) * width + column).astype(np.int64)


@lean_kernel
def _slide(terms: _Terms, block: _Block, starts: Array, sums: Array) -> None:
    """The kernel of `RunningSums.add`, for `sums` along (channel, template, block, step, bin)."""
    _, n_templates, _, n_steps, _ = sums.shape
    n_channels, n_weight_rows, _ = terms.weights.shape
    n_terms = terms.first.shape[1]
    for first_template in range(0, n_templates, _TEMPLATES_AT_ONCE):
        templates = range(first_template, smaller(first_template + _TEMPLATES_AT_ONCE, n_templates))
        for first_term in range(0, n_terms, LANES):
            n_rows = smaller(LANES, n_terms - first_term)
            # 1. Find where each template reads each of these terms.
            for template in templates:
                for step in range(n_steps):
                    _place(
                        terms, block, template, first_term, step, starts[template - first_template]
                    )

            # 2. Add those rows to each channel, a tile at a time.
            for first in range(0, block.n_read, _TILE_BINS):
                stop = smaller(first + _TILE_BINS, block.n_read)
                for template in templates:
                    for channel in range(n_channels):
                        row = smaller(template, n_weight_rows - 1)
                        weights = terms.weights[channel, row, first_term:]
                        for step in range(n_steps):
                            own = starts[template - first_template, step]
                            total = sums[channel, template, block.number, step]
                            add_rows(terms.table, own, weights, n_rows, first, stop, total)


@formula
def _place(
    terms: _Terms, block: _Block, template: int, first_term: int, step: int, starts: Array
) -> None:
    """The whole block takes the shift that is exact at its middle. The lanes are the terms."""

    def of_template(values: Array) -> Lanes:
        row = np.minimum(template, values.shape[0] - 1)
        return values[row, lanes_from(first_term, terms.first.shape[1])]

    middle = (block.n_used - 1) * 0.5
    bins_up = block.first_bin + middle + as_type(step, float) / starts.shape[0]
    position = of_template(terms.first) + of_template(terms.rate) * bins_up - middle
    entries = of_template(terms.entries)
    starts[step] = flat_start(entries, position, terms.n_phases, terms.width, block.n_read)


@inlined
def add_rows(
    table: Array, starts: Array, weights: Array, n_rows: int, first: int, stop: int, total: Array
) -> None:
    """total[i] += sum_j weights[j] * table[starts[j] + i], for i from `first` up to `stop`."""
    while first + _TILE_BINS <= stop:
        tile = _read(total, first, _TILE_BINS)
        for j in range(n_rows):
            tile = _plus_row(tile, table, starts, weights, j, first)
        _write(total, first, tile)
        first += _TILE_BINS
    while first < stop:
        rest = _read(total, first, BIN_MULTIPLE)
        for j in range(n_rows):
            rest = _plus_row(rest, table, starts, weights, j, first)
        _write(total, first, rest)
        first += BIN_MULTIPLE


@formula
def _read(total: Array, first: int, n_bins: int) -> list[Lanes]:
    return [total[lanes_from(first + i)] for i in range(0, n_bins, LANES)]


@formula
def _plus_row(
    sums: list[Lanes], table: Array, starts: Array, weights: Array, j: int, first: int
) -> list[Lanes]:
    start = starts[j] + first
    weight = weights[j]
    return [each + weight * table[lanes_from(start + LANES * i)] for i, each in enumerate(sums)]


@formula
def _write(total: Array, first: int, sums: list[Lanes]) -> None:
    for i, each in enumerate(sums):
        total[lanes_from(first + LANES * i)] = each


@lean_kernel
def _interleave(sums: Array, scratch: Array, ordered: Array) -> None:
    """Put `sums` along (row, block, step, bin) into the order of the columns.

    `ordered` may begin where they do. Its rows are no longer, so none overwrites a later one.
    """
    n_rows, n_blocks, _, block_size = sums.shape
    for row in range(n_rows):
        for block in range(n_blocks):
            for first_bin in range(0, block_size, LANES):
                _zip_steps(sums, row, block, first_bin, scratch)
        for column in range(0, ordered.shape[1], LANES):
            _copy_columns(scratch, column, ordered, row)


@formula
def _zip_steps(sums: Array, row: int, block: int, first_bin: int, columns: Array) -> None:
    steps = [sums[row, block, step, lanes_from(first_bin)] for step in range(2)]
    first_column = 2 * (block * sums.shape[3] + first_bin)
    for i, in_order in enumerate(zipped(*steps)):
        columns[lanes_from(first_column + LANES * i)] = in_order


@formula
def _copy_columns(columns: Array, first: int, ordered: Array, row: int) -> None:
    ordered[row, lanes_from(first, ordered.shape[1])] = columns[lanes_from(first)]
