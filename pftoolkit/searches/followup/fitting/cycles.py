"""Whether the cycles between stretches have been counted rightly.

Across a gap, a template that is off by a whole cycle fits as well as the true one. There may be far
too many such peaks to visit. But all of them lie within one wide peak of the 2F in which each
stretch has a phase of its own, so that peak can stand for them.

The odds for a coherent peak against all of those are the ratio of two marginal likelihoods. With
y for a stretch's matched sum, whose phase the wide peak leaves free,

    ln odds = sum over stretches of (2 Re y - ln I0(2 |y|)) - ln (the ratio of the peaks' volumes).

Phases that agree in many loud stretches give high odds. A few agree by chance at some template.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
import scipy

from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.searches.followup.fitting.errors import squared_sigma
from pftoolkit.searches.followup.fitting.peaks import Peak
from pftoolkit.searches.followup.statistics.full_coherence import FullyCoherent
from pftoolkit.searches.followup.statistics.steadiness import is_steady

# If a wide peak is at most this many times wider, the usual scatter of templates has covered it.
_COVERED_WIDENING = 10
# The stages have tried many templates, so the odds must be the widening to this power.
_POWER_OF_WIDENING = 4
# Without gaps the widening is about the number of stretches. Above this many times that, high odds
# prove nothing: if the gaps are regular, a wrong template can fit every phase.
_SPARSE_WIDENING = 3
# Free phases take a time in proportion to their number. Without gaps they tell nothing new unless
# each stretch has this much 2F.
_MOST_FREE_PHASES = 128
_LEAST_TWO_F_OF_A_STRETCH = 16
# A wide peak that ends within this many radians of coherent phase holds no peak that was missed.
_COVERED_RADIANS = 3


class CycleCount:
    """The odds for one coherent peak, whose errors are taken to this `depth` in 2F."""

    def __init__(self, peak: Peak, depth: float) -> None:
        self._peak = peak
        self._depth = depth
        self._unit = squared_sigma(depth)
        self._coherent = FullyCoherent(peak.statistic.data, peak.best_template())
        matched, mean, variance = self._coherent.matched()
        self._matched = matched * (mean.sum() / variance.sum() / self._unit)
        self._widenings = cache(peak.statistic.widenings)

    def is_in_doubt(self, stages: Sequence[Stretches]) -> bool:
        """An unsteady source has low odds at any template, so for it only sparse data count."""
        in_doubt = self._in_doubt(stages)
        return bool(in_doubt) and (any(map(self._is_sparse, in_doubt)) or is_steady(self._coherent))

    def to_set_free(self, stages: Sequence[Stretches]) -> Stretches | None:
        """The first stage in doubt whose wide peak can add to the errors, or else the first."""
        worthwhile = list(filter(self._is_worth, self._in_doubt(stages)))
        rivals = [x for x in worthwhile if 2 * self._unit * self._log_odds(x) < self._depth]
        return next(iter(rivals + worthwhile), None)

    def _is_worth(self, stretches: Stretches) -> bool:
        is_loud = self._coherent.two_f > _LEAST_TWO_F_OF_A_STRETCH * len(stretches)
        return len(stretches) <= _MOST_FREE_PHASES and (is_loud or self._is_sparse(stretches))

    def _is_sparse(self, stretches: Stretches) -> bool:
        return self._widenings(stretches).max() > _SPARSE_WIDENING * len(stretches)

    def _in_doubt(self, stages: Sequence[Stretches]) -> list[Stretches]:
        """The stages between whose stretches the count is not sure, the shortest first."""
        in_doubt = []
        for stretches in stages:
            widening = self._widenings(stretches).max()
            has_low_odds = self._log_odds(stretches) < _POWER_OF_WIDENING * np.log(widening)
            if widening > _COVERED_WIDENING and (has_low_odds or self._is_sparse(stretches)):
                in_doubt.append(stretches)
        return in_doubt

    def _log_odds(self, stretches: Stretches) -> float:
        """Against a wide peak whose top is at this template."""
        y = stretches.total(self._matched)
        log_bessel = np.log(scipy.special.i0e(2 * np.abs(y))) + 2 * np.abs(y)
        # The overall phase is one more parameter, which the coherent peak fixes to 1 / sqrt(2F).
        of_phase = np.sqrt(2 * np.pi * self._coherent.two_f / self._unit)
        volume_ratio = of_phase * np.prod(self._widenings(stretches))
        return float(np.sum(2 * y.real - log_bessel) - np.log(volume_ratio))

    def as_rivals(self, wide: Sequence[Peak], stretches: Stretches) -> list[Peak]:
        """The `wide` peaks, the highest first, with the credit that their odds are worth."""
        coordinates = self._peak.statistic.coordinates
        steps = np.concatenate([coordinates.points(peak.templates()) for peak in wide])
        if self._peak.statistic.mismatch(steps - self._peak.points[0]).max() < _COVERED_RADIANS**2:
            return []
        statistic = wide[0].statistic.around(self._coherent.template)
        rise = wide[0].top - statistic.two_f(statistic.coordinates.origin()).item()
        shortfall = max(2 * self._unit * self._log_odds(stretches) - rise, 0)
        credit = self._peak.top - shortfall - wide[0].top
        return [peak._replace(credit=peak.credit + credit) for peak in wide]
