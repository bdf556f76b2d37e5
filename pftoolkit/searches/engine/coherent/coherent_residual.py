"""Measuring single templates coherently, and subtracting the loud sources that they find."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.noise import lines
from pftoolkit.data.noise.loud_sources import subtract_track
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.searches.engine.coherent.coherent_weighting import CoherentWeighting
from pftoolkit.searches.engine.coherent.whitened import LEAKAGE_BINS, WhitenedSFTs
from pftoolkit.searches.engine.protocol import (
    MIN_UNVETOED_FRACTION,
    DetectorSNRs,
    Measurement,
    TemplateSNRs,
)
from pftoolkit.support.numerics.arrays import Array, Values

# Two tracks cross in few stretches, so a source below this SNR hides little. It stays in the data,
# and the test for echoes deals with it.
_MIN_REMOVED_SNR = 100.0
# One tone in each SFT can leave a hundredth of a source, which above this SNR would be an echo.
_MAX_SNR_OF_ONE_TONE = 500.0
# Within a stretch, a source may differ from its template by a polynomial in time of this degree.
_FIT_DEGREE = 3
# Directions of that fit that are weaker than this fraction of the best are left out as noise.
_FIT_CUTOFF = 1e-3
# Subtraction changes the sums noticeably for tracks within this many SFT bins of the source's.
_CHANGED_BINS = 2


class CoherentResidual:
    """The `Residual` of coherent sums. Sources are subtracted from the complex bins."""

    min_removed_snr = _MIN_REMOVED_SNR
    is_slow = True
    has_few_terms = True

    def __init__(
        self, spectra: Spectra, data: WhitenedSFTs, stretches: Stretches, n_slots: int
    ) -> None:
        self.spectra = spectra
        self.data = data
        self.stretches = stretches
        self.n_slots = n_slots
        self.excess = spectra.excess.copy()
        self.n_changes = 0
        self._stretch_geometry = data.geometry.averaged(stretches.mean)

    @property
    def resolution(self) -> float:
        return self.n_slots * self.data.t_sft

    def peaks(self, templates: Template, listed_snr: Array) -> Iterator["CoherentPeak"]:
        paths = templates.track(self._stretch_geometry) * self.resolution
        for i, snr in enumerate(listed_snr):
            yield CoherentPeak(self, templates[i], snr, paths[i])

    def erase(self, detector: int, columns: Array) -> None:
        erased = np.zeros_like(self.data.vetoed)
        erased[detector, columns] = True
        self.data.veto(erased)
        self.excess[erased[self.data.detector_index]] = 0
        self.n_changes += 1

    def subtract_tones(self, track: Array, amplitudes: Array) -> None:
        """From each SFT, subtract a tone at `track` with this complex amplitude at the midpoint."""
        data = self.data
        for step in range(-LEAKAGE_BINS, LEAKAGE_BINS + 1):
            sfts, columns = self.spectra.sfts.cells_beside(track, step)
            is_unvetoed = ~data.vetoed[data.detector_index[sfts], columns]
            sfts = sfts[is_unvetoed]
            columns = columns[is_unvetoed]
            cells = (sfts, columns)
            tones = data.window.tone(track[sfts], data.first_bin + columns)
            data.bins[cells] -= amplitudes[sfts] * tones
            self._update_excess(cells)
        self.n_changes += 1

    def erase_track(self, track: Array, is_chosen: Array) -> None:
        """From the chosen SFTs, subtract all that lies on `track`, and its leakage."""
        data = self.data
        # The noise estimate changes from bin to bin, so a tone has its shape only before whitening.
        noise_amplitude = np.sqrt(
            self.spectra.relative_psd * self.spectra.divisor[data.detector_index]
        )
        sfts = replace(self.spectra.sfts, strain=data.bins * noise_amplitude)
        is_usable = ~data.vetoed[data.detector_index] & is_chosen[:, None]
        noise_power = np.mean(noise_amplitude**2, axis=1)
        subtract_track(sfts, track, is_usable, noise_power)

        data.bins[:] = sfts.strain / noise_amplitude
        self._update_excess(is_usable)
        self.n_changes += 1

    def _update_excess(self, cells: Array | tuple[Array, Array]) -> None:
        calibration = self.spectra.calibration
        ratio = calibration.mean * np.abs(self.data.bins[cells]) ** 2
        self.excess[cells] = calibration.standardised(ratio)


class _Demodulated(NamedTuple):
    """A template's view of the data, by SFT."""

    z: Array
    track: Array  # in SFT bins
    gains: Array
    n_changes: int  # that the data had undergone at the time


class _Power(NamedTuple):
    """The power of some of the SFTs along a template."""

    terms: Array  # above the noise, for each stretch
    deviation: float  # of their sum, in noise


class CoherentPeak:
    """A `Peak` in coherent sums. Its `path` has one value for each stretch."""

    def __init__(
        self, residual: CoherentResidual, template: Template, listed_snr: float, path: Array
    ) -> None:
        self.template = template
        self.listed_snr = listed_snr
        self.path = path
        self._residual = residual
        self._data = residual.data
        self._latest: _Demodulated | None = None
        self._whole_power: _Power | None = None

    def _demodulated(self) -> _Demodulated:
        """Demodulating is the slow step, so it is repeated only if the data have changed."""
        n_changes = self._residual.n_changes
        if self._latest is None or self._latest.n_changes != n_changes:
            z, track = self._data.demodulated(self.template)
            gains = self._data.gains(self.template.ra, self.template.dec)
            self._latest = _Demodulated(z[:, 0], track, gains, n_changes)
            self._whole_power = None
        return self._latest

    def _power(self) -> _Power:
        """From all the SFTs."""
        self._demodulated()
        self._whole_power = self._whole_power or self._power_of(is_used=1.0)
        return self._whole_power

    def _power_of(self, is_used: Values) -> _Power:
        """From the SFTs that are marked."""
        z, track, gains, _ = self._demodulated()
        stretches = self._residual.stretches
        fraction_left = is_used * self._data.unvetoed_fraction(track)
        noise = self._data.noise_moments(gains * np.sqrt(fraction_left), stretches)
        sums = stretches.total(gains * (is_used * z))
        power = np.sum(np.abs(sums) ** 2, axis=0)
        return _Power(power - noise.mean_power, float(np.sqrt(noise.variance)))

    def measure(self) -> Measurement:
        _, track, gains, _ = self._demodulated()
        power = self._power()
        terms = power.terms / max(power.deviation, 1e-30)
        weights = np.sum(gains**2, axis=0) * self._data.unvetoed_fraction(track)
        weights /= np.sqrt(np.sum(weights**2)) + 1e-30
        if not self._residual.n_changes and np.isfinite(self.listed_snr):
            snr = self.listed_snr
        elif self._unvetoed_fraction() > MIN_UNVETOED_FRACTION:
            snr = terms.sum()
        else:
            snr = -np.inf
        return Measurement(float(snr), np.nan, terms, track, weights)

    def _unvetoed_fraction(self) -> float:
        """The part of the SNR's variance that vetoes and erased lines leave."""
        if not self._data.has_vetoes:
            return 1.0
        whole = self._data.noise_moments(self._demodulated().gains, self._residual.stretches)
        return self._power().deviation ** 2 / float(whole.variance)

    def significance(self, measured: Measurement) -> float:
        residual = self._residual
        weighting = CoherentWeighting.at(
            self._data, residual.stretches, residual.n_slots, self.template.ra, self.template.dec
        )
        snrs = TemplateSNRs.of_one(measured.snr, self._unvetoed_fraction())
        return weighting.significance(snrs).item()

    def by_detector(self, measured: Measurement) -> DetectorSNRs:
        """Coherent sums do not split into detectors' parts, so each subset is summed anew."""
        whole_deviation = self._power().deviation

        def snrs_and_deviations(masks: list[Array]) -> tuple[Array, Array]:
            powers = [self._power_of(is_used) for is_used in masks]
            deviations = np.array([power.deviation for power in powers])
            deviations[deviations <= MIN_UNVETOED_FRACTION * whole_deviation] = np.nan
            return np.array([power.terms.sum() for power in powers]) / deviations, deviations

        in_detector = [self._data.detector_index == i for i in range(self._data.n_detectors)]
        alone, deviations = snrs_and_deviations(in_detector)
        if len(in_detector) == 2:  # without one detector, it is the other alone
            without = alone[::-1]
            deviations = deviations[::-1]
        else:
            without, deviations = snrs_and_deviations([~mask for mask in in_detector])
        # A real source's SNR grows in proportion to the deviation.
        return DetectorSNRs(alone, implied_by_others=without * whole_deviation / deviations)

    def snr_from_lines(self, measured: Measurement, is_line: Array) -> Array:
        """The SNR that is lost without the SFTs on lines, shared among those as in power."""
        spectra = self._residual.spectra
        excess = self._residual.excess
        in_power = lines.snr_from_lines(spectra, is_line, excess, measured.track, measured.weights)
        if in_power.sum() <= 0:
            return np.zeros_like(in_power)

        columns = spectra.nearest_columns(measured.track)
        is_on_line = is_line[spectra.detector_index, columns]
        along_track = measured.weights * excess[np.arange(columns.size), columns]
        if not lines.lines_explain(in_power, np.sum(along_track[is_on_line])):
            return np.zeros_like(in_power)  # the source itself raised those bins

        snr_off_lines = self._power_of(~is_on_line).terms.sum() / self._power().deviation
        return in_power * (measured.terms.sum() - snr_off_lines) / in_power.sum()

    def subtract_leakage(self, measured: Measurement, detector: int, columns: Array) -> None:
        """Leakage that is too faint to count as part of a line can still add up coherently."""
        is_on_line = np.isin(self._residual.spectra.nearest_columns(measured.track), columns)
        in_detector = self._data.detector_index == detector
        self._residual.erase_track(measured.track, is_on_line & in_detector)

    def subtract(self, measured: Measurement, loud_snr: float) -> Array:
        track = measured.track
        if measured.snr > _MAX_SNR_OF_ONE_TONE:
            self._residual.erase_track(track, np.ones(track.size, dtype=bool))
        else:
            self._subtract_fit()
        return np.array([track.min() - _CHANGED_BINS, track.max() + _CHANGED_BINS])

    def _subtract_fit(self) -> None:
        """Fit each detector's z in each stretch, and take that signal out of the bins."""
        z, track, gains, _ = self._demodulated()
        data = self._data
        stretches = self._residual.stretches

        # 1. The model is a and b, each times a polynomial in the time within the stretch.
        times = stretches.offset / self._residual.resolution
        monomials = times ** np.arange(_FIT_DEGREE + 1)[:, None]
        basis = (gains[:, None] * monomials).reshape(-1, data.n_sfts).T

        # 2. The SFTs are sorted by detector and time, so those of one fit are consecutive.
        fitted = np.zeros(data.n_sfts, dtype=complex)
        fit_number = data.detector_index * len(stretches) + stretches.index
        for sfts in np.split(np.arange(data.n_sfts), np.flatnonzero(np.diff(fit_number)) + 1):
            coefficients = np.linalg.lstsq(basis[sfts], z[sfts], rcond=_FIT_CUTOFF)[0]
            fitted[sfts] = basis[sfts] @ coefficients

        # 3. Put back the template's phase, and undo the window's gain.
        fitted *= np.exp(2j * np.pi * (self.template.cycles(data.geometry) % 1))
        fitted /= data.window.leakage(np.zeros(1))
        self._residual.subtract_tones(track, fitted)
