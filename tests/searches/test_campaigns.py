"""Every method in every search, injection campaigns and the trials factor."""

import numpy as np
import pytest
import xarray as xr

import pftoolkit as pf
from helpers import disturbances as d
from pftoolkit.support.storage import stores

SOURCE = pf.Source(100.0, 1.0, 0.4, 2e-24, 0.0, 0.39)
PLACE = [(1.0, 0.4)]
BAND = (99.995, 100.005)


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


def test_the_band_false_alarm_is_nearly_uniform_in_noise(trial_count):
    n, chances = trial_count(50, 100), []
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


@pytest.fixture(scope="module")
def week_of_noise():
    run = pf.Observation.contiguous(["H1", "L1"], 336, asd=1e-23)
    return pf.simulate_sfts(run, (99.9, 100.1), seed=1)


@pytest.mark.parametrize("method", ["circular", pf.Coherent(7200)], ids=["power", "coherent"])
@pytest.mark.parametrize("band", [(100, 100), (100, 100.002)])
def test_a_campaign_with_no_signal_finds_nothing(week_of_noise, method, band):
    """In a band this narrow, most sources lie beside the loudest noise."""
    h0 = [0, 1e-27, 4e-24]
    trials = pf.injection_campaign(week_of_noise, band, h0, 20, method, sky=PLACE, seed=1)
    assert pf.efficiency(trials).efficiency.values.tolist() == [[0, 0, 1]]
    np.testing.assert_array_equal(trials.statistic[:, 0], trials.statistic_without_source)


def test_campaigns_pool_and_plot(week_of_noise):
    def campaign(n_trials, seed, sfts=week_of_noise, h0=(1e-25, 4e-25, 7e-25, 2e-24)):
        return pf.injection_campaign(sfts, BAND, h0, n_trials, sky=PLACE, seed=seed)

    first, second = campaign(8, seed=1), campaign(12, seed=2)
    pooled = pf.pool([first, second])
    assert pooled.injected_psi.values.tolist() == [*first.injected_psi, *second.injected_psi]
    n_found = 8 * pf.efficiency(first).efficiency + 12 * pf.efficiency(second).efficiency
    curves = pf.efficiency(pooled)
    np.testing.assert_allclose(curves.efficiency, n_found / 20)

    result = pf.sensitivity(curves, 0.5)
    (line,) = pf.plot.sensitivity(result, y="depth").axes[0].lines
    assert line.get_ydata() == result.depth.item() == pytest.approx(1e-23 / result.h0.item(), 0.02)

    other_data = pf.inject(week_of_noise, SOURCE)
    for other, cause in [
        (first, "seed"),
        (campaign(8, seed=3, h0=1e-24), "amplitude"),
        (campaign(8, seed=3, sfts=other_data), "differ"),
    ]:
        with pytest.raises(ValueError, match=cause):
            pf.pool([first, other])


def test_campaigns_of_several_methods_sweep(week_of_noise):
    """Each method reads other bins, so each has its own noise level and amplitudes."""

    def campaign(method):
        h0 = [1e-25, 3e-25, 1e-24]
        return pf.injection_campaign(week_of_noise, BAND, h0, 8, method, sky=PLACE, seed=1)

    methods = ["circular", pf.Coherent(7200)]
    swept = pf.sensitivity(pf.efficiency(pf.sweep(campaign, method=methods)), 0.5)
    alone = [pf.sensitivity(pf.efficiency(campaign(method)), 0.5).h0.item() for method in methods]
    np.testing.assert_allclose(swept.h0, alone, rtol=1e-9)


@pytest.mark.parametrize(
    "space",
    [
        {"sky": pf.SkyPatch(1.0, 0.4, 0.02), "spindown": [0, -1e-9, -2e-9]},
        {"sky": [*PLACE, (3, 0)], "spindown": pf.Range(-1e-10, 0)},
    ],
)
def test_several_methods_see_the_same_sources(space, tmp_path):
    sfts = pf.simulate_sfts(pf.Observation.contiguous("H1", 96), (99.9, 100.1), seed=1)
    methods = ["stackslide", pf.Coherent(7200), "linear"]
    arguments, options = (sfts, (100, 100.002), [0.05, 1.0], 24), {"seed": 1, **space}
    together = pf.injection_campaign(*arguments, methods, psi=[0, 0.4], **options)
    alone = pf.injection_campaign(*arguments, "stackslide", **options)
    assert together.isel({"method": [0]}).equals(alone)
    curves = pf.efficiency(together).efficiency
    assert (curves[:, 1] == 1).all()

    gap = pf.compare(together, methods[1], "stackslide")
    np.testing.assert_allclose(gap.difference, curves[1] - curves[0])
    is_found = together.statistic[:2, 0] > np.maximum(
        together.threshold[:2, 0], together.statistic_without_source[:2] + 0.5
    )
    error = np.std(np.diff(is_found.values.astype(int), axis=0)) / np.sqrt(24)
    assert 1.96 * error < gap.difference_upper[0] - gap.difference[0] < 1.96 * error + 0.09
    assert "stackslide" in pf.plot.difference(gap).axes[0].get_ylabel().lower()

    pytest.importorskip("zarr")
    stored = pf.injection_campaign(*arguments, methods, psi=[0, 0.4], store=tmp_path, **options)
    assert stored.equals(together)


def test_campaigns_are_compared_only_on_the_same_sources(noise):
    def joined(*bands):
        runs = [
            pf.injection_campaign(noise, band, 1e-24, 8, method, sky=PLACE, seed=1, threshold=4)
            for band, method in zip(bands, ["circular", "stackslide"], strict=True)
        ]
        return xr.concat(runs, "method", data_vars="all", join="outer")

    both = joined(BAND, BAND)
    expected = -pf.efficiency(both).efficiency.diff("method").item()
    assert pf.compare(both, "circular", "stackslide").difference.item() == expected
    with pytest.raises(ValueError, match="differ in injected_frequency"):
        pf.compare(joined(BAND, (100, 100.01)), "circular", "stackslide")
