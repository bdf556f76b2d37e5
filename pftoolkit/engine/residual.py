"""The peaks of a sweep's table, and what clustering needs to know about each."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from pftoolkit.banks.bank import Bank
from pftoolkit.geometry.template import Template
from pftoolkit.numerics.arrays import Array

_PEAKS_AT_ONCE = 32


class Peak(NamedTuple):
    template: Template
    column: int
    listed_snr: float  # as the sweep found it, or NaN
    path: Array  # its track in resolution bins, at the times of the bank's sampling
    weighting: Any


class MeasuredPeak(NamedTuple):
    """A peak in the data that vetoes and louder sources have left."""

    peak: Peak
    snr: float
    psi: float
    terms: Array  # each time's part of the SNR
    track: Array  # in bins, by SFT
    weights: Array  # of each SFT's power, of unit length over what is not vetoed


class Residual(Protocol):
    """An engine's data, from which sources are removed as they are found."""

    least_removed: float  # the SNR below which a source hides nothing, and may stay
    is_costly: bool  # whether `measure` is worth sparing
    excess: Array  # the nearest bins' power along (SFT, bin), zero where it is erased

    def peaks(self, templates: Template, columns: Array, snr: Array) -> Iterator[Peak]: ...

    def measure(self, peak: Peak) -> MeasuredPeak: ...

    def significance(self, found: MeasuredPeak) -> float: ...

    def by_detector(self, found: MeasuredPeak) -> tuple[Array, Array]:
        """Each detector's SNR; and for each, what the others alone say the whole SNR should be."""

    def line_parts(self, found: MeasuredPeak, lines: Array) -> Array:
        """(detector, bin): the SNR that it owes to each of `lines`."""

    def erase(self, site: int, columns: Array) -> None: ...

    def subtract(self, found: MeasuredPeak, loud: float) -> Array:
        """Remove a source, until its template is well below `loud`. Returns the bins touched."""


def peak_indices(table: Array, above: float = -np.inf) -> tuple[Array, Array]:
    """The strip and column of each strip's local maxima in frequency, loudest first."""
    snr = table[:, 0]
    walled = np.pad(snr, [(0, 0), (1, 1)], constant_values=-np.inf)
    strips, columns = np.nonzero((snr > walled[:, :-2]) & (snr >= walled[:, 2:]) & (snr > above))
    order = np.argsort(-snr[strips, columns], kind="stable")
    return strips[order], columns[order]


def peaks_at(
    residual: Residual, bank: Bank, table: Array, strips: Array, columns: Array
) -> Iterator[Peak]:
    for first in range(0, strips.size, _PEAKS_AT_ONCE):
        strip, column = (x[first : first + _PEAKS_AT_ONCE] for x in (strips, columns))
        templates = bank.templates(table[strip, 1, column].astype(int), column)
        yield from residual.peaks(templates, column, table[strip, 0, column])
