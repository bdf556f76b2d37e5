"""Steady sources in runs whose gaps let many templates fit. Each function takes a seed."""

from dataclasses import replace

import numpy as np

import pftoolkit as pf
from helpers.disturbances import ASD, GPS, T
from helpers.random_cases import DAY, POLES, Case, log_uniform, starts_with_gaps
from helpers.verdict_cases import followed
from pftoolkit.data.geometry.sky import displaced

HOUR = 3600


def case_with(seed, rng, starts, frequency=(50, 400)):
    """A random case in these SFT times, for one detector or two."""
    detectors = ["H1", "L1"][: 1 + (rng.random() < 0.3)]
    case = Case.drawn(seed, frequency=frequency)
    return replace(
        case,
        days=(np.ptp(starts) + T) / DAY,
        starts=dict.fromkeys(detectors, starts),
        asd=dict.fromkeys(detectors, ASD),
        window="rectangular",
        is_from_lalsuite=rng.random() < 0.25,
        source=replace(case.source, reference_time=float(starts[0])),
    )


def pieces_at(first_slots, n_sfts):
    return GPS + T * np.unique(np.add.outer(first_slots, np.arange(n_sfts)))


def with_source(case, rng, two_f=(100, 1e4), **changes):
    two_f = log_uniform(rng, *two_f)
    source = case.with_two_f(two_f)
    return followed(case, case.sfts(source), {"source": source, "two_f": two_f}, **changes)


def two_blocks(seed):
    """Two blocks of one to four days, 10 to 40 days apart."""
    rng = np.random.default_rng([30, seed])
    first_slots = 48 * (rng.integers(150) + np.array([0, rng.integers(10, 40)]))
    return with_source(case_with(seed, rng, pieces_at(first_slots, rng.integers(48, 192))), rng)


def few_pieces(seed):
    """Three to six pieces of 6 hours, in a month."""
    rng = np.random.default_rng([31, seed])
    first_slots = 48 * rng.integers(150) + rng.integers(30 * 48, size=rng.integers(3, 7))
    return with_source(case_with(seed, rng, pieces_at(first_slots, 12)), rng)


def nightly(seed):
    """The same two to six hours of each of 5 to 20 days, so that peaks repeat once a day."""
    rng = np.random.default_rng([32, seed])
    first_slots = 48 * (rng.integers(150) + np.arange(rng.integers(5, 21)))
    return with_source(case_with(seed, rng, pieces_at(first_slots, rng.integers(4, 13))), rng)


def scattered(seed):
    """20 to 100 lone SFTs, in 10 to 60 days."""
    rng = np.random.default_rng([33, seed])
    slots = rng.integers(48 * rng.integers(10, 61), size=rng.integers(20, 101))
    return with_source(case_with(seed, rng, pieces_at(48 * rng.integers(150) + slots, 1)), rng)


def faint_in_a_long_run(seed):
    """A 2F of 80 to 250, in 60 to 120 days with locks of a few hours."""
    rng = np.random.default_rng([34, seed])
    case = case_with(seed, rng, starts_with_gaps(rng, rng.uniform(60, 120), T), (50, 200))
    return with_source(replace(case, method=pf.Coherent(4 * HOUR)), rng, (80, 250))


def orbit_near_a_pole(seed):
    """A binary within 0.1 rad of a celestial or ecliptic pole, over 3 to 20 days."""
    rng = np.random.default_rng([35, seed])
    case = case_with(seed, rng, starts_with_gaps(rng, rng.uniform(3, 20), T), (50, 200))
    ra, dec = displaced(*POLES[rng.integers(4)], rng.uniform(0, 0.1), rng.uniform(0, 7))
    period = DAY * log_uniform(rng, 1, 20)
    orbit = pf.Orbit(period, 0.1 * period / DAY * rng.random(), GPS + rng.uniform(0, period))
    source = replace(case.source, ra=float(ra), dec=float(dec), orbit=orbit)
    searched = replace(orbit, asini=pf.Range(0.8 * orbit.asini, 1.1 * orbit.asini))
    return with_source(replace(case, source=source, method="circular"), rng, orbit=searched)


PATTERNS = two_blocks, few_pieces, nightly, scattered, faint_in_a_long_run, orbit_near_a_pole
