"""What is reported of one candidate: its verdict, and the numbers that go with that."""

from dataclasses import dataclass, field, replace

import numpy as np

from pftoolkit.data.geometry.template import Template
from pftoolkit.searches.followup.fitting.errors import AMPLITUDE_PARAMETERS
from pftoolkit.searches.followup.fitting.fitter import Fit, Fitter
from pftoolkit.searches.followup.fitting.stages import Growth
from pftoolkit.searches.followup.judging.evidence import Measured
from pftoolkit.searches.followup.judging.unsteady import when_on
from pftoolkit.searches.followup.judging.verdicts import FADED, OF_INTEREST, SURVIVED, UNSTEADY
from pftoolkit.searches.followup.statistics.full_coherence import TWO_F_IN_NOISE, FullyCoherent
from pftoolkit.support.numerics.arrays import Array, Values


@dataclass(frozen=True)
class Report:
    """What follows from one template. What a candidate did not reach is NaN, or is absent.

    Attributes:
        estimates: the amplitudes, all standard errors and any times, by their names in the result.
    """

    template: Template
    two_f: float = np.nan
    detector_two_f: Values = np.nan
    cumulative_two_f: Values = np.nan
    expected_two_f: Values = np.nan
    estimates: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, whole: FullyCoherent, times: Array) -> "Report":
        """It has no errors yet. `times` are those of `cumulative_two_f`."""
        so_far = whole.until(times)
        has_begun = so_far.noise.any(axis=(1, 2))
        return cls(
            template=whole.template,
            two_f=whole.two_f,
            detector_two_f=whole.by_detector.two_f,
            cumulative_two_f=so_far.two_f,
            expected_two_f=_steady_two_f(so_far.of_source(whole.amplitudes).two_f) * has_begun,
            estimates=_amplitudes(whole),
        )

    @classmethod
    def as_fitted(cls, fitter: Fitter, fit: Fit, times: Array) -> "Report":
        """In the data that the candidate was fitted to."""
        if fit.noise is None:
            return cls(fit.template)
        return cls.of(FullyCoherent(fitter.data, fit.template), times)


@dataclass(frozen=True)
class Outcome:
    """What became of one candidate. A vetoed one or a duplicate has a `false_alarm` of NaN.

    `is_in_doubt` says that its cycles may have been miscounted.
    """

    verdict: str
    growth: Growth
    false_alarm: float
    report: Report
    is_in_doubt: bool = False

    @property
    def survived(self) -> bool:
        return self.verdict == SURVIVED

    @property
    def is_of_interest(self) -> bool:
        return self.verdict in OF_INTEREST

    @property
    def merit(self) -> tuple[int, float]:
        """Larger for an outcome that results list earlier."""
        place = OF_INTEREST.index(self.verdict) if self.is_of_interest else len(OF_INTEREST)
        return -place, float(np.nan_to_num(self.report.two_f))


def dropped(verdict: str, fitter: Fitter, fit: Fit, as_fitted: Report) -> Outcome:
    """The outcome of a candidate that does not pass by itself."""
    if verdict != FADED:
        return Outcome(verdict, fit.growth, np.nan, as_fitted)
    report = as_fitted
    if not fitter.fitted and fit.start.has_unbiased_amplitudes(fit.growth):
        report = _with_errors(report, fit, FullyCoherent(fitter.data, fit.template))
    return Outcome(verdict, fit.growth, fit.significance.false_alarm(fit.two_f), report)


def examined(verdict: str, fit: Fit, measured: Measured, times: Array) -> Outcome:
    """The outcome of a candidate that passes by itself, in the data without louder sources."""
    evidence, whole, while_on = measured
    assert whole is not None
    if while_on is None:
        two_f = whole.two_f
        report = Report.of(whole, times)
        if verdict in OF_INTEREST:
            report = _with_errors(report, fit, whole)
    else:
        # It is reported at the template of its loudest part. A steady source does not fit,
        # so errors would mean nothing.
        two_f = fit.two_f
        whole = FullyCoherent(whole.data, while_on.template)
        report = Report.of(whole, times)
        if verdict == UNSTEADY:
            report = replace(report, estimates=_amplitudes(while_on) | when_on(whole, while_on))
    false_alarm = evidence.strength.own_significance.false_alarm(two_f)
    return Outcome(verdict, fit.growth, false_alarm, report, fit.is_in_doubt)


def _with_errors(report: Report, fit: Fit, whole: FullyCoherent) -> Report:
    if fit.spread is None:
        return report
    return replace(report, estimates=fit.spread.estimates(whole))


def _steady_two_f(without_noise: Array) -> Array:
    """The fit has taken the noise's mean for signal. That part is there from the start."""
    return without_noise + TWO_F_IN_NOISE * (1 - without_noise / (without_noise[-1] + 1e-300))


def _amplitudes(coherent: FullyCoherent) -> dict[str, float]:
    estimates = coherent.estimates()
    return {name: estimates[name] for name in AMPLITUDE_PARAMETERS}
