"""What a column's heading says: the thing that it holds, which we call its role, and its unit."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from pftoolkit.support.checks import units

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
_NOT_UNITS = {"gps", "utc", "iso", "ns", "j2000", "icrs", "fk5", "hms", "dms", "h:m:s", "d:m:s"}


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
    """

    def __init__(self, spellings: Mapping[str, str], unit: str, has_remarks: bool = False) -> None:
        every = {**_SHARED_SPELLINGS, **spellings}
        self._roles = {word: role for role, words in every.items() for word in words.split()}
        self.unit = unit
        self.has_remarks = has_remarks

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
