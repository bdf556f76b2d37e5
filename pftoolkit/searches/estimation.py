"""The polarization of a source whose track is known."""

from typing import Any

import numpy as np
import scipy
import xarray as xr

from pftoolkit import checks
from pftoolkit.banks.band import bins_read
from pftoolkit.banks.bank import Bank
from pftoolkit.banks.space import ParameterSpace
from pftoolkit.checks.types import Number, Time
from pftoolkit.engine.power import track_fit as refinement
from pftoolkit.engine.power.nearest_bin import NearestBinPower
from pftoolkit.engine.snrs import MIN_UNVETOED_FRACTION
from pftoolkit.geometry.orbit import Orbit
from pftoolkit.geometry.template import Template
from pftoolkit.geometry.tracks import midpoint_geometry
from pftoolkit.methods import estimates, fits
from pftoolkit.methods.base import Method
from pftoolkit.methods.fits import FitKind
from pftoolkit.methods.registry import FIT_KINDS, Methods, resolve_methods
from pftoolkit.methods.sums import Patterns
from pftoolkit.noise import lines
from pftoolkit.noise.spectra import Spectra
from pftoolkit.noise.vetoes import Veto, Vetoes
from pftoolkit.numerics.arrays import Array
from pftoolkit.observation.observation import observation_settings, relative_noise
from pftoolkit.searches.search import check_psi_is_used
from pftoolkit.sft.dataset import SFTs
from pftoolkit.storage import labels


def estimate(
    sfts: xr.Dataset,
    frequency: Number,
    ra: Number,
    dec: Number,
    spindown: Number = 0.0,
    reference_time: Time | None = None,
    *,
    methods: Methods | None = None,
    psi: Number | None = None,
    physical: bool = False,
    median_bins: int | None = None,
    veto: Vetoes = (),
    refine: bool = False,
    second_spindown: Number = 0.0,
    orbit: Orbit | None = None,
) -> xr.Dataset:
    """Fit A+^2, Ax^2 and psi along one track, corrected for the noise mean and for bin loss.

    The bin loss is that of the SFTs' window at the track's exact place in each bin, so an error
    in the track lowers the amplitudes. For a candidate, use `refine`.

    Args:
        sfts: from `read_sfts`, `simulate_sfts` or `sfts_from_strain`.
        frequency: barycentric, in Hz at `reference_time`.
        ra: right ascension in radians.
        dec: declination in radians.
        spindown: in Hz/s.
        reference_time: in GPS seconds; by default the start of the first SFT.
        methods: by default the four PowerFlux fits.
        psi: in radians, for "linear" and "generalized_1"; by default what "generalized_2" finds.
        physical: keep A+^2 and Ax^2 from going negative.
        median_bins: width of the running median in bins.
        veto: bands in Hz to leave out; see `search`.
        refine: first move the frequency, position and spin-down to the best track nearby, and add
            that track's uncertainty to the errors.
        second_spindown: in Hz/s^2.
        orbit: the source's `Orbit`, if it is in a binary.

    Returns:
        Along `method`: `a_plus_squared`, `a_cross_squared` (squared strain), `psi`, `h0` and
        `abs_cos_iota`, each with a standard `_error`. What a method assumes has a NaN error.
        Coordinates give the track that was used, and `on_line` is set if lines lie on it.

    Example:
        >>> source = pf.Source(100, 1.0, 0.5, h0=0.5, cos_iota=0.0, psi=0.3)
        >>> sfts = pf.simulate_sfts(pf.Observation.contiguous("H1", 336), (99.9, 100.1), source, 1)
        >>> round(pf.estimate(sfts, 100, 1.0, 0.5, methods="generalized_2")["psi"].item(), 1)
        0.3
    """
    chosen = resolve_methods(FIT_KINDS if methods is None else methods)
    if unfit := [method.name for method in chosen if method.fit_kind() is None]:
        raise ValueError(
            f"{unfit[0]!r} fits no amplitudes here; estimate takes {', '.join(FIT_KINDS)}, and "
            "follow_up makes the coherent fit"
        )
    checks.choice("physical", physical, (True, False))
    checks.choice("refine", refine, (True, False))
    check_psi_is_used(psi, chosen)
    angle = None if psi is None else checks.scalar("psi", psi, checks.angle)
    data = SFTs.from_dataset(sfts)
    data.assume_window()
    own = checks.scalar("frequency", frequency, checks.frequency)
    position = [
        (
            checks.scalar("ra", ra, checks.angle) % (2 * np.pi),
            checks.scalar("dec", dec, checks.declination),
        )
    ]
    space = ParameterSpace.checked(
        (own, own),
        position,
        spindown=spindown,
        reference_time=reference_time,
        second_spindown=second_spindown,
        orbit=orbit,
    )
    bank = Bank.of(data, space, NearestBinPower().sampling(data.observation()))
    if bank.n_rows > 1 or space.ranges:
        raise ValueError("estimate takes one spindown, second_spindown and orbit, not a list")
    spectra = Spectra.measure(data, median_bins, bins_read(bank, data), Veto.checked(veto, data))
    fit, template = _Fit(spectra, chosen, angle, physical), bank.templates(0, 0)
    results = fit.at(template)
    if refine:
        precision = ~spectra.vetoed[spectra.detector_index] / spectra.relative_psd**2
        tracks = refinement.fit_tracks(spectra, fit.excess, precision, template)
        template, results = tracks[0].template, _refined(fit, *tracks)

    observation = spectra.observation
    unit = observation.psd / observation.t_sft
    scales = {"a_plus_squared": unit, "a_cross_squared": unit, "h0": np.sqrt(unit)}
    variables = {
        name: ("method", values * scales.get(name.removesuffix("_error"), 1))
        for name, values in results.items()
    }
    place = {name: float(template.value(name)) for name in bank.parameter_names}
    settings = {
        **observation_settings(observation),
        **place,
        "reference_time": bank.reference_time,
        "physical": int(physical),
        "refine": int(refine),
        "median_bins": spectra.median_bins,
        "veto": str(spectra.veto),
    }
    coords = {"method": [x.name for x in chosen], **place, "on_line": fit.is_on_line(template)}
    return labels.labelled("estimate", variables, coords, settings)


class _Fit:
    """Every method's estimates along a track, in units of S / T."""

    def __init__(
        self, spectra: Spectra, methods: list[Method], psi: float | None, physical: bool
    ) -> None:
        self.spectra, self.methods = spectra, methods
        self.psi, self.physical = psi, physical
        self.geometry = midpoint_geometry(spectra.observation)
        # Subtracting the noise, not dividing by it, keeps its scatter out of the signal's scale.
        self.excess = spectra.sfts.power() / spectra.level[:, None] - spectra.relative_psd

    def _track(self, template: Template) -> Array:
        return template.track(self.geometry) * self.spectra.sfts.t_sft

    def _patterns(self, place: Template, read: Template) -> tuple[Patterns, Array]:
        """The problem for a source at `place`, in the columns nearest to the track of `read`."""
        spectra, first_bin = self.spectra, self.spectra.sfts.first_bin
        columns = np.rint(self._track(read)).astype(int) - first_bin
        columns = np.clip(columns, 0, len(spectra.sfts.bins) - 1)
        miss = self._track(place) - first_bin - columns
        usable = ~spectra.vetoed[spectra.detector_index, columns]
        if usable.mean() <= MIN_UNVETOED_FRACTION:
            raise ValueError("this track is wholly vetoed, so there is nothing to estimate from")
        kept = np.sqrt(spectra.sfts.window.kept_power(miss)) * usable
        a, b = self.geometry.antenna(place.ra, place.dec)
        return Patterns(a * kept, b * kept, relative_noise(spectra.observation)), columns

    def at(self, place: Template, read: Template | None = None) -> dict[str, Array]:
        patterns, columns = self._patterns(place, read or place)
        sums = patterns.sums(self.excess[np.arange(columns.size), columns])

        def fit(kind: Any, angle: float) -> dict[str, Any]:
            fits.check_solvable(kind, patterns.normal, angle)
            return estimates.corrected(kind, sums, patterns, angle, constrained=self.physical)

        psi = self.psi
        if psi is None:
            psi = (
                fit(FitKind.GENERALIZED_2, 0.0)["psi"]
                if any(x.takes_psi for x in self.methods)
                else 0.0
            )
        results = [fit(method.fit_kind(), psi) for method in self.methods]
        # Overlapping SFTs share their noise, and more so its beat with a signal.
        shared = np.sqrt(1 + 2 * self.spectra.sfts.overlaps.sum() / columns.size)
        return {
            name: np.array([float(x[name]) for x in results]) * (shared if "error" in name else 1)
            for name in estimates.CORRECTED
        }

    def is_on_line(self, place: Template) -> bool:
        spectra, (patterns, columns) = self.spectra, self._patterns(place, place)
        weights = patterns.intensity_response / np.linalg.norm(patterns.intensity_response)
        snr = np.sum(weights * spectra.excess[np.arange(columns.size), columns])
        track = self._track(place)
        parts = lines.snr_from_lines(
            spectra, lines.line_bins(spectra), spectra.excess, track, weights
        )
        return lines.lines_explain(parts, snr)


def _refined(fit: _Fit, best: refinement.TrackFit, rival: refinement.TrackFit) -> dict[str, Array]:
    """The best track's estimates. Their errors gain its uncertainty, and its rival's chance."""
    place = best.template
    results = fit.at(place)
    pairs = [(0.25, fit.at(up, place), fit.at(down, place)) for up, down in best.sigma_points()]
    chance = scipy.special.expit(best.cost - rival.cost)
    pairs.append((chance, fit.at(rival.template), dict(results)))
    for name in (name for name in estimates.CORRECTED if not name.endswith("_error")):
        variance = results[f"{name}_error"] ** 2
        for weight, first, second in pairs:
            change = np.nan_to_num(first[name] - second[name])
            if name == "psi":
                change = (change + np.pi / 4) % (np.pi / 2) - np.pi / 4
            variance += weight * change**2
        results[f"{name}_error"] = np.sqrt(variance)
    return results
