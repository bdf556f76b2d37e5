"""Results that are joined, selected and reordered, as xarray users do."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import pftoolkit as pf
from helpers import oracle
from pftoolkit.plot.curves import fitted_curve

AMPLITUDE = [1.0, 2, 3, 4, 6, 9, 14]
METHODS = ["circular", "linear"]


def run(asd=1e-23, t_sft=1800, n_sfts=48, declination=(0.0, 0.8), amplitude=AMPLITUDE, **options):
    observation = pf.Observation.contiguous("H1", n_sfts, t_sft=t_sft, asd=asd)
    options = {"n_trials": 200, "n_noise_trials": 1000, "methods": METHODS, "seed": 1} | options
    return pf.simulate(observation, declination, amplitude, **options)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("stage", range(3))
def test_joined_runs_keep_their_own_noise(concat_defaults, tmp_path, stage):
    steps = [lambda x: pf.efficiency(x, threshold="per_template"), pf.sensitivity]

    def advance(result, chosen):
        for step in chosen:
            result = step(result)
        return result

    runs = [run(), run(asd=4e-23, t_sft=900, n_sfts=96)]
    joined = xr.concat([advance(x, steps[:stage]) for x in runs], pd.Index([1, 4], name="noise"))
    pf.save(joined, tmp_path / "x.nc")
    found = advance(pf.load(tmp_path / "x.nc"), steps[stage:])
    for i, own in enumerate(runs):
        xr.testing.assert_allclose(found.isel(noise=i, drop=True), advance(own, steps), atol=0)
    if stage == 1:
        assert np.allclose(joined.h0[1] / joined.h0[0], 4 * np.sqrt(2))
        titles = [ax.get_title() for ax in pf.plot.efficiency(joined).axes]
        assert titles[0].startswith("48 SFTs") and titles[3].startswith("96 SFTs")
        assert "noise = 4" in titles[3]


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_runs_joined_along_their_own_dimensions(concat_defaults):
    first, second = run(declination=0.0), run(declination=0.8, asd=2e-23)
    h0 = pf.sensitivity(pf.efficiency(xr.concat([first, second], "declination"))).h0
    assert np.allclose(h0[:, 1] / pf.sensitivity(pf.efficiency(second)).h0[:, 0], 1)
    whole = pf.efficiency(run(), threshold="per_template").efficiency
    for dim, parts in {
        "amplitude": [run(amplitude=AMPLITUDE[:3]), run(amplitude=AMPLITUDE[3:])],
        "method": [run(methods=x) for x in METHODS],
    }.items():
        joined = pf.efficiency(xr.concat(parts, dim), threshold="per_template")
        assert np.array_equal(joined.efficiency, whole)
    unlike = [pf.efficiency(run(amplitude=[1, 2])), pf.efficiency(run(2e-23, amplitude=[6, 14]))]
    with pytest.raises(ValueError, match="psd differs along amplitude"):
        pf.sensitivity(xr.concat(unlike, "amplitude"))


@given(st.permutations(["method", "declination", "amplitude", "trial", "noise_trial", "psi_node"]))
def test_any_order_gives_the_same_result(small_trials, order):
    trials = small_trials.isel({"method": [1, 2]})
    flipped = trials.transpose(*order).isel({order[0]: slice(None, None, -1)})
    for analyse in (pf.efficiency, lambda x, **rule: pf.compare(x, *METHODS, **rule)):
        ours, expected = (analyse(x, threshold="per_template") for x in (flipped, trials))
        xr.testing.assert_allclose(ours.reindex_like(expected), expected)


def test_subsets(small_trials):
    whole = pf.efficiency(small_trials)
    bare = pf.efficiency(
        small_trials[["statistic", "noise_statistic"]].isel(declination=1, drop=True)
    )
    assert "declination" not in bare.coords and np.array_equal(
        bare.efficiency, whole.efficiency[:, 1]
    )
    assert np.allclose(
        pf.sensitivity(whole[["efficiency"]]).h0, pf.sensitivity(whole).h0, 1e-12, 0, True
    )
    with pytest.raises(ValueError, match="use pool"):
        pf.efficiency(xr.concat([small_trials] * 2, "trial", data_vars="all"))


def test_several_false_alarm_rates_are_each_as_if_alone(small_trials, week):
    rates = [0.1, 0.01]
    for analyse in (
        lambda rate: pf.efficiency(small_trials, rate),
        lambda rate: pf.compare(small_trials, *METHODS, rate),
        lambda rate: pf.predict_efficiency(week, 0, [1, 2], "circular", false_alarm=rate),
    ):
        for rate in rates:
            assert analyse(rates).sel(false_alarm=rate, drop=True).equals(analyse(rate))
    curves = pf.efficiency(small_trials, rates)
    line = pf.plot.roc(curves, 0.8, 2).axes[0].lines[0]
    assert line.get_xdata().tolist() == [0.01, 0.1]
    assert np.array_equal(line.get_ydata(), curves.efficiency[::-1, 0, 1, 1])


def test_sweep_stacks_every_combination():
    swept = pf.sweep(run, n_sfts=[24, 48], t_sft=[900, 1800], declination=[0.0, 0.8])
    found = pf.sensitivity(pf.efficiency(swept), 0.8).sel(n_sfts=24, t_sft=900, drop=True)
    expected = pf.sensitivity(pf.efficiency(run(n_sfts=24, t_sft=900)), 0.8)
    xr.testing.assert_allclose(found, expected, atol=0)
    assert "t_sft" not in swept.attrs and swept.seed == 1
    assert pf.sweep(lambda a, b: a * len(b), a=[1, 2], b={"x": "..."}).sel(
        b="x"
    ).values.tolist() == [3, 6]


def test_sweep_pads_grids_that_differ_and_refuses_what_cannot_stack():
    swept = pf.sweep(lambda k: run(amplitude=k * np.array(AMPLITUDE), n_trials=100 * k), k=[1, 2])
    assert np.allclose(
        pf.sensitivity(pf.efficiency(swept)).amplitude[0],
        pf.sensitivity(pf.efficiency(run(n_trials=100))).amplitude,
    )
    psi = pf.sweep(run, estimates=["raw", None]).psi.sel({"method": "linear"})
    assert psi[0].notnull().all() and psi[1].isnull().all()
    with pytest.raises(ValueError, match="only some of the results have the dimension"):
        pf.sweep(lambda step: step(run()), step=[pf.efficiency, lambda x: x])
    with pytest.raises(ValueError, match="already hold 'statistic'"):
        pf.sweep(lambda statistic: run(), statistic=[0.0, 0.1])


def test_pool_joins_seeds_and_nothing_else():
    first, second = run(), run(seed=2, n_trials=50, methods=METHODS[::-1])
    pooled = pf.pool([first, second])
    assert np.array_equal(pooled.statistic[0, ..., 200:], second.statistic[1])
    assert (pooled.n_trials, pooled.sizes["noise_trial"]) == (250, 2000)
    assert pf.pool(pf.sweep(run, seed=[1, 2])).sizes["trial"] == 400
    for other, cause in [
        (run(seed=2), "share the seed 2"),
        (run(seed=3, asd=2e-23), "differ in psd"),
        (run(seed=3, amplitude=[1]), "differ in amplitude"),
        (run(seed=3, window="hann"), "differ in window"),
    ]:
        with pytest.raises(ValueError, match=cause):
            pf.pool([pooled, other])
    with pytest.raises(ValueError, match="n_psi=8"):
        pf.pool([run(methods=pf.PsiGrid()), run(seed=2, methods=pf.PsiGrid(8))])


def test_sel_selects_a_method_and_teaches_the_safe_spelling(small_trials, tmp_path):
    pf.save(small_trials, tmp_path / "x.nc")
    for result in (
        pf.load(tmp_path / "x.nc"),
        small_trials["statistic"].mean("trial") * 2,
        pickle.loads(pickle.dumps(pf.efficiency(small_trials).efficiency)),
    ):
        with pytest.warns(UserWarning, match=r'sel\(\{"method": "circular"\}\)'):
            chosen = result.sel(method="circular", amplitude=2)
        assert chosen.identical(result.sel({"method": "circular", "amplitude": 2}))
        assert result.sel(amplitude=2.1, method="nearest").amplitude == 2
    with pytest.raises(KeyError), pytest.warns(UserWarning):
        small_trials.sel(method="cirular")


def test_the_table_of_trials(small_trials):
    with pytest.raises(ValueError, match="drop_dims"):
        small_trials.to_dataframe()
    table = small_trials.drop_dims(["noise_trial", "psi_node"]).to_dataframe()
    assert len(table) == small_trials.statistic.size


def test_sfts_with_different_windows_cannot_be_joined_unnoticed():
    strain, options = np.random.default_rng(0).standard_normal(2048), {"sample_rate": 64}
    parts = [
        pf.sfts_from_strain(strain, site, 8, start=1e9, window=window, **options)
        for site, window in [("H1", "hann"), ("L1", "rectangular")]
    ]
    with pytest.raises(ValueError, match="joins windows"):
        pf.noise_psd(xr.concat(parts, "sft"))


def test_plots_colour_by_a_swept_dimension_and_show_names_as_text():
    curves = pf.efficiency(pf.sweep(run, n_sfts=[24, 48]).sel({"method": "circular"}))
    legend = pf.plot.efficiency(curves).axes[-1].get_legend()
    assert [x.get_text() for x in legend.get_texts()] == ["n_sfts = 24", "n_sfts = 48"]
    line = pf.plot.sensitivity(pf.sensitivity(curves.isel(declination=0)), y="h0").axes[0].lines[0]
    assert line.get_xdata().tolist() == [24, 48]
    named = run(methods=[pf.PsiGrid(name="_mine"), pf.PsiGrid(2, name="x$_$y")])
    figure = pf.plot.efficiency(pf.efficiency(named))
    assert [x.get_text() for x in figure.axes[-1].get_legend().get_texts()] == ["_mine", r"x\$_\$y"]
    assert "pooled threshold" in figure.axes[0].get_ylabel()
    for drawn in (figure, pf.plot.difference(pf.compare(named, "_mine", "x$_$y"))):
        drawn.canvas.draw()
    plt.close("all")


def test_the_drawn_fit_is_closer_to_the_truth_than_the_points():
    x, n, rng = np.linspace(0.5, 6, 30), 300, np.random.default_rng(0)
    truth = special.ndtr(2.5 * np.log(x / 2))
    points = rng.binomial(n, truth) / n
    fit = fitted_curve(x, points, np.sqrt((points * (1 - points) + 1 / n) / n))(x)
    assert np.diff(fit).min() >= 0 and 0 < np.std(fit - truth) < 0.7 * np.std(points - truth)


def test_hann_trials_match_makefakedata_and_the_prediction(tmp_path):
    observation = pf.Observation.contiguous("H1", 200, 1_238_166_018, asd=1.0)
    source = pf.Source(100.0, 0.0, 0.5, 1.0, 0.3, 0.2, reference_time=1_238_166_018)
    extra = ["--SFTWindowType=hann"]
    folder = oracle.make_fake_data(
        tmp_path, {"H1": observation.start}, (99.5, 100.5), source, extra=extra
    )
    sfts, times = pf.read_sfts(folder), observation.start + 900
    # This track is one of those that the trials draw, anywhere within a bin.
    track = 100 * (1 + pf.doppler("H1", times, 0.0, 0.5))
    nearest = sfts.strain.sel(frequency=xr.DataArray(track, dims="sft"), method="nearest")
    theirs = float((2 * abs(nearest) ** 2 / 1800).sum())
    options = {"cos_iota": 0.3, "psi": 0.2, "frequency_mismatch": 0, "window": "hann", "seed": 1}
    loud = 1e3
    sums = (
        pf.simulate(observation, 0.5, loud, 300, 1, "stackslide", **options).statistic
        / loud**2
        * 1800
    )
    assert sums.min() < theirs < sums.max() and sums.mean() / theirs == pytest.approx(1, abs=0.02)
    trials = pf.simulate(observation, 0.5, [2, 3], 20000, 100000, "circular", seed=1, window="hann")
    predicted = pf.predict_efficiency(observation, 0.5, [2, 3], "circular", window="hann")
    assert abs(pf.efficiency(trials).efficiency - predicted.efficiency).max() < 0.015


@pytest.mark.parametrize("window, neighbour", [("rectangular", 0), ("hann", -2 / 3)])
def test_a_statistic_can_read_the_complex_bins(week, window, neighbour):
    def product(bins, offset, f_plus, f_cross, noise):
        return np.mean(bins[:, 1] * np.conj(bins[:, 2])).real

    methods = [
        "stackslide",
        pf.Statistic("middle", lambda bins, x, a, b, s: np.sum(np.abs(bins[:, 1]) ** 2), n_bins=3),
        pf.Statistic("product", product, n_bins=3),
    ]
    trials = pf.simulate(week, 0.5, 3, 100, 100, methods, seed=1, window=window)
    assert np.allclose(trials.statistic[0], trials.statistic[1], rtol=1e-4)
    assert trials.noise_statistic[2].mean() == pytest.approx(neighbour, abs=4 / np.sqrt(33600))


def test_the_complex_bins_leak_as_a_tone_does_and_hide_its_phase(week):
    def recovered(bins, offset, f_plus, f_cross, noise):
        k = np.arange(-2, 3)
        kernel = np.sinc(offset.reshape(-1, 1) - k) * (-1.0) ** k
        coherent = np.abs(np.sum(kernel * bins, axis=1)) ** 2 / np.sum(kernel**2, axis=1)
        return (
            coherent.sum() / np.sum(np.abs(bins) ** 2)
            + np.abs(np.mean(bins[:, 2] / np.abs(bins[:, 2]))) // 0.3
        )

    method = pf.Statistic("recovered", recovered, n_bins=5)
    trials = pf.simulate(week, 0.5, 1e3, 20, 1, method, seed=1, frequency_mismatch=0)
    assert np.allclose(trials.statistic, 1, atol=1e-3)
