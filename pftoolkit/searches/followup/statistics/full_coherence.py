"""One template's sums over the whole run: its 2F, and the fit of its amplitudes."""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pftoolkit.data.geometry.earth import SIDEREAL_DAY
from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import Geometry, geometry_at, sample_geometry
from pftoolkit.data.noise.loud_sources import subtract_track
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.data.sft.windows import Window
from pftoolkit.methods.coherent import stokes
from pftoolkit.searches.engine.coherent.demodulation import first_columns
from pftoolkit.searches.engine.coherent.whitened import LEAKAGE_BINS, WhitenedSFTs
from pftoolkit.support.numerics.arrays import Array, Values
from pftoolkit.support.numerics.lazy import lazy

# The SFTs as a follow-up reads them.
#
# A search needs its SNRs to a few percent. A fit to a loud source needs far more, so this adds to
# the search's whitened SFTs what each of them does to a signal, and the means to take a source out.

# The times in an SFT at which its window is sampled, to find how long it effectively lasts.
_N_WINDOW_SAMPLES = 64
# Erasing a track takes much of the signal from any other that is within this many bins.
_ERASED_BINS = 2
# The patterns turn at up to two cycles a sidereal day, in Hz.
FASTEST_TURNING = 2 / SIDEREAL_DAY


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

    def response(self, template: Template, track: Array) -> Array:
        """Each SFT's z for a source on `track`, over a tone's in flat noise with no window.

        It is the sum over the bins that z reads of the weight of each, a tone's leakage into it,
        and the factor that whitening and vetoes gave it, times what the source's drift leaves.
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
        return by_bin.sum(axis=1, dtype=float) * self._counts(track) * self.kept_of_drift(template)

    def kept_of_drift(self, template: Template) -> Values:
        """The fraction of each SFT's z that a source keeps although its phase bends."""
        if self.reception.sees_tones(template):
            return 1.0
        t_sft = self.t_sft
        first, last = (template.track(geometry_at(self.reception.observation, x)) for x in (0, 1))
        weights, squares = _window_samples(self.window)
        # The mean geometry has taken out the mean of the bend.
        cycles_per_bin = (squares - np.average(squares, weights=weights)) / 2
        phases = np.outer((last - first) * t_sft, 2 * np.pi * cycles_per_bin).astype(np.float32)
        return np.average(np.cos(phases), axis=1, weights=weights)

    def kept_of_turning(self) -> float:
        """The least fraction of 2F that is kept although the antenna patterns turn in an SFT."""
        shift = FASTEST_TURNING * self.t_sft
        turned, still = self.window.kept_power(np.array([min(shift, 0.5), 0.0]))
        return turned / still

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


def _window_samples(window: Window) -> tuple[Array, Array]:
    """The window at even times, and their squared distances from the middle in SFT lengths."""
    fractions = (np.arange(_N_WINDOW_SAMPLES) + 0.5) / _N_WINDOW_SAMPLES
    return window.at(fractions), (fractions - 0.5) ** 2


def _mean_geometry(spectra: Spectra) -> Geometry:
    """The mean of two times, one standard deviation of the window on each side of the middle.

    That is the window's own mean for whatever is cubic in time, as the Earth's turning nearly is.
    """
    t_sft = spectra.sfts.t_sft
    weights, squares = _window_samples(spectra.sfts.window)
    variance = np.average(squares, weights=weights)
    offsets = t_sft * (0.5 + np.sqrt(variance) * np.array([-1, 1]))
    return sample_geometry(spectra.observation, offsets).means_of_pairs()


# One template's sums over the whole run: its 2F, and the fit of its amplitudes.

# A direction of M that is weaker than this fraction of the other is not measured, and adds no 2F.
MEASURABLE = 1e-9
# The degrees of freedom of 2F, which are also its mean in noise.
TWO_F_IN_NOISE = 4


class Sums(NamedTuple):
    """F = (Fa, Fb), and the two matrices of `stokes.py` that say what to expect of it.

    They may hold several sums along leading axes.
    """

    sums: Array
    signal: Array  # G: a source of complex amplitudes c gives F the mean G c
    noise: Array  # M: the covariance of F in noise

    @property
    def two_f(self) -> Array:
        """2 F^H M^-1 F, of Jaranowski, Krolak and Schutz (1998)."""
        inverse = np.linalg.pinv(self.noise, MEASURABLE, hermitian=True)
        return 2 * np.einsum("...i,...ij,...j->...", self.sums.conj(), inverse, self.sums).real

    def of_source(self, amplitudes: Array) -> "Sums":
        """What a source with these amplitudes would give without noise."""
        return self._replace(sums=self.signal @ amplitudes)


class Orientation(NamedTuple):
    """A source's amplitude parameters. h0 has the unit of the c that they come from."""

    h0: Array
    cos_iota: Array
    psi: Array
    phase: Array

    @classmethod
    def of(cls, amplitudes: Array) -> "Orientation":
        """From c along a first axis, through its two circular polarizations:

        c_a +- i c_b = h0 (1 +- cos iota)^2 / 2 * exp(i (phase +- 2 psi)).
        """
        c_a, c_b = amplitudes
        right = c_a + 1j * c_b
        left = c_a - 1j * c_b
        root_right = np.sqrt(np.abs(right))
        root_left = np.sqrt(np.abs(left))
        return cls(
            h0=(root_right + root_left) ** 2 / 2,
            cos_iota=(root_right - root_left) / (root_right + root_left + 1e-300),
            psi=(np.angle(right) - np.angle(left)) / 4,
            phase=(np.angle(right) + np.angle(left)) / 2,
        )


class FullyCoherent:
    """The data with one template's phase removed. Its arrays are by SFT.

    Attributes:
        track: in bins.
        z: what is left.
        gains: g, along (a and b, SFT).
        unvetoed: the fraction of each z's noise power that vetoes leave.
        response: a source of complex amplitudes c gives z the mean `response` times c . g.
        whole_run: the sums of all the SFTs.
    """

    def __init__(self, data: FollowUpData, template: Template) -> None:
        self.data = data
        self.template = template
        z, self.track = data.demodulated(template)
        self.z = z[:, 0]
        self.gains = data.gains(template.ra, template.dec)
        self.unvetoed = data.unvetoed_fraction(self.track)
        self.response = data.response(template, self.track) / np.sqrt(2)

        # Each SFT's terms of F, G and M. An SFT's term of M has the noise that it shares with the
        # one before, so that a sum up to any time is exact.
        noise_gains = self.gains * np.sqrt(self.unvetoed)
        shared = np.roll(noise_gains * np.append(data.overlaps, 0), 1, axis=1)
        with_previous = noise_gains[:, None] * shared
        self._terms = Sums(
            sums=self.gains * self.z,
            signal=self.gains[:, None] * self.gains * self.response,
            noise=noise_gains[:, None] * noise_gains + with_previous + with_previous.swapaxes(0, 1),
        )
        self.whole_run = self._sums_of(1.0)

    def only(self, is_used: Array) -> "FullyCoherent":
        """The same template on the marked SFTs alone."""
        return FullyCoherent(self.data.only(is_used), self.template)

    def _sums_of(self, is_used: Values) -> Sums:
        return Sums(*(np.sum(terms * is_used, axis=-1) for terms in self._terms))

    @lazy
    def two_f(self) -> float:
        return float(self.whole_run.two_f)

    @lazy
    def amplitudes(self) -> Array:
        """The c that fits best."""
        return np.linalg.pinv(self.whole_run.signal, MEASURABLE) @ self.whole_run.sums

    @lazy
    def by_detector(self) -> Sums:
        """The sums along a first axis of detectors."""
        detectors = range(self.data.n_detectors)
        each = [self._sums_of(self.data.detector_index == i) for i in detectors]
        return Sums(*map(np.array, zip(*each, strict=True)))

    def until(self, times: Array) -> Sums:
        """The sums of the SFTs that have ended by each of these GPS times, along a first axis."""
        order = self.data.whole_run.order
        n_ended = np.searchsorted(self.data.start[order] + self.data.t_sft, times, side="right")

        def accumulated(terms: Array) -> Array:
            totals = np.cumsum(np.insert(terms[..., order], 0, 0, axis=-1), axis=-1)
            return np.moveaxis(totals[..., n_ended], -1, 0)

        return Sums(*map(accumulated, self._terms))

    def matched(self, amplitudes: Array | None = None) -> tuple[Array, Array, Array]:
        """Each SFT's z times the conjugate of a source's waveform, by default the best-fitting.

        Also returned are its mean if that source is there, and its part of the variance of a sum.
        """
        c = self.amplitudes if amplitudes is None else amplitudes
        mean = np.einsum("i,ijn,j->n", c.conj(), self._terms.signal, c).real
        variance = np.einsum("i,ijn,j->n", c.conj(), self._terms.noise, c).real
        return np.einsum("i,in->n", c.conj(), self._terms.sums), mean, np.maximum(variance, 0)

    def estimates(self) -> dict[str, float]:
        """h0 in strain, cos iota and psi, each with the `_error` that it has at this template."""
        sums, signal, noise = self.whole_run
        fit = stokes.StokesFit(signal[None], noise[None])
        # The fit takes (node, trial, stretch), and here there is one of each.
        four_sums = stokes.four_sums(sums[None, None, None])
        found = {name: value.item() for name, value in fit(four_sums).items()}
        for name in ("h0", "h0_error"):
            found[name] *= self.data.strain_unit
        return found
