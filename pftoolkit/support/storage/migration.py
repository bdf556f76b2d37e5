"""Bringing a stored result of an earlier format up to the current one."""

import ast
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.support.storage import carried, labels

# What the settings that format 2 added were before they could be chosen.
_FORMER_DEFAULTS = {"rank": "snr", "window": "rectangular"}
# What every follow-up refined before that could be chosen.
_FITTED_BEFORE_FORMAT_5 = "frequency ra dec spindown"
# Settings that are worked out anew for a store of format 1.
_DERIVED = ("method_settings", "summation", "median_bins", "n_sfts", "first_start", "n_templates")
# Settings that the same call can now give otherwise, since tables, barycentric times and arrays of
# weights are read correctly. The last begins the name of each method's fingerprint.
READ_OTHERWISE_SINCE_FORMAT_2 = (
    "veto",
    "sky",
    "n_templates",
    "reference_time",
    "orbits",
    "method ",
)
# Some banks are now laid out otherwise, which changes these settings and the fingerprints. The
# digest is of the bins that the bank reads.
_FROM_THE_LAYOUT = ("n_templates", "frequency_range", "summation", "sfts_digest", "method ")
# A layout has equal margins on both sides of the band, so two middles agree to this many Hz.
_SAME_MIDDLE = 1e-9


def migrated(dataset: xr.Dataset) -> xr.Dataset:
    """No stored value changes. Settings become coordinates, and the format's stamp is renewed."""
    version = dataset.attrs["format_version"]
    if version == labels.FORMAT_VERSION:
        return labels.marked(dataset)
    dataset = dataset.assign_attrs(format_version=labels.FORMAT_VERSION)
    if version == 1:
        dataset = _with_windows(dataset)
    if dataset.attrs.get("kind") == "follow_up":
        dataset.attrs.setdefault("fit", _FITTED_BEFORE_FORMAT_5)
    return labels.completed(carried.as_coordinates(dataset))


def _with_windows(dataset: xr.Dataset) -> xr.Dataset:
    """Format 2 began to record the window of trials, and that of each SFT."""
    if dataset.attrs.get("kind") == "trials":
        dataset.attrs.setdefault("window", _FORMER_DEFAULTS["window"])
    if "strain" in dataset and "sft" in dataset.dims and "window_taper" in dataset.attrs:
        is_known = dataset.attrs.get("window") != "unknown"
        taper = dataset.attrs["window_taper"] if is_known else np.nan
        dataset = dataset.assign_coords(taper=("sft", np.full(dataset.sizes["sft"], taper)))
    return dataset


def as_asked_now(stored: Mapping[str, Any], asked: Mapping[str, Any]) -> dict[str, Any]:
    """An older store's settings, with those of `asked` where only the release makes them differ."""
    if stored["format_version"] >= asked["format_version"]:
        return dict(stored)
    alike = ["format_version"]
    if stored["format_version"] == 1:
        alike += _DERIVED
        added = _FORMER_DEFAULTS.keys() - stored.keys()
        alike += [name for name in added if asked.get(name) == _FORMER_DEFAULTS[name]]
    # A table's bands were once recorded in the order of its rows.
    if _sorted_bands(stored.get("veto", "[]")) == _sorted_bands(asked.get("veto", "[]")):
        alike.append("veto")
    return {**stored, **{name: asked.get(name) for name in alike}}


def is_revised(stored: Mapping[str, Any], asked: Mapping[str, Any]) -> bool:
    """Whether a search's store was begun with another revision of its sums."""
    return stored.get("store_revision") != asked.get("store_revision")


def differs_in_layout_alone(
    stored: Mapping[str, Any], asked: Mapping[str, Any], differences: Iterable[str]
) -> bool:
    """Whether an older store may be of the same call, with its bank laid out as it was then."""
    is_older = stored["format_version"] < 5 or is_revised(stored, asked)
    if not is_older or not all(name.startswith(_FROM_THE_LAYOUT) for name in differences):
        return False
    old, new = (sum(ast.literal_eval(x["frequency_range"])) / 2 for x in (stored, asked))
    return abs(old - new) < _SAME_MIDDLE


def differs_in_two_levels_alone(stored: Mapping[str, Any], differences: Iterable[str]) -> bool:
    """Whether it may be of the same call, from a release whose positions shared more weights."""
    release = [int(number) for number in stored["pftoolkit_version"].split(".")[:2]]
    is_shared_more = release < [0, 4] and "two_level" in stored.get("summation", "")
    return is_shared_more and all(name.startswith("method ") for name in differences)


def differs_in_sums_alone(
    stored: Mapping[str, Any], asked: Mapping[str, Any], differences: Collection[str]
) -> bool:
    """Whether revised sums explain the differences. No revision turns a sum into a direct one."""
    is_in_levels = "two_level" in asked.get("summation", "")
    from_sums = ("method ", "summation") if is_in_levels else ("method ",)
    are_from_sums = bool(differences) and all(name.startswith(from_sums) for name in differences)
    return are_from_sums and is_revised(stored, asked)


def _sorted_bands(veto: str) -> dict[str, list[Any]]:
    listed = ast.literal_eval(veto)
    by_detector = listed if isinstance(listed, dict) else {"all": listed}
    # A long list is recorded by its digest, as text.
    return {name: sorted(x) if isinstance(x, list) else [x] for name, x in by_detector.items()}
