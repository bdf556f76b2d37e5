"""The package's promises: its public names, labels, stored formats and compiled cache."""

import inspect
import json
import os
import pickle
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import pftoolkit as pf
from helpers.project import FIXTURES, python
from helpers.public_objects import public_objects
from pftoolkit.data.sft.reception import Reception
from pftoolkit.methods.base import Method
from pftoolkit.searches.engine.power import power_table

PACKAGE = Path(pf.__file__).parent
# Their source lifted the running median, and its phase lacked the Einstein delay.
CORRECTED_SINCE_FORMAT_1 = {
    "sfts",
    "noise",
    "lines",
    "search",
    "candidates",
    "estimate",
    "upper_limits",
}
# It missed the highest peak, and passed a candidate that a line fits as well.
CORRECTED_SINCE_FORMAT_3 = {"follow_up"}


def every_kind_of_result():
    observation = pf.Observation.contiguous(["H1", "L1"], 4, t_sft=7200, asd=1e-23)
    trials = pf.simulate(observation, 0.5, [1, 30], 8, 100, ["circular", "generalized_2"], seed=1)
    curves = pf.efficiency(trials, 0.1)
    sfts = pf.simulate_sfts(observation, (9.995, 10.005), pf.Source(10, 0, 0.5, 1e-24), seed=1)
    place = (10, 10.001), [(0, 0.5)]
    results = [
        trials,
        curves,
        sfts,
        pf.sensitivity(curves),
        pf.compare(trials, "circular", "generalized_2", 0.1),
        pf.predict_efficiency(observation, 0.5, [0, 2]),
        pf.noise_psd(sfts),
        pf.find_lines(sfts),
        pf.search(sfts, *place, methods=["linear", "circular"]),
        pf.find_candidates(sfts, *place),
        pf.estimate(sfts, 10, 0, 0.5),
        pf.along_track(sfts, pf.Source(10, 0, 0.5, 0)),
        pf.upper_limit(sfts, *place),
        pf.injection_campaign(sfts, place[0], [1e-25, 1e-24], 2, sky=place[1], seed=1),
        pf.follow_up(sfts, pf.find_candidates(sfts, *place, 1)),
    ]
    in_strain = pf.simulate(
        observation, 0.5, None, 8, 10, "generalized_2", seed=1, estimates="corrected", h0=3e-24
    )
    return {result.kind: result for result in results} | {"trials_in_strain": in_strain}


@pytest.fixture(scope="module")
def results():
    """Without two corrections that came after the stored files. `test_limits.py` tests those."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Reception, "sees_tones", lambda *_: True)
        patch.setattr(power_table, "_WHOLE_OVER_NEAREST", 0)
        return every_kind_of_result()


def signatures():
    public = {name: getattr(pf, name) for name in pf.__all__}
    public |= {f"plot.{name}": getattr(pf.plot, name) for name in pf.plot.__all__}
    public |= {
        f"Observation.{x}": getattr(pf.Observation, x)
        for x in ("contiguous", "from_timestamps", "from_segments")
    }
    return {
        name: [
            ("*" if p.kind == p.KEYWORD_ONLY else "") + str(p.replace(annotation=p.empty))
            for p in inspect.signature(value).parameters.values()
        ]
        for name, value in public.items()
        if callable(value)
    }


def test_released_signatures_still_hold():
    now, released = signatures(), json.loads((FIXTURES / "signatures.json").read_text())
    assert now.keys() == released.keys()
    for name, parameters in released.items():
        assert now[name][: len(parameters)] == parameters
        assert all("=" in x or x.startswith("**") for x in now[name][len(parameters) :])


def test_importing_has_no_side_effects():
    code = """
import gc, logging, sys, numba, pftoolkit
kernel = numba.core.registry.CPUDispatcher
compiled = [x for x in gc.get_objects() if type(x) is kernel and x.signatures]
print(compiled, logging.root.handlers, {"matplotlib", "dask", "zarr", "gwpy"} & set(sys.modules))
"""
    assert python(code).strip() == "[] [] set()"


def test_public_objects_pickle(week):
    for value in [
        pf.Source(1, 0, 0, 1),
        pf.SkyPatch(0, 0, 1),
        week.detectors[0],
        pf.simulate,
        pf.plot.psi,
    ]:
        assert pickle.loads(pickle.dumps(value)) == value
    methods = [
        pf.Matched(),
        pf.Optimal(),
        pf.PsiGrid(),
        pf.Coherent(7200),
        pf.WeightedSum("x", lambda a, b, noise: a * a),
        pf.WeightedSum("y", np.ones(336), lambda power: power > 1.6),
    ]
    first, second = (
        pf.simulate(week, 0, 1, 5, 5, x, seed=1)
        for x in (methods, pickle.loads(pickle.dumps(methods)))
    )
    xr.testing.assert_identical(first, second)


@pytest.mark.parametrize("release", ["bbf4f4c", "dcb2972", "46131f9"])
def test_the_pickles_of_each_release_open_and_work(release):
    path = FIXTURES / f"pickles/{release}.pickle"
    python(f"import pickle; pickle.load(open({str(path)!r}, 'rb'))")  # before any import of ours
    old, new = pickle.loads(path.read_bytes()), public_objects()
    assert len(old) >= 8
    for name, value in old.items():
        assert type(value) is type(new[name])
        if isinstance(value, Method):
            runs = (pf.simulate(x["Observation"], 0, 1, 5, 5, x[name], seed=1) for x in (old, new))
            xr.testing.assert_identical(*runs)
        else:
            assert value == new[name]


def test_code_is_cached_and_an_unwritable_install_works(tmp_path):
    """A file in the place of each cache folder blocks it, even for root."""
    shutil.copytree(PACKAGE, tmp_path / "pftoolkit", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in list(tmp_path.rglob("__init__.py")):
        folder.with_name("__pycache__").touch()
    (tmp_path / "blocked").touch()
    code = """
import pftoolkit as pf
from pftoolkit.data.geometry.tracks import _product, midpoint_geometry
midpoint_geometry(pf.Observation.contiguous("H1", 2)).doppler([0], [0])
print(pf.__file__, sum(_product.stats.cache_hits.values()))
"""
    for home, hits in [("blocked", "0"), ("home", "0"), ("home", "1")]:
        folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / home))
        output = python(code, cwd=tmp_path, env=os.environ | folders | {"NUMBA_CACHE_DIR": ""})
        assert output.split() == [str(tmp_path / "pftoolkit/__init__.py"), hits]


def test_a_simulation_runs_with_numbas_compiler_switched_off(week):
    code = """
import pftoolkit as pf
trials = pf.simulate(pf.Observation.contiguous("H1", 336), 0, 2, 5, 5, "circular", seed=1)
print(trials.statistic.mean().item())
"""
    expected = pf.simulate(week, 0, 2, 5, 5, "circular", seed=1).statistic.mean().item()
    assert float(python(code, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})) == expected


def test_every_result_is_labelled_and_round_trips(results, tmp_path):
    for kind, result in results.items():
        assert all({"long_name", "units"} <= x.attrs.keys() for x in result.variables.values())
        assert (result.format_version, result.pftoolkit_version) == (6, pf.__version__)
        pf.save(result, tmp_path / "saved.nc")
        result.to_netcdf(tmp_path / f"{kind}.nc")
        xr.testing.assert_identical(pf.load(tmp_path / "saved.nc"), result)
        assert xr.load_dataset(tmp_path / f"{kind}.nc", engine="h5netcdf").identical(result)


@pytest.mark.parametrize(
    ("kind", "function"),
    {
        "trials": pf.simulate,
        "trials_in_strain": pf.simulate,
        "efficiency": pf.efficiency,
        "prediction": pf.predict_efficiency,
        "sensitivity": pf.sensitivity,
        "comparison": pf.compare,
        "sfts": pf.simulate_sfts,
        "noise": pf.noise_psd,
        "lines": pf.find_lines,
        "search": pf.search,
        "candidates": pf.find_candidates,
        "estimate": pf.estimate,
        "track": pf.along_track,
        "upper_limits": pf.upper_limit,
        "injections": pf.injection_campaign,
        "follow_up": pf.follow_up,
    }.items(),
)
def test_a_docstring_lists_every_variable_that_is_returned(results, kind, function):
    listed = re.findall(r"`(\w+)`", function.__doc__.split("Returns:")[1])
    assert {name.removesuffix("_error") for name in results[kind]} - set(listed) == set()


def test_sfts_pass_through_the_netcdf4_engine(results, tmp_path):
    pytest.importorskip("netCDF4")
    results["sfts"].to_netcdf(tmp_path / "x.nc", engine="netcdf4", auto_complex=True)
    assert pf.load(tmp_path / "x.nc").equals(results["sfts"])
    pf.save(results["sfts"], tmp_path / "x.nc")
    assert pf.noise_psd(xr.load_dataset(tmp_path / "x.nc", engine="netcdf4")).equals(
        results["noise"]
    )


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("version", [1, 2, 3, 4, 5, 6])
def test_stored_files_open_whole(results, version):
    paths = sorted((FIXTURES / f"format{version}").glob("*.nc"))
    assert len(paths) >= 12
    for path in paths:
        stored, result = pf.load(path), results[path.stem]
        raw = xr.load_dataset(path, engine="h5netcdf", decode_timedelta=False)
        for name, variable in raw.variables.items():
            assert stored.variables[name].identical(variable)
            assert result[name].dims == variable.dims
        assert raw.attrs.keys() <= stored.attrs.keys() <= result.attrs.keys()
        is_corrected = version == 1 and path.stem in CORRECTED_SINCE_FORMAT_1
        is_corrected |= version <= 3 and path.stem in CORRECTED_SINCE_FORMAT_3
        if not is_corrected:
            # The tolerance is for other processors' rounding; it also pins what a seed gives.
            assert_close_to_stored(result, stored)


def assert_close_to_stored(result, stored):
    if stored.attrs["kind"] == "follow_up":  # its random walk parts ways on the last bit
        assert result.verdict.equals(stored.verdict)
        np.testing.assert_allclose(result.two_f, stored.two_f, rtol=0.02)
        return
    if "band_false_alarm" in stored:  # its own Monte Carlo is good to about 5 %
        np.testing.assert_allclose(result.band_false_alarm, stored.band_false_alarm, rtol=0.1)
        stored = stored.assign(band_false_alarm=result.band_false_alarm)
    xr.testing.assert_allclose(stored, result[list(stored.data_vars)], rtol=5e-3, atol=0)


def stored_runs(folder):
    observation = pf.Observation.contiguous("H1", 8)
    sfts = pf.load(FIXTURES / "format1/sfts.nc")
    return {
        "trials": lambda: pf.simulate(
            observation, 0.5, 2, 4, 4, "circular", seed=1, estimates=None, store=folder / "trials"
        ),
        "candidates": lambda: pf.find_candidates(
            sfts, (10, 10.001), [(0, 0.5), (1, 0)], store=folder / "candidates"
        ),
    }


@pytest.mark.filterwarnings("ignore:.*older release")
@pytest.mark.parametrize("version", [1, 2, 3, 4, 5, 6])
def test_stored_runs_open_and_resume(tmp_path, version):
    pytest.importorskip("zarr")
    shutil.unpack_archive(FIXTURES / f"format{version}/stores.tar.gz", tmp_path, filter="data")
    fresh, finished = stored_runs(tmp_path / "fresh"), stored_runs(tmp_path / "finished")
    for name, resume in stored_runs(tmp_path / "unfinished").items():
        with pytest.raises(ValueError, match="unfinished run"):
            pf.load(tmp_path / "unfinished" / name)
        expected = fresh[name]().compute()
        xr.testing.assert_allclose(resume().compute(), expected, rtol=1e-3)
        stored = pf.load(tmp_path / "finished" / name).compute()
        xr.testing.assert_equal(finished[name]().compute(), stored)
        if version > 1 or name not in CORRECTED_SINCE_FORMAT_1:
            assert_close_to_stored(expected, stored)


def test_a_failed_save_keeps_the_old_file(results, tmp_path):
    pf.save(results["trials"], tmp_path / "x.nc")
    with pytest.raises(TypeError):
        pf.save(results["trials"].assign_attrs(bad={}), tmp_path / "x.nc")
    assert pf.load(tmp_path / "x.nc").identical(results["trials"])
    assert os.listdir(tmp_path) == ["x.nc"]


def test_load_refuses_what_it_cannot_read(results, tmp_path):
    pf.save(results["trials"].assign_attrs(format_version=99), tmp_path / "new.nc")
    xr.Dataset({"x": np.ones(1)}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    (tmp_path / "text.nc").write_text("text")
    for name, cause in [
        ("new", "upgrade"),
        ("foreign", "not a pftoolkit"),
        ("text", "not a readable"),
        ("none", "does not exist"),
    ]:
        with pytest.raises(ValueError, match=cause):
            pf.load(tmp_path / f"{name}.nc")
