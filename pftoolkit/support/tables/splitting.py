"""The cells of one line of text, whichever mark separates them."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from pftoolkit.support.checks import units
from pftoolkit.support.tables import cells
from pftoolkit.support.tables.table import Line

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
