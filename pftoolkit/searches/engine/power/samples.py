"""The tabulated power of a set of SFTs, with what is known of its noise."""

import numpy as np

from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.observation.observation import relative_noise
from pftoolkit.methods.sums import Patterns
from pftoolkit.searches.engine.power.power_table import PowerTable
from pftoolkit.support.numerics.arrays import Array, Values


class PowerSamples:
    """What weights, responses and residuals are made from, whichever way the power was formed.

    Attributes:
        table: the power above the noise, at unit variance. It is zero where it is vetoed.
        unvetoed: a table that is one where the power is not vetoed, or None if no track meets a
            veto. Summing it gives each template's variance.
        noise: each SFT's PSD over their harmonic mean.
        neighbour_correlation: that of each SFT's power with the next one's, if they overlap.
        skewness: of one value in the table, in noise.
    """

    def __init__(
        self, spectra: Spectra, table: PowerTable, vetoed: Array, bins_read: range
    ) -> None:
        """`vetoed` marks the table's empty cells, along (detector, bin)."""
        sfts = spectra.sfts
        self.table = table
        self.t_sft = sfts.t_sft
        self.window = sfts.window
        self.calibration = spectra.calibration
        self.geometry = midpoint_geometry(spectra.observation)
        self.noise = relative_noise(spectra.observation)
        self.neighbour_correlation = sfts.overlaps**2
        # Correlated terms add more to the third moment of a sum than to its second.
        self.skewness = spectra.calibration.skewness * sfts.redundancy**1.5

        self.unvetoed: PowerTable | None = None
        if vetoed[:, spectra.columns(bins_read)].any():
            self.unvetoed = PowerTable(sfts.start.size, 1, sfts.bins)
            self.unvetoed.values[:, 0] = ~vetoed[spectra.detector_index]

    def patterns(self, ra: Values, dec: Values) -> Patterns:
        return Patterns(*self.geometry.antenna(ra, dec), self.noise)

    def is_unvetoed(self, track: Array, sfts: Array | None = None) -> Array:
        """Whether tracks in bins, over all SFTs or `sfts`, read power that is not vetoed."""
        if self.unvetoed is None:
            return np.ones(track.shape, dtype=bool)
        return self.unvetoed.along(track, sfts) > 0
