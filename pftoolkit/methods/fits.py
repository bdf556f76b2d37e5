"""The paper's four least-squares fits, each a few lines of algebra on y and N (see `sums`).

Each function gives the paper's equations by their numbers, and then solves them in Stokes form.
There P = 2 |x|^2 / T is an SFT's power (3), S is its noise PSD, and <z> is the sum of z / S^2 over
the SFTs. Every fit is linear in y. `axis` is the template's psi. The same functions run on arrays
under NumPy and on lanes of trials inside a kernel.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from pftoolkit.methods.sums import Axis, Matrix, Patterns, Vector, dot, polarization_axis
from pftoolkit.support.numerics.arrays import Array, Values
from pftoolkit.support.numerics.formulas import formula
from pftoolkit.support.numerics.jit import lean_kernel
from pftoolkit.support.numerics.lanes import LANES, lanes_from

# Beyond a condition number of 1e10, rounding in the float32 sums nears 1 % of the noise.
_SINGULAR = 1e-10


class FitKind(IntEnum):
    LINEAR = 0
    CIRCULAR = 1
    GENERALIZED_1 = 2
    GENERALIZED_2 = 3

    @property
    def uses_psi(self) -> bool:
        return self in (FitKind.LINEAR, FitKind.GENERALIZED_1)

    @property
    def n_fitted(self) -> int:
        return max(self.value, 1)


class Fit(NamedTuple):
    intensity: Values  # A+^2 + Ax^2
    q: Values
    u: Values


def _along(axis: Axis, vector: Vector) -> Values:
    """The polarized part of a vector along the template's axis."""
    return axis[0] * vector[1] + axis[1] * vector[2]


def _polarized_normal(normal: Matrix, axis: Axis) -> tuple[Values, Values]:
    """N between the axis and intensity, and between the axis and itself."""
    itself = axis[0] * _along(axis, normal[1]) + axis[1] * _along(axis, normal[2])
    return _along(axis, normal[0]), itself


def _solve_pair(
    n00: Values, n01: Values, n11: Values, y0: Values, y1: Values
) -> tuple[Values, Values]:
    scale = 1 / (n00 * n11 - n01 * n01)
    return (n11 * y0 - n01 * y1) * scale, (n00 * y1 - n01 * y0) * scale


def circular(y: Vector, normal: Matrix) -> Fit:
    """A+^2 = Ax^2. It is `linear` with F+^2 + Fx^2 in place of F+^2:

        A+^2 = 4 <(F+^2 + Fx^2) |x|^2 / T^2> / <(F+^2 + Fx^2)^2>.

    In Stokes form Q = U = 0.
    """
    return Fit(y[0] / normal[0][0], 0.0, 0.0)


def linear(y: Vector, normal: Matrix, axis: Axis) -> Fit:
    """Ax^2 = 0, at the template's psi.

        g = <(P - A+^2 F+^2 T / 2)^2>                                   (4)
        dg / dA+^2 = -<(P - A+^2 F+^2 T / 2) F+^2 T> = 0                (5)
        A+^2 = 4 <F+^2 |x|^2 / T^2> / <F+^4>                            (6)

    In Stokes form (Q, U) is I times the axis.
    """
    mixed, polarized = _polarized_normal(normal, axis)
    intensity = (y[0] + _along(axis, y)) / (normal[0][0] + 2 * mixed + polarized)
    return Fit(intensity, intensity * axis[0], intensity * axis[1])


def generalized_1(y: Vector, normal: Matrix, axis: Axis) -> Fit:
    """A+^2 and Ax^2, at the template's psi. With the miss m = P - (A+^2 F+^2 + Ax^2 Fx^2) T / 2,

        g = <m^2>                                                       (7)
        dg / dA+^2 = -<m F+^2 T> = 0                                    (8)
        dg / dAx^2 = -<m Fx^2 T> = 0                                    (9)
        A+^2 = 4 (<Fx^4> <F+^2 |x|^2 / T^2> - <F+^2 Fx^2> <Fx^2 |x|^2 / T^2>) / D       (10)
        Ax^2 = 4 (<F+^4> <Fx^2 |x|^2 / T^2> - <F+^2 Fx^2> <F+^2 |x|^2 / T^2>) / D       (11)
        D = <F+^4> <Fx^4> - <F+^2 Fx^2>^2                               (12)

    In Stokes form (Q, U) lies along the axis, and has the length A+^2 - Ax^2.
    """
    mixed, polarized = _polarized_normal(normal, axis)
    intensity, difference = _solve_pair(normal[0][0], mixed, polarized, y[0], _along(axis, y))
    return Fit(intensity, difference * axis[0], difference * axis[1])


def generalized_2(y: Vector, normal: Matrix) -> Fit:
    """A+^2, Ax^2 and psi. With the miss m = P - (A a^2 + B b^2 + C a b) T / 2,

        g = <m^2>                                                       (19)
        dg / dA = -<m a^2 T> = 0                                        (20)
        dg / dB = -<m b^2 T> = 0                                        (21)
        dg / dC = -<m a b T> = 0                                        (22)

    In Stokes form these are N (I, Q, U) = y, which is solved by eliminating I.
    """
    per_q = normal[0][1] / normal[0][0]
    per_u = normal[0][2] / normal[0][0]
    q, u = _solve_pair(
        normal[1][1] - per_q * normal[0][1],
        normal[1][2] - per_q * normal[0][2],
        normal[2][2] - per_u * normal[0][2],
        y[1] - per_q * y[0],
        y[2] - per_u * y[0],
    )
    return Fit(y[0] / normal[0][0] - per_q * q - per_u * u, q, u)


def solve(kind: FitKind, y: Vector, normal: Matrix, axis: Axis) -> Fit:
    if kind == FitKind.LINEAR:
        return linear(y, normal, axis)
    if kind == FitKind.CIRCULAR:
        return circular(y, normal)
    if kind == FitKind.GENERALIZED_1:
        return generalized_1(y, normal, axis)
    return generalized_2(y, normal)


def likelihood_statistic(fit: Fit, y: Vector) -> Values:
    """The paper's G. With H = (A+^2 F+^2 + Ax^2 Fx^2) T at the minimum of g,

        G = <H P - H^2 / 4>                                             (25)
        G = 4 T^2 <F+^2 |x|^2 / T^2>^2 / <F+^4>, for linear PowerFlux   (26)

    In Stokes form it is 2 s.y - s.N.s, which at that minimum equals s.y.
    """
    return dot(fit, y)


def squared_amplitudes(kind: FitKind, fit: Fit, axis: Axis) -> tuple[Values, Values]:
    """A+^2 and Ax^2. Generalized II chooses its own axis, along which A+^2 >= Ax^2."""
    if kind == FitKind.LINEAR:
        difference = fit.intensity
    elif kind == FitKind.GENERALIZED_2:
        difference = np.sqrt(fit.q * fit.q + fit.u * fit.u)
    else:
        difference = _along(axis, fit)
    return (fit.intensity + difference) / 2, (fit.intensity - difference) / 2


def polarization_angle(kind: FitKind, fit: Fit, template_psi: Values) -> Values:
    """psi: measured by generalized II, assumed by the template methods, undefined for circular."""
    if kind == FitKind.GENERALIZED_2:
        return np.arctan2(fit.u, fit.q) / 4
    return np.nan if kind == FitKind.CIRCULAR else template_psi


def sum_coefficients(kind: FitKind, normal: Array, axis: Axis) -> list[Fit]:
    """The fit to each unit vector: the columns of the matrix that takes y to (I, Q, U)."""
    return [solve(kind, unit, normal, axis) for unit in np.eye(3).tolist()]


def check_solvable(kind: FitKind, normal: Array, psi: Values) -> None:
    """Refuse a normal matrix that is singular for `kind` at any of the angles `psi`."""
    scale = normal[0, 0]
    mixed, polarized = _polarized_normal(normal, polarization_axis(psi))
    if kind == FitKind.CIRCULAR:
        solvable = scale > _SINGULAR**2
        unknowns = "the amplitude"
    elif kind == FitKind.LINEAR:
        solvable = scale + 2 * mixed + polarized > 1e-4 * _SINGULAR * scale
        unknowns = "A+^2 at the template's psi"
    elif kind == FitKind.GENERALIZED_1:
        solvable = scale * polarized - mixed**2 > _SINGULAR * scale**2
        unknowns = "both A+^2 and Ax^2"
    else:
        spectrum = np.linalg.eigvalsh(np.moveaxis(normal, (0, 1), (-2, -1)))
        solvable = spectrum[..., 0] > _SINGULAR * spectrum[..., -1]
        unknowns = "A+^2, Ax^2 and psi"
    if not np.all(solvable):
        raise ValueError(
            f"the normal matrix of {kind.name.lower()} is singular: the antenna patterns of these "
            f"SFTs do not determine {unknowns}. That takes at least {kind.n_fitted} SFT(s) with "
            "different, non-zero patterns; add SFTs at other sidereal times, or drop the method"
        )


# The least-squares fits of a batch of trials. NumPy would take a quarter of a run over them.

# A formula can branch only on a plain whole number that the kernel names.
_LINEAR = FitKind.LINEAR.value
_CIRCULAR = FitKind.CIRCULAR.value
_GENERALIZED_1 = FitKind.GENERALIZED_1.value
_GENERALIZED_2 = FitKind.GENERALIZED_2.value


def fit_trials(
    kind: FitKind, patterns: Patterns, sums: Array, axis: Axis
) -> tuple[Fit, Values, Values]:
    """The fit, A+^2 and Ax^2, from the `sums` y along (component, trial)."""
    # A tuple, unlike an array, is known not to change inside the loop.
    normal = tuple(map(tuple, patterns.normal.tolist()))
    out = np.empty((5, sums.shape[1]))
    _fit_all(kind.value, sums, normal, np.asarray(axis[0]), np.asarray(axis[1]), out)
    return Fit(*out[:3]), out[3], out[4]


@lean_kernel
def _fit_all(kind: int, sums: Array, normal: Matrix, cos: Array, sin: Array, out: Array) -> None:
    for first in range(0, cos.size, LANES):
        if kind == _LINEAR:
            _fit(_LINEAR, sums, normal, cos, sin, first, out)
        elif kind == _CIRCULAR:
            _fit(_CIRCULAR, sums, normal, cos, sin, first, out)
        elif kind == _GENERALIZED_1:
            _fit(_GENERALIZED_1, sums, normal, cos, sin, first, out)
        else:
            _fit(_GENERALIZED_2, sums, normal, cos, sin, first, out)


@formula
def _fit(
    kind: int, sums: Array, normal: Matrix, cos: Array, sin: Array, first: int, out: Array
) -> None:
    trials = lanes_from(first, out.shape[1])
    y = [sums[component, trials] for component in range(3)]
    axis = cos[trials], sin[trials]
    fit = solve(FitKind(kind), y, normal, axis)
    for row, values in enumerate([*fit, *squared_amplitudes(FitKind(kind), fit, axis)]):
        out[row, trials] = values
