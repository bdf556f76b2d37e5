"""The four sums of coherent PowerFlux, and the fit of a signal's Stokes parameters to them.

A stretch gives F = (Fa, Fb), whose mean is G c for a signal of complex amplitudes c, and whose
noise has the covariance M. Since c c^H = (I + Q, U + iV; U - iV, I - Q) / 2, the sums of
F^H `PAULI` F over the stretches are linear in (I, Q, U, V). Squared amplitudes are in S / T.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pftoolkit.methods.estimates import angle_error
from pftoolkit.methods.sums import Patterns
from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.lazy import lazy
from pftoolkit.observation.stretches import Stretches

PAULI = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, 1j], [-1j, 0]]])
_DERIVED = "a_plus_squared", "a_cross_squared", "h0", "abs_cos_iota", "cos_iota"
_MEASURABLE = 1e-9


def gains(patterns: Patterns) -> Array:
    """(a and b, ..., SFT): the weights of whitened data in Fa and Fb."""
    return np.array([patterns.a, patterns.b]) / np.sqrt(patterns.noise)


def outer_sums(left: Array, right: Array, stretches: Stretches) -> Array:
    """(..., stretch, 2, 2) from two arrays along (2, ..., SFT)."""
    return np.moveaxis(stretches.total(left[:, None] * right), (0, 1), (-2, -1))


def four_sums(amplitudes: Array) -> Array:
    """(4, ...) from F along (..., stretch, 2)."""
    a, b = np.moveaxis(amplitudes, -1, 0)
    of_a, of_b, cross = (np.sum(x * y.conj(), axis=-1) for x, y in [(a, a), (b, b), (a, b)])
    return np.array([(of_a + of_b).real, (of_a - of_b).real, 2 * cross.real, 2 * cross.imag])


@dataclass(frozen=True)
class StokesFit:
    signal: Array  # G, along (stretch, 2, 2)
    noise: Array  # M

    @lazy
    def _responses(self) -> Array:
        """(4, stretch, 2, 2): the mean of F F^H for each Stokes parameter."""
        return self.signal @ PAULI[:, None] @ self.signal / 2

    @lazy
    def _normal(self) -> Array:
        return np.einsum("kij,lsji->kl", PAULI, self._responses).real

    @lazy
    def _covariances(self) -> tuple[Array, Array]:
        """Of the fit, in noise; and what each Stokes parameter adds to that, along a last axis."""
        inverse, weighted = self._inverse, PAULI[:, None] @ self.noise
        noise = np.einsum("ksij,lsji->kl", weighted, weighted).real
        pairs = weighted[:, None] @ PAULI[:, None]
        beats = 2 * np.einsum("klsij,msji->klm", pairs, self._responses).real
        return inverse @ noise @ inverse, np.einsum("ik,klm,jl->ijm", inverse, beats, inverse)

    @lazy
    def _inverse(self) -> Array:
        return np.linalg.pinv(self._normal, _MEASURABLE, hermitian=True)

    def __call__(self, sums: Array) -> dict[str, Array]:
        """The estimates and their errors, from `four_sums` along (4, trial)."""
        mean = np.einsum("kij,sji->k", PAULI, self.noise).real
        i, q, u, v = np.einsum("kl,lt->kt", self._inverse, sums - mean[:, None])
        measured = np.diag(self._inverse @ self._normal) > 0.99
        polarized, psi = np.hypot(q, u), np.arctan2(u, q) / 4
        cos, sin, zero = np.cos(4 * psi), np.sin(4 * psi), 0 * psi
        # The errors grow with the signal, which must be a possible one for that.
        noise, beats = self._covariances
        possible = np.array([np.maximum(i, np.hypot(polarized, v)), q, u, v])
        covariance = noise + np.einsum("ijm,mt->tij", beats, possible)
        turn = np.array(
            [[zero + 1, zero, zero, zero], [zero, cos, sin, zero], [zero, zero, zero, zero + 1]]
        )
        turned = np.einsum("ait,tij,bjt->tab", turn, covariance, turn)
        across = np.array([zero, -sin, cos, zero])
        of_angle = np.sqrt(np.abs(np.einsum("it,tij,jt->t", across, covariance, across)))
        variances, axes = np.linalg.eigh(turned)
        steps = np.transpose(2 * np.sqrt(np.abs(variances))[:, None] * axes)

        # Derivatives would not do: they diverge for circular polarization.
        fit = np.array([i, polarized, v])
        best = _derived(fit, measured[3])
        changes = [
            np.maximum(
                *(np.abs(_derived(fit + sign * step, measured[3]) - best) for sign in (1, -1))
            )
            for step in steps
        ]
        errors = np.linalg.norm(changes, axis=0) / 2
        found = dict(zip(_DERIVED, best, strict=True))
        found |= {f"{name}_error": x for name, x in zip(_DERIVED, errors, strict=True)}
        found["psi"] = psi
        found["psi_error"] = angle_error(polarized, np.sqrt(np.abs(turned[:, 1, 1])), of_angle)
        return found if measured[:3].all() else {name: np.nan * x for name, x in found.items()}


def _derived(fit: Any, knows_v: bool) -> Array:
    """`_DERIVED`, through the circular components A+ + |Ax| and A+ - |Ax|."""
    total, polarized, v = fit[0], np.maximum(fit[1], 0), fit[2]
    circular = np.abs(v) if knows_v else np.sqrt(np.maximum(total**2 - polarized**2, 0))
    larger = np.sqrt(np.maximum(total + circular, 1e-30))
    smaller = np.minimum(polarized / larger, larger)
    roots = np.sqrt(larger), np.sqrt(smaller)
    h0 = (roots[0] + roots[1]) ** 2 / 2
    # Near edge-on, V measures the inclination far better than the two components' difference.
    from_v = np.minimum(circular / (h0 * (larger + smaller)), 1)
    size = np.where(from_v < 0.5, from_v, (roots[0] - roots[1]) / (roots[0] + roots[1]))
    signed = np.copysign(size, v) if knows_v else np.nan * size
    return np.array([(total + polarized) / 2, (total - polarized) / 2, h0, size, signed])
