"""The kind of data that `Coherent` reads: sums that keep the phase over each stretch."""

from dataclasses import dataclass, replace

import numpy as np

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import Geometry
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.observation.observation import Observation
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.methods.base import Method
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.metric import Sampling
from pftoolkit.searches.engine.coherent.coherent_residual import CoherentResidual
from pftoolkit.searches.engine.coherent.coherent_weighting import (
    CoherentWeighting,
    baseband_samples,
)
from pftoolkit.searches.engine.coherent.plan import plan_for_phase
from pftoolkit.searches.engine.coherent.responses import coherent_responses
from pftoolkit.searches.engine.coherent.sampling import count_slots, stretch_sampling
from pftoolkit.searches.engine.coherent.whitened import WhitenedSFTs
from pftoolkit.searches.engine.protocol import Responses, Work
from pftoolkit.searches.engine.summation.two_level import TwoLevelSum
from pftoolkit.searches.engine.summation.typical_task import TypicalTask
from pftoolkit.support.numerics.arrays import Array


@dataclass(frozen=True)
class CoherentSums:
    """A `DataKind` in which each stretch of `length` seconds gives Fa and Fb."""

    length: float

    # The basebands use `MARGIN_BINS` more if the SFTs have them, but can do without.
    margin_bins = 1
    needs_window = True

    def sampling(self, observation: Observation) -> Sampling:
        return stretch_sampling(observation, self.length)

    def prepare(
        self, spectra: Spectra, bank: Bank, bins_read: range, progress: bool | None
    ) -> "PreparedCoherent":
        """Whiten the SFTs, group them into stretches, and choose the length of their FFTs."""
        sfts = spectra.sfts
        stretches = Stretches(sfts.start, sfts.t_sft, self.length)
        # The bank may have been made for another method, or before SFTs were dropped. The FFT is
        # lengthened until each of its bins holds a whole number of the bank's columns.
        n_slots = count_slots(stretches, sfts.start, sfts.t_sft)
        if n_slots > bank.columns_per_bin:
            raise ValueError(
                "without the SFTs that were dropped, the coherent stretches are longer than those "
                "that the bank was made for; leave those SFTs out first with sfts.isel(sft=...)"
            )
        while bank.columns_per_bin % n_slots:
            n_slots += 1
        return PreparedCoherent(WhitenedSFTs(spectra), stretches, n_slots)

    def settings(self) -> dict[str, float]:
        return {"coherence": self.length}


@dataclass(frozen=True)
class PreparedCoherent:
    """The `PreparedSFTs` of coherent sums. `n_slots` SFT lengths make the FFT of a stretch.

    The statistic is fixed, so a method's filters and angles play no part.
    """

    data: WhitenedSFTs
    stretches: Stretches
    n_slots: int

    @property
    def geometry(self) -> Geometry:
        return self.data.geometry

    @property
    def resolution(self) -> float:
        return self.n_slots * self.data.t_sft

    def summation(self, bank: Bank, choice: str) -> TwoLevelSum:
        plan = plan_for_phase(bank, self.geometry, self.stretches, self.resolution, choice)
        return TwoLevelSum.of(self, bank, plan)

    def sweep_work(self, bank: Bank, choice: str, n_channels: int, n_filters: int) -> Work:
        plan = plan_for_phase(bank, self.geometry, self.stretches, self.resolution, choice)
        task = TypicalTask.of(bank, plan, self.geometry, self.resolution, n_channels)
        n_stretches = len(self.stretches)
        n_samples = self.n_slots * baseband_samples(task.table_bins / self.n_slots)
        first_level = Work(
            reference_tracks=self.data.n_sfts,
            fft_samples=task.n_slopes * n_stretches * n_samples,
            table_bins=task.n_slopes * n_stretches * task.table_bins,
            vetoed_table_bins=n_stretches * task.table_bins if n_channels > 1 else 0,
        )
        return (first_level + task.second_level).times(task.n_tasks) + Work(snrs=bank.n_templates)

    def other_work(self, n_bins: int, n_peaks: float, n_candidates: float) -> Work:
        n_sfts = self.data.n_sfts
        return Work(whitenings=n_sfts * n_bins, coherent_terms=n_sfts * n_candidates)

    def weighting(self, method: Method, ra: Array, dec: Array, psi: Array) -> CoherentWeighting:
        return CoherentWeighting.at(self.data, self.stretches, self.n_slots, ra.item(), dec.item())

    def responses(
        self, method: Method, psi: Array, sources: Template, templates: Template
    ) -> Responses:
        return coherent_responses(self.data, self.stretches, sources, templates)

    def correlation(self, bins_apart: Array) -> Array:
        return np.sinc(bins_apart) ** 2

    def residual(self, spectra: Spectra, method: Method, psi: Array) -> CoherentResidual:
        return CoherentResidual(spectra, self.data, self.stretches, self.n_slots)

    def with_spectra(self, spectra: Spectra) -> "PreparedCoherent":
        return replace(self, data=WhitenedSFTs(spectra))
