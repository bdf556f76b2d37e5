"""Jobs in forked workers."""

import os
import sys

import pytest

from helpers.timing import threads
from pftoolkit.support.execution import tasks
from pftoolkit.support.execution.forks import forked_workers


@pytest.mark.skipif(sys.platform != "linux" or os.cpu_count() < 2, reason="nothing is forked")
def test_each_worker_is_a_process_with_one_thread_and_its_errors_come_back():
    with threads(2), forked_workers(2) as pool:
        assert pool.submit(os.getpid).result() != os.getpid()
        assert (pool.submit(tasks.thread_count).result(), tasks.thread_count()) == (1, 2)
        with pytest.raises(ValueError, match="invalid literal"):
            pool.submit(int, "x").result()


@pytest.mark.parametrize("platform, n_threads", [("linux", 1), ("darwin", 2)])
def test_nothing_is_forked_on_one_thread_or_off_linux(platform, n_threads, monkeypatch):
    monkeypatch.setattr(tasks, "thread_count", lambda: n_threads)
    monkeypatch.setattr(sys, "platform", platform)
    with forked_workers(2) as pool:
        assert pool.submit(os.getpid).result() == os.getpid()
