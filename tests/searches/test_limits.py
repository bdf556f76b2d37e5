"""The coverage of upper limits."""

import numpy as np
import pytest

import pftoolkit as pf
from helpers import twins
from pftoolkit.data.geometry.sky import displaced

SOURCE = pf.Source(100.0, 1.0, 0.4, 2e-24, 0.2, 0.3)
PLACE = [(SOURCE.ra, SOURCE.dec)]


@pytest.mark.parametrize(
    "sky, counts", [(PLACE, (300, 1000)), (pf.SkyPatch(*PLACE[0], 0.1), (80, 250))]
)
def test_upper_limits_cover(trial_count, sky, counts):
    n = trial_count(*counts)
    observation, rng = (
        pf.Observation.contiguous(["H1", "L1"], 48, asd={"H1": 1e-23, "L1": 1.5e-23}),
        np.random.default_rng(1),
    )
    h0, covered = 1e-24 * 2 ** rng.uniform(0, 3, n), []
    for seed in range(n):
        place = (
            PLACE[0]
            if sky is PLACE
            else displaced(*PLACE[0], 0.1 * np.sqrt(rng.random()), rng.uniform(0, 2 * np.pi))
        )
        source = pf.Source(
            rng.uniform(100, 100.005),
            *place,
            h0[seed],
            rng.uniform(-1, 1),
            rng.uniform(-1, 1) * np.pi / 4,
        )
        sfts = pf.simulate_sfts(observation, (99.95, 100.05), source, seed=seed)
        limit = pf.upper_limit(sfts, (100, 100.005), sky)
        covered.append([limit.h0.item() > h0[seed], limit.h0_worst_case.item() > h0[seed]])
    average, worst = np.mean(covered, axis=0)
    print(f"coverage over {n} injections: {average:.3f}, worst case {worst:.3f}")
    assert 0.95 - 2 * np.sqrt(0.95 * 0.05 / n) < average <= worst
    if sky is PLACE:
        assert average < 0.99  # and not by being uselessly high


def test_the_worst_case_limit_covers_linear_polarization_at_the_worst_angle(trial_count):
    observation, n = pf.Observation.contiguous("H1", 96, asd=1e-23), trial_count(80, 200)
    angles = np.linspace(-np.pi / 4, np.pi / 4, 33)
    plus = twins.patterns_squared(*twins.geometry(observation, 1.0, 0.0)[:2], angles)[0]
    source = pf.Source(100 + 1.25 / 1800, 1.0, 0.0, 4e-24, 0.0, angles[plus.sum(axis=1).argmin()])
    limits = [
        pf.upper_limit(
            pf.simulate_sfts(observation, (99.95, 100.05), source, seed=i),
            (100, 100.005),
            [(1.0, 0.0)],
        )
        for i in range(n)
    ]
    assert np.mean([x.h0_worst_case.item() > 4e-24 for x in limits]) > 0.95 - 2 * np.sqrt(
        0.95 * 0.05 / n
    )
    assert np.mean([x.h0.item() > 4e-24 for x in limits]) < 0.5
