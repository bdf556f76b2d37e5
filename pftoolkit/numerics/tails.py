"""Turning a standardised statistic into Gaussian sigmas."""

from typing import Any

import numpy as np
import scipy

from pftoolkit.numerics.arrays import Array

_NODES = np.concatenate([np.linspace(-5, 8, 40), [10, 13, 17, 23, 30]])
_HEAVY_WEIGHT = 0.1
_HEAVY_TERMS = 32
_POLE_FRACTIONS = 1 / (1 + np.geomspace(100, 0.003, 48))


def gaussianised(snr: Array, skewness: Any) -> Array:
    """The Wilson-Hilferty transform of a variable with a gamma distribution's shape."""
    skewness = np.maximum(skewness, 0.003).astype(snr.dtype)  # less would cost float32 digits
    cube_root = np.exp(np.log(np.maximum(1 + skewness / 2 * snr, 1e-9)) / 3)  # faster than cbrt
    return 6 / skewness * (cube_root - 1) + skewness / 6


def allow_for_maximum(sigmas: Array, correlations: Array) -> Array:
    """Lower the largest of a chain of unit normals to one normal with the same tail.

    `correlations` are those between neighbours. The tail is Hunter's (1976) bound: the first
    variable's, plus the chance of each step up across the level. It errs on the safe side.
    """
    slopes = np.tan(np.arccos(np.clip(correlations, -1, 1)) / 2)
    tail = scipy.special.ndtr(-_NODES) + 2 * scipy.special.owens_t(_NODES[:, None], slopes).sum(
        axis=1
    )
    penalty = _NODES + scipy.special.ndtri(np.minimum(tail, 1 - scipy.special.ndtr(_NODES) / 1e3))
    return sigmas - np.interp(sigmas, _NODES, penalty)


def sum_significance(snr: Array, weights: Array, skewness: float, share: Any = 1.0) -> Array:
    """Gaussian sigmas for sums (row, any) of standardised gamma variables of this `skewness`.

    `weights` (row, term) have unit length. `share` is the part of their squares that is in a sum.
    """
    cubes = np.einsum("rn,rn,rn->r", weights, weights, weights)
    sigmas = gaussianised(snr, skewness * cubes[:, None] / np.sqrt(share))
    # Three moments do not describe the tail if a few terms outweigh the others.
    largest = weights.max(axis=1)
    for row in np.flatnonzero((largest > _HEAVY_WEIGHT) & (largest > 1.6 * cubes)):
        levels, exact = _saddlepoint_sigmas(weights[row], skewness)
        correction = np.minimum(exact - gaussianised(levels, skewness * cubes[row]), 0)
        own = slice(None) if len(weights) == 1 else row  # one row of weights serves all
        sigmas[own] += np.interp(snr[own], levels, correction, left=0)
    return sigmas


def _saddlepoint_sigmas(weights: Array, skewness: float) -> tuple[Array, Array]:
    """Levels of the sum, and Barndorff-Nielsen's r* at each. Light terms count as one."""
    ranked = np.sort(weights).astype(float)
    heavy = ranked[-_HEAVY_TERMS:]
    light = ranked[:-_HEAVY_TERMS]
    variance = np.append(heavy**2, np.sum(light**2))
    merged = np.sum(light**3) / max(variance[-1], 1e-300)
    scale = skewness / 2 * np.append(heavy, merged)
    scale[np.abs(scale) < 1e-6] = 1e-6
    t = _POLE_FRACTIONS / scale.max()
    tilt = t[:, None] * scale
    level = t * np.sum(variance / (1 - tilt), axis=1)
    cumulant = np.sum(variance / scale**2 * (-np.log1p(-tilt) - tilt), axis=1)
    w = np.sqrt(2 * (t * level - cumulant))
    u = t * np.sqrt(np.sum(variance / (1 - tilt) ** 2, axis=1))
    return level, w + np.log(u / w) / w
