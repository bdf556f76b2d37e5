"""This code beside the last release, in CPU seconds on one thread; and how a search scales."""

import filecmp
import itertools
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections import defaultdict
from dataclasses import astuple
from functools import partial
from pathlib import Path

import numpy as np

import pftoolkit as pf
from benchmarks import long_job, released
from benchmarks.deep_data import HOUR, Data
from helpers.timing import cpu_time, threads
from pftoolkit.data.geometry.sky import displaced

FIRST_CALLS = """
import {package} as pf
run = pf.Observation.contiguous(["H1", "L1"], 336)
sfts = pf.simulate_sfts(run, (99.9, 100.1), pf.Source(100, 1.0, 0.5, h0=0.1), seed=1)
options = dict(keep=3, spindown=pf.Range(-1e-9, 0), method={method})
followed = pf.follow_up(sfts, pf.find_candidates(sfts, (99.99, 100.01), **options))
assert followed["survived"][0]
"""


def side_by_side(label, job, repeats):
    """The two take turns at going first. The ratio is the median of those of the turns."""
    packages = [pf, released.package()]
    ours, theirs = (job(package) for package in packages)  # this also warms them up
    seconds = {package: [] for package in packages}
    for repeat in range(repeats):
        for package in packages[:: -1 if repeat % 2 else 1]:
            seconds[package].append(cpu_time(partial(job, package))[0])
    now, then = map(np.array, seconds.values())
    line = f"{label}: {np.median(now):.3g} CPU s against {np.median(then):.3g}"
    line += f", {np.median(then / now):.2f} times as fast"
    if ours is not None and "statistic" not in ours:
        name = "two_f" if "two_f" in ours else "snr"
        line += f"; {name} differs by at most {abs(ours[name] - theirs[name]).max().item():.0e}"
    elif ours is not None:
        difference = abs(ours.statistic - theirs.statistic).max(["amplitude", "trial"])
        in_sigmas = difference / theirs.noise_statistic.std("noise_trial")
        line += f"; statistics differ by at most {in_sigmas.max().item():.0e} sigmas"
    print(line, flush=True)


def simulations():
    def coherent(length, n_trials, package):
        week = package.Observation.contiguous(["H1", "L1"], 336)
        sizes = ([0.5, 1, 1.5, 2], n_trials, 4 * n_trials)
        return package.simulate(week, 0.5, *sizes, package.Coherent(length), seed=1, progress=False)

    def the_papers_five(sizes, package):
        week = package.Observation.contiguous("H1", 336)
        return package.simulate(week, 0.5, *sizes, seed=1, progress=False)

    side_by_side("Coherent, 4 hours", partial(coherent, 4 * HOUR, 2000), 10)
    side_by_side("Coherent, a week", partial(coherent, 168 * HOUR, 500), 10)
    panel = (np.linspace(0.5, 6, 15), 3000, 10000)
    side_by_side("The paper's five, one panel", partial(the_papers_five, panel), 100)
    large = ([1, 2, 3, 4], 100000, 100000)
    side_by_side("The paper's five, a large run", partial(the_papers_five, large), 30)


def searches():
    long_sfts, options = long_job.job(180, 100)
    data = Data(43, 200)

    def long(package):
        sky = package.SkyPatch(*astuple(options["sky"]))
        return package.find_candidates(long_sfts, **options | {"sky": sky})

    def deep(hours, package):
        space = {"spindown": package.Range(-1e-9, 0), "reference_time": data.epoch}
        method = package.Coherent(hours * HOUR)
        return package.find_candidates(data.sfts, data.band, method=method, progress=False, **space)

    def followed(package):
        return package.follow_up(data.sfts, deep(8, package), progress=False)

    side_by_side("The long job", long, 15)
    side_by_side("The deep job, 4 hours", partial(deep, 4), 15)
    side_by_side("The deep job, 8 hours and its follow-up", followed, 5)


def first_calls():
    """Each is a new process, with its import. Python may cache its own byte code."""

    def job(method, package):
        code = FIRST_CALLS.format(package=package.__name__, method=method)
        with tempfile.TemporaryDirectory() as cache:
            settings = {"NUMBA_CACHE_DIR": cache, "NUMBA_NUM_THREADS": "1", "TQDM_DISABLE": "1"}
            folder = released.folder()
            subprocess.run(
                [sys.executable, "-c", code], cwd=folder, env=os.environ | settings, check=True
            )

    for method in ('"circular"', "pf.Coherent(14400)"):
        side_by_side(f"First calls with an empty cache, {method}", partial(job, method), 7)


def reproduction(repeats=7):
    """In wall time on all cores, from the start of the process. The first turn fills the caches."""
    seconds = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        outs = {name: Path(folder) / name for name in ("pftoolkit", released.NAME)}
        for _, name in itertools.product(range(1 + repeats), outs):
            command = [sys.executable, "-m", name, "reproduce", "--out", outs[name]]
            start = time.perf_counter()
            subprocess.run(command, cwd=released.folder(), check=True, capture_output=True)
            seconds[name].append(time.perf_counter() - start)
        compared = filecmp.dircmp(*outs.values())
        print(f"The same bytes: {compared.same_files}; others: {compared.diff_files}")
    now, then = (np.array(each[1:]) for each in seconds.values())
    print(
        f"pftoolkit reproduce: {np.median(now):.1f} s against {np.median(then):.1f}, "
        f"which is {np.median(now / then):.2f} of the time"
    )


def cost_of(function):
    """The least CPU seconds of two calls, and the most megabytes that a third one holds."""
    seconds = min(cpu_time(function)[0] for _ in range(2))
    tracemalloc.start()
    function()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return np.array([seconds, peak / 1e6])


def scaling():
    """The positions and spin-downs are listed, so that a longer run has the same bank."""
    sky = np.column_stack(displaced(1.0, 0.5, np.linspace(0, 0.6, 300), np.arange(300) * 2.4))

    def search(method, days=18, width=0.25, keep=50):
        sfts, options = long_job.job(days, 100, width)
        # Power needs more rows, or its time would be mostly overhead.
        n_spindowns = 300 if method == "circular" else 10
        options |= {"sky": sky, "spindown": np.linspace(-1e-9, 0, n_spindowns), "keep": keep}
        if method != "circular" and keep != 50:
            return lambda: pf.follow_up(sfts, pf.find_candidates(sfts, method=method, **options))
        return partial(pf.find_candidates, sfts, method=method, **options)

    for method in ("circular", pf.Coherent(8 * HOUR)):
        pairs = {
            "band": ({}, {"width": 2.5}),
            "run": ({}, {"days": 180}),
            "keep": ({"keep": 30}, {"keep": 300}),
        }
        for name, sizes in pairs.items():
            small, large = (cost_of(search(method, **size)) for size in sizes)
            time_ratio, memory_ratio = large / small
            print(
                f"{method}, ten times the {name}: {time_ratio:.1f} times the time, and "
                f"{memory_ratio:.1f} times the memory, which is then {large[1]:.0f} MB",
                flush=True,
            )


if __name__ == "__main__":
    studies = {
        study.__name__: study
        for study in (simulations, searches, first_calls, reproduction, scaling)
    }
    with threads(1):
        for name in sys.argv[1:] or studies:
            studies[name]()
