"""Telling a file's format from its first bytes, so that a refusal can name it."""

import re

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
