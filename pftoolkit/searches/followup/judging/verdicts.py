"""The verdict on a candidate. `decide` alone gives one, from what `evidence.py` has measured.

"Verdicts" in docs/follow-up.md has the same rules in the same order, and says what to do next.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from pftoolkit.searches.followup.fitting.false_alarm import SearchRecord, Significance, Threshold
from pftoolkit.searches.followup.statistics.full_coherence import TWO_F_IN_NOISE
from pftoolkit.searches.followup.statistics.instrumental_lines import MIN_FRACTION_EXPLAINED
from pftoolkit.support.numerics.arrays import Array

SURVIVED = "survived"
UNSTEADY = "unsteady"
UNDECIDED = "undecided"
ONE_DETECTOR = "one detector"
STATIONARY = "stationary"
INCONSISTENT = "inconsistent"
DUPLICATE = "duplicate"
FADED = "faded"
VETOED = "vetoed"
# The verdicts of candidates that may be sources, in the order in which results list them.
OF_INTEREST = (SURVIVED, UNSTEADY, UNDECIDED)

# A candidate that keeps less than this fraction of its 2F without the louder ones owes them its
# SNR in the search, too.
_MIN_FRACTION_OF_OWN_TWO_F = 0.5
# A detector lacks the signal if the root of its 2F, which has unit noise, falls short of the
# network's prediction by both of these. The first is for noise, and the second for calibration.
_SHORTFALL_SIGMAS = 4.0
_SHORTFALL_FRACTION = 0.5
# The chance that noise makes the detectors disagree about a real source.
_CHANCE_OF_FALSE_DISAGREEMENT = 1e-3
# They may also disagree by this fraction of 2F, which calibration errors of 20 % in amplitude and
# 15 degrees in phase would give.
_DISAGREEMENT_ALLOWED = 0.03
# A source must lead the lines in 2F by this much, which its extra freedom can take from the noise.
_LEAD_OF_A_SOURCE = 12.0
# Lines must lead by this much to dismiss a candidate.
_LEAD_OF_LINES = 20.0
# Either lead must also include this fraction of 2F, since neither model is exact.
_LEAD_FRACTION = 0.01


@dataclass(frozen=True)
class Strength:
    """How far a candidate stands above the noise, and above louder sources.

    Attributes:
        search: the search that found it.
        is_vetoed: whether vetoes leave too little of its track to follow.
        meets_a_source: whether its track comes near that of a source that has been taken out.
        two_f: as it was fitted. NaN if it stopped short of full coherence.
        own_two_f: what it keeps of that without the louder sources.
    """

    search: SearchRecord
    significance: Significance
    is_vetoed: bool
    meets_a_source: bool
    two_f: float
    own_two_f: float

    @property
    def own_significance(self) -> Significance:
        if self.own_two_f < _MIN_FRACTION_OF_OWN_TWO_F * self.two_f:
            return self.significance.by_two_f_alone()
        return self.significance

    def passes(self, threshold: Threshold) -> bool:
        return self.significance.passes(threshold, self.two_f)

    def passes_by_itself(self, threshold: Threshold) -> bool:
        return self.passes(threshold) and self.own_significance.passes(threshold, self.own_two_f)


@dataclass(frozen=True)
class Behaviour:
    """How well a source and lines explain a candidate. An unsteady one is measured while it is on.

    Attributes:
        is_steady: whether its 2F grows over the whole run as a steady source's would.
        is_steady_while_on: the same, in the SFTs that the other attributes are of.
        detector_two_f: by detector, each with its own amplitudes.
        predicted_two_f: by detector, what the network's amplitudes would give without noise.
        is_plainly_a_line: whether lines gave so much more 2F that its fit was given up.
        two_f_of_lines: that of the lines that explain it best. It is not measured, and NaN, if it
            is plainly a line.
        kept_within_sfts: the least fraction of its 2F that a source keeps, although it changes
            within an SFT. A line that imitates it can have the rest too.
    """

    is_steady: bool
    is_steady_while_on: bool
    two_f: float
    detector_two_f: Array
    predicted_two_f: Array
    is_plainly_a_line: bool
    two_f_of_lines: float
    kept_within_sfts: float = 1.0

    @property
    def apart_two_f(self) -> float:
        """What the fitted source gives if each detector has amplitudes of its own, as lines do.

        It is above `two_f` only if the detectors lose different parts of a loud source.
        """
        return max(self.two_f, self.predicted_two_f.sum())


@dataclass(frozen=True)
class Evidence:
    """`behaviour` is slow to measure, so it is None unless the candidate passes by itself."""

    strength: Strength
    behaviour: Behaviour | None


def decide(evidence: Evidence, threshold: Threshold) -> str:
    """The first rule that holds gives the verdict."""
    strength = evidence.strength
    if _is_owed_to_louder_sources(strength, threshold):
        return DUPLICATE
    if strength.is_vetoed:
        return VETOED
    if not strength.passes(threshold):
        return FADED

    behaviour = evidence.behaviour
    assert behaviour is not None
    if _is_in_one_detector(behaviour):
        return ONE_DETECTOR
    if behaviour.is_plainly_a_line or _lines_lead(behaviour):
        return STATIONARY
    # Detectors see a misfit differently, so they can only be compared where the fit is good.
    if _detectors_disagree(behaviour) and behaviour.is_steady_while_on:
        return INCONSISTENT
    if not behaviour.is_steady:
        return UNSTEADY
    if _lines_come_close(behaviour) or not _passes_by_two_f(strength, behaviour, threshold):
        return UNDECIDED
    return SURVIVED


def _is_owed_to_louder_sources(strength: Strength, threshold: Threshold) -> bool:
    if strength.passes(threshold):
        return not strength.passes_by_itself(threshold)
    # The loudest sources were taken out before it was fitted, and its SNR or its track with them.
    has_lost_its_snr = strength.search.is_significant and strength.significance.search is None
    return (has_lost_its_snr or strength.is_vetoed) and strength.meets_a_source


def _is_in_one_detector(behaviour: Behaviour) -> bool:
    measured = np.sqrt(behaviour.detector_two_f)
    predicted = np.sqrt(behaviour.predicted_two_f)
    allowed = np.maximum(_SHORTFALL_SIGMAS, _SHORTFALL_FRACTION * predicted)
    is_missing_in_one = bool(np.any(predicted - measured > allowed))
    is_best_alone = behaviour.detector_two_f.max() > behaviour.two_f
    return is_missing_in_one or (is_best_alone and _detectors_disagree(behaviour))


def _detectors_disagree(behaviour: Behaviour) -> bool:
    """Each detector's own amplitudes should add only noise to the network's 2F.

    The gain is then chi-squared, with four degrees of freedom for each detector but one.
    """
    n_degrees = TWO_F_IN_NOISE * (np.count_nonzero(behaviour.detector_two_f) - 1)
    if n_degrees <= 0:
        return False
    from_noise = scipy.special.chdtri(n_degrees, _CHANCE_OF_FALSE_DISAGREEMENT)
    from_calibration = n_degrees + _DISAGREEMENT_ALLOWED * behaviour.two_f
    return behaviour.detector_two_f.sum() - behaviour.apart_two_f > max(
        from_noise, from_calibration
    )


def _lines_lead(behaviour: Behaviour) -> bool:
    lead = behaviour.two_f_of_lines - behaviour.apart_two_f / behaviour.kept_within_sfts
    return lead > _LEAD_OF_LINES + _LEAD_FRACTION * behaviour.two_f


def _lines_come_close(behaviour: Behaviour) -> bool:
    lead = behaviour.two_f - behaviour.two_f_of_lines
    return lead < _LEAD_OF_A_SOURCE + _LEAD_FRACTION * behaviour.two_f


def _passes_by_two_f(strength: Strength, behaviour: Behaviour, threshold: Threshold) -> bool:
    """Whether a candidate passes without its search's SNR, which a line may have given.

    The stages can leave a faint line for a peak of the noise, at which no line is then found. If
    the search saw a line, the part of 2F that one can give unnoticed does not count either.
    """
    fraction = 1 - MIN_FRACTION_EXPLAINED if strength.search.on_line else 1
    return strength.significance.by_two_f_alone().passes(threshold, fraction * behaviour.two_f)
