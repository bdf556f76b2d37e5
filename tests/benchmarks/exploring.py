"""What each way of leaving the paper's case costs: in `simulate`, and in a search."""

import time
from functools import partial

import numpy as np

import pftoolkit as pf
from helpers import ideas
from pftoolkit.paper.runs import AMPLITUDES

WEEK = pf.Observation.contiguous("H1", 336)
N_ROUNDS = 7


class Timed:
    """A user's function, and the CPU time that all of its calls have taken."""

    seconds = 0.0

    def __init__(self, function):
        self.function = function

    def __call__(self, *arguments):
        start = time.thread_time()
        result = self.function(*arguments)
        Timed.seconds += time.thread_time() - start
        return result


def cpu_seconds(jobs):
    """By name, the median over rounds in which the jobs take turns, less the user's functions."""
    times = {name: [] for name in jobs}
    for _ in range(1 + N_ROUNDS):
        for name, job in jobs.items():
            start = time.process_time() - Timed.seconds
            job()
            times[name].append(time.process_time() - Timed.seconds - start)
    return {name: np.median(each[1:]) for name, each in times.items()}


def report(jobs):
    seconds = cpu_seconds(jobs)
    first, unit = next(iter(seconds.items()))
    for name, each in seconds.items():
        print(f"  {name}: {each:.3f} CPU s, {each / unit:.2f} x {first}")


def options():
    print("One panel of figure 1")
    varied = {
        "the paper's case": {},
        "noise function": {"noise": Timed(ideas.glitchy)},
        "noise from SFTs": {"noise": pf.simulate_sfts(WEEK, (99.9, 100.1), seed=1)},
        "median_bins": {"median_bins": 51},
        "envelope": {"envelope": Timed(ideas.decay)},
        "wander": {"wander": Timed(ideas.swing)},
        "sky_mismatch": {"sky_mismatch": 0.05},
        "spindown_mismatch": {"spindown_mismatch": 1e-10},
        "keep_data": {"keep_data": True},
    }
    panel = partial(pf.simulate, WEEK, 0.0, AMPLITUDES, seed=1, progress=False)
    report({name: partial(panel, **each) for name, each in varied.items()})


def complex_bins():
    print("2000 trials of a Statistic of complex bins")
    jobs = {}
    for n_bins in (3, 11, 51, 101):
        method = pf.Statistic("first", lambda bins, offset, a, b, noise: bins[0, 0].real, n_bins)
        jobs[f"{n_bins} bins"] = partial(
            pf.simulate, WEEK, 0.5, 3, 1000, 1000, method, progress=False
        )
    report(jobs)


def searches():
    methods = {
        "circular": "circular",
        "its weights": pf.WeightedSum("own", ideas.circular_weights),
        "Hough": ideas.HOUGH,
        "clipped": ideas.CLIPPED,
    }
    for days, function, band, space in [
        (7, pf.search, (100, 100.2), {"sky": "all"}),
        (7, pf.find_candidates, (100, 101), {"spindown": pf.Range(-1e-9, 0)}),
        (30, pf.find_candidates, (100, 100.25), {"spindown": pf.Range(-1e-9, 0)}),
        (30, pf.upper_limit, (100, 100.25), {"spindown": pf.Range(-1e-9, 0)}),
    ]:
        print(f"{function.__name__} of the whole sky over {days} days of H1 and L1, in {band} Hz")
        run = pf.Observation.contiguous(["H1", "L1"], 48 * days)
        sfts = pf.simulate_sfts(run, (band[0] - 0.1, band[1] + 0.1), seed=1)
        argument = "methods" if function is pf.search else "method"
        call = partial(function, sfts, band, progress=False, **space)
        report({name: partial(call, **{argument: each}) for name, each in methods.items()})


if __name__ == "__main__":
    options()
    complex_bins()
    searches()
