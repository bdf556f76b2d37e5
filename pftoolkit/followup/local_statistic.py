"""The coherent SNR of templates near one whose phase has been removed from the data.

Their phases differ from its own by a sum of five functions of time: for frequency, spin-down and
the three components of the direction. Frequency and spin-down are counted from the values that
best make up for the change in direction, which keeps the coordinates nearly independent.
"""

import erfa
import numpy as np
from numpy import float32, uint64

from pftoolkit.banks.sky import angles
from pftoolkit.engine.coherent.whitened import WhitenedSFTs
from pftoolkit.geometry.template import Template
from pftoolkit.methods import stokes
from pftoolkit.numerics import polynomials
from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.jit import kernel
from pftoolkit.observation.stretches import Stretches

_LONGEST_STEP = 0.25  # rad on the sky at unit mismatch; the antenna patterns are the anchor's


class LocalCoherentStatistic:
    """Points are rows of five coordinates, which are zero at the `anchor`.

    With `balanced`, a and b are made uncorrelated and of equal power, which for one stretch turns
    the power into the F-statistic.
    """

    def __init__(
        self, data: WhitenedSFTs, anchor: Template, stretches: Stretches, balanced: bool = False
    ) -> None:
        self.anchor, self._direction = anchor, erfa.s2c(anchor.ra, anchor.dec)
        order, geometry, t_sft = stretches.order, data.geometry, data.t_sft
        # Short stretches leave the frequency so loose that the phase moves within an SFT.
        n_parts = int(
            2 ** np.clip(3 - np.floor(np.log2(np.ptp(stretches.offset) / t_sft + 1)), 0, 2)
        )
        z, track = data.demodulated(anchor, n_parts)
        self.z, self.gains = z.sum(axis=1), data.gains(anchor.ra, anchor.dec)
        self.usable, gains = data.unvetoed_fraction(track) + np.zeros(track.size), self.gains
        if balanced:
            gains = _balanced(
                gains, data.noise_moments(gains * np.sqrt(self.usable), stretches)[0][0]
            )
        noise, variance = data.noise_moments(gains * np.sqrt(self.usable), stretches)
        self.mean, self.deviation = np.einsum("sii->", noise), np.sqrt(variance) + 1e-30

        within = t_sft * ((np.arange(n_parts) + 0.5) / n_parts - 0.5)
        elapsed, rate = anchor.emission(geometry)
        times = (elapsed[order, None] + rate[order, None] * within).ravel()
        place = geometry.position[:, order, None] + geometry.velocity[:, order, None] * within
        delays = (place * (track / t_sft)[order, None]).reshape(3, -1)
        self._middle = times.mean()
        times -= self._middle
        self._span = span = np.abs(times).max() + t_sft
        trend = np.array([np.ones(times.size), times / span, (times / span) ** 2 / 2])
        normal = np.einsum("in,jn->ij", trend, trend) + 1e-9 * np.eye(3)
        traded = np.linalg.solve(normal, np.einsum("in,jn->ij", trend, delays))
        self._traded = traded[1:]
        basis = np.concatenate([trend[1:], delays - np.einsum("ij,in->jn", traded, trend)])

        self._bounds, gains = (
            stretches.bounds * n_parts,
            np.repeat(gains[:, order], n_parts, axis=1),
        )
        weights, firsts = np.sum(gains**2, axis=0) + 1e-30, self._bounds[:-1]
        totals = np.add.reduceat(weights, firsts)
        means = np.add.reduceat(basis * weights, firsts, axis=1) / totals
        basis -= np.repeat(means, np.diff(self._bounds), axis=1)
        weights *= np.repeat(totals, np.diff(self._bounds))
        self.metric = np.einsum("in,jn->ij", basis * weights, basis) * 4 * np.pi**2 / weights.sum()
        self.metric += np.diag([1e-12, 1e-12, *[_LONGEST_STEP**-2] * 3])
        self._inverse = np.linalg.inv(self.metric)
        values = z[order].ravel()
        self._samples = np.array([*basis, values.real, values.imag, *gains], float32).T.copy()

    def snr(self, points: Array) -> Array:
        power = _power(self._samples, self._bounds, np.ascontiguousarray(points.T, dtype=float32))
        return (power - self.mean) / self.deviation

    def steps(self, normals: Array) -> Array:
        """Steps whose mismatch, the share of the SNR that they lose, is the `normals` squared."""
        return np.einsum("pj,ij->pi", normals, np.linalg.cholesky(self._inverse))

    def on_sphere(self, points: Array) -> Array:
        """The points with unit directions that are nearest by the metric."""
        directions = self._direction + points[:, 2:]
        ways = np.einsum("pi,ij->pj", directions, self._inverse[2:])
        a, b = np.sum(ways[:, 2:] ** 2, axis=1), np.sum(ways[:, 2:] * directions, axis=1)
        c = np.sum(directions**2, axis=1) - 1
        moved = points + ways * ((np.sqrt(np.maximum(b * b - a * c, 0)) - b) / a)[:, None]
        moved[:, 2:] = erfa.pn(self._direction + moved[:, 2:])[1] - self._direction
        return moved

    def tangent_steps(self) -> Array:
        """Four independent steps along the sphere, each of unit mismatch."""
        along = np.zeros((4, 5))
        along[:2, :2], along[2:, 2:] = np.eye(2), np.linalg.svd(self._direction[None])[2][1:]
        return np.linalg.solve(np.linalg.cholesky(along @ self.metric @ along.T), along)

    def templates(self, points: Array) -> Template:
        anchor = self.anchor
        own = points[:, :2] - np.einsum("pi,ji->pj", points[:, 2:], self._traded)
        frequency, spindown = own[:, 0] / self._span, own[:, 1] / self._span**2
        ra, dec = angles(self._direction + points[:, 2:])
        return anchor.moved(
            frequency=anchor.frequency + frequency - spindown * self._middle,
            spindown=anchor.spindown + spindown,
            ra=ra,
            dec=dec,
        )

    def points(self, templates: Template) -> Array:
        apart = erfa.s2c(templates.ra, templates.dec) - self._direction
        spindown = templates.spindown - self.anchor.spindown
        frequency = templates.frequency - self.anchor.frequency + spindown * self._middle
        own = np.column_stack([frequency * self._span, spindown * self._span**2])
        return np.column_stack([own + np.einsum("pi,ji->pj", apart, self._traded), apart])

    def amplitudes(self, data: WhitenedSFTs, whole: Stretches, used: Array) -> list[Array]:
        """The anchor's (Fa, Fb) from the SFTs `used`, with its `StokesFit`'s two matrices."""
        gains = self.gains * np.sqrt(self.usable * used)
        signal = stokes.outer_sums(gains, gains, whole) * data.window.leakage(np.zeros(1))
        sums = np.sum(self.gains * self.z * used, axis=1)
        return [sums, signal / np.sqrt(2), data.noise_moments(gains, whole)[0]]


def _balanced(gains: Array, covariance: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    scales = np.where(values > 1e-9 * values.max(), np.abs(values) + 1e-300, np.inf) ** -0.5
    return np.einsum("ji,jn->in", vectors * scales, gains)


@kernel
def _power(samples: Array, bounds: Array, points: Array) -> Array:
    """|Fa|^2 + |Fb|^2 over the stretches. The lanes run along the points."""
    n_points, lanes = points.shape[1], 256
    power, work = np.zeros(n_points), np.empty(9 * lanes, float32)
    for first in range(0, n_points, lanes):
        count = min(lanes, n_points - first)
        for axis in range(5):
            work[axis * lanes : axis * lanes + count] = points[axis, first : first + count]
        for stretch in range(bounds.size - 1):
            work[5 * lanes :] = 0
            for sample in range(bounds[stretch], bounds[stretch + 1]):
                p0, p1, p2, p3, p4, x, y, a, b = samples[sample]
                for i in range(uint64(count)):
                    phase = p0 * work[i] + p1 * work[i + uint64(lanes)]
                    phase += p2 * work[i + uint64(2 * lanes)] + p3 * work[i + uint64(3 * lanes)]
                    cos, sin = polynomials.phasor(phase + p4 * work[i + uint64(4 * lanes)])
                    real, imaginary = x * cos + y * sin, y * cos - x * sin
                    work[i + uint64(5 * lanes)] += a * real
                    work[i + uint64(6 * lanes)] += a * imaginary
                    work[i + uint64(7 * lanes)] += b * real
                    work[i + uint64(8 * lanes)] += b * imaginary
            for row in range(5, 9):
                for i in range(uint64(count)):
                    power[uint64(first) + i] += work[uint64(row * lanes) + i] ** 2
    return power
