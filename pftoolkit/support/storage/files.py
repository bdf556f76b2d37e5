"""Saving and loading results."""

from __future__ import annotations

from pathlib import Path

import xarray as xr

from pftoolkit.support.storage import carried, stores
from pftoolkit.support.storage.atomic import PathLike, replacing
from pftoolkit.support.storage.labels import FORMAT_VERSION
from pftoolkit.support.storage.migration import migrated


def save(dataset: xr.Dataset, path: PathLike) -> None:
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
    if not isinstance(dataset, xr.Dataset):
        raise ValueError(
            f"dataset must be an xarray Dataset, got {type(dataset).__name__}; "
            "the call is save(dataset, path)"
        )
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
    with replacing(path) as scratch:
        stamped.to_netcdf(scratch, engine="h5netcdf")


def load(path: PathLike) -> xr.Dataset:
    """Read a file written by `save` into memory, or open a finished store lazily.

    Args:
        path: the file or the store, which this release or an earlier one may have written.

    Returns:
        The Dataset that was stored, brought up to the current format.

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
    if source.is_dir():
        dataset = stores.open_finished(source)
    else:
        try:
            dataset = xr.load_dataset(source, engine="h5netcdf", decode_timedelta=False)
        except (OSError, ValueError) as error:
            raise ValueError(
                f"{source} is not a readable netCDF-4 file: {error}; "
                "pass a file that pftoolkit.save wrote"
            ) from error
    version = dataset.attrs.get("format_version")
    if version is None:
        raise ValueError(f"{source} is not a pftoolkit result; open it with xarray.open_dataset")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade pftoolkit"
        )
    return dataset if source.is_dir() else migrated(dataset)
