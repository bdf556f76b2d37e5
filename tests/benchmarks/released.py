"""The first release, taken from git and renamed, so that it can be timed beside this one."""

import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from pathlib import Path

COMMIT, NAME = "bbf4f4c", "first_release"
_SCRATCH = tempfile.TemporaryDirectory()


@cache
def folder():
    root, scratch = Path(__file__).parents[2], Path(_SCRATCH.name)
    archive = subprocess.check_output(["git", "archive", COMMIT, "pftoolkit"], cwd=root)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(scratch, filter="data")
    for path in (scratch / "pftoolkit").rename(scratch / NAME).rglob("*.py"):
        path.write_text(path.read_text().replace("from pftoolkit", f"from {NAME}"))
    return scratch


def package():
    sys.path.insert(0, str(folder()))
    return importlib.import_module(NAME)
