"""Durable runs, with processes that are really killed, and runs on a real Dask cluster."""

import errno
import itertools
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy
import xarray as xr

import pftoolkit as pf
from pftoolkit.montecarlo.analysis import thresholds
from pftoolkit.searches.engine.summation import patches
from pftoolkit.support.execution import tasks
from pftoolkit.support.storage import labels, locks, stores

distributed = pytest.importorskip("distributed")
pytest.importorskip("zarr")
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")

SETUP = """
import pftoolkit as pf
observation = pf.Observation.contiguous("H1", 4000)
sfts = pf.simulate_sfts(pf.Observation.contiguous("H1", 200), (99.9, 100.1), seed=1)
def simulate(**options):
    methods = ["linear", "circular"]
    return pf.simulate(observation, [0, 1], [1, 2], 34000, 70000, methods, **options)
def find_candidates(seed=None, **options):
    return pf.find_candidates(sfts, (99.95, 100.05), keep=10, **options)
"""
# Leaves half a chunk on disk and dies, as a power cut or kill -9 can.
DIE_MID_WRITE = """
import itertools, os, pathlib, signal
count, replace = itertools.count(), pathlib.Path.replace
def dying(self, target):
    if ".partial" not in str(target) and next(count) == 25:
        os.truncate(self, self.stat().st_size // 2)
        os.kill(os.getpid(), signal.SIGKILL)
    return replace(self, target)
pathlib.Path.replace = dying
"""
JOBS = {}
exec(SETUP, JOBS)


@pytest.fixture(scope="module", params=["simulate", "find_candidates"])
def job(request):
    return request.param, JOBS[request.param], JOBS[request.param](seed=1)


def assert_same(result, expected):
    xr.testing.assert_equal(result.compute(), expected)
    assert expected.attrs.keys() <= result.attrs.keys()


def assert_unfinished(path):
    with pytest.raises(ValueError, match="unfinished"):
        pf.load(path)
    with pytest.raises(FileNotFoundError):
        xr.open_zarr(path, consolidated=False)


def child(name, path, preamble=""):
    code = f"{SETUP}{preamble}\n{name}(seed=1, store={str(path)!r})"
    return subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.DEVNULL)


def test_resuming_after_death_in_the_middle_of_a_write(job, tmp_path, monkeypatch):
    name, run, expected = job
    assert child(name, tmp_path / "run", DIE_MID_WRITE).wait(300) == -signal.SIGKILL
    assert_unfinished(tmp_path / "run")
    assert list((tmp_path / "run").rglob("*.partial"))
    before, redone, mark = set(os.listdir(tmp_path / "run/progress")), set(), stores.Store.mark_done
    monkeypatch.setattr(
        stores.Store, "mark_done", lambda self, task: (redone.add(str(task)), mark(self, task))
    )
    assert_same(run(store=tmp_path / "run"), expected)  # the seed comes from the store
    assert before and redone and not before & redone
    assert_same(pf.load(tmp_path / "run"), expected)
    assert_same(run(seed=1, store=tmp_path / "run"), expected)


@pytest.mark.parametrize("kill", ["SIGKILL", "SIGINT"])
def test_resuming_after_a_signal(job, tmp_path, kill):
    name, run, expected = job
    slow = (  # so that the signal cannot arrive too late
        "import signal, time; from pftoolkit.support.storage.stores import Store;"
        "mark = Store.mark_done;"
        "signal.signal(signal.SIGINT, signal.default_int_handler);"
        "Store.mark_done = lambda *a: (mark(*a), time.sleep(0.5))"
    )
    with child(name, tmp_path / "run", slow) as process:
        while len(list(tmp_path.glob("run/progress/*"))) < 2 and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGSTOP)
        try:
            with pytest.raises(ValueError, match="in use by another process"):
                run(seed=1, store=tmp_path / "run")
        finally:
            process.send_signal(getattr(signal, kill))
            process.send_signal(signal.SIGCONT)
    assert_unfinished(tmp_path / "run")
    assert_same(run(seed=1, store=tmp_path / "run"), expected)
    assert os.listdir(tmp_path) == ["run"]


def test_a_second_thread_is_refused_by_any_name_of_the_store(week, tmp_path):
    (tmp_path / "link").symlink_to(tmp_path)
    with ThreadPoolExecutor(1) as pool, locks.sole_use(tmp_path / "run"):
        second = pool.submit(pf.simulate, week, 0, 1, 10, 10, store=tmp_path / "link/run")
        with pytest.raises(ValueError, match="in use by another thread"):
            second.result()
    pf.simulate(week, 0, 1, 10, 10, store=tmp_path / "run")
    with ThreadPoolExecutor(1) as pool, locks.sole_use(tmp_path / "run"):
        finished = pool.submit(pf.simulate, week, 0, 1, 10, 10, store=tmp_path / "run")
        assert finished.result().sizes["trial"] == 10


def test_a_file_system_without_locks_gets_a_warning(week, tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.lockf", unsupported)
    with pytest.warns(UserWarning, match="cannot be locked"):
        assert pf.simulate(week, 0, 1, 10, 10, store=tmp_path / "run").sizes["trial"] == 10


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("has_client", [False, True])
def test_a_forked_child_can_use_stores_after_its_parent_has(week, tmp_path, has_client, request):
    if has_client:  # Dask then sends all of its work there
        request.getfixturevalue("client")

    def stored(name):
        pf.efficiency(pf.simulate(week, 0, 1, 10, 1000, store=tmp_path / name))

    stored("parent")
    forked = multiprocessing.get_context("fork").Process(target=stored, args=["child"])
    forked.start()
    forked.join(30)
    forked.kill()
    assert forked.exitcode == 0 and pf.load(tmp_path / "child").sizes["trial"] == 10


def test_an_interrupt_frees_the_arrays_while_its_traceback_is_kept(week):
    def interrupt(bins, rng):
        raise KeyboardInterrupt

    tracemalloc.start()
    with pytest.raises(KeyboardInterrupt) as kept:
        pf.simulate(week, 0, 1, 10**6, noise=interrupt)
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept.tb and held < 0.02 * peak and peak > 1e8


def test_an_older_releases_sum_in_two_levels_is_done_again(tmp_path, monkeypatch):
    """Its positions shared one psi across a patch."""
    options = {"method": "linear", "summation": "two_level", "keep": 1}
    run = partial(pf.find_candidates, JOBS["sfts"], (100, 100.002), pf.SkyPatch(1, 1.3, 0.3))
    with monkeypatch.context() as older:
        older.setattr(patches, "_WEDGE", np.inf)
        older.setattr(labels, "__version__", "0.3.0")
        run(store=tmp_path / "run", **options)
    with pytest.warns(UserWarning, match="starts again"):
        assert_same(run(store=tmp_path / "run", **options), run(**options))


def test_resuming_after_a_full_disk(job, tmp_path, monkeypatch):
    (_, run, expected), write, calls = job, stores.Store.write, []

    def failing(*arguments):
        calls.append(0)
        if len(calls) > 20:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(*arguments)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(stores.Store, "write", failing)
        run(seed=1, store=tmp_path / "run")
    assert_unfinished(tmp_path / "run")
    assert_same(run(seed=1, store=tmp_path / "run"), expected)


def test_other_settings_are_refused_and_nothing_is_touched(week, tmp_path):
    def hough(cut):
        return [pf.Statistic("hough", lambda power, a, b, noise: np.sum(power > cut))]

    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    settings = {
        "observation": week,
        "declination": 0,
        "amplitude": 1,
        "methods": hough(1.6),
        "seed": 1,
        "store": tmp_path,
    }
    pf.simulate(**settings)
    before = contents()
    for change, cause in [
        ({"seed": 2}, "seed is 1 in the store and 2 now"),
        ({"amplitude": [1, 2]}, "amplitudes"),
        ({"n_trials": 10}, "n_trials"),
        ({"psi": 0.1}, "psi_population"),
        ({"observation": pf.Observation.contiguous("L1", 336)}, "detectors"),
        ({"methods": hough(1.7)}, "method 'hough' now gives other values"),
        ({"store": tmp_path / "statistic"}, "not a pftoolkit store"),
    ]:
        with pytest.raises(ValueError, match=cause):
            pf.simulate(**settings | change)
    with pytest.raises(ValueError, match="kind is 'trials'"):
        JOBS["find_candidates"](store=tmp_path)
    assert contents() == before


def test_a_search_store_refuses_other_data(tmp_path):
    options = {"frequency": (100, 100.01), "sky": [(0, 0)], "store": tmp_path}
    pf.find_candidates(JOBS["sfts"], **options)
    with pytest.raises(ValueError, match="sfts_digest"):
        pf.find_candidates(pf.inject(JOBS["sfts"], pf.Source(100, 0, 0, 1e-3)), **options)


def test_a_store_too_large_for_the_disk_is_refused(week, tmp_path):
    with pytest.raises(ValueError, match="GB free"):
        pf.simulate(week, 0, 1, 10**14, store=tmp_path / "run")


@pytest.mark.usefixtures("in_full_only")
def test_efficiency_reads_a_lazy_store_in_blocks(tmp_path, monkeypatch):
    arguments = pf.Observation.contiguous("H1", 16), 0, [3, 4], 1000, 4_000_000
    trials = pf.simulate(*arguments, seed=1, estimates=None, store=tmp_path)
    assert trials.noise_statistic.chunks is not None
    monkeypatch.setattr(thresholds, "_BLOCK_VALUES", 2**19)
    expected = pf.efficiency(pf.simulate(*arguments, seed=1, estimates=None), 1e-4, "per_template")
    tracemalloc.start()
    curves = pf.efficiency(trials, 1e-4, "per_template")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    xr.testing.assert_identical(curves, expected)
    assert peak < trials.noise_statistic.nbytes / 2


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        yield client


def test_a_cluster_gives_the_local_result(job, client, tmp_path):
    _, run, expected = job
    xr.testing.assert_identical(run(seed=1, client=client), expected)
    assert_same(run(seed=1, client=client, store=tmp_path), expected)


def test_user_methods_run_on_workers_with_no_threads_of_ours(week, client):
    cut = 1.6
    methods = [
        pf.Statistic("hough", lambda p, a, b, n: np.sum(p > cut)),
        pf.WeightedSum("plus", lambda a, b, n: a * a),
        "matched",
    ]
    arguments = week, [0, 1], 2, 500, 500, methods
    xr.testing.assert_identical(
        pf.simulate(*arguments, seed=1, client=client), pf.simulate(*arguments, seed=1)
    )

    def started_numba_threads():
        from numba.np.ufunc import parallel

        return parallel._is_initialized

    assert not any(client.run(started_numba_threads).values())


@pytest.mark.filterwarnings("ignore:Numba cannot compile")
@pytest.mark.parametrize(
    "noise",
    [lambda bins, rng: bins * rng.uniform(1, 2, bins.shape), JOBS["sfts"]],
    ids=["function", "SFTs"],
)
def test_the_general_path_goes_through_a_store_and_a_cluster(week, client, noise, tmp_path):
    cut = 1.6
    methods = [
        pf.Statistic("helped", lambda p, a, b, n: np.sum(scipy.stats.rankdata(p) * a * a)),
        pf.WeightedSum("hough", lambda a, b, n: a * a / n, lambda power: power > cut),
        pf.Coherent(7200),
    ]
    options = {"seed": 1, "median_bins": 11, "keep_data": True, "sky_mismatch": 0.1}
    options["noise"] = noise

    def run(end=3e5, **where):
        return pf.simulate(
            week, 0, [0, 2], 150, 150, methods, **options, envelope=lambda t, rng: t < end, **where
        )

    assert_same(run(client=client, store=tmp_path), run())
    with pytest.raises(ValueError, match="other settings: envelope"):
        run(end=2e5, store=tmp_path)


def test_a_worker_killed_mid_run_changes_nothing(job, client, tmp_path, monkeypatch):
    _, run, expected = job
    client.wait_for_workers(2, timeout=120)
    victims, mark, lock = (
        list(client.run(os.getpid).values())[:1],
        stores.Store.mark_done,
        threading.Lock(),
    )

    def mark_and_kill(self, task):
        mark(self, task)
        with lock:
            if victims:
                os.kill(victims.pop(), signal.SIGKILL)

    monkeypatch.setattr(stores.Store, "mark_done", mark_and_kill)
    assert_same(run(seed=1, client=client, store=tmp_path), expected)
    assert not victims


def test_an_adaptive_cluster_grows_with_the_work():
    """Dask is told to want a worker for each half second of the work that it can see."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    cluster = distributed.LocalCluster(
        n_workers=0, threads_per_worker=1, processes=False, **options
    )
    sizes = []

    def until_it_has_grown():
        return itertools.takewhile(lambda _: max(sizes, default=0) < 4, range(1000))

    with cluster, cluster.get_client() as client:
        cluster.adapt(minimum=0, maximum=4, target_duration="0.5s", interval="0.1s")
        tasks.run_tasks(
            lambda _: time.sleep(0.02),
            until_it_has_grown(),
            lambda *_: sizes.append(len(cluster.workers)),
            n_tasks=1000,
            label="naps",
            client=client,
            progress=False,
        )
    assert sizes[0] < max(sizes) == 4
