"""The SNR of `Coherent` for many templates near one, all with the anchor's antenna patterns."""

from collections.abc import Sequence

import numpy as np

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.methods.coherent import stokes
from pftoolkit.searches.followup.statistics.full_coherence import FollowUpData
from pftoolkit.searches.followup.statistics.neighbourhood import (
    Neighbourhood,
    in_lanes,
    phase_at,
    some_points,
)
from pftoolkit.support.numerics import polynomials
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.formulas import formula
from pftoolkit.support.numerics.jit import lean_kernel
from pftoolkit.support.numerics.lanes import LANES, Complex, Lanes, lanes_from, zeros

# A stage only has to hand a nearby template on, so it may turn an orbit beyond the linear model's
# limit, by this factor.
_MAX_TURN = 2


class LocalCoherentStatistic(Neighbourhood):
    """The SNR with these stretches, as a function of the fitted parameters.

    Attributes:
        noise_mean: of the power summed over the stretches.
        noise_deviation: its standard deviation.
        response: a steady source's SNR grows in proportion to this.
    """

    def __init__(
        self, data: FollowUpData, anchor: Template, fitted: Sequence[str], stretches: Stretches
    ) -> None:
        super().__init__(data, anchor, fitted, stretches)
        self._weighted = self.by_sample(self.gains) * self.z
        self._samples = self._weighted.T.astype(np.complex64, order="C").view(np.float32)

        gains = self.gains * np.sqrt(self.unvetoed)
        noise = data.noise_moments(gains, stretches)
        self.noise_mean = np.einsum("sii->", noise.covariance)
        self.noise_deviation = np.sqrt(noise.variance) + 1e-30

        # A source's power goes as tr G^2. Overlapping SFTs raise the noise's M above G.
        has_overlap = data.overlaps.any()
        signal = stokes.outer_sums(gains, gains, stretches) if has_overlap else noise.covariance
        self.response = np.sum(signal**2) / self.noise_deviation

    def snr(self, points: Array) -> Array:
        if not len(self.coordinates):
            return np.full(len(points), self.snr_at_anchor())
        by_coordinate = in_lanes(points)
        unrolled = (0,) * len(self.coordinates)
        power = np.zeros(by_coordinate.shape[1])
        _add_power(self._samples, self.basis, self.bounds, by_coordinate, unrolled, power)
        snr = (power[: len(points)] - self.noise_mean) / self.noise_deviation
        snr *= self.kept_within_samples(points)
        is_allowed = (self.turn(points) < _MAX_TURN) & self.coordinates.is_within_bounds(points)
        return np.where(is_allowed, snr, -np.inf)

    def snr_at_anchor(self) -> float:
        """It needs no kernel, which spares the compiler if nothing is fitted."""
        sums = np.add.reduceat(self._weighted, self.bounds[:-1], axis=1)
        return (np.sum(np.abs(sums) ** 2) - self.noise_mean) / self.noise_deviation


@lean_kernel
def _add_power(
    samples: Array,
    basis: Array,
    bounds: Array,
    points: Array,
    unrolled: tuple[int, ...],
    power: Array,
) -> None:
    """Add each stretch's |Fa|^2 + |Fb|^2 to `power`, for `points` along (coordinate, point), with

    (Fa, Fb) = sum over a stretch's samples of (a, b) z exp(-2 pi i basis . point).
    """
    for first in range(0, power.size, LANES):
        coordinates = some_points(points, first, unrolled)
        for stretch in range(bounds.size - 1):
            sums = zeros(4)
            for sample in range(bounds[stretch], bounds[stretch + 1]):
                sums = _plus_sample(sums, samples, basis, sample, coordinates)
            _add_squares(sums, power, first)


@formula
def _plus_sample(
    sums: Sequence[Lanes], samples: Array, basis: Array, sample: int, coordinates: Sequence[Lanes]
) -> list[Lanes]:
    """Both `sums` and a row of `samples` hold the real and the imaginary part of a, then of b."""
    cos, sin = polynomials.rough_phasor(phase_at(basis, sample, coordinates))
    added = []
    for part in (0, 2):
        real = samples[sample, part]
        imaginary = samples[sample, part + 1]
        added.append(sums[part] + real * cos + imaginary * sin)
        added.append(sums[part + 1] + imaginary * cos - real * sin)
    return added


@formula
def _add_squares(sums: Sequence[Lanes], power: Array, first: int) -> None:
    power[lanes_from(first)] += Complex(*sums[:2]).power() + Complex(*sums[2:]).power()
