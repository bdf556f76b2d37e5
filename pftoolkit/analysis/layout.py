"""Laying results out on the dimensions of the trials or curves that they came from."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.numerics.arrays import Array
from pftoolkit.storage import carried, labels

CURVE_DIMS = ("method", "declination", "amplitude")
BOUNDS = ("", "_lower", "_upper")


def is_joined(frame: xr.DataArray) -> bool:
    return not set(frame.dims) <= {*CURVE_DIMS, "false_alarm"}


def inherited(source: xr.Dataset, frame: xr.DataArray) -> dict[str, xr.Variable]:
    """The carried settings of `source`, on `frame`. They must not vary along what it lacks."""
    settings = {}
    for name in (str(x) for x in source.variables if str(x).startswith(carried.PREFIX)):
        if name != "run_seed":
            variable = carried.condensed(source.variables[name].compute())
            if lost := set(variable.dims) - set(frame.dims):
                raise ValueError(
                    f"{name.removeprefix(carried.PREFIX)} differs along {lost.pop()}, from "
                    f"{np.nanmin(variable):g} to {np.nanmax(variable):g}; join such runs along "
                    "a new dimension"
                )
            settings[name] = variable.set_dims(frame.sizes).copy()
    return settings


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
    sizes = {"false_alarm": rates.size, **frame.sizes}
    settings = {
        **{name: x.set_dims(sizes) for name, x in inherited(source, frame).items()},
        "run_false_alarm": xr.Variable("false_alarm", rates).set_dims(sizes),
        "run_per_template": xr.Variable((), int(rule["threshold_rule"] == "per_template")).set_dims(
            sizes
        ),
    }
    if "first" in rule:
        code = carried.pair_code(rule["first"], rule["second"])
        settings["run_pair"] = xr.Variable((), code).set_dims(sizes)
    variables = {**variables, **{name: x.copy() for name, x in settings.items()}}
    coords: dict[Any, Any] = dict(frame.coords.variables)
    if np.ndim(given) == 0:
        variables = {name: x.isel(false_alarm=0) for name, x in variables.items()}
    else:
        coords["false_alarm"] = rates
    if kind != "comparison" and "amplitude" in coords:
        noise = carried.noise_of(source, is_joined(frame))
        coords |= carried.in_strain(coords["amplitude"], *noise)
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
