"""What becomes of coordinates and settings when xarray joins results. `guards.py` applies it."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from pftoolkit.support.storage import carried


def with_the_same_scalars(results: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """Each with the settings and scalar coordinates that any has, so that none takes another's."""
    results = [carried.as_coordinates(result) for result in results]
    wanted = {
        name: variable
        for result in results
        for name, variable in result.coords.variables.items()
        if name in carried.NAMES or variable.ndim == 0
    }
    completed = []
    for result in results:
        lacking = wanted.keys() - result.variables.keys() - set(result.dims)
        blanks = {name: _stand_in(result, name, wanted[name]) for name in lacking}
        completed.append(result.assign_coords(blanks))
    return completed


def _stand_in(result: xr.Dataset, name: Hashable, like: xr.Variable) -> xr.Variable:
    if name in carried.NAMES:
        own = carried.setting(result, str(name).removeprefix(carried.PREFIX))
        return carried.unknown_like(like) if own is None else own
    return xr.Variable((), "" if like.dtype.kind in "OUT" else np.nan, like.attrs)


def differing_coordinates(results: Sequence[xr.Dataset]) -> list[Hashable]:
    """Those without an index whose values differ between the results, or the labels they lie on."""

    def alone(result: xr.Dataset, name: Hashable) -> xr.DataArray:
        return result[name].reset_coords(drop=True)

    first, *others = results
    return [
        name
        for name in first.coords
        if name not in first.xindexes
        and any(name in x.coords and not alone(x, name).equals(alone(first, name)) for x in others)
    ]


def without_stale_attributes(joined: xr.Dataset) -> xr.Dataset:
    """Attributes are the first result's, so those go in whose settings the results differ."""
    stale = {
        carried.attribute_for(name.removeprefix(carried.PREFIX))
        for name in carried.NAMES.intersection(joined.coords)
        if _n_values(joined.variables[name]) > 1
    }
    joined.attrs = {name: value for name, value in joined.attrs.items() if name not in stale}
    return joined


def _n_values(variable: xr.Variable) -> int:
    return len(set(variable.values[variable.notnull().values].tolist()))


def agreed(settings: Sequence[xr.Variable]) -> xr.Variable:
    """One setting as several aligned variables have it. It is unknown if they disagree anywhere."""
    merged, *others = settings
    for other in others:
        if merged.equals(other):
            continue
        if (merged.notnull() & other.notnull() & (merged != other)).any():
            return carried.unknown_like(merged)
        merged = merged.fillna(other)
    return merged
