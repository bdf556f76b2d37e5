"""Bringing a stored result of an earlier format up to the current one."""

import numpy as np
import xarray as xr

from pftoolkit.storage import carried, labels

# What the settings that format 2 added were before they could be chosen.
FORMER_DEFAULTS = {"rank": "snr", "window": "rectangular"}


def migrated(dataset: xr.Dataset) -> xr.Dataset:
    """No stored value changes. Settings become coordinates, and the format's stamp is renewed."""
    version = dataset.attrs["format_version"]
    if version == labels.FORMAT_VERSION:
        return dataset
    dataset = dataset.assign_attrs(format_version=labels.FORMAT_VERSION)
    if version == 1:
        dataset = _with_windows(dataset)
    return labels.completed(carried.as_coordinates(dataset))


def _with_windows(dataset: xr.Dataset) -> xr.Dataset:
    """Format 2 began to record the window of trials, and that of each SFT."""
    if dataset.attrs.get("kind") == "trials":
        dataset.attrs.setdefault("window", FORMER_DEFAULTS["window"])
    if "strain" in dataset and "sft" in dataset.dims and "window_taper" in dataset.attrs:
        is_known = dataset.attrs.get("window") != "unknown"
        taper = dataset.attrs["window_taper"] if is_known else np.nan
        dataset = dataset.assign_coords(taper=("sft", np.full(dataset.sizes["sft"], taper)))
    return dataset
