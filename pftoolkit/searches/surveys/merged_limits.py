"""The limits and the atlas of a whole survey, from those of its parts.

Parts are made of whole bands unless a band is wider, or a store was cut for other bands. A band
that lies in several parts gets the largest of their limits, which holds for each piece of it.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.searches.astrophysics import spindown_ellipticity, strain_of
from pftoolkit.searches.banks.sky_cells import DEC_CENTRES, RA_CENTRES
from pftoolkit.searches.banks.space import ParameterSpace
from pftoolkit.searches.limits import band_coords
from pftoolkit.searches.parts import Part, bands_in, edges_in
from pftoolkit.searches.surveys.wishes import Wishes
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage import labels
from pftoolkit.support.storage.records import Record


def limits_and_atlas(
    found: Mapping[Part, Record],
    parts: Sequence[Part],
    edges: Array,
    space: ParameterSpace,
    wishes: Wishes,
) -> dict[str, xr.Dataset]:
    """From the records of those `parts` that are done. An older store's part has no atlas."""
    of_parts = [record["upper_limits"] for record in found.values()]
    settings = labels.shared_attributes(of_parts)
    settings["n_templates"] = sum(each.attrs["n_templates"] for each in of_parts)
    settings["frequency_range"] = str(space.band)

    def whole(kind: str, indexes: dict[str, Array]) -> xr.Dataset:
        variables = _merged({part: record[kind] for part, record in found.items()}, parts, edges)
        return labels.labelled(kind, variables, indexes | band_coords(edges), settings)

    star = wishes.distance, wishes.ellipticity, space.extremes(0.0).spindown.min()
    datasets = {"upper_limits": _with_astrophysics(whole("upper_limits", {}), *star)}
    if all("atlas" in record for record in found.values()):
        # The nearest label must be that of the band around a frequency. So the last band, which may
        # be narrower, is labelled as if it were not.
        bands = edges[:-1] + (edges[1] - edges[0]) / 2
        datasets["atlas"] = whole("atlas", {"band": bands, "dec": DEC_CENTRES, "ra": RA_CENTRES})
    return datasets


def _merged(
    by_part: Mapping[Part, xr.Dataset], parts: Sequence[Part], edges: Array
) -> dict[str, tuple[Any, Array]]:
    """The variables for each band between `edges`. They are NaN until all its parts are done."""
    band = np.concatenate([bands_in(part, edges) for part in by_part])
    # The added nanohertz gives a weight to a search of one frequency.
    width = np.concatenate([np.diff(edges_in(part, edges)) for part in by_part]) + 1e-9
    first = next(iter(by_part.values()))
    pieces = {name: np.concatenate([x[name].values for x in by_part.values()]) for name in first}

    def largest(values: Array) -> Array:
        by_band = np.full((edges.size - 1, *values.shape[1:]), np.nan)
        np.fmax.at(by_band, band, values)
        for part in set(parts) - by_part.keys():
            by_band[bands_in(part, edges)] = np.nan
        return by_band

    variables = {name: largest(values) for name, values in pieces.items()}
    if "loudest_frequency" in pieces:
        is_loudest = pieces["loudest_snr"] == variables["loudest_snr"][band]
        frequency = np.where(is_loudest, pieces["loudest_frequency"], np.nan)
        variables["loudest_frequency"] = largest(frequency)
    if "vetoed_fraction" in pieces:
        mean = (
            np.bincount(band, width * pieces["vetoed_fraction"])[band]
            / np.bincount(band, width)[band]
        )
        variables["vetoed_fraction"] = largest(mean.round(6))
    return {
        str(name): (first[name].dims, values == 1 if first[name].dtype == bool else values)
        for name, values in variables.items()
    }


def _with_astrophysics(
    limits: xr.Dataset, distance: float, ellipticity: float, fastest_spindown: float
) -> xr.Dataset:
    """Each is taken at the edge of its band at which it claims the least."""
    h0, low, high = (limits[name].values for name in ("h0", "frequency_low", "frequency_high"))
    most_covered = spindown_ellipticity(high, fastest_spindown)
    variables = {
        "ellipticity": h0 / strain_of(1.0, low, distance),
        "spindown_ellipticity": most_covered,
        "reach": strain_of(ellipticity, low, 1.0) / h0,
        "spindown_reach": most_covered * strain_of(1.0, low, 1.0) / h0,
    }
    star = {"at_distance": distance, "for_ellipticity": ellipticity}
    added = {name: ("band", values) for name, values in variables.items()}
    return labels.completed(limits.assign(added).assign_coords(star))
