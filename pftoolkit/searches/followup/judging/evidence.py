"""Measuring what a verdict rests on. Nothing here decides one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pftoolkit.searches.followup.fitting.fitter import Fit, Fitter
from pftoolkit.searches.followup.judging.duplicates import Residual
from pftoolkit.searches.followup.judging.unsteady import loudest_part
from pftoolkit.searches.followup.judging.verdicts import Behaviour, Evidence, Strength
from pftoolkit.searches.followup.statistics.full_coherence import FullyCoherent
from pftoolkit.searches.followup.statistics.instrumental_lines import two_f_of_lines
from pftoolkit.searches.followup.statistics.steadiness import is_steady


class Measured(NamedTuple):
    """The evidence, and the sums that its `behaviour` came from, without the louder sources.

    Attributes:
        whole: the best template on the whole run. None if it has no `behaviour`.
        while_on: an unsteady candidate's own fit to the part of the run where it is loudest.
    """

    evidence: Evidence
    whole: FullyCoherent | None = None
    while_on: FullyCoherent | None = None


def measure(fitter: Fitter, fit: Fit, residual: Residual) -> Measured:
    """`fitter` made the `fit`, and `residual` has since lost any louder sources of its round."""
    # 1. Find how strong it is. Most candidates are too weak to be worth more.
    strength = Strength(
        search=fit.start.search,
        significance=fit.significance,
        is_vetoed=fit.growth.is_vetoed,
        meets_a_source=residual.meets_a_source(fit.start.templates[0]),
        two_f=fit.two_f,
        own_two_f=fit.two_f,
    )
    if not strength.passes(fitter.threshold):
        return Measured(Evidence(strength, behaviour=None))

    # 2. Find what it keeps without the louder sources.
    whole = FullyCoherent(residual.data, fit.template)
    if not residual.is_untouched:
        strength = replace(strength, own_two_f=whole.two_f - residual.remnant_two_f(fit.template))
    if not strength.passes_by_itself(fitter.threshold):
        return Measured(Evidence(strength, behaviour=None))

    # 3. Compare it with lines and between the detectors, where a steady source fits it.
    is_steady_throughout = not fit.has_faded and is_steady(whole)
    if fit.is_line:
        compared, while_on, of_lines = whole, None, np.nan
    elif is_steady_throughout:
        compared, while_on, of_lines = whole, None, two_f_of_lines(whole)
    else:
        compared = while_on = loudest_part(replace(fitter, data=whole.data), fit)
        of_lines = two_f_of_lines(while_on, as_searched=fit.start.templates[0])
    behaviour = Behaviour(
        is_steady=is_steady_throughout,
        is_steady_while_on=is_steady_throughout or is_steady(compared),
        two_f=compared.two_f,
        detector_two_f=compared.by_detector.two_f,
        predicted_two_f=compared.by_detector.of_source(compared.amplitudes).two_f,
        is_plainly_a_line=fit.is_line,
        two_f_of_lines=of_lines,
        kept_within_sfts=whole.data.kept_of_turning(),
    )
    return Measured(Evidence(strength, behaviour), whole, while_on)
