"""A sweep of a bank, which keeps the loudest template at each frequency in each strip.

A strip is a run of consecutive tasks, and so a part of the sky. That table is all that a blind
search remembers, so its memory does not grow with the number of rows. Merging into it is a maximum,
which gives the same result in any order and is safe to repeat after a crash. For an atlas, the same
pass also keeps the largest SNR at each frequency in each of some cells of the sky.
"""

import threading
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pftoolkit.searches.banks.sky_cells import NO_CELLS, SkyCells
from pftoolkit.searches.engine.engine import Engine, kind_read_by
from pftoolkit.searches.engine.protocol import N_STRIPS
from pftoolkit.searches.engine.summation.direct import ROW_OVERHEAD
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Client
from pftoolkit.support.execution import tasks
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.jit import lean_kernel
from pftoolkit.support.storage import labels, stores
from pftoolkit.support.storage.atomic import PathLike
from pftoolkit.support.storage.records import Checkpoint

# The names of the table's arrays in a store.
_STORED_TABLE = "loudest_snr"
_STORED_BY_CELL = "snr_by_cell"
# The columns of row 0 whose SNRs make a method's fingerprint. They take next to no time.
_FINGERPRINT_COLUMNS = 256
# The memory for each task's number, in the lists and sets of those that are done and that remain.
_BYTES_PER_TASK = 200


# What can keep a sweep's progress.
Keeper = stores.Store | Checkpoint


class LoudestTable:
    """The loudest template's SNR and its row in the bank, along (strip, column).

    Both are -inf where vetoes leave no template, and NaN while a sweep has not come there.
    """

    def __init__(self, pairs: Array, cells: SkyCells = NO_CELLS, by_cell: Array | None = None):
        self.pairs = pairs  # along (strip, SNR and row, column), as a store holds it
        self.cells = cells
        # Along (cell, column): the largest SNR of the templates that serve the cell.
        self.by_cell = _no_snrs(cells, pairs.shape[2]) if by_cell is None else by_cell

    @property
    def snr(self) -> Array:
        return self.pairs[:, 0]

    def rows(self, strips: Array, columns: Array) -> Array:
        return self.pairs[strips, 1, columns].astype(int)

    def by_column(self) -> tuple[Array, Array]:
        """Each column's largest SNR, and its row. A column that is wholly vetoed has row 0."""
        snr, rows = self.pairs[self.snr.argmax(axis=0), :, np.arange(self.pairs.shape[2])].T
        return snr, np.where(np.isfinite(snr), rows, 0).astype(int)

    def copy(self) -> "LoudestTable":
        """Without the cells."""
        return LoudestTable(self.pairs.copy())


def _no_snrs(cells: SkyCells, n_columns: int) -> Array:
    return np.full((cells.numbers.size, n_columns), -np.inf, dtype=np.float32)


class _TaskResult(NamedTuple):
    columns: slice
    pairs: Array  # along (SNR and row, column)
    cells: Array  # the places in the table of those that the task serves
    by_cell: Array  # along (those cells, column)


@dataclass(frozen=True)
class _SweepTasks:
    """Called with a task's number, it gives that task's loudest templates. It goes to workers."""

    engine: Engine
    within: range  # of the columns
    cells: SkyCells = NO_CELLS

    def __call__(self, task: int) -> _TaskResult:
        rows, columns = self.engine.summation.task(task)
        columns = range(max(columns.start, self.within.start), min(columns.stop, self.within.stop))
        loudest = np.full(len(columns), -np.inf, dtype=np.float32)
        loudest_place = np.zeros(len(columns), dtype=np.int32)
        served, serves = self._cells_served(rows)
        by_cell = np.full((served.size, len(columns)), -np.inf, dtype=np.float32)
        for batch in self.engine.evaluate(rows, columns) if columns else ():
            snrs = np.ascontiguousarray(batch.snr, dtype=np.float32)
            places = np.searchsorted(rows, batch.rows).astype(np.int32)
            _raise_to_loudest(snrs, places, loudest, loudest_place)
            if served.size:
                _raise_cells(snrs, serves[places], by_cell)
        own_columns = slice(columns.start, columns.start + len(columns))
        pairs = np.array([loudest, rows[loudest_place]])
        return _TaskResult(own_columns, pairs, served, by_cell)

    def _cells_served(self, rows: Array) -> tuple[Array, Array]:
        """The cells that any of `rows` serves, and along (row, those cells) whether it does."""
        if not self.cells.numbers.size:
            return np.empty(0, dtype=int), np.empty((rows.size, 0), dtype=bool)
        bank = self.engine.bank
        positions, position_of_row = np.unique(bank.indices(rows)["sky"], return_inverse=True)
        serves = self.cells.served_by(bank.values("ra")[positions], bank.values("dec")[positions])
        served = np.flatnonzero(serves.any(axis=0))
        return served, np.ascontiguousarray(serves[:, served][position_of_row])


@dataclass(frozen=True)
class Sweep:
    """The sweep of an engine with one method, in this process or on a `client`'s workers."""

    engine: Engine
    client: Client | None = None
    progress: bool | None = None

    @property
    def n_tasks(self) -> int:
        return self.engine.summation.n_tasks

    @property
    def _n_strips(self) -> int:
        return min(N_STRIPS, self.n_tasks)

    @property
    def _table_shape(self) -> tuple[int, int, int]:
        return self._n_strips, 2, self.engine.bank.n_frequencies

    @property
    def _every_column(self) -> range:
        return range(self.engine.bank.n_frequencies)

    def _strip(self, task: int) -> int:
        return task * self._n_strips // self.n_tasks

    def run(self, store: Keeper | None = None, cells: SkyCells = NO_CELLS) -> LoudestTable:
        """Sweep the bank, or whatever `store` has not done yet. Only a checkpoint keeps cells."""
        self._check_size()
        if store is None:
            table = LoudestTable(np.full(self._table_shape, np.nan), cells)
            remaining = list(range(self.n_tasks))
        else:
            by_cell = store.read(_STORED_BY_CELL, ...) if cells.numbers.size else None
            table = LoudestTable(store.read(_STORED_TABLE, ...), cells, by_cell)
            remaining = sorted(set(range(self.n_tasks)) - set(store.done()))
        try:
            self._fill(table, remaining, self._every_column, store)
        finally:
            if store is not None:
                store.flush()
        if np.all(table.snr == -np.inf):
            checks.warn(
                f"every template is wholly vetoed from {self.engine.bank.describe_band()}; "
                "veto less, or search another band"
            )
        return table

    def _check_size(self) -> None:
        checks.fits_in_memory(
            f"a search of {self.engine.bank.n_templates:.1e} templates",
            _BYTES_PER_TASK * self.n_tasks,
            "split it by frequency, sky or orbit, and ask search_cost how long each part takes",
        )

    def repeat(self, table: LoudestTable, is_stale: Array) -> None:
        """Search again where `is_stale` (strip, column) is set, because the data have changed.

        If the table has cells, a column must be stale in every strip or in none.
        """
        stale_columns = np.flatnonzero(is_stale.any(axis=0))
        if not stale_columns.size:
            return
        # A short gap is cheaper to search through than to start every row again after it.
        after_gaps = np.flatnonzero(np.diff(stale_columns) > ROW_OVERHEAD) + 1
        for group in np.split(stale_columns, after_gaps):
            columns = slice(group[0], group[-1] + 1)
            strips = np.flatnonzero(is_stale[:, columns].any(axis=1))
            table.pairs[strips, :, columns] = np.nan
            table.by_cell[:, columns] = -np.inf
            stale_strips = set(strips.tolist())
            chosen = [task for task in range(self.n_tasks) if self._strip(task) in stale_strips]
            self._fill(table, chosen, self._every_column[columns], store=None)

    def run_task(self, task: int) -> None:
        """Do one task in this thread and drop its result, so that it can be timed."""
        _SweepTasks(self.engine, self._every_column)(task)

    def _fill(
        self, table: LoudestTable, chosen: list[int], columns: range, store: Keeper | None
    ) -> None:
        """Run the `chosen` tasks on these columns, and merge each result into the table."""
        lock = threading.Lock()

        def collect(task: int, result: _TaskResult) -> None:
            strip = self._strip(task)
            pairs = table.pairs[strip]
            with lock:
                pairs[:, result.columns] = _louder(pairs[:, result.columns], result.pairs)
                served = result.cells, result.columns
                table.by_cell[served] = np.maximum(table.by_cell[served], result.by_cell)
                if store is not None:
                    store.write(_STORED_TABLE, strip, pairs)
                    store.mark_done(task)

        tasks.run_tasks(
            _SweepTasks(self.engine, columns, table.cells),
            chosen,
            collect,
            n_tasks=self.n_tasks,
            n_done=self.n_tasks - len(chosen),
            label="search",
            client=self.client,
            progress=self.progress,
        )
        table.pairs[np.isnan(table.pairs)] = -np.inf

    def open_store(
        self, path: PathLike, settings: dict[str, Any]
    ) -> AbstractContextManager[stores.Store]:
        """A store for the table, which is resumed if it was made with the same `settings`."""
        self._check_size()
        dims = ("strip", "snr_and_row", "frequency")
        variables = {_STORED_TABLE: (dims, np.broadcast_to(np.nan, self._table_shape))}
        skeleton = labels.labelled("candidates", variables, {}, settings)
        one_strip = (1, *self._table_shape[1:])
        chunks = {_STORED_TABLE: one_strip}
        bank, kind = self.engine.bank, kind_read_by(self.engine.method)
        history = kind.tasks_current_since(bank), bank.has_new_layout, kind.revision
        return stores.opened(path, skeleton, chunks, self.fingerprint(), *history)

    def checkpoint(self, folder: Path, cells: SkyCells) -> Checkpoint:
        """Like `open_store`, in a folder that is for this search alone."""
        self._check_size()
        empty = LoudestTable(np.full(self._table_shape, np.nan), cells)
        kind = kind_read_by(self.engine.method)
        sizes = [kind.tasks_current_since(self.engine.bank), self.n_tasks, *self._table_shape]
        layout = labels.digest(sizes + [kind.revision] * bool(kind.revision), cells.numbers)
        arrays = {_STORED_TABLE: empty.pairs, _STORED_BY_CELL: empty.by_cell}
        return Checkpoint(folder / f"sweep-{layout}.npz", arrays)

    def fingerprint(self) -> dict[str, float]:
        """A number that tells a user's changed weights from the old ones of the same name."""
        columns = self._every_column[:_FINGERPRINT_COLUMNS]
        snr = next(self.engine.evaluate(np.zeros(1, dtype=int), columns)).snr
        size = np.abs(snr[np.isfinite(snr)]).sum()
        return {f"method {self.engine.method.name!r}": float(size)}


def _louder(old: Array, new: Array) -> Array:
    """The louder of two (SNR, row) pairs in each column. NaN loses, and so does the later row."""
    old_snr, old_row = old
    new_snr, new_row = new
    keeps_old = (old_snr > new_snr) | ((old_snr == new_snr) & (old_row <= new_row))
    return np.where(keeps_old, old, new)


@lean_kernel
def _raise_to_loudest(snr: Array, places: Array, loudest: Array, loudest_place: Array) -> None:
    """Keep each column's largest SNR, and the lowest of the rows' `places` that has it."""
    for row in range(snr.shape[0]):
        place = places[row]
        for column in range(snr.shape[1]):
            new, old, old_place = snr[row, column], loudest[column], loudest_place[column]
            wins = (new > old) | ((new == old) & (place < old_place))
            # Both are always written, since an `if` would be slow.
            loudest_place[column] = old_place + np.int32(wins) * (place - old_place)
            loudest[column] = max(old, new)


@lean_kernel
def _raise_cells(snr: Array, serves: Array, by_cell: Array) -> None:
    """`by_cell` (cell, column) rises to the `snr` of each row that `serves` (row, cell) it."""
    for row in range(snr.shape[0]):
        for cell in range(by_cell.shape[0]):
            if serves[row, cell]:
                for column in range(snr.shape[1]):
                    by_cell[cell, column] = max(by_cell[cell, column], snr[row, column])
