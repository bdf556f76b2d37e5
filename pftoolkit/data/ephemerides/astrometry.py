"""A pulsar's position and proper motion, from equatorial or ecliptic coordinates."""

import erfa
import numpy as np

from pftoolkit.data.ephemerides.parfile import YEAR, ParFile
from pftoolkit.data.geometry.positions import sexagesimal
from pftoolkit.data.geometry.sky import angles
from pftoolkit.data.geometry.tracks import east_and_north, unit_vectors
from pftoolkit.support.numerics.arrays import Array

MAS_PER_YEAR = erfa.DMAS2R / YEAR  # in rad/s

_DEGREE = np.pi / 180
_HOUR = np.pi / 12
# The tilt of the ecliptic in arcseconds, by the names that an ECL line gives it.
_OBLIQUITIES = {
    "DEFAULT": 84381.406,
    "IERS2010": 84381.406,
    "IAU2005": 84381.406,
    "IERS2003": 84381.4059,
    "IERS1992": 84381.412,
    "DE403": 84381.412,
    "IAU1976": 84381.448,
}


def position_and_motion(par: ParFile, since_position_epoch: float) -> dict[str, float]:
    """The template's parameters, this many seconds after the epoch of the file's position."""
    # 1. Read both as vectors in equatorial axes. A catalogue may mix the two kinds of coordinates.
    to_ecliptic = erfa.rx(_obliquity(par), np.eye(3))
    direction = _direction(par, to_ecliptic)
    if "PMRA" in par or "PMDEC" in par:
        motion = _motion(par, direction, "PMRA", "PMDEC")
    else:
        motion = _motion(par, to_ecliptic @ direction, "PMELONG", "PMELAT") @ to_ecliptic

    # 2. Move the pulsar along its great circle.
    ra, dec = angles(direction + motion * since_position_epoch)
    parameters = {"ra": float(ra), "dec": float(dec)}
    if motion.any():
        east, north = east_and_north(ra, dec)
        parameters |= {
            "proper_motion_ra": float(motion @ east),
            "proper_motion_dec": float(motion @ north),
        }
    return parameters


def _obliquity(par: ParFile) -> float:
    name = par.word("ECL") if "ECL" in par else "DEFAULT"
    if name not in _OBLIQUITIES:
        raise par.error("ECL", f"must be one of {', '.join(_OBLIQUITIES)}; got {name!r}")
    return _OBLIQUITIES[name] * erfa.DAS2R


def _direction(par: ParFile, to_ecliptic: Array) -> Array:
    if "ELONG" in par and "RAJ" not in par:
        return _in_degrees(par, "ELONG", "ELAT") @ to_ecliptic
    if "RAJD" in par and "RAJ" not in par:
        return _in_degrees(par, "RAJD", "DECJD")
    if "RAJ" not in par:
        raise ValueError(f"{par.path} has no position; it needs RAJ and DECJ, or ELONG and ELAT")

    ra = _with_colons(par, "RAJ", _HOUR, largest=2 * np.pi)
    dec = _with_colons(par, "DECJ", _DEGREE, largest=np.pi / 2)
    return unit_vectors(ra, dec)


def _in_degrees(par: ParFile, longitude: str, latitude: str) -> Array:
    if abs(par.number(latitude)) > 90:
        raise par.error(latitude, f"must be within 90 degrees, got {par.word(latitude)}")
    return unit_vectors(par.number(longitude) * _DEGREE, par.number(latitude) * _DEGREE)


def _with_colons(par: ParFile, key: str, size: float, largest: float) -> float:
    """In radians. `size` is that of the field before the first colon."""
    word = par.word(key)
    try:
        angle = sexagesimal(size, word)
    except ValueError:  # it is more than a full turn
        angle = None
    if angle is None or abs(angle) > largest:
        unit = "hours" if size == _HOUR else "degrees"
        raise par.error(key, f"must be an angle in {unit}:minutes:seconds, got {word!r}")
    return angle


def _motion(par: ParFile, direction: Array, eastward: str, northward: str) -> Array:
    """dn / dt in the axes of `direction`. The file's eastward rate has its cos(latitude)."""
    east, north = east_and_north(*angles(direction))
    return MAS_PER_YEAR * (par.number(eastward, 0.0) * east + par.number(northward, 0.0) * north)
