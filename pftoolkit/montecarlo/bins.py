"""The loops that generate several complex bins in each SFT, with the lanes along the SFTs.

The middle bin has the power that `kernels.py` gives it, from the same random word. One more bit of
each word says on which side of the signal the noise lies.
"""

import numpy as np
from numpy import float32

from pftoolkit.montecarlo.draws import Signals
from pftoolkit.montecarlo.kernels import (
    N_WORDS,
    NEAREST_BIN_STREAM,
    Responses,
    full_power,
    noise_cosine,
    noise_power,
)
from pftoolkit.support.numerics import polynomials
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.formulas import formula
from pftoolkit.support.numerics.jit import lean_kernel
from pftoolkit.support.numerics.lanes import LANES, Complex, Lanes, as_type, lanes_from
from pftoolkit.support.numerics.philox import consecutive, philox
from pftoolkit.support.numerics.polynomials import Series


@lean_kernel
def fill_bins(
    key: np.uint64,
    first: int,
    signals: Signals,
    responses: Responses,
    leakage: Series,
    words: Array,
    bins: Array,
) -> None:
    """Fill `bins` (trial, real and imaginary, bin, SFT). `words` is scratch along the SFTs.

    Each SFT's phase is turned so that the signal is real, and positive in the middle bin.
    """
    n_trials, _, n_bins, n_sfts = bins.shape
    for trial in range(n_trials):
        for index in range(n_bins):
            k = index - n_bins // 2
            stream = NEAREST_BIN_STREAM + 2 * abs(k) - (k < 0)
            for block in range(0, n_sfts // N_WORDS, LANES):
                _draw_words(key, block, stream, first + trial, words)
            for sft in range(0, n_sfts, LANES):
                _write_power(words, bins, trial, index, sft)
            for sft in range(0, n_sfts, LANES):
                _write_noise(words, bins, trial, index, sft)
        if signals.intensity[trial] > 0:
            for sft in range(0, n_sfts, LANES):
                scale, miss = _signal(signals, trial, responses, sft, leakage)
                for index in range(n_bins):
                    _add_leakage(scale, miss, bins, trial, index, sft)


@formula
def _draw_words(key: np.uint64, block: int, stream: int, trial: int, words: Array) -> None:
    quarter = words.shape[0] >> 2
    for row, word in enumerate(philox(key, consecutive(block), stream, trial)):
        words[lanes_from(row * quarter + block, (row + 1) * quarter)] = word


@formula
def _write_power(words: Array, bins: Array, trial: int, index: int, sft: int) -> None:
    """The imaginary part holds the noise's power for a moment."""
    bins[trial, 1, index, lanes_from(sft)] = noise_power(words[lanes_from(sft)])


@formula
def _write_noise(words: Array, bins: Array, trial: int, index: int, sft: int) -> None:
    sfts = lanes_from(sft)
    power = bins[trial, 1, index, sfts]
    cos = noise_cosine(words[sfts])
    sine = np.sqrt(power * (1 - cos * cos))
    bins[trial, 0, index, sfts] = np.sqrt(power) * cos
    bins[trial, 1, index, sfts] = np.where(words[sfts] & 256 == 0, -sine, sine)


def _miss(signals: Signals, trial: int, bin_phase: Lanes) -> Lanes:
    """The signal's frequency from the middle bin."""
    of_template = polynomials.off_centre(bin_phase + signals.template_offset[trial])
    return of_template + signals.frequency_offset[trial]


@formula
def _signal(
    signals: Signals, trial: int, responses: Responses, sft: int, leakage: Series
) -> tuple[Lanes, Lanes]:
    """The factor that `relative_leakage` leaves out, and the frequency at which to take that."""
    r = Responses(*(values[lanes_from(sft)] for values in responses))
    signal = Signals(*(values[trial] for values in signals))
    full = full_power(signal, r)
    miss = _miss(signals, trial, r.bin_phase)
    reduced = polynomials.off_centre(miss)
    size = np.sqrt(full) * abs(polynomials.even(leakage, reduced) * (reduced + 1e-12))
    return np.where(miss >= 0, size, -size), miss


@formula
def _add_leakage(scale: Lanes, miss: Lanes, bins: Array, trial: int, index: int, sft: int) -> None:
    k = as_type(index - (bins.shape[2] >> 1), float32)
    bins[trial, 0, index, lanes_from(sft)] += scale * polynomials.relative_leakage(miss, k)


@lean_kernel
def restore_phase(
    signals: Signals,
    amplitudes: Array,
    patterns: Array,
    bin_phase: Array,
    times: Array,
    bins: Array,
) -> None:
    """Undo the turn of `fill_bins`, for signals whose complex amplitude is c_a a + c_b b.

    `amplitudes` holds c along (trial, a and b, real and imaginary), and `patterns` holds a and b.
    `times` are in SFT lengths.
    """
    n_trials, _, n_bins, n_sfts = bins.shape
    for trial in range(n_trials):
        for sft in range(0, n_sfts, LANES):
            turn = _turn(signals, amplitudes, trial, patterns, bin_phase, times, sft)
            for index in range(n_bins):
                _apply(turn, bins, trial, index, sft)


@formula
def _turn(
    signals: Signals,
    amplitudes: Array,
    trial: int,
    patterns: Array,
    bin_phase: Array,
    times: Array,
    sft: int,
) -> Complex:
    """The phase of the signal in the middle bin, as a number of size one."""
    sfts = lanes_from(sft, times.shape[0])
    c_a, c_b = (Complex(amplitudes[trial, i, 0], amplitudes[trial, i, 1]) for i in range(2))
    real, imaginary = c_a * patterns[0, sfts] + c_b * patterns[1, sfts]
    amplitude = Complex(real.astype(float32) + 1e-12, imaginary.astype(float32))

    # The leakage changes its sign at each whole bin, which is half a cycle.
    sign_changes = np.floor(abs(_miss(signals, trial, bin_phase[sfts])))
    cycles = signals.frequency_offset[trial] * times[sfts] + sign_changes / 2
    return amplitude * polynomials.phasor(cycles) * (1 / np.sqrt(amplitude.power()))


@formula
def _apply(turn: Complex, bins: Array, trial: int, index: int, sft: int) -> None:
    real = (trial, 0, index, lanes_from(sft))
    imaginary = (trial, 1, index, lanes_from(sft))
    bins[real], bins[imaginary] = Complex(bins[real], bins[imaginary]) * turn
