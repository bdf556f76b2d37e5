"""Sources that noise outdoes in the first stages, and that only full coherence tells apart."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pftoolkit as pf
from helpers.disturbances import ASD, GPS, T
from pftoolkit.data.geometry.parameters import BASIC_PARAMETERS
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.data.sft.source import template_of
from pftoolkit.searches.followup.fitting.stages import Loudest, climb
from pftoolkit.searches.followup.statistics.full_coherence import FollowUpData
from pftoolkit.searches.followup.statistics.nearby import LocalCoherentStatistic

N_SOURCES = 16
LENGTH = 8 * 3600
MIDDLE = GPS + 15 * 86400
# The stages lose about a tenth of such sources, and noise may take this many of ours.
MOST_LOST = stats.binom.isf(0.01, N_SOURCES, 0.1)


@pytest.fixture(scope="module")
def case():
    """SFTs with sources whose 2F is about 110, and a start for each that is a bin away."""
    rng = np.random.default_rng(1)
    run = pf.Observation.contiguous(["H1", "L1"], 1440, start=GPS, asd=ASD)
    ra = rng.uniform(0, 2 * np.pi, N_SOURCES)
    dec = np.arcsin(rng.uniform(-0.9, 0.9, N_SOURCES))
    sources = [
        pf.Source(100 + 0.002 * i, ra[i], dec[i], ASD / 140, 1.0, reference_time=MIDDLE)
        for i in range(N_SOURCES)
    ]
    frequencies = [x.frequency + rng.choice([-1, 1]) / LENGTH for x in sources]
    return pf.simulate_sfts(run, (99.95, 100.08), sources, seed=1), sources, frequencies


def test_the_first_stage_carries_a_template_near_a_source_that_is_not_its_loudest(case):
    sfts, sources, frequencies = case
    data = FollowUpData(Spectra.measure(SFTs.from_dataset(sfts), None))
    stretches = Stretches(data.start, T, LENGTH)
    of_loudest, of_nearest = [], []
    for source, frequency in zip(sources, frequencies, strict=True):
        truth = template_of(source, GPS)
        start = truth.moved(frequency=frequency)
        statistic = LocalCoherentStatistic(data, start, BASIC_PARAMETERS, stretches)
        before = Loudest(statistic.coordinates.origin(), np.zeros(1))
        carried = climb(statistic, before, 1.0, np.random.default_rng(0)).points
        mismatches = statistic.mismatch(carried - statistic.coordinates.point_of(truth))
        of_loudest.append(mismatches[0])
        of_nearest.append(mismatches.min())
    assert np.count_nonzero(np.array(of_loudest) > 2) > MOST_LOST
    assert np.count_nonzero(np.array(of_nearest) > 2) < MOST_LOST


@pytest.mark.usefixtures("in_full_only")
def test_the_stages_reach_the_peak_of_most_faint_sources(case):
    sfts, sources, frequencies = case
    at_truth = pf.follow_up(sfts, sources).sortby("origin")
    starts = xr.Dataset({name: ("candidate", at_truth[name].values) for name in BASIC_PARAMETERS})
    starts["frequency"] = ("candidate", frequencies)
    starts.attrs = {"reference_time": MIDDLE, "n_templates": 1e8}
    followed = pf.follow_up(sfts, starts, length=LENGTH).sortby("origin")

    # Four fitted parameters add a chi-squared variable to 2F.
    gains = followed.two_f.values - at_truth.two_f.values
    is_at_the_peak = (gains > -1) & (gains < stats.chi2.isf(1e-4, 4))
    assert 90 < at_truth.two_f.median() < 130
    assert np.count_nonzero(~is_at_the_peak) < MOST_LOST
