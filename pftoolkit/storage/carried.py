"""Settings that later steps compute or label with, held as variables so that they travel.

When xarray joins Datasets it keeps the first one's attributes, and under its newer defaults the
first one's scalar coordinates too. Only data variables that span the joined dimension are safe.
"""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit import checks

PREFIX = "run_"
_NOISE = "psd", "t_sft", "n_sfts"
_RULE = "false_alarm", "per_template"
_CURVE = "method", "declination", "amplitude"
# By kind of result: its main variable, the dimensions to span, and the settings.
_CARRIED: dict[str, tuple[str, tuple[str, ...], tuple[str, ...]]] = {
    "trials": ("statistic", _CURVE, (*_NOISE, "seed")),
    "injections": ("statistic", _CURVE, (*_NOISE, "seed")),
    "efficiency": ("efficiency", _CURVE, (*_NOISE, *_RULE)),
    "prediction": ("efficiency", _CURVE, (*_NOISE, *_RULE)),
    "sensitivity": ("amplitude", _CURVE, (*_NOISE, *_RULE, "efficiency")),
    "comparison": ("difference", _CURVE, (*_NOISE, *_RULE, "pair")),
    "candidates": ("snr", ("candidate",), ("reference_time",)),
    "follow_up": ("two_f", ("candidate",), ("reference_time",)),
    "upper_limits": ("h0", ("region", "band"), ("confidence",)),
}


def pair_code(first: str, second: str) -> int:
    """Text would break arithmetic on a Dataset, so two method names travel as a checksum."""
    return zlib.crc32(f"{first}\0{second}".encode())


def _attribute(attrs: Mapping[Any, Any], name: str) -> Any:
    if name == "per_template" and "threshold_rule" in attrs:
        return int(attrs["threshold_rule"] == "per_template")
    if name == "pair" and "first" in attrs:
        return pair_code(attrs["first"], attrs["second"])
    value: Any = attrs.get(name)
    return value if np.ndim(value) == 0 else None


def with_carried(dataset: xr.Dataset) -> xr.Dataset:
    """Add the variables that `dataset` lacks from its attributes, unless it joins several runs."""
    main, spanned, names = _CARRIED.get(dataset.attrs.get("kind", ""), ("", (), ()))
    if main not in dataset:
        return dataset
    sizes = {x: n for x, n in dataset[main].sizes.items() if x not in ("trial", "false_alarm")}
    if not sizes.keys() <= set(spanned):
        return dataset
    values = {name: _attribute(dataset.attrs, name) for name in names}
    return dataset.assign(
        {
            PREFIX + name: (tuple(sizes), np.full(tuple(sizes.values()), value))
            for name, value in values.items()
            if value is not None and PREFIX + name not in dataset
        }
    )


def setting(dataset: xr.Dataset, name: str) -> xr.Variable | None:
    """From the variable if it is there, else from the attributes."""
    if PREFIX + name in dataset.variables:
        return dataset.variables[PREFIX + name].to_base_variable().compute()
    value = _attribute(dataset.attrs, name)
    return None if value is None else xr.Variable((), value)


def uniform(dataset: xr.Dataset, name: str) -> Any:
    """The setting's one value, or None if it has several or is lost."""
    found = setting(dataset, name)
    values: Any = () if found is None else np.unique(found.values[~np.isnan(found.values)])
    return values[0].item() if len(values) == 1 else None


def condensed(variable: xr.Variable) -> xr.Variable:
    """`variable` without the dimensions along which it does not change. NaN matches anything."""
    for dim in variable.dims:
        axis = variable.get_axis_num(dim)
        high, low = (x.reduce(variable.values, axis) for x in (np.fmax, np.fmin))
        if np.array_equal(high, low, equal_nan=True):
            variable = xr.Variable([x for x in variable.dims if x != dim], high)
    return variable


def noise_of(dataset: xr.Dataset, joined: bool) -> tuple[xr.Variable, xr.Variable]:
    """S and T_SFT. `joined` says that `dataset` has dimensions that one run does not."""
    psd = setting(dataset, "psd")
    t_sft = setting(dataset, "t_sft")
    has_variables = {"run_psd", "run_t_sft"} <= dataset.variables.keys()
    if psd is not None and t_sft is not None and has_variables and not (psd <= 0).any():
        return condensed(psd), condensed(t_sft)
    if {"h0", "depth", "amplitude"} <= dataset.coords.keys() and (dataset["amplitude"] > 0).any():
        h0, depth, amplitude = (dataset[x].variable for x in ("h0", "depth", "amplitude"))
        h0 = h0.where(amplitude > 0)
        psd = (h0 * depth) ** 2
        t_sft = (amplitude * depth) ** 2
        if "amplitude" in h0.dims:
            psd = psd.max("amplitude")
            t_sft = t_sft.max("amplitude")
        return psd, t_sft
    if not {"psd", "t_sft"} <= dataset.attrs.keys():
        raise ValueError("the Dataset has lost its variables run_psd and run_t_sft; keep them")
    if joined:
        checks.warn(
            "these joined runs have no run_psd and run_t_sft, so h0 takes the first run's noise "
            "and T_SFT for all; keep those variables, or join results that were loaded one by one"
        )
    return xr.Variable((), dataset.attrs["psd"]), xr.Variable((), dataset.attrs["t_sft"])


def in_strain(amplitude: xr.Variable, psd: xr.Variable, t_sft: xr.Variable) -> dict[str, Any]:
    """`h0` and `depth` for values of h0 sqrt(T / S)."""
    amplitude = xr.Variable(amplitude.dims, amplitude.values)
    with np.errstate(divide="ignore"):
        h0 = (psd / t_sft) ** 0.5 * amplitude
        return {"h0": h0, "depth": (psd**0.5 / h0).transpose(*h0.dims)}
