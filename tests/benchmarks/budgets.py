"""The search that `search_cost` chooses for a budget, against a scan by hand.

The scan has lengths and mismatches of its own. At each length it takes the finest grid whose timed
tasks fit the budget. Every depth is measured with the same injections into Makefakedata's noise.

python -m benchmarks.budgets directed
python -m benchmarks.budgets wide
"""

import sys
from functools import partial

import numpy as np
import scipy

import pftoolkit as pf
from benchmarks.cheap_data import DAY, Data, directed, wide
from benchmarks.deep_data import ASD, HOUR
from helpers.timing import cpu_time, threads

# The budgets in CPU seconds, and the lengths that are tried by hand.
JOBS = {
    directed: ((2, 10, 60), DAY * np.array([2, 3, 4, 5, 6, 7.5, 10, 12, 15, 20])),
    wide: ((3, 15, 75), HOUR * np.array([2, 3, 4, 5, 6, 8, 10, 14, 18, 24])),
}
MISMATCHES = (2, 1.5, 1, 0.75, 0.5, 0.35, 0.25)
# Shorter stretches than the few longest that fit are plainly shallower.
N_LENGTHS = 4
N_TRIALS = 250


def measured_depth(sfts, options, cost):
    """The sources are injected at the planned strain. The SNR that nine in ten of them exceed is
    then near the threshold, and grows as the strain squared."""
    threshold = cost["snr_threshold"]
    trials = pf.injection_campaign(
        sfts, h0=cost["h0"], n_trials=N_TRIALS, threshold=threshold, seed=431, **options
    )
    (exceeded,) = scipy.stats.mstats.hdquantiles(trials["statistic"].values.ravel(), [0.1])
    return ASD / cost["h0"] * np.sqrt(exceeded / threshold)


def by_hand(job, sfts, budget, lengths):
    """The options and the cost of the finest grid that fits, for the longest lengths with one."""
    found = []
    for length in lengths[::-1]:
        fitting = []
        for mismatch in MISMATCHES:
            options = {**job.space(), "method": pf.Coherent(length), "mismatch": mismatch}
            cost = pf.search_cost(sfts, **options)
            if cost["cpu_seconds"] > budget:
                break
            fitting.append((options, cost))
        found += fitting[-1:]
        if len(found) == N_LENGTHS:
            break
    return found


def describe(options):
    return f"{options['method'].length / HOUR:g} h at mismatch {options['mismatch']:g}"


def compare(make):
    job = make()
    sfts = Data(job, 430).sfts
    job.candidates(sfts, spindown=0)  # this warms it up
    budgets, lengths = JOBS[make]
    for budget in budgets:
        choosing, cost = cpu_time(partial(pf.search_cost, job.run, **job.space(), budget=budget))
        chosen = {"method": pf.Coherent(cost["coherence"]), "mismatch": cost["mismatch"]}
        seconds, _ = cpu_time(partial(job.candidates, sfts, **chosen))
        depth = measured_depth(sfts, job.space() | chosen, cost)
        print(
            f"{make.__name__}, {budget} s: chose {describe(chosen)} in {choosing:.1f} s; it takes "
            f"{seconds:.1f} s, to a depth of {depth:.1f} where {cost['depth']:.1f} was planned",
            flush=True,
        )
        for options, cost in by_hand(job, sfts, budget, lengths):
            other = measured_depth(sfts, options, cost)
            print(
                f"  by hand, {describe(options)}: {other:.1f}; the choice has {depth / other:.3f}"
            )


if __name__ == "__main__":
    with threads(1):
        for make in JOBS:
            if make.__name__ in sys.argv[1:] or not sys.argv[1:]:
                compare(make)
