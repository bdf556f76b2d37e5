"""Whitened SFTs, and their coherent sums over stretches."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from pftoolkit.engine.coherent.baseband import GUARD_BINS, PHASES, Basebands, fill_power
from pftoolkit.engine.coherent.sampling import count_slots
from pftoolkit.engine.protocol import (
    MIN_UNVETOED_FRACTION,
    PartialSumRequest,
    PartialSums,
    Responses,
    TemplateSNRs,
    renormalised,
)
from pftoolkit.geometry.template import Template
from pftoolkit.geometry.tracks import midpoint_geometry
from pftoolkit.methods import stokes
from pftoolkit.methods.base import Method
from pftoolkit.methods.filters import Reading
from pftoolkit.methods.sums import Patterns
from pftoolkit.noise.spectra import Spectra
from pftoolkit.numerics import tails
from pftoolkit.numerics.arrays import Array
from pftoolkit.observation.observation import relative_noise
from pftoolkit.observation.stretches import Stretches

MARGIN_BINS = 8  # on each side of a band; a signal at its edge loses under 1 %
_FEWEST = 64  # samples to an SFT
_USABLE_STEPS = 8  # to an SFT bin
_BLOCK_VALUES = 2**17


@dataclass(frozen=True)
class CoherentWeighting:
    """At one position. The gains are `scale` times `stokes.gains`, for an SNR of variance 1."""

    gains: Array
    noise: Array  # the covariance of (Fa, Fb), along (stretch, 2, 2)
    scale: float
    has_vetoes: bool

    @property
    def mean(self) -> Array:
        return self.noise[:, 0, 0] + self.noise[:, 1, 1]

    def found(self, sums: Array) -> TemplateSNRs:
        return renormalised(sums[0], np.nan, sums[1] if self.has_vetoes else None)

    def significance(self, found: TemplateSNRs) -> Array:
        """In noise the SNR is a sum of exponential variables, weighted by the eigenvalues."""
        weights = np.abs(np.linalg.eigvalsh(self.noise)).reshape(1, -1)
        length = np.linalg.norm(weights)  # under 1 if neighbouring stretches overlap
        return tails.sum_significance(found.snr, weights / length, 2 / length, found.share)


class WhitenedSFTs:
    """A resolution bin holds a whole number of the bank's `per_bin`."""

    def __init__(self, spectra: Spectra, reading: Reading, per_bin: int | None = None) -> None:
        sfts, self.reading, self.site = spectra.sfts, reading, spectra.detector_index
        self.start, self.t_sft, self.window = sfts.start, sfts.t_sft, sfts.window
        self.geometry, self.first_bin = midpoint_geometry(spectra.observation), sfts.first_bin
        self.noise, self.overlaps = relative_noise(spectra.observation), sfts.overlaps
        self.geometry.relativistic_delay(0.0, 0.0)  # tabulated once, for all its parts
        self.unit = math.sqrt(spectra.observation.psd / sfts.t_sft)  # of amplitudes, in strain
        self.stretches = Stretches(sfts.start, sfts.t_sft, reading.length or sfts.t_sft)
        self.n_slots = count_slots(self.stretches, sfts.start, sfts.t_sft)
        while per_bin and per_bin % self.n_slots:
            self.n_slots += 1
        self.resolution = self.n_slots * sfts.t_sft
        self.bins, self.vetoed = spectra.whitened(), np.zeros_like(spectra.vetoed)
        self._usable: Array | None = None
        self.veto(spectra.vetoed)

    def veto(self, bins: Array) -> None:
        """Zero these (detector, bin), and tabulate the noise power that a filter then passes."""
        if not bins.any():
            return
        self.vetoed = self.vetoed | bins
        self.bins[self.vetoed[self.site]] = 0
        lost = np.zeros((*bins.shape, _USABLE_STEPS))
        k = np.arange(-4 * MARGIN_BINS, 4 * MARGIN_BINS + 1)
        for lag, covariance in enumerate(self.window.noise_covariance(np.arange(3))):
            either = (self.vetoed | np.roll(self.vetoed, -lag, axis=1)).astype(float)
            for step in range(_USABLE_STEPS):
                x = step / _USABLE_STEPS - k
                pairs = (2 if lag else 1) * (-1) ** lag * covariance * np.sinc(x) * np.sinc(x - lag)
                lost[..., step] += scipy.ndimage.correlate1d(either, pairs, mode="nearest")
        whole = np.sum(np.sinc(np.arange(_USABLE_STEPS)[:, None] / _USABLE_STEPS - k) ** 2, axis=1)
        self._usable = np.clip(1 - lost / whole, 0, 1).reshape(len(bins), -1).astype(np.float32)

    def usable(self, track: Array, rows: Any = slice(None)) -> Any:
        """The share of the noise that vetoes leave at `track`, in bins along (..., row)."""
        if self._usable is None:
            return 1.0
        steps = np.rint((track - self.first_bin) * _USABLE_STEPS).astype(int)
        return self._usable[self.site[rows], np.clip(steps, 0, self._usable.shape[1] - 1)]

    def gains(self, ra: Any, dec: Any) -> Array:
        return stokes.gains(Patterns(*self.geometry.antenna(ra, dec), self.noise))

    def covariance(self, gains: Array, stretches: Stretches) -> tuple[Array, Any]:
        """Of (Fa, Fb) in noise, along (..., stretch, 2, 2); and the variance of their power."""
        noise, across = stokes.outer_sums(gains, gains, stretches), 0.0
        if self.overlaps.any():
            following = np.roll(gains, -1, axis=-1) * np.append(self.overlaps, 0)
            is_inside = np.append(np.diff(stretches.index) == 0, False)
            shared = stokes.outer_sums(gains, following * is_inside, stretches)
            noise = noise + shared + np.swapaxes(shared, -1, -2)
            borders = stokes.outer_sums(gains, following * ~is_inside, stretches)
            across = 2 * np.sum(borders**2, axis=(-3, -2, -1))
        return noise, np.sum(noise**2, axis=(-3, -2, -1)) + across

    def weighting(self, method: Any, ra: Any, dec: Any, psi: Any = None) -> CoherentWeighting:
        gains = self.gains(np.ravel(ra)[0], np.ravel(dec)[0])
        noise, variance = self.covariance(gains, self.stretches)
        if not variance > 0:
            raise ValueError("these detectors see nothing from a searched position")
        scale = variance**-0.25
        return CoherentWeighting(gains * scale, noise * scale**2, scale, self._usable is not None)

    def demodulated(self, template: Template, n_parts: int = 1) -> tuple[Array, Array]:
        """One template's z along (SFT, part), and its track in bins."""
        elapsed, rate = template.emission(self.geometry, exact=True)
        track = template.frequency_at(elapsed) * rate * self.t_sft
        count = min(4 * MARGIN_BINS, self.bins.shape[1] // n_parts * n_parts)
        series = Basebands.around(self.bins, self.first_bin, np.arange(track.size), track, count)
        z = series.demodulated(track, template.cycles_at(elapsed), n_parts)
        z[np.abs(track - series.first_bin - (count - 1) / 2) > count / 2] = 0  # off the band
        return z, track

    def partial_sums(self, weighting: CoherentWeighting, request: PartialSumRequest) -> PartialSums:
        stretches, chosen, reference = self.stretches, request.chosen, request.reference
        bounds = stretches.bounds[chosen.start : chosen.stop + 1]
        rows, starts = stretches.order[bounds[0] : bounds[-1]], bounds[:-1] - bounds[0]
        own, counts = stretches.index[rows] - chosen.start, stretches.counts[chosen]
        elapsed, rate = reference.emission(self.geometry.at(rows), exact=True)
        since = elapsed - (np.add.reduceat(elapsed, starts) / counts)[own]
        centre, slopes = request.centres[own], request.slopes[own].T
        tracks = (reference.frequency_at(elapsed) + centre + slopes * since) * rate * self.t_sft
        cycles = reference.cycles_at(elapsed) + since * (centre + slopes * since / 2)

        middle = (tracks.min(axis=0) + tracks.max(axis=0)) / 2
        span = request.width / self.n_slots + np.ptp(tracks, axis=0).max() + 2 * MARGIN_BINS
        count = min(
            scipy.fft.next_fast_len(max(math.ceil(span), _FEWEST), True), self.bins.shape[1]
        )
        place = (self.start[rows] - stretches.first_start[chosen][own]) / self.t_sft * count
        slot = np.rint(place).astype(int)
        # A sample on an SFT's edge spares a rotation, and matters little among many.
        lag = slot - place + (0.5 if count < 2 * _FEWEST else 0.0)
        series = Basebands.around(self.bins, self.first_bin, rows, middle, count, lag)
        below = (request.width // 2 + GUARD_BINS) / self.n_slots
        cycles -= below * stretches.offset[rows] / self.t_sft

        shape = 1 + weighting.has_vetoes, len(tracks), counts.size, PHASES, request.width
        values, gains = np.empty(shape, np.float32), weighting.gains[:, rows]
        for slope, table in enumerate(values[0]):
            spectra = series.stretch_spectra(
                tracks[slope] - below, cycles[slope], gains, own, slot, self.n_slots
            )
            fill_power(spectra, weighting.mean[chosen] * (not weighting.has_vetoes), table)
        if weighting.has_vetoes:
            mean, variance = self._unvetoed_moments(weighting, request, rows, starts, middle)
            values[0] -= mean
            values[1] = variance
        by_stretch = np.swapaxes(values, 1, 2).reshape(len(values), -1, PHASES, request.width)
        return PartialSums(np.ascontiguousarray(by_stretch), np.add.reduceat(rate, starts) / counts)

    def _unvetoed_moments(
        self,
        weighting: CoherentWeighting,
        request: PartialSumRequest,
        rows: Array,
        starts: Array,
        track: Array,
    ) -> Array:
        """The power's mean and variance along (stretch, phase, bin). They vary on the scale of
        an SFT bin, so they are interpolated from a few points to each."""
        wanted = np.arange(request.width) - request.width // 2 + np.arange(PHASES)[:, None] / PHASES
        wanted *= _USABLE_STEPS / 2 / self.n_slots
        nodes = np.arange(math.floor(wanted.min()), math.ceil(wanted.max()) + 2)
        usable = self.usable(track + nodes[:, None] * (2 / _USABLE_STEPS), rows)
        a, b = weighting.gains[:, rows].astype(np.float32)
        sums = [np.add.reduceat(usable * x, starts, axis=1).T for x in (a * a, b * b, a * b)]
        whole = [np.add.reduceat(x, starts)[:, None] for x in (a * a, b * b, a * b)]
        noise, share = weighting.noise[request.chosen], 1 / np.sum(weighting.noise**2)
        mean = (sums[0] + sums[1]) / (whole[0] + whole[1]) * np.einsum("sii->s", noise)[:, None]
        kept, full = (x[0] ** 2 + x[1] ** 2 + 2 * x[2] ** 2 for x in (sums, whole))
        variance = kept / full * share * np.sum(noise**2, axis=(1, 2))[:, None]
        moments = np.array([mean, variance], np.float32)
        index, part = np.floor(wanted).astype(int) - nodes[0], (wanted % 1).astype(np.float32)
        return moments[..., index] + np.diff(moments)[..., index] * part

    def responses(
        self, method: Method, psi: Array, sources: Template, templates: Template
    ) -> Responses:
        size = max(1, _BLOCK_VALUES // self.noise.size)
        blocks = (slice(first, first + size) for first in range(0, sources.ra.size, size))
        parts = zip(*(self._responses(sources[x], templates[x]) for x in blocks), strict=True)
        mean, variance, share = map(np.concatenate, parts)
        return Responses(mean[None], variance[None], share)

    def _responses(self, sources: Template, templates: Template) -> tuple[Array, Array, Array]:
        geometry, stretches = self.geometry, self.stretches
        read = templates.track(geometry) * self.t_sft
        kept = self.window.leakage(sources.track(geometry) * self.t_sft - read)
        turns = (sources.cycles(geometry) - templates.cycles(geometry)) % 1
        gains, usable = self.gains(templates.ra, templates.dec), self.usable(read)
        signal = self.gains(sources.ra, sources.dec) * (kept * usable * np.exp(2j * np.pi * turns))
        transfer = stokes.outer_sums(gains, signal, stretches) / np.sqrt(2)
        noise, variance = self.covariance(gains * np.sqrt(usable), stretches)
        share = variance / self.covariance(gains, stretches)[1]
        variance = np.where(share > MIN_UNVETOED_FRACTION, variance, np.inf)[:, None]
        mean, beats = (
            np.einsum("pjk,lkj->pl", np.einsum("psij,psik->pjk", transfer.conj(), x), stokes.PAULI)
            for x in (transfer, np.einsum("psij,psjk->psik", noise, transfer))
        )
        return mean.real / 2 / np.sqrt(variance), beats.real / variance, share

    def correlation(self, apart: Array) -> Array:
        return np.sinc(apart) ** 2
