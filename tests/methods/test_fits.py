"""The least-squares algebra, against the paper's equations and scipy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import pftoolkit as pf
from helpers import twins
from pftoolkit.methods import corrections, fits
from pftoolkit.methods.fits import FitKind
from pftoolkit.methods.sums import Patterns, polarization_axis

angles = st.floats(-0.78, 0.78)


def design_at(observation, dec):
    a, b, _ = twins.geometry(observation, 0.3, dec)
    return Patterns(a, b, observation.asd**2 / observation.psd)


def expected_power(patterns, plus, cross, psi):
    f_plus, f_cross = twins.patterns_squared(patterns.a, patterns.b, np.asarray(psi))
    return 0.5 * (plus * f_plus + cross * f_cross) / patterns.noise


@given(st.floats(-1.57, 1.57), st.floats(0, 0.95), angles)
def test_noise_free_power_returns_the_injection(network, dec, cos_iota, psi):
    patterns, axis = design_at(network, dec), polarization_axis(psi)
    truth = (1 + cos_iota**2) ** 2 / 4, cos_iota**2
    y = patterns.sums(expected_power(patterns, *truth, psi))
    for kind in (FitKind.GENERALIZED_1, FitKind.GENERALIZED_2):
        fit = fits.solve(kind, y, patterns.normal, axis)
        assert fits.squared_amplitudes(kind, fit, axis) == pytest.approx(truth, abs=1e-12)
        assert fits.polarization_angle(kind, fit, psi) == pytest.approx(psi, abs=1e-10)


@given(st.floats(-1.57, 1.57), angles, st.integers(0, 99))
def test_statistics_and_g_follow_the_papers_equations(network, dec, psi, seed):
    patterns, axis = design_at(network, dec), polarization_axis(psi)
    power = np.random.default_rng(seed).exponential(size=len(network))
    twin = twins.statistics(
        power[None] * patterns.noise, patterns.noise, patterns.a, patterns.b, np.array([psi])
    )
    y = patterns.sums(power)
    for kind in FitKind:
        fit = fits.solve(kind, y, patterns.normal, axis)
        assert fit.intensity == pytest.approx(twin[kind.name.lower()][0], rel=1e-9)
        angle = np.nan_to_num(fits.polarization_angle(kind, fit, psi))
        fitted = expected_power(patterns, *fits.squared_amplitudes(kind, fit, axis), angle)
        g = np.sum(2 * fitted * power - fitted**2)
        assert fits.likelihood_statistic(fit, y) == pytest.approx(g, rel=1e-9)


@pytest.mark.parametrize("n_sfts", [8, 336])
@given(dec=st.floats(-1.57, 1.57), psi=angles, seed=st.integers(0, 999))
def test_constrained_fits_match_a_scipy_optimiser(n_sfts, dec, psi, seed):
    patterns, axis = design_at(pf.Observation.contiguous("H1", n_sfts), dec), polarization_axis(psi)
    power = np.random.default_rng(seed).exponential(size=n_sfts) - 1

    def best_g(columns, angle):
        basis = np.transpose([expected_power(patterns, *column, angle) for column in columns])
        return optimize.nnls(basis, power)[1] ** 2

    both, grid = [(1, 0), (0, 1)], np.linspace(0, np.pi / 4, 100)
    near = grid[np.argmin([best_g(both, x) for x in grid])]
    free_psi = optimize.minimize_scalar(
        lambda x: best_g(both, x), bounds=(near - 0.01, near + 0.01), options={"xatol": 1e-10}
    )
    expected = {
        FitKind.LINEAR: best_g([(1, 0)], psi),
        FitKind.CIRCULAR: best_g([(1, 1)], psi),
        FitKind.GENERALIZED_1: best_g(both, psi),
        FitKind.GENERALIZED_2: free_psi.fun,
    }
    for kind, g in expected.items():
        fit = corrections.constrain(kind, patterns.sums(power), patterns.normal, axis)
        assert min(fits.squared_amplitudes(kind, fit, axis)) > -1e-9
        assert np.sum((power - np.dot(fit, patterns.response)) ** 2) == pytest.approx(g, abs=1e-6)


@pytest.mark.parametrize("n_sfts, method", [(1, "generalized_1"), (2, "generalized_2")])
def test_a_singular_normal_matrix_says_why(n_sfts, method):
    observation = pf.Observation.contiguous("H1", n_sfts)
    with pytest.raises(ValueError, match=f"{method} is singular.*at least {n_sfts + 1} SFT"):
        pf.simulate(observation, 0.3, 1, methods=[method])
    assert np.isfinite(
        pf.simulate(observation, 0.3, 1, 10, 10, ["circular", "linear"]).statistic
    ).all()


def test_sfts_a_sidereal_day_apart_are_singular():
    observation = pf.Observation.from_timestamps({"H1": 1e9 + 86164.0905 * np.arange(20)})
    with pytest.raises(ValueError, match="sidereal"):
        pf.simulate(observation, 0.3, 1)
