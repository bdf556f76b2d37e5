"""The chance that noise reaches a given significance anywhere in a bank.

The chance of a union of events is the sum of their chances, times the mean of 1 / N when one of
them happens, where N is how many do. Here N counts a template's neighbours, whose noise is drawn
from a Gaussian with the correlations of their tracks. Peaks further apart count as independent, so

    band false alarm = 1 - (1 - chance for one template)^(templates * mean of 1 / N).
"""

from typing import NamedTuple

import numpy as np
import scipy

from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.neighbours import Neighbours, neighbours
from pftoolkit.searches.engine.protocol import PreparedSFTs
from pftoolkit.support.execution.blas import one_blas_thread
from pftoolkit.support.numerics.arrays import Array, Values
from pftoolkit.support.numerics.jit import lean_kernel
from pftoolkit.support.numerics.tails import correlated, passing_with_first

# The random places in the bank over which the mean of 1 / N is averaged, since cells differ.
_N_PLACES = 6
# The neighbours that are counted at each. Leaving out further ones overstates the chance a little.
_N_NEIGHBOURS = 160
# The draws of noise at each place and level. With all places they give the mean to about 5 %.
_N_DRAWS = 64
# The levels, in sigmas, at which the mean is found. Its logarithm is smooth between them.
_LEVELS = np.array([0.0, 2, 3, 4, 5.5, 8])
# Every false alarm from 1e-200 to all but one lies between these levels.
_SIGNIFICANCE_RANGE = (-9, 35)
# The data's correlation is tabulated out to this many bins, beyond which it is negligible, and in
# this many steps to a bin.
_CORRELATED_BINS = 4
_STEPS_PER_BIN = 64
# The weights of two positions part ways too. Their correlation falls as exp(-this * angle^2).
_WEIGHT_DECORRELATION = 0.25


class TrialsFactor(NamedTuple):
    """How many independent trials a bank amounts to, at each level of significance.

    Those of separate banks add up.
    """

    by_level: Array

    @classmethod
    @one_blas_thread()
    def of(cls, bank: Bank, data: PreparedSFTs, n_templates: int | None = None) -> "TrialsFactor":
        """`n_templates` is the size of the whole, if `bank` is only a sample of it."""
        rng = np.random.default_rng(0)
        places = rng.integers([bank.n_rows, bank.n_frequencies], size=(_N_PLACES, 2))
        by_place = []
        for row, column in places:
            template = bank.templates(row, column)
            near = neighbours(bank, template, row, _N_NEIGHBOURS)  # the template comes first
            by_place.append(
                _mean_inverse_count(noise_correlations(bank, data, near, template.frequency), rng)
            )
        return cls(np.mean(by_place, axis=0) * float(n_templates or bank.n_templates))

    def band_false_alarm(self, significance: Values) -> Array:
        """The chance that Gaussian noise gives at least this much somewhere in the bank."""
        log_count = np.interp(significance, _LEVELS, np.log(self.by_level))
        n_independent = np.maximum(np.exp(log_count), 1)

        chance_for_one = scipy.special.ndtr(-significance)
        with np.errstate(divide="ignore"):
            return -np.expm1(n_independent * np.log1p(-chance_for_one))

    def significance_at(self, band_false_alarm: float) -> float:
        """The inverse of `band_false_alarm`."""
        return scipy.optimize.brentq(
            lambda sigmas: self.band_false_alarm(sigmas) - band_false_alarm, *_SIGNIFICANCE_RANGE
        )


def noise_correlations(
    bank: Bank, data: PreparedSFTs, near: Neighbours, frequency: Values
) -> Array:
    """The correlation matrix of the SNRs of some templates, which lie near a `frequency` in Hz."""
    bins_apart = np.arange(_CORRELATED_BINS * _STEPS_PER_BIN + 1) / _STEPS_PER_BIN
    by_step = data.correlation(bins_apart)
    tracks = near.track_offsets * _STEPS_PER_BIN
    from_tracks = np.empty((len(tracks), len(tracks)))
    _fill_mean_correlations(tracks, by_step, from_tracks)

    # Positions also differ in their weights, and in their phases within a stretch.
    templates = bank.templates(near.rows, near.columns)
    sky_offsets = templates.direction[:, None] - templates.direction
    metric = bank.sampling.phase_metric(frequency) + _WEIGHT_DECORRELATION * np.eye(3)
    from_sky = np.exp(-np.einsum("abi,abi->ab", sky_offsets @ metric, sky_offsets))

    # Tracks that agree in the middle of a stretch still part within it, which is all that tells
    # them apart if there is only one.
    phase_variance = scipy.spatial.distance.cdist(near.bends, near.bends, "sqeuclidean")
    return from_tracks * from_sky * np.exp(-phase_variance)


def _mean_inverse_count(correlation: Array, rng: np.random.Generator) -> Array:
    """The mean of 1 / N at each of `_LEVELS`, given that the first template passes that level."""
    noise = correlated(correlation, rng.standard_normal((len(correlation), _N_DRAWS)))
    n_passing = passing_with_first(correlation, noise, _LEVELS).sum(axis=1)
    return np.mean(1 / np.maximum(n_passing, 1), axis=1)


@lean_kernel
def _fill_mean_correlations(tracks: Array, by_step: Array, means: Array) -> None:
    """For each pair of `tracks`, the mean over time of `by_step` at their distance in steps."""
    n_tracks, n_times = tracks.shape
    for i in range(n_tracks):
        for j in range(i + 1):
            total: Values = 0.0
            for time in range(n_times):
                steps_apart = int(abs(tracks[i, time] - tracks[j, time]) + 0.5)
                total += by_step[min(steps_apart, by_step.size - 1)]
            means[i, j] = total / n_times
            means[j, i] = total / n_times
