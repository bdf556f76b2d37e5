"""Searches and limits on data with lines, bumps, glitches and quiet SFTs."""

import numpy as np
import pytest
from scipy import stats

import pftoolkit as pf
from helpers import disturbances as d
from helpers import messy_cases
from pftoolkit.data.noise.normalising import implausibly_quiet
from pftoolkit.support.numerics import tails

BAND = (99.99, 100.01)
SKY = [(1.0, 0.4)]
POLE = (4.7124, 1.1617)
SOURCE = pf.Source(100, *SKY[0], 3e-25, 0.3, 0.2)
BESIDE = {
    **{name: messy_cases.CASES[name] for name in ("line", "comb", "bump", "ripple")},
    "wide bump": lambda x: d.bump(x, 100.035, 30),
    "notch": lambda x: d.bump(x, 100.03, 20, 0.1),
    "wandering line": lambda x: d.wandering_line(x, 100.035, 15),
}


@pytest.fixture(scope="module")
def clean():
    return d.half_year((99.92, 100.08), SOURCE)


@pytest.fixture(scope="module")
def sparse():
    return d.half_year((99.9, 100.1), every=22)


@pytest.mark.parametrize("name", BESIDE)
def test_a_feature_that_no_track_touches_changes_nothing(clean, name):
    limits = [pf.upper_limit(x, BAND, SKY) for x in (clean, BESIDE[name](clean))]
    snrs = [pf.search(x, BAND, SKY).snr.median() for x in (clean, BESIDE[name](clean))]
    assert abs(snrs[1] - snrs[0]) < 0.3
    assert limits[1].h0 / limits[0].h0 == pytest.approx(1, abs=0.07) and limits[1].h0 > SOURCE.h0
    assert not limits[1].on_line and not limits[1].non_gaussian


def test_glitches_and_ripple_leave_the_snr_at_zero():
    noise = d.half_year((99.85, 100.15))
    for sfts in (d.glitches(noise), d.ripple(noise)):
        grid = pf.search(sfts, (99.92, 100.08), SKY, methods=["circular", "stackslide"])
        assert (abs(grid.snr.mean(["sky", "spindown", "frequency"])) < 0.15).all()
        assert 2 < grid.significance.max() < 4.5


def test_what_cannot_be_put_right_is_flagged(clean):
    sfts = d.wandering_line(clean, 100.0, 80)
    limit = pf.upper_limit(sfts, BAND, SKY)
    assert limit.non_gaussian and limit.h0 > SOURCE.h0
    assert pf.search(sfts, BAND, SKY).non_gaussian.all()
    found = pf.find_candidates(sfts, BAND, SKY, keep=3)
    assert found.non_gaussian.any() and (found.on_line | found.non_gaussian).all()
    assert not pf.find_candidates(clean, BAND, SKY, keep=5).non_gaussian.any()


@pytest.mark.parametrize("offset", [0, 0.3])
def test_a_source_at_the_ecliptic_pole_is_not_absorbed(offset):
    source = pf.Source(100, POLE[0], POLE[1] - offset, 5e-25, 0.3, 0.2)
    sfts, place = d.half_year((99.92, 100.08), source, every=2), [(source.ra, source.dec)]
    fit = pf.estimate(sfts, 100, *place[0], methods="generalized_2")
    assert abs(fit.h0 - source.h0) < 2.5 * fit.h0_error < 0.2 * source.h0
    assert 1 < pf.upper_limit(sfts, (99.999, 100.001), place).h0 / source.h0 < 1.65


@pytest.mark.parametrize("gain", [1e-7, 0.3])
def test_a_few_quiet_sfts_do_not_take_over(sparse, gain):
    sfts = pf.inject(sparse, pf.Source(100, *SKY[0], 1.5e-24))
    quiet = np.isin(np.arange(sfts.sizes["sft"]), [7, 100, 500])
    gated = d.with_strain(sfts, np.where(quiet[:, None], gain * sparse.strain, sfts.strain))
    with pytest.warns(UserWarning, match="dropped 3 of 798 SFTs that are implausibly quiet"):
        limit = pf.upper_limit(gated, BAND, SKY)
    assert limit.h0 / pf.upper_limit(sfts.isel(sft=~quiet), BAND, SKY).h0 == pytest.approx(1, 1e-3)
    assert pf.noise_psd(gated).sizes["sft"] == 798


def test_ordinary_changes_in_noise_are_not_implausible():
    rng = np.random.default_rng(0)
    improving = np.where(np.arange(2000) < 1800, 1, 0.1) * rng.lognormal(0, 0.1, 2000)
    for level in (improving, 10 ** rng.uniform(0, 2, 2000), 1 + rng.pareto(0.5, 2000)):
        assert not implausibly_quiet(level).any()


def test_significance_holds_when_three_terms_dominate():
    weights = np.r_[np.full(3, 6.0), np.ones(100)] / np.sqrt(208)
    rng, n = np.random.default_rng(0), 4_000_000
    snr = weights[0] * (rng.gamma(3, size=n) - 3) + weights[-1] * (rng.gamma(100, size=n) - 100)
    expected = n * stats.norm.sf(4)
    passed = np.sum(tails.sum_significance(snr[None], weights[None], 2.0) > 4)
    assert abs(passed - expected) < 4 * np.sqrt(expected)
