"""The Earth's orientation and orbit, from ERFA, taking UT1 = UTC as LALSuite does."""

import erfa
import numpy as np

from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array

_DAY = 86400.0
YEAR = 365.25 * _DAY
SIDEREAL_DAY = 86164.09  # seconds
_GPS_EPOCH_JD = 2444244.5
_TAI_MINUS_GPS = 19.0
_TT_MINUS_GPS = _TAI_MINUS_GPS + 32.184
_SPIN_RATE = 7.292115146706979e-5  # rad/s
_LAST_GPS = 3.78e9  # the year 2100, where ERFA's orbit ends
# ERFA's series are slow, so they are evaluated on a fixed lattice and interpolated.
_LATTICE_STEP = _DAY / 2


def check_gps(name: str, gps: object) -> Array:
    return checks.within(f"{name} (GPS seconds)", gps, 0, _LAST_GPS, checks.units.GPS)


def _ut1(gps: Array) -> tuple[Array, Array]:
    days, seconds = np.divmod(gps + _TAI_MINUS_GPS, _DAY)
    # The bare ufuncs do not warn of dates past the end of the leap-second table.
    utc = erfa.ufunc.taiutc(_GPS_EPOCH_JD + days, seconds / _DAY)[:2]
    return erfa.ufunc.utcut1(*utc, 0.0)[:2]


def sidereal_time(gps: Array) -> Array:
    """Greenwich mean sidereal time, in radians."""
    return erfa.gmst82(*_ut1(gps))


def motion(site: Array, gps: Array) -> tuple[Array, Array]:
    """Position (light seconds) and velocity (v/c) of a site about the solar-system barycentre."""
    cell, fraction = np.divmod(gps / _LATTICE_STEP, 1)
    nodes = np.union1d(cell, cell + 1)
    before = np.searchsorted(nodes, cell)
    tt = (nodes * _LATTICE_STEP + _TT_MINUS_GPS) / _DAY
    x = fraction[..., None]

    orbit = erfa.epv00(_GPS_EPOCH_JD, tt)[1]
    place = orbit["p"] * erfa.DAU
    speed = orbit["v"] * erfa.DAU * _LATTICE_STEP / _DAY
    chord = place[before + 1] - place[before]
    v0 = speed[before]
    v1 = speed[before + 1]
    # Hermite's cubic matches the position and the velocity at both nodes.
    quadratic = 3 * chord - 2 * v0 - v1
    cubic = v0 + v1 - 2 * chord
    position = place[before] + x * (v0 + x * (quadratic + x * cubic))
    velocity = (v0 + x * (2 * quadratic + 3 * x * cubic)) / _LATTICE_STEP

    ut1 = _ut1(gps)
    precession = erfa.c2i00b(_GPS_EPOCH_JD, tt)[before]
    position += erfa.trxp(precession, _turned(site, erfa.era00(*ut1)))
    # LALSuite precesses the site for arrival times but not for velocities, and so do we.
    # Precessing the velocity too would move v/c by up to 8e-9.
    velocity += np.cross([0, 0, _SPIN_RATE], _turned(site, erfa.gmst82(*ut1)))
    return position / erfa.CMPS, velocity / erfa.CMPS


def clock_and_sun(gps: Array) -> tuple[Array, Array]:
    """TDB - TT at the geocentre in seconds, and the Sun's barycentric position in light seconds."""
    cell = gps // _LATTICE_STEP
    nodes = np.union1d(cell, cell + 1) * _LATTICE_STEP
    tt = (nodes + _TT_MINUS_GPS) / _DAY
    heliocentric, barycentric = erfa.epv00(_GPS_EPOCH_JD, tt)
    sun = (barycentric["p"] - heliocentric["p"]) * erfa.AULT
    einstein = np.interp(gps, nodes, erfa.dtdb(_GPS_EPOCH_JD, tt, 0, 0, 0, 0))
    return einstein, np.stack([np.interp(gps, nodes, axis) for axis in sun.T], axis=-1)


def _turned(site: Array, angle: Array) -> Array:
    equatorial = complex(site[0], site[1]) * np.exp(1j * angle)
    return np.stack(np.broadcast_arrays(equatorial.real, equatorial.imag, site[2]), axis=-1)
