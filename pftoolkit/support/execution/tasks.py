"""Run a job's numbered tasks, in this process or on a Dask cluster."""

import gc
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from queue import SimpleQueue
from typing import Any, TypeVar, cast

import numba

from pftoolkit.support import checks
from pftoolkit.support.execution.cluster import is_on_a_worker, on_cluster

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

# It is set in a process that shares the cores with others of its kind.
_ON_ONE_THREAD = threading.Event()
use_one_thread = _ON_ONE_THREAD.set


def thread_count() -> int:
    """The threads a local run uses: `numba.set_num_threads` and NUMBA_NUM_THREADS both set it."""
    if _ON_ONE_THREAD.is_set() or is_on_a_worker():
        return 1
    try:
        numba.threading_layer()
    except ValueError:
        # Asking Numba now would start GNU OpenMP, which kills any process forked afterwards.
        return numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    return numba.get_num_threads()


class Share:
    """The part of a larger job's progress bar that one step fills. It takes the place of a bar."""

    def __init__(self, bar: Any, size: float) -> None:
        self._bar = bar
        self._left = size
        self._per_task = 0.0

    def divided(self, n_tasks: int, n_done: int) -> AbstractContextManager["Share"]:
        """The first call decides. Work that was done before takes no time, so it leaves the bar."""
        if not self._per_task:
            self._per_task = self._left / max(n_tasks, 1)
            self._left -= self._per_task * n_done
            self._bar.total -= self._per_task * n_done
        return nullcontext(self)

    def update(self, n_tasks: int) -> None:
        self._advance(min(n_tasks * self._per_task, self._left))

    def finish(self) -> None:
        self._advance(self._left)

    def _advance(self, size: float) -> None:
        # Rounding must not take the bar past its end.
        self._bar.update(max(min(size, self._bar.total - self._bar.n), 0))
        self._left -= size


Progress = bool | Share | None


def check_options(client: Any, progress: Progress) -> None:
    if not isinstance(progress, Share):
        checks.choice("progress", progress, (None, True, False))
    if client is not None and not all(hasattr(client, name) for name in ("submit", "nthreads")):
        raise ValueError(f"client must be a dask.distributed.Client or None, got {client!r}")


def interruptible(function: Function) -> Function:
    """Free a call's arrays after Ctrl-C. A notebook keeps the traceback, which would hold them."""

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        try:
            return function(*arguments, **options)
        except KeyboardInterrupt as interrupt:
            interrupt.__traceback__ = interrupt.__context__ = None
            gc.collect()
            raise

    return cast(Function, call)


def run_tasks(
    compute: Callable[[int], Any],
    tasks: Iterable[int],
    collect: Callable[[int, Any], None],
    *,
    n_tasks: int,
    label: str,
    n_done: int = 0,
    client: Any = None,
    progress: Progress = None,
    outlives_workers: bool = False,
) -> None:
    """Call `collect(task, compute(task))` for each task, in any order.

    `collect` runs in this process, possibly on several threads at once. Few tasks are
    in flight at a time, which bounds memory and the wait after Ctrl-C. It is an error if several
    of Dask's workers die on one task, unless it `outlives_workers`, and then gives None.
    """
    if isinstance(progress, Share):
        shown: Any = progress.divided(n_tasks, n_done)
    else:
        shown = progress_bar(n_tasks, n_done, label, progress)
    with shown as bar:
        if client is None:
            _on_threads(lambda task: collect(task, compute(task)), iter(tasks), bar.update)
        else:
            on_cluster(compute, iter(tasks), collect, client, bar.update, outlives_workers)


def for_each_block(
    work: Callable[[slice], None], total: int, size: int, label: str, progress: bool | None = None
) -> None:
    """Call `work`, which writes its own results, on slices of `size` out of `total` rows."""
    n_tasks = -(-total // size)
    if isinstance(progress, Share):  # that is for the main step, and these only prepare for it
        progress = False

    def block(task: int) -> None:
        work(slice(task * size, min((task + 1) * size, total)))

    if n_tasks == 1 and not progress:
        return block(0)
    run_tasks(
        block, range(n_tasks), lambda *_: None, n_tasks=n_tasks, label=label, progress=progress
    )


def mapped(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Like `map`, on this machine's threads."""
    results: dict[int, Result] = {}

    def work(block: slice) -> None:
        results[block.start] = function(items[block.start])

    for_each_block(work, len(items), 1, "", progress=False)
    return [results[number] for number in range(len(items))]


def _on_threads(
    run: Callable[[int], None], tasks: Iterator[int], advance: Callable[[int], object]
) -> None:
    """The calling thread works too, and it alone draws the progress bar."""
    lock = threading.Lock()
    stop = threading.Event()
    finished = SimpleQueue[int]()

    def report() -> None:
        while not finished.empty():
            advance(finished.get())

    def work(after_each: Callable[[], None]) -> None:
        try:
            while not stop.is_set():
                with lock:
                    task = next(tasks, None)
                if task is None:
                    return
                run(task)
                finished.put(1)
                after_each()
        finally:
            stop.set()  # the tasks ran out, one failed, or Ctrl-C came

    n_helpers = thread_count() - 1
    with ThreadPoolExecutor(max(n_helpers, 1), thread_name_prefix="pftoolkit") as pool:
        try:
            helpers = [pool.submit(work, lambda: None) for _ in range(n_helpers)]
            work(report)
        finally:
            stop.set()
    for helper in helpers:
        helper.result()
    report()


# Progress bars: on stderr, except in a notebook, where that looks like an error.

_SILENT_SECONDS = 2.0


class _NotebookLine:
    """A file for tqdm that keeps one line of a cell's output up to date. It needs no widgets."""

    encoding = "utf-8"

    def __init__(self, keep: bool) -> None:
        self._handle: Any = None
        self._keep = keep

    def write(self, text: str) -> None:
        from IPython.display import display

        if line := text.strip():
            if self._handle is None:
                self._handle = display({"text/plain": line}, raw=True, display_id=True)
            else:
                self._handle.update({"text/plain": line}, raw=True)
        elif self._handle is not None and not self._keep and " " in text:  # tqdm wipes its line
            self._handle.update({}, raw=True)

    def flush(self) -> None:
        pass


def progress_bar(
    total: float, initial: int, label: str, progress: bool | None, unit: str = "chunk", **look: Any
) -> Any:
    from tqdm import tqdm

    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    in_notebook = hasattr(shell, "kernel")
    return tqdm(
        total=total,
        initial=initial,
        desc=label,
        unit=unit,
        leave=bool(progress),
        **look,
        **({"file": _NotebookLine(bool(progress)), "ncols": 68} if in_notebook else {}),
        **({"delay": _SILENT_SECONDS} if progress is None else {"disable": not progress}),
    )
