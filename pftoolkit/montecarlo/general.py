"""The paper's section 5 for any noise and any signal. Edit this file to try a new idea.

A signal whose frequency lies x bins above the middle one puts

    (A+ F+ - i Ax Fx) / sqrt(2 S_alpha / S) * exp(2 pi i phase) * (-1)^k sinc(x - k)

into bin k, in units where the noise has a mean power of one. The phase is counted from the
template's, and a window changes the sinc. `batch.py` is the fast version for the paper's own case,
and `test_general.py` holds the two together trial by trial.
"""

from typing import NamedTuple

import numpy as np
from numpy import complex64, float32

from pftoolkit.data.geometry.antenna import polarize
from pftoolkit.data.geometry.sky import displaced
from pftoolkit.data.geometry.tracks import unit_vectors
from pftoolkit.data.sft.modulation import STEADY
from pftoolkit.data.sft.source import polarization_amplitudes
from pftoolkit.methods.base import BlockStatistic, TrialSetup, padded
from pftoolkit.methods.sums import Patterns, ReweightedPatterns, weighted_sums
from pftoolkit.montecarlo import draws
from pftoolkit.montecarlo.bins import gaussian_bins, random_phases
from pftoolkit.montecarlo.estimated_noise import estimate_noise
from pftoolkit.montecarlo.variations import Variations
from pftoolkit.support.execution.blas import one_blas_thread
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.jit import kernel
from pftoolkit.support.numerics.lazy import lazy
from pftoolkit.support.numerics.philox import uniforms
from pftoolkit.support.numerics.polynomials import off_centre, phasor, sin_turns

# What a result holds of each source, if the template is off in position or in spin-down.
MISMATCH_TRUTH = ("injected_ra", "injected_dec", "injected_spindown")
_UNIT_A, _UNIT_B = np.eye(2)[..., None]


class Track(NamedTuple):
    """The sources as the detectors see them, along (trial, SFT). The arrays broadcast."""

    a: Array
    b: Array
    offset: Array  # the frequency less the template's, in bins
    cycles: Array  # the phase less the template's


class Signal(NamedTuple):
    """The two factors of the equation above."""

    wave: Array  # the complex amplitude, along (trial, SFT)
    leakage: Array  # (-1)^k sinc(x - k), along (trial, bin, SFT)


class GeneralBatch:
    """Some `trials` of one `cell`, with `n_bins` in each SFT; see `methods.base.Batch`."""

    def __init__(
        self,
        setup: TrialSetup,
        variations: Variations,
        n_bins: int,
        cell: draws.Cell,
        trials: range,
    ) -> None:
        """Make the data. Every array of bins is along (trial, bin, SFT)."""
        self._setup = setup
        self._variations = variations
        self._key = cell.key
        self._trials = trials
        # The user's functions draw for a whole batch, so batches must always be cut alike.
        self._seeds = [int(cell.key), trials.start]
        self.truth, signals = draws.draw(cell, trials, setup.population)
        self.template_psi = self.truth["template_psi"]
        self.template_axis = draws.polarization_axis(self.template_psi)
        self._template_offset = signals.template_offset

        # 1. Draw the sources.
        if variations.moves_template:
            self.truth |= zip(MISMATCH_TRUTH, self._draw_mismatch(), strict=True)
        signal = self._signal(cell.amplitude, n_bins) if cell.amplitude else None

        # 2. Make the noise, and add the signal.
        self._bins = self._noise(n_bins, signal)
        power = noise_power = _power_of(self._bins)
        if signal is not None:
            power = _add_signal(*signal, self._bins)

        # 3. Take the nearest bin's power, over the noise that is known or estimated.
        self._power = power[:, n_bins // 2]
        self._divisor: Array = np.ones((1, 1), dtype=float32)
        self.reweighting: Array | None = None
        self.patterns: Patterns = setup.patterns
        if variations.median_bins is not None:
            self._divisor, level = estimate_noise(
                power, noise_power, variations.median_bins, setup.window, cell.key, trials
            )
            self._power = self._power / self._divisor
            self.reweighting = 1 / level
            self.patterns = ReweightedPatterns(setup.patterns, self.reweighting)

        # 4. Form the sums.
        weighted = self._power if self.reweighting is None else self._power * self.reweighting
        self.sums = weighted_sums(setup.patterns.response, weighted)
        plain_sum = weighted_sums(np.ones(setup.start.size), self._power)
        noise_sums = self.patterns.noise_sums.reshape(3, -1)
        self.excess = np.vstack([self.sums - noise_sums, plain_sum - setup.start.size])

    def _signal(self, amplitude: float, n_bins: int) -> Signal:
        setup = self._setup
        track = self._mismatched_track() if self._variations.moves_template else self._track()
        unsteady = self._variations.modulation.draw(len(self._trials), self._seeds)

        # F+ and Fx are linear in a and b, so each trial needs only their two coefficients.
        plus, cross = polarization_amplitudes(amplitude, self.truth["injected_cos_iota"])
        f_plus, f_cross = polarize(_UNIT_A, _UNIT_B, self.truth["injected_psi"])
        coefficients = (plus * f_plus - 1j * cross * f_cross).astype(complex64)
        scale = unsteady.envelope.astype(float32) / np.sqrt(2 * setup.patterns.noise, dtype=float32)
        a, b = (np.atleast_2d(x.astype(float32) * scale) for x in (track.a, track.b))
        cycles = track.cycles if unsteady is STEADY else track.cycles + unsteady.cycles
        wave = _waves(coefficients, a, b, cycles)

        template = off_centre(setup.bin_phase.astype(float32) + self._template_offset[:, None])
        x = template + (track.offset + unsteady.wander * setup.t_sft).astype(float32)
        if not setup.window.taper:
            return Signal(wave, _rectangular_leakage(x, n_bins))
        k = np.arange(n_bins, dtype=float32)[:, None] - n_bins // 2
        return Signal(wave, setup.window.tone(x[:, None], k))

    def _track(self) -> Track:
        """That of sources which are off their templates in frequency alone."""
        setup = self._setup
        offset = self.truth["injected_frequency_offset"]
        times = (setup.start - setup.start.min()) / setup.t_sft
        cycles = np.einsum("t,n->tn", offset, times)
        return Track(setup.patterns.a, setup.patterns.b, offset[:, None], cycles)

    def _draw_mismatch(self) -> tuple[Array, Array, Array]:
        """The position is anywhere in a disc, whose area grows as sin^2(radius / 2)."""
        numbers = uniforms(self._key, draws.MISMATCH_STREAM, self._trials, 3)
        distance = 2 * np.arcsin(np.sqrt(numbers[0]) * np.sin(self._variations.sky_mismatch / 2))
        ra, dec = displaced(self._setup.ra, self._setup.dec, distance, 2 * np.pi * numbers[1])
        return ra, dec, self._variations.spindown_mismatch * (2 * numbers[2] - 1)

    def _mismatched_track(self) -> Track:
        """Errors df, dfdot and dn in the direction add df + dfdot t + f dn . v / c to the track."""
        setup = self._setup
        geometry = setup.geometry
        ra, dec, spindown = (self.truth[name] for name in MISMATCH_TRUTH)
        t = geometry.since(setup.start.min(), setup.ra, setup.dec)

        # By error: its size in each trial, and what a unit of it adds to the track and the phase.
        f_dn = setup.frequency * (unit_vectors(ra, dec) - unit_vectors(setup.ra, setup.dec))
        df = self.truth["injected_frequency_offset"] / setup.t_sft
        errors = np.column_stack([df, spindown, f_dn])
        hertz = np.vstack([np.ones(t.size), t, geometry.velocity])
        cycles = np.vstack([t, t**2 / 2, geometry.position])

        with one_blas_thread():
            # A bank has templates at all frequencies, and the best makes up for the mean shift.
            errors[:, 0] -= errors[:, 1:] @ hertz[1:].mean(axis=1)
            self.truth["injected_frequency_offset"] = errors[:, 0] * setup.t_sft
            return Track(*geometry.antenna(ra, dec), errors @ hertz * setup.t_sft, errors @ cycles)

    def _noise(self, n_bins: int, signal: Signal | None) -> Array:
        setup = self._setup
        noise = gaussian_bins(self._key, self._trials, n_bins, setup.start.size, setup.window)
        if signal is not None and self._variations.median_bins is None:
            # Gaussian noise is alike at every phase. Counting its phase from the signal's, as the
            # fast version does, makes a seed give the same trials in both, unless a median differs.
            _turn_with_signal(*signal, noise)
        if self._variations.noise is None:
            return noise
        rng = np.random.default_rng([*self._seeds, *b"noise"])
        changed = self._variations.noise(noise.swapaxes(1, 2), rng)
        return np.array(changed.swapaxes(1, 2), dtype=complex64, order="C")

    # The data in the forms that methods ask for.

    def _middle_bins(self, n_bins: int) -> Array:
        first = (self._bins.shape[1] - n_bins) // 2
        return self._bins[:, first : first + n_bins] * self._divisor[:, None] ** -0.5

    def _apply(self, statistic: BlockStatistic, data: Array) -> Array:
        return np.asarray(statistic(data, self.template_psi, self._template_offset), dtype=float)

    @lazy
    def _padded_power(self) -> Array:
        return padded(self._power)

    def map_power(self, statistic: BlockStatistic) -> Array:
        return self._apply(statistic, self._padded_power)

    def map_bins(self, statistic: BlockStatistic, n_bins: int) -> Array:
        bins = self._middle_bins(n_bins)
        return self._apply(statistic, padded(np.stack([bins.real, bins.imag], axis=1)))

    map_phased_bins = map_bins

    def map_spectra(self, statistic: BlockStatistic, n_bins: int) -> Array:
        phases = random_phases(self._key, self._trials, self._setup.start.size)
        spectra = self._middle_bins(n_bins).swapaxes(1, 2) * phases[..., None]
        return self._apply(statistic, np.ascontiguousarray(spectra))


# The loops over every bin. They keep to float32, in which twice as many go into a vector.

# This keeps a ratio from being 0 / 0.
_TINY = float32(1e-15)


@kernel
def _waves(coefficients: Array, a: Array, b: Array, cycles: Array) -> Array:
    """(c_a a + c_b b) exp(2 pi i cycles). `a` and `b` may have one row for all trials."""
    waves = np.empty(cycles.shape, dtype=complex64)
    for trial in range(cycles.shape[0]):
        c_a, c_b = coefficients[0, trial], coefficients[1, trial]
        row = min(trial, len(a) - 1)
        for sft in range(cycles.shape[1]):
            turn = phasor(cycles[trial, sft])
            at_zero_phase = c_a * a[row, sft] + c_b * b[row, sft]
            waves[trial, sft] = at_zero_phase * complex(turn.real, turn.imag)
    return waves


@kernel
def _rectangular_leakage(x: Array, n_bins: int) -> Array:
    """(-1)^k sinc(x - k) = sin(pi x) / (pi (x - k))."""
    leakage = np.empty((x.shape[0], n_bins, x.shape[1]), dtype=float32)
    for trial in range(x.shape[0]):
        for index in range(n_bins):
            k = float32(index - n_bins // 2)
            at_centre = float32(1 - 2 * (k % 2))
            for sft in range(x.shape[1]):
                miss = x[trial, sft] - k
                ratio = sin_turns(x[trial, sft] * float32(0.5)) / (float32(np.pi) * miss)
                leakage[trial, index, sft] = ratio if miss else at_centre
    return leakage


@kernel
def _turn_with_signal(wave: Array, leakage: Array, bins: Array) -> None:
    """Multiply each SFT's bins by the phase that the signal has in the middle one."""
    n_trials, n_bins, n_sfts = bins.shape
    turn = np.empty(n_sfts, dtype=complex64)
    for trial in range(n_trials):
        for sft in range(n_sfts):
            z = wave[trial, sft] * leakage[trial, n_bins // 2, sft] + _TINY
            turn[sft] = z * (float32(1) / np.sqrt(z.real * z.real + z.imag * z.imag))
        for index in range(n_bins):
            for sft in range(n_sfts):
                bins[trial, index, sft] *= turn[sft]


@kernel
def _add_signal(wave: Array, leakage: Array, bins: Array) -> Array:
    """Add it to `bins`, and return their new power."""
    n_trials, n_bins, n_sfts = bins.shape
    power = np.empty(bins.shape, dtype=float32)
    for trial in range(n_trials):
        for index in range(n_bins):
            for sft in range(n_sfts):
                z = bins[trial, index, sft] + wave[trial, sft] * leakage[trial, index, sft]
                bins[trial, index, sft] = z
                power[trial, index, sft] = z.real * z.real + z.imag * z.imag
    return power


@kernel
def _power_of(bins: Array) -> Array:
    values = bins.ravel()
    power = np.empty(values.size, dtype=float32)
    for i in range(values.size):
        power[i] = values[i].real * values[i].real + values[i].imag * values[i].imag
    return power.reshape(bins.shape)
