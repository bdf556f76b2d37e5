"""Formulas in kernels give what NumPy gives, and the FFT in lanes gives what NumPy's does."""

import gc
import platform
import re

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pftoolkit.support.numerics import fft, lanes
from pftoolkit.support.numerics.formulas import formula
from pftoolkit.support.numerics.jit import lean_kernel
from pftoolkit.support.numerics.lanes import LANES, lanes_from


def arithmetic(x, n):
    """Every operation that a formula may use."""
    rounded = np.rint(x) + np.floor(x / 3) - abs(-x)
    bounded = np.minimum(np.maximum(x, -1), 2) * np.sqrt(x * x)
    bits = ((n << 3) ^ (n >> 1)) & 255 | 1
    chosen = np.where(x < 0, 1.5, x) + np.where(n >= 2, x, 0) + np.where(n == 0, x, -x)
    return rounded + bounded + chosen + (-bits * n).astype(np.float32)


@formula
def in_lanes(x, n, i, stop, out):
    span = lanes_from(i, stop)
    out[span] = arithmetic(x[span], n[span])


@formula
def one_at_a_time(x, n, i, out):
    out[i] = arithmetic(x[i], n[i])


@numba.njit(boundscheck=True)
def both_ways(x, n, stop, out):
    for i in range(0, stop, LANES):
        in_lanes(x, n, i, stop, out[0])
    for i in range(stop):
        one_at_a_time(x, n, i, out[1])


@given(st.integers(0, 1000), st.integers(1, 50))
def test_a_formula_gives_numpys_values_and_writes_nothing_beyond_its_stop(seed, stop):
    rng = np.random.default_rng(seed)
    x = 3 * rng.standard_normal(50, np.float32)
    n = rng.integers(-4, 5, 50, np.int32)
    out = np.full((2, 50), np.nan, np.float32)
    both_ways(x, n, stop, out)
    np.testing.assert_allclose(out[:, :stop], [arithmetic(x, n)[:stop]] * 2, rtol=1e-6, atol=1e-5)
    assert np.isnan(out[:, stop:]).all()


def test_a_formula_may_use_several_registers_at_once_but_not_mix_widths():
    @formula
    def wide(x, n, out):
        span = lanes_from(1, x.shape[0], n_lanes=4 * LANES)
        out[span] = arithmetic(x[span], n[span])

    @formula
    def mixed(x):
        return x[lanes_from(0)] + x[lanes_from(0, n_lanes=2 * LANES)]

    x = np.linspace(-4, 4, 60, dtype=np.float32)
    n = np.arange(-30, 30, dtype=np.int32)
    out = np.zeros(70, np.float32)
    numba.njit(lambda x, n, out: wide(x, n, out))(x, n, out)
    np.testing.assert_allclose(out[1:60], arithmetic(x, n)[1:], rtol=1e-6, atol=1e-5)
    assert out[0] == 0 and not out[60:].any()
    with pytest.raises(TypeError, match="16 lanes in place of 32"):
        numba.njit(lambda x: mixed(x))(x)


def test_lanes_beyond_an_array_are_caught_when_bounds_are_checked():
    with pytest.raises(IndexError):
        both_ways(np.ones(20, np.float32), np.ones(20, np.int32), 21, np.ones((2, 21), np.float32))


def test_bounds_can_be_checked_by_numbas_own_setting(monkeypatch):
    @formula
    def second_lanes(x):
        return lanes.lane_total(x[lanes_from(LANES)])

    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    compiled = numba.njit(lambda x: second_lanes(x))
    assert compiled(np.ones(2 * LANES, np.float32)) == LANES
    with pytest.raises(IndexError):
        compiled(np.ones(2 * LANES - 1, np.float32))


def test_a_formula_that_branches_is_refused():
    @formula
    def size(x):
        return x if x > 0 else -x

    with pytest.raises(TypeError, match="cannot branch"):
        numba.njit(lambda x: size(x))(1.0)


@pytest.mark.parametrize("is_collecting", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was_even_if_it_fails(is_collecting):
    seen = []

    @formula
    def refuse(x) -> None:
        seen.append(gc.isenabled())
        raise ValueError("refused")

    (gc.enable if is_collecting else gc.disable)()
    try:
        with pytest.raises(ValueError, match="refused"):
            lean_kernel(lambda x: refuse(x))(1.0)
        assert gc.isenabled() == is_collecting
    finally:
        gc.enable()
    assert seen == [False]


def test_shuffles_move_the_lanes_as_numpy_would():
    @formula
    def shuffle(square, out):
        rows = [square[i] for i in range(LANES)]
        results = [*lanes.transposed(rows), *lanes.zipped(*rows[:2]), *lanes.unzipped(*rows[:2])]
        results += [lanes.shifted(rows[0], rows[1], 5), lanes.lane_total(rows[3])]
        for i, result in enumerate(results):
            out[i] = result

    square = np.arange(LANES**2, dtype=np.float32).reshape(LANES, LANES)
    out = np.empty((LANES + 6, LANES), np.float32)
    numba.njit(lambda square, out: shuffle(square, out))(square, out)
    pair = square[:2].ravel()
    expected = [*square.T, *square[:2].T.reshape(2, LANES), pair[::2], pair[1::2]]
    expected += [pair[5 : 5 + LANES], np.full(LANES, square[3].sum())]
    np.testing.assert_array_equal(out, expected)


@pytest.mark.skipif(
    platform.machine() not in ("x86_64", "AMD64")
    or not np._core._multiarray_umath.__cpu_features__["AVX2"],
    reason="the check reads AVX2 assembly",
)
def test_lanes_become_vector_instructions_with_fused_products():
    @formula
    def add_square(x):
        x[0] += x[1] * x[1]

    compiled = numba.njit(lambda x: add_square(x))
    compiled(np.ones((2, LANES), np.float32))
    assert re.search(r"vfmadd\d+ps.*%[yz]mm", compiled.inspect_asm(compiled.signatures[0]))


@given(st.integers(0, 7), st.integers(0, 4), st.integers(0, 2))
def test_a_long_transform_is_numpys(twos, threes, fives):
    length = LANES * 2**twos * 3**threes * 5**fives
    plan = fft.long_plan(length) if length < 10**5 else None
    if plan is None:
        assert not LANES**2 <= length < 10**5
        return
    data = np.random.default_rng(length).standard_normal((2, length), np.float32)
    expected = np.fft.fft(data[0] + 1j * data[1].astype(float))
    out = np.empty_like(data)
    fft.long_transform(data, plan, out)
    np.testing.assert_allclose(out[0] + 1j * out[1], expected, atol=3e-6 * np.sqrt(length))


def test_other_lengths_have_no_plan():
    assert fft.plan(7 * 32) is None
    assert fft.long_plan(LANES * 7 * 32) is None
    assert fft.long_plan(8 * 45) is None
