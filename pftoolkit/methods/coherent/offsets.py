"""The frequencies that `Coherent` tries around one template, in a simulation or a prediction."""

import math
from typing import NamedTuple

import numpy as np

from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.methods.base import TrialSetup
from pftoolkit.support.numerics.arrays import Array

# Offsets to one of a stretch's bins. A signal between two loses at most 5 % of its power.
_OVERSAMPLE = 4
# Offsets within this many SFT bins share one z, which loses up to about 3 % of the power.
_SHARED_Z_BINS = 0.2


class Offsets(NamedTuple):
    """Evenly spaced frequencies that span the mismatch, in SFT bins from the template.

    Attributes:
        values: the offsets, rising.
        step: their spacing.
        group_bounds: where each group that shares one z begins, and where the last ends.
        times: each SFT's time from the middle of its stretch, in SFT lengths.
    """

    values: Array
    step: float
    group_bounds: Array
    times: Array

    @classmethod
    def of(cls, setup: TrialSetup, stretches: Stretches) -> "Offsets":
        times = stretches.offset / setup.t_sft
        mismatch = setup.population.frequency_mismatch
        step = 1 / (_OVERSAMPLE * (np.ptp(times) + 1))
        n_each_side = math.ceil(mismatch / step - 0.5)
        values = step * np.arange(-n_each_side, n_each_side + 1)
        n_groups = min(max(math.ceil(2 * mismatch / _SHARED_Z_BINS), 1), values.size)
        group_bounds = np.linspace(0, values.size, n_groups + 1).round().astype(int)
        return cls(values, step, group_bounds, times)

    def recombined_at(self) -> Array:
        """For each offset, the one at which its group's z is formed."""
        middles = (self.values[self.group_bounds[:-1]] + self.values[self.group_bounds[1:] - 1]) / 2
        return np.repeat(middles, np.diff(self.group_bounds))
