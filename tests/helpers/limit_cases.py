"""Sources in long SFTs or at the edge of their data, and the limits that are set beside them."""

import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import pftoolkit as pf
from helpers import oracle
from helpers.disturbances import ASD, GPS


class LimitCase(NamedTuple):
    """Two detectors. Circular sources near the equator lose most, and leave the least margin."""

    frequency: float
    t_sft: int
    method: object = "circular"
    n_sfts: int = 60
    amplitude: float = 3.0  # h0 sqrt(T / S)

    @property
    def h0(self):
        return self.amplitude * ASD / np.sqrt(self.t_sft)

    def source(self, seed):
        rng = np.random.default_rng([40, seed])
        frequency = self.frequency + rng.random() / self.t_sft
        position = rng.uniform(0, 2 * np.pi), rng.uniform(-0.3, 0.3)
        return pf.Source(frequency, *position, self.h0, rng.choice([-1, 1]), reference_time=GPS)

    def sfts(self, source, seed, is_from_lalsuite=False):
        step = max(self.t_sft, 1800)  # so that even short SFTs see the Earth turn
        starts = dict.fromkeys(["H1", "L1"], GPS + step * np.arange(self.n_sfts))
        centre = self.frequency * (1 + pf.doppler("H1", GPS, source.ra, source.dec))
        half_width = 130 / self.t_sft + 1.5e-5 * self.frequency
        band = centre - half_width, centre + half_width
        if not is_from_lalsuite:
            run = pf.Observation.from_timestamps(starts, t_sft=self.t_sft, asd=ASD)
            return pf.simulate_sfts(run, band, source, seed)
        # Makefakedata's own band is wider, since it is inexact near the edges.
        wide = np.floor(self.frequency * 0.9998 - 1), np.ceil(self.frequency * 1.0002 + 1)
        with tempfile.TemporaryDirectory() as folder:
            oracle.make_fake_data(Path(folder), starts, wide, source, ASD, self.t_sft, (), 1 + seed)
            return pf.read_sfts(f"{folder}/*.sft", band)

    def limits_over_h0(self, seed, is_from_lalsuite=False):
        """The circular limit at the source's own template, and in a band of a few bins."""
        source = self.source(seed)
        band = self.frequency - 2 / self.t_sft, self.frequency + 3 / self.t_sft
        options = {"method": self.method, "progress": False}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "SFTs of .* are too long")
            sfts = self.sfts(source, seed, is_from_lalsuite)
            limits = (
                pf.upper_limit(sfts, source, **options),
                pf.upper_limit(sfts, band, [(source.ra, source.dec)], **options),
            )
        return [limit["h0_circular"].item() / self.h0 for limit in limits]
