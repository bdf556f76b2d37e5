"""The sum in two levels, against the direct sum."""

import numpy as np
import pytest

import pftoolkit as pf
from helpers.disturbances import GPS, T
from helpers.timing import threads
from pftoolkit.data.geometry.sky import displaced

PATCH = pf.SkyPatch(1.0, 0.5, 0.25)


@pytest.fixture(scope="module")
def season():
    starts = GPS + 3 * T * np.arange(900)
    run = pf.Observation.from_timestamps(
        {"H1": starts, "L1": starts}, asd={"H1": 1e-23, "L1": 2e-23}
    )
    return pf.simulate_sfts(run, (99.85, 100.15), seed=1)


@pytest.mark.parametrize("method", ["circular", "generalized_2", "matched", "powerflux"])
def test_two_levels_keep_a_sources_snr_and_the_noises_scale(season, method):
    sources = [
        pf.Source(99.97 + 0.02 * i, *displaced(1.0, 0.5, 0.06 * i, i), 3e-24, 0.3 * i, i, -1e-9 * i)
        for i in range(4)
    ]
    options = {"sky": PATCH, "spindown": pf.Range(-3e-9, 0), "methods": method}
    options |= {"veto": {"H1": [(99.99, 99.991)]}, "reference_time": GPS + 2.4e6}
    sfts = pf.inject(
        season, [pf.Source(**vars(x) | {"reference_time": GPS + 2.4e6}) for x in sources]
    )
    direct, fast = (
        pf.search(sfts, (99.96, 100.04), summation=x, **options).snr
        for x in ("direct", "two_level")
    )
    near = direct > 0.7 * direct.max(["sky", "spindown"]).rolling(
        frequency=41, center=True
    ).max().clip(30)
    assert near.sum() > 20 and 0.97 < fast.where(near).sum() / direct.where(near).sum() < 1.01
    if method != "powerflux":
        noise = pf.search(season, (99.9, 100.1), summation="two_level", **options).snr
        assert abs(noise.mean()) < 0.1 and abs(noise.std() - 1) < 0.05


def test_two_levels_follow_orbits_and_second_spindowns(season):
    orbit = pf.Orbit(4e5, 3.0, GPS, 0.3, 1.0)
    source = pf.Source(100, 1.0, 0.5, 1e-24, second_spindown=4e-16, orbit=orbit)
    sfts, options = (
        pf.inject(season, source),
        {"second_spindown": [0, 4e-16], "orbit": [None, orbit]},
    )
    for summation in ("direct", "two_level"):
        found = pf.find_candidates(sfts, (99.99, 100.01), PATCH, 2, summation=summation, **options)
        top = found.isel(candidate=0)
        assert (top.second_spindown, top.asini) == (4e-16, 3.0) and found.significance[1] < 6
        exact = pf.search(sfts, (100, 100), [(1.0, 0.5)], **options).snr
        assert exact.dims[1:3] == ("orbit", "second_spindown")
        assert 0.9 < top.snr / exact.max() < 1.03
    fit = pf.estimate(sfts, 100, 1.0, 0.5, methods="circular", second_spindown=4e-16, orbit=orbit)
    assert abs(fit.h0 - 1e-24) < 3 * fit.h0_error


def test_large_searches_take_two_levels_and_threads_change_nothing(season, tmp_path):

    options = {"frequency": (99.92, 100.08), "spindown": pf.Range(-5e-9, 0), "keep": 5}
    found = pf.find_candidates(season, **options)
    assert (found.summation, pf.find_candidates(season, (100, 100), PATCH).summation) == (
        "two_level",
        "direct",
    )
    with threads(1):
        assert pf.find_candidates(season, **options, store=tmp_path).identical(found)


def snr_kept(n_sfts, dec, **options):
    """That of a linearly polarized source, at the edge of a row of positions that run eastward."""
    source = pf.Source(100, 1.0, dec, h0=1, cos_iota=0, psi=0.3)
    sfts = pf.simulate_sfts(pf.Observation.contiguous("H1", n_sfts), (99.9, 100.1), source, seed=1)
    sky = [displaced(1.0, dec, distance, np.pi / 2) for distance in np.linspace(0, 0.2, 9)]
    direct, fast = (
        pf.search(sfts, (99.999, 100.001), sky, summation=name, **options).snr.isel(sky=0).max()
        for name in ("direct", "two_level")
    )
    return float(fast / direct)


@pytest.mark.parametrize("dec", [1.1, 1.3, 1.5])
def test_two_levels_count_psi_from_each_positions_own_east(dec):
    assert 0.96 < snr_kept(336, dec, methods="linear", psi=0.3) < 1.03


@pytest.mark.parametrize("n_sfts", [20, 96])
def test_two_levels_lose_nothing_in_a_short_run(n_sfts):
    assert snr_kept(n_sfts, 0.1, methods="generalized_2") == pytest.approx(1, abs=1e-3)
