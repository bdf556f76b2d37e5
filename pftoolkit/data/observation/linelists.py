"""Lists of spectral lines: the observatories' own, and plainer ones."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pftoolkit.support import checks
from pftoolkit.support.checks import types, units
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage.atomic import PathLike
from pftoolkit.support.tables import cells
from pftoolkit.support.tables.cells import Heading, Vocabulary
from pftoolkit.support.tables.containers import read_table
from pftoolkit.support.tables.table import Column, Table
from pftoolkit.support.tables.textfile import TITLE_WORD

VOCABULARY = Vocabulary(
    {
        "frequency": "frequency frequencies freq f f0 spacing combspacing linefrequency "
        "peakfrequency centralfrequency centrefrequency centerfrequency",
        "low": "low lo fmin flow flo min minimum lower lowest leftside fstart",
        "high": "high hi fmax fhigh fhi max maximum upper highest rightside fend fstop",
        "start": "start from f1 freq1 frequency1",
        "end": "end stop to f2 freq2 frequency2",
        "width": "width halfwidth fullwidth bandwidth linewidth fwhm",
        "type": "type combtype",
        "offset": "offset comboffset",
        "first": "first firstindex indexfirst",
        "last": "last lastindex indexlast",
        "left": "left leftwidth widthleft leftwing",
        "right": "right rightwidth widthright rightwing",
        "present": "present segments segmentspresent timespresent segmentsknowntobepresent",
    },
    unit="Hz",
    has_remarks=True,
)
# The second of two numbers can be the other edge of a band, though words follow it in its cell, if
# it is within this factor of the first.
_NARROW_BAND = 1.1
# Two whole numbers with a comma between them are one, if the second is this much the larger.
_DECIMAL_COMMA = 1.5
_ORDINAL = re.compile(r"\d+(st|nd|rd|th)\b")


class LineList(NamedTuple):
    """Bands as (low, high) rows in Hz, sorted, and the rows of the table that they come from."""

    bands: Array
    rows: Array
    detectors: Sequence[Sequence[str]]  # by row of the table; a row that is for all names none

    @classmethod
    def of(cls, table: Table, run: str | None = None, broad_bands: bool = True) -> LineList:
        if not table.n_rows:
            if not table.first_of("frequency", "low"):
                raise ValueError(f"{table.name} holds no lines; each row needs a frequency")
            return cls(np.empty((0, 2)), np.empty(0, dtype=int), [])
        table = _with_headings(table)
        if _lists_combs(table):
            bands, rows = comb_bands(table, run, broad_bands)
        else:
            bands = _plain_bands(table)
            rows = np.arange(table.n_rows)
        bands = np.maximum(bands, 0)
        order = np.argsort(bands[:, 0], kind="stable")
        detectors = table.detectors() if "detector" in table.roles else [[]] * table.n_rows
        return cls(bands[order], rows[order], detectors)

    @property
    def named_detectors(self) -> list[str]:
        return sorted({name for names in self.detectors for name in names})

    def only_in(self, detector: str) -> Array:
        """The bands of the rows that name it."""
        return self._bands_of([detector in names for names in self.detectors])

    def in_all(self) -> Array:
        """The bands of the rows that name no detector."""
        return self._bands_of([not names for names in self.detectors])

    def _bands_of(self, is_chosen: list[bool]) -> Array:
        return self.bands[np.array(is_chosen, dtype=bool)[self.rows]]


def read_line_list(
    path: PathLike | types.Table,
    run: str | None = None,
    *,
    detector: str | None = None,
    broad_bands: bool = True,
) -> np.ndarray:
    """Read a list of a detector's spectral lines, as bands to pass as `veto=`.

    Args:
        path: a text file or a table. Its columns are `frequency`, or `low` and `high`, or
            the observatories' seven: frequency or spacing; type (0 line, 1 comb, 2 widening
            comb, 3 broad band); offset; first and last index; left and right width. All are
            in Hz but the type and indices. With headings they may be in any order, among
            other columns.
        run: the observing run, such as "O3" or "O4", which says how a comb of type 2
            widens. By default it is found from the list, with a warning if that matters and
            fails.
        detector: the detector whose rows to keep, if the list has a column of detectors. By
            default all are kept.
        broad_bands: if False, leave out the rows of type 3. The default is True.

    Returns:
        An array with a row (low, high) in Hz for each band, sorted by frequency.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("lines.csv").write_text("60, 1, 0, 1, 2, 0.5, 0.5, mains")
        >>> pf.read_line_list("lines.csv").tolist()
        [[59.5, 60.5], [119.5, 120.5]]
    """
    run = checked_run(run)
    checks.choice("broad_bands", broad_bands, (True, False))
    table = read_table("the line list", path, VOCABULARY)
    if table is None:
        raise ValueError(f"path must be a file or a table with headings, got {type(path).__name__}")
    lines = LineList.of(table, run, broad_bands)

    if detector is None:
        if len(lines.named_detectors) > 1:
            checks.warn(
                f"{table.name} has lines of {' and '.join(lines.named_detectors)}, and these bands "
                "are of all; pass detector=, or give the list itself as veto="
            )
        return lines.bands
    if "detector" not in table.roles:
        raise table.lacks(f"a column named detector, to choose {detector!r} from")
    if lines.named_detectors and detector not in lines.named_detectors:
        checks.warn(
            f"{table.name} names only {', '.join(lines.named_detectors)}, not {detector!r}; "
            "choose one of those, or leave detector out"
        )
    bands = np.vstack([lines.in_all(), lines.only_in(detector)])
    return bands[np.argsort(bands[:, 0], kind="stable")]


# Tables with headings


def _lists_combs(table: Table) -> bool:
    """A column `type` of words is a remark. Any other of a comb's columns calls for all seven."""
    has_types = "type" in table.roles and any(map(_is_number, table.column("type").cells()))
    has_comb_column = has_types or table.first_of("offset", "first", "last")
    if not has_comb_column or table.first_of("low", "high"):
        return False
    if missing := [role for role in ROLES if role not in table.roles]:
        raise table.lacks(f"all seven columns of a list of combs, with {', '.join(missing)}")
    return True


def _plain_bands(table: Table) -> Array:
    """One band for each row."""

    def hertz(role: str) -> Array:
        return table.numbers(role, "Hz", has_remark=True)

    if table.first_of("low", "high"):
        low = hertz("low")
        high = hertz("high")
    elif "frequency" not in table.roles:
        if not {"start", "end"} <= set(table.roles):
            raise table.lacks("the column frequency, or low and high")
        low = hertz("start")
        high = hertz("end")
    elif "width" in table.roles:
        raise table.error(0, "a width could be whole or half; list the low and high frequencies")
    elif table.first_of("left", "right"):
        frequency = hertz("frequency")
        left = hertz("left")
        right = hertz("right")
        table.refuse(
            (left < 0) | (right < 0) | (right >= frequency),
            lambda row: "left and right must be widths; name the edges of a band low and high",
        )
        low = np.maximum(frequency - left, 0)
        high = frequency + right
    else:
        low = hertz("frequency")
        high = low

    table.refuse(
        (low < 0) | (high < low),
        lambda row: (
            f"{low[row]:g} to {high[row]:g} Hz is not a band; give low, then high frequency"
        ),
    )
    return np.column_stack([low, high])


# Tables without headings, or with too few

# The first frequency, the spacing, the count, and the left and right widths.
_N_HOUGH_COLUMNS = 5


def _with_headings(table: Table) -> Table:
    """Columns that have no heading take the roles that their places give them."""
    unnamed = [column for column in table.columns if column.heading is None]
    if not unnamed:
        return table
    rows = list(table.rows())
    if sum(map(_begins_with_digit, rows[0][:7])) == 7:
        named = [column.role for column in table.columns[:7] if column.heading]
        if named == list(ROLES[: len(named)]):
            return table.with_roles(ROLES)
    if not table.has_headings:
        return _as_bands(table, rows)
    if all(map(_is_number, unnamed[0].cells())):
        raise table.lacks(f"a heading for each of its {len(table.columns)} columns")
    return table


def _as_bands(table: Table, rows: list[list[Any]]) -> Table:
    """Each row is `frequency [remark]` or `low high [remark]`."""
    low = [row[0] if row else "" for row in rows]
    bands = replace(table, columns=[Column(Heading("frequency", "low"), low)])
    low_hertz = bands.numbers("low", "Hz", has_remark=True)
    is_band = [_is_band(table, row, rows[row], low_hertz[row]) for row in range(table.n_rows)]
    high = [row[1] if has_two else row[0] for row, has_two in zip(rows, is_band, strict=True)]
    bands = replace(bands, columns=[*bands.columns, Column(Heading("frequency", "high"), high)])
    if table.preamble:
        high_hertz = bands.numbers("high", "Hz", has_remark=True)
        are_narrow = bool(np.all(high_hertz < _NARROW_BAND * low_hertz))
        _refuse_unread_heading(table, is_band, are_narrow)
    return bands


def _is_band(table: Table, row: int, found: list[Any], low: float) -> bool:
    """Whether the second cell is the band's upper edge, and not a remark. Doubt is refused."""
    n_numbers = len(list(itertools.takewhile(_is_number, found)))
    if n_numbers == _N_HOUGH_COLUMNS:
        raise table.error(
            row,
            "found 5 numbers, as in the line lists of LALPulsar's Hough codes, which are not read; "
            "write each such row as the seven numbers 'spacing 1 frequency 0 count-1 left right'",
        )
    if n_numbers > 2:
        raise table.error(
            row, f"found {n_numbers} numbers, where a row has 1, 2 or, like all others, 7"
        )
    if len(found) < 2 or not isinstance(second := found[1], str):
        return len(found) > 1
    text = table.lines[row].text if table.lines else ""
    if second and (not _begins_with_digit(second) or _ORDINAL.match(second)):
        return False
    if second and units.is_date(second.split()[0]):
        return False

    cell = cells.Cell.of(second, "Hz")
    if cell is None:
        return True  # a damaged number, which reading it will name
    could_be_one_number = second.isdigit() and re.match(rf"\d+,{second}", text)
    if could_be_one_number and float(second) > _DECIMAL_COMMA * low:
        raise table.error(row, f"{text!r} looks like a decimal comma; use a decimal point")
    # Where spaces separate the columns, a unit on the second number alone may begin a remark.
    has_own_unit = cell.unit and not re.search(r"[^\d\s.]$", str(found[0]))
    begins_sentence = cell.remark or (has_own_unit and f"{second} " in text.rstrip())
    if not begins_sentence:
        return True
    high = float(cell.digits) * (cells.size_of(cell.unit, "Hz") if cell.unit.endswith("Hz") else 1)
    if high < low or f'"{second}"' in text:
        return False
    if not cell.unit and high < _NARROW_BAND * low:
        return True
    raise table.error(
        row,
        f"{second!r} could be the band's upper edge or begin a remark; give the columns "
        "headings, or put the remark in quotes",
    )


def _refuse_unread_heading(table: Table, is_band: Sequence[bool], are_narrow: bool) -> None:
    """The line above the rows, such as "# frequency peak height", may say that they are no bands.

    `is_band` tells of each row whether it has two frequencies.
    """
    line = table.preamble[-1]
    text = line.text.lstrip("#% ")
    roles = [VOCABULARY.heading(word).role for word in re.split(r"[\s,;|]+", text)]
    if roles == ["low", "high"]:
        table.refuse(~np.array(is_band), lambda row: "high is missing")
    names_edges = {"low", "high"} <= set(roles) or {"start", "end"} <= set(roles)
    names_the_unit = are_narrow and VOCABULARY.heading(text).role == "frequency"
    may_be_heading = "frequency" in roles[:2] and not TITLE_WORD.search(text)
    if any(is_band) and may_be_heading and not (names_edges or names_the_unit):
        raise ValueError(
            f"{table.name}, line {line.number}: {line.text!r} may be a heading, but does not name "
            "each column with one word; write 'low,high' or 'frequency,comment' in its place"
        )


def _is_number(cell: Any) -> bool:
    return cells.is_number(cell, "Hz") if isinstance(cell, str) else True


def _begins_with_digit(cell: Any) -> bool:
    return re.match(r"[-+]?\.?\d", str(cell)) is not None


# The observatories' seven columns: lines and combs, as bands.
#
# Harmonic n of a comb with the spacing s and the offset o lies at f_n = o + n s. Its band reaches
# from f_n - k l to f_n + k r, with the listed widths l and r. Here k = 1, unless the comb widens:
#
#     k = n to O3,        k = f_n / f_first from O4.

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
