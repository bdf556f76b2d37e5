"""Coherent PowerFlux against HierarchSearchGCT: 30 days of two detectors, all sky, 0.1 Hz.

The pipelines take turns on each set of data, on one thread, so a slow spell of the machine hits all
of them. `deep_data.py` says how they are scored.

python -m benchmarks.deep_job faint     at depth 52, with the follow-up; it draws docs/depth.png
python -m benchmarks.deep_job louder    the first stages at depth 43
python -m benchmarks.deep_job power     the methods that read power, on louder sources
"""

import sys
from collections import defaultdict
from functools import partial

import matplotlib.pyplot as plt
import numpy as np

import pftoolkit as pf
from benchmarks import gct
from benchmarks.deep_data import HOUR, N_SOURCES, NOISE_SEED, Data
from helpers.project import ROOT
from helpers.timing import cpu_time, threads

# The follow-up was tuned on 100 to 109. Only the largest `keep` and its `effort` were set with
# these seeds in view, so that their time fits within GCT's.
SEEDS = range(200, 209)
FAINT = 52


def searched(method, data):
    found = data.candidates(method)
    return found, found.significance.values


def followed(hours, keep, effort, data):
    candidates = data.candidates(pf.Coherent(hours * HOUR), keep)
    found = pf.follow_up(data.sfts, candidates, effort=effort, progress=False)
    return found, np.nan_to_num(found.two_f.values)


FIRST_STAGES = {f"{x} h": partial(searched, pf.Coherent(x * HOUR)) for x in (4, 8, 16)}
FOLLOWED_UP = {
    f"{hours} h, {keep} followed up": partial(followed, hours, keep, effort)
    for hours, keep, effort in [(8, 100, 1), (16, 300, 1), (16, 900, 0.5)]
}


def measure(pipelines, depth, seeds):
    """By name, the mean CPU seconds and the count of sources recovered."""
    noise = Data(None, NOISE_SEED)
    thresholds = {name: threshold_of(pipeline, noise) for name, pipeline in pipelines.items()}
    seconds = defaultdict(float)
    counts = defaultdict(int)
    survivors = defaultdict(int)
    for seed in seeds:
        data = Data(depth, seed)
        for name, pipeline in pipelines.items():
            took, (found, score) = cpu_time(partial(pipeline, data))
            seconds[name] += took / len(seeds)
            counts[name] += data.recovered(found, score, thresholds[name])
            if "survived" in found:
                survivors[name] += data.recovered(found, found.survived.values, 0)

    for name in pipelines:
        line = f"{name}: {counts[name]} of {N_SOURCES * len(seeds)} at depth {depth}"
        line += f" above {thresholds[name]:.2f}, in {seconds[name]:.1f} CPU s"
        if "GCT" in pipelines:
            line += f", 1/{seconds['GCT'] / seconds[name]:.2f} of GCT's"
        if name in survivors:
            line += f"; {survivors[name]} survive"
        print(line, flush=True)
    return seconds, counts


_THRESHOLDS = {}


def threshold_of(pipeline, noise):
    """The loudest in noise. Finding it also warms the pipeline up."""
    if pipeline not in _THRESHOLDS:
        _THRESHOLDS[pipeline] = pipeline(noise)[1].max()
    return _THRESHOLDS[pipeline]


def draw(seconds, counts, path):
    n_sources = N_SOURCES * len(SEEDS)
    figure, panel = plt.subplots(figsize=(6.4, 4), layout="constrained")
    for name, count in counts.items():
        share = count / n_sources
        error = np.sqrt(share * (1 - share) / n_sources)
        style = {"GCT": "sC3"}.get(name, "oC0" if name in FIRST_STAGES else "DC2")
        panel.errorbar(seconds[name], 100 * share, 100 * error, fmt=style)
        # The labels of the lower points hang below them, clear of those that are followed up.
        side = 1 if name in FOLLOWED_UP else -1
        panel.annotate(
            name.replace(", ", ",\n"),
            (seconds[name], 100 * (share + side * error)),
            xytext=(0, 3 * side),
            textcoords="offset points",
            ha="right" if side > 0 else "center",
            va="bottom" if side > 0 else "top",
        )
    panel.set(xscale="log", xlabel="CPU seconds", ylabel=f"Sources recovered at depth {FAINT} (%)")
    panel.margins(0.15)
    figure.savefig(path, dpi=130)


def faint():
    pipelines = {"GCT": gct.search} | FIRST_STAGES | FOLLOWED_UP
    draw(*measure(pipelines, FAINT, SEEDS), ROOT / "docs/depth.png")


def louder():
    measure({"GCT": gct.search} | FIRST_STAGES, 43, SEEDS)


def power():
    for method, depth in [("circular", 25), ("matched", 27)]:
        measure({method: partial(searched, method)}, depth, SEEDS)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (faint, louder, power)}
    with threads(1):
        for name in sys.argv[1:] or studies:
            studies[name]()
