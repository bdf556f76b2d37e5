"""The coherent SNR of many templates near one, whose phase has been removed from the data.

The data are demodulated once, with the anchor. A nearby template then only turns each z by the
difference in phase, which `coordinates.py` gives, and keeps the anchor's antenna patterns.
"""

from collections.abc import Sequence

import erfa
import numpy as np
from numpy import float32, uint64

from pftoolkit.engine.coherent.whitened import WhitenedSFTs
from pftoolkit.followup.coordinates import LocalCoordinates
from pftoolkit.geometry.template import Template
from pftoolkit.numerics import polynomials
from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.jit import inlined, kernel
from pftoolkit.observation.stretches import Stretches

# The longest step on the sky at unit mismatch, in radians. Beyond it the anchor's antenna patterns
# no longer serve.
_LONGEST_SKY_STEP = 0.25
# Short stretches leave the frequency so loose that the phase moves within an SFT. So SFTs are cut
# into parts, until a stretch has this many samples or an SFT has this many parts.
_MIN_SAMPLES_PER_STRETCH = 8
_MAX_PARTS = 4
# Points whose sums are kept together. Their work space then stays in the first-level cache.
_POINTS_AT_ONCE = 256


class LocalCoherentStatistic:
    """The SNR of `Coherent` with these stretches, as a function of the fitted parameters.

    With `balanced`, a and b are made uncorrelated and of equal power. For a single stretch, that
    turns the power into the F-statistic.

    Attributes:
        coordinates: those of the points that its methods take.
        unvetoed_fraction: the mean along the anchor's track.
        noise_mean: of the power summed over the stretches.
        noise_deviation: its standard deviation. A steady source's SNR grows in proportion to it.
        metric: G for which x G x is a step's mismatch, the fraction of the SNR that it loses.
    """

    def __init__(
        self,
        data: WhitenedSFTs,
        anchor: Template,
        fitted: Sequence[str],
        stretches: Stretches,
        balanced: bool = False,
    ) -> None:
        """`fitted` names the parameters in which points may differ from the `anchor`."""
        # 1. Remove the anchor's phase from the data.
        n_parts = _parts_per_sft(stretches, data.t_sft)
        z, track = data.demodulated(anchor, n_parts)

        # 2. Find the gains, and the moments of the power in noise.
        unvetoed = data.unvetoed_fraction(track) + np.zeros(data.n_sfts)
        gains = data.gains(anchor.ra, anchor.dec)
        if balanced:
            (covariance,) = data.noise_moments(gains * np.sqrt(unvetoed), stretches).covariance
            gains = _balanced(gains, covariance)
        noise = data.noise_moments(gains * np.sqrt(unvetoed), stretches)
        self.unvetoed_fraction = unvetoed.mean()
        self.noise_mean = np.einsum("sii->", noise.covariance)
        self.noise_deviation = np.sqrt(noise.variance) + 1e-30

        # 3. List the samples, which are the parts of the SFTs, in order of time.
        order = stretches.order
        self._bounds = stretches.bounds * n_parts
        sample_z = z[order].ravel()
        sample_gains = np.repeat(gains[:, order], n_parts, axis=1)
        self._samples = _by_sample([sample_z.real, sample_z.imag, *sample_gains])

        # 4. Find how the phase of each sample depends on the coordinates, and from that the metric.
        self.coordinates = _coordinates(data, anchor, fitted, track, order, n_parts)
        weights = np.sum(sample_gains**2, axis=0) + 1e-30
        basis, self.metric = _phase_metric(self.coordinates.basis, weights, self._bounds)
        self._basis = _by_sample(basis)

        # A coordinate that the data say nothing about must still get a finite step.
        least_curvature = np.full(len(self.coordinates), 1e-12)
        least_curvature[self.coordinates.sky] = _LONGEST_SKY_STEP**-2
        self.metric += np.diag(least_curvature)
        self._inverse_metric = np.linalg.inv(self.metric)

    def snr(self, points: Array) -> Array:
        by_coordinate = np.ascontiguousarray(points.T, dtype=float32)
        # A tuple's length is known to the compiler, which can then unroll the loop over it.
        unrolled = (0,) * len(self.coordinates)
        power = _power(self._samples, self._basis, self._bounds, by_coordinate, unrolled)
        return (power - self.noise_mean) / self.noise_deviation

    def steps(self, normals: Array) -> Array:
        """Steps whose mismatch is the squared length of each row of `normals`."""
        return np.einsum("pj,ij->pi", normals, np.linalg.cholesky(self._inverse_metric))

    def tangent_steps(self) -> Array:
        """One independent step of unit mismatch for each fitted parameter, as rows."""
        tangents = self.coordinates.tangents()
        return np.linalg.solve(np.linalg.cholesky(tangents @ self.metric @ tangents.T), tangents)

    def on_sphere(self, points: Array) -> Array:
        """The nearest points, by the metric, whose directions are unit vectors."""
        if not self.coordinates.fits_sky:
            return points
        sky = self.coordinates.sky
        anchor_direction = self.coordinates.direction
        directions = anchor_direction + points[:, sky]

        # The cheapest way to change the length of n is along G^-1 n. Going t of that way gives
        # |n + t way|^2 = 1, or a t^2 + 2 b t + c = 0.
        ways = np.einsum("pi,ij->pj", directions, self._inverse_metric[sky])
        a = np.sum(ways[:, sky] ** 2, axis=1)
        b = np.sum(ways[:, sky] * directions, axis=1)
        c = np.sum(directions**2, axis=1) - 1
        t = (np.sqrt(np.maximum(b * b - a * c, 0)) - b) / a
        moved = points + ways * t[:, None]

        # Where that line misses the sphere, its nearest point is scaled onto it.
        _, unit_directions = erfa.pn(anchor_direction + moved[:, sky])
        moved[:, sky] = unit_directions - anchor_direction
        return moved


def _parts_per_sft(stretches: Stretches, t_sft: float) -> int:
    sfts_per_stretch = np.ptp(stretches.offset) / t_sft + 1
    n_parts = 1
    while n_parts < _MAX_PARTS and n_parts * sfts_per_stretch < _MIN_SAMPLES_PER_STRETCH:
        n_parts *= 2
    return n_parts


def _balanced(gains: Array, covariance: Array) -> Array:
    """The gains whose sums have a unit covariance. A direction that has no noise is dropped."""
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    is_measured = eigenvalues > 1e-9 * eigenvalues.max()
    scales = np.where(is_measured, np.abs(eigenvalues) + 1e-300, np.inf) ** -0.5
    return np.einsum("ji,jn->in", eigenvectors * scales, gains)


def _by_sample(rows: Sequence[Array] | Array) -> Array:
    """Rows over the samples, as the kernel reads them: float32 along (sample, row)."""
    return np.array(rows, float32).T.copy()


def _coordinates(
    data: WhitenedSFTs,
    anchor: Template,
    fitted: Sequence[str],
    track: Array,
    order: Array,
    n_parts: int,
) -> LocalCoordinates:
    """With the phase sampled in the middle of each part of the SFTs, taken in this `order`."""
    geometry = data.geometry
    from_midpoint = data.t_sft * ((np.arange(n_parts) + 0.5) / n_parts - 0.5)
    elapsed, rate = anchor.emission(geometry)
    sample_elapsed = elapsed[order, None] + rate[order, None] * from_midpoint

    # The phase's derivative by the direction is the frequency times the detector's position.
    position = geometry.position[:, order, None] + geometry.velocity[:, order, None] * from_midpoint
    sky_gradient = position * (track / data.t_sft)[order, None]
    sky_gradient = sky_gradient.reshape(len(position), -1)
    return LocalCoordinates(anchor, fitted, sample_elapsed.ravel(), sky_gradient, data.t_sft)


def _phase_metric(basis: Array, weights: Array, bounds: Array) -> tuple[Array, Array]:
    """The basis less its mean in each stretch, and the metric that it gives.

    A stretch loses the weighted variance of its phase error, in rad^2, as a fraction of its power.
    Each stretch counts with the square of its total weight, as it does in a source's SNR.
    """
    counts = np.diff(bounds)
    totals = np.add.reduceat(weights, bounds[:-1])
    means = np.add.reduceat(basis * weights, bounds[:-1], axis=1) / totals
    centred = basis - np.repeat(means, counts, axis=1)
    weights = weights * np.repeat(totals, counts)
    metric = np.einsum("in,jn->ij", centred * weights, centred) * 4 * np.pi**2 / weights.sum()
    return centred, metric


@inlined
def _phase(
    basis: Array, sample: int, work: Array, point: int, unrolled: tuple[int, ...]
) -> float32:
    """The sum of basis[sample, j] times a point's coordinate j, in pairs that run side by side."""
    n_coordinates = len(unrolled)
    phase = float32(-0.0)  # adding to minus zero changes nothing, so the compiler drops that step
    for pair in range(n_coordinates // 2):
        first = work[point + uint64(2 * pair * _POINTS_AT_ONCE)]
        second = work[point + uint64((2 * pair + 1) * _POINTS_AT_ONCE)]
        phase += basis[sample, 2 * pair] * first + basis[sample, 2 * pair + 1] * second
    if n_coordinates % 2:
        last = n_coordinates - 1
        phase += basis[sample, last] * work[point + uint64(last * _POINTS_AT_ONCE)]
    return phase


@kernel
def _power(
    samples: Array, basis: Array, bounds: Array, points: Array, unrolled: tuple[int, ...]
) -> Array:
    """|Fa|^2 + |Fb|^2 summed over the stretches, for `points` along (coordinate, point), with

        (Fa, Fb) = sum over a stretch's samples of (a, b) z exp(-2 pi i basis . point).

    The vector lanes run along the points. Their coordinates and their sums are rows of one flat
    array, so that the compiler can see that those do not overlap.
    """
    n_coordinates = len(unrolled)
    n_points = points.shape[1]
    row = uint64(_POINTS_AT_ONCE)
    a_real = uint64(n_coordinates) * row
    a_imaginary = a_real + row
    b_real = a_imaginary + row
    b_imaginary = b_real + row
    work = np.empty(b_imaginary + row, float32)

    power = np.zeros(n_points)
    for first in range(0, n_points, _POINTS_AT_ONCE):
        count = min(_POINTS_AT_ONCE, n_points - first)
        for j in range(n_coordinates):
            work[j * _POINTS_AT_ONCE : j * _POINTS_AT_ONCE + count] = points[
                j, first : first + count
            ]
        for stretch in range(bounds.size - 1):
            work[a_real:] = 0
            for sample in range(bounds[stretch], bounds[stretch + 1]):
                z_real, z_imaginary, a, b = samples[sample]
                for i in range(uint64(count)):
                    cos, sin = polynomials.phasor(_phase(basis, sample, work, i, unrolled))
                    real = z_real * cos + z_imaginary * sin
                    imaginary = z_imaginary * cos - z_real * sin
                    work[i + a_real] += a * real
                    work[i + a_imaginary] += a * imaginary
                    work[i + b_real] += b * real
                    work[i + b_imaginary] += b * imaginary
            for part in (a_real, a_imaginary, b_real, b_imaginary):
                for i in range(uint64(count)):
                    power[uint64(first) + i] += work[part + i] ** 2
    return power
