"""The efficiency of `Coherent` without a Monte Carlo. `coherent_noise.py` gives its threshold.

A signal with the complex amplitudes c gives a stretch's sums the mean m = C c, where the lagged
covariance C holds the loss at an offset from its frequency. With the noise n, the power there is

    X = sum over stretches of |m|^2 + 2 Re(m^H n) + |n|^2.

Three cumulants map each offset's X to a normal variable. That is part the beat of signal and noise,
and part the noise's own power, and each part has its own correlation between the offsets. The
signal is found if any of them passes. See "Predicting it" in docs/coherent.md.
"""

import math

import numpy as np

from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.data.sft.source import polarization_amplitudes
from pftoolkit.methods.base import TrialSetup
from pftoolkit.methods.coherent import stokes
from pftoolkit.methods.coherent.coherent_noise import CoherentNoise
from pftoolkit.methods.coherent.offsets import Offsets
from pftoolkit.methods.matched import DEFAULT_BINS, held_power
from pftoolkit.methods.population import Draws
from pftoolkit.support import checks
from pftoolkit.support.numerics import tails
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.tails import correlated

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
