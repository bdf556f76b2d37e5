"""Tail probabilities: of a standardised statistic, of sums of power, and of correlated maxima."""

import math
from typing import Any

import numpy as np
import scipy

from pftoolkit.support.numerics.arrays import Array, Values
from pftoolkit.support.numerics.jit import inlined, kernel, reduction

# The levels, in sigmas, at which the penalty for a maximum is tabulated. It is smooth between them.
_LEVELS = np.concatenate([np.linspace(-5, 8, 40), [10, 13, 17, 23, 30]])
# A smaller skewness changes nothing, and dividing by it would cost float32 its digits.
_MIN_SKEWNESS = 0.003
# A few terms outweigh the others if the largest unit weight is above this, and also above this
# multiple of the sum of their cubes. For equal weights the two are the same.
_HEAVY_WEIGHT = 0.1
_HEAVY_OVER_CUBES = 1.6
# The saddlepoint takes this many of the largest terms one by one, and the rest as one.
_N_HEAVY_TERMS = 32
# The saddlepoints that are tried, as fractions of the way to the generating function's first pole.
_POLE_FRACTIONS = 1 / (1 + np.geomspace(100, 0.003, 48))


def gaussianised(snr: Array, skewness: Values) -> Array:
    """The Wilson-Hilferty transform of a variable with a gamma distribution's shape."""
    skew = np.maximum(skewness, _MIN_SKEWNESS).astype(snr.dtype)
    cube_root = np.exp(np.log(np.maximum(1 + skew / 2 * snr, 1e-9)) / 3)  # faster than cbrt
    return 6 / skew * (cube_root - 1) + skew / 6


def allow_for_maximum(sigmas: Array, correlations: Array) -> Array:
    """Lower the largest of a chain of unit normals to one normal with the same tail.

    `correlations` are those between neighbours. The tail is Hunter's (1976) bound: the first
    variable's, plus the chance of each step up across the level. It errs on the safe side.
    """
    half_angles = np.arccos(np.clip(correlations, -1, 1)) / 2
    steps_up = 2 * scipy.special.owens_t(_LEVELS[:, None], np.tan(half_angles)).sum(axis=1)
    tail = scipy.special.ndtr(-_LEVELS) + steps_up
    # At low levels the bound passes one, so it is held just below.
    highest_tail = 1 - scipy.special.ndtr(_LEVELS) / 1e3
    penalty = _LEVELS + scipy.special.ndtri(np.minimum(tail, highest_tail))
    return sigmas - np.interp(sigmas, _LEVELS, penalty)


def sum_significance(
    snr: Array, weights: Array, skewness: float, unvetoed_fraction: Values = 1.0
) -> Array:
    """Gaussian sigmas for sums, along (row, any), of standardised gamma variables.

    Each variable has this `skewness`. `weights` along (row, term) have unit length, and one row may
    serve all. `unvetoed_fraction` is the part of their squares that is in a sum.
    """
    cubes = np.einsum("rn,rn,rn->r", weights, weights, weights)
    sigmas = gaussianised(snr, skewness * cubes[:, None] / np.sqrt(unvetoed_fraction))

    for row in np.flatnonzero(has_heavy_terms(weights, cubes)):
        levels, exact = _saddlepoint_sigmas(weights[row], skewness)
        correction = np.minimum(exact - gaussianised(levels, skewness * cubes[row]), 0)
        served = slice(None) if len(weights) == 1 else row
        sigmas[served] += np.interp(snr[served], levels, correction, left=0)
    return sigmas


def has_heavy_terms(weights: Array, cubes: Array) -> Array:
    """By row, whether a few terms so outweigh the others that three moments miss the tail."""
    largest = weights.max(axis=1)
    return (largest > _HEAVY_WEIGHT) & (largest > _HEAVY_OVER_CUBES * cubes)


def _saddlepoint_sigmas(weights: Array, skewness: float) -> tuple[Array, Array]:
    """Levels of the sum, and Barndorff-Nielsen's r* at each.

    A gamma term of variance v and scale s has the cumulant generating function
    K(t) = v / s^2 (-ln(1 - s t) - s t). At the level K'(t),

        r* = w + ln(u / w) / w,        w = sqrt(2 (t K' - K)),        u = t sqrt(K'').
    """
    # 1. The light terms become one, with their variance and third moment.
    ranked = np.sort(weights).astype(float)
    heavy = ranked[-_N_HEAVY_TERMS:]
    light = ranked[:-_N_HEAVY_TERMS]
    light_variance = np.sum(light**2)
    variance = np.append(heavy**2, light_variance)
    scale = skewness / 2 * np.append(heavy, np.sum(light**3) / max(light_variance, 1e-300))
    scale[np.abs(scale) < 1e-6] = 1e-6

    # 2. K and its derivatives, summed over the terms.
    t = _POLE_FRACTIONS / scale.max()
    tilt = t[:, None] * scale
    cumulant = np.sum(variance / scale**2 * (-np.log1p(-tilt) - tilt), axis=1)
    level = t * np.sum(variance / (1 - tilt), axis=1)
    curvature = np.sum(variance / (1 - tilt) ** 2, axis=1)

    w = np.sqrt(2 * (t * level - cumulant))
    u = t * np.sqrt(curvature)
    return level, w + np.log(u / w) / w


# Tail probabilities of weighted sums of non-central exponentials.
#
# Group g holds n_g variables of unit noise mean and weight c_g, with total signal power L_g. The
# sum's cumulant generating function is
#
#     K(t) = sum_g [ -n_g ln(1 - c_g t) + L_g c_g t / (1 - c_g t) ].
#
# The tail is Lugannani and Rice's saddlepoint formula with Daniels's (1987) second-order term.
# Its relative error does not grow into the far tail.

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


# Correlated normal variables, and how they cluster above a high level.


def as_correlation(matrix: Array) -> Array:
    """A correlation matrix near a symmetric `matrix` that may have negative eigenvalues."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    covariance = (eigenvectors * np.maximum(eigenvalues, 0)) @ eigenvectors.T
    deviations = np.sqrt(np.diag(covariance))
    return covariance / np.outer(deviations, deviations)


def correlated(covariance: Array, independent: Array) -> Array:
    """Normal variables with this covariance, from `independent` ones along (variable, draw).

    The symmetric root does not depend on the signs of the eigenvectors, which differ from one
    machine to another.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    root = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))) @ eigenvectors.conj().T
    return root @ independent


def passing_with_first(correlation: Array, noise: Array, levels: Array) -> Array:
    """Whether each variable passes a level that the first does, along (level, variable, draw).

    `noise` holds draws of the variables with this `correlation`, along (variable, draw).
    """
    # 1. Give the first variable evenly spaced quantiles of the tail above each level.
    n_draws = noise.shape[1]
    tail_chances = scipy.special.ndtr(-levels)[:, None] * (np.arange(n_draws) + 0.5) / n_draws
    first = -scipy.special.ndtri(tail_chances)[:, None]

    # 2. The others follow in proportion to their correlation with it.
    conditioned = noise + correlation[0, :, None] * (first - noise[0])
    return conditioned > levels[:, None, None]
