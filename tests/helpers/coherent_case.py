"""The run, the source and the method that the tests of coherent sums share."""

import numpy as np

import pftoolkit as pf
from helpers.disturbances import GPS

HOUR = 3600
PLACE = [(1.0, 0.5)]
BAND = (99.995, 100.005)
FOUR_HOURS = pf.Coherent(4 * HOUR)
SOURCE = pf.Source(100.0, *PLACE[0], 6e-25, -0.3, 0.3, 0.0, GPS)
# Gaps that are no whole number of SFTs, and unequal noise.
STARTS = {"H1": GPS + 2017 * np.arange(300), "L1": GPS + 500 + 2411 * np.arange(250)}
RUN = pf.Observation.from_timestamps(STARTS, asd={"H1": 1e-23, "L1": 1.5e-23})


def gaussian_noise():
    return pf.simulate_sfts(RUN, (99.85, 100.15), seed=1)
