"""Bringing a stored result of an earlier format up to the current one."""

import numpy as np
import xarray as xr

from pftoolkit.storage import labels

# What the settings that format 2 added were before they could be chosen.
FORMER_DEFAULTS = {"rank": "snr", "window": "rectangular"}


def migrated(dataset: xr.Dataset) -> xr.Dataset:
    """Nothing that was stored changes, but the format's stamp."""
    if dataset.attrs["format_version"] == 1:
        dataset = dataset.assign_attrs(format_version=2)
        if dataset.attrs.get("kind") == "trials":
            dataset.attrs.setdefault("window", FORMER_DEFAULTS["window"])
        if "strain" in dataset and "sft" in dataset.dims and "window_taper" in dataset.attrs:
            is_known = dataset.attrs.get("window") != "unknown"
            taper = dataset.attrs["window_taper"] if is_known else np.nan
            dataset = dataset.assign_coords(taper=("sft", np.full(dataset.sizes["sft"], taper)))
        return labels.completed(dataset)
    return labels.as_result(dataset)
