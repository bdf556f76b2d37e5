"""Random runs, sources and searches, on which the follow-up's verdicts and errors are measured.

Runs last 1 to 180 days, at 25 to 1000 Hz, with one to three detectors and with gaps. Makefakedata
makes those whose SFTs overlap or have a taper, and some of the others.
"""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import erfa
import numpy as np
import xarray as xr

import pftoolkit as pf
from helpers import disturbances, oracle
from helpers.disturbances import ASD, GPS, T
from pftoolkit.data.geometry.sky import displaced
from pftoolkit.data.sft.dataset import SFTs

DAY = 86400
PARAMETERS = ("frequency", "ra", "dec", "spindown", "h0", "cos_iota", "psi")
POLES = [(0, np.pi / 2), (0, -np.pi / 2), *(erfa.eceq06(erfa.DJ00, 0, 0, x) for x in (1.57, -1.57))]
# Longer runs get wider gaps, which keeps a case to a few seconds.
MOST_SFTS_PER_DETECTOR = 900


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def starts_with_gaps(rng, days, step):
    """SFTs in locks of a few hours. The first and the last lock are always there."""
    starts = GPS + rng.integers(T) + step * np.arange(int((days * DAY - T) / step) + 1)
    duty = min(rng.choice([1, rng.uniform(0.5, 0.9)]), MOST_SFTS_PER_DETECTOR / starts.size)
    lock = np.cumsum(rng.random(starts.size) < step / min(days * DAY / 12, 8 * 3600))
    is_locked = rng.random(lock[-1] + 1) < duty
    is_locked[lock[[0, -1]]] = True
    return starts[is_locked[lock]]


@dataclass(frozen=True)
class Case:
    seed: int
    days: float
    starts: dict
    asd: dict
    window: object
    is_from_lalsuite: bool
    source: pf.Source
    method: object
    is_near_a_pole: bool

    @classmethod
    def drawn(cls, seed, days=(1, 180), frequency=(25, 1000)):
        rng = np.random.default_rng([16, seed])
        days = log_uniform(rng, *days)
        detectors = ["H1", "L1", "V1"][: rng.integers(1, 4)]
        overlaps = rng.random() < 0.2
        window = ["rectangular", ("tukey", 0.5), "hann"][rng.integers(3) if overlaps else 0]
        starts = {x: starts_with_gaps(rng, days, T // 2 if overlaps else T) for x in detectors}
        asd = {x: ASD * (rng.uniform(1, 3) if x == "V1" else rng.uniform(0.8, 1.2)) for x in starts}

        position = rng.uniform(0, 2 * np.pi), np.arcsin(rng.uniform(-1, 1))
        is_near_a_pole = rng.random() < 0.15
        if is_near_a_pole:
            position = displaced(*POLES[rng.integers(4)], rng.uniform(0, 0.1), position[0])
        source = pf.Source(
            log_uniform(rng, *frequency),
            *map(float, position),
            h0=ASD,
            cos_iota=rng.uniform(-1, 1),
            psi=rng.uniform(-1, 1) * np.pi / 4,
            spindown=-1e-9 * rng.random() ** 2,
            reference_time=GPS + round(days * DAY * rng.choice([0, 0.5])),
            phase=rng.uniform(0, 2 * np.pi),
        )
        method = ["circular", *(pf.Coherent(3600 * x) for x in (2, 4, 8))][rng.integers(4)]
        is_from_lalsuite = overlaps or rng.random() < 0.25
        return cls(
            seed, days, starts, asd, window, is_from_lalsuite, source, method, is_near_a_pole
        )

    def __str__(self):
        return (
            f"case {self.seed}: {self.days:.1f} days of {'+'.join(self.starts)} at "
            f"{self.source.frequency:.0f} Hz, dec {self.source.dec:.2f}, {self.window}, "
            f"{getattr(self.method, 'name', self.method)}"
            + (", Makefakedata" if self.is_from_lalsuite else "")
        )

    @property
    def run(self):
        return pf.Observation.from_timestamps(self.starts, asd=self.asd)

    @property
    def band(self):
        half_width = 0.06 + 1.1e-4 * self.source.frequency + 1.2e-9 * self.days * DAY
        return self.source.frequency - half_width, self.source.frequency + half_width

    def sfts(self, source=None):
        """Noise, with `source` if that is given."""
        if not self.is_from_lalsuite:
            return pf.simulate_sfts(self.run, self.band, [source] if source else [], self.seed)
        name, *beta = self.window if isinstance(self.window, tuple) else [self.window]
        window = [f"--SFTWindowType={name}", *(f"--SFTWindowParam={x}" for x in beta)]
        # Makefakedata's own band is wider, since it is inexact near the edges.
        band = np.floor(self.band[0] * 10 - 1) / 10, np.ceil(self.band[1] * 10 + 1) / 10
        with tempfile.TemporaryDirectory() as folder:
            oracle.make_fake_data(
                Path(folder), self.starts, band, source, self.asd, T, window, 1 + self.seed
            )
            return pf.read_sfts(f"{folder}/*.sft", self.band)

    def with_two_f(self, two_f, is_on=lambda gps: True):
        """The source with about this 2F less 4, while it `is_on`."""
        source, squared_snr = self.source, 0
        for name, starts in self.starts.items():
            plus, cross = pf.antenna_pattern(
                name, starts + T / 2, source.ra, source.dec, source.psi
            )
            power = (plus * (1 + source.cos_iota**2) / 2) ** 2 + (cross * source.cos_iota) ** 2
            new_seconds = np.minimum(np.diff(starts, prepend=0), T)
            squared_snr += np.sum(power * new_seconds * is_on(starts)) / self.asd[name] ** 2
        return replace(source, h0=np.sqrt(two_f / squared_snr))

    def search(self, sfts, keep=1, **changes):
        """In a patch and ranges that hold the source somewhere, and that take about a second."""
        rng = np.random.default_rng([17, self.seed])
        source = self.source
        n_slots = getattr(self.method, "length", T) / T
        radius = 150 / source.frequency / n_slots**0.5 / max(self.days / 8, 1) ** 1.2
        centre = displaced(
            source.ra, source.dec, min(radius, 2) * rng.random() / 2, rng.uniform(0, 7)
        )
        reach = 1e-10 * min(30 / self.days, 1)
        options = {
            "frequency": source.frequency + 5e-4 * (rng.uniform(-0.8, 0.8) + np.array([-1, 1])),
            "sky": pf.SkyPatch(*centre, radius) if radius < 2 else "all",
            "spindown": pf.Range(
                *source.spindown + reach * (rng.uniform(-1, 1) + np.array([-1, 1]))
            ),
            "reference_time": source.reference_time,
            "method": self.method,
        }
        return pf.find_candidates(sfts, keep=keep, progress=False, **options | changes)


def with_modulated(noise, source, factor):
    """The source's signal is multiplied by `factor` of each SFT's middle, in GPS seconds."""
    silent = disturbances.with_strain(noise, np.zeros(noise.strain.shape, complex))
    signal = pf.inject(silent, source).strain.values * factor(noise.start.values + T / 2)[:, None]
    return disturbances.with_strain(noise, noise.strain.values + signal)


def with_tone(sfts, detector, frequency, drift, amplitude, epoch=GPS, phase=0.0):
    """A line of the instrument, with no Doppler shift. `amplitude` is a strain."""
    elapsed = sfts.start.values + T / 2 - epoch
    bins = np.rint(sfts.frequency.values * T)
    cycles = elapsed * (frequency + drift * elapsed / 2) % 1
    in_detector = sfts.detector.values == detector
    at_middle = amplitude * T / 2 * np.exp(1j * (2 * np.pi * cycles + phase)) * in_detector
    leakage = SFTs.from_dataset(sfts).window.leakage(
        (frequency + drift * elapsed)[:, None] * T - bins
    )
    tone = at_middle[:, None] * leakage * (1 - 2 * (bins % 2))
    return disturbances.with_strain(sfts, sfts.strain.values + tone)


def as_candidate(source):
    return xr.Dataset({name: x for name, x in vars(source).items() if x is not None})


def pulls(found, source):
    """Each parameter's miss, in its own errors."""
    misses = {name: found[name].item() - getattr(source, name) for name in PARAMETERS}
    for name, period in [("ra", 2 * np.pi), ("psi", np.pi / 2)]:
        misses[name] = (misses[name] + period / 2) % period - period / 2
    return np.array([misses[name] / found[f"{name}_error"].values for name in PARAMETERS])
