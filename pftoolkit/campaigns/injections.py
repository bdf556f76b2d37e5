"""The trials of an injection campaign: one random source each, and a search of its neighbours."""

import math
from dataclasses import dataclass

import numpy as np

from pftoolkit.banks.neighbours import Neighbours, neighbours
from pftoolkit.banks.sources import Sources, n_uniforms, spread_sources
from pftoolkit.engine.engine import Engine
from pftoolkit.methods.population import draw_orientation
from pftoolkit.noise.spectra import Spectra
from pftoolkit.numerics import philox
from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.lazy import lazy
from pftoolkit.searches.search import Search
from pftoolkit.sft.signals import Synthesizer

# The trials in one task, which is also one chunk of a store.
TRIALS_PER_TASK = 4
# The templates nearest to a source that are searched. A whole search's loudest is nearly always
# among them.
_N_NEIGHBOURS = 24
# SFT bins that are kept on each side of a source's track, for those templates and their margins.
_MARGIN_BINS = 16
# The uniform numbers that give a source's inclination, polarization angle and phase.
_N_ORIENTATION_UNIFORMS = 3


@dataclass(frozen=True)
class Injections:
    """Called with a task's number, it gives those trials' SNRs. It is sent to Dask workers.

    Attributes:
        engine: the search's, for its plan alone. Each trial gives it other data.
        spectra: the plain data, whose noise estimate every trial uses.
        strains: the values of h0 at which each source is injected.
    """

    engine: Engine
    spectra: Spectra
    strains: Array
    sources: Sources
    cos_iota: Array
    psi: Array
    phase: Array

    @classmethod
    def drawn(cls, search: Search, strains: Array, n_trials: int, seed: int) -> "Injections":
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
        return cls(engine, spectra, strains, sources, cos_iota, psi, 2 * np.pi * for_phase)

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

    def __call__(self, task: int) -> Array:
        """The loudest SNRs along (amplitude, trial), after a first row without the source."""
        trials = range(self.n_trials)[self.trials(task)]
        return np.transpose([self._snr_by_amplitude(trial) for trial in trials])

    @lazy
    def _synthesizer(self) -> Synthesizer:
        return Synthesizer(self.spectra.sfts, keep_geometry=True)

    def _snr_by_amplitude(self, trial: int) -> list[float]:
        """The signal is made once, in the bins around its track, and scaled to each amplitude."""
        bank = self.engine.bank
        source = self.sources.template[trial]
        near = neighbours(bank, source, self.sources.rows[trial], _N_NEIGHBOURS)

        track = source.track(self._synthesizer.midpoints) * bank.t_sft
        bins = range(int(track.min()) - _MARGIN_BINS, int(track.max()) + _MARGIN_BINS)
        plain = self.spectra.cropped(bins)
        signal = self._synthesizer.signal(
            source, self.cos_iota[trial], self.psi[trial], self.phase[trial], plain.sfts.bins
        )
        return [
            _loudest_among(near, self.engine.with_spectra(plain.with_signal(h0 * signal)))
            for h0 in (0.0, *self.strains)
        ]


def _loudest_among(near: Neighbours, engine: Engine) -> float:
    """The engine takes whole blocks, so it evaluates the smallest that holds all the templates."""
    rows, row_index = np.unique(near.rows, return_inverse=True)
    columns = range(near.columns.min(), near.columns.max() + 1)
    snr = np.empty((rows.size, len(columns)))
    for batch in engine.evaluate(rows, columns):
        snr[np.searchsorted(rows, batch.rows)] = batch.snr
    return snr[row_index, near.columns - columns.start].max()
