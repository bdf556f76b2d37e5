"""From a Dataset of candidates, or known sources, to the templates that a follow-up starts from.

Users build such Datasets too, so each value passes the check that it would as an argument.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from numbers import Real

import numpy as np
import xarray as xr

from pftoolkit.data.geometry.orbit import Orbit
from pftoolkit.data.geometry.parameters import (
    BASIC_PARAMETERS,
    ORBIT_PARAMETERS,
    parameter_named,
    parameters_among,
)
from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.data.sft.dataset import SFTs, describe_bins
from pftoolkit.data.sft.source import Source, template_of
from pftoolkit.searches.engine.coherent.whitened import MARGIN_BINS
from pftoolkit.support import checks
from pftoolkit.support.storage import carried, labels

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
    template = template_of(source, first_start=float(sfts.start.min()))
    template = template.moved(ra=template.ra % (2 * np.pi))
    settings = {
        "reference_time": template.reference_time,
        "n_templates": n_sources,
        "keep": n_sources,
    }
    return xr.Dataset(template.parameters, attrs=settings)


def each_candidate(candidates: object) -> list[xr.Dataset]:
    """The candidates one by one, in their order."""
    if not isinstance(candidates, xr.Dataset):
        raise ValueError(
            "candidates must be a Dataset from find_candidates, or a Source such as read_par "
            f"gives, or a list of sources; got {type(candidates).__name__}"
        )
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
    template = Template.of(_checked_parameters(candidate), _reference_time(candidate))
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
