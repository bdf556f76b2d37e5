"""Fourier transforms in vector lanes, for kernels. They are several times as fast as SciPy's.

    X[k] = sum_j x[j] exp(-2 pi i j k / n).

Data are float32 along (real and imaginary, sample). `side_by_side` takes `LANES` short transforms
at once, and `long_transform` uses that for a single long one. Lengths may have only the prime
factors 2, 3 and 5.
"""

import cmath
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pftoolkit.support.numerics.arrays import Array, aligned
from pftoolkit.support.numerics.formulas import formula
from pftoolkit.support.numerics.jit import step_kernel
from pftoolkit.support.numerics.lanes import LANES, Complex, lanes_from, transposed, unsigned

# The sizes of butterfly. The first that divides what is left of a length is taken.
_RADICES = (8, 9, 5, 6, 4, 3, 2)


class Plan(NamedTuple):
    """How to take transforms of one length n.

    Attributes:
        radices: the factors of n, in the order of the passes.
        roots: exp(-2 pi i j / n), along (j, real and imaginary).
        places: where the passes leave each X[k].
    """

    radices: Array
    roots: Array
    places: Array


class LongPlan(NamedTuple):
    """For a length of `LANES` times m."""

    short: Plan  # of length m
    turns: Array  # exp(-2 pi i k lane / (LANES m)), along (k, real and imaginary, lane)


@lru_cache(maxsize=16)
def plan(length: int) -> Plan | None:
    """None if the length has a prime factor above 5."""
    radices = []
    places = np.zeros(1, dtype=int)
    left = length
    while left > 1:
        radix = next((radix for radix in _RADICES if left % radix == 0), None)
        if radix is None:
            return None
        radices.append(radix)
        left //= radix
        places = (places + left * np.arange(radix)[:, None]).ravel()
    angles = -2 * np.pi * np.arange(length) / length
    roots = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32)
    return Plan(np.array(radices, dtype=int), roots, places)


@lru_cache(maxsize=4)
def long_plan(length: int) -> LongPlan | None:
    """None unless the length is `LANES` times one that has a plan and is at least `LANES`."""
    m, remainder = divmod(length, LANES)
    short = None if remainder or m < LANES else plan(m)
    if short is None:
        return None
    angles = -2 * np.pi * np.outer(np.arange(m), np.arange(LANES)) / length
    turns = aligned((m, 2, LANES))
    turns[:, 0] = np.cos(angles)
    turns[:, 1] = np.sin(angles)
    return LongPlan(short, turns)


@step_kernel
def side_by_side(data: Array, how: Plan) -> None:
    """Transform each lane in place. Sample j of all the lanes begins at `LANES * j`.

    Each pass splits every transform into `radix` shorter ones (Gentleman and Sande 1966). That
    leaves X[k] at `how.places[k]`.
    """
    length = how.places.size
    n_parts = 1
    stride = length
    for number in range(how.radices.size):
        radix = how.radices[number]
        stride //= radix
        for part in range(n_parts):
            for j in range(stride):
                first = part * radix * stride + j
                root = j * n_parts
                if radix == 8:
                    _butterfly(8, data, first, stride, how.roots, root)
                elif radix == 9:
                    _butterfly(9, data, first, stride, how.roots, root)
                elif radix == 5:
                    _butterfly(5, data, first, stride, how.roots, root)
                elif radix == 6:
                    _butterfly(6, data, first, stride, how.roots, root)
                elif radix == 4:
                    _butterfly(4, data, first, stride, how.roots, root)
                elif radix == 3:
                    _butterfly(3, data, first, stride, how.roots, root)
                else:
                    _butterfly(2, data, first, stride, how.roots, root)
        n_parts *= radix


@step_kernel
def long_transform(data: Array, how: LongPlan, out: Array) -> None:
    """Write the transform of `data`, which it overwrites, into `out` (Bailey 1990).

    Lane l holds the samples l, l + LANES, and so on. With Y_l as their transform of length m,

        X[k + m q] = sum_l exp(-2 pi i l q / LANES) turns[k, l] Y_l[k].
    """
    side_by_side(data, how.short)
    m = how.short.places.size
    for k in range(0, m, LANES):
        # The last values of k may be done twice, so that every lane has one.
        _combine_lanes(data, how, min(k, m - LANES), out)


def sample(data: Array, j: int) -> Complex:
    """In a formula, sample j of the transforms that lie side by side."""
    lanes = lanes_from(LANES * unsigned(j))
    return Complex(data[0, lanes], data[1, lanes])


def set_sample(data: Array, j: int, value: Complex) -> None:
    lanes = lanes_from(LANES * unsigned(j))
    data[0, lanes] = value.real
    data[1, lanes] = value.imag


@formula
def _butterfly(radix: int, data: Array, first: int, stride: int, roots: Array, root: int) -> None:
    """Transform `radix` samples that lie `stride` apart, and turn each for the next pass."""
    transform = _dft([sample(data, first + stride * i) for i in range(radix)])
    set_sample(data, first, transform[0])
    for i in range(1, radix):
        turn = Complex(*(roots[unsigned(root * i), part] for part in range(2)))
        set_sample(data, first + stride * i, transform[i] * turn)


@formula
def _combine_lanes(data: Array, how: LongPlan, first: int, out: Array) -> None:
    """The sum in `long_transform` for `LANES` values of k, which a transpose puts in the lanes."""
    first = unsigned(first)
    turned = []
    for i in range(LANES):
        turn = Complex(*(how.turns[first + i, part, lanes_from(0)] for part in range(2)))
        turned.append(sample(data, how.short.places[first + i]) * turn)
    real = transposed([value.real for value in turned])
    imaginary = transposed([value.imag for value in turned])
    m = unsigned(how.turns.shape[0])
    for q, value in enumerate(_dft(list(map(Complex, real, imaginary)))):
        out[0, lanes_from(first + m * q)] = value.real
        out[1, lanes_from(first + m * q)] = value.imag


def _dft(x: Sequence[Complex]) -> list[Complex]:
    """The transform of a few values, written out in full (Cooley and Tukey 1965)."""
    n = len(x)
    if n == 2:
        return [x[0] + x[1], x[0] - x[1]]
    if n in (3, 5):
        return _dft_of_odd_prime(x)
    p = 3 if n % 2 else 2
    m = n // p
    parts = [_dft(x[i::p]) for i in range(p)]
    by_k = [_dft([_turned(parts[i][k], i * k / n) for i in range(p)]) for k in range(m)]
    return [by_k[k][q] for q in range(p) for k in range(m)]


def _dft_of_odd_prime(x: Sequence[Complex]) -> list[Complex]:
    """Samples j and -j share their cosines, and have opposite sines."""
    n = len(x)
    pairs = range(1, n // 2 + 1)
    sums = [x[j] + x[-j] for j in pairs]
    differences = [x[j] - x[-j] for j in pairs]
    transform = [sum(sums, x[0])] * n
    for k in pairs:
        even = sum((sums[j - 1] * math.cos(2 * math.pi * j * k / n) for j in pairs), x[0])
        first, *others = (differences[j - 1] * math.sin(2 * math.pi * j * k / n) for j in pairs)
        odd = sum(others, first).times_i()
        transform[k] = even - odd
        transform[-k] = even + odd
    return transform


def _turned(value: Complex, cycles: float) -> Complex:
    """The value times exp(-2 pi i cycles). No turn and a quarter turn need no product."""
    if cycles == 0:
        return value
    if cycles == 0.25:
        return Complex(value.imag, -value.real)
    turn = cmath.exp(-2j * math.pi * cycles)
    return value * Complex(turn.real, turn.imag)
