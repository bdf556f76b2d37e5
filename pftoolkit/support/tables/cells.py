"""What the cells and the headings of a table say: numbers, roles and units."""

import re
from collections.abc import Mapping
from decimal import Decimal
from typing import NamedTuple

from pftoolkit.support.checks import units

_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)(?![\d.])", re.ASCII)
# Units of frequency, with some that we do not convert. They must not pass for a remark.
_FREQUENCY_UNIT = re.compile(r"\S*hz|rpm|rad/s|1/s|/s|cps|bins?", re.IGNORECASE)
# LALSuite writes these straight after a time.
_TIME_SUFFIXES = ("GPS", "MJD")


class Cell(NamedTuple):
    """Text that begins with a number, such as "60 Hz mains". The last two may be empty."""

    digits: str
    unit: str
    remark: str

    @classmethod
    def of(cls, text: str, unit: str) -> "Cell | None":
        """None unless `text` begins with a whole number. `unit` is what the column should hold."""
        text = text.strip().replace("\N{MINUS SIGN}", "-")
        number = _NUMBER.match(text)
        if number is None:
            return None
        rest = text[number.end() :]
        word, _, after = rest.strip().partition(" ")
        if is_unit(word, unit) or word in _TIME_SUFFIXES:
            return cls(number[1], word, after.strip())
        return None if rest[:1].strip() else cls(number[1], "", rest.strip())


def is_unit(word: str, unit: str) -> bool:
    """Whether a word after a number is its unit, in a column of our `unit`."""
    is_convertible = units.size_in(word, units.physical(unit)) is not None
    return is_convertible or _FREQUENCY_UNIT.fullmatch(word) is not None


def is_number(text: str, unit: str) -> bool:
    """True for a number and nothing more, but its unit."""
    cell = Cell.of(text, unit)
    return cell is not None and not cell.remark


def size_of(written: str, unit: str) -> float:
    """The size of a unit as it was `written`, in our `unit`."""
    size = units.size_in(written, units.physical(unit))
    if size is None or (unit in units.TIMES and size > 1):  # days could be an MJD
        raise ValueError(
            f"the unit {written!r} is not understood for {units.meaning(unit)}; "
            f"convert to {units.physical(unit) or 'a plain number'}"
        )
    return size


def read_number(text: str, unit: str, bare_size: float = 1.0, has_remark: bool = False) -> float:
    """The number in our `unit`. One that names none is in units of `bare_size`."""
    if unit in units.TIMES and units.is_date(text):
        return float(units.plain("the cell", text, unit))
    cell = Cell.of(text, unit)
    # More digits would be the rest of the number, as in "1 000".
    if cell is None or (cell.remark and (not has_remark or cell.remark[0].isdigit())):
        raise ValueError(
            f"{text[:40]!r} is not a number; use a decimal point and no thousands separators, "
            "or start a comment with #"
        )
    if unit in units.TIMES and cell.unit == "MJD":
        # It is in Terrestrial Time. A float would lose microseconds.
        seconds = (Decimal(cell.digits) - units.GPS_EPOCH_MJD) * 86400
        return float(seconds - Decimal(str(units.TT_MINUS_GPS)))
    if unit in units.TIMES and cell.unit == "GPS":
        return float(cell.digits)
    return float(cell.digits) * (size_of(cell.unit, unit) if cell.unit else bare_size)


# What a column's heading says: the thing that it holds, which we call its role, and its unit.

# The role of a column that we know not to need.
OTHER = "other"
_SHARED_SPELLINGS = {
    "detector": "detector detectors ifo det",
    OTHER: "index id n number seg segment name label comment comments remark remarks note notes "
    "description cause snr amplitude power excess significance persistence",
}
# Words that add nothing, as in "GPS start time" or "First visible harmonic".
_FILLERS = {"gps", "utc", "time", "frequency", "freq", "f", "hz", "or", "of", "visible", "harmonic"}
_BRACKETS = re.compile(r"\[(.*?)\]|\((.*?)\)")
# These may stand in brackets, and are no units.
_NOT_UNITS = {
    "f",
    "gps",
    "utc",
    "iso",
    "ns",
    "j2000",
    "icrs",
    "fk5",
    "hms",
    "dms",
    "h:m:s",
    "d:m:s",
}


class Heading(NamedTuple):
    """`role` is None if we do not know the heading. `unit` is as it was written."""

    text: str
    role: str | None = None
    unit: str | None = None


class Vocabulary:
    """The headings that one kind of table may have.

    Args:
        spellings: for each role, its headings in small letters and with no marks, between spaces.
        unit: that of most columns. In a file with spaces between its columns, a word after a number
            is that number's unit only if it is of this kind.
        has_remarks: whether a row of a file may end in a remark that has no heading.
        needs_headings: whether a file of more than two columns can only be read by its headings.
    """

    def __init__(
        self,
        spellings: Mapping[str, str],
        unit: str,
        has_remarks: bool = False,
        needs_headings: bool = False,
    ) -> None:
        every = {**_SHARED_SPELLINGS, **spellings}
        self._roles = {word: role for role, words in every.items() for word in words.split()}
        self.unit = unit
        self.has_remarks = has_remarks
        self.needs_headings = needs_headings

    def heading(self, label: object) -> Heading:
        """For a label such as "GPS_start", "RA (deg)" or "freq_kHz"."""
        text = str(label).strip()
        name = _BRACKETS.sub(" ", text).strip()
        unit = _unit_in_brackets(text)
        role = self._role(name)

        # A last word may be a unit, but the whole goes first: "f_min" is not in minutes.
        *stem, last = re.split(r"[\s_]+", name)
        if role is None and stem and units.symbol_of(last):
            return Heading(text, self._role(" ".join(stem)), unit or last)
        return Heading(text, role, unit)

    def _role(self, name: str) -> str | None:
        spaced = re.sub("(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name)  # as in "startTime"
        words = re.findall("[a-z0-9]+", spaced.lower())
        telling = [word for word in words if word not in _FILLERS] or words[:1]
        return self._roles.get("".join(words)) or self._roles.get("".join(telling))


def _unit_in_brackets(text: str) -> str | None:
    """One word there is a unit, even if we do not know it. Several are a remark, or hold one."""
    for match in _BRACKETS.finditer(text):
        words = [word for word in match[0][1:-1].split() if word.lower() not in _NOT_UNITS]
        for word in words:
            if len(words) == 1 or units.symbol_of(word) or word.upper() in ("MJD", "JD"):
                return word
    return None
