"""The four sums of coherent PowerFlux, and the fit of a signal's Stokes parameters to them.

A stretch gives F = (Fa, Fb), whose mean is G c for a signal of complex amplitudes c, and whose
noise has the covariance M. Since c c^H = (I + Q, U + iV; U - iV, I - Q) / 2, the sums of
F^H `PAULI` F over the stretches are linear in (I, Q, U, V). Squared amplitudes are in S / T.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from pftoolkit.methods.estimates import angle_error
from pftoolkit.methods.sums import Patterns, full_stokes
from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.lazy import lazy
from pftoolkit.observation.stretches import Stretches

PAULI = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, 1j], [-1j, 0]]])
_GRID = 33
_ZOOMS = 4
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
        """Of the sums in noise; and what each Stokes parameter adds to that, along a last axis."""
        weighted = PAULI[:, None] @ self.noise
        pairs = weighted[:, None] @ PAULI[:, None]
        return (
            np.einsum("ksij,lsji->kl", weighted, weighted).real,
            2 * np.einsum("klsij,msji->klm", pairs, self._responses).real,
        )

    def __call__(self, sums: Array, oriented: bool = True) -> dict[str, Array]:
        """Estimates and errors; those of h0 and cos iota only if `oriented`.

        `sums` are `four_sums` along (4, node, trial). If the frequency is not known, the nodes are
        an odd number of evenly spaced ones around the loudest; otherwise there is one.
        """
        excess = sums - np.einsum("kij,sji->k", PAULI, self.noise).real[:, None, None]
        inverse = np.linalg.pinv(self._normal, _MEASURABLE, hermitian=True)
        measured = np.diag(inverse @ self._normal) > 0.99
        loudest = _at_peak(excess[0], excess.swapaxes(0, 1))
        i, q, u = np.einsum("kl,lt->kt", inverse[:3], loudest)
        polarized = np.hypot(q, u)
        psi = np.arctan2(u, q) / 4
        cos = np.cos(4 * psi)
        sin = np.sin(4 * psi)
        zero = 0 * psi
        # The errors grow with the signal, which must be a possible one for that.
        possible = np.array([np.maximum(i, polarized), q, u, zero])

        def error(*gradient: Array) -> Array:
            return np.sqrt(self._variance(np.einsum("kl,kt->lt", inverse, gradient), possible))

        found = {
            "a_plus_squared": (i + polarized) / 2,
            "a_plus_squared_error": error(zero + 1, cos, sin, zero) / 2,
            "a_cross_squared": (i - polarized) / 2,
            "a_cross_squared_error": error(zero + 1, -cos, -sin, zero) / 2,
            "psi": psi,
            "psi_error": angle_error(
                polarized, error(zero, cos, sin, zero), error(zero, -sin, cos, zero)
            ),
        }
        if oriented:
            found |= self._orientation(excess, psi)
        if not measured[3]:
            found["cos_iota"] = found["cos_iota_error"] = np.nan * psi
        return found if measured[:3].all() else {name: np.nan * x for name, x in found.items()}

    def _variance(self, weights: Array, signal: Array) -> Array:
        """Of `weights` times the sums, with a `signal` of these Stokes parameters."""
        noise, beats = self._covariances
        covariance = noise[..., None] + np.einsum("klm,mt->klt", beats, signal)
        return np.abs(np.einsum("kt,klt,lt->t", weights, covariance, weights))

    def _orientation(self, excess: Array, psi: Array) -> dict[str, Array]:
        """h0 and cos iota by least squares, on a grid that closes in on the two-sigma region.

        Over a few hours a circular polarization turns the phase as an error in frequency does, so
        each inclination takes its own best frequency. An error is half the way to the far edge of
        the region, which can be lopsided or in two parts.
        """
        trials = np.arange(psi.size)
        low, high = np.full((2, trials.size), [[-1.0], [1.0]])
        for _ in range(_ZOOMS):
            grid = np.linspace(low, high, _GRID)
            shape = full_stokes(grid, psi)
            norm = np.sum(np.einsum("kl,lgt->kgt", self._normal, shape) * shape, axis=0)
            by_node = np.einsum("kgt,knt->ngt", shape, excess)
            squared = np.maximum(_at_peak(by_node, by_node), 0) / norm
            gain = squared**2 * norm
            best = gain.argmax(axis=0), trials
            own = shape[:, best[0], trials]
            quiet, loud = (self._variance(own, x * own) / norm[best] for x in (0, squared[best]))
            # A signal adds half as much to the variance across its own direction as along it.
            room = 4 + (gain - gain[best]) / ((quiet + loud) / 2)
            allowed = np.where(room > 0, grid, np.nan)
            step = (high - low) / (_GRID - 1)
            low = np.maximum(np.nanmin(allowed, axis=0) - step, -1)
            high = np.minimum(np.nanmax(allowed, axis=0) + step, 1)
        reach = np.sqrt(np.where(room > 0, room, np.nan) * loud / norm)
        ends = np.sqrt(np.maximum(np.concatenate([squared - reach, squared + reach]), 0))
        found: dict[str, Array] = {}
        for name, value, region in [
            ("h0", np.sqrt(squared[best]), ends),
            ("cos_iota", grid[best], allowed),
            ("abs_cos_iota", np.abs(grid[best]), np.abs(allowed)),
        ]:
            found |= {name: value, f"{name}_error": np.nanmax(np.abs(region - value), axis=0) / 2}
        return found


def _at_peak(heights: Array, values: Array) -> Array:
    """`values` where `heights` peak. Both are polynomials through nodes along the first axis."""
    if len(values) == 1:
        return values[0]
    nodes = np.arange(len(values)) - len(values) // 2
    to_terms = np.linalg.inv(polynomial.polyvander(nodes, nodes.size - 1))
    slope = polynomial.polyder(np.einsum("pn,n...->p...", to_terms, heights))
    bend = polynomial.polyder(slope)
    x = start = nodes[1:-1][heights[1:-1].argmax(axis=0)]
    for _ in range(3):
        curvature = np.minimum(polynomial.polyval(x, bend, tensor=False), -1e-30)
        step = polynomial.polyval(x, slope, tensor=False) / curvature
        x = np.clip(x - step, start - 1, start + 1)
    return polynomial.polyval(x, np.einsum("pn,n...->p...", to_terms, values), tensor=False)
