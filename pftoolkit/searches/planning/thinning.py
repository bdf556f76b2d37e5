"""A sample of a long run's SFTs, whose responses are scaled up to those of the whole.

Let w be a measurement's weight: the sum of 1 / PSD over the SFTs in it, be it one SFT or a stretch.
A source of strain h0 then adds to the SNR

    a mean in proportion to h0^2 sqrt(sum w^2),        a variance to h0^2 sum w^3 / sum w^2.
"""

import numpy as np

from pftoolkit.data.observation.observation import Observation
from pftoolkit.searches.banks.metric import Sampling
from pftoolkit.searches.engine.protocol import Responses
from pftoolkit.support.numerics.arrays import Array, golden_sequence

# The SFTs in the sample. They give the depth to about 2 %.
_N_SFTS = 2560
# They come from at least this many measurements, since the losses vary along the run.
_MIN_MEASUREMENTS = 40


class Thinning:
    """The sample's `rows` among the observation's SFTs, in rising order."""

    def __init__(self, observation: Observation, sampling: Sampling) -> None:
        self.rows = _sampled_rows(observation, sampling)

        # Responses are for a unit of h0^2 T / S, so each set weighs by its own S / PSD.
        inverse_psd = observation.asd**-2.0 * observation.psd
        whole = np.bincount(sampling.index, inverse_psd)
        sampled = inverse_psd[self.rows] / inverse_psd[self.rows].mean()
        sample = np.bincount(sampling.index[self.rows], sampled)
        ratio_of_squares = np.sum(whole**2) / np.sum(sample**2)
        self._mean_factor = np.sqrt(ratio_of_squares)
        self._variance_factor = np.sum(whole**3) / np.sum(sample**3) / ratio_of_squares

    def for_all_sfts(self, responses: Responses) -> Responses:
        """From those of the sample."""
        return responses._replace(
            mean=responses.mean * self._mean_factor,
            variance=responses.variance * self._variance_factor,
        )


def _sampled_rows(observation: Observation, sampling: Sampling) -> Array:
    """Measurements from all over the run, and only some SFTs of each if they are long."""
    n_measurements = max(_N_SFTS * sampling.times.size // len(observation), _MIN_MEASUREMENTS)
    rows = np.flatnonzero(np.isin(sampling.index, sampling.spread(n_measurements)))
    in_time = rows[np.argsort(observation.start[rows], kind="stable")]
    is_kept = golden_sequence(rows.size) < _N_SFTS / rows.size

    # A stretch begins at its first SFT, so keeping that keeps the stretches as they were.
    _, first_of_each = np.unique(sampling.index[in_time], return_index=True)
    is_kept[first_of_each] = True
    return np.sort(in_time[is_kept])
