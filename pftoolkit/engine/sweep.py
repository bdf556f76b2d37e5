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
from pftoolkit.engine.engine import Engine
from pftoolkit.engine.summation.direct import ROW_OVERHEAD, STRIPS
from pftoolkit.engine.summation.sliding import loudest_rows
from pftoolkit.execution import tasks
from pftoolkit.numerics.arrays import Array
from pftoolkit.storage import labels, stores
from pftoolkit.storage.atomic import PathLike


def _merge(best: Array, new: Array) -> Array:
    """Merge (snr, row) pairs along frequency. NaN means none yet, and ties go to the lower row."""
    keep = (best[0] > new[0]) | ((best[0] == new[0]) & (best[1] <= new[1]))
    return np.where(keep, best, new)


@dataclass(frozen=True)
class Sweep:
    """A one-method search as tasks. Called with a task's number, it gives (snr, row) pairs."""

    engine: Engine
    within: range | None = None  # of the columns; by default, all

    def __len__(self) -> int:
        return len(self.engine.summation)

    @property
    def shape(self) -> tuple[int, int, int]:
        return min(STRIPS, len(self)), 2, self.engine.bank.n_frequencies

    def strip(self, task: int) -> int:
        return task * self.shape[0] // len(self)

    def __call__(self, task: int) -> tuple[slice, Array]:
        rows, columns = self.engine.summation.task(task)
        if self.within is not None:
            columns = range(
                max(columns.start, self.within.start), min(columns.stop, self.within.stop)
            )
        best = np.full((2, len(columns)), np.nan)
        for batch, ((_, found),) in self.engine.evaluate(rows, columns) if columns else ():
            snr, where = loudest_rows(np.ascontiguousarray(found.snr, dtype=np.float32))
            best = _merge(best, np.array([snr, batch[where]]))
        return slice(columns.start, columns.start + len(columns)), best

    def open_store(self, path: PathLike, settings: dict[str, Any]) -> stores.Store:
        table = ("strip", "snr_and_row", "frequency"), np.broadcast_to(np.nan, self.shape)
        skeleton: xr.Dataset = labels.labelled("candidates", {"loudest_snr": table}, {}, settings)
        chunks = {"loudest_snr": (1, *self.shape[1:])}
        return stores.Store(path, skeleton, chunks, self.fingerprint(), current_since=2)

    def fingerprint(self) -> dict[str, float]:
        """Tells a user's changed weights from the old ones of the same name."""
        engine = self.engine
        (_, ((_, found),)), *_ = engine.evaluate(
            np.zeros(1, dtype=int), range(engine.bank.n_frequencies)[:256]
        )
        size = np.abs(found.snr[np.isfinite(found.snr)]).sum()
        return {f"method {engine.methods[0].name!r}": float(size)}

    def run(self, store: stores.Store | None = None, **options: Any) -> Array:
        """The table, of shape (strip, snr and row, frequency); -inf where there is no template."""
        table = np.full(self.shape, np.nan) if store is None else store.read("loudest_snr", ...)
        done = () if store is None else store.done()
        self._fill(table, [task for task in range(len(self)) if task not in done], store, options)
        if np.all(table[:, 0] == -np.inf):
            checks.warn(f"every template is wholly vetoed from {self.engine.bank.describe_band()}")
        return table

    def repeat(self, table: Array, stale: Array, **options: Any) -> None:
        """Search again where `stale` (strip, frequency) is set, because the data have changed."""
        needed = np.flatnonzero(stale.any(axis=0))
        for run in np.split(needed, np.flatnonzero(np.diff(needed) > ROW_OVERHEAD) + 1):
            if run.size:
                part = slice(run[0], run[-1] + 1)
                strips: Any = stale[:, part].any(axis=1)
                table[strips, :, part] = np.nan
                chosen = [task for task in range(len(self)) if strips[self.strip(task)]]
                replace(self, within=range(part.start, part.stop))._fill(
                    table, chosen, None, options
                )

    def _fill(
        self, table: Array, chosen: list[int], store: stores.Store | None, options: dict[str, Any]
    ) -> None:
        lock = threading.Lock()

        def collect(task: int, result: tuple[slice, Array]) -> None:
            strip, (columns, found) = self.strip(task), result
            with lock:
                table[strip, :, columns] = _merge(table[strip, :, columns], found)
                if store is not None:
                    store.write("loudest_snr", strip, table[strip])
                    store.mark_done(task)

        n_done = len(self) - len(chosen)
        tasks.run_tasks(
            self, chosen, collect, n_tasks=len(self), n_done=n_done, label="search", **options
        )
        table[np.isnan(table)] = -np.inf
