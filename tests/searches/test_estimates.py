"""Amplitudes and angles estimated along a known track."""

import numpy as np
import pytest

import pftoolkit as pf
from helpers import oracle

SOURCE = pf.Source(100.0, 1.0, 0.4, 2e-24, 0.2, 0.3)
PLACE = [(SOURCE.ra, SOURCE.dec)]


def test_estimates_are_unbiased_and_their_errors_cover(network, trial_count):
    source, n = pf.Source(100.0, 1.0, 0.4, 4e-24, 0.3, 0.3), trial_count(100, 300)
    truth = {
        "a_plus_squared": 16e-48 * 1.09**2 / 4,
        "a_cross_squared": 16e-48 * 0.09,
        "psi": 0.3,
        "h0": 4e-24,
    }
    pulls = []
    for seed in range(n):
        sfts = pf.simulate_sfts(network, (99.92, 100.08), source, seed=seed)
        fit = pf.estimate(sfts, 100.0, *PLACE[0], methods="generalized_2").squeeze()
        pulls.append([float((fit[name] - x) / fit[f"{name}_error"]) for name, x in truth.items()])
    # The signal lifts the running median a little, which the 0.2 allows for.
    assert np.abs(np.mean(pulls, axis=0)).max() < 0.2 + 3 / np.sqrt(n)
    assert np.std(pulls, axis=0) == pytest.approx(1, abs=4 / np.sqrt(2 * n))


def test_the_estimate_honours_a_hann_window_and_doubts_an_unknown_one(tmp_path):
    source = pf.Source(100.0, 1.0, 0.4, 3e-24, 0.0, 0.3, reference_time=1.2e9)
    starts = {"H1": 1.2e9 + 1800 * np.arange(600)}
    sfts = pf.read_sfts(
        oracle.make_fake_data(
            tmp_path, starts, (99.7, 100.3), source, 1e-23, extra=["--SFTWindowType=hann"]
        )
    )
    fit = pf.estimate(sfts, 100.0, *PLACE[0], methods="linear", psi=0.3)
    assert abs(fit.h0 - 3e-24) < 3 * fit.h0_error < 0.1 * 3e-24
    with pytest.warns(UserWarning, match="do not record their window"):
        assert (
            pf.estimate(
                sfts.assign_attrs(window="unknown"), 100.0, *PLACE[0], methods="linear", psi=0.3
            ).h0
            < 0.95 * fit.h0
        )
