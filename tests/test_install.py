"""Upgrading, forking, and the limits that batch systems set."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from test_package import python

ROOT = Path(__file__).parents[1]
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and /proc")


def test_an_upgrade_recompiles_kernels_whose_own_file_is_unchanged(tmp_path):
    """The second release changes a function that a kernel in another file calls."""
    release, site = tmp_path / "release", tmp_path / "site"
    shutil.copytree(
        ROOT / "pftoolkit", release / "pftoolkit", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, release)
    code = """
import numpy as np, pftoolkit
from pftoolkit.montecarlo import draws
truth, _ = draws.draw(np.uint64(1), range(4), 2.0, draws.Population.checked(1.0), compiled=True)
hits = sum(draws._derive_all.stats.cache_hits.values())
print(pftoolkit.__file__, truth["injected_a_plus_squared"][0], hits)
"""

    def install():
        pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-build-isolation"]
        subprocess.run([*pip, "--no-index", "-U", "--target", site, release], check=True)
        for path in site.rglob("*.py"):  # Numba's stamp may be a time, which pip would renew
            os.utime(path, (1e9, 1e9))

    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        origin, *result = python(code, cwd=site, env=environment).split()
        assert Path(origin).is_relative_to(site)
        return result

    install()
    assert [run(), run()] == [["4.0", "0"], ["4.0", "1"]]
    (changed,) = (x for x in release.rglob("*.py") if "def polarization_ampl" in x.read_text())
    changed.write_text(changed.read_text().replace("cos_iota) / 2", "cos_iota) / 4"))
    install()
    assert run() == ["1.0", "0"]


@linux_only
def test_forked_workers_survive_and_the_thread_count_can_be_set():
    code = """
import multiprocessing, concurrent.futures as futures, numba, pftoolkit as pf
from pftoolkit.execution.tasks import thread_count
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
