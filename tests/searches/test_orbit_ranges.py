"""Searches over a range of orbits: the Sco X-1 job, and the older features with such a bank."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import pftoolkit as pf
from helpers import sco_x1
from helpers.disturbances import ASD, GPS

BAND = (100.0, 100.002)
SKY = [(1.0, 0.5)]
ORBIT = pf.Orbit(2e5, 2.0, GPS + 1000)
ORBITS = pf.Orbit(2e5, pf.Range(1.8, 2.3), pf.Range(GPS, GPS + 1500))
SOURCE = pf.Source(100.001, *SKY[0], 2e-24, 0.4, 0.2, orbit=ORBIT)
METHODS = {"power": "circular", "coherent": pf.Coherent(5400)}

each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


@pytest.fixture(scope="module")
def noise():
    starts = GPS + 3600 * np.arange(120) + [[0], [900]]
    run = pf.Observation.from_timestamps(
        dict.fromkeys(["H1", "L1"], np.sort(starts, None)), 900, asd=ASD
    )
    return pf.simulate_sfts(run, (99.85, 100.15), seed=1)


@pytest.fixture(scope="module")
def sfts(noise):
    return pf.inject(noise, SOURCE)


def test_sco_x1_keeps_its_snr_and_its_orbit_is_measured():
    source = sco_x1.random_source(3e-24, seed=0)
    sfts = sco_x1.sfts_with(source, seed=0)
    best = pf.find_candidates(sfts, sco_x1.BAND, sco_x1.SKY, 1, orbit=sco_x1.ORBITS)
    assert 0.8 < best.snr / sco_x1.exact_snr(sfts, source) < 1.02
    assert abs(best.asini - source.orbit.asini) > 2e-3

    for fit in (None, sco_x1.UNKNOWNS):
        found = pf.follow_up(sfts, best, fit=fit).isel(candidate=0)
        assert found.survived and 5e-6 < found.asini_error < 1e-4
        for name, miss in sco_x1.misses(found, source).items():
            assert abs(miss) < 3 * found[f"{name}_error"]


def test_an_eccentricity_is_found_from_a_circular_ephemeris_whatever_the_periapsis(trial_count):
    circular = sco_x1.random_source(3e-24, seed=1)
    nearly_circular = replace(circular, orbit=replace(circular.orbit, eccentricity=1e-6))
    fit = (*sco_x1.UNKNOWNS, "eccentricity", "periapsis")
    cases = [(circular, 0.8), (circular, 2.5), (nearly_circular, 3.3), (circular, 4.2)]
    errors = []
    for seed, (ephemeris, periapsis) in enumerate(cases[: trial_count(1, 4)]):
        orbit = replace(circular.orbit, eccentricity=3e-3, periapsis=periapsis)
        sfts = sco_x1.sfts_with(replace(circular, orbit=orbit), seed)
        found = pf.follow_up(sfts, ephemeris, fit=fit).isel(candidate=0)
        assert found.survived
        assert abs(found.eccentricity - 3e-3) < min(3 * found.eccentricity_error, 1e-4)
        assert np.cos(found.periapsis - periapsis) > np.cos(0.03)
        errors.append(found.eccentricity_error)
    # About one such fit in five gives infinite errors, with a warning.
    assert 5e-6 < min(errors) < 3e-5


def test_a_period_is_measured_from_a_node_of_years_ago(noise):
    old_node = ORBIT.t_ascending - 1500 * ORBIT.period
    orbits = pf.Orbit(pf.Range(2e5 - 0.4, 2e5 + 0.8), 2.0, pf.Range(old_node - 300, old_node + 500))
    sfts = pf.inject(noise, replace(SOURCE, h0=2e-23))
    best = pf.find_candidates(sfts, BAND, SKY, 1, orbit=orbits)
    found = pf.follow_up(sfts, best, fit=("frequency", "period", "t_ascending")).isel(candidate=0)
    assert found.survived
    assert abs(found.period - ORBIT.period) < 3 * found.period_error < 2
    assert abs(found.t_ascending - old_node) < 3 * found.t_ascending_error
    # The errors are so correlated that the node in the run is known far better than either.
    assert abs(found.t_ascending + 1500 * found.period - ORBIT.t_ascending) < 2


@each_method
def test_stores_and_dask_give_the_plain_result(sfts, method, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"method": method, "orbit": ORBITS, "veto": [(100.01, 100.012)]}
    plain = pf.find_candidates(sfts, BAND, SKY, 2, **options)
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        stored = pf.find_candidates(sfts, BAND, SKY, 2, store=tmp_path, client=client, **options)
    xr.testing.assert_identical(stored, plain)
    xr.testing.assert_equal(pf.load(tmp_path).compute(), plain)
    other = options | {"orbit": replace(ORBITS, asini=pf.Range(1.8, 2.31))}
    with pytest.raises(ValueError, match="asinis is"):
        pf.find_candidates(sfts, BAND, SKY, 2, store=tmp_path, **other)

    cost = pf.search_cost(sfts, BAND, SKY, **options)
    assert cost["orbits"] * cost["frequencies"] == cost["templates"] == plain.n_templates
    assert cost["orbits"] > 1


@each_method
def test_every_kind_of_grid_at_once_keeps_the_source_and_covers_it(sfts, method):
    space = {
        "sky": pf.SkyPatch(1.02, 0.49, 0.04),
        "spindown": pf.Range(-3e-10, 1e-10),
        "second_spindown": pf.Range(-1e-15, 3e-15),
        "orbit": replace(ORBIT, asini=pf.Range(1.9, 2.2)),
        "method": method,
    }
    best = pf.find_candidates(sfts, BAND, keep=1, **space)
    exact = pf.search(sfts, (SOURCE.frequency,) * 2, SKY, methods=method, orbit=ORBIT).snr.item()
    assert 0.7 < best.snr / exact < 1.1  # the sky, the spin and the orbit each lose their part
    assert 1 < pf.upper_limit(sfts, BAND, **space).h0 / SOURCE.h0 < 3
    found = pf.follow_up(sfts, best).isel(candidate=0)
    assert found.survived and abs(found.asini - ORBIT.asini) < 3 * found.asini_error < 0.01


def test_the_map_of_a_search_has_a_dimension_for_each_range(sfts):
    snr = pf.search(sfts, BAND, SKY, orbit=ORBITS, methods=METHODS["coherent"]).snr
    loudest = snr.isel(snr.argmax(...))
    assert abs(loudest.asini - ORBIT.asini) < np.diff(snr.asini)[0]
    assert abs(loudest.t_ascending - ORBIT.t_ascending) < np.diff(snr.t_ascending)[0]


@each_method
def test_a_campaign_finds_what_the_limit_excludes(noise, method, trial_count):
    n_trials = trial_count(30, 400)
    options = {"sky": SKY, "method": method, "orbit": ORBITS}
    limit = pf.upper_limit(noise, BAND, **options).h0.item()
    trials = pf.injection_campaign(noise, BAND, [limit / 3, limit], n_trials, seed=1, **options)
    weak, at_limit = pf.efficiency(trials).efficiency.values[0]
    assert weak < 0.6 and at_limit > 0.95 - 3 * np.sqrt(0.05 * 0.95 / n_trials)
    assert 1.8 < trials.injected_asini.min() < 1.9 and 2.2 < trials.injected_asini.max() < 2.3


def test_a_campaigns_follow_up_fits_the_orbit_unless_told_otherwise(noise):
    def survived(**fit):
        options = {"sky": SKY, "orbit": ORBITS, "follow_up": True, "keep": 1, "seed": 1}
        return pf.injection_campaign(noise, BAND, 3e-24, 3, **options, **fit).survived.sum()

    assert survived() == 3
    assert survived(fit=()) == 0
