"""A campaign with a follow-up measures the search and the follow-up together."""

import numpy as np
import pytest
import xarray as xr

import pftoolkit as pf
from helpers.disturbances import ASD, GPS

BAND = (100, 100.004)
SPACE = {
    "sky": pf.SkyPatch(1, 0.5, 0.4),
    "spindown": pf.Range(-5e-10, 0),
    "method": pf.Coherent(7200),
}


@pytest.fixture(scope="module")
def noise():
    run = pf.Observation.contiguous(["H1", "L1"], 192, start=GPS, asd=ASD)
    return pf.simulate_sfts(run, (99.93, 100.07), seed=1)


def campaign(noise, h0, n_trials, **options):
    return pf.injection_campaign(noise, BAND, h0, n_trials, **SPACE | {"seed": 1} | options)


def test_a_trial_counts_if_the_whole_pipeline_would_find_its_source(noise, trial_count):
    count = trial_count(4, 60)
    trials = campaign(noise, [0, 3.5e-25, 2e-24], count, follow_up=True, keep=5)
    assert trials.threshold[0, 0] == pf.find_candidates(noise, BAND, keep=5, **SPACE).snr[-1]
    efficiency = pf.efficiency(trials).efficiency.values[0]
    assert efficiency[0] == 0 and efficiency[2] == 1
    assert pf.efficiency(trials.assign(survived=0 * trials.survived)).efficiency.max() == 0

    names = "frequency", "ra", "dec", "cos_iota", "psi", "spindown", "phase"
    survives = []
    for trial in range(count):
        injected = {name: trials[f"injected_{name}"][trial].item() for name in names}
        sfts = pf.inject(noise, pf.Source(h0=3.5e-25, **injected))
        result = pf.follow_up(sfts, pf.find_candidates(sfts, BAND, keep=5, **SPACE))
        survives.append(result.survived.any().item())
    # The two can differ on a source at the threshold, which about one in ten is.
    n_different = np.sum(trials.survived.values[0, 1] != survives)
    assert n_different <= 0.1 * count + 2 * np.sqrt(0.1 * count)
    assert 0 < sum(survives) < count


def test_it_is_stored_resumed_and_pooled(noise, tmp_path):
    pytest.importorskip("zarr")
    options = {"follow_up": True, "keep": 2, "threshold": 4}
    trials = campaign(noise, 1e-24, 2, store=tmp_path / "store", **options)
    xr.testing.assert_equal(trials, campaign(noise, 1e-24, 2, **options))
    xr.testing.assert_equal(trials, campaign(noise, 1e-24, 2, store=tmp_path / "store", **options))
    xr.testing.assert_allclose(trials.statistic, campaign(noise, 1e-24, 2, threshold=4).statistic)
    with pytest.raises(ValueError, match="keep is 2 in the store"):
        campaign(noise, 1e-24, 2, store=tmp_path / "store", threshold=4)

    pooled = pf.pool([trials, campaign(noise, 1e-24, 1, seed=2, **options)])
    assert pooled.survived.values.tolist() == [[[1, 1, 1]]]


def test_a_source_that_was_already_there_is_not_counted(noise):
    sfts = pf.inject(noise, pf.Source(100.002, 1, 0.5, 2e-24))
    space = {"sky": [(1, 0.5)], "threshold": 0, "follow_up": True, "seed": 1}
    trials = pf.injection_campaign(sfts, (100.002, 100.0021), 1e-25, 1, **space)
    assert trials.two_f > 1000 and trials.survived == 0


def test_keep_needs_a_follow_up(noise):
    with pytest.raises(ValueError, match="add follow_up=True"):
        campaign(noise, 1e-24, 2, keep=10)
    with pytest.raises(ValueError, match="follow_up"):
        campaign(noise, 1e-24, 2, follow_up="yes")
