"""When, and how finely, a kind of data measures frequency. A bank's metric follows from that."""

from dataclasses import dataclass

import numpy as np

from pftoolkit.support.numerics.arrays import Array, Values, golden_sequence


@dataclass(frozen=True)
class Sampling:
    """The measurements of frequency in a run: one for each SFT, or for each coherent stretch.

    Attributes:
        n_slots: the SFT lengths that one measurement spans.
        t_sft: the length of an SFT, in seconds.
        times: the GPS time of each measurement.
        index: for each SFT, the measurement that it is part of.
        velocity: the detectors' v / c at those times, along (axis, time).
        delay_scatter: the 3 x 3 covariance, in s^2, of the part of the detectors' position that
            a measurement's own phase and frequency do not absorb. It is zero if phase is not used.
        default_mismatch: the grids' mismatch in bins, if the user gives none.
    """

    n_slots: int
    t_sft: float
    times: Array
    index: Array
    velocity: Array
    delay_scatter: Array
    default_mismatch: float

    @property
    def resolution(self) -> float:
        """The length of a measurement, in seconds. A bin is its inverse."""
        return self.n_slots * self.t_sft

    @property
    def fineness(self) -> tuple[int, float]:
        """Larger for a sampling that needs a finer bank."""
        return self.n_slots, self.delay_scatter.trace()

    @property
    def middle(self) -> float:
        """The GPS time halfway through the run."""
        return (self.times.min() + self.times.max()) / 2

    def is_far_from(self, time: float) -> bool:
        """Whether a GPS `time` is further from the middle of the run than the run is long."""
        return abs(time - self.middle) > np.ptp(self.times) + self.resolution

    def spread(self, count: int) -> Array:
        """The indices of about `count` measurements, with the first and the last among them.

        They are spread over the run, but out of step with the Earth's rotation or any orbit.
        """
        in_order = np.argsort(self.times, kind="stable")
        count = min(count, in_order.size)
        places = (np.arange(count) + golden_sequence(count)) * in_order.size / count
        return in_order[np.union1d(places.astype(int), [in_order.size - 1])]

    def phase_metric(self, frequency: Values) -> Array:
        """G for which dn G dn is the mean square error in phase within a stretch, in rad^2."""
        return (2 * np.pi * frequency) ** 2 * self.delay_scatter
