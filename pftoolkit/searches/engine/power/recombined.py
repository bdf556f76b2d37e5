"""The kind of data that `Matched` reads: the power of several bins, recombined before squaring."""

from dataclasses import dataclass

import numpy as np
import scipy

from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.sft.windows import Window
from pftoolkit.methods.matched import held_power, recombined_power
from pftoolkit.searches.engine.power.power_kinds import PowerKind
from pftoolkit.searches.engine.power.power_table import PowerTable
from pftoolkit.searches.engine.power.samples import PowerSamples
from pftoolkit.searches.engine.summation.sliding import PHASES
from pftoolkit.support import checks
from pftoolkit.support.execution import tasks
from pftoolkit.support.numerics.arrays import Array

# The values of the table that one task fills, which keeps its arrays to a few megabytes.
_VALUES_PER_TASK = 2**19


@dataclass(frozen=True)
class RecombinedPower(PowerKind):
    """Each SFT gives the power of `n_bins` matched to a tone, at `PHASES` frequencies to a bin."""

    n_bins: int

    needs_window = True

    @property
    def margin_bins(self) -> int:
        """Half of the bins, and one more for the phases that round up to the next."""
        return self.n_bins // 2 + 1

    def tabulate(self, spectra: Spectra, bins_read: range, progress: bool | None) -> PowerSamples:
        """Recombine the whitened bins at each phase, and standardise their power as for one bin."""
        n_sfts, n_columns = spectra.excess.shape
        n_bytes = 4 * PHASES * n_sfts * n_columns
        checks.fits_in_memory("recombined bins", n_bytes, "search a narrower band")
        table = PowerTable(n_sfts, PHASES, spectra.sfts.bins)
        calibration = spectra.calibration
        # A vetoed bin would leak into every frequency for which it is recombined.
        vetoed = scipy.ndimage.maximum_filter1d(spectra.vetoed, self.n_bins + 2)

        def fill(rows: slice) -> None:
            bins = spectra.whitened(rows)
            is_vetoed = vetoed[spectra.detector_index[rows]]
            for phase in range(PHASES):
                ratio = calibration.mean * recombined_power(bins, phase / PHASES, self.n_bins)
                table.values[rows, phase] = np.where(is_vetoed, 0, calibration.standardised(ratio))

        sfts_per_task = max(1, _VALUES_PER_TASK // (PHASES * n_columns))
        tasks.for_each_block(fill, n_sfts, sfts_per_task, "recombining", progress)
        return PowerSamples(spectra, table, vetoed, bins_read)

    def fraction_read(self, window: Window, source_track: Array, template_track: Array) -> Array:
        nearest_phase = np.rint(template_track * PHASES) / PHASES
        return held_power(self.n_bins) * np.sinc(source_track - nearest_phase) ** 2

    def correlation(self, window: Window, bins_apart: Array) -> Array:
        return np.sinc(bins_apart) ** 2

    def tables_to_clean(self, spectra: Spectra, samples: PowerSamples) -> list[Array]:
        return [spectra.excess[:, None].copy(), samples.table.values]
