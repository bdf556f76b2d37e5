"""Estimates corrected for the noise mean and bin loss, with their standard errors."""

from typing import NamedTuple

import numpy as np

from pftoolkit.methods import fits
from pftoolkit.methods.base import TrialSetup
from pftoolkit.methods.fits import Fit, FitKind
from pftoolkit.methods.sums import Axis, Patterns, Vector, dot, polarization_axis
from pftoolkit.support.numerics.arrays import Array, Values
from pftoolkit.support.numerics.polynomials import off_centre

RAW = ("a_plus_squared", "a_cross_squared", "psi")
_DERIVED = (*RAW, "h0", "abs_cos_iota")
CORRECTED = (*_DERIVED, *(f"{name}_error" for name in _DERIVED))
SIGNED = "cos_iota", "cos_iota_error"  # which take the phase
_POLARIZED_SIGMAS = 2.45  # noise alone exceeds it one time in twenty
_UNIFORM_PSI_ERROR = np.pi / 2 / np.sqrt(12)


class BinLoss(NamedTuple):
    """The leakage of signals whose exact frequency is unknown."""

    mean: float  # the fraction of the power that is kept
    scatter: Array  # T for which sum T[i, j, k, l] s[k] s[l] is the covariance it adds to y

    @classmethod
    def of(cls, setup: TrialSetup) -> "BinLoss":
        patterns = setup.patterns
        offsets, shares = setup.population.offset_nodes(12)
        templates = setup.population.bin_mismatch * (np.arange(16) - 7.5) / 16
        miss = off_centre(setup.bin_phase + templates[:, None])
        outer = patterns.response[:, None] * patterns.response
        leakages = (setup.window.kept_power(miss + offset) for offset in offsets)
        normals = np.concatenate([np.einsum("ijn,tn->tij", outer, x) for x in leakages])
        shares = np.repeat(shares, templates.size) / templates.size
        kept = normals[:, 0, 0] / patterns.normal[0, 0]
        # Dividing by what was kept refers each deviation to the estimate, which is all we know.
        deviation = (normals - (shares @ kept) * patterns.normal) / kept[:, None, None]
        return cls(shares @ kept, np.einsum("t,tik,tjl->ijkl", shares, deviation, deviation))


_NO_LOSS = BinLoss(1.0, np.zeros((3, 3, 3, 3)))


def corrected(
    kind: FitKind,
    excess: Vector,
    patterns: Patterns,
    template_psi: Values,
    *,
    constrained: bool,
    loss: BinLoss = _NO_LOSS,
    errors: bool = True,
) -> dict[str, Values]:
    """The variables in `CORRECTED`, in units of S / T, from y less its noise mean.

    Without `errors`, which take most of the time, only those in `RAW` are returned.
    """
    axis = polarization_axis(template_psi)
    inside = constrain(kind, excess, patterns.normal, axis)
    fit = inside if constrained else fits.solve(kind, excess, patterns.normal, axis)
    fit = Fit(*(part / loss.mean for part in fit))
    squares = squared_amplitudes if constrained else fits.squared_amplitudes
    plus, cross = squares(kind, fit, axis)
    psi = fits.polarization_angle(kind, fit, template_psi)
    fitted = dict(zip(RAW, (plus, cross, psi), strict=True))
    if not errors:
        return fitted

    def variance(i: int, j: int) -> Values:
        # A bin holding signal power L has variance 1 + 2 L.
        from_noise = patterns.normal[i, j] + 2 * dot(patterns.third_moment[i, j], inside)
        return from_noise + dot(inside, [dot(row, inside) for row in loss.scatter[i, j]])

    covariance = [[variance(i, j) for j in range(3)] for i in range(3)]
    columns = fits.sum_coefficients(kind, patterns.normal, axis)

    def error(gradient: Vector) -> Values:
        by_sum = [dot(gradient, column) for column in columns]
        return np.sqrt(np.abs(dot(by_sum, [dot(row, by_sum) for row in covariance]))) / loss.mean

    # Errors are found for the total A+^2 + Ax^2 and for the difference A+^2 - Ax^2.
    cos, sin = (0.0, 0.0) if kind == FitKind.CIRCULAR else polarization_axis(psi)
    of_plus = error((0.5, cos / 2, sin / 2))
    of_cross = error((0.5, -cos / 2, -sin / 2))
    of_total = error((1, 0, 0))
    of_difference = error((0, cos, sin))
    total = plus + cross
    difference = plus - cross
    h0, abs_cos_iota = _orientation(total, np.abs(difference))
    # Two independent steps of one sigma; the first carries all the error of the difference.
    tied = (of_plus**2 - of_cross**2) / np.maximum(of_difference, 1e-300)
    rest = np.sqrt(np.maximum(of_total**2 - tied**2, 0))
    steps = [(tied * np.sign(difference), of_difference), (rest, 0.0)]
    of_h0, of_cos_iota = _orientation_errors(total, np.abs(difference), steps)
    of_psi: Values = np.nan
    if kind == FitKind.GENERALIZED_2:
        of_psi = angle_error(difference, of_difference, error((0, -sin, cos)))
    return fitted | {
        "h0": h0,
        "abs_cos_iota": abs_cos_iota,
        "a_plus_squared_error": of_plus,
        "a_cross_squared_error": np.nan if kind == FitKind.LINEAR else of_cross,
        "psi_error": of_psi,
        "h0_error": of_h0,
        "abs_cos_iota_error": of_cos_iota if kind.n_fitted > 1 else np.nan,
    }


def angle_error(polarized: Values, along: Values, across: Values) -> Values:
    """The error of psi. Unless the polarized part stands out of the noise, psi is unknown."""
    is_measured = polarized > _POLARIZED_SIGMAS * np.maximum(along, across)
    ratio = across / np.maximum(polarized, 2 * across)
    return np.where(is_measured, np.arcsin(2 * ratio) / 8, _UNIFORM_PSI_ERROR)


def _orientation(total: Values, difference: Values) -> tuple[Values, Values]:
    """h0 = A+ + sqrt(A+^2 - Ax^2) and |cos iota| = |Ax| / h0, with neither square below zero."""
    difference = np.maximum(difference, 0)
    plus, cross = (np.maximum(total + sign * difference, 0) / 2 for sign in (1, -1))
    h0 = np.sqrt(plus) + np.sqrt(plus - cross)
    with np.errstate(invalid="ignore"):
        return h0, np.sqrt(cross) / h0


def _orientation_errors(
    total: Values, difference: Values, steps: list[tuple[Values, Values]]
) -> Array:
    """Half the larger change of `_orientation` over two sigmas either way, for each step.

    Derivatives would not do: they diverge for linear and for circular polarization.
    """
    best = np.array(_orientation(total, difference))

    def change(by_total: Values, by_difference: Values) -> Array:
        moved = _orientation(total + by_total, difference + by_difference)
        return np.nan_to_num(np.abs(moved - best), nan=1.0)  # with no signal, any inclination

    return (
        np.hypot(*(np.maximum(change(2 * t, 2 * d), change(-2 * t, -2 * d)) for t, d in steps)) / 2
    )


# Minimising g over the physical region A+^2 >= 0, Ax^2 >= 0.
#
# The region is the cone I >= hypot(Q, U), and g is convex. If the free minimum lies outside, the
# constrained one is on the boundary, where the signal is linearly polarized: it is the best linear
# fit over the angles that the method allows, or zero.

_BISECTIONS = 60


def constrain(kind: FitKind, y: Vector, normal: Array, axis: Axis) -> Fit:
    """Like `kind`, within the physical region. `normal` is one matrix, or one for each trial."""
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
    whiten = np.linalg.inv(np.linalg.cholesky(np.moveaxis(normal, (0, 1), (-2, -1)))).mT
    curvature, rotation = np.linalg.eigh(whiten.mT @ np.diag([-1.0, 1, 1]) @ whiten)
    basis = np.moveaxis(whiten @ rotation, (-2, -1), (0, 1))
    basis[:, 0] *= np.sign(basis[0, 0])
    k = curvature.T[1:] / -curvature.T[0]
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
