"""The grids that cover the ranges of a parameter space.

The ranges of the spin-downs together keep one `mismatch`, and so do those of the orbit. A source
lies up to half a step from a grid in each parameter, so the steps are shortened until the
`Deviation`s of all those errors, with any signs, add up to no more than that.

An error in the second spin-down, or in the period, builds up from an epoch that may be far from
the run. If the first spin-down or the node's time has a range too, it can undo what has built up
by the middle of the run. Its own range must then be wider, so both ways are tried.
"""

import itertools
import math
from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy

from pftoolkit.data.geometry.parameters import ORBIT_PARAMETERS, Range, parameter_named
from pftoolkit.data.geometry.template import Template
from pftoolkit.searches.banks.metric import Deviation, Sampling
from pftoolkit.searches.banks.space import ParameterSpace
from pftoolkit.support.numerics.arrays import Array

# The measurements that are tried. They find the periapsis of an orbit with an eccentricity of 0.9.
_N_TIMES = 512
# The orbits that are tried within the ranges, beside those at their ends.
_N_INNER_ORBITS = 16
# Each try shortens the steps by this factor.
_SHORTENING = 0.97
# The most values in the grid over a range. More suggest that it is in the wrong unit.
_MAX_GRID_VALUES = 10**6


class Partner(NamedTuple):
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
    partner: Partner | None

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

    A grid comes before that of its partner.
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
            _shared_grids(ranges, deviations, partners, widenings, mismatch, sampling.resolution)
            for partners in _choices_of_partners(deviations)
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


def _choices_of_partners(deviations: Mapping[str, Deviation]) -> list[dict[str, Partner]]:
    """No partners at all, and any that these ranges offer."""
    partners = {}
    for name, deviation in deviations.items():
        other = parameter_named(name).made_up_for_by
        if other is not None and other in deviations:
            partners[name] = Partner(other, deviation.multiple_of(deviations[other]))
    return [{}, partners] if partners else [{}]


def _shared_grids(
    ranges: Mapping[str, Range],
    deviations: Mapping[str, Deviation],
    partners: Mapping[str, Partner],
    widenings: Mapping[str, float],
    mismatch: float,
    resolution: float,
) -> dict[str, Grid]:
    """The coarsest grids that keep the `mismatch` together, if each is given an equal part."""
    # 1. Find what is left of a unit error, once the partner and the frequency have done their part.
    left = dict(deviations)
    for name, (other, change) in partners.items():
        left[name] = deviations[name].plus(deviations[other].times(-change))
    hertz_per_unit = {name: np.abs(x.middle_shift).max() / resolution for name, x in left.items()}
    left = {name: deviation.centred() for name, deviation in left.items()}
    bins_per_unit = {name: deviation.largest() for name, deviation in left.items()}

    # 2. Space each grid so that half a step is off by `allowed` bins.
    def grids_for(allowed: float) -> dict[str, Grid]:
        grids = {}
        for_partners: dict[str, float] = {}
        for name in sorted(ranges, key=lambda name: name not in partners):
            widening = widenings.get(name, 0.0)
            reach = widening + for_partners.get(name, 0.0)
            width = ranges[name].high - ranges[name].low + 2 * reach
            size = max(math.ceil(width * bins_per_unit[name] / (2 * allowed)), 1)
            half_step = width / size / 2
            margin = (widening + half_step) * hertz_per_unit[name]
            grids[name] = Grid(ranges[name].low - reach, width, size, margin, partners.get(name))
            if name in partners:
                for_partners[partners[name].name] = abs(partners[name].change) * half_step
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
