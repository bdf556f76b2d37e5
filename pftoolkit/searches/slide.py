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
_ROWS_AT_ONCE = 8
_LANES = 32
_BORDER = 2 * _LANES


class PowerTable:
    """Power sampled `n_phases` times per bin, laid out for `sums`."""

    def __init__(self, n_sfts: int, n_phases: int, bins: range) -> None:
        # The border takes reads by the lanes past a block's end.
        self._values = np.zeros((n_sfts, n_phases, len(bins) + 2 * _BORDER), dtype=float32)
        self.bins = bins

    @property
    def values(self) -> Array:
        """(SFT, phase, bin), at the frequency bin + phase / n_phases."""
        return self._values[..., _BORDER:-_BORDER]

    def along(self, track: Array) -> Array:
        """The samples nearest to an exact track, whose last axis runs over SFTs."""
        rows = np.ascontiguousarray(track, dtype=float).reshape(-1, track.shape[-1])
        return _along(self._values, rows, self.bins.start).reshape(track.shape)

    def sums(
        self, first: Array, stretch: Array, weights: Array, n_frequencies: int, oversample: int
    ) -> Array:
        """Sum weights (sum, template, SFT) times power, giving (sum, template, frequency).

        Frequency k of a template lies at `first + stretch * k / oversample` bins in each SFT.
        """
        n_bins = -(-n_frequencies // oversample)
        n_blocks = -(-n_bins // MAX_BLOCK_BINS)
        block = _LANES * math.ceil(n_bins / n_blocks / _LANES)
        sums = np.zeros((-(-n_bins // block), *weights.shape[:2], oversample, block), dtype=float32)
        columns = first - (self.bins.start - _BORDER)
        _slide(self._values, columns, stretch, weights.astype(float32), n_bins, sums)
        return _interleave(sums, n_frequencies)


@kernel
def _along(table: Array, tracks: Array, first_bin: int) -> Array:
    n_phases, last = table.shape[1], table.shape[2] - 1
    samples = np.empty(tracks.shape, dtype=float32)
    for row in range(tracks.shape[0]):
        for sft in range(tracks.shape[1]):
            column, phase = divmod(int(np.rint(tracks[row, sft] * n_phases)), n_phases)
            samples[row, sft] = table[sft, phase, min(max(column - first_bin + _BORDER, 0), last)]
    return samples


@kernel
def _slide(
    table: Array, first: Array, stretch: Array, weights: Array, n_bins: int, sums: Array
) -> None:
    n_sfts, n_phases, width = table.shape
    n_blocks, n_sums, n_templates, oversample, block = sums.shape
    power = table.reshape(-1)
    starts, factors = np.empty(_ROWS_AT_ONCE, dtype=uint64), np.empty(_ROWS_AT_ONCE, dtype=float32)
    for b in range(n_blocks):
        used = min(block, n_bins - b * block)
        middle, lanes = (used - 1) / 2, -(-used // _LANES) * _LANES
        for group in range(0, n_sfts, _ROWS_AT_ONCE):
            for template in range(n_templates):
                for step in range(oversample):
                    k = b * block + middle + step / oversample
                    for j in range(_ROWS_AT_ONCE):
                        sft = min(group + j, n_sfts - 1)
                        position = first[template, sft] + stretch[template, sft] * k - middle
                        sample = int(position * n_phases + 0.5)
                        column = int((sample + 0.5) * (1 / n_phases))  # spares a division
                        starts[j] = (sft * n_phases + sample - column * n_phases) * width + column
                    for s in range(n_sums):
                        for j in range(_ROWS_AT_ONCE):
                            factors[j] = (
                                weights[s, template, group + j] if group + j < n_sfts else 0
                            )
                        _add_rows(power, starts, factors, sums[b, s, template, step], lanes)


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


def _interleave(sums: Array, n_frequencies: int) -> Array:
    n_blocks, n_sums, n_templates, oversample, block = sums.shape
    ordered = np.empty((n_sums, n_templates, n_blocks, block, oversample), dtype=float32)
    for step in range(oversample):
        ordered[..., step] = np.moveaxis(sums[..., step, :], 0, 2)
    return ordered.reshape(n_sums, n_templates, -1)[..., :n_frequencies]
