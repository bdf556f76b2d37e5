"""Columns of tables, found by name."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_SPELLINGS = {
    "ra": ("ra", "raj", "rightascension", "alpha"),
    "dec": ("dec", "decj", "declination", "delta"),
    "start": ("start", "begin", "tstart", "t0", "from", "timestamp", "timestamps"),
    "end": ("end", "stop", "tend", "tstop", "to"),
    "duration": ("duration", "length", "dur"),
    "seconds": ("seconds", "sec", "gps"),
    "nanoseconds": ("nanoseconds", "nanosec", "ns"),
    "index": ("index", "id", "n", "number", "seg", "segment"),
    "frequency": ("frequency", "freq", "f"),
    "low": ("low", "fmin", "flow", "min", "lower"),
    "high": ("high", "fmax", "fhigh", "max", "upper"),
    "width": ("width", "halfwidth", "bandwidth"),
}
_ROLES = {word: role for role, words in _SPELLINGS.items() for word in words}
_FILLERS = {"gps", "time", "utc", "s", "hz", "rad", "deg", "degrees", "frequency", "freq", "f"}


def _words(heading: Any) -> list[str]:
    spaced = re.sub("(?<=[a-z])(?=[A-Z][a-z])", " ", str(heading))
    return re.findall("[a-z0-9]+", spaced.lower())


def role(heading: Any) -> str | None:
    """What a heading such as "GPS_start" or "RA (deg)" stands for, if it is a known one."""
    words = _words(heading)
    telling = [word for word in words if word not in _FILLERS] or words[:1]
    return _ROLES.get("".join(telling))


def names_of(table: Any) -> Sequence[Any]:
    """The names in a DataFrame, astropy Table, Dataset, structured array or dict; else none."""
    if isinstance(table, Mapping):
        return list(getattr(table, "variables", table))
    if hasattr(table, "columns"):
        return list(table.columns)
    return getattr(getattr(table, "dtype", None), "names", None) or ()


def by_role(name: str, table: Any, roles: Sequence[str]) -> dict[str, Any]:
    """Those columns of `table` that have one of `roles`. Any named as degrees become radians."""
    found = {}
    for heading in names_of(table):
        if (own := role(heading)) is not None and own in roles:
            if own in found:
                raise ValueError(f"{name} has two columns for {own}; keep one")
            column = table[heading]
            in_degrees = {"deg", "degrees"} & set(_words(heading))
            has_unit = getattr(column, "unit", None) is not None
            found[own] = np.radians(column) if in_degrees and not has_unit else column
    return found
