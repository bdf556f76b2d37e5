"""Tail probabilities of weighted sums of non-central exponentials.

Group g holds n_g variables of unit noise mean and weight c_g, with total signal power L_g. The
sum's cumulant generating function is

    K(t) = sum_g [ -n_g ln(1 - c_g t) + L_g c_g t / (1 - c_g t) ].

The tail is Lugannani and Rice's saddlepoint formula with Daniels's (1987) second-order term.
Its relative error does not grow into the far tail.
"""

import math
from typing import Any

import numpy as np

from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.jit import inlined, kernel, reduction

_CENTRE = 0.05  # within this many sigmas of the mean the formula cancels to 0/0
_SURE = -9.0


@reduction
def _derivatives(t: float, c: Array, n: Array, signal: Array, scale: float) -> Any:
    """The first four derivatives of K."""
    k1 = k2 = k3 = k4 = 0.0
    for g in range(c.size):
        inverse = 1 / (1 - c[g] * t)
        d = c[g] * inverse
        tilted = scale * signal[g] * inverse
        k1 += d * (n[g] + tilted)
        k2 += d * d * (n[g] + 2 * tilted)
        k3 += 2 * d * d * d * (n[g] + 3 * tilted)
        k4 += 6 * d * d * d * d * (n[g] + 4 * tilted)
    return k1, k2, k3, k4


@inlined
def _normal_tail_and_density(x: float) -> tuple[float, float]:
    return math.erfc(x / math.sqrt(2)) / 2, math.exp(-x * x / 2) / math.sqrt(2 * math.pi)


@inlined
def _tail(
    level: float, c: Array, n: Array, signal: Array, scale: float, low: float, high: float
) -> float:
    """P(sum > level). K exists for t between `low` and `high`."""
    k1, k2, k3, k4 = _derivatives(0.0, c, n, signal, scale)
    z = (level - k1) / math.sqrt(k2)
    if z < _SURE or (level <= 0 and low == -np.inf):
        return 1.0
    if level >= 0 and high == np.inf:
        return 0.0
    if abs(z) < _CENTRE:  # Edgeworth's series is exact enough here
        tail, density = _normal_tail_and_density(z)
        skew = k3 / k2**1.5
        kurtosis = k4 / k2**2
        return tail + density * (skew / 6 * (z * z - 1) - z * (kurtosis / 8 - skew**2 * 5 / 24))
    t = 0.0
    for _ in range(200):  # Newton's method, kept inside a shrinking bracket
        if abs(level - k1) < 1e-4 * math.sqrt(k2):
            break
        low, high = (t, high) if k1 < level else (low, t)
        proposal = t + (level - k1) / k2
        t = proposal if low < proposal < high else (t + (high if k1 < level else low)) / 2
        k1, k2, k3, k4 = _derivatives(t, c, n, signal, scale)
    cumulant = 0.0
    for g in range(c.size):
        cumulant += scale * signal[g] * c[g] * t / (1 - c[g] * t) - n[g] * math.log1p(-c[g] * t)
    w = math.copysign(math.sqrt(2 * abs(t * k1 - cumulant)), t)
    u = t * math.sqrt(k2)
    skew = k3 / k2**1.5
    kurtosis = k4 / k2**2
    second = (kurtosis / 8 - 5 * skew**2 / 24) / u - skew / (2 * u * u) - 1 / u**3 + 1 / w**3
    tail, density = _normal_tail_and_density(w)
    return min(max(tail + density * (1 / u - 1 / w + second), 0.0), 1.0)


@kernel
def mean_tail(levels: Array, rows: Array, c: Array, n: Array, signal: Array, scale: float) -> float:
    """The average over cases i of P(sum > levels[i]).

    Case i has the groups `c[rows[i]]` and `n[rows[i]]`, with signal powers `scale * signal[i]`.
    """
    total = 0.0
    for i in range(levels.size):
        weights = c[rows[i]]
        least = 0.0
        greatest = 0.0
        for weight in weights:
            least = min(least, weight)
            greatest = max(greatest, weight)
        low = 1 / least if least else -np.inf
        high = 1 / greatest if greatest else np.inf
        total += _tail(levels[i], weights, n[rows[i]], signal[i], scale, low, high)
    return total / levels.size
