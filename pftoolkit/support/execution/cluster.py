"""Running tasks on a Dask cluster. Each task uses one worker thread, and starts no others."""

import ctypes
import itertools
import os
import platform
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import cache
from typing import Any

from pftoolkit.version import SOURCE_DIGEST, __version__

_QUEUED_PER_THREAD = 3
# An adaptive cluster asks for a thread for every 5 s of work that it can see. So we keep as many
# tasks queued as were done in this many seconds, which lets it grow for as long as tasks are left.
_QUEUED_SECONDS = 20
# More than this would only slow the scheduler.
_MOST_QUEUED = 20_000
# The numbers of two of mallopt's settings, from glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3

_ON_A_WORKER = ContextVar("on_a_worker", default=False)


@cache
def _keep_scratch_memory() -> None:
    """Let a worker reuse up to 64 MB of freed memory, as glibc does by default.

    Dask sets 64 kB, so that every scratch array comes fresh from the system. That halves the
    speed of a search.
    """
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == "65536" and platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**26)
        libc.mallopt(_M_MMAP_THRESHOLD, 2**25)


def _call(job: Callable[[int], Any], task: int) -> Any:
    _keep_scratch_memory()
    token = _ON_A_WORKER.set(True)
    try:
        return job(task)
    finally:
        _ON_A_WORKER.reset(token)


def is_on_a_worker() -> bool:
    """Whether this thread is running one of our tasks for Dask."""
    return _ON_A_WORKER.get()


class _Shipped:
    """A job that Dask treats as one opaque value."""

    def __init__(self, compute: Callable[[int], Any]) -> None:
        self.compute = compute

    def __call__(self) -> Callable[[int], Any]:
        return self.compute


def on_cluster(
    compute: Callable[[int], Any],
    tasks: Iterator[int],
    collect: Callable[[int, Any], None],
    client: Any,
    advance: Callable[[int], object],
    outlives_workers: bool = False,
) -> None:
    """Send `compute` to the workers once, keep some tasks queued for each, and `collect` here."""
    from distributed import KilledWorker, as_completed

    refuse_other_code(client)
    call = on_same_code(_call)
    name = f"pftoolkit-{uuid.uuid4().hex}"
    # A task, unlike scattered data, is rebuilt if the worker that held it dies.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        job = client.submit(on_same_code(_Shipped(compute)), key=f"job-{name}")
    running: dict[Any, int] = {}
    completed = as_completed(loop=client.loop)

    times_done: deque[float] = deque(maxlen=_MOST_QUEUED)

    def n_to_queue() -> int:
        # Asked each time, because batch-queue workers join late.
        n_threads = max(sum(client.nthreads().values()), 1)
        while times_done and times_done[0] < time.monotonic() - _QUEUED_SECONDS:
            times_done.popleft()
        # If results wait for this process, more would only fill the workers' memory.
        is_behind = completed.queue.qsize() > n_threads
        return _QUEUED_PER_THREAD * n_threads + (0 if is_behind else len(times_done))

    def top_up() -> None:
        for task in itertools.islice(tasks, max(n_to_queue() - len(running), 0)):
            future = client.submit(call, job, task, key=(name, task))
            running[future] = task
            completed.add(future)

    try:
        top_up()
        for future in completed:
            task = running.pop(future)
            times_done.append(time.monotonic())
            top_up()
            try:
                result = future.result()
            except KilledWorker:
                if not outlives_workers:
                    raise
                result = None
            collect(task, result)
            advance(1)
    except Exception:
        # A worker that joined late may have failed even to unpickle the job. Name that cause.
        refuse_other_code(client)
        raise
    finally:
        client.cancel([job, *running])


# Refusing Dask workers whose pftoolkit is not this one, since they would give other numbers.
#
# The functions that go to workers are defined inside others. Dask then sends their code and not
# their names, which another release would lack or read differently.


def same_code_check() -> Callable[..., None]:
    """A function that raises an error which names the worker, if that has other code than ours."""
    ours = f"pftoolkit {__version__} (sources {SOURCE_DIGEST[:8]})"

    def check(dask_worker: Any = None) -> None:
        from distributed import get_worker

        try:
            from pftoolkit import version
        except ImportError as error:
            theirs = f"no working pftoolkit ({error})"
        else:
            digest = getattr(version, "SOURCE_DIGEST", "unknown")
            theirs = f"pftoolkit {version.__version__} (sources {digest[:8]})"
        if theirs != ours:
            worker = dask_worker or get_worker()  # `Client.run` passes it, and a task must ask
            raise ValueError(
                f"the Dask worker {worker.address} has {theirs}, but this process has "
                f"{ours}; install the same on both, and restart them"
            )

    return check


def on_same_code(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` behind that check, for workers that join after a run has begun."""
    check = same_code_check()

    def checked(*arguments: Any) -> Any:
        check()
        return function(*arguments)

    return checked


def refuse_other_code(client: Any) -> None:
    """Check every worker that is there now. One that has just died is left to Dask."""
    for outcome in client.run(same_code_check(), on_error="return").values():
        if isinstance(outcome, ValueError):
            raise outcome from None
