"""The false alarm of `Coherent` without a Monte Carlo.

At each frequency offset, the power X = sum over stretches of |Fa|^2 + |Fb|^2 is a sum of
exponential variables, weighted by the eigenvalues of each stretch's M. Its tail p is therefore
known. The statistic is the largest X over n offsets, whose chance in noise is

    false alarm = 1 - (1 - p)^(n * mean of 1 / N),

where N offsets pass the threshold together. To find N, each X is mapped to the normal variable that
has the same tail, and those are taken to be jointly normal.
"""

import math

import numpy as np
import scipy

from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.methods.coherent import stokes
from pftoolkit.methods.coherent.offsets import Offsets
from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array, golden_sequence
from pftoolkit.support.numerics.lazy import lazy
from pftoolkit.support.numerics.tails import (
    as_correlation,
    correlated,
    mean_tail,
    passing_with_first,
)

# The offsets that are counted around one, the most correlated first. They hold its own peak, and
# the sidelobes that the Earth's rotation and any gaps give it.
_N_NEIGHBOURS = 96
# The draws that give the mean of 1 / N, to about 2 %.
_N_CLUSTER_DRAWS = 2048
# For an FFT, times are rounded to one part in this many of an SFT's length.
_SLOTS_PER_SFT = 8
# The memory for each slot of each stretch: a complex 2 x 2 matrix, and its copy in the FFT.
_BYTES_PER_SLOT = 64
# The tail's slope is taken over this fraction of the noise's deviation.
_SLOPE_INTERVAL = 0.1


class CoherentNoise:
    """X in noise. It is scaled to unit variance, so it differs from the SNR by its mean alone.

    Attributes:
        gains: those of the SFTs times `scale`, along (a and b, SFT).
        covariance: M with those gains, along (stretch, 2, 2).
        lags: the neighbours that are counted around an offset, in steps from it. Zero is first.
    """

    def __init__(self, gains: Array, stretches: Stretches, offsets: Offsets) -> None:
        self.offsets = offsets
        self.scale = np.sum(stokes.outer_sums(gains, gains, stretches) ** 2) ** -0.25
        self.gains = self.scale * gains
        self.covariance = stokes.outer_sums(self.gains, self.gains, stretches)
        self._weights = np.abs(np.linalg.eigvalsh(self.covariance)).ravel()
        self.mean = self._weights.sum()
        self.third_cumulant = 2 * np.sum(self._weights**3)

        self._by_half_lag = _lagged_covariances(self.gains, stretches, offsets)
        self._overlap = np.sum(np.abs(self._by_half_lag[::2]) ** 2, axis=(1, 2, 3))
        lags = np.arange(1 - offsets.values.size, offsets.values.size)
        closest_first = np.lexsort((-self._power_correlation(lags).round(4), lags != 0))
        self.lags = lags[closest_first[:_N_NEIGHBOURS]]
        shape = self.lags.size, _N_CLUSTER_DRAWS
        self._independent = np.random.default_rng(0).standard_normal(shape)

    def lagged_covariance(self, half_steps: Array) -> Array:
        """C, that of the sums at offsets this far apart, along (..., stretch, 2, 2)."""
        return self._by_half_lag[half_steps % len(self._by_half_lag)]

    def threshold(self, false_alarm: float) -> float:
        def surplus(snr: float) -> float:
            return math.log(max(self.false_alarm(snr), 1e-300) / false_alarm)

        # X is positive, and its tail is no longer than that of one exponential variable.
        lowest = max(-0.99 * self.mean, -6)
        highest = 5 + math.log(self.offsets.values.size / false_alarm)
        if surplus(lowest) < 0:
            return lowest
        return scipy.optimize.brentq(surplus, lowest, highest, xtol=1e-3)

    def false_alarm(self, snr: float) -> float:
        """The chance that noise passes `snr` at any offset."""
        tail = self._tail(snr)
        correlation = self.normal_correlation(snr)
        noise = correlated(correlation, self._independent)
        (passes,) = passing_with_first(correlation, noise, -scipy.special.ndtri([tail]))

        # Each draw stands for an offset somewhere in the bank, and has only its neighbours there.
        n_offsets = self.offsets.values.size
        places = (n_offsets * golden_sequence(_N_CLUSTER_DRAWS)).astype(int) + self.lags[:, None]
        n_passing = np.sum(passes & (places >= 0) & (places < n_offsets), axis=0)
        n_independent = n_offsets * np.mean(1 / np.maximum(n_passing, 1))
        return -math.expm1(n_independent * math.log1p(-tail))

    def _tail(self, snr: float) -> float:
        """The chance that noise passes `snr` at one offset."""
        level = np.array([self.mean + snr])
        weights = self._weights[None]
        only_row = np.zeros(1, dtype=int)
        tail = mean_tail(level, only_row, weights, np.ones_like(weights), 0 * weights, 0.0)
        return min(max(tail, 1e-300), 1 - 1e-12)

    def _power_correlation(self, lags: Array) -> Array:
        """The correlation of X between offsets that are these `lags` apart.

        The sinc is its loss within each SFT.
        """
        overlap = self._overlap[lags % self._overlap.size]
        return np.minimum(overlap * np.sinc(lags * self.offsets.step) ** 2, 1)

    def normal_correlation(self, snr: float) -> Array:
        """The correlation matrix of the neighbours' normal variables, where X is near `snr`.

        It is that of X if there are many stretches, and its square root if one stretch is far out
        in its tail. The exponent is set by adjacent offsets, whose difference has the variance
        2 (1 - correlation).
        """
        below, above = (self._tail(snr + sign * _SLOPE_INTERVAL / 2) for sign in (-1, 1))
        sigmas_per_snr = (scipy.special.ndtri(below) - scipy.special.ndtri(above)) / _SLOPE_INTERVAL
        adjacent = 1 - self._variance_of_step(snr) * sigmas_per_snr**2 / 2
        exponent = np.log(np.clip(adjacent, 1e-3, 1)) / np.log(self._power_correlation(np.array(1)))
        lags_apart = self.lags[:, None] - self.lags
        return as_correlation(self._power_correlation(lags_apart) ** np.clip(exponent, 0.25, 1))

    def _variance_of_step(self, snr: float) -> float:
        """The variance of X_1 - X_0, in noise that has raised their mean to `snr`.

        Such noise is noise that is tilted by exp(t (X_0 + X_1) / 2). That turns each eigenvalue c
        of the two offsets' joint covariance into c / (1 - t c / 2).
        """
        eigenvalues, difference = self._adjacent_pair

        def tilted(fraction_of_pole: float) -> Array:
            return eigenvalues / (1 - fraction_of_pole * eigenvalues / eigenvalues.max())

        level = self.mean + snr
        fraction = scipy.optimize.brentq(lambda x: tilted(x).sum() / 2 - level, -1e6, 1 - 1e-9)
        values = tilted(fraction)
        return float(np.einsum("si,sij,sj->", values, np.abs(difference) ** 2, values))

    @lazy
    def _adjacent_pair(self) -> tuple[Array, Array]:
        """By stretch, that covariance's eigenvalues, and the form X_1 - X_0 in its eigenvectors."""
        cross = self.lagged_covariance(np.array(2)) * np.sinc(self.offsets.step)
        joint = np.block([[self.covariance, cross], [cross.conj(), self.covariance]])
        eigenvalues, vectors = np.linalg.eigh(joint)
        difference = np.einsum("ski,k,skj->sij", vectors.conj(), [-1, -1, 1, 1], vectors)
        return np.abs(eigenvalues), difference


def _lagged_covariances(gains: Array, stretches: Stretches, offsets: Offsets) -> Array:
    """C(d) = sum g g^T exp(2 pi i d t) along (d, stretch, 2, 2), where d counts half steps.

    One FFT for each stretch gives every d. Negative ones wrap around to the end.
    """
    n_slots = 2 * scipy.fft.next_fast_len(math.ceil(_SLOTS_PER_SFT / offsets.step))
    n_bytes = _BYTES_PER_SLOT * n_slots * len(stretches)
    checks.fits_in_memory("this coherent prediction", n_bytes, "predict a shorter run")
    slot = np.rint(offsets.times * n_slots * offsets.step / 2).astype(int)
    products = np.zeros((n_slots, len(stretches), 2, 2), np.complex64)
    np.add.at(products, (slot, stretches.index), np.einsum("in,jn->nij", gains, gains))
    return scipy.fft.ifft(products, axis=0, norm="forward", overwrite_x=True)
