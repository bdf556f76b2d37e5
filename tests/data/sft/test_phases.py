"""Arrival times and the phases of signals, against LALSuite."""

import numpy as np
import pytest

import pftoolkit as pf
from helpers import oracle
from helpers.disturbances import GPS
from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import midpoint_geometry


@pytest.mark.parametrize("place", [(1.0, 0.5), (0.2, 0.1), (4.7, 1.16), (3.0, -1.2)])
def test_arrival_times_match_lalsuite_over_a_year(place):
    run = pf.Observation.from_timestamps({"L1": GPS + 100_003 * np.arange(316)})
    geometry = midpoint_geometry(run)
    template = Template({"ra": place[0], "dec": place[1]}, GPS)
    ours = template.emission(geometry, exact=True).elapsed - (geometry.gps - GPS)
    assert np.abs(ours - oracle.barycentric_delays("L1", geometry.gps, *place)).max() < 30e-6


@pytest.mark.parametrize("frequency", [100, 1000])
def test_complex_amplitudes_match_makefakedata(tmp_path, frequency):
    source = pf.Source(frequency, 1.0, 0.5, 1e-24, -0.3, 0.2, -1e-9, GPS + 1e6, 0.7)
    starts = dict.fromkeys(["H1", "L1"], GPS + 43_000 * np.arange(60))
    band = frequency - 0.5, frequency + 0.5
    theirs = pf.read_sfts(oracle.make_fake_data(tmp_path, starts, band, source))
    a, b = pf.inject(theirs.assign(strain=0 * theirs.strain), source).strain, theirs.strain
    assert 0.999 < abs(np.vdot(a, b)) / np.linalg.norm(a) / np.linalg.norm(b) <= 1
