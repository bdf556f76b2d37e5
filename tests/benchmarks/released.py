"""Earlier releases, taken from git and renamed, so that they can be run beside this one."""

import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from pathlib import Path

COMMITS = {"first_release": "bbf4f4c", "second_release": "dcb2972", "third_release": "46131f9"}
_SCRATCH = tempfile.TemporaryDirectory()


@cache
def folder(name):
    root, scratch = Path(__file__).parents[2], Path(_SCRATCH.name)
    archive = subprocess.check_output(["git", "archive", COMMITS[name], "pftoolkit"], cwd=root)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(scratch, filter="data")
    for path in (scratch / "pftoolkit").rename(scratch / name).rglob("*.py"):
        path.write_text(path.read_text().replace("from pftoolkit", f"from {name}"))
    return scratch


def package(name):
    sys.path.insert(0, str(folder(name)))
    release = importlib.import_module(name)
    rename_tuples(name)
    return release


def rename_tuples(name):
    """Numba tells named tuples apart by name. One that we have too would slow each call."""
    for kind in tuple.__subclasses__():
        if kind.__module__.startswith(f"{name}."):
            kind.__name__ = f"{name}_{kind.__qualname__}"
