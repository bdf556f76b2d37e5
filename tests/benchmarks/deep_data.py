"""The data of the comparisons with HierarchSearchGCT, and the rule by which they are scored.

Twenty sources of one depth share each set of data. One is recovered if a candidate that is louder
than the loudest in noise alone follows its track to a quarter of an SFT bin, rms. A whole bin would
be too loose, since noise candidates meet it by chance.
"""

import tempfile
from pathlib import Path

import numpy as np

import pftoolkit as pf
from helpers import oracle
from helpers.project import ROOT
from pftoolkit.data.geometry.sky import WHOLE_SKY, displaced
from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import midpoint_geometry

GPS, T, ASD, HOUR = 1_238_166_018, 1800, 1e-23, 3600
N_SOURCES = 20
SPINDOWNS = (-1e-9, 0)
RECOVERED_WITHIN_BINS = 0.25
MONTH = dict.fromkeys(["H1", "L1"], GPS + T * np.arange(1440))
NOISE_SEED = 99


def o3a():
    lists = {x: ROOT.parent / f"shared/data/segments/o3a_{x}_times.dat" for x in MONTH}
    run = pf.Observation.from_segments(lists)
    return {x: run.start[run.detector == x].astype(int) for x in MONTH}


class Data:
    """Noise from Makefakedata, with twenty sources in `width` Hz unless `depth` is None."""

    def __init__(self, depth=None, seed=0, starts=MONTH, width=0.1):
        self.scratch = tempfile.TemporaryDirectory()
        self.folder = Path(self.scratch.name)
        self.band = (100, 100 + width)
        self.starts = np.sort(np.concatenate(list(starts.values())))
        self.epoch = (self.starts[0] + self.starts[-1] + T) // 2

        rng = np.random.default_rng(seed)
        self.sources = [
            self._source(100 + width * (i + rng.uniform(0.1, 0.9)) / N_SOURCES, depth, rng)
            for i in range(N_SOURCES if depth else 0)
        ]
        band = (99.9, 100.1 + width)
        oracle.make_fake_data(self.folder, starts, band, self.sources, ASD, seed=1 + seed)
        self.sfts = pf.read_sfts(self.folder / "*.sft")

    def _source(self, frequency, depth, rng):
        distance = 2 * np.arcsin(np.sqrt(rng.random()))
        position = displaced(WHOLE_SKY.ra, WHOLE_SKY.dec, distance, rng.uniform(0, 2 * np.pi))
        cos_iota = rng.uniform(-1, 1)
        psi = rng.uniform(-1, 1) * np.pi / 4
        spindown = rng.uniform(*SPINDOWNS)
        return pf.Source(frequency, *position, ASD / depth, cos_iota, psi, spindown, self.epoch)

    def distances(self, found):
        """In SFT bins rms between the tracks, along (source, candidate)."""
        geometry = midpoint_geometry(pf.observation_from_sfts(self.sfts))
        geometry = geometry.at(np.arange(0, geometry.gps.size, 23))
        names = "frequency", "ra", "dec", "spindown"
        tracks = Template.of({x: np.asarray(found[x]) for x in names}, self.epoch).track(geometry)
        truths = (Template.of(vars(x), self.epoch).track(geometry) for x in self.sources)
        return np.array([T * np.sqrt(np.mean((tracks - x) ** 2, axis=1)) for x in truths])

    def is_recovered(self, found, score, threshold):
        """For each source, whether a candidate with a `score` above `threshold` follows it."""
        is_louder = np.asarray(score) > threshold
        if not is_louder.any():
            return np.zeros(len(self.sources), dtype=bool)
        names = "frequency", "ra", "dec", "spindown"
        louder = {name: np.asarray(found[name])[is_louder] for name in names}
        return self.distances(louder).min(axis=1) < RECOVERED_WITHIN_BINS

    def recovered(self, found, score, threshold):
        return int(self.is_recovered(found, score, threshold).sum())

    def candidates(self, method, keep=100, **options):
        """Those of the job's search of the whole sky."""
        options |= {"spindown": pf.Range(*SPINDOWNS), "reference_time": self.epoch}
        return pf.find_candidates(
            self.sfts, self.band, keep=keep, method=method, progress=False, **options
        )
