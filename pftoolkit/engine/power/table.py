"""A table of each SFT's power, and its sums along tracks and over stretches."""

import numpy as np
from numpy import float32, uint64

from pftoolkit.engine.summation.sliding import (
    LANES,
    PHASES,
    ROWS_AT_ONCE,
    RunningSums,
    add_rows,
    block_bins,
    flat_start,
)
from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.jit import inlined, kernel

# Empty bins on each side of the table, which take the reads of lanes past a block's end.
_BORDER = 2 * LANES


class PowerTable:
    """Power for each SFT, sampled `n_phases` times in each of `bins`. It starts as zeros."""

    def __init__(self, n_sfts: int, n_phases: int, bins: range) -> None:
        self._padded = np.zeros((n_sfts, n_phases, len(bins) + 2 * _BORDER), dtype=float32)
        self._first_bin = bins.start - _BORDER
        self.n_phases = n_phases

    @property
    def values(self) -> Array:
        """A view along (SFT, phase, bin), at the frequency bin + phase / n_phases."""
        return self._padded[..., _BORDER:-_BORDER]

    def along(self, track: Array, sfts: Array | None = None) -> Array:
        """The samples nearest to tracks in bins, whose last axis is over all SFTs or `sfts`."""
        n_sfts = track.shape[-1]
        tracks = np.ascontiguousarray(track, dtype=float).reshape(-1, n_sfts)
        rows = np.arange(n_sfts) if sfts is None else sfts
        return _nearest_samples(self._padded, rows, tracks, self._first_bin).reshape(track.shape)

    def sums(
        self, first: Array, rate: Array, weights: Array, n_columns: int, columns_per_bin: int
    ) -> Array:
        """Sums of power times `weights` (channel, template, SFT), for each template's columns.

        Column k of a template lies at `first + rate * k / columns_per_bin` bins in each SFT. The
        result is along (channel, template, column).
        """
        n_channels, n_templates, n_sfts = weights.shape
        sums = RunningSums(n_channels, n_templates, n_columns, columns_per_bin, block_bins(rate))
        entries = np.arange(n_sfts)[None]
        sums.add(self._padded, entries, first - self._first_bin, rate, weights.astype(float32))
        return sums.by_column()

    def partial_sums(
        self, sfts: Array, bounds: Array, tracks: Array, rate: Array, weights: Array, width: int
    ) -> Array:
        """Sums over each stretch for `width` bins about each track, `PHASES` times to a bin.

        The stretches begin at the `bounds` among `sfts`. `tracks` is in bins along (slope, SFT),
        and `weights` is along (channel, SFT). The result is along (channel, stretch and slope,
        phase, bin).
        """
        n_entries = (bounds.size - 1) * len(tracks)
        sums = np.empty((len(weights), n_entries, PHASES, width), dtype=float32)
        positions = np.ascontiguousarray(tracks - self._first_bin)
        weights = np.ascontiguousarray(weights, dtype=float32)
        _sum_stretches(self._padded, sfts, bounds, positions, rate, weights, block_bins(rate), sums)
        return sums


@kernel
def _nearest_samples(table: Array, rows: Array, tracks: Array, first_bin: int) -> Array:
    _, n_phases, width = table.shape
    samples = np.empty(tracks.shape, dtype=float32)
    for i in range(tracks.shape[0]):
        for j in range(tracks.shape[1]):
            nearest_bin, phase = divmod(int(np.rint(tracks[i, j] * n_phases)), n_phases)
            column = min(max(nearest_bin - first_bin, 0), width - 1)
            samples[i, j] = table[rows[j], phase, column]
    return samples


@kernel
def _sum_stretches(
    table: Array,
    rows: Array,
    bounds: Array,
    positions: Array,
    rate: Array,
    weights: Array,
    block_size: int,
    sums: Array,
) -> None:
    """The kernel of `PowerTable.partial_sums`. The plain formula, over a stretch's SFTs i, is

        sums[phase, k] = sum_i weights[i] * table[i, nearest sample to x],
        x = positions[i] + rate[i] * (k - width // 2) + phase / PHASES.

    The rows to add are first sorted into `PHASES` lists. For a table with samples between the
    bins, each phase has its own list of all the SFTs. For a table of whole bins, an SFT is in one
    list only, by where in a bin its track lies, and `_combine_classes` makes the phases from those.
    """
    _, n_phases, table_width = table.shape
    width = sums.shape[3]
    has_whole_bins = n_phases == 1
    flat_table = table.reshape(-1)

    longest_list = np.max(np.diff(bounds)) + ROWS_AT_ONCE
    starts = np.zeros((PHASES, longest_list), dtype=uint64)
    factors = np.zeros((PHASES, longest_list), dtype=float32)
    counts = np.empty(PHASES, dtype=np.int64)
    totals = np.empty((PHASES, block_size + LANES), dtype=float32)

    for entry in range(sums.shape[1]):
        stretch, slope = divmod(entry, len(positions))
        for first in range(0, width, block_size):
            n_used = min(block_size, width - first)
            middle = (n_used - 1) / 2
            # Combining the classes reads one bin further.
            n_lanes = n_used + LANES // 2 * has_whole_bins
            for channel in range(len(weights)):
                # 1. List the rows, with the shift that is exact at the middle of the block.
                counts[:] = 0
                for i in range(bounds[stretch], bounds[stretch + 1]):
                    position = (
                        positions[slope, i] + rate[i] * (first + middle - width // 2) - middle
                    )
                    if has_whole_bins:
                        group = int((position + 0.5) * PHASES) % PHASES
                        start = flat_start(rows[i], position, 1, table_width, n_lanes)
                        starts[group, counts[group]] = start
                        factors[group, counts[group]] = weights[channel, i]
                        counts[group] += 1
                    else:
                        for group in range(PHASES):
                            shifted = position + group / PHASES
                            start = flat_start(rows[i], shifted, n_phases, table_width, n_lanes)
                            starts[group, counts[group]] = start
                            factors[group, counts[group]] = weights[channel, i]
                            counts[group] += 1

                # 2. Add each list, filled up with rows of no weight.
                totals[:] = 0
                for group in range(PHASES):
                    count = counts[group]
                    factors[group, count : count + ROWS_AT_ONCE] = 0
                    starts[group, count : count + ROWS_AT_ONCE] = 0
                    total = totals[group]
                    for j in range(0, count, ROWS_AT_ONCE):
                        add_rows(flat_table, starts[group, j:], factors[group, j:], total, n_lanes)

                # 3. Write the block out.
                if has_whole_bins:
                    _combine_classes(totals, sums[channel, entry], uint64(first), uint64(n_used))
                else:
                    _copy_phases(totals, sums[channel, entry], uint64(first), uint64(n_used))


@inlined
def _copy_phases(totals: Array, sums: Array, first: uint64, n_used: uint64) -> None:
    for phase in range(PHASES):
        for i in range(n_used):
            sums[phase, first + i] = totals[phase, i]


@inlined
def _combine_classes(totals: Array, sums: Array, first: uint64, n_used: uint64) -> None:
    """Make every phase from the sums of the SFTs whose tracks lie in each eighth of a bin.

    At phase 0 the sum is that of all classes. With each further phase, one more class steps to the
    next bin, starting with the one that lies highest.
    """
    for i in range(n_used):
        low = totals[0, i] + totals[1, i] + totals[2, i] + totals[3, i]
        sums[0, first + i] = low + totals[4, i] + totals[5, i] + totals[6, i] + totals[7, i]
    for phase in range(1, PHASES):
        before = sums[phase - 1]
        after = sums[phase]
        stepping = totals[PHASES - phase]
        for i in range(n_used):
            after[first + i] = before[first + i] + stepping[i + uint64(1)] - stepping[i]
