"""Bins whose power scatters more than Gaussian noise does, as under a line that wanders.

The SNR takes each bin's variance to be one. Where it is more, results are flagged `non_gaussian`
and upper limits widen.
"""

import numpy as np
import scipy

from pftoolkit.data.noise.normalising import detector_rows
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.support.numerics.arrays import Array

# Neighbouring bins that are pooled, since one alone measures a variance too roughly.
_POOLED_BINS = 11
# The standard deviation of the square of a standardised exponential variable, sqrt(8), rounded up.
_DEVIATION_OF_SQUARE = 3
# The threshold on a measured variance, in its own standard errors. It is high because every bin
# is tested.
_THRESHOLD_SIGMAS = 7.0
# Over the number of values, this is added to the threshold for the square's heavy tail.
_TAIL_ALLOWANCE = 200
# A variance up to this is not flagged, however clearly it is measured. It moves an SNR by 12 %.
_HARMLESS_VARIANCE = 1.25
# The non-Gaussianity of a bin below any smooth floor. A quarter of a track in such bins flags it.
_BELOW_FLOOR_SCORE = 4
# So few rows stay in the cache, and can be summed in float32.
_ROWS_AT_ONCE = 64


def non_gaussianity(spectra: Spectra, excess: Array) -> Array:
    """A score along (detector, bin) that is above 1 where the noise is not what the SNR assumes.

    It may be averaged along a track, and compared with 1 again.
    """
    from_scatter = added_variance(spectra, excess) / (_HARMLESS_VARIANCE - 1)
    return from_scatter + _BELOW_FLOOR_SCORE * spectra.below_floor


def added_variance(spectra: Spectra, excess: Array) -> Array:
    """Along (detector, bin): by how much the variance of `excess` tops 1, or 0 if that is unclear.

    Cells of `excess` that are exactly zero hold no data.
    """
    added = np.zeros(spectra.vetoed.shape)
    for detector, (_, rows) in enumerate(detector_rows(spectra.sfts)):
        level = spectra.level[rows]
        weights = (level.min() / level).astype(np.float32) ** 2
        by_bin = np.zeros((3, excess.shape[1]))
        for first in range(0, weights.size, _ROWS_AT_ONCE):
            some = slice(first, first + _ROWS_AT_ONCE)
            by_bin += _weighted_sums(excess[rows][some], weights[some])
        weighted_squares, total_weight, squared_weights = (
            _pooled(sums, spectra.features[detector]) for sums in by_bin
        )
        variance = weighted_squares / total_weight

        n_independent = total_weight**2 / squared_weights / spectra.sfts.window.bandwidth
        standard_error = _DEVIATION_OF_SQUARE / np.sqrt(n_independent)
        reached_by_chance = 1 + _THRESHOLD_SIGMAS * standard_error + _TAIL_ALLOWANCE / n_independent
        is_clear = variance > np.maximum(reached_by_chance, _HARMLESS_VARIANCE)
        added[detector] = np.where(is_clear, variance - 1, 0)
    return added


def _pooled(values: Array, features: Array) -> Array:
    """Sums over neighbouring bins, in which the bins of features and of the floor do not mix."""

    def sum_over(chosen: Array) -> Array:
        box = np.ones(_POOLED_BINS)
        return scipy.ndimage.convolve1d(np.where(chosen, values, 0.0), box, mode="constant")

    return np.where(features, sum_over(features), sum_over(~features)) + 1e-12


def _weighted_sums(excess: Array, weights: Array) -> list[Array]:
    """By bin, the sums of w excess^2, of w and of w^2, over the cells that hold data."""
    holds_data = (excess != 0).astype(np.float32)
    terms = [(weights, excess * excess), (weights, holds_data), (weights**2, holds_data)]
    return [np.einsum("s,sk->k", *each) for each in terms]
