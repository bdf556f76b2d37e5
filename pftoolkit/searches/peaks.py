"""The peaks of a sweep's table: its local maxima in frequency, within each strip."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.engine.protocol import Peak, Residual
from pftoolkit.searches.engine.sweep import LoudestTable
from pftoolkit.support.numerics.arrays import Array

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
