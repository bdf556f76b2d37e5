"""Settings that later steps compute or label with, held as coordinates so that they travel.

They are named `run_psd`, `run_veto` and so on. Arithmetic, `clip`, `where` and their like leave
coordinates alone, a variable that is picked from a Dataset takes them along, and `concat` keeps
each result's own. Attributes would not do, since a join keeps only the first result's.
"""

import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pftoolkit.support import checks

PREFIX = "run_"
# The long name of a setting is that of its quantity, followed by this.
LONG_NAME_ENDING = ", a setting of the run"
# In place of a number that a result has lost. NaN would not do: it pads grids that differ.
UNKNOWN = -1
# Interpolating a constant changes it by less than this fraction.
_ROUNDING = 1e-13


class _Layout(NamedTuple):
    """What one kind of result carries.

    Attributes:
        scalars: settings that have no dimension until results that differ in them are joined.
        spread: settings that are repeated along the dimensions of the variable `main`. They
            survive a selection with `drop=True`, which drops whatever it makes a scalar.
        dims: the dimensions that `main` has in one run, less those of its trials.
    """

    scalars: tuple[str, ...] = ()
    spread: tuple[str, ...] = ()
    main: str = ""
    dims: tuple[str, ...] = ("method", "declination", "amplitude")


_NOISE = ("psd", "t_sft")
_RUN = (*_NOISE, "n_sfts")
_CURVES = (*_RUN, "false_alarm", "per_template")
_SEARCH = ("veto", "median_bins", "coherence", "n_templates", "keep", "ranges")
_EPOCH = ("reference_time",)
_LAYOUTS = {
    "trials": _Layout(spread=(*_RUN, "seed"), main="statistic"),
    "injections": _Layout(spread=(*_RUN, "seed"), main="statistic"),
    "efficiency": _Layout(spread=_CURVES, main="efficiency"),
    "prediction": _Layout(spread=_CURVES, main="efficiency"),
    "sensitivity": _Layout(spread=(*_CURVES, "efficiency"), main="amplitude"),
    "comparison": _Layout(spread=(*_CURVES, "pair"), main="difference"),
    "candidates": _Layout(_SEARCH, spread=_EPOCH, main="snr", dims=("candidate",)),
    "follow_up": _Layout(
        (*_SEARCH, "fit", "timing_model"), spread=_EPOCH, main="two_f", dims=("candidate",)
    ),
    "upper_limits": _Layout(spread=("confidence",), main="h0", dims=("region", "band", "source")),
    "atlas": _Layout(("confidence",)),
    "posterior": _Layout(spread=("confidence",), main="log_odds", dims=("source",)),
    "search": _Layout(_EPOCH),
    "estimate": _Layout(_EPOCH),
    "sfts": _Layout(("t_sft", "detector_definitions")),
}
# By kind, variables that a whole result has and that a user who picks a few would not all pick.
_WHOLE_RESULT = {
    "trials": ("statistic", "injected_frequency_offset", "template_psi"),
    "injections": ("statistic", "threshold", "injected_phase"),
    "efficiency": ("efficiency_lower", "efficiency_upper", "threshold"),
    "prediction": ("efficiency_lower", "efficiency_upper", "threshold"),
    "sensitivity": ("amplitude_lower", "amplitude_upper", "h0", "depth"),
    "comparison": ("difference", "difference_lower", "difference_upper"),
    "candidates": ("significance", "consistent_snr", "mirror_ra", "on_line"),
    "follow_up": ("survived", "origin", "spindown_error", "psi_error"),
    "upper_limits": ("h0_circular", "loudest_snr", "vetoed_fraction"),
}
NAMES = frozenset(
    PREFIX + name for layout in _LAYOUTS.values() for name in layout.scalars + layout.spread
)


def pair_code(first: str, second: str) -> int:
    """A checksum of two methods' names, which tells whether a comparison is still of those."""
    return zlib.crc32(f"{first}\0{second}".encode())


def attribute_for(name: str) -> str:
    """The attribute that holds a setting in the result of one run."""
    return {"per_template": "threshold_rule", "pair": "first"}.get(name, name)


def _from_attributes(attrs: Mapping[Any, Any], name: str) -> Any:
    value = attrs.get(attribute_for(name))
    if value is None or np.ndim(value):
        return None
    if name == "per_template":
        return int(value == "per_template")
    return pair_code(value, attrs["second"]) if name == "pair" else value


def with_carried(dataset: xr.Dataset) -> xr.Dataset:
    """Add the settings that `dataset` lacks from its attributes, unless it joins several runs."""
    layout = _LAYOUTS.get(dataset.attrs.get("kind", ""), _Layout())
    sizes_by_name: dict[str, Mapping[Any, int]] = {name: {} for name in layout.scalars}
    if layout.main in dataset:
        all_sizes = dataset[layout.main].sizes
        sizes = {dim: n for dim, n in all_sizes.items() if dim not in ("trial", "false_alarm")}
        if not sizes.keys() <= set(layout.dims):
            return dataset
        sizes_by_name |= dict.fromkeys(layout.spread, sizes)

    added = {}
    for name, own_sizes in sizes_by_name.items():
        value = _from_attributes(dataset.attrs, name)
        if value is not None and PREFIX + name not in dataset.variables:
            added[PREFIX + name] = (tuple(own_sizes), np.full(tuple(own_sizes.values()), value))
    return dataset.assign_coords(added)


def as_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """`dataset` with any settings that are data variables, as in format 2, made coordinates."""
    names = NAMES.intersection(dataset.data_vars)
    for name in _NOISE:
        if PREFIX + name in names and not _is_confirmed(dataset, name):
            checks.warn(
                f"{PREFIX}{name} is a data variable, which arithmetic may have changed, and the "
                f"attribute {name} does not confirm it; check it before you trust h0"
            )
    settings = {name: dataset.variables[name].compute() for name in sorted(names)}
    return dataset.drop_vars(names).assign_coords(settings) if names else dataset


def _is_confirmed(dataset: xr.Dataset, name: str) -> bool:
    """Whether a setting of the noise agrees anywhere with what arithmetic leaves alone."""
    values = dataset[PREFIX + name]
    if np.any(values == dataset.attrs.get(name)):
        return True
    # A campaign has no attribute psd, but h0 times the depth is sqrt(S).
    if name != "psd" or not {"h0", "depth"} <= dataset.coords.keys():
        return False
    psd = (dataset["h0"].where(dataset["h0"] > 0) * dataset["depth"]) ** 2
    return bool(np.any(abs(values - psd) < _ROUNDING * psd))


def unknown_like(variable: xr.Variable) -> xr.Variable:
    """A scalar that stands for a lost setting: `UNKNOWN`, or empty text."""
    return xr.Variable((), "" if variable.dtype.kind in "OUT" else UNKNOWN, variable.attrs)


def setting(dataset: xr.Dataset, name: str) -> xr.Variable | None:
    """From the coordinate if it is there, else from the attributes."""
    if PREFIX + name in dataset.variables:
        return dataset.variables[PREFIX + name].to_base_variable().compute()
    value = _from_attributes(dataset.attrs, name)
    return None if value is None else xr.Variable((), value)


def uniform(dataset: xr.Dataset, name: str) -> Any:
    """A numerical setting's one value, or None if it has several or is lost."""
    found = setting(dataset, name)
    if found is None or (found := condensed(found)).ndim:
        return None
    return found.values.item() if found > UNKNOWN else None


def condensed(variable: xr.Variable, rounding: float = _ROUNDING) -> xr.Variable:
    """`variable` without the dimensions along which it does not change. NaN matches anything."""
    # Joined runs with different grids fill different amplitudes. Any other dimension would then
    # seem not to matter, and the runs' values would end up along the amplitude.
    dims = sorted(variable.dims, key=lambda dim: dim != "amplitude")
    for dim in dims if variable.size else ():
        axis = variable.get_axis_num(dim)
        high = np.fmax.reduce(variable.values, axis)
        low = np.fmin.reduce(variable.values, axis)
        tolerance = rounding if variable.dtype.kind == "f" else 0
        if not np.any(high - low > tolerance * np.abs(high)):
            variable = xr.Variable([other for other in variable.dims if other != dim], high)
    return variable


def unasked_for(result: xr.Dataset | xr.DataArray) -> list[str]:
    """The settings that only came along with picked variables, and that tell no rows apart."""
    if isinstance(result, xr.Dataset):
        signs = _WHOLE_RESULT.get(result.attrs.get("kind", ""))
        if signs is not None and all(name in result for name in signs):
            return []
    names = NAMES.intersection(result.coords).difference(result.dims)
    return [name for name in sorted(names) if np.unique(result[name]).size <= 1]


def epoch_of(*arguments: Any) -> float | None:
    """The reference time that arguments such as `candidate["frequency"]` bring along, if any."""
    epochs: set[float | None] = set()
    for argument in arguments:
        if isinstance(argument, list | tuple):
            epochs.add(epoch_of(*argument))
        elif isinstance(argument, xr.DataArray) and "run_reference_time" in argument.coords:
            epochs.update(np.unique(argument["run_reference_time"]).tolist())
    known = [epoch for epoch in epochs if epoch is not None]
    if len(known) > 1 or UNKNOWN in known:
        raise ValueError(
            "the frequency and spin-downs are from results with different reference times; "
            "say which holds with reference_time="
        )
    return known[0] if known else None
