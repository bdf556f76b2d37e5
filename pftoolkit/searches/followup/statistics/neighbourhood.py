"""The templates near an anchor: the data as they see them, and the metric among them.

The data are demodulated once, with the anchor. A nearby template then only turns each z by the
difference in phase, which `coordinates.py` gives.
"""

from collections.abc import Sequence

import numpy as np
from numpy import float32

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.searches.followup.statistics.coordinates import LocalCoordinates, turns_per_unit
from pftoolkit.searches.followup.statistics.full_coherence import FollowUpData
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.formulas import formula
from pftoolkit.support.numerics.lanes import Lanes, lanes_from, whole_lanes

# The longest step on the sky at unit mismatch, in radians. Beyond it the anchor's antenna patterns
# no longer serve.
_LONGEST_SKY_STEP = 0.25
# The longest step of the track at unit mismatch, in bins. Only a run of a few SFTs comes near it.
_LONGEST_TRACK_STEP = 3.0
# Short stretches leave the frequency so loose that the phase moves within an SFT. So SFTs are cut
# into parts, until a stretch has this many samples or an SFT has this many parts.
_MIN_SAMPLES_PER_STRETCH = 8
_MAX_PARTS = 4


class Neighbourhood:
    """What the statistics of nearby templates share. Samples are parts of SFTs, in order of time.

    Attributes:
        coordinates: those of the points that its methods take.
        track: the anchor's, in bins for each SFT.
        z: for each sample.
        gains: the anchor's g, along (a and b, SFT).
        unvetoed: each SFT's unvetoed fraction, along the anchor's track.
        bounds: the samples at which each stretch begins, and the last ends.
        basis: along (sample, coordinate), less its mean in each stretch, as the kernels read it.
        turns: along (row, coordinate). The phase is linear in the orbit while |turns x| < 1.
        metric: G for which x G x is a step's mismatch, the fraction of the SNR that it loses.
    """

    def __init__(
        self, data: FollowUpData, anchor: Template, fitted: Sequence[str], stretches: Stretches
    ) -> None:
        """`fitted` names the parameters in which points may differ from the `anchor`."""
        # 1. Remove the anchor's phase from the data.
        self._order = stretches.order
        self._n_parts = _parts_per_sft(stretches, data.t_sft)
        z, self.track = data.demodulated(anchor, self._n_parts)
        self.z = z[self._order].ravel()
        self.bounds = stretches.bounds * self._n_parts
        self.gains = data.gains(anchor.ra, anchor.dec)
        self.unvetoed = data.unvetoed_fraction(self.track)

        # 2. Find how the phase of each sample depends on the coordinates, and from that the metric.
        self.coordinates = _coordinates(
            data, anchor, fitted, self.track, self._order, self._n_parts
        )
        length = np.ptp(stretches.offset) + data.t_sft
        elapsed = data.geometry.gps - anchor.reference_time
        by_name = turns_per_unit(anchor, self.coordinates.names, elapsed, length)
        self.turns = by_name @ self.coordinates.offsets_per_unit.T
        self._weights = self.by_sample(np.sum(self.gains**2, axis=0) * self.unvetoed) + 1e-30
        basis, self.metric = self._phase_metric(self.bounds)
        self.basis = as_kernel_rows(basis)
        self._metric_root = np.linalg.cholesky(self.metric)
        self._unit_steps = np.linalg.inv(self._metric_root)
        self._inverse_metric = self._unit_steps.T @ self._unit_steps

    def by_sample(self, by_sft: Array) -> Array:
        """Values that have the SFTs along their last axis, with the samples there instead."""
        in_time = np.take(by_sft, self._order, axis=-1)
        return in_time if self._n_parts == 1 else np.repeat(in_time, self._n_parts, axis=-1)

    def by_sft(self, by_sample: Array) -> Array:
        """The mean of each SFT's samples, along the last axis."""
        in_time = by_sample.reshape(*by_sample.shape[:-1], -1, self._n_parts).mean(axis=-1)
        return in_time[..., np.argsort(self._order)]

    def _phase_metric(self, bounds: Array) -> tuple[Array, Array]:
        """The basis less its mean in each of these stretches, and the metric that it gives.

        A stretch loses the weighted variance of its phase error, in rad^2, as a fraction of its
        power. Each counts with the square of its total weight, as it does in a source's SNR.
        """
        basis = self.coordinates.basis
        counts = np.diff(bounds)
        totals = np.add.reduceat(self._weights, bounds[:-1])
        means = np.add.reduceat(basis * self._weights, bounds[:-1], axis=1) / totals
        centred = basis - np.repeat(means, counts, axis=1)
        weights = self._weights * np.repeat(totals, counts)
        metric = np.einsum("in,jn->ij", centred * weights, centred) * 4 * np.pi**2 / weights.sum()

        # A coordinate that the data say nothing about must still get a finite step.
        longest_steps = np.full(len(self.coordinates), _LONGEST_SKY_STEP)
        bins_per_unit = self.coordinates.bins_per_unit
        longest_steps[: bins_per_unit.size] = _LONGEST_TRACK_STEP / bins_per_unit
        return centred, metric + np.diag(longest_steps**-2) + self.turns.T @ self.turns

    def refinements(self) -> Array:
        """How many times narrower a fully coherent peak is, along each of its principal axes."""
        return self._narrowings(self.bounds[[0, -1]])

    def widenings(self, stretches: Stretches) -> Array:
        """How many times wider a peak is with these shorter `stretches`, along the same."""
        return 1 / self._narrowings(stretches.bounds * self._n_parts)

    def _narrowings(self, bounds: Array) -> Array:
        _, metric = self._phase_metric(bounds)
        steps = self.tangent_steps()
        return np.sqrt(np.abs(np.linalg.eigvalsh(steps @ metric @ steps.T)))

    def kept_within_samples(self, points: Array) -> Array:
        """The fraction of the power of a source at the anchor that each point would really see.

        Turning whole samples leaves out the sinc^2 of a shifted track. If the SFTs are evenly
        spaced with gaps between them, the aliases of a source would then look as loud as it.
        """
        scalars = points[:, : len(self.coordinates.names)]
        squared_shifts = scalars**2 @ (self.coordinates.bins_per_unit / self._n_parts) ** 2
        return np.exp(-(np.pi**2) * squared_shifts / 3)

    def is_within_reach(self, points: Array) -> Array:
        """False where the track has left the anchor's, so that its z no longer serves.

        It is also false where the phase is not linear in the orbit, and where no source can be.
        """
        scalars = points[:, : len(self.coordinates.names)]
        is_near = np.abs(scalars) * self.coordinates.bins_per_unit < self._n_parts / 4
        is_linear = self.turn(points) < 1
        return is_near.all(axis=1) & is_linear & self.coordinates.is_within_bounds(points)

    def turn(self, points: Array) -> Array:
        """How far each point has changed the orbit, as a fraction of the linear model's limit."""
        if not self.turns.size:
            return np.zeros(len(points))
        return np.linalg.norm(points @ self.turns.T, axis=1)

    def mismatch(self, steps: Array) -> Array:
        return np.einsum("pi,ij,pj->p", steps, self.metric, steps)

    def steps(self, normals: Array) -> Array:
        """Steps whose mismatch is the squared length of each row of `normals`."""
        return normals @ self._unit_steps

    def phases(self, steps: Array) -> Array:
        """The inverse of `steps`: their radians of phase, rms, along independent axes."""
        return steps @ self._metric_root

    def tangent_steps(self) -> Array:
        """One independent step of unit mismatch for each fitted parameter, as rows."""
        tangents = self.coordinates.tangents()
        return np.linalg.solve(np.linalg.cholesky(tangents @ self.metric @ tangents.T), tangents)

    def on_sphere(self, points: Array) -> Array:
        """The nearest points, by the metric, whose directions are unit vectors."""
        if not self.coordinates.fits_sky:
            return points
        sky = self.coordinates.sky
        anchor_direction = self.coordinates.direction[:, None]
        # NumPy is quickest with the points along the last axis.
        moved = points.T.copy()
        directions = anchor_direction + moved[sky]

        # The cheapest way to change the length of n is along G^-1 n. Going t of that way gives
        # |n + t way|^2 = 1, or a t^2 + 2 b t + c = 0.
        ways = np.einsum("ij,jp->ip", self._inverse_metric[:, sky], directions)
        a = _dot(ways[sky], ways[sky])
        b = _dot(ways[sky], directions)
        c = _dot(directions, directions) - 1
        t = (np.sqrt(np.maximum(b * b - a * c, 0)) - b) / a
        moved += ways * t

        # Where that line misses the sphere, its nearest point is scaled onto it.
        directions = anchor_direction + moved[sky]
        moved[sky] = directions / np.sqrt(_dot(directions, directions)) - anchor_direction
        return moved.T


def _dot(left: Array, right: Array) -> Array:
    """Of vectors along the first axis."""
    return np.einsum("ip,ip->p", left, right)


def _parts_per_sft(stretches: Stretches, t_sft: float) -> int:
    sfts_per_stretch = min(np.ptp(stretches.offset) / t_sft + 1, stretches.offset.size)
    n_parts = 1
    while n_parts < _MAX_PARTS and n_parts * sfts_per_stretch < _MIN_SAMPLES_PER_STRETCH:
        n_parts *= 2
    return n_parts


def as_kernel_rows(rows: Sequence[Array] | Array) -> Array:
    """Rows over the samples, as the kernels read them: float32 along (sample, row)."""
    return np.array(rows, float32).T.copy()


def _coordinates(
    data: FollowUpData,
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
    position = np.take(geometry.position, order, axis=1)[..., None]
    if n_parts > 1:
        position = position + geometry.velocity[:, order, None] * from_midpoint
    frequency = track / data.t_sft / (1 + geometry.doppler(anchor.ra, anchor.dec))
    sky_gradient = position * frequency[order, None]
    sky_gradient = sky_gradient.reshape(len(position), -1)
    return LocalCoordinates(anchor, fitted, sample_elapsed.ravel(), sky_gradient, data.t_sft)


def in_lanes(points: Array) -> Array:
    """Points as the kernels read them: float32 along (coordinate, point), in whole lanes."""
    by_coordinate = np.zeros((points.shape[1], whole_lanes(len(points))), float32)
    by_coordinate[:, : len(points)] = points.T
    return by_coordinate


@formula
def some_points(points: Array, first: int, unrolled: tuple[int, ...]) -> list[Lanes]:
    """Each coordinate of `LANES` points, from the result of `in_lanes`.

    `unrolled` is any tuple with one item for each coordinate. The compiler knows its length.
    """
    return [points[j, lanes_from(first)] for j in range(len(unrolled))]


def phase_at(basis: Array, sample: int, coordinates: Sequence[Lanes]) -> Lanes:
    """In a formula, the phase of some points at one sample, in cycles."""
    first, *others = (basis[sample, j] * each for j, each in enumerate(coordinates))
    return sum(others, first)
