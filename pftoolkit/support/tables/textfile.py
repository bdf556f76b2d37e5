"""A table in a text file, as people and spreadsheets save it.

Above the rows there may be titles, comments and a heading. Only what is clearly one of those is set
apart. Any other line is a row, so that a damaged one is refused and not dropped.
"""

import csv
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from pftoolkit.support.checks import units
from pftoolkit.support.checks.units import is_date, symbol_of
from pftoolkit.support.tables import cells
from pftoolkit.support.tables.cells import OTHER, Vocabulary
from pftoolkit.support.tables.decoding import read_lines
from pftoolkit.support.tables.table import Column, Line, Table

# The cells of one line of text, whichever mark separates them.

# In order of precedence: where there are semicolons, a comma may be a decimal one.
_MARKS = ";\t,|"
SPACES = " "
# A spreadsheet's error cell is damaged data, not a comment.
COMMENT = re.compile(r"%|#(?!N/A|(?:REF|VALUE|NUM|NULL|DIV/0)!|NAME\?)")
# Marks inside brackets or quotes separate nothing.
_ENCLOSED = re.compile(r'\([^()]*\)|\[[^][]*\]|"[^"]*"')
_LEADING_NUMBERS = re.compile(r"[-+.\d][-+.\deE]*([\s,;|]+[-+.\d][-+.\deE]*)*([\s,;|]+|$)")
_WORD_AFTER_NUMBER = re.compile(r"(?<=[\d.]) ?([^\W\d][\w/]*)")
_WORD = re.compile(r'"[^"]*"|(?:\([^()]*\)|\[[^][]*\]|\S)+')
# A cell in quotes that runs past the end of its line, and the line on which it ends.
_OPENS_QUOTE = re.compile(rf'[{_MARKS}] *"[^"]*$')
_CLOSES_QUOTE = re.compile(rf'[^"]*" *($|[{_MARKS}])')
# The mark is chosen from this many characters, which bounds the patterns' work on a long line.
_SAMPLE = 1000


class Split(NamedTuple):
    cells: list[str]
    mark: str  # one of `_MARKS`, or `SPACES`


def with_quotes_closed(lines: Sequence[Line]) -> list[Line]:
    """A spreadsheet saves a remark of several lines in quotes. Those lines become one again."""
    rows: list[Line] = []
    opened_at = None
    for line in lines:
        rows.append(line)
        if '"' not in line.text:
            continue
        if opened_at is not None and _CLOSES_QUOTE.match(line.text.replace('""', "")):
            parts = rows[opened_at:]
            rows[opened_at:] = [Line(parts[0].number, " ".join(part.text for part in parts))]
        elif '"' not in line.text.replace('""', ""):  # a doubled quote stands for one in the text
            continue
        opened_at = len(rows) - 1 if _ends_inside_quotes(rows[-1].text) else None
    return rows


def _ends_inside_quotes(text: str) -> bool:
    text = text.replace('""', "")
    is_open = text.count('"') % 2 == 1 and _OPENS_QUOTE.search(text) is not None
    return is_open and not COMMENT.match(text)


def split(line: str, unit: str, heading: Split | None = None) -> Split:
    """The cells without quotes and without a comment. `unit` is that of most columns."""
    if heading is not None and heading.mark != SPACES and not COMMENT.match(line):
        # A remark in a middle column may hold a # or a %, and other marks than the heading's.
        whole = _split_at(line, heading.mark, unit)
        if len(whole) == len(heading.cells) and not COMMENT.search(whole[-1]):
            return Split(whole, heading.mark)

    comment = COMMENT.search(_blanked(line))
    text = line[: comment.start() if comment else None].strip()
    mark, leading_numbers = _mark_of(text, unit, heading)
    found = _split_at(text, mark, unit)

    # Aligned columns mix tabs and spaces, and a mark may stand before the remark alone.
    between_numbers = leading_numbers.rstrip(",;| ")
    is_aligned = mark == "\t" and re.search(r"\t\t|\d \s*\d", leading_numbers)
    if is_aligned or (mark not in between_numbers and " " in between_numbers):
        return Split([word for cell in found for word in _words(cell, unit)], SPACES)
    return Split(found, mark)


def _blanked(text: str) -> str:
    return _ENCLOSED.sub(lambda match: "0" * len(match[0]), text)


def _mark_of(text: str, unit: str, heading: Split | None) -> tuple[str, str]:
    """The mark, and the numbers that begin the line. A remark after those may hold any mark."""

    def without_unit(match: re.Match[str]) -> str:
        return "" if cells.is_unit(match[1], unit) else match[0]

    sample = _WORD_AFTER_NUMBER.sub(without_unit, _blanked(text[:_SAMPLE]))
    numbers = _LEADING_NUMBERS.match(sample)
    if numbers is None and heading is not None and heading.mark in sample:
        return heading.mark, ""
    mark = next((mark for mark in _MARKS if mark in (numbers[0] if numbers else sample)), SPACES)
    return mark, numbers[0] if numbers else ""


def _split_at(text: str, mark: str, unit: str) -> list[str]:
    if mark == SPACES:
        return _words(text, unit)
    # The csv module knows quotes but not brackets, as in the heading "Type (0:line, 1:comb)".
    text = _ENCLOSED.sub(lambda match: match[0].replace(mark, "\0"), text)
    found = next(csv.reader([text], delimiter=mark, skipinitialspace=True))
    found = [cell.replace("\0", mark).strip().strip("\"'").strip() for cell in found]
    while found and not found[-1]:
        found.pop()
    return found


def _words(text: str, unit: str) -> list[str]:
    """A unit stays with its number or its heading, and a time of day with its date."""
    words: list[str] = []
    for word in _WORD.findall(text):
        joined = f"{words[-1]} {word}" if words else ""
        is_unit_of_heading = word[0] in "([" and joined and joined[0].isalpha()
        if is_unit_of_heading or units.is_date(joined) or cells.is_number(joined, unit):
            words[-1] = joined
        else:
            words.append(word.strip("\"'"))
    return words


# A table in a text file, as people and spreadsheets save it.

# A heading is sought in this many lines that are not comments.
_MAX_LINES_ABOVE = 100
# A line that begins with a number, holds a GPS time, or begins with a sign of missing data.
_DATA = re.compile(
    r"[\s+-]*\.?\d|.*\d{7}|(n/?a[nt]?|<na>|null|none|inf|missing|-|\?+|#\S*)( |$)", re.I
)
# Words that tell a title from a heading, where spaces separate both. The first is as H1 or O3a.
TITLE_WORD = re.compile(
    r"\b([A-Z]\d[a-z]?|(?i:lines|list|bands|ranges?|segments|timestamps|times|veto\w*|sfts|for|and))\b"
)
_YEAR = re.compile(r"(19|20)\d\d")
_RULE = re.compile(r"[-=:]{2,}")


class _Row(NamedTuple):
    line: Line
    cells: list[str]
    mark: str


class _Top(NamedTuple):
    """What stands above the rows."""

    heading: _Row | None
    first_line: int  # the rows begin at or after this line
    has_index: bool = False  # pandas wrote its index before unnamed columns


def table_in_file(path: Path, vocabulary: Vocabulary) -> Table:
    lines = read_lines(path, "load it with GWpy, astropy or pandas, and pass what that gives")
    try:
        return _table(str(path), with_quotes_closed(lines), vocabulary)
    except csv.Error as error:
        raise ValueError(f"{path} is not columns of text: {error}") from None


def _table(name: str, lines: list[Line], vocabulary: Vocabulary) -> Table:
    """Find the heading, split the rows as it is split, and lay them out as columns."""
    top = _top(lines, vocabulary)
    heading = None if top.heading is None else Split(top.heading.cells, top.heading.mark)
    below = (line for line in lines if line.number >= top.first_line)
    rows = [_Row(line, *split(line.text, vocabulary.unit, heading)) for line in below]
    rows = [row for row in rows if row.cells and not all(map(_RULE.fullmatch, row.cells))]

    headings = [vocabulary.heading(cell) for cell in heading.cells] if heading else []
    if headings and rows and (units := _units_in(rows[0], len(headings))):
        headings = [
            each._replace(unit=each.unit or unit)
            for each, unit in zip(headings, units, strict=True)
        ]
        rows = rows[1:]
    has_empty_column = rows and not any(row.cells[0] for row in rows) and not headings
    if top.has_index or has_empty_column:
        rows = [row._replace(cells=row.cells[1:]) for row in rows]
    if headings and headings[-1].role in (None, OTHER):
        rows = [_with_one_remark(name, row, len(headings)) for row in rows]

    width = max([len(headings), *(len(row.cells) for row in rows)])
    columns = [
        Column(each, [row.cells[place] if place < len(row.cells) else "" for row in rows])
        for place, each in itertools.zip_longest(range(width), headings)
    ]
    first_row = rows[0].line.number if rows else 0
    preamble = [line for line in lines if line.number < first_row]
    return Table(name, columns, len(rows), [row.line for row in rows], preamble)


def _top(lines: list[Line], vocabulary: Vocabulary) -> _Top:
    """The heading if there is one, and where the rows begin."""
    rows = (_Row(line, *split(line.text, vocabulary.unit)) for line in lines)
    sample = list(itertools.islice((row for row in rows if row.cells), _MAX_LINES_ABOVE))
    if not sample:
        return _Top(None, 0)
    above = list(itertools.takewhile(lambda row: not _DATA.match(" ".join(row.cells)), sample))
    above = [_with_phrases(row, vocabulary) for row in above]
    below = sample[len(above) :]

    # 1. The line with the most headings that we know.
    known = [
        (_n_known(row, vocabulary), row.line.number, row)
        for row, following in itertools.zip_longest(above, sample[1 : len(above) + 1])
        if _could_be_heading(row, following, vocabulary)
    ]
    if known and max(known)[0]:
        _, number, heading = max(known)
        return _Top(heading, number + 1)

    # 2. The numbers that pandas puts above columns that have no names.
    if len(below) > 1 and _is_numbering(below[0], below[1]):
        return _Top(None, below[1].line.number, has_index=not below[0].cells[0])

    # 3. A heading that we do not know, or else a row that only damage keeps from being data.
    first = below[0] if below else sample[-1]
    for row in above:
        is_last = row is above[-1] or not below
        if is_last and len(row.cells) == len(first.cells) and row in (x for *_, x in known):
            return _Top(row, row.line.number + 1)
        if _is_damaged_data(row, first, vocabulary):
            return _Top(None, row.line.number)
    if not below:
        return _Top(None, first.line.number + 1)

    # 4. A comment, as `numpy.savetxt` writes its heading.
    return _Top(_heading_in_comment(lines, first, vocabulary), first.line.number)


def _with_phrases(row: _Row, vocabulary: Vocabulary) -> _Row:
    """Where wide gaps separate headings, one may have several words, as "Line frequency" has."""
    phrases = re.split(r"\s{2,}", row.line.text.strip())
    if row.mark != SPACES or len(phrases) == 1 or COMMENT.search(row.line.text):
        return row
    found = []
    for phrase in phrases:
        words = split(phrase, vocabulary.unit).cells
        roles = [vocabulary.heading(word).role for word in words]
        # Aligned headings can also be one space apart, as in "frequency snr    comment".
        whole_role = vocabulary.heading(phrase).role
        means_first_word = whole_role != OTHER and roles[:1] == [whole_role]
        is_one_heading = None in roles or means_first_word
        found += [" ".join(words)] if is_one_heading else words
    return row._replace(cells=found)


def _n_known(row: _Row, vocabulary: Vocabulary) -> int:
    return sum(vocabulary.heading(cell).role is not None for cell in row.cells)


def _numbers_in(row: _Row, vocabulary: Vocabulary) -> list[str]:
    return [cell for cell in row.cells if cells.is_number(cell, vocabulary.unit)]


def _could_be_heading(row: _Row, following: _Row | None, vocabulary: Vocabulary) -> bool:
    """True for words that marks separate. With spaces alone, they must not read as a title."""
    if _numbers_in(row, vocabulary) or all(map(_RULE.fullmatch, row.cells)):
        return False
    if row.mark != SPACES and len(row.cells) > 1:
        return True
    roles = [vocabulary.heading(cell).role for cell in row.cells]
    # A remark may be left out. An unknown word may instead be part of the next heading.
    is_spaced_widely = "  " in row.line.text
    may_lack_remark = len(roles) > 1 and roles[-1] == OTHER and (all(roles) or is_spaced_widely)
    n_needed = len(roles) - may_lack_remark
    if following is not None:
        under = split(following.line.text, vocabulary.unit, Split(row.cells, row.mark))
        if n_needed > len(under.cells):
            return False
    return all(roles) or not TITLE_WORD.search(row.line.text)


def _is_numbering(row: _Row, following: _Row) -> bool:
    """With no index beside it, "0,1" is a heading only above GPS times."""
    has_index = not row.cells[0]
    numbers = row.cells[1:] if has_index else row.cells
    if numbers != [str(place) for place in range(len(numbers))]:
        return False
    return has_index or any(re.match(r"\d{9}", cell) for cell in following.cells)


def _is_damaged_data(row: _Row, first: _Row, vocabulary: Vocabulary) -> bool:
    """True for "about 35.9" and "H1 59.9 60.1", and not for "O3 2019" or "Lines above 20 Hz"."""
    if not vocabulary.has_remarks and len(row.cells) != len(first.cells):
        return False
    with_digits = [cell for cell in row.cells if re.search(r"(?<![A-Za-z\d])\d", cell)]
    numbers = [cell for cell in with_digits if not (_YEAR.fullmatch(cell) or is_date(cell))]
    n_words = len(row.cells) - len(with_digits)
    is_sentence = n_words > 1 or len(row.cells) == 1
    return bool(numbers) and not (is_sentence and TITLE_WORD.search(row.line.text))


def _heading_in_comment(lines: Sequence[Line], first: _Row, vocabulary: Vocabulary) -> _Row | None:
    """The last comment above the rows, if it cannot be prose."""
    comments = [x for x in lines if x.number < first.line.number and COMMENT.match(x.text)]
    if not comments:
        return None
    row = _Row(comments[-1], *split(comments[-1].text.lstrip("#% "), vocabulary.unit))
    if not row.cells or _numbers_in(row, vocabulary):
        return None
    headings = [vocabulary.heading(cell) for cell in row.cells]
    n_needed = sum(heading.role not in (None, OTHER) for heading in headings)
    if all(heading.role for heading in headings):
        ends_in_remark = headings[-1].role == OTHER
        is_heading = len(row.cells) == len(first.cells) or ends_in_remark
    elif vocabulary.needs_headings and len(row.cells) == len(first.cells) > 2:
        is_heading = n_needed > 1
    else:
        is_heading = len(row.cells) == len(first.cells) and row.mark == first.mark != SPACES
    return row if is_heading and n_needed else None


def _units_in(row: _Row, n_headings: int) -> list[str | None]:
    """The units in a line such as "(s) (s)" under the heading, or none if it is not one."""
    words = [cell.strip("()[]") for cell in row.cells]
    words += [""] * (n_headings - len(words))
    units = [word if symbol_of(word) else None for word in words]
    others = {word.lower() for word, unit in zip(words, units, strict=True) if unit is None}
    if any(units):  # otherwise dashes are a row of missing data
        others.discard("-")
    is_units = len(words) == n_headings and others <= {"", "gps", "ns", "hms", "dms"}
    return units if is_units else []


def _with_one_remark(name: str, row: _Row, n_headings: int) -> _Row:
    """Cells beyond the last heading are the rest of a remark, unless a number begins that."""
    if len(row.cells) <= n_headings:
        return row
    *needed, remark = row.cells[:n_headings]
    if row.mark != SPACES and re.fullmatch(r"[-+.\deE]+", remark):
        raise ValueError(
            f"{name}, line {row.line.number}: found {len(row.cells)} cells under {n_headings} "
            "headings; use a decimal point, and give each column a heading"
        )
    return row._replace(cells=[*needed, " ".join(row.cells[n_headings - 1 :])])
