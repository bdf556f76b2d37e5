"""Candidates of a coherent search, with sources and lines removed as they are found."""

import numpy as np

import pftoolkit as pf
from helpers.disturbances import GPS, T
from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.data.sft.source import template_of
from pftoolkit.searches.banks.space import ParameterSpace
from pftoolkit.searches.clustering import PeakList
from pftoolkit.searches.search import Search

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


def test_a_peak_at_the_level_of_the_noise_hides_only_those_on_its_own_track():
    """Any of them could be a faint source, so each needs a candidate that is near enough."""
    run = pf.Observation.contiguous(["H1", "L1"], 720, start=GPS)
    sfts = pf.simulate_sfts(run, (99.95, 100.05), seed=1)
    options = {"sky": pf.SkyPatch(1.0, 0.5, 0.8), "spindown": pf.Range(-1e-9, 0)}
    found = pf.find_candidates(sfts, BAND, keep=60, method=FOUR_HOURS, **options)
    search = Search(sfts, ParameterSpace.checked(BAND, oversample=2, **options), [FOUR_HOURS])
    peaks = PeakList.of(search.table(None), above=found.snr.min().item())

    geometry = midpoint_geometry(run).averaged(Stretches(run.start, T, 4 * HOUR).mean)
    kept = Template.of(found, GPS).track(geometry) * 4 * HOUR
    tried = search.bank.templates(peaks.rows, peaks.columns).track(geometry) * 4 * HOUR
    assert len(tried) > 1.5 * len(kept)
    shared_with_kept = np.mean(np.abs(tried[:, None] - kept) < 2, axis=2)
    assert shared_with_kept.max(axis=1).min() > 0.8
    among_kept = np.triu(np.mean(np.abs(kept[:, None] - kept) < 2, axis=2), k=1)
    assert 0.5 < among_kept.max() < 0.9
