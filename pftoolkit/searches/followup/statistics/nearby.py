"""Two statistics for many templates near one: the SNR of a stage, and the fully coherent 2F."""

import itertools
from collections.abc import Sequence

import numpy as np

from pftoolkit.data.geometry.antenna import wave_components
from pftoolkit.data.geometry.sky import angles
from pftoolkit.data.geometry.template import Template
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.methods.coherent import stokes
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
from pftoolkit.support.numerics.lazy import lazy

# The SNR of `Coherent` for many templates near one, all with the anchor's antenna patterns.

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


# The fully coherent 2F of many templates near one, each with its own antenna patterns.
#
# The patterns a and b are linear in the six components D of the detector's tensor. So the data give
# six sums S for each template, and its position then turns those into Fa and Fb:
#
#     S = sum D z exp(-2 pi i basis . point),        (Fa, Fb) = W S,        M = W C W^T,
#
# where W holds the plus and cross tensors of the wave, and C is the covariance of S in noise.

_N_COMPONENTS = 6
_N_SUMS = 2 * _N_COMPONENTS
# The rounds in which stretches' own phases are fitted, from the anchor's amplitudes and from none.
_N_ALIGNMENTS = 5
_N_ALIGNMENTS_AT_ANCHOR = 50


class FStatistic(Neighbourhood):
    """2F as a function of the fitted parameters. Any `stretches` each get a phase of their own."""

    def __init__(
        self,
        data: FollowUpData,
        anchor: Template,
        fitted: Sequence[str],
        stretches: Stretches | None = None,
    ) -> None:
        super().__init__(data, anchor, fitted, stretches or data.whole_run)
        self.data = data
        self._fitted = fitted
        self._stretches = stretches
        self._geometry = data.geometry

        # Whitening scales the signal a little differently in each SFT. Unless the weights follow
        # that, it shifts the peak of a loud source.
        scale = data.response(anchor, self.track) / np.maximum(self.unvetoed, MIN_UNVETOED_FRACTION)
        tensor = data.geometry.tensor * scale / np.sqrt(data.noise)
        moments = data.noise_moments(tensor * np.sqrt(self.unvetoed), data.whole_run)
        (self._covariance,) = moments.covariance
        # Overlapping SFTs raise M above the G that amplitudes need, by about this factor.
        without_overlap = np.sum(tensor**2 * self.unvetoed) + 1e-30
        self._overlap_factor = np.trace(self._covariance) / without_overlap

        by_sample = self.by_sample(tensor)
        self._samples = as_kernel_rows([self.z.real, self.z.imag, *by_sample])
        self._anchor_sums = np.add.reduceat(by_sample * self.z, self.bounds[:-1], axis=1).T

    def around(self, anchor: Template) -> "FStatistic":
        """The same statistic, which is exact only near its anchor, at another."""
        return FStatistic(self.data, anchor, self._fitted, self._stretches)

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
        by_stretch, noise = self._sums_by_stretch(points)
        if self._stretches is None:
            return by_stretch[:, 0], noise
        return _aligned(by_stretch, noise, self._anchor_amplitudes, _N_ALIGNMENTS), noise

    @lazy
    def _anchor_amplitudes(self) -> Array:
        """They change slowly with the template, so they are a good first guess near the anchor."""
        by_stretch, noise = self._sums_by_stretch(self.coordinates.origin())
        loudest = by_stretch[:, np.linalg.norm(by_stretch, axis=0).argmax()]
        return _solved(noise, _aligned(by_stretch, noise, loudest, _N_ALIGNMENTS_AT_ANCHOR))

    def _sums_by_stretch(self, points: Array) -> tuple[Array, Array]:
        """F along (a and b, stretch, point), and M of the whole run."""
        directions = np.tile(self.coordinates.direction, (len(points), 1))
        if self.coordinates.fits_sky:
            directions += points[:, self.coordinates.sky]
        wave = np.array(wave_components(*angles(directions)))
        weighted = np.einsum("ipk,kl->ipl", wave, self._covariance)
        noise = np.einsum("ipl,jpl->ijp", weighted, wave)

        by_coordinate = in_lanes(points)
        changes = np.zeros((len(self._anchor_sums), _N_COMPONENTS, 2, by_coordinate.shape[1]))
        if unrolled := (0,) * len(self.coordinates):
            for own, ends in zip(changes, itertools.pairwise(self.bounds), strict=True):
                samples = slice(*ends)
                _fill_changes(
                    self._samples[samples], self.basis[samples], by_coordinate, unrolled, own
                )
        parts = changes[..., : len(points)]
        parts[:, :, 0] += self._anchor_sums.real[..., None]
        parts[:, :, 1] += self._anchor_sums.imag[..., None]
        real, imaginary = np.einsum("ikp,skcp->cisp", wave.swapaxes(1, 2).copy(), parts)
        return real + 1j * imaginary, noise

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


def _aligned(by_stretch: Array, noise: Array, amplitudes: Array, n_rounds: int) -> Array:
    """The sum of the stretches' F, each at its best phase. Phases and c are fitted in turn."""
    for _ in range(n_rounds):
        matched = amplitudes[0] * by_stretch[0].conj() + amplitudes[1] * by_stretch[1].conj()
        sums = np.sum(by_stretch * (matched / (np.abs(matched) + 1e-300)), axis=1)
        amplitudes = _solved(noise, sums)
    return sums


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
