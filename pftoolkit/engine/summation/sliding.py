"""Slide and add: weighted sums of power along the tracks of many templates.

Frequencies one bin apart have tracks one bin apart, up to the Doppler factor. Within a block of
at most 512 bins they share each SFT's shift, which is then wrong by under 0.03 bin, and a
block's sum is a vector addition of shifted rows. Eight rows are added at a time and stay in
cache for all templates of a call.
"""

import math
from typing import Any

import numpy as np
from numpy import float32, uint64

from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.jit import inlined, kernel

MAX_BLOCK_BINS = 512
PHASES = 8  # a track is then at most 1/16 bin off, which costs 0.3 % on average
LANES = 32
_ROWS_AT_ONCE = 8
_BORDER = 2 * LANES
_SHARED_SHIFT_ERROR = 0.027  # bins


def block_bins(rate: Array) -> int:
    """The most bins that can share a shift. A fast orbit leaves fewer than the Earth's."""
    fitting = 2 * _SHARED_SHIFT_ERROR / max(np.abs(rate - 1).max(), 1e-9)
    return int(np.clip(fitting // LANES * LANES, LANES, MAX_BLOCK_BINS))


class Sums:
    """Running sums along (channel, template, frequency), laid out for `add`."""

    def __init__(
        self, n_channels: int, n_templates: int, n_columns: int, per_bin: int, most: int
    ) -> None:
        self._n_columns, self._n_bins = n_columns, -(-n_columns // per_bin)
        block = LANES * math.ceil(self._n_bins / -(-self._n_bins // most) / LANES)
        shape = -(-self._n_bins // block), n_channels, n_templates, per_bin, block
        self._values = np.zeros(shape, dtype=float32)

    def add(
        self,
        table: Array,
        entries: Array,
        first: Array,
        rate: Array,
        weights: Array,
        channel: int = 0,
    ) -> None:
        """Add terms from `table` (entry, phase, bin), with `weights` (channel, template, term).

        Column k of a template reads its term's entry at `first + rate * k / per_bin` bins.
        """
        _slide(table, entries, first, rate, weights, self._n_bins, channel, self._values)

    def by_frequency(self) -> Array:
        ordered = np.empty((*self._values.shape[1:3], self._n_columns), dtype=float32)
        _interleave(self._values, ordered)
        return ordered


class PowerTable:
    """Power sampled `n_phases` times per bin."""

    def __init__(self, n_sfts: int, n_phases: int, bins: range) -> None:
        # The border takes reads by the lanes past a block's end.
        self._values = np.zeros((n_sfts, n_phases, len(bins) + 2 * _BORDER), dtype=float32)
        self.bins = bins

    @property
    def values(self) -> Array:
        """(SFT, phase, bin), at the frequency bin + phase / n_phases."""
        return self._values[..., _BORDER:-_BORDER]

    def along(self, track: Array, rows: Array | None = None) -> Array:
        """The samples nearest to an exact track, whose last axis runs over the SFTs or `rows`."""
        tracks = np.ascontiguousarray(track, dtype=float).reshape(-1, track.shape[-1])
        rows = np.arange(track.shape[-1]) if rows is None else rows
        return _along(self._values, rows, tracks, self.bins.start - _BORDER).reshape(track.shape)

    def sums(
        self, first: Array, rate: Array, weights: Array, n_frequencies: int, oversample: int
    ) -> Array:
        """Sum weights (sum, template, SFT) times power, giving (sum, template, frequency).

        Frequency k of a template lies at `first + rate * k / oversample` bins in each SFT.
        """
        sums = Sums(*weights.shape[:2], n_frequencies, oversample, block_bins(rate))  # type: ignore[call-arg]
        entries, columns = np.arange(first.shape[1])[None], first - (self.bins.start - _BORDER)
        sums.add(self._values, entries, columns, rate, weights.astype(float32))
        return sums.by_frequency()

    def partial_sums(
        self, rows: Array, bounds: Array, positions: Array, rate: Array, weights: Array, width: int
    ) -> Array:
        """Sums over the stretches `bounds` of the SFTs `rows`, `PHASES` times per bin.

        `positions` (slope, row) are those of the middle of the `width` bins, and `weights` is
        along (sum, row). The result is along (sum, stretch x slope, phase, bin).
        """
        n_entries = (bounds.size - 1) * len(positions)
        sums = np.empty((len(weights), n_entries, PHASES, width), dtype=float32)
        columns = np.ascontiguousarray(positions - (self.bins.start - _BORDER))
        weights = np.ascontiguousarray(weights, dtype=float32)
        _sum_stretches(self._values, rows, bounds, columns, rate, weights, block_bins(rate), sums)
        return sums


@kernel
def _along(table: Array, rows: Array, tracks: Array, first_bin: int) -> Array:
    n_phases, last = table.shape[1], table.shape[2] - 1
    samples = np.empty(tracks.shape, dtype=float32)
    for i in range(tracks.shape[0]):
        for j in range(tracks.shape[1]):
            column, phase = divmod(int(np.rint(tracks[i, j] * n_phases)), n_phases)
            samples[i, j] = table[rows[j], phase, min(max(column - first_bin, 0), last)]
    return samples


@inlined
def _start(entry: int, position: float, n_phases: int, width: int, lanes: int) -> int:
    """Where in the flat table `lanes` samples from `position` begin. It never leaves the entry."""
    sample = min(max(int(position * n_phases + 0.5), 0), (width - lanes) * n_phases)
    column = int((sample + 0.5) * (1 / n_phases))  # spares a division
    return (entry * n_phases + sample - column * n_phases) * width + column


@kernel
def _slide(
    table: Array,
    entries: Array,
    first: Array,
    rate: Array,
    weights: Array,
    n_bins: int,
    channel: int,
    sums: Array,
) -> None:
    """`entries`, `rate` and `weights` may have one row for all templates."""
    n_phases, width, n_terms = table.shape[1], table.shape[2], first.shape[1]
    n_blocks, _, n_templates, per_bin, block = sums.shape
    power = table.reshape(-1)
    starts, factors = np.empty(_ROWS_AT_ONCE, dtype=uint64), np.empty(_ROWS_AT_ONCE, dtype=float32)
    for b in range(n_blocks):
        used = min(block, n_bins - b * block)
        middle, lanes = (used - 1) / 2, -(-used // LANES) * LANES
        for group in range(0, n_terms, _ROWS_AT_ONCE):
            for template in range(n_templates):
                e, r = min(template, len(entries) - 1), min(template, len(rate) - 1)
                w = min(template, weights.shape[1] - 1)
                for step in range(per_bin):
                    k = b * block + middle + step / per_bin
                    for j in range(_ROWS_AT_ONCE):
                        term = min(group + j, n_terms - 1)
                        position = first[template, term] + rate[r, term] * k - middle
                        starts[j] = _start(entries[e, term], position, n_phases, width, lanes)
                    for s in range(len(weights)):
                        for j in range(_ROWS_AT_ONCE):
                            factors[j] = weights[s, w, group + j] if group + j < n_terms else 0
                        _add_rows(
                            power, starts, factors, sums[b, channel + s, template, step], lanes
                        )


@kernel
def _sum_stretches(
    table: Array,
    rows: Array,
    bounds: Array,
    positions: Array,
    rate: Array,
    weights: Array,
    block: int,
    sums: Array,
) -> None:
    n_phases, table_width, width = table.shape[1], table.shape[2], sums.shape[3]
    power, most = table.reshape(-1), np.max(np.diff(bounds)) + _ROWS_AT_ONCE
    starts, factors = (
        np.zeros((PHASES, most), dtype=uint64),
        np.zeros((PHASES, most), dtype=float32),
    )
    counts, totals = (
        np.empty(PHASES, dtype=np.int64),
        np.empty((PHASES, block + LANES), dtype=float32),
    )
    for entry in range(sums.shape[1]):
        stretch, slope = divmod(entry, len(positions))
        for first in range(0, width, block):
            used = min(block, width - first)
            lanes, middle = used + LANES // 2 * (n_phases == 1), (used - 1) / 2
            for s in range(len(weights)):
                counts[:] = 0
                for i in range(bounds[stretch], bounds[stretch + 1]):
                    position = (
                        positions[slope, i] + rate[i] * (first + middle - width // 2) - middle
                    )
                    if n_phases == 1:
                        # Tracks in the same eighth of a bin step to the next bin at the same
                        # phase, so each such class is summed once.
                        own = int((position + 0.5) * PHASES) % PHASES
                        starts[own, counts[own]] = _start(rows[i], position, 1, table_width, lanes)
                        factors[own, counts[own]] = weights[s, i]
                        counts[own] += 1
                    else:
                        for own in range(PHASES):
                            place = position + own / PHASES
                            starts[own, counts[own]] = _start(
                                rows[i], place, n_phases, table_width, lanes
                            )
                            factors[own, counts[own]] = weights[s, i]
                            counts[own] += 1
                totals[:] = 0
                for own in range(PHASES):
                    factors[own, counts[own] : counts[own] + _ROWS_AT_ONCE] = 0
                    starts[own, counts[own] : counts[own] + _ROWS_AT_ONCE] = 0
                    for j in range(0, counts[own], _ROWS_AT_ONCE):
                        _add_rows(power, starts[own, j:], factors[own, j:], totals[own], lanes)
                _combine(totals, n_phases == 1, sums[s, entry], uint64(first), uint64(used))


@inlined
def _combine(totals: Array, are_classes: bool, sums: Array, first: Any, used: Any) -> None:
    if not are_classes:
        for phase in range(PHASES):
            for i in range(used):
                sums[phase, first + i] = totals[phase, i]
        return
    for i in range(used):
        low = totals[0, i] + totals[1, i] + totals[2, i] + totals[3, i]
        sums[0, first + i] = low + totals[4, i] + totals[5, i] + totals[6, i] + totals[7, i]
    for phase in range(1, PHASES):
        before, after, moving = sums[phase - 1], sums[phase], totals[PHASES - phase]
        for i in range(used):
            after[first + i] = before[first + i] + moving[i + uint64(1)] - moving[i]


@inlined
def _eight(values: Array) -> Any:
    """A tuple stays in registers, where an array would be read again after every store."""
    return values[0], values[1], values[2], values[3], values[4], values[5], values[6], values[7]


@inlined
def _add_rows(power: Array, starts: Array, factors: Array, total: Array, n_lanes: int) -> None:
    s, w = _eight(starts), _eight(factors)
    for i in range(uint64(n_lanes)):
        low = total[i] + w[0] * power[s[0] + i] + w[1] * power[s[1] + i] + w[2] * power[s[2] + i]
        high = w[3] * power[s[3] + i] + w[4] * power[s[4] + i] + w[5] * power[s[5] + i]
        total[i] = low + high + w[6] * power[s[6] + i] + w[7] * power[s[7] + i]


@kernel
def _interleave(sums: Array, ordered: Array) -> None:
    n_blocks, n_channels, n_templates, per_bin, block = sums.shape
    for channel in range(n_channels):
        for template in range(n_templates):
            for b in range(n_blocks):
                own, out = (
                    sums[b, channel, template],
                    ordered[channel, template, b * block * per_bin :],
                )
                n_columns = min(out.size, block * per_bin)
                paired = n_columns // 2 if per_bin == 2 else 0  # the default, which vectorises
                for i in range(paired):
                    out[uint64(2 * i)], out[uint64(2 * i + 1)] = (
                        own[0, uint64(i)],
                        own[1, uint64(i)],
                    )
                for step in range(per_bin):
                    for i in range(paired, (n_columns - step + per_bin - 1) // per_bin):
                        out[i * per_bin + step] = own[step, i]


@kernel
def loudest_rows(snr: Array) -> tuple[Array, Array]:
    """Each column's maximum, and the first row that has it."""
    best, where = snr[0].copy(), np.zeros(snr.shape[1], dtype=np.int32)
    for row in range(1, len(snr)):
        for i in range(uint64(best.size)):
            value, is_louder = snr[row, i], snr[row, i] > best[i]
            where[i] = np.int32(row) if is_louder else where[i]
            best[i] = value if is_louder else best[i]
    return best, where
