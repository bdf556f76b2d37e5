"""A parameter's prior, and the nodes at which a posterior is evaluated under it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
from numpy.polynomial.chebyshev import chebpts2, chebvander

from pftoolkit.support import checks
from pftoolkit.support.checks.distributions import quantile_function, trying_distribution
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.lazy import lazy

# A distribution without an end is cut off where this much of it lies beyond.
_TAIL = 1e-12
# This much of a distribution may lie beyond a parameter's range on each side, as in `simulate`.
_MAY_LIE_OUTSIDE = 1.2e-4
_MOST_LISTED = 100
_FIRST_N_NODES = 25
# Power has a peak for each sign of cos iota, and a wide prior on psi one for each quarter turn.
_MOST_PIECES = 4
# The samples from which a piece's nodes are interpolated.
_N_SAMPLES = 257


@dataclass(frozen=True)
class Distribution:
    """A continuous prior.

    Attributes:
        is_cut: for the low and the high end, whether the distribution itself goes on there.
    """

    cdf: Callable[[Array], Array]
    quantile: Callable[[Array], Array]
    low: float
    high: float
    is_cut: tuple[bool, bool] = (False, False)

    @classmethod
    def flat(cls, low: float, high: float) -> Distribution:
        width = high - low
        return cls(lambda x: (x - low) / width, lambda p: low + p * width, low, high)

    @classmethod
    def checked(
        cls, name: str, given: Any, quantile: Callable[[Array], Array], allowed: tuple[float, float]
    ) -> Distribution:
        """From a SciPy distribution and its quantile function."""
        with trying_distribution(name):
            shares = np.array([[0, _TAIL, _MAY_LIE_OUTSIDE], [1, 1 - _TAIL, 1 - _MAY_LIE_OUTSIDE]])
            ends, cuts, bulk = np.reshape(quantile(shares), shares.shape).T
            if not bulk[0] < bulk[1]:
                raise ValueError("it has no width")
        checks.within(f"the distribution of {name}", bulk, *allowed)
        # Only a continuous distribution's cdf undoes its quantile function.
        levels = np.linspace(0.01, 0.99, _N_SAMPLES)
        if not np.allclose(given.cdf(quantile(levels)), levels, atol=1e-3):
            raise ValueError(f"the distribution of {name} is discrete; give its values as a list")
        low, high = np.clip(np.where(np.isfinite(ends), ends, cuts), *allowed)
        is_cut = ~np.isfinite(ends) & ([low, high] == cuts)
        return cls(given.cdf, quantile, low, high, tuple(is_cut))

    def nodes(self, low: float, high: float, count: int) -> Array:
        """Half by length and half by probability, so that a narrow prior is resolved too."""
        below, up_to = self.cdf(np.array([low, high]))
        by_probability = self.quantile(np.linspace(below, up_to, _N_SAMPLES))
        samples = np.union1d(np.linspace(low, high, _N_SAMPLES), by_probability.clip(low, high))
        probability = self.cdf(samples) - below
        measure = (samples - low) / (high - low) + probability / max(probability[-1], _TAIL)
        return np.interp(np.linspace(0, measure[-1], count), measure, samples)


def cell_edges(nodes: Array) -> Array:
    """Each node's cell reaches halfway to its neighbours, as in the trapezoid rule."""
    return np.concatenate([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]])


@dataclass(frozen=True)
class Continuous:
    """Nodes that cover some `pieces` of a prior's range, each of which is (low, high)."""

    prior: Distribution
    pieces: tuple[tuple[float, float], ...]
    n_nodes: int = _FIRST_N_NODES

    @classmethod
    def covering(cls, prior: Distribution) -> Continuous:
        return cls(prior, ((prior.low, prior.high),))

    @lazy
    def _by_piece(self) -> list[Array]:
        counts = map(len, np.array_split(range(self.n_nodes), len(self.pieces)))
        return [self.prior.nodes(*piece, n) for piece, n in zip(self.pieces, counts, strict=True)]

    @lazy
    def nodes(self) -> Array:
        return np.concatenate(self._by_piece)

    @lazy
    def shares(self) -> Array:
        """The prior probability of each node's cell."""
        by_piece = [np.diff(self.prior.cdf(cell_edges(nodes))) for nodes in self._by_piece]
        return np.maximum(np.concatenate(by_piece), 0)

    @lazy
    def is_joined(self) -> Array:
        """Whether each node but the last is in one piece with the next."""
        piece = np.repeat(range(len(self.pieces)), [x.size for x in self._by_piece])
        return np.diff(piece) == 0

    def __str__(self) -> str:
        quantiles = self.prior.quantile(np.array([0.05, 0.5, 0.95]))
        return "5, 50 and 95 % below " + ", ".join(f"{x:.6g}" for x in quantiles)

    @property
    def length(self) -> float:
        return float(np.diff(self.pieces).sum())

    def narrowed(self, is_kept: Array) -> Continuous:
        """Over the marked nodes, and as far as their neighbours."""
        is_spanned = (is_kept[:-1] | is_kept[1:]) & self.is_joined
        ends = self.nodes[np.flatnonzero(np.diff(is_spanned, prepend=0, append=0))]
        lows, highs = ends[::2], ends[1::2]
        # Only a gap that is wider than the pieces beside it is worth leaving out.
        gaps = lows[1:] - highs[:-1]
        widest = np.sort(np.argsort(-gaps)[: _MOST_PIECES - 1])
        widest = widest[gaps[widest] > np.sum(highs - lows) / len(lows)]
        pieces = zip([lows[0], *lows[widest + 1]], [*highs[widest], highs[-1]], strict=True)
        return replace(self, pieces=tuple(pieces))

    def with_nodes(self, count: int) -> Continuous:
        return replace(self, n_nodes=count)

    def interpolation(self, n_points: int) -> tuple[Array, Array]:
        """Chebyshev's points in each piece, and the matrix from values there to the nodes."""
        if n_points * len(self.pieces) >= self.n_nodes:
            return self.nodes, np.eye(self.n_nodes)
        x = chebpts2(n_points)
        to_series = np.linalg.inv(chebvander(x, n_points - 1))
        points = [np.interp(x, [-1, 1], piece) for piece in self.pieces]
        at_nodes = [np.interp(nodes, nodes[[0, -1]], [-1, 1]) for nodes in self._by_piece]
        blocks = [chebvander(each, n_points - 1) @ to_series for each in at_nodes]
        return np.concatenate(points), scipy.linalg.block_diag(*blocks)


@dataclass(frozen=True)
class Listed:
    """A prior of one value or a few, which are its nodes. It answers as `Continuous` does."""

    nodes: Array
    shares: Array
    length = 1.0

    def __str__(self) -> str:
        return str(self.nodes.tolist())

    @property
    def is_joined(self) -> Array:
        return np.zeros(self.nodes.size - 1, dtype=bool)

    def narrowed(self, is_kept: Array) -> Listed:
        return self

    def with_nodes(self, count: int) -> Listed:
        return self

    def interpolation(self, n_points: int) -> tuple[Array, Array]:
        return self.nodes, np.eye(self.nodes.size)


PriorAxis = Continuous | Listed


def checked_prior(name: str, given: Any, allowed: tuple[float, float], unit: str = "") -> PriorAxis:
    """From one value, a list of equally likely values, or a SciPy distribution."""
    if quantile := quantile_function(given):
        return Continuous.covering(Distribution.checked(name, given, quantile, allowed))
    values = np.atleast_1d(checks.within(name, given, *allowed, unit))
    if values.ndim > 1 or values.size > _MOST_LISTED:
        raise ValueError(
            f"{name} must be a number, a flat list of up to {_MOST_LISTED}, or a distribution; "
            "scipy.stats.rv_histogram makes one from samples"
        )
    nodes, counts = np.unique(values, return_counts=True)
    return Listed(nodes, counts / values.size)
