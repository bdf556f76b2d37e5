"""Joining runs: side by side along new dimensions, or end to end as one."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pftoolkit.montecarlo.variations import NAMES as VARIED
from pftoolkit.support.storage import carried, labels

_TRIAL_DIMS = "trial", "noise_trial"
# Attributes that pooled runs may differ in, or that a selection leaves stale.
_FREE = {"seed", "seeds", "n_trials", "n_noise_trials", "pftoolkit_version", "format_version"}
_FREE |= {"methods", "declinations", "amplitudes", "strains", "method_settings"}
_INJECTED_AND_ESTIMATED = "psi", "cos_iota"
_POOLED = -1  # in place of a seed
# Thresholds from the same data differ by less than this fraction between machines.
_ROUNDING = 1e-3


class _KindOfRun(NamedTuple):
    """A result that has trials to pool."""

    name: str
    made_by: str
    variables: tuple[str, ...]
    trial_dims: tuple[str, ...]


_SIMULATION = _KindOfRun("trials", "simulate", ("statistic", "noise_statistic"), _TRIAL_DIMS)
_CAMPAIGN = _KindOfRun("injections", "injection_campaign", ("statistic", "threshold"), ("trial",))


def sweep(
    function: Callable[..., xr.Dataset | xr.DataArray | float | dict[str, float]],
    /,
    **axes: Iterable[object] | Mapping[str, object],
) -> xr.Dataset | xr.DataArray:
    """Call `function` with every combination of values, and stack the results along them.

    Args:
        function: a function that takes the axes' names as keywords. It returns a Dataset, a
            DataArray, a number, or a dict of numbers as `search_cost` does.
        **axes: the values of each argument, in the units that `function` expects. A dict
            gives labels to values that are not numbers or text.

    Returns:
        The results as one Dataset or DataArray, with a new dimension for each axis. Where
        their grids or variables differ, they are padded with NaN. If `psi` or `cos_iota` is
        swept, the variable of that name becomes `estimated_psi` or `estimated_cos_iota`.

    Example:
        >>> def curves(n_sfts):
        ...     run = pf.Observation.contiguous("H1", n_sfts)
        ...     return pf.predict_efficiency(run, 0.5, [1, 2, 3, 4, 6], "circular")
        >>> pf.sensitivity(pf.sweep(curves, n_sfts=[168, 336]))["h0"].dims
        ('n_sfts', 'method', 'declination')
    """
    if not callable(function) or not axes:
        raise ValueError("sweep takes a function and its values, as in sweep(f, n_sfts=[1, 2])")
    points = {name: _labelled_values(name, values) for name, values in axes.items()}
    results: list[Any] = []
    for point in itertools.product(*(values for _, values in points.values())):
        result = function(**dict(zip(points, point, strict=True)))
        if isinstance(result, numbers.Number | np.bool_):
            result = xr.DataArray(result)
        elif isinstance(result, dict) and all(map(np.isscalar, result.values())):
            result = labels.completed(_as_dataset(result))
        if not isinstance(result, xr.Dataset | xr.DataArray):
            raise ValueError(
                "function must return a Dataset, a DataArray, a number or a dict of numbers, got "
                f"{result!r}"
            )
        results.append(_without(result, points))
        _check_meaning_of_h0(results[0], results[-1])
        _check_alike(results[0], results[-1], variables=False)
    results = _padded(results)
    for name, (coordinate, values) in reversed(points.items()):
        groups = (results[i : i + len(values)] for i in range(0, len(results), len(values)))
        results = [_stacked(group, name).assign_coords({name: coordinate}) for group in groups]
    (stacked,) = results
    if "declination" in points and "declination_deg" in stacked.coords:
        degrees = stacked["declination_deg"].variable
        along = carried.condensed(degrees).set_dims({"declination": stacked.sizes["declination"]})
        stacked.coords["declination_deg"] = along.dims, along.values, degrees.attrs
    return stacked


def _as_dataset(numbers_by_name: dict[str, Any]) -> xr.Dataset:
    """A count that is too large for 64 bits, as that of templates can be, becomes a float."""
    return xr.Dataset(
        {
            name: float(number) if np.asarray(number).dtype == object else number
            for name, number in numbers_by_name.items()
        }
    )


def _labelled_values(name: str, values: Any) -> tuple[xr.Variable, list[Any]]:
    """The coordinate that labels the values of one swept argument, and those values."""
    if isinstance(values, str) or not hasattr(values, "__iter__") or not getattr(values, "ndim", 1):
        raise ValueError(f"{name} must be a list of values to sweep, got {values!r}")
    attrs = {}
    if isinstance(values, Mapping):
        names = list(values)
        values = list(values.values())
    else:
        names = values = [x.item() if isinstance(x, xr.DataArray) else x for x in values]
        if values and all(hasattr(x, "to_value") for x in values):
            unit = "rad" if name == "declination" else values[0].unit
            names = [x.to_value(unit) for x in values]
            attrs = {"units": str(unit)}
    if not all(isinstance(x, numbers.Real | np.bool_ | np.datetime64) for x in names):
        names = [str(getattr(x, "name", getattr(x, "__name__", x))) for x in names]
    if not names or len(set(names)) < len(names):
        raise ValueError(
            f"{name} needs values with distinct labels, got {names}; a dict gives them"
        )
    return xr.Variable(name, np.array(names), attrs), values


def _without(result: Any, names: Iterable[str]) -> Any:
    """`result` less its own single labels along the dimensions to be made."""
    for name in names:
        if name in _INJECTED_AND_ESTIMATED and name in getattr(result, "data_vars", ()):
            result = result.rename_vars({name: f"estimated_{name}"})
        if result.sizes.get(name, 1) > 1 or name in getattr(result, "data_vars", ()):
            raise ValueError(f"the results already hold {name!r}; give the axis another name")
        result = result.squeeze(name) if name in result.dims else result
        if name in result.coords and result[name].ndim:
            raise ValueError(f"the results already hold {name!r}; give the axis another name")
        result = result.drop_vars(name, errors="ignore")
    return result


def _check_alike(first: Any, other: Any, *, variables: bool = True) -> None:
    if odd := set(first.dims) ^ set(other.dims):
        raise ValueError(
            f"only some of the results have the dimension {min(odd, key=str)!r}; "
            "make them all with the same arguments but the swept ones"
        )
    if variables and (odd := set(first.variables) ^ set(other.variables)):
        raise ValueError(
            f"only some of the results have the variable {min(odd, key=str)!r}; "
            "make them all with the same arguments but the seed"
        )


def _check_meaning_of_h0(first: Any, other: Any) -> None:
    """In trials, `h0` is the estimate if there is one, and otherwise the injected strain."""
    is_coordinate = any("h0" in result.coords for result in (first, other))
    if is_coordinate and any("h0" in getattr(x, "data_vars", ()) for x in (first, other)):
        raise ValueError(
            "h0 is the injected strain in some of the results and an estimate in others; give "
            "them all the same estimates=, or return them with drop_vars('h0')"
        )


def _padded(results: list[Any]) -> list[Any]:
    """The results with the same variables, and one length along each dimension without labels."""
    if isinstance(results[0], xr.Dataset):
        every = {name: x for result in results for name, x in result.data_vars.variables.items()}
        for i, result in enumerate(results):
            absent = {name: x for name, x in every.items() if name not in result.variables}
            blanks = {
                name: (x.dims, np.full([result.sizes[dim] for dim in x.dims], np.nan), x.attrs)
                for name, x in absent.items()
            }
            results[i] = result.assign(blanks)
    for dim in (dim for dim in results[0].dims if dim not in results[0].indexes):
        longest = max(x.sizes[dim] for x in results)
        results = [
            x
            if x.sizes[dim] == longest
            else x.pad({dim: (0, longest - x.sizes[dim])}, keep_attrs=True)
            for x in results
        ]
    return results


def _stacked(group: list[Any], name: str) -> Any:
    options: dict[str, Any] = {"data_vars": "all"} if isinstance(group[0], xr.Dataset) else {}
    options |= {"coords": "different", "compat": "equals", "join": "outer"}
    return xr.concat(group, name, combine_attrs="drop_conflicts", **options)


def pool(runs: Sequence[xr.Dataset] | xr.Dataset) -> xr.Dataset:
    """Join runs that differ in their seeds alone, as one run with all their trials.

    Args:
        runs: a list of results of `simulate` or of `injection_campaign`, which may differ
            in length. Or one `sweep` of them along `seed`.

    Returns:
        A Dataset with the variables of one run, and the trials of all.

    Example:
        >>> day = pf.Observation.contiguous("H1", 48)
        >>> pf.pool([pf.simulate(day, 0.5, 3, seed=seed) for seed in (1, 2)]).sizes["trial"]
        6000
    """
    if isinstance(runs, xr.Dataset):
        if "seed" not in runs.dims:
            raise ValueError("pool takes a list of runs, or a sweep along seed")
        runs = [runs.isel(seed=i, drop=True) for i in range(runs.sizes["seed"])]
    if not (runs := list(runs)):
        raise ValueError("runs is empty; give results of simulate or injection_campaign")
    is_campaign = "threshold" in getattr(runs[0], "data_vars", ())
    kind = _CAMPAIGN if is_campaign else _SIMULATION
    for run in runs:
        labels.require("each of runs", run, kind.variables, kind.made_by)
        if lost := [dim for dim in kind.trial_dims if dim not in run.dims]:
            raise ValueError(f"each of runs must keep its dimension {lost[0]}")
    runs = [carried.as_coordinates(run) for run in runs]
    first = runs[0]
    seeds = [seed for run in runs for seed in _seeds(run)]
    if shared := [seed for seed in seeds if seeds.count(seed) > 1]:
        raise ValueError(f"two runs share the seed {shared[0]}, and so their trials; change one")
    runs = [_matched(first, run) for run in runs]
    joined = dict(first.data_vars.variables)
    for name, variable in joined.items():
        if dim := next((dim for dim in _TRIAL_DIMS if dim in variable.dims), None):
            joined[name] = xr.Variable.concat([run.variables[name] for run in runs], dim)
    counts = {f"n_{dim}s": sum(run.sizes[dim] for run in runs) for dim in kind.trial_dims}
    attrs = {name: x for name, x in first.attrs.items() if name != "seed"}
    coords = {
        name: x for name, x in first.coords.variables.items() if not set(x.dims) & set(_TRIAL_DIMS)
    }
    if "run_seed" in coords:
        coords["run_seed"] = xr.full_like(coords["run_seed"].compute(), _POOLED)
    return labels.labelled(kind.name, joined, coords, attrs | counts | {"seeds": str(seeds)})


def _seeds(run: xr.Dataset) -> list[int]:
    found = carried.setting(run, "seed")
    seeds = set() if found is None else {int(x) for x in np.unique(found.values) if x == x}
    if _POOLED in seeds or not seeds:
        if "seeds" not in run.attrs:
            raise ValueError("a run has lost its seed, so it could repeat another; keep run_seed")
        seeds |= {int(word) for word in run.attrs["seeds"].strip("[]").split(",")}
    return sorted(seeds - {_POOLED})


def _matched(first: xr.Dataset, run: xr.Dataset) -> xr.Dataset:
    """`run` in the order of `first`; refuses it if it is of another experiment."""

    def require(name: Any, ours: Any, theirs: Any, agree: bool) -> None:
        if not agree:
            shown = [
                np.unique(x).tolist() if isinstance(x, np.ndarray) else x for x in (ours, theirs)
            ]
            raise ValueError(
                f"the runs differ in {name}: {shown[0]} and {shown[1]}; "
                "pooled runs may differ only in their seeds, so join these with xarray.concat"
            )

    _check_alike(first, run)
    for name, index in first.indexes.items():
        if name not in _TRIAL_DIMS and not index.equals(theirs := run.indexes.get(name, index[:0])):
            require(name, index.tolist(), theirs.tolist(), sorted(index) == sorted(theirs))
            run = run.sel({name: index})
    for name, variable in first.coords.variables.items():
        if name != "run_seed" and not set(variable.dims) & set(_TRIAL_DIMS):
            other = run.variables[name].transpose(*variable.dims)
            label = str(name).removeprefix(carried.PREFIX)
            require(label, variable.values, other.values, variable.equals(other))
    for name in sorted({*first.attrs.keys() & run.attrs.keys(), *VARIED} - _FREE, reverse=True):
        ours = first.attrs.get(name, "none")
        theirs = run.attrs.get(name, "none")
        require(name, ours, theirs, np.array_equal(ours, theirs))
    if "threshold" in first.data_vars:
        ours, theirs = (x["threshold"].values for x in (first, run))
        require("threshold", ours, theirs, np.allclose(ours, theirs, rtol=_ROUNDING, atol=0))
    ours, theirs = (labels.method_settings(x) for x in (first, run))
    for name in ours.keys() & theirs.keys() & set(np.ravel(first["method"])):
        require(f"the method {name!r}", ours[name], theirs[name], ours[name] == theirs[name])
    return run
