"""The kind of data that a `WeightedSum` with a transform reads: t(p) of the nearest bin.

The table holds (t - its mean) / its deviation, so sums of it are SNRs as those of power are. An
error in that mean would grow with the root of the number of SFTs, and real noise is not quite
Gaussian. So each SFT's mean is measured over its own bins. The deviation and the tail are those of
Gaussian noise over a running median.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from pftoolkit.data.noise.median import chances_of_power
from pftoolkit.data.noise.normalising import CLIPPING_LEVEL
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.sft.windows import Window
from pftoolkit.methods.transforms import CELL_EDGES, Transform
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.engine.power.power_kinds import NearestBinPower, PreparedPower
from pftoolkit.searches.engine.power.power_table import (
    PowerSamples,
    PowerTable,
    kept_from_the_noise_estimate,
)
from pftoolkit.searches.engine.protocol import Saturation
from pftoolkit.support.execution import tasks
from pftoolkit.support.numerics import tails
from pftoolkit.support.numerics.arrays import Array, Values

# The bins that are transformed at a time, few enough to stay in the processor's cache.
_BINS_PER_TASK = 2**16
# The ratio of two skewnesses is taken only where they are well above zero.
_LEAST_SKEWNESS = 0.5


@dataclass(frozen=True)
class TransformedPower(NearestBinPower):
    """`means` are those of t by SFT. They are kept, since injections must not change them."""

    transform: Transform
    means: Array | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        self.transform.check_tail()

    def prepare(
        self, spectra: Spectra, bank: Bank, bins_read: range, progress: bool | None
    ) -> PreparedPower:
        samples = self.tabulate(spectra, bins_read, progress)
        return PreparedPower(replace(self, means=samples.means), samples, bins_read)

    def tabulate(
        self, spectra: Spectra, bins_read: range, progress: bool | None
    ) -> "TransformedSamples":
        """Transform the power of every bin, and standardise it."""
        n_sfts, n_bins = spectra.excess.shape
        table = PowerTable(n_sfts, 1, spectra.sfts.bins)
        chances = chances_of_power(CELL_EDGES, spectra.median_bins, spectra.sfts.window)
        gaussian_mean, std, skewness = self.transform.moments(chances)
        means = np.empty(n_sfts) if self.means is None else self.means

        # As in the noise estimate, lines are left out of a mean, and what is very loud is clipped.
        is_floor = ~(spectra.vetoed | spectra.features)
        clipping = self.transform.range_below(CLIPPING_LEVEL)
        clipped_away = gaussian_mean - np.sum(chances * np.clip(self.transform.by_cell, *clipping))
        power_per_excess = spectra.calibration.std / spectra.calibration.mean

        def fill(rows: slice) -> None:
            detectors = spectra.detector_index[rows]
            values = self.transform(1 + spectra.excess[rows] * power_per_excess)
            if self.means is None:
                total = np.einsum("nk,nk->n", np.clip(values, *clipping), is_floor[detectors])
                count = is_floor.sum(axis=1)[detectors]
                measured = total / np.maximum(count, 1) + clipped_away
                means[rows] = np.where(count, measured, gaussian_mean)
            scale = ~spectra.vetoed / std
            table.values[rows, 0] = (values - means[rows, None]) * scale[detectors]

        tasks.for_each_block(fill, n_sfts, max(1, _BINS_PER_TASK // n_bins), "transform", progress)
        return TransformedSamples(spectra, table, bins_read, self.transform, means, std, skewness)

    def correlation(self, window: Window, bins_apart: Array) -> Array:
        lags = np.arange(np.ceil(np.abs(bins_apart).max()) + 1)
        at_lags = self.transform.correlation(super().correlation(window, lags))
        return np.interp(np.abs(bins_apart), lags, at_lags)

    def tables_to_clean(self, spectra: Spectra, samples: PowerSamples) -> list[Array]:
        return [spectra.excess[:, None].copy(), samples.table.values]


class TransformedSamples(PowerSamples):
    """Its answers come from the transform's tables, which are for noise of a known level."""

    is_linear = False

    def __init__(
        self,
        spectra: Spectra,
        table: PowerTable,
        bins_read: range,
        transform: Transform,
        means: Array,
        std: float,
        skewness: float,
    ) -> None:
        """`std` and `skewness` are those of t over the running median."""
        super().__init__(spectra, table, spectra.vetoed, bins_read)
        self.means = means
        self.neighbour_correlation = transform.correlation(self.neighbour_correlation)
        self.units = transform.std / std * kept_from_the_noise_estimate(spectra)
        self._transform = transform
        # The median's scatter and overlapping SFTs both skew a sum as if it had fewer terms.
        from_median = max(skewness / max(transform.skewness, _LEAST_SKEWNESS), 1)
        self._skew_factor = from_median * spectra.sfts.redundancy**1.5

    def mean_with(self, signal_power: Array) -> Array:
        return self._transform.cumulant(1, signal_power)

    def significance(self, snr: Array, weights: Array, unvetoed_fraction: Values) -> Array:
        """That of equal weights with the same skewness, unless some are heavy or negative."""
        sizes = np.abs(weights)
        cubes = np.einsum("rn,rn,rn->r", sizes, sizes, sizes)
        root_fraction = np.sqrt(unvetoed_fraction)
        # A count reaches a value half a step before a smooth sum does.
        steps = self._transform.lattice_step(sizes.max(axis=1), cubes)[:, None]
        if steps.any():
            snr = snr - steps * self.units / (2 * root_fraction)

        sigmas = self._transform.sigmas(snr, root_fraction / (cubes[:, None] * self._skew_factor))
        for row in np.flatnonzero(tails.has_heavy_terms(sizes, cubes) | (weights.min(axis=1) < 0)):
            levels, exact = self._transform.tail(weights[row])
            correction = exact - self._transform.sigmas(levels[None], 1 / cubes[row, None])[0]
            served = slice(None) if len(weights) == 1 else row
            sigmas[served] += np.interp(snr[served], levels, correction)
        return sigmas

    def saturation(self, weights: Array, signal: Array) -> Saturation:
        sizes = np.abs(weights)[:, :, None] * signal.swapaxes(0, 1)
        return Saturation(
            sizes.sum(axis=-1), np.einsum("fpsn,tpn->fpst", sizes, signal), self.gains
        )

    def gains(self, signal_power: Array) -> tuple[Array, Array]:
        """See `Saturation`."""
        power = np.maximum(signal_power, 1e-9)
        added_variance = self._transform.cumulant(2, power) - self._transform.cumulant(2, 0 * power)
        return self.mean_with(power) / power, added_variance / (2 * power)
