"""The false alarm allows for the size of the search, and sets the default threshold."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pftoolkit as pf
from helpers import verdict_cases
from helpers.disturbances import ASD, GPS
from helpers.random_cases import DAY, as_candidate
from pftoolkit.searches.followup.fitting.false_alarm import NoisePeaks, SearchRecord

SOURCE = pf.Source(100.0, 2.1, -0.5, 2.6e-25, 0.4, 0.3, -2e-10, GPS)


@pytest.fixture(scope="module")
def sfts():
    """The source has a 2F of about 55."""
    run = pf.Observation.contiguous(["H1", "L1"], 240, start=GPS, asd=ASD)
    return pf.simulate_sfts(run, (99.95, 100.05), SOURCE, seed=3)


@pytest.fixture(scope="module")
def directed(sfts):
    options = {"spindown": -2e-10, "method": pf.Coherent(5 * DAY)}
    return pf.find_candidates(sfts, (99.9999, 100.0001), [(2.1, -0.5)], 1, **options)


def test_a_faint_source_survives_a_small_search_and_not_a_huge_one(sfts, directed):
    small = pf.follow_up(sfts, directed)
    assert small.survived and 45 < small.two_f < 70
    assert 0 < small.false_alarm <= 2 * directed.band_false_alarm < 1e-4

    as_if_huge = directed.drop_vars("band_false_alarm").assign_coords(run_n_templates=10**12)
    huge = pf.follow_up(sfts, as_if_huge)
    assert huge.verdict == "faded" and huge.false_alarm == 1 and np.isnan(huge.ra_error)
    assert pf.follow_up(sfts, as_if_huge, least_two_f=40).survived


def test_given_thresholds_must_each_be_met(sfts, directed):
    for options, survives in [
        ({"least_two_f": 70}, False),
        ({"false_alarm": 1e-20}, False),
        ({"least_two_f": 40, "false_alarm": 1e-20}, False),
        ({"least_two_f": 40, "false_alarm": 1e-3}, True),
    ]:
        assert pf.follow_up(sfts, directed, **options).survived == survives, options
    with pytest.raises(ValueError, match="false_alarm must be a fraction"):
        pf.follow_up(sfts, directed, false_alarm=5)


def test_a_searchs_significance_does_not_carry_over_to_other_data(sfts, directed):
    noise = pf.simulate_sfts(pf.observation_from_sfts(sfts), (99.95, 100.05), seed=4)
    result = pf.follow_up(noise, directed)
    assert result.verdict == "faded" and result.false_alarm > 0.1


def test_a_faint_survivor_of_an_unknown_search_is_warned_of(sfts, recwarn):
    own = as_candidate(SOURCE)
    with pytest.warns(UserWarning, match="counts no search"):
        assert pf.follow_up(sfts, own, length=5 * DAY).survived
    assert pf.follow_up(sfts, own.assign_attrs(n_templates=10), length=5 * DAY).survived
    assert not [x for x in recwarn if "counts no search" in str(x.message)]


def test_noise_is_below_p_in_at_most_about_p_of_searches(trial_count):
    count = trial_count(10, 200)
    trials = [verdict_cases.directed_noise(seed, days=(1, 4)) for seed in range(count)]
    least = np.array([trial.followed.false_alarm.min() for trial in trials])
    for p in (0.01, 0.1, 0.9):
        n_below = np.sum(least < p)
        assert stats.binom.ppf(1e-3, count, p / 3) <= n_below <= stats.binom.isf(1e-3, count, p), p


@given(st.floats(0, 300), st.floats(0, 12), st.floats(4.1, 1e4), st.floats(0, 3))
def test_the_chance_falls_with_two_f_and_is_at_least_one_templates(two_f, size, degrees, finer):
    noise = NoisePeaks(SearchRecord(10**size, 100), np.full(4, 10**finer), degrees)
    chance = noise.false_alarm(two_f)
    assert stats.chi2.sf(two_f, 4) <= chance <= 1
    assert noise.false_alarm(two_f + 5) <= chance
