"""The loops that generate trials' bins and sum them, in float32 lanes.

Each bin takes one random 32-bit word. Its top 31 bits give the noise power, which is
exponential, and its low 8 bits the angle between noise and signal. A signal of power L in noise
of power E at angle theta gives p = L + E + 2 sqrt(L E) cos(theta).

The steps are separate short loops over buffers in the first-level cache. That is faster than one
long loop, whose chain of dependent instructions starves the processor.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import float32, int32, uint64

from pftoolkit.montecarlo.draws import Signals
from pftoolkit.numerics import polynomials
from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.jit import inlined, kernel, lean_kernel
from pftoolkit.numerics.philox import fill_words, philox

_NEAREST_BIN_STREAM = 1  # stream 0 holds the parameters, and those from 2 on the other bins
TRIAL_LANES = 256
_BLOCKS_IN_FLOAT32 = 64


class Responses(NamedTuple):
    """What the kernels know of the SFTs: r and the bin phase, padded to whole vector lanes."""

    intensity: Array
    q: Array
    u: Array
    bin_phase: Array
    present: Array  # 1 for an SFT, 0 for padding


@inlined
def noise_power(word: Any) -> Any:
    uniform = (float32(int32(word >> 1)) + float32(0.5)) * float32(2.0**-31)
    return -polynomials.log(uniform)


@inlined
def noise_cosine(word: Any) -> Any:
    """The cosine of one of 256 evenly spaced angles; its moments are exact up to order 511."""
    return polynomials.sin_half_turns((float32(int32(word & 255)) - float32(127.5)) / float32(256))


@lean_kernel
def run_trials(
    key: np.uint64,
    first: int,
    signals: Signals,
    responses: Responses,
    leakage: Any,
    words: Array,
    power: Array,
    kept: Array,
    recent: Array,
    sums: Array,
    saved: Array,
) -> None:
    """Add r (p - 1) and p - 1 to `sums`, and fill the power `saved` (trial, SFT) if it has rows.

    The lanes run along the trials, so that a trial has no cost of its own. One call of the
    generator serves four SFTs, which are the rows of the scratch arrays `words` and `power`.
    `recent` holds the sums in float32 for a while.
    """
    quarter = responses.q.size // 4
    n_trials = sums.shape[1]
    for start in range(0, n_trials, TRIAL_LANES):
        # Unsigned indices spare the test for negative ones.
        base = uint64(start)
        lanes = uint64(TRIAL_LANES if start + TRIAL_LANES < n_trials else n_trials - start)
        for block in range(quarter):
            for i in range(lanes):
                word = philox(key, block, _NEAREST_BIN_STREAM, uint64(first) + base + i)
                words[0, i], words[1, i], words[2, i], words[3, i] = word
            for row in range(4):
                sft = block + row * quarter
                for i in range(lanes):
                    power[row, i] = noise_power(words[row, i])
                if signals.intensity[0] > 0 and responses.present[sft]:
                    r_i = responses.intensity[sft]
                    r_q = responses.q[sft]
                    r_u = responses.u[sft]
                    phase = responses.bin_phase[sft]
                    for i in range(lanes):
                        t = base + i
                        full = signals.intensity[t] * r_i + signals.q[t] * r_q + signals.u[t] * r_u
                        miss = polynomials.off_centre(phase + signals.template_offset[t])
                        left = polynomials.even(leakage, miss + signals.frequency_offset[t])
                        kept[i] = abs(full) * left * left
                    for i in range(lanes):
                        beat = np.sqrt(kept[i] * power[row, i]) * noise_cosine(words[row, i])
                        power[row, i] += kept[i] + float32(2) * beat
                if saved.shape[0]:
                    for i in range(lanes):
                        saved[base + i, sft] = abs(power[row, i])  # rounding can leave -1e-7
            _accumulate(responses.intensity, block, power, lanes, recent[0])
            _accumulate(responses.q, block, power, lanes, recent[1])
            _accumulate(responses.u, block, power, lanes, recent[2])
            _accumulate(responses.present, block, power, lanes, recent[3])
            if block % _BLOCKS_IN_FLOAT32 == 0 or block == quarter - 1:
                for row in range(4):
                    for i in range(lanes):
                        sums[row, base + i] += recent[row, i]
                        recent[row, i] = 0


@inlined
def _accumulate(r: Array, block: int, power: Array, lanes: Any, total: Array) -> None:
    quarter = r.size // 4
    a = r[block]
    b = r[block + quarter]
    c = r[block + 2 * quarter]
    d = r[block + 3 * quarter]
    mean = a + b + c + d
    for i in range(lanes):
        total[i] += a * power[0, i] - mean + b * power[1, i] + c * power[2, i] + d * power[3, i]


@lean_kernel
def fill_bins(
    key: np.uint64,
    first: int,
    signals: Signals,
    responses: Responses,
    leakage: Any,
    words: Array,
    scale: Array,
    position: Array,
    bins: Array,
) -> None:
    """Fill `bins` (trial, re/im, bin, SFT); the middle bin has the power `run_trials` gives it.

    Each SFT's phase is turned so that the signal is real, and positive in the middle bin. `words`,
    `scale` and `position` are scratch along the SFTs.
    """
    n_bins = bins.shape[2]
    n_sfts = uint64(bins.shape[3])
    for trial in range(len(bins)):
        i = signals.intensity[trial]
        q = signals.q[trial]
        u = signals.u[trial]
        template = signals.template_offset[trial]
        offset = signals.frequency_offset[trial]
        for sft in range(n_sfts):
            full = abs(i * responses.intensity[sft] + q * responses.q[sft] + u * responses.u[sft])
            miss = position[sft] = (
                polynomials.off_centre(responses.bin_phase[sft] + template) + offset
            )
            scale[sft] = np.sqrt(full) * _shared_leakage(leakage, miss)
        for index in range(n_bins):
            k = index - n_bins // 2
            fill_words(key, _NEAREST_BIN_STREAM + 2 * abs(k) - (k < 0), first + trial, words)
            real = bins[trial, 0, index]
            imaginary = bins[trial, 1, index]
            for sft in range(n_sfts):
                imaginary[sft] = noise_power(words[sft])
            for sft in range(n_sfts):
                power = imaginary[sft]
                cos = noise_cosine(words[sft])
                real[sft] = np.sqrt(power) * cos
                sine = np.sqrt(power * (float32(1) - cos * cos))
                imaginary[sft] = sine if words[sft] & 256 else -sine
            for sft in range(n_sfts if i > 0 else uint64(0)):
                real[sft] += scale[sft] * polynomials.relative_leakage(position[sft], float32(k))


@inlined
def _shared_leakage(leakage: Any, miss: Any) -> Any:
    """The factor that `relative_leakage` leaves out, signed to make the middle bin positive."""
    reduced = polynomials.off_centre(miss)
    size = abs(polynomials.even(leakage, reduced) * (reduced + float32(1e-12)))
    return size if miss >= 0 else -size


@kernel
def restore_phase(
    signals: Signals,
    of_a: Array,
    of_b: Array,
    a: Array,
    b: Array,
    bin_phase: Array,
    times: Array,
    bins: Array,
) -> None:
    """Undo the turn of `fill_bins`, for signals `of_a` a + `of_b` b. `times` are in SFTs."""
    cosines = np.empty(a.size, float32)
    sines = np.empty(a.size, float32)
    for trial in range(len(bins)):
        template = signals.template_offset[trial]
        offset = signals.frequency_offset[trial]
        with_a = of_a[trial]
        with_b = of_b[trial]
        for i in range(uint64(a.size)):
            miss = abs(polynomials.off_centre(float32(bin_phase[i]) + template) + offset)
            cos, sin = polynomials.phasor(offset * times[i] + np.floor(miss) / 2)
            x = float32(with_a.real * a[i] + with_b.real * b[i]) + float32(1e-12)
            y = float32(with_a.imag * a[i] + with_b.imag * b[i])
            scale = float32(1) / np.sqrt(x * x + y * y)
            cosines[i] = (x * cos - y * sin) * scale
            sines[i] = (x * sin + y * cos) * scale
        for index in range(bins.shape[2]):
            real = bins[trial, 0, index]
            imaginary = bins[trial, 1, index]
            for i in range(uint64(a.size)):
                x = real[i]
                y = imaginary[i]
                real[i], imaginary[i] = x * cosines[i] - y * sines[i], x * sines[i] + y * cosines[i]
