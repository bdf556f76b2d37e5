"""The Sco X-1 job: five days of H1 and L1 from Makefakedata, with an orbit known only roughly."""

import tempfile
from pathlib import Path

import numpy as np

import pftoolkit as pf
from helpers import oracle
from helpers.disturbances import ASD, GPS

T_SFT = 240
PERIOD = 68023.7
NODE = GPS + 216_000
BAND = (110.0, 110.02)
SKY = [(4.27570, -0.27297)]
ORBITS = pf.Orbit(PERIOD, pf.Range(1.4, 3.2), pf.Range(NODE - 300, NODE + 300))
# With the position known and the spin held steady by accretion, this is all there is to fit.
UNKNOWNS = ("frequency", "asini", "t_ascending")


def random_source(h0, seed):
    rng = np.random.default_rng(seed)
    orbit = pf.Orbit(PERIOD, rng.uniform(1.4, 3.2), NODE + rng.uniform(-300, 300))
    cos_iota, psi = rng.uniform(-1, 1, 2) * [1, np.pi / 4]
    return pf.Source(rng.uniform(*BAND), *SKY[0], h0, cos_iota, psi, 0.0, GPS, orbit=orbit)


def sfts_with(source, seed):
    starts = dict.fromkeys(["H1", "L1"], GPS + T_SFT * np.arange(1800))
    with tempfile.TemporaryDirectory() as folder:
        oracle.make_fake_data(
            Path(folder), starts, (109.5, 110.5), source, ASD, T_SFT, seed=seed + 1
        )
        return pf.read_sfts(folder)


def exact_snr(sfts, source, method="circular"):
    band = (source.frequency, source.frequency)
    return pf.search(sfts, band, SKY, methods=method, orbit=source.orbit).snr.item()


def misses(found, source):
    """By parameter, how far a follow-up's candidate is from the source."""
    truth = vars(source) | vars(source.orbit)
    return {name: found[name].item() - truth[name] for name in (*UNKNOWNS, "h0")}
