"""One candidate for each source or line, out of the many templates that each excites.

A loud source is subtracted from the data, and the templates it excited are searched again, so a
weaker one beneath them comes to light. Peaks at the level of the noise are only thinned out.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy

from pftoolkit.clustering.echoes import ECHO_FRACTION, KeptPaths
from pftoolkit.clustering.peaks import peak_indices, peaks_at
from pftoolkit.engine.residual import Measurement, Peak, Residual
from pftoolkit.engine.sweep import LoudestTable, Sweep
from pftoolkit.noise import lines
from pftoolkit.noise.spectra import Spectra
from pftoolkit.numerics.arrays import Array

_PEAKS_PER_CANDIDATE = 48  # once the band is full, further peaks are nearly all echoes
_PEAKS_BETWEEN_CHECKS = 16

Describe = Callable[[Peak, Measurement, bool], dict[str, Any]]


class Clustering:
    """`describe` is shown each candidate, and whether it is on a line, before it is removed."""

    def __init__(
        self,
        sweep: Sweep,
        table: LoudestTable,
        spectra: Spectra,
        residual: Residual,
        describe: Describe,
    ) -> None:
        self.sweep, self.spectra = sweep, spectra
        self.residual, self.describe = residual, describe
        self.table, self.bank, self.engine = table.pairs.copy(), sweep.engine.bank, sweep.engine
        self.lines = lines.line_bins(spectra)
        n_templates = self.bank.n_rows * self.bank.n_frequencies
        self.loud = max(6.0, math.sqrt(2 * math.log(n_templates)) + 0.5)  # sigmas
        spread = len(self.engine.bins_read) - self.bank.n_frequencies // self.bank.columns_per_bin
        self._kept = KeptPaths(spread * self.bank.sampling.n_slots)
        self._n_stale = 0  # bounds the peaks that removed sources have left in the table

    def loud_ones(self, keep: float) -> list[dict[str, Any]]:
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
            self.sweep.repeat(LoudestTable(self.table), stale)

    def _round(self, level: float, erased_snr: Array) -> Iterator[dict[str, Any]]:
        residual, size = self.residual, _PEAKS_BETWEEN_CHECKS
        strips, columns = peak_indices(self.table, above=max(level, residual.min_removed_snr))
        while strips.size:
            for column, peak in peaks_at(
                residual, self.bank, self.table, strips[:size], columns[:size]
            ):
                found, rival = peak.measure(), erased_snr[column]
                # Among the echoes of what was just removed, the best template may be another.
                is_safe = not rival or found.snr > max(0.9 * peak.listed_snr, rival / 2)
                if is_safe and peak.significance(found) > self.loud:
                    parts = peak.snr_from_lines(found, self.lines)
                    candidate = self.describe(peak, found, lines.lines_explain(parts, found.snr))
                    reached = self.engine.columns_crossing(self._remove(peak, found, parts))
                    erased_snr[reached] = np.maximum(erased_snr[reached], found.snr)
                    self._kept.add(peak.path)
                    yield candidate
            strips, columns = strips[size:], columns[size:]
            hopeful = self.table[strips, 0, columns] > erased_snr[columns] / 2
            strips, columns = strips[hopeful], columns[hopeful]

    def _remove(self, peak: Peak, found: Measurement, line_parts: Array) -> range:
        """Remove the lines that explain it, and the source if any is left. Returns their bins."""
        residual, touched = self.residual, [found.track]
        if on_line := lines.lines_explain(line_parts, found.snr):
            for site, parts in enumerate(line_parts):
                groups = scipy.ndimage.label(self.lines[site])[0]
                guilty = np.bincount(groups, parts) > 0.05 * line_parts.sum()
                columns = np.flatnonzero(guilty[groups])
                residual.erase(site, columns)
                touched.append(columns + self.spectra.sfts.first_bin)
        if not on_line or peak.measure().snr > self.loud:
            touched.append(peak.subtract(found, self.loud))
        bins = np.concatenate(touched)
        return range(math.floor(bins.min()) - 1, math.ceil(bins.max()) + 2)

    def faint_ones(self, keep: int) -> list[dict[str, Any]]:
        """Up to `keep` further peaks, none of which is an echo of a louder one."""
        found: list[dict[str, Any]] = []
        residual, (strips, columns) = self.residual, peak_indices(self.table)
        n_loud = np.count_nonzero(self.table[strips, 0, columns] > self.loud)
        most = self._n_stale + n_loud + _PEAKS_PER_CANDIDATE * keep
        peaks = (
            x for _, x in peaks_at(residual, self.bank, self.table, strips[:most], columns[:most])
        )
        evenly = np.ones(self.bank.sampling.times.size)
        while len(found) < keep and (peak := next(peaks, None)) is not None:
            # An echo's SNR gathers in the shared times, so a smaller share of those will do.
            if residual.is_slow and self._kept.has_echo(peak.path, evenly, ECHO_FRACTION / 2):
                continue
            own = peak.measure()
            is_removed = peak.listed_snr - own.snr > ECHO_FRACTION * abs(peak.listed_snr)
            if not is_removed and not self._kept.has_echo(peak.path, own.terms):
                self._kept.add(peak.path)
                on_line = lines.lines_explain(peak.snr_from_lines(own, self.lines), own.snr)
                found.append(self.describe(peak, own, on_line))
        return found
