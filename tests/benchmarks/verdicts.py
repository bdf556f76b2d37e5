"""The follow-up's verdicts, errors and false alarms, over the random cases of `random_cases.py`.

Give the names of some studies to run only those, and with `gaps` those of some patterns. The
follow-up was tuned on seeds below 3000.
"""

import multiprocessing
import os
import sys
import warnings
from collections import Counter

import numpy as np

from helpers import gap_cases
from helpers import verdict_cases as cases
from helpers.random_cases import DAY, PARAMETERS, pulls

FIRST_SEED = 3000
# Lines from the seeds below this shaped the rule that a survivor needs a significant 2F.
FIRST_SEED_OF_LINES = 4000


def trials(make, count):
    """One process for each core, with one thread each."""
    first = FIRST_SEED_OF_LINES if make is cases.line else FIRST_SEED
    os.environ |= {"NUMBA_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with multiprocessing.get_context("spawn").Pool(None, warnings.simplefilter, ["ignore"]) as pool:
        results = pool.map(make, range(first, first + count), chunksize=1)
        pool.close()
        pool.join()
    return results


def clear_ones(label, make, count):
    """The trials in which the search alone leaves no doubt, after a line about their verdicts."""
    clear = [trial for trial in trials(make, count) if trial.is_clear]
    n_lalsuite = sum(trial.case.is_from_lalsuite for trial in clear)
    verdicts = dict(Counter(trial.verdict for trial in clear))
    print(f"{label}: {len(clear)} clear of {count}, {n_lalsuite} from Makefakedata: {verdicts}")
    return clear


def list_others(clear, *expected):
    for trial in clear:
        if trial.verdict not in expected:
            print(f"    {trial.verdict} at 2F {trial.best.two_f.item():.0f}, {trial.case}")


def steady_sources():
    clear = clear_ones("steady sources", cases.steady_source, 400)
    list_others(clear, "survived")
    survivors = [trial for trial in clear if trial.verdict == "survived"]
    misses = np.abs([pulls(trial.best, trial.truth["source"]) for trial in survivors])
    two_f = np.array([trial.truth["two_f"] for trial in survivors])
    print("  for", ", ".join(PARAMETERS))
    for low, high in [(0, 1e7), (0, 1e3), (1e3, 1e5), (1e5, 1e7)]:
        own = misses[(two_f > low) & (two_f <= high)]
        print(
            f"  {len(own)} survivors with 2F from {low:g} to {high:g}: two sigmas cover "
            f"{np.mean(own < 2, axis=0).round(3)}, the median miss is "
            f"{np.median(own, axis=0).round(2)}, and {np.sum(own.max(axis=1) > 5)} are 5 sigmas off"
        )


def gaps():
    named = [pattern for pattern in gap_cases.PATTERNS if pattern.__name__ in sys.argv]
    for pattern in named or gap_cases.PATTERNS:
        clear = clear_ones(pattern.__name__, pattern, 200)
        list_others(clear, "survived", "undecided")
        survivors = [trial for trial in clear if trial.verdict == "survived"]
        misses = np.abs([pulls(trial.best, trial.truth["source"]) for trial in survivors])
        cover = np.mean(misses < 2, axis=0)
        print(
            f"  two sigmas cover {cover.min():.2f} to {cover.max():.2f}, the median miss is "
            f"{np.median(misses):.2f}, and these are 5 sigmas off: "
            f"{[x.case.seed for x, own in zip(survivors, misses, strict=True) if own.max() > 5]}"
        )


def lines():
    clear = clear_ones("lines", cases.line, 200)
    list_others(clear, "stationary", "one detector", "inconsistent")
    print(f"  {sum(trial.followed.survived.any().item() for trial in clear)} have any survivor")


def print_timing(clear, name, truth):
    misses = [abs(x.best[name].item() - x.truth[truth]) / (x.case.days * DAY) for x in clear]
    median, ninetieth = np.nanpercentile(misses, [50, 90])
    print(
        f"  {name} is given for {np.isfinite(misses).sum()}; it is off by {median:.3f} of the run "
        f"in the median, and by under {ninetieth:.3f} in nine of ten"
    )


def transients():
    clear = clear_ones("transients", cases.transient, 80)
    list_others(clear, "unsteady")
    print_timing(clear, "on_start", "on_start")
    print_timing(clear, "on_end", "on_end")


def glitches():
    clear = clear_ones("glitches", cases.glitch, 80)
    list_others(clear, "unsteady")
    print_timing(clear, "phase_break", "time")


def loud_sources():
    clear = clear_ones("loud sources", cases.loud_source, 80)
    list_others(clear, "survived")
    for label, counts in [
        ("the search", [(x.candidates.band_false_alarm < 1e-3).sum().item() for x in clear]),
        ("the follow-up", [(x.followed.false_alarm < 0.01).sum().item() for x in clear]),
    ]:
        print(f"  by their number of significant candidates in {label}: {dict(Counter(counts))}")


def print_false_alarms(label, make, count):
    least = np.array([trial.followed.false_alarm.min() for trial in trials(make, count)])
    shares = {p: round(float(np.mean(least < p)), 3) for p in (0.01, 0.03, 0.1, 0.3)}
    print(
        f"{count} {label} searches of noise: the share with a false_alarm below each p is {shares}"
    )


def directed_noise():
    print_false_alarms("directed", cases.directed_noise, 400)


def all_sky_noise():
    print_false_alarms("all-sky", cases.all_sky_noise, 200)


STUDIES = (
    steady_sources,
    gaps,
    lines,
    transients,
    glitches,
    loud_sources,
    directed_noise,
    all_sky_noise,
)

if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    for study in STUDIES:
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
