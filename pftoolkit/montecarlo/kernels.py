"""The loops that generate the power in trials' nearest bins and sum it, in float32 lanes.

Each bin takes one random 32-bit word. Its top 31 bits give the noise power, which is
exponential, and its low 8 bits the angle between noise and signal. A signal of power L in noise
of power E at angle theta gives p = L + E + 2 sqrt(L E) cos(theta).

The steps are separate short loops over buffers in the first-level cache: the words, E, L, p and the
sums. Each works on several registers of trials. Both choices keep the processor from waiting on a
long chain of dependent instructions.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import float32, int32

from pftoolkit.montecarlo.draws import Signals
from pftoolkit.support.numerics import polynomials
from pftoolkit.support.numerics.arrays import Array, aligned
from pftoolkit.support.numerics.formulas import formula
from pftoolkit.support.numerics.jit import lean_kernel, to_fit_registers
from pftoolkit.support.numerics.lanes import LANES, Lanes, lanes_from, zeros
from pftoolkit.support.numerics.philox import consecutive, philox
from pftoolkit.support.numerics.polynomials import Series

NEAREST_BIN_STREAM = 1  # stream 0 holds the parameters, and those from 2 on the other bins
# The words in a block of the generator.
N_WORDS = 4
# The blocks whose words are kept at a time. Their sums are taken in float32, and then added up.
_BLOCKS_AT_ONCE = 16
# Four registers of trials go through each step together. The generator has eight times as much
# to hold for each trial, so it may have to take them in parts.
TRIALS_AT_ONCE = to_fit_registers(wide=4 * LANES, narrow=2 * LANES)
_TRIALS_IN_GENERATOR = to_fit_registers(wide=4 * LANES, narrow=LANES)
_TRIALS = lanes_from(0, n_lanes=TRIALS_AT_ONCE)
_N_SUMS = 4


class Responses(NamedTuple):
    """What the kernels know of the SFTs: r and the bin phase, padded to whole vector lanes."""

    intensity: Array
    q: Array
    u: Array
    bin_phase: Array


class Scratch(NamedTuple):
    words: Array  # along (word, block, trial)
    # Along (block, trial), for one of the words:
    power: Array  # first E, and then p
    signal_power: Array  # L

    @classmethod
    def empty(cls) -> "Scratch":
        words = aligned((N_WORDS, _BLOCKS_AT_ONCE, TRIALS_AT_ONCE), np.uint32)
        return cls(words, *aligned((2, _BLOCKS_AT_ONCE, TRIALS_AT_ONCE)))


@formula
def noise_power(word: Lanes) -> Lanes:
    """-ln u, for the uniform number u in the top 31 bits."""
    return polynomials.minus_log((word >> 1).view(int32).astype(float32) + 0.5, -31)


@formula
def noise_cosine(word: Lanes) -> Lanes:
    """The cosine of one of 256 evenly spaced angles; its moments are exact up to order 511."""
    half_turns = (word & 255).view(int32).astype(float32) * 2.0**-8 - 127.5 / 256
    return polynomials.sin_half_turns(half_turns)


@lean_kernel
def run_trials(
    key: np.uint64,
    first_trial: int,
    signals: Signals,
    responses: Responses,
    n_sfts: int,
    leakage: Series,
    scratch: Scratch,
    sums: Array,
    saved: Array,
) -> None:
    """Add r (p - 1) and p - 1 to `sums`, and fill the power `saved` (trial, SFT) if it has rows.

    The lanes run along the trials. One block of the generator serves four SFTs, which lie a quarter
    of the padded run apart.
    """
    words, power, signal_power = scratch
    quarter = responses.q.size // N_WORDS
    n_trials = sums.shape[1]
    for trial in range(0, n_trials, TRIALS_AT_ONCE):
        signal = _signal_at(signals, trial)
        for first_block in range(0, quarter, _BLOCKS_AT_ONCE):
            n_blocks = min(_BLOCKS_AT_ONCE, quarter - first_block)
            for lane in range(0, TRIALS_AT_ONCE, _TRIALS_IN_GENERATOR):
                for i in range(n_blocks):
                    _draw_words(key, first_block + i, first_trial + trial + lane, words, i, lane)

            recent = zeros(_N_SUMS, TRIALS_AT_ONCE)
            for row in range(N_WORDS):
                first_sft = row * quarter + first_block
                count = min(n_blocks, n_sfts - first_sft)
                for i in range(count):
                    _write_noise(words, row, i, power)
                if signals.intensity[0] > 0:
                    for i in range(count):
                        _write_signal(signal, responses, first_sft + i, leakage, i, signal_power)
                    for i in range(count):
                        _add_signal(signal_power, words, row, i, power)
                for i in range(count):
                    recent = _plus_excess(recent, responses, first_sft + i, power, i)

                for lane in range(min(TRIALS_AT_ONCE, saved.shape[0] - trial)):
                    for i in range(count):
                        saved[trial + lane, first_sft + i] = abs(power[i, lane])  # it can be -1e-7
            _add_to_sums(recent, sums, trial)


@formula
def _signal_at(signals: Signals, trial: int) -> Signals:
    trials = lanes_from(trial, signals.intensity.shape[0], TRIALS_AT_ONCE)
    return Signals(*(values[trials] for values in signals))


@formula
def _draw_words(key: np.uint64, block: int, trial: int, words: Array, i: int, lane: int) -> None:
    trials = consecutive(trial, _TRIALS_IN_GENERATOR)
    for row, word in enumerate(philox(key, block, NEAREST_BIN_STREAM, trials)):
        words[row, i, lanes_from(lane, n_lanes=_TRIALS_IN_GENERATOR)] = word


@formula
def _write_noise(words: Array, row: int, i: int, power: Array) -> None:
    power[i, _TRIALS] = noise_power(words[row, i, _TRIALS])


@formula
def _write_signal(
    signal: Signals, responses: Responses, sft: int, leakage: Series, i: int, signal_power: Array
) -> None:
    """L is the power that the signal leaves in the bin that is read."""
    miss = polynomials.off_centre(responses.bin_phase[sft] + signal.template_offset)
    left = polynomials.even(leakage, miss + signal.frequency_offset)
    full = full_power(signal, Responses(*(values[sft] for values in responses)))
    signal_power[i, _TRIALS] = full * left * left


@formula
def _add_signal(signal_power: Array, words: Array, row: int, i: int, power: Array) -> None:
    """Turn E into p."""
    signal = signal_power[i, _TRIALS]
    beat = np.sqrt(signal * power[i, _TRIALS]) * noise_cosine(words[row, i, _TRIALS])
    power[i, _TRIALS] += signal + 2 * beat


def full_power(signal: Signals, r: Responses) -> Lanes:
    """In a formula, a signal's power before it leaks. Rounding could make it negative."""
    return abs(signal.intensity * r.intensity + signal.q * r.q + signal.u * r.u)


@formula
def _plus_excess(
    sums: Sequence[Lanes], responses: Responses, sft: int, power: Array, i: int
) -> list[Lanes]:
    excess = power[i, _TRIALS] - 1
    weighted = [r[sft] * excess for r in (responses.intensity, responses.q, responses.u)]
    return [total + term for total, term in zip(sums, [*weighted, excess], strict=True)]


@formula
def _add_to_sums(recent: Sequence[Lanes], sums: Array, trial: int) -> None:
    for number, total in enumerate(recent):
        sums[number, lanes_from(trial, sums.shape[1], TRIALS_AT_ONCE)] += total
