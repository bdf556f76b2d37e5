"""Power, in the nearest bin or in recombined ones, and its weighted sums along tracks."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import scipy

from pftoolkit import checks
from pftoolkit.engine.power.table import PowerTable
from pftoolkit.engine.protocol import (
    MIN_UNVETOED_FRACTION,
    PartialSumRequest,
    PartialSums,
    Responses,
    TemplateSNRs,
    renormalised,
)
from pftoolkit.engine.summation.sliding import PHASES
from pftoolkit.execution import tasks
from pftoolkit.geometry.template import Template
from pftoolkit.geometry.tracks import midpoint_geometry
from pftoolkit.methods.base import Method
from pftoolkit.methods.filters import Filters, Reading
from pftoolkit.methods.matched import held_power, recombined_power
from pftoolkit.methods.sums import Patterns
from pftoolkit.noise.spectra import Spectra
from pftoolkit.numerics import tails
from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.lazy import lazy
from pftoolkit.observation.observation import relative_noise

_BLOCK_VALUES = 2**19
_SAMPLED_SFTS = 1024


@dataclass(frozen=True)
class PowerWeighting:
    """`filters` have unit variance in noise. `scales` make their weights of unit length."""

    filters: Filters
    scales: Array  # (filter, position)
    skewness: float
    has_vetoes: bool

    @lazy
    def weights(self) -> Array:
        return self.filters.weights

    @property
    def products(self) -> Array:
        """The weights whose sums over the bins that are not vetoed give each filter's variance."""
        basis = self.filters.basis
        return np.array([basis[i] * basis[j] for i, j in self._pairs()])

    def _pairs(self) -> list[tuple[int, int]]:
        used = np.any(self.filters.mixes != 0, axis=2).astype(int)
        return list(zip(*np.nonzero(np.triu(used.T @ used)), strict=True))

    def found(self, sums: Array) -> TemplateSNRs:
        n_sums, pairs = len(self.filters.basis), self._pairs() if self.has_vetoes else []

        def at(mix: Array, scale: Array, psi: float) -> TemplateSNRs:
            used = np.flatnonzero(mix.any(axis=1))
            mix = mix.astype(np.float32)[..., None]
            total = sums[0] if n_sums == 1 else sum(mix[i] * sums[i] for i in used)
            parts = (
                (1 + (i != j)) * mix[i] * mix[j] * sums[n_sums + k]
                for k, (i, j) in enumerate(pairs)
            )
            share = sum(parts) * (scale**2).astype(np.float32)[:, None] if pairs else None
            return renormalised(np.asarray(total), psi, share)

        def louder(best: TemplateSNRs, new: TemplateSNRs) -> TemplateSNRs:
            wins = new.snr > best.snr
            share = np.where(wins, new.share, best.share) if pairs else 1.0
            return TemplateSNRs(
                np.maximum(best.snr, new.snr), np.where(wins, new.psi, best.psi), share
            )

        return reduce(
            louder, map(at, self.filters.mixes, self.scales, self.filters.psi.astype(np.float32))
        )

    def significance(self, found: TemplateSNRs) -> Array:
        unit = self.weights * self.scales[..., None]
        most_skewed = np.einsum("frn,frn,frn->fr", unit, unit, unit).argmax(axis=0)
        worst = unit[most_skewed, np.arange(most_skewed.size)]
        sigmas = tails.sum_significance(found.snr, worst, self.skewness, found.share)
        if len(unit) > 1:
            neighbours = np.einsum("frn,frn->rf", unit[1:], unit[:-1])
            for rows, correlations in zip(
                np.split(sigmas, len(neighbours)), neighbours, strict=True
            ):
                rows[:] = tails.allow_for_maximum(rows, correlations)
        return sigmas

    def at(self, position: int) -> "PowerWeighting":
        own, (basis, mixes, psi) = slice(position, position + 1), self.filters
        filters = Filters(basis[:, own], mixes[..., own], psi)
        return PowerWeighting(filters, self.scales[:, own], self.skewness, self.has_vetoes)


class PreparedPower:
    """See `engine.protocol.PreparedSFTs`."""

    def __init__(
        self, spectra: Spectra, reading: Reading, bins_read: range, progress: bool | None
    ) -> None:
        sfts, self.reading, self.n_bins = spectra.sfts, reading, reading.n_bins
        self.geometry, self.resolution = midpoint_geometry(spectra.observation), sfts.t_sft
        self.noise, self.window = relative_noise(spectra.observation), sfts.window
        self._shared = sfts.overlaps**2  # the correlation of each SFT's power with the next one's
        # Correlated terms add more to the third moment than to the second.
        self._skewness = spectra.calibration.skewness * sfts.redundancy**1.5
        vetoed = spectra.vetoed
        if self.n_bins is None:
            self.table = PowerTable(self.noise.size, 1, sfts.bins)
            self.table.values[:, 0] = spectra.excess
        else:
            # A vetoed bin would leak into every frequency that it is combined for.
            vetoed = scipy.ndimage.maximum_filter1d(vetoed, self.n_bins + 2)
            self.table = _recombined_table(spectra, self.n_bins, vetoed, progress)
        self.usable = None
        if vetoed[:, spectra.columns(bins_read)].any():
            self.usable = PowerTable(self.noise.size, 1, sfts.bins)
            self.usable.values[:, 0] = ~vetoed[spectra.detector_index]

    def patterns(self, ra: Any, dec: Any) -> Patterns:
        return Patterns(*self.geometry.antenna(ra, dec), self.noise)

    def weighting(self, method: Method, ra: Array, dec: Array, psi: Array) -> PowerWeighting:
        return self.normalised(method.filters(self.patterns(ra, dec), psi))

    def normalised(self, filters: Filters) -> PowerWeighting:
        basis, mixes, angles = filters

        def quadratic(left: Array, right: Array) -> Array:
            return np.einsum(
                "fsr,str,ftr->fr", mixes, np.einsum("srn,trn->str", left, right), mixes
            )

        variance = squares = quadratic(basis, basis)
        if not np.all(squares > 0):
            raise ValueError(
                "these detectors see nothing from a searched position, or weights are 0"
            )
        if self._shared.any():
            variance = squares + 2 * quadratic(basis[..., :-1] * self._shared, basis[..., 1:])
        mixes = mixes / np.sqrt(variance)[:, None]
        if len(basis) == 1:
            basis, mixes = basis * mixes[0, :, :, None], np.ones_like(mixes)
        scales = np.sqrt(variance / squares)
        return PowerWeighting(
            Filters(basis, mixes, angles), scales, self._skewness, self.usable is not None
        )

    def _channels(self, weighting: PowerWeighting) -> list[tuple[PowerTable, Array]]:
        variances = [] if self.usable is None else [(self.usable, weighting.products)]
        return [(self.table, weighting.filters.basis), *variances]

    def direct_sums(
        self, weighting: PowerWeighting, first: Array, rate: Array, n_columns: int, per_bin: int
    ) -> Array:
        """`first` is the track at the first frequency, in bins, and `rate` the Doppler factor."""
        channels = self._channels(weighting)
        sums = [table.sums(first, rate, weights, n_columns, per_bin) for table, weights in channels]
        return sums[0] if len(sums) == 1 else np.concatenate(sums)

    def partial_sums(self, weighting: PowerWeighting, request: PartialSumRequest) -> PartialSums:
        stretches, chosen = request.stretches, request.chosen
        bounds = stretches.bounds[chosen.start : chosen.stop + 1]
        rows = stretches.order[bounds[0] : bounds[-1]]
        own = stretches.index[rows] - chosen.start
        elapsed, rate = request.reference.emission(self.geometry.at(rows))
        centre = request.reference.frequency_at(elapsed) + request.centres[own]
        positions = (
            (centre + request.slopes[own].T * stretches.offset[rows]) * rate * self.resolution
        )
        parts = [
            table.partial_sums(
                rows, bounds - bounds[0], positions, rate, weights[:, 0, rows], request.width
            )
            for table, weights in self._channels(weighting)
        ]
        return PartialSums(
            parts[0] if len(parts) == 1 else np.concatenate(parts), np.ones(bounds.size - 1)
        )

    def unvetoed(self, track: Array, rows: Array | None = None) -> Array:
        if self.usable is None:
            return np.ones(track.shape, dtype=bool)
        return self.usable.along(track, rows) > 0

    def kept_power(self, signal: Array, template: Array) -> Array:
        """The part of a signal's power that a template reads; both are tracks in bins."""
        if self.n_bins is None:
            return self.window.kept_power(signal - np.rint(template))
        read = np.rint(template * PHASES) / PHASES
        return held_power(self.n_bins) * np.sinc(signal - read) ** 2

    def responses(
        self, method: Method, psi: Array, sources: Template, templates: Template
    ) -> Responses:
        n_sfts = self.noise.size
        n_sampled = min(n_sfts, _SAMPLED_SFTS)
        # The heavier an SFT, the likelier it is sampled, so that each counts about the same.
        chance = self.noise**-2.0 + np.mean(self.noise**-2.0)
        places = (np.arange(n_sampled) + np.arange(n_sampled) * 0.618034 % 1) / n_sampled
        rows = np.searchsorted(np.cumsum(chance) / chance.sum(), places)
        counts = chance.sum() / n_sampled / chance[rows]
        if n_sampled == n_sfts:
            rows, counts = np.arange(n_sfts), np.ones(n_sfts)
        geometry = self.geometry.at(rows)
        positions, which = np.unique([templates.ra, templates.dec], axis=1, return_inverse=True)
        size = max(1, _BLOCK_VALUES // n_sfts)
        weights = np.concatenate(
            [
                self.weighting(method, *positions[:, first : first + size], psi).weights[..., rows]  # type: ignore[call-arg]
                for first in range(0, positions.shape[1], size)
            ],
            axis=1,
        )[:, which.ravel()]
        read = templates.track(geometry) * self.resolution
        kept = self.kept_power(sources.track(geometry) * self.resolution, read)
        signal = (
            Patterns(*geometry.antenna(sources.ra, sources.dec), self.noise[rows]).response * kept
        )
        whole = np.einsum("fpn,fpn,n->fp", weights, weights, counts)
        weights = weights * self.unvetoed(read, rows)
        share = np.einsum("fpn,fpn,n->fp", weights, weights, counts) / whole
        weights /= np.sqrt(np.where(share > MIN_UNVETOED_FRACTION, share, np.inf))[..., None]
        mean, variance = (
            np.pad(np.einsum("fpn,spn->fps", x * counts, signal), [(0, 0), (0, 0), (0, 1)])
            for x in (weights, 2 * weights**2)
        )
        return Responses(
            mean, variance * (1 + 2 * np.sqrt(self._shared).sum() / n_sfts), share.max(axis=0)
        )

    def correlation(self, apart: Array) -> Array:
        if self.n_bins is not None:
            return np.sinc(apart) ** 2
        # Two tracks share a bin in that fraction of the SFTs, and a taper links the neighbours.
        lags = np.arange(4)
        return np.interp(
            np.abs(apart), lags, np.append(self.window.noise_covariance(lags[:3]) ** 2, 0)
        )


def _recombined_table(
    spectra: Spectra, n_bins: int, tainted: Array, progress: bool | None
) -> PowerTable:
    sfts, scale = spectra.sfts, spectra.calibration
    checks.fits_in_memory(
        "recombined bins", 4 * PHASES * spectra.excess.size, "search a narrower band"
    )
    table = PowerTable(spectra.level.size, PHASES, sfts.bins)

    def fill(rows: slice) -> None:
        bins, lost = spectra.whitened(rows), tainted[spectra.detector_index[rows]]
        for phase in range(PHASES):
            power = scale.mean * recombined_power(bins, phase / PHASES, n_bins)
            table.values[rows, phase] = np.where(lost, 0, scale.standardised(power))

    size = max(1, _BLOCK_VALUES // (PHASES * len(sfts.bins)))
    tasks.for_each_block(fill, spectra.level.size, size, "recombining", progress)
    return table
