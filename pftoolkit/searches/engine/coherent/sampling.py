"""The frequency resolution of coherent stretches, and what limits a bank's cells within them."""

import math

import numpy as np
import scipy

from pftoolkit.data.geometry.tracks import Geometry, midpoint_geometry
from pftoolkit.data.observation.observation import Observation
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.searches.banks.metric import Sampling
from pftoolkit.support.numerics.arrays import Array

# The grids' default mismatch, in bins. It is wider than that of power, since longer stretches buy
# more depth for the same time than a finer grid does.
_DEFAULT_MISMATCH = 0.75
# That for stretches of a single SFT, whose sums are in effect power.
_DEFAULT_MISMATCH_OF_ONE_SFT = 0.5


def stretch_sampling(observation: Observation, length: float) -> Sampling:
    """One measurement of frequency for each stretch of `length` seconds."""
    geometry = midpoint_geometry(observation)
    stretches = Stretches(observation.start, observation.t_sft, length)
    n_slots = count_slots(stretches, observation.start, observation.t_sft)
    delays = delay_residuals(geometry, stretches)
    return Sampling(
        n_slots=n_slots,
        t_sft=observation.t_sft,
        times=stretches.middle,
        index=stretches.index,
        velocity=stretches.mean(geometry.velocity),
        delay_scatter=np.einsum("in,jn->ij", delays, delays) / len(observation),
        default_mismatch=_DEFAULT_MISMATCH if n_slots > 1 else _DEFAULT_MISMATCH_OF_ONE_SFT,
    )


def count_slots(stretches: Stretches, start: Array, t_sft: float) -> int:
    """The SFT lengths that hold the longest stretch, rounded up to a number that suits an FFT."""
    longest = np.max(start - stretches.first_start[stretches.index]) + t_sft
    return scipy.fft.next_fast_len(math.ceil(longest / t_sft - 1e-6), real=True)


def delay_residuals(geometry: Geometry, stretches: Stretches) -> Array:
    """The part of the position that a stretch's own phase and frequency do not absorb.

    It is in light seconds, along (axis, SFT).
    """
    velocity = stretches.mean(geometry.velocity)[:, stretches.index]
    return stretches.less_trend(geometry.position - velocity * stretches.offset)
