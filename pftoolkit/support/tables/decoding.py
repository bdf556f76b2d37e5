"""The lines of a text file, in whichever encoding and compression it was saved."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from pftoolkit.support import checks
from pftoolkit.support.tables.table import Line

# After decompression. A year of timestamps for SFTs of a minute takes a twentieth of this.
_MAX_BYTES = 2**27
# The memory that a line takes, once it is split into cells.
_BYTES_PER_LINE = 1000
_FILLED_LINE = re.compile(r"\S.*")
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def _decode(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    if raw.count(0) > len(raw) / 4:
        little_endian = raw[1::2].count(0) > raw[::2].count(0)
        return raw.decode("utf-16-le" if little_endian else "utf-16-be", errors="replace")
    # Only comments and headers can hold other than ASCII, so their code page does not matter.
    return raw.decode("utf-8", errors="replace")


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            is_gzipped = format_name(file.peek(2)[:2]) == "gzip"
            return (gzip.open(file) if is_gzipped else file).read(_MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or f"its gzip data are damaged ({error})"
        raise ValueError(f"cannot read {path}: {cause}") from error


def read_lines(path: Path, remedy: str) -> list[Line]:
    """Those that are not blank. `remedy` is for a file in some other format."""
    raw = _read_bytes(path)
    if name := format_name(raw) or format_name(_decode(raw[:800]).encode()):
        raise ValueError(f"{path} is in the {name} format, not columns of text; {remedy}")
    if len(raw) > _MAX_BYTES:
        raise ValueError(f"{path} holds over {_MAX_BYTES >> 20} MiB of text; check the path")

    text = re.sub(r"\r+\n|\r", "\n", _decode(raw))
    text = text.replace("\ufeff", "").replace("\x1a", "").replace("\0", "?")
    n_lines = sum(1 for _ in _FILLED_LINE.finditer(text))
    checks.fits_in_memory(str(path), _BYTES_PER_LINE * n_lines, "check the path, or split the file")

    lines = []
    number = 1
    counted_to = 0
    for match in _FILLED_LINE.finditer(text):
        number += text.count("\n", counted_to, match.start())
        counted_to = match.start()
        lines.append(Line(number, match[0]))
    return lines


# Telling a file's format from its first bytes, so that a refusal can name it.

_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh\d",
    "xz": rb"\xfd7zXZ",
    "ZIP or Excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "HDF5": rb"\x89HDF",
    "NumPy": rb"\x93NUMPY",
    "FITS": rb"SIMPLE  =",
    "GWF frame": rb"IGWD",
    "XML": rb"(\xef\xbb\xbf)?\s*<[?!A-Za-z][^>]{2}",
    "JSON": rb'(\xef\xbb\xbf)?\s*(\{\s*["}]|\[\s*[\[{"\d])',
}


def format_name(head: bytes) -> str | None:
    return next((name for name, mark in _SIGNATURES.items() if re.match(mark, head)), None)
