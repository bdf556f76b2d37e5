"""One candidate for each source or line, out of the many templates that each excites.

A loud source is subtracted from the data, and the templates that it excited are searched again, so
a weaker one beneath them comes to light. Peaks at the level of the noise are only thinned out. See
"Candidates" in docs/searches.md.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from pftoolkit.data.geometry.sky import mirrored
from pftoolkit.data.geometry.template import Template
from pftoolkit.data.noise import lines
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.echoes import ECHO_FRACTION, KeptPaths
from pftoolkit.searches.engine.engine import Engine
from pftoolkit.searches.engine.protocol import Measurement, Peak, Residual
from pftoolkit.searches.engine.sweep import LoudestTable, Sweep
from pftoolkit.support.numerics.arrays import Array

# The peaks of a sweep's table: its local maxima in frequency, within each strip.

# Peaks whose tracks and weights are found together. More would often be wasted, since a search
# stops as soon as it has enough candidates.
_PEAKS_AT_ONCE = 32
# In a long run there are fewer, so that their arrays have at most this many values and stay cached.
_VALUES_AT_ONCE = 2**17


@dataclass(frozen=True)
class PeakList:
    """Peaks by their place in the bank, the loudest first."""

    rows: Array
    columns: Array
    snr: Array

    @classmethod
    def of(cls, table: LoudestTable, above: float = -np.inf) -> "PeakList":
        """The peaks whose SNR is `above` a level."""
        snr = table.snr
        walled = np.pad(snr, [(0, 0), (1, 1)], constant_values=-np.inf)
        # Of a flat top, the first column counts.
        is_peak = (snr > walled[:, :-2]) & (snr >= walled[:, 2:]) & (snr > above)
        strips, columns = np.nonzero(is_peak)
        peaks = cls(table.rows(strips, columns), columns, snr[strips, columns])
        return peaks[np.argsort(-peaks.snr, kind="stable")]

    def __len__(self) -> int:
        return self.snr.size

    def __getitem__(self, index: slice | Array) -> "PeakList":
        return PeakList(self.rows[index], self.columns[index], self.snr[index])

    def in_data(self, residual: Residual, bank: Bank) -> Iterator[Peak]:
        """Each in turn, ready to be measured."""
        count = min(max(_VALUES_AT_ONCE // bank.sampling.times.size, 1), _PEAKS_AT_ONCE)
        for first in range(0, len(self), count):
            some = self[first : first + count]
            yield from residual.peaks(bank.templates(some.rows, some.columns), some.snr)


# What is recorded of a candidate, at the moment when clustering accepts it.

# The mirror position is ruled out if its SNR is lower by both of these. The first is for noise,
# and the second for the mismatch that the grid may have given either position.
_MIRROR_SHORTFALL_SIGMAS = 2.0
_MIRROR_SHORTFALL_FRACTION = 0.1


@dataclass(frozen=True)
class Footprint:
    """Where in the spectrum a template's SNR comes from.

    Attributes:
        columns: those that its track crosses.
        weight_per_bin: along (detector, those columns), its squared weights. They add up to one.
    """

    columns: slice
    weight_per_bin: Array

    @classmethod
    def of(cls, measured: Measurement, spectra: Spectra) -> "Footprint":
        columns = spectra.nearest_columns(measured.track)
        n_columns = np.ptp(columns) + 1
        cells = spectra.detector_index * n_columns + columns - columns.min()
        totals = np.bincount(cells, measured.weights**2, spectra.n_detectors * n_columns)
        return cls(slice(columns.min(), columns.max() + 1), totals.reshape(-1, n_columns))

    def average(self, by_bin: Array) -> float:
        """The weighted mean along the track of values along (detector, bin)."""
        return float(np.sum(by_bin[:, self.columns] * self.weight_per_bin))


@dataclass(frozen=True)
class Candidate:
    """A distinct source, line or peak of the noise. `find_candidates` describes the fields."""

    template: Template
    psi: float
    snr: float
    significance: float
    consistent_snr: float
    mirror_ra: float
    mirror_dec: float
    on_line: bool
    detector_snr: Array
    footprint: Footprint

    @classmethod
    def of(
        cls, peak: Peak, measured: Measurement, on_line: bool, residual: Residual, spectra: Spectra
    ) -> "Candidate":
        """It must be made before the peak's source is subtracted."""
        by_detector = peak.by_detector(measured)
        mirror_ra, mirror_dec = _possible_mirror(peak.template, measured.snr, residual)
        return cls(
            template=peak.template,
            psi=measured.psi,
            snr=measured.snr,
            significance=peak.significance(measured),
            consistent_snr=np.nanmin([measured.snr, *by_detector.implied_by_others]),
            mirror_ra=mirror_ra,
            mirror_dec=mirror_dec,
            on_line=on_line,
            detector_snr=by_detector.alone,
            footprint=Footprint.of(measured, spectra),
        )


def _possible_mirror(template: Template, snr: float, residual: Residual) -> tuple[float, float]:
    """The position mirrored across the ecliptic, or NaN if the data rule it out."""
    ra, dec = mirrored(template.ra, template.dec)
    image = template.moved(ra=np.array([ra]), dec=np.array([dec]))
    (mirror,) = residual.peaks(image, listed_snr=np.array([np.nan]))
    shortfall = snr - mirror.measure().snr
    is_ruled_out = shortfall > max(_MIRROR_SHORTFALL_SIGMAS, _MIRROR_SHORTFALL_FRACTION * snr)
    return (np.nan, np.nan) if is_ruled_out else (ra, dec)


# One candidate for each source or line, out of the many templates that each excites.

# A peak is loud if it is above this many sigmas, and also this far above the loudest that noise is
# expected to give in the bank. Subtracting a peak of the noise would bias what is left.
_MIN_LOUD_SIGMAS = 6.0
_SIGMAS_ABOVE_NOISE = 0.5
# A subtraction may leave one part in this many of a source's SNR.
ECHO_RATIO = 50
# A peak within reach of a source that was just removed may be its echo, and the best template there
# may now be another. It is taken at once only if it has kept this fraction of its listed SNR, and
# has this fraction of that source's. Otherwise it waits until the table has been searched again.
_MIN_FRACTION_OF_LISTED_SNR = 0.9
_MIN_FRACTION_OF_REMOVED_SNR = 0.5
# Loud peaks that are measured before the rest of the list is pruned by that rule again.
_PEAKS_BETWEEN_PRUNINGS = 16
# A line is erased if it gives this fraction of the SNR that a peak owes to all lines.
_MIN_FRACTION_FROM_LINE = 0.05
# Faint peaks that are tried for each candidate wanted. In a full band, nearly all are echoes.
PEAKS_PER_CANDIDATE = 48
# An echo's SNR gathers in the times that it shares with the louder peak. So sharing this smaller
# fraction of the times is enough to drop it unmeasured, where measuring is slow.
_ECHO_FRACTION_OF_TIMES = ECHO_FRACTION / 2
# With few terms in a sum, noise often lifts a faint source's echo above the source. So a peak that
# noise could have given hides only those that share this fraction of its times. They are close
# enough for its follow-up to reach.
_SAME_TRACK_FRACTION_OF_TIMES = 0.85


class Sieve:
    """It accepts candidates from the loudest down, and remembers them to tell their echoes.

    It subtracts sources from the engine's data. `spectra` are what those were prepared from.
    """

    def __init__(self, engine: Engine, spectra: Spectra) -> None:
        self.residual = engine.data.residual(spectra, engine.method, engine.psi)
        self._bank = engine.bank
        self._spectra = spectra
        self._is_line = lines.line_bins(spectra)

        loudest_in_noise = math.sqrt(2 * math.log(self._bank.n_templates))
        self._loud_level = max(_MIN_LOUD_SIGMAS, loudest_in_noise + _SIGMAS_ABOVE_NOISE)
        # Noise is unlikely to pass this many sigmas anywhere in the bank.
        self._noise_level = -scipy.special.ndtri(0.5 / self._bank.n_templates)

        bins_in_band = self._bank.n_frequencies // self._bank.columns_per_bin
        spread_in_sft_bins = len(engine.bins_read) - bins_in_band
        spread = spread_in_sft_bins * self._bank.sampling.n_slots
        self._kept = KeptPaths(spread)
        self._kept_in_noise = KeptPaths(spread)
        self._equal_terms = np.ones(self._bank.sampling.times.size)

    def distinct(self, templates: Template, snr: Array) -> tuple[list[int], dict[int, Candidate]]:
        """Sift the candidates of several searches, which are in order of their listed `snr`.

        Returns the numbers of those that stand as they are. And by number, those that owed much to
        a louder one but are still loud without it, as they are then measured.
        """

        def peaks() -> Iterator[Peak]:
            for number in range(snr.size):
                yield from self.residual.peaks(templates[number : number + 1], np.array([np.nan]))

        unchanged = []
        lowered = {}
        at_first = [peak.measure().snr for peak in peaks()]
        for number, peak in enumerate(peaks()):
            measured = peak.measure()
            # The listed SNR may be from other sums, or from data without that search's loud ones.
            has_lost = measured.snr < (1 - ECHO_FRACTION) * min(snr[number], at_first[number])
            is_loud = peak.significance(measured) > self._loud_level
            is_loud &= measured.snr > self.residual.min_removed_snr
            if is_loud:
                is_echo = has_lost and measured.snr < snr[0] / ECHO_RATIO
            else:
                is_echo = has_lost or self._is_echo_unmeasured(peak)
                is_echo = is_echo or self._kept.has_echo(peak.path, measured.terms)
            if is_echo:
                continue
            line_snr = peak.snr_from_lines(measured, self._is_line)
            candidate = self._accept(peak, measured, line_snr)
            if is_loud:
                self._remove(peak, measured, line_snr)
            if has_lost:
                lowered[number] = candidate
            else:
                unchanged.append(number)
        return unchanged, lowered

    def _is_echo_unmeasured(self, peak: Peak) -> bool:
        """Whether its path alone shows that it repeats one that was accepted."""
        path = peak.path
        if self._kept.has_sure_echo(path):
            return True
        is_slow = self.residual.is_slow
        if is_slow and self._kept.has_echo(path, self._equal_terms, _ECHO_FRACTION_OF_TIMES):
            return True
        return self._kept_in_noise.has_echo(path, self._equal_terms, _SAME_TRACK_FRACTION_OF_TIMES)

    def _accept(self, peak: Peak, measured: Measurement, line_snr: Array) -> Candidate:
        on_line = lines.lines_explain(line_snr, measured.snr)
        candidate = Candidate.of(peak, measured, on_line, self.residual, self._spectra)
        may_be_an_echo = self.residual.has_few_terms and candidate.significance < self._noise_level
        kept = self._kept_in_noise if may_be_an_echo else self._kept
        kept.add(peak.path)
        return candidate

    def _remove(self, peak: Peak, measured: Measurement, line_snr: Array) -> range:
        """Remove the lines that explain a peak, and its source if any is left.

        Returns the SFT bins that this changes.
        """
        changed = [measured.track]
        on_line = lines.lines_explain(line_snr, measured.snr)
        if on_line:
            changed.append(self._erase_lines(peak, measured, line_snr))
        if not on_line or self._may_outlast_its_lines(peak):
            changed.append(peak.subtract(measured, self._loud_level))
        bins = np.concatenate(changed)
        return range(math.floor(bins.min()) - 1, math.ceil(bins.max()) + 2)

    def _may_outlast_its_lines(self, peak: Peak) -> bool:
        """True if it is still loud, or if too little of its track is left to tell."""
        snr = peak.measure().snr
        return snr > self._loud_level or snr == -np.inf

    def _erase_lines(self, peak: Peak, measured: Measurement, line_snr: Array) -> Array:
        """Erase the whole of each line that adds much to `line_snr`, and return those SFT bins."""
        erased = []
        for detector, snr_by_bin in enumerate(line_snr):
            line_number, _ = scipy.ndimage.label(self._is_line[detector])
            snr_by_line = np.bincount(line_number, snr_by_bin)
            is_guilty = snr_by_line > _MIN_FRACTION_FROM_LINE * line_snr.sum()
            columns = np.flatnonzero(is_guilty[line_number])
            if columns.size:
                peak.subtract_leakage(measured, detector, columns)
                self.residual.erase(detector, columns)
            erased.append(columns)
        return np.concatenate(erased) + self._spectra.sfts.first_bin


class Clustering(Sieve):
    """Turns a sweep's table into candidates: first the `loud_ones`, and then the `faint_ones`."""

    def __init__(self, sweep: Sweep, table: LoudestTable, spectra: Spectra) -> None:
        """`table` is the result of `sweep`, and is left as it was."""
        super().__init__(sweep.engine, spectra)
        self._sweep = sweep
        self._table = table.copy()
        # At most this many of the table's peaks are left over from sources that were removed.
        self._max_stale_peaks = 0

    def loud_ones(self, keep: int | None) -> list[Candidate]:
        """All that stand clear of the noise, or at least the `keep` loudest of them.

        Each round removes the peaks that it can be sure of, and then searches again around them.
        """
        found: list[Candidate] = []
        level = self._loud_level
        while True:
            removed_snr = np.zeros(self._bank.n_frequencies)
            new = list(itertools.islice(self._remove_loud_peaks(level, removed_snr), keep))
            if not new:
                return found
            found += new
            if keep is not None and len(found) >= keep:
                # Only a peak that would displace one of the loudest is still of interest.
                level = max(level, sorted(candidate.snr for candidate in found)[-keep])

            is_changed = removed_snr > 0
            n_strips = len(self._table.snr)
            self._max_stale_peaks += n_strips * int(is_changed.sum())
            self._sweep.repeat(self._table, is_stale=(self._table.snr > level) & is_changed)

    def _remove_loud_peaks(self, level: float, removed_snr: Array) -> Iterator[Candidate]:
        """One round over the peaks above `level`.

        It keeps `removed_snr` up to date: for each column, the loudest removed source that its
        tracks can cross.
        """
        waiting = PeakList.of(self._table, above=max(level, self.residual.min_removed_snr))
        while waiting:
            batch = waiting[:_PEAKS_BETWEEN_PRUNINGS]
            peaks = batch.in_data(self.residual, self._bank)
            for column, peak in zip(batch.columns, peaks, strict=True):
                measured = peak.measure()
                if not self._is_surely_loud(peak, measured, removed_snr[column]):
                    continue
                line_snr = peak.snr_from_lines(measured, self._is_line)
                candidate = self._accept(peak, measured, line_snr)
                changed_bins = self._remove(peak, measured, line_snr)
                crossing = self._sweep.engine.columns_crossing(changed_bins)
                removed_snr[crossing] = np.maximum(removed_snr[crossing], measured.snr)
                yield candidate

            waiting = waiting[_PEAKS_BETWEEN_PRUNINGS:]
            least_snr = _MIN_FRACTION_OF_REMOVED_SNR * removed_snr[waiting.columns]
            waiting = waiting[waiting.snr > least_snr]

    def _is_surely_loud(self, peak: Peak, measured: Measurement, removed_snr: float) -> bool:
        """`removed_snr` is that of the loudest source just removed within the peak's reach."""
        if removed_snr:
            has_kept_its_snr = measured.snr > _MIN_FRACTION_OF_LISTED_SNR * peak.listed_snr
            rivals_the_source = measured.snr > _MIN_FRACTION_OF_REMOVED_SNR * removed_snr
            if not (has_kept_its_snr and rivals_the_source):
                return False
        return peak.significance(measured) > self._loud_level

    def faint_ones(self, keep: int) -> list[Candidate]:
        """Up to `keep` further peaks, none of which is an echo of a louder one."""
        return list(itertools.islice(self._faint_peaks(keep), keep))

    def _faint_peaks(self, keep: int) -> Iterator[Candidate]:
        """The peaks that are neither echoes nor left over from removed sources, in order."""
        peaks = PeakList.of(self._table)
        n_loud = np.count_nonzero(peaks.snr > self._loud_level)
        n_tried = self._max_stale_peaks + n_loud + PEAKS_PER_CANDIDATE * keep

        for peak in peaks[:n_tried].in_data(self.residual, self._bank):
            if self._is_echo_unmeasured(peak):
                continue
            measured = peak.measure()
            lost_with_loud_sources = peak.listed_snr - measured.snr
            if lost_with_loud_sources > ECHO_FRACTION * abs(peak.listed_snr):
                continue
            if not self._kept.has_echo(peak.path, measured.terms):
                yield self._accept(peak, measured, peak.snr_from_lines(measured, self._is_line))
