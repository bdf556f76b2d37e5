"""Signals with orbits and second spin-downs, against Makefakedata."""

import numpy as np
import pytest

import pftoolkit as pf
from helpers import oracle
from helpers.disturbances import GPS


@pytest.mark.parametrize(
    "orbit", [None, pf.Orbit(4e5, 2.0, GPS), pf.Orbit(9e5, 5.0, GPS - 777, 0.6, 2.0)]
)
def test_orbits_and_second_spindowns_match_makefakedata(tmp_path, orbit):
    source = pf.Source(100, 1.0, 0.5, 1e-24, 0.3, 0.2, -2e-9, GPS - 1e6, 0.0, 1e-15, orbit)
    starts = {"H1": GPS + 30000 * np.arange(40)}
    theirs = pf.read_sfts(oracle.make_fake_data(tmp_path, starts, (99.5, 100.5), source))
    ours = pf.inject(theirs.assign(strain=0 * theirs.strain), source)
    a, b = (abs(x.strain.values) ** 2 for x in (ours, theirs))
    peaks = np.arange(40), b.argmax(axis=1)
    assert np.sqrt(np.mean((a[peaks] / b[peaks] - 1) ** 2)) < 0.01
