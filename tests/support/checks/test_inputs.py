"""Units, dates, tables and files, as astropy, GWpy and pandas users have them."""

import datetime
import gzip
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pftoolkit as pf
from helpers.project import python
from pftoolkit.support.checks import resources

u = pytest.importorskip("astropy.units")
coordinates, table, time = (
    pytest.importorskip(f"astropy.{name}") for name in ("coordinates", "table", "time")
)
GPS, DATE = 1238166018, "2019-04-01T15:00:00"
Observation = pf.Observation


@pytest.fixture(scope="module")
def sfts():
    return pf.simulate_sfts(Observation.contiguous("H1", 12, GPS), (99.9, 100.1), seed=1)


@pytest.mark.parametrize(
    "start",
    [
        DATE,
        "2019-04-01 17:00:00+02:00",
        np.datetime64(DATE),
        datetime.datetime(2019, 4, 1, 15),
        pd.Timestamp(DATE, tz="UTC").tz_convert("Asia/Tokyo"),
        time.Time(DATE),
        GPS * u.s,
    ],
)
@pytest.mark.parametrize("t_sft", [30 * u.min, np.timedelta64(30, "m"), pd.Timedelta("30min")])
def test_times_and_durations(start, t_sft):
    expected = Observation.contiguous("H1", 1, GPS)
    for made in [
        Observation.contiguous("H1", 1, start, t_sft),
        Observation.from_timestamps({"H1": [start]}, t_sft),
        Observation.from_timestamps({"H1": start}, t_sft),
        Observation.from_segments({"H1": [(start, GPS + 1801)]}, t_sft),
    ]:
        assert (made.t_sft, made.start) == (1800, pytest.approx(expected.start, abs=1e-6, rel=0))


@given(st.integers(0, 1_400_000_000))
def test_dates_become_astropys_gps_times(seconds):
    date = np.datetime64("1980-01-06") + np.timedelta64(seconds, "s")
    ours = Observation.from_timestamps({"H1": [date]}).start[0]
    assert ours == pytest.approx(time.Time(date).gps, abs=1e-5, rel=0)


def test_every_kind_of_argument_converts(sfts):
    deg, mhz, epoch = np.degrees(1) * u.deg, 1000 * u.mHz, time.Time(DATE)
    rate, week = 60 * u.Hz / u.min, Observation.contiguous("H1", 24)

    def calls(hz, rad, per_s, s, gps, m):
        bank = {"spindown": -1e-9 * per_s, "reference_time": gps}
        band, sky = (100 * hz, 100.002 * hz), [(rad, 0.5 * rad)]
        population = {"frequency": 50 * hz, "ra": rad, "psi": 0.1 * rad, "psi_mismatch": 0.1 * rad}
        source = pf.Source(100 * hz, rad, 0.5 * rad, 1.0, 0.1, 0.2 * rad, phase=rad, **bank)
        site = pf.Detector("X1", 0.3 * rad, rad, 0 * rad, rad, 100 * m)
        return [
            pf.antenna_pattern(site, gps, rad, 0.5 * rad, 0.2 * rad),
            pf.doppler(site, gps, rad, 0.5 * rad),
            pf.simulate(week, 0.5 * rad, 2, 3, 3, seed=1, **population).injected_psi,
            pf.predict_efficiency(
                week, [0.5] * np.ones(1) * rad, 2, "linear", **population
            ).efficiency,
            abs(pf.simulate_sfts(week, (99 * hz, 101 * hz), source, noise=False).strain),
            pf.search(
                sfts, band, sky, methods="linear", psi=0.2 * rad, veto=[(99.95 * hz,) * 2], **bank
            ).snr,
            pf.find_candidates(sfts, band, pf.SkyPatch(*sky[0], 0.1 * rad), 1, **bank).snr,
            pf.estimate(sfts, 100 * hz, *sky[0], psi=0.2 * rad, **bank).a_plus_squared,
            pf.upper_limit(sfts, band, sky, band_width=0.001 * hz, **bank).h0,
            pf.sfts_from_strain(
                np.sin(np.arange(999)),
                "H1",
                4 * s,
                (18 * hz, 20 * hz),
                start=gps,
                sample_rate=64 * hz,
                highpass=5 * hz,
            ).strain.real,
        ]

    for plain, with_units in zip(
        calls(1, 1, 1, 1, GPS, 1),
        calls(mhz, deg, rate, 1000 * u.ms, epoch, 100 * u.cm),
        strict=True,
    ):
        np.testing.assert_allclose(with_units, plain, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda: pf.Source(100 * u.s, 0, 0, 1), "frequency must be a frequency, got .* in s"),
        (lambda: pf.Source(100, 0, 0, 1 * u.m), "h0 must be a plain number"),
        (lambda: pf.Source(100, 0, 0, 1, cos_iota=1 * u.deg), "cos_iota must be a plain number"),
        (lambda: pf.Source(100, coordinates.SkyCoord(1, 1, unit="deg"), 0, 1), "ra .* SkyCoord"),
        (lambda: Observation.contiguous("H1", 2, t_sft=np.datetime64(DATE)), "t_sft .* a date"),
        (lambda: Observation.contiguous("H1", 2, np.timedelta64(1, "D")), "start .* time span"),
        (lambda: Observation.contiguous("H1", 2, np.datetime64("NaT")), "missing"),
        (lambda: Observation.contiguous("H1", 2, "2019-13-01"), "start has the date"),
        (lambda: pf.PsiGrid(n_psi=10**9), "at most 10000"),
        (lambda: pf.simulate_sfts(Observation.contiguous("H1", 2), (0, 1e16)), "band .* 1e"),
        (
            lambda: pf.sfts_from_strain(np.ones(9), "H1", 864000, start=GPS, sample_rate=16384),
            "shorter t_sft",
        ),
    ],
)
def test_what_cannot_be_converted_is_refused_by_name(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_likely_slips_warn_at_the_users_line(sfts):
    for call, cause in [
        (lambda: pf.Source(100, 283.16, 0.67, 1e-24), "ra = 283.16 looks like degrees"),
        (lambda: pf.search(sfts, (100, 100), [(83.6, 0.4)]), "looks like degrees"),
        (lambda: pf.search(sfts, (100, 100), [(1, 0)], 0, 58574.6), "looks like an MJD"),
        (lambda: pf.search(sfts, (100, 100), "all", mismatch=50), "mismatch = 50 acts as"),
    ]:
        with pytest.warns(UserWarning, match=cause) as caught:
            call()
        assert caught[0].filename == __file__


def test_positions_are_read_by_name_and_frame(sfts):
    icrs = coordinates.SkyCoord([1.0], [0.4], unit="rad")
    for sky in [
        icrs.galactic,
        [icrs[0]],
        pd.DataFrame({"dec": [0.4], "ra": [1.0]}),
        pd.DataFrame({"name": ["x"], "Dec (deg)": icrs.dec.deg, "RA_deg": icrs.ra.deg}),
        table.Table({"DEC": icrs.dec.to("deg"), "RA": icrs.ra.to("hourangle")}),
        np.array([(0.4, 1.0)], dtype=[("delta", float), ("alpha", float)]),
        {"dec": 0.4, "ra": 1.0},
    ]:
        grid = pf.search(sfts, (100, 100), sky)
        assert (grid.ra.item(), grid.dec.item()) == pytest.approx((1.0, 0.4))


def test_segments_as_objects():
    segments = pytest.importorskip("gwpy.segments")
    gps_time = pytest.importorskip("gwpy.time").LIGOTimeGPS
    expected, pair = Observation.contiguous("H1", 2, GPS), (gps_time(GPS), gps_time(GPS + 3600))
    flag = segments.DataQualityFlag("H1:DATA:1", active=[pair], known=[(GPS, GPS + 9000)])
    for given_segments in [
        flag,
        flag.active,
        pd.DataFrame({"end": [GPS + 3600], "start": [GPS]}),
        table.Table({"duration": [1] * u.h, "start": time.Time([GPS], format="gps")}),
    ]:
        made = Observation.from_segments({"H1": given_segments})
        assert made.start == pytest.approx(expected.start, abs=1e-6, rel=0)
    with pytest.warns(UserWarning, match="another detector"):
        Observation.from_segments({"L1": flag})


def test_strain_with_the_wrong_channel_or_uneven_times():
    series = pytest.importorskip("gwpy.timeseries").TimeSeries
    values, times = np.sin(np.arange(512)), GPS + np.arange(512) / 64
    with pytest.warns(UserWarning, match="channel L1:STRAIN, but detector is 'H1'"):
        expected = pf.sfts_from_strain(series(values, times=times, channel="L1:STRAIN"), "H1", 4)
    assert pf.sfts_from_strain(pd.Series(values, times), "H1", 4).equals(expected)
    times[100:] += 1
    for strain in (series(values, times=times), pd.Series(values, times)):
        with pytest.raises(ValueError, match="uneven"):
            pf.sfts_from_strain(strain, "H1", 4)


@pytest.mark.parametrize(
    "reader, text, starts",
    [
        ("timestamps", f"0\n{GPS}\n{GPS + 1800}", [GPS, GPS + 1800]),
        ("timestamps", ",0\n0,800000000\n1,800001800", [800000000, 800001800]),
        ("timestamps", "0\n1800", [0, 1800]),
        ("timestamps", f"nanoseconds,seconds\n500000000,{GPS}", [GPS + 0.5]),
        ("timestamps", "utc\n2019-04-01 15:00:00", [GPS]),
        ("segments", f"0,1\n{GPS},{GPS + 1800}", [GPS]),
        ("segments", "0 20000 24000 4000", [20000, 21800]),
        ("segments", "1 20000 22000\n2 30000 32000", [20000, 30000]),
        ("segments", "0 2000 2000", [0]),
        ("segments", "0 3600 1.0 2", [0, 1800]),
        ("segments", f"Duration (s);GPS start\n1800;{GPS}", [GPS]),
        ("segments", f"O3 2019\nstart end\n(s) (s)\n{GPS} {GPS + 1800}", [GPS]),
    ],
)
def test_text_times(tmp_path, reader, text, starts):
    (tmp_path / "x").write_text(text)
    (tmp_path / "x.gz").write_bytes(gzip.compress(text.encode()))
    for name in ("x", "x.gz"):
        assert (
            getattr(Observation, f"from_{reader}")({"H1": tmp_path / name}).start.tolist() == starts
        )


@pytest.mark.parametrize(
    "content, cause",
    [
        (f"seconds,nanoseconds\nn/a,0\n{GPS},0".encode(), "line 2: 'n/a'"),
        (f"seconds\noops\n{GPS}".encode(), "line 2: 'oops'"),
        (f"oops,0\n{GPS},0".encode(), "line 1: 'oops'"),
        (f"{GPS}\n17".encode(), "line 2: 17 is not a GPS time"),
        (b"<?xml version='1.0'?>\n<LIGO_LW>", "XML"),
        (b'{"segments": [[1, 2]]}', "JSON"),
        (b"\x89HDF\r\n", "HDF5"),
        (gzip.compress(b"<?xml version='1.0'?>", mtime=0), "XML"),
        (gzip.compress(b"1000", mtime=0)[:-6], "gzip"),
    ],
)
def test_damaged_and_foreign_files(tmp_path, content, cause):
    (tmp_path / "x").write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        Observation.from_timestamps({"H1": tmp_path / "x"})


def test_sft_files_by_link_and_by_lalpulsars_spellings(sfts, tmp_path):
    parts = {"elsewhere": slice(6), "sfts/own": slice(6, None)}
    files = [str(pf.write_sfts(sfts.isel(sft=x), tmp_path / name)[0]) for name, x in parts.items()]
    (tmp_path / "sfts/linked").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "sfts/own/loop").symlink_to(tmp_path / "sfts")
    (tmp_path / "all").write_text(f"# SFTs\nfile://localhost{files[0]}\n{files[1]}\n")
    for paths in (tmp_path / "sfts", ";".join(files), f"list:{tmp_path}/all"):
        assert pf.read_sfts(paths).equals(sfts)
    (tmp_path / "sfts/gone").symlink_to(tmp_path / "unmounted")
    with pytest.raises(ValueError, match="link to nowhere"):
        pf.read_sfts(tmp_path / "sfts")
    (tmp_path / "x.gz").write_bytes(gzip.compress(b"x"))
    with pytest.raises(ValueError, match="gzip"):
        pf.read_sfts(tmp_path / "x.gz")


def test_files_that_lalsuite_rejects_are_announced(sfts, tmp_path):
    for changed, label in [
        (sfts.assign_coords(detector=("sft", ["Q1"] * 12)), "x"),
        (sfts.assign_coords(start=sfts.start - GPS), "x"),
        (sfts, "NBF"),
    ]:
        with pytest.warns(UserWarning, match="LALSuite will refuse"):
            pf.write_sfts(changed, tmp_path, label=label)


@pytest.mark.parametrize(
    "membership, limited",
    [
        ("0::/batch/job/step", "batch/job/memory.max"),
        ("4:cpu,memory:/slurm/job", "memory/slurm/memory.limit_in_bytes"),
    ],
)
def test_the_memory_guard_sees_cgroups(tmp_path, monkeypatch, membership, limited):
    (tmp_path / "cgroup").write_text(membership)
    (tmp_path / limited).parent.mkdir(parents=True)
    (tmp_path / limited).write_text("200000000\n")
    (tmp_path / "memory.max").write_text("max\n")
    for name in ("_PROC", "_CGROUPS"):
        monkeypatch.setattr(resources, name, tmp_path)
    with pytest.raises(ValueError, match=r"cgroup allows 0\.2 GB"):
        pf.simulate_sfts(Observation.contiguous("H1", 1000), (100, 105))


@pytest.mark.skipif(sys.platform != "linux", reason="sets ulimit -v")
def test_the_memory_guard_sees_ulimit():
    code = """
import resource, pftoolkit as pf
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2)
try:
    pf.simulate_sfts(pf.Observation.contiguous("H1", 1000), (100, 140))
except ValueError as error:
    print(error)
"""
    assert "ulimit leaves" in python(code)
