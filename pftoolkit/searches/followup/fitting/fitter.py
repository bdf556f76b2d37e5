"""The steady source that fits one candidate best: up the stages, then over the peaks of 2F."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.searches.followup.fitting import peaks
from pftoolkit.searches.followup.fitting.cycles import CycleCount
from pftoolkit.searches.followup.fitting.errors import (
    MIN_SFTS_FOR_ERRORS,
    Spread,
    depth_to_explore,
    with_turning_allowed_for,
)
from pftoolkit.searches.followup.fitting.false_alarm import NoisePeaks, Significance, Threshold
from pftoolkit.searches.followup.fitting.peaks import Peak
from pftoolkit.searches.followup.fitting.stages import Growth, grow, stage_lengths
from pftoolkit.searches.followup.fitting.starts import Start, each_periapsis
from pftoolkit.searches.followup.statistics.full_coherence import FollowUpData, FullyCoherent
from pftoolkit.searches.followup.statistics.instrumental_lines import is_plainly_a_line
from pftoolkit.searches.followup.statistics.nearby import FStatistic, LocalCoherentStatistic
from pftoolkit.searches.followup.statistics.steadiness import is_steady
from pftoolkit.support.numerics.arrays import Array

# A source whose peak was missed looks unsteady, or has grown too little. Each retry has a factor on
# the effort, and the fraction of the expected SNR below which it is made.
_RETRIES = ((4, 0.8), (16, 0.6))
# Other peaks are sought if this much more 2F would pass the threshold.
_PROMISING_SHORTFALL = 8
# The peak of a candidate that may be noise is climbed as if it had this depth, to about 2 in 2F.
_ROUGH_DEPTH = 100
# The factor on the usual effort for a candidate whose cycles may have been miscounted.
_EFFORT_IN_DOUBT = 8


@dataclass(frozen=True)
class Fit:
    """One candidate's best template.

    Attributes:
        is_confirmed: whether these data give it most of the SNR that its search found.
        noise: what to compare its 2F with. None if it stopped short of full coherence.
        spread: what gives its errors. None if it is to have none.
        is_line: whether lines explain it so well that the search for its peak was given up.
        is_in_doubt: whether its cycles may have been miscounted.
    """

    start: Start
    growth: Growth
    template: Template
    is_confirmed: bool
    two_f: float = np.nan
    noise: NoisePeaks | None = None
    spread: Spread | None = None
    is_line: bool = False
    is_in_doubt: bool = False

    @property
    def has_faded(self) -> bool:
        return self.start.has_faded_in(self.growth)

    @property
    def significance(self) -> Significance:
        return Significance(self.start.search if self.is_confirmed else None, self.noise)


@dataclass(frozen=True, eq=False)
class Fitter:
    """Fits candidates to one set of data. It is sent to Dask workers.

    Attributes:
        lengths: of the stretches in each stage, in seconds.
        stages: the stretches of each stage. The last has only one.
        fitted: the names of the parameters to refine. The others stay as they are.
    """

    data: FollowUpData
    lengths: Array
    stages: Sequence[Stretches]
    threshold: Threshold
    effort: float
    fitted: Sequence[str]

    @classmethod
    def of(
        cls,
        spectra: Spectra,
        coherence: float,
        threshold: Threshold,
        fitted: Sequence[str],
        effort: float = 1.0,
    ) -> "Fitter":
        """`coherence` is the length of the first stage's stretches, in seconds."""
        sfts = spectra.sfts
        lengths = stage_lengths(coherence, sfts.start, sfts.t_sft)
        stages = [Stretches(sfts.start, sfts.t_sft, seconds) for seconds in lengths]
        return cls(FollowUpData(spectra), lengths, stages, threshold, effort, fitted)

    def fit(self, start: Start, is_thorough: bool = False) -> Fit:
        """Each step takes longer than the one before, and fewer candidates reach it.

        The longest is taken only if `is_thorough`, which is for a candidate that will be reported.
        """
        rng = np.random.default_rng(0)
        search = start.search

        # 1. Go up the stages. Most noise stops here.
        growths = self._grown(start, self.effort, rng)
        growth = max(growths, key=_progress)
        is_confirmed = any(each.stage_snr[0] > search.confirming_snr for each in growths)
        fit = Fit(start, growth, growth.template, is_confirmed)
        if not any(each.is_complete for each in growths):
            return fit

        # 2. Find what noise would give. The rest of the noise stops here.
        first_stage = LocalCoherentStatistic(self.data, fit.template, self.fitted, self.stages[0])
        fit = replace(fit, noise=NoisePeaks.of(search, first_stage))
        if not self.fitted:
            return self._in_place(fit)
        maxima = self._maxima(growths, rng)
        maxima += [self._maximum(template, rng) for template in start.further_peaks]
        highest = max(maxima, key=_height)
        if not fit.significance.passes(self.threshold, highest.top + _PROMISING_SHORTFALL):
            return self._at(fit, highest)

        # 3. Find the highest peak, and all that fit nearly as well.
        depth = depth_to_explore(self.data, fit.template, highest.top)
        found = self._peaks_around(self.data, maxima, depth, self.effort, rng)
        fit, found = self._retried(fit, found, depth, rng)
        if fit.is_line or self.data.n_sfts < MIN_SFTS_FOR_ERRORS:
            return self._at(fit, found[0])

        # 4. Check the count of cycles between its stretches.
        unresolved: list[Peak] = []
        if is_thorough:
            fit, found, unresolved = self._with_cycles_counted(fit, found, depth, rng)
        fit = replace(fit, is_in_doubt=CycleCount(found[0], depth).is_in_doubt(self.stages))

        # 5. The errors span those.
        found = _filled(found, depth, rng)
        spread = Spread.over(found + unresolved, self.fitted, depth)
        return self._at(replace(fit, spread=spread), found[0])

    def _in_place(self, fit: Fit) -> Fit:
        """With only the amplitudes to fit, the peak is the one template."""
        two_f = FullyCoherent(self.data, fit.template).two_f
        statistic = FStatistic(self.data, fit.template, fitted=())
        point = statistic.coordinates.origin()
        peak = Peak(statistic, point, statistic.two_f(point))
        depth = depth_to_explore(self.data, fit.template, two_f)
        return replace(fit, two_f=two_f, spread=Spread.over([peak], self.fitted, depth))

    def _retried(
        self, fit: Fit, found: list[Peak], depth: float, rng: np.random.Generator
    ) -> tuple[Fit, list[Peak]]:
        """Try harder while there are signs that the highest peak is not among those `found`."""
        for factor, least_growth in _RETRIES:
            best = FullyCoherent(self.data, found[0].best_template())
            looks_steady = is_steady(best)
            has_grown = fit.growth.fraction_of_expected > least_growth
            if looks_steady and (has_grown or not fit.start.predicts(fit.growth)):
                break
            if is_plainly_a_line(best, as_searched=fit.start.templates[0]):
                return replace(fit, is_line=True), found

            # The source may have been lost in the stages, or among the peaks at their end.
            effort = factor * self.effort
            fit, further = self._grown_again(fit, found, depth, effort, rng)
            if not looks_steady:
                further += self._peaks_around(self.data, found[:1], depth, effort, rng)
            found = sorted(found + further, key=_height, reverse=True)
        return fit, found

    def _grown_again(
        self, fit: Fit, found: list[Peak], depth: float, effort: float, rng: np.random.Generator
    ) -> tuple[Fit, list[Peak]]:
        """Go up the stages with more `effort`. Returns any peaks that rival those `found`."""
        growths = self._grown(fit.start, effort, rng)
        fit = replace(fit, growth=max([fit.growth, *growths], key=_progress))
        rivals = [x for x in self._maxima(growths, rng) if _is_rival(x, found, depth)]
        return fit, self._peaks_around(self.data, rivals, depth, self.effort, rng)

    def _with_cycles_counted(
        self, fit: Fit, found: list[Peak], depth: float, rng: np.random.Generator
    ) -> tuple[Fit, list[Peak], list[Peak]]:
        """Seek more peaks with more effort. Wide peaks stand for any that are left."""
        effort = max(_EFFORT_IN_DOUBT * min(self.effort, 1), self.effort)
        fit, further = self._grown_again(fit, found, depth, effort, rng)
        found = sorted(found + further, key=_height, reverse=True)

        stretches = CycleCount(found[0], depth).to_set_free(self.stages)
        if stretches is None:
            return fit, found, []
        statistic = FStatistic(self.data, found[0].best_template(), self.fitted, stretches)
        start = peaks.local_maximum(statistic, depth, rng)
        wide = _filled(peaks.peaks_around(start, depth, min(self.effort, 1), rng), depth, rng)
        further = peaks.peaks_around(found[0], depth, effort, rng, seeds=wide)
        found = sorted(found[1:] + further, key=_height, reverse=True)
        return fit, found, CycleCount(found[0], depth).as_rivals(wide, stretches)

    def _at(self, fit: Fit, peak: Peak) -> Fit:
        """The fit with the top of this peak as its template."""
        template = peak.best_template()
        # This need not be the peak that the stages reached, and on which it may have faded.
        if fit.start.further_peaks or (fit.has_faded and fit.spread):
            fit = replace(fit, growth=fit.growth.ending_at(template, self.data, self.stages))
        return replace(fit, template=template, two_f=FullyCoherent(self.data, template).two_f)

    def refit(self, data: FollowUpData, template: Template, all_stages: bool = False) -> Template:
        """The highest peak around a template in other data, such as a part of the run.

        With `all_stages` it goes up the stages first, as a template from the search must.
        """
        if not self.fitted:
            return template
        rng = np.random.default_rng(0)
        if all_stages:
            never_dropped = -np.inf
            growth = grow(data, self.stages, template, self.fitted, self.effort, rng, never_dropped)
            template = growth.template
        rough = peaks.local_maximum(FStatistic(data, template, self.fitted), _ROUGH_DEPTH, rng)
        depth = depth_to_explore(data, template, rough.top)
        return self._peaks_around(data, [rough], depth, self.effort, rng)[0].best_template()

    def _grown(self, start: Start, effort: float, rng: np.random.Generator) -> list[Growth]:
        """The best growth from each of the start's templates."""

        def grown(template: Template) -> Growth:
            persistent_snr = start.persistent_snr
            return grow(self.data, self.stages, template, self.fitted, effort, rng, persistent_snr)

        return [
            max(map(grown, each_periapsis(template, self.fitted)), key=_progress)
            for template in start.templates
        ]

    def _maxima(self, growths: Sequence[Growth], rng: np.random.Generator) -> list[Peak]:
        """The peak of 2F for each growth that reached full coherence."""
        return [self._maximum(growth.template, rng) for growth in growths if growth.is_complete]

    def _maximum(self, template: Template, rng: np.random.Generator) -> Peak:
        return peaks.local_maximum(FStatistic(self.data, template, self.fitted), _ROUGH_DEPTH, rng)

    def _peaks_around(
        self,
        data: FollowUpData,
        maxima: Sequence[Peak],
        depth: float,
        effort: float,
        rng: np.random.Generator,
    ) -> list[Peak]:
        """The peaks around each of `maxima`, the highest first."""
        found = []
        for rough in maxima:
            statistic = FStatistic(data, rough.best_template(), self.fitted)
            start = peaks.local_maximum(statistic, depth, rng)
            found += peaks.peaks_around(start, depth, effort, rng)
        return sorted(found, key=_height, reverse=True)


def _filled(found: Sequence[Peak], depth: float, rng: np.random.Generator) -> list[Peak]:
    """Those within `depth` of the highest, with points all over them. The highest comes first."""
    found = with_turning_allowed_for(sorted(found, key=_height, reverse=True))
    lowest = found[0].top - depth
    near_enough = [peak for peak in found if peak.top + peak.credit > lowest]
    filled = [peaks.filled(peak, lowest - peak.credit, rng) for peak in near_enough]
    return sorted(filled, key=_height, reverse=True)


def _is_rival(maximum: Peak, found: Sequence[Peak], depth: float) -> bool:
    """True if it is none of the peaks that were `found`, and fits about as well or better."""
    template = maximum.best_template()
    return maximum.top > found[0].top - depth and not any(peak.is_near(template) for peak in found)


def _height(peak: Peak) -> float:
    return peak.top


def _progress(growth: Growth) -> tuple[int, float]:
    """The stages that a growth reached, and its SNR in the last of them."""
    reached = growth.stage_snr[~np.isnan(growth.stage_snr)]
    return reached.size, reached[-1] if reached.size else 0.0
