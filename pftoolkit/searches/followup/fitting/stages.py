"""One candidate's way from short stretches to a single one.

Each stage scatters templates around the best of the stage before, on the scale of its own metric.
The stretches double from one stage to the next, and a steady source's SNR grows as they do.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.searches.engine.protocol import MIN_UNVETOED_FRACTION
from pftoolkit.searches.followup.fitting.maximising import Loudest, climb
from pftoolkit.searches.followup.statistics.full_coherence import FollowUpData
from pftoolkit.searches.followup.statistics.local_statistic import LocalCoherentStatistic
from pftoolkit.support.numerics.arrays import Array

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
