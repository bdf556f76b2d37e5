"""Saving and loading results."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import xarray as xr

from pftoolkit.support.storage import carried, stores
from pftoolkit.support.storage.atomic import PathLike, replacing
from pftoolkit.support.storage.labels import FORMAT_VERSION
from pftoolkit.support.storage.migration import migrated
from pftoolkit.support.storage.records import RESULT_FILE, read_record
from pftoolkit.support.storage.results import ROOT, Results

# The store of the command opens as its candidates, and holds its survey's in this subfolder.
INNER_STORE = "survey"


def save(dataset: xr.Dataset | Results, path: PathLike) -> None:
    """Write a result as netCDF-4. An existing file is replaced only once the new one is whole.

    Args:
        dataset: any result, or a selection or join of results.
        path: the file to write.

    Returns:
        Nothing.

    Example:
        >>> run = pf.Observation.contiguous("H1", 48)
        >>> sfts = pf.simulate_sfts(run, (99.9, 100.1), seed=1)
        >>> pf.save(sfts, "sfts.nc")
    """
    if not isinstance(dataset, xr.Dataset | Results):
        raise ValueError(
            f"dataset must be an xarray Dataset, got {type(dataset).__name__}; "
            "the call is save(dataset, path)"
        )
    groups = dataset.as_groups() if isinstance(dataset, Results) else {ROOT: dataset}
    with replacing(path) as scratch:
        for name, group in groups.items():
            mode: Any = "w" if name == ROOT else "a"
            _stamped(group).to_netcdf(scratch, mode=mode, group=name, engine="h5netcdf")


def _stamped(dataset: xr.Dataset) -> xr.Dataset:
    # Arithmetic on a Dataset can drop its attributes, and the stamp with them.
    stamped = (
        carried.as_coordinates(dataset)
        .drop_encoding()
        .assign_attrs({"format_version": FORMAT_VERSION, **dataset.attrs})
    )
    # netCDF cannot hold a stacked index, so its levels become plain coordinates.
    if stacked := [
        x for x, index in stamped.indexes.items() if x in stamped.dims and index.nlevels > 1
    ]:
        stamped = stamped.reset_index(stacked)
    return stamped


def load(path: PathLike) -> Any:
    """Read a file written by `save` into memory, or open a finished store lazily.

    The store of a `survey` opens at any time, and gives the result so far.

    Args:
        path: the file or the store, which this release or an earlier one may have written.

    Returns:
        The Dataset that was stored, brought up to the current format. For a survey it is
        the Datasets by name, as `survey` returns them.

    Example:
        >>> run = pf.Observation.contiguous("H1", 48)
        >>> sfts = pf.simulate_sfts(run, (99.9, 100.1), seed=1)
        >>> pf.save(sfts, "sfts.nc")
        >>> pf.load("sfts.nc").identical(sfts)
        True
    """
    source = Path(path).expanduser()
    if not source.exists():
        raise ValueError(f"{source} does not exist; check the path")
    groups = _groups_in_folder(source) if source.is_dir() else _groups_in_file(source)
    version = groups[ROOT].attrs.get("format_version")
    if version is None:
        raise ValueError(f"{source} is not a pftoolkit result; open it with xarray.open_dataset")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade pftoolkit"
        )
    groups = {name: migrated(group) for name, group in groups.items()}
    return Results.of_groups(groups) if len(groups) > 1 else groups[ROOT]


def _groups_in_folder(folder: Path) -> dict[str, xr.Dataset]:
    if (folder / RESULT_FILE).is_file():
        return read_record(folder / RESULT_FILE)
    if (folder / INNER_STORE).is_dir():
        raise ValueError(
            f"{folder} is an unfinished run; repeat the command that made it to resume, or load "
            f"{folder / INNER_STORE} to see the result so far"
        )
    return {ROOT: stores.open_finished(folder)}


def _groups_in_file(path: Path) -> dict[str, xr.Dataset]:
    def group(name: str) -> xr.Dataset:
        return xr.load_dataset(path, group=name, engine="h5netcdf", decode_timedelta=False)

    try:
        root = group(ROOT)
        return {ROOT: root} | {name: group(name) for name in Results.names_in(root)}
    except (OSError, ValueError) as error:
        raise ValueError(
            f"{path} is not a readable netCDF-4 file: {error}; "
            "pass a file that pftoolkit.save wrote"
        ) from error
