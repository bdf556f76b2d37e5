"""The direct sum: every template adds every SFT, with its own weights."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.methods.base import Method
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.engine.protocol import N_STRIPS, Batch, MethodSNRs, PreparedSFTs
from pftoolkit.support.numerics.arrays import Array

# Starting a row, with its track and weights, costs as much as this many columns.
ROW_OVERHEAD = 400
# Turning a column's sums into an SNR costs as much as this many SFTs.
_COLUMN_OVERHEAD = 100.0
# The additions in one task. They take about 0.3 s, which is how long Ctrl-C may wait.
_TASK_COST = 2**32
# The most rows that are summed together, and the most values in their arrays, to stay in cache.
_BATCH_ROWS = 32
_BATCH_VALUES = 2**19


class SummableBySFT(PreparedSFTs, Protocol):
    """Data in which each SFT makes a term of its own."""

    def direct_snrs(
        self,
        templates: Template,
        n_columns: int,
        columns_per_bin: int,
        methods: Sequence[Method],
        psi: Array,
    ) -> list[MethodSNRs]:
        """Each method's SNRs for `n_columns` frequencies, upwards from each template's own."""


def direct_cost(bank: Bank, n_sfts: int) -> float:
    """Roughly the cost of summing a bank directly, in additions."""
    return bank.n_rows * (bank.n_frequencies + ROW_OVERHEAD) * (n_sfts + _COLUMN_OVERHEAD)


@dataclass(frozen=True)
class DirectSum:
    """A `Summation` whose tasks are consecutive rows, with all their columns."""

    data: SummableBySFT
    bank: Bank

    name = "direct"
    snr_retained = 1.0

    @property
    def _n_sfts(self) -> int:
        return self.data.geometry.gps.size

    @property
    def _rows_per_task(self) -> int:
        row_cost = direct_cost(self.bank, self._n_sfts) / self.bank.n_rows
        return max(1, min(int(_TASK_COST / row_cost), self.bank.n_rows // N_STRIPS))

    @property
    def n_tasks(self) -> int:
        return math.ceil(self.bank.n_rows / self._rows_per_task)

    @property
    def tasks_to_merge(self) -> int:
        """A small bank's tasks have fewer rows than fill a batch."""
        return math.ceil(self.n_tasks * _BATCH_ROWS / self.bank.n_rows)

    def task(self, number: int) -> tuple[Array, range]:
        first = number * self._rows_per_task
        stop = min(first + self._rows_per_task, self.bank.n_rows)
        return np.arange(first, stop), range(self.bank.n_frequencies)

    def evaluate(
        self, rows: Array, columns: range, methods: Sequence[Method], psi: Array
    ) -> Iterator[Batch]:
        values_per_row = max(len(columns), self._n_sfts)
        batch_size = max(1, min(_BATCH_ROWS, _BATCH_VALUES // values_per_row))
        for first in range(0, rows.size, batch_size):
            batch = rows[first : first + batch_size]
            templates = self.bank.templates(batch, columns.start)
            by_method = self.data.direct_snrs(
                templates, len(columns), self.bank.columns_per_bin, methods, psi
            )
            yield Batch(batch, by_method)

    def with_spectra(self, spectra: Spectra) -> "DirectSum":
        return replace(self, data=self.data.with_spectra(spectra))
