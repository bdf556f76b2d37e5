"""What is recorded of a candidate, at the moment when clustering accepts it."""

from dataclasses import dataclass

import numpy as np

from pftoolkit.data.geometry.sky import mirrored
from pftoolkit.data.geometry.template import Template
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.searches.engine.protocol import Measurement, Peak, Residual
from pftoolkit.support.numerics.arrays import Array

# The mirror position is ruled out if its SNR is lower by both of these. The first is for noise,
# and the second for the mismatch that the grid may have given either position.
_MIRROR_SHORTFALL_SIGMAS = 2.0
_MIRROR_SHORTFALL_FRACTION = 0.1


@dataclass(frozen=True)
class Footprint:
    """Where in the spectrum a template's SNR comes from.

    Attributes:
        columns: those that its track crosses.
        weight_per_bin: along (detector, those columns), its squared weights. They add up to one.
    """

    columns: slice
    weight_per_bin: Array

    @classmethod
    def of(cls, measured: Measurement, spectra: Spectra) -> "Footprint":
        columns = spectra.nearest_columns(measured.track)
        n_columns = np.ptp(columns) + 1
        cells = spectra.detector_index * n_columns + columns - columns.min()
        totals = np.bincount(cells, measured.weights**2, spectra.n_detectors * n_columns)
        return cls(slice(columns.min(), columns.max() + 1), totals.reshape(-1, n_columns))

    def average(self, by_bin: Array) -> float:
        """The weighted mean along the track of values along (detector, bin)."""
        return float(np.sum(by_bin[:, self.columns] * self.weight_per_bin))


@dataclass(frozen=True)
class Candidate:
    """A distinct source, line or peak of the noise. `find_candidates` describes the fields."""

    template: Template
    psi: float
    snr: float
    significance: float
    consistent_snr: float
    mirror_ra: float
    mirror_dec: float
    on_line: bool
    detector_snr: Array
    footprint: Footprint

    @classmethod
    def of(
        cls, peak: Peak, measured: Measurement, on_line: bool, residual: Residual, spectra: Spectra
    ) -> "Candidate":
        """It must be made before the peak's source is subtracted."""
        by_detector = peak.by_detector(measured)
        mirror_ra, mirror_dec = _possible_mirror(peak.template, measured.snr, residual)
        return cls(
            template=peak.template,
            psi=measured.psi,
            snr=measured.snr,
            significance=peak.significance(measured),
            consistent_snr=np.nanmin([measured.snr, *by_detector.implied_by_others]),
            mirror_ra=mirror_ra,
            mirror_dec=mirror_dec,
            on_line=on_line,
            detector_snr=by_detector.alone,
            footprint=Footprint.of(measured, spectra),
        )


def _possible_mirror(template: Template, snr: float, residual: Residual) -> tuple[float, float]:
    """The position mirrored across the ecliptic, or NaN if the data rule it out."""
    ra, dec = mirrored(template.ra, template.dec)
    image = template.moved(ra=np.array([ra]), dec=np.array([dec]))
    (mirror,) = residual.peaks(image, listed_snr=np.array([np.nan]))
    shortfall = snr - mirror.measure().snr
    is_ruled_out = shortfall > max(_MIRROR_SHORTFALL_SIGMAS, _MIRROR_SHORTFALL_FRACTION * snr)
    return (np.nan, np.nan) if is_ruled_out else (ra, dec)
