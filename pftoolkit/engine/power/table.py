"""A table of each SFT's power, and its sums along tracks and over stretches."""

from typing import NamedTuple

import numpy as np
from numpy import float32

from pftoolkit.engine.summation.sliding import (
    BIN_MULTIPLE,
    PHASES,
    RunningSums,
    add_rows,
    block_bins,
    flat_start,
)
from pftoolkit.numerics.arrays import Array, aligned
from pftoolkit.numerics.formulas import formula
from pftoolkit.numerics.jit import lean_kernel
from pftoolkit.numerics.lanes import LANES, lanes_from, smaller

# Empty bins on each side of the table, which take the reads past the last track. Those of a
# partial sum go furthest: by its spare bins, by its rounding up, and by the rows' own.
_BORDER = 3 * BIN_MULTIPLE


class _Stretches(NamedTuple):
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
        places = np.empty(tracks.shape, dtype=np.int64)
        _find_nearest(self._padded, np.ascontiguousarray(rows), tracks, self._first_bin, places)
        return np.take(self._padded, places, mode="clip").reshape(track.shape)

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
        sums = aligned((len(weights), n_entries, PHASES, width))
        stretches = _Stretches(
            self._padded.reshape(-1),
            *self._padded.shape[1:],
            sfts=sfts,
            bounds=bounds,
            positions=np.ascontiguousarray(tracks - self._first_bin),
            rate=rate,
            weights=np.ascontiguousarray(weights, dtype=float32),
        )
        block_size = block_bins(rate)
        longest = np.diff(bounds).max()
        lists = _Lists(
            starts=np.empty((PHASES, longest), np.int64),
            factors=np.empty((PHASES, longest), float32),
            counts=np.empty(PHASES, np.int64),
            totals=aligned((PHASES, block_size + BIN_MULTIPLE)),
        )
        _sum_stretches(stretches, block_size, lists, sums)
        return sums


@lean_kernel
def _find_nearest(table: Array, rows: Array, tracks: Array, first_bin: int, places: Array) -> None:
    """Where in the flattened table the tracks' nearest samples lie, or else those at its edge."""
    for i in range(tracks.shape[0]):
        for j in range(0, tracks.shape[1], LANES):
            _write_places(table, rows, tracks, first_bin, i, j, places)


@formula
def _write_places(
    table: Array, rows: Array, tracks: Array, first_bin: int, i: int, j: int, places: Array
) -> None:
    _, n_phases, width = table.shape
    sfts = lanes_from(j, tracks.shape[1])
    position = np.rint(tracks[i, sfts] * n_phases) / n_phases - first_bin
    places[i, sfts] = flat_start(rows[sfts], position, n_phases, width, 1)


@lean_kernel
def _sum_stretches(stretches: _Stretches, block_size: int, lists: _Lists, sums: Array) -> None:
    """The kernel of `PowerTable.partial_sums`. The plain formula, over a stretch's SFTs i, is

        sums[phase, k] = sum_i weights[i] * table[i, nearest sample to x],
        x = positions[i] + rate[i] * (k - width // 2) + phase / PHASES.

    The rows to add are first sorted into `PHASES` lists. For a table with samples between the
    bins, each phase has its own list of all the SFTs. For a table of whole bins, an SFT is in one
    list only, by where in a bin its track lies, and `_combine_classes` makes the phases from those.
    """
    n_channels, n_entries, _, width = sums.shape
    n_slopes = stretches.positions.shape[0]
    has_whole_bins = stretches.n_phases == 1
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
                for i in range(stretches.bounds[stretch], stretches.bounds[stretch + 1]):
                    from_centre = stretches.rate[i] * (first + middle - width // 2)
                    position = stretches.positions[slope, i] + from_centre - middle
                    if has_whole_bins:
                        group = int((position + 0.5) * PHASES) % PHASES
                        _append(lists, group, stretches, channel, i, position, n_read)
                    else:
                        for group in range(PHASES):
                            shifted = position + group / PHASES
                            _append(lists, group, stretches, channel, i, shifted, n_read)

                # 2. Add each list.
                for group in range(PHASES):
                    total = lists.totals[group]
                    for k in range(0, n_read, LANES):
                        _clear(total, k)
                    starts = lists.starts[group]
                    factors = lists.factors[group]
                    add_rows(
                        stretches.table, starts, factors, lists.counts[group], 0, n_read, total
                    )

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
    stretches: _Stretches,
    channel: int,
    i: int,
    position: float,
    n_read: int,
) -> None:
    """Put SFT i, read from `position` on, at the end of one list."""
    count = lists.counts[group]
    lists.starts[group, count] = flat_start(
        stretches.sfts[i], position, stretches.n_phases, stretches.table_width, n_read
    )
    lists.factors[group, count] = stretches.weights[channel, i]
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
