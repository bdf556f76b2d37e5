"""Formulas in kernels give what NumPy gives, or are refused."""

import gc
import itertools
import operator
import platform
import re
import traceback

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pftoolkit.support.numerics import lanes
from pftoolkit.support.numerics.formulas import FormulaError, formula
from pftoolkit.support.numerics.jit import lean_kernel
from pftoolkit.support.numerics.lanes import LANES, lanes_from


def arithmetic(x, n):
    """A chain of operations."""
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


TYPES = [np.float32, np.float64, np.int32, np.uint64, bool]
BINARY = [
    *(np.add, np.subtract, np.multiply, np.divide, np.minimum, np.maximum, np.power),
    *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
    *(np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.left_shift, np.right_shift),
    *(operator.iadd, operator.imul, lambda x, y: np.where(x, y, 2), np.remainder),
]
UNARY = [
    *(np.negative, np.absolute, np.floor, np.rint, np.sqrt, np.exp, np.log),
    *(lambda x: x**2, lambda x: x**3, lambda x: 2**x, lambda x: x / 2, lambda x: x != 1),
    *(lambda x: x + 1.5, lambda x: x * np.float64(3), lambda x: x + True, lambda x: x >> 1),
    *(lambda x: x.astype(bool), lambda x: (x > 0).astype(np.uint8), lambda x: x.astype(np.float32)),
]
AWKWARD = np.array([0, -0.0, 1, -1, 2, 0.5, -2.5, 3, 256, -7, 30, np.nan, np.inf, -np.inf, 2, 1])


def awkward(dtype, seed):
    """Values for each lane, in the type in which an array can hold them."""
    values = np.random.default_rng(seed).permutation(AWKWARD)
    if np.dtype(dtype).kind != "f":
        values = np.nan_to_num(values, posinf=9, neginf=-9).astype(int)
    return values.astype(np.uint8 if dtype is bool else dtype)


@pytest.mark.parametrize("types", list(itertools.combinations_with_replacement(TYPES, 2)), ids=str)
def test_every_operation_gives_numpys_type_and_values_or_is_refused(types):
    left, right = awkward(types[0], 1), awkward(types[1], 2)
    operations = [*BINARY, *(lambda x, y, f=f: f(y, x) for f in BINARY)]
    if types[0] is types[1]:
        operations += [lambda x, y, f=f: f(x) for f in UNARY]
    traced_types = {}

    @formula
    def apply_all(left, right, out) -> None:
        for i, operation in enumerate(operations):
            try:
                x, y = left[lanes_from(0)].astype(types[0]), right[lanes_from(0)].astype(types[1])
                result = operation(x, y)
            except FormulaError:
                continue
            traced_types[i] = result.dtype
            out[i, lanes_from(0)] = result

    out = np.zeros((len(operations), LANES))
    numba.njit(lambda left, right, out: apply_all(left, right, out))(left, right, out)
    for i, dtype in traced_types.items():
        with np.errstate(all="ignore"):
            expected = operations[i](left.astype(types[0]), right.astype(types[1]))
        assert dtype == expected.dtype, i
        np.testing.assert_allclose(out[i], expected.astype(float), rtol=1e-6, err_msg=str(i))

    # On floats, only what NumPy itself lacks may be missing: five on bits, and the remainder.
    n_refused = len(operations) - len(traced_types)
    assert n_refused < 0.7 * len(operations)
    assert n_refused == 2 * 6 + 1 or types != (np.float32, np.float32)


def test_a_negative_index_counts_from_the_end():
    @formula
    def read(x, i):
        return x[-1, -1], x[i, i - 1], lanes.lane_total(x[0, lanes_from(-LANES, i)])

    x = np.arange(60.0).reshape(3, 20)
    found = numba.njit(lambda x, i: read(x, i), boundscheck=True)(x, -2)
    assert found == (x[-1, -1], x[-2, -3], x[0, -LANES:-2].sum())


def test_out_and_augmented_assignment_change_lanes_but_not_numbers():
    @formula
    def change(x, number):
        first = alias = x[lanes_from(0)]
        np.multiply(first, 2, out=first)
        first += number
        same_number = number
        number += 1
        return lanes.lane_total(alias), same_number, x[0]

    assert numba.njit(lambda x, n: change(x, n))(np.ones(LANES), 3.0) == (5 * LANES, 3, 1)


@pytest.mark.parametrize(
    "mistake, remedy",
    [
        (lambda x, i: 1 if i > 0 else 2, "write numpy.where"),
        (lambda x, i: min(i, 2), "write numpy.where"),
        (lambda x, i: range(i), "loop in the kernel"),
        (lambda x, i: sum(x), "loop in the kernel"),
        (lambda x, i: np.float32(i), "astype"),
        (lambda x, i: np.sin(x[0, i]), "do that in the kernel"),
        (lambda x, i: np.sum(x[0, lanes_from(i)]), "do that in the kernel"),
        (lambda x, i: np.add.reduce(x[0, lanes_from(i)]), "do that in the kernel"),
        (lambda x, i: np.add(i, 1, dtype=float), "do that in the kernel"),
        (lambda x, i: np.add(i, 1, out=i), "write x = x"),
        (lambda x, i: np.add(x[0, 0], 1, out=x), "write x = x|index it"),
        (lambda x, i: i**3, "astype"),
        (lambda x, i: 1 << i, "write out a number"),
        (lambda x, i: i.view(np.int32), "write astype"),
        (lambda x, i: x[0, 0] * 1j, "float32 or float64"),
        (lambda x, i: x + 1, "index it"),
        (lambda x, i: x[0], "one for each axis"),
        (lambda x, i: x[0, 1:3], "lanes_from"),
        (lambda x, i: x[0, i / 2], "one whole number"),
    ],
)
def test_what_cannot_be_traced_fails_in_one_sentence_and_a_short_traceback(mistake, remedy):
    traced = formula(mistake)
    with pytest.raises(
        FormulaError, match=f"^a formula cannot [^;\n]+; [^\n]*({remedy})"
    ) as caught:
        lean_kernel(lambda x, i: traced(x, i))(np.ones((2, LANES)), 0)
    files = [frame.filename for frame in traceback.extract_tb(caught.value.__traceback__)]
    assert files.count(__file__) >= 2 and len(files) < 15


@pytest.mark.parametrize("array", [np.ones(4, bool), np.ones(4, complex), np.ones(8)[::2]])
def test_an_array_that_a_formula_would_misread_is_refused(array):
    first = formula(lambda x: x[0])
    with pytest.raises(FormulaError, match="cannot take an array"):
        lean_kernel(lambda x: first(x))(array)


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
        rows = [square[i, lanes_from(0)] for i in range(LANES)]
        results = [*lanes.transposed(rows), *lanes.unzipped(*rows[:2])]
        results += [lanes.shifted(rows[0], rows[1], 5), lanes.lane_total(rows[3])]
        for i, result in enumerate(results):
            out[i, lanes_from(0)] = result

    square = np.arange(LANES**2, dtype=np.float32).reshape(LANES, LANES)
    out = np.empty((LANES + 4, LANES), np.float32)
    numba.njit(lambda square, out: shuffle(square, out))(square, out)
    pair = square[:2].ravel()
    expected = [*square.T, pair[::2], pair[1::2]]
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
        x[0, lanes_from(0)] += x[1, lanes_from(0)] ** 2

    compiled = numba.njit(lambda x: add_square(x))
    compiled(np.ones((2, LANES), np.float32))
    assert re.search(r"vfmadd\d+ps.*%[yz]mm", compiled.inspect_asm(compiled.signatures[0]))
