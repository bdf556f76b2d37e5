"""The number that one cell of text holds, with any unit that follows it."""

import re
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
