"""Runs of SFTs that are close in time, from all detectors together."""

import numpy as np

from pftoolkit.numerics.arrays import Array


class Stretches:
    """Each starts at the first SFT that the one before has no room for, and lasts `length`.

    Attributes:
        order: the SFTs' rows in order of time.
        bounds: where in `order` each stretch begins, and the last ends.
        index: each SFT's stretch.
    """

    def __init__(self, start: Array, t_sft: float, length: float) -> None:
        self.order = np.argsort(start, kind="stable")
        times, bounds = start[self.order], [0]
        following = np.searchsorted(times, times + max(length - t_sft, 0) + 1e-3, side="right")
        while bounds[-1] < times.size:
            bounds.append(following[bounds[-1]])
        self.bounds, self.counts = np.array(bounds), np.diff(bounds)
        self.index = np.empty(start.size, dtype=int)
        self.index[self.order] = np.repeat(np.arange(self.counts.size), self.counts)
        self.first_start = times[self.bounds[:-1]]
        self.middle = self.mean(start) + t_sft / 2
        self.offset = start + t_sft / 2 - self.middle[self.index]  # of each SFT from that middle

    def __len__(self) -> int:
        return self.counts.size

    def total(self, values: Array) -> Array:
        """Sums by stretch, along the last axis."""
        return np.add.reduceat(values[..., self.order], self.bounds[:-1], axis=-1)

    def mean(self, values: Array) -> Array:
        return self.total(values) / self.counts

    def slope(self, values: Array) -> Array:
        """Of a straight line through each stretch's values, per second."""
        centred = values - self.mean(values)[..., self.index]
        return self.total(centred * self.offset) / (self.total(self.offset**2) + 1.0)

    def less_trend(self, values: Array) -> Array:
        trend = (
            self.mean(values)[..., self.index] + self.slope(values)[..., self.index] * self.offset
        )
        return values - trend
