"""The phase that a .par file gives, against LALSuite's reading of the same file."""

from dataclasses import replace

import numpy as np
import pytest

import pftoolkit as pf
from helpers import oracle, par_files
from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.data.sft.source import template_of

GPS = 1_238_166_018
YEAR = midpoint_geometry(pf.Observation.from_timestamps({"H1": GPS + 105_173 * np.arange(300)}))

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def seconds_off(source, path):
    """The largest difference from LALSuite's phase over a year after a constant, as a time."""
    cycles = template_of(source, GPS).cycles(YEAR) - oracle.ephemeris_cycles(path, "H1", YEAR.gps)
    return float(np.ptp(cycles)) / 2 / source.frequency


@pytest.mark.parametrize("name", ["PULSAR03", "PULSAR16", "J0404-0404"])
def test_real_files(shared, name):
    path = shared / f"data/par/{name}.par"
    assert seconds_off(pf.read_par(path), path) < 20e-6


@pytest.mark.parametrize("name", [name for name in par_files.FILES if name != "ecliptic"])
def test_made_up_files(tmp_path, name):
    path = par_files.written(tmp_path, name)
    assert seconds_off(pf.read_par(path), path) < 20e-6


def test_the_files_depend_on_what_they_are_there_for(tmp_path):
    """Otherwise the comparisons above could not fail."""
    for name, without in [
        ("proper_motion", lambda source: replace(source, proper_motion=None)),
        ("ten_spin_terms", lambda x: replace(x, higher_spindowns=x.higher_spindowns[:-1])),
        ("ell1", lambda source: replace(source, orbit=replace(source.orbit, eccentricity=0))),
    ]:
        path = par_files.written(tmp_path, name)
        assert seconds_off(without(pf.read_par(path)), path) > 100e-6

    as_tdb = tmp_path / "as_tdb.par"
    as_tdb.write_text(par_files.FILES["tcb"].replace("UNITS   TCB", "UNITS   TDB"))
    assert seconds_off(pf.read_par(as_tdb), par_files.written(tmp_path, "tcb")) > 0.1


def test_an_ecliptic_position_is_the_equatorial_one_of_spherical_trigonometry(tmp_path):
    """LALSuite reads no ecliptic positions. `benchmarks.known_sources` compares with PINT."""
    source = pf.read_par(par_files.written(tmp_path, "ecliptic"))
    tilt = np.radians(84381.406 / 3600)
    for years in (0, 10):
        mas = np.radians(((54500 - 51000) / 365.25 + years) / 3.6e6)
        latitude = np.radians(-67.873105) - 110.7 * mas
        longitude = np.radians(50.468781) + 87.2 * mas / np.cos(latitude)
        sin_dec = np.sin(latitude) * np.cos(tilt) + np.cos(latitude) * np.sin(tilt) * np.sin(
            longitude
        )
        ra = np.arctan2(
            np.sin(longitude) * np.cos(tilt) - np.tan(latitude) * np.sin(tilt), np.cos(longitude)
        )
        eastward, northward = np.array(source.proper_motion) * years * 365.25 * 86400
        assert source.ra + eastward / np.cos(source.dec) == pytest.approx(ra, abs=1e-9)
        assert source.dec + northward == pytest.approx(np.arcsin(sin_dec), abs=1e-9)


def test_an_injections_amplitudes_are_the_published_ones(shared):
    source = pf.read_par(shared / "data/par/PULSAR03.par")
    assert source.reference_time == pytest.approx(751680013, abs=1e-6)
    assert (source.frequency, source.spindown) == (108.8571594, -1.46e-17)
    found = (source.h0 * 1e25, source.cos_iota, source.psi, source.phase)
    assert found == pytest.approx((8.226, -0.0807, 0.4443, 5.53), abs=1e-4)


@pytest.mark.parametrize(
    "lines",
    [
        "H0 2",
        "C22 1\nCOSIOTA 0.5\nPHI22 0.6",
        "C22 -1\nIOTA 2",
        "H0 2\nC22 3\nCOSIOTA 0.5\nPHI22 0.6",
    ],
)
def test_each_form_of_the_amplitudes_gives_lalsuites_signal(tmp_path, lines):
    """LALSuite's own signal is the same for the file, and for the amplitudes that we read in it."""
    simulator = pytest.importorskip("lalpulsar.simulateHeterodynedCW").HeterodynedCWSimulator
    ephemerides = {f"{body}_ephem": f"{body}00-40-DE405.dat.gz" for body in ("earth", "sun")}

    def signal(lines):
        star = "PSRJ J0710-1230\nRAJ 07:10:20\nDECJ -12:30:40\nF0 50\nPEPOCH 58000\nUNITS TDB\n"
        (tmp_path / "a.par").write_text(f"{star}PSI 0.3\n{lines}\n")
        times = 1.238e9 + 1e4 * np.arange(3)
        options = {"time_corr": "tdb_2000-2040.dat.gz", **ephemerides}
        return simulator(str(tmp_path / "a.par"), "H1", times=times, **options).model()

    expected = signal(lines)
    ours = pf.read_par(tmp_path / "a.par")
    as_read = f"H0 {ours.h0}\nCOSIOTA {ours.cos_iota}\nPHI0 {ours.phase / 2}"
    np.testing.assert_allclose(signal(as_read), expected, atol=1e-9)
