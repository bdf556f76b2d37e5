"""A posterior on a grid that closes in on it, however narrow it is.

Each round evaluates the likelihood on the grid, and drops the parts of each axis that hold no
probability. Once none can be dropped, the nodes are doubled along any axis that is still too
coarse. A costly likelihood is computed at a few points, and interpolated to the nodes.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pftoolkit.searches.posteriors.priors import PriorAxis
from pftoolkit.support.numerics.arrays import Array

# A result has this many nodes along each axis, and the last round has at least as many.
N_NODES = 49
# A slice is dropped if its likeliest cell is this far below the peak, in the logarithm.
_DEPTH = 15
# An axis is narrowed if that leaves less than this fraction of it.
_WORTH_NARROWING = 0.75
# A step is the mean change in ln L from one node to the next, and is 0.8 for nodes a sigma apart.
# Each aim is a step, and the most cells that it is worth. A thin ridge must do with the second.
_AIMS = ((0.35, 5e5), (1.3, 1e7))
# The integral is still good to 1 % with this step.
_COARSEST_STEP = 2.0
# With few SFTs ln L is quick to compute, and has kinks. It is interpolated above this cost.
_MOST_EXACT_TERMS = 6e6
# The points along each axis that the interpolation starts with, and the error in ln L that is fine.
_FIRST_N_POINTS = 8
_TOLERANCE = 0.01
# The interpolation is also tried near the cells at these quantiles of h0.
_TRIED_QUANTILES = (0.05, 0.97)

# ln L against noise alone, for every combination of some values of h0, cos iota and psi.
LogRatio = Callable[[Array, Array, Array], Array]


class Integral(NamedTuple):
    """`mass` is the posterior probability of each cell of the `axes`."""

    axes: Sequence[PriorAxis]
    mass: Array
    log_odds: float
    is_resolved: bool


def marginal(values: Array, axis: int, reduce: np.ufunc = np.add) -> Array:
    return reduce.reduce(values, axis=tuple(i for i in range(values.ndim) if i != axis))


def along_each_axis(matrices: Sequence[Array], values: Array) -> Array:
    """`values` with each matrix applied along its own axis."""
    for matrix in matrices:
        values = np.tensordot(values, matrix, axes=(0, 1))
    return values


def integrated(log_ratio: LogRatio, cost: int, axes: Sequence[PriorAxis]) -> Integral:
    """`axes` are those of h0, cos iota and psi, over the whole of each prior.

    `cost` is that of one value of ln L, in terms of a sum over SFTs.
    """
    n_points = [_FIRST_N_POINTS] * len(axes)
    while True:
        # 1. Evaluate the posterior, and measure how far that can be trusted.
        is_exact = cost * _n_cells(axes) < _MOST_EXACT_TERMS
        if is_exact:
            logs = log_ratio(*(axis.nodes for axis in axes))
        else:
            by_axis = [axis.interpolation(n) for axis, n in zip(axes, n_points, strict=True)]
            points, matrices = zip(*by_axis, strict=True)
            logs = along_each_axis(matrices, log_ratio(*points))
        with np.errstate(divide="ignore"):
            log_mass = logs + sum(np.ix_(*(np.log(axis.shares) for axis in axes)))
        peak = log_mass.max()
        mass = np.exp(log_mass - peak)
        total = mass.sum()
        mass /= total
        steps = [_step(logs, mass, i, axis.is_joined) for i, axis in enumerate(axes)]
        finer = _finer(axes, steps)
        can_be_finer = _n_cells(finer) > _n_cells(axes)
        tolerance = _TOLERANCE + can_be_finer * max(steps)
        needed = n_points if is_exact else _points_needed(log_ratio, axes, mass, tolerance)

        # 2. A coarse grid can miss the top of a peak, so the cut is that much deeper.
        floor = peak - _DEPTH - 2 * (sum(steps) + tolerance)
        narrowed = [
            axis.narrowed(marginal(log_mass, i, np.maximum) > floor) for i, axis in enumerate(axes)
        ]

        # 3. Take the first remedy that applies.
        pairs = zip(narrowed, axes, strict=True)
        if np.greater(needed, n_points).any():
            n_points = np.maximum(needed, n_points).tolist()
        elif any(new.length < _WORTH_NARROWING * old.length for new, old in pairs):
            axes = narrowed
            n_points = needed
        elif can_be_finer:
            axes = finer
        else:
            return Integral(axes, mass, peak + math.log(total), max(steps) < _COARSEST_STEP)


def _points_needed(
    log_ratio: LogRatio, axes: Sequence[PriorAxis], mass: Array, tolerance: float
) -> list[int]:
    """Along each axis, to interpolate ln L around the peak and around two more likely cells."""
    likely = [mass.argmax(), *np.searchsorted(mass.cumsum(), _TRIED_QUANTILES)]
    needed = [_FIRST_N_POINTS] * len(axes)
    for cell in zip(*np.unravel_index(likely, mass.shape), strict=True):
        for i, axis in enumerate(axes):
            line = [each.nodes[[at]] for each, at in zip(axes, cell, strict=True)]
            beside = slice(max(cell[i] - 2, 0), cell[i] + 3)
            while needed[i] < axis.nodes.size:
                points, matrix = axis.interpolation(needed[i])
                line[i] = np.concatenate([points, axis.nodes[beside]])
                at_points, exact = np.split(log_ratio(*line).ravel(), [points.size])
                if np.abs(matrix[beside] @ at_points - exact).max() < tolerance:
                    break
                needed[i] += needed[i] // 2
    return needed


def _step(logs: Array, mass: Array, axis: int, is_joined: Array) -> float:
    """The mean change in ln L between neighbours along an axis, where the probability is."""
    logs, mass = (np.moveaxis(values, axis, 0) for values in (logs, mass))
    weights = mass[:-1] + mass[1:]
    changes = marginal(weights * np.abs(logs[1:] - logs[:-1]), 0)
    return float(changes[is_joined].sum() / max(marginal(weights, 0)[is_joined].sum(), 1e-300))


def _n_cells(axes: Sequence[PriorAxis]) -> int:
    return math.prod(axis.nodes.size for axis in axes)


def _finer(axes: Sequence[PriorAxis], steps: Sequence[float]) -> list[PriorAxis]:
    """With `N_NODES` along each axis, or else with twice the cells along the coarse ones."""
    finer = [axis.with_nodes(max(axis.nodes.size, N_NODES)) for axis in axes]
    if _n_cells(finer) > _n_cells(axes):
        return finer
    for i in np.argsort(steps)[::-1]:
        if any(steps[i] > step and 2 * _n_cells(finer) < most for step, most in _AIMS):
            finer[i] = axes[i].with_nodes(2 * axes[i].nodes.size - 1)
    return finer
