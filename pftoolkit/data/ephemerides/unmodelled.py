"""The terms of an ephemeris that a `Source` cannot hold, and whether they matter.

Each term is given a size: about the most that it can delay a wave, in seconds. The time of the
data is not known here, so a term that grows is taken at the worst time from 2015 to 2035.
"""

import math
from collections.abc import Mapping
from dataclasses import astuple

import erfa

from pftoolkit.data.ephemerides.parfile import DAY, ParFile
from pftoolkit.data.geometry.earth import YEAR
from pftoolkit.data.sft.source import Source
from pftoolkit.support import checks

# A term that moves the wave's phase by less than this many radians loses under 0.3 % of 2F.
_NEGLIGIBLE_PHASE = 0.05
# The years 2015 and 2035, in GPS seconds.
_LIKELY_TIMES = (1.104e9, 1.736e9)
# The most keys of one kind that a warning lists.
_MAX_LISTED = 12

_SOLAR_MASS = 4.925e-6  # G M / c^3, in seconds
# The curvature of the wavefront across the Earth's orbit, in seconds for a parallax of 1 mas.
_PARALLAX_DELAY = 1.2e-6
# The axes of DE200 are turned against those of every later ephemeris. This is the delay in seconds.
_DE200_DELAY = 5e-5
# TEMPO writes some rates in units of 1e-12. No true rate is above this, which tells the two apart.
_LARGEST_PLAIN_RATE = 1e-7

# Keys that do not bear on a gravitational wave's phase, as regular expressions.
IRRELEVANT = (
    # The name, and the record of the fit.
    r"PSR[JB]?|NAME|EPHEM|START|FINISH|NTOA|TRES|CHI2R?|NITS|MODE|INFO|TRACK|EPHVER|NPRNT|ITOA|IBOOT",
    # The radio pulse's zero of phase, its dispersion, and offsets between instruments.
    r"TZR.*|PHOFF|PHASE|DM.*|N?E_SW.*|SOLARN0|SW.*|FD.*|CM.*|CHROM.*|RM|JUMP.*|TELJUMP",
    # The model of the radio noise.
    r"(T2)?(EFAC|EQUAD).*|ECORR.*|TN.*|RN(AMP|IDX)",
    # How the radio times were corrected.
    r"CLK.*|CLOCK|TIMEEPH|T2CMETHOD|DILATEFREQ|CORRECT_TROPOSPHERE|PLANET_SHAPIRO|IPM|NO_SS_SHAPIRO",
    # What a catalogue adds, and the radial motion, which is far too slow to show.
    r"DIST.*|ASSOC|SURVEY|TYPE|BINCOMP|NGLT|SPINDX|TAU_SC|[SW]\d+|G[LB]|PMRV|PMRAD",
)
# Keys that need not be read, since another stands for them.
_REDUNDANT = (
    # Another form of a value that was read.
    r"RAJD|DECJD|ELONG|ELAT|PMELONG|PMELAT|P[01]|PB|T0|ECC|OM|PEPOCH|POSEPOCH|IOTA",
    r"C22|PHI22|PHI0",
    # What only qualifies a term that has its size under another key.
    r"GL(EP|TD)_\d+|WAVE_OM|WAVEEPOCH|SIFUNC|WX(EPOCH|FREQ_\d+)|SINI|SHAPMAX|KIN|K96|NHARMS?",
    r"H4|STIG|(PB|ECC|E|OM|T0)_\d+",
)

# By key, in seconds.
_Sizes = dict[str, float]


def warn_of_unmodelled_terms(par: ParFile, source: Source) -> None:
    """Call this once all that the `source` holds has been read from the file."""
    by_kind = {
        "glitches": _glitches(par, source),
        "timing-noise waves": _waves(par),
        "post-Keplerian terms": _post_keplerian(par, source),
        "further companions": {key: par.number(key) for key in par.keys_like(r"A1_\d+")},
        "the parallax": {"PX": _PARALLAX_DELAY * par.number("PX", 0.0)},
    }
    _warn_of_terms(par, source, by_kind, "; take them from PINT with timing='pint'")
    harmless = par.keys_like("|".join(IRRELEVANT + _REDUNDANT))
    warn_of_the_rest(par, source, [key for key in par.unread_keys() if key not in harmless])


def warn_of_the_rest(par: ParFile, source: Source, unknown_keys: list[str]) -> None:
    """Of what is left out with PINT too."""
    by_kind = {"the axes of DE200": {"EPHEM": _DE200_DELAY if _uses_de200(par) else 0.0}}
    _warn_of_terms(par, source, by_kind, "; use a newer ephemeris")
    if unknown_keys:
        checks.warn(
            f"{par.path} has keys that pftoolkit does not know, and leaves out: "
            f"{_listed(unknown_keys)}. Check that they do not change the phase"
        )


def _warn_of_terms(
    par: ParFile, source: Source, by_kind: Mapping[str, _Sizes], remedy: str
) -> None:
    negligible = _NEGLIGIBLE_PHASE / (math.tau * source.frequency)
    described = [_described(kind, sizes, negligible) for kind, sizes in by_kind.items()]
    if terms := "; ".join(filter(None, described)):
        checks.warn(
            f"{par.path} has terms that pftoolkit does not model: {terms}. Without them the phase "
            f"can be wrong, so a coherent search may miss the source or set too low a limit{remedy}"
        )


def _described(kind: str, sizes: Mapping[str, float], negligible: float) -> str | None:
    """The `kind` with its keys that matter, or None if all of them together do not."""
    if sum(map(abs, sizes.values())) <= negligible:
        return None
    keys = [key for key, size in sizes.items() if abs(size) > negligible / len(sizes)]
    return f"{kind} ({_listed(keys)})"


def _listed(keys: list[str]) -> str:
    n_more = len(keys) - _MAX_LISTED
    return ", ".join(keys[:_MAX_LISTED]) + (f" and {n_more} more" if n_more > 0 else "")


def _longest_time_from(epoch: float) -> float:
    return max(abs(time - epoch) for time in _LIKELY_TIMES)


def _uses_de200(par: ParFile) -> bool:
    return "EPHEM" in par and "200" in par.word("EPHEM")


def _glitches(par: ParFile, source: Source) -> _Sizes:
    """A glitch's terms are in turns of the star, and each turn takes two periods of the wave."""
    span = _longest_time_from(source.reference_time or 0.0)
    turns_per_unit = {"GLPH": 1.0, "GLF0": span, "GLF1": span**2 / 2, "GLF2": span**3 / 6}
    sizes = {}
    for key in par.keys_like(r"GL(PH|F[012]|F0D)_\d+"):
        term, glitch = key.split("_")
        decay_time = DAY * par.number(f"GLTD_{glitch}", span / DAY)
        turns = par.number(key) * turns_per_unit.get(term, decay_time)
        sizes[key] = 2 * turns / source.frequency
    return sizes


def _waves(par: ParFile) -> _Sizes:
    """A WAVE line has a sine and a cosine, and an IFUNC line has a date and a delay."""
    sizes = {key: par.number(key) for key in par.keys_like(r"WX(SIN|COS)_\d+")}
    for key in par.keys_like(r"WAVE\d+"):
        sizes[key] = math.hypot(par.exact(key), par.exact(key, place=1))
    for key in par.keys_like(r"IFUNC\d+"):
        sizes[key] = float(par.exact(key, place=1))
    return sizes


def _post_keplerian(par: ParFile, source: Source) -> _Sizes:
    """Most of these move the pulsar by some fraction of its orbit's size."""
    if source.orbit is None:
        return {}
    period, asini, t_ascending, *_ = astuple(source.orbit)
    span = _longest_time_from(t_ascending)

    def rate(key: str) -> float:
        value = par.number(key, 0.0)
        return value * 1e-12 if abs(value) > _LARGEST_PLAIN_RATE else value

    # 1. The changes in the orbit's angles, in radians, and in its shape.
    fractions = {key: rate(key) * span for key in ("EDOT", "EPS1DOT", "EPS2DOT")}
    for key in ("PBDOT", "XPBDOT"):
        fractions[key] = math.pi * rate(key) * (span / period) ** 2
    for key in par.keys_like(r"FB[1-9]\d?"):
        power = int(key[2:]) + 1
        fractions[key] = (
            math.tau * par.number(key) * math.prod(span / (k + 1) for k in range(power))
        )
    for key in ("OMDOT", "XOMDOT"):
        fractions[key] = math.radians(par.number(key, 0.0)) * span / YEAR
    for key in ("DR", "DTHETA"):
        fractions[key] = par.number(key, 0.0)
    if "KOM" in par:
        # The line of sight turns. That changes asini as cot i, and the periapsis as 1 / sin i.
        par.number("KOM")
        turn = math.hypot(*source.proper_motion or ()) * span + erfa.DMAS2R * par.number("PX", 0.0)
        inclination = math.radians(par.number("KIN", 90.0))
        gain = math.hypot(1, math.cos(inclination)) / max(abs(math.sin(inclination)), 1e-9)
        fractions["KOM"] = turn * gain

    # 2. Those that are delays themselves.
    sizes = {key: asini * fraction for key, fraction in fractions.items()}
    sizes |= {key: par.number(key, 0.0) for key in ("GAMMA", "A0", "B0")}
    sizes["XDOT"] = rate("XDOT") * span
    sizes |= _shapiro_delay(par)

    # 3. The models DDGR and T2 work all of them out from the masses.
    is_from_masses = "BINARY" in par and par.word("BINARY") in ("DDGR", "T2")
    sizes["MTOT"] = math.inf if par.number("MTOT", 0.0) and is_from_masses else 0.0
    return sizes


def _shapiro_delay(par: ParFile) -> _Sizes:
    """Half of its span, r ln((1 + s) / (1 - s)), for the companion's mass r and s = sin i."""
    third_harmonic = par.number("H3", 0.0)
    if "KIN" in par:
        sine = math.sin(math.radians(par.number("KIN")))
    elif "SHAPMAX" in par:
        sine = -math.expm1(-abs(par.number("SHAPMAX")))
    else:
        sine = par.number("SINI", 0.0)
    shape = 2 * math.atanh(min(abs(sine), 1 - 1e-9))

    # ELL1H and DDH give the third harmonic instead. All of them come to a few times that.
    return {"M2": _SOLAR_MASS * par.number("M2", 0.0) * shape, "H3": 4 * third_harmonic}
