"""The follow-up refines whichever parameters it is given by name, and no others."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pftoolkit as pf
from helpers.disturbances import ASD, GPS, T
from pftoolkit.data.geometry.parameters import (
    BASIC_PARAMETERS,
    PARAMETERS,
    PROPER_MOTION,
    SKY_PARAMETERS,
)
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.data.sft.source import template_of
from pftoolkit.searches.followup.fitting.false_alarm import SearchRecord, Threshold
from pftoolkit.searches.followup.fitting.fitter import Fitter
from pftoolkit.searches.followup.fitting.starts import Start
from pftoolkit.searches.followup.rounds import Job, outcomes_of
from pftoolkit.searches.followup.statistics.full_coherence import FollowUpData, FullyCoherent
from pftoolkit.searches.followup.statistics.nearby import LocalCoherentStatistic

ORBIT = pf.Orbit(4e5, 2.0, GPS - 777, 0.1, 1.0)
SOURCE = pf.Source(100.0, 1.0, -0.5, 1e-24, -0.3, 0.3, -4e-10, GPS, 0.0, 1e-16, ORBIT)
TRUTH = template_of(SOURCE, GPS)
# Errors of this size lose most of the source at full coherence.
START_ERRORS = {
    "frequency": 1e-5,
    "ra": 2e-3,
    "dec": -2e-3,
    "spindown": 4e-12,
    "second_spindown": 4e-18,
    "asini": 0.01,
    "t_ascending": 200,
    "period": 10,
}


@pytest.fixture(scope="module")
def spectra():
    starts = dict.fromkeys(["H1", "L1"], GPS + 3 * T * np.arange(480))
    run = pf.Observation.from_timestamps(starts, asd=ASD)
    sfts = pf.simulate_sfts(run, (99.93, 100.07), SOURCE, seed=1)
    return Spectra.measure(SFTs.from_dataset(sfts), None)


@pytest.fixture(scope="module")
def data(spectra):
    return FollowUpData(spectra)


def follow(spectra, start, fitted):
    fitter = Fitter.of(spectra, 4 * 3600, Threshold(), fitted=fitted)
    job = Job(fitter, Start([start], SearchRecord(n_templates=1, keep=1)))
    return outcomes_of([job], times=spectra.sfts.start[-1:])[0]


@pytest.mark.parametrize(
    "fitted",
    [
        ("frequency",),
        ("spindown",),
        ("ra", "dec"),
        ("frequency", "spindown", "asini"),
        ("frequency", "period", "asini", "t_ascending"),
        (*BASIC_PARAMETERS, "second_spindown"),
    ],
    ids="+".join,
)
def test_the_fitted_parameters_are_recovered_and_the_others_stay_put(spectra, data, fitted):
    start = TRUTH.offset_by({name: START_ERRORS[name] for name in fitted})
    outcome = follow(spectra, start, fitted)
    assert outcome.survived

    at_start, at_truth = (FullyCoherent(data, x).two_f for x in (start, TRUTH))
    assert at_start < 0.5 * at_truth
    # Fitting the noise adds a chi-squared variable, with one degree for each parameter.
    assert -0.5 < outcome.report.two_f - at_truth < stats.chi2.isf(1e-3, len(fitted))

    misses = {x: abs(outcome.report.template.value(x) - TRUTH.value(x)) for x in TRUTH.parameters}
    pulls = [misses.pop(name) / outcome.report.estimates[f"{name}_error"] for name in fitted]
    assert 0.02 < max(pulls) < 3.5
    assert not any(misses.values())


SCALAR_NAMES = [name for name in PARAMETERS if name not in SKY_PARAMETERS + PROPER_MOTION]


@given(st.sets(st.sampled_from(SCALAR_NAMES), min_size=1, max_size=3), st.booleans())
def test_a_local_snr_is_that_of_the_template_at_its_point(data, names, fits_sky):
    fitted = [name for name in PARAMETERS if name in names or (fits_sky and name in SKY_PARAMETERS)]
    stretches = Stretches(data.start, T, 10 * 86400)
    statistic = LocalCoherentStatistic(data, TRUTH, fitted, stretches)
    steps = statistic.tangent_steps()
    point = statistic.on_sphere(0.4 * steps[:1])
    templates = statistic.coordinates.templates(point)
    np.testing.assert_allclose(statistic.coordinates.points(templates), point, atol=1e-5)

    there = LocalCoherentStatistic(data, templates[0], fitted, stretches)
    (at_anchor,) = statistic.snr(statistic.coordinates.origin())
    (exact,) = there.snr(there.coordinates.origin())
    assert statistic.snr(point).item() == pytest.approx(exact, rel=0.01)
    assert 0.04 < 1 - exact / at_anchor < 0.3  # the metric says 0.4^2, and noise moves the peak
