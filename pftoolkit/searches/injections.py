"""The trials of an injection campaign: one random source each, and a search of its neighbours."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.sft.signals import Synthesizer
from pftoolkit.methods.population import draw_orientation
from pftoolkit.searches.banks.neighbours import (
    Neighbours,
    Sources,
    n_uniforms,
    neighbours,
    spread_sources,
)
from pftoolkit.searches.engine.engine import Engine
from pftoolkit.searches.engine.protocol import Batch
from pftoolkit.searches.followup.fitting.false_alarm import SearchRecord, Threshold
from pftoolkit.searches.followup.fitting.fitter import Fitter
from pftoolkit.searches.followup.fitting.starts import Start
from pftoolkit.searches.followup.inputs import Fitted, check_can_be_fitted, usual_fit
from pftoolkit.searches.followup.rounds import Job, outcomes_of
from pftoolkit.searches.followup.statistics.full_coherence import FollowUpData, FullyCoherent
from pftoolkit.searches.search import Search
from pftoolkit.searches.trials_factor import TrialsFactor
from pftoolkit.support.numerics import philox
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.lazy import lazy

# The follow-up of a campaign's trial, as `follow_up` would make it.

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
        return cls(search.trials_factor, bank.n_templates, keep, coherence, fitted)

    def __call__(self, found: Found, injected: Spectra, plain: Spectra) -> tuple[bool, float]:
        """Whether the injected source survives, and the 2F that the follow-up reaches."""
        if not np.isfinite(found.snr):  # it is wholly vetoed
            return False, np.nan
        band_false_alarm = float(self.trials_factor.band_false_alarm(found.significance))
        record = SearchRecord(self.n_templates, self.keep, found.snr, band_false_alarm)
        fitter = Fitter.of(injected, self.coherence, Threshold(), self.fitted)
        job = Job(fitter, Start([found.template], record))
        (outcome,) = outcomes_of([job], times=np.array([np.inf]))
        two_f = outcome.report.two_f
        if not outcome.survived:
            return False, two_f

        in_plain_data = FullyCoherent(FollowUpData(plain), outcome.report.template).two_f
        return in_plain_data < _MAX_FRACTION_IN_PLAIN_DATA * two_f, two_f


# The trials of an injection campaign: one random source each, and a search of its neighbours.

# The trials in one task, which is also one chunk of a store.
TRIALS_PER_TASK = 4
# The templates nearest to a source that are searched. A whole search's loudest is nearly always
# among them.
_N_NEIGHBOURS = 24
# SFT bins that are kept on each side of a source's track, for those templates and their margins.
_MARGIN_BINS = 16
# A follow-up needs this many, since its templates move further.
_MARGIN_BINS_TO_FOLLOW_UP = 32
# The uniform numbers that give a source's inclination, polarization angle and phase.
_N_ORIENTATION_UNIFORMS = 3


@dataclass(frozen=True)
class Injections:
    """Called with a task's number, it gives those trials' results. It is sent to Dask workers.

    Attributes:
        engine: the search's, for its plan alone. Each trial gives it other data.
        spectra: the plain data, whose noise estimate every trial uses.
        strains: the values of h0 at which each source is injected.
        follow_up: what follows each trial up, if anything does.
    """

    engine: Engine
    spectra: Spectra
    strains: Array
    sources: Sources
    cos_iota: Array
    psi: Array
    phase: Array
    follow_up: TrialFollowUp | None

    @classmethod
    def drawn(
        cls,
        search: Search,
        strains: Array,
        n_trials: int,
        seed: int,
        follow_up: TrialFollowUp | None,
    ) -> "Injections":
        """Sources spread over the search's parameters and over all orientations."""
        bank = search.bank
        key = philox.derive_key(seed, "campaign")
        count = _N_ORIENTATION_UNIFORMS + n_uniforms(bank)
        for_iota, for_psi, for_phase, *for_track = philox.uniforms(key, 0, range(n_trials), count)
        sources = spread_sources(bank, np.array(for_track), bank.space.band)
        cos_iota, psi = draw_orientation(for_iota, for_psi)

        # With the data of a single bin, the engine is light to send to workers.
        spectra = search.spectra
        engine = search.engine.with_spectra(spectra.cropped(spectra.sfts.bins[:1]))
        phase = 2 * np.pi * for_phase
        return cls(engine, spectra, strains, sources, cos_iota, psi, phase, follow_up)

    def with_sources_of(self, other: "Injections") -> "Injections":
        """With the sources that another method's bank drew over the same parameters."""
        bank = self.engine.bank
        gridded = {*bank.layout.grids, *(["sky"] if bank.space.patch else [])}
        places = other.engine.bank.indices(other.sources.rows)
        listed = {name: place for name, place in places.items() if name not in gridded}
        template = other.sources.template
        rows = bank.rows_near(template, bank.moved_rows(self.sources.rows, **listed), steps={})
        return replace(self, sources=Sources(template, rows))

    @property
    def n_trials(self) -> int:
        return self.sources.rows.size

    @property
    def n_tasks(self) -> int:
        return math.ceil(self.n_trials / TRIALS_PER_TASK)

    def trials(self, task: int) -> slice:
        return slice(task * TRIALS_PER_TASK, min((task + 1) * TRIALS_PER_TASK, self.n_trials))

    def parameters(self) -> dict[str, Array]:
        """Each source's parameters, by name."""
        names = self.engine.bank.parameter_names
        of_track = {name: self.sources.template.value(name) for name in names}
        return {**of_track, "cos_iota": self.cos_iota, "psi": self.psi, "phase": self.phase}

    def __call__(self, task: int) -> dict[str, Array]:
        """The result's variables by name, with these trials along their last axis."""
        by_trial = [self._trial(trial) for trial in range(self.n_trials)[self.trials(task)]]
        return {name: np.stack([each[name] for each in by_trial], axis=-1) for name in by_trial[0]}

    @lazy
    def _synthesizer(self) -> Synthesizer:
        return Synthesizer(self.spectra.sfts, keep_geometry=True)

    def _trial(self, trial: int) -> dict[str, Array]:
        """The signal is made once, in the bins around its track, and scaled to each amplitude."""
        bank = self.engine.bank
        source = self.sources.template[trial]
        near = neighbours(bank, source, self.sources.rows[trial], _N_NEIGHBOURS)

        track = source.track(self._synthesizer.midpoints) * bank.t_sft
        searched = _bins_around(track, _MARGIN_BINS)
        followed_up = _bins_around(track, _MARGIN_BINS_TO_FOLLOW_UP)
        plain = self.spectra.cropped(followed_up if self.follow_up else searched)
        signal = self._synthesizer.signal(
            source, self.cos_iota[trial], self.psi[trial], self.phase[trial], plain.sfts.bins
        )

        def loudest_in(spectra: Spectra) -> Found:
            engine = self.engine.with_spectra(spectra.cropped(searched))
            return _loudest_among(near, engine, with_significance=bool(self.follow_up))

        without_source = loudest_in(plain.with_signal(0 * signal))
        snr = []
        followed = []
        for h0 in self.strains:
            injected = plain.with_signal(h0 * signal)
            found = loudest_in(injected)
            snr.append(found.snr)
            if self.follow_up:
                followed.append(self.follow_up(found, injected, plain))

        results = {
            "statistic": np.array(snr),
            "statistic_without_source": np.array(without_source.snr),
        }
        if followed:
            results["survived"], results["two_f"] = np.array(followed, dtype=float).T
        return results


def _bins_around(track: Array, margin: int) -> range:
    return range(int(track.min()) - margin, int(track.max()) + margin)


def _loudest_among(near: Neighbours, engine: Engine, with_significance: bool) -> Found:
    """The engine takes whole blocks, so it evaluates the smallest that holds all the templates."""
    rows, row_index = np.unique(near.rows, return_inverse=True)
    columns = range(near.columns.min(), near.columns.max() + 1)
    snr = np.empty((rows.size, len(columns)))
    batch_by_row: dict[int, Batch] = {}
    for batch in engine.evaluate(rows, columns):
        snr[np.searchsorted(rows, batch.rows)] = batch.snr
        batch_by_row |= dict.fromkeys(batch.rows.tolist(), batch)

    best = snr[row_index, near.columns - columns.start].argmax()
    row = near.rows[best]
    column = near.columns[best]
    batch = batch_by_row[row]
    cell = (batch.rows.tolist().index(row), column - columns.start)
    ((weighting, snrs),) = batch.by_method
    significance = weighting.significance(snrs)[cell] if with_significance else np.nan
    return Found(engine.bank.templates(row, column), float(batch.snr[cell]), float(significance))
