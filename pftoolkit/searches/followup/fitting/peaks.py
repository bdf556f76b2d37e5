"""The highest peak of 2F near a template, and all the templates that fit nearly as well.

The stages follow one peak, and it need not be the highest. In a short run, or with one detector,
other positions and polarizations can imitate a source closely. So templates are scattered widely,
and the most promising climb to their own peaks.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pftoolkit.data.geometry.earth import SIDEREAL_DAY
from pftoolkit.data.geometry.template import Template
from pftoolkit.searches.followup.statistics.nearby import FStatistic
from pftoolkit.searches.followup.statistics.neighbourhood import Neighbourhood
from pftoolkit.support.numerics.arrays import Array

# The loudest of the scattered templates, which each climb by themselves, and the children that each
# tries in a round.
_N_CLIMBERS = 96
_N_CHILDREN = 8
# The size of their steps in each round, in radians of phase.
_CLIMBING_STEPS = (0.3, 0.3, 0.2, 0.15, 0.1)
# After those rounds a climber may still be this fraction below its peak.
_CLIMBING_SHORTFALL = 0.08
# Climbers are on different peaks if their mismatch is above this.
_DISTINCT_MISMATCH = 0.5
# The most peaks that are examined around one template.
_MAX_PEAKS = 6
# Templates are scattered again around a new highest peak, up to this many times in all.
_MAX_SCATTERS = 4

# A peak is climbed by a population of this many, which has this many children in a round.
_POPULATION = 32
_N_OFFSPRING = 128
# It starts scattered by this many radians of phase.
_FIRST_STEP = 0.15
# It has arrived when its members differ by less than this fraction of the depth.
_ARRIVED = 0.03
_MAX_ROUNDS = 60
# The templates that then walk at random over the peak, and their steps.
_N_WALKERS = 256
_N_WALKS = 12


class Peak(NamedTuple):
    """Points on one peak of a statistic, the highest first, and their 2F.

    `credit` is added to that 2F where the errors compare it with the highest peak's.
    """

    statistic: FStatistic
    points: Array
    two_f: Array
    credit: float = 0.0

    @property
    def top(self) -> float:
        return float(self.two_f[0])

    def best_template(self) -> Template:
        return self.statistic.template_at(self.points[0])

    def templates(self) -> Template:
        return self.statistic.coordinates.templates(self.points)

    def is_near(self, template: Template) -> bool:
        """Whether a template lies on this peak."""
        step = self.statistic.coordinates.point_of(template) - self.points[0]
        return self.statistic.mismatch(step).item() < _DISTINCT_MISMATCH


def local_maximum(statistic: FStatistic, depth: float, rng: np.random.Generator) -> Peak:
    """Climb the peak at the anchor, to well within `depth` in 2F of its top.

    A child is a parent plus the difference of two others (Storn and Price 1997). Steps then take
    the peak's own size and shape, which the polarization's freedom makes unlike the metric's.
    """
    normals = rng.standard_normal((_N_OFFSPRING, len(statistic.coordinates)))
    children = statistic.on_sphere(statistic.steps(_FIRST_STEP * normals))
    points = statistic.coordinates.origin()
    two_f = statistic.two_f(points)
    for _ in range(_MAX_ROUNDS):
        points = np.concatenate([points, children])
        two_f = np.concatenate([two_f, statistic.two_f(children)])
        kept = np.argsort(-two_f, kind="stable")[:_POPULATION]
        points = points[kept]
        two_f = two_f[kept]
        if np.ptp(two_f) < _ARRIVED * depth:
            break
        parents = points[rng.integers(_POPULATION // 2, size=_N_OFFSPRING)]
        children = statistic.on_sphere(parents + _differences(points, _N_OFFSPRING, rng))
    return Peak(statistic, points, two_f)


def _differences(points: Array, count: int, rng: np.random.Generator) -> Array:
    """Random steps with the size and the shape of a population."""
    first = rng.integers(len(points), size=count)
    second = first - rng.integers(1, len(points), size=count)
    return (points[first] - points[second]) * rng.uniform(0.2, 1.0, (count, 1))


def peaks_around(
    start: Peak, depth: float, effort: float, rng: np.random.Generator, seeds: Sequence[Peak] = ()
) -> list[Peak]:
    """`start`, and any other peaks around it that may come within `depth` of the highest.

    The points of `seeds`, which are peaks of another statistic, are tried too.
    """
    around = start.statistic.around
    centre = start
    lower: list[Peak] = []
    for _ in range(_MAX_SCATTERS):
        statistic = centre.statistic
        points = [statistic.coordinates.points(seed.templates()) for seed in seeds]
        points.append(scatter_widely(statistic, effort, rng))
        templates = _other_peaks(centre, np.concatenate(points), depth, rng)
        others = [local_maximum(around(template), depth, rng) for template in templates]
        others.sort(key=lambda peak: peak.top)
        if not others or others[-1].top < centre.top + _ARRIVED * depth:
            return [centre, *lower, *others]

        # A statistic is exact only near its anchor, so the new centre gets its own.
        highest = others.pop()
        lower += [centre, *others]
        centre = local_maximum(around(highest.best_template()), depth, rng)
    return [centre, *lower]


def _other_peaks(
    centre: Peak, points: Array, depth: float, rng: np.random.Generator
) -> list[Template]:
    """A template on each of the highest peaks that lie among `points` around the `centre`."""
    # 1. Take the loudest points.
    statistic = centre.statistic
    two_f = statistic.two_f(points)
    loudest = np.argsort(-two_f)[:_N_CLIMBERS]
    points = points[loudest]
    two_f = two_f[loudest]

    # 2. Each climbs by itself, so that no peak takes the climbers of another.
    every_climber = np.arange(len(points))
    for step in _CLIMBING_STEPS:
        parents = np.tile(points, (_N_CHILDREN, 1))
        steps = statistic.steps(step * rng.standard_normal(parents.shape))
        children = statistic.on_sphere(parents + steps)
        family = np.concatenate([points, children]).reshape(-1, *points.shape)
        family_two_f = np.concatenate([two_f, statistic.two_f(children)]).reshape(-1, len(points))
        best = family_two_f.argmax(axis=0)
        points = family[best, every_climber]
        two_f = family_two_f[best, every_climber]

    # 3. Take the highest climber on each peak, other than the centre's.
    is_open = two_f > (1 - _CLIMBING_SHORTFALL) * max(centre.top, two_f.max()) - depth
    found = [centre.points[0]]
    while len(found) <= _MAX_PEAKS:
        is_open &= statistic.mismatch(points - found[-1]) > _DISTINCT_MISMATCH
        if not is_open.any():
            break
        found.append(points[np.where(is_open, two_f, 0).argmax()])
    return [statistic.template_at(point) for point in found[1:]]


def filled(peak: Peak, lowest: float, rng: np.random.Generator) -> Peak:
    """A `local_maximum` with points all over the part of its peak that has a 2F above `lowest`."""
    statistic = peak.statistic
    walkers = peak.points[rng.integers(len(peak.points), size=_N_WALKERS)]
    points = [peak.points]
    two_f = [peak.two_f]

    # The first steps are those of the population, widened as a parabola would be.
    widening = np.sqrt((peak.top - lowest) / (np.ptp(peak.two_f) + 1e-9))
    steps = widening * _differences(peak.points, _N_WALKERS, rng)
    for _ in range(_N_WALKS):
        tried = statistic.on_sphere(walkers + steps)
        tried_two_f = statistic.two_f(tried)
        is_inside = tried_two_f > lowest
        walkers = np.where(is_inside[:, None], tried, walkers)
        points.append(tried[is_inside])
        two_f.append(tried_two_f[is_inside])
        steps = _differences(walkers, _N_WALKERS, rng)

    order = np.argsort(-np.concatenate(two_f), kind="stable")
    return peak._replace(points=np.concatenate(points)[order], two_f=np.concatenate(two_f)[order])


# Where to look for the other peaks of 2F around a template.
#
# They lie within a few radians of its phase, or in one of two places that the metric calls far
# away. A position's phase is almost that of its reflection in some plane: the equator in a short
# run, and the ecliptic in a long one. And the antenna patterns turn daily, so another polarization
# can make up for a frequency that is off by a few cycles per day.

# The templates that are scattered at an effort of one. No peak is then missed by much.
_N_TEMPLATES = 6144
_MIN_TEMPLATES = 512
# How far they are scattered, in radians of phase, rms.
_REACH = 4.0
# The share of them that goes to the reflected position.
_SHARE_REFLECTED = 0.3
# The share that goes to other frequencies, with this fraction of the reach.
_SHARE_SHIFTED = 0.25
_REACH_IF_SHIFTED = 0.4
# The patterns hold up to two cycles per day of either sign, so shifts go up to four.
_CYCLES_PER_DAY = (-4, -3, -2, -1, 1, 2, 3, 4)


def scatter_widely(near: Neighbourhood, effort: float, rng: np.random.Generator) -> Array:
    """Points around the anchor, whose directions are unit vectors."""
    coordinates = near.coordinates
    count = max(round(_N_TEMPLATES * effort), _MIN_TEMPLATES)
    n_scalars = len(coordinates.names)
    scalars = slice(n_scalars)

    # 1. Draw evenly from a ball, with one dimension for each fitted parameter.
    n_dimensions = n_scalars + (2 if coordinates.fits_sky else 0)
    normals = rng.standard_normal((count, n_dimensions))
    is_shifted = (rng.random(count) < _SHARE_SHIFTED) & ("frequency" in coordinates.names)
    # More effort goes further afield, with the templates as dense as before.
    radii = _REACH * (max(effort, 1) * rng.random(count)) ** (1 / n_dimensions)
    # At a pole such a shift is exact, so those templates crowd towards it.
    radii[is_shifted] *= _REACH_IF_SHIFTED * np.linspace(0, 1, is_shifted.sum())
    in_ball = normals * (radii / np.linalg.norm(normals, axis=1))[:, None]

    # 2. Turn that into steps of the parameters other than the position.
    scalar_inverse = np.linalg.inv(near.metric[scalars, scalars])
    points = np.zeros((count, len(coordinates)))
    points[:, scalars] = in_ball[:, scalars] @ np.linalg.cholesky(scalar_inverse).T
    if is_shifted.any():
        shifts = rng.choice(_CYCLES_PER_DAY, count) * is_shifted / SIDEREAL_DAY
        points[:, 0] += shifts / coordinates.offsets_per_unit[0, 0]  # the frequency comes first
    if not coordinates.fits_sky:
        return points

    # 3. Move the position, and let the others make up for as much of that as they can.
    sky = coordinates.sky
    making_up = -scalar_inverse @ near.metric[scalars, sky]
    sky_metric = near.metric[sky, sky] + near.metric[sky, scalars] @ making_up
    sky_offsets = _sky_offsets(coordinates.direction, sky_metric, in_ball[:, n_scalars:], rng)
    points[:, sky] = sky_offsets
    points[:, scalars] += sky_offsets @ making_up.T
    return points


def _sky_offsets(direction: Array, metric: Array, phases: Array, rng: np.random.Generator) -> Array:
    """Changes dn that give these `phases`, in radians, along the metric's two strongest axes.

    The weakest axis takes what keeps n a unit vector, with either sign (Wette and Prix 2013).
    """
    eigenvalues, axes = np.linalg.eigh(metric)
    along_axes = direction @ axes
    in_plane = along_axes[1:] + phases / np.sqrt(eigenvalues[1:])
    # A point that has left the unit disc is reflected back in.
    length = np.linalg.norm(in_plane, axis=1, keepdims=True)
    in_plane /= np.maximum(length, 1) ** 2

    side = np.where(rng.random(len(phases)) < _SHARE_REFLECTED, -1, 1)
    height = np.sqrt(np.maximum(1 - np.sum(in_plane**2, axis=1), 0))
    out_of_plane = side * np.copysign(height, along_axes[0])
    return np.column_stack([out_of_plane, in_plane]) @ axes.T - direction
