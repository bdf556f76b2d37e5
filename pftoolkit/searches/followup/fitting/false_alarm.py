"""The chance that Gaussian noise gives as strong a candidate, in a search and its follow-up.

There are two ways to be strong. The search's own `band_false_alarm` may be small. Or 2F may be high
for the peaks that noise has in the cells of the search's templates, whose expected number is

    cells * integral from 2F up of p(x) P(kept | x) prod_i (1 + L_i sqrt(x / 2 pi)) dx.

Here p is the chi-squared density of 2F. The product counts the independent peaks of height x in a
cell whose sides are L_i radians of fully coherent phase (Adler and Taylor 2007). P(kept | x) is the
chance that such a peak is loud enough in the search to be among its candidates.

Each way is given half of the false alarm, so the result errs on the side of caution.

If nothing is fitted, each template has just its own 2F, which is chi-squared in noise. For a known
source that gives the false alarm exactly.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from pftoolkit.searches.followup.statistics.full_coherence import TWO_F_IN_NOISE
from pftoolkit.searches.followup.statistics.nearby import LocalCoherentStatistic
from pftoolkit.support.numerics.arrays import Array

DEFAULT_FALSE_ALARM = 0.01
_N_WAYS = 2
# The side of a template's cell, in radians of the first stage's phase.
_CELL_SIDE = 1.0
# Along each fitted parameter, the first stage wanders over about this many cells around a
# candidate, in the bank or outside it.
_CELLS_WANDERED = 4
# The search for the highest peak covers a cube with this side, in radians of fully coherent phase.
_EXPLORED_SIDE = 6.0
# The integral runs this far beyond where every peak is kept, in this many steps.
_TAIL_LENGTH = 40
_N_STEPS = 200
# Beyond this 2F the chance is zero in double precision.
_HIGHEST_TWO_F = 2000
# A search's false alarm speaks for the follow-up's data if they give this fraction of its SNR.
_CONFIRMED_FRACTION = 0.7


class SearchRecord(NamedTuple):
    """What a candidate says of the search that found it. An unknown SNR or chance is NaN."""

    n_templates: float
    keep: float
    snr: float = np.nan
    band_false_alarm: float = np.nan
    on_line: bool = False

    @property
    def confirming_snr(self) -> float:
        """The first stage's SNR above which `band_false_alarm` still counts."""
        return _CONFIRMED_FRACTION * self.snr

    @property
    def false_alarm(self) -> float:
        """The candidate's false alarm if the follow-up adds nothing."""
        return float(np.fmin(_N_WAYS * self.band_false_alarm, 1))

    @property
    def is_significant(self) -> bool:
        return self.false_alarm < DEFAULT_FALSE_ALARM


class Threshold(NamedTuple):
    """What a candidate must pass not to have faded."""

    false_alarm: float = DEFAULT_FALSE_ALARM
    least_two_f: float = 0.0


@dataclass(frozen=True)
class NoisePeaks:
    """The peaks of 2F that noise offers to the follow-up of one search.

    Attributes:
        refinements: how many times narrower such a peak is than the search's, along each axis.
        n_degrees: those of a chi-squared variable like the search's statistic.
    """

    search: SearchRecord
    refinements: Array
    n_degrees: float

    @classmethod
    def of(cls, search: SearchRecord, first_stage: LocalCoherentStatistic) -> "NoisePeaks":
        n_degrees = 2 * (first_stage.noise_mean / first_stage.noise_deviation) ** 2
        return cls(search, first_stage.refinements(), max(n_degrees, TWO_F_IN_NOISE + 1e-3))

    def false_alarm(self, two_f: float) -> float:
        """That of a candidate which has nothing but this 2F to show."""
        if not self.refinements.size:
            return self._of_fixed_templates(two_f)
        return min(-_N_WAYS * float(np.expm1(-self._expected_number(two_f))), 1.0)

    def _of_fixed_templates(self, two_f: float) -> float:
        in_each = scipy.special.chdtrc(TWO_F_IN_NOISE, max(two_f, 0))
        in_any = -np.expm1(scipy.special.xlog1py(self.search.n_templates, -in_each))
        n_ways = 1 if np.isnan(self.search.band_false_alarm) else _N_WAYS
        return min(n_ways * float(in_any), 1.0)

    def _expected_number(self, two_f: float) -> float:
        """Of peaks above `two_f` that the follow-up can reach."""
        # 1. The candidates come from the cells whose statistic is above `cut`.
        n_kept = min(self.search.keep, self.search.n_templates)
        n_cells = self.search.n_templates + _CELLS_WANDERED**self.refinements.size * n_kept
        cut = scipy.special.chdtri(self.n_degrees, n_kept / n_cells)

        # 2. That statistic is 2F plus an independent chi-squared variable.
        lowest = np.clip(two_f, 0, _HIGHEST_TWO_F)
        highest = min(max(lowest, cut), lowest + 4 * _TAIL_LENGTH) + _TAIL_LENGTH
        x = np.linspace(lowest, highest, _N_STEPS)
        chance_kept = scipy.special.chdtrc(self.n_degrees - TWO_F_IN_NOISE, np.maximum(cut - x, 0))

        # 3. Count the peaks in the cells, and in what is explored around each candidate.
        peaks_per_radian = np.sqrt(x / (2 * np.pi))
        sides = _CELL_SIDE * self.refinements[:, None]
        in_cells = n_cells * chance_kept * np.prod(1 + sides * peaks_per_radian, axis=0)
        explored = n_kept * (1 + _EXPLORED_SIDE * peaks_per_radian) ** self.refinements.size
        density = x / 4 * np.exp(-x / 2)
        return float(np.trapezoid(density * (in_cells + explored), x))


class Significance(NamedTuple):
    """One candidate's two ways to be strong.

    Attributes:
        search: the search that found it. None if its SNR there does not count.
        noise: what to compare its 2F with. None if it stopped short of full coherence.
    """

    search: SearchRecord | None
    noise: NoisePeaks | None

    def by_two_f_alone(self) -> "Significance":
        return self._replace(search=None)

    def false_alarm(self, two_f: float) -> float:
        """The candidate's false alarm, if it has this 2F."""
        from_search = 1.0 if self.search is None else self.search.false_alarm
        from_two_f = 1.0 if self.noise is None else self.noise.false_alarm(two_f)
        return min(from_search, from_two_f)

    def passes(self, threshold: Threshold, two_f: float) -> bool:
        return two_f > threshold.least_two_f and self.false_alarm(two_f) <= threshold.false_alarm
