"""Searches give what release dcb2972 gave, and finish the stores that it left unfinished."""

import json
import shutil
from functools import partial

import numpy as np
import pytest
import xarray as xr

import pftoolkit as pf
from helpers import recorded_searches
from pftoolkit.data.noise import loud_sources
from pftoolkit.data.sft.reception import Reception
from pftoolkit.searches import estimation
from pftoolkit.searches.engine.power import power_table
from pftoolkit.support.storage.migration import migrated

# Other processors round float32 sums differently, and a subtracted source magnifies that.
RELATIVE_TOLERANCE = 1e-3
SNR_TOLERANCE = 1e-3
NEAR_ZERO = ("snr", "significance", "detector_snr", "consistent_snr", "statistic", "psi")
# These depend on the last bit of the data, or on the release.
UNSTABLE_ATTRIBUTES = ("observation_digest", "sfts_digest", "psd", "pftoolkit_version")
# Their loudest source is now erased whole, so the candidates after it are no longer its echoes.
WITHOUT_ECHOES_NOW = (
    "candidates-coherent-direct",
    "candidates-coherent-two_level",
    "vetoed_candidates-coherent",
    "messy_follow_up",
)
TRACK_PARAMETERS = ("frequency", "ra", "dec", "spindown")


def assert_same_layout(result, expected):
    """Variables and attributes may have been added since."""
    assert [name for name in result.data_vars if name in expected] == list(expected.data_vars)
    for name, variable in expected.variables.items():
        assert (result[name].dims, result[name].attrs) == (variable.dims, variable.attrs)
    assert result.attrs.keys() >= expected.attrs.keys()
    # The default threshold of a follow-up is now a false alarm.
    for name in expected.attrs.keys() - {*UNSTABLE_ATTRIBUTES, "least_two_f"}:
        recorded = expected.attrs[name]
        if isinstance(recorded, float):
            recorded = pytest.approx(recorded, rel=1e-5, abs=0)
        assert result.attrs[name] == recorded, name


def assert_same_values(result, expected):
    for name, variable in expected.variables.items():
        if variable.dtype.kind != "f":
            np.testing.assert_array_equal(result[name], variable, err_msg=name)
            continue
        relative = 1e-8 if name.endswith("frequency") else RELATIVE_TOLERANCE
        absolute = SNR_TOLERANCE if name in NEAR_ZERO else 0
        if name == "band_false_alarm":  # its own Monte Carlo is good to about 5 %
            absolute = 1e-9
            relative = 0.1
        np.testing.assert_allclose(result[name], variable, relative, absolute, err_msg=name)


def assert_same_survivors(result, expected):
    """The follow-up ends on the same peak. Its errors now allow for more, so they may be larger."""
    assert result.verdict.values.tolist() == expected.verdict.values.tolist()
    result, expected = (x.isel(candidate=expected.survived.values) for x in (result, expected))
    np.testing.assert_allclose(result.two_f, expected.two_f, rtol=0.01)
    for name in (*TRACK_PARAMETERS, "h0", "cos_iota", "psi"):
        error = result[f"{name}_error"]
        assert np.all(abs(result[name] - expected[name]) < error), name
        widening = error / expected[f"{name}_error"]
        assert np.all((widening > 0.85) & (widening < 2)), name


@pytest.mark.parametrize("case", recorded_searches.CASES)
def test_results_are_those_of_the_release(case, monkeypatch):
    # The release let a loud source raise its own noise. `test_loud_sources` has the right values.
    monkeypatch.setattr(loud_sources, "with_noise_unraised", lambda spectra, tracks: spectra)
    monkeypatch.setattr(estimation, "with_noise_unraised", lambda spectra, tracks: spectra)
    # Nor did it allow for what a source loses to that estimate, or to its drift within an SFT.
    monkeypatch.setattr(Reception, "sees_tones", lambda *_: True)
    monkeypatch.setattr(power_table, "_WHOLE_OVER_NEAREST", 0)
    result = recorded_searches.CASES[case](pf)
    expected = recorded_searches.recorded()[case]
    if "format_version" in expected.attrs:
        expected = migrated(expected)
    if case in WITHOUT_ECHOES_NOW:
        result, expected = (x.isel(candidate=[0]) for x in (result, expected))
    assert_same_layout(result, expected)
    if "follow_up" in case:
        assert_same_survivors(result, expected)
    else:
        assert_same_values(result, expected)


@pytest.mark.filterwarnings("ignore:.*older release")
@pytest.mark.parametrize("name", ["direct", "two_level", "coherent", "campaign"])
def test_a_search_that_the_release_left_half_done_is_finished(name, tmp_path):
    """The store holds the numbers of tasks and of rows, so those must keep their meaning."""
    pytest.importorskip("zarr")
    shutil.unpack_archive(recorded_searches.STORES, tmp_path, filter="data")
    assert any((tmp_path / name / "progress").iterdir())
    run = recorded_searches.stored_runs(pf)[name]
    xr.testing.assert_allclose(run(store=tmp_path / name), run(), rtol=1e-4, atol=0)


def test_a_store_whose_vetoes_now_read_otherwise_is_set_aside(tmp_path):
    """The release read `frequency,snr` as a band, and recorded that."""
    pytest.importorskip("zarr")
    shutil.unpack_archive(recorded_searches.STORES, tmp_path, filter="data")
    record = tmp_path / "direct/unfinished.json"
    stored = json.loads(record.read_text())
    stored["attributes"]["veto"] = "[[100.05, 140.0]]"
    record.write_text(json.dumps(stored))
    (tmp_path / "lines.csv").write_text("frequency,snr\n100.05,140")
    run = partial(recorded_searches.stored_runs(pf)["direct"], veto=tmp_path / "lines.csv")

    with pytest.raises(ValueError, match="keep is 4 in the store"):
        run(store=tmp_path / "direct", keep=5)
    with pytest.warns(UserWarning, match="read the arguments otherwise: veto"):
        xr.testing.assert_allclose(run(store=tmp_path / "direct"), run())
    assert json.loads((tmp_path / "direct.before-upgrade/unfinished.json").read_text()) == stored


@pytest.mark.parametrize("name", ["far", "orbit"])
def test_a_store_whose_bank_or_tasks_have_changed_serves_the_same_call(name, tmp_path):
    pytest.importorskip("zarr")
    archive = recorded_searches.STORES.parents[1] / "format4/changed_stores.tar.gz"
    shutil.unpack_archive(archive, tmp_path, filter="data")
    run = recorded_searches.runs_changed_in_format_5(pf)[name]
    finished, unfinished = (tmp_path / state / name for state in ("finished", "unfinished"))
    for store in (finished, unfinished):
        with pytest.raises(ValueError, match="frequency_range is"):
            run(store=store, frequency=(100.002, 100.003))

    stored = pf.load(finished).compute()
    if name == "orbit":
        with pytest.warns(UserWarning, match="older release's finished result"):
            xr.testing.assert_equal(run(store=finished), stored)
        xr.testing.assert_allclose(run(store=unfinished), run())
        return
    for store in (finished, unfinished):
        with pytest.warns(UserWarning, match="n_templates is 93795.*starts again"):
            xr.testing.assert_allclose(run(store=store), run())
    xr.testing.assert_equal(pf.load(finished.with_suffix(".before-upgrade")).compute(), stored)
