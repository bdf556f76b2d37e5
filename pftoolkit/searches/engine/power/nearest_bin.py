"""The paper's kind of data: the power in the bin that is nearest to the track."""

from dataclasses import dataclass

import numpy as np

from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.sft.windows import Window
from pftoolkit.searches.engine.power.power_kinds import PowerKind
from pftoolkit.searches.engine.power.power_table import PowerTable
from pftoolkit.searches.engine.power.samples import PowerSamples
from pftoolkit.support.numerics.arrays import Array

# Bins this far apart are uncorrelated, even under a Hann window.
_UNCORRELATED_BINS = 3


@dataclass(frozen=True)
class NearestBinPower(PowerKind):
    """Each SFT gives the standardised power of one bin."""

    margin_bins = 0
    needs_window = False

    def tabulate(self, spectra: Spectra, bins_read: range, progress: bool | None) -> PowerSamples:
        table = PowerTable(spectra.level.size, 1, spectra.sfts.bins)
        table.values[:, 0] = spectra.excess
        return PowerSamples(spectra, table, spectra.vetoed, bins_read)

    def fraction_read(self, window: Window, source_track: Array, template_track: Array) -> Array:
        return window.kept_power(source_track - np.rint(template_track))

    def correlation(self, window: Window, bins_apart: Array) -> Array:
        # Tracks a fraction of a bin apart share their bin in the rest of the SFTs, so the
        # correlation runs straight between those of whole bins.
        lags = np.arange(_UNCORRELATED_BINS + 1)
        at_lags = np.append(window.noise_covariance(lags[:-1]) ** 2, 0)
        return np.interp(np.abs(bins_apart), lags, at_lags)

    def tables_to_clean(self, spectra: Spectra, samples: PowerSamples) -> list[Array]:
        return [samples.table.values]
