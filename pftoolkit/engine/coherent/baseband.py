"""Turning SFTs back into time series with a template's phase removed, and those into power."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy import float32, uint64

from pftoolkit.numerics import polynomials
from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.jit import inlined, kernel

PHASES = 4  # samples of the power to a resolution bin
GUARD = 4  # resolution bins on each side, for the interpolation


def _half_sample_taps() -> Any:
    """The eight symmetric taps that best interpolate a spectrum which is oversampled twice."""
    terms = 2 * np.cos(np.outer(np.linspace(0, np.pi / 2, 64), np.arange(4) + 0.5))
    return tuple(np.linalg.solve(terms.T @ terms, terms.sum(axis=0)).astype(float32))


_TAPS = _half_sample_taps()


class Series(NamedTuple):
    """Sample m of an SFT lies at (m + `lag`) / n of its length. Their mean is the matched z."""

    values: Array  # (SFT, n), less the frequency `first_bin`
    first_bin: Array
    lag: Array

    @classmethod
    def around(
        cls, bins: Array, origin: int, rows: Array, track: Array, count: int, lag: Any = 0.5
    ) -> "Series":
        """From `count` of the whitened `bins`, which start at the bin `origin`."""
        first = np.clip(np.rint(track).astype(int) - count // 2 - origin, 0, bins.shape[1] - count)
        lag = lag + np.zeros(rows.size)
        gathered = _gather(bins.view(float32), rows, first, lag, count).view(np.complex64)
        return cls(scipy.fft.ifft(gathered, overwrite_x=True), first + origin, lag)

    def _rotation(self, track: Array, cycles: Array) -> tuple[Array, Array]:
        """The phase to remove at the first sample, and from one to the next, in cycles."""
        step = (track - self.first_bin) / self.values.shape[1]
        return polynomials.off_centre(cycles - track / 2 + step * self.lag), step

    def demodulated(self, track: Array, cycles: Array, n_parts: int) -> Array:
        """z in `n_parts` parts of each SFT. `track` in bins and `cycles` are at the midpoints."""
        parts = _demodulate(self.values.view(float32), *self._rotation(track, cycles), n_parts)
        return parts.view(np.complex64)

    def spectra(
        self, track: Array, cycles: Array, gains: Array, stretch: Array, slot: Array, n_slots: int
    ) -> Array:
        """Fa and Fb along (stretch, 2, half resolution bins above `track`).

        `slot` is each SFT's first sample in its `stretch`, which has room for `n_slots` SFTs.
        """
        length = n_slots * self.values.shape[1]
        padded = np.zeros((stretch[-1] + 1, 2, 2 * length), np.complex64)
        # With time zero in the middle, the spectrum is smooth enough to interpolate.
        given = *self._rotation(track, cycles), gains, stretch, slot - length // 2
        _place(self.values.view(float32), *given, padded.view(float32))
        return scipy.fft.fft(padded, overwrite_x=True)


def fill_power(spectra: Array, mean: Array, table: Array) -> None:
    """|Fa|^2 + |Fb|^2 - mean into `table` (stretch, phase, bin), from `GUARD` bins up."""
    if (needed := 2 * (table.shape[2] + 2 * GUARD)) > spectra.shape[2]:
        spectra = np.take(spectra, np.arange(needed), axis=2, mode="wrap")
    _fill_power(spectra.view(float32), _TAPS, mean.astype(float32), table)


@inlined
def _rotate(values: Array, start: Any, step: Any, out: Array) -> None:
    """Multiply (re, im) pairs by exp(2 pi i (start + step m))."""
    for m in range(uint64(out.size // 2)):
        cos, sin = polynomials.phasor(start + step * m)
        real, imaginary = values[uint64(2) * m], values[uint64(2) * m + uint64(1)]
        out[uint64(2) * m] = real * cos - imaginary * sin
        out[uint64(2) * m + uint64(1)] = real * sin + imaginary * cos


@kernel
def _gather(bins: Array, rows: Array, first: Array, lag: Array, count: int) -> Array:
    gathered = np.empty((rows.size, 2 * count), float32)
    for i in range(rows.size):
        own, out = bins[rows[i], 2 * first[i] :], gathered[i]
        if abs(lag[i]) > 1e-6:
            _rotate(own, 0.0, lag[i] / count, out)
        else:
            for m in range(uint64(out.size)):
                out[m] = own[m]
    return gathered


@kernel
def _demodulate(values: Array, start: Array, step: Array, n_parts: int) -> Array:
    parts, turned = np.zeros((len(values), 2 * n_parts), float32), np.empty_like(values[0])
    size = values.shape[1] // 2 // n_parts
    for i in range(len(values)):
        _rotate(values[i], -start[i], -step[i], turned)
        for part in range(n_parts):
            real = imaginary = float32(0)
            for m in range(part * size, (part + 1) * size):
                real += turned[2 * m]
                imaginary += turned[2 * m + 1]
            parts[i, 2 * part], parts[i, 2 * part + 1] = real, imaginary
    return parts


@kernel
def _place(
    values: Array, start: Array, step: Array, gains: Array, stretch: Array, slot: Array, out: Array
) -> None:
    turned = np.empty_like(values[0])
    for i in range(len(values)):
        _rotate(values[i], -start[i], -step[i], turned)
        n_before = min(max(-2 * slot[i], 0), turned.size)  # negative times wrap to the end
        for side in range(2):
            gain, row = float32(gains[side, i]), out[stretch[i], side]
            early, late = row[2 * slot[i] :], row[max(2 * slot[i], 0) :]
            for m in range(uint64(n_before)):
                early[m] += gain * turned[m]
            for m in range(uint64(turned.size - n_before)):
                late[m] += gain * turned[m + uint64(n_before)]


@kernel
def _fill_power(spectra: Array, taps: Any, mean: Array, table: Array) -> None:
    n_values = 4 * table.shape[2]
    squares = np.empty((2, n_values), float32)
    on_grid, between = squares[0], squares[1]
    for stretch in range(len(table)):
        squares[:] = 0
        for side in range(2):
            x = spectra[stretch, side, 4 * GUARD - 6 :]
            for i in range(uint64(n_values)):
                own = x[i + uint64(6)]
                near = taps[0] * (own + x[i + uint64(8)])
                near += taps[1] * (x[i + uint64(4)] + x[i + uint64(10)])
                far = taps[2] * (x[i + uint64(2)] + x[i + uint64(12)])
                far += taps[3] * (x[i] + x[i + uint64(14)])
                on_grid[i] += own * own
                between[i] += (near + far) * (near + far)
        out, level = table[stretch], mean[stretch]
        for k in range(uint64(table.shape[2])):
            j = uint64(4) * k
            out[0, k] = on_grid[j] + on_grid[j + uint64(1)] - level
            out[1, k] = between[j] + between[j + uint64(1)] - level
            out[2, k] = on_grid[j + uint64(2)] + on_grid[j + uint64(3)] - level
            out[3, k] = between[j + uint64(2)] + between[j + uint64(3)] - level
