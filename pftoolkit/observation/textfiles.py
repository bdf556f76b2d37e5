"""Tables of numbers in text files, as people and spreadsheets save them."""

import codecs
import csv
import gzip
import re
import zlib
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import numpy as np

from pftoolkit.checks import columns, dates, units
from pftoolkit.storage.atomic import PathLike
from pftoolkit.storage.formats import format_name

_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)(GPS|MJD)?", re.ASCII)
# A spreadsheet's error cell is damaged data, not a comment.
_COMMENT = re.compile(r"%|#(?!N/A|(?:REF|VALUE|NUM|NULL|DIV/0)!|NAME\?)")
_MISSING = re.compile(r"n/?a[nt]?|<na>|null|none|inf|missing|-|\?+|#.*", re.IGNORECASE)
_UNIT = re.compile(r"[\[(]?(s|sec|ns|gps|hz)[\])]?|[-=]{2,}", re.IGNORECASE)
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


@dataclass(frozen=True)
class Row:
    path: Path
    line: int
    text: str
    fields: list[str]

    def error(self, cause: str) -> ValueError:
        return ValueError(f"{self.path}, line {self.line}: {cause}")

    def number(self, column: int) -> float:
        field = self.fields[column]
        if (value := parse_number(field)) is None or not np.isfinite(value):
            raise self.error(
                f"{field[:40]!r} is not a number; use a decimal point and no thousands "
                "separators, or start a comment with #"
            )
        return value


@dataclass(frozen=True)
class Table:
    rows: list[Row]
    roles: list[str | None]  # what the heading says of each column; empty if there is none


def parse_number(field: str) -> float | None:
    if dates.is_date(field):
        try:
            return float(units.plain("", field, units.GPS))
        except ValueError:
            return None
    match = _NUMBER.fullmatch(field)
    if match is None:
        return None
    if match[2] == "MJD":  # in Terrestrial Time; a float would lose microseconds
        seconds = (Decimal(match[1]) - dates.GPS_EPOCH_MJD) * 86400
        return float(seconds - Decimal(str(dates.TT_MINUS_GPS)))
    return float(match[1])


def _decode(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    if raw.count(0) > len(raw) / 4:
        little_endian = raw[1::2].count(0) > raw[::2].count(0)
        return raw.decode("utf-16-le" if little_endian else "utf-16-be", errors="replace")
    # Only comments and headers can hold other than ASCII, so their code page does not matter.
    return raw.decode("utf-8", errors="replace")


def read_text(source: Path, otherwise: str) -> str:
    """`otherwise` is the remedy for a file in some other format."""
    try:
        raw = source.read_bytes()
        if format_name(raw) == "gzip":
            raw = gzip.decompress(raw)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or f"its gzip data are damaged ({error})"
        raise ValueError(f"cannot read {source}: {cause}") from error
    text = _decode(raw)
    if name := format_name(raw) or format_name(text[:200].encode()):
        raise ValueError(f"{source} is in the {name} format, not columns of text; {otherwise}")
    return text


def _fields(line: str) -> list[str]:
    """The cells of one line, whichever mark separates them, without comments and quotes."""
    text = _COMMENT.split(line)[0].replace("\ufeff", "").replace("\x1a", "").strip()
    if dates.is_date(text):
        return [text]
    # Marks inside brackets or quotes, or in a remark after a row's numbers, separate nothing.
    bare = re.sub(r'\(.*?\)|"[^"]*"', lambda match: "0" * len(match[0]), text)
    numbers = re.match(r"[-+.\d][-+.\deE]*([\s,;|]+[-+.\d][-+.\deE]*)*([\s,;|]+|$)", bare)
    delimiter = next((x for x in ";\t,|" if x in (numbers[0] if numbers else bare)), None)
    cells = next(csv.reader([text], delimiter=delimiter)) if delimiter else text.split()
    if numbers and (delimiter == "\t" or delimiter not in (None, *numbers[0].rstrip(",;| "))):
        # Aligned columns mix tabs and spaces, and a mark may stand before the remark alone.
        cells = " ".join(cells).split()
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(row: Row) -> bool:
    """Numbers, whole or damaged, as opposed to words."""
    text = " ".join(row.fields)
    return bool(re.search(r"\d{7}|^[\s+-]*\.?\d", text) or _MISSING.fullmatch(row.fields[0]))


def _is_numbering(row: Row, following: Row) -> bool:
    """The heading 0, 1, ... that pandas gives to unnamed columns."""
    fields = row.fields[not row.fields[0] :]
    if fields != [str(i) for i in range(len(fields))]:
        return False
    below = [parse_number(field) or 0 for field in following.fields]
    return not row.fields[0] or max(below) >= 1e8


def _check_heading(row: Row, before: Row | None, first: Row) -> None:
    """Refuse a row of the data's shape that only damage has made look like words."""
    if len(row.fields) != len(first.fields) or all(map(_UNIT.fullmatch, row.fields)):
        return
    is_number = [parse_number(field) is not None for field in row.fields]
    follows_names = before is not None and all(columns.role(x) for x in before.fields if x)
    is_title = not re.search(r"[,;\t|]", row.text) and columns.role(row.fields[0]) is None
    mostly_numbers = any(is_number) and (sum(is_number) > 1 or not is_title or "0" in row.fields)
    if mostly_numbers or (follows_names and not any(map(columns.role, row.fields))):
        row.number(is_number.index(False))


def read_table(path: PathLike, otherwise: str) -> Table:
    """The rows of data, without comments, headings or the index column that pandas writes."""
    source = Path(path).expanduser()
    lines = re.split(r"\r+\n|\r|\n", read_text(source, otherwise))
    rows = [
        Row(source, line, text, fields)
        for line, text in enumerate(lines, start=1)
        if (fields := _fields(text.replace("\0", "?")[:1000]))
    ]
    n_headings = next((i for i, row in enumerate(rows) if _is_data(row)), len(rows))
    headings = rows[:n_headings]
    rows = rows[n_headings:]
    if not rows:
        return Table([], [])
    for before, row in zip([None, *headings], headings, strict=False):
        _check_heading(row, before, rows[0])
    if len(rows) > 1 and _is_numbering(rows[0], rows[1]):
        headings.append(rows.pop(0))
    named = [row.fields for row in headings if any(map(columns.role, row.fields))]
    heading = (named or [row.fields for row in headings] or [[]])[-1]
    if heading[:1] == [""] or not any(row.fields[0] for row in rows):
        heading = heading[heading[:1] == [""] :]
        rows = [Row(source, row.line, row.text, row.fields[1:]) for row in rows]
    return Table(rows, [columns.role(name) for name in heading])
