"""The loops that generate the power in trials' nearest bins and sum it, in float32 lanes.

Each bin takes one random 32-bit word. Its top 31 bits give the noise power, which is
exponential, and its low 8 bits the angle between noise and signal. A signal of power L in noise
of power E at angle theta gives p = L + E + 2 sqrt(L E) cos(theta).

The steps are separate short loops over buffers in the first-level cache. That is faster than one
long loop, whose chain of dependent instructions starves the processor.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32, int32

from pftoolkit.montecarlo.draws import Signals
from pftoolkit.numerics import polynomials
from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.formulas import formula
from pftoolkit.numerics.jit import lean_kernel
from pftoolkit.numerics.lanes import LANES, Lanes, lanes_from, smaller
from pftoolkit.numerics.philox import consecutive, philox
from pftoolkit.numerics.polynomials import Series

NEAREST_BIN_STREAM = 1  # stream 0 holds the parameters, and those from 2 on the other bins
TRIAL_LANES = 256
# One call of the generator serves this many SFTs, one from each quarter of the run.
N_WORDS = 4
_BLOCKS_IN_FLOAT32 = 64


class Responses(NamedTuple):
    """What the kernels know of the SFTs: r and the bin phase, padded to whole vector lanes."""

    intensity: Array
    q: Array
    u: Array
    bin_phase: Array
    present: Array  # 1 for an SFT, 0 for padding


@formula
def noise_power(word: Lanes) -> Lanes:
    uniform = ((word >> 1).view(int32).astype(float32) + 0.5) * 2.0**-31
    return -polynomials.log(uniform)


@formula
def noise_cosine(word: Lanes) -> Lanes:
    """The cosine of one of 256 evenly spaced angles; its moments are exact up to order 511."""
    return polynomials.sin_half_turns(
        (word & 255).view(int32).astype(float32) * 2.0**-8 - 127.5 / 256
    )


@lean_kernel
def run_trials(
    key: np.uint64,
    first: int,
    signals: Signals,
    responses: Responses,
    leakage: Series,
    words: Array,
    power: Array,
    recent: Array,
    sums: Array,
    saved: Array,
) -> None:
    """Add r (p - 1) and p - 1 to `sums`, and fill the power `saved` (trial, SFT) if it has rows.

    The lanes run along the trials, so that a trial has no cost of its own. One call of the
    generator serves four SFTs, which are the rows of the scratch arrays `words` and `power`.
    `recent` holds the sums in float32 for a while.
    """
    quarter = responses.q.size // N_WORDS
    n_trials = sums.shape[1]
    has_signals = signals.intensity[0] > 0
    for start in range(0, n_trials, TRIAL_LANES):
        count = smaller(TRIAL_LANES, n_trials - start)
        for block in range(quarter):
            for i in range(0, count, LANES):
                _draw_words(key, block, first + start + i, words, i)
            for i in range(0, count, LANES):
                _noise(words, i, power)
            if has_signals:
                for i in range(0, count, LANES):
                    _add_signals(signals, start + i, responses, block, leakage, words, i, power)
            for i in range(0, count, LANES):
                _accumulate(responses, block, power, i, recent)

            if saved.shape[0]:
                for row in range(N_WORDS):
                    for i in range(count):
                        # Rounding can leave -1e-7.
                        saved[start + i, block + row * quarter] = abs(power[row, i])
            if block % _BLOCKS_IN_FLOAT32 == 0 or block == quarter - 1:
                for i in range(0, count, LANES):
                    _move_to_sums(recent, i, sums, start + i)


def _sfts_of(block: int, responses: Responses) -> list[int]:
    return [block + row * (responses.q.shape[0] >> 2) for row in range(N_WORDS)]


@formula
def _draw_words(key: np.uint64, block: int, trial: int, words: Array, i: int) -> None:
    for row, word in enumerate(philox(key, block, NEAREST_BIN_STREAM, consecutive(trial))):
        words[row, lanes_from(i)] = word


@formula
def _noise(words: Array, i: int, power: Array) -> None:
    for row in range(N_WORDS):
        power[row, lanes_from(i)] = noise_power(words[row, lanes_from(i)])


@formula
def _add_signals(
    signals: Signals,
    trial: int,
    responses: Responses,
    block: int,
    leakage: Series,
    words: Array,
    i: int,
    power: Array,
) -> None:
    """Turn E into p. Padding has no response, and so no signal."""
    signal = Signals(*(values[lanes_from(trial, values.shape[0])] for values in signals))
    added = []
    for row, sft in enumerate(_sfts_of(block, responses)):
        r = Responses(*(values[sft] for values in responses))
        full = signal.intensity * r.intensity + signal.q * r.q + signal.u * r.u
        miss = polynomials.off_centre(r.bin_phase + signal.template_offset)
        left = polynomials.even(leakage, miss + signal.frequency_offset)
        kept = abs(full) * left * left
        noise = power[row, lanes_from(i)]
        beat = np.sqrt(kept * noise) * noise_cosine(words[row, lanes_from(i)])
        added.append(noise + (kept + 2 * beat))
    for row, values in enumerate(added):
        power[row, lanes_from(i)] = values


@formula
def _accumulate(responses: Responses, block: int, power: Array, i: int, recent: Array) -> None:
    excess = [power[row, lanes_from(i)] - 1 for row in range(N_WORDS)]
    weights = (responses.intensity, responses.q, responses.u, responses.present)
    for number, r in enumerate(weights):
        terms = (
            r[sft] * each for sft, each in zip(_sfts_of(block, responses), excess, strict=True)
        )
        recent[number, lanes_from(i)] = sum(terms, recent[number, lanes_from(i)])


@formula
def _move_to_sums(recent: Array, i: int, sums: Array, trial: int) -> None:
    for number in range(4):
        sums[number, lanes_from(trial, sums.shape[1])] += recent[number, lanes_from(i)]
        recent[number, lanes_from(i)] = 0
