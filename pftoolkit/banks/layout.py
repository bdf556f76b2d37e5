"""How far apart templates may lie, from the distance between their tracks.

The sky's grid, and the grid over each `Range`, may each leave a source's track `mismatch` bins from
the nearest template's. See "Template banks" in docs/real-data.md.
"""

import math
from typing import NamedTuple

import numpy as np

from pftoolkit import checks
from pftoolkit.banks.covering import SkyMetric, enclosing_metric
from pftoolkit.banks.sampling import Sampling
from pftoolkit.banks.sky import SkyPatch
from pftoolkit.banks.space import ParameterSpace, Range
from pftoolkit.geometry.parameters import PARAMETERS
from pftoolkit.geometry.template import Template
from pftoolkit.numerics.arrays import Array

# The radius of the largest cell, in radians. Beyond it the antenna patterns change too much.
_LARGEST_CELL = 0.15
# Below this mismatch in bins, the largest cell shrinks too, so that a finer grid is always finer.
_MISMATCH_OF_LARGEST_CELL = 0.5
# The error in phase within a stretch, in radians rms, that a cell's edge may have for each bin of
# mismatch.
_PHASE_PER_MISMATCH = 0.9
# The most positions in a sky grid. More could not be searched.
_MAX_POSITIONS = 1e9
# A mismatch below this many bins gains nothing and is likely a slip, so its limit is lower.
_FINEST_USEFUL_MISMATCH = 0.01
_MAX_POSITIONS_IF_FINER = 1e6
# The memory that laying out a grid takes for each position.
_BYTES_PER_POSITION = 100
# The most values in the grid over a range. More suggest that it is in the wrong unit.
_MAX_GRID_VALUES = 10**6


class Trade(NamedTuple):
    """The part of the detectors' velocity that frequency and spin-down make up for.

    An error dn in position shifts the track by f dn . v(t) / c. A template whose frequency is off
    by f dn . `velocity`, and its spin-down by f dn . `acceleration`, cancels most of that.
    """

    velocity: Array  # v / c, at the middle of the run
    acceleration: Array  # v / c per second


class Grid(NamedTuple):
    """Evenly spaced values that cover a `Range`."""

    values: Array
    # The track's mean shift, in Hz per unit of the parameter, which a template's frequency makes
    # up for. For a spin-down it is the time from the reference time to the middle of the run.
    mean_shift: float
    # The most by which a source can differ from the value that serves it.
    largest_error: float

    def nearest(self, wanted: Array) -> Array:
        """The index of the nearest value."""
        return np.searchsorted((self.values[1:] + self.values[:-1]) / 2, wanted)


class Layout(NamedTuple):
    """The spacing of a bank."""

    mismatch: float  # in bins
    sky_metric: SkyMetric | None  # None if the positions were listed
    grids: dict[str, Grid]  # for each range, by the name of its parameter
    trade: Trade
    frequency_margin: float  # Hz beyond each end of the band, where a source's template may lie


def lay_out(space: ParameterSpace, sampling: Sampling, reference_time: float) -> Layout:
    """The layout that keeps the space's mismatch with the fewest templates."""
    patch = space.patch
    if patch is not None and "spindown" in space.ranges:
        trades = _trades(sampling)
    else:
        # Listed spin-downs are exact, and so is the band, so nothing can be traded.
        trades = [Trade(np.zeros(3), np.zeros(3))]
    layouts = [_layout(space, sampling, reference_time, trade) for trade in trades]

    def n_rows(layout: Layout) -> float:
        n_positions = layout.sky_metric.count(patch) if layout.sky_metric and patch else 1
        return n_positions * math.prod(grid.values.size for grid in layout.grids.values())

    best = min(layouts, key=n_rows)
    if best.sky_metric and patch:
        _check_sky_grid(best.sky_metric, patch, best.mismatch, sampling.default_mismatch)
    return best


def _trades(sampling: Sampling) -> list[Trade]:
    """The constant and the straight line that lie closest to the velocity.

    The line leaves fewer sky positions, but widens the range of spin-downs, so either can win.
    """

    def midrange(vectors: Array) -> Array:
        return (vectors.max(axis=1) + vectors.min(axis=1)) / 2

    centred = sampling.times - sampling.times.mean()
    # The added second squared keeps a run of one measurement from dividing by zero.
    acceleration = np.einsum("in,n->i", sampling.velocity, centred) / (np.sum(centred**2) + 1.0)
    less_slope = sampling.velocity - np.outer(acceleration, sampling.times - sampling.middle)
    return [
        Trade(midrange(sampling.velocity), np.zeros(3)),
        Trade(midrange(less_slope), acceleration),
    ]


def _layout(
    space: ParameterSpace, sampling: Sampling, reference_time: float, trade: Trade
) -> Layout:
    """The layout for one choice of what is traded."""
    mismatch = space.mismatch or sampling.default_mismatch
    top_frequency = space.band[1]

    # What is traded moves a source's best template in frequency and spin-down, by at most this.
    sky_metric = None
    traded = {"frequency": 0.0, "spindown": 0.0}
    if space.patch is not None:
        sky_metric = _sky_metric(sampling, top_frequency, mismatch, trade)
        traded["frequency"] = top_frequency * float(sky_metric.largest_change(trade.velocity))
        traded["spindown"] = top_frequency * float(sky_metric.largest_change(trade.acceleration))

    extremes = space.extremes(reference_time)
    grids = {
        name: _grid(name, given, traded.get(name, 0.0), extremes, sampling, mismatch)
        for name, given in space.ranges.items()
    }
    from_grids = sum(grid.largest_error * abs(grid.mean_shift) for grid in grids.values())
    return Layout(mismatch, sky_metric, grids, trade, traded["frequency"] + from_grids)


def _sky_metric(sampling: Sampling, frequency: float, mismatch: float, trade: Trade) -> SkyMetric:
    """The metric whose cells bound both the track's error and the phase's within a stretch."""
    untraded_velocity = (
        sampling.velocity
        - trade.velocity[:, None]
        - np.outer(trade.acceleration, sampling.times - sampling.middle)
    )
    # The track's gradient by the direction n, in bins.
    matrix = enclosing_metric(frequency * sampling.resolution * untraded_velocity)
    matrix += sampling.phase_metric(frequency) / _PHASE_PER_MISMATCH**2
    largest_radius = _LARGEST_CELL * min(mismatch / _MISMATCH_OF_LARGEST_CELL, 1)
    return SkyMetric.of(matrix / mismatch**2, largest_radius)


def _grid(
    name: str,
    given: Range,
    widening: float,
    extremes: Template,
    sampling: Sampling,
    mismatch: float,
) -> Grid:
    """The grid over one parameter's range, which reaches `widening` beyond each end.

    An error dp in the parameter moves the track by dp D(t), with D the track's derivative. The
    frequency makes up for the middle of D's span, so a step of 2 dp keeps the mismatch if

        dp * (half of the span of D) * resolution <= mismatch.
    """
    resolution = sampling.resolution
    elapsed = sampling.times - extremes.reference_time
    derivative = extremes.track_derivative(name, elapsed)
    mean_shift = (derivative.max() + derivative.min()) / 2

    # A run of one stretch has no span, but the drift within the stretch still loses power.
    at_start = extremes.track_derivative(name, elapsed - resolution / 2)
    at_end = extremes.track_derivative(name, elapsed + resolution / 2)
    half_span = max(np.ptp(derivative) / 2, np.abs(at_end - at_start).max() / 3)

    width = given.high - given.low + 2 * widening
    count = max(math.ceil(width * resolution * half_span / (2 * mismatch)), 1)
    if count > _MAX_GRID_VALUES:
        raise ValueError(
            f"{given} needs {count:.1e} values of {name}, and the limit is {_MAX_GRID_VALUES:.0e}; "
            f"check that it is in {PARAMETERS[name].unit}, or raise mismatch"
        )
    values = given.low - widening + width * (np.arange(count) + 0.5) / count
    return Grid(values, mean_shift, largest_error=widening + width / count / 2)


def _check_sky_grid(metric: SkyMetric, patch: SkyPatch, mismatch: float, default: float) -> None:
    """Refuse a grid that is too large, and warn if a raised mismatch cannot make it smaller."""
    n_positions = metric.count(patch)
    limit = _MAX_POSITIONS if mismatch >= _FINEST_USEFUL_MISMATCH else _MAX_POSITIONS_IF_FINER
    if n_positions > limit:
        raise ValueError(
            f"mismatch = {mismatch:g} needs {n_positions:.1e} sky positions, and the limit is "
            f"{limit:.0e}; raise mismatch, or search a smaller SkyPatch"
        )
    remedy = "raise mismatch, or search a SkyPatch"
    checks.fits_in_memory("this sky grid", _BYTES_PER_POSITION * n_positions, remedy)

    cells_are_largest = metric.cell_radii.min() > _LARGEST_CELL / 1.001
    if cells_are_largest and mismatch > default:
        checks.warn(
            f"mismatch = {mismatch:g} acts as a smaller one on the sky, because the antenna "
            f"patterns need a template within {_LARGEST_CELL:g} rad of every position"
        )
