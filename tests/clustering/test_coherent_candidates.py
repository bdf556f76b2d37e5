"""Candidates of a coherent search, with sources and lines removed as they are found."""

import numpy as np
from disturbances import GPS, T

import pftoolkit as pf
from pftoolkit.geometry.template import Template
from pftoolkit.geometry.tracks import midpoint_geometry
from pftoolkit.sft.source import template_of

HOUR = 3600
BAND = (99.995, 100.005)
FOUR_HOURS = pf.Coherent(4 * HOUR)


def test_sources_of_any_loudness_and_a_line_are_each_listed_once():
    run = pf.Observation.from_timestamps(
        dict.fromkeys(["H1", "L1"], GPS + T * np.arange(1200)), asd=1e-23
    )
    sources = [
        pf.Source(99.997, 0.3, 0.2, 2e-24, 0.5, 0.1, 0, GPS),
        pf.Source(100.003, 3.3, 0.1, 5e-25, 0.3, 0.1, 0, GPS),
    ]
    sfts = pf.simulate_sfts(run, (99.85, 100.15), sources, seed=1)
    sfts["strain"].values[run.detector == "H1", 288] += 2e-21
    found = pf.find_candidates(sfts, BAND, keep=8, method=FOUR_HOURS, reference_time=GPS)
    loud, geometry = found.isel(candidate=found.significance > 6.5), midpoint_geometry(run)
    assert sorted(loud.on_line.values.tolist()) == [False, False, True]
    tracks = Template.of(loud.isel(candidate=~loud.on_line), GPS).track(geometry)
    assert np.abs(tracks - [template_of(x, GPS).track(geometry) for x in sources]).max() < 0.3 / T
    assert loud.consistent_snr[loud.on_line] < 5 < loud.consistent_snr[~loud.on_line].min()
