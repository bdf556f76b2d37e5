"""Clocks, and the number of threads."""

import os
import time
from contextlib import contextmanager

import numba


def best_time(function, repeats=3):
    """The shortest of several warm runs, in seconds."""
    function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


@contextmanager
def threads(count):
    before = numba.get_num_threads()
    numba.set_num_threads(count)
    try:
        yield
    finally:
        numba.set_num_threads(before)


def cpu_time(function):
    """The CPU seconds of one call, in all threads and child processes; and its result."""

    def clock():
        return time.process_time() + os.times().children_user + os.times().children_system

    start = clock()
    result = function()
    return clock() - start, result
