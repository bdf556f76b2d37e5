"""Finding the peak of one stage's SNR, by scattering templates around the loudest.

In an early stage a faint source is often outdone by a peak of the noise beside it, and only longer
stretches tell the two apart. So templates must not all gather on the highest peak. The space is cut
into cells, and only the loudest template of each cell is carried on.
"""

from typing import NamedTuple

import numpy as np

from pftoolkit.searches.followup.statistics.local_statistic import LocalCoherentStatistic
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.lanes import LANES


class _Round(NamedTuple):
    mismatch: float  # the scale of a step in each coordinate
    n_templates: int  # at an effort of one
    selectivity: float  # the e-folds by which a parent's odds grow for each unit of its SNR


class _Plan(NamedTuple):
    rounds: tuple[_Round, ...]
    step_factors: tuple[float, float]  # each step is scaled by one between these
    cell_side: float  # in radians of phase, rms


# Wide steps from many parents find the peaks, and narrow ones then close in on the highest.
_WHEN_FAINT = _Plan(
    rounds=(_Round(1.2, 768, 0.7), _Round(0.6, 512, 0.7), _Round(0.1, 256, 3.0)),
    step_factors=(0.4, 1.2),
    cell_side=1.0,
)
# No noise rivals a peak above this SNR. The templates may gather on it, and then follow it further
# along a ridge, as they must to find an orbit's shape.
_UNRIVALLED_SNR = 50
_WHEN_UNRIVALLED = _Plan(
    rounds=(_Round(1.2, 768, 1.5), _Round(0.6, 512, 1.5), _Round(0.25, 256, 1.5)),
    step_factors=(0.2, 0.8),
    cell_side=0.01,
)
# The cells whose loudest templates are carried on, to the next round or the next stage.
_N_CARRIED = 192
# Above this SNR the odds go by ratios of SNRs, since a stage may miss a fixed fraction of a peak.
_SNR_OF_FULL_SELECTIVITY = 10
# Any large odd number will do to fold a cell's indices into one.
_HASH_BASE = np.int64(1_000_003)


class Loudest(NamedTuple):
    """Points in a statistic's coordinates, the loudest first."""

    points: Array
    snr: Array

    def parents(self, count: int, selectivity: float) -> Array:
        """So many of the points, each as often as its odds say."""
        softening = max(1, self.snr[0] / _SNR_OF_FULL_SELECTIVITY)
        odds = np.exp((self.snr - self.snr[0]) * selectivity / softening)
        evenly = (np.arange(count) + 0.5) / count
        return self.points[np.searchsorted(np.cumsum(odds) / odds.sum(), evenly)]


def climb(
    statistic: LocalCoherentStatistic, before: Loudest, effort: float, rng: np.random.Generator
) -> Loudest:
    """Scatter templates around the loudest of the stage `before`, and then around this stage's.

    The points `before` must be in this statistic's coordinates.
    """
    loudest = Loudest(before.points, statistic.snr(before.points))
    if not len(statistic.coordinates):
        return loudest

    # More effort goes further afield and carries more along, with the templates as dense as before.
    n_carried = round(_N_CARRIED * max(effort, 1))
    reach = max(effort, 1) ** (1 / len(statistic.coordinates))
    plan = _WHEN_UNRIVALLED if loudest.snr.max() > _UNRIVALLED_SNR else _WHEN_FAINT
    for mismatch, n_templates, selectivity in plan.rounds:
        count = LANES * max(round(n_templates * effort / LANES), 2)
        parents = before.parents(count, selectivity)
        normals = rng.standard_normal(parents.shape)
        normals *= reach * np.sqrt(mismatch) * rng.uniform(*plan.step_factors, (count, 1))
        children = statistic.on_sphere(parents + statistic.steps(normals))

        points = np.concatenate([loudest.points, children])
        snr = np.concatenate([loudest.snr, statistic.snr(children)])
        carried = _loudest_of_each_cell(statistic.phases(points) / plan.cell_side, snr)[:n_carried]
        loudest = before = Loudest(points[carried], snr[carried])
    return loudest


def _loudest_of_each_cell(places: Array, snr: Array) -> Array:
    """Their indices, the loudest first. `places` are in cells, along (point, axis)."""
    order = np.argsort(-snr)
    indices = np.rint(places).astype(np.int64)
    cells = indices @ _HASH_BASE ** np.arange(places.shape[1])
    _, firsts = np.unique(cells[order], return_index=True)
    return order[np.sort(firsts)]
