"""The fully coherent 2F of many templates near one, each with its own antenna patterns.

The patterns a and b are linear in the six components D of the detector's tensor. So the data give
six sums S for each template, and its position then turns those into Fa and Fb:

    S = sum D z exp(-2 pi i basis . point),        (Fa, Fb) = W S,        M = W C W^T,

where W holds the plus and cross tensors of the wave, and C is the covariance of S in noise.
"""

from collections.abc import Sequence

import numpy as np

from pftoolkit.data.geometry.antenna import wave_components
from pftoolkit.data.geometry.sky import angles
from pftoolkit.data.geometry.template import Template
from pftoolkit.searches.engine.protocol import MIN_UNVETOED_FRACTION
from pftoolkit.searches.followup.statistics.coordinates import TOLERATED_CYCLES
from pftoolkit.searches.followup.statistics.full_coherence import MEASURABLE, FollowUpData
from pftoolkit.searches.followup.statistics.neighbourhood import (
    Neighbourhood,
    as_kernel_rows,
    in_lanes,
    phase_at,
    some_points,
)
from pftoolkit.support.numerics import polynomials
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.formulas import formula
from pftoolkit.support.numerics.jit import lean_kernel
from pftoolkit.support.numerics.lanes import LANES, Complex, Lanes, lanes_from, zeros

_N_COMPONENTS = 6
_N_SUMS = 2 * _N_COMPONENTS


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
            by_coordinate = in_lanes(points)
            changes = np.empty((_N_COMPONENTS, 2, by_coordinate.shape[1]))
            _fill_changes(self._samples, self.basis, by_coordinate, unrolled, changes)
            real, imaginary = changes[..., : len(points)].transpose(1, 2, 0)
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


@lean_kernel
def _fill_changes(
    samples: Array, basis: Array, points: Array, unrolled: tuple[int, ...], changes: Array
) -> None:
    """S less the anchor's S, along (component, real and imaginary, point).

    Summing z (exp(-i phase) - 1) keeps the precision that a loud source's narrow peak needs.
    """
    for first in range(0, points.shape[1], LANES):
        coordinates = some_points(points, first, unrolled)
        sums = zeros(_N_SUMS)
        for sample in range(samples.shape[0]):
            sums = _plus_change(sums, samples, basis, sample, coordinates)
        _write(sums, changes, first)


@formula
def _plus_change(
    sums: Sequence[Lanes], samples: Array, basis: Array, sample: int, coordinates: Sequence[Lanes]
) -> list[Lanes]:
    """A row of `samples` holds the two parts of z, and then the components of D."""
    z = Complex(samples[sample, 0], samples[sample, 1])
    change = z * polynomials.phasor_less_one(phase_at(basis, sample, coordinates)).conjugate()
    terms = [part * samples[sample, 2 + k] for k in range(_N_COMPONENTS) for part in change]
    return [total + term for total, term in zip(sums, terms, strict=True)]


@formula
def _write(sums: Sequence[Lanes], changes: Array, first: int) -> None:
    for i, total in enumerate(sums):
        changes[i // 2, i % 2, lanes_from(first)] = total
