"""Zarr stores that are filled task by task and survive a crash.

While a run is unfinished its root `zarr.json` is named `unfinished.json`, so no Zarr reader
takes the folder for a group. Each task leaves a marker in `progress/` after its data is
written. Finishing is one rename.
"""

import json
import os
import shutil
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage.atomic import PathLike, scratch_beside
from pftoolkit.support.storage.locks import sole_use
from pftoolkit.support.storage.migration import (
    READ_OTHERWISE_SINCE_FORMAT_2,
    as_asked_now,
    differs_in_layout_alone,
    differs_in_sums_alone,
    differs_in_two_levels_alone,
    is_revised,
    migrated,
)

_FINISHED = "zarr.json"
_UNFINISHED = "unfinished.json"
_PROGRESS = "progress"
_RESULT = "result"
# Attributes that are no settings. The last is xarray's.
_BOOKKEEPING = ("store_chunks", "store_fingerprints", "store_revision", "coordinates")


def _zarr() -> Any:
    try:
        import dask.array  # noqa: F401
        import zarr
    except ImportError as error:
        raise ImportError("stores need Zarr and Dask; install pftoolkit's `dask` extra") from error
    _give_forks_their_own_threads()
    return zarr


@cache
def _give_forks_their_own_threads() -> None:
    """Dask reads a store on its threads or its client, for which a forked child would wait."""
    import dask

    def renew_pool() -> None:
        dask.config.set(scheduler="threads", pool=ThreadPoolExecutor(os.cpu_count()))

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=renew_pool)


@contextmanager
def opened(path: PathLike, *arguments: Any) -> Iterator["Store"]:
    """The `Store` with these arguments. Until it is finished, one process at a time may have it."""
    folder = Path(path).expanduser().absolute()
    with nullcontext() if (folder / _FINISHED).exists() else sole_use(folder):
        yield Store(folder, *arguments)


def recorded_settings(path: PathLike) -> dict[str, Any] | None:
    """The settings of the run stored at `path`, or None if the place is free."""
    folder = Path(path).expanduser()
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        return None
    for name in (_FINISHED, _UNFINISHED):
        if (folder / name).is_file():
            settings = json.loads((folder / name).read_text()).get("attributes", {})
            if "pftoolkit_version" in settings:
                return settings
    raise ValueError(f"{folder} exists and is not a pftoolkit store; choose another path")


def open_finished(folder: Path) -> xr.Dataset:
    """A finished store as a lazy Dataset in the current format. Its coordinates are loaded."""
    if (folder / _UNFINISHED).exists():
        raise ValueError(f"{folder} is an unfinished run; repeat the call that made it to resume")
    if recorded_settings(folder) is None:
        raise ValueError(f"{folder} is an empty folder, not a pftoolkit store; check the path")
    _zarr()
    group = folder / _RESULT if (folder / _RESULT).exists() else folder
    dataset = xr.open_zarr(group, consolidated=False, decode_timedelta=False)
    text = {
        name: (coord.dims, np.array(coord.values.tolist()), coord.attrs)
        for name, coord in dataset.coords.items()
        if coord.dtype.kind in "OT"
    }
    small = {name: coord.variable.compute() for name, coord in dataset.coords.items()}
    for name in _BOOKKEEPING:
        dataset.attrs.pop(name, None)
    return migrated(dataset.assign_coords({**small, **text}))


def _write_dataset(dataset: xr.Dataset, folder: Path) -> None:
    # Zarr 3 specifies variable-length strings only.
    text = {name: x.astype(object) for name, x in dataset.coords.items() if x.dtype.kind == "U"}
    dataset.assign_coords(text).to_zarr(folder, mode="w", consolidated=False, zarr_format=3)


def _differences(stored: Mapping[str, Any], asked: Mapping[str, Any]) -> dict[str, str]:
    """By setting, a sentence for each way in which a store differs from what is asked for."""
    stored = as_asked_now(stored, asked)
    names = (stored.keys() | asked.keys()) - {"pftoolkit_version", *_BOOKKEEPING}
    settings = {
        name: f"{name} is {stored.get(name)!r} in the store and {asked.get(name)!r} now"
        for name in sorted(names)
        if stored.get(name) != asked.get(name)
    }
    if settings:
        return settings
    old, new = (json.loads(attrs["store_fingerprints"]) for attrs in (stored, asked))
    return {
        name: f"{name} now gives other values"
        for name in new.keys() & old.keys()
        if not np.isclose(old[name], new[name], rtol=1e-5, atol=0)
    }


class Store:
    """A run's folder, created if the path is free and resumed if its settings match.

    `skeleton` is the finished Dataset. Variables named in `chunks` are left for `write` to
    fill, so their values in `skeleton` are never read. `fingerprints` are computed numbers that
    must match too, to within what rounding on another machine can change. The work in an
    unfinished store of a format before `current_since` is done again. `has_new_layout` marks a
    search whose bank an earlier release may have laid out otherwise. Work that was done with
    another `revision` of a search's sums is done again too.
    """

    def __init__(
        self,
        folder: Path,
        skeleton: xr.Dataset,
        chunks: Mapping[str, tuple[int, ...]],
        fingerprints: Mapping[str, float],
        current_since: int = 1,
        has_new_layout: bool = False,
        revision: int = 0,
    ) -> None:
        """Create the store, or check that it matches and open the arrays that are still to fill."""
        zarr = _zarr()
        layout = {
            "store_chunks": json.dumps(chunks),
            "store_fingerprints": json.dumps(fingerprints),
            **({"store_revision": revision} if revision else {}),
        }
        skeleton = skeleton.assign_attrs(layout)
        self.folder = folder
        stored = recorded_settings(self.folder)
        differences = {} if stored is None else _differences(stored, skeleton.attrs)
        has_other_sums = differs_in_sums_alone(stored or {}, skeleton.attrs, differences)
        if stored is not None and differences and not has_other_sums:
            is_relaid = has_new_layout and differs_in_layout_alone(
                stored, skeleton.attrs, differences
            )
            is_relaid |= differs_in_two_levels_alone(stored, differences)
            self._refuse_or_set_aside(stored, differences, is_relaid)
            stored = None
        if stored is None:
            self._create(skeleton, chunks)
        self.finished = (self.folder / _FINISHED).exists()
        if stored is not None:
            is_outdated = stored["format_version"] < current_since or has_other_sums
            if self.finished and is_outdated:
                checks.warn(
                    f"{self.folder} holds an older release's finished result, which is returned "
                    "as it is; choose another path to search with this release's corrections"
                )
            # Task numbers mean something only for the chunks they were made with.
            elif not self.finished and (
                is_outdated
                or is_revised(stored, layout)
                or stored["store_chunks"] != layout["store_chunks"]
            ):
                self._create(skeleton, chunks)
        self._arrays = (
            {}
            if self.finished
            else {x: zarr.open_array(self.folder / x, mode="r+") for x in chunks}
        )

    def _refuse_or_set_aside(
        self, stored: Mapping[str, Any], differences: dict[str, str], is_relaid: bool
    ) -> None:
        """The very call that began an older store can differ from it, by this release's reading."""
        listed = "; ".join(differences.values())
        is_reread = stored["format_version"] <= 2 and all(
            name.startswith(READ_OTHERWISE_SINCE_FORMAT_2) for name in differences
        )
        may_be_same_call = is_relaid or (is_reread and not (self.folder / _FINISHED).exists())
        aside = self.folder.with_name(f"{self.folder.name}.before-upgrade")
        if not may_be_same_call or aside.exists():
            raise ValueError(
                f"store {self.folder} was made with other settings: {listed}. "
                "It is untouched: repeat its settings, or choose another path"
            )
        self.folder.rename(aside)
        checks.warn(
            f"{self.folder} was begun by an older release, which read the arguments otherwise: "
            f"{listed}. The run starts again, and the old store is kept as {aside.name}"
        )

    def _create(self, skeleton: xr.Dataset, chunks: Mapping[str, tuple[int, ...]]) -> None:
        """Build the store beside its place and then rename it, so that none is ever half made."""
        self.folder.parent.mkdir(parents=True, exist_ok=True)
        checks.fits_on_disk(self.folder.parent, skeleton.nbytes)
        scratch = scratch_beside(self.folder)
        outdated = scratch_beside(self.folder)
        try:
            _write_dataset(skeleton.drop_vars(list(chunks)), scratch)
            for name, shape in chunks.items():
                variable = skeleton[name]
                _zarr().create_array(
                    scratch / name,
                    shape=variable.shape,
                    chunks=shape,
                    dtype=variable.dtype,
                    fill_value=np.nan,
                    compressors=None,  # random floats do not compress
                    dimension_names=variable.dims,
                    attributes=variable.attrs,
                )
            (scratch / _FINISHED).rename(scratch / _UNFINISHED)
            (scratch / _PROGRESS).mkdir()
            if self.folder.exists():
                self.folder.rename(outdated)
            scratch.rename(self.folder)
        finally:
            for leftover in (scratch, outdated):
                shutil.rmtree(leftover, ignore_errors=True)

    def done(self) -> Collection[int]:
        return {int(name) for name in os.listdir(self.folder / _PROGRESS) if name.isdigit()}

    def read(self, name: str, region: Any) -> Array:
        return self._arrays[name][region]

    def write(self, name: str, region: Any, values: Array) -> None:
        """Write whole chunks; Zarr replaces each chunk's file atomically."""
        self._arrays[name][region] = values

    def mark_done(self, task: int) -> None:
        (self.folder / _PROGRESS / str(task)).touch()

    def flush(self) -> None:
        """Nothing waits to be written, unlike in a `Checkpoint`."""

    def finish(self, result: xr.Dataset | None = None) -> xr.Dataset:
        """Seal the store. If its arrays were only working state, it opens as `result`."""
        if not self.finished:
            if result is not None:
                _write_dataset(result, self.folder / _RESULT)
            for leftover in self.folder.rglob("*.partial"):
                leftover.unlink()
            (self.folder / _UNFINISHED).rename(self.folder / _FINISHED)
            self.finished = True
        shutil.rmtree(self.folder / _PROGRESS, ignore_errors=True)
        return open_finished(self.folder)
