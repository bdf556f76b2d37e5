"""The sums that every PowerFlux method is made from.

The paper writes the strain, and the power that it leaves in an SFT of length T, as

    h(t) = A+ F+ cos Phi + Ax Fx sin Phi                                        (1)
    2 |h|^2 / T = (A+^2 F+^2 + Ax^2 Fx^2) T / 2                                 (2)
    P = 2 |x|^2 / T, in the bin of the data x that is nearest to the signal     (3)

Its a and b leave out the sine of the angle zeta between the arms, which ours include:

    F+ = sin zeta (a cos 2 psi + b sin 2 psi)                                   (13)
    Fx = sin zeta (b cos 2 psi - a sin 2 psi)                                   (14)
    2 |h|^2 / T = (A a^2 + B b^2 + C a b) T / 2                                 (15)
    A = sin^2 zeta (A+^2 cos^2 2 psi + Ax^2 sin^2 2 psi)                        (16)
    B = sin^2 zeta (A+^2 sin^2 2 psi + Ax^2 cos^2 2 psi)                        (17)
    C = sin^2 zeta (A+^2 - Ax^2) 2 cos 2 psi sin 2 psi                          (18)

We normalise the power, p = P / S_alpha, and give squared amplitudes in units of S / T. The expected
power of an SFT is then linear in the Stokes parameters I = A + B, Q = A - B and U = C:

    E[p] = 1 + r . (I, Q, U),   r = (S / S_alpha) / 2 * ((a^2 + b^2) / 2, (a^2 - b^2) / 2, a b),
    I = A+^2 + Ax^2,            Q + iU = (A+^2 - Ax^2) exp(4 i psi),

and the paper's g is sum (p - r . s)^2. One pass gathers y = sum r p; with the normal matrix
N = sum r r^T it serves every method at every psi. `fits.py` has the paper's other equations.

Vectors are sequences of three arrays, so all of this broadcasts over trials or templates.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pftoolkit.data.sft.source import polarization_amplitudes
from pftoolkit.support.numerics.arrays import Array, Values
from pftoolkit.support.numerics.jit import shared, summing_kernel
from pftoolkit.support.numerics.lazy import lazy

Vector = Sequence[Values] | Array  # three numbers or arrays
Matrix = Sequence[Vector] | Array  # three of those
Axis = tuple[Values, Values]  # (cos 4 psi, sin 4 psi)


def polarization_axis(psi: Values) -> Axis:
    return np.cos(4 * psi), np.sin(4 * psi)


def psi_grid(n_psi: int) -> Array:
    """Evenly spaced angles over (-pi/4, pi/4], which is one period of F+^2."""
    return np.pi / 2 * np.arange(1, n_psi + 1) / n_psi - np.pi / 4


def stokes(a_plus_squared: Values, a_cross_squared: Values, axis: Axis) -> Vector:
    polarized = a_plus_squared - a_cross_squared
    return a_plus_squared + a_cross_squared, polarized * axis[0], polarized * axis[1]


def unit_signals(cos_iota: Array, psi: Array) -> Array:
    """Stokes parameters at h0 = 1 for every pair of cos iota and psi, of shape (3, pair)."""
    plus, cross = polarization_amplitudes(1.0, cos_iota[:, None])
    parameters = stokes(plus**2, cross**2, polarization_axis(psi))
    return np.reshape(np.broadcast_arrays(*parameters), (3, -1))


def full_stokes(cos_iota: Values, psi: Values) -> Array:
    """I, Q, U and V = 2 A+ Ax at h0 = 1, along a first axis. The arguments broadcast."""
    plus, cross = polarization_amplitudes(1.0, cos_iota)
    return np.array(
        np.broadcast_arrays(*stokes(plus**2, cross**2, polarization_axis(psi)), 2 * plus * cross)
    )


@shared
def dot(left: Vector, right: Vector) -> Values:
    return left[0] * right[0] + left[1] * right[1] + left[2] * right[2]


@dataclass(frozen=True)
class Patterns:
    """Antenna patterns and noise at one or more sky positions, and the r and N that they give.

    The last axis runs over SFTs."""

    a: Array
    b: Array
    noise: Array  # S_alpha / S

    @lazy
    def intensity_response(self) -> Array:
        """The first component of r, which is all that circular PowerFlux reads."""
        return (self.a**2 + self.b**2) * (0.25 / self.noise)

    @lazy
    def response(self) -> Array:
        """r, with its three components first."""
        polarized = (
            (self.a**2 - self.b**2) * (0.25 / self.noise),
            self.a * self.b * (0.5 / self.noise),
        )
        return np.stack([self.intensity_response, *polarized])

    @lazy
    def normal(self) -> Array:
        """N, with its two indices first."""
        return np.einsum("i...n,j...n->ij...", self.response, self.response)

    @lazy
    def third_moment(self) -> Array:
        """sum r r r, which gives a signal's share of the variance of y."""
        return np.einsum("i...n,j...n,k...n->ijk...", *[self.response] * 3)

    @lazy
    def noise_sums(self) -> Array:
        """The mean of y in noise alone."""
        return self.response.sum(axis=-1)

    def sums(self, power: Array) -> Vector:
        return [(row * power).sum(axis=-1) for row in self.response]


class ReweightedPatterns(Patterns):
    """Patterns at one position, whose noise is divided by a `factor` along (trial, SFT).

    The inherited sums would give the same, ten times as slowly.
    """

    _known: Patterns
    _factor: Array

    def __init__(self, known: Patterns, factor: Array) -> None:
        vars(self).update(a=known.a, b=known.b, _known=known, _factor=factor)

    @lazy
    def noise(self) -> Array:  # type: ignore[override]
        return self._known.noise / self._factor

    @lazy
    def normal(self) -> Array:
        response = self._known.response
        rows, columns = np.triu_indices(3)
        normal = np.empty((3, 3, len(self._factor)))
        upper = weighted_sums(response[rows] * response[columns], self._factor**2)
        normal[rows, columns] = normal[columns, rows] = upper
        return normal

    @lazy
    def noise_sums(self) -> Array:
        return weighted_sums(self._known.response, self._factor)


def weighted_sums(weights: Array, values: Array) -> Array:
    """Sums over the SFTs along (..., trial), of `weights` (..., SFT) and `values` (trial, SFT)."""
    rows = weights.reshape(-1, weights.shape[-1])
    sums = np.empty((len(rows), len(values)))
    _fill_sums(rows, np.ascontiguousarray(values), sums)
    return sums.reshape(*weights.shape[:-1], -1)


@summing_kernel
def _fill_sums(weights: Array, values: Array, sums: Array) -> None:
    for trial in range(values.shape[0]):
        for row in range(weights.shape[0]):
            total = 0.0
            for sft in range(values.shape[1]):
                total += weights[row, sft] * values[trial, sft]
            sums[row, trial] = total
