"""The coverage of upper limits."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import pftoolkit as pf
from helpers import twins
from helpers.limit_cases import LimitCase
from pftoolkit.data.geometry.sky import displaced

SOURCE = pf.Source(100.0, 1.0, 0.4, 2e-24, 0.2, 0.3)
PLACE = [(SOURCE.ra, SOURCE.dec)]


@pytest.mark.parametrize(
    "sky, counts", [(PLACE, (120, 1000)), (pf.SkyPatch(*PLACE[0], 0.1), (80, 250))]
)
def test_upper_limits_cover(trial_count, sky, counts):
    n = trial_count(*counts)
    observation, rng = (
        pf.Observation.contiguous(["H1", "L1"], 48, asd={"H1": 1e-23, "L1": 1.5e-23}),
        np.random.default_rng(1),
    )
    h0, covered = 1e-24 * 2 ** rng.uniform(0, 3, n), []
    for seed in range(n):
        place = (
            PLACE[0]
            if sky is PLACE
            else displaced(*PLACE[0], 0.1 * np.sqrt(rng.random()), rng.uniform(0, 2 * np.pi))
        )
        source = pf.Source(
            rng.uniform(100, 100.005),
            *place,
            h0[seed],
            rng.uniform(-1, 1),
            rng.uniform(-1, 1) * np.pi / 4,
        )
        sfts = pf.simulate_sfts(observation, (99.95, 100.05), source, seed=seed)
        limit = pf.upper_limit(sfts, (100, 100.005), sky)
        covered.append([limit.h0.item() > h0[seed], limit.h0_worst_case.item() > h0[seed]])
    average, worst = np.mean(covered, axis=0)
    print(f"coverage over {n} injections: {average:.3f}, worst case {worst:.3f}")
    assert 0.95 - 2 * np.sqrt(0.95 * 0.05 / n) < average <= worst
    if sky is PLACE:
        assert average < 0.99  # and not by being uselessly high


def test_the_worst_case_limit_covers_linear_polarization_at_the_worst_angle(trial_count):
    observation, n = pf.Observation.contiguous("H1", 96, asd=1e-23), trial_count(80, 200)
    angles = np.linspace(-np.pi / 4, np.pi / 4, 33)
    plus = twins.patterns_squared(*twins.geometry(observation, 1.0, 0.0)[:2], angles)[0]
    source = pf.Source(100 + 1.25 / 1800, 1.0, 0.0, 4e-24, 0.0, angles[plus.sum(axis=1).argmin()])
    limits = [
        pf.upper_limit(
            pf.simulate_sfts(observation, (99.95, 100.05), source, seed=i),
            (100, 100.005),
            [(1.0, 0.0)],
        )
        for i in range(n)
    ]
    assert np.mean([x.h0_worst_case.item() > 4e-24 for x in limits]) > 0.95 - 2 * np.sqrt(
        0.95 * 0.05 / n
    )
    assert np.mean([x.h0.item() > 4e-24 for x in limits]) < 0.5


@pytest.mark.parametrize(
    "case",
    [
        LimitCase(475, 7200),
        LimitCase(1475, 3600, pf.Coherent(28800)),
        LimitCase(475, 7200, "matched"),
    ],
    ids=["circular", "coherent", "matched"],
)
def test_limits_cover_and_are_close_where_a_source_drifts_within_an_sft(trial_count, case):
    """The drift costs a fifth of the SNR. A loud source leaves the limit a margin of 5 to 10 %."""
    n = trial_count(3, 40)
    loud = case._replace(amplitude=8)
    ratios = np.array([loud.limits_over_h0(seed, is_from_lalsuite=seed < 1) for seed in range(n)])
    assert np.all(np.mean(ratios >= 1, axis=0) > 0.95 - 3 * np.sqrt(0.05 * 0.95 / n))
    assert np.all((np.median(ratios, axis=0) > 1) & (np.median(ratios, axis=0) < [1.1, 1.2]))


@pytest.mark.filterwarnings("ignore:SFTs of .* are too long")
def test_estimates_allow_for_the_drift_within_an_sft():
    case = LimitCase(475, 7200, amplitude=20)
    source = replace(case.source(0), cos_iota=0.3, psi=0.4)
    sfts = case.sfts(source, 0, is_from_lalsuite=True)
    followed = pf.follow_up(sfts, source)
    assert followed.verdict == "survived"
    for fit in (followed, pf.estimate(sfts, source, methods="generalized_2")):
        assert abs(fit.h0 - source.h0) < 3 * fit.h0_error < 0.12 * source.h0


@pytest.mark.filterwarnings("ignore:SFTs of .* are too long")
def test_a_planned_depth_allows_for_the_drift_within_an_sft(trial_count):
    case = LimitCase(1000, 7200)
    source = case.source(0)
    noise = case.sfts(replace(source, h0=0), 0)
    searched = (1000, 1000.002), [(source.ra, source.dec)]
    cost = pf.search_cost(noise, *searched)
    n = trial_count(40, 400)
    options = {"threshold": cost["snr_threshold"], "sky": searched[1], "seed": 1}
    trials = pf.injection_campaign(noise, searched[0], cost["h0"], n, **options)
    found = pf.efficiency(trials)["efficiency"].item()
    assert abs(found - 0.9) < 0.02 + 2.5 * np.sqrt(0.09 / n)


def test_a_coherent_limit_allows_for_the_edge_of_the_data():
    """The track stays halfway between two bins, and the SFTs end one bin beyond it."""
    run = pf.Observation.contiguous(["H1", "L1"], 48)
    source = pf.Source(20, 1.5 * np.pi, 1.1617, h0=0.2)  # at the ecliptic's pole
    doppler = pf.doppler("H1", run.start + 900, source.ra, source.dec).mean()
    source = replace(source, frequency=(36000.4 / 1800) / (1 + doppler))
    wide = pf.simulate_sfts(run, (19.85, 20.15), source, seed=1)
    cut = wide.sel(frequency=slice(None, 36001.1 / 1800))
    at_edge, inside = (pf.upper_limit(x, source, method=pf.Coherent(28800)) for x in (cut, wide))
    assert at_edge.loudest_snr / inside.loudest_snr < 0.93
    assert at_edge.h0_circular / inside.h0_circular == pytest.approx(1, abs=0.02)


def test_a_limit_has_a_floor_at_an_snr_of_zero():
    run = pf.Observation.contiguous("H1", 48)
    noises = (pf.simulate_sfts(run, (99.9, 100.1), seed=seed) for seed in range(8))
    limits = xr.concat([pf.upper_limit(noise, SOURCE) for noise in noises], "seed")
    snr = limits.loudest_snr.values
    at_floor = limits.h0.values[snr < 0]
    assert snr.min() < -1 and np.ptp(at_floor) < 0.08 * at_floor.mean()
    assert limits.h0[snr.argmax()] > 1.1 * at_floor.max()


def test_the_papers_model_warns_of_a_drift_that_it_leaves_out():
    run = pf.Observation.contiguous("H1", 12, t_sft=7200)
    for model in (pf.simulate, pf.predict_efficiency):
        with pytest.warns(UserWarning, match="efficiencies are too high; use SFTs of at most 3877"):
            model(run, 0, 1, methods="circular", frequency=475)
