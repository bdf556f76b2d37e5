"""Upper limits over a range of spin-downs, and by region of the sky."""

import numpy as np
import pytest

import pftoolkit as pf
from helpers import disturbances as d

PLACE = [(1.0, 0.4)]
BAND = (99.995, 100.005)


@pytest.fixture(scope="module")
def noise():
    return d.half_year((99.9, 100.1), every=22)


def test_limits_cover_a_whole_range_of_spin_downs(in_full_only):
    n, rng, covered = 120, np.random.default_rng(0), []
    for seed in range(n):
        source = pf.Source(
            rng.uniform(*BAND),
            *PLACE[0],
            2.5e-24,
            rng.uniform(-1, 1),
            rng.uniform(-1, 1),
            rng.uniform(-1e-9, 0),
        )
        sfts = d.half_year((99.93, 100.05), source, every=88, seed=seed)
        covered.append(
            pf.upper_limit(sfts, BAND, PLACE, spindown=pf.Range(-1e-9, 0)).h0.item() / 2.5e-24
        )
    assert (
        np.mean(np.array(covered) > 1) > 0.95 - 2 * np.sqrt(0.95 * 0.05 / n)
        and np.quantile(covered, 0.05) < 1.15
    )


def test_limits_by_region_see_only_their_own_sky(noise):
    sfts = pf.inject(noise, pf.Source(100, 1.0, 1.2, 8e-25))
    limits = pf.upper_limit(sfts, BAND, declination_edges=[-1.57, -0.8, 0.8, 1.57])
    whole = pf.upper_limit(sfts, BAND)
    assert limits.loudest_snr[2] == whole.loudest_snr > 1.5 * limits.loudest_snr[1]
    assert 1 < limits.h0_circular[2] / 8e-25 < 1.3
    assert len(pf.plot.upper_limits(limits).axes) == 3
