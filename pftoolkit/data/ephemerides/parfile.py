"""The lines of a .par file, as TEMPO, TEMPO2 and PINT write them.

A line has a key and a value, and perhaps a fit flag and an error, which are not needed here.
Numbers are read as exact fractions, because an MJD has more digits than a float can hold.
"""

import re
from collections import defaultdict
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from pftoolkit.support.tables.decoding import read_lines

# The other spellings of keys, and the one that this package uses for each.
_ALIASES = {
    "F": "F0",
    "P": "P0",
    "RA": "RAJ",
    "DEC": "DECJ",
    "LAMBDA": "ELONG",
    "BETA": "ELAT",
    "PMLAMBDA": "PMELONG",
    "PMBETA": "PMELAT",
    "E": "ECC",
    "FB": "FB0",
    "A1DOT": "XDOT",
    "ECCDOT": "EDOT",
    "DTH": "DTHETA",
    "STIGMA": "STIG",
    "VARSIGMA": "STIG",
    "COSI": "COSIOTA",
}
# TEMPO counts on from F9 in letters.
_LETTERED_SPIN_TERMS = {"FA": "F10", "FB": "F11", "FC": "F12"}
# A catalogue puts the error of the last digits in brackets, as in -3.7753(2)e-10.
_ERROR_IN_BRACKETS = re.compile(r"(?<=[\d.])\([\d.]+\)")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(E[-+]?\d{1,3})?")
_LARGEST_NUMBER = 1e100


class _Entry(NamedTuple):
    line_number: int
    words: list[str]  # all that follows the key


class ParFile:
    """A file's values by key, in upper case. It remembers which keys have been read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._entries: dict[str, list[_Entry]] = defaultdict(list)
        self._was_read: set[str] = set()

        for number, text in read_lines(path, "give a pulsar's .par file"):
            words = text.partition("#")[0].replace("\N{MINUS SIGN}", "-").upper().split()
            is_comment = not words or words[0] == "C" or words[0].startswith(("%", "@"))
            if not is_comment:
                key, *values = words
                self._entries[self._usual_spelling(key)].append(_Entry(number, values))

    def _usual_spelling(self, key: str) -> str:
        if key in _LETTERED_SPIN_TERMS and (key == "FA" or "F10" in self):
            return _LETTERED_SPIN_TERMS[key]
        return _ALIASES.get(key, key)

    def __contains__(self, key: str) -> bool:
        return key in self._entries

    def keys_like(self, pattern: str) -> list[str]:
        """Those that match a regular expression, in the file's order."""
        return [key for key in self._entries if re.fullmatch(pattern, key)]

    def unread_keys(self) -> list[str]:
        return [key for key in self._entries if key not in self._was_read]

    def word(self, key: str, place: int = 0) -> str:
        """The key's value, or the word at another `place` after the key."""
        if key not in self:
            raise ValueError(f"{self.path} has no {key}; add a line that gives it")
        self._was_read.add(key)

        first, *repeats = self._entries[key]
        if len(first.words) <= place:
            raise self.error(key, "lacks its value")
        for repeat in repeats:
            if repeat.words[place : place + 1] != [first.words[place]]:
                cause = f"has another value on line {repeat.line_number}; a file holds one pulsar"
                raise self.error(key, cause)
        return _ERROR_IN_BRACKETS.sub("", first.words[place])

    def exact(self, key: str, place: int = 0) -> Fraction:
        word = self.word(key, place)
        text = word.replace("D", "E")  # Fortran's exponent
        if not _NUMBER.fullmatch(text) or abs(Fraction(text)) > _LARGEST_NUMBER:
            raise self.error(key, f"must be a number, got {word!r}")
        return Fraction(text)

    def number(self, key: str, default: float | None = None) -> float:
        """The key's value. Without a `default`, the file must have it."""
        if default is not None and key not in self:
            return default
        return float(self.exact(key))

    def error(self, key: str, cause: str) -> ValueError:
        line_number = self._entries[key][0].line_number
        return ValueError(f"{self.path}, line {line_number}: {key} {cause}")
