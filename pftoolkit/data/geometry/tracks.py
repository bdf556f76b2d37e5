"""Where a source's frequency falls, and how strongly it is seen, in each SFT."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import erfa
import numpy as np

from pftoolkit.data.geometry import antenna, earth
from pftoolkit.data.observation.detectors import Detector, resolve_detector, site
from pftoolkit.data.observation.observation import Observation
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Numbers, Times
from pftoolkit.support.numerics.arrays import Array, Values
from pftoolkit.support.numerics.jit import lean_kernel
from pftoolkit.support.numerics.lazy import lazy

_SHAPIRO = 9.852e-6  # seconds: 2 G M / c^3 for the Sun
_SOLAR_RADIUS = 2.32  # light seconds


def doppler(detector: str | Detector, gps: Times, ra: Numbers, dec: Numbers) -> np.ndarray:
    """Return v.n / c, the fractional Doppler shift. The arguments broadcast.

    A wave of frequency f at the solar-system barycentre is seen at f (1 + v.n / c).

    Args:
        detector: a name such as "H1", or a `Detector`.
        gps: the times at the detector, in GPS seconds.
        ra: the source's right ascension in radians.
        dec: the source's declination in radians.

    Returns:
        An array of v.n / c, in the shape that the arguments broadcast to.

    Example:
        >>> f"{pf.doppler('H1', 1_238_166_018, ra=1.0, dec=0.5):.0e}"
        '-8e-05'
    """
    gps = checks.warn_of_day_numbers("gps", earth.check_gps("gps", gps))
    ra = checks.angle("ra", ra)
    dec = checks.declination("dec", dec)
    antenna.check_broadcast(gps=gps, ra=ra, dec=dec)
    velocity = earth.motion(site(resolve_detector(detector)), gps)[1]
    return erfa.pdp(velocity, unit_vectors(ra, dec))


def unit_vectors(ra: Values, dec: Values) -> Array:
    """n: the directions of sky positions in equatorial axes, along a new last axis."""
    return erfa.s2c(ra, dec)


def east_and_north(ra: Values, dec: Values) -> tuple[Array, Array]:
    """The unit vectors along which ra and dec grow."""
    return unit_vectors(ra + np.pi / 2, 0.0), unit_vectors(ra, dec + np.pi / 2)


@lean_kernel
def _product(left: Array, right: Array, out: Array) -> None:
    """out = left @ right, without the BLAS threads that would compete with ours.

    It takes three rows of `right` at a time, since a vector has three components and a tensor six.
    """
    for i in range(left.shape[0]):
        for k in range(0, right.shape[0], 3):
            x, y, z = left[i, k], left[i, k + 1], left[i, k + 2]
            for j in range(right.shape[1]):
                so_far = out[i, j] if k else 0.0
                out[i, j] = so_far + x * right[k, j] + y * right[k + 1, j] + z * right[k + 2, j]


def _project(sky: Array, samples: Array) -> Array:
    rows = np.ascontiguousarray(sky.reshape(-1, sky.shape[-1]))
    if sky.ndim == 1:  # one position is not worth the wait for the compiler
        return np.einsum("k,kj->j", sky, samples)
    product = np.empty((len(rows), samples.shape[1]))
    _product(rows, np.ascontiguousarray(samples), product)
    return product.reshape(*sky.shape[:-1], -1)


@dataclass(frozen=True)
class Geometry:
    """The detectors' state at a list of times. Methods give arrays of shape (*sky, time)."""

    gps: Array
    tensor: Array  # (6, time)
    position: Array  # (3, time), light seconds
    velocity: Array  # (3, time), v/c
    spread: float = 0.0  # each state is the mean of two, this many seconds before and after

    def antenna(self, ra: Values, dec: Values) -> tuple[Array, Array]:
        """a and b: the antenna patterns at psi = 0."""
        plus, cross = antenna.wave_components(ra, dec)
        return _project(plus, self.tensor), _project(cross, self.tensor)

    def doppler(self, ra: Values, dec: Values) -> Array:
        return _project(unit_vectors(ra, dec), self.velocity)

    def since(self, reference_time: float, ra: Values, dec: Values) -> Array:
        """Barycentric seconds since `reference_time`, with the Roemer delay alone."""
        return (self.gps - reference_time) + _project(unit_vectors(ra, dec), self.position)

    def relativistic_delay(self, ra: Values, dec: Values) -> Array:
        """The Einstein delay less the Sun's Shapiro delay, in seconds."""
        einstein, sun = self._solar_system
        distance = np.linalg.norm(sun, axis=0)
        # A ray through the Sun is treated as one that grazes it.
        grazing = _SOLAR_RADIUS**2 / (2 * distance)
        path = np.maximum(distance + _project(unit_vectors(ra, dec), sun), grazing)
        return einstein - _SHAPIRO * np.log(erfa.AULT / path)

    @lazy
    def _solar_system(self) -> tuple[Array, Array]:
        einstein, sun = earth.clock_and_sun(self.gps)
        return einstein, np.ascontiguousarray(self.position - sun.T)

    def averaged(self, mean: Callable[[Array], Array]) -> Geometry:
        return Geometry(mean(self.gps), mean(self.tensor), mean(self.position), mean(self.velocity))

    def means_of_pairs(self) -> Geometry:
        """The mean of each two consecutive times, which must all be equally far apart."""
        means = self.averaged(lambda values: (values[..., ::2] + values[..., 1::2]) / 2)
        return replace(means, spread=(self.gps[1] - self.gps[0]) / 2)

    def at(self, times: Array) -> Geometry:
        states = (self.tensor, self.position, self.velocity)
        tensor, position, velocity = (np.take(x, times, axis=-1) for x in states)
        return Geometry(self.gps[times], tensor, position, velocity, self.spread)


def sample_geometry(
    observation: Observation, offsets: Array, rows: slice = slice(None)
) -> Geometry:
    """The geometry `offsets` seconds into each of the chosen SFTs, flattened SFT by SFT."""
    gps = earth.check_gps("the SFT times", observation.start[rows, None] + offsets)
    tensor = np.empty((*gps.shape, 6))
    position, velocity = np.empty((2, *gps.shape, 3))
    for detector in observation.detectors:
        if (own := observation.detector[rows] == detector.name).any():
            tensor[own] = antenna.detector_components(detector, gps[own])
            position[own], velocity[own] = earth.motion(site(detector), gps[own])

    def along_times(states: Array) -> Array:
        return np.ascontiguousarray(states.reshape(gps.size, -1).T)

    return Geometry(gps.ravel(), along_times(tensor), along_times(position), along_times(velocity))


@dataclass(frozen=True)
class _Schedule:
    """An observation that is equal to any other with its times and detectors."""

    key: tuple[Any, ...]
    observation: Observation = field(compare=False)


@lru_cache(maxsize=12)
def _geometry_at(schedule: _Schedule, fraction: float) -> Geometry:
    return sample_geometry(schedule.observation, np.array([schedule.observation.t_sft * fraction]))


def geometry_at(observation: Observation, fraction: float) -> Geometry:
    """At this `fraction` of the way through each SFT. The last few are remembered."""
    sfts = observation.start.tobytes(), observation.detector.tobytes(), observation.t_sft
    return _geometry_at(_Schedule((*sfts, observation.detectors), observation), fraction)


def midpoint_geometry(observation: Observation) -> Geometry:
    return geometry_at(observation, 0.5)
