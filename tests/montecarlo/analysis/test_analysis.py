import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pftoolkit as pf
from pftoolkit.montecarlo.analysis import thresholds
from pftoolkit.montecarlo.analysis.efficiencies import monotone_curve


def normal_trials(rng, shifts, n_trials=3000, n_noise=1500, correlation=0.9):
    """Two methods whose statistics are correlated normals, so that the truth is known."""

    def draw(n):
        return rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], n).T

    return xr.Dataset(
        {
            "statistic": (
                ("method", "declination", "amplitude", "trial"),
                (draw(n_trials) + np.c_[shifts])[:, None, None],
            ),
            "noise_statistic": (("method", "declination", "noise_trial"), draw(n_noise)[:, None]),
        },
        {"method": ["a", "b"], "declination": [0.0], "amplitude": [1.0]},
        {"psd": 1.0, "t_sft": 1800.0},
    )


def test_intervals_cover_although_the_threshold_error_dominates():
    rng, n, shifts = np.random.default_rng(0), 400, [2.6, 2.3]
    truth, covered = stats.norm.sf(stats.norm.isf(0.02) - np.array(shifts)), np.zeros(2)
    for _ in range(n):
        trials = normal_trials(rng, shifts)
        curve, gap = pf.efficiency(trials, 0.02).squeeze(), pf.compare(trials, "a", "b", 0.02)
        covered[0] += curve.efficiency_lower[0] < truth[0] < curve.efficiency_upper[0]
        covered[1] += (
            gap.difference_lower.item() < truth[0] - truth[1] < gap.difference_upper.item()
        )
    assert covered / n == pytest.approx(0.95, abs=3.5 * np.sqrt(0.95 * 0.05 / n))


def test_efficiency_counts_above_the_noise_quantile_in_any_block_size(small_trials, monkeypatch):
    level = np.sort(small_trials.noise_statistic, axis=-1)[..., -21]
    expected = (small_trials.statistic.values > level[..., None, None]).mean(axis=-1)
    assert np.array_equal(pf.efficiency(small_trials).efficiency, expected)
    monkeypatch.setattr(thresholds, "_BLOCK_VALUES", 65)
    assert np.array_equal(pf.efficiency(small_trials).efficiency, expected)


@pytest.mark.parametrize("method", ["linear", "generalized_1", "linear_ml", "generalized_1_ml"])
def test_per_template_moments_match_the_noise(week, method):
    n = 20000
    trials = pf.simulate(week, 0, 0, 1, n, method, seed=1, psi=np.pi / 8, psi_mismatch=0).squeeze()
    moments = trials.sel(psi_node=np.pi / 8, method="nearest")
    z = ((trials.noise_statistic - moments.null_mean) / moments.null_std).values
    assert abs(z.mean()) < 4 / np.sqrt(n) and abs(z.std() - 1) < 4 / np.sqrt(n)


def test_a_selection_gives_the_same_curve(small_trials):
    cell = {"method": "linear", "declination": 0.8, "amplitude": 2}
    whole = pf.efficiency(small_trials, threshold="per_template").efficiency.sel(cell)
    assert (
        pf.efficiency(small_trials.sel(cell), threshold="per_template").efficiency.item() == whole
    )


def test_an_unresolved_false_alarm_rate_names_the_trials_needed(small_trials):
    with pytest.raises(ValueError, match="n_noise_trials = 100000 "):
        pf.efficiency(small_trials, false_alarm=1e-4)


@given(st.lists(st.floats(0, 1), min_size=2, max_size=12))
def test_smooth_curves_never_fall(values):
    curve = monotone_curve(np.arange(len(values)), np.array(values))
    assert np.diff(curve(np.linspace(0, len(values) - 1, 99))).min() > -1e-12


def test_sensitivity_inverts_the_curve_and_gives_strain_units():
    observation = pf.Observation.contiguous("H1", 336, asd=4e-24)
    curves = pf.predict_efficiency(observation, 0.5, np.arange(1, 5, 0.25), "circular")
    result = pf.sensitivity(curves).squeeze()
    assert pf.predict_efficiency(
        observation, 0.5, result.amplitude, "circular"
    ).efficiency.item() == pytest.approx(0.9, abs=1e-3)
    assert result.h0.item() / 4e-24 == pytest.approx(result.amplitude.item() / np.sqrt(1800))
    assert result.depth.item() == pytest.approx(4e-24 / result.h0.item())
    with pytest.warns(UserWarning, match="do not cross"):
        assert np.isnan(pf.sensitivity(curves.isel(amplitude=[0, 1])).amplitude).all()


@pytest.mark.parametrize(
    "case, dec, options",
    [
        ("week", 0.0, {}),
        ("network", 1.0, {"ra": 2.0}),
        (
            "week",
            0.3,
            {"cos_iota": 0.2, "psi": 0.4, "frequency_mismatch": 0, "bin_mismatch": False},
        ),
        (12, 0.5, {}),
        (4000, 0.0, {}),
    ],
)
def test_prediction_is_within_a_hundredth_of_simulation(request, case, dec, options):
    observation = (
        request.getfixturevalue(case)
        if isinstance(case, str)
        else pf.Observation.contiguous("H1", case)
    )
    amplitude = np.array([1, 2, 3, 5]) * (336 / len(observation)) ** 0.25
    trials = pf.simulate(
        observation, dec, amplitude, 60000, 400000, seed=1, estimates=None, **options
    )
    for rule in ("pooled", "per_template"):
        simulated = pf.efficiency(trials, 0.03, rule).efficiency
        predicted = pf.predict_efficiency(
            observation, dec, amplitude, false_alarm=0.03, threshold=rule, **options
        ).efficiency
        assert abs(predicted - simulated).max() < 0.01


@pytest.mark.parametrize("n_sfts", [1, 10, 336, 20000])
@pytest.mark.parametrize("rate", [1e-2, 1e-8, 1e-15])
def test_stackslides_threshold_has_scipys_tail(n_sfts, rate):
    curves = pf.predict_efficiency(
        pf.Observation.contiguous("H1", n_sfts), 0, 0, "stackslide", false_alarm=rate
    )
    assert stats.gamma.sf(curves.threshold.item(), n_sfts) == pytest.approx(rate, rel=0.01, abs=0)


@pytest.mark.parametrize("rate", [1e-3, 1e-15])
def test_unequal_weights_have_the_tail_of_an_exact_inversion(network, rate):
    weights = 1 / network.asd**4 * network.psd**2
    level = pf.predict_efficiency(
        network, 0, 0, [pf.WeightedSum("w", weights)], false_alarm=rate
    ).threshold.item()
    grid = np.linspace(0, 0.99, 200)[1:] / weights.max()
    saddle = grid[np.argmin([-np.log1p(-weights * t).sum() - t * level for t in grid])]
    t = saddle + 1j * np.linspace(-20, 20, 4001) / np.linalg.norm(weights)
    integrand = np.exp(-np.log1p(-np.outer(t, weights)).sum(axis=1) - t * level) / t
    assert np.trapezoid(integrand.real, t.imag) / (2 * np.pi) == pytest.approx(
        rate, rel=0.02, abs=0
    )


@pytest.mark.parametrize("rule", ["pooled", "per_template"])
def test_no_signal_is_found_at_the_false_alarm_rate(week, rule):
    curves = pf.predict_efficiency(week, 0, 0, false_alarm=1e-12, threshold=rule)
    assert curves.efficiency.values == pytest.approx(1e-12, rel=1e-3, abs=0)


def test_bad_input(week, small_trials):
    for call, cause in [
        (lambda: pf.predict_efficiency(week, 0, 1, "matched"), "not a weighted sum"),
        (lambda: pf.predict_efficiency(week, 0, 1, false_alarm=0), "false_alarm"),
        (lambda: pf.efficiency(small_trials, threshold="each"), "'pooled', 'per_template'"),
        (lambda: pf.efficiency(pf.efficiency(small_trials)), "from simulate"),
        (lambda: pf.sensitivity(pf.efficiency(small_trials), 90), "efficiency must be a fraction"),
        (lambda: pf.compare(small_trials, "circular", "hough"), "two different methods"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
