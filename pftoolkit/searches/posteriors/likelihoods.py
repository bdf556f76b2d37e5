"""The likelihood of h0, cos iota and psi against noise alone, with phases and from power.

A source has the complex amplitudes c = h0 e exp(i phase), where e depends on cos iota and psi.
The coherent sums F have the mean G c and the covariance M. The mean over the phase is then

    L = exp(-c^H K c) I0(2 |c^H x|),        x = G^T M^-1 F,        K = G^T M^-1 G.

An SFT's power P, over its mean in noise, is noncentral chi-squared with two degrees of freedom.
With s = |c . A|^2 for the source's part of it, where A holds the antenna patterns and the bin loss,

    L = product over the SFTs of exp(-s) I0(2 sqrt(s P)).

Amplitudes are in units of sqrt(S / T) within this file, and in strain outside it.
"""

from functools import cache

import numpy as np
import scipy

from pftoolkit.data.noise.normalising import detector_rows
from pftoolkit.data.sft.reception import Reception
from pftoolkit.data.sft.source import polarization_amplitudes
from pftoolkit.searches.along_track import TrackPower
from pftoolkit.searches.followup.statistics.full_coherence import (
    MEASURABLE,
    FollowUpData,
    FullyCoherent,
)
from pftoolkit.support.numerics import polynomials
from pftoolkit.support.numerics.arrays import Array, Values
from pftoolkit.support.numerics.jit import lean_kernel, reduction

# The step of the derivatives by ln h0, cos iota and psi.
_STEP = 1e-5
# Beside a source the noise estimate acts as too high, by up to this many times its own relative
# variance. The second holds once a loud source has been left out of it. Half of that comes at the
# s below. All three were fitted to simulations whose noise is known.
_MOST_EXCESS = 2.6
_MOST_EXCESS_IF_UNRAISED = 1.6
_SIGNAL_AT_HALF = 0.4
# Above this s, a source raises the noise level of its whole SFT.
_LOUD_SIGNAL = 10


def unit_amplitudes(cos_iota: Values, psi: Values) -> Array:
    """e, along a last axis of a and b."""
    plus, cross = polarization_amplitudes(1.0, cos_iota)
    cos = np.cos(2 * psi)
    sin = np.sin(2 * psi)
    return np.stack([plus * cos + 1j * cross * sin, plus * sin - 1j * cross * cos], axis=-1)


def _with_derivatives(amplitude: float, cos_iota: float, psi: float) -> tuple[Array, Array]:
    """c, and its derivatives by ln h0, cos iota and psi along a first axis."""
    c = amplitude * unit_amplitudes(cos_iota, psi)
    steps = _STEP * np.eye(2)
    above, below = (unit_amplitudes(cos_iota + x[0], psi + x[1]) for x in (steps, -steps))
    return c, np.vstack([c, amplitude * (above - below) / (2 * _STEP)])


class WithPhases:
    """The fully coherent likelihood."""

    cost = 12  # of one value, beside that of one SFT's power

    def __init__(self, along: TrackPower) -> None:
        self.coherent = FullyCoherent(FollowUpData(along.spectra), along.template)
        self._unit = along.strain_unit
        sums, signal, noise = self.coherent.whole_run
        weighted = signal.T @ np.linalg.pinv(noise, MEASURABLE, hermitian=True)
        self._x = weighted @ sums
        self._k = weighted @ signal

    def explained_power(self, along: TrackPower) -> Array:
        """The part of each SFT's power that the best-fitting source would give."""
        c_a, c_b = self.coherent.amplitudes
        received = np.abs(c_a * along.patterns.a + c_b * along.patterns.b) ** 2 * along.bin_loss
        return received * along.spectra.observation.psd / (2 * along.psd)

    def log_ratio(self, h0: Array, cos_iota: Array, psi: Array) -> Array:
        e = unit_amplitudes(cos_iota[:, None], psi)
        amplitude = h0[:, None, None] / self._unit
        match = 2 * amplitude * np.abs(e.conj() @ self._x)
        norm = np.einsum("...i,ij,...j->...", e.conj(), self._k, e).real
        return match + np.log(scipy.special.i0e(match)) - amplitude**2 * norm

    def information(self, h0: float, cos_iota: float, psi: float) -> Array:
        """Fisher's matrix of ln h0, cos iota, psi and the phase."""
        c, derivatives = _with_derivatives(h0 / self._unit, cos_iota, psi)
        derivatives = np.vstack([derivatives, 1j * c])
        return 2 * (derivatives.conj() @ self._k @ derivatives.T).real


class FromPower:
    """The likelihood of the power in the bins nearest the track."""

    def __init__(self, along: TrackPower) -> None:
        spectra = along.spectra
        self._unit = along.strain_unit
        is_used = ~np.isnan(along.power)
        reception = Reception(spectra.observation, spectra.sfts.window)
        patterns = reception.integrated(along.template, spectra.sfts.first_bin + along.columns)

        rescaling = 1 + _excess_of_noise_estimate(along)
        self._power = (along.power * rescaling)[is_used]
        gains = patterns * np.sqrt(rescaling * spectra.observation.psd / 2 / along.psd)
        self._gains = gains[:, is_used]
        self.cost = self._power.size
        self._weights = (_scatter_of_noise_estimate(along) / _redundancy(along))[is_used]

    def log_ratio(self, h0: Array, cos_iota: Array, psi: Array) -> Array:
        squares = (h0 / self._unit) ** 2
        logs = np.empty((cos_iota.size, psi.size, h0.size))
        for row, e in zip(logs, unit_amplitudes(cos_iota[:, None], psi), strict=True):
            in_bin = e @ self._gains
            _sum_logs(in_bin.real**2 + in_bin.imag**2, squares, self._power, self._weights, row)
        return np.moveaxis(logs, -1, 0)

    def information(self, h0: float, cos_iota: float, psi: float) -> Array:
        """Fisher's matrix of ln h0, cos iota and psi."""
        c, derivatives = _with_derivatives(h0 / self._unit, cos_iota, psi)
        in_bin = c @ self._gains
        signal = np.abs(in_bin) ** 2
        slopes = 2 * (derivatives @ self._gains * in_bin.conj()).real
        of_one_sft = np.interp(signal, *_gain_over_least_squares()) / (1 + 2 * signal)
        return slopes * (self._weights * of_one_sft) @ slopes.T


@lean_kernel
def _sum_logs(response: Array, squares: Array, power: Array, weights: Array, logs: Array) -> None:
    """ln L along (psi, h0), from s at unit amplitude along (psi, SFT) and the squares of h0."""
    for j in range(response.shape[0]):
        for i in range(squares.size):
            logs[j, i] = _log_ratio(response[j], squares[i], power, weights)


@reduction
def _log_ratio(response: Array, square: float, power: Array, weights: Array) -> float:
    total = 0.0
    for n in range(power.size):
        signal = square * response[n]
        total += weights[n] * (polynomials.log_bessel(signal * power[n]) - signal)
    return total


@cache
def _gain_over_least_squares() -> tuple[Array, Array]:
    """Values of s, and the information on s in one power over 1 / (that power's variance)."""
    signal = np.geomspace(1e-3, 1e3, 61)
    root = np.sqrt(signal)[:, None]
    modulus = np.linspace(np.maximum(root[:, 0] - 6, 0), root[:, 0] + 6, 400, axis=1)
    bessels = scipy.special.ive([[[0]], [[1]]], 2 * root * modulus)
    density = modulus * np.exp(-((modulus - root) ** 2)) * bessels[0]
    score = modulus / root * bessels[1] / bessels[0] - 1
    return signal, (1 + 2 * signal) * np.average(score**2, axis=1, weights=density)


# That likelihood is exact for independent SFTs whose noise is known. These allow for the rest.


def _scatter_of_noise_estimate(along: TrackPower) -> Array:
    """Each SFT's noise estimate at the track, over what the whole run makes likely there.

    An estimate that is low by chance raises both P and s, which would look like a source. This
    weight undoes that, and leaves the weights of a search. A loud source does not need it.
    """
    spectra = along.spectra
    by_detector = [spectra.relative_psd[x].mean(axis=0) for _, x in detector_rows(spectra.sfts)]
    usual = np.array(by_detector)[spectra.detector_index, along.columns]
    ratio = spectra.relative_psd[np.arange(usual.size), along.columns] / usual
    return 1 + (ratio - 1) / (1 + (along.signal / _LOUD_SIGNAL) ** 2)


def _excess_of_noise_estimate(along: TrackPower) -> Array:
    """The fraction by which the estimate acts as too high where a source is.

    It is scaled to be right for noise alone, and a source both raises it and gives its scatter
    another weight. In half a year of SFTs that would lower h0 by up to 1.7 sigmas.
    """
    moments = along.spectra.calibration
    relative_variance = ((moments.std / moments.mean) ** 2 - 1) / 2
    most = _MOST_EXCESS_IF_UNRAISED if along.is_unraised else _MOST_EXCESS
    return most * relative_variance * along.signal / (along.signal + _SIGNAL_AT_HALF)


def _redundancy(along: TrackPower) -> Array:
    """Overlapping SFTs share their noise, and still more its beat with a signal."""
    overlaps = along.spectra.sfts.overlaps
    shared = (np.sum(overlaps**2) + 2 * along.signal * np.sum(overlaps)) / along.power.size
    return 1 + 2 * shared / (1 + 2 * along.signal)
