"""Runs of SFTs that are close in time, from all detectors together.

A stretch that is added with its phases is the field's "coherent segment". Here a segment is always
a span of good data.
"""

from typing import NamedTuple

import numpy as np

from pftoolkit.support.numerics.arrays import Array

# Seconds by which an SFT may overrun its stretch, so that rounding in its start does not matter.
_TIME_TOLERANCE = 1e-3


class StretchPart(NamedTuple):
    """Some consecutive stretches. Its methods take values along the last axis, for its `sfts`."""

    sfts: Array  # their rows, in order of time
    bounds: Array  # where among `sfts` each stretch begins, and the last ends
    stretch: Array  # for each of `sfts`, its stretch within this part
    offset: Array  # for each of `sfts`, the seconds from its stretch's middle to its own
    first_start: Array  # the GPS time at which each stretch begins

    @property
    def counts(self) -> Array:
        return np.diff(self.bounds)

    def total(self, values: Array) -> Array:
        return np.add.reduceat(values, self.bounds[:-1], axis=-1)

    def mean(self, values: Array) -> Array:
        return self.total(values) / self.counts


class Stretches:
    """Each starts at the first SFT that the one before has no room for, and lasts `length`.

    Methods take values for each SFT along the last axis, in the order of `start`.

    Attributes:
        order: the SFTs' rows in order of time.
        bounds: where in `order` each stretch begins, and the last ends.
        counts: the SFTs in each stretch.
        index: each SFT's stretch.
        first_start: the GPS time at which each stretch begins.
        middle: the mean GPS time of each stretch's SFTs.
        offset: the seconds from the middle of each SFT's stretch to its own.
    """

    def __init__(self, start: Array, t_sft: float, length: float) -> None:
        """`start` holds the SFTs' GPS start times, in any order. Lengths are in seconds."""
        self.order = np.argsort(start, kind="stable")
        times = start[self.order]
        last_start_inside = times + max(length - t_sft, 0) + _TIME_TOLERANCE
        first_outside = np.searchsorted(times, last_start_inside, side="right")
        bounds = [0]
        while bounds[-1] < times.size:
            bounds.append(first_outside[bounds[-1]])

        self.bounds = np.array(bounds)
        self.counts = np.diff(bounds)
        self.index = np.empty(start.size, dtype=int)
        self.index[self.order] = np.repeat(np.arange(self.counts.size), self.counts)
        self.first_start = times[self.bounds[:-1]]
        self.middle = self.mean(start) + t_sft / 2
        self.offset = start + t_sft / 2 - self.middle[self.index]

    def __len__(self) -> int:
        return self.counts.size

    def part(self, chosen: slice) -> StretchPart:
        """The stretches from `chosen.start` up to `chosen.stop`."""
        bounds = self.bounds[chosen.start : chosen.stop + 1]
        sfts = self.order[bounds[0] : bounds[-1]]
        return StretchPart(
            sfts=sfts,
            bounds=bounds - bounds[0],
            stretch=self.index[sfts] - chosen.start,
            offset=self.offset[sfts],
            first_start=self.first_start[chosen],
        )

    def total(self, values: Array) -> Array:
        """The sum over each stretch."""
        return np.add.reduceat(np.take(values, self.order, axis=-1), self.bounds[:-1], axis=-1)

    def mean(self, values: Array) -> Array:
        return self.total(values) / self.counts

    def slope(self, values: Array) -> Array:
        """The slope of a straight line through each stretch's values, per second."""
        centred = values - self.mean(values)[..., self.index]
        # The added second squared gives a stretch of one SFT a slope of zero.
        return self.total(centred * self.offset) / (self.total(self.offset**2) + 1.0)

    def less_trend(self, values: Array) -> Array:
        """What is left when each stretch's straight line is subtracted."""
        mean = self.mean(values)[..., self.index]
        slope = self.slope(values)[..., self.index]
        return values - (mean + slope * self.offset)
