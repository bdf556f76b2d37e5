"""The kind of data that `Coherent` reads: sums that keep the phase over each stretch."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import Geometry, midpoint_geometry
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.observation.observation import Observation
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.methods.base import Method
from pftoolkit.methods.coherent import stokes
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.metric import Sampling
from pftoolkit.searches.engine.coherent.coherent_plan import Planner, delay_scatter
from pftoolkit.searches.engine.coherent.coherent_residual import CoherentResidual
from pftoolkit.searches.engine.coherent.coherent_weighting import CoherentWeighting
from pftoolkit.searches.engine.coherent.whitened import WhitenedSFTs
from pftoolkit.searches.engine.protocol import MIN_UNVETOED_FRACTION, Responses, SumOutline, Work
from pftoolkit.searches.engine.summation.two_level import TwoLevelSum
from pftoolkit.support.numerics.arrays import Array


@dataclass(frozen=True)
class CoherentSums:
    """A `DataKind` in which each stretch of `length` seconds gives Fa and Fb."""

    length: float

    # The basebands use `MARGIN_BINS` more if the SFTs have them, but can do without.
    margin_bins = 1
    needs_window = True
    keeps_phase = True
    revision = 1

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

    def tasks_current_since(self, bank: Bank) -> int:
        return 5 if "orbit" in bank.axes else 2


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

    def _planner(self, bank: Bank) -> Planner:
        return Planner(bank, self.geometry, self.stretches, self.n_slots)

    def summation(self, bank: Bank, choice: str) -> TwoLevelSum:
        return TwoLevelSum.of(self, bank, self._planner(bank).best(choice).plan)

    def outline(self, bank: Bank, choice: str, n_channels: int, n_filters: int) -> SumOutline:
        planner = self._planner(bank)
        best = planner.best(choice)
        return SumOutline(planner.work(best, n_channels), planner.snr_kept(best))

    def other_work(self, n_bins: int, n_peaks: float, n_candidates: float) -> Work:
        n_sfts = self.data.n_sfts
        return Work(whitenings=n_sfts * n_bins, coherent_terms=n_sfts * n_candidates)

    def weighting(self, method: Method, ra: Array, dec: Array, psi: Array) -> CoherentWeighting:
        return CoherentWeighting.at(self.data, self.stretches, self.n_slots, ra.item(), dec.item())

    def responses(
        self,
        method: Method,
        psi: Array,
        sources: Template,
        templates: Template,
        rough: bool = False,
    ) -> Responses:
        return coherent_responses(self.data, self.stretches, sources, templates)

    def correlation(self, bins_apart: Array) -> Array:
        return np.sinc(bins_apart) ** 2

    def residual(self, spectra: Spectra, method: Method, psi: Array) -> CoherentResidual:
        return CoherentResidual(spectra, self.data, self.stretches, self.n_slots)

    def with_spectra(self, spectra: Spectra) -> "PreparedCoherent":
        return replace(self, data=WhitenedSFTs(spectra))


# The frequency resolution of coherent stretches, and what limits a bank's cells within them.

# The grids' default mismatch, in bins. It is wider than that of power, since longer stretches buy
# more depth for the same time than a finer grid does.
_DEFAULT_MISMATCH = 0.75
# That for stretches of a single SFT, whose sums are in effect power.
_DEFAULT_MISMATCH_OF_ONE_SFT = 0.5


def stretch_sampling(observation: Observation, length: float) -> Sampling:
    """One measurement of frequency for each stretch of `length` seconds."""
    geometry = midpoint_geometry(observation)
    stretches = Stretches(observation.start, observation.t_sft, length)
    n_slots = count_slots(stretches, observation.start, observation.t_sft)
    return Sampling(
        n_slots=n_slots,
        t_sft=observation.t_sft,
        times=stretches.middle,
        index=stretches.index,
        velocity=stretches.mean(geometry.velocity),
        delay_scatter=delay_scatter(geometry, stretches),
        default_mismatch=_DEFAULT_MISMATCH if n_slots > 1 else _DEFAULT_MISMATCH_OF_ONE_SFT,
    )


def count_slots(stretches: Stretches, start: Array, t_sft: float) -> int:
    """The SFT lengths that hold the longest stretch, rounded up to a number that suits an FFT."""
    longest = np.max(start - stretches.first_start[stretches.index]) + t_sft
    return scipy.fft.next_fast_len(math.ceil(longest / t_sft - 1e-6), real=True)


# How sources would show in coherent sums, which is what an upper limit needs.
#
# A source with the complex amplitudes c gives a stretch's sums the mean T c. The transfer matrix T
# holds the loss from the template's errors in position, frequency and phase, and from what the
# source does within an SFT. Then
#
#     mean power = c^H (T^H T) c,        added variance = 2 c^H (T^H M T) c,
#
# and each is linear in the Stokes parameters, as in `stokes.py`.

# The most pairs of a source and an SFT that are held at once, to bound the memory.
_VALUES_AT_ONCE = 2**17


def coherent_responses(
    data: WhitenedSFTs, stretches: Stretches, sources: Template, templates: Template
) -> Responses:
    """The responses of the one filter that a coherent search has."""
    sources_at_once = max(1, _VALUES_AT_ONCE // data.n_sfts)
    blocks = []
    for first in range(0, sources.ra.size, sources_at_once):
        some = slice(first, first + sources_at_once)
        blocks.append(_responses(data, stretches, sources[some], templates[some]))
    return Responses(
        mean=np.concatenate([block.mean for block in blocks], axis=1),
        variance=np.concatenate([block.variance for block in blocks], axis=1),
        unvetoed_fraction=np.concatenate([block.unvetoed_fraction for block in blocks]),
    )


def _responses(
    data: WhitenedSFTs, stretches: Stretches, sources: Template, templates: Template
) -> Responses:
    """The same for a few sources, whose arrays over the SFTs fit in memory together."""
    geometry = data.geometry
    template_track = templates.track(geometry) * data.t_sft
    unvetoed = data.unvetoed_fraction(template_track)
    gains = data.gains(templates.ra, templates.dec)

    # 1. The transfer matrix, along (source, stretch, 2, 2).
    received = data.reception.amplitudes(sources, template_track) / np.sqrt(data.noise)
    phase_error = (sources.cycles(geometry) - templates.cycles(geometry)) % 1
    kept = unvetoed * data.fraction_in_band(template_track)
    signal = received * (kept * np.exp(2j * np.pi * phase_error))
    transfer = stokes.outer_sums(gains, signal, stretches) / np.sqrt(2)

    # 2. The noise that the vetoes leave, which sets the SNR's scale.
    noise = data.noise_moments(gains * np.sqrt(unvetoed), stretches)
    unvetoed_fraction = noise.variance / data.noise_moments(gains, stretches).variance
    has_snr = unvetoed_fraction > MIN_UNVETOED_FRACTION
    noise_variance = np.where(has_snr, noise.variance, np.inf)[:, None]

    # 3. c^H (T^H X) c over all stretches, where c c^H is half of the Stokes matrix.
    def by_stokes_parameter(right: Array) -> Array:
        matrix = np.einsum("psij,psik->pjk", transfer.conj(), right)
        return np.einsum("pjk,lkj->pl", matrix, stokes.PAULI).real / 2

    mean_power = by_stokes_parameter(transfer)
    beats = 2 * by_stokes_parameter(np.einsum("psij,psjk->psik", noise.covariance, transfer))
    mean = mean_power / np.sqrt(noise_variance)
    return Responses(mean[None], (beats / noise_variance)[None], unvetoed_fraction)
