"""Finding the peak of one stage's SNR, by scattering templates around the loudest."""

from typing import NamedTuple

import numpy as np

from pftoolkit.followup.local_statistic import LocalCoherentStatistic
from pftoolkit.numerics.arrays import Array


class _Round(NamedTuple):
    mismatch: float  # the scale of a step in each coordinate
    n_templates: int  # at an effort of one


# Wide steps find the peak among its sidelobes, and narrower ones then close in on it.
_ROUNDS = (_Round(1.2, 768), _Round(0.6, 512), _Round(0.25, 256))
# Each step is also shortened by a random factor between these, so that every scale is tried.
_STEP_FACTORS = (0.2, 0.8)
# Templates are tried in multiples of this many, which fill the kernel's vector lanes.
_LANES = 32
# The loudest templates that are carried on, to the next round or the next stage.
_N_CARRIED = 192
# The e-folds by which a template's odds of being a parent grow for each unit of SNR.
_SELECTIVITY = 1.5
# Above this SNR the odds go by ratios of SNRs, since a stage may miss a fixed fraction of a peak.
_SNR_OF_FULL_SELECTIVITY = 10


class Loudest(NamedTuple):
    """Points in a statistic's coordinates, the loudest first."""

    points: Array
    snr: Array

    @property
    def odds(self) -> Array:
        """Each point's relative chance of being the parent of a new one."""
        loudest = self.snr.max()
        softening = max(1, loudest / _SNR_OF_FULL_SELECTIVITY)
        return np.exp((self.snr - loudest) * _SELECTIVITY / softening)


def climb(
    statistic: LocalCoherentStatistic,
    points: Array,
    odds: Array,
    effort: float,
    rng: np.random.Generator,
) -> Loudest:
    """Scatter templates around `points`, chosen by their `odds`, and then around the loudest."""
    loudest = Loudest(points, statistic.snr(points))
    if not len(statistic.coordinates):
        return loudest

    # More effort goes further afield and carries more along, with the templates as dense as before.
    n_carried = round(_N_CARRIED * max(effort, 1))
    reach = max(effort, 1) ** (1 / len(statistic.coordinates))
    for mismatch, n_templates in _ROUNDS:
        count = _LANES * max(round(n_templates * effort / _LANES), 1)
        evenly = (np.arange(count) + 0.5) / count
        parents = loudest.points[np.searchsorted(np.cumsum(odds) / odds.sum(), evenly)]

        normals = rng.standard_normal(parents.shape) * reach * np.sqrt(mismatch)
        normals *= rng.uniform(*_STEP_FACTORS, (count, 1))
        children = statistic.on_sphere(parents + statistic.steps(normals))

        all_points = np.concatenate([loudest.points, children])
        all_snr = np.concatenate([loudest.snr, statistic.snr(children)])
        carried = np.argsort(-all_snr, kind="stable")[:n_carried]
        loudest = Loudest(all_points[carried], all_snr[carried])
        odds = loudest.odds
    return loudest
