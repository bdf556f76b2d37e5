"""Coherent PowerFlux against HierarchSearchGCT over the whole sky, in half a year with O3a's gaps.

GCT gets the sky grids of our own banks, which follow the metric. It evaluates each sky point by
itself, so `tuning` can score a grid on the points next to the sources, and scale its time up.
"""

import math
import sys
from functools import cache, partial

import numpy as np
import scipy

import pftoolkit as pf
from benchmarks import gct
from benchmarks.deep_data import HOUR, N_SOURCES, NOISE_SEED, SPINDOWNS, Data, o3a
from helpers.timing import cpu_time, threads
from pftoolkit.data.geometry.tracks import unit_vectors
from pftoolkit.searches.banks.space import ParameterSpace
from pftoolkit.searches.search import Search

WIDTH = 0.01  # Hz
DEPTH = 70
TUNING_SEED = 100
SEEDS = range(3)
POINTS_PER_SOURCE = 6


@cache
def half_year(depth, seed):
    return Data(depth, seed, o3a(), WIDTH)


def our_bank(data, hours, mismatch):
    options = {"spindown": pf.Range(*SPINDOWNS), "reference_time": data.epoch, "mismatch": mismatch}
    space = ParameterSpace.checked(data.band, "all", **options)
    return Search(data.sfts, space, [pf.Coherent(hours * HOUR)]).bank


def grids_like(bank, data, hours, method):
    """Two coarse spin-downs, the fewest that GCT refines, and fine ones a bin apart in all."""
    low, high = SPINDOWNS
    step = (high - low) / 2
    refinement = math.ceil(step * np.ptp(data.starts) * hours * HOUR)
    sky = np.transpose([bank.values("ra"), bank.values("dec")])
    return gct.Grids(hours * HOUR, sky, data.band, low + step / 2, 2, step, refinement, method)


def points_near_sources(bank, data):
    metric = bank.layout.sky_metric
    sources = unit_vectors(*np.transpose([(x.ra, x.dec) for x in data.sources]))
    tree = scipy.spatial.KDTree(metric.coordinates(bank.directions()))
    return np.unique(tree.query(metric.coordinates(sources), POINTS_PER_SOURCE)[1])


def sampled(data, hours, mismatch, method):
    """GCT's sources recovered, and its CPU seconds, as the whole sky would give them.

    The threshold is the mean 2F that one of the grid's templates would reach in noise.
    """
    bank = our_bank(data, hours, mismatch)
    grids = grids_like(bank, data, hours, method)
    near = points_near_sources(bank, data)
    gct.prepared(data, grids.length)
    to_start, _ = cpu_time(partial(gct.search, data, grids._replace(sky=grids.sky[:1]), 5000))
    seconds, (found, score) = cpu_time(
        partial(gct.search, data, grids._replace(sky=grids.sky[near]), 5000)
    )
    per_point = (seconds - to_start) / (near.size - 1)

    n_stretches = len(np.loadtxt(gct.prepared(data, grids.length) / "segments.txt"))
    n_templates = len(grids.sky) * 2 * grids.refinement * 2 * WIDTH * grids.length
    threshold = scipy.special.chdtri(4 * n_stretches, 1 / n_templates) / n_stretches
    return data.recovered(found, score, threshold), to_start + per_point * len(grids.sky)


def tuning():
    data = half_year(DEPTH, TUNING_SEED)
    trials = [(4, 3, "ResampBest"), (4, 6, "ResampBest"), (8, 6, "ResampBest")]
    trials += [(hours, x, "DemodBest") for hours in (2, 4, 8) for x in (12, 6, 3, 1.5, 0.75)]
    for hours, mismatch, method in trials:
        count, seconds = sampled(data, hours, mismatch, method)
        print(
            f"GCT, {hours} hours, mismatch {mismatch}, {method}: {count} of {N_SOURCES}, "
            f"in about {seconds:.0f} CPU s",
            flush=True,
        )


def scored(label, pipeline):
    """`pipeline` takes a set of data, and gives candidates and their scores."""
    threshold = pipeline(half_year(None, NOISE_SEED))[1].max()
    count = 0
    seconds = 0
    for seed in SEEDS:
        data = half_year(DEPTH, seed)
        took, found = cpu_time(partial(pipeline, data))
        count += data.recovered(*found, threshold)
        seconds += took / len(SEEDS)
    print(f"{label}: {count} of {N_SOURCES * len(SEEDS)}, in {seconds:.1f} CPU s", flush=True)


def theirs():
    """The tuned grid over the whole sky. Finer ones would take hours, and are sampled."""

    def pipeline(data):
        return gct.search(data, grids_like(our_bank(data, 4, 6), data, 4, "DemodBest"), 50000)

    scored("GCT, 4 hours, mismatch 6", pipeline)
    for hours, mismatch in [(4, 1.5), (8, 1.5)]:
        results = [sampled(half_year(DEPTH, seed), hours, mismatch, "DemodBest") for seed in SEEDS]
        counts, seconds = np.transpose(results)
        print(
            f"GCT, {hours} hours, mismatch {mismatch}, sampled: {counts.sum():.0f} of "
            f"{N_SOURCES * len(SEEDS)}, in about {seconds.mean():.0f} CPU s",
            flush=True,
        )


def ours():
    def pipeline(hours, mismatch, data):
        found = data.candidates(pf.Coherent(hours * HOUR), mismatch=mismatch)
        return found, found.significance.values

    for hours, mismatch in [(4, 3), (4, 1.5), (8, 3)]:
        label = f"Coherent, {hours} hours, mismatch {mismatch}"
        scored(label, partial(pipeline, hours, mismatch))


if __name__ == "__main__":
    # The tuning takes a quarter of an hour, and runs only if it is asked for.
    studies = {study.__name__: study for study in (tuning, theirs, ours)}
    with threads(1):
        for name in sys.argv[1:] or ["ours", "theirs"]:
            studies[name]()
