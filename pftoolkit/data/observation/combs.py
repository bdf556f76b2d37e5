"""The observatories' seven columns: lines and combs, as bands.

Harmonic n of a comb with the spacing s and the offset o lies at f_n = o + n s. Its band reaches
from f_n - k l to f_n + k r, with the listed widths l and r. Here k = 1, unless the comb widens:

    k = n to O3,        k = f_n / f_first from O4.
"""

import re
from pathlib import Path

import numpy as np

from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.tables.table import Table

ROLES = ("frequency", "type", "offset", "first", "last", "left", "right")
_LINE = 0
_COMB = 1
_WIDENING_COMB = 2
_BROAD_BAND = 3
# By observing run, whether the listed widths are those of the first listed harmonic.
_WIDTHS_ARE_OF_FIRST = {"O1": False, "O2": False, "O3": False, "O4": True, "IR1": True, "O5": True}
_RUN = re.compile(r"(?<![A-Za-z\d])(O[1-5]|IR1)[abc]{0,3}(?![a-z\d])", re.IGNORECASE)
# In a whole list. A comb of 1 mHz up to 2 kHz has a fifth of this.
_MAX_HARMONICS = 10**7
_BYTES_PER_HARMONIC = 100


def checked_run(run: object) -> str | None:
    """A name such as "O4" for "O4a"."""
    if run is None:
        return None
    match = _RUN.fullmatch(run) if isinstance(run, str) else None
    if match is None:
        raise ValueError(f"run must be one of {', '.join(_WIDTHS_ARE_OF_FIRST)}; got {run!r}")
    return match[1].upper()


def comb_bands(table: Table, run: str | None, broad_bands: bool) -> tuple[Array, Array]:
    """The (low, high) band of every harmonic in Hz, and the row of the table that lists it."""
    kind = table.numbers("type", "")
    table.refuse(
        ~np.isin(kind, (_LINE, _COMB, _WIDENING_COMB, _BROAD_BAND)),
        lambda row: (
            "the type must be 0 (line), 1 (comb), 2 (widening comb) or 3 (broad band), "
            f"got {kind[row]:g}"
        ),
    )
    spacing = table.numbers("frequency", "Hz")
    offset = table.numbers("offset", "Hz")
    widths = np.column_stack([table.numbers(x, "Hz", has_remark=True) for x in ("left", "right")])
    table.refuse(
        (spacing < 0) | np.any(widths < 0, axis=1),
        lambda row: "the frequency and the widths cannot be negative",
    )
    first, counts = _harmonics(table, kind)
    if not broad_bands:
        counts[kind == _BROAD_BAND] = 0

    rows = np.repeat(np.arange(table.n_rows), counts)
    index = first[rows] + np.arange(rows.size) - (np.cumsum(counts) - counts)[rows]
    centres = offset[rows] + index * spacing[rows]

    widens = kind[rows] == _WIDENING_COMB
    first_centre = offset + first * spacing
    with np.errstate(divide="ignore", invalid="ignore"):
        by_frequency = centres / first_centre[rows]
    do_conventions_differ = not np.allclose(by_frequency[widens], index[widens], rtol=1e-9)
    if do_conventions_differ and _widths_are_of_first(table, run, kind):
        table.refuse(
            (kind == _WIDENING_COMB) & (first_centre <= 0),
            lambda row: "a comb cannot widen in proportion to frequency from 0 Hz",
        )
        growth = np.where(widens, by_frequency, 1)
    else:
        growth = np.where(widens, index, 1)
    return centres[:, None] + growth[:, None] * widths[rows] * [-1, 1], rows


def _harmonics(table: Table, kind: Array) -> tuple[Array, Array]:
    """Each row's first index, and its number of harmonics."""
    first = table.numbers("first", "")
    last = table.numbers("last", "")
    # Some lists give a single line the indices 0 and 0, which would put it at its offset.
    is_single = np.isin(kind, (_LINE, _BROAD_BAND)) & (first == 0) & (last <= 1)
    first[is_single] = 1
    last[is_single] = 1
    table.refuse(
        (first % 1 != 0) | (last % 1 != 0) | (first < 0) | (last < first),
        lambda row: f"the indices {first[row]:g} to {last[row]:g} must be whole and rising",
    )

    counts = last - first + 1
    table.refuse(
        np.cumsum(counts) > _MAX_HARMONICS,
        lambda row: (
            f"the list reaches {counts[: row + 1].sum():.3g} harmonics here, and the limit is "
            f"{_MAX_HARMONICS:.0e}; list only those in the band that you search"
        ),
    )
    n_bytes = _BYTES_PER_HARMONIC * counts.sum()
    checks.fits_in_memory(
        table.name, n_bytes, "list only the harmonics in the band that you search"
    )
    return first, counts.astype(int)


def _widths_are_of_first(table: Table, run: str | None, kind: Array) -> bool:
    """From `run`, or else from what only O4 has, or from the run that the file names."""
    if run is not None:
        return _WIDTHS_ARE_OF_FIRST[run]
    if _BROAD_BAND in kind or "present" in table.roles:
        return True

    texts = [Path(table.name).name, *(line.text for line in table.preamble)] if table.lines else []
    named = {_WIDTHS_ARE_OF_FIRST[name.upper()] for text in texts for name in _RUN.findall(text)}
    if len(named) == 1:
        return named.pop()
    checks.warn(
        f"{table.name} has combs of type 2, whose widths mean one thing to O3 and another from O4, "
        'and does not say which; they are read as in O3. Pass run="O3" or run="O4" to '
        "read_line_list, or name the run in a comment at the top of the file"
    )
    return False
