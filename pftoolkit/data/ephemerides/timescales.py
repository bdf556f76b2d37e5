"""From a file's time scale to ours, which is TDB less 51.184 s, counted from the start of GPS.

TCB runs faster than TDB. By IAU 2006 Resolution B3,

    TDB = TCB - L_B (TCB - T_0) + TDB_0,

so a duration shrinks by the factor 1 - L_B, and each power of time in a unit goes with it.
"""

from dataclasses import dataclass
from fractions import Fraction

from pftoolkit.data.ephemerides.parfile import ParFile
from pftoolkit.support import checks
from pftoolkit.support.checks.units import GPS_EPOCH_MJD, TT_MINUS_GPS

DAY = 86400
YEAR = 365.25 * DAY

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
            is_from_tempo2 = "EPHVER" in par and par.word("EPHVER") == "5"
            units = "TCB" if is_from_tempo2 else "TDB"
            reason = "its EPHVER 5 marks it as TEMPO2's" if is_from_tempo2 else "PINT does"
            checks.warn(
                f"{par.path} has no UNITS line, so {units} is assumed, as {reason}. The wrong "
                "scale loses the phase within weeks; say which holds with units='TDB' or 'TCB'"
            )
        return cls(is_tcb=units == "TCB")

    def converted(self, value: Fraction, power_of_time: int) -> Fraction:
        """A `value` whose unit has this power of time: 1 for a period, and -1 for a frequency."""
        return value * (1 - _L_B) ** power_of_time if self.is_tcb else value

    def epoch(self, par: ParFile, key: str) -> Fraction:
        """The MJD under `key`, in GPS seconds at the barycentre."""
        mjd = par.exact(key)
        if not _LIKELY_MJDS[0] < mjd < _LIKELY_MJDS[1]:
            raise par.error(key, f"must be an MJD, got {float(mjd):g}")
        seconds = (mjd - GPS_EPOCH_MJD) * DAY
        if self.is_tcb:
            seconds += _TDB_0 - _L_B * (mjd - _T_0) * DAY
        return seconds - Fraction(str(TT_MINUS_GPS))
