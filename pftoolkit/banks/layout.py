"""How far apart templates may lie, from the distance between their tracks."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from pftoolkit import checks
from pftoolkit.banks.covering import SkyMetric, enclosing_metric
from pftoolkit.banks.sky import SkyPatch
from pftoolkit.geometry.tracks import Geometry, midpoint_geometry
from pftoolkit.methods.filters import Reading
from pftoolkit.numerics.arrays import Array, Values
from pftoolkit.observation.stretches import Stretches
from pftoolkit.sft.dataset import SFTs

DEFAULT_MISMATCH, _COHERENT_MISMATCH = 0.5, 0.75
LARGEST_CELL = 0.15  # rad; the antenna patterns, too, must not change much
_MOST_POINTS, _MOST_FINE_POINTS, _FINEST_USEFUL = 1e9, 1e6, 0.01
_MOST_SPINDOWNS = 10**6
_PHASE_PER_MISMATCH = 0.9  # rad rms within a stretch, at the edge of a cell


@dataclass(frozen=True)
class Range:
    """Every spin-down from `low` to `high`, on a grid that the search spaces by its `mismatch`.

    Args:
        low: in Hz/s.
        high: in Hz/s.

    Example:
        >>> pf.Range(-1e-9, 0)
        Range(low=-1e-09, high=0.0)
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            object.__setattr__(
                self, name, checks.scalar(name, getattr(self, name), checks.spindown)
            )
        if self.low > self.high:
            raise ValueError(f"a Range needs low <= high, got {self.low:g} and {self.high:g}")


class Sampling(NamedTuple):
    """The times at which a method measures frequency: each SFT, or each coherent stretch."""

    n_slots: int  # the frequency resolution is 1 / (n_slots t_sft)
    resolution: float  # n_slots t_sft
    times: Array
    velocity: Array  # (3, time)
    delay_scatter: Array  # 3 x 3, in s^2: of the position about its trend within the stretches

    @classmethod
    def of(cls, sfts: SFTs, reading: Reading) -> "Sampling":
        observation = sfts.observation()
        geometry = midpoint_geometry(observation)
        if reading.length is None:
            return cls(1, sfts.t_sft, geometry.gps, geometry.velocity, np.zeros((3, 3)))
        stretches = Stretches(observation.start, sfts.t_sft, reading.length)
        n_slots = slots(stretches, observation.start, sfts.t_sft)
        velocity, delays = stretches.mean(geometry.velocity), delay_residuals(geometry, stretches)
        scatter = np.einsum("in,jn->ij", delays, delays) / delays.shape[1]
        return cls(n_slots, n_slots * sfts.t_sft, stretches.middle, velocity, scatter)

    @property
    def middle(self) -> float:
        return (self.times.min() + self.times.max()) / 2

    @property
    def default_mismatch(self) -> float:
        """Coherent stretches buy more depth with their length than with a finer grid."""
        return _COHERENT_MISMATCH if self.n_slots > 1 else DEFAULT_MISMATCH

    def trend(self) -> tuple[Array, Array]:
        """The straight line closest to the velocity: its value at `middle`, and its slope."""
        centred = self.times - self.times.mean()
        slope = np.einsum("in,n->i", self.velocity, centred) / (np.sum(centred**2) + 1.0)
        rest = self.velocity - np.outer(slope, self.times - self.middle)
        return (rest.max(axis=1) + rest.min(axis=1)) / 2, slope

    def phase_metric(self, frequency: Values) -> Array:
        return (2 * np.pi * frequency) ** 2 * self.delay_scatter


def slots(stretches: Stretches, start: Array, t_sft: float) -> int:
    """The SFT lengths that hold the longest stretch, rounded up to suit an FFT."""
    longest = np.max(start - stretches.first_start[stretches.index]) + t_sft
    return scipy.fft.next_fast_len(math.ceil(longest / t_sft - 1e-6), real=True)


def delay_residuals(geometry: Geometry, stretches: Stretches) -> Array:
    """(3, SFT): the part of the position that a stretch's own phase and frequency do not absorb."""
    velocity = stretches.mean(geometry.velocity)[:, stretches.index]
    return stretches.less_trend(geometry.position - velocity * stretches.offset)


class Layout(NamedTuple):
    """`traded_` are the velocity and acceleration that frequency and spin-down make up for."""

    metric: SkyMetric | None
    spindowns: Array
    margin: float  # Hz, on each side of the band
    traded_velocity: Array
    traded_acceleration: Array


def lay_out(
    sampling: Sampling,
    patch: SkyPatch | None,
    spindown: Any,
    frequency: float,
    reference_time: float,
    mismatch: float | None,
) -> Layout:
    """The sky's metric and the spin-downs that keep each one's mismatch within `mismatch` bins."""
    is_range = isinstance(spindown, Range)
    if mismatch is not None and patch is None and not is_range:
        raise ValueError("mismatch spaces a grid; it needs sky='all', a SkyPatch or a Range")
    bins = checks.scalar(
        "mismatch", sampling.default_mismatch if mismatch is None else mismatch, checks.positive
    )
    zero, (velocity, acceleration) = np.zeros(3), sampling.trend()
    centre = (sampling.velocity.max(axis=1) + sampling.velocity.min(axis=1)) / 2
    # Listed spin-downs are exact, and so is the band: nothing can be traded.
    trades = [(centre, zero), (velocity, acceleration)] if is_range and patch else [(zero, zero)]
    options = [
        _layout(sampling, patch, spindown, frequency, reference_time, bins, *trade)
        for trade in trades
    ]
    if patch is None:
        return options[0]
    counts = [x.metric.count(patch) if x.metric else 1 for x in options]
    n_points, best = min(
        zip(counts, options, strict=True), key=lambda x: x[0] * x[1].spindowns.size
    )
    if n_points > (most := _MOST_POINTS if bins >= _FINEST_USEFUL else _MOST_FINE_POINTS):
        raise ValueError(
            f"mismatch = {bins:g} needs {n_points:.1e} sky positions, and the limit is {most:.0e}; "
            "raise mismatch, or search a smaller SkyPatch"
        )
    checks.fits_in_memory("this sky grid", 100 * n_points, "raise mismatch, or search a SkyPatch")
    is_capped = best.metric is not None and best.metric.scales[0] < 1.001 / LARGEST_CELL
    if is_capped and bins > sampling.default_mismatch:
        checks.warn(
            f"mismatch = {bins:g} acts as a smaller one on the sky, because the antenna patterns "
            f"need a template within {LARGEST_CELL:g} rad of every position"
        )
    return best


def _layout(
    sampling: Sampling,
    patch: SkyPatch | None,
    spindown: Any,
    frequency: float,
    reference_time: float,
    bins: float,
    velocity: Array,
    acceleration: Array,
) -> Layout:
    metric, offset, slope = None, 0.0, 0.0
    if patch is not None:
        rest = (
            sampling.velocity
            - velocity[:, None]
            - np.outer(acceleration, sampling.times - sampling.middle)
        )
        matrix = enclosing_metric(frequency * sampling.resolution * rest)
        matrix += sampling.phase_metric(frequency) / _PHASE_PER_MISMATCH**2
        metric = SkyMetric.of(matrix / bins**2, LARGEST_CELL * min(bins / DEFAULT_MISMATCH, 1))
        offset, slope = frequency * metric.largest_change(np.array([velocity, acceleration]))
    if not isinstance(spindown, Range):
        listed = checks.axis("spindown", spindown, checks.spindown)
        return Layout(metric, listed, 0.0, velocity, acceleration)
    longest = max(np.ptp(sampling.times) / 2, sampling.resolution / 3)
    width = spindown.high - spindown.low + 2 * slope
    count = max(math.ceil(width * sampling.resolution * longest / (2 * bins)), 1)
    if count > _MOST_SPINDOWNS:
        raise ValueError(
            f"{spindown} needs {count:.1e} spin-downs, and the limit is {_MOST_SPINDOWNS:.0e}; "
            "check that it is in Hz/s, or raise mismatch"
        )
    values = spindown.low - slope + width * (np.arange(count) + 0.5) / count
    # A spin-down that is off pivots about the middle of the run, not about the reference time.
    pivot = (slope + width / count / 2) * abs(sampling.middle - reference_time)
    return Layout(metric, values, offset + pivot, velocity, acceleration)
