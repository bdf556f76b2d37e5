"""How far apart templates may lie, from the distance between their tracks.

The grids over the sky, over the spin-downs and over the orbit may each leave a source's track
`mismatch` bins from the nearest template's. See "Template banks" in docs/searches.md.
"""

import math
from typing import NamedTuple

import numpy as np

from pftoolkit.data.geometry.parameters import Range
from pftoolkit.data.geometry.sky import SkyPatch
from pftoolkit.searches.banks.grids import Grid, check_sizes, lay_grids
from pftoolkit.searches.banks.metric import Sampling
from pftoolkit.searches.banks.sky_grid import SkyMetric, enclosing_metric
from pftoolkit.searches.banks.space import ParameterSpace
from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array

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
# The default mismatch in bins if an orbit has a range. An error in the orbit swings the track from
# one extreme to the other, so it loses more than another grid's does.
_MISMATCH_WITH_ORBITS = 0.3
# With a far reference time, a trade may widen the range of spin-downs by at most this factor.
_MAX_WIDENING_IF_FAR = 1.25


class Trade(NamedTuple):
    """The part of the detectors' velocity that frequency and spin-down make up for.

    An error dn in position shifts the track by f dn . v(t) / c. A template whose frequency is off
    by f dn . `velocity`, and its spin-down by f dn . `acceleration`, cancels most of that.
    """

    velocity: Array  # v / c, at the middle of the run
    acceleration: Array  # v / c per second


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
    # Listed spin-downs are exact, and so is the band, so with those nothing can be traded.
    trades = _trades(sampling) if space.can_trade else [Trade(np.zeros(3), np.zeros(3))]
    layouts = [_layout(space, sampling, reference_time, trade) for trade in trades]

    def n_rows(layout: Layout) -> float:
        n_positions = layout.sky_metric.count(patch) if layout.sky_metric and patch else 1
        return n_positions * math.prod(grid.size for grid in layout.grids.values())

    def n_templates(layout: Layout) -> float:
        hertz = np.ptp(space.band) + 2 * layout.frequency_margin
        return n_rows(layout) * (hertz * sampling.resolution + 1)

    # A spin-down that makes up for the position also moves the frequency, from the reference time
    # on. From far away that takes the tracks well outside the band that the sources can be in.
    if sampling.is_far_from(reference_time):
        without_slope, *others = layouts
        allowed = [x for x in others if _keeps_near_the_range(x, space.ranges["spindown"])]
        best = min([without_slope, *allowed], key=n_templates)
    else:
        best = min(layouts, key=n_rows)

    check_sizes(best.grids, space.ranges)
    if best.sky_metric:
        _warn_if_cells_cannot_grow(best.sky_metric, best.mismatch, sampling.default_mismatch)
    return best


def _keeps_near_the_range(layout: Layout, spindowns: Range) -> bool:
    return layout.grids["spindown"].width <= _MAX_WIDENING_IF_FAR * (spindowns.high - spindowns.low)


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
    default = _MISMATCH_WITH_ORBITS if space.has_orbital_range else sampling.default_mismatch
    mismatch = space.mismatch or default
    top_frequency = space.band[1]

    # What is traded moves a source's best template in frequency and spin-down, by at most this.
    sky_metric = None
    traded = {"frequency": 0.0, "spindown": 0.0}
    if space.patch is not None:
        sky_metric = _sky_metric(sampling, top_frequency, mismatch, trade)
        traded["frequency"] = top_frequency * float(sky_metric.largest_change(trade.velocity))
        traded["spindown"] = top_frequency * float(sky_metric.largest_change(trade.acceleration))

    grids = lay_grids(space, sampling, reference_time, mismatch, {"spindown": traded["spindown"]})
    from_grids = sum(grid.frequency_margin for grid in grids.values())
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


def check_sky_grid(metric: SkyMetric, patch: SkyPatch, mismatch: float) -> None:
    """Refuse a grid that is too large to lay out."""
    n_positions = metric.count(patch)
    limit = _MAX_POSITIONS if mismatch >= _FINEST_USEFUL_MISMATCH else _MAX_POSITIONS_IF_FINER
    if n_positions > limit:
        raise ValueError(
            f"mismatch = {mismatch:g} needs {n_positions:.1e} sky positions, and the limit is "
            f"{limit:.0e}; raise mismatch, or search a smaller SkyPatch"
        )
    remedy = "raise mismatch, or search a SkyPatch"
    checks.fits_in_memory("this sky grid", _BYTES_PER_POSITION * n_positions, remedy)


def _warn_if_cells_cannot_grow(metric: SkyMetric, mismatch: float, default: float) -> None:
    cells_are_largest = metric.cell_radii.min() > _LARGEST_CELL / 1.001
    if cells_are_largest and mismatch > default:
        checks.warn(
            f"mismatch = {mismatch:g} acts as a smaller one on the sky, because the antenna "
            f"patterns need a template within {_LARGEST_CELL:g} rad of every position; "
            "to save time, search a smaller SkyPatch instead"
        )
