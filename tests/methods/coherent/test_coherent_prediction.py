"""The prediction for `Coherent`, against closed forms, importance sampling and `simulate`."""

import numpy as np
import pytest
import scipy

import pftoolkit as pf
from helpers import twins

GPS, HOUR = 1_238_166_018, 3600
DAYS = pf.Observation.contiguous("H1", 144)
# One detector has random gaps. The other is quieter, is on at night only, and is out of step.
NETWORK = pf.Observation(
    {
        "H1": GPS + 1800 * np.flatnonzero(np.random.default_rng(5).random(192) < 0.4),
        "L1": GPS + 700 + 1800 * np.flatnonzero(np.arange(192) % 48 < 14),
    },
    asd={"H1": 1, "L1": 0.7},
)


def test_one_stretch_at_a_known_frequency_has_the_tail_of_two_exponentials():
    rates = np.array([1e-2, 1e-6, 1e-12])
    curves = pf.predict_efficiency(
        DAYS, 0.4, 0, pf.Coherent(np.inf), false_alarm=rates, frequency_mismatch=0
    )
    gains = np.array(pf.antenna_pattern("H1", DAYS.start + 900, 0, 0.4, 0))
    weak, strong = np.linalg.eigvalsh(gains @ gains.T)
    level = weak + strong + curves["threshold"].values.ravel() * np.hypot(weak, strong)
    exact = (strong * np.exp(-level / strong) - weak * np.exp(-level / weak)) / (strong - weak)
    np.testing.assert_allclose(exact, rates, rtol=0.05)
    np.testing.assert_allclose(curves["efficiency"].values.ravel(), rates, rtol=0.05)


def test_a_source_at_the_pole_has_the_efficiency_of_a_noncentral_chi_squared():
    """Over whole days there, M is a multiple of the identity, and the statistic is 2F."""
    amplitude = np.array([0.6, 0.8, 1.0, 1.2])
    options = {"cos_iota": 1, "frequency_mismatch": 0, "false_alarm": 1e-12}
    curves = pf.predict_efficiency(DAYS, np.pi / 2, amplitude, pf.Coherent(np.inf), **options)
    squares = np.sum(np.square(pf.antenna_pattern("H1", DAYS.start + 900, 0, np.pi / 2, 0)))
    # Eleven bins hold 98 % of the signal.
    exact = scipy.stats.ncx2.sf(scipy.stats.chi2.isf(1e-12, 4), 4, 0.982 * squares * amplitude**2)
    assert exact[0] < 0.1 and exact[-1] > 0.9
    np.testing.assert_allclose(curves["efficiency"].values.ravel(), exact, atol=0.015)


@pytest.mark.parametrize("hours", [4, 24, 96])
@pytest.mark.parametrize("run", [DAYS, NETWORK], ids=["one detector", "network"])
def test_the_threshold_at_1e_12_has_that_false_alarm(run, hours):
    curves = pf.predict_efficiency(run, 0.4, 1, pf.Coherent(hours * HOUR), false_alarm=1e-12)
    rate, error = twins.coherent_false_alarm(run, 0.4, hours * HOUR, curves["threshold"].item())
    assert error < 0.15e-12
    # A rate that is 30 % off moves h90 by under 1 %.
    assert rate == pytest.approx(1e-12, abs=0.2e-12 + 3 * error)


@pytest.mark.parametrize(("run", "hours"), [(DAYS, 4), (NETWORK, 24), (NETWORK, 96)])
def test_h90_is_within_five_percent_of_the_simulations(run, hours):
    method = pf.Coherent(hours * HOUR)
    wide = pf.predict_efficiency(run, 0.4, np.geomspace(0.5, 5, 30), method)
    h90 = pf.sensitivity(wide)["amplitude"].item()
    amplitude = h90 * np.array([0.4, 0.7, 0.9, 1, 1.1])
    trials = pf.simulate(run, 0.4, amplitude, 5000, 20_000, method, seed=3, estimates=None)
    simulated = pf.efficiency(trials, confidence=0.999)
    assert pf.sensitivity(simulated)["amplitude"].item() == pytest.approx(h90, rel=0.05)

    predicted = pf.predict_efficiency(run, 0.4, amplitude, method)["efficiency"]
    assert np.all(predicted > simulated["efficiency_lower"] - 0.01)
    assert np.all(predicted < simulated["efficiency_upper"] + 0.01)


def test_it_is_predicted_beside_other_methods_and_for_each_threshold_rule():
    methods = ["circular", pf.Coherent(4 * HOUR)]
    pooled, per_template = (
        pf.predict_efficiency(NETWORK, [0, 1], [0, 2, 50], methods, threshold=rule)["efficiency"]
        for rule in ("pooled", "per_template")
    )
    np.testing.assert_allclose(pooled, per_template, atol=1e-4)
    np.testing.assert_allclose(pooled.sel(amplitude=[0, 50]), np.tile([0.01, 1], (2, 2, 1)), 1e-2)
    assert np.all(pooled.sel(amplitude=2).diff("method") > 0.1)
    with pytest.raises(ValueError, match="rectangular SFTs only"):
        pf.predict_efficiency(DAYS, 0, 1, methods, window="hann")
