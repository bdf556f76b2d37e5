"""Whitened complex SFTs, from which the coherent search and the follow-up both start.

In the notation of docs/coherent.md, a stretch's sums and their covariance in noise are

    F = (Fa, Fb) = sum g z,        M = sum g g^T,        g = (a, b) / sqrt(relative noise),

where z is an SFT's bins recombined at a template's frequency, with its phase removed.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.observation.observation import relative_noise
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.data.sft.reception import Reception
from pftoolkit.data.sft.windows import Window
from pftoolkit.methods.coherent import stokes
from pftoolkit.methods.sums import Patterns
from pftoolkit.searches.engine.coherent.demodulation import MAX_BINS, recombined
from pftoolkit.searches.engine.protocol import EDGE_BINS
from pftoolkit.support.numerics.arrays import Array, Values

# SFT bins that a baseband keeps on each side of its tracks. A signal there loses under 1 %.
MARGIN_BINS = 8
# The bins that are recombined for a single template, and how far a tone's leakage is followed.
LEAKAGE_BINS = MAX_BINS
# The steps to an SFT bin at which the effect of vetoes is tabulated. It is smooth within a bin.
VETO_STEPS = 8
# A window correlates the noise of bins up to this many apart.
_CORRELATED_BINS = 2


class NoiseMoments(NamedTuple):
    """How the coherent sums behave in noise."""

    covariance: Array  # M, along (..., stretch, 2, 2)
    variance: Array  # of |Fa|^2 + |Fb|^2 summed over the stretches

    @property
    def mean_power(self) -> Array:
        """The mean of |Fa|^2 + |Fb|^2 in each stretch, which is the trace of M."""
        return self.covariance[..., 0, 0] + self.covariance[..., 1, 1]


class WhitenedSFTs:
    """SFTs at unit mean power in noise, with their vetoed bins set to zero.

    Attributes:
        bins: the complex values along (SFT, bin). Subtracting a source changes them in place.
        vetoed: along (detector, bin), the bins that were zeroed.
        noise: each SFT's PSD over their harmonic mean.
        strain_unit: the strain h0 at which the normalised amplitude is one.
    """

    def __init__(self, spectra: Spectra) -> None:
        """Whiten a copy of the SFTs' bins, and apply the vetoes."""
        sfts = spectra.sfts
        self.start = sfts.start
        self.t_sft = sfts.t_sft
        self.window = sfts.window
        self.reception = Reception(spectra.observation, sfts.window)
        self.first_bin = sfts.first_bin
        self.overlaps = sfts.overlaps
        self.detector_index = spectra.detector_index
        self.noise = relative_noise(spectra.observation)
        self.strain_unit = math.sqrt(spectra.observation.psd / sfts.t_sft)
        self.geometry = midpoint_geometry(spectra.observation)
        # This tabulates the Sun's position once, for every part of the geometry to share.
        self.geometry.relativistic_delay(0.0, 0.0)

        self.bins = spectra.whitened()
        self.vetoed = np.zeros_like(spectra.vetoed)
        self._unvetoed_table: Array | None = None
        self.veto(spectra.vetoed)

    @property
    def n_sfts(self) -> int:
        return self.start.size

    @property
    def n_detectors(self) -> int:
        return len(self.vetoed)

    @property
    def has_vetoes(self) -> bool:
        return self._unvetoed_table is not None

    def veto(self, bins: Array) -> None:
        """Set these (detector, bin) to zero too."""
        if bins.any():
            self.vetoed = self.vetoed | bins
            self.bins[self.vetoed[self.detector_index]] = 0
            self._unvetoed_table = self._tabulate_unvetoed()

    def _tabulate_unvetoed(self) -> Array:
        """The fraction of z's noise power that vetoes leave, along (detector, step of frequency).

        At x bins, z = sum_k (-1)^k sinc(x - k) X_k. Its power is a sum over pairs of bins, with
        their covariance, and a pair is lost if either bin is vetoed.
        """
        steps = np.arange(VETO_STEPS) / VETO_STEPS
        offsets = np.arange(-LEAKAGE_BINS, LEAKAGE_BINS + 1)
        covariances = self.window.noise_covariance(np.arange(_CORRELATED_BINS + 1))

        lost = np.zeros((*self.vetoed.shape, VETO_STEPS))
        for lag, covariance in enumerate(covariances):
            pair_is_lost = (self.vetoed | np.roll(self.vetoed, -lag, axis=1)).astype(float)
            n_orders = 2 if lag else 1
            for i, step in enumerate(steps):
                miss = step - offsets
                pairs = n_orders * (-1) ** lag * covariance * np.sinc(miss) * np.sinc(miss - lag)
                lost[..., i] += scipy.ndimage.correlate1d(pair_is_lost, pairs, mode="nearest")

        whole = np.sum(np.sinc(steps[:, None] - offsets) ** 2, axis=1)
        unvetoed = np.clip(1 - lost / whole, 0, 1)
        return unvetoed.reshape(self.n_detectors, -1).astype(np.float32)

    def unvetoed_fraction(self, track: Array, sfts: Array | slice = slice(None)) -> Values:
        """The fraction of z's noise power that vetoes leave, for tracks in bins over `sfts`."""
        table = self._unvetoed_table
        if table is None:
            return 1.0
        steps = np.rint((track - self.first_bin) * VETO_STEPS).astype(int)
        return table[self.detector_index[sfts], np.clip(steps, 0, table.shape[1] - 1)]

    def fraction_in_band(self, track: Array) -> Array:
        """The part of a source's z that comes from bins which the SFTs hold, for tracks in bins."""
        steps, lost = _lost_beyond_an_edge(self.window)
        # A plan's stand-in for the SFTs holds none of the track's bins, and loses nothing.
        column = track - self.first_bin
        to_edges = [column, self.bins.shape[1] - 1 - column]
        return 1 - np.interp(to_edges, steps, lost, left=0, right=0).sum(axis=0)

    def gains(self, ra: Values, dec: Values) -> Array:
        """g, along (a and b, ..., SFT)."""
        return stokes.gains(Patterns(*self.geometry.antenna(ra, dec), self.noise))

    def noise_moments(self, gains: Array, stretches: Stretches) -> NoiseMoments:
        """The moments of sums with these gains. The variance of a stretch's power is tr M^2."""
        matrix_axes = (-3, -2, -1)
        covariance = stokes.outer_sums(gains, gains, stretches)
        between_stretches = 0.0
        if self.overlaps.any():
            # Each SFT shares noise with the next, which may be in its stretch or in another.
            next_gains = np.roll(gains, -1, axis=-1) * np.append(self.overlaps, 0)
            next_is_inside = np.append(np.diff(stretches.index) == 0, False)
            inside = stokes.outer_sums(gains, next_gains * next_is_inside, stretches)
            covariance = covariance + inside + np.swapaxes(inside, -1, -2)
            across = stokes.outer_sums(gains, next_gains * ~next_is_inside, stretches)
            between_stretches = 2 * np.sum(across**2, axis=matrix_axes)
        return NoiseMoments(covariance, np.sum(covariance**2, axis=matrix_axes) + between_stretches)

    def demodulated(self, template: Template, n_parts: int = 1) -> tuple[Array, Array]:
        """One template's z along (SFT, part of the SFT), and its track in bins."""
        elapsed, rate = template.emission(self.geometry, exact=True)
        track = template.frequency_at(elapsed) * rate * self.t_sft
        return self.demodulated_along(track, template.cycles_at(elapsed), n_parts), track

    def demodulated_along(self, track: Array, cycles: Array, n_parts: int = 1) -> Array:
        """z along (SFT, part of the SFT), for a `track` in bins and a phase at each midpoint."""
        z = recombined(self.bins, self.first_bin, track, cycles, n_parts)
        column = track - self.first_bin
        is_off_the_band = (column < -0.5) | (column > self.bins.shape[1] - 0.5)
        z[is_off_the_band] = 0
        return z


@cache
def _lost_beyond_an_edge(window: Window) -> tuple[Array, Array]:
    """Distances from the band's edge in bins, and the part of z that a source loses at each."""
    # Bin k gives z the part sinc(x - k) leakage(x - k), which adds up to leakage(0).
    steps = np.arange(VETO_STEPS * EDGE_BINS) / VETO_STEPS
    beyond = steps[:, None] + np.arange(1, EDGE_BINS + 1)
    lost = np.sum(np.sinc(beyond) * window.leakage(beyond), axis=1)
    lost /= window.leakage(np.zeros(1))
    # Past those bins a sharp-edged window's terms go as 1 / k^2, and a taper's vanish.
    lost += window.is_flat * np.sin(np.pi * steps) ** 2 / np.pi**2 / beyond[:, -1]
    return steps, lost
