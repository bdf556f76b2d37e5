"""The follow-up of a campaign's trial, as `follow_up` would make it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.searches.followup.fitting.false_alarm import SearchRecord, Threshold
from pftoolkit.searches.followup.fitting.fitter import Fitter
from pftoolkit.searches.followup.freedom import Fitted, check_can_be_fitted, usual_fit
from pftoolkit.searches.followup.outcome import Start
from pftoolkit.searches.followup.rounds import Job, outcomes_of
from pftoolkit.searches.followup.statistics.data import FollowUpData
from pftoolkit.searches.followup.statistics.full_coherence import FullyCoherent
from pftoolkit.searches.search import Search
from pftoolkit.searches.trials_factor import TrialsFactor

# A survivor is the injected source if the plain data give it under this fraction of its 2F.
# Otherwise the follow-up has climbed onto something that was already there.
_MAX_FRACTION_IN_PLAIN_DATA = 0.5


class Found(NamedTuple):
    """The loudest template near an injected source."""

    template: Template
    snr: float
    significance: float


@dataclass(frozen=True)
class TrialFollowUp:
    """It holds what a candidate of the whole search would bring along.

    Attributes:
        coherence: the length of the first stage's stretches, in seconds.
        fitted: the parameters to refine.
    """

    trials_factor: TrialsFactor
    n_templates: int
    keep: int
    coherence: float
    fitted: Fitted

    @classmethod
    def of(cls, search: Search, keep: int, fitted: Fitted | None) -> "TrialFollowUp":
        """With `fitted` None, it refines what `follow_up` would for this search's candidates."""
        bank = search.bank
        if fitted is None:
            fitted = usual_fit(bank.space.ranges, bank.extremes())
        check_can_be_fitted(fitted, bank.extremes())
        coherence = max(search.kind.settings().get("coherence", 0), bank.t_sft)
        return cls(
            TrialsFactor(bank, search.engine.data), bank.n_templates, keep, coherence, fitted
        )

    def __call__(self, found: Found, injected: Spectra, plain: Spectra) -> tuple[bool, float]:
        """Whether the injected source survives, and the 2F that the follow-up reaches."""
        if not np.isfinite(found.snr):  # it is wholly vetoed
            return False, np.nan
        band_false_alarm = float(self.trials_factor.band_false_alarm(found.significance))
        record = SearchRecord(self.n_templates, self.keep, found.snr, band_false_alarm)
        fitter = Fitter.of(injected, self.coherence, Threshold(), self.fitted)
        job = Job(fitter, Start([found.template], record))
        (outcome,) = outcomes_of([job], times=np.array([np.inf]))
        if not outcome.survived:
            return False, outcome.two_f

        in_plain_data = FullyCoherent(FollowUpData(plain), outcome.template).two_f
        return in_plain_data < _MAX_FRACTION_IN_PLAIN_DATA * outcome.two_f, outcome.two_f
