"""The efficiency and the false alarm of `Coherent`, without a Monte Carlo.

A signal with the complex amplitudes c gives a stretch's sums the mean m = C c, where the lagged
covariance C holds the loss at an offset from its frequency. With the noise n, the power there is

    X = sum over stretches of |m|^2 + 2 Re(m^H n) + |n|^2.

Three cumulants map each offset's X to a normal variable. That is part the beat of signal and noise,
and part the noise's own power, and each part has its own correlation between the offsets. The
signal is found if any of them passes. See "Predicting it" in docs/coherent.md.
"""

import math

import numpy as np
import scipy

from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.data.sft.source import polarization_amplitudes
from pftoolkit.methods.base import TrialSetup
from pftoolkit.methods.coherent import stokes
from pftoolkit.methods.coherent.offsets import Offsets
from pftoolkit.methods.matched import DEFAULT_BINS, held_power
from pftoolkit.methods.population import Draws
from pftoolkit.support import checks
from pftoolkit.support.numerics import tails
from pftoolkit.support.numerics.arrays import Array, golden_sequence
from pftoolkit.support.numerics.lazy import lazy
from pftoolkit.support.numerics.tails import (
    as_correlation,
    correlated,
    mean_tail,
    passing_with_first,
)

# An efficiency is averaged over this many quasi-random signals, each with this many seeded draws
# of the normal variables. That gives it to about 0.003.
_N_SIGNALS = 1024
_DRAWS_PER_SIGNAL = 12
# The memory that finding the beats' covariance takes, for each SFT and lag.
_BYTES_PER_WEIGHT = 160


class CoherentPredictor:
    """A `Predictor` for one length of stretch, at one sky position.

    Its arrays run over the `lags` from each signal's nearest offset, then draws, then signals.
    """

    def __init__(self, setup: TrialSetup, stretches: Stretches, draws: Draws) -> None:
        offsets = Offsets.of(setup, stretches)
        self._noise = noise = CoherentNoise(stokes.gains(setup.patterns), stretches, offsets)
        amplitudes = _complex_amplitudes(draws.cos_iota[:_N_SIGNALS], draws.psi[:_N_SIGNALS])

        # 1. Find the offsets around each signal. Some lie beyond the ends of the bank.
        frequency = draws.frequency_offset[:_N_SIGNALS]
        place = (frequency - offsets.values[0]) / offsets.step
        nearest = np.clip(np.rint(place).astype(int), 0, offsets.values.size - 1)
        wanted = nearest + noise.lags[:, None]
        neighbours = np.clip(wanted, 0, offsets.values.size - 1)
        self._is_in_bank = (neighbours == wanted)[:, None]

        # 2. Its cumulants lie on the parabola through those at the lag and half a step each way.
        x = 2 * (place - nearest)
        parabola = {-1: x * (x - 1) / 2, 0: 1 - x**2, 1: x * (x + 1) / 2}
        cumulants = sum(
            weight * self._cumulants(amplitudes, side - 2 * noise.lags)
            for side, weight in parabola.items()
        )

        # 3. z holds a few bins, and is recombined at another frequency than the signal's.
        miss = frequency - offsets.recombined_at()[neighbours]
        kept = held_power(DEFAULT_BINS) * np.sinc(miss) ** 2
        to_unit_amplitude = kept / (2 * noise.scale**2)
        self._signal_cumulants = (np.maximum(cumulants, 0) * to_unit_amplitude)[:, :, None]

        # 4. Draw the normal variables.
        rng = np.random.default_rng(1)
        self._beats = self._draw_beats(amplitudes, stretches, rng)
        self._independent = rng.standard_normal((noise.lags.size, _DRAWS_PER_SIGNAL * _N_SIGNALS))

    def _cumulants(self, amplitudes: Array, half_steps: Array) -> Array:
        """What signals that far above an offset add to X, along (cumulant, lag, signal).

        To the nth cumulant they add n! m^H M^(n - 1) m.
        """
        lagged = self._noise.lagged_covariance(half_steps)
        weighted = lagged
        by_order = []
        for order in (1, 2, 3):
            form = math.factorial(order) * np.einsum("lsij,lsik->ljk", lagged.conj(), weighted)
            by_order.append(_quadratic_form(form, amplitudes))
            weighted = np.einsum("sij,lsjk->lsik", self._noise.covariance, weighted)
        return np.array(by_order)

    def _draw_beats(
        self, amplitudes: Array, stretches: Stretches, rng: np.random.Generator
    ) -> Array:
        """The sum of Re(m^H n) = Re(c^H C^H n), at unit variance."""
        noise = self._noise
        n_lags = noise.lags.size

        n_bytes = _BYTES_PER_WEIGHT * n_lags * stretches.index.size
        checks.fits_in_memory("this coherent prediction", n_bytes, "predict a shorter run")

        # 1. C^H n is a weighted sum of the SFTs' z, which gives its covariance between the lags.
        frequencies = noise.lags * noise.offsets.step
        lagged = noise.lagged_covariance(-2 * noise.lags)[:, stretches.index]
        phasors = np.exp(-2j * np.pi * np.outer(frequencies, noise.offsets.times))
        weights = np.einsum("lnij,in->ljn", lagged.conj(), noise.gains) * phasors[:, None]
        weights = weights.reshape(2 * n_lags, -1)
        within_sfts = np.sinc(np.subtract.outer(frequencies, frequencies))
        covariance = weights @ weights.conj().T * np.kron(within_sfts, np.ones((2, 2)))

        # 2. Draw it, and project it on each signal's amplitudes.
        independent = rng.standard_normal((2 * n_lags, 2 * _DRAWS_PER_SIGNAL * _N_SIGNALS))
        sums = correlated(covariance, independent.view(complex))
        sums = sums.reshape(n_lags, 2, _DRAWS_PER_SIGNAL, _N_SIGNALS)
        beats = np.einsum("jp,ljdp->ldp", amplitudes.conj(), sums).real
        at_each_lag = np.einsum("ljlk->ljk", covariance.reshape(n_lags, 2, n_lags, 2))
        variance = _quadratic_form(at_each_lag, amplitudes)
        return beats / np.sqrt(np.maximum(variance, 1e-30))[:, None]

    def threshold(self, false_alarm: float) -> float:
        return self._noise.threshold(false_alarm)

    def efficiencies(self, threshold: float, amplitudes: Array) -> list[float]:
        """A signal is missed if X stays below at the offsets around it, and elsewhere too."""
        noise = self._noise
        own_power = correlated(noise.normal_correlation(threshold), self._independent)
        own_power = own_power.reshape(self._beats.shape)

        def chance_below(amplitude: float) -> float:
            signal_mean, beat_variance, signal_third = amplitude**2 * self._signal_cumulants
            variance = 1 + beat_variance
            skewness = (noise.third_cumulant + signal_third) / variance**1.5
            levels = tails.gaussianised((threshold - signal_mean) / np.sqrt(variance), skewness)
            normal = (np.sqrt(beat_variance) * self._beats + own_power) / np.sqrt(variance)
            passes = (normal > levels) & self._is_in_bank
            return 1 - float(passes.any(axis=0).mean())

        # Without a signal, the offsets around it and the rest together give the false alarm.
        false_alarm = noise.false_alarm(threshold)
        below_elsewhere = (1 - false_alarm) / max(chance_below(0.0), 1e-9)
        found = (1 - below_elsewhere * chance_below(x) for x in amplitudes.tolist())
        return [max(efficiency, false_alarm) for efficiency in found]


def _complex_amplitudes(cos_iota: Array, psi: Array) -> Array:
    """c at h0 = 1, as docs/coherent.md defines it, along (a and b, signal)."""
    plus, cross = polarization_amplitudes(1.0, cos_iota)
    cos = np.cos(2 * psi)
    sin = np.sin(2 * psi)
    return np.array([plus * cos + 1j * cross * sin, plus * sin - 1j * cross * cos])


def _quadratic_form(matrices: Array, amplitudes: Array) -> Array:
    """c^H A c along (matrix, signal)."""
    return np.einsum("ljk,jkp->lp", matrices, amplitudes.conj()[:, None] * amplitudes).real


# The false alarm of `Coherent` without a Monte Carlo.
#
# At each frequency offset, the power X = sum over stretches of |Fa|^2 + |Fb|^2 is a sum of
# exponential variables, weighted by the eigenvalues of each stretch's M. Its tail p is therefore
# known. The statistic is the largest X over n offsets, whose chance in noise is
#
#     false alarm = 1 - (1 - p)^(n * mean of 1 / N),
#
# where N offsets pass the threshold together. To find N, each X is mapped to the normal variable
# that has the same tail, and those are taken to be jointly normal.

# The offsets that are counted around one, the most correlated first. They hold its own peak, and
# the sidelobes that the Earth's rotation and any gaps give it.
_N_NEIGHBOURS = 96
# The draws that give the mean of 1 / N, to about 2 %.
_N_CLUSTER_DRAWS = 2048
# For an FFT, times are rounded to one part in this many of an SFT's length.
_SLOTS_PER_SFT = 8
# The memory for each slot of each stretch: a complex 2 x 2 matrix, and its copy in the FFT.
_BYTES_PER_SLOT = 64
# The tail's slope is taken over this fraction of the noise's deviation.
_SLOPE_INTERVAL = 0.1


class CoherentNoise:
    """X in noise. It is scaled to unit variance, so it differs from the SNR by its mean alone.

    Attributes:
        gains: those of the SFTs times `scale`, along (a and b, SFT).
        covariance: M with those gains, along (stretch, 2, 2).
        lags: the neighbours that are counted around an offset, in steps from it. Zero is first.
    """

    def __init__(self, gains: Array, stretches: Stretches, offsets: Offsets) -> None:
        self.offsets = offsets
        self.scale = np.sum(stokes.outer_sums(gains, gains, stretches) ** 2) ** -0.25
        self.gains = self.scale * gains
        self.covariance = stokes.outer_sums(self.gains, self.gains, stretches)
        self._weights = np.abs(np.linalg.eigvalsh(self.covariance)).ravel()
        self.mean = self._weights.sum()
        self.third_cumulant = 2 * np.sum(self._weights**3)

        self._by_half_lag = _lagged_covariances(self.gains, stretches, offsets)
        self._overlap = np.sum(np.abs(self._by_half_lag[::2]) ** 2, axis=(1, 2, 3))
        lags = np.arange(1 - offsets.values.size, offsets.values.size)
        closest_first = np.lexsort((-self._power_correlation(lags).round(4), lags != 0))
        self.lags = lags[closest_first[:_N_NEIGHBOURS]]
        shape = self.lags.size, _N_CLUSTER_DRAWS
        self._independent = np.random.default_rng(0).standard_normal(shape)

    def lagged_covariance(self, half_steps: Array) -> Array:
        """C, that of the sums at offsets this far apart, along (..., stretch, 2, 2)."""
        return self._by_half_lag[half_steps % len(self._by_half_lag)]

    def threshold(self, false_alarm: float) -> float:
        def surplus(snr: float) -> float:
            return math.log(max(self.false_alarm(snr), 1e-300) / false_alarm)

        # X is positive, and its tail is no longer than that of one exponential variable.
        lowest = max(-0.99 * self.mean, -6)
        highest = 5 + math.log(self.offsets.values.size / false_alarm)
        if surplus(lowest) < 0:
            return lowest
        return scipy.optimize.brentq(surplus, lowest, highest, xtol=1e-3)

    def false_alarm(self, snr: float) -> float:
        """The chance that noise passes `snr` at any offset."""
        tail = self._tail(snr)
        correlation = self.normal_correlation(snr)
        noise = correlated(correlation, self._independent)
        (passes,) = passing_with_first(correlation, noise, -scipy.special.ndtri([tail]))

        # Each draw stands for an offset somewhere in the bank, and has only its neighbours there.
        n_offsets = self.offsets.values.size
        places = (n_offsets * golden_sequence(_N_CLUSTER_DRAWS)).astype(int) + self.lags[:, None]
        n_passing = np.sum(passes & (places >= 0) & (places < n_offsets), axis=0)
        n_independent = n_offsets * np.mean(1 / np.maximum(n_passing, 1))
        return -math.expm1(n_independent * math.log1p(-tail))

    def _tail(self, snr: float) -> float:
        """The chance that noise passes `snr` at one offset."""
        level = np.array([self.mean + snr])
        weights = self._weights[None]
        only_row = np.zeros(1, dtype=int)
        tail = mean_tail(level, only_row, weights, np.ones_like(weights), 0 * weights, 0.0)
        return min(max(tail, 1e-300), 1 - 1e-12)

    def _power_correlation(self, lags: Array) -> Array:
        """The correlation of X between offsets that are these `lags` apart.

        The sinc is its loss within each SFT.
        """
        overlap = self._overlap[lags % self._overlap.size]
        return np.minimum(overlap * np.sinc(lags * self.offsets.step) ** 2, 1)

    def normal_correlation(self, snr: float) -> Array:
        """The correlation matrix of the neighbours' normal variables, where X is near `snr`.

        It is that of X if there are many stretches, and its square root if one stretch is far out
        in its tail. The exponent is set by adjacent offsets, whose difference has the variance
        2 (1 - correlation).
        """
        below, above = (self._tail(snr + sign * _SLOPE_INTERVAL / 2) for sign in (-1, 1))
        sigmas_per_snr = (scipy.special.ndtri(below) - scipy.special.ndtri(above)) / _SLOPE_INTERVAL
        adjacent = 1 - self._variance_of_step(snr) * sigmas_per_snr**2 / 2
        exponent = np.log(np.clip(adjacent, 1e-3, 1)) / np.log(self._power_correlation(np.array(1)))
        lags_apart = self.lags[:, None] - self.lags
        return as_correlation(self._power_correlation(lags_apart) ** np.clip(exponent, 0.25, 1))

    def _variance_of_step(self, snr: float) -> float:
        """The variance of X_1 - X_0, in noise that has raised their mean to `snr`.

        Such noise is noise that is tilted by exp(t (X_0 + X_1) / 2). That turns each eigenvalue c
        of the two offsets' joint covariance into c / (1 - t c / 2).
        """
        eigenvalues, difference = self._adjacent_pair

        def tilted(fraction_of_pole: float) -> Array:
            return eigenvalues / (1 - fraction_of_pole * eigenvalues / eigenvalues.max())

        level = self.mean + snr
        fraction = scipy.optimize.brentq(lambda x: tilted(x).sum() / 2 - level, -1e6, 1 - 1e-9)
        values = tilted(fraction)
        return float(np.einsum("si,sij,sj->", values, np.abs(difference) ** 2, values))

    @lazy
    def _adjacent_pair(self) -> tuple[Array, Array]:
        """By stretch, that covariance's eigenvalues, and the form X_1 - X_0 in its eigenvectors."""
        cross = self.lagged_covariance(np.array(2)) * np.sinc(self.offsets.step)
        joint = np.block([[self.covariance, cross], [cross.conj(), self.covariance]])
        eigenvalues, vectors = np.linalg.eigh(joint)
        difference = np.einsum("ski,k,skj->sij", vectors.conj(), [-1, -1, 1, 1], vectors)
        return np.abs(eigenvalues), difference


def _lagged_covariances(gains: Array, stretches: Stretches, offsets: Offsets) -> Array:
    """C(d) = sum g g^T exp(2 pi i d t) along (d, stretch, 2, 2), where d counts half steps.

    One FFT for each stretch gives every d. Negative ones wrap around to the end.
    """
    n_slots = 2 * scipy.fft.next_fast_len(math.ceil(_SLOTS_PER_SFT / offsets.step))
    n_bytes = _BYTES_PER_SLOT * n_slots * len(stretches)
    checks.fits_in_memory("this coherent prediction", n_bytes, "predict a shorter run")
    slot = np.rint(offsets.times * n_slots * offsets.step / 2).astype(int)
    products = np.zeros((n_slots, len(stretches), 2, 2), np.complex64)
    np.add.at(products, (slot, stretches.index), np.einsum("in,jn->nij", gains, gains))
    return scipy.fft.ifft(products, axis=0, norm="forward", overwrite_x=True)
