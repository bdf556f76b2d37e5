"""The generator's known answers, and the bound on every approximation."""

import numba
import numpy as np
import pytest
import threadpoolctl
from scipy import special, stats

from pftoolkit.montecarlo import draws, kernels
from pftoolkit.support.execution.blas import one_blas_thread
from pftoolkit.support.numerics import philox, polynomials, tails


def apply(function, values):
    @numba.njit
    def loop(values):
        return np.array([function(x) for x in values])

    return loop(values).astype(float)


@pytest.mark.parametrize(
    "key, counter, expected",
    [  # Random123's known-answer vectors
        (0, (0, 0, 0), (0x5F6FB709, 0x0D893F64, 0x4F121F81, 0x4F730A48)),
        (
            2**64 - 1,
            (2**32 - 1, 2**32 - 1, 2**64 - 1),
            (0x5207DDC2, 0x45165E59, 0x4D8EE751, 0x8C52F662),
        ),
        (
            0x299F31D0A4093822,
            (0x243F6A88, 0x85A308D3, 0x0370734413198A2E),
            (0x4DFCCABA, 0x190A87F0, 0xC47362BA, 0xB6B5242A),
        ),
    ],
)
def test_philox_known_answers(key, counter, expected):
    assert (
        numba.njit(lambda *x: philox.philox(*x))(np.uint64(key), *map(np.uint64, counter))
        == expected
    )


def test_noise_power_is_minus_log_of_the_uniform_to_the_last_word():
    words = np.r_[0:4096, 4096 : 2**32 : 4099, 2**32 - 1].astype(np.uint32)
    exact = -np.log((words // 2 + 0.5) / 2**31)
    error = apply(kernels.noise_power, words) - exact
    assert np.abs(error).max() < 4e-6
    assert abs(error[4096:].mean()) < 2e-7  # a bias would add up over the SFTs
    assert (error + exact).min() >= 0 and exact.max() > 22


def test_noise_cosine_has_the_moments_of_a_uniform_angle():
    cos = apply(kernels.noise_cosine, np.arange(256, dtype=np.uint32))
    for order, exact in enumerate([0, 1 / 2, 0, 3 / 8, 0, 5 / 16], start=1):
        assert np.mean(cos**order) == pytest.approx(exact, abs=3e-6)


@pytest.mark.parametrize("reach, bound", [(1.0, 3e-7), (2.5, 5e-6)])
def test_sinc_error(reach, bound):
    x, series = (
        np.linspace(-reach, reach, 20001, dtype=np.float32),
        polynomials.even_series(np.sinc, reach),
    )
    found = apply(numba.njit(lambda x: polynomials.even(series, x)), x)
    assert np.abs(found - np.sinc(x.astype(float))).max() < bound + 1e-6


@pytest.mark.parametrize(
    "phasor, bound", [(polynomials.phasor, 1e-5), (polynomials.rough_phasor, 2e-3)]
)
def test_phasor_error(phasor, bound):
    cycles = np.linspace(-3, 3, 20001, dtype=np.float32)
    found = phasor(cycles)
    error = np.abs(found.real + 1j * found.imag - np.exp(2j * np.pi * cycles.astype(float)))
    assert bound / 10 < error.max() < bound


def test_the_sine_of_many_turns_is_relatively_precise_near_its_zeros():
    near_zeros = np.arange(-20, 20)[:, None] / 2 + np.geomspace(1e-5, 0.25, 50)
    x = np.r_[near_zeros.ravel(), -near_zeros.ravel()].astype(np.float32)
    exact = np.sin(2 * np.pi * x.astype(float))
    assert np.abs(apply(polynomials.sin_turns, x) / exact - 1).max() < 3e-6


def test_polarization_axis_error():
    psi = np.linspace(-8, 8, 20001)
    cos, sin = draws.polarization_axis(psi)
    assert np.abs(cos + 1j * sin - np.exp(4j * psi)).max() < 4e-6
    assert np.abs(np.hypot(cos, sin) - 1).max() < 1e-13


def test_bessel_error():
    x = np.linspace(0, polynomials.BESSEL_REACH, 20001, dtype=np.float32)
    exact = special.i0(2 * np.sqrt(x.astype(float)))
    assert np.abs(apply(polynomials.bessel, x) / exact - 1).max() < 1e-6


def test_log_bessel_error():
    x = np.r_[0, np.geomspace(1e-8, 1e12, 20000)].astype(np.float32)
    root = 2 * np.sqrt(x.astype(float))
    exact = np.log(special.i0e(root)) + root
    assert np.all(np.abs(apply(polynomials.log_bessel, x) - exact) < 1e-5 + 1e-6 * exact)


@pytest.mark.parametrize("n, signal", [(1, 0), (1, 8), (5, 3), (300, 0), (300, 60)])
def test_saddlepoint_against_noncentral_chi_squared(n, signal):
    exact = stats.ncx2(2 * n, 2 * signal) if signal else stats.chi2(2 * n)
    for tail in [0.99, 0.6, exact.sf(exact.mean()), 0.1, 1e-4, 1e-15]:
        groups = np.ones((1, 1)), np.full((1, 1), float(n)), np.full((1, 1), float(signal))
        found = tails.mean_tail(np.array([exact.isf(tail) / 2]), np.zeros(1, int), *groups, 1.0)
        assert found == pytest.approx(tail, rel=0.01, abs=0)


def test_saddlepoint_with_negative_weights_against_the_laplace_distribution():
    groups = np.array([[1.0, -1.0]]), np.ones((1, 2)), np.zeros((1, 2))
    for level in [-2.0, 3.0, 30.0]:
        found = tails.mean_tail(np.array([level]), np.zeros(1, int), *groups, 0.0)
        assert found == pytest.approx(stats.laplace.sf(level), rel=0.02, abs=0)


def test_gaussianised_against_the_gamma_distribution():
    snr, n = np.linspace(-3, 8, 12, dtype=np.float32), 200
    exact = stats.norm.isf(stats.gamma.sf(n + snr * np.sqrt(n), n))
    assert tails.gaussianised(snr, np.array(2 / np.sqrt(n))) == pytest.approx(exact, abs=0.02)


def test_allowance_for_a_maximum_against_independent_normals():
    sigmas = np.array([3.0, 5.0, 12.0])
    exact = stats.norm.isf(4 * stats.norm.sf(sigmas))
    assert tails.allow_for_maximum(sigmas, np.zeros(3)) == pytest.approx(exact, abs=0.005)


def test_blas_has_one_thread_until_its_last_user_leaves():
    def counts():
        return [
            x["num_threads"] for x in threadpoolctl.threadpool_info() if "numpy" in x["filepath"]
        ]

    with threadpoolctl.threadpool_limits(2):
        before = counts()
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert counts() == [1] * len(before)
        second.__exit__(None, None, None)
        assert counts() == before
