"""A survey that takes a second: three parts, with a source on the edge between the first two."""

import numpy as np

import pftoolkit as pf

BAND = (50.0, 50.3)
SOURCE = pf.Source(50.1001, 1.0, 0.5, 3e-24, cos_iota=0.4, spindown=-3e-11)
SEARCH = {"sky": pf.SkyPatch(1.0, 0.5, 0.4), "spindown": pf.Range(-1e-10, 0)}
SURVEY = {**SEARCH, "keep": 3, "band_width": 0.05, "part_width": 0.1}


def sfts(sources=SOURCE, seed=1):
    rng = np.random.default_rng(0)
    starts = {x: 1.24e9 + 1800 * np.sort(rng.choice(400, 100, replace=False)) for x in ("H1", "L1")}
    run = pf.Observation.from_timestamps(starts, asd=1e-23)
    return pf.simulate_sfts(run, (49.8, 50.6), sources, seed=seed)


def write_narrow(folder):
    """Each detector's SFTs in two files. Only the last part reads the upper one."""
    whole = sfts()
    pf.write_sfts(whole.sel(frequency=slice(None, 50.3601)), folder / "low")
    return pf.write_sfts(whole.sel(frequency=slice(50.3601, None)), folder / "high")
