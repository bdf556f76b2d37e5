"""Philox4x32-7, the counter-based generator of Salmon, Moraes, Dror and Shaw (SC11, 2011).

A random word is a pure function of a key and a counter, so any trial can be generated alone,
in any order, on any thread. The counter is (block, stream, low and high half of the trial).
"""

import hashlib
from typing import Any

import numpy as np

from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.jit import inlined, lean_kernel

_ROUNDS = 7  # the fewest that its authors found to pass all of TestU01's BigCrush
_MULTIPLIERS = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_KEY_STEPS = np.uint64(0x9E3779B9), np.uint64(0xBB67AE85)
_LOW = np.uint64(0xFFFFFFFF)
_HALF = np.uint64(32)


def derive_key(*labels: int | float | str) -> np.uint64:
    """Hash a seed and a cell's own coordinates into a key."""
    # Adding 0.0 turns -0.0 into 0.0.
    text = " ".join(float(x + 0.0).hex() if isinstance(x, float) else str(x) for x in labels)
    digest = hashlib.blake2b(text.encode(), digest_size=8).digest()
    return np.uint64(int.from_bytes(digest, "little"))


@inlined
def philox(key: np.uint64, block: int, stream: int, trial: Any) -> Any:
    """Return four random 32-bit words."""
    # Words sit in 64-bit lanes with junk above bit 31, which a widening multiply ignores.
    c0 = np.uint64(block)
    c1 = np.uint64(stream)
    c2 = np.uint64(trial)
    c3 = c2 >> _HALF
    k0 = key
    k1 = key >> _HALF
    for _ in range(_ROUNDS):
        p0 = _MULTIPLIERS[0] * (c0 & _LOW)
        p1 = _MULTIPLIERS[1] * (c2 & _LOW)
        c0 = (p1 >> _HALF) ^ c1 ^ k0
        c1 = p1
        c2 = (p0 >> _HALF) ^ c3 ^ k1
        c3 = p0
        k0 += _KEY_STEPS[0]
        k1 += _KEY_STEPS[1]
    return np.uint32(c0), np.uint32(c1), np.uint32(c2), np.uint32(c3)


@inlined
def fill_words(key: np.uint64, stream: int, trial: int, words: Array) -> None:
    """Fill `words`, whose length is a multiple of four, from one trial's stream."""
    # Each word of a block goes to its own quarter, so lanes need no shuffling. Unsigned
    # indices spare the test for negative ones.
    quarter = np.uint64(words.size // 4)
    half = quarter + quarter
    for i in range(quarter):
        block = philox(key, i, stream, trial)
        words[i], words[i + quarter], words[i + half], words[i + half + quarter] = block


@lean_kernel
def _fill_uniforms(key: np.uint64, stream: int, first_trial: int, out: Array) -> None:
    for block in range(out.shape[0]):
        for i in range(np.uint64(out.shape[2])):
            words = philox(key, block, stream, np.uint64(first_trial) + i)
            for j in range(4):
                out[block, j, i] = (words[j] + 0.5) * 2.0**-32


def uniforms(key: np.uint64, stream: int, trials: range, count: int) -> Array:
    """(number, trial): the first `count` numbers in (0, 1) of each trial's stream."""
    out = np.empty((-(-count // 4), 4, len(trials)))
    _fill_uniforms(key, stream, trials.start, out)
    return out.reshape(-1, len(trials))[:count]
