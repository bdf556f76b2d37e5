"""What is put into a random case to test each verdict. Each function takes a seed."""

from typing import NamedTuple

import numpy as np

import pftoolkit as pf
from helpers.disturbances import ASD, GPS, T
from helpers.random_cases import DAY, Case, log_uniform, with_modulated, with_tone


class Trial(NamedTuple):
    case: Case
    truth: dict
    candidates: object
    followed: object

    @property
    def best(self):
        return self.followed.isel(candidate=0)

    @property
    def verdict(self):
        return self.best.verdict.item()

    @property
    def is_clear(self):
        """Whether the search alone leaves no doubt that there is something."""
        return self.candidates.band_false_alarm.min().item() < 1e-3


def followed(case, sfts, truth, keep=1, **changes):
    candidates = case.search(sfts, keep, **changes)
    return Trial(case, truth, candidates, pf.follow_up(sfts, candidates, progress=False))


def steady_source(seed, **limits):
    """Half have a 2F under 1000, where peaks compete, and the others have up to 1e7."""
    case = Case.drawn(seed, **limits)
    rng = np.random.default_rng([1, seed])
    two_f = log_uniform(rng, *((70, 1e3) if rng.random() < 0.5 else (1e3, 1e7)))
    source = case.with_two_f(two_f)
    return followed(case, case.sfts(source), {"source": source, "two_f": two_f})


def loud_source(seed, **limits):
    """With several candidates, which are mostly noise among the source's sidelobes."""
    case = Case.drawn(seed, **limits)
    two_f = log_uniform(np.random.default_rng([2, seed]), 1e3, 1e7)
    source = case.with_two_f(two_f)
    return followed(case, case.sfts(source), {"source": source, "two_f": two_f}, keep=5)


def line(seed, **limits):
    """It lies on the source's track, in one detector or in all, and two of three drift."""
    case = Case.drawn(seed, **limits)
    rng = np.random.default_rng([3, seed])
    source = case.source
    epoch = GPS + rng.uniform(0, case.days * DAY)
    frequency = source.frequency + source.spindown * (epoch - source.reference_time)
    frequency *= 1 + pf.doppler("H1", epoch, source.ra, source.dec)
    drift = rng.choice([0, -1, 1]) * log_uniform(rng, 1e-12, 1e-9)
    detectors = list(case.starts) if rng.random() < 0.5 else [rng.choice(list(case.starts))]
    two_f = log_uniform(rng, 100, 1e6)

    sfts = case.sfts()
    for name in detectors:
        amplitude = ASD * rng.uniform(0.8, 1.2) * np.sqrt(two_f / T / case.starts[name].size)
        sfts = with_tone(sfts, name, frequency, drift, amplitude, epoch, rng.uniform(0, 2 * np.pi))
    return followed(case, sfts, {"two_f": two_f, "drift": drift, "detectors": detectors}, keep=2)


def transient(seed, **limits):
    """On for a twentieth to a half of the run's SFTs, during which it has a 2F of 500 or more."""
    case = Case.drawn(seed, **limits)
    rng = np.random.default_rng([4, seed])
    times = np.sort(np.concatenate(list(case.starts.values())))
    share = rng.uniform(0.05, 0.5)
    first = rng.choice([0, rng.uniform(0, 1 - share), 1 - share])
    on_start, last = np.quantile(times, [first, first + share], method="nearest")
    on_end = last + T

    def is_on(gps):
        return (gps >= on_start) & (gps < on_end)

    two_f = log_uniform(rng, 500, 1e3 if rng.random() < 0.5 else 1e6)
    source = case.with_two_f(two_f, is_on)
    sfts = with_modulated(case.sfts(), source, is_on)
    return followed(case, sfts, {"two_f": two_f, "on_start": on_start, "on_end": on_end})


def glitch(seed, **limits):
    """The frequency jumps, and half of the time the phase does too.

    The jump is drawn again until it costs a third of 2F, at the best frequency and spin-down.
    """
    case = Case.drawn(seed, **limits)
    rng = np.random.default_rng([5, seed])
    two_f = log_uniform(rng, 500, 1e3 if rng.random() < 0.5 else 1e6)
    source = case.with_two_f(two_f)
    times = np.sort(np.concatenate(list(case.starts.values())))
    jump = {}

    def turn(gps):
        cycles = jump["cycles"] + jump["frequency"] * (gps - jump["time"])
        return np.where(gps > jump["time"], np.exp(2j * np.pi * cycles), 1)

    while not jump or kept_by_a_steady_fit(turn(times), times) > 2 / 3:
        jump["time"] = np.quantile(times, rng.uniform(0.15, 0.85))
        jump["frequency"] = log_uniform(rng, 0.3 / (case.days * DAY), 1e-4)
        jump["cycles"] = rng.choice([0, rng.random()])
    return followed(case, with_modulated(case.sfts(), source, turn), {"two_f": two_f, **jump})


def kept_by_a_steady_fit(turns, times):
    """The largest fraction of 2F that a change of frequency and spin-down gets back."""
    x = (times - times.min()) / np.ptp(times) - 0.5
    places = np.rint((x + 0.5) * 1023).astype(int)
    kept = 0
    for curvature in np.arange(-12, 12, 0.25):
        series = np.zeros(8192, complex)
        np.add.at(series, places, turns * np.exp(2j * np.pi * curvature * x**2))
        kept = max(kept, np.abs(np.fft.fft(series)).max() ** 2 / times.size**2)
    return kept


def directed_noise(seed, **limits):
    """A third of these searches are fully coherent from the start."""
    case = Case.drawn(seed, **limits)
    rng = np.random.default_rng([7, seed])
    changes = {"sky": [(case.source.ra, case.source.dec)]}
    if rng.random() < 1 / 3:
        length = min(case.days, 10) * DAY
        changes |= {"method": pf.Coherent(length), "spindown": case.source.spindown}
    return followed(case, case.sfts(), {}, keep=rng.choice([1, 3, 10]), **changes)


def all_sky_noise(seed, days=(1, 30), frequency=(25, 150)):
    """Longer runs and higher frequencies would take minutes each."""
    case = Case.drawn(seed, days, frequency)
    keep = np.random.default_rng([8, seed]).choice([1, 10, 30])
    return followed(case, case.sfts(), {}, keep, sky="all")
