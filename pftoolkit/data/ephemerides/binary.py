"""A pulsar's Keplerian orbit, from the elements of the BT, DD or ELL1 model and their kin.

BT and DD give the eccentricity e, the argument of periapsis w and its time T0. ELL1 gives

    EPS1 = e sin w,        EPS2 = e cos w,        TASC = T0 - w period / (2 pi),

and that TASC is our `t_ascending`.
"""

import math
from fractions import Fraction

from pftoolkit.data.ephemerides.parfile import DAY, ParFile, TimeScale

# A file with any of these describes a binary.
_SIGNS_OF_AN_ORBIT = ("BINARY", "A1", "PB", "FB0")
# GPS time begins in 1980, so a node before this many of its seconds gives way to a later one.
_EARLIEST_NODE = 100 * DAY


def orbital_elements(par: ParFile, scale: TimeScale) -> dict[str, float]:
    """The template's parameters. An isolated pulsar has none."""
    if not any(key in par for key in _SIGNS_OF_AN_ORBIT):
        return {}
    period = scale.converted(_period(par), power_of_time=1)
    asini = scale.converted(par.exact("A1"), power_of_time=1)
    eccentricity, periapsis = _shape(par)

    if "TASC" in par:
        t_ascending = scale.epoch(par, "TASC")
    elif "T0" in par:
        t_ascending = scale.epoch(par, "T0") - Fraction(periapsis / math.tau) * period
    else:
        raise ValueError(
            f"{par.path} describes a binary, but has neither T0 nor TASC; "
            "add the time of its periapsis or of its node"
        )
    if t_ascending < _EARLIEST_NODE:
        t_ascending += period * math.ceil((_EARLIEST_NODE - t_ascending) / period)

    return {
        "period": float(period),
        "asini": float(asini),
        "t_ascending": float(t_ascending),
        "eccentricity": eccentricity,
        "periapsis": periapsis,
    }


def _period(par: ParFile) -> Fraction:
    """In the file's seconds. PB is in days, and FB0 in Hz."""
    if "PB" not in par and "FB0" not in par:
        raise ValueError(
            f"{par.path} describes a binary, but has neither PB nor FB0; add its orbital period"
        )
    key = "FB0" if "FB0" in par else "PB"
    value = par.exact(key)
    if value <= 0:
        raise par.error(key, f"must be positive, got {float(value):g}")
    return 1 / value if key == "FB0" else value * DAY


def _shape(par: ParFile) -> tuple[float, float]:
    """The eccentricity, and the argument of periapsis in radians."""
    if "EPS1" in par or "EPS2" in par:
        along_sine = par.number("EPS1", 0.0)
        along_cosine = par.number("EPS2", 0.0)
        return math.hypot(along_sine, along_cosine), math.atan2(along_sine, along_cosine)
    return par.number("ECC", 0.0), math.radians(par.number("OM", 0.0) % 360)
