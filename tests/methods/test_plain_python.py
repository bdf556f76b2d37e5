"""A user's functions that Numba cannot compile."""

from functools import partial

import numba
import numpy as np
import pytest
import scipy

import pftoolkit as pf
from helpers.ideas import circular_weights


def count(power, f_plus, f_cross, noise, level=1.6):
    return np.sum((f_plus**2 + f_cross**2) / noise * (power > level))


def plus(f_plus, f_cross, noise, exponent=2):
    return f_plus**exponent / noise


class Counter:
    def __call__(self, *arguments):
        return count(*arguments, 2.0)


COMPILED = pf.Statistic("compiled", lambda p, a, b, n: np.sum((a * a + b * b) / n * (p > 2)))


@pytest.mark.parametrize(
    "function",
    [
        lambda p, a, b, n: np.sum(circular_weights(a, b, n) * (p > 2)),
        partial(count, level=2.0),
        lambda p, a, b, n: np.sum((a * a + b * b) / n * (scipy.stats.expon.sf(p) < np.exp(-2))),
        lambda *arguments, **unused: count(*arguments, 2.0),
        Counter(),
    ],
)
def test_a_statistic_runs_in_python_and_says_so(network, function):
    methods = [COMPILED, pf.Statistic("own", function)]
    with pytest.warns(UserWarning, match="'own', so it runs in Python, which is slower") as caught:
        trials = pf.simulate(network, [0, 1], 2, 30, 30, methods, seed=1)
    assert len(caught) == 1
    np.testing.assert_allclose(*trials.statistic.values)


@pytest.mark.filterwarnings("error")
def test_compiled_helpers_keep_it_compiled(network):
    helper = numba.njit(circular_weights)
    own = pf.Statistic("own", lambda p, a, b, n: np.sum(helper(a, b, n) * (p > 2)))
    np.testing.assert_allclose(
        *pf.simulate(network, 0, 2, 30, 30, [COMPILED, own]).statistic.values
    )


def test_weights_and_bins_run_in_python_too(network):
    methods = [
        pf.WeightedSum("compiled", lambda a, b, n: a**4 / n),
        pf.WeightedSum("partial", partial(plus, exponent=4)),
        "stackslide",
        pf.Statistic("bins", lambda bins, *rest: scipy.linalg.norm(bins[:, 1]) ** 2, n_bins=3),
    ]
    with pytest.warns(UserWarning, match="runs in Python"):
        found = pf.simulate(network, 0, 2, 30, 30, methods, seed=1, median_bins=11).statistic
    np.testing.assert_allclose(found[::2], found[1::2], rtol=1e-5)


def test_random_numbers_of_its_own_are_flagged(week):
    own = pf.Statistic("own", lambda p, a, b, n: np.sum(p * np.random.exponential(1.0, p.size)))  # noqa: NPY002
    with pytest.warns(UserWarning, match="'own' gives two values for the same data"):
        pf.simulate(week, 0, 2, 5, 5, own, seed=1)
