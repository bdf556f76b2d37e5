"""Turning a standardised statistic into the Gaussian sigmas that have the same chance."""

import numpy as np
import scipy

from pftoolkit.support.numerics.arrays import Array, Values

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

    # Three moments do not describe the tail if a few terms outweigh the others.
    largest = weights.max(axis=1)
    has_heavy_terms = (largest > _HEAVY_WEIGHT) & (largest > _HEAVY_OVER_CUBES * cubes)
    for row in np.flatnonzero(has_heavy_terms):
        levels, exact = _saddlepoint_sigmas(weights[row], skewness)
        correction = np.minimum(exact - gaussianised(levels, skewness * cubes[row]), 0)
        served = slice(None) if len(weights) == 1 else row
        sigmas[served] += np.interp(snr[served], levels, correction, left=0)
    return sigmas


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
