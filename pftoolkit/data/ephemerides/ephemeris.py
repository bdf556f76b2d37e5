"""`read_par`: a pulsar's ephemeris as the `Source` of a wave at twice its spin frequency."""

from __future__ import annotations

import math
import os
from fractions import Fraction
from pathlib import Path

from pftoolkit.data.ephemerides.astrometry import position_and_motion
from pftoolkit.data.ephemerides.binary import orbital_elements
from pftoolkit.data.ephemerides.parfile import ParFile, TimeScale
from pftoolkit.data.ephemerides.unmodelled import warn_of_unmodelled_terms
from pftoolkit.data.geometry.parameters import spin_term_name
from pftoolkit.data.geometry.template import Template
from pftoolkit.data.sft.source import Source, source_on
from pftoolkit.support import checks
from pftoolkit.support.storage.atomic import PathLike

# The wave's cycles in one turn of a star that spins about a principal axis.
_HARMONIC = 2
# TEMPO writes P1 in units of 1e-15. No true P1 is above this, which tells the two apart.
_LARGEST_PLAIN_P1 = 1e-7


def read_par(path: PathLike, units: str | None = None) -> Source:
    """Read a pulsar's ephemeris from a .par file of TEMPO, TEMPO2 or PINT.

    A term that a `Source` cannot hold, such as a glitch, gives a warning unless it is too small to
    matter. docs/known-sources.md lists what is read.

    Args:
        path: the .par file.
        units: its time scale, "TDB" or "TCB", if it has no UNITS line. By default such a file
            gives a warning that says which was assumed.

    Returns:
        The `Source` of a wave at twice the spin frequency, with PEPOCH as its `reference_time`. If
        the file is of an injection, it has those amplitudes. Otherwise its h0 is zero.

    Example:
        >>> lines = ["RAJ 05:34:31.97", "DECJ +22:00:52.1", "F0 29.6", "PEPOCH 58000", "UNITS TDB"]
        >>> np.savetxt("pulsar.par", lines, fmt="%s")
        >>> pf.read_par("pulsar.par").frequency
        59.2
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be that of one .par file, got {path!r}")
    checks.choice("units", units, (None, "TDB", "TCB"))
    par = ParFile(Path(path).expanduser())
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
    try:
        source = source_on(Template(parameters, float(reference_time)), **amplitudes)
    except ValueError as error:
        raise ValueError(f"{par.path} describes no source that can be used: {error}") from None
    warn_of_unmodelled_terms(par, source)
    return source


def _wave_spin_terms(par: ParFile, scale: TimeScale, since_epoch: Fraction) -> dict[str, float]:
    """The wave's frequency and its derivatives by name, this many seconds after PEPOCH."""
    at_epoch = {
        order: _HARMONIC * scale.converted(term, power_of_time=-(order + 1))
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
    amplitudes = {
        "h0": par.number("H0", 0.0),
        "psi": par.number("PSI", 0.0),
        "phase": _HARMONIC * par.number("PHI0", 0.0),
    }
    if "COSIOTA" in par:
        amplitudes["cos_iota"] = par.number("COSIOTA")
    elif "IOTA" in par:
        amplitudes["cos_iota"] = math.cos(par.number("IOTA"))
    return amplitudes
