"""Measuring single templates in power, and subtracting the sources that they find."""

import math
from collections.abc import Iterator
from typing import cast

import numpy as np

from pftoolkit.engine.engine import Engine
from pftoolkit.engine.power.prepared import PreparedPower
from pftoolkit.engine.power.track_fit import fit_tracks
from pftoolkit.engine.protocol import TemplateSNRs
from pftoolkit.engine.residual import MeasuredPeak, Peak
from pftoolkit.geometry.template import Template
from pftoolkit.noise import lines
from pftoolkit.noise.spectra import Spectra
from pftoolkit.numerics.arrays import Array


class PowerResidual:
    """See `engine.residual.Residual`.

    A source's power L is subtracted, but it still adds 2 L to a bin's variance. So each cell of
    the tables is also multiplied by its precision, and no SNR's variance exceeds 1.
    """

    least_removed, is_costly = 0.0, False

    def __init__(self, engine: Engine, spectra: Spectra) -> None:
        self.engine, self.spectra, (self.method,) = engine, spectra, engine.methods
        self.data = data = cast(PreparedPower, engine.data)
        self._tables = [data.table.values]  # the nearest bins' comes first
        if data.n_bins is not None:
            self._tables.insert(0, spectra.excess[:, None].copy())
        self.excess = self._tables[0][:, 0]
        self._precisions: list[Array] = []  # by table, once something is removed

    def _precision(self) -> list[Array]:
        if not self._precisions:
            self._precisions = [(table != 0).astype(np.float32) for table in self._tables]
        return self._precisions

    def peaks(self, templates: Template, columns: Array, snr: Array) -> Iterator[Peak]:
        tracks = templates.track(self.data.geometry) * self.data.resolution
        weighting = self.data.weighting(self.method, templates.ra, templates.dec, self.engine.psi)
        for i, column in enumerate(columns):
            yield Peak(templates[i], column, snr[i], tracks[i], weighting.at(i))

    def measure(self, peak: Peak) -> MeasuredPeak:
        power, weights = self.data.table.along(peak.path), peak.weighting.weights[:, 0]
        scales = peak.weighting.scales
        if self.data.usable is not None:
            weights = weights * self.data.unvetoed(peak.path)
            weights /= np.sqrt(np.maximum(np.sum((scales * weights) ** 2, axis=1), 1e-30))[:, None]
        best = int(np.einsum("fn,n->f", weights, power).argmax()) if len(weights) > 1 else 0
        terms = weights[best] * power
        is_current = not self._precisions and np.isfinite(peak.listed_snr)
        snr = peak.listed_snr if is_current else terms.sum()
        psi = peak.weighting.filters.psi[best]
        return MeasuredPeak(peak, float(snr), psi, terms, peak.path, weights[best] * scales[best])

    def significance(self, found: MeasuredPeak) -> float:
        weighting = found.peak.weighting
        unit = weighting.weights[0, 0] * weighting.scales[0]
        share = max(np.sum(unit[self.data.unvetoed(found.track)] ** 2), 0.02)
        return weighting.significance(TemplateSNRs(np.array([[found.snr]]), np.nan, share)).item()

    def by_detector(self, found: MeasuredPeak) -> tuple[Array, Array]:
        site = self.spectra.detector_index
        sums, shares = np.bincount(site, found.terms), np.bincount(site, found.weights**2)
        others = shares.sum() - shares
        # Without one detector, a real source keeps the others' share of its SNR.
        without = (sums.sum() - sums) / np.where(others > 1e-6, others, np.nan)
        return sums / np.sqrt(np.where(shares > 0, shares, np.nan)), without

    def line_parts(self, found: MeasuredPeak, marked: Array) -> Array:
        return lines.snr_from_lines(self.spectra, marked, self.excess, found.track, found.weights)

    def erase(self, site: int, columns: Array) -> None:
        self._erase(np.flatnonzero(self.spectra.detector_index == site)[:, None], columns)

    def _erase(self, rows: Array, columns: Array) -> None:
        for table, precision in zip(self._tables, self._precision(), strict=True):
            table[rows, :, columns] = precision[rows, :, columns] = 0

    def _cells(self, track: Array, step: int) -> tuple[Array, Array]:
        """The SFTs in which the bin `step` from the track is present, and those bins' columns."""
        columns = np.rint(track).astype(int) + step - self.spectra.sfts.first_bin
        rows = np.flatnonzero((columns >= 0) & (columns < self.excess.shape[1]))
        return rows, columns[rows]

    def subtract(self, found: MeasuredPeak, loud: float) -> Array:
        spectra, nearest = self.spectra, self._precision()[0][:, 0]
        fit = fit_tracks(spectra, self.excess, nearest, found.peak.template, is_damped=True)[0]
        track, power = fit.template.track(self.data.geometry) * spectra.sfts.t_sft, fit.power
        # Leakage beyond d bins from a track gives 0.07 / d^2 of its SNR.
        reach = math.ceil(1 + math.sqrt(found.snr / 5))
        for step in range(-reach, reach + 1):
            rows, columns = self._cells(track, step)
            cells = rows, slice(None), columns
            for table, precision in zip(self._tables, self._precisions, strict=True):
                phases = np.arange(precision.shape[1]) / precision.shape[1]
                miss = (track[rows] - spectra.sfts.first_bin - columns)[:, None] - phases
                signal = power[rows, None] * spectra.sfts.window.kept_power(miss) * precision[cells]
                table[cells] = (table[cells] - signal) / (1 + 2 * signal)
                precision[cells] /= 1 + 2 * signal
        if self.measure(found.peak).snr > loud / 2:  # no source fits it
            for step in (-1, 0, 1):
                self._erase(*self._cells(found.track, step))
        return np.add.outer([-reach, reach], [track, found.track]).ravel()
