"""The fully coherent 2F of many templates near one, each with its own antenna patterns.

The patterns a and b are linear in the six components D of the detector's tensor. So the data give
six sums S for each template, and its position then turns those into Fa and Fb:

    S = sum D z exp(-2 pi i basis . point),        (Fa, Fb) = W S,        M = W C W^T,

where W holds the plus and cross tensors of the wave, and C is the covariance of S in noise.
"""

from collections.abc import Sequence

import numpy as np
from numpy import float32, uint64

from pftoolkit.banks.sky import angles
from pftoolkit.engine.snrs import MIN_UNVETOED_FRACTION
from pftoolkit.followup.data import FollowUpData
from pftoolkit.followup.full_coherence import MEASURABLE
from pftoolkit.followup.linearity import TOLERATED_CYCLES
from pftoolkit.followup.neighbourhood import POINTS_AT_ONCE, Neighbourhood, as_kernel_rows, phase_at
from pftoolkit.geometry.antenna import wave_components
from pftoolkit.geometry.template import Template
from pftoolkit.numerics import polynomials
from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.jit import kernel

_N_COMPONENTS = 6


class FStatistic(Neighbourhood):
    """2F as a function of the fitted parameters."""

    def __init__(self, data: FollowUpData, anchor: Template, fitted: Sequence[str]) -> None:
        super().__init__(data, anchor, fitted, data.whole_run)
        self._geometry = data.geometry

        # Whitening scales the signal a little differently in each SFT. Unless the weights follow
        # that, it shifts the peak of a loud source.
        scale = data.response(self.track) / np.maximum(self.unvetoed, MIN_UNVETOED_FRACTION)
        tensor = data.geometry.tensor * scale / np.sqrt(data.noise)
        moments = data.noise_moments(tensor * np.sqrt(self.unvetoed), data.whole_run)
        (self._covariance,) = moments.covariance
        # Overlapping SFTs raise M above the G that amplitudes need, by about this factor.
        without_overlap = np.sum(tensor**2 * self.unvetoed) + 1e-30
        self._overlap_factor = np.trace(self._covariance) / without_overlap

        by_sample = self.by_sample(tensor)
        self._samples = as_kernel_rows([self.z.real, self.z.imag, *by_sample])
        self._anchor_sums = np.sum(by_sample * self.z, axis=1)

    def two_f(self, points: Array) -> Array:
        sums, noise = self._sums(points)
        two_f = 2 * np.sum(sums.conj() * _solved(noise, sums), axis=0).real
        return two_f * self.is_within_reach(points)

    def amplitudes(self, points: Array) -> Array:
        """The c that fits best, along (a and b, point)."""
        sums, noise = self._sums(points)
        return np.sqrt(2) * _solved(noise, sums) * self._overlap_factor

    def circular_fit(self, points: Array, cos_iota: int) -> tuple[Array, Array]:
        """2F and h0 at each point, for a source whose `cos_iota` is known to be 1 or -1."""
        (f_a, f_b), ((aa, _), (_, bb)) = self._sums(points)
        height = np.abs(f_a + 1j * cos_iota * f_b)
        return 2 * height**2 / (aa + bb), np.sqrt(2) * height / (aa + bb) * self._overlap_factor

    def _sums(self, points: Array) -> tuple[Array, Array]:
        """F and M, with the points along their last axis."""
        six_sums = np.tile(self._anchor_sums, (len(points), 1))
        if unrolled := (0,) * len(self.coordinates):
            by_coordinate = np.ascontiguousarray(points.T, dtype=float32)
            real, imaginary = _changes(self._samples, self.basis, by_coordinate, unrolled)
            six_sums = six_sums + real + 1j * imaginary

        directions = np.tile(self.coordinates.direction, (len(points), 1))
        if self.coordinates.fits_sky:
            directions += points[:, self.coordinates.sky]
        wave = np.array(wave_components(*angles(directions)))
        weighted = np.einsum("ipk,kl->ipl", wave, self._covariance)
        return np.einsum("ipk,pk->ip", wave, six_sums), np.einsum("ipl,jpl->ijp", weighted, wave)

    def template_at(self, point: Array) -> Template:
        """The template that has this point's phase.

        The phase is linear in the coordinates only to 1e-4, which across the sky can be a cycle.
        The parameters other than the position make up for that.
        """
        coordinates = self.coordinates
        basis = self.by_sft(coordinates.basis)
        wanted = coordinates.anchor.cycles(self._geometry) + point @ basis
        reached = coordinates.templates(point[None])[0].cycles(self._geometry)

        n_scalars = len(coordinates.names)
        terms = np.vstack([np.ones(wanted.size), basis[:n_scalars]])
        # Further rows keep the correction from turning the orbit, which would spoil it again.
        penalties = np.pad(self.turns[:, :n_scalars], [(0, 0), (1, 0)])
        penalties *= TOLERATED_CYCLES * np.sqrt(wanted.size)
        misses = np.pad(wanted - reached, (0, len(penalties)))
        _, *corrections = np.linalg.lstsq(np.vstack([terms.T, penalties]), misses, rcond=1e-6)[0]
        corrected = point + np.pad(corrections, (0, len(point) - n_scalars))
        return coordinates.templates(corrected[None])[0]


def _solved(noise: Array, sums: Array) -> Array:
    """M^-1 F. A slight ridge leaves out a direction of M that is not measured."""
    (aa, ab), (_, bb) = noise
    f_a, f_b = sums
    ridge = MEASURABLE * (aa + bb) + 1e-30
    aa = aa + ridge
    bb = bb + ridge
    return np.array([bb * f_a - ab * f_b, aa * f_b - ab * f_a]) / (aa * bb - ab**2)


@kernel
def _changes(samples: Array, basis: Array, points: Array, unrolled: tuple[int, ...]) -> Array:
    """S less the anchor's S, along (real and imaginary, point, component).

    Summing z (exp(-i phase) - 1) keeps the precision that a loud source's narrow peak needs.
    `points` are along (coordinate, point), and the work space is laid out as in `_power`.
    """
    n_coordinates = len(unrolled)
    n_points = points.shape[1]
    row = uint64(POINTS_AT_ONCE)
    first_sum = uint64(n_coordinates) * row
    work = np.empty(first_sum + uint64(2 * _N_COMPONENTS) * row, float32)

    changes = np.empty((2, n_points, _N_COMPONENTS))
    for first in range(0, n_points, POINTS_AT_ONCE):
        count = min(POINTS_AT_ONCE, n_points - first)
        for j in range(n_coordinates):
            for i in range(count):
                work[j * POINTS_AT_ONCE + i] = points[j, first + i]
        work[first_sum:] = 0

        for sample in range(len(samples)):
            z_real, z_imaginary, d0, d1, d2, d3, d4, d5 = samples[sample]
            tensor = (d0, d1, d2, d3, d4, d5)
            for i in range(uint64(count)):
                cycles = phase_at(basis, sample, work, i, unrolled)
                cos_less_one, sin = polynomials.phasor_less_one(cycles)
                real = z_real * cos_less_one + z_imaginary * sin
                imaginary = z_imaginary * cos_less_one - z_real * sin
                for k in range(_N_COMPONENTS):
                    work[i + first_sum + uint64(2 * k) * row] += tensor[k] * real
                    work[i + first_sum + uint64(2 * k + 1) * row] += tensor[k] * imaginary

        for k in range(2 * _N_COMPONENTS):
            for i in range(count):
                changes[k % 2, first + i, k // 2] = work[(n_coordinates + k) * POINTS_AT_ONCE + i]
    return changes
