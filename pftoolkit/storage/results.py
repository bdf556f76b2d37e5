"""xarray's own classes, less the traps that our dimensions would set in them."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit import checks
from pftoolkit.storage import carried

_INEXACT_MATCHES = (None, "nearest", "pad", "ffill", "backfill", "bfill")
TIDY_TRIALS = 'trials.drop_dims(["noise_trial", "psi_node"]).to_dataframe()'


class _SelectsMethods:
    __slots__ = ()

    def sel(
        self: Any,
        indexers: Mapping[Any, Any] | None = None,
        method: Any = None,
        tolerance: Any = None,
        drop: bool = False,
        **indexers_kwargs: Any,
    ) -> Any:
        """xarray's `sel`, in which `method=` may also name the methods to select."""
        chosen = self
        if not (isinstance(method, str | None) and method in _INEXACT_MATCHES):
            if "method" not in self.coords:
                raise ValueError(f"this result has no methods to select {method!r} from")
            spelling = json.dumps({"method": np.asarray(method).tolist()})
            checks.warn(
                "method= is also an option of xarray's sel, which would select nothing here; "
                f"write .sel({spelling}), which works on any xarray object"
            )
            along = self if "method" in self.dims else self.expand_dims("method")
            chosen = along.sel({"method": method}, drop=drop)
            method = None
        plain: Any = super(_SelectsMethods, chosen)
        return plain.sel(indexers, method, tolerance, drop, **indexers_kwargs)


class DataArray(_SelectsMethods, xr.DataArray):  # type: ignore[misc]
    __slots__ = ()


class Dataset(_SelectsMethods, xr.Dataset):  # type: ignore[misc]
    __slots__ = ()

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        # Under its newer defaults, concat builds its result with the first run's h0 and depth.
        if {"h0", "depth", "amplitude"} <= self.coords.keys() and "run_psd" in self:
            noise = carried.noise_of(self, joined=False)
            if not {dim for x in noise for dim in x.dims} <= set(self["h0"].dims):
                for name, values in carried.in_strain(self["amplitude"].variable, *noise).items():
                    self.coords[name] = values.dims, values.data, self[name].attrs

    def __getitem__(self, key: Any) -> Any:
        item = super().__getitem__(key)
        if type(item) is xr.DataArray:
            object.__setattr__(item, "__class__", DataArray)
        return item

    def to_dataframe(self, dim_order: Any = None) -> Any:
        """xarray's `to_dataframe`, which crosses every dimension with every other."""
        if {"trial", "noise_trial"} <= set(self.dims):
            n_bytes = 8 * len(self.variables) * math.prod(self.sizes.values())
            checks.fits_in_memory("a table of every pair of trials", n_bytes, f"use {TIDY_TRIALS}")
        return super().to_dataframe(dim_order)

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:  # type: ignore[override]
        """xarray's `to_netcdf`, with an engine that takes complex numbers if there are any."""
        is_open = len(arguments) < 5 and not options.keys() & {"format", "auto_complex"}
        if is_open and any(x.dtype.kind == "c" for x in self.variables.values()):
            options.setdefault("engine", "h5netcdf")
        return super().to_netcdf(*arguments, **options)


def as_result(dataset: xr.Dataset) -> xr.Dataset:
    result = dataset.copy()
    object.__setattr__(result, "__class__", Dataset)
    return result
