"""Ordinary xarray operations on whole results leave their numbers right, or fail loudly."""

import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import pftoolkit as pf
from helpers.project import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "error::UserWarning")
AMPLITUDE = np.array([1.0, 2, 3, 4, 6, 9, 14])
NOISE = {"quiet": (1e-23, 1800, 48), "loud": (4e-23, 900, 96)}


def trials_of(asd, t_sft, n_sfts):
    run = pf.Observation.contiguous("H1", n_sfts, t_sft=t_sft, asd=asd)
    return pf.simulate(run, [0.0, 0.5], AMPLITUDE, 200, 1000, ["circular", "linear"], seed=1)


@pytest.fixture(scope="module")
def runs():
    return {name: pf.efficiency(trials_of(*noise)) for name, noise in NOISE.items()}


@pytest.fixture
def curves(runs):
    return runs["quiet"]


def join(results):
    return xr.concat(list(results), pd.Index(list(NOISE), name="noise"))


def assert_in_strain(result, name):
    """h0 and the depth follow from the amplitude, by the closed form for that run's noise."""
    asd, t_sft, _ = NOISE[name]
    amplitude = result["amplitude"].values
    assert np.isfinite(amplitude).any()
    np.testing.assert_allclose(result["h0"], amplitude * asd / np.sqrt(t_sft), rtol=1e-9)
    np.testing.assert_allclose(result["depth"], np.sqrt(t_sft) / amplitude, rtol=1e-9)


def split_and_join(result, dim):
    return xr.concat([result.isel({dim: slice(1)}), result.isel({dim: slice(1, None)})], dim)


def twice_and_mean(result):
    return xr.concat([result, result], "copy").mean("copy")


# Each leaves the efficiencies as they were, to float32 rounding.
SAFE = {
    "clip": lambda x: x.clip(0, 1),
    "clip below": lambda x: x.clip(min=1e-9),
    "astype": lambda x: x.astype("f4"),
    "where": lambda x: x.where(x.efficiency >= 0),
    "where and fillna": lambda x: x.where(x.efficiency > 0).fillna(0),
    "xarray's where": lambda x: xr.where(x.efficiency > 2, 0, x),
    "interp": lambda x: x.interp(amplitude=x.amplitude.values),
    "interp and back": lambda x: x.interp(amplitude=np.arange(1.0, 15)).sel(amplitude=AMPLITUDE),
    "arithmetic": lambda x: (3 * x + 1 - 1) / 3,
    "mean of two": lambda x: (x + x) / 2,
    "ufunc": lambda x: np.sqrt(np.abs(x) ** 2),
    "round": lambda x: x.round(9),
    "map": lambda x: x.map(np.negative).map(np.negative),
    "reindex": lambda x: x.reindex(amplitude=[*AMPLITUDE, 20]).sel(amplitude=AMPLITUDE),
    "sort": lambda x: x.sortby("amplitude", ascending=False),
    "transpose": lambda x: x.transpose("amplitude", ...),
    "pick": lambda x: x[["efficiency"]],
    "through an array": lambda x: x.efficiency.to_dataset(),
    "drop_attrs": lambda x: x.drop_attrs(),
    "concat": lambda x: split_and_join(x, "amplitude"),
    "concat by method": lambda x: split_and_join(x, "method"),
    "concat and mean": twice_and_mean,
    "groupby": lambda x: x.groupby("declination").map(lambda part: part * 1),
    "pickle": lambda x: pickle.loads(pickle.dumps(x)),
}
# These take the noise away, or put it among the data.
HOSTILE = {
    "reset_coords": lambda x: x.reset_coords(),
    "drop all coordinates": lambda x: x.reset_coords(drop=True),
    "drop the noise": lambda x: x.drop_vars(["run_psd", "run_t_sft"], errors="ignore"),
    "through pandas": lambda x: x.to_dataframe().to_xarray(),
}
OPERATIONS = SAFE | HOSTILE


def combine_defaults(are_new):
    if "use_new_combine_kwarg_defaults" not in xr.core.options.OPTIONS:
        return xr.set_options()
    return xr.set_options(use_new_combine_kwarg_defaults=are_new)


@settings(max_examples=150)
@given(
    chain=st.lists(st.sampled_from(list(OPERATIONS)), min_size=1, max_size=4),
    is_joined=st.booleans(),
    new_defaults=st.booleans(),
)
def test_a_chain_of_operations_leaves_the_sensitivity_alone(runs, chain, is_joined, new_defaults):
    with combine_defaults(new_defaults):
        result = join(runs.values()) if is_joined else runs["loud"]
        try:
            for name in chain:
                result = OPERATIONS[name](result)
            found = pf.sensitivity(result)
        except (ValueError, UserWarning):
            assert HOSTILE.keys() & set(chain)
            return
    if is_joined:
        found = found.sel(noise="loud")
    expected = pf.sensitivity(runs["loud"])
    for name in ("amplitude", "h0", "depth"):
        ours = found[name].reindex_like(expected[name]).transpose(*expected[name].dims)
        np.testing.assert_allclose(ours, expected[name], rtol=1e-5)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x * 0.95,
        lambda x: x.where(x.efficiency > 0.2).fillna(0),
        lambda x: x.interp(amplitude=np.linspace(0, 15, 30)),
        lambda x: x.interp(amplitude=np.linspace(1, 14, 30), method="cubic"),
        lambda x: x.mean("declination"),
        lambda x: x.max("method"),
        lambda x: x.rolling(amplitude=2).mean(),
    ],
)
def test_changed_curves_keep_their_noise(concat_defaults, runs, change):
    assert_in_strain(pf.sensitivity(change(runs["loud"]), 0.8), "loud")
    joined = change(join(runs.values()))
    for name in NOISE:
        assert_in_strain(pf.sensitivity(joined.sel(noise=name, drop=True), 0.8), name)


def test_runs_with_no_amplitude_in_common_keep_their_noise(concat_defaults, runs):
    parts = [runs["quiet"].isel(amplitude=[0, 2, 4, 6]), runs["loud"].isel(amplitude=[1, 3, 5])]
    joined = xr.concat(parts, pd.Index(list(NOISE), name="noise"), join="outer")
    for name in NOISE:
        assert_in_strain(pf.sensitivity(joined, 0.6).sel(noise=name), name)


def test_changed_trials_keep_their_noise_and_figures_their_labels():
    changed = trials_of(*NOISE["loud"]).astype("f4").clip(max=1e9) * 2
    curves = pf.efficiency(changed).clip(0.02, 1) * 0.95
    assert_in_strain(pf.sensitivity(curves, 0.8), "loud")
    panel = pf.plot.efficiency(curves).axes[0]
    assert panel.get_title().startswith("96 SFTs") and "false alarm 0.01," in panel.get_ylabel()
    plt.close("all")


def test_a_result_whose_noise_is_lost_takes_no_other_runs(concat_defaults, runs):
    bare = runs["loud"].drop_vars(["run_psd", "run_t_sft", "h0", "depth"]).drop_attrs()
    mixed = (runs["quiet"] + runs["loud"]) / 2
    for result in (bare, mixed, join([runs["quiet"].drop_vars(["h0", "depth"]), bare])):
        with pytest.raises(ValueError, match="h0 is unknown"):
            pf.sensitivity(result)


def test_variables_of_different_runs_share_a_dataset(concat_defaults, curves):
    levels = {f"h{x}": pf.sensitivity(curves, x / 100)["h0"] for x in (50, 90)}
    for merged in (xr.Dataset(levels), xr.merge([x.rename(name) for name, x in levels.items()])):
        assert np.all(merged.h50 < merged.h90) and np.all(merged.run_n_sfts == 48)
        assert merged.run_efficiency == -1


@pytest.mark.parametrize(
    "kind, analyse", [("efficiency", pf.sensitivity), ("injections", pf.efficiency)]
)
def test_a_format_2_file_opened_by_xarray_is_checked(kind, analyse):
    path = FIXTURES / f"format2/{kind}.nc"
    raw = xr.load_dataset(path, engine="h5netcdf")
    xr.testing.assert_identical(analyse(raw), analyse(pf.load(path)))
    with pytest.warns(UserWarning, match="is a data variable, which arithmetic may have changed"):
        analyse(raw.clip(1e-6, 1))


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x.where(x > 0),
        lambda x: x.fillna(0),
        lambda x: x.astype("f4"),
        lambda x: np.log(x + 1),
        lambda x: xr.where(x > 0, x, 0),
        lambda x: x.reset_coords(drop=True).drop_attrs(),
        lambda x: x.mean("declination", keep_attrs=False),
        lambda x: x.interp(amplitude=[1.5, 2.5]).max("amplitude"),
        lambda x: xr.concat([x, x], "copy").sum(["copy", "amplitude"], keep_attrs=False),
        lambda x: split_and_join(x, "method").mean("declination", keep_attrs=False),
        lambda x: (x - x.mean("method")).sortby("method").max("amplitude", keep_attrs=False),
        lambda x: pickle.loads(pickle.dumps(x.max("amplitude", keep_attrs=False))),
    ],
)
def test_sel_selects_a_method_after_any_operation(curves, change):
    for result in (change(curves), change(curves.efficiency)):
        for wanted in ("linear", ["linear"], slice("circular", "circular")):
            with pytest.warns(UserWarning, match="write .sel") as caught:
                chosen = result.sel(method=wanted)
            assert chosen.identical(result.sel({"method": wanted}))
            assert caught[0].filename == __file__


@pytest.mark.parametrize("version", [1, 6])
def test_a_loaded_result_is_guarded_as_a_new_one_is(version):
    best = pf.load(FIXTURES / f"format{version}/efficiency.nc").efficiency.max("amplitude")
    with pytest.warns(UserWarning, match="write .sel"):
        assert best.sel(method="circular").identical(best.sel({"method": "circular"}))


def test_xarrays_warnings_about_our_results_name_the_users_line(runs):
    with combine_defaults(False), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        xr.concat([runs["quiet"].isel(amplitude=[0]), runs["loud"].isel(amplitude=[1])], "new")
    if not caught:
        pytest.skip("this xarray does not warn of its coming defaults")
    assert {warning.filename for warning in caught} == {__file__}


def test_a_users_own_setting_beside_ours_is_left_to_xarray(small_trials):
    ours = small_trials.statistic.isel(method=0, declination=0, amplitude=0, drop=False)
    with pytest.raises(xr.MergeError):
        xr.merge([ours, xr.Dataset(coords={"run_seed": 7})], compat="equals")
    assert "run_keep" in ours.assign_coords(run_keep=3).to_dataframe()


def test_a_table_of_picked_variables_has_the_columns_that_it_had_in_format_2(runs):
    for path in (FIXTURES / "format2").glob("*.nc"):
        released = xr.load_dataset(path, engine="h5netcdf", decode_timedelta=False)
        now = pf.load(path)
        name = next(iter(now.data_vars))
        if not now[name].dims:  # one limit makes no table
            continue
        for pick in (name, [name]):
            assert set(now[pick].to_dataframe()) == set(released[pick].to_dataframe()), path.stem
        assert set(now.to_dataframe()) >= set(released.to_dataframe()), path.stem
    joined = join(runs.values())
    assert set(joined.efficiency.to_dataframe().run_n_sfts) == {48, 96}
    assert set(runs["loud"].run_n_sfts.to_dataframe().run_n_sfts) == {96}


def test_xarrays_testing_takes_results(curves, tmp_path):
    pf.save(curves, tmp_path / "x.nc")
    xr.testing.assert_identical(curves, xr.load_dataset(tmp_path / "x.nc"))
    xr.testing.assert_allclose(curves.efficiency, np.abs(curves.efficiency))


def test_plain_to_netcdf_holds_complex_bins_and_a_drawn_seed(noise, week, tmp_path):
    of_h1 = noise.where(noise.detector == "H1", drop=True)
    for result in (of_h1, pf.simulate(week, 0.5, 3, 9, 9, "circular")):
        result.to_netcdf(tmp_path / "x.nc")
        xr.testing.assert_identical(pf.load(tmp_path / "x.nc"), result)


def test_a_pickle_of_the_released_subclass_opens(curves):
    ours = b"cxarray.core.dataset\nDataset\n"
    pickled = pickle.dumps(curves, protocol=2)
    released = pickled.replace(ours, b"cpftoolkit.storage.results\nDataset\n")
    assert released != pickled and pickle.loads(released).identical(curves)


def test_joined_limits_and_estimates_keep_their_own_frequencies(concat_defaults, noise):
    bands = [(99.99, 100), (100.01, 100.02)]
    limits = xr.concat([pf.upper_limit(noise, band, [(1, 0.5)]) for band in bands], "band")
    for result in (limits, 1.1 * limits):
        assert result.frequency_low.values.tolist() == [99.99, 100.01]
    orbit = pf.Orbit(9e5, 0.1, 1.24e9)
    fits = [pf.estimate(noise, 100, 1, 0.5, orbit=orbit), pf.estimate(noise, 100.02, 1, 0.5)]
    for joined in (xr.concat(fits, "source"), xr.concat([fit.h0 for fit in fits], "source")):
        assert joined.frequency.values.tolist() == [100, 100.02]
        np.testing.assert_array_equal(joined.asini, [0.1, np.nan])


def test_joined_sfts_keep_each_detectors_definition(concat_defaults):
    own = pf.Detector("I1", latitude=0.25, longitude=1.33, x_azimuth=0, y_azimuth=np.pi / 2)

    def sfts_of(detectors, start=1e9, t_sft=1800):
        run = pf.Observation.contiguous(detectors, 24, start, t_sft)
        return pf.simulate_sfts(run, (99.9, 100.1), pf.Source(100, 1, 0.5, 1, 0.1, 0.3), seed=1)

    expected = pf.estimate(sfts_of(["H1", own]), 100, 1, 0.5)
    for order in (["H1", own], [own, "H1"]):
        joined = xr.concat([sfts_of(detector) for detector in order], "sft")
        for sfts in (joined, pf.inject(joined, [])):
            xr.testing.assert_allclose(pf.estimate(sfts, 100, 1, 0.5), expected)
    with pytest.raises(ValueError, match="two different detectors named I1"):
        pf.noise_psd(xr.concat([sfts_of("I1"), sfts_of(own, start=1.1e9)], "sft"))
    with pytest.raises(ValueError, match=r"joins SFTs of \[900.0, 1800.0\] s"):
        pf.noise_psd(xr.concat([sfts_of("H1", t_sft=900), sfts_of("L1")], "sft", join="inner"))


def test_a_mean_over_the_sky_keeps_the_strains_that_were_given():
    run = pf.Observation.contiguous("H1", 48, asd=1e-23)
    h0 = np.geomspace(2e-25, 4e-24, 20)
    strengths = ({"h0": h0}, {"amplitude": h0 * 1800**0.5 / 1e-23})
    curves = [pf.predict_efficiency(run, [0.2, 0.9], methods="circular", **x) for x in strengths]
    by_strain, by_amplitude = (pf.sensitivity(x.mean("declination")).h0.item() for x in curves)
    assert by_strain == pytest.approx(by_amplitude, rel=1e-9, abs=0)

    mixed = curves[0].mean("declination")
    with pytest.raises(ValueError, match="noise differs along amplitude"):
        pf.sensitivity(mixed.assign_coords(h0=mixed.h0 * np.linspace(1, 2, 20)))
