"""The loudest template at each frequency in each strip of the sky.

That table is all a blind search remembers, so its memory does not grow with the sky grid or
the spin-downs. Merging into it is a maximum, which gives the same result in any order and is
safe to repeat after a crash.
"""

import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit import checks
from pftoolkit.execution import tasks
from pftoolkit.numerics.arrays import Array
from pftoolkit.searches.engine import Engine
from pftoolkit.storage import labels, stores
from pftoolkit.storage.atomic import PathLike

_STRIPS = 48
_WORTH_SKIPPING = 400  # frequencies; starting a row costs as much
_TASK_WORK = 2**32  # additions; about 0.3 s


def _merge(best: Array, new: Array) -> Array:
    """Merge (snr, row) pairs along frequency. NaN means none yet, and ties go to the lower row."""
    keep = (best[0] > new[0]) | ((best[0] == new[0]) & (best[1] <= new[1]))
    return np.where(keep, best, new)


@dataclass(frozen=True)
class Sweep:
    """A one-method search as tasks. Called with a task's number, it gives (snr, row) pairs."""

    engine: Engine
    columns: range | None = None  # by default, all

    @property
    def rows_per_task(self) -> int:
        return max(1, min(_TASK_WORK // self.engine.row_work, self.engine.bank.n_rows // _STRIPS))

    def __len__(self) -> int:
        return -(-self.engine.bank.n_rows // self.rows_per_task)

    @property
    def shape(self) -> tuple[int, int, int]:
        n_columns = self.engine.bank.n_frequencies if self.columns is None else len(self.columns)
        return min(_STRIPS, len(self)), 2, n_columns

    def strip(self, task: int) -> int:
        return task * self.shape[0] // len(self)

    def __call__(self, task: int) -> Array:
        size, best = self.rows_per_task, np.full(self.shape[1:], np.nan)
        for rows in self.engine.batches(
            range(self.engine.bank.n_rows)[task * size : (task + 1) * size]
        ):
            (found,) = self.engine.evaluate(rows, self.columns)[1].values()
            best = _merge(best, np.array([found.snr.max(axis=0), rows[found.snr.argmax(axis=0)]]))
        return best

    def open_store(self, path: PathLike, settings: dict[str, Any]) -> stores.Store:
        table = ("strip", "snr_and_row", "frequency"), np.broadcast_to(np.nan, self.shape)
        skeleton: xr.Dataset = labels.labelled("candidates", {"loudest_snr": table}, {}, settings)
        return stores.Store(
            path, skeleton, {"loudest_snr": (1, *self.shape[1:])}, {}, current_since=2
        )

    def run(self, store: stores.Store | None = None, **options: Any) -> Array:
        """The table, of shape (strip, snr and row, frequency)."""
        table = np.full(self.shape, np.nan) if store is None else store.read("loudest_snr", ...)
        done = () if store is None else store.done()
        self._fill(table, [task for task in range(len(self)) if task not in done], store, options)
        if np.all(table[:, 0] == -np.inf):
            checks.warn(f"every template is wholly vetoed from {self.engine.bank.describe()}")
        return table

    def repeat(self, table: Array, stale: Array, **options: Any) -> None:
        """Search again where `stale` (strip, frequency) is set, because the data have changed."""
        needed = np.flatnonzero(stale.any(axis=0))
        for run in np.split(needed, np.flatnonzero(np.diff(needed) > _WORTH_SKIPPING) + 1):
            if run.size:
                part = slice(run[0], run[-1] + 1)
                strips: Any = stale[:, part].any(axis=1)
                table[strips, :, part] = np.nan
                again = replace(self, columns=range(part.start, part.stop))
                chosen = [task for task in range(len(self)) if strips[self.strip(task)]]
                again._fill(table[..., part], chosen, None, options)

    def _fill(
        self, table: Array, chosen: list[int], store: stores.Store | None, options: dict[str, Any]
    ) -> None:
        lock = threading.Lock()

        def collect(task: int, found: Array) -> None:
            strip = self.strip(task)
            with lock:
                table[strip] = _merge(table[strip], found)
                if store is not None:
                    store.write("loudest_snr", strip, table[strip])
                    store.mark_done(task)

        n_done = len(self) - len(chosen)
        tasks.run_tasks(
            self, chosen, collect, n_tasks=len(self), n_done=n_done, label="search", **options
        )
