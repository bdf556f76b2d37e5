"""The loops that generate several complex bins in each SFT.

The middle bin has the power that `kernels.py` gives it, from the same random word. One more bit of
each word says on which side of the signal the noise lies.

Every inner loop runs along the SFTs, so that the compiler turns it into vector instructions.
Constants are float32, since Numba would otherwise go on in float64.
"""

from functools import lru_cache

import numpy as np
from numpy import float32

from pftoolkit.data.sft.windows import Window
from pftoolkit.methods.base import padded_length
from pftoolkit.montecarlo.draws import PHASE_STREAM, Signals
from pftoolkit.montecarlo.kernels import (
    N_WORDS,
    NEAREST_BIN_STREAM,
    Responses,
    noise_cosine,
    noise_power,
)
from pftoolkit.support.execution.blas import one_blas_thread
from pftoolkit.support.numerics import polynomials
from pftoolkit.support.numerics.arrays import Array, aligned
from pftoolkit.support.numerics.jit import lean_kernel
from pftoolkit.support.numerics.philox import philox, uniforms
from pftoolkit.support.numerics.polynomials import Series, off_centre

# This keeps a ratio from being 0 / 0.
_TINY = float32(1e-12)


def gaussian_bins(key: np.uint64, trials: range, n_bins: int, n_sfts: int, window: Window) -> Array:
    """Complex noise of unit mean power along (trial, bin, SFT). A taper correlates its bins."""
    n_lanes = padded_length(n_sfts)
    bins = np.empty((len(trials), n_bins, n_sfts), dtype=np.complex64)
    scratch = aligned((n_lanes,), np.uint32), aligned((1, 2, n_bins, n_lanes))
    _fill_complex_noise(key, trials.start, *scratch, bins)
    if not window.taper:
        return bins
    with one_blas_thread():
        return (_mixing(window, n_bins) @ bins.view(float32)).view(np.complex64)


@lean_kernel
def _fill_complex_noise(
    key: np.uint64, first_trial: int, words: Array, parts: Array, bins: Array
) -> None:
    n_trials, n_bins, n_sfts = bins.shape
    for trial in range(n_trials):
        fill_noise(key, first_trial + trial, words, parts)
        for index in range(n_bins):
            for sft in range(n_sfts):
                bins[trial, index, sft] = complex(parts[0, 0, index, sft], parts[0, 1, index, sft])


@lru_cache(maxsize=8)
def _mixing(window: Window, n_bins: int) -> Array:
    """The matrix that gives independent bins the window's covariance."""
    k = np.arange(n_bins) - n_bins // 2
    # With the middle bin first, it keeps the noise that methods of one bin see.
    order = np.argsort(np.abs(k), kind="stable")
    covariance = window.noise_covariance(np.arange(n_bins))[np.abs(k[order, None] - k[order])]
    mixing = np.empty((n_bins, n_bins), dtype=float32)
    mixing[np.ix_(order, order)] = np.linalg.cholesky(covariance + 1e-9 * np.eye(n_bins))
    return mixing


def random_phases(key: np.uint64, trials: range, n_sfts: int) -> Array:
    """Unit complex numbers along (trial, SFT)."""
    return np.exp(2j * np.pi * uniforms(key, PHASE_STREAM, trials, n_sfts).T)


@lean_kernel
def fill_noise(key: np.uint64, first_trial: int, words: Array, bins: Array) -> None:
    """Fill `bins` (trial, real and imaginary, bin, SFT). `words` is scratch along the SFTs."""
    n_trials, _, n_bins, n_sfts = bins.shape
    quarter = n_sfts // N_WORDS
    w0, w1, w2, w3 = words, words[quarter:], words[2 * quarter :], words[3 * quarter :]
    for trial in range(n_trials):
        for index in range(n_bins):
            k = index - n_bins // 2
            stream = NEAREST_BIN_STREAM + 2 * abs(k) - (k < 0)
            for j in range(quarter):
                w0[j], w1[j], w2[j], w3[j] = philox(key, j, stream, first_trial + trial)
            for sft in range(n_sfts):
                power = noise_power(words[sft])
                cos = noise_cosine(words[sft])
                sine = np.sqrt(power * (float32(1) - cos * cos))
                bins[trial, 0, index, sft] = np.sqrt(power) * cos
                bins[trial, 1, index, sft] = sine if words[sft] & 256 else -sine


@lean_kernel
def add_signals(
    signals: Signals, r: Responses, leakage: Series, scale: Array, miss: Array, bins: Array
) -> None:
    """Each SFT's phase is turned so that the signal is real, and positive in the middle bin.

    `scale` and `miss` are scratch along the SFTs.
    """
    n_trials, _, n_bins, n_sfts = bins.shape
    for trial in range(n_trials):
        i, q, u = signals.intensity[trial], signals.q[trial], signals.u[trial]
        template_offset = signals.template_offset[trial]
        frequency_offset = signals.frequency_offset[trial]

        # 1. Find the frequency from the middle bin, and the factor that all bins' leakage shares.
        for sft in range(n_sfts):
            x = off_centre(r.bin_phase[sft] + template_offset) + frequency_offset
            reduced = off_centre(x)
            full_power = abs(i * r.intensity[sft] + q * r.q[sft] + u * r.u[sft])
            size = np.sqrt(full_power) * abs(polynomials.even(leakage, reduced) * (reduced + _TINY))
            scale[sft] = size if x >= 0 else -size
            miss[sft] = x

        # 2. Add what leaks into each bin.
        for index in range(n_bins):
            k = float32(index - n_bins // 2)
            for sft in range(n_sfts):
                leaked = polynomials.relative_leakage(miss[sft], k)
                bins[trial, 0, index, sft] += scale[sft] * leaked


@lean_kernel
def restore_phase(
    signals: Signals,
    amplitudes: Array,
    patterns: Array,
    bin_phase: Array,
    times: Array,
    cos: Array,
    sin: Array,
    bins: Array,
) -> None:
    """Undo the turn of `add_signals`, for signals whose complex amplitude is c_a a + c_b b.

    `amplitudes` holds c along (trial, a and b), and `patterns` holds a and b. `times` are in SFT
    lengths. `cos` and `sin` are scratch along the SFTs.
    """
    for trial in range(bins.shape[0]):
        c_a, c_b = amplitudes[trial, 0], amplitudes[trial, 1]
        template_offset = signals.template_offset[trial]
        frequency_offset = signals.frequency_offset[trial]

        # 1. Find the signal's phase in the middle bin.
        for sft in range(times.size):
            a, b = patterns[0, sft], patterns[1, sft]
            real = float32(c_a.real * a + c_b.real * b) + _TINY
            imaginary = float32(c_a.imag * a + c_b.imag * b)
            # The leakage changes its sign at each whole bin, which is half a cycle.
            miss = off_centre(bin_phase[sft] + template_offset) + frequency_offset
            turn = polynomials.phasor(frequency_offset * times[sft] + np.floor(abs(miss)) / 2)
            inverse_size = float32(1) / np.sqrt(real * real + imaginary * imaginary)
            cos[sft] = (real * turn.real - imaginary * turn.imag) * inverse_size
            sin[sft] = (real * turn.imag + imaginary * turn.real) * inverse_size

        # 2. Turn every bin by it.
        for index in range(bins.shape[2]):
            for sft in range(times.size):
                real, imaginary = bins[trial, 0, index, sft], bins[trial, 1, index, sft]
                bins[trial, 0, index, sft] = real * cos[sft] - imaginary * sin[sft]
                bins[trial, 1, index, sft] = real * sin[sft] + imaginary * cos[sft]
