"""From SFTs and a template bank to each method's SNR."""

from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy

from pftoolkit import checks
from pftoolkit.execution import tasks
from pftoolkit.geometry.tracks import midpoint_geometry
from pftoolkit.methods import fits
from pftoolkit.methods.fits import FitKind
from pftoolkit.methods.matched import DEFAULT_BINS, recombined_power
from pftoolkit.methods.powerflux import unit_coefficients
from pftoolkit.methods.registry import FIT_KINDS, PAPER_METHODS
from pftoolkit.methods.sums import Patterns, dot, polarization_axis, psi_grid
from pftoolkit.numerics import tails
from pftoolkit.numerics.arrays import Array
from pftoolkit.observation.observation import observation_settings, relative_noise
from pftoolkit.searches.bank import Bank
from pftoolkit.searches.slide import PowerTable
from pftoolkit.sft.dataset import SFTs
from pftoolkit.sft.noise import Spectra
from pftoolkit.sft.vetoes import Veto

SEARCH_METHODS = (*PAPER_METHODS, "matched")
_DEFAULT_ANGLES = 8
_MATCHED_PHASES = 8  # a track is then at most 1/16 bin off, which costs 0.4 % on average
LEAST_UNVETOED = 0.02  # a template with less of its weight has no SNR
_BATCH_ROWS, _BATCH_VALUES = 32, 2**19


def uses_psi(method: str) -> bool:
    return method in FIT_KINDS and FIT_KINDS[method].uses_psi


def check_psi_is_used(psi: Any, methods: list[str]) -> None:
    if psi is not None and not any(map(uses_psi, methods)):
        raise ValueError("psi is used by 'linear' and 'generalized_1' only; drop it or add one")


class Found(NamedTuple):
    """One method's results for some rows of the bank."""

    snr: Array  # (row, frequency)
    psi: Any  # the angle that gave it, or NaN
    share: Any  # the part of the squared weights that is not vetoed


class Engine:
    """Holds what evaluating any row needs. It is sent whole to Dask workers."""

    def __init__(
        self,
        spectra: Spectra,
        bank: Bank,
        bins_read: range,
        methods: list[str],
        psi: Array,
        progress: bool | None,
    ) -> None:
        self.bank, self.methods, self.psi, self.veto = bank, methods, psi, spectra.veto
        self.observation, self.bins_read = spectra.observation, bins_read
        self.geometry = midpoint_geometry(self.observation)
        self.noise = relative_noise(self.observation)
        self.power_skewness, self.median_bins = spectra.calibration.skewness, spectra.width
        self.nearest = PowerTable(len(self.observation), 1, spectra.sfts.bins)
        self.nearest.values[:, 0] = spectra.excess
        self._usable = {False: _usable_table(spectra, spectra.vetoed, bins_read)}
        if "matched" in methods:
            # A vetoed bin would leak into every frequency that it is combined for.
            tainted = scipy.ndimage.maximum_filter1d(spectra.vetoed, DEFAULT_BINS + 2)
            self.recombined = _recombined_table(spectra, tainted, progress)
            self._usable[True] = _usable_table(spectra, tainted, bins_read)

    @classmethod
    def prepare(
        cls,
        sfts: SFTs,
        bank: Bank,
        methods: list[str],
        psi: Any = None,
        veto: Any = (),
        median_bins: Any = None,
        progress: bool | None = None,
    ) -> tuple["Engine", Spectra]:
        check_psi_is_used(psi, methods)
        angles = (
            psi_grid(_DEFAULT_ANGLES)
            if psi is None
            else np.sort(checks.axis("psi", psi, checks.angle))
        )
        bands = Veto.checked(veto, sfts)
        if "matched" in methods:
            if not sfts.window.is_flat:
                raise ValueError(
                    f"'matched' assumes a rectangular or barely tapered window, but the SFTs have "
                    f"{sfts.window}; use 'circular'"
                )
            sfts.assume_window()
        bins = bank.bins_read(sfts, margin=(DEFAULT_BINS // 2 + 1) * ("matched" in methods))
        spectra = Spectra.measure(sfts, median_bins, bins, bands, progress)
        return cls(spectra, bank, bins, methods, angles, progress), spectra

    def settings(self) -> dict[str, Any]:
        used = {"psi_grid": str(self.psi.tolist())} if any(map(uses_psi, self.methods)) else {}
        return {
            **observation_settings(self.observation),
            **self.bank.settings(),
            **used,
            "methods": ", ".join(self.methods),
            "veto": str(self.veto),
            "median_bins": self.median_bins,
        }

    def table(self, method: str) -> PowerTable:
        return self.recombined if method == "matched" else self.nearest

    def unvetoed(self, method: str, track: Array) -> Array:
        usable = self._usable[method == "matched"]
        return np.ones(track.shape, dtype=bool) if usable is None else usable.along(track) > 0

    def columns_reading(self, bins: range) -> slice:
        """The bank's frequencies at which some track can cross one of `bins`."""
        bank = self.bank
        last = bank.n_frequencies - 1 + (bins.start - self.bins_read.stop) * bank.oversample
        return slice(max(last, 0), max((bins.stop - self.bins_read.start) * bank.oversample + 1, 0))

    def patterns(self, ra: Any, dec: Any) -> Patterns:
        return Patterns(*self.geometry.antenna(ra, dec), self.noise)

    @property
    def row_work(self) -> int:
        """Roughly the cost of a row, in additions."""
        return (
            (self.bank.n_frequencies + 400)
            * (len(self.observation) + 100)
            * min(len(self.methods), 4)
        )

    def batches(self, rows: range) -> Iterator[Array]:
        size = max(
            1, min(_BATCH_ROWS, _BATCH_VALUES // max(self.bank.n_frequencies, self.noise.size))
        )
        for first in range(rows.start, rows.stop, size):
            yield np.arange(first, min(first + size, rows.stop))

    def _coefficients(self, method: str, patterns: Patterns) -> Array:
        """(angle, sum, row): the mix of y that is the SNR, for a method that needs all of y."""
        kind, angles = FIT_KINDS[method], self.psi if uses_psi(method) else np.zeros(1)
        fits.check_solvable(kind, patterns.normal, angles[:, None])
        vector = unit_coefficients(kind, patterns.normal, polarization_axis(angles[:, None]))[0]
        return np.stack(
            [np.broadcast_to(x, (angles.size, len(patterns.a))) for x in vector], axis=1
        )

    def weights(self, method: str, patterns: Patterns) -> Array:
        """(angle, row, SFT): the weights of unit length whose sum with the excess is the SNR."""
        if method == "stackslide":
            return np.full((1, *patterns.a.shape), self.noise.size**-0.5)
        if method in ("circular", "matched"):
            weights = patterns.intensity_response
            return (weights / np.sqrt(np.einsum("rn,rn->r", weights, weights))[:, None])[None]
        return np.einsum("asr,srn->arn", self._coefficients(method, patterns), patterns.response)

    def evaluate(
        self, rows: Array, columns: range | None = None
    ) -> tuple[Patterns, dict[str, Found]]:
        bank = self.bank
        columns = range(bank.n_frequencies) if columns is None else columns
        ra, dec, spindown = bank.rows(rows)
        patterns = self.patterns(ra, dec)
        first = bank.track(self.geometry, bank.frequency(columns.start), ra, dec, spindown)
        stretch = 1 + self.geometry.doppler(ra, dec)

        def sums(table: PowerTable, weights: Array) -> Array:
            return table.sums(first, stretch, weights, len(columns), bank.oversample)

        found, y, normal = {}, None, None
        for method in self.methods:
            table, usable = self.table(method), self._usable[method == "matched"]
            if method in FIT_KINDS and FIT_KINDS[method] != FitKind.CIRCULAR:
                if y is None:
                    y = sums(table, patterns.response)
                    if usable is not None:
                        normal = np.array(
                            [sums(usable, x * patterns.response) for x in patterns.response]
                        )
                found[method] = self._best_angle(method, patterns, y, normal)
            else:
                weights = self.weights(method, patterns)
                share = None if usable is None else sums(usable, weights**2)[0]
                found[method] = _renormalised(sums(table, weights)[0], np.nan, share)
        return patterns, found

    def _best_angle(self, method: str, patterns: Patterns, y: Array, normal: Array | None) -> Found:
        mixes = self._coefficients(method, patterns).astype(np.float32)[..., None]
        angles = self.psi.astype(np.float32) if uses_psi(method) else [np.nan]

        def at(mix: Array, psi: float) -> Found:
            share = None if normal is None else dot(mix, [dot(row, mix) for row in normal])
            return _renormalised(dot(mix, y), psi, share)

        def louder(best: Found, new: Found) -> Found:
            wins = new.snr > best.snr
            share = 1.0 if normal is None else np.where(wins, new.share, best.share)
            return Found(np.maximum(best.snr, new.snr), np.where(wins, new.psi, best.psi), share)

        return reduce(louder, map(at, mixes, angles))

    def significance(self, method: str, patterns: Patterns, found: Found) -> Array:
        """The Gaussian sigmas with the same chance in noise, along (row, frequency)."""
        weights = self.weights(method, patterns)
        most_skewed = np.einsum("arn,arn,arn->ar", weights, weights, weights).argmax(axis=0)
        worst = weights[most_skewed, np.arange(most_skewed.size)]
        sigmas = tails.sum_significance(found.snr, worst, self.power_skewness, found.share)
        if len(weights) > 1:
            neighbours = np.einsum("arn,arn->ra", weights[1:], weights[:-1])
            for row, correlations in enumerate(neighbours):
                sigmas[row] = tails.allow_for_maximum(sigmas[row], correlations)
        return sigmas


def _renormalised(total: Array, psi: Any, share: Array | None) -> Found:
    """The SNR of the bins that are not vetoed; minus infinity if next to none is."""
    if share is None:
        return Found(total, psi, 1.0)
    bounded = np.maximum(share, LEAST_UNVETOED)
    return Found(np.where(share > LEAST_UNVETOED, total / np.sqrt(bounded), -np.inf), psi, bounded)


def _usable_table(spectra: Spectra, vetoed: Array, bins_read: range) -> PowerTable | None:
    """One where a bin counts, and zero where it does not. None if all that are read count."""
    if not vetoed[:, spectra.columns(bins_read)].any():
        return None
    table = PowerTable(spectra.level.size, 1, spectra.sfts.bins)
    table.values[:, 0] = ~vetoed[spectra.site]
    return table


def _recombined_table(spectra: Spectra, tainted: Array, progress: bool | None) -> PowerTable:
    sfts, scale = spectra.sfts, spectra.calibration
    n_bytes = 4 * _MATCHED_PHASES * spectra.excess.size
    checks.fits_in_memory("'matched'", n_bytes, "search a narrower band")
    table = PowerTable(spectra.level.size, _MATCHED_PHASES, sfts.bins)
    size = max(1, _BATCH_VALUES // (_MATCHED_PHASES * len(sfts.bins)))

    def fill(rows: slice) -> None:
        site = spectra.site[rows]
        median = spectra.divisor[site] * spectra.shape[rows] * spectra.level[rows, None]
        bins = np.ascontiguousarray(
            sfts.strain[rows] * np.sqrt(2 / sfts.t_sft / median), np.complex64
        )
        for phase in range(_MATCHED_PHASES):
            power = recombined_power(bins, phase / _MATCHED_PHASES)
            table.values[rows, phase] = np.where(tainted[site], 0, scale.standardised(power))

    tasks.for_each_block(fill, spectra.level.size, size, "matched", progress)
    return table
