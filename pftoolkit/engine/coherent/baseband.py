"""Turning SFTs back into time series with a template's phase removed, and those into power.

An inverse FFT of the bins around a track gives a short complex series for each SFT. Removing the
template's phase and adding the samples gives z of docs/coherent.md. Laying a stretch's series end
to end and taking one FFT gives Fa and Fb at all nearby frequencies at once.

The kernels see complex numbers as (real, imaginary) pairs of float32, which lets them vectorise.
"""

from typing import NamedTuple

import numpy as np
import scipy
from numpy import float32, uint64

from pftoolkit.numerics import polynomials
from pftoolkit.numerics.arrays import Array, Values
from pftoolkit.numerics.jit import inlined, kernel, reduction

# Samples of the power to a resolution bin. The FFT gives two, and the others are interpolated.
PHASES = 4
# Resolution bins that the interpolation may read on each side of a table.
GUARD_BINS = 4
# The interpolation reads this many samples on each side.
_N_TAPS = 4


def _half_sample_taps() -> tuple[float32, ...]:
    """The weights of the nearest pairs of samples that best give the value between two.

    The spectrum is oversampled twice, so the fit need only hold up to half the Nyquist frequency.
    """
    frequencies = np.linspace(0, np.pi / 2, 64)
    responses = 2 * np.cos(np.outer(frequencies, np.arange(_N_TAPS) + 0.5))
    taps = np.linalg.solve(responses.T @ responses, responses.sum(axis=0))
    return tuple(taps.astype(float32))


_TAPS = _half_sample_taps()


class Basebands(NamedTuple):
    """A time series for each of some SFTs, made from the bins around a track.

    Attributes:
        values: along (SFT, sample), with the frequency `first_bin` shifted to zero.
        first_bin: the lowest bin that went into each series.
        lag: sample m of n lies at (m + lag) / n of the SFT's length.
    """

    values: Array
    first_bin: Array
    lag: Array

    @classmethod
    def around(
        cls,
        bins: Array,
        origin: int,
        sfts: Array,
        track: Array,
        n_samples: int,
        lag: Values = 0.5,
    ) -> "Basebands":
        """From `n_samples` bins about `track`, in these rows of `bins`. Column 0 is at `origin`."""
        first_column = first_columns(bins, origin, track, n_samples)
        lags = lag + np.zeros(sfts.size)
        gathered = _gather(bins.view(float32), sfts, first_column, lags, n_samples)
        values = scipy.fft.ifft(gathered.view(np.complex64), overwrite_x=True)
        return cls(values, first_column + origin, lags)

    def _phase_to_remove(self, track: Array, cycles: Array) -> tuple[Array, Array]:
        """The template's phase at the first sample, and from one sample to the next, in cycles."""
        step = (track - self.first_bin) / self.values.shape[1]
        at_start_of_sft = cycles - track / 2
        return polynomials.off_centre(at_start_of_sft + step * self.lag), step

    def demodulated(self, track: Array, cycles: Array, n_parts: int) -> Array:
        """z along (SFT, part of the SFT). `track` in bins and `cycles` are at the midpoints."""
        start, step = self._phase_to_remove(track, cycles)
        return _demodulate(self.values.view(float32), start, step, n_parts).view(np.complex64)

    def stretch_spectra(
        self,
        track: Array,
        cycles: Array,
        gains: Array,
        stretch: Array,
        first_sample: Array,
        n_slots: int,
    ) -> Array:
        """Fa and Fb along (stretch, a and b, frequency), in half resolution bins above `track`.

        Each SFT begins at `first_sample` of its `stretch`, which has room for `n_slots` SFTs.
        """
        n_samples = n_slots * self.values.shape[1]
        n_stretches = stretch[-1] + 1
        padded = np.zeros((n_stretches, 2, 2 * n_samples), np.complex64)
        # With time zero in the middle of a stretch, its spectrum is smooth enough to interpolate.
        from_middle = first_sample - n_samples // 2
        start, step = self._phase_to_remove(track, cycles)
        pairs = self.values.view(float32)
        _lay_in_stretches(pairs, start, step, gains, stretch, from_middle, padded.view(float32))
        return scipy.fft.fft(padded, overwrite_x=True)


def first_columns(bins: Array, origin: int, track: Array, n_bins: int) -> Array:
    """Where each SFT's `n_bins` about `track` begin. At the band's edge they shift to fit in."""
    centred = np.rint(track).astype(int) - n_bins // 2 - origin
    return np.clip(centred, 0, bins.shape[1] - n_bins)


def recombined(bins: Array, origin: int, track: Array, cycles: Array, n_bins: int) -> Array:
    """Each SFT's z, without the way through a time series. Column 0 of `bins` is at `origin`.

    Adding all the samples of a baseband of n bins gives, at the frequency x in bins,

        z = exp(-2 pi i cycles) sum_k X_k sin(pi x) / (n sin(pi (x - k) / n)).
    """
    first_column = first_columns(bins, origin, track, n_bins)
    pairs = _recombine(bins.view(float32), origin, first_column, track, cycles, n_bins)
    return pairs.view(np.complex64)


def fill_power(spectra: Array, noise_mean: Array, table: Array) -> None:
    """Write |Fa|^2 + |Fb|^2 - `noise_mean` into `table` along (stretch, phase, bin).

    `spectra` come from `stretch_spectra`, and the table begins `GUARD_BINS` above their start.
    """
    n_needed = 2 * (table.shape[2] + 2 * GUARD_BINS)
    if n_needed > spectra.shape[2]:
        spectra = np.take(spectra, np.arange(n_needed), axis=2, mode="wrap")
    _fill_power(spectra.view(float32), _TAPS, noise_mean.astype(float32), table)


@inlined
def _rotate(pairs: Array, start: float, step: float, out: Array) -> None:
    """out[m] = pairs[m] * exp(2 pi i (start + step * m))."""
    for m in range(uint64(out.size // 2)):
        cos, sin = polynomials.phasor(start + step * m)
        real = pairs[uint64(2) * m]
        imaginary = pairs[uint64(2) * m + uint64(1)]
        out[uint64(2) * m] = real * cos - imaginary * sin
        out[uint64(2) * m + uint64(1)] = real * sin + imaginary * cos


@kernel
def _gather(bins: Array, rows: Array, first_column: Array, lag: Array, n_bins: int) -> Array:
    """Each row's `n_bins` from its `first_column`, turned so that their samples come `lag` late."""
    gathered = np.empty((rows.size, 2 * n_bins), float32)
    for i in range(rows.size):
        source = bins[rows[i], 2 * first_column[i] :]
        out = gathered[i]
        if abs(lag[i]) > 1e-6:
            _rotate(source, 0.0, lag[i] / n_bins, out)
        else:
            for m in range(uint64(out.size)):
                out[m] = source[m]
    return gathered


@kernel
def _demodulate(series: Array, start: Array, step: Array, n_parts: int) -> Array:
    """Remove each series' phase, and add its samples in `n_parts` equal parts."""
    sums = np.zeros((len(series), 2 * n_parts), float32)
    turned = np.empty_like(series[0])
    samples_per_part = series.shape[1] // 2 // n_parts
    for i in range(len(series)):
        _rotate(series[i], -start[i], -step[i], turned)
        for part in range(n_parts):
            real = float32(0)
            imaginary = float32(0)
            for m in range(part * samples_per_part, (part + 1) * samples_per_part):
                real += turned[2 * m]
                imaginary += turned[2 * m + 1]
            sums[i, 2 * part] = real
            sums[i, 2 * part + 1] = imaginary
    return sums


@reduction
def _dirichlet_sum(pairs: Array, nearest: int, miss: float32, n: int) -> tuple[float32, float32]:
    """The sum of pairs[k] / (n sin(pi (x - k) / n)) over n bins, at x = `nearest` + `miss`."""
    real = float32(0)
    imaginary = float32(0)
    for k in range(uint64(n)):
        _, sin = polynomials.phasor((float32(nearest - np.int64(k)) + miss) / float32(2 * n))
        weight = float32(1) / (float32(n) * sin)
        real += weight * pairs[uint64(2) * k]
        imaginary += weight * pairs[uint64(2) * k + uint64(1)]
    return real, imaginary


@kernel
def _recombine(
    bins: Array, origin: int, first_column: Array, track: Array, cycles: Array, n_bins: int
) -> Array:
    z = np.empty((track.size, 2), float32)
    for i in range(track.size):
        nearest = int(np.rint(track[i]))
        # Exactly on a bin the kernel is 0 / 0, and this little way off it has its limit.
        miss = float32(track[i] - nearest + 1e-12)
        pairs = bins[i, 2 * first_column[i] :]
        real, imaginary = _dirichlet_sum(pairs, nearest - origin - first_column[i], miss, n_bins)

        factor = polynomials.sin_half_turns(miss) * float32(1 - 2 * (nearest % 2))
        cos, sin = polynomials.phasor(cycles[i])
        z[i, 0] = factor * (real * cos + imaginary * sin)
        z[i, 1] = factor * (imaginary * cos - real * sin)
    return z


@kernel
def _lay_in_stretches(
    series: Array,
    start: Array,
    step: Array,
    gains: Array,
    stretch: Array,
    first_sample: Array,
    out: Array,
) -> None:
    """Remove each series' phase, and add it with its gains a and b to its place in `out`.

    Samples at negative times wrap around to the end, as an FFT expects.
    """
    turned = np.empty_like(series[0])
    for i in range(len(series)):
        _rotate(series[i], -start[i], -step[i], turned)
        n_negative = min(max(-2 * first_sample[i], 0), turned.size)
        for pattern in range(2):
            gain = float32(gains[pattern, i])
            whole = out[stretch[i], pattern]
            before_zero = whole[2 * first_sample[i] :]
            from_zero = whole[max(2 * first_sample[i], 0) :]
            for m in range(uint64(n_negative)):
                before_zero[m] += gain * turned[m]
            for m in range(uint64(turned.size - n_negative)):
                from_zero[m] += gain * turned[m + uint64(n_negative)]


@kernel
def _fill_power(spectra: Array, taps: tuple[float32, ...], noise_mean: Array, table: Array) -> None:
    """The kernel of `fill_power`. Phases 0 and 2 are samples of F, and 1 and 3 lie between:

    F[m + 1/2] = sum_j taps[j] * (F[m - j] + F[m + 1 + j]).
    """
    # A bin has two samples, and each has a real and an imaginary part.
    n_values = 4 * table.shape[2]
    squares = np.empty((2, n_values), float32)
    on_samples = squares[0]
    between = squares[1]
    for stretch in range(len(table)):
        # 1. Square the real and imaginary parts. F[m] is x[i + 6], and F[m + 1] is x[i + 8].
        squares[:] = 0
        for pattern in range(2):
            x = spectra[stretch, pattern, 4 * GUARD_BINS - 6 :]
            for i in range(uint64(n_values)):
                sample = x[i + uint64(6)]
                near = taps[0] * (sample + x[i + uint64(8)])
                near += taps[1] * (x[i + uint64(4)] + x[i + uint64(10)])
                far = taps[2] * (x[i + uint64(2)] + x[i + uint64(12)])
                far += taps[3] * (x[i] + x[i + uint64(14)])
                on_samples[i] += sample * sample
                between[i] += (near + far) * (near + far)

        # 2. Add the two parts of each.
        out = table[stretch]
        mean = noise_mean[stretch]
        for k in range(uint64(table.shape[2])):
            j = uint64(4) * k
            out[0, k] = on_samples[j] + on_samples[j + uint64(1)] - mean
            out[1, k] = between[j] + between[j + uint64(1)] - mean
            out[2, k] = on_samples[j + uint64(2)] + on_samples[j + uint64(3)] - mean
            out[3, k] = between[j + uint64(2)] + between[j + uint64(3)] - mean
