"""The polarization of a source whose track is known."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy
import xarray as xr

from pftoolkit.data.geometry.orbit import Orbit
from pftoolkit.data.geometry.parameters import Range
from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.data.noise import lines
from pftoolkit.data.noise.loud_sources import with_noise_unraised
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.noise.vetoes import Vetoes
from pftoolkit.data.observation.observation import Observation, observation_settings, relative_noise
from pftoolkit.data.sft.reception import Reception
from pftoolkit.data.sft.source import Source
from pftoolkit.methods import corrections, fits
from pftoolkit.methods.base import Method
from pftoolkit.methods.fits import FitKind
from pftoolkit.methods.registry import FIT_KINDS, Methods, resolve_method, resolve_methods
from pftoolkit.methods.sums import Patterns
from pftoolkit.searches.arguments import documents_shared_arguments, refuse_beside_a_source
from pftoolkit.searches.engine.power.track_fit import fit_tracks
from pftoolkit.searches.engine.protocol import MIN_UNVETOED_FRACTION
from pftoolkit.searches.search import Search, check_psi_is_used
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Number, Time
from pftoolkit.support.numerics.arrays import Array, Values
from pftoolkit.support.storage import carried, labels

# The arguments that a `Source` stands in for.
_UNUSED_WITH_A_SOURCE = ("ra", "dec", "spindown", "reference_time", "second_spindown", "orbit")


@documents_shared_arguments
def estimate(
    sfts: xr.Dataset,
    frequency: Number | Source,
    ra: Number | None = None,
    dec: Number | None = None,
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

    The bin loss is that of the SFTs' window at the track's exact place in each bin, and
    with its drift within each SFT. So an error in the track lowers the amplitudes. For a
    candidate, use `refine`.

    Args:
        frequency: the frequency in Hz, at the barycentre at `reference_time`. Or a
            `Source`, such as `read_par` gives, in place of all the arguments that describe
            the track.
        ra: the right ascension in radians. It has no default, unless a `Source` gives it.
        dec: the declination in radians. It has no default, unless a `Source` gives it.
        spindown: the frequency's derivative in Hz/s, by default 0.
        methods: the fits to make. By default they are the four PowerFlux fits.
        psi: the angle in radians for "linear" and "generalized_1". By default it is what
            "generalized_2" finds.
        physical: if True, keep A+^2 and Ax^2 from going negative. The default is False.
        refine: if True, first move the frequency, position and spin-down to the best track
            nearby, and add that track's uncertainty to the errors. The default is False.
        second_spindown: the frequency's second derivative in Hz/s^2, by default 0.
        orbit: the source's `Orbit`, if it is in a binary. By default it is isolated.

    Returns:
        A Dataset along `method`. Each estimate has a standard error, such as `h0_error`,
        which is NaN for what a method assumes.

        - `a_plus_squared` and `a_cross_squared`: the squared amplitudes, as squared
          strains.
        - `psi`: the polarization angle in radians.
        - `h0` and `abs_cos_iota`: the strain amplitude, and the size of the cosine of the
          inclination. For a face-on source, the generalized fits give an h0 that is too
          high, since noise can only add to their A+^2 - Ax^2.
        - `frequency`, `ra`, `dec` and `spindown`: coordinates that give the track that was
          used.
        - `on_line`: a flag that is set if spectral lines lie on the track.

    Example:
        >>> source = pf.Source(100, 1.0, 0.5, h0=0.5, cos_iota=0.0, psi=0.3)
        >>> run = pf.Observation.contiguous("H1", 336)
        >>> sfts = pf.simulate_sfts(run, (99.9, 100.1), source, 1)
        >>> fit = pf.estimate(sfts, 100, 1.0, 0.5, methods="generalized_2")
        >>> round(fit["psi"].item(), 1)
        0.3
    """
    chosen = resolve_methods(FIT_KINDS if methods is None else methods)
    kinds = [_fit_kind(method) for method in chosen]
    checks.choice("physical", physical, (True, False))
    checks.choice("refine", refine, (True, False))
    check_psi_is_used(psi, chosen)
    angle = None if psi is None else checks.scalar("psi", psi, checks.angle)
    search = _search_of_one_template(frequency, ra, dec, locals())
    search.sfts.assume_window()

    template = search.bank.templates(0, 0)
    given_track = template.track(midpoint_geometry(search.spectra.observation)) * search.bank.t_sft
    fit = AmplitudeFit(with_noise_unraised(search.spectra, [given_track]), kinds, angle, physical)
    results = fit.along(template)  # it refuses a vetoed track, which refining could not use either
    if refine:
        template, results = fit.along_best_track(template)

    observation = search.spectra.observation
    track = {name: float(template.value(name)) for name in search.bank.parameter_names}
    coords = {
        "method": [method.name for method in chosen],
        **track,
        "on_line": fit.is_on_line(template),
    }
    settings = {
        **observation_settings(observation),
        **track,
        "reference_time": template.reference_time,
        "physical": int(physical),
        "refine": int(refine),
        "median_bins": search.spectra.median_bins,
        "veto": str(search.veto),
    }
    return labels.labelled("estimate", _in_strain(results, observation), coords, settings)


def _fit_kind(method: Method) -> FitKind:
    kind = method.fit_kind()
    if kind is None:
        raise ValueError(
            f"{method.name!r} fits no amplitudes here; estimate takes {', '.join(FIT_KINDS)}, and "
            "follow_up makes the coherent fit"
        )
    return kind


def _search_of_one_template(
    frequency: Number | Source, ra: Number | None, dec: Number | None, arguments: Mapping[str, Any]
) -> Search:
    """A search checks the `arguments`, and measures the noise near the track."""
    # The fits read the nearest bins, as circular PowerFlux does, and take their psi themselves.
    methods = [resolve_method("circular")]
    arguments = {**arguments, "psi": None}
    if isinstance(frequency, Source):
        refuse_beside_a_source(estimate, arguments, _UNUSED_WITH_A_SOURCE)
        return Search.of_source(frequency, arguments, methods)
    if ra is None or dec is None:
        raise ValueError("estimate needs ra and dec after the frequency, or a Source in its place")

    hertz = checks.scalar("frequency", frequency, checks.frequency)
    position = (
        checks.scalar("ra", ra, checks.angle) % (2 * np.pi),
        checks.scalar("dec", dec, checks.declination),
    )
    as_search = {**arguments, "frequency": (hertz, hertz), "sky": [position]}
    if arguments["reference_time"] is None:
        spindowns = (arguments["spindown"], arguments["second_spindown"])
        as_search["reference_time"] = carried.epoch_of(frequency, *spindowns)
    search = Search.from_arguments(as_search, methods)
    for name, given in search.bank.space.dimensions.items():
        if isinstance(given, Range) or len(given) > 1:
            raise ValueError(
                f"estimate takes one {name}, not a list or a Range; "
                "to choose among several, run find_candidates first"
            )
    return search


def _in_strain(results: Estimates, observation: Observation) -> dict[str, xr.Variable]:
    """The estimates and their errors along `method`, with amplitudes in units of strain."""
    squared_unit = observation.psd / observation.t_sft
    units = {
        "a_plus_squared": squared_unit,
        "a_cross_squared": squared_unit,
        "h0": np.sqrt(squared_unit),
    }
    return {
        name: xr.Variable("method", values * units.get(name.removesuffix("_error"), 1))
        for name, values in results.items()
    }


# The paper's fits of the amplitudes and psi, along one track in real SFTs.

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
        reception = Reception(spectra.observation, spectra.sfts.window)
        a, b = reception.amplitudes(source, spectra.sfts.first_bin + columns) * is_unvetoed
        # The fits take real patterns. These have the same intensity and the same axis.
        size = np.hypot(abs(a), abs(b))
        angle = np.arctan2(2 * (a * b.conj()).real, abs(a) ** 2 - abs(b) ** 2) / 2
        noise = relative_noise(spectra.observation)
        return Patterns(size * np.cos(angle), size * np.sin(angle), noise)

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
