"""A user's function t(p) of each SFT's power, and how sums of it are distributed.

In Gaussian noise sqrt(p) has Rice's distribution about the square root of the signal's power L. So
any moment of t is a sum over narrow cells of p, and so is the cumulant generating function

    k(s) = ln E[exp(s z)],        z = (t - its mean in noise) / its deviation in noise.

A weighted sum of z has K(s) = sum k(w s). At the level K'(s), its tail is that of a normal variable
at Barndorff-Nielsen's

    r* = w + ln(u / w) / w,        w = sqrt(2 (s K' - K)),        u = s sqrt(K'').
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from pftoolkit.support.checks.functions import UserFunction
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.jit import lean_kernel
from pftoolkit.support.numerics.lazy import lazy

_USAGE = "take an array of power, and return one number for each that depends on it alone"
# The cells are evenly spaced in sqrt(p), up to a power of 700, beyond which exp(p) overflows.
_N_CELLS = 2048
_ROOT_EDGES = np.linspace(0, np.sqrt(700), _N_CELLS + 1)
CELL_EDGES = _ROOT_EDGES**2
# t is taken at this many points in a cell, which places a step in it to 3e-4 in p.
_POINTS_PER_CELL = 64
# Rounding can leave a power at zero or below, which a logarithm could not take.
_LEAST_POWER = 1e-8
# The L at which the moments are tabulated. A louder signal is taken to add no more.
_SIGNAL_POWERS = np.linspace(0, 21, 256) ** 2
# The s at which k is tabulated. They are 1 % apart, and leave out zero, where r* is 0 / 0.
_TILTS = 0.05 * np.sinh(np.linspace(-7.6, 7.6, 1500))
# The levels at which the tail of equal weights is tabulated.
_N_LEVELS = 2049
# A tail takes this many of the largest weights one by one, and the rest in this many groups.
_N_HEAVY_TERMS = 32
_N_GROUPS = 24
# t rises too fast for a tail to be found if its slope grows by this factor between these powers.
_MOST_STEEPENING = 1.25
_SLOPE_POWERS = np.array([5.0, 20.0, 200.0])
# If t has no more values than this, its sums may fall on a lattice.
_MOST_COUNTED_VALUES = 64


class Tilted(NamedTuple):
    """The terms of r* at each of `_TILTS`. Each is divided by its leading power of s."""

    level: Array  # k' / s
    w_squared: Array  # 2 (s k' - k) / s^2
    curvature: Array  # k''


class Transform:
    """The function, and its tables. Each of those is made when it is first needed."""

    def __init__(self, method_name: str, function: Callable[[np.ndarray], Any]) -> None:
        """Tabulate the function, and refuse it if it is not one of each power alone."""
        self._function = UserFunction(function, f"the transform of {method_name!r}", _USAGE)
        power = _points()
        values = self(power)
        few = (slice(None, 300, 7), slice(None, None, 5))
        if not np.allclose(self(power[few]), values[few], rtol=1e-9):
            raise self._function.refusal("gives a power a value that depends on the others")
        if np.ptp(values) == 0:
            raise self._function.refusal("returned the same number for every power")

        # By cell, the means of t, t^2 and t^3.
        with np.errstate(over="ignore"):
            self._powers = np.array([np.mean(values**order, axis=1) for order in (1, 2, 3)])
        self.by_cell = self._powers[0]
        self._distinct = np.unique(values)[: _MOST_COUNTED_VALUES + 1]
        self.mean, self.std, self.skewness = self.moments(_in_noise())
        self.lowest = (values.min() - self.mean) / self.std  # of z

    def __call__(self, power: Array) -> Array:
        """The function gets its own copy, in double precision."""
        own = np.maximum(power, _LEAST_POWER, dtype=float)
        values = self._function.real(own, shapes=[power.shape])
        return values.astype(float, copy=False)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Transform) and np.array_equal(self._powers, other._powers)

    def __hash__(self) -> int:
        return hash(self.mean)

    def __str__(self) -> str:
        return self._function.described(self.by_cell * _in_noise())

    def moments(self, chances: Array) -> tuple[Any, Any, Any]:
        """The mean, deviation and skewness of t, from each cell's chance along a last axis."""
        with np.errstate(all="ignore"):
            mean, square, cube = np.einsum("oc,...c->o...", self._powers, chances)
            std = np.sqrt(np.maximum(square - mean**2, 1e-12 * square))
            return mean, std, (cube - 3 * mean * std**2 - mean**3) / std**3

    def check_tail(self) -> None:
        """One loud bin would rule the sum's tail, which no saddlepoint can then describe."""
        near, far = np.abs(np.diff(self(_SLOPE_POWERS)) / np.diff(_SLOPE_POWERS))
        if far > _MOST_STEEPENING * near + 1e-3 * self.std:
            raise ValueError(
                f"{self._function.role} rises faster than the power itself, so its false alarm "
                "cannot be computed; clip it with numpy.minimum, or use it in simulate alone"
            )

    def range_below(self, power: float) -> tuple[float, float]:
        """The least and the most that t is up to this `power`."""
        values = self.by_cell[CELL_EDGES[:-1] < power]
        return values.min(), values.max()

    @property
    def ever_falls(self) -> bool:
        """Whether more power can give clearly less."""
        values = self.by_cell
        return bool(np.max(np.maximum.accumulate(values) - values) > 0.01 * self.std)

    # With a signal

    @lazy
    def _with_signal(self) -> Array:
        mean, std, skewness = self.moments(_with_signals())
        scale = std / self.std
        return np.array([(mean - mean[0]) / self.std, scale**2, skewness * scale**3])

    def cumulant(self, order: int, signal_power: Array) -> Array:
        """The first, second or third of z, in a bin that holds this power of a signal."""
        return np.interp(signal_power, _SIGNAL_POWERS, self._with_signal[order - 1])

    def correlation(self, of_powers: Array) -> Array:
        """That of t in two bins, from that of their powers. It errs on the high side."""
        power = (CELL_EDGES[1:] + CELL_EDGES[:-1]) / 2
        linear_share = (np.sum(_in_noise() * self.by_cell * (power - 1)) / self.std) ** 2
        return linear_share * of_powers + (1 - linear_share) * of_powers**2

    # Tails in noise

    @lazy
    def _tilted(self) -> Tilted:
        chances = _in_noise()
        z = self.by_cell - self.mean
        z /= np.sqrt(np.sum(chances * z**2))
        exponents = np.outer(_TILTS, z) + np.log(chances)
        k = scipy.special.logsumexp(exponents, axis=1)
        tilted_chances = np.exp(exponents - k[:, None])
        level = np.einsum("sc,c->s", tilted_chances, z)
        curvature = np.einsum("sc,sc->s", tilted_chances, (z - level[:, None]) ** 2)
        return Tilted(level / _TILTS, 2 * (_TILTS * level - k) / _TILTS**2, curvature)

    def tail(self, weights: Array) -> tuple[Array, Array]:
        """Rising levels of sum(weights z), and the Gaussian sigmas with the same tails."""
        ranked = weights[np.argsort(np.abs(weights))]
        light = np.sort(ranked[:-_N_HEAVY_TERMS])
        groups = [group for group in np.array_split(light, _N_GROUPS) if group.size]
        groups += list(ranked[-_N_HEAVY_TERMS:, None])
        squares = np.array([np.sum(group**2) for group in groups])
        typical = [np.copysign(np.sqrt(np.mean(group**2)), group.sum()) for group in groups]

        s = _TILTS[::4] / abs(ranked[-1])
        level, w_squared, curvature = (
            np.einsum("sg,g->s", np.interp(np.outer(s, typical), _TILTS, table), squares)
            for table in self._tilted
        )
        w, correction = _r_star_terms(s, w_squared, curvature)
        return s * level, _rising(w + correction)

    @lazy
    def _one_term(self) -> Array:
        """w and the correction to it, at the levels x for which x / (1 + |x|) is evenly spaced."""
        level, w_squared, curvature = self._tilted
        # Next to the ends of a bounded t the curvature vanishes, and the correction diverges.
        terms = _r_star_terms(_TILTS, w_squared, np.maximum(curvature, 0.02))
        even = np.linspace(-1, 1, _N_LEVELS)
        x = even / np.maximum(1 - np.abs(even), 1e-9)
        return np.column_stack([np.interp(x, _TILTS * level, term) for term in terms])

    def sigmas(self, snr: Array, root_count: Array) -> Array:
        """`tail` for equal weights on `root_count` squared terms, which needs no new table.

        Both are along (row, column), and `root_count` may have just one row or column.
        """
        sigmas = np.empty(snr.shape, dtype=np.float32)
        root_count = np.broadcast_to(root_count.astype(np.float32), snr.shape).copy()
        _fill_sigmas(self._one_term, np.ascontiguousarray(snr, np.float32), root_count, sigmas)
        return sigmas

    @lazy
    def _step(self) -> float:
        """That of z, if all its values lie whole steps apart, or else zero."""
        gaps = np.diff(self._distinct)
        steps = gaps / gaps.min()
        is_count = self._distinct.size <= _MOST_COUNTED_VALUES and np.allclose(steps, steps.round())
        return is_count * gaps.min() / self.std

    def lattice_step(self, largest: Array, cubes: Array) -> Array:
        """The step between the values of a sum of z, if that is a count, or else zero.

        The weights have unit length. They are equal if the sum of their `cubes` is the `largest`.
        """
        return np.where(cubes > (1 - 1e-6) * largest, largest * self._step, 0)


@lean_kernel
def _fill_sigmas(table: Array, snr: Array, root_count: Array, sigmas: Array) -> None:
    """With n equal terms, w grows as sqrt(n) and the correction shrinks by as much."""
    last = len(table) - 1.001
    for row in range(snr.shape[0]):
        for column in range(snr.shape[1]):
            root = root_count[row, column]
            even = snr[row, column] / (root + abs(snr[row, column]))
            place = (even + 1.0) * (len(table) - 1) / 2
            place = min(place, last) if place > 0 else 0.0  # a vetoed SNR gives NaN
            i = np.uint32(place)
            above = place - i
            w = table[i, 0] + above * (table[i + 1, 0] - table[i, 0])
            sigmas[row, column] = w * root + table[i, 1] / root


def _r_star_terms(s: Array, w_squared: Array, curvature: Array) -> tuple[Array, Array]:
    w = s * np.sqrt(w_squared)
    return w, np.log(np.maximum(curvature, 1e-30) / w_squared) / (2 * w)


def _rising(sigmas: Array) -> Array:
    """Hold r* where it turns back, as it does next to the ends of a bounded sum."""
    below, above = np.array_split(sigmas, 2)
    return np.concatenate([np.minimum.accumulate(below[::-1])[::-1], np.maximum.accumulate(above)])


def _points() -> Array:
    """The powers at which t is taken, along (cell, point)."""
    count = _N_CELLS * _POINTS_PER_CELL
    return ((np.arange(count) + 0.5) * (_ROOT_EDGES[-1] / count)).reshape(_N_CELLS, -1) ** 2


def _in_noise() -> Array:
    """Each cell's chance."""
    return -np.diff(np.exp(-CELL_EDGES))


@cache
def _with_signals() -> Array:
    """Each cell's chance, along (`_SIGNAL_POWERS`, cell)."""
    root = (_ROOT_EDGES[1:] + _ROOT_EDGES[:-1]) / 2
    signal = np.sqrt(_SIGNAL_POWERS)[:, None]
    density = root * np.exp(-((root - signal) ** 2)) * scipy.special.i0e(2 * root * signal)
    return density / density.sum(axis=1, keepdims=True)
