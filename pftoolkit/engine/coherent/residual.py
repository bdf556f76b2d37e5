"""Measuring single templates coherently, and subtracting the loud sources that they find."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from pftoolkit.engine.coherent.whitened import MARGIN_BINS, WhitenedSFTs
from pftoolkit.engine.engine import Engine
from pftoolkit.engine.protocol import MIN_UNVETOED_FRACTION, TemplateSNRs
from pftoolkit.engine.residual import MeasuredPeak, Peak
from pftoolkit.geometry.template import Template
from pftoolkit.noise import lines
from pftoolkit.noise.spectra import Spectra
from pftoolkit.numerics.arrays import Array

_DEGREE = 3  # of the polynomial in time by which a source may differ from its template
# Tracks cross in few stretches, so fainter sources and lines are left to the test for echoes.
_LEAST_REMOVED = 100.0


class CoherentResidual:
    """See `engine.residual.Residual`."""

    least_removed, is_costly = _LEAST_REMOVED, True

    def __init__(self, engine: Engine, spectra: Spectra) -> None:
        self.data = data = cast(WhitenedSFTs, engine.data)
        self.spectra, self.excess, self._is_changed = spectra, spectra.excess.copy(), False
        self._by_stretch = data.geometry.averaged(data.stretches.mean)
        self._last: tuple[Any, ...] = (None,)

    def peaks(self, templates: Template, columns: Array, snr: Array) -> Iterator[Peak]:
        paths = templates.track(self._by_stretch) * self.data.resolution
        for i, column in enumerate(columns):
            yield Peak(templates[i], column, snr[i], paths[i], None)

    def _read(self, peak: Peak) -> tuple[Array, Array, Array]:
        """z, the track and the gains. A peak is asked about several times in a row."""
        if self._last[0] is not peak:
            z, track = self.data.demodulated(peak.template)
            self._last = peak, z[:, 0], track, self.data.gains(peak.template.ra, peak.template.dec)
        return self._last[1:]

    def _terms(self, peak: Peak, used: Any = 1.0) -> tuple[Array, float]:
        """Each stretch's power above the noise, from the SFTs `used`; and their sum's deviation."""
        (z, track, gains), data = self._read(peak), self.data
        noise, variance = data.covariance(
            gains * np.sqrt(used * data.usable(track)), data.stretches
        )
        power = np.sum(np.abs(data.stretches.total(gains * (used * z))) ** 2, axis=0)
        return power - np.einsum("sii->s", noise), float(np.sqrt(variance))

    def measure(self, peak: Peak) -> MeasuredPeak:
        (_, track, gains), (terms, deviation) = self._read(peak), self._terms(peak)
        terms /= max(deviation, 1e-30)
        is_current = not self._is_changed and np.isfinite(peak.listed_snr)
        weights = np.sum(gains**2, axis=0) * self.data.usable(track)
        weights /= np.sqrt(np.sum(weights**2)) + 1e-30
        snr = peak.listed_snr if is_current else terms.sum()
        return MeasuredPeak(peak, float(snr), np.nan, terms, track, weights)

    def significance(self, found: MeasuredPeak) -> float:
        template, share = found.peak.template, 1.0
        weighting = self.data.weighting(None, template.ra, template.dec)
        if weighting.has_vetoes:
            share = max(
                (self._terms(found.peak)[1] * weighting.scale**2) ** 2, MIN_UNVETOED_FRACTION
            )
        return weighting.significance(TemplateSNRs(np.array([[found.snr]]), np.nan, share)).item()

    def by_detector(self, found: MeasuredPeak) -> tuple[Array, Array]:
        site, whole = self.spectra.detector_index, self._terms(found.peak)[1]

        def snr(used: Array) -> tuple[float, float]:
            terms, deviation = self._terms(found.peak, used)
            deviation = deviation if deviation > MIN_UNVETOED_FRACTION * whole else np.nan
            return terms.sum() / deviation, deviation

        alone = np.array([snr(site == own) for own in range(site.max() + 1)])
        is_pair = len(alone) == 2
        others = alone[::-1] if is_pair else np.array([snr(site != x) for x in range(len(alone))])
        # A real source's SNR grows as the deviation does.
        return alone[:, 0], others[:, 0] * whole / others[:, 1]

    def line_parts(self, found: MeasuredPeak, marked: Array) -> Array:
        parts = lines.snr_from_lines(self.spectra, marked, self.excess, found.track, found.weights)
        if parts.sum() <= 0:
            return 0 * parts
        columns = np.rint(found.track).astype(int) - self.data.first_bin
        columns = np.clip(columns, 0, marked.shape[1] - 1)
        crossing = marked[self.spectra.detector_index, columns]
        seen = np.sum((found.weights * self.excess[np.arange(columns.size), columns])[crossing])
        if not lines.lines_explain(parts, seen):  # the source itself raised those bins
            return 0 * parts
        rest = self._terms(found.peak, ~crossing)[0].sum() / self._terms(found.peak)[1]
        return parts * (found.terms.sum() - rest) / parts.sum()

    def _changed(self) -> None:
        self._is_changed, self._last = True, (None,)

    def erase(self, site: int, columns: Array) -> None:
        marked = np.zeros_like(self.data.vetoed)
        marked[site, columns] = True
        self.data.veto(marked)
        self.excess[marked[self.spectra.detector_index]] = 0
        self._changed()

    def subtract(self, found: MeasuredPeak, loud: float) -> Array:
        """Fit each detector's z in each stretch, and take that tone out of the bins."""
        (z, track, gains), data = self._read(found.peak), self.data
        stretches, fitted = data.stretches, np.zeros(track.size, dtype=complex)
        powers = (stretches.offset / data.resolution) ** np.arange(_DEGREE + 1)[:, None]
        basis = (gains[:, None] * powers).reshape(-1, track.size).T
        groups = self.spectra.detector_index * len(stretches) + stretches.index
        for rows in np.split(np.arange(track.size), np.flatnonzero(np.diff(groups)) + 1):
            fitted[rows] = basis[rows] @ np.linalg.lstsq(basis[rows], z[rows], rcond=1e-3)[0]
        fitted *= np.exp(2j * np.pi * (found.peak.template.cycles(data.geometry) % 1))
        fitted /= data.window.leakage(np.zeros(1))
        scale, reach = self.spectra.calibration, 4 * MARGIN_BINS
        for step in range(-reach, reach + 1):
            k = np.rint(track).astype(int) + step
            rows = np.flatnonzero((k >= data.first_bin) & (k < data.first_bin + data.bins.shape[1]))
            rows = rows[~data.vetoed[data.site[rows], k[rows] - data.first_bin]]
            k = k[rows]
            cells = rows, k - data.first_bin
            data.bins[cells] -= (
                fitted[rows] * (1 - 2 * (k % 2)) * data.window.leakage(track[rows] - k)
            )
            self.excess[cells] = scale.standardised(scale.mean * np.abs(data.bins[cells]) ** 2)
        self._changed()
        return np.array([track.min() - 2, track.max() + 2])
