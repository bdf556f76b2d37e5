import numpy as np
import pytest
from scipy import stats

import pftoolkit as pf

GRID = np.linspace(-np.pi / 4, np.pi / 4, 30000)


@pytest.mark.parametrize("n_noise_trials", [10000, 30000, 50000])
def test_a_sorted_psi_gives_the_false_alarm_that_was_asked_for(week, n_noise_trials):
    trials = pf.simulate(week, 0, 0, GRID.size, n_noise_trials, "linear", seed=1, psi=GRID)
    assert np.array_equal(trials.injected_psi.squeeze(), GRID)
    error = np.sqrt(0.01 / GRID.size + 0.01 / n_noise_trials)
    assert pf.efficiency(trials).efficiency.item() == pytest.approx(0.01, abs=4 * error)


@pytest.mark.parametrize(
    "name, prior, law",
    [
        ("cos_iota", stats.uniform(0.8, 0.2), stats.uniform(0.8, 0.2)),
        ("cos_iota", stats.Uniform(a=-0.5, b=0), stats.uniform(-0.5, 0.5)),
        ("cos_iota", np.linspace(0, 0.7, 1000), stats.uniform(0, 0.7)),
        ("psi", stats.norm(0.3, 0.1), stats.norm(0.3, 0.1)),
        ("psi", np.linspace(0.5, 0, 777), stats.uniform(0, 0.5)),
    ],
)
def test_signals_and_noise_trials_follow_the_prior(week, name, prior, law):
    trials = pf.simulate(week, 0.5, 2, 4096, seed=1, psi_mismatch=0, **{name: prior}).squeeze()
    assert stats.kstest(trials[f"injected_{name}"][:2000], law.cdf).pvalue > 1e-3
    if name == "psi":
        assert stats.kstest(trials.noise_template_psi[:2000], law.cdf).pvalue > 1e-3
    curves = pf.efficiency(trials, confidence=0.9999).squeeze()
    predicted = pf.predict_efficiency(week, 0.5, 2, psi_mismatch=0, **{name: prior}).squeeze()
    assert (curves.efficiency_lower < predicted.efficiency).all()
    assert (predicted.efficiency < curves.efficiency_upper).all()


@pytest.mark.parametrize(
    "cos_iota, psi, correlation",
    [
        (np.linspace(0, 1, 50), np.linspace(0, 1, 50), 1),
        (np.linspace(0, 1, 50), np.linspace(0, 1, 51), 0),
        (stats.uniform(), stats.uniform(), 0),
    ],
)
def test_only_lists_of_one_length_are_pairs(week, cos_iota, psi, correlation):
    trials = pf.simulate(week, 0, 1, 4096, 1, seed=1, cos_iota=cos_iota, psi=psi).squeeze()
    found = np.corrcoef(trials.injected_cos_iota, trials.injected_psi)[0, 1]
    assert found == pytest.approx(correlation, abs=4 / np.sqrt(4096))
