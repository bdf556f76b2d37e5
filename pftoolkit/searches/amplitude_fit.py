"""The paper's fits of the amplitudes and psi, along one track in real SFTs."""

from collections.abc import Sequence

import numpy as np
import scipy

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.data.noise import lines
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.observation.observation import relative_noise
from pftoolkit.methods import corrections, fits
from pftoolkit.methods.fits import FitKind
from pftoolkit.methods.sums import Patterns
from pftoolkit.searches.engine.power.track_fit import fit_tracks
from pftoolkit.searches.engine.protocol import MIN_UNVETOED_FRACTION
from pftoolkit.support.numerics.arrays import Array, Values

# By the names in `estimates.CORRECTED`, one value for each kind of fit. Squared amplitudes are in
# units of S / T.
Estimates = dict[str, Array]


class AmplitudeFit:
    """Several kinds of fit to the same SFTs, which can be made along any track."""

    def __init__(
        self, spectra: Spectra, kinds: Sequence[FitKind], psi: float | None, physical: bool
    ) -> None:
        """Without a `psi`, fits that need one take what generalized II finds."""
        self._spectra = spectra
        self._kinds = kinds
        self._psi = psi
        self._physical = physical
        self._geometry = midpoint_geometry(spectra.observation)
        # Subtracting the noise, not dividing by it, keeps its scatter out of the signal's scale.
        self._excess = spectra.sfts.power() / spectra.level[:, None] - spectra.relative_psd

    def _track(self, template: Template) -> Array:
        return template.track(self._geometry) * self._spectra.sfts.t_sft

    def _columns(self, template: Template) -> Array:
        return self._spectra.nearest_columns(self._track(template))

    def _patterns(self, source: Template, columns: Array) -> Patterns:
        """The antenna patterns of `source`, scaled by its leakage into these columns."""
        spectra = self._spectra
        is_unvetoed = ~spectra.vetoed[spectra.detector_index, columns]
        if is_unvetoed.mean() <= MIN_UNVETOED_FRACTION:
            raise ValueError(
                "this track is wholly vetoed, so there is nothing to estimate from; veto less"
            )
        miss = self._track(source) - spectra.sfts.first_bin - columns
        leakage = np.sqrt(spectra.sfts.window.kept_power(miss)) * is_unvetoed
        a, b = self._geometry.antenna(source.ra, source.dec)
        return Patterns(a * leakage, b * leakage, relative_noise(spectra.observation))

    def along(self, source: Template, bins_of: Template | None = None) -> Estimates:
        """The estimates for a source on this track, from its nearest bins or from `bins_of`'s."""
        columns = self._columns(source if bins_of is None else bins_of)
        patterns = self._patterns(source, columns)
        sums = patterns.sums(self._excess[np.arange(columns.size), columns])

        def fit(kind: FitKind, psi: float) -> dict[str, Values]:
            fits.check_solvable(kind, patterns.normal, psi)
            return corrections.corrected(kind, sums, patterns, psi, constrained=self._physical)

        psi = self._psi
        if psi is None:
            needs_psi = any(kind.uses_psi for kind in self._kinds)
            psi = float(fit(FitKind.GENERALIZED_2, 0.0)["psi"]) if needs_psi else 0.0
        by_kind = [fit(kind, psi) for kind in self._kinds]

        # Overlapping SFTs share their noise, and still more its beat with a signal.
        overlap_factor = np.sqrt(1 + 2 * self._spectra.sfts.overlaps.sum() / columns.size)
        results = {}
        for name in corrections.CORRECTED:
            values = np.array([float(fitted[name]) for fitted in by_kind])
            results[name] = values * overlap_factor if name.endswith("_error") else values
        return results

    def along_best_track(self, start: Template) -> tuple[Template, Estimates]:
        """The best track near `start` or its mirror image, and the estimates along it.

        The errors gain the track's uncertainty, and the chance that the other image is true.
        """
        spectra = self._spectra
        precision = ~spectra.vetoed[spectra.detector_index] / spectra.relative_psd**2
        best, rival = fit_tracks(spectra, self._excess, precision, start)
        template = best.template
        results = self.along(template)

        # Each pair of estimates adds its weight times their squared difference to the variance.
        # Sigma points lie two standard errors apart, so their weight is a quarter.
        pairs = [
            (0.25, self.along(above, bins_of=template), self.along(below, bins_of=template))
            for above, below in best.sigma_points()
        ]
        chance_of_rival = scipy.special.expit(best.cost - rival.cost)
        pairs.append((chance_of_rival, self.along(rival.template), results))

        errors = {}
        for name in results:
            if name.endswith("_error"):
                continue
            variance = results[f"{name}_error"] ** 2
            for weight, first, second in pairs:
                difference = np.nan_to_num(first[name] - second[name])
                if name == "psi":  # it is known only modulo pi / 2
                    difference = (difference + np.pi / 4) % (np.pi / 2) - np.pi / 4
                variance += weight * difference**2
            errors[f"{name}_error"] = np.sqrt(variance)
        return template, results | errors

    def is_on_line(self, template: Template) -> bool:
        """Whether lines explain much of circular PowerFlux's SNR along this track."""
        response = self._patterns(template, self._columns(template)).intensity_response
        weights = response / np.linalg.norm(response)
        return lines.is_on_line(self._spectra, self._track(template), weights)
