"""`simulate` against its NumPy twin and its own single thread, and what other methods cost."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

import pftoolkit as pf
from helpers import twins
from helpers.timing import best_time, threads


def against_numpy(n_sfts, amplitudes, n_trials, n_noise):
    observation = pf.Observation.contiguous("H1", n_sfts)
    sky, rng = twins.geometry(observation, 0.0, 0.5), np.random.default_rng(1)
    work = n_sfts * (len(amplitudes) * n_trials + n_noise)
    block = max(1, 2**20 // n_sfts)  # the paper's 3000 trials of 336 SFTs

    def twin():
        for amplitude, count in [(0, n_noise), *((h, n_trials) for h in amplitudes)]:
            for first in range(0, count, block):
                twins.simulate_cell(observation, sky, amplitude, min(block, count - first), rng)

    def ours():
        pf.simulate(observation, 0.5, amplitudes, n_trials, n_noise, seed=1, progress=False)

    slow = best_time(twin, 1)
    one = two = np.inf
    for _ in range(8):  # alternating, so that a busy spell on the machine hits both
        with threads(1):
            one = min(one, best_time(ours, 2))
        with threads(2):
            two = min(two, best_time(ours, 2))
    print(
        f"{n_sfts} SFTs, {len(amplitudes)} x {n_trials} + {n_noise} trials: "
        f"NumPy {slow / work * 1e9:.0f} ns, two threads {two / work * 1e9:.2f} ns per SFT and "
        f"trial; {slow / two:.0f} x NumPy, {one / two:.2f} x one thread"
    )


def method_costs():
    observation = pf.Observation.contiguous("H1", 336)
    hough = pf.Statistic("hough", lambda p, a, b, noise: np.sum((a**2 + b**2) / noise * (p > 1.6)))

    def cost(methods, n):
        run = lambda: pf.simulate(observation, 0.5, 2, n, n, methods, seed=1, progress=False)  # noqa: E731
        return best_time(run) / n

    unit = cost(None, 200000)
    for method, n in [
        ("circular", 200000),
        ("powerflux", 200000),
        (hough, 50000),
        ("matched", 20000),
        ("optimal", 2000),
    ]:
        print(f"{method}: {cost([method], n) / unit:.1f} x the paper's five")


def prediction():
    amplitude, starts = np.linspace(0.3, 3, 30), iter(range(10**9, 2 * 10**9))

    def year():  # a new observation each time, so that its geometry is counted
        observation = pf.Observation.contiguous(["H1", "L1"], 17520, start=next(starts))
        pf.predict_efficiency(observation, 0.5, amplitude, false_alarm=1e-15)

    print(f"five predicted curves for a year of two detectors: {best_time(year):.2f} s")


def first_reproduction():
    with tempfile.TemporaryDirectory() as folder:
        for state in ("empty", "filled"):
            start = time.perf_counter()
            subprocess.run(
                [sys.executable, "-m", "pftoolkit", "reproduce", "--out", folder],
                env=os.environ | {"NUMBA_CACHE_DIR": folder, "MPLCONFIGDIR": folder},
                check=True,
                capture_output=True,
            )
            print(f"pftoolkit reproduce, caches {state}: {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    against_numpy(336, np.linspace(0.5, 6, 15), 3000, 10000)
    against_numpy(336, [1, 2, 3, 4], 100000, 100000)
    against_numpy(4000, [1, 2, 3, 4], 10000, 10000)
    method_costs()
    prediction()
    first_reproduction()
