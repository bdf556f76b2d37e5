"""`Coherent` in stores, on workers, in campaigns and in limits."""

import numpy as np
import pytest

import pftoolkit as pf
from helpers.coherent_case import BAND, FOUR_HOURS, PLACE, RUN, SOURCE, gaussian_noise
from helpers.disturbances import GPS


@pytest.fixture(scope="module")
def noise():
    return gaussian_noise()


def test_stores_workers_and_the_cost_agree_with_a_plain_search(noise, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {
        "sky": pf.SkyPatch(1, 0.5, 0.8),
        "spindown": pf.Range(-3e-9, 0),
        "method": FOUR_HOURS,
    }
    sfts = pf.inject(noise, SOURCE)
    plain = pf.find_candidates(sfts, BAND, keep=3, **options)
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        remote = pf.find_candidates(sfts, BAND, keep=3, store=tmp_path, client=client, **options)
        followed = pf.follow_up(sfts, remote, client=client)
        trials = pf.injection_campaign(
            noise, BAND, [1e-26, 2e-24], 6, seed=1, client=client, **options
        )
    assert remote.identical(plain) and plain.summation == "two_level"
    assert followed.identical(pf.follow_up(sfts, plain))
    assert pf.efficiency(trials).efficiency.values.tolist() == [[0, 1]]
    direct = pf.find_candidates(sfts, BAND, keep=1, summation="direct", **options)
    assert 0.8 < plain.snr[0] / direct.snr[0] < 1.1
    cost = pf.search_cost(sfts, BAND, **options)
    assert cost["templates"] == plain.n_templates and cost["cpu_seconds"] > 0


def test_limits_cover_and_beat_those_from_power(noise):
    n, rng, ratios = 40, np.random.default_rng(0), []
    options = {"sky": pf.SkyPatch(1, 0.5, 0.1), "spindown": pf.Range(-1e-9, 0)}
    for _ in range(n):
        angles, spindown = rng.uniform(-1, 1, 2), rng.uniform(-1e-9, 0)
        source = pf.Source(rng.uniform(*BAND), 1.05, 0.45, 8e-25, *angles, spindown)
        limit = pf.upper_limit(pf.inject(noise, source), BAND, method=FOUR_HOURS, **options)
        ratios.append(limit.h0.item() / source.h0)
    assert np.mean(np.array(ratios) > 1) > 0.95 - 2 * np.sqrt(0.95 * 0.05 / n) and min(ratios) < 1.2
    coherent, power = (pf.upper_limit(noise, BAND, method=x).h0 for x in (FOUR_HOURS, "circular"))
    assert 0.5 < coherent / power < 0.85


def test_lengths_and_windows_that_cannot_work_are_refused(noise):
    with pytest.raises(ValueError, match="length is in seconds"):
        pf.search(noise, BAND, PLACE, methods=pf.Coherent(4))
    with pytest.raises(ValueError, match="rectangular SFTs only"):
        pf.simulate(RUN, 0, 1, methods=FOUR_HOURS, window="hann")
    with pytest.raises(ValueError, match="follow_up"):
        pf.estimate(noise, 100, 1, 0.5, methods=FOUR_HOURS)


def test_dropped_sfts_that_lengthen_a_stretch_beyond_the_bank_are_refused():
    """Without the first SFT, the second and third make one stretch, four times as long."""
    run = pf.Observation.from_timestamps({"H1": GPS + 1800 * np.array([0, 1, 8, 9])})
    sfts = pf.simulate_sfts(run, (99.9, 100.1), seed=1)
    sfts["strain"][0] = 0
    with pytest.warns(UserWarning, match="dropped 1"), pytest.raises(ValueError, match="isel"):
        pf.search(sfts, BAND, PLACE, methods=FOUR_HOURS)
    snr = pf.search(sfts.isel(sft=slice(1, None)), BAND, PLACE, methods=FOUR_HOURS).snr
    assert abs(snr.mean()) < 0.5 and 0.5 < snr.std() < 1.5
