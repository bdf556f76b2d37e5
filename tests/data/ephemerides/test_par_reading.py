"""`read_par` on files as people have them, and on files that it must refuse or warn of."""

import gzip
from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pftoolkit as pf
from helpers import par_files

BASE = {
    "RAJ": "05:34:31.97",
    "DECJ": "-00:30:52.1",
    "F0": "200.5",
    "F1": "-3.5e-15",
    "PEPOCH": "58000",
    "UNITS": "TDB",
}
BINARY = {"BINARY": "DD", "PB": "0.5", "A1": "2", "T0": "58000.25", "ECC": "0.1", "OM": "90"}

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Reads `BASE` with some lines changed, added, or left out by None."""
    path = tmp_path_factory.mktemp("par") / "pulsar.par"

    def with_changes(units=None, **changes):
        lines = [f"{key} {text}" for key, text in (BASE | changes).items() if text is not None]
        path.write_text("\n".join(lines))
        return pf.read_par(path, units)

    return with_changes


def test_the_values_are_those_of_a_wave_at_twice_the_spin(read):
    source = read(F3="1e-35", **BINARY)
    epoch = (58000 - 44244) * 86400 - 51.184
    assert (source.frequency, source.spindown, source.second_spindown) == (401, -7e-15, 0)
    assert (source.higher_spindowns, source.reference_time, source.h0) == ((2e-35,), epoch, 0)
    assert source.ra == pytest.approx(np.radians(15 * (5 + 34 / 60 + 31.97 / 3600)), abs=1e-12)
    assert source.dec == pytest.approx(-np.radians(30 / 60 + 52.1 / 3600), abs=1e-12)
    assert source.orbit == pf.Orbit(43200, 2, epoch + 21600 - 10800, 0.1, np.pi / 2)


@pytest.mark.parametrize(
    "changes",
    [
        {"F0": "200.5  1  1.2D-11", "F1": "-3.5D-15 0"},
        {"F0": "2.005d+02 # in Hz", "F1": "\N{MINUS SIGN}3.5(2)E-15"},
        {"F0": None, "f": "200.5", "RAJ": None, "RA": "05:34:31.97(3)"},
        {"C": "F0 300", "#F0": "300", "JUMP": "-fe L-wide 0.0 1", "DMX_0001": "0.1 1", "@-": ""},
        {"EPHEM": "DE440", "CLK": "TT(BIPM2019)", "TZRSITE": "ao", "F2": "0", "PMRA": "0"},
    ],
)
def test_other_ways_to_write_the_same(read, changes):
    assert read(**changes) == read()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "gzip"])
def test_other_ways_to_save_the_same(tmp_path, encoding):
    text = par_files.FILES["tcb"].replace("\n", "\r\n").replace("  ", "\t")
    raw = gzip.compress(text.encode()) if encoding == "gzip" else text.encode(encoding)
    (tmp_path / "saved.par").write_bytes(raw)
    assert pf.read_par(str(tmp_path / "saved.par")) == pf.read_par(
        par_files.written(tmp_path, "tcb")
    )


def test_tempos_older_spellings(read):
    for period_rate in ("1.25e-15", "1.25"):
        source = read(F0=None, F1=None, P0="0.5", P1=period_rate)
        assert (source.frequency, source.spindown) == (4, -1e-14)
    assert read(FA="1e-90", FB="2e-99") == read(F10="1e-90", F11="2e-99")
    assert read(**BINARY | {"PB": None, "FB0": "2.5e-5"}).orbit.period == 40000


@given(st.floats(1e-6, 0.5), st.floats(-179, 179))
def test_both_forms_of_an_orbit_agree(read, eccentricity, degrees):
    angle = np.radians(degrees)
    keplerian = {"ECC": eccentricity, "OM": degrees, "T0": 58000 + degrees % 360 / 720}
    laplace = {"EPS1": eccentricity * np.sin(angle), "EPS2": eccentricity * np.cos(angle)}
    first = asdict(read(**BINARY | keplerian).orbit)
    second = asdict(read(BINARY="ELL1", PB="0.5", A1="2", TASC="58000", **laplace).orbit)
    assert np.exp(1j * first.pop("periapsis")) == pytest.approx(
        np.exp(1j * second.pop("periapsis"))
    )
    assert first == pytest.approx(second, abs=1e-5, rel=0)


def test_epochs_before_gps_began_are_moved_to_1980(read):
    source = read(PEPOCH="40000", F1="-1e-10", F2="1e-20", **BINARY | {"T0": "42321.125"})
    seconds = 4244 * 86400 + 51.184
    assert source.reference_time == 0
    assert source.frequency == pytest.approx(401 - 2e-10 * seconds + 1e-20 * seconds**2, rel=1e-15)
    assert source.orbit.t_ascending == pytest.approx(100.5 * 86400 - 51.184)


def test_a_file_without_units_says_which_are_assumed(read):
    with pytest.warns(UserWarning, match="no UNITS line, so TDB is assumed"):
        assert read(UNITS=None) == read()
    with pytest.warns(UserWarning, match="so TCB is assumed, as its EPHVER"):
        assert read(UNITS=None, EPHVER=5) == read(UNITS="TCB")
    assert read("TCB", UNITS=None) == read(UNITS="SI")
    assert read(UNITS="TCB").frequency / 401 - 1 == pytest.approx(1.5505e-8, rel=1e-4)


@pytest.mark.parametrize(
    ("kind", "large", "small"),
    [
        ("glitches", {"GLF0_1": "1e-8"}, {"GLF0_1": "1e-14"}),
        ("glitches", {"GLF0D_1": "1e-7"}, {"GLF0D_1": "1e-10"}),
        ("timing-noise waves", {"WAVE1": "0 1e-3"}, {"WAVE1": "1e-7 1e-7"}),
        ("timing-noise waves", {"IFUNC1": "58000 1e-3 0"}, {"IFUNC1": "58000 1e-7 0"}),
        ("post-Keplerian terms", {"OMDOT": "4.2"}, {"OMDOT": "1e-6"}),
        ("post-Keplerian terms", {"PBDOT": "-2.4e-12"}, {"PBDOT": "1e-15"}),
        ("post-Keplerian terms", {"PBDOT": "-2.4"}, {"PBDOT": "0.001"}),
        ("post-Keplerian terms", {"FB1": "1e-21"}, {"FB1": "1e-26"}),
        ("post-Keplerian terms", {"XDOT": "1e-12"}, {"XDOT": "1e-15"}),
        ("post-Keplerian terms", {"GAMMA": "0.004"}, {"GAMMA": "1e-6"}),
        ("post-Keplerian terms", {"M2": "1.2"}, {"M2": "0.1"}),
        ("further companions", {"A1_2": "0.001"}, {"A1_2": "3e-6"}),
        ("the parallax", {"PX": "30"}, {"PX": "6.4"}),
        ("the axes of DE200", {"EPHEM": "DE200"}, {"EPHEM": "DE200", "F0": "30"}),
    ],
)
def test_a_term_that_is_left_out_warns_unless_it_is_too_small(read, kind, large, small):
    qualifiers = BINARY | {"GLEP_1": "58100", "GLTD_1": "20", "WAVE_OM": "0.001", "SINI": "0.999"}
    with pytest.warns(UserWarning, match=rf"does not model: {kind} \({next(iter(large))}\)\."):
        assert read(**qualifiers | large) == read(**BINARY)
    read(**qualifiers | small)


def test_the_warning_names_pint_as_the_remedy(read):
    with pytest.warns(UserWarning, match="glitches .* timing='pint'"):
        read(GLEP_1="58100", GLF0_1="1e-6")


@pytest.mark.parametrize(
    ("lines", "name"),
    [
        ({}, "pulsar"),
        ({"PSR": "J0024-7204aa"}, "J0024-7204aa"),
        ({"PSRB": "B1", "PSRJ": "J2"}, "J2"),
    ],
)
def test_the_name_is_kept_as_it_is_written(read, lines, name):
    assert read(**lines).name == name


@pytest.mark.parametrize(
    ("lines", "distance"),
    [
        ({}, None),
        ({"DIST": "2.0(5)", "PX": "4"}, 2),
        ({"PX": "4 1 0.1", "DIST_DM": "0.3"}, 0.25),
        ({"PX": "4 1 2", "DIST_DM": "0.3"}, 0.3),
        ({"PX": "4 2"}, None),
        ({"PX": "-0.2"}, None),
        ({"DIST": "*"}, None),
    ],
)
def test_the_distance_is_the_best_that_the_file_has(read, lines, distance):
    assert read(**lines).distance == distance


def test_an_unknown_key_is_named(read):
    with pytest.warns(UserWarning, match="does not know, and leaves out: Q22, FO"):
        read(Q22="1e-25", FO="3")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"F0": None}, "no F0 or P0"),
        ({"F0": "-3"}, "line 3: F0 must be positive"),
        ({"F0": "200,5"}, "line 3: F0 must be a number"),
        ({"F1": "nan"}, "F1 must be a number"),
        ({"F1": ""}, "F1 lacks its value"),
        ({"F": "30"}, "F0 has another value on line 7"),
        ({"PEPOCH": None}, "no PEPOCH"),
        ({"PEPOCH": "1238166018"}, "must be an MJD"),
        ({"RAJ": None}, "no position"),
        ({"DECJ": None}, "no DECJ"),
        ({"RAJ": "83.633"}, "hours:minutes:seconds"),
        ({"RAJ": "83:37:59"}, "hours:minutes:seconds"),
        ({"DECJ": "95:00:00"}, "degrees:minutes:seconds"),
        ({"UNITS": "UTC"}, "must be TDB or TCB"),
        ({"units": "TCB"}, "is TDB, but units='TCB'"),
        ({"BINARY": "BT"}, "neither PB nor FB0"),
        (BINARY | {"T0": None}, "neither T0 nor TASC"),
        (BINARY | {"ECC": "1.2"}, "pulsar.par.*eccentricity must be between"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(read, changes, cause):
    with pytest.raises(ValueError, match=cause):
        read(**changes)


def test_a_path_that_is_no_ephemeris(tmp_path):
    with pytest.raises(ValueError, match="cannot read"):
        pf.read_par(tmp_path / "none.par")
    with pytest.raises(ValueError, match=r"one \.par file"):
        pf.read_par([tmp_path])


ELL1 = {"BINARY": "ELL1", "PB": "6", "A1": "5", "EPS1": "3e-7 15", "EPS2": "3e-7 15"}


def test_an_ell1_node_may_be_named_t0(read):
    expected = read(**ELL1, TASC="58001.25")
    assert read(**ELL1, T0="58001.25000000 7") == expected
    with pytest.warns(UserWarning, match="T0 is taken as TASC"):
        assert read(**ELL1, T0="58001.25", OM="45") == expected


def test_one_value_may_stand_twice_in_two_spellings(read):
    assert read(**BINARY, E="1.00D-1", F="200.50(3)") == read(**BINARY)
    with pytest.raises(ValueError, match="ECC has another value"):
        read(**BINARY, E="0.1001")


def test_a_rough_position_needs_no_minutes(read):
    assert read(RAJ="5", DECJ="-41 1 2.5") == read(RAJ="05:00:00", DECJ="-41:00:00")
    with pytest.raises(ValueError, match="DECJ must be an angle"):
        read(DECJ="+22 30 52.1")


@pytest.mark.parametrize(
    "changes",
    [
        {"F0": "29.946 923"},
        {"F0": "29.946\N{THIN SPACE}9"},
        {"F0": "1 029.946"},
        {"F0": "29.94692 31234 5"},
        {"F0": "29.946 923(1)"},
        {"PEPOCH": "58000.123 456"},
        {"RAJ": "05:34:31.973 05"},
    ],
)
def test_digits_after_a_space_are_not_dropped_in_silence(read, changes):
    with pytest.warns(UserWarning, match=f"{min(changes)} is read as .* remove its spaces"):
        read(**changes)


@pytest.mark.parametrize("after", ["1", "0 0.002", "1 1e-3", "1.2e-3", "0.001", "12e-4"])
def test_a_flag_or_an_error_is_not_taken_for_more_digits(read, after):
    assert read(F0=f"29.946 {after}", RAJ="05:34:31.973 12").frequency == 59.892


def test_tempo2s_own_name_for_its_files_means_tcb(read):
    with pytest.warns(UserWarning, match="TCB is assumed"):
        assert read(UNITS=None, EPHVER="TEMPO2") == read(UNITS="TCB")


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"BINARY": "T2", "MTOT": "2.8"}, "MTOT"),
        ({"BINARY": "DDK", "KOM": "90", "KIN": "1", "PMDEC": "2"}, "KOM"),
    ],
)
def test_terms_that_a_model_derives_are_named(read, changes, key):
    with pytest.warns(UserWarning, match=rf"post-Keplerian terms \({key}\)"):
        read(**BINARY | changes)
    read(**BINARY | changes | {"BINARY": "DD", "KIN": "60"})


def test_the_amplitudes_of_the_two_polarizations_are_read(read):
    polarizations = {"HPLUS": "1.25e-25", "HCROSS": "-1e-25"}
    for others in ({}, {"H0": "2e-25"}, {"H0": "2e-25", "COSIOTA": "-0.5"}):
        source = read(**polarizations, **others)
        assert (1e25 * source.h0, source.cos_iota) == pytest.approx((2, -0.5))
    with pytest.warns(UserWarning, match="HPLUS is left out.* make it 1.67e-25"):
        read(**polarizations, H0="3e-25")


def test_data_far_outside_the_timing_span_get_a_warning(read):
    run = pf.Observation.contiguous("H1", 24, start="2019-04-01")  # MJD 58574
    sfts = pf.simulate_sfts(run, (400.85, 401.15), seed=1)
    for search in (pf.upper_limit, pf.estimate, pf.along_track, pf.follow_up):
        with pytest.warns(UserWarning, match="4.3 years after the FINISH"):
            search(sfts, read(START="55000 1", FINISH="57000"))
    with pytest.warns(UserWarning, match="1.2 years before the START"):
        pf.estimate(sfts, read(START="59000"))
    for span in ({"FINISH": "58300"}, {"START": "0", "FINISH": "0"}, {"FINISH": ""}):
        pf.estimate(sfts, read(**span))


def test_a_file_of_makefakedatas_sources_is_named(tmp_path):
    (tmp_path / "a.cff").write_text("[TS0]\nAlpha=2.5\nDelta=-0.3\nFreq=80.0\n")
    with pytest.raises(ValueError, match=r"for Makefakedata .* as Source\(Freq"):
        pf.read_par(tmp_path / "a.cff")
