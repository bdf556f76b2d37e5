"""The follow-up's fast sums against slow ones, and its closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pftoolkit as pf
from helpers.disturbances import ASD, GPS, T
from pftoolkit.data.geometry.parameters import BASIC_PARAMETERS
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.data.sft.source import template_of
from pftoolkit.searches.followup.fitting import peaks
from pftoolkit.searches.followup.fitting.errors import Spread
from pftoolkit.searches.followup.statistics.full_coherence import (
    FollowUpData,
    FullyCoherent,
    Orientation,
)
from pftoolkit.searches.followup.statistics.instrumental_lines import Chirp, loudest_chirp
from pftoolkit.searches.followup.statistics.nearby import FStatistic

SOURCE = pf.Source(30.0, 1.0, -0.5, 5e-24, -0.3, 0.3, -4e-10, GPS, phase=0.7)
TRUTH = template_of(SOURCE, GPS)


@pytest.fixture(scope="module")
def data():
    run = pf.Observation.contiguous(["H1", "L1"], 60, start=GPS, asd=ASD)
    sfts = pf.simulate_sfts(run, (29.9, 30.1), SOURCE, seed=1)
    return FollowUpData(Spectra.measure(SFTs.from_dataset(sfts), None))


@given(st.integers(0, 1000))
def test_a_points_two_f_is_that_of_its_template_with_its_own_patterns(data, seed):
    statistic = FStatistic(data, TRUTH, BASIC_PARAMETERS)
    normals = np.random.default_rng(seed).standard_normal((1, len(statistic.coordinates)))
    point = statistic.on_sphere(statistic.steps(0.4 * normals))
    exact = FullyCoherent(data, statistic.template_at(point[0])).two_f
    at_truth = FullyCoherent(data, TRUTH).two_f
    assert statistic.two_f(point).item() == pytest.approx(exact, abs=0.03 * at_truth)


def test_the_fitted_amplitudes_are_the_sources(data):
    coherent = FullyCoherent(data, TRUTH)
    h0, *angles = Orientation.of(coherent.amplitudes)
    tolerance = 4 / np.sqrt(coherent.two_f)
    assert h0 * data.strain_unit / SOURCE.h0 == pytest.approx(1, abs=tolerance)
    assert angles == pytest.approx([SOURCE.cos_iota, SOURCE.psi, SOURCE.phase], abs=tolerance)


def test_a_peak_that_is_found_again_a_whole_turn_of_periapsis_away_widens_no_error():
    source = replace(SOURCE, orbit=pf.Orbit(2e5, 2.0, GPS, eccentricity=0.05, periapsis=1.0))
    run = pf.Observation.contiguous(["H1", "L1"], 200, start=GPS, asd=ASD)
    sfts = pf.simulate_sfts(run, (29.9, 30.1), source, seed=1)
    data = FollowUpData(Spectra.measure(SFTs.from_dataset(sfts), None))
    fitted = ["periapsis"]
    depth = 16
    rng = np.random.default_rng(0)
    found = []
    for periapsis in (1.0, 1.0 + 2 * np.pi):
        statistic = FStatistic(data, template_of(source, GPS).moved(periapsis=periapsis), fitted)
        peak = peaks.local_maximum(statistic, depth, rng)
        found.append(peaks.filled(peak, peak.top - depth, rng))
    found.sort(key=lambda peak: -peak.top)

    alone = Spread.over(found[:1], fitted, depth).errors["periapsis"]
    assert 0 < alone < 0.01
    assert Spread.over(found, fitted, depth).errors["periapsis"] == pytest.approx(alone, rel=0.2)


@given(st.floats(-0.4, 0.4), st.floats(-25, 25))
def test_a_chirp_is_found_between_the_samples_of_its_search(bins, drift_steps):
    times = GPS + 1.1 * T * np.sort(np.random.default_rng(0).choice(400, 250, replace=False))
    chirp = Chirp((times[0] + times[-1]) / 2, bins / T, drift_steps / np.ptp(times) ** 2)
    values = np.exp(2j * np.pi * (chirp.cycles_at(times) + 0.3))
    found = loudest_chirp(values, np.ones(times.size), times, T)
    assert abs(found.removed_from(values, times).mean()) == pytest.approx(1, abs=1e-4)
