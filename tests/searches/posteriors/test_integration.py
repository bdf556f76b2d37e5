"""The adaptive grid, on likelihoods whose integrals are known."""

import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st

from pftoolkit.searches.posteriors.integration import integrated
from pftoolkit.searches.posteriors.priors import checked_prior
from pftoolkit.searches.posteriors.summaries import NAMES, Gridded

FLAT = scipy.stats.uniform(0, 1)
ONE_SIGMA = scipy.stats.norm.cdf([-1, 0, 1])


def integral_of(log_ratio, priors=(FLAT, FLAT, FLAT), cost=1):
    axes = [checked_prior("x", prior, (-np.inf, np.inf)) for prior in priors]
    return integrated(lambda *nodes: log_ratio(*np.ix_(*nodes)), cost, axes)


@settings(max_examples=12)
@given(
    middle=st.tuples(*[st.floats(0.3, 0.7)] * 3),
    log_sigma=st.tuples(*[st.floats(-5, -1.5)] * 3),
    correlation=st.floats(-0.98, 0.98),
    cost=st.sampled_from([1, 10**6]),
)
def test_a_gaussian_of_any_width_is_found_and_integrated(middle, log_sigma, correlation, cost):
    sigma = 10 ** np.array(log_sigma)
    apart = np.sqrt(1 - correlation**2)

    def log_ratio(*values):
        x, y, z = ((value - m) / s for value, m, s in zip(values, middle, sigma, strict=True))
        return -(x**2 + ((y - correlation * x) / apart) ** 2 + z**2) / 2

    integral = integral_of(log_ratio, cost=cost)
    assert integral.is_resolved
    volume = (2 * np.pi) ** 1.5 * sigma.prod() * apart
    assert integral.log_odds == pytest.approx(np.log(volume), abs=0.01)
    for name, m, s in zip(NAMES, middle, sigma, strict=True):
        pulls = (Gridded(integral).quantiles(name, ONE_SIGMA) - m) / s
        assert pulls == pytest.approx([-1, 0, 1], abs=0.02)


def test_two_narrow_peaks_keep_their_shares():
    def log_ratio(x, y, z):
        low, high = (-(((y - middle) / 1e-3) ** 2) / 2 for middle in (0.213, 0.8))
        return np.logaddexp(low, high + np.log(3)) + 0 * x + 0 * z

    quantiles = Gridded(integral_of(log_ratio)).quantiles("cos_iota", [0.125, 0.625])
    assert quantiles == pytest.approx([0.213, 0.8], abs=3e-5)


@pytest.mark.parametrize(
    "prior",
    [
        scipy.stats.loguniform(1e-6, 1),
        scipy.stats.norm(0.5, 1e-6),
        scipy.stats.halfcauchy(),
        scipy.stats.arcsine(),
        scipy.stats.Normal(mu=3, sigma=2),
    ],
)
def test_without_data_the_posterior_is_the_prior(prior):
    integral = integral_of(lambda x, y, z: 0 * (x + y + z), (prior, 0.3, [0.1, 0.1, 0.4]))
    gridded = Gridded(integral)
    assert prior.cdf(gridded.quantiles("h0", ONE_SIGMA)) == pytest.approx(ONE_SIGMA, abs=0.005)
    assert gridded.quantiles("psi", [0.6, 0.7]).tolist() == [0.1, 0.4]
    assert integral.log_odds == pytest.approx(0, abs=1e-4)
