"""The peaks of a sweep's table."""

from collections.abc import Iterator

import numpy as np

from pftoolkit.banks.bank import Bank
from pftoolkit.engine.residual import Peak, Residual
from pftoolkit.numerics.arrays import Array

_PEAKS_AT_ONCE = 32


def peak_indices(table: Array, above: float = -np.inf) -> tuple[Array, Array]:
    """The strip and column of each strip's local maxima in frequency, loudest first."""
    snr = table[:, 0]
    walled = np.pad(snr, [(0, 0), (1, 1)], constant_values=-np.inf)
    strips, columns = np.nonzero((snr > walled[:, :-2]) & (snr >= walled[:, 2:]) & (snr > above))
    order = np.argsort(-snr[strips, columns], kind="stable")
    return strips[order], columns[order]


def peaks_at(
    residual: Residual, bank: Bank, table: Array, strips: Array, columns: Array
) -> Iterator[tuple[int, Peak]]:
    for first in range(0, strips.size, _PEAKS_AT_ONCE):
        strip, column = (x[first : first + _PEAKS_AT_ONCE] for x in (strips, columns))
        templates = bank.templates(table[strip, 1, column].astype(int), column)
        yield from zip(column, residual.peaks(templates, table[strip, 0, column]), strict=True)
