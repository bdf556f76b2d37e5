"""Guards on xarray, which keep the programs that were written for earlier releases working.

Results are plain xarray objects, and `carried.py` says why most habits are safe with them. What is
left cannot go into a subclass, because `where`, `numpy.log` and many more return plain objects. So
`install` wraps six of xarray's own functions. A guard acts only on what carries our mark, which
`labels.py` sets; anything else goes to xarray untouched. Add no more guards.

"Guards on xarray" in docs/datasets.md lists what each does.
"""

import functools
import importlib
import importlib.util
import inspect
import json
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pftoolkit.support import checks
from pftoolkit.support.storage import carried
from pftoolkit.support.storage.labels import is_marked, is_result

_INEXACT_MATCHES = (None, "nearest", "pad", "ffill", "backfill", "bfill")
_TIDY_TRIALS = 'trials.drop_dims(["noise_trial", "psi_node"]).to_dataframe()'
# xarray blames a warning on the first caller whose file lies outside its own folder. With this for
# its file, a guard is passed over, and the warning reaches the user's line.
_AMONG_XARRAYS_FILES = str(Path(xr.__file__).with_name("<pftoolkit's guards.py>"))

Original = Callable[..., Any]


def install() -> None:
    """Wrap xarray's functions. Doing so again, as a reload does, changes nothing."""
    _wrap(xr.Dataset, "sel", _sel)  # a DataArray selects through this too
    _wrap(xr.Dataset, "to_dataframe", _to_dataframe)
    _wrap(xr.DataArray, "to_dataframe", _to_dataframe)
    _wrap(xr.Dataset, "to_netcdf", _to_netcdf)
    # Every way to join or merge goes through these two, which are not public.
    try:
        concat = importlib.import_module("xarray.structure.concat")
        merge = importlib.import_module("xarray.structure.merge")
        _wrap(concat, "_dataset_concat", _concat)
        _wrap(merge, "merge_collected", _merge)
    except (ImportError, AttributeError):
        checks.warn(
            f"pftoolkit cannot guard the joins of xarray {xr.__version__}, which may keep only the "
            "first result's noise and band; give concat coords='different' and compat='equals'"
        )


def _wrap(owner: Any, name: str, guard: Callable[..., Any]) -> None:
    """A method's guard sees only our results. A function's must look for them by itself."""
    original = getattr(owner, name)
    if hasattr(original, "is_guarded_by_pftoolkit"):
        return
    is_method = isinstance(owner, type)

    @functools.wraps(original)
    def guarded(*arguments: Any, **options: Any) -> Any:
        if not arguments or (is_method and not is_result(arguments[0])):
            return original(*arguments, **options)
        return guard(original, *arguments, **options)

    for function in (guarded, guard):
        function.__code__ = function.__code__.replace(co_filename=_AMONG_XARRAYS_FILES)
    guarded.is_guarded_by_pftoolkit = True  # type: ignore[attr-defined]
    setattr(owner, name, _OnResultsOnly(original, guarded) if is_method else guarded)


class _OnResultsOnly(NamedTuple):
    """A method that is xarray's very own on other objects, since some warnings count callers."""

    original: Any
    guarded: Any

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        is_foreign = instance is not None and not is_result(instance)
        return (self.original if is_foreign else self.guarded).__get__(instance, owner)


def _sel(
    original: Original,
    result: Any,
    /,
    indexers: Any = None,
    method: Any = None,
    tolerance: Any = None,
    drop: bool = False,
    **labels: Any,
) -> Any:
    """xarray takes `method=` for an option of `sel`, and so would return all of our methods."""
    is_option = isinstance(method, str | None) and method in _INEXACT_MATCHES
    if not is_option:
        if "method" not in result.coords:
            raise ValueError(
                f"this result has no methods to select {method!r} from; leave method= out"
            )
        spelling = method if isinstance(method, slice) else json.dumps(np.asarray(method).tolist())
        checks.warn(
            "method= is also an option of xarray's sel, which would select nothing here; "
            f'write .sel({{"method": {spelling}}}), which works on any xarray object'
        )
        along = result if "method" in result.dims else result.expand_dims("method")
        result = original(along, {"method": method}, drop=drop)
        method = None
    return original(result, indexers, method, tolerance, drop, **labels)


def _to_dataframe(original: Original, result: Any, /, *arguments: Any, **options: Any) -> Any:
    """xarray makes a column of every coordinate, and crosses every dimension with every other.

    The first would bury picked variables among settings. The second can fill the memory.
    """
    if isinstance(result, xr.Dataset) and {"trial", "noise_trial"} <= set(result.dims):
        n_bytes = 8 * len(result.variables) * math.prod(result.sizes.values())
        checks.fits_in_memory("a table of every pair of trials", n_bytes, f"use {_TIDY_TRIALS}")
    unasked = [x for x in carried.unasked_for(result) if is_marked(result.coords.variables[x])]
    return original(result.drop_vars(unasked), *arguments, **options)


def _to_netcdf(original: Original, result: xr.Dataset, /, *arguments: Any, **options: Any) -> Any:
    """The netCDF4 engine refuses complex numbers. SciPy's, which older xarrays use without it,
    cannot hold a seed."""
    is_chosen = len(arguments) > 2 or any(map(options.get, ("engine", "format", "auto_complex")))
    if not is_chosen:
        is_complex = any(variable.dtype.kind == "c" for variable in result.variables.values())
        if is_complex or importlib.util.find_spec("netCDF4") is None:
            options["engine"] = "h5netcdf"
    return original(result, *arguments, **options)


def _concat(original: Original, datasets: Iterable[Any], /, *arguments: Any, **options: Any) -> Any:
    """Under its coming defaults, `concat` gives every result the first one's coordinates."""
    datasets = list(datasets)
    if not any(map(is_result, datasets)) or not all(isinstance(x, xr.Dataset) for x in datasets):
        return original(datasets, *arguments, **options)

    datasets = _with_the_same_scalars(datasets)
    # Versions of xarray differ in whether they pass `coords` by name or by place.
    call = inspect.signature(original).bind(datasets, *arguments, **options)
    asked = call.arguments["coords"]
    if not (isinstance(asked, str) and asked in ("all", "different")):
        listed = asked if isinstance(asked, list | tuple | set) else []
        call.arguments["coords"] = [*listed, *_differing_coordinates(datasets)]
    return _without_stale_attributes(original(*call.args, **call.kwargs))


def _merge(
    original: Original, grouped: Mapping[Any, Any], /, *arguments: Any, **options: Any
) -> Any:
    """Two runs' variables can share a Dataset. xarray would refuse their settings, or keep one."""
    settled = {
        name: [(_agreed([variable for variable, _ in grouped[name]]), None)]
        for name in carried.NAMES.intersection(grouped)
        if len(grouped[name]) > 1
        and all(index is None and is_marked(variable) for variable, index in grouped[name])
    }
    return original({**grouped, **settled} if settled else grouped, *arguments, **options)


def _with_the_same_scalars(results: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """Each with the settings and scalar coordinates that any has, so that none takes another's."""
    results = [carried.as_coordinates(x) if is_result(x) else x for x in results]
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


def _differing_coordinates(results: Sequence[xr.Dataset]) -> list[Hashable]:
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


def _without_stale_attributes(joined: xr.Dataset) -> xr.Dataset:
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


def _agreed(settings: Sequence[xr.Variable]) -> xr.Variable:
    """One setting as several aligned variables have it. It is unknown if they disagree anywhere."""
    merged, *others = settings
    for other in others:
        if merged.equals(other):
            continue
        if (merged.notnull() & other.notnull() & (merged != other)).any():
            return carried.unknown_like(merged)
        merged = merged.fillna(other)
    return merged
