"""The methods beyond the paper's five."""

import pickle

import numba
import numpy as np
import pytest
from scipy import special, stats

import pftoolkit as pf
from helpers import twins
from helpers.batches import LOSS_FREE, batch_of, power_of


def hough(power, f_plus, f_cross, noise):
    return np.sum((f_plus**2 + f_cross**2) / noise * (power > 1.6))


def h90(trials):
    result = pf.sensitivity(pf.efficiency(trials))["amplitude"]
    return dict(zip(result.method.values, result.values, strict=True))


def test_g_lifts_the_generalized_methods_to_circular(week):
    methods = [
        "circular",
        "circular_ml",
        "generalized_1",
        "generalized_1_ml",
        "generalized_2",
        "generalized_2_ml",
    ]
    found = h90(pf.simulate(week, 0, [2.5, 3, 3.5, 4, 5], 20000, 100000, methods, seed=1))
    assert found["circular_ml"] == found["circular"]  # one is a rising function of the other
    for name in ("generalized_1", "generalized_2"):
        assert found[name] > 1.2 * found["circular"]
        assert found[f"{name}_ml"] == pytest.approx(found["circular"], rel=0.03)


def test_psi_grid_is_the_largest_standardised_snr(network):
    setup, batch = batch_of(network, 2.0, 200)
    patterns, excess = setup.patterns, power_of(batch, len(network)) - 1
    plus, cross = twins.patterns_squared(patterns.a, patterns.b, np.pi / 8 * np.arange(4))
    weights = np.vstack([plus, plus[0] + cross[0]]) / patterns.noise
    snr = excess @ weights.T / np.linalg.norm(weights, axis=1)
    assert pf.PsiGrid().prepare(setup)(batch) == pytest.approx(snr.max(axis=1), abs=1e-4)
    assert pf.PsiGrid(circular=False).prepare(setup)(batch) == pytest.approx(
        snr[:, :4].max(axis=1), abs=1e-4
    )


def test_optimal_is_scipys_likelihood_ratio(network):
    cos_iota, psi = np.tile([0.2, 0.9], 10), 0.3
    setup, batch = batch_of(network, 2.0, 20, cos_iota=cos_iota, psi=psi, **LOSS_FREE)
    patterns, power = setup.patterns, power_of(batch, len(network))
    plus, cross = twins.patterns_squared(patterns.a, patterns.b, np.array(psi))
    ratios = []
    for x in (0.2, 0.9):
        signal = 0.5 * 1.5**2 * ((1 + x**2) ** 2 / 4 * plus + x**2 * cross) / patterns.noise
        ratios.append(
            (stats.ncx2.logpdf(2 * power, 2, 2 * signal) - stats.chi2.logpdf(2 * power, 2)).sum(
                axis=1
            )
        )
    expected = special.logsumexp(ratios, axis=0) - np.log(2)
    assert pf.Optimal(1.5).prepare(setup)(batch) == pytest.approx(expected, abs=1e-3)


def test_optimal_averages_to_one_in_noise(week):
    """True of a likelihood ratio, and of little else."""
    ratio = np.exp(
        pf.simulate(week, 0.5, 0, 1, 6000, [pf.Optimal(0.7)], seed=1).noise_statistic.values
    )
    assert ratio.mean() == pytest.approx(1, abs=4 * ratio.std() / np.sqrt(ratio.size))


def test_optimals_quadrature_has_converged(week):
    methods = [pf.Optimal(2.5, (n, n, n - 2), name=str(n)) for n in (4, 8, 16)]
    coarse, default, fine = pf.simulate(
        week, 0, 1.5, 300, 1, methods, seed=1
    ).statistic.values.reshape(3, -1)
    near_threshold = (fine > -1) & (fine < 4)
    errors = [np.abs(x - fine)[near_threshold].max() for x in (coarse, default)]
    assert errors[1] < 0.01 and errors[1] < errors[0] / 5


def test_optimals_weak_signal_limit_is_circular_powerflux(week):
    methods = ["circular", pf.Optimal(0.1)]
    values = pf.simulate(week, 0, 0, 1, 1000, methods, seed=1, **LOSS_FREE).noise_statistic.values[
        :, 0
    ]
    assert np.corrcoef(values)[0, 1] > 0.9999


def test_nothing_that_ignores_the_template_psi_beats_optimal(week):
    rivals = [
        "stackslide",
        "circular",
        "generalized_2",
        "generalized_2_ml",
        "powerflux",
        "linear_grid",
    ]
    trials = pf.simulate(week, 0, [1, 2, 3, 4], 5000, 30000, ["optimal", *rivals], seed=2)
    for rival in rivals:
        assert (pf.compare(trials, "optimal", rival, confidence=0.999).difference_upper >= 0).all()
    assert (pf.compare(trials, "optimal", "circular").difference_lower > 0).any()


def test_matched_beats_circular_by_twelve_percent(week):
    trials = pf.simulate(
        week,
        np.radians([0, 45]),
        [1.7, 2.1, 2.5, 2.9, 3.4, 4],
        6000,
        40000,
        ["circular", "matched"],
        seed=3,
    )
    found = h90(trials)
    assert np.all(found["matched"] < 0.88 * found["circular"])


def test_matched_recovers_the_power_that_the_kernel_holds(week):
    options = {"seed": 1, "cos_iota": 1.0, "frequency_mismatch": 0}
    leaky = pf.simulate(week, 0.5, 300, 20, 1, "matched", **options).statistic
    whole = pf.simulate(week, 0.5, 300, 20, 1, "matched", bin_mismatch=False, **options).statistic
    expected = (
        (np.sinc(np.linspace(-0.5, 0.5, 1001)[:, None] + np.arange(-5, 6)) ** 2).sum(axis=1).mean()
    )
    assert float((leaky / whole).mean()) == pytest.approx(expected, abs=0.003)


def test_user_methods_see_the_same_noise_as_the_built_in_ones(network):
    methods = [
        "stackslide",
        "circular",
        "linear",
        pf.Statistic("sum", numba.njit(lambda power, f_plus, f_cross, noise: power.sum())),
        pf.WeightedSum(
            "circ",
            lambda fp, fx, noise: (
                4 * (fp**2 + fx**2) / noise / np.sum((fp**2 + fx**2) ** 2 / noise**2)
            ),
        ),
        pf.WeightedSum("lin", lambda fp, fx, noise: 2 * fp**2 / noise / np.sum(fp**4 / noise**2)),
        pf.WeightedSum("ones", np.ones(len(network))),
    ]
    trials = pf.simulate(network, 0.2, 2, 2000, 2000, methods, seed=1)
    for name in ("statistic", "noise_statistic"):
        assert trials[name].values[3:] == pytest.approx(trials[name].values[[0, 1, 2, 0]], rel=1e-5)
    for curves in (
        pf.efficiency(trials, threshold="per_template"),
        pf.predict_efficiency(network, 0.2, 2, methods[1:3] + methods[4:6]),
    ):
        found = curves.efficiency.squeeze().to_series()
        assert found[["circ", "lin"]].values == pytest.approx(
            found[["circular", "linear"]].values, abs=1e-3
        )


def test_per_template_moments_of_a_function_are_fitted_to_the_noise(week):
    own = pf.Statistic("own", lambda power, f_plus, f_cross, noise: np.sum(f_plus**2 * power))
    trials = pf.simulate(week, 0, 3, 5000, 20000, ["linear", own], seed=1)
    built_in, fitted = pf.efficiency(trials, threshold="per_template").efficiency.values.ravel()
    assert fitted == pytest.approx(built_in, abs=3 / np.sqrt(5000) * 0.35)


def test_hough_works_end_to_end(week, tmp_path):
    method = pickle.loads(pickle.dumps(pf.Statistic("hough", hough)))
    pf.save(pf.simulate(week, 0.5, [1, 2], methods=["circular", method], seed=1), tmp_path / "x.nc")
    trials = pf.load(tmp_path / "x.nc")
    assert (pf.compare(trials, "circular", "hough").difference_lower > 0).all()
    assert (
        "hough" in pf.plot.efficiency(pf.efficiency(trials)).axes[0].get_legend_handles_labels()[1]
    )


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda: pf.Statistic("x", lambda power: 1.0), "'x' .* raised TypeError.*must take"),
        (lambda: pf.Statistic("x", lambda p, a, b, n: p), "'x' .* returned the shape"),
        (lambda: pf.Statistic("x", lambda p, a, b, n: p[999]), "'x' .* raised IndexError"),
        (lambda: pf.Statistic("x", lambda p, a, b, n: np.nan), "returned NaN"),
        (lambda: pf.Statistic("x", 3), "needs a function"),
        (lambda: pf.WeightedSum("x", [1, 2]), "one per SFT"),
        (lambda: pf.WeightedSum("x", lambda a: a), "must take"),
        (lambda: pf.WeightedSum("", [1]), "name"),
        (lambda: pf.Matched(n_bins=4), "odd"),
        (lambda: pf.Optimal(nodes=8), "nodes"),
        (lambda: hough, "wrap your own"),
    ],
)
def test_bad_methods(week, make, cause):
    with pytest.raises(ValueError, match=cause):
        pf.simulate(week, 0, 1, 10, 10, [make()])
