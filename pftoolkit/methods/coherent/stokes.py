"""The four sums of coherent PowerFlux, and the fit of a signal's Stokes parameters to them.

A stretch gives F = (Fa, Fb), whose mean is G c for a signal of complex amplitudes c, and whose
noise has the covariance M. Since c c^H = (I + Q, U + iV; U - iV, I - Q) / 2, the sums of
F^H `PAULI` F over the stretches are linear in (I, Q, U, V). Squared amplitudes are in S / T.
See "From three sums to four" in docs/coherent.md.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.methods.corrections import angle_error
from pftoolkit.methods.sums import Patterns, full_stokes
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.lazy import lazy

# The matrices that go with I, Q, U and V.
PAULI = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, 1j], [-1j, 0]]])
# cos iota is fitted on a grid of this many points, which closes in this many times. Each time can
# narrow it 16-fold, so even a very loud source's error is resolved.
_N_GRID_POINTS = 33
_N_ZOOMS = 4
# A direction of the normal matrix that is weaker than this fraction of the best is not measured.
_MEASURABLE = 1e-9
# The region that gives the errors of h0 and cos iota reaches this many sigmas.
_REGION_SIGMAS = 2
# Newton's steps to the peak between nodes. It starts within half a node, so few are needed.
_N_NEWTON_STEPS = 3


def gains(patterns: Patterns) -> Array:
    """The weights of whitened data in Fa and Fb, along (a and b, ..., SFT)."""
    return np.array([patterns.a, patterns.b]) / np.sqrt(patterns.noise)


def outer_sums(left: Array, right: Array, stretches: Stretches) -> Array:
    """Each stretch's sum of left right^T, along (..., stretch, 2, 2). Both are like `gains`."""
    return np.moveaxis(stretches.total(left[:, None] * right), (0, 1), (-2, -1))


def four_sums(stretch_sums: Array) -> Array:
    """The sums of F^H `PAULI` F along a first axis, from F along (..., stretch, a and b)."""
    f_a, f_b = np.moveaxis(stretch_sums, -1, 0)
    a_power = np.sum(f_a * f_a.conj(), axis=-1).real
    b_power = np.sum(f_b * f_b.conj(), axis=-1).real
    cross = np.sum(f_a * f_b.conj(), axis=-1)
    return np.array([a_power + b_power, a_power - b_power, 2 * cross.real, 2 * cross.imag])


def noise_means(covariance: Array) -> Array:
    """Those of the four sums along a first axis, from M along (..., stretch, 2, 2)."""
    return np.einsum("kij,...sji->k...", PAULI, covariance).real


@dataclass(frozen=True)
class StokesFit:
    """Called with the four sums, it gives the signal's parameters and their errors."""

    signal: Array  # G, along (stretch, 2, 2)
    noise: Array  # M, along the same axes

    @lazy
    def _responses(self) -> Array:
        """The mean of F F^H for a unit of each Stokes parameter, along (that, stretch, 2, 2)."""
        return self.signal @ PAULI[:, None] @ self.signal / 2

    @lazy
    def _normal(self) -> Array:
        """The mean of each sum for a unit of each Stokes parameter."""
        return np.einsum("kij,lsji->kl", PAULI, self._responses).real

    @lazy
    def _covariances(self) -> tuple[Array, Array]:
        """That of the sums in noise, and what each Stokes parameter adds, along a last axis."""
        weighted = PAULI[:, None] @ self.noise
        in_noise = np.einsum("ksij,lsji->kl", weighted, weighted).real
        pairs = weighted[:, None] @ PAULI[:, None]
        from_signal = 2 * np.einsum("klsij,msji->klm", pairs, self._responses).real
        return in_noise, from_signal

    def __call__(self, sums: Array, oriented: bool = True) -> dict[str, Array]:
        """Estimates and errors by trial. Those of h0 and cos iota are made only if `oriented`.

        `sums` are `four_sums` along (sum, node, trial). If the frequency is not known, the nodes
        are an odd number of evenly spaced frequencies around the loudest. Otherwise there is one.
        """
        # 1. Solve for the Stokes parameters, at the frequency where the total power peaks.
        excess = sums - noise_means(self.noise)[:, None, None]
        at_peak = _at_peak(excess[0], excess.swapaxes(0, 1))
        inverse = np.linalg.pinv(self._normal, _MEASURABLE, hermitian=True)
        intensity, q, u, _ = np.einsum("kl,lt->kt", inverse, at_peak)
        polarized = np.hypot(q, u)
        psi = np.arctan2(u, q) / 4

        # 2. The errors grow with the signal, which must be a possible one for that.
        zero = 0 * psi
        one = zero + 1
        possible_signal = np.array([np.maximum(intensity, polarized), q, u, zero])

        def error(by_intensity: Array, by_q: Array, by_u: Array) -> Array:
            """The error of a quantity with these derivatives."""
            weights = np.einsum("kl,kt->lt", inverse, [by_intensity, by_q, by_u, zero])
            return np.sqrt(self._variance(weights, possible_signal))

        cos = np.cos(4 * psi)
        sin = np.sin(4 * psi)
        found = {
            "a_plus_squared": (intensity + polarized) / 2,
            "a_plus_squared_error": error(one, cos, sin) / 2,
            "a_cross_squared": (intensity - polarized) / 2,
            "a_cross_squared_error": error(one, -cos, -sin) / 2,
            "psi": psi,
            "psi_error": angle_error(polarized, error(zero, cos, sin), error(zero, -sin, cos)),
        }
        if oriented:
            found |= self._orientation(excess, psi)

        # 3. What the stretches cannot measure is NaN. With one SFT to each, that is V.
        *measures_i_q_u, measures_v = np.diag(inverse @ self._normal) > 0.99
        if not measures_v:
            found["cos_iota"] = found["cos_iota_error"] = np.nan * psi
        if not all(measures_i_q_u):
            return {name: np.nan * values for name, values in found.items()}
        return found

    def _variance(self, weights: Array, signal: Array) -> Array:
        """The variance of `weights` times the sums, with a `signal` of these Stokes parameters."""
        in_noise, from_signal = self._covariances
        covariance = in_noise[..., None] + np.einsum("klm,mt->klt", from_signal, signal)
        return np.abs(np.einsum("kt,klt,lt->t", weights, covariance, weights))

    def _orientation(self, excess: Array, psi: Array) -> dict[str, Array]:
        """h0 and cos iota by least squares, on a grid that closes in on the two-sigma region.

        Over a few hours a circular polarization turns the phase as an error in frequency does, so
        each inclination takes its own best frequency. An error is half the way to the far edge of
        the region, which can be lopsided or in two parts.
        """
        trials = np.arange(psi.size)
        low = np.full(trials.size, -1.0)
        high = np.full(trials.size, 1.0)
        for _ in range(_N_ZOOMS):
            # 1. Fit h0^2 at each cos iota, along (grid point, trial).
            cos_iota = np.linspace(low, high, _N_GRID_POINTS)
            unit_signal = full_stokes(cos_iota, psi)
            norm = np.sum(np.einsum("kl,lgt->kgt", self._normal, unit_signal) * unit_signal, axis=0)
            by_node = np.einsum("kgt,knt->ngt", unit_signal, excess)
            h0_squared = np.maximum(_at_peak(by_node, by_node), 0) / norm
            gain = h0_squared**2 * norm  # the fall in the sum of squares
            best = (gain.argmax(axis=0), trials)

            # 2. Turn each point's shortfall in gain into sigmas. A signal adds half as much to the
            # variance across its own direction as along it.
            best_signal = unit_signal[:, best[0], trials]
            in_noise = self._variance(best_signal, 0 * best_signal) / norm[best]
            along_signal = self._variance(best_signal, h0_squared[best] * best_signal) / norm[best]
            across_signal = (in_noise + along_signal) / 2
            squared_sigmas_left = _REGION_SIGMAS**2 + (gain - gain[best]) / across_signal
            is_inside = squared_sigmas_left > 0

            # 3. Close in on the points inside the region.
            allowed = np.where(is_inside, cos_iota, np.nan)
            step = (high - low) / (_N_GRID_POINTS - 1)
            low = np.maximum(np.nanmin(allowed, axis=0) - step, -1)
            high = np.minimum(np.nanmax(allowed, axis=0) + step, 1)

        # 4. At each of those, h0^2 may move by the sigmas that are left.
        reach = np.sqrt(np.where(is_inside, squared_sigmas_left, np.nan) * along_signal / norm)
        h0_edges = np.sqrt(np.maximum(np.concatenate([h0_squared - reach, h0_squared + reach]), 0))
        found = {}
        for name, value, region in [
            ("h0", np.sqrt(h0_squared[best]), h0_edges),
            ("cos_iota", cos_iota[best], allowed),
            ("abs_cos_iota", np.abs(cos_iota[best]), np.abs(allowed)),
        ]:
            found[name] = value
            found[f"{name}_error"] = np.nanmax(np.abs(region - value), axis=0) / _REGION_SIGMAS
        return found


def _at_peak(heights: Array, values: Array) -> Array:
    """`values` where `heights` peak. Both are polynomials through nodes along the first axis."""
    if len(values) == 1:
        return values[0]
    nodes = np.arange(len(values)) - len(values) // 2
    to_coefficients = np.linalg.inv(polynomial.polyvander(nodes, nodes.size - 1))

    def through(at_nodes: Array) -> Array:
        return np.einsum("pn,n...->p...", to_coefficients, at_nodes)

    slope = polynomial.polyder(through(heights))
    curvature = polynomial.polyder(slope)

    # Newton's method, from the highest inner node and no further than its neighbours.
    start = nodes[1:-1][heights[1:-1].argmax(axis=0)]
    x = start
    for _ in range(_N_NEWTON_STEPS):
        downward = np.minimum(polynomial.polyval(x, curvature, tensor=False), -1e-30)
        step = polynomial.polyval(x, slope, tensor=False) / downward
        x = np.clip(x - step, start - 1, start + 1)
    return polynomial.polyval(x, through(values), tensor=False)
