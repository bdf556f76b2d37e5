"""Clocks, a count of the bytes read, and the number of threads."""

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


def bytes_read(function):
    """What one call asks the system to read, in all of this process's threads; and its result."""

    def counter():
        with open("/proc/self/io") as file:
            return int(file.readline().split()[1])

    start = counter()
    result = function()
    return counter() - start, result
