"""What an error in one parameter does to each measurement of frequency: the bank's metric.

Over an SFT or a stretch, with u running from -1/2 to 1/2, the error changes the phase by

    cycles(u) = constant + shift * u + bend(u).

The constant costs nothing. The shift is the track's error in bins, and the bend is what no change
of frequency can follow. A stretch that lasts many orbits has hardly any shift, and only the bend
tells two orbits apart.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pftoolkit.data.geometry.template import Template
from pftoolkit.support.numerics.arrays import Array, Values, golden_sequence

# When, and how finely, a kind of data measures frequency. A bank's metric follows from that.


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
    def is_one_stretch(self) -> bool:
        return self.times.size == 1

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


# What an error in one parameter does to each measurement of frequency: the bank's metric.

# A bend of one cycle rms counts as a shift of this many bins. A track that drifts by a bin across
# the measurement then counts as a third of a bin.
_BINS_PER_CYCLE_OF_BEND = math.sqrt(720) / 3
# The phase is sampled at this many times in a measurement, and this many more for each orbit in it.
# Beyond the most, they fall on the orbit as if at random, which serves as well.
_MIN_NODES = 3
_NODES_PER_ORBIT = 4
_MAX_NODES = 64
# Three nodes cannot see a cubic, which is all that tells second spin-downs apart in a lone stretch.
_MIN_NODES_IF_ALONE = 4


class Deviation(NamedTuple):
    """For many templates, the leading axes are theirs."""

    shift: Array  # in bins, along (..., measurement)
    bend: Array  # along (..., measurement, node). Its squares add up to the variance in cycles^2.

    @classmethod
    def per_unit(
        cls, name: str, template: Template, sampling: Sampling, times: Array
    ) -> "Deviation":
        """For a unit of the parameter `name`, in the measurements at these GPS `times`."""
        phase = partial(template.phase_derivative, name)
        return cls._of_phase(phase, template, sampling, times)

    @classmethod
    def between(
        cls, source: Template, template: Template, sampling: Sampling, times: Array
    ) -> "Deviation":
        """The source's from the template's, however far apart they are. Positions are ignored."""

        def phase(elapsed: Array) -> Array:
            return source.barycentric_cycles(elapsed) - template.barycentric_cycles(elapsed)

        return cls._of_phase(phase, source, sampling, times)

    @classmethod
    def _of_phase(
        cls, phase: Callable[[Array], Array], template: Template, sampling: Sampling, times: Array
    ) -> "Deviation":
        """`phase` gives cycles, from the seconds since the `template`'s reference time."""
        n_orbits = sampling.resolution / template.value("period").min()
        n_nodes = min(_MIN_NODES + round(_NODES_PER_ORBIT * n_orbits), _MAX_NODES)
        if sampling.is_one_stretch:
            n_nodes = max(n_nodes, _MIN_NODES_IF_ALONE)
        u, weights = np.array(np.polynomial.legendre.leggauss(n_nodes)) / 2

        elapsed = (times - template.reference_time)[:, None] + u * sampling.resolution
        cycles = phase(elapsed.ravel())
        cycles = cycles.reshape(*cycles.shape[:-1], *elapsed.shape)
        cycles = cycles - np.sum(weights * cycles, axis=-1, keepdims=True)
        shift = 12 * np.sum(weights * u * cycles, axis=-1)  # the mean of u^2 is 1/12
        return cls(shift, np.sqrt(weights) * (cycles - shift[..., None] * u))

    def plus(self, other: "Deviation") -> "Deviation":
        return Deviation(self.shift + other.shift, self.bend + other.bend)

    def times(self, error: float) -> "Deviation":
        """For an error of this size."""
        return Deviation(self.shift * error, self.bend * error)

    @property
    def middle_shift(self) -> Array:
        """The change of frequency, in bins, that leaves the smallest shift at the worst time."""
        return (self.shift.max(axis=-1) + self.shift.min(axis=-1)) / 2

    def centred(self) -> "Deviation":
        """What is left once the frequency has made up for all that it can."""
        return self._replace(shift=self.shift - self.middle_shift[..., None])

    def largest(self) -> float:
        """The most bins by which any measurement of any template is off."""
        bend = _BINS_PER_CYCLE_OF_BEND * np.linalg.norm(self.bend, axis=-1)
        return float(max(np.abs(self.shift).max(), bend.max()))

    def multiple_of(self, other: "Deviation") -> float:
        """The factor by which `other` best imitates this one, by least squares."""

        def flat(deviation: Deviation) -> Array:
            shift = deviation.shift - deviation.shift.mean(axis=-1, keepdims=True)
            return np.append(shift, _BINS_PER_CYCLE_OF_BEND * deviation.bend)

        return float(np.sum(flat(self) * flat(other)) / (np.sum(flat(other) ** 2) + 1e-300))
