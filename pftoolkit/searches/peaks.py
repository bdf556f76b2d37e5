"""The peaks of a sweep's table, each measured along its own track."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pftoolkit.numerics import tails
from pftoolkit.numerics.arrays import Array
from pftoolkit.searches.engine import Engine, uses_psi
from pftoolkit.searches.refinement import fit_tracks
from pftoolkit.sft.noise import Spectra

_PEAKS_AT_ONCE = 32


class Peak(NamedTuple):
    frequency: float
    ra: float
    dec: float
    spindown: float
    column: int
    listed_snr: float  # as the sweep found it
    track: Array
    weights: Array  # (angle, SFT)


class Measured(NamedTuple):
    """A peak in the data that vetoes and louder sources have left."""

    peak: Peak
    snr: float
    psi: float
    weights: Array  # of unit length over what is not vetoed
    terms: Array  # each SFT's part of the SNR


def peak_indices(table: Array, above: float = -np.inf) -> tuple[Array, Array]:
    """The strip and column of each strip's local maxima in frequency, loudest first."""
    snr = table[:, 0]
    walled = np.pad(snr, [(0, 0), (1, 1)], constant_values=-np.inf)
    strips, columns = np.nonzero((snr > walled[:, :-2]) & (snr >= walled[:, 2:]) & (snr > above))
    order = np.argsort(-snr[strips, columns], kind="stable")
    return strips[order], columns[order]


def peaks_at(engine: Engine, table: Array, strips: Array, columns: Array) -> Iterator[Peak]:
    for first in range(0, strips.size, _PEAKS_AT_ONCE):
        strip, column = (x[first : first + _PEAKS_AT_ONCE] for x in (strips, columns))
        ra, dec, spindown = engine.bank.rows(table[strip, 1, column].astype(int))
        frequency = engine.bank.frequency(column)
        tracks = engine.bank.track(engine.geometry, frequency, ra, dec, spindown)
        weights = engine.weights(engine.methods[0], engine.patterns(ra, dec))
        for i, snr in enumerate(table[strip, 0, column]):
            place = frequency[i], ra[i], dec[i], spindown[i]
            yield Peak(*place, column[i], snr, tracks[i], weights[:, i])


class Residual:
    """An engine's data, from which sources are removed as they are found.

    A source's power L is subtracted, but it still adds 2 L to a bin's variance. So each cell of
    the tables is also multiplied by its `precision`, and no SNR's variance exceeds 1.
    """

    def __init__(self, engine: Engine, spectra: Spectra) -> None:
        self.engine, self.spectra, (self.method,) = engine, spectra, engine.methods
        self._tables = list({engine.nearest: 0, engine.table(self.method): 0})
        self._precisions: list[Array] = []  # by table, once something is removed

    @property
    def excess(self) -> Array:
        return self.engine.nearest.values[:, 0]

    def columns(self, track: Array) -> Array:
        columns = np.rint(track).astype(int) - self.spectra.sfts.first_bin
        return np.clip(columns, 0, self.excess.shape[1] - 1)

    def _precision(self) -> list[Array]:
        if not self._precisions:
            self._precisions = [(x.values != 0).astype(np.float32) for x in self._tables]
        return self._precisions

    def measure(self, peak: Peak) -> Measured:
        power = self.engine.table(self.method).along(peak.track)
        weights = peak.weights
        if self.engine.veto.bands:
            weights = weights * self.engine.unvetoed(self.method, peak.track)
            weights /= np.sqrt(np.maximum(np.sum(weights**2, axis=1, keepdims=True), 1e-30))
        angle = int(np.einsum("an,n->a", weights, power).argmax()) if len(weights) > 1 else 0
        terms = weights[angle] * power
        psi = self.engine.psi[angle] if uses_psi(self.method) else np.nan
        is_current = not self._precisions and np.isfinite(peak.listed_snr)
        snr = peak.listed_snr if is_current else terms.sum()
        return Measured(peak, float(snr), psi, weights[angle], terms)

    def significance(self, found: Measured) -> float:
        skewness, weights = self.engine.power_skewness, found.peak.weights
        worst = found.weights if len(weights) == 1 else weights[np.sum(weights**3, axis=1).argmax()]
        sigmas = tails.sum_significance(np.array([[found.snr]]), worst[None], skewness)[0]
        if len(weights) > 1:
            neighbours = np.einsum("an,an->a", weights[1:], weights[:-1])
            sigmas = tails.allow_for_maximum(sigmas, neighbours)
        return sigmas.item()

    def erase(self, rows: Array, columns: Array) -> None:
        for table, precision in zip(self._tables, self._precision(), strict=True):
            table.values[rows, :, columns] = precision[rows, :, columns] = 0

    def subtract(self, peak: Peak, reach: int) -> Array:
        """Fit a source near `peak` and remove it, up to `reach` bins away. Returns its track."""
        engine, spectra, precision = self.engine, self.spectra, self._precision()[0][:, 0]
        place = {name: getattr(peak, name) for name in ("frequency", "ra", "dec", "spindown")}
        excess = self.excess / np.maximum(precision, 1e-20)
        fit = fit_tracks(spectra, engine.bank, excess, precision, place)[0]
        track, power = engine.bank.track(engine.geometry, **fit.place), fit.power
        position = track - spectra.sfts.first_bin
        for step in range(-reach, reach + 1):
            columns = np.rint(position).astype(int) + step
            rows = np.flatnonzero((columns >= 0) & (columns < excess.shape[1]))
            cells = rows, slice(None), columns[rows]
            for table, precision in zip(self._tables, self._precisions, strict=True):
                phases = np.arange(precision.shape[1]) / precision.shape[1]
                miss = (position - columns)[rows, None] - phases
                signal = power[rows, None] * spectra.sfts.window.kept_power(miss) * precision[cells]
                table.values[cells] = (table.values[cells] - signal) / (1 + 2 * signal)
                precision[cells] /= 1 + 2 * signal
        return track
