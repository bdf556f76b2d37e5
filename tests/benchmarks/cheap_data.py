"""The directed job and the wide job: their searches, and their data from Makefakedata."""

import tempfile
from dataclasses import astuple
from pathlib import Path

import numpy as np

import pftoolkit as pf
from benchmarks.deep_data import ASD, GPS, HOUR, T, o3a
from helpers import oracle
from pftoolkit.data.geometry.sky import displaced

DAY = 24 * HOUR


class Job:
    """`ranges` are those of the spin-downs, by name. The SFTs reach `margin` Hz past the band."""

    def __init__(self, starts, band, sky, ranges, coherence, margin):
        self.starts = starts
        self.band = band
        self.sky = sky
        self.ranges = ranges
        self.coherence = coherence
        self.margin = margin
        self.run = pf.Observation(starts, asd=ASD)
        self.epoch = int(self.run.start.min() + self.run.start.max() + T) // 2

    def space(self, package=pf):
        """The arguments that say which sources to search for."""
        sky = self.sky if isinstance(self.sky, list) else package.SkyPatch(*astuple(self.sky))
        ranges = {name: package.Range(*ends) for name, ends in self.ranges.items()}
        return {"frequency": self.band, "sky": sky, "reference_time": self.epoch, **ranges}

    def candidates(self, sfts, package=pf, **options):
        options = {**self.space(package), "method": package.Coherent(self.coherence), **options}
        return package.find_candidates(sfts, progress=False, **options)

    def sources(self, count, depth, seed):
        """They are spread evenly over the band, and at random over all else."""
        rng = np.random.default_rng(seed)
        places = (np.arange(count) + rng.uniform(0.1, 0.9, count)) / count
        return [self._source(np.interp(x, [0, 1], self.band), depth, rng) for x in places]

    def _source(self, frequency, depth, rng):
        if isinstance(self.sky, list):
            (position,) = self.sky
        else:
            distance = self.sky.radius * np.sqrt(rng.random())
            position = displaced(self.sky.ra, self.sky.dec, distance, rng.uniform(0, 2 * np.pi))
        orientation = rng.uniform(-1, 1), rng.uniform(-1, 1) * np.pi / 4
        spindowns = {name: rng.uniform(*ends) for name, ends in self.ranges.items()}
        return pf.Source(
            frequency, *position, ASD / depth, *orientation, reference_time=self.epoch, **spindowns
        )


class Data:
    """One set of a job's SFTs, in files and in memory."""

    def __init__(self, job, seed, sources=()):
        self.scratch = tempfile.TemporaryDirectory()
        self.folder = Path(self.scratch.name)
        self.sources = list(sources)
        band = job.band[0] - job.margin, job.band[1] + job.margin
        oracle.make_fake_data(self.folder, job.starts, band, self.sources, ASD, seed=1 + seed)
        self.sfts = pf.read_sfts(self.folder / "*.sft")


def directed(width=0.05, spindown=-4e-9):
    """Sixty days at the position of Cas A."""
    starts = dict.fromkeys(["H1", "L1"], GPS + T * np.arange(60 * DAY // T))
    ranges = {"spindown": (spindown, 0), "second_spindown": (0, 4e-18)}
    margin = 0.09 - spindown * 30 * DAY
    return Job(starts, (150, 150 + width), [(6.12377, 1.02646)], ranges, 5 * DAY, margin)


def wide(width=0.05, spindown=-1e-8):
    """Half a year with the gaps of O3a, over a patch of sky."""
    ranges = {"spindown": (spindown, 0)}
    margin = 0.12 - spindown * 92 * DAY
    return Job(o3a(), (100, 100 + width), pf.SkyPatch(1.0, 0.5, 0.2), ranges, 4 * HOUR, margin)
