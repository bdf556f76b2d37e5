"""Finding SFT files, by our spellings and by LALPulsar's."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from pftoolkit.support.storage.atomic import PathLike
from pftoolkit.support.tables.decoding import read_lines

Paths = PathLike | Iterable[PathLike]


def find_files(paths: Paths) -> list[Path]:
    is_single = isinstance(paths, str | os.PathLike) or not hasattr(paths, "__iter__")
    found: list[Path] = []
    for entry in [paths] if is_single else paths:  # type: ignore[union-attr]
        if not isinstance(entry, str | os.PathLike):
            raise ValueError(f"paths must be files, folders or glob patterns, got {entry!r}")
        found += _expand(os.fspath(entry))
    if not found:
        raise ValueError("paths is empty; give at least one file, folder or glob pattern")
    return found


def _expand(entry: str) -> list[Path]:
    """The files that one entry names: a path, a folder, a glob, "a;b" or "list:FILE"."""
    path = Path(entry).expanduser()
    if os.path.exists(path):
        matches = [path]
    elif ";" in entry:
        return [file for part in entry.split(";") if part.strip() for file in _expand(part.strip())]
    elif entry.startswith("list:"):
        return _from_list(Path(entry.removeprefix("list:")).expanduser())
    else:
        matches = [Path(match) for match in glob.glob(str(path), recursive=True)]
    visited: set[Path] = set()
    files = [x for match in matches for x in (_walk(match, visited) if match.is_dir() else [match])]
    if not files:
        raise ValueError(f"no SFT files found at {entry}; check the path")
    # A link may stand beside its target.
    return sorted({_identity(file): file for file in files}.values(), key=str)


def _identity(file: Path) -> object:
    try:
        status = file.stat()
    except OSError:
        return file  # reading it will say what is wrong
    return (status.st_dev, status.st_ino) if status.st_ino else file


def _from_list(listing: Path) -> list[Path]:
    """The files named one to a line: from the working folder, as LALPulsar reads them."""
    files = []
    for _, line in read_lines(listing, "list one SFT file on each line"):
        name = re.sub(r"^file://(localhost)?", "", line.strip())
        if name and name[0] not in "#%":
            if name.startswith("list:"):
                raise ValueError(f"{listing} names another list; name the SFT files themselves")
            files += _expand(name)
    if not files:
        raise ValueError(f"{listing} lists no SFT files; put one path on each of its lines")
    return files


def _walk(folder: Path, visited: set[Path]) -> Iterator[Path]:
    """Every *.sft under `folder`, through links too."""
    if (real := folder.resolve()) in visited:
        return
    visited.add(real)
    try:
        entries = list(os.scandir(folder))
    except OSError as error:
        raise ValueError(f"cannot read the folder {folder}: {error.strerror}") from error
    for entry in entries:
        if entry.is_symlink() and not os.path.exists(entry) and not entry.name.startswith("."):
            raise ValueError(f"{entry.path} is a link to nowhere; mend it, or name the files")
        if entry.is_dir():
            yield from _walk(Path(entry), visited)
        elif entry.name.lower().endswith(".sft") and not entry.name.startswith("."):
            yield Path(entry)
