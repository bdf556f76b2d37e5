"""Small results in NumPy's .npz files, which are quick to write and need no Zarr.

A file holds each variable's values under "DATASET/VARIABLE", and the dimensions and attributes of
them all as JSON under "layout". It is written atomically, and nothing in it is pickled.
"""

import json
import time
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage import labels
from pftoolkit.support.storage.atomic import replacing

Record = dict[str, xr.Dataset]

# The record in a folder that `load` opens.
RESULT_FILE = "result.npz"
_LAYOUT = "layout"
# An interruption loses at most this many seconds of a checkpoint's tasks. Where writing is slow,
# the wait is this many times as long as that takes.
_SECONDS_BETWEEN_WRITES = 10.0
_WAIT_OVER_WRITING = 50


def write_record(path: Path, record: Mapping[str, xr.Dataset]) -> None:
    layout = {name: dataset.to_dict(data=False) for name, dataset in record.items()}
    arrays = {
        f"{name}/{key}": variable.values.astype(str if variable.dtype == object else variable.dtype)
        for name, dataset in record.items()
        for key, variable in dataset.variables.items()
    }
    _write_arrays(path, {_LAYOUT: np.array(json.dumps(layout)), **arrays})


def read_record(path: Path) -> Record:
    arrays = _read_arrays(path)

    def variables(name: str, described: Mapping[str, Any]) -> dict[str, Any]:
        return {
            key: (x["dims"], arrays[f"{name}/{key}"], x["attrs"]) for key, x in described.items()
        }

    return {
        name: labels.marked(
            xr.Dataset(variables(name, x["data_vars"]), variables(name, x["coords"]), x["attrs"])
        )
        for name, x in json.loads(arrays[_LAYOUT].item()).items()
    }


def _write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)


def _read_arrays(path: Path) -> dict[str, Array]:
    try:
        with np.load(path) as file:
            return dict(file)
    except (zipfile.BadZipFile, EOFError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error}); delete it, and repeat the call") from error


class Throttle:
    """Says when to write again, so that writing takes a small part of the time."""

    def __init__(self, first_wait: float = _SECONDS_BETWEEN_WRITES) -> None:
        self._least_wait = first_wait
        self._next = time.monotonic() + first_wait

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next

    def __enter__(self) -> None:
        self._start = time.monotonic()

    def __exit__(self, *_: object) -> None:
        now = time.monotonic()
        self._next = now + max(self._least_wait, _WAIT_OVER_WRITING * (now - self._start))


class Checkpoint:
    """Arrays that tasks fill, as in a `Store`, but held in memory and written whole at times.

    Any two processes may write it, since each writes a state that it has reached.
    """

    def __init__(self, path: Path, arrays: Mapping[str, Array]) -> None:
        """The `arrays` are the state before any task, and are used unless the file exists."""
        self._path = path
        self._arrays = _read_arrays(path) if path.exists() else {**arrays, "done": np.empty(0, int)}
        self._done = self._arrays["done"].tolist()
        self._throttle = Throttle()

    def done(self) -> Collection[int]:
        return self._done

    def read(self, name: str, region: Any) -> Array:
        """The array itself, so that a change to it needs no `write`."""
        return self._arrays[name][region]

    def write(self, name: str, region: Any, values: Array) -> None:
        self._arrays[name][region] = values

    def mark_done(self, task: int) -> None:
        self._done.append(task)
        if self._throttle.is_due:
            self.flush()

    def flush(self) -> None:
        """Write the file, if more tasks are done than it holds."""
        if len(self._done) > self._arrays["done"].size:
            with self._throttle:
                self._arrays["done"] = np.array(self._done)
                _write_arrays(self._path, self._arrays)
