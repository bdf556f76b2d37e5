"""`read_par`: a pulsar's ephemeris as the `Source` of a wave at twice its spin frequency."""

from __future__ import annotations

import math
import os
import re
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import erfa
import numpy as np

from pftoolkit.data.ephemerides import unmodelled
from pftoolkit.data.ephemerides.parfile import DAY, HARMONIC, ParFile, TimeScale, timing_span
from pftoolkit.data.ephemerides.timing_model import TimingModel
from pftoolkit.data.geometry.earth import YEAR
from pftoolkit.data.geometry.parameters import spin_term_name
from pftoolkit.data.geometry.positions import sexagesimal
from pftoolkit.data.geometry.sky import angles
from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import east_and_north, unit_vectors
from pftoolkit.data.sft.source import FARTHEST, NEAREST, Source, polarization_amplitudes, source_on
from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage.atomic import PathLike

# TEMPO writes P1 in units of 1e-15. No true P1 is above this, which tells the two apart.
_LARGEST_PLAIN_P1 = 1e-7
# Two forms of an injection's amplitudes may differ by this fraction of h0.
_ROUNDING_OF_AMPLITUDES = 0.01
# The keys that may give the name, and the distance in kpc. The first that a file has is taken.
_NAMES = ("PSRJ", "PSR", "PSRB", "NAME")
_DISTANCES = ("DIST", "DIST_A", "PX", "DIST_DM")
# A parallax gives a distance if it is this many of its errors.
_LEAST_SIGMAS_OF_PARALLAX = 3
# The keys that PINT is not given, beside the irrelevant ones: an injection's amplitudes, the time
# scale, and what it gets in another form.
_NOT_FOR_PINT = r"H0|HPLUS|HCROSS|C22|COSIOTA|IOTA|PSI|PHI0|PHI22|UNITS|[FP]\d+|RAJD|DECJD"


def read_par(path: PathLike, units: str | None = None, *, timing: str | None = None) -> Source:
    """Read a pulsar's ephemeris from a .par file of TEMPO, TEMPO2 or PINT.

    Without `timing`, a term such as a glitch gives a warning unless it is too small to
    matter. docs/known-sources.md lists what is read.

    Args:
        path: the .par file.
        units: its time scale, "TDB" or "TCB", if it has no UNITS line. By default such a
            file gives a warning that says which was assumed.
        timing: "pint" takes the rest of the phase from PINT, which the extra `timing`
            installs: post-Keplerian orbits, glitches, timing-noise waves and the parallax.
            By default there are only the spin, the position and a Keplerian orbit.

    Returns:
        The `Source` of a wave at twice the spin frequency, with PEPOCH as its
        `reference_time`, and with the file's `name` and `distance`. If the file is of an
        injection, it has those amplitudes. Otherwise its h0 is zero.

    Example:
        >>> lines = ["RAJ 05:34:31.97", "DECJ +22:00:52.1", "F0 29.6"]
        >>> lines += ["PEPOCH 58000", "UNITS TDB"]
        >>> np.savetxt("pulsar.par", lines, fmt="%s")
        >>> pf.read_par("pulsar.par").frequency
        59.2
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be that of one .par file, got {path!r}")
    checks.choice("units", units, (None, "TDB", "TCB"))
    checks.choice("timing", timing, (None, "pint"))
    par = ParFile(Path(path).expanduser())
    if "F0" not in par and par.keys_like("FREQ(=.*)?") and par.keys_like("ALPHA(=.*)?"):
        raise ValueError(
            f"{par.path} is a file of injection sources for Makefakedata or PyFstat, which is not "
            "read; give its numbers as Source(Freq, Alpha, Delta, h0, cosi, psi, f1dot, refTime)"
        )
    if "F0" not in par and "P0" not in par:
        raise ValueError(
            f"{par.path} has no F0 or P0, so it is not a pulsar's ephemeris; "
            "pass a .par file that gives the spin"
        )
    scale = TimeScale.of(par, units)

    # GPS time cannot be negative, so an earlier epoch gives way to 1980.
    spin_epoch = scale.epoch(par, "PEPOCH")
    reference_time = max(spin_epoch, Fraction(0))
    position_epoch = scale.epoch(par, "POSEPOCH") if "POSEPOCH" in par else spin_epoch

    parameters = {
        **_wave_spin_terms(par, scale, reference_time - spin_epoch),
        **position_and_motion(par, float(reference_time - position_epoch)),
        **orbital_elements(par, scale),
    }
    amplitudes = _amplitudes(par)
    template = Template(parameters, float(reference_time))
    model = TimingModel.of(_lines_for_pint(par), scale, template) if timing else None
    try:
        source = source_on(replace(template, timing=model), **amplitudes)
        unknown_to_pint = model.unknown_keys() if model else []
    except ValueError as error:
        raise ValueError(f"{par.path} describes no source that can be used: {error}") from None
    if model:
        unmodelled.warn_of_the_rest(par, source, unknown_to_pint)
    else:
        unmodelled.warn_of_unmodelled_terms(par, source)
    par.warn_of_split_numbers()

    names = [par.as_written(key) for key in _NAMES if key in par]
    name = next(filter(None, names), par.path.stem)
    return replace(source, timing_span=timing_span(par), name=name, distance=_distance(par))


def _distance(par: ParFile) -> float | None:
    """In kpc, or None. PX is in mas, and may be followed by a fit flag and an error."""
    for key in _DISTANCES:
        value = par.if_numeric(key) or 0.0
        if key == "PX" and value > 0:
            is_measured = value > _LEAST_SIGMAS_OF_PARALLAX * par.error_of(key)
            value = is_measured / value
        if NEAREST <= value <= FARTHEST:
            return value
    return None


def _lines_for_pint(par: ParFile) -> list[str]:
    """Those that bear on the phase, without the flags and errors that PINT might refuse."""
    lines = [f"F0 {float(_star_spin_terms(par)[0])!r}"]  # it turns waves from seconds into turns
    left_out = par.keys_like("|".join([_NOT_FOR_PINT, *unmodelled.IRRELEVANT]))
    if "RAJ" in par:
        left_out += ["ELONG", "ELAT"]
    elif "ELONG" not in par:
        lines += [f"RAJ {par.number('RAJD') / 15:.15f}", f"DECJ {par.number('DECJD'):.15f}"]
    for key in par.keys_like(".*"):
        if key not in left_out:
            n_values = 2 if re.fullmatch(r"(WAVE|IFUNC)\d+", key) else 1
            lines.append(" ".join([key, *(par.word(key, place) for place in range(n_values))]))
    return lines


def _wave_spin_terms(par: ParFile, scale: TimeScale, since_epoch: Fraction) -> dict[str, float]:
    """The wave's frequency and its derivatives by name, this many seconds after PEPOCH."""
    at_epoch = {
        order: HARMONIC * scale.converted(term, power_of_time=-(order + 1))
        for order, term in _star_spin_terms(par).items()
    }

    def derivative(order: int) -> Fraction:
        higher = [(k - order, term) for k, term in at_epoch.items() if k >= order]
        return sum((term * since_epoch**n / math.factorial(n) for n, term in higher), Fraction(0))

    highest = max(order for order, term in at_epoch.items() if term or order == 0)
    return {spin_term_name(order): float(derivative(order)) for order in range(highest + 1)}


def _star_spin_terms(par: ParFile) -> dict[int, Fraction]:
    """F0, F1 and so on, by their order. An old file has the period and its rate instead."""
    terms = {int(key[1:]): par.exact(key) for key in par.keys_like(r"F\d{1,2}")}
    first_key = "F0" if "F0" in par else "P0"
    if par.exact(first_key) <= 0:
        raise par.error(first_key, f"must be positive, got {par.word(first_key)}")

    if "F0" not in par:
        terms[0] = 1 / par.exact("P0")
    if "F1" not in par and "P1" in par:
        period_rate = par.exact("P1")
        if abs(period_rate) > _LARGEST_PLAIN_P1:
            period_rate /= 10**15
        terms[1] = -period_rate * terms[0] ** 2
    return terms


def _amplitudes(par: ParFile) -> dict[str, float]:
    """An injection's, in LALSuite's keys. Their angles are in radians, and PHI0 is the star's."""
    plus = par.number("HPLUS", 0.0)
    cross = par.number("HCROSS", 0.0)
    phase = HARMONIC * par.number("PHI0") if "PHI0" in par else par.number("PHI22", 0.0)
    if "H0" in par:
        h0 = par.number("H0")
    elif "C22" in par:  # it is minus half of h0, and has a phase of its own
        h0 = 2 * abs(par.number("C22"))
        phase = par.number("PHI22", 0.0) + math.pi * (par.number("C22") > 0)
    else:
        h0 = plus + math.sqrt(max(plus**2 - cross**2, 0))

    if "COSIOTA" in par:
        cos_iota = par.number("COSIOTA")
    elif "IOTA" in par:
        cos_iota = math.cos(par.number("IOTA"))
    else:  # with no HCROSS either this is zero, as in LALSuite
        cos_iota = min(max(cross / h0, -1), 1) if h0 else Source.cos_iota

    implied = np.array(polarization_amplitudes(h0, cos_iota))
    for key, given, value in zip(("HPLUS", "HCROSS"), (plus, cross), implied, strict=True):
        if key in par and abs(given - value) > _ROUNDING_OF_AMPLITUDES * h0:
            cause = f"is left out, since the other amplitudes make it {value:.3g}; correct one"
            checks.warn(str(par.error(key, cause)))
    return {"h0": h0, "cos_iota": cos_iota, "psi": par.number("PSI", 0.0), "phase": phase}


# A pulsar's position and proper motion, from equatorial or ecliptic coordinates.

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
    # A rough position has no minutes. Two more digits could be minutes after a space.
    is_whole = re.fullmatch(r"[-+]?\d+( (?!\d\d).*)?", par.rest_of_line(key))
    try:
        angle = sexagesimal(size, f"{word}:00" if is_whole else word)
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


# A pulsar's Keplerian orbit, from the elements of the BT, DD or ELL1 model and their kin.
#
# BT and DD give the eccentricity e, the argument of periapsis w and its time T0. ELL1 gives
#
#     EPS1 = e sin w,        EPS2 = e cos w,        TASC = T0 - w period / (2 pi),
#
# and that TASC is our `t_ascending`. Some catalogues call it T0 there too.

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
    elif "T0" in par and par.keys_like("EPS[12]"):  # as LALSuite takes it
        t_ascending = scale.epoch(par, "T0")
        if "OM" in par:
            cause = "is taken as TASC, as EPS1 and EPS2 need; remove those if it is the periapsis"
            checks.warn(str(par.error("T0", cause)))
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
