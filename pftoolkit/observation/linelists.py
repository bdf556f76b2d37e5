"""The observatories' lists of spectral lines and combs, and plainer ones."""

import itertools
from dataclasses import replace

import numpy as np

from pftoolkit.numerics.arrays import Array
from pftoolkit.observation.textfiles import Row, parse_number, read_table
from pftoolkit.storage.atomic import PathLike

_LINE, _COMB, _WIDENING_COMB = range(3)
_MOST_HARMONICS = 10**6


def read_line_list(path: PathLike) -> np.ndarray:
    """Return the bands of a line list as (low, high) rows in Hz, sorted, for `veto=`.

    Args:
        path: a text file whose rows are one frequency, a low and a high frequency, or the
            observatories' seven columns: frequency or spacing; type (0 line, 1 comb, 2 comb
            whose widths grow with the index); offset; first and last index; left and right
            width. All are in Hz but the type and indices. A remark may end any row.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("lines.csv").write_text("60, 1, 0, 1, 2, 0.5, 0.5, mains")
        >>> pf.read_line_list("lines.csv").tolist()
        [[59.5, 60.5], [119.5, 120.5]]
    """
    table = read_table(path, "load it yourself, and pass (low, high) bands as veto")
    if not table.rows:
        raise ValueError(f"{path} holds no lines; each row must begin with a frequency")
    # A remark may follow the last number after a space, whatever separates the columns.
    rows = [
        replace(row, fields=[word for field in row.fields for word in field.split() or [""]])
        for row in table.rows
    ]
    roles = table.roles
    first = rows[0]
    n_numeric = sum(field[:1].isdigit() for field in table.rows[0].fields[:7])
    if _n_numbers(first) >= 7 or n_numeric == 7:
        bands = [_comb(row) for row in rows]
    elif "low" in roles and "high" in roles:
        bands = [_band(row, roles.index("low"), roles.index("high")) for row in rows]
    elif "width" in roles:
        raise first.error("a width could be whole or half; list the low and high frequencies")
    else:
        bands = [_plain(row) for row in rows]
    joined = np.maximum(np.concatenate(bands), 0)
    return joined[np.argsort(joined[:, 0], kind="stable")]


def _n_numbers(row: Row) -> int:
    numbers = itertools.takewhile(lambda field: parse_number(field) is not None, row.fields)
    return len(list(numbers))


def _band(row: Row, low_column: int, high_column: int) -> Array:
    if max(low_column, high_column) >= len(row.fields):
        raise row.error("a column is missing")
    low = row.number(low_column)
    high = row.number(high_column)
    if not 0 <= low <= high:
        raise row.error(f"{low:g} to {high:g} Hz is not a band; give low, then high frequency")
    return np.array([[low, high]])


def _plain(row: Row) -> Array:
    count = _n_numbers(row)
    if count > 2:
        raise row.error(f"found {count} numbers, where a row has 1, 2 or, like all others, 7")
    following = row.fields[count] if count < len(row.fields) else "remark"
    if not count or not following or following[0] in "0123456789.":
        row.number(count)  # a damaged number, not a remark
    band = _band(row, 0, count - 1)
    if row.fields[0].isdigit() and f"{row.fields[0]},{row.fields[count - 1]}" in row.text:
        low, high = band[0]
        if high > 1.5 * low:
            raise row.error(f"{row.text.strip()!r} looks like a decimal comma; use a decimal point")
    return band


def _comb(row: Row) -> Array:
    """The (low, high) bands of one row of an observatory's list: a line, or a comb's harmonics."""
    if len(row.fields) < 7:
        raise row.error(f"found {len(row.fields)} columns where earlier lines have 7")
    spacing, kind, offset, first, last, left, right = map(row.number, range(7))
    if kind not in (_LINE, _COMB, _WIDENING_COMB):
        raise row.error(f"the type must be 0 (line), 1 (comb) or 2 (widening comb), got {kind:g}")
    if min(spacing, left, right) < 0:
        raise row.error("the frequency and the widths cannot be negative")
    if kind == _LINE:
        first = last = 1
    if first % 1 or last % 1 or not 0 <= first <= last <= first + _MOST_HARMONICS:
        raise row.error(
            f"the indices {first:g} to {last:g} must be whole, rising and at most "
            f"{_MOST_HARMONICS} apart"
        )
    index = np.arange(first, last + 1)[:, None]
    widths = np.array([-left, right]) * (index if kind == _WIDENING_COMB else 1)
    return offset + index * spacing + widths
