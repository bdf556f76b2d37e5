"""Noise curves: reading them, and using them wherever a frequency or a band is known."""

import gzip
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import pftoolkit as pf

FREQUENCY = np.array([10.0, 40, 200, 2000])
ASD = np.array([1e-21, 1e-23, 4e-24, 2e-23])
POINTS = np.column_stack([FREQUENCY, ASD])


@pytest.fixture
def curve():
    return pf.read_noise_curve(POINTS)


def written(tmp_path, heading, values=ASD, mark=" "):
    rows = [f"{f:g}{mark}{x:.17g}" for f, x in zip(FREQUENCY, values, strict=True)]
    (tmp_path / "noise.txt").write_text("\n".join([heading, *rows]))
    return tmp_path / "noise.txt"


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("LIGO-T1800044-v5-aLIGO_DESIGN", "SimNoisePSDaLIGODesignSensitivityT1800044"),
        ("LIGO-P1600143-v18-CE", "SimNoisePSDCosmicExplorerP1600143"),
    ],
)
def test_a_published_curve_agrees_with_lalsimulation(name, model):
    from helpers import oracle

    lal = pytest.importorskip("lal")
    lalsimulation = pytest.importorskip("lalsimulation")
    psd = lal.CreateREAL8FrequencySeries("psd", 0, 0, 0.37, lal.SecondUnit, 10_000)
    getattr(lalsimulation, model)(psd, 10)
    frequency = 0.37 * np.arange(30, 9999)
    curve = pf.read_noise_curve(oracle.noise_curve_file(name))
    # LALSimulation's lines are straight against the frequency, and ours against its logarithm.
    np.testing.assert_allclose(curve(frequency) ** 2, psd.data.data[30:9999], rtol=3e-3)


@given(st.floats(-4, 4), st.floats(10, 2000))
def test_a_power_law_is_exact_between_the_points(index, frequency):
    curve = pf.read_noise_curve({"f": FREQUENCY, "asd": 1e-23 * (FREQUENCY / 100) ** index})
    assert curve(frequency) == pytest.approx(1e-23 * (frequency / 100) ** index, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("heading", "power", "mark"),
    [
        ("", 1, "\t"),
        ("# O4 design curve", 1, " "),
        ("# frequency asd", 1, " "),
        ("# frequency psd", 2, " "),
        ("Frequency [Hz],ASD [1/sqrt(Hz)]", 1, ","),
        ("Frequency (Hz),Strain (1/sqrt(Hz))", 1, ","),
        ("freq;noise [1/Hz]", 2, ";"),
        ("f,H1", 1, ","),
        ("Frequency (Hz)\tPower spectral density (Hz^-1)", 2, "\t"),
    ],
)
def test_headings_say_which_kind_it_is(tmp_path, heading, power, mark):
    curve = pf.read_noise_curve(written(tmp_path, heading, ASD**power, mark))
    np.testing.assert_allclose(curve(FREQUENCY), ASD)


def test_other_forms_give_the_same_curve(tmp_path):
    units = pytest.importorskip("astropy.units")
    series = pytest.importorskip("gwpy.frequencyseries").FrequencySeries
    (tmp_path / "psd.gz").write_bytes(gzip.compress(written(tmp_path, "", ASD**2).read_bytes()))
    padded = [[0, 1e-20], [5, 0], *POINTS[::-1], POINTS[1], [4000, np.inf]]
    for form, kind in [
        (tmp_path / "psd.gz", "psd"),
        (padded, None),
        (pd.DataFrame({"psd": ASD**2, "frequency [kHz]": FREQUENCY / 1000, "other": 1}), None),
        ({"frequency": FREQUENCY * units.Hz, "noise": ASD**2 / units.Hz}, None),
        (series(ASD, frequencies=FREQUENCY), None),
        (series(ASD, frequencies=FREQUENCY, unit="Hz^(-1/2)"), None),
    ]:
        curve = pf.read_noise_curve(form, kind)
        np.testing.assert_allclose([curve.frequency, curve.asd], POINTS.T)
    assert curve(0.2 * units.kHz) == pytest.approx(4e-24, rel=1e-9, abs=0)
    assert (np.float64(2) * curve)(200) == pytest.approx(8e-24, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("heading", "values", "kind", "cause"),
    [
        ("", ASD**2, None, "looks like a PSD.*kind='psd'"),
        ("", ASD, "psd", "looks like an ASD"),
        ("f psd", ASD**2, "asd", "kind='asd' means an ASD but the heading 'psd'"),
        ("f asd[1e-23/rtHz]", ASD / 1e-23, None, "unit '1e-23/rtHz'"),
        ("", np.log10(ASD), None, "line 2: .*negative"),
        ("", ASD * [1, 0, 1, 1], None, "line 3: the noise is zero"),
        ("40 2e-23", ASD, None, "40 Hz is listed twice"),
        ("", ASD * [1, 0, 0, 0], None, "fewer than two"),
        ("", ASD, "power", "kind must be one of"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, heading, values, kind, cause):
    with pytest.raises(ValueError, match=cause):
        pf.read_noise_curve(written(tmp_path, heading, values), kind)


def test_wrong_columns_are_refused(tmp_path):
    np.savetxt(tmp_path / "three.txt", np.column_stack([POINTS, ASD]))
    with pytest.raises(ValueError, match="has 3 column"):
        pf.read_noise_curve(tmp_path / "three.txt")
    with pytest.raises(ValueError, match="first column"):
        pf.read_noise_curve(POINTS[:, ::-1])
    for asd in (tmp_path / "three.txt", lambda f: 1e-23):
        with pytest.raises(ValueError, match="read_noise_curve"):
            pf.Observation.contiguous("H1", 4, asd=asd)


def test_a_curve_is_never_extrapolated(curve):
    run = pf.Observation.contiguous("H1", 4, asd=curve)
    for call in [
        lambda: curve([100, 9.99]),
        lambda: curve(2001),
        lambda: pf.simulate(run, 0, 1, frequency=5),
        lambda: pf.predict_efficiency(run, 0, 1, frequency=3000),
        lambda: pf.simulate_sfts(run, (1999.9, 2000.1)),
    ]:
        with pytest.raises(ValueError, match="covers 10 to 2000 Hz"):
            call()
    assert pf.simulate_sfts(run, (1999.9, 2000), seed=1).sizes["sft"] == 4


def test_a_simulation_takes_each_detectors_noise_at_its_frequency(curve):
    sites = ["V1", "H1", "L1"]
    with_curves = pf.Observation.contiguous(
        sites, 24, asd={"V1": 3 * curve, "H1": curve, "L1": 2e-23}
    )
    levels = {"V1": 3e-23, "H1": 1e-23, "L1": 2e-23}
    plain = pf.Observation.contiguous(sites, 24, asd=levels)
    for function, options in [(pf.simulate, {"seed": 1}), (pf.predict_efficiency, {})]:
        found, expected = (
            function(x, 0.5, 3, frequency=40, **options) for x in (with_curves, plain)
        )
        xr.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)
        assert found.psd == pytest.approx(plain.psd, rel=1e-9, abs=0)


def test_simulated_sfts_follow_the_curve_in_each_bin(curve):
    asd = {"H1": curve, "L1": 5e-24}
    run = pf.Observation.contiguous(["H1", "L1"], 3, t_sft=2, asd=asd)
    white = pf.simulate_sfts(pf.Observation.contiguous(["H1", "L1"], 3, t_sft=2), (20, 400), seed=1)
    ratio = abs(pf.simulate_sfts(run, (20, 400), seed=1)["strain"] / white["strain"])
    np.testing.assert_allclose(ratio[:3] / curve(ratio["frequency"]), 1, rtol=1e-5)
    np.testing.assert_allclose(ratio[3:], 5e-24, rtol=1e-5)


def test_an_observation_with_a_curve_has_no_single_noise_level(curve):
    run, same, other = (
        pf.Observation.contiguous("H1", 4, asd=x) for x in (curve, 1 * curve, 2 * curve)
    )
    assert pickle.loads(pickle.dumps(run)) == same != other
    assert run != pf.Observation.contiguous("H1", 4)
    assert "ASD from table" in repr(run)
    with pytest.raises(ValueError, match=r"observation\.at"):
        _ = run.psd
    assert run.at(200).psd == pytest.approx(4e-24**2, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "text",
    [
        "# f_(Hz) ASD(f)\n10 1e-22\n1000 1e-24",
        "# f PSD(f)_(Hz^-1)\n10 1e-44\n1000 1e-48",
        "# frequency seismic asd shot\n10 8e-23 1e-22 6e-23\n1000 1e-30 1e-24 1e-24",
    ],
)
def test_headings_as_kagra_writes_them(tmp_path, text):
    (tmp_path / "noise.txt").write_text(text)
    assert 1e23 * pf.read_noise_curve(tmp_path / "noise.txt")(100) == pytest.approx(1)


def test_a_spectrum_may_have_the_units_that_lal_gives_it():
    series = pytest.importorskip("gwpy.frequencyseries").FrequencySeries
    psd = series(np.full(200, 1e-46), f0=10, df=1, unit="strain2 s")
    for spectrum in (psd, psd**0.5):
        assert 1e23 * pf.read_noise_curve(spectrum)(100) == pytest.approx(1)
