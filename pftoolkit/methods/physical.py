"""Minimising g over the physical region A+^2 >= 0, Ax^2 >= 0.

The region is the cone I >= hypot(Q, U), and g is convex. If the free minimum lies outside, the
constrained one is on the boundary, where the signal is linearly polarized: it is the best linear
fit over the angles that the method allows, or zero.
"""

import numpy as np

from pftoolkit.methods import fits
from pftoolkit.methods.fits import Fit, FitKind
from pftoolkit.methods.sums import Axis, Vector
from pftoolkit.support.numerics.arrays import Array, Values

_BISECTIONS = 60


def constrain(kind: FitKind, y: Vector, normal: Array, axis: Axis) -> Fit:
    """Like `kind`, within the physical region. `normal` is one 3 x 3 matrix."""
    free = fits.solve(kind, y, normal, axis)
    if kind in (FitKind.LINEAR, FitKind.CIRCULAR):
        return _choose(free.intensity > 0, free, Fit(0.0, 0.0, 0.0))
    if kind == FitKind.GENERALIZED_1:
        first, second = (
            constrain(FitKind.LINEAR, y, normal, (sign * axis[0], sign * axis[1]))
            for sign in (1, -1)
        )
        better = fits.likelihood_statistic(first, y) >= fits.likelihood_statistic(second, y)
        boundary = _choose(better, first, second)
    else:
        boundary = constrain(FitKind.LINEAR, y, normal, _best_axis(y, normal))
    return _choose(free.intensity >= np.hypot(free.q, free.u), free, boundary)


def squared_amplitudes(kind: FitKind, fit: Fit, axis: Axis) -> tuple[Values, Values]:
    """A+^2 and Ax^2 of a constrained fit, which rounding on the boundary could leave negative."""
    plus, cross = fits.squared_amplitudes(kind, fit, axis)
    return np.maximum(plus, 0), np.maximum(cross, 0)


def _choose(condition: Values, first: Fit, second: Fit) -> Fit:
    return Fit(*(np.where(condition, a, b) for a, b in zip(first, second, strict=True)))


def _best_axis(y: Vector, normal: Array) -> Axis:
    """The polarization axis of the nearest point on the cone's surface.

    In coordinates x where N is the identity and the cone is x0 >= sqrt(k1 x1^2 + k2 x2^2), this
    is a Euclidean projection of a point z. Lagrange's condition gives x_i = z_i / (1 + m k_i)
    and x0 (1 - m) = z0, and the one root m >= 0 is found by bisection.
    """
    whiten = np.linalg.inv(np.linalg.cholesky(normal)).T
    curvature, rotation = np.linalg.eigh(whiten.T @ np.diag([-1.0, 1, 1]) @ whiten)
    basis = whiten @ rotation
    basis[:, 0] *= np.sign(basis[0, 0])
    k = curvature[1:] / -curvature[0]
    z = [basis[0, i] * y[0] + basis[1, i] * y[1] + basis[2, i] * y[2] for i in range(3)]

    # With m = t / (1 - t) the search is over t in (0, 1). x is scaled by 1 / (1 - t).
    t = np.full(np.shape(z[0]), 0.5)
    step = 0.25
    for _ in range(_BISECTIONS):
        x1, x2 = (z[i + 1] / (1 - t + t * k[i]) for i in range(2))
        x0 = np.sqrt(k[0] * x1**2 + k[1] * x2**2)
        t = np.minimum(t + np.where(x0 * (1 - 2 * t) > z[0], step, -step), 1.0)
        step /= 2
    q, u = (basis[i, 0] * x0 + basis[i, 1] * x1 + basis[i, 2] * x2 for i in (1, 2))
    angle = np.arctan2(u, q)
    return np.cos(angle), np.sin(angle)
