"""Upgrading, forking, and the limits that batch systems set."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pftoolkit as pf
from helpers.project import ROOT, python

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and /proc")
# A signal with a power of 16 that lies on its bin.
KERNEL = """
import numpy as np, pftoolkit
from pftoolkit.montecarlo import bins
signals = bins.Signals(*np.float32([[16], [0], [0], [0], [0]]))
responses = bins.Responses(*np.float32([[1], [0], [0], [0]]))
out = np.zeros((1, 2, 1, 1), np.float32)
bins.add_signals(signals, responses, (np.float32(1),), *np.zeros((2, 1), np.float32), out)
hits = sum(bins.add_signals.stats.cache_hits.values())
print(pftoolkit.__file__, round(out.sum().item(), 3), hits)
"""


def copy_of_the_package(folder):
    release = folder / "release"
    shutil.copytree(
        ROOT / "pftoolkit", release / "pftoolkit", ignore=shutil.ignore_patterns("__pycache__")
    )
    return release


def upgrade(release):
    """Change the answer of `KERNEL` from 4 to 1, in another file than the kernel's."""
    (changed,) = (x for x in release.rglob("*.py") if "def relative_leakage" in x.read_text())
    changed.write_text(changed.read_text().replace("1 / (x - k", "0.25 / (x - k"))


def test_an_upgrade_recompiles_kernels_whose_own_file_is_unchanged(tmp_path):
    """The second release changes a function that a kernel in another file calls."""
    release = copy_of_the_package(tmp_path)
    site = tmp_path / "site"
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, release)

    def install():
        pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-build-isolation"]
        subprocess.run([*pip, "--no-index", "-U", "--target", site, release], check=True)
        for path in site.rglob("*.py"):  # Numba's stamp may be a time, which pip would renew
            os.utime(path, (1e9, 1e9))

    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        origin, *result = python(KERNEL, cwd=site, env=environment).split()
        assert Path(origin).is_relative_to(site)
        return result

    install()
    assert [run(), run()] == [["4.0", "0"], ["4.0", "1"]]
    upgrade(release)
    install()
    assert run() == ["1.0", "0"]


def kernel_from(path, home, preamble=""):
    """The kernel's answer and its cache hits, with the package at `path`."""
    folders = {"PYTHONPATH": str(path), "XDG_CACHE_HOME": str(home), "NUMBA_CACHE_DIR": ""}
    environment = os.environ | folders | {"PYTHONDONTWRITEBYTECODE": "1"}
    origin, *result = python(preamble + KERNEL, cwd=path.parent, env=environment).split()
    assert Path(origin).is_relative_to(path)
    return result


@linux_only
@pytest.mark.usefixtures("in_full_only")
def test_a_zipped_package_runs_its_own_code_with_or_without_a_cache(tmp_path):
    release = copy_of_the_package(tmp_path)

    def zipped():
        return Path(shutil.make_archive(tmp_path / "pftoolkit", "zip", release))

    assert kernel_from(zipped(), tmp_path / "home") == ["4.0", "0"]
    upgrade(release)
    assert kernel_from(zipped(), tmp_path / "home") == ["1.0", "0"]
    (tmp_path / "file").touch()
    assert kernel_from(zipped(), tmp_path / "file/home") == ["1.0", "0"]


@linux_only
@pytest.mark.usefixtures("in_full_only")
def test_a_failed_or_damaged_cache_only_costs_time(tmp_path):
    """Under this limit the index can be written and the code cannot, as on a nearly full disk."""
    full_disk = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (8192, 8192))"
    release = copy_of_the_package(tmp_path)
    assert kernel_from(release, tmp_path) == ["4.0", "0"]
    upgrade(release)
    assert kernel_from(release, tmp_path, full_disk) == ["1.0", "0"]
    assert kernel_from(release, tmp_path) == ["1.0", "0"]
    for index in release.rglob("*.nbi"):
        index.write_bytes(index.read_bytes()[:40])
    assert [kernel_from(release, tmp_path) for _ in range(2)] == [["1.0", "0"], ["1.0", "1"]]


@linux_only
def test_forked_workers_survive_and_the_thread_count_can_be_set():
    code = """
import multiprocessing, concurrent.futures as futures, numba, pftoolkit as pf
from pftoolkit.support.execution.tasks import thread_count
def work(seed):
    week = pf.Observation.contiguous("H1", 336)
    return float(pf.simulate(week, 0, 1, methods="circular", seed=seed).statistic.sum())
def users_own(_):
    return numba.njit(parallel=True)(lambda n: np.ones(n).sum())(100)
import numpy as np
first = work(1)
with futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
    print(pool.submit(work, 1).result() == first, pool.submit(users_own, 0).result())
print(thread_count())
numba.set_num_threads(1)
print(thread_count())
"""
    output = python(code, env=os.environ | {"NUMBA_NUM_THREADS": "3"})
    assert output.split() == ["True", "100.0", "3", "1"]


@linux_only
@pytest.mark.parametrize("joins", ["before", "during"])
def test_a_worker_with_other_code_is_refused_by_name(tmp_path, week, joins):
    """Its version is the same as ours, as after a `git pull` on one machine."""
    distributed = pytest.importorskip("distributed")
    release = copy_of_the_package(tmp_path)
    upgrade(release)
    options = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, cluster.get_client() as client:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--no-nanny", "--no-dashboard", "--host", "127.0.0.1", "--nthreads", "1"]
        with subprocess.Popen(command, cwd=release, stderr=subprocess.DEVNULL) as worker:
            try:
                if joins == "before":
                    client.wait_for_workers(1, timeout=120)
                with pytest.raises(ValueError, match="install the same on both") as refusal:
                    pf.simulate(week, 0.5, 3, 10, 10, "circular", client=client)
                (address,) = client.nthreads()
                assert f"worker {address} has pftoolkit {pf.__version__}" in str(refusal.value)
            finally:
                worker.kill()
