"""The polarization of a source whose track is known."""

from typing import Any

import numpy as np
import scipy
import xarray as xr

from pftoolkit import checks
from pftoolkit.geometry.tracks import midpoint_geometry
from pftoolkit.methods import estimates, fits
from pftoolkit.methods.fits import FitKind
from pftoolkit.methods.registry import FIT_KINDS, resolve_names
from pftoolkit.methods.sums import Patterns
from pftoolkit.numerics.arrays import Array
from pftoolkit.observation.observation import observation_settings, relative_noise
from pftoolkit.searches import lines, refinement
from pftoolkit.searches.bank import Bank
from pftoolkit.searches.engine import LEAST_UNVETOED, check_psi_is_used, uses_psi
from pftoolkit.sft.dataset import SFTs
from pftoolkit.sft.noise import Spectra
from pftoolkit.sft.vetoes import Veto, Vetoes
from pftoolkit.storage import labels


def estimate(
    sfts: xr.Dataset,
    frequency: float,
    ra: float,
    dec: float,
    spindown: float = 0.0,
    reference_time: float | None = None,
    *,
    methods: Any = None,
    psi: float | None = None,
    physical: bool = False,
    median_bins: int | None = None,
    veto: Vetoes = (),
    refine: bool = False,
) -> xr.Dataset:
    """Fit A+^2, Ax^2 and psi along one track, corrected for the noise mean and for bin loss.

    The bin loss is that of the SFTs' window at the track's exact place in each bin, so an error
    in `frequency` lowers the amplitudes. `methods` defaults to the four PowerFlux fits. "linear"
    and "generalized_1" take `psi`, by default the angle that "generalized_2" finds. `physical`
    keeps A+^2 and Ax^2 from going negative. `refine` first moves the frequency, position and
    spin-down to the best track nearby, and adds that track's uncertainty to the errors; use it
    for a candidate. See `search` for the other arguments.

    Returns:
        Along `method`: `a_plus_squared`, `a_cross_squared` (squared strain), `psi`, `h0` and
        `abs_cos_iota`, each with a standard `_error`. What a method assumes has a NaN error.
        Coordinates give the track that was used, and `on_line` is set if lines lie on it.
    """
    names = resolve_names(FIT_KINDS if methods is None else methods, FIT_KINDS, "estimate")
    checks.choice("physical", physical, (True, False))
    checks.choice("refine", refine, (True, False))
    check_psi_is_used(psi, names)
    angle = None if psi is None else checks.scalar("psi", psi, checks.angle)
    place = {
        "frequency": checks.scalar("frequency", frequency, checks.frequency),
        "ra": checks.scalar("ra", ra, checks.angle),
        "dec": checks.scalar("dec", dec, checks.declination),
        "spindown": checks.scalar("spindown", spindown, checks.spindown),
    }
    data = SFTs.from_dataset(sfts)
    data.assume_window()
    position = [(place["ra"] % (2 * np.pi), place["dec"])]
    bank = Bank.checked(data, [place["frequency"]] * 2, position, spindown, reference_time)
    spectra = Spectra.measure(data, median_bins, bank.bins_read(data), Veto.checked(veto, data))
    fit = _Fit(spectra, bank, names, angle, physical)
    results = fit.at(place)
    if refine:
        precision = ~spectra.vetoed[spectra.site] / spectra.shape**2
        tracks = refinement.fit_tracks(spectra, bank, fit.excess, precision, place)
        place, results = tracks[0].place, _refined(fit, *tracks)

    observation = spectra.observation
    unit = observation.psd / observation.t_sft
    scales = {"a_plus_squared": unit, "a_cross_squared": unit, "h0": np.sqrt(unit)}
    variables = {
        name: ("method", values * scales.get(name.removesuffix("_error"), 1))
        for name, values in results.items()
    }
    settings = {
        **observation_settings(observation),
        **place,
        "reference_time": bank.reference_time,
        "physical": int(physical),
        "refine": int(refine),
        "median_bins": spectra.width,
        "veto": str(spectra.veto),
    }
    coords = {"method": names, **place, "on_line": fit.is_on_line(place)}
    return labels.labelled("estimate", variables, coords, settings)


class _Fit:
    """Every method's estimates along a track, in units of S / T."""

    def __init__(
        self, spectra: Spectra, bank: Bank, names: list[str], psi: float | None, physical: bool
    ) -> None:
        self.spectra, self.bank, self.names = spectra, bank, names
        self.psi, self.physical = psi, physical
        self.geometry = midpoint_geometry(spectra.observation)
        # Subtracting the noise, not dividing by it, keeps its scatter out of the signal's scale.
        self.excess = spectra.sfts.power() / spectra.level[:, None] - spectra.shape

    def _design(self, place: refinement.Place, read: refinement.Place) -> tuple[Patterns, Array]:
        """The problem for a source at `place`, in the columns nearest to the track of `read`."""
        spectra, first_bin = self.spectra, self.spectra.sfts.first_bin
        columns = np.rint(self.bank.track(self.geometry, **read)).astype(int) - first_bin
        columns = np.clip(columns, 0, len(spectra.sfts.bins) - 1)
        miss = self.bank.track(self.geometry, **place) - first_bin - columns
        usable = ~spectra.vetoed[spectra.site, columns]
        if usable.mean() <= LEAST_UNVETOED:
            raise ValueError("this track is wholly vetoed, so there is nothing to estimate from")
        kept = np.sqrt(spectra.sfts.window.kept_power(miss)) * usable
        a, b = self.geometry.antenna(place["ra"], place["dec"])
        return Patterns(a * kept, b * kept, relative_noise(spectra.observation)), columns

    def at(self, place: refinement.Place, read: refinement.Place | None = None) -> dict[str, Array]:
        patterns, columns = self._design(place, read or place)
        sums = patterns.sums(self.excess[np.arange(columns.size), columns])

        def fit(kind: FitKind, angle: float) -> dict[str, Any]:
            fits.check_solvable(kind, patterns.normal, angle)
            return estimates.corrected(kind, sums, patterns, angle, constrained=self.physical)

        psi = self.psi
        if psi is None:
            psi = fit(FitKind.GENERALIZED_2, 0.0)["psi"] if any(map(uses_psi, self.names)) else 0.0
        results = [fit(FIT_KINDS[name], psi) for name in self.names]
        return {name: np.array([float(x[name]) for x in results]) for name in estimates.CORRECTED}

    def is_on_line(self, place: refinement.Place) -> bool:
        spectra, (patterns, columns) = self.spectra, self._design(place, place)
        weights = patterns.intensity_response / np.linalg.norm(patterns.intensity_response)
        snr = np.sum(weights * spectra.excess[np.arange(columns.size), columns])
        track = self.bank.track(self.geometry, **place)
        parts = lines.snr_from_lines(
            spectra, lines.line_bins(spectra), spectra.excess, track, weights
        )
        return lines.explains(parts, snr)


def _refined(fit: _Fit, best: refinement.TrackFit, rival: refinement.TrackFit) -> dict[str, Array]:
    """The best track's estimates. Their errors gain its uncertainty, and its rival's chance."""
    place = best.place
    results = fit.at(place)
    pairs = [(0.25, fit.at(up, place), fit.at(down, place)) for up, down in best.sigma_points()]
    chance = scipy.special.expit(best.solution.cost - rival.solution.cost)
    pairs.append((chance, fit.at(rival.place), dict(results)))
    for name in (name for name in estimates.CORRECTED if not name.endswith("_error")):
        variance = results[f"{name}_error"] ** 2
        for weight, first, second in pairs:
            change = np.nan_to_num(first[name] - second[name])
            if name == "psi":
                change = (change + np.pi / 4) % (np.pi / 2) - np.pi / 4
            variance += weight * change**2
        results[f"{name}_error"] = np.sqrt(variance)
    return results
