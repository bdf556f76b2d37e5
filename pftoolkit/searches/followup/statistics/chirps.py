"""The loudest tone of steadily drifting frequency in a complex series with one value for each SFT.

It finds instrumental lines, and a source whose frequency has jumped in a glitch.
"""

from typing import NamedTuple

import numpy as np
import scipy

from pftoolkit.support.numerics.arrays import Array

# SFTs are placed on a grid of this many steps to an SFT's length, and their FFT is padded by this
# factor. A tone within half a bin then loses under a quarter of its power before it is refined.
_STEPS_PER_SFT = 2
_PADDING = 2
# The drifts that are tried, in units of one over the squared span. A step loses at most 6 %.
_DRIFTS = np.arange(-32, 33, 2)
_N_NEWTON_STEPS = 4


class Chirp(NamedTuple):
    """The phase (t - epoch) (frequency + drift (t - epoch) / 2), in cycles at the GPS time t."""

    epoch: float
    frequency: float
    drift: float

    def frequency_at(self, times: Array) -> Array:
        return self.frequency + self.drift * (times - self.epoch)

    def cycles_at(self, times: Array) -> Array:
        elapsed = times - self.epoch
        return elapsed * (self.frequency + self.drift * elapsed / 2)

    def removed_from(self, values: Array, times: Array) -> Array:
        return values * np.exp(-2j * np.pi * (self.cycles_at(times) % 1))

    def plus(self, other: "Chirp") -> "Chirp":
        frequency = self.frequency + other.frequency + other.drift * (self.epoch - other.epoch)
        return Chirp(self.epoch, frequency, self.drift + other.drift)


def loudest_chirp(values: Array, weights: Array, times: Array, t_sft: float) -> Chirp:
    """The chirp within about half a bin of zero whose removal gives `values` the largest sum.

    Each value should be of a size in proportion to its weight, if the chirp is there.
    """
    epoch = (times.min() + times.max()) / 2
    span = np.ptp(times) + t_sft
    scaled_times = (times - epoch) / span

    # 1. For each drift, one FFT tries every frequency.
    step = t_sft / _STEPS_PER_SFT
    places = np.rint((times - times.min()) / step).astype(int)
    n_places = scipy.fft.next_fast_len(_PADDING * (int(places.max()) + _STEPS_PER_SFT))
    drifts = _DRIFTS[np.abs(_DRIFTS) < span / t_sft]  # no others stay within half a bin
    turns = (np.pi * drifts[:, None] * scaled_times**2).astype(np.float32)
    turned = values.astype(np.complex64) * (np.cos(turns) - 1j * np.sin(turns))
    series = np.zeros((drifts.size, n_places), np.complex64)
    np.add.at(series.T, places, turned.T)
    frequencies = scipy.fft.fftfreq(n_places, step)
    # Without this, an alias one bin away would fit as well.
    is_near = np.abs(frequencies) <= 0.5 / t_sft
    heights = np.abs(scipy.fft.fft(series, overwrite_x=True)[:, is_near])
    row, column = np.unravel_index(heights.argmax(), heights.shape)
    chirp = Chirp(epoch, frequencies[is_near][column], drifts[row] / span**2)

    # 2. Fit a parabola to the phase that is left, for as long as that raises the sum.
    terms = np.array([np.ones(times.size), scaled_times, scaled_times**2 / 2])
    inverse_normal = np.linalg.pinv(np.einsum("in,jn->ij", terms * weights, terms), 1e-9)
    left = chirp.removed_from(values, times)
    for _ in range(_N_NEWTON_STEPS):
        amplitude = left.sum() / weights.sum() + 1e-300
        weighted_cycles = (left / amplitude).imag / (2 * np.pi)
        _, slope, curvature = inverse_normal @ np.sum(terms * weighted_cycles, axis=1)
        refined = chirp.plus(Chirp(epoch, slope / span, curvature / span**2))
        refined_left = refined.removed_from(values, times)
        if not abs(refined_left.sum()) > abs(left.sum()):
            break
        chirp = refined
        left = refined_left
    return chirp
