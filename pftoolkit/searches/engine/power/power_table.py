"""A table of each SFT's power, and its sums along tracks and over stretches."""

import numpy as np
from numpy import float32

from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.observation.observation import relative_noise
from pftoolkit.data.sft.reception import Reception
from pftoolkit.methods.sums import Patterns
from pftoolkit.searches.engine.power.stretch_sums import Terms, stretch_sums
from pftoolkit.searches.engine.protocol import Saturation
from pftoolkit.searches.engine.summation.sliding import (
    BIN_MULTIPLE,
    RunningSums,
    block_bins,
)
from pftoolkit.support.numerics import tails
from pftoolkit.support.numerics.arrays import Array, Values

# Empty bins on each side of the table, which take the reads past the last track. Those of a
# partial sum go furthest: by its spare bins, by its rounding up, and by the rows' own.
_BORDER = 3 * BIN_MULTIPLE


class PowerTable:
    """Power for each SFT, sampled `n_phases` times in each of `bins`. It starts as zeros."""

    def __init__(self, n_sfts: int, n_phases: int, bins: range) -> None:
        self._padded = np.zeros((n_sfts, n_phases, len(bins) + 2 * _BORDER), dtype=float32)
        self._first_bin = bins.start - _BORDER
        self.n_phases = n_phases

    @property
    def values(self) -> Array:
        """A view along (SFT, phase, bin), at the frequency bin + phase / n_phases."""
        return self._padded[..., _BORDER:-_BORDER]

    def along(self, track: Array, sfts: Array | None = None) -> Array:
        """The samples nearest to tracks in bins, whose last axis is over all SFTs or `sfts`."""
        n_sfts, n_phases, width = self._padded.shape
        rows = np.arange(n_sfts) if sfts is None else sfts
        sample = np.rint(track * n_phases).astype(int) - self._first_bin * n_phases
        np.clip(sample, 0, (width - 1) * n_phases, out=sample)
        if n_phases > 1:
            column, phase = np.divmod(sample, n_phases)
            sample = phase * width + column
        return np.take(self._padded, sample + rows * (n_phases * width))

    def sums(
        self, first: Array, rate: Array, weights: Array, n_columns: int, columns_per_bin: int
    ) -> Array:
        """Sums of power times `weights` (channel, template, SFT), for each template's columns.

        Column k of a template lies at `first + rate * k / columns_per_bin` bins in each SFT. The
        result is along (channel, template, column).
        """
        n_channels, n_templates, n_sfts = weights.shape
        sums = RunningSums(n_channels, n_templates, n_columns, columns_per_bin, block_bins(rate))
        entries = np.arange(n_sfts)[None]
        sums.add(self._padded, entries, first - self._first_bin, rate, weights.astype(float32))
        return sums.by_column()

    def partial_sums(
        self, sfts: Array, bounds: Array, tracks: Array, rate: Array, weights: Array, width: int
    ) -> Array:
        """Sums over each stretch for `width` bins about each track, `PHASES` times to a bin.

        The stretches begin at the `bounds` among `sfts`. `tracks` is in bins along (slope, SFT),
        and `weights` is along (channel, SFT). The result is along (channel, stretch and slope,
        phase, bin).
        """
        terms = Terms(
            self._padded.reshape(-1),
            *self._padded.shape[1:],
            sfts=sfts,
            bounds=bounds,
            positions=np.ascontiguousarray(tracks - self._first_bin),
            rate=rate,
            weights=np.ascontiguousarray(weights, dtype=float32),
        )
        return stretch_sums(terms, width)


# The tabulated power of a set of SFTs, with what is known of its noise.

# A signal's whole power over that in its nearest bin, on average.
_WHOLE_OVER_NEAREST = 1.3


def kept_from_the_noise_estimate(spectra: Spectra) -> float:
    """A source loses power to its own median and its SFT's mean, by its share of their bins."""
    shares = 1 / spectra.median_bins + 1 / max(len(spectra.sfts.bins), 2 * spectra.median_bins)
    return 1 - _WHOLE_OVER_NEAREST * shares


class PowerSamples:
    """What weights, responses and residuals are made from, whichever way the power was formed.

    Attributes:
        table: the power above the noise, at unit variance. It is zero where it is vetoed.
        unvetoed: a table that is one where the power is not vetoed, or None if no track meets a
            veto. Summing it gives each template's variance.
        noise: each SFT's PSD over their harmonic mean.
        neighbour_correlation: that of each SFT's power with the next one's, if they overlap.
        skewness: of one value in the table, in noise.
        units: of the table, in one unit of `mean_with`.
    """

    is_linear = True  # in the power

    def __init__(
        self, spectra: Spectra, table: PowerTable, vetoed: Array, bins_read: range
    ) -> None:
        """`vetoed` marks the table's empty cells, along (detector, bin)."""
        sfts = spectra.sfts
        self.table = table
        self.t_sft = sfts.t_sft
        self.window = sfts.window
        self.reception = Reception(spectra.observation, sfts.window)
        calibration = spectra.calibration
        self.units = calibration.mean / calibration.std * kept_from_the_noise_estimate(spectra)
        self.geometry = midpoint_geometry(spectra.observation)
        self.noise = relative_noise(spectra.observation)
        self.neighbour_correlation = sfts.overlaps**2
        # Correlated terms add more to the third moment of a sum than to its second.
        self.skewness = calibration.skewness * sfts.redundancy**1.5

        self.unvetoed: PowerTable | None = None
        if vetoed[:, spectra.columns(bins_read)].any():
            self.unvetoed = PowerTable(sfts.start.size, 1, sfts.bins)
            self.unvetoed.values[:, 0] = ~vetoed[spectra.detector_index]

    def patterns(self, ra: Values, dec: Values) -> Patterns:
        return Patterns(*self.geometry.antenna(ra, dec), self.noise)

    def mean_with(self, signal_power: Array) -> Array:
        """What a signal adds to a value, on average. Its power is in units of the noise's."""
        return signal_power

    def significance(self, snr: Array, weights: Array, unvetoed_fraction: Values) -> Array:
        """Gaussian sigmas for `snr` along (row, any), with unit `weights` along (row, SFT)."""
        return tails.sum_significance(snr, weights, self.skewness, unvetoed_fraction)

    def saturation(self, weights: Array, signal: Array) -> Saturation | None:
        """From `weights` along (filter, source, SFT), and power along (Stokes, source, SFT)."""
        return None

    def is_unvetoed(self, track: Array, sfts: Array | None = None) -> Array:
        """Whether tracks in bins, over all SFTs or `sfts`, read power that is not vetoed."""
        if self.unvetoed is None:
            return np.ones(track.shape, dtype=bool)
        return self.unvetoed.along(track, sfts) > 0
