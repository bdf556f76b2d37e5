"""One candidate's way from short stretches to a single one.

Each stage scatters templates around the best of the stage before, on the scale of its own metric.
The stretches double from one stage to the next, and a steady source's SNR grows as they do.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pftoolkit.engine.coherent.whitened import WhitenedSFTs
from pftoolkit.engine.snrs import MIN_UNVETOED_FRACTION
from pftoolkit.followup.full_coherence import FullyCoherent
from pftoolkit.followup.local_statistic import LocalCoherentStatistic
from pftoolkit.followup.maximising import climb, summit
from pftoolkit.followup.verdicts import FADED, VETOED, Outcome, judge
from pftoolkit.geometry.template import Template
from pftoolkit.numerics.arrays import Array
from pftoolkit.observation.stretches import Stretches

# A candidate has faded if a stage has less than this fraction of the SNR that the first predicts.
# It is low because noise has raised the first SNR of a candidate that was chosen for it.
_MIN_FRACTION_OF_EXPECTED_SNR = 0.4
# A peak above this SNR stands clear of the noise, so the next stage needs this fraction of the
# templates to keep hold of it.
_CLEAR_SNR = 20.0
_EFFORT_WHEN_CLEAR = 0.5
# The effort of the last climb, on the F-statistic, which starts almost at its peak.
_FINAL_EFFORT = 0.5
# The parabola is fitted this many times, so that the last is centred on the top.
_N_PARABOLAS = 2


def stage_lengths(first: float, start: Array, t_sft: float) -> Array:
    """The length of the stretches in each stage, in seconds. The last spans all the SFTs."""
    span = np.ptp(start) + t_sft
    n_doublings = max(math.ceil(math.log2(span / first)), 0)
    return np.minimum(first * 2 ** np.arange(n_doublings + 1), span)


@dataclass(frozen=True, eq=False)
class Ladder:
    """Called with a candidate's number, it gives that one's outcome. It is sent to Dask workers.

    Attributes:
        stages: the stretches of each stage. The last has only one.
        starts: for each candidate, its template and any mirror image.
        fitted: the names of the parameters to refine. The others stay as they are.
    """

    data: WhitenedSFTs
    stages: Sequence[Stretches]
    starts: Sequence[Sequence[Template]]
    fitted: Sequence[str]
    least_two_f: float
    effort: float

    @property
    def whole_run(self) -> Stretches:
        return self.stages[-1]

    def __call__(self, number: int) -> Outcome:
        outcomes = [self._follow(start) for start in self.starts[number]]
        return max(outcomes, key=lambda outcome: outcome.merit)

    def _follow(self, start: Template) -> Outcome:
        """Take one template up the stages, until it fades or is fully coherent."""
        rng = np.random.default_rng(0)
        stage_snr = np.full(len(self.stages), np.nan)
        expected_snr = np.full(len(self.stages), np.nan)

        def dropped(verdict: str, template: Template) -> Outcome:
            no_two_f = np.full(self.data.n_detectors, np.nan)
            return Outcome(verdict, template, stage_snr, expected_snr, no_two_f)

        best = start
        templates = start.moved(**{name: start.value(name)[None] for name in self.fitted})
        odds = np.ones(1)
        effort = self.effort
        for stage, stretches in enumerate(self.stages):
            statistic = LocalCoherentStatistic(self.data, best, self.fitted, stretches)
            if statistic.unvetoed_fraction < MIN_UNVETOED_FRACTION:
                return dropped(VETOED, best)

            loudest = climb(statistic, statistic.coordinates.points(templates), odds, effort, rng)
            templates = statistic.coordinates.templates(loudest.points)
            best = templates[0]
            stage_snr[stage] = loudest.snr[0]

            if stage == 0:
                signal_power = stage_snr[0] / statistic.noise_deviation
            expected_snr[stage] = signal_power * statistic.noise_deviation
            has_faded = not stage_snr[stage] > _MIN_FRACTION_OF_EXPECTED_SNR * expected_snr[stage]
            if has_faded:
                return dropped(FADED, best)

            odds = loudest.odds
            is_clear = stage_snr[stage] > _CLEAR_SNR
            effort = self.effort * (_EFFORT_WHEN_CLEAR if is_clear else 1)

        best, errors = self._maximise_two_f(best, rng)
        coherent = FullyCoherent(self.data, best, self.whole_run)
        network = coherent.sums()
        by_detector = coherent.sums_by_detector()
        return Outcome(
            verdict=judge(coherent, network, by_detector, self.least_two_f),
            template=best,
            stage_snr=stage_snr,
            expected_snr=expected_snr,
            detector_two_f=np.array([sums.two_f for sums in by_detector]),
            two_f=network.two_f,
            estimates=coherent.estimates() | {f"{name}_error": errors[name] for name in errors},
        )

    def _maximise_two_f(
        self, best: Template, rng: np.random.Generator
    ) -> tuple[Template, dict[str, float]]:
        """From the last stage's best to the peak of the F-statistic, with the errors there."""

        def f_statistic_near(anchor: Template) -> LocalCoherentStatistic:
            return LocalCoherentStatistic(
                self.data, anchor, self.fitted, self.whole_run, balanced=True
            )

        statistic = f_statistic_near(best)
        loudest = climb(statistic, statistic.coordinates.origin(), np.ones(1), _FINAL_EFFORT, rng)
        best = statistic.coordinates.templates(loudest.points)[0]
        for _ in range(_N_PARABOLAS):
            best, errors = summit(f_statistic_near(best), self.fitted, rng)
        return best, errors
