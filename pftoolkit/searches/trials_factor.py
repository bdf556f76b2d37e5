"""The chance that noise reaches a given significance anywhere in a bank.

The chance of a union of events is the sum of their chances, times the mean of 1 / N when one of
them happens, where N is how many do. Here N counts a template's neighbours, whose noise is drawn
from a Gaussian with the correlations of their tracks. Peaks further apart count as independent.
"""

import erfa
import numpy as np
import scipy

from pftoolkit.banks.neighbours import neighbours
from pftoolkit.engine.engine import Engine
from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.jit import kernel

_N_PLACES, _N_NEIGHBOURS, _N_DRAWS = 6, 160, 64
_LEVELS = np.array([0.0, 2, 3, 4, 5.5, 8])
_FARTHEST, _TABLE_STEPS = 4.0, 64  # bins, and steps to a bin


def band_false_alarm(engine: Engine, significance: Array) -> Array:
    bank, rng = engine.bank, np.random.default_rng(0)
    curve = engine.data.correlation(np.arange(_FARTHEST * _TABLE_STEPS + 1) / _TABLE_STEPS)
    shares = []
    for row, column in rng.integers([bank.n_rows, bank.n_frequencies], size=(_N_PLACES, 2)):
        template = bank.templates(row, column)
        near = neighbours(bank, template, row, _N_NEIGHBOURS)
        others = bank.templates(near.rows, near.columns)
        correlation = _correlations(near.track_offsets * _TABLE_STEPS, curve)
        directions = erfa.s2c(others.ra, others.dec)
        apart = directions[:, None] - directions
        # The weights part ways too, and so do the phases within a stretch.
        metric = bank.sampling.phase_metric(template.frequency) + 0.25 * np.eye(3)
        correlation *= np.exp(-np.einsum("abi,abi->ab", apart @ metric, apart))
        shares.append(_mean_share(correlation, rng))
    share = np.exp(np.interp(significance, _LEVELS, np.log(np.mean(shares, axis=0))))
    single = scipy.special.ndtr(-significance)
    with np.errstate(divide="ignore"):
        return -np.expm1(
            np.maximum(bank.n_rows * bank.n_frequencies * share, 1) * np.log1p(-single)
        )


def _mean_share(correlation: Array, rng: np.random.Generator) -> Array:
    """The mean of 1 / N at each of `_LEVELS`, given that the first template passes it."""
    values, vectors = np.linalg.eigh(correlation)
    noise = vectors * np.sqrt(np.maximum(values, 0)) @ rng.standard_normal((len(values), _N_DRAWS))
    tails = scipy.special.ndtr(-_LEVELS)[:, None] * (np.arange(_N_DRAWS) + 0.5) / _N_DRAWS
    first = -scipy.special.ndtri(tails)[:, None]
    given = noise + correlation[0, :, None] * (first - noise[0])
    return np.mean(1 / np.maximum(np.sum(given > _LEVELS[:, None, None], axis=1), 1), axis=1)


@kernel
def _correlations(tracks: Array, curve: Array) -> Array:
    n_tracks, n_times = tracks.shape
    means = np.empty((n_tracks, n_tracks))
    for i in range(n_tracks):
        for j in range(i + 1):
            total = 0.0
            for k in range(n_times):
                total += curve[min(int(abs(tracks[i, k] - tracks[j, k]) + 0.5), curve.size - 1)]
            means[i, j] = means[j, i] = total / n_times
    return means
