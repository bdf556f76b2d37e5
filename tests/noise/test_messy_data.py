"""Searches and limits on data with lines, bumps, glitches, gates and louder neighbours."""

import disturbances as d
import erfa
import numpy as np
import pytest
from benchmarks import messy_data
from disturbances import ASD, GPS, T
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pftoolkit as pf
from pftoolkit.noise.quiet import implausibly_quiet
from pftoolkit.numerics import tails

BAND, SKY, POLE = (99.99, 100.01), [(1.0, 0.4)], (4.7124, 1.1617)
SOURCE = pf.Source(100, *SKY[0], 3e-25, 0.3, 0.2)
BESIDE = {
    **{name: messy_data.CASES[name] for name in ("line", "comb", "bump", "ripple")},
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
    assert 1 < pf.upper_limit(sfts, (99.999, 100.001), place).h0 / source.h0 < 1.6


def noisy_strain(n_sfts, rate=64):
    return ASD * np.sqrt(rate / 2) * np.random.default_rng(0).standard_normal(n_sfts * 64 * rate)


def from_strain(strain):
    return pf.sfts_from_strain(strain, "H1", 64, (20, 30), start=GPS, sample_rate=64)


@given(st.integers(0, 30000), st.integers(205, 9000))
def test_long_runs_of_zeros_are_gaps(begin, length):
    zeros, nans = noisy_strain(12), noisy_strain(12)
    zeros[begin : begin + length], nans[begin : begin + length] = 0, np.nan
    assert from_strain(zeros).identical(from_strain(nans))


def test_short_gates_are_kept_and_a_signal_keeps_its_amplitude():
    strain = np.cos(2 * np.pi * 25 * np.arange(3 * 4096) / 64 + 0.1)
    for gate in [1000, 2000, *range(4300, 8000, 300)]:
        strain[gate : gate + 150] = 0
    with pytest.warns(UserWarning, match="skipped 1 SFT"):
        sfts = from_strain(strain)
    assert (sfts.start - GPS).values.tolist() == [0, 128]
    gated, whole = abs(sfts.strain.sel(frequency=25)).values
    assert gated / whole == pytest.approx(1, abs=0.005)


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


@pytest.mark.parametrize("method", ["circular", "generalized_2", "matched"])
def test_a_veto_in_one_detector_leaves_the_other(sparse, method):
    sfts = pf.inject(sparse, pf.Source(100, *POLE, 1.5e-24, 0.4, 0.3))
    options = {"frequency": (100, 100), "sky": [POLE], "methods": method}
    alone = pf.search(sfts.isel(sft=sfts.detector == "L1"), **options).snr.item()
    vetoed = pf.search(d.line(sfts, 100), veto={"H1": [(99.998, 100.002)]}, **options).snr.item()
    assert vetoed / alone == pytest.approx(1, abs=0.01 if method != "generalized_2" else 0.15)


def test_the_snr_keeps_unit_variance_under_vetoes():
    sfts = d.half_year((100, 101), every=22)
    veto = [(f, f + 0.003) for f in np.arange(100, 101, 0.01)]
    grid = pf.search(sfts, (100.05, 100.95), SKY, methods=["circular", "generalized_2"], veto=veto)
    error = 4 / np.sqrt(grid.sizes["frequency"] / 2)
    assert (abs(grid.snr.mean("frequency")) < error).all()
    assert (abs(grid.snr.std("frequency") - 1) < error / np.sqrt(2)).all()


def test_vetoes_reach_every_result(sparse, tmp_path):
    source = pf.Source(100, *SKY[0], 2e-24, 0.3, 0.2)
    plain = pf.inject(sparse, source)
    sfts = d.line(plain, 100.005, 1000)
    (tmp_path / "H1.txt").write_text("100.005 0 0 1 1 0.0005 0.0005 pump")
    for veto in ({"H1": tmp_path / "H1.txt"}, pf.find_lines(d.line(sparse, 100.005, 1000))):
        limit = pf.upper_limit(sfts, BAND, SKY, veto=veto)
        assert limit.h0 / pf.upper_limit(plain, BAND, SKY).h0 == pytest.approx(1, abs=0.04)
        assert 0 < limit.vetoed_fraction < 0.1
        fit = pf.estimate(sfts, 100, *SKY[0], methods="generalized_2", veto=veto)
        assert abs(fit.h0 - source.h0) < 3 * fit.h0_error and not fit.on_line
    assert pf.estimate(sfts, 100, *SKY[0]).on_line
    one = d.bump(sparse.isel(sft=[0]), 100, 80, 3)
    ratio = pf.noise_psd(one, veto=(99.975, 100.025)).psd.sel(frequency=100).item() / ASD**2
    assert ratio == pytest.approx(1, abs=0.45)


def test_a_wholly_vetoed_band_says_so(sparse):
    veto = [(99.97, 100.03)]
    with pytest.warns(UserWarning, match="wholly vetoed"):
        assert pf.search(sparse, BAND, SKY, veto=veto).snr.isnull().all()
    with pytest.warns(UserWarning, match="wholly vetoed"):
        assert pf.find_candidates(sparse, BAND, veto=veto).sizes["candidate"] == 0
    with pytest.warns(UserWarning, match="wholly vetoed"):
        limit = pf.upper_limit(sparse, BAND, SKY, veto=veto)
    assert (limit.h0, limit.vetoed_fraction) == (np.inf, 1)
    with pytest.raises(ValueError, match="wholly vetoed"):
        pf.estimate(sparse, 100, *SKY[0], veto=veto)
    with pytest.warns(UserWarning, match="veto names V1"):
        pf.search(sparse, BAND, SKY, veto={"V1": veto})


def test_a_louder_neighbour_neither_hides_a_source_nor_echoes():
    loud = pf.Source(50.00234, 5.23, 0.61, 1e-24, 0.8, 0.2)
    weak = pf.Source(50.00296, 5.5, -1.08, 1e-24, 0.0, 0.2)
    sfts = d.half_year((49.96, 50.05), [loud, weak], every=43)
    found = pf.find_candidates(sfts, (50, 50.008), keep=5)
    assert messy_data.follows(found, loud, sfts)[0] and messy_data.follows(found, weak, sfts)[1]
    assert 7 < found.snr[1] < 11 and found.significance[2] < 5


def test_consistency_ranks_a_source_above_a_line(sparse):
    source = pf.Source(100.02, *SKY[0], 1e-24, 0.3, 0.2)
    sfts = d.line(pf.inject(sparse, source), 99.98, 30)
    by_snr = pf.find_candidates(sfts, (99.97, 100.03), keep=3)
    assert by_snr.on_line.values.tolist() == [True, False, False]
    ranked = pf.find_candidates(sfts, (99.97, 100.03), keep=1, rank="consistency")
    assert messy_data.follows(ranked, source, sfts)[0]
    assert 0.8 < ranked.consistent_snr / ranked.snr <= 1
    with pytest.raises(ValueError, match="just one"):
        pf.find_candidates(sfts.isel(sft=slice(9)), BAND, rank="consistency")


def test_the_mirror_position_is_given_only_if_the_data_allow_it():
    def top(frequency, latitude):
        place = erfa.eceq06(erfa.DJ00, 0, 1.0, latitude)
        source = pf.Source(frequency, *place, 1e-24)
        sfts = d.half_year((frequency - 0.2, frequency + 0.2), source, every=43)
        return pf.find_candidates(sfts, (frequency, frequency), [place], keep=1).isel(candidate=0)

    found = top(30, 0.2)
    mirror = erfa.eqec06(erfa.DJ00, 0, found.mirror_ra.item(), found.mirror_dec.item())
    assert mirror == pytest.approx((1.0, -0.2))
    assert np.isnan(top(1000, 0.8).mirror_ra)


def test_refined_errors_cover_from_a_grid_point():
    n, rng, covered = 60, np.random.default_rng(0), []
    for seed in range(n):
        source = pf.Source(100 + rng.random() / T, *SKY[0], 3e-24, 0.2, 0.3)
        sfts = d.half_year((99.94, 100.06), source, every=43, seed=seed)
        place = source.frequency + 0.25 / T, 1.02, 0.38
        fits = [pf.estimate(sfts, *place, methods="generalized_2", refine=x) for x in (False, True)]
        covered.append([abs(x.h0.item() - source.h0) < 2 * x.h0_error.item() for x in fits])
        assert abs(fits[1].frequency - source.frequency) < 0.5 / T
    on_grid, refined = np.mean(covered, axis=0)
    assert on_grid < 0.75 and refined > 0.95 - 3 * np.sqrt(0.95 * 0.05 / n)
