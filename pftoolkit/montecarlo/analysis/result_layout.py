"""Laying results out on the dimensions of the trials or curves that they came from."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.montecarlo.analysis.noise_level import Noise
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage import carried, labels

CURVE_DIMS = ("method", "declination", "amplitude")
BOUNDS = ("", "_lower", "_upper")


def is_joined(frame: xr.DataArray) -> bool:
    return not set(frame.dims) <= {*CURVE_DIMS, "false_alarm"}


def inherited(source: xr.Dataset, frame: xr.DataArray) -> dict[Any, xr.Variable]:
    """The coordinates of a result on `frame`: the frame's own, and the settings of `source`.

    The settings must not vary along a dimension that the frame lacks.
    """
    coords = {name: x for name, x in frame.coords.variables.items() if name not in carried.NAMES}
    for name in sorted(carried.NAMES.intersection(source.coords) - {"run_seed"}):
        variable = carried.condensed(source.variables[name].compute())
        if lost := set(variable.dims) - set(frame.dims):
            raise ValueError(
                f"{name.removeprefix(carried.PREFIX)} differs along {lost.pop()}, from "
                f"{np.nanmin(variable):g} to {np.nanmax(variable):g}; join such runs along "
                "a new dimension"
            )
        coords[name] = variable.set_dims(frame.sizes).copy()
    return coords


def with_rates(
    kind: str,
    variables: Mapping[str, xr.Variable],
    frame: xr.DataArray,
    source: xr.Dataset,
    false_alarm: tuple[Any, Array],
    rule: Mapping[str, Any],
) -> xr.Dataset:
    """A result from `variables`, which lead with `false_alarm`: as it was given, and as an array.

    A single number leaves no dimension behind.
    """
    given, rates = false_alarm
    if "false_alarm" in frame.dims:
        raise ValueError("trials already has a dimension named false_alarm; rename it")
    coords = inherited(source, frame)
    settings = {name: coords[name] for name in coords if name in carried.NAMES}
    settings["run_false_alarm"] = xr.Variable("false_alarm", rates)
    settings["run_per_template"] = xr.Variable((), int(rule["threshold_rule"] == "per_template"))
    if "first" in rule:
        settings["run_pair"] = xr.Variable((), carried.pair_code(rule["first"], rule["second"]))
    sizes = {"false_alarm": rates.size, **frame.sizes}
    settings = {name: setting.set_dims(sizes).copy() for name, setting in settings.items()}

    if np.ndim(given) == 0:
        variables = {name: x.isel(false_alarm=0) for name, x in variables.items()}
        settings = {name: x.isel(false_alarm=0) for name, x in settings.items()}
    else:
        coords["false_alarm"] = xr.Variable("false_alarm", rates)
    coords |= settings
    given_h0 = coords.pop("injected_h0", None)
    if "amplitude" in coords and (kind != "comparison" or given_h0 is not None):
        coords |= Noise.of(source, is_joined(frame)).in_strain(coords["amplitude"])
    if given_h0 is not None:
        # The strains keep every digit that they were given with, so that `sel` finds them.
        given_h0 = given_h0.to_base_variable()
        coords["h0"] = xr.where(given_h0.isnull(), coords["h0"], given_h0, keep_attrs=False)
    attribute = rates if np.ndim(given) else rates.item()
    return labels.labelled(
        kind, variables, coords, {**source.attrs, **rule, "false_alarm": attribute}
    )


def by_rate(frame: xr.DataArray, n_rates: int, dims: Any = None) -> xr.Variable:
    """An empty variable along `false_alarm` and those of the frame's dimensions in `dims`."""
    sizes = {dim: n for dim, n in frame.sizes.items() if dims is None or dim in dims}
    return xr.Variable(("false_alarm", *sizes), np.empty((n_rates, *sizes.values())))


def put(variable: xr.Variable, cell: Mapping[Any, int], values: Array) -> None:
    """Write (method, rate) values into one cell."""
    index = tuple(cell.get(dim, slice(None)) for dim in variable.dims)
    variable.data[index] = values.T if "method" in variable.dims else values[0]
