"""The order in which candidates are followed up, so that loud sources do not mislead the others.

A source that is loud in single SFTs, or far above the noise in its search, would draw every nearby
candidate onto its sidelobes. So each of those has a round of its own, and is taken out of the data
before the next. All the others share the last round: they are fitted side by side, and then judged
from the loudest down. Only then is it known which will be reported, and are worth more effort.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pftoolkit.data.geometry.template import Template
from pftoolkit.searches.followup.fitting.fitter import Fit, Fitter
from pftoolkit.searches.followup.fitting.starts import Start
from pftoolkit.searches.followup.judging.duplicates import Residual
from pftoolkit.searches.followup.judging.evidence import Measured, measure
from pftoolkit.searches.followup.judging.verdicts import OF_INTEREST, UNSTEADY, decide
from pftoolkit.searches.followup.outcome import Outcome, Report, dropped, examined
from pftoolkit.searches.followup.statistics.full_coherence import FullyCoherent
from pftoolkit.searches.followup.statistics.steadiness import is_steady
from pftoolkit.support.checks.types import Client
from pftoolkit.support.execution import tasks
from pftoolkit.support.execution.blas import one_blas_thread
from pftoolkit.support.numerics.arrays import Array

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
    """Called with a job's number, it gives its fit, and what follows from that template."""

    jobs: dict[int, Job]
    times: Array

    def __call__(self, number: int) -> tuple[Fit, Report]:
        fitter, start, _ = self.jobs[number]
        fit = fitter.fit(start)
        return fit, Report.as_fitted(fitter, fit, self.times)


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
        results: dict[int, tuple[Fit, Report]] = {}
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
            residual = residuals[jobs[number].fitter]
            outcome = _judged(own_jobs[number].fitter, *results[number], residual, times)
            outcomes[number] = outcome
            if outcome.is_of_interest:
                _take_out(outcome, residual, residuals.values())
    return [outcomes[number] for number in range(len(jobs))]


def _rounds(jobs: Sequence[Job]) -> list[list[int]]:
    """The numbers of each round's jobs."""
    loud = [number for number, job in enumerate(jobs) if job.has_own_round]
    loud.sort(key=lambda i: (-jobs[i].loudness, -np.nan_to_num(jobs[i].start.search.snr)))
    others = [number for number, job in enumerate(jobs) if not job.has_own_round]
    return [[number] for number in loud] + ([others] if others else [])


def _judged(
    fitter: Fitter, fit: Fit, as_fitted: Report, residual: Residual, times: Array
) -> Outcome:
    measured = measure(fitter, fit, residual)
    verdict = decide(measured.evidence, fitter.threshold)
    if verdict in OF_INTEREST and (hints := _reasons_to_fit_again(fit, measured)):
        fitter = replace(fitter, data=residual.data)
        fit = fitter.fit(replace(fit.start, hints=hints), is_thorough=True)
        as_fitted = Report.as_fitted(fitter, fit, times)
        measured = measure(fitter, fit, residual)
        verdict = decide(measured.evidence, fitter.threshold)
    if measured.whole is None:
        return dropped(verdict, fitter, fit, as_fitted)
    return examined(verdict, fit, measured, times)


def _reasons_to_fit_again(fit: Fit, measured: Measured) -> list[Template]:
    """The templates that a thorough fit must try, or none if the first fit will do."""
    part = measured.while_on
    if part and part.data.is_used.all() and part.two_f > fit.two_f and is_steady(part):
        return [part.template]  # the stages missed this peak, which fits the whole run
    return [fit.template] if fit.is_in_doubt else []


def _take_out(outcome: Outcome, own: Residual, residuals: Iterable[Residual]) -> None:
    """Remove a source from the data of every preparation. It was found in its `own`."""
    report = outcome.report
    if outcome.verdict == UNSTEADY:
        times_on = report.estimates["on_start"], report.estimates["on_end"]
        for residual in residuals:
            residual.erase(report.template, *times_on)
    else:
        source = FullyCoherent(own.data, report.template)
        for residual in residuals:
            residual.subtract(source)
