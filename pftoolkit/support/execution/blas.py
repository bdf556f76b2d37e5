"""Keeping NumPy's linear algebra on one thread.

Our matrices are small, so more threads gain nothing. Once woken they also spin for a tenth of a
second, which can cost a quarter of a search's CPU time and takes a core from our own threads.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import threadpoolctl


class _Users:
    """The limit holds for the whole process, so the first user sets it and the last lifts it."""

    lock = threading.Lock()
    count = 0
    limit = ExitStack()


@cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    """Finding them takes milliseconds, and is done once."""
    return threadpoolctl.ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """It also serves as a decorator."""
    with _Users.lock:
        if not _Users.count:
            _Users.limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _Users.count += 1
    try:
        yield
    finally:
        with _Users.lock:
            _Users.count -= 1
            if not _Users.count:
                _Users.limit.close()
