"""From a Dataset of candidates to the templates that a follow-up starts from."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pftoolkit import checks
from pftoolkit.engine.coherent.whitened import MARGIN_BINS
from pftoolkit.geometry.parameters import BASIC_PARAMETERS, PARAMETERS
from pftoolkit.geometry.template import Template
from pftoolkit.geometry.tracks import midpoint_geometry
from pftoolkit.sft.dataset import SFTs, describe_bins

# SFT bins that are kept on each side of the tracks: the basebands' own margin, and as much again
# for the tracks to move.
_SPARE_BINS = 2 * MARGIN_BINS


def starting_templates(candidates: xr.Dataset) -> list[list[Template]]:
    """For each candidate, its template, and its mirror image if that was not ruled out."""
    wanted = (*PARAMETERS, "mirror_ra", "mirror_dec")
    names = [name for name in wanted if name in candidates.variables]
    columns = xr.broadcast(*(candidates[name].reset_coords(drop=True) for name in names))
    if columns[0].ndim > 1 or not columns[0].size:
        raise ValueError(
            f"candidates must be one or more along one dimension, got {dict(columns[0].sizes)}"
        )
    for name in BASIC_PARAMETERS:
        checks.finite(f"the candidates' {name}", candidates[name].values)
    reference_time = _reference_time(candidates)

    starts = []
    for values in zip(*(column.values.ravel() for column in columns), strict=True):
        row = dict(zip(names, values, strict=True))
        template = Template.of(row, reference_time)
        images = [template]
        if np.isfinite(row.get("mirror_ra", np.nan)):
            images.append(template.moved(ra=row["mirror_ra"], dec=row["mirror_dec"]))
        starts.append(images)
    return starts


def _reference_time(candidates: xr.Dataset) -> float:
    """From the variable that survives a join, or else from the attribute."""
    recorded = candidates.get("run_reference_time", candidates.attrs.get("reference_time"))
    if recorded is None or np.ptp(np.asarray(recorded)):
        raise ValueError("candidates must share one reference time, in attrs['reference_time']")
    return float(np.max(np.asarray(recorded)))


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
