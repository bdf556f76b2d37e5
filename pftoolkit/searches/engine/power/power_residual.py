"""Measuring single templates in power, and subtracting the sources that they find."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.noise import lines
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.methods.base import Method
from pftoolkit.searches.engine.power.power_table import PowerSamples
from pftoolkit.searches.engine.power.power_weighting import PowerWeighting
from pftoolkit.searches.engine.power.track_fit import fit_tracks
from pftoolkit.searches.engine.protocol import DetectorSNRs, Measurement, TemplateSNRs
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.lazy import lazy

# Leakage beyond d bins from a track gives 0.07 / d^2 of its SNR. A source is subtracted out to
# 1 + sqrt(SNR / this) bins, which leaves an SNR of under 0.35.
_SNR_PER_SQUARED_REACH = 5
# Below this part of the variance, the other detectors say nothing about a source.
_MIN_VARIANCE_OF_OTHERS = 1e-6


class PowerResidual:
    """The `Residual` of any kind of power.

    A source's power L can be subtracted, but it still adds 2 L to a bin's variance. So each cell of
    the tables is also multiplied by its precision, 1 / (1 + 2 L), and no SNR's variance exceeds 1.
    """

    min_removed_snr = 0.0
    is_slow = False
    has_few_terms = False

    def __init__(
        self,
        spectra: Spectra,
        samples: PowerSamples,
        tables: list[Array],
        method: Method,
        psi: Array,
    ) -> None:
        """`tables` along (SFT, phase, bin) are changed in place. The first is of whole bins."""
        self.spectra = spectra
        self.samples = samples
        self.excess = tables[0][:, 0]
        self.is_changed = False
        self._tables = tables
        self._method = method
        self._psi = psi

    @lazy
    def _precisions(self) -> list[Array]:
        """One for each table. Most searches remove nothing, and never need them."""
        return [(table != 0).astype(np.float32) for table in self._tables]

    def peaks(self, templates: Template, listed_snr: Array) -> Iterator["PowerPeak"]:
        tracks = templates.track(self.samples.geometry) * self.samples.t_sft

        @cache
        def weighting() -> PowerWeighting:
            patterns = self.samples.patterns(templates.ra, templates.dec)
            return PowerWeighting.of(self.samples, self._method.filters(patterns, self._psi))

        for i, snr in enumerate(listed_snr):
            yield PowerPeak(self, templates[i], snr, tracks[i], weighting, i)

    def erase(self, detector: int, columns: Array) -> None:
        in_detector = np.flatnonzero(self.spectra.detector_index == detector)
        self._erase_cells(in_detector[:, None], columns)

    def erase_track(self, track: Array) -> None:
        """Remove the bin nearest to a track and its two neighbours, in every SFT."""
        for step in (-1, 0, 1):
            self._erase_cells(*self.spectra.sfts.cells_beside(track, step))

    def _erase_cells(self, sfts: Array, columns: Array) -> None:
        for table, precision in zip(self._tables, self._precisions, strict=True):
            table[sfts, :, columns] = 0
            precision[sfts, :, columns] = 0
        self.is_changed = True

    def subtract_fit(self, template: Template, reach: int) -> Array:
        """Fit a source near `template`, and subtract it out to `reach` bins. Returns its track."""
        spectra = self.spectra
        bin_precision = self._precisions[0][:, 0]
        fit, _ = fit_tracks(spectra, self.excess, bin_precision, template, is_damped=True)
        track = fit.template.track(self.samples.geometry) * self.samples.t_sft
        power = fit.power

        for step in range(-reach, reach + 1):
            sfts, columns = spectra.sfts.cells_beside(track, step)
            cells = (sfts, slice(None), columns)
            above_bin = (track[sfts] - spectra.sfts.first_bin - columns)[:, None]
            for table, precision in zip(self._tables, self._precisions, strict=True):
                phases = np.arange(table.shape[1]) / table.shape[1]
                leakage = spectra.sfts.window.kept_power(above_bin - phases)
                # The cells already carry the precision that earlier sources left them.
                signal = power[sfts, None] * leakage * precision[cells]
                mean = signal if table is self._tables[0] else self.samples.mean_with(signal)
                table[cells] = (table[cells] - mean) / (1 + 2 * signal)
                precision[cells] /= 1 + 2 * signal
        self.is_changed = True
        return track


@dataclass(frozen=True)
class PowerPeak:
    """A `Peak` in power. Its `path` is its track, since each SFT is a measurement."""

    residual: PowerResidual
    template: Template
    listed_snr: float
    path: Array
    weighting_of_list: Callable[[], PowerWeighting]  # not needed if no peak of it is measured
    place_in_list: int

    @lazy
    def weighting(self) -> PowerWeighting:
        return self.weighting_of_list().at(self.place_in_list)

    def measure(self) -> Measurement:
        """Add the power along the exact track, with the filter that gives the largest SNR."""
        samples = self.residual.samples
        power = samples.table.along(self.path)
        weights = self.weighting.weights[:, 0]  # along (filter, SFT)
        to_unit_length = self.weighting.to_unit_length
        if samples.unvetoed is not None:
            weights = weights * samples.is_unvetoed(self.path)
            unvetoed_fraction = np.sum((to_unit_length * weights) ** 2, axis=1, keepdims=True)
            weights /= np.sqrt(np.maximum(unvetoed_fraction, 1e-30))

        best = int(np.einsum("fn,n->f", weights, power).argmax()) if len(weights) > 1 else 0
        terms = weights[best] * power
        listed_holds = not self.residual.is_changed and np.isfinite(self.listed_snr)
        return Measurement(
            snr=float(self.listed_snr if listed_holds else terms.sum()),
            psi=self.weighting.filters.psi[best],
            terms=terms,
            track=self.path,
            weights=weights[best] * to_unit_length[best],
        )

    def significance(self, measured: Measurement) -> float:
        # The first filter stands for all, which see the vetoes much alike.
        unit_weights = self.weighting.weights[0, 0] * self.weighting.to_unit_length[0]
        is_unvetoed = self.residual.samples.is_unvetoed(self.path)
        snrs = TemplateSNRs.of_one(measured.snr, np.sum(unit_weights[is_unvetoed] ** 2))
        return self.weighting.significance(snrs).item()

    def by_detector(self, measured: Measurement) -> DetectorSNRs:
        spectra = self.residual.spectra
        firsts = np.searchsorted(spectra.detector_index, np.arange(spectra.n_detectors))
        sums = np.add.reduceat(measured.terms, firsts, dtype=float)
        variances = np.add.reduceat(measured.weights**2, firsts, dtype=float)
        alone = sums / np.sqrt(np.where(variances > 0, variances, np.nan))

        # A real source's SNR divides among the detectors as the variance does.
        of_others = variances.sum() - variances
        of_others = np.where(of_others > _MIN_VARIANCE_OF_OTHERS, of_others, np.nan)
        return DetectorSNRs(alone, implied_by_others=(sums.sum() - sums) / of_others)

    def snr_from_lines(self, measured: Measurement, is_line: Array) -> Array:
        spectra = self.residual.spectra
        samples = self.residual.samples
        excess = self.residual.excess if samples.is_linear else samples.table.values[:, 0]
        return lines.snr_from_lines(spectra, is_line, excess, self.path, measured.weights)

    def subtract_leakage(self, measured: Measurement, detector: int, columns: Array) -> None:
        """A bin with enough leaked power to matter is part of the line, so nothing is left over."""

    def subtract(self, measured: Measurement, loud_snr: float) -> Array:
        snr = measured.snr
        if not self.residual.samples.is_linear:  # a count does not show how far a source leaks
            columns = self.residual.spectra.nearest_columns(self.path)
            power = self.residual.excess[np.arange(columns.size), columns]
            snr = max(snr, np.sum(measured.weights * power))
        reach = math.ceil(1 + math.sqrt(snr / _SNR_PER_SQUARED_REACH))
        fitted_track = self.residual.subtract_fit(self.template, reach)
        no_source_fits = self.measure().snr > loud_snr / 2
        if no_source_fits:
            self.residual.erase_track(self.path)
        tracks = np.concatenate([fitted_track, self.path])
        return np.array([tracks.min() - reach, tracks.max() + reach])
