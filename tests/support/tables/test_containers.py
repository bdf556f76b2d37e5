"""Any table gives the same result in each container, and with its columns in any order."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import pftoolkit as pf
from pftoolkit.data.geometry.positions import listed_positions
from pftoolkit.data.noise.vetoes import Veto
from pftoolkit.data.sft.dataset import SFTs

u = pytest.importorskip("astropy.units")
coordinates, table, time = (
    pytest.importorskip(f"astropy.{name}") for name in ("coordinates", "table", "time")
)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GPS = 1238166018
REMARKS = ["60 Hz sideband", "2019-10-01 onwards", "1st; loud", "5% up, #2", "140", "x", "low"]
CRAB = coordinates.SkyCoord("05:34:31.97 +22:00:52.1", unit=("hourangle", "deg"))


def containers(columns, units, folder):
    """The table in every form. A unit is in the heading, in each cell, or with the column."""
    headed = {f"{x} [{units[x]}]" if x in units else x: values for x, values in columns.items()}
    frame = pd.DataFrame(headed)
    in_cells = pd.DataFrame(
        {x: [f"{v!r} {units[x]}" for v in c] if x in units else c for x, c in columns.items()}
    )
    astropy_table = table.Table(columns, units=units)
    yield from (frame, in_cells, headed, frame.to_records(index=False), frame.to_xarray())
    yield from (astropy_table, table.QTable(astropy_table), table.Table(astropy_table, masked=True))
    yield from (list(astropy_table), frame.to_dict("records"), frame.set_index(frame.columns[0]))
    yield pd.read_csv(io.StringIO(frame.to_csv()), engine="python")
    if len(frame) == 1:
        yield from (frame.iloc[0], astropy_table[0], frame.to_records()[0])
        yield frame.to_xarray().isel(index=0)
    for written in (frame, in_cells):
        for options in ({}, {"sep": ";", "index": False}, {"sep": "\t", "index": False}):
            written.to_csv(folder / "table.txt", **options)
            yield folder / "table.txt"


@st.composite
def tables(draw, columns_of):
    """Columns in a random order among two that nobody needs, their units, and the right result."""
    n_rows = draw(st.integers(1, 4))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    columns, units, expected = columns_of(draw, rng, n_rows)
    columns["Comments"] = draw(st.lists(st.sampled_from(REMARKS), min_size=n_rows, max_size=n_rows))
    columns["loudness"] = rng.uniform(100, 200, n_rows)
    order = draw(st.permutations(list(columns)))
    return {name: np.asarray(columns[name]).tolist() for name in order}, units, expected


def line_columns(draw, rng, n_rows):
    low = np.sort(rng.uniform(20, 2000, n_rows))
    detector = rng.choice(["H1", "L1"], n_rows)
    unit, size = draw(st.sampled_from([("Hz", 1), ("kHz", 1e3), ("mHz", 1e-3)]))
    columns, bands = draw(
        st.sampled_from(
            [
                ({"frequency": low}, [[[x, x]] for x in low]),
                ({"f_low": low, "f_high": low + 1}, [[[x, x + 1]] for x in low]),
                (
                    {"spacing": low, "offset": 0 * low + 3, "left": low / 1e3, "right": 0 * low},
                    [[[n * x + 3 - x / 1e3, n * x + 3] for n in (2, 3)] for x in low],
                ),
            ]
        )
    )
    units = dict.fromkeys(columns, unit)
    columns = {name: values / size for name, values in columns.items()}
    if "spacing" in columns:
        columns |= {"type": [1] * n_rows, "first": [2] * n_rows, "last": [3] * n_rows}
    expected = {
        name: sorted(band for row in np.flatnonzero(detector == name) for band in bands[row])
        for name in set(detector.tolist())
    }
    return columns | {"detector": detector}, units, expected


def position_columns(draw, rng, n_rows):
    sky = coordinates.SkyCoord(
        rng.uniform(0, 6.2, n_rows), rng.uniform(-1, 1, n_rows) ** 5, unit="rad"
    )
    text = {"sep": ":", "precision": 7, "pad": True}
    columns, units = draw(
        st.sampled_from(
            [
                ({"ra": sky.ra.rad, "dec": sky.dec.rad}, {}),
                ({"RA": sky.ra.hour, "Dec": sky.dec.deg}, {"RA": "hourangle", "Dec": "deg"}),
                ({"RAJD": sky.ra.deg, "DECJD": sky.dec.deg}, {}),
                ({"RAJ": sky.ra.to_string("hour", **text), "DECJ": sky.dec.to_string(**text)}, {}),
            ]
        )
    )
    galactic = {"GL": sky.galactic.l.deg, "GB": sky.galactic.b.deg}
    return columns | galactic, units, np.column_stack([sky.ra.rad, sky.dec.rad])


def segment_columns(draw, rng, n_rows):
    start = GPS + 10_000 * rng.permutation(n_rows)
    columns, units = draw(
        st.sampled_from(
            [
                ({"GPS_start": start, "GPS_end": start + 3600}, {}),
                ({"start": start, "duration": [1] * n_rows}, {"duration": "h"}),
                ({"begin": time.Time(start, format="gps").utc.isot, "stop": start + 3600}, {}),
            ]
        )
    )
    return columns, units, np.sort([*start, *(start + 1800)])


@given(tables(line_columns))
def test_lines(tmp_path_factory, noise, case):
    columns, units, expected = case
    for value in containers(columns, units, tmp_path_factory.mktemp("tables")):
        bands = Veto.checked(value, SFTs.from_dataset(noise)).bands
        assert bands.keys() == expected.keys()
        for name in expected:
            np.testing.assert_allclose(bands[name], expected[name], rtol=1e-12)


@given(tables(position_columns))
def test_positions(tmp_path_factory, case):
    columns, units, expected = case
    for value in containers(columns, units, tmp_path_factory.mktemp("tables")):
        np.testing.assert_allclose(listed_positions(value), expected, rtol=0, atol=1e-10)


@given(tables(segment_columns))
def test_segments(tmp_path_factory, case):
    columns, units, expected = case
    for value in containers(columns, units, tmp_path_factory.mktemp("tables")):
        assert pf.Observation.from_segments({"H1": value}).start.tolist() == expected.tolist()


@pytest.mark.parametrize(
    "sky",
    [
        table.Table({"RAJ": ["05:34:31.97"], "DECJ": ["+22:00:52.1"]}, units=["hourangle", "deg"]),
        {"RAJ": "05:34:31.97", "DECJ": "+22:00:52.1", "RAJD": 83.6, "DECJD": 22.0},
        {"ra": "5h34m31.97s", "dec": "22d00m52.1s"},
        {"RAJ2000": "05 34 31.97", "DEJ2000": "+22 00 52.1"},
        {"ra (deg)": "83:37:59.55", "dec": "22:00:52.1"},
        next(pd.DataFrame({"dec": [CRAB.dec.rad], "ra": [CRAB.ra.rad]}).itertuples()),
        pd.DataFrame([[CRAB.ra.rad, CRAB.dec.rad]]),
    ],
)
def test_a_catalogues_position_is_searched(noise, sky):
    grid = pf.search(noise, (100, 100), sky)
    assert (grid.ra.item(), grid.dec.item()) == pytest.approx((CRAB.ra.rad, CRAB.dec.rad), 1e-9)


def test_positions_cut_short_and_just_south_of_the_equator(tmp_path):
    (tmp_path / "psr.txt").write_text("PSRJ RAJ DECJ\nJ1830-0030 18:30 -00:30\nJ0600+22 06 +22\n")
    positions = np.degrees(listed_positions(str(tmp_path / "psr.txt")))
    np.testing.assert_allclose(positions, [[277.5, -0.5], [90, 22]])


def test_plain_numbers_under_raj_get_a_warning():
    with pytest.warns(UserWarning, match="plain numbers, which are read as radians"):
        assert listed_positions({"RAJ": 1.5, "DECJ": 0.5}).tolist() == [[1.5, 0.5]]


@pytest.mark.parametrize(
    "sky, cause",
    [
        (pd.DataFrame({"GL": [3.22], "GB": [-0.1]}), r"needs the columns ra and dec.*'GL', 'GB'"),
        (pd.Series({"GL": 3.22, "GB": -0.1}), "needs the columns ra and dec"),
        (table.Table({"ELONG": [3.22], "ELAT": [-0.1]})[0], "needs the columns ra and dec"),
        (table.Table.read("ra,dec\n1,0.5\n2,", format="csv"), "row 1: dec is missing, masked"),
        (table.Table.read("ra,dec\n1,0.5\n2,", format="csv")[1], "dec is missing, masked"),
        ({"ra (B1950)": 1, "dec": 0.5}, "the unit 'B1950' is not understood"),
        ({"ra": 1, "alpha": 1, "dec": 0.5}, "two columns for ra"),
        ({"ra": [1, 2], "dec": [0.5]}, "equally long"),
        ({"ra": "83:37:59", "dec": "22:00:52"}, "more than 24 hours"),
        ({"RAJ": ["05:34", "*"], "DECJ": ["22:00", "1"]}, "row 1: '\\*' is not a number"),
        ({"ra": 1 * u.Hz, "dec": 0}, "must be an angle"),
        (xr.Dataset({"ra": ("a", [1, 2]), "dec": ("b", [0])}), "along one dimension"),
        ("everywhere", "cannot be 'everywhere'"),
    ],
)
def test_other_tables_are_no_positions(sky, cause):
    with pytest.raises(ValueError, match=cause):
        listed_positions(sky)


def test_times_under_other_headings(tmp_path, noise, network):
    (tmp_path / "x").write_text(f"gps,remark\n{GPS},2 of them, ok")
    sft = {"start": [GPS], "end": [GPS + 1800]}
    for given_times in (tmp_path / "x", sft, pd.DataFrame(sft, index=["a"])["start"]):
        assert pf.Observation({"H1": given_times}).start.tolist() == [GPS]
    assert np.array_equal(pf.Observation({"H1": noise, "L1": noise}).start, network.start)
    for given_times, cause in [
        ({"midpoint": [GPS]}, "needs a column named start"),
        ({"start (MJD)": [58574.6]}, "the unit 'MJD' is not understood"),
        ({"start": [GPS], "duration": [9000]}, "use Observation.from_segments"),
        ({"start": [GPS], "ifo": ["L1"]}, "no row for H1"),
    ]:
        with pytest.raises(ValueError, match=cause):
            pf.Observation({"H1": given_times})
    (tmp_path / "x").write_text(f"start,event\n{GPS},{GPS + 9000}")
    with pytest.raises(ValueError, match="needs the columns start, and end or duration"):
        pf.Observation.from_segments({"H1": tmp_path / "x"})


@pytest.mark.parametrize(
    "title", ["Science mode", "Generated 2019-04-01", "# GPS seconds", "GPS time"]
)
def test_a_title_of_two_words_is_no_heading_of_two_columns_of_times(tmp_path, title):
    path = tmp_path / "times.txt"
    path.write_text(f"{title}\n1238166018 1238169618")
    assert pf.Observation.from_segments({"H1": path}).start.tolist() == [1238166018, 1238167818]
    path.write_text(f"{title}\n1238166018 500000000")
    assert pf.Observation.from_timestamps({"H1": path}).start.tolist() == [1238166018.5]
    path.write_text("unix_start unix_end\n1554130800 1554134400")
    with pytest.raises(ValueError, match="has the headings"):
        pf.Observation.from_segments({"H1": path})
