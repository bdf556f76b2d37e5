"""The direct sum: every template adds every SFT, with its own weights."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pftoolkit.banks.bank import Bank
from pftoolkit.engine.power.prepared import PreparedPower
from pftoolkit.engine.protocol import TemplateSNRs, Weighting
from pftoolkit.methods.base import Method
from pftoolkit.numerics.arrays import Array

STRIPS = 48
ROW_OVERHEAD = 400  # starting a row costs as much as this many frequencies
_TASK_WORK = 2**32  # additions; about 0.3 s
_BATCH_ROWS, _BATCH_VALUES = 32, 2**19


def direct_cost(bank: Bank, n_sfts: int) -> float:
    """Roughly the cost of a search, in additions."""
    return bank.n_rows * (bank.n_frequencies + ROW_OVERHEAD) * (n_sfts + 100.0)


class DirectSum:
    """See `engine.engine.Summation`."""

    name, kept = "direct", 1.0

    def __init__(self, data: PreparedPower, bank: Bank) -> None:
        self.data, self._bank = data, bank
        row_work = direct_cost(bank, data.noise.size) / bank.n_rows
        self._rows_per_task = max(1, min(int(_TASK_WORK / row_work), bank.n_rows // STRIPS))

    def __len__(self) -> int:
        return -(-self._bank.n_rows // self._rows_per_task)

    def task(self, number: int) -> tuple[Array, range]:
        first = number * self._rows_per_task
        rows = np.arange(first, min(first + self._rows_per_task, self._bank.n_rows))
        return rows, range(self._bank.n_frequencies)

    def evaluate(
        self, rows: Array, columns: range, methods: list[Method], psi: Array
    ) -> Iterator[tuple[Array, list[tuple[Weighting, TemplateSNRs]]]]:
        data, bank = self.data, self._bank
        size = max(1, min(_BATCH_ROWS, _BATCH_VALUES // max(len(columns), data.noise.size)))
        for batch in (rows[first : first + size] for first in range(0, rows.size, size)):
            templates = bank.templates(batch, columns.start)
            elapsed, rate = templates.emission(data.geometry)
            first = templates.frequency_at(elapsed) * rate * bank.t_sft
            patterns = data.patterns(templates.ra, templates.dec)
            results: list[tuple[Weighting, TemplateSNRs]] = []
            shared: dict[int, Any] = {}  # methods with one basis share its sums
            for method in methods:
                weighting = data.normalised(method.filters(patterns, psi))
                basis = weighting.filters.basis
                if (key := id(basis)) not in shared or weighting.has_vetoes:
                    shared[key] = data.direct_sums(
                        weighting, first, rate, len(columns), bank.columns_per_bin
                    )
                results.append((weighting, weighting.found(shared[key])))
            yield batch, results
