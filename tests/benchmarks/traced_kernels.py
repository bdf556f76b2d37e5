"""Each kernel that uses the formula tracer, against a plain Numba loop in the same job.

A kernel stays traced only while that makes its job faster by about a fifth, warm or on its first
call. Give some kernels' names to time only those.
"""

import os
import subprocess
import sys
import tempfile
from functools import cache, partial
from unittest import mock

import numpy as np

import pftoolkit as pf
from benchmarks import plain_kernels
from benchmarks.deep_data import HOUR, Data
from helpers.timing import cpu_time, threads
from pftoolkit.data.noise import median
from pftoolkit.methods import fits
from pftoolkit.methods.coherent import coherent_kernels
from pftoolkit.montecarlo import kernels
from pftoolkit.searches.engine.coherent import baseband, demodulation, stretch_power
from pftoolkit.searches.followup.statistics import nearby
from pftoolkit.support.numerics import fft

FOUR_HOURS = pf.Coherent(4 * HOUR)


@cache
def deep_data():
    return Data(43, 200)


# Each of these prepares a job, and returns it. A first call has a small one.


def trials(methods, n_trials, is_small):
    week = pf.Observation.contiguous("H1", 336)
    sizes = (100, 100) if is_small else (n_trials, n_trials)
    return lambda: pf.simulate(week, 0.5, [1, 2, 3, 4], *sizes, methods, seed=1).statistic


def sfts_and_search(is_small):
    if not is_small:
        return deep_data().sfts, deep_data().candidates
    week = pf.Observation.contiguous(["H1", "L1"], 336)
    sfts = pf.simulate_sfts(week, (99.9, 100.1), pf.Source(100, 1.0, 0.5, h0=0.1), seed=1)
    options = {"frequency": (99.99, 100.01), "keep": 3, "spindown": pf.Range(-1e-9, 0)}
    return sfts, lambda method, keep=None: pf.find_candidates(sfts, method=method, **options)


def noise_estimate(is_small):
    sfts, _ = sfts_and_search(is_small)
    return lambda: pf.noise_psd(sfts).psd


def coherent_search(is_small):
    _, search = sfts_and_search(is_small)
    return lambda: search(FOUR_HOURS).snr[:3]


def follow_up(is_small):
    sfts, search = sfts_and_search(is_small)
    candidates = search("circular" if is_small else FOUR_HOURS, 40)
    return lambda: pf.follow_up(sfts, candidates).two_f[:5]


# Each kernel's job, and the module in which that finds it.
KERNELS = {
    "run_trials": (partial(trials, None, 100000), kernels),
    "_fit_all": (partial(trials, None, 100000), fits),
    "add_bank_power": (partial(trials, FOUR_HOURS, 4000), coherent_kernels),
    "add_four_sums": (partial(trials, FOUR_HOURS, 4000), coherent_kernels),
    "_slide_windows": (noise_estimate, median),
    "_inverse_ffts": (coherent_search, baseband),
    "long_plan": (coherent_search, fft),
    "_all_steps": (coherent_search, stretch_power),
    "_recombine": (follow_up, demodulation),
    "_add_power": (follow_up, nearby),
    "_fill_changes": (follow_up, nearby),
}


def timed(job, name, is_plain):
    """The job's CPU seconds and its result, with the kernel in either form."""
    module = KERNELS[name][1]
    with mock.patch.object(module, name, getattr(plain_kernels if is_plain else module, name)):
        return cpu_time(job)


def first_call(name, is_plain):
    """In a new process, with an empty cache."""
    code = "from benchmarks.traced_kernels import KERNELS, timed;"
    code += f"print(timed(KERNELS[{name!r}][0](is_small=True), {name!r}, {is_plain})[0])"
    with tempfile.TemporaryDirectory() as folder:
        settings = os.environ | {"NUMBA_CACHE_DIR": folder, "NUMBA_NUM_THREADS": "1"}
        return float(subprocess.check_output([sys.executable, "-c", code], env=settings))


def compare(name):
    job = KERNELS[name][0](is_small=False)
    traced, plain = (timed(job, name, is_plain)[1] for is_plain in (False, True))
    assert abs(traced - plain).max() <= 0.02 * abs(traced).max()
    warm = np.min([[timed(job, name, x)[0] for x in (False, True)] for _ in range(7)], axis=0)
    first = np.min([[first_call(name, x) for x in (False, True)] for _ in range(3)], axis=0)
    print(
        f"{name}: its job takes {warm[0]:.2f} s, and {warm[1] / warm[0]:.2f} times that if plain; "
        f"its first call {first[0]:.2f} s, and {first[1] / first[0]:.2f} times that",
        flush=True,
    )


if __name__ == "__main__":
    os.environ["TQDM_DISABLE"] = "1"
    with threads(1):
        for name in sys.argv[1:] or KERNELS:
            compare(name)
