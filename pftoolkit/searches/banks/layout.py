"""How far apart templates may lie, from the distance between their tracks.

The grids over the sky, over the spin-downs and over the orbit may each leave a source's track
`mismatch` bins from the nearest template's. See "Template banks" in docs/searches.md.
"""

import itertools
import math
from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy

from pftoolkit.data.geometry.parameters import ORBIT_PARAMETERS, Range, parameter_named
from pftoolkit.data.geometry.sky import SkyPatch
from pftoolkit.data.geometry.template import Template
from pftoolkit.searches.banks.metric import Deviation, Sampling
from pftoolkit.searches.banks.sky_grid import SkyMetric, enclosing_metric
from pftoolkit.searches.banks.space import ParameterSpace
from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array

# The grids that cover the ranges of a parameter space.
#
# The ranges of the spin-downs together keep one `mismatch`, and so do those of the orbit. A source
# lies up to half a step from a grid in each parameter, so the steps are shortened until the
# `Deviation`s of all those errors, with any signs, add up to no more than that.
#
# An error in the second spin-down, or in the period, builds up from an epoch that may be far from
# the run. If the first spin-down or the node's time has a range too, it can undo what has built up
# by the middle of the run. Its own range must then be wider, so both ways are tried.

# The measurements that are tried. They find the periapsis of an orbit with an eccentricity of 0.9.
_N_TIMES = 512
# The orbits that are tried within the ranges, beside those at their ends.
_N_INNER_ORBITS = 16
# Each try shortens the steps by this factor.
_SHORTENING = 0.97
# The most values in the grid over a range. More suggest that it is in the wrong unit.
_MAX_GRID_VALUES = 10**6


class Compensator(NamedTuple):
    """The parameter that makes up for a grid's errors, and its change for a unit of error."""

    name: str
    change: float


class Grid(NamedTuple):
    """`size` evenly spaced values, each in the middle of its part of the `width` above `low`.

    Attributes:
        frequency_margin: the most, in Hz, by which the frequency must make up for its errors.
    """

    low: float
    width: float
    size: int
    frequency_margin: float
    compensator: Compensator | None

    @property
    def step(self) -> float:
        return self.width / self.size

    def value(self, index: Array) -> Array:
        return self.low + self.width * (index + 0.5) / self.size

    def nearest(self, wanted: Array) -> Array:
        """The index of the nearest value."""
        index = np.floor((wanted - self.low) / (self.step or 1))
        return np.clip(index, 0, self.size - 1).astype(int)


def lay_grids(
    space: ParameterSpace,
    sampling: Sampling,
    reference_time: float,
    mismatch: float,
    widenings: Mapping[str, float],
) -> dict[str, Grid]:
    """A grid for each range, which reaches its `widenings` beyond each end.

    A grid comes before that of its compensator.
    """
    if not space.ranges:
        return {}
    templates = _trial_templates(space, sampling, reference_time)
    times = sampling.times[sampling.spread(_N_TIMES)]
    of_orbit = {name: x for name, x in space.ranges.items() if name in ORBIT_PARAMETERS}
    of_spin = {name: x for name, x in space.ranges.items() if name not in of_orbit}

    def n_templates(grids: dict[str, Grid]) -> float:
        margin = sum(grid.frequency_margin for grid in grids.values())
        n_bins = (np.ptp(space.band) + 2 * margin) * sampling.resolution + 1
        return n_bins * math.prod(grid.size for grid in grids.values())

    grids: dict[str, Grid] = {}
    for ranges in filter(None, (of_spin, of_orbit)):
        deviations = {x: Deviation.per_unit(x, templates, sampling, times) for x in ranges}
        choices = [
            _shared_grids(
                ranges, deviations, compensators, widenings, mismatch, sampling.resolution
            )
            for compensators in _choices_of_compensators(deviations)
        ]
        grids |= min(choices, key=n_templates)
    return grids


def check_sizes(grids: Mapping[str, Grid], ranges: Mapping[str, Range]) -> None:
    for name, grid in grids.items():
        if grid.size > _MAX_GRID_VALUES:
            raise ValueError(
                f"{ranges[name]} needs {grid.size:.1e} values of {name}, and the limit is "
                f"{_MAX_GRID_VALUES:.0e}; check that it is in {parameter_named(name).unit}, or "
                "raise mismatch"
            )


def _trial_templates(space: ParameterSpace, sampling: Sampling, reference_time: float) -> Template:
    """Orbits from all over their ranges, at the highest frequency that the run can see.

    The spin terms' deviations are the same for every template.
    """
    extremes = space.extremes(reference_time)
    _, highest = extremes.frequency_bounds(sampling.times - reference_time)
    template = Template({"frequency": highest.max()}, reference_time)
    if not space.has_orbital_range:
        return template

    n_ranges = sum(name in space.ranges for name in ORBIT_PARAMETERS)
    ends = list(itertools.product([0, 1], repeat=n_ranges))
    inner = scipy.stats.qmc.Sobol(n_ranges, rng=0).random(_N_INNER_ORBITS)
    fractions = iter(np.concatenate([ends, inner]).T)
    elements = {}
    for name in ORBIT_PARAMETERS:
        given = extremes.value(name)
        elements[name] = given.min() + (
            np.ptp(given) * next(fractions) if name in space.ranges else 0
        )
    return template.moved(**elements)


def _choices_of_compensators(deviations: Mapping[str, Deviation]) -> list[dict[str, Compensator]]:
    """No compensators at all, and any that these ranges offer."""
    compensators = {}
    for name, deviation in deviations.items():
        other = parameter_named(name).made_up_for_by
        if other is not None and other in deviations:
            compensators[name] = Compensator(other, deviation.multiple_of(deviations[other]))
    return [{}, compensators] if compensators else [{}]


def _shared_grids(
    ranges: Mapping[str, Range],
    deviations: Mapping[str, Deviation],
    compensators: Mapping[str, Compensator],
    widenings: Mapping[str, float],
    mismatch: float,
    resolution: float,
) -> dict[str, Grid]:
    """The coarsest grids that keep the `mismatch` together, if each is given an equal part."""
    # 1. Find what is left of a unit error, after the compensator and the frequency.
    left = dict(deviations)
    for name, (other, change) in compensators.items():
        left[name] = deviations[name].plus(deviations[other].times(-change))
    hertz_per_unit = {name: np.abs(x.middle_shift).max() / resolution for name, x in left.items()}
    left = {name: deviation.centred() for name, deviation in left.items()}
    bins_per_unit = {name: deviation.largest() for name, deviation in left.items()}

    # 2. Space each grid so that half a step is off by `allowed` bins.
    def grids_for(allowed: float) -> dict[str, Grid]:
        grids = {}
        for_compensators: dict[str, float] = {}
        for name in sorted(ranges, key=lambda name: name not in compensators):
            widening = widenings.get(name, 0.0)
            reach = widening + for_compensators.get(name, 0.0)
            width = ranges[name].high - ranges[name].low + 2 * reach
            size = max(math.ceil(width * bins_per_unit[name] / (2 * allowed)), 1)
            half_step = width / size / 2
            margin = (widening + half_step) * hertz_per_unit[name]
            grids[name] = Grid(
                ranges[name].low - reach, width, size, margin, compensators.get(name)
            )
            if name in compensators:
                for_compensators[compensators[name].name] = (
                    abs(compensators[name].change) * half_step
                )
        return grids

    # 3. Lower that until the errors together keep the mismatch, which a single grid does at once.
    allowed = mismatch
    while len(ranges) > 1 and _largest_miss(grids_for(allowed), left) > mismatch:
        allowed *= _SHORTENING
    return grids_for(allowed)


def _largest_miss(grids: Mapping[str, Grid], per_unit: Mapping[str, Deviation]) -> float:
    """In bins, for a source that is half a step from every grid, on either side."""
    first, *others = [per_unit[name].times(grid.step / 2) for name, grid in grids.items()]
    either_side = [(other, other.times(-1)) for other in others]
    corners = itertools.product(*either_side)
    return max(reduce(Deviation.plus, corner, first).largest() for corner in corners)


# How far apart templates may lie, from the distance between their tracks.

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
