"""One candidate's way from short stretches to a single one.

Each stage scatters templates around the best of the stage before, on the scale of its own metric.
The stretches double from one stage to the next, and a steady source's SNR grows as they do.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.searches.engine.protocol import MIN_UNVETOED_FRACTION
from pftoolkit.searches.followup.statistics.full_coherence import FollowUpData
from pftoolkit.searches.followup.statistics.nearby import LocalCoherentStatistic
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.lanes import LANES

# A candidate has faded if a stage has less than this fraction of the SNR that the first predicts.
# It is low because noise has raised the first SNR of a candidate that was chosen for it.
_MIN_FRACTION_OF_EXPECTED_SNR = 0.4
# A peak above this SNR stands clear of the noise, so the next stage needs this fraction of the
# templates to keep hold of it.
_CLEAR_SNR = 20.0
_EFFORT_WHEN_CLEAR = 0.5


def stage_lengths(first: float, start: Array, t_sft: float) -> Array:
    """The length of the stretches in each stage, in seconds. The last spans all the SFTs."""
    span = np.ptp(start) + t_sft
    n_doublings = math.ceil(math.log2(max(span / first, 1)))
    return np.minimum(first * 2 ** np.arange(n_doublings + 1), span)


@dataclass(frozen=True)
class Growth:
    """How a candidate's SNR grew. A stage that it did not reach has NaN.

    Attributes:
        template: the best of the last stage that it reached.
        expected_snr: what a steady source with the first stage's SNR would give.
        is_complete: whether it was followed to the end, and not dropped on the way.
        is_vetoed: whether it stopped because vetoes left too little of its track.
    """

    template: Template
    stage_snr: Array
    expected_snr: Array
    is_complete: bool = False
    is_vetoed: bool = False

    @property
    def fraction_of_expected(self) -> float:
        """The SNR of the last stage that it reached, over the expected one."""
        fractions = self.stage_snr / self.expected_snr
        return float(np.append(0, fractions[~np.isnan(fractions)])[-1])

    @property
    def has_faded(self) -> bool:
        return not self.fraction_of_expected > _MIN_FRACTION_OF_EXPECTED_SNR

    def ending_at(
        self, template: Template, data: FollowUpData, stages: Sequence[Stretches]
    ) -> "Growth":
        """With the last stage's SNR of this template, and what its own antenna patterns predict."""
        first, last = (LocalCoherentStatistic(data, template, (), stages[i]) for i in (0, -1))
        expected = self.stage_snr[0] * last.response / first.response
        return replace(
            self,
            stage_snr=np.append(self.stage_snr[:-1], last.snr_at_anchor()),
            expected_snr=np.append(self.expected_snr[:-1], expected),
        )


def grow(
    data: FollowUpData,
    stages: Sequence[Stretches],
    start: Template,
    fitted: Sequence[str],
    effort: float,
    rng: np.random.Generator,
    persistent_snr: float = np.inf,
) -> Growth:
    """Take one template up the stages, until it fades or is fully coherent.

    Only the `fitted` parameters change. The template goes to the top even if it fades, as an
    unsteady source does, once a stage stands clear of the noise or if the first is above
    `persistent_snr`.
    """
    stage_snr = np.full(len(stages), np.nan)
    expected_snr = np.full(len(stages), np.nan)
    best = start
    templates = start.moved(**{name: start.value(name)[None] for name in fitted})
    snr = np.zeros(1)
    stage_effort = effort
    for stage, stretches in enumerate(stages):
        statistic = LocalCoherentStatistic(data, best, fitted, stretches)
        if statistic.unvetoed.mean() < MIN_UNVETOED_FRACTION:
            return Growth(best, stage_snr, expected_snr, is_vetoed=True)

        before = Loudest(statistic.coordinates.points(templates), snr)
        loudest = climb(statistic, before, stage_effort, rng)
        templates = statistic.coordinates.templates(loudest.points)
        best = templates[0]
        stage_snr[stage] = loudest.snr[0]

        if stage == 0:
            signal_power = stage_snr[0] / statistic.response
        expected_snr[stage] = signal_power * statistic.response
        has_faded = not stage_snr[stage] > _MIN_FRACTION_OF_EXPECTED_SNR * expected_snr[stage]
        is_beyond_doubt = stage_snr[0] > persistent_snr or np.nanmax(stage_snr) > _CLEAR_SNR
        if has_faded and not is_beyond_doubt:
            return Growth(best, stage_snr, expected_snr)

        snr = loudest.snr
        is_clear = stage_snr[stage] > _CLEAR_SNR
        stage_effort = effort * (_EFFORT_WHEN_CLEAR if is_clear else 1)
    return Growth(best, stage_snr, expected_snr, is_complete=True)


# Finding the peak of one stage's SNR, by scattering templates around the loudest.
#
# In an early stage a faint source is often outdone by a peak of the noise beside it, and only
# longer stretches tell the two apart. So templates must not all gather on the highest peak. The
# space is cut into cells, and only the loudest template of each cell is carried on.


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
