"""The order in which candidates are followed up, so that loud sources do not mislead the others.

A source that is loud in single SFTs, or far above the noise in its search, would draw every nearby
candidate onto its sidelobes. So each of those has a round of its own, and is taken out of the data
before the next. All the others share the last round: they are fitted side by side, and then judged
from the loudest down.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pftoolkit.searches.followup.fitting.fitter import Fit, Fitter
from pftoolkit.searches.followup.fitting.starts import Outcome, Start
from pftoolkit.searches.followup.judging import evidence, verdicts
from pftoolkit.searches.followup.judging.duplicates import Residual
from pftoolkit.searches.followup.statistics.full_coherence import FullyCoherent
from pftoolkit.support.checks.types import Client
from pftoolkit.support.execution import tasks
from pftoolkit.support.execution.blas import one_blas_thread
from pftoolkit.support.numerics.arrays import Array

# A candidate that keeps less than this fraction of its 2F without the louder ones owes them its
# SNR in the search, too.
_MIN_FRACTION_OF_OWN_TWO_F = 0.5
# Above this SNR in its search, a source has sidelobes that are significant and slow to fit.
_SNR_FOR_OWN_ROUND = 30


class Job(NamedTuple):
    """One candidate to follow up. Those with the same preparation share their `fitter`.

    `loudness` is its mean excess power in an SFT if that counts as loud, and otherwise zero.
    """

    fitter: Fitter
    start: Start
    loudness: float = 0.0

    @property
    def has_own_round(self) -> bool:
        return self.loudness > 0 or self.start.search.snr > _SNR_FOR_OWN_ROUND


@dataclass(frozen=True, eq=False)
class _Round:
    """Called with a job's number, it gives its fit, and its outcome if that is not significant."""

    jobs: dict[int, Job]
    times: Array

    def __call__(self, number: int) -> tuple[Fit, Outcome | None]:
        fitter, start, _ = self.jobs[number]
        fit = fitter.fit(start)
        if fit.passes(fitter.threshold, fit.two_f):
            return fit, None
        return fit, evidence.dropped(fitter, fit, self.times)


@one_blas_thread()
def outcomes_of(
    jobs: Sequence[Job], times: Array, client: Client | None = None, progress: bool | None = False
) -> list[Outcome]:
    """In the order of the jobs. `times` are those of `cumulative_two_f`."""
    residuals = {job.fitter: Residual(job.fitter.data) for job in jobs}
    outcomes: dict[int, Outcome] = {}
    for numbers in _rounds(jobs):
        # 1. Fit the round's candidates to what the earlier rounds have left.
        fitters = {x: replace(x, data=residual.data) for x, residual in residuals.items()}
        own_jobs = {i: jobs[i]._replace(fitter=fitters[jobs[i].fitter]) for i in numbers}
        results: dict[int, tuple[Fit, Outcome | None]] = {}
        tasks.run_tasks(
            _Round(own_jobs, times),
            numbers,
            results.__setitem__,
            n_tasks=len(jobs),
            n_done=len(outcomes),
            label="follow-up",
            client=client,
            progress=progress,
        )

        # 2. Judge them from the loudest down, and take out each that may be a source.
        for number in sorted(numbers, key=lambda i: -np.nan_to_num(results[i][0].two_f)):
            fit, outcome = results[number]
            job = jobs[number]
            residual = residuals[job.fitter]
            if outcome is None:
                outcome = _judged(own_jobs[number].fitter, fit, residual, times)
            elif _was_taken_out(job.start, fit, residual):
                outcome = replace(outcome, verdict=verdicts.DUPLICATE, false_alarm=np.nan)
            outcomes[number] = outcome

            if outcome.is_of_interest:
                source = FullyCoherent(residual.data, outcome.template)
                for each in residuals.values():
                    each.take_out(source, outcome)
    return [outcomes[number] for number in range(len(jobs))]


def _rounds(jobs: Sequence[Job]) -> list[list[int]]:
    """The numbers of each round's jobs."""
    loud = [number for number, job in enumerate(jobs) if job.has_own_round]
    loud.sort(key=lambda i: (-jobs[i].loudness, -np.nan_to_num(jobs[i].start.search.snr)))
    others = [number for number, job in enumerate(jobs) if not job.has_own_round]
    return [[number] for number in loud] + ([others] if others else [])


def _was_taken_out(start: Start, fit: Fit, residual: Residual) -> bool:
    """True if the candidate's SNR or its track has gone with the source of an earlier round."""
    has_lost_its_snr = start.search.is_significant and fit.search_false_alarm == 1
    has_gone = has_lost_its_snr or fit.growth.is_vetoed
    return has_gone and residual.meets_a_source(start.templates[0])


def _judged(fitter: Fitter, fit: Fit, residual: Residual, times: Array) -> Outcome:
    """The outcome of a candidate that was significant in the `fitter`'s data."""
    whole = FullyCoherent(residual.data, fit.template)
    own_two_f = whole.two_f - residual.remnant_two_f(fit.template)
    if own_two_f < _MIN_FRACTION_OF_OWN_TWO_F * fit.two_f:
        fit = replace(fit, search_false_alarm=1.0)
    if residual.is_untouched or fit.passes(fitter.threshold, own_two_f):
        return evidence.judged(fitter, fit, whole, times)
    as_found = FullyCoherent(fitter.data, fit.template)
    return replace(evidence.described(verdicts.DUPLICATE, fit, as_found, times), false_alarm=np.nan)
