"""A job that is too large is refused before it fills the memory."""

import sys

import numpy as np
import pytest

import pftoolkit as pf
from helpers.project import python

UNDER_A_CAP = """
import resource, pftoolkit as pf
sfts = pf.simulate_sfts(pf.Observation.contiguous(["H1", "L1"], 480), (999.3, 1000.9), seed=1)
orbits = [pf.Orbit(9e6 + i, 1, 8e8) for i in range(1000)]
space = {"method": pf.Coherent(86400), "spindown": pf.Range(-1e-8, 0), "orbit": orbits}
band, place = (1000, 1000.2), [(1, 0.5)]
pf.find_candidates(sfts, (1000, 1000.001), place, 1)  # starts the threads, which reserve memory

used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 10**9,) * 2)
for job in (
    lambda: pf.find_candidates(sfts, band, **space),
    lambda: pf.upper_limit(sfts, band, **space),
    lambda: pf.injection_campaign(sfts, band, 0.1, 10**12, sky=place),
):
    try:
        job()
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="sets ulimit -v")
def test_huge_searches_and_campaigns_are_refused_under_a_memory_cap():
    causes = ["templates would need", "templates would need", "n_trials=1000000000000 would need"]
    for message, cause in zip(python(UNDER_A_CAP).splitlines(), causes, strict=True):
        assert cause in message


def test_keep_takes_no_memory_of_its_own(noise):
    place = (100, 100.005), [(1, 0.5)]
    every = pf.find_candidates(noise, *place, keep=10**15)
    assert 0 < every.sizes["candidate"] < every.n_templates
    assert np.array_equal(every.snr, pf.find_candidates(noise, *place, keep=every.n_templates).snr)
    with pytest.raises(ValueError, match="keep can be at most"):
        pf.find_candidates(noise, *place, keep=10**30)
