"""What a follow-up knows of one candidate, before and after."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pftoolkit.data.geometry.template import Template
from pftoolkit.searches.followup.fitting.false_alarm import SearchRecord
from pftoolkit.searches.followup.fitting.stages import Growth
from pftoolkit.searches.followup.judging.verdicts import OF_INTEREST, SURVIVED
from pftoolkit.searches.search import TELLING_SNR
from pftoolkit.support.numerics.arrays import Values


class Start(NamedTuple):
    """A candidate's template and any mirror image of it, and the search that found them.

    A template `is_known` if it was not chosen for being loud, as a pulsar's ephemeris is not.
    """

    templates: Sequence[Template]
    search: SearchRecord
    is_known: bool = False

    def can_be_judged_by(self, growth: Growth) -> bool:
        """A known source need not show in the first stage, which then predicts nothing."""
        return not self.is_known or growth.stage_snr[0] > TELLING_SNR

    def has_faded_in(self, growth: Growth) -> bool:
        """Whether the first stage has power that longer stretches do not add up."""
        return self.can_be_judged_by(growth) and growth.has_faded


@dataclass(frozen=True)
class Outcome:
    """What became of one candidate. What it did not reach is NaN, or absent from `estimates`.

    Attributes:
        template: the best that was found.
        estimates: the amplitudes, all standard errors and any times, by their names in the result.
    """

    verdict: str
    template: Template
    growth: Growth
    false_alarm: float
    two_f: float = np.nan
    detector_two_f: Values = np.nan
    cumulative_two_f: Values = np.nan
    expected_two_f: Values = np.nan
    estimates: dict[str, float] = field(default_factory=dict)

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
        return -place, float(np.nan_to_num(self.two_f))
