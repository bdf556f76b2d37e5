"""One candidate for each source or line, out of the many templates that each excites.

A loud source is subtracted from the data, and the templates it excited are searched again, so a
weaker one beneath them comes to light. Peaks at the level of the noise are only thinned out.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy

from pftoolkit.numerics.arrays import Array
from pftoolkit.searches import lines
from pftoolkit.searches.echoes import ECHO_SHARE, KeptTracks
from pftoolkit.searches.loudest import Sweep
from pftoolkit.searches.peaks import Measured, Residual, peak_indices, peaks_at

_PEAKS_PER_CANDIDATE = 48  # once the band is full, further peaks are nearly all echoes

Describe = Callable[[Measured, bool], dict[str, Any]]


class Clustering:
    """`describe` is shown each candidate, and whether it is on a line, before it is erased."""

    def __init__(self, residual: Residual, table: Array, describe: Describe) -> None:
        self.residual, self.table, self.describe = residual, table, describe
        self.engine, self.spectra = residual.engine, residual.spectra
        self.lines = lines.line_bins(self.spectra)
        n_templates = self.engine.bank.n_rows * self.engine.bank.n_frequencies
        self.loud = max(6.0, math.sqrt(2 * math.log(n_templates)) + 0.5)  # sigmas
        bank = self.engine.bank
        spread = len(self.engine.bins_read) - bank.n_frequencies // bank.oversample
        self._kept = KeptTracks(self.spectra.level.size, spread)
        self._n_stale = 0  # bounds the peaks that removed sources have left in the table

    def loud_ones(self, keep: float, **options: Any) -> list[dict[str, Any]]:
        """All that stand clear of the noise, or at least the `keep` loudest."""
        found: list[dict[str, Any]] = []
        level = self.loud
        while True:
            erased_snr = np.zeros(self.table.shape[2])  # the loudest that reaches each column
            n_before = len(found)
            for candidate in self._round(level, erased_snr):
                found.append(candidate)
                if len(found) - n_before >= keep:
                    break
            if len(found) == n_before:
                return found
            if len(found) >= keep:
                level = max(level, sorted(x["snr"] for x in found)[-int(keep)])
            self._n_stale += int(np.count_nonzero(erased_snr)) * len(self.table)
            stale = (self.table[:, 0] > level) & (erased_snr > 0)
            Sweep(self.engine).repeat(self.table, stale, **options)

    def _round(self, level: float, erased_snr: Array) -> Iterator[dict[str, Any]]:
        strips, columns = peak_indices(self.table, above=level)
        while strips.size:
            batch = peaks_at(self.engine, self.table, strips[:16], columns[:16])
            for peak in batch:
                found, rival = self.residual.measure(peak), erased_snr[peak.column]
                # Among the echoes of what was just erased, the best template may be another.
                is_safe = not rival or found.snr > max(0.9 * peak.listed_snr, rival / 2)
                is_loud = self.residual.significance(found) > self.loud if is_safe else False
                if is_loud:
                    parts = self._line_parts(found)
                    candidate = self.describe(found, lines.explains(parts, found.snr))
                    reached = self.engine.columns_reading(self._erase(found, parts))
                    erased_snr[reached] = np.maximum(erased_snr[reached], found.snr)
                    self._kept.add_unless_echo(peak.track, found.terms)
                    yield candidate
            strips, columns = strips[16:], columns[16:]
            hopeful = self.table[strips, 0, columns] > erased_snr[columns] / 2
            strips, columns = strips[hopeful], columns[hopeful]

    def _line_parts(self, found: Measured) -> Array:
        return lines.snr_from_lines(
            self.spectra, self.lines, self.residual.excess, found.peak.track, found.weights
        )

    def _erase(self, found: Measured, line_parts: Array) -> range:
        """Remove the lines that explain it, and the source if any is left. Returns their bins."""
        residual, peak = self.residual, found.peak._replace(listed_snr=np.nan)
        touched = [peak.track]
        if on_line := lines.explains(line_parts, found.snr):
            for site, parts in enumerate(line_parts):
                groups = scipy.ndimage.label(self.lines[site])[0]
                guilty = np.bincount(groups, parts) > 0.05 * line_parts.sum()
                columns = np.flatnonzero(guilty[groups])
                residual.erase(np.flatnonzero(self.spectra.site == site)[:, None], columns)
                touched.append(columns + self.spectra.sfts.first_bin)
        # Leakage beyond d bins from a track gives 0.07 / d^2 of its SNR.
        reach = math.ceil(1 + math.sqrt(found.snr / 5))
        if not on_line or residual.measure(peak).snr > self.loud:
            touched.append(residual.subtract(peak, reach))
        if residual.measure(peak).snr > self.loud / 2:  # no source fits it
            for step in (-1, 0, 1):
                residual.erase(np.arange(peak.track.size), residual.columns(peak.track + step))
        bins = np.concatenate(touched)
        return range(math.floor(bins.min()) - reach, math.ceil(bins.max()) + reach + 1)

    def faint_ones(self, keep: int) -> list[dict[str, Any]]:
        """Up to `keep` further peaks, none of which is an echo of a louder one."""
        found: list[dict[str, Any]] = []
        strips, columns = peak_indices(self.table)
        most = self._n_stale + _PEAKS_PER_CANDIDATE * keep
        peaks = peaks_at(self.engine, self.table, strips[:most], columns[:most])
        while len(found) < keep and (peak := next(peaks, None)) is not None:
            own = self.residual.measure(peak)
            is_stale = peak.listed_snr - own.snr > ECHO_SHARE * abs(peak.listed_snr)
            if not is_stale and self._kept.add_unless_echo(peak.track, own.terms):
                found.append(self.describe(own, lines.explains(self._line_parts(own), own.snr)))
        return found
