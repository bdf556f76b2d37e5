"""Laying results out on the dimensions of the trials or curves that they came from."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage import carried, labels

CURVE_DIMS = ("method", "declination", "amplitude")
BOUNDS = ("", "_lower", "_upper")
_NO_NOISE = {"noise_level": "not stated"}
# The amplitude of a given strain has only 12 digits, so the noise that it implies varies a little.
_ROUNDING_OF_AMPLITUDES = 1e-10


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
    if not states_noise(source):
        rule = {**rule, **_NO_NOISE}
    elif "amplitude" in coords and (kind != "comparison" or given_h0 is not None):
        coords |= Noise.of(source, is_joined(frame)).in_strain(coords["amplitude"])
    if given_h0 is not None and "h0" in coords:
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


# From the paper's amplitude h0 sqrt(T / S) to strain, with the noise that a result carries.


def states_noise(result: xr.Dataset) -> bool:
    """False for a user's own trials that give no noise level, and for the curves made from them.

    Any other curves once had one, so losing it is an error.
    """
    if "efficiency" in result:
        return "noise_level" not in result.attrs
    return bool({"run_psd", "depth", "psd"} & {*result.coords, *result.attrs})


class Noise(NamedTuple):
    """S and T_SFT, along the dimensions on which joined runs differ in them."""

    psd: xr.Variable
    t_sft: xr.Variable

    @classmethod
    def of(cls, result: xr.Dataset, is_joined: bool) -> "Noise":
        """`is_joined` says that `result` has dimensions that one run does not."""
        if noise := _from_settings(result) or _from_h0_and_depth(result):
            return noise
        if not {"psd", "t_sft"} <= result.attrs.keys():
            raise ValueError(
                "the Dataset has lost its coordinates run_psd and run_t_sft, or mixes runs that "
                "differ in them, so h0 is unknown; keep them, and join runs with xarray.concat"
            )
        if is_joined:
            checks.warn(
                "these joined runs have no run_psd and run_t_sft, so h0 takes the first run's "
                "noise and T_SFT for all; keep those coordinates, or join results that were "
                "loaded one by one"
            )
        return cls(xr.Variable((), result.attrs["psd"]), xr.Variable((), result.attrs["t_sft"]))

    def in_strain(self, amplitude: xr.Variable) -> dict[str, xr.Variable]:
        """`h0` and `depth` for values of h0 sqrt(T / S)."""
        amplitude = xr.Variable(amplitude.dims, amplitude.values)
        with np.errstate(divide="ignore"):
            h0 = (self.psd / self.t_sft) ** 0.5 * amplitude
            return {"h0": h0, "depth": (self.psd**0.5 / h0).transpose(*h0.dims)}


def _from_settings(result: xr.Dataset) -> Noise | None:
    if not {"run_psd", "run_t_sft"} <= result.coords.keys():
        return None
    psd = carried.condensed(result.variables["run_psd"].compute())
    t_sft = carried.condensed(result.variables["run_t_sft"].compute())
    is_lost = (psd <= 0).any() or (t_sft <= 0).any()
    return None if is_lost else Noise(psd, t_sft)


def _from_h0_and_depth(result: xr.Dataset) -> Noise | None:
    """A mean over declination drops the settings, but leaves these two, which hold as much."""
    if not {"h0", "depth", "amplitude"} <= result.coords.keys():
        return None
    amplitude = result["amplitude"].variable.to_base_variable()
    if not (amplitude > 0).any():
        return None
    depth = result["depth"].variable.where(amplitude > 0)
    psd = carried.condensed((result["h0"].variable * depth) ** 2, _ROUNDING_OF_AMPLITUDES)
    t_sft = carried.condensed((amplitude * depth) ** 2, _ROUNDING_OF_AMPLITUDES)
    # `interp` draws straight lines through the depth, which goes as one over the amplitude.
    if set(amplitude.dims) & set(t_sft.dims):
        return None
    if set(amplitude.dims) & set(psd.dims):
        raise ValueError(
            "h0 and depth say that the noise differs along amplitude; join such runs along a new "
            "dimension"
        )
    return Noise(psd, t_sft)
