"""Which pftoolkit this is: its version, and a digest that tells any two sets of sources apart."""

import hashlib
from collections.abc import Iterator
from importlib import resources
from importlib.resources.abc import Traversable

__version__ = "0.7.0"


def _sources(folder: Traversable) -> Iterator[Traversable]:
    """The modules under a folder, which may lie in a zip file. They are in order of name."""
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.startswith(".") or entry.name == "__pycache__":
            continue
        if entry.is_dir():
            yield from _sources(entry)
        elif entry.name.endswith((".py", ".pyc")):  # some installs hold bytecode alone
            yield entry


def _source_digest() -> str:
    hashed = hashlib.blake2b(digest_size=16)
    for source in _sources(resources.files(__package__)):
        # A checkout on Windows has other line ends, and is still the same code.
        hashed.update(source.read_bytes().replace(b"\r\n", b"\n"))
    return hashed.hexdigest()


# Taken at import, so that it describes the code in memory even if the files change later.
SOURCE_DIGEST = _source_digest()
