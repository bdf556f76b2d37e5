"""Philox4x32-7, the counter-based generator of Salmon, Moraes, Dror and Shaw (SC11, 2011).

A random word is a pure function of a key and a counter, so any trial can be generated alone,
in any order, on any thread. The counter is (block, stream, low and high half of the trial).
"""

import hashlib

import numpy as np

from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.formulas import formula
from pftoolkit.support.numerics.jit import lean_kernel
from pftoolkit.support.numerics.lanes import LANES, Lanes, as_type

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


@formula
def philox(key: Lanes, block: Lanes, stream: Lanes, trial: Lanes) -> list[Lanes]:
    """Return four random 32-bit words. Any part of the counter may be lanes."""
    # Words sit in 64-bit lanes with junk above bit 31, which a widening multiply ignores.
    c0, c1, c2 = (as_type(part, np.uint64) for part in (block, stream, trial))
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
        k0 = k0 + _KEY_STEPS[0]
        k1 = k1 + _KEY_STEPS[1]
    return [word.astype(np.uint32) for word in (c0, c1, c2, c3)]


def consecutive(first: Lanes, n_lanes: int = LANES) -> Lanes:
    """In a formula, the lanes `first`, `first` + 1 and so on, as a part of a counter."""
    return as_type(first, np.uint64) + np.arange(n_lanes, dtype=np.uint64)


@lean_kernel
def _fill_uniforms(key: np.uint64, stream: int, first_trial: int, out: Array) -> None:
    for block in range(out.shape[0]):
        for i in range(out.shape[2]):
            words = philox(key, block, stream, first_trial + i)
            for j in range(4):
                out[block, j, i] = (words[j] + 0.5) * 2.0**-32


def uniforms(key: np.uint64, stream: int, trials: range, count: int) -> Array:
    """(number, trial): the first `count` numbers in (0, 1) of each trial's stream."""
    out = np.empty((-(-count // 4), 4, len(trials)))
    _fill_uniforms(key, stream, trials.start, out)
    return out.reshape(-1, len(trials))[:count]
