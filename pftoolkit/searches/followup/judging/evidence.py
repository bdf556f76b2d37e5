"""From a candidate's fit to its verdict, with the numbers that a result gives for that verdict."""

from dataclasses import replace

import numpy as np

from pftoolkit.searches.followup.fitting.errors import AMPLITUDE_PARAMETERS
from pftoolkit.searches.followup.fitting.fitter import Fit, Fitter
from pftoolkit.searches.followup.fitting.starts import Outcome
from pftoolkit.searches.followup.judging import verdicts
from pftoolkit.searches.followup.judging.unsteady import loudest_part, when_on
from pftoolkit.searches.followup.statistics.full_coherence import TWO_F_IN_NOISE, FullyCoherent
from pftoolkit.searches.followup.statistics.steadiness import is_steady
from pftoolkit.searches.followup.statistics.tones import MIN_FRACTION_EXPLAINED, two_f_of_lines
from pftoolkit.support.numerics.arrays import Array


def dropped(fitter: Fitter, fit: Fit, times: Array) -> Outcome:
    """The outcome of a candidate that is not significant. `times` are for `cumulative_two_f`."""
    if fit.noise is None:
        verdict = verdicts.VETOED if fit.growth.is_vetoed else verdicts.FADED
        false_alarm = np.nan if fit.growth.is_vetoed else fit.search_false_alarm
        return Outcome(verdict, fit.template, fit.growth, false_alarm)
    whole = FullyCoherent(fitter.data, fit.template)
    outcome = described(verdicts.FADED, fit, whole, times)
    # The amplitudes at a known template are a measurement, even if they agree with zero.
    is_measured = fit.start.is_known and not fitter.fitted and not fit.has_faded
    if is_measured and fit.spread is not None:
        return replace(outcome, estimates=fit.spread.estimates(whole))
    return outcome


def judged(fitter: Fitter, fit: Fit, whole: FullyCoherent, times: Array) -> Outcome:
    """The outcome of a significant candidate. `whole` is its template on all of the data."""
    if fit.is_line:
        return described(verdicts.judge(whole, two_f_of_lines=np.inf), fit, whole, times)
    if fit.has_faded or not is_steady(whole):
        return _judged_while_on(replace(fitter, data=whole.data), fit, times)

    verdict = verdicts.judge(whole, two_f_of_lines(whole))
    if verdict == verdicts.SURVIVED and not _is_significant_by_two_f(fitter, fit, whole.two_f):
        verdict = verdicts.UNDECIDED
    outcome = described(verdict, fit, whole, times)
    if outcome.is_of_interest and fit.spread is not None:
        return replace(outcome, estimates=fit.spread.estimates(whole))
    return outcome


def _is_significant_by_two_f(fitter: Fitter, fit: Fit, two_f: float) -> bool:
    """Whether a candidate passes without its search's SNR, which a line may have given.

    The stages can leave a faint line for a peak of the noise, at which no line is then found. If
    the search saw a line, the part of 2F that one can give unnoticed does not count either.
    """
    if fit.start.search.on_line:
        two_f *= 1 - MIN_FRACTION_EXPLAINED
    return replace(fit, search_false_alarm=1.0).passes(fitter.threshold, two_f)


def _judged_while_on(fitter: Fitter, fit: Fit, times: Array) -> Outcome:
    """An unsteady candidate is fitted and tested in the part of the run where it is loudest."""
    while_on = loudest_part(fitter, fit)
    whole = FullyCoherent(fitter.data, while_on.template)
    verdict = verdicts.judge(while_on, two_f_of_lines(while_on, fit.start.templates[0]))

    # Detectors see a misfit differently, so they can only be compared where the fit is good.
    is_misfit = verdict == verdicts.INCONSISTENT and not is_steady(while_on)
    if is_misfit or verdict in verdicts.OF_INTEREST:
        verdict = verdicts.UNSTEADY
    outcome = replace(described(verdict, fit, whole, times), false_alarm=fit.false_alarm(fit.two_f))
    if verdict != verdicts.UNSTEADY:
        return outcome

    # The model of a steady source does not fit, so its errors would mean nothing.
    return replace(outcome, estimates=_amplitudes(while_on) | when_on(whole, while_on))


def described(verdict: str, fit: Fit, whole: FullyCoherent, times: Array) -> Outcome:
    """An outcome with all that follows from its template, which is all but the errors."""
    so_far = whole.until(times)
    has_begun = so_far.noise.any(axis=(1, 2))
    return Outcome(
        verdict=verdict,
        template=whole.template,
        growth=fit.growth,
        false_alarm=fit.false_alarm(whole.two_f),
        two_f=whole.two_f,
        detector_two_f=whole.by_detector.two_f,
        cumulative_two_f=so_far.two_f,
        expected_two_f=_steady_two_f(so_far.of_source(whole.amplitudes).two_f) * has_begun,
        estimates=_amplitudes(whole),
    )


def _steady_two_f(without_noise: Array) -> Array:
    """The fit has taken the noise's mean for signal. That part is there from the start."""
    return without_noise + TWO_F_IN_NOISE * (1 - without_noise / (without_noise[-1] + 1e-300))


def _amplitudes(coherent: FullyCoherent) -> dict[str, float]:
    estimates = coherent.estimates()
    return {name: estimates[name] for name in AMPLITUDE_PARAMETERS}
