"""Estimates that first move to the best track."""

import numpy as np

import pftoolkit as pf
from helpers import disturbances as d
from helpers.disturbances import T

SKY = [(1.0, 0.4)]


def test_refined_errors_cover_from_a_grid_point(trial_count):
    n, rng, covered = trial_count(25, 60), np.random.default_rng(0), []
    for seed in range(n):
        source = pf.Source(100 + rng.random() / T, *SKY[0], 3e-24, 0.2, 0.3)
        sfts = d.half_year((99.94, 100.06), source, every=43, seed=seed)
        place = source.frequency + 0.25 / T, 1.02, 0.38
        fits = [pf.estimate(sfts, *place, methods="generalized_2", refine=x) for x in (False, True)]
        covered.append([abs(x.h0.item() - source.h0) < 2 * x.h0_error.item() for x in fits])
        assert abs(fits[1].frequency - source.frequency) < 0.5 / T
    on_grid, refined = np.mean(covered, axis=0)
    assert on_grid < 0.95 - 3 * np.sqrt(0.95 * 0.05 / n) < refined
