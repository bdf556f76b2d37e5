"""Independent jobs on all cores, for work that is mostly Python, which threads cannot share."""

import gc
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

from pftoolkit.support.execution import tasks


@contextmanager
def forked_workers(most: int) -> Iterator[Executor]:
    """One process for each thread that a run may use. Jobs that have not begun are dropped on exit.

    A fork needs no imports, and does not run the user's script again. It is safe on Linux only, so
    elsewhere two threads serve: one runs Python while the other is in a kernel.
    """
    count = min(tasks.thread_count(), most)
    pool: Executor
    if sys.platform == "linux" and count > 1 and not multiprocessing.current_process().daemon:
        pool = ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _become_a_worker)
    else:
        pool = ThreadPoolExecutor(min(count, 2))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def _become_a_worker() -> None:
    tasks.use_one_thread()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    threading.Thread(target=_end_with_the_parent, daemon=True).start()
    gc.disable()  # a worker is short-lived, and collecting would take a fifth of its time


def _end_with_the_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    os._exit(1)
