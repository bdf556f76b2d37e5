"""A `WeightedSum` with a transform, from the Monte Carlo to a campaign."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pftoolkit as pf
from helpers import disturbances, ideas
from helpers.batches import LOSS_FREE
from helpers.ideas import CLIPPED, COUNT, HOUGH, circular_weights

CHANCE = np.exp(-1.6)
AS_IT_IS = pf.WeightedSum("as it is", circular_weights, lambda power: power)
GATED = pf.WeightedSum("gated", circular_weights, lambda power: power * (power < 6))
BAND, PATCH = (100, 100.01), pf.SkyPatch(1.0, 0.5, 0.2)


def test_a_simulated_count_is_binomial(week):
    n = 100000
    trials = pf.simulate(week, 0.5, 1, 1, n, COUNT, seed=1)
    counts, law = trials.noise_statistic.values.ravel(), stats.binom(336, CHANCE)
    edges = np.r_[-1, 48:90, 337] + 0.5
    assert (
        stats.chisquare(np.histogram(counts, edges)[0], n * np.diff(law.cdf(edges))).pvalue > 1e-3
    )
    assert pf.efficiency(trials).threshold.item() == law.isf(0.01)


@pytest.mark.parametrize("n_sfts", [48, 336, 5000])
def test_a_predicted_count_has_the_binomial_thresholds(n_sfts):
    rates, run = np.array([1e-2, 1e-5, 1e-10, 1e-20]), pf.Observation.contiguous("H1", n_sfts)
    found = pf.predict_efficiency(run, 0.5, 1, COUNT, false_alarm=rates).threshold.values.ravel()
    tail = stats.binom.sf(np.arange(n_sfts + 1), n_sfts, CHANCE)
    assert found == pytest.approx(
        [np.argmax(tail <= rate) for rate in rates], abs=0.01 + n_sfts // 5000
    )


def test_a_predicted_count_has_the_binomial_efficiency():
    """At the pole, circular polarization gives every SFT the same power."""
    run, amplitude = pf.Observation.contiguous("H1", 100), np.array([0, 0.7, 1, 1.5, 30])
    response = np.sum(np.square(pf.antenna_pattern("H1", 1e9, 0, np.pi / 2, 0)))
    curves = pf.predict_efficiency(run, np.pi / 2, amplitude, COUNT, cos_iota=1, **LOSS_FREE)
    chance = stats.ncx2.sf(3.2, 2, amplitude**2 * response)
    expected = stats.binom.sf(round(curves.threshold.item()), 100, chance)
    assert curves.efficiency.values.ravel() == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize("rule", ["pooled", "per_template"])
def test_predictions_agree_with_simulations(network, rule):
    plus = pf.WeightedSum("plus", lambda f_plus, f_cross, noise: f_plus**2 / noise, np.log1p)
    methods, amplitude = [HOUGH, COUNT, CLIPPED, GATED, plus], [0, 1.5, 3, 20]
    trials = pf.simulate(network, 0.2, amplitude, 10000, 40000, methods, seed=1)
    found = pf.efficiency(trials, threshold=rule, confidence=0.9999)
    predicted = pf.predict_efficiency(network, 0.2, amplitude, methods, threshold=rule).efficiency
    assert (
        (found.efficiency_lower - 0.005 < predicted) & (predicted < found.efficiency_upper + 0.005)
    ).all()


@settings(max_examples=8)
@given(st.sampled_from([30, 336, 3000]), st.floats(0, 1), st.floats(-1.5, 1.5))
def test_the_power_itself_is_predicted_as_without_a_transform(n_sfts, spread, declination):
    run = pf.Observation.contiguous("H1", n_sfts, asd=np.logspace(0, spread / 2, n_sfts))
    amplitude = np.array([2, 4, 6]) * (336 / n_sfts) ** 0.25
    both = pf.predict_efficiency(
        run, declination, amplitude, [AS_IT_IS, "circular"], false_alarm=[1e-2, 1e-12]
    )
    assert abs(both.efficiency.diff("method")).max() < 0.01


def test_a_logarithm_never_meets_a_power_of_zero(week):
    method = pf.WeightedSum("log", np.ones(336), np.log)
    found = pf.simulate(week, 0.5, 0, 1, 10**5, method, seed=1).noise_statistic
    error = np.pi * np.sqrt(336 / 6 / found.size)
    assert found.mean() == pytest.approx(-336 * np.euler_gamma, abs=4 * error)
    assert np.isfinite(method.transform(np.array([0.0, -1e-7]))).all()


def test_a_count_that_cannot_be_so_rare_finds_nothing():
    run = pf.Observation.contiguous("H1", 10)
    curves = pf.predict_efficiency(run, 1.0, 100, [HOUGH, COUNT], false_alarm=[1e-3, 1e-9])
    assert curves.efficiency.squeeze().values == pytest.approx(np.array([[1, 1], [0, 0]]), abs=0.01)


@pytest.fixture(scope="module")
def wide(network):
    return pf.simulate_sfts(network, (99.9, 110.1), seed=3)


@pytest.mark.parametrize("options", [{}, {"median_bins": 21}, {"veto": [(104, 104.002)]}])
def test_a_search_is_calibrated_in_noise(wide, options):
    places = [(1.0, 0.5), (4.0, -0.2)]
    found = pf.search(
        wide, (100, 110), places, methods=[HOUGH, CLIPPED, GATED], oversample=1, **options
    )
    snr, sigmas = (found[name].values.reshape(3, -1) for name in ("snr", "significance"))
    n = snr.shape[1]
    assert np.abs(snr.mean(axis=1)).max() < 4 / np.sqrt(n)
    assert snr.std(axis=1) == pytest.approx(1, abs=0.005 + 4 / np.sqrt(2 * n))
    for level in (1, 2, 3):
        expected = n * stats.norm.sf(level)
        margin = 4 * np.sqrt(expected) + 0.02 * expected
        assert np.sum(sigmas > level, axis=1) == pytest.approx(expected, abs=margin)


def test_the_significance_of_a_count_is_binomial(week):
    """Over a running median the chance is a little lower. A search measures it to 0.03 sigmas."""
    sfts = pf.simulate_sfts(week, (99.5, 100.5), seed=1)
    power = np.random.default_rng(0).exponential(size=(100000, 101))
    ratio = power / np.median(power, axis=1, keepdims=True)
    law = stats.binom(336, np.mean(ratio > 1.6 * ratio.mean()))
    for h0 in (0.02, 0.04, 0.06):
        source = pf.Source(100, 1.0, 0.5, h0)
        loud = pf.inject(sfts, source)
        count = (pf.along_track(loud, source).power > 1.6).sum().item()
        found = pf.search(loud, (100, 100), [(1.0, 0.5)], methods=COUNT).significance.item()
        assert found == pytest.approx(stats.norm.isf(law.sf(count - 1)), abs=0.15, rel=0.02)


def test_heavy_tails_leave_a_counts_snr_at_zero(wide):
    strain = ideas.heavy_tails(wide.strain.values, np.random.default_rng(1))
    sfts = disturbances.with_strain(wide, strain)
    found = pf.search(sfts, (100, 110), [(1.0, 0.5)], methods=[HOUGH, "circular"], oversample=1)
    snr = found.snr.values.reshape(2, -1)
    assert abs(snr[0].mean()) < 4 / np.sqrt(snr.shape[1]) and 0.9 < snr[0].std() < 1.02
    assert snr[1].std() > 1.3


def test_the_power_itself_is_searched_as_without_a_transform(loud):
    methods, place = [AS_IT_IS, "circular"], {"sky": pf.SkyPatch(1.0, 0.4, 0.05)}
    ours, usual = pf.search(loud, (99.99, 100.01), **place, methods=methods).snr.values
    assert np.abs(ours - usual).max() < 0.1 + 0.02 * usual.max()
    ours, usual = (pf.upper_limit(loud, (99.99, 100.01), **place, method=x) for x in methods)
    for name in ("h0", "h0_circular", "h0_worst_case"):
        assert ours[name] / usual[name] == pytest.approx(1, abs=0.025)


@pytest.mark.filterwarnings("ignore:the transform")
@pytest.mark.parametrize("n_sfts", [60, 400])
def test_a_limit_is_where_95_percent_of_sources_pass(n_sfts, trial_count):
    """At one known template, a limit has no slack, so it shows how a count levels off."""
    run, n = pf.Observation.contiguous("H1", n_sfts), trial_count(80, 1000)
    source = pf.Source(100, 0, 0.5, 0.45 / n_sfts**0.25, cos_iota=0.3)
    sfts = pf.simulate_sfts(run, (99.5, 100.5), source, seed=1)
    limit = pf.upper_limit(sfts, source, method=HOUGH)
    signal = pf.Source(100, 0, 0.5, limit.h0_circular.item())
    snr = [
        pf.search(x, (100, 100), [(0, 0.5)], methods=HOUGH).snr.item()
        for x in (pf.simulate_sfts(run, (99.92, 100.08), signal, seed) for seed in range(n))
    ]
    sigmas = (np.mean(snr) - limit.loudest_snr.item()) / np.std(snr)
    assert sigmas == pytest.approx(1.645, abs=4 * 1.5 / np.sqrt(n))


@pytest.mark.parametrize("method", [HOUGH, CLIPPED], ids=lambda method: method.name)
def test_a_limit_is_tight_or_says_that_it_is_not(method, recwarn):
    """At 1 kHz the track crosses many bins, so it has the bin losses that `simulate` draws."""
    run, amplitude = pf.Observation.contiguous("H1", 100), np.geomspace(2, 100, 40)
    trials = pf.simulate(
        run, 0, amplitude, methods=method, frequency=1000, frequency_mismatch=0, seed=1
    )
    noise = trials.noise_statistic
    passed = ((trials.statistic - noise.mean()) / noise.std()).quantile(0.05, "trial").squeeze()
    is_flagged = []
    for h0 in (0.06, 0.08, 0.12, 0.16, 0.25):
        recwarn.clear()
        source = pf.Source(1000, 0, 0, h0, cos_iota=0.5)
        sfts = pf.simulate_sfts(run, (999.6, 1000.4), source, seed=1)
        limit = pf.upper_limit(sfts, source, method=method)
        exact = np.interp(limit.loudest_snr, passed, amplitude) / np.sqrt(1800)
        is_flagged.append(any("loose or infinite" in str(x.message) for x in recwarn))
        assert limit.h0 > 0.97 * exact
        assert limit.h0 < 1.1 * exact or is_flagged[-1]
    assert not any(is_flagged[:2]) and is_flagged[-1]


def test_a_loud_source_is_one_candidate_and_leaves_no_limit(noise):
    sources = [pf.Source(100.005, 1.0, 0.5, 5e-23), pf.Source(100.06, 1.05, 0.5, 1.5e-24)]
    sfts = pf.inject(noise, sources)
    found = pf.find_candidates(sfts, (100, 100.07), PATCH, 4, method=HOUGH)
    assert (found.band_false_alarm < 1e-4).values.tolist() == [True, True, False, False]
    assert found.frequency[:2].values == pytest.approx([100.005, 100.06], abs=0.003)
    assert pf.follow_up(sfts, found.isel(candidate=[1])).survived.item()
    with pytest.warns(UserWarning, match="'hough' levels off"):
        assert pf.upper_limit(sfts, BAND, PATCH, method=HOUGH).h0 == np.inf
    with pytest.warns(UserWarning, match="'hough' levels off.*vetoes"):
        pf.upper_limit(sfts, BAND, PATCH, method=HOUGH, veto=[(100.002, 100.003)])


def test_a_campaign_finds_what_was_planned(network, noise):
    plan = pf.search_cost(network, BAND, PATCH, method=HOUGH)
    options = {"sky": PATCH, "seed": 1, "threshold": plan["snr_threshold"]}
    trials = pf.injection_campaign(noise, BAND, plan["h0"], 200, HOUGH, **options)
    assert pf.efficiency(trials).efficiency.item() == pytest.approx(0.9, abs=4 * 0.3 / np.sqrt(200))


@pytest.mark.filterwarnings("ignore:.*levels off")
def test_what_cannot_be_trusted_is_flagged(noise, week):
    with pytest.warns(UserWarning, match="'gated' falls at high power"):
        pf.upper_limit(noise, BAND, PATCH, method=GATED)
    with pytest.warns(UserWarning, match="so few SFTs count"):
        pf.predict_efficiency(week, 0, 3, pf.WeightedSum("x", np.ones(336), lambda p: p > 7))
    squared = pf.WeightedSum("squared", circular_weights, np.square)
    assert 0.5 < pf.efficiency(pf.simulate(week, 0.5, 3, methods=squared, seed=1)).efficiency < 1
    for call in (
        lambda: pf.predict_efficiency(week, 0, 3, squared),
        lambda: pf.search(noise, BAND, PATCH, methods=squared),
    ):
        with pytest.raises(ValueError, match="'squared' rises faster than the power"):
            call()


@pytest.mark.parametrize(
    "transform, cause",
    [
        (1.6, "needs a function"),
        (lambda power: power[999999], "raised IndexError"),
        (lambda power: power.sum(), "returned the shape"),
        (lambda power: power * np.nan, "returned NaN"),
        (lambda power: power / power.max(), "depends on the others"),
        (lambda power: power < 0, "the same number"),
    ],
)
def test_bad_transforms(transform, cause):
    with pytest.raises(ValueError, match=f"the transform of 'x' .*{cause}"):
        pf.WeightedSum("x", circular_weights, transform)
