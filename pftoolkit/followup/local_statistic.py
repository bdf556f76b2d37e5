"""The SNR of `Coherent` for many templates near one, all with the anchor's antenna patterns."""

from collections.abc import Sequence

import numpy as np
from numpy import float32, uint64

from pftoolkit.followup.data import FollowUpData
from pftoolkit.followup.neighbourhood import POINTS_AT_ONCE, Neighbourhood, as_kernel_rows, phase_at
from pftoolkit.geometry.template import Template
from pftoolkit.methods import stokes
from pftoolkit.numerics import polynomials
from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.jit import kernel
from pftoolkit.observation.stretches import Stretches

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
        self._samples = as_kernel_rows([self.z.real, self.z.imag, *self.by_sample(self.gains)])

        gains = self.gains * np.sqrt(self.unvetoed)
        noise = data.noise_moments(gains, stretches)
        self.noise_mean = np.einsum("sii->", noise.covariance)
        self.noise_deviation = np.sqrt(noise.variance) + 1e-30

        # A source's power goes as tr G^2. Overlapping SFTs raise the noise's M above G.
        signal = stokes.outer_sums(gains, gains, stretches)
        self.response = np.sum(signal**2) / self.noise_deviation

    def snr(self, points: Array) -> Array:
        if not len(self.coordinates):
            return np.full(len(points), self.snr_at_anchor())
        by_coordinate = np.ascontiguousarray(points.T, dtype=float32)
        unrolled = (0,) * len(self.coordinates)
        power = _power(self._samples, self.basis, self.bounds, by_coordinate, unrolled)
        snr = (power - self.noise_mean) / self.noise_deviation
        is_allowed = (self.turn(points) < _MAX_TURN) & self.coordinates.is_within_bounds(points)
        return np.where(is_allowed, snr, -np.inf)

    def snr_at_anchor(self) -> float:
        """It needs no kernel, which spares the compiler if nothing is fitted."""
        sums = np.add.reduceat(self.by_sample(self.gains) * self.z, self.bounds[:-1], axis=1)
        return (np.sum(np.abs(sums) ** 2) - self.noise_mean) / self.noise_deviation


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
    row = uint64(POINTS_AT_ONCE)
    a_real = uint64(n_coordinates) * row
    a_imaginary = a_real + row
    b_real = a_imaginary + row
    b_imaginary = b_real + row
    work = np.empty(b_imaginary + row, float32)

    power = np.zeros(n_points)
    for first in range(0, n_points, POINTS_AT_ONCE):
        count = min(POINTS_AT_ONCE, n_points - first)
        for j in range(n_coordinates):
            work[j * POINTS_AT_ONCE : j * POINTS_AT_ONCE + count] = points[j, first : first + count]
        for stretch in range(bounds.size - 1):
            work[a_real:] = 0
            for sample in range(bounds[stretch], bounds[stretch + 1]):
                z_real, z_imaginary, a, b = samples[sample]
                for i in range(uint64(count)):
                    cos, sin = polynomials.phasor(phase_at(basis, sample, work, i, unrolled))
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
