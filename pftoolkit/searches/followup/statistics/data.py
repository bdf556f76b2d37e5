"""The SFTs as a follow-up reads them.

A search needs its SNRs to a few percent. A fit to a loud source needs far more, so this adds to the
search's whitened SFTs what each of them does to a signal, and the means to take a source out.
"""

import copy
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pftoolkit.data.geometry.tracks import Geometry, sample_geometry
from pftoolkit.data.noise.loud_sources import subtract_track
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.searches.engine.coherent.demodulation import first_columns
from pftoolkit.searches.engine.coherent.whitened import LEAKAGE_BINS, WhitenedSFTs
from pftoolkit.support.numerics.arrays import Array

# The times in an SFT at which its window is sampled, to find how long it effectively lasts.
_N_WINDOW_SAMPLES = 64
# Erasing a track takes much of the signal from any other that is within this many bins.
_ERASED_BINS = 2


class FollowUpData(WhitenedSFTs):
    """Its methods never change it, but return changed copies.

    Attributes:
        sfts: the SFTs as they were before whitening.
        geometry: the mean over each SFT, and not the value at its middle.
        whole_run: all the SFTs as one stretch.
        is_used: the SFTs that count. The others are treated as wholly vetoed.
    """

    def __init__(self, spectra: Spectra) -> None:
        super().__init__(spectra)
        self.sfts = spectra.sfts
        self.geometry = _mean_geometry(spectra)
        self.geometry.relativistic_delay(0.0, 0.0)  # threads then share the Sun's positions
        self.whole_run = Stretches(self.start, self.t_sft, np.inf)
        self.is_used = np.ones(self.n_sfts, dtype=bool)
        self._erased_tracks: list[Array] = []  # in bins, and infinite where nothing was erased

        # Whitening multiplied the strain by `_by_sft` times `_by_bin`. Gains allow for the first.
        self._by_sft = np.sqrt(2 / self.t_sft / spectra.level)[:, None]
        self._by_bin = np.sqrt(spectra.level[:, None] / spectra.unit_power()).astype(np.float32)

    def only(self, is_used: Array) -> "FollowUpData":
        """The same data, in which only the marked SFTs count."""
        changed = copy.copy(self)
        changed.is_used = is_used
        return changed

    def _counts(self, track: Array) -> Array:
        """Marks the SFTs that are used, and in which nothing near this track has been erased."""
        is_erased = [np.abs(track - erased) < _ERASED_BINS for erased in self._erased_tracks]
        return self.is_used & ~np.any(is_erased, axis=0)

    def unvetoed_fraction(self, track: Array, sfts: Array | slice = slice(None)) -> Array:
        """Here `track` must cover every SFT."""
        return (super().unvetoed_fraction(track) * self._counts(track))[sfts]

    def demodulated_along(self, track: Array, cycles: Array, n_parts: int = 1) -> Array:
        return super().demodulated_along(track, cycles, n_parts) * self._counts(track)[:, None]

    def response(self, track: Array) -> Array:
        """Each SFT's z for a tone on `track`, over what it would be in flat noise with no window.

        It is the sum over the bins that z reads of the weight of each, the tone's leakage into it,
        and the factor that whitening and vetoes gave it.
        """
        n_bins = min(LEAKAGE_BINS, self.bins.shape[1])
        first_column = first_columns(self.bins, self.first_bin, track, n_bins)
        from_first = track - self.first_bin - first_column
        miss = (from_first[:, None] - np.arange(n_bins)).astype(np.float32)
        angle = np.float32(np.pi) * miss + np.float32(1e-20)
        weight = np.sin(angle) / (n_bins * np.sin(angle / n_bins))  # the Dirichlet kernel

        def bins_read(values: Array, rows: Array) -> Array:
            return sliding_window_view(values, n_bins, axis=1)[rows, first_column]

        factor = bins_read(self._by_bin, np.arange(self.n_sfts))
        factor *= ~bins_read(self.vetoed, self.detector_index)
        by_bin = weight * self.window.leakage(miss) * factor
        return by_bin.sum(axis=1, dtype=float) * self._counts(track)

    def less_signal(self, strain: Array, bins: range) -> "FollowUpData":
        """The same data with `strain` subtracted from these SFT bins."""
        columns = slice(bins.start - self.first_bin, bins.stop - self.first_bin)
        is_unvetoed = ~self.vetoed[self.detector_index, columns]
        changed = copy.copy(self)
        changed.bins = self.bins.copy()
        changed.bins[:, columns] -= strain * self._by_sft * self._by_bin[:, columns] * is_unvetoed
        return changed

    def less_track(self, track: Array, is_chosen: Array) -> "FollowUpData":
        """The same data without whatever lies on a `track` in the chosen SFTs, noise included."""
        # A tone has its shape only while all bins have the same scale.
        flat = replace(self.sfts, strain=self.bins / self._by_bin)
        is_usable = ~self.vetoed[self.detector_index] & is_chosen[:, None]
        subtract_track(flat, track, is_usable, noise_power=np.ones(self.n_sfts))
        changed = copy.copy(self)
        changed.bins = (flat.strain * self._by_bin).astype(np.complex64)
        changed._erased_tracks = [*self._erased_tracks, np.where(is_chosen, track, np.inf)]
        return changed


def _mean_geometry(spectra: Spectra) -> Geometry:
    """The mean of two times, one standard deviation of the window on each side of the middle.

    That is the window's own mean for whatever is cubic in time, as the Earth's turning nearly is.
    """
    t_sft = spectra.sfts.t_sft
    fractions = (np.arange(_N_WINDOW_SAMPLES) + 0.5) / _N_WINDOW_SAMPLES
    variance = np.average((fractions - 0.5) ** 2, weights=spectra.sfts.window.at(fractions))
    offsets = t_sft * (0.5 + np.sqrt(variance) * np.array([-1, 1]))
    return sample_geometry(spectra.observation, offsets).means_of_pairs()
