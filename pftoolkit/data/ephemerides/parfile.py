"""The lines of a .par file, as TEMPO, TEMPO2 and PINT write them.

A line has a key and a value, and perhaps a fit flag and an error, which are not needed here.
Numbers are read as exact fractions, because an MJD has more digits than a float can hold.
"""

import re
from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from pftoolkit.support import checks
from pftoolkit.support.checks.units import GPS_EPOCH_MJD, TT_MINUS_GPS
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.tables.decoding import read_lines

# The wave's cycles in one turn of a star that spins about a principal axis.
HARMONIC = 2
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
# Papers print digits in groups of three or five, as in 29.946 923. A catalogue's error of the last
# digits looks the same, but has only one or two, and follows no spin that is so roughly known.
_SPLIT_NUMBER = re.compile(r"[-+\d:]*\.(\d{3}|\d{5}) (\d{3}|0\d)\d*(?![\d.])")
_SPLIT_SPIN = re.compile(
    rf"{_SPLIT_NUMBER.pattern}|\d*\.\d{{3}} ([2-9]|\d\d)\b(?!\.)|\d{{1,3}} \d{{3}}\."
)


class _Entry(NamedTuple):
    line_number: int
    words: list[str]  # all that follows the key
    text: str  # as it was written


def _value(word: str) -> Fraction | str:
    """A number, however it is written, or else the word itself."""
    word = _ERROR_IN_BRACKETS.sub("", word)
    text = word.replace("D", "E")  # Fortran's exponent
    return Fraction(text) if _NUMBER.fullmatch(text) else word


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
                self._entries[self._usual_spelling(key)].append(_Entry(number, values, text))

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
        value = _value(first.words[place])
        for repeat in repeats:
            if len(repeat.words) <= place or _value(repeat.words[place]) != value:
                cause = f"has another value on line {repeat.line_number}; a file holds one pulsar"
                raise self.error(key, cause)
        return _ERROR_IN_BRACKETS.sub("", first.words[place])

    def rest_of_line(self, key: str) -> str:
        """All that follows the key."""
        return " ".join(self._entries[key][0].words)

    def as_written(self, key: str) -> str:
        """The key's value in its own case, or nothing if the line has none."""
        return "".join(self._entries[key][0].text.partition("#")[0].split()[1:2])

    def if_numeric(self, key: str, place: int = 0) -> float | None:
        """For a value that the phase does not need: None if it is missing or no number."""
        words = self._entries[key][0].words[place:] if key in self else []
        value = _value(words[0]) if words else ""
        return None if isinstance(value, str) or abs(value) > _LARGEST_NUMBER else float(value)

    def error_of(self, key: str) -> float:
        """The error that follows the key's value and any fit flag, or else zero."""
        has_flag = self.if_numeric(key, place=1) in (0, 1)
        return self.if_numeric(key, place=2 if has_flag else 1) or 0.0

    def exact(self, key: str, place: int = 0) -> Fraction:
        word = self.word(key, place)
        value = _value(word)
        if isinstance(value, str) or abs(value) > _LARGEST_NUMBER:
            raise self.error(key, f"must be a number, got {word!r}")
        return value

    def number(self, key: str, default: float | None = None) -> float:
        """The key's value. Without a `default`, the file must have it."""
        if default is not None and key not in self:
            return default
        return float(self.exact(key))

    def warn_of_split_numbers(self) -> None:
        """Call this once all has been read. What follows a value counts as its flag or error."""
        for key in self._entries:
            pattern = _SPLIT_SPIN if key in ("F0", "P0") else _SPLIT_NUMBER
            if key in self._was_read and pattern.match(line := self.rest_of_line(key)):
                cause = f"is read as {self.word(key)}; if {line} is one number, remove its spaces"
                checks.warn(str(self.error(key, cause)))

    def error(self, key: str, cause: str) -> ValueError:
        line_number = self._entries[key][0].line_number
        return ValueError(f"{self.path}, line {line_number}: {key} {cause}")


# From a file's time scale to ours, which is TDB less 51.184 s, counted from the start of GPS.
#
# TCB runs faster than TDB. By IAU 2006 Resolution B3,
#
#     TDB = TCB - L_B (TCB - T_0) + TDB_0,
#
# so a duration shrinks by the factor 1 - L_B, and each power of time in a unit goes with it.

DAY = 86400

_L_B = Fraction("1.550519768e-8")
_T_0 = Fraction("43144.0003725")  # MJD
_TDB_0 = Fraction("-6.55e-5")  # seconds
# By what a UNITS line may say.
_SCALES = {"TDB": "TDB", "TCB": "TCB", "SI": "TCB"}
# The years 1941 to 2105. An epoch outside them is a Julian date, GPS seconds or a slip.
_LIKELY_MJDS = (30_000, 90_000)


@dataclass(frozen=True)
class TimeScale:
    is_tcb: bool

    @classmethod
    def of(cls, par: ParFile, units: str | None) -> "TimeScale":
        """As the file says, or else as the user's `units` say, or else a guess with a warning."""
        if "UNITS" in par:
            stated = _SCALES.get(par.word("UNITS"))
            if stated is None:
                raise par.error("UNITS", f"must be TDB or TCB, got {par.word('UNITS')!r}")
            if units not in (None, stated):
                raise par.error("UNITS", f"is {stated}, but units={units!r}; leave units out")
            units = stated
        elif units is None:
            is_from_tempo2 = "EPHVER" in par and par.word("EPHVER") in ("5", "TEMPO2")
            units = "TCB" if is_from_tempo2 else "TDB"
            reason = "its EPHVER marks it as TEMPO2's" if is_from_tempo2 else "PINT does"
            checks.warn(
                f"{par.path} has no UNITS line, so {units} is assumed, as {reason}. The wrong "
                "scale loses the phase within weeks; say which holds with units='TDB' or 'TCB'"
            )
        return cls(is_tcb=units == "TCB")

    def converted(self, value: Fraction | int, power_of_time: int) -> Fraction:
        """A `value` whose unit has this power of time: 1 for a period, and -1 for a frequency."""
        return value * (1 - _L_B) ** power_of_time if self.is_tcb else Fraction(value)

    def epoch(self, par: ParFile, key: str) -> Fraction:
        """The MJD under `key`, in GPS seconds at the barycentre."""
        mjd = par.exact(key)
        if not _LIKELY_MJDS[0] < mjd < _LIKELY_MJDS[1]:
            raise par.error(key, f"must be an MJD, got {float(mjd):g}")
        seconds = (mjd - GPS_EPOCH_MJD) * DAY
        if self.is_tcb:
            seconds += _TDB_0 - _L_B * (mjd - _T_0) * DAY
        return seconds - Fraction(str(TT_MINUS_GPS))

    def mjd(self, gps: Array) -> Array:
        """The inverse of `epoch`, to a microsecond."""
        tdb = GPS_EPOCH_MJD + (gps + TT_MINUS_GPS) / DAY
        if not self.is_tcb:
            return tdb
        return tdb + (float(_L_B) * (tdb - float(_T_0)) - float(_TDB_0) / DAY) / float(1 - _L_B)


def timing_span(par: ParFile) -> tuple[float, float] | None:
    """START and FINISH, roughly in GPS seconds. One that is missing or no MJD sets no bound."""
    ends = []
    for key, unbounded in zip(("START", "FINISH"), _LIKELY_MJDS, strict=True):
        mjd = par.if_numeric(key) or 0.0
        ends.append(mjd if _LIKELY_MJDS[0] < mjd < _LIKELY_MJDS[1] else unbounded)
    first, last = ((mjd - GPS_EPOCH_MJD) * DAY for mjd in ends)
    return None if tuple(ends) == _LIKELY_MJDS or first > last else (first, last)
