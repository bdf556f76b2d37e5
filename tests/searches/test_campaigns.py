"""Every method in every search, overlapping SFTs, injection campaigns and the trials factor."""

import disturbances as d
import numpy as np
import oracle
import pytest
from disturbances import GPS

import pftoolkit as pf
from pftoolkit.storage import stores

SOURCE, PLACE, BAND = pf.Source(100.0, 1.0, 0.4, 2e-24, 0.0, 0.39), [(1.0, 0.4)], (99.995, 100.005)


@pytest.fixture(scope="module")
def noise():
    return d.half_year((99.9, 100.1), every=22)


def test_method_objects_run_everywhere(noise):
    sfts = pf.inject(noise, SOURCE)
    own = pf.WeightedSum("own", lambda plus, cross, noise: (plus**2 + cross**2) / noise)
    plus = pf.WeightedSum("plus", lambda plus, cross, noise: plus**2 / noise)
    methods = [
        "circular",
        own,
        "linear",
        plus,
        "powerflux",
        pf.Matched(3),
        pf.PsiGrid(8, False, "eight"),
    ]
    snr = pf.search(sfts, BAND, PLACE, methods=methods).snr.values.reshape(7, -1)
    assert np.allclose(snr[0], snr[1], atol=1e-4) and np.allclose(snr[2], snr[[3, 6]], atol=1e-4)
    assert np.all(snr[4] >= snr[0] - 1e-4) and 1.1 < snr[5].max() / snr[0].max() < 1.3
    for method, row in zip(methods, snr, strict=True):
        assert pf.find_candidates(sfts, BAND, PLACE, 1, method=method).snr == pytest.approx(
            row.max(), rel=1e-3
        )
        assert 1 < pf.upper_limit(sfts, BAND, PLACE, method=method).h0_worst_case / SOURCE.h0 < 1.5
    for method, cause in [
        (pf.Statistic("x", lambda p, a, b, s: 0), "WeightedSum"),
        ("linear_ml", "quadratic"),
    ]:
        with pytest.raises(ValueError, match=f"cannot run in a search.*{cause}"):
            pf.search(sfts, BAND, PLACE, methods=method)


@pytest.fixture(scope="module")
def overlapped():
    strain = np.random.default_rng(0).standard_normal(1500 * 2048)
    return pf.sfts_from_strain(strain, "H1", 8, (20, 125), start=1e9, sample_rate=256, overlap=0.5)


def test_half_overlapped_hann_sfts_have_a_unit_snr_and_gain_a_quarter(overlapped):
    assert (overlapped.window, overlapped.sizes["sft"]) == ("hann", 2999)
    sky = [(x, 0.3) for x in range(6)]
    rng, values = np.random.default_rng(1), []
    for _ in range(8):
        strain = rng.standard_normal(300 * 2048)
        sfts = pf.sfts_from_strain(
            strain, "H1", 8, (20, 125), start=1e9, sample_rate=256, overlap=0.5
        )
        values.append(pf.search(sfts, (21, 124), sky[:1], oversample=1).snr.values)
    assert abs(np.mean(values)) < 0.05 and abs(np.std(values) - 1) < 0.03
    sfts = pf.inject(overlapped, pf.Source(60.03, *PLACE[0], 0.15))
    whole, half = (
        pf.search(x, (60.03, 60.03), PLACE).snr.item()
        for x in (sfts, sfts.isel(sft=slice(0, None, 2)))
    )
    assert 1.25 < whole / half < 1.5
    fit = pf.estimate(sfts, 60.03, *PLACE[0], methods="circular")
    assert abs(fit.h0 - 0.15) < 3 * fit.h0_error
    assert 1 < pf.upper_limit(sfts, (60, 60.2), PLACE).h0_circular / 0.15 < 1.3
    with pytest.raises(ValueError, match="overlap"):
        pf.simulate(pf.observation_from_sfts(sfts), 0, 1)


@pytest.mark.parametrize(
    "orbit", [None, pf.Orbit(4e5, 2.0, GPS), pf.Orbit(9e5, 5.0, GPS - 777, 0.6, 2.0)]
)
def test_orbits_and_second_spindowns_match_makefakedata(tmp_path, orbit):
    source = pf.Source(100, 1.0, 0.5, 1e-24, 0.3, 0.2, -2e-9, GPS - 1e6, 0.0, 1e-15, orbit)
    starts = {"H1": GPS + 30000 * np.arange(40)}
    theirs = pf.read_sfts(oracle.make_fake_data(tmp_path, starts, (99.5, 100.5), source))
    ours = pf.inject(theirs.assign(strain=0 * theirs.strain), source)
    a, b = (abs(x.strain.values) ** 2 for x in (ours, theirs))
    peaks = np.arange(40), b.argmax(axis=1)
    assert np.sqrt(np.mean((a[peaks] / b[peaks] - 1) ** 2)) < 0.01


def test_limits_cover_a_whole_range_of_spin_downs():
    n, rng, covered = 120, np.random.default_rng(0), []
    for seed in range(n):
        source = pf.Source(
            rng.uniform(*BAND),
            *PLACE[0],
            2.5e-24,
            rng.uniform(-1, 1),
            rng.uniform(-1, 1),
            rng.uniform(-1e-9, 0),
        )
        sfts = d.half_year((99.93, 100.05), source, every=88, seed=seed)
        covered.append(
            pf.upper_limit(sfts, BAND, PLACE, spindown=pf.Range(-1e-9, 0)).h0.item() / 2.5e-24
        )
    assert (
        np.mean(np.array(covered) > 1) > 0.95 - 2 * np.sqrt(0.95 * 0.05 / n)
        and np.quantile(covered, 0.05) < 1.15
    )


def test_limits_by_region_see_only_their_own_sky(noise):
    sfts = pf.inject(noise, pf.Source(100, 1.0, 1.2, 8e-25))
    limits = pf.upper_limit(sfts, BAND, declination_edges=[-1.57, -0.8, 0.8, 1.57])
    whole = pf.upper_limit(sfts, BAND)
    assert limits.loudest_snr[2] == whole.loudest_snr > 1.5 * limits.loudest_snr[1]
    assert 1 < limits.h0_circular[2] / 8e-25 < 1.3
    assert len(pf.plot.upper_limits(limits).axes) == 3


def test_the_band_false_alarm_is_nearly_uniform_in_noise():
    n, chances = 100, []
    for seed in range(n):
        sfts = d.half_year((49.95, 50.06), every=60, seed=seed)
        chances.append(pf.find_candidates(sfts, (50, 50.01), keep=1).band_false_alarm.item())
    for level in (0.1, 0.5):
        error = 3 * np.sqrt(level * (1 - level) / n)  # it may overstate the chance twofold
        assert level / 2 - error < np.mean(np.array(chances) < level) < level + error


def test_a_campaign_agrees_with_whole_searches(noise, tmp_path, monkeypatch):
    options = {"sky": pf.SkyPatch(1.0, 0.4, 0.3), "spindown": pf.Range(-2e-10, 0)}
    h0 = np.array([5e-26, 7e-25, 1e-24, 3e-24])
    trials = pf.injection_campaign(noise, BAND, h0, 16, seed=1, **options)
    loudest = pf.find_candidates(noise, BAND, keep=1, **options).snr.item()
    assert np.allclose(trials.threshold, loudest)
    for trial in range(3):
        own = trials.isel(trial=trial, amplitude=2)
        names = "frequency", "ra", "dec", "cos_iota", "psi", "spindown", "phase"
        source = pf.Source(h0=h0[2], **{x: own[f"injected_{x}"].item() for x in names})
        whole = pf.find_candidates(pf.inject(noise, source), BAND, keep=1, **options).snr.item()
        assert own.statistic.item() / whole == pytest.approx(1, abs=0.08)
    curves = pf.efficiency(trials)
    assert curves.efficiency.values[0, [0, 3]].tolist() == [0, 1]
    result = pf.sensitivity(curves, 0.5)
    assert h0[0] < result.h0 < h0[3] and result.depth * result.h0 / 1e-23 == pytest.approx(
        1, abs=0.01
    )
    pf.plot.efficiency(curves, x="h0")
    with pytest.raises(ValueError, match="its own threshold"):
        pf.efficiency(trials, 0.1)

    mark = stores.Store.mark_done
    with monkeypatch.context() as patch, pytest.raises(OSError):
        patch.setattr(
            stores.Store,
            "mark_done",
            lambda self, task: mark(self, task) if task % 2 == 0 else tmp_path.read_bytes(),
        )
        pf.injection_campaign(noise, BAND, h0, 16, seed=1, store=tmp_path / "run", **options)
    resumed = pf.injection_campaign(noise, BAND, h0, 16, store=tmp_path / "run", **options)
    assert resumed.statistic.equals(trials.statistic) and resumed.threshold.equals(trials.threshold)
