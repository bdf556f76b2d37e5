"""Whether a significant candidate behaves as a source from the sky would.

"Verdicts" in docs/follow-up.md says what each means, and what to do next.
"""

import numpy as np
import scipy

from pftoolkit.searches.followup.statistics.full_coherence import TWO_F_IN_NOISE, FullyCoherent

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


def judge(coherent: FullyCoherent, two_f_of_lines: float) -> str:
    """The verdict on a candidate that is steady in these data."""
    disagree = _detectors_disagree(coherent)
    is_best_alone = coherent.by_detector.two_f.max() > coherent.two_f
    if _is_missing_in_a_detector(coherent) or (disagree and is_best_alone):
        return ONE_DETECTOR

    inexactness = _LEAD_FRACTION * coherent.two_f
    if two_f_of_lines > coherent.two_f + _LEAD_OF_LINES + inexactness:
        return STATIONARY
    if disagree:
        return INCONSISTENT
    if coherent.two_f < two_f_of_lines + _LEAD_OF_A_SOURCE + inexactness:
        return UNDECIDED
    return SURVIVED


def _is_missing_in_a_detector(coherent: FullyCoherent) -> bool:
    measured = np.sqrt(coherent.by_detector.two_f)
    predicted = np.sqrt(coherent.by_detector.of_source(coherent.amplitudes).two_f)
    allowed = np.maximum(_SHORTFALL_SIGMAS, _SHORTFALL_FRACTION * predicted)
    return bool(np.any(predicted - measured > allowed))


def _detectors_disagree(coherent: FullyCoherent) -> bool:
    """Each detector's own amplitudes should add only noise to the network's 2F.

    The gain is then chi-squared, with four degrees of freedom for each detector but one.
    """
    by_detector = coherent.by_detector.two_f
    n_degrees = TWO_F_IN_NOISE * (np.count_nonzero(by_detector) - 1)
    if n_degrees <= 0:
        return False
    from_noise = scipy.special.chdtri(n_degrees, _CHANCE_OF_FALSE_DISAGREEMENT)
    from_calibration = n_degrees + _DISAGREEMENT_ALLOWED * coherent.two_f
    return by_detector.sum() - coherent.two_f > max(from_noise, from_calibration)
