"""The last release, taken from git and renamed, so that it can be run beside this code."""

import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from pathlib import Path

from helpers.project import ROOT

COMMIT = "46131f9"
NAME = "last_release"
_SCRATCH = tempfile.TemporaryDirectory()


@cache
def folder():
    scratch = Path(_SCRATCH.name)
    archive = subprocess.check_output(["git", "archive", COMMIT, "pftoolkit"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(scratch, filter="data")
    for path in (scratch / "pftoolkit").rename(scratch / NAME).rglob("*.py"):
        path.write_text(path.read_text().replace("from pftoolkit", f"from {NAME}"))
    return scratch


@cache
def package():
    sys.path.insert(0, str(folder()))
    release = importlib.import_module(NAME)
    # Numba tells named tuples apart by name. One that we have too would slow each call.
    for kind in tuple.__subclasses__():
        if kind.__module__.startswith(f"{NAME}."):
            kind.__name__ = f"{NAME}_{kind.__qualname__}"
    return release
