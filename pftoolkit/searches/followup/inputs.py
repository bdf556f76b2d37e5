"""What a candidate brings to its follow-up: its templates, what to fit, and its search's settings.

Users build such Datasets too, so each value passes the check that it would as an argument.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pftoolkit.data.ephemerides.timing_model import TimingModel
from pftoolkit.data.geometry.orbit import Orbit
from pftoolkit.data.geometry.parameters import (
    BASIC_PARAMETERS,
    ORBIT_PARAMETERS,
    PARAMETERS,
    PROPER_MOTION,
    SKY_PARAMETERS,
    is_parameter,
    parameter_named,
    parameters_among,
)
from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.data.noise.median import DEFAULT_MEDIAN_BINS, median_width
from pftoolkit.data.noise.vetoes import Veto
from pftoolkit.data.sft.dataset import SFTs, describe_bins
from pftoolkit.data.sft.source import Source, template_of, warn_if_out_of_date
from pftoolkit.searches.engine.coherent.whitened import MARGIN_BINS
from pftoolkit.searches.followup.fitting.false_alarm import SearchRecord
from pftoolkit.searches.followup.toplists import with_our_names
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Number
from pftoolkit.support.storage import carried, labels
from pftoolkit.support.storage.carried import UNKNOWN

# SFT bins that are kept on each side of the tracks: the basebands' own margin, and as much again
# for the tracks to move.
_SPARE_BINS = 2 * MARGIN_BINS
# The elements without which an orbit is not defined. The others may default to a circle's.
_NEEDED_ELEMENTS = ("period", "asini", "t_ascending")


def known_sources(candidates: object) -> list[Source] | None:
    """None unless `candidates` is a `Source` or a list of them."""
    listed = candidates if isinstance(candidates, list | tuple) else [candidates]
    sources = [each for each in listed if isinstance(each, Source)]
    return sources if sources and len(sources) == len(listed) else None


def as_candidate(source: Source, n_sources: int, sfts: SFTs) -> xr.Dataset:
    """A known source, as if a search of just these `n_sources` templates had found it."""
    warn_if_out_of_date(source, sfts.start)
    template = template_of(source, first_start=float(sfts.start.min()))
    template = template.moved(ra=template.ra % (2 * np.pi))
    settings = {
        "reference_time": template.reference_time,
        "n_templates": n_sources,
        "keep": n_sources,
        "timing_model": str(template.timing or ""),
    }
    return xr.Dataset(template.parameters, attrs=settings)


def each_candidate(candidates: object) -> list[xr.Dataset]:
    """The candidates one by one, in their order."""
    candidates = with_our_names(candidates)
    labels.require("candidates", candidates, BASIC_PARAMETERS, "find_candidates")
    sizes = {
        dim: size
        for name in (*parameters_among(candidates.variables), "mirror_ra", "mirror_dec")
        if name in candidates.variables
        for dim, size in candidates[name].sizes.items()
    }
    if len(sizes) > 1 or 0 in sizes.values():
        raise ValueError(f"candidates must be one or more along one dimension, got {sizes}")
    if not sizes:
        return [candidates]
    ((dim, size),) = sizes.items()
    return [candidates.isel({dim: number}) for number in range(size)]


def starting_templates(candidate: xr.Dataset) -> list[Template]:
    """One candidate's template, and its mirror image if that was not ruled out."""
    parameters = _checked_parameters(candidate)
    template = Template.of(parameters, _reference_time(candidate), _timing_model(candidate))
    mirror = {name: f"mirror_{name}" for name in ("ra", "dec")}
    given = [column for column in mirror.values() if _is_given(candidate, column)]
    is_ruled_out = "mirror_ra" in candidate.variables and "mirror_ra" not in given
    if is_ruled_out or not given:
        return [template]
    if len(given) == 1:
        raise ValueError(f"a candidate has {given[0]} alone; give both mirror_ra and mirror_dec")
    position = {name: _checked(candidate, name, column) for name, column in mirror.items()}
    return [template, template.moved(**position)]


def _is_given(candidate: xr.Dataset, name: str) -> bool:
    """A join leaves NaN in a column that only some of the lists had."""
    return name in candidate.variables and bool(candidate.variables[name].notnull())


def _checked(candidate: xr.Dataset, parameter: str, column: str) -> float:
    label = f"the candidates' {column}"
    return checks.scalar(label, candidate[column], parameter_named(parameter).check)


def _checked_parameters(candidate: xr.Dataset) -> Mapping[str, float | None]:
    """The parameters that the candidate has columns for. One that is not given has its default."""
    names = parameters_among(candidate.variables)
    values = {name: parameter_named(name).default for name in names}
    for name in values:
        is_to_check = name in BASIC_PARAMETERS or _is_given(candidate, name)
        if is_to_check and name not in ORBIT_PARAMETERS:
            values[name] = _checked(candidate, name, name)
    orbit = _checked_orbit(candidate)
    return values if orbit is None else values | asdict(orbit)


def _checked_orbit(candidate: xr.Dataset) -> Orbit | None:
    """None for an isolated star, which has no elements or an asini of zero."""
    given = [name for name in ORBIT_PARAMETERS if _is_given(candidate, name)]
    if not given or ("asini" in given and _checked(candidate, "asini", "asini") == 0):
        return None
    if missing := [name for name in _NEEDED_ELEMENTS if name not in given]:
        raise ValueError(
            f"a candidate has {given[0]} but no {missing[0]}; an orbit needs "
            f"{', '.join(_NEEDED_ELEMENTS)}"
        )
    return Orbit(**{name: _checked(candidate, name, name) for name in given})


def _reference_time(candidate: xr.Dataset) -> float:
    """A column comes first, since the attribute of joined lists is that of the first list."""
    sources = [candidate.get("run_reference_time"), candidate.get("reference_time")]
    if "run_reference_time" not in candidate.variables:
        sources.append(candidate.attrs.get("reference_time"))
    for recorded in sources:
        if not _is_lost(recorded):
            return checks.scalar("the candidates' reference_time", recorded, checks.epoch)
    raise ValueError(
        "a candidate has no reference time; give it as a variable reference_time, or in "
        "attrs['reference_time'] of its own Dataset before any join"
    )


def _timing_model(candidate: xr.Dataset) -> TimingModel | None:
    text = recorded(candidate, "timing_model")
    if text and BETWEEN_TEXTS in text:
        raise ValueError(
            "the candidates have lost the coordinate run_timing_model, so their phase is unknown; "
            "keep it when you select one"
        )
    return TimingModel(text) if text else None


def _is_lost(recorded: object) -> bool:
    if isinstance(recorded, xr.DataArray):
        return bool(recorded.isnull()) or _is_lost(recorded.values.item())
    return recorded is None or (isinstance(recorded, Real) and recorded == carried.UNKNOWN)


def bins_around(templates: Sequence[Template], sfts: SFTs) -> range:
    """The SFT bins that a follow-up of these templates reads. Refuses SFTs that lack a track."""
    geometry = midpoint_geometry(sfts.observation())
    tracks = (template.track(geometry) * sfts.t_sft for template in templates)
    extremes = np.rint([(track.min(), track.max()) for track in tracks]).astype(int)
    crossed = range(extremes.min(), extremes.max() + 1)
    if crossed.start < sfts.bins.start or crossed.stop > sfts.bins.stop:
        raise ValueError(
            f"the SFTs hold {describe_bins(sfts.bins, sfts.t_sft)}, but the candidates' tracks "
            f"cross {describe_bins(crossed, sfts.t_sft)}; load that band"
        )
    return range(crossed.start - _SPARE_BINS, crossed.stop + _SPARE_BINS)


# Which parameters a follow-up refines: those of `fit=`, or else the usual ones.

# What users may give as `fit=`: one parameter's name, or several.
FitNames = str | Sequence[str]
# The names of the parameters to refine, in the order in which results list them.
Fitted = tuple[str, ...]


def checked_fit(fit: FitNames | None) -> Fitted | None:
    """None stays None, which asks for the default."""
    if fit is None:
        return None
    names = list(fit) if isinstance(fit, Iterable) and not isinstance(fit, str) else [fit]
    for name in names:
        if not (isinstance(name, str) and is_parameter(name)) or name in PROPER_MOTION:
            choices = ", ".join(each for each in PARAMETERS if each not in PROPER_MOTION)
            raise ValueError(
                f"fit cannot hold {name!r}; it takes a list of names among {choices}, spindown_3 "
                "and higher, or () for none. The amplitudes are always fitted"
            )
    if len(set(names) & set(SKY_PARAMETERS)) == 1:
        raise ValueError("ra and dec can only be fitted together; give both in fit, or neither")
    return tuple(parameters_among(names))


def describe_fit(fitted: Fitted) -> str:
    """As results record it."""
    return " ".join(fitted) or "none"


def usual_fit(ranges: Iterable[str], template: Template) -> Fitted:
    """For a candidate: the basic parameters, and the other `ranges` that its search had."""
    names = parameters_among([*BASIC_PARAMETERS, *ranges])
    return tuple(name for name in names if not _why_without_effect(name, names, template))


def check_can_be_fitted(fitted: Fitted, template: Template) -> None:
    for name in fitted:
        if reason := _why_without_effect(name, fitted, template):
            raise ValueError(
                f"{name} cannot be fitted, since the template at {template.frequency.min():.6f} Hz "
                f"{reason}; leave it out of fit"
            )


def _why_without_effect(name: str, fitted: Sequence[str], template: Template) -> str | None:
    """None if the parameter does change the phase, of one template or of each of many."""
    if name in ORBIT_PARAMETERS and not template.value("asini").all():
        return "has no orbit"
    is_circular = not template.value("eccentricity").all() and "eccentricity" not in fitted
    if name == "periapsis" and is_circular:
        return "has a circular orbit"
    return None


# How the data are prepared for a candidate: as the user says, or else as its own search did.
#
# Joined lists hold candidates of several searches, so each candidate may have its own preparation.

# In the attribute of a follow-up whose candidates differ in a setting's text, this separates them.
BETWEEN_TEXTS = " or "


class Preparation(NamedTuple):
    """Candidates that have the same one share their noise estimate and their stages.

    Attributes:
        veto: the vetoed bands, as results record them.
        coherence: the length of the first stage's stretches, in seconds.
        fitted: the parameters to refine.
    """

    veto: str
    median_bins: int
    coherence: float
    fitted: Fitted

    @classmethod
    def of(
        cls,
        candidate: xr.Dataset,
        sfts: SFTs,
        veto: Veto | None,
        median_bins: int | None,
        length: Number | None,
        fitted: Fitted,
    ) -> "Preparation":
        """For one candidate. An argument that is None is taken from its search."""
        if median_bins is None:
            median_bins = _median_bins_of_search(candidate, len(sfts.bins))
        return cls(
            veto=veto_of_search(candidate) if veto is None else str(veto),
            median_bins=median_width(median_bins, len(sfts.bins)),
            coherence=_first_length(candidate, length, sfts.t_sft),
            fitted=fitted,
        )

    def settings(self) -> dict[str, Any]:
        """What a result records of it."""
        return {
            "veto": self.veto,
            "median_bins": self.median_bins,
            "coherence": self.coherence,
            "fit": describe_fit(self.fitted),
        }


def recorded(candidate: xr.Dataset, name: str) -> Any:
    """A setting of the candidate's search, or None if it has no such setting."""
    setting = carried.setting(candidate, name)
    if setting is None:
        return None
    # A join pads with NaN, which alone differs from itself.
    values = {x for x in setting.values.ravel().tolist() if x == x} - {None, "", carried.UNKNOWN}
    if len(values) > 1:
        raise ValueError(f"a candidate has several values of run_{name}; select one")
    return values.pop() if values else None


def veto_of_search(candidate: xr.Dataset) -> str:
    is_from_a_search = candidate.attrs.get("kind") in ("candidates", "follow_up")
    veto = recorded(candidate, "veto") or str(Veto())
    if (is_from_a_search and carried.setting(candidate, "veto") is None) or BETWEEN_TEXTS in veto:
        raise ValueError(
            "the candidates have lost the coordinate run_veto, so their search's vetoes are "
            "unknown; keep it, or pass veto=, which is () for none"
        )
    return veto


def _median_bins_of_search(candidate: xr.Dataset, n_bins: int) -> int | None:
    """None, for the default, if the candidate has none or the SFTs are too narrow for it."""
    width = recorded(candidate, "median_bins")
    if width is None or width <= n_bins:
        return width
    if width != DEFAULT_MEDIAN_BINS:
        checks.warn(
            f"the search had median_bins={width}, but these SFTs have only {n_bins} bins, so "
            "the follow-up uses a narrower median; load a wider band, or pass median_bins="
        )
    return None


def _first_length(candidate: xr.Dataset, length: Number | None, t_sft: float) -> float:
    if length is None:
        return max(float(recorded(candidate, "coherence") or 0), t_sft)
    seconds = checks.coherence("length", length)
    if seconds < t_sft:
        raise ValueError(f"length must be at least an SFT's {t_sft:g} s, got {seconds:g} s")
    return seconds


# What a candidate says of its search, which its false alarm and its flags rest on.

# The candidates' variables that the result repeats, and the value of one that a candidate lacks.
REPEATED = {"snr": np.nan, "band_false_alarm": np.nan, "on_line": False, "non_gaussian": False}


def search_record(candidate: xr.Dataset, n_candidates: int) -> SearchRecord:
    """A candidate that names no search is taken to be one of `n_candidates` known templates."""
    settings = search_settings(candidate)
    counts = {name: n_candidates if count == UNKNOWN else count for name, count in settings.items()}
    found = repeated_variables(candidate)
    return SearchRecord(
        n_templates=counts["n_templates"],
        keep=counts["keep"],
        snr=found["snr"],
        band_false_alarm=found["band_false_alarm"],
        on_line=bool(found["on_line"]),
    )


def search_settings(candidate: xr.Dataset) -> dict[str, int]:
    """The search's `n_templates` and `keep`, or `UNKNOWN`."""
    settings = {}
    for name in ("n_templates", "keep"):
        count = recorded(candidate, name)
        if count is not None:
            count = math.ceil(checks.scalar(f"the candidates' {name}", count, checks.positive))
        settings[name] = count or UNKNOWN
    return settings


def ranges_of_search(candidate: xr.Dataset) -> list[str]:
    """The parameters beyond the basic ones over which the search had a `Range`."""
    return str(recorded(candidate, "ranges") or "").split()


def repeated_variables(candidate: xr.Dataset) -> dict[str, float]:
    """The search's own numbers and flags. A join with a list that lacks one leaves NaN there."""
    values = dict(REPEATED)
    for name, default in REPEATED.items():
        if name in candidate.variables and candidate[name].ndim == 0:
            value = candidate[name].item()
            if value is not None and not np.isnan(value):
                values[name] = type(default)(value)
    return values
