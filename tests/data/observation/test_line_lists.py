"""Line lists, as the observatories publish them and as people type them."""

import gzip
import inspect
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pftoolkit as pf
from helpers.project import python

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PREAMBLE = "# git repo: somewhere\n# git tag: a tag\n# git hash: 0123456789abcdef\n"
HEADING = (
    "Frequency or frequency spacing [Hz],Type (0:line; 1:comb; 2:comb with scaling width),"
    "Frequency offset [Hz],First visible harmonic, Last visible harmonic, Left width [Hz], "
    "Right width [Hz], Comments"
)
WIDENING = "5,2,0,20,21,0.01,0.01,comb\n"
AS_IN_O3 = [[99.8, 100.2], [104.79, 105.21]]
AS_IN_O4 = [[99.99, 100.01], [104.9895, 105.0105]]


def saved(folder, text, name="lines.csv"):
    (folder / name).write_text(text)
    return folder / name


def assert_bands(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def random_rows(rng, n_types):
    for _ in range(30):
        kind = rng.integers(n_types)
        first = rng.integers(1, 40)
        last = first + rng.integers(20)
        if kind in (0, 3) and rng.random() < 0.8:
            first = last = 1
        spacing, offset, left, right = rng.uniform([1, 0, 0, 0], [90, 3, 0.1, 0.1])
        yield f"{spacing},{kind},{offset},{first},{last},{left},{right},{first} Hz from a fan"


def sorted_bands(parser):
    bands = np.column_stack([parser.lines_left_side, parser.lines_right_side])
    return bands[np.argsort(bands[:, 0])]


@pytest.mark.parametrize("run, broad_bands", [("O3", True), ("O4", True), ("O4", False)])
def test_identified_lines_agree_with_lalpulsar(tmp_path, run, broad_bands):
    parser = pytest.importorskip("lalpulsar.lineFileParser").LineFileParser()
    if "include_type_3" not in inspect.signature(parser.parse_identified_lines_csv).parameters:
        pytest.skip("this LALSuite is older than O4's line lists")
    rows = list(random_rows(np.random.default_rng(1), 4 if run == "O4" else 3))
    heading = HEADING
    if run == "O4":
        heading += ",Segments known to be present"
        times = ["*", "", '"[1368975618,1369975618]"']
        rows = [f"{row},{times[i % 3]}" for i, row in enumerate(rows)]
    path = saved(tmp_path, PREAMBLE + "\n".join([heading, *rows]))
    parser.parse_identified_lines_csv(path, run, include_type_3=broad_bands)
    for given_list in (path, pd.read_csv(path, comment="#")):
        found = pf.read_line_list(given_list, run, broad_bands=broad_bands)
        assert_bands(found, sorted_bands(parser))
    if run == "O4":
        assert_bands(pf.read_line_list(path, broad_bands=broad_bands), sorted_bands(parser))


def test_unidentified_lines_agree_with_lalpulsar(tmp_path):
    parser = pytest.importorskip("lalpulsar.lineFileParser").LineFileParser()
    remarks = ["60 Hz sideband", "2019-10-01 onwards", "1st violin", "140", "5% of the time", ""]
    rows = [f"{29.97 + 3 * i},{remark}" for i, remark in enumerate(remarks)]
    path = saved(tmp_path, PREAMBLE + "\n".join(["Frequency [Hz], Comments", *rows]))
    parser.parse_unidentified_lines_csv(path)
    assert_bands(pf.read_line_list(path), sorted_bands(parser))


@pytest.mark.parametrize(
    "name, text, expected",
    [
        ("H1_O4a_lines.csv", WIDENING, AS_IN_O4),
        ("O3H1lines.csv", "# O3\n" + WIDENING, AS_IN_O3),
        ("lines.csv", "# git tag: O4ab-v1\n" + WIDENING, AS_IN_O4),
        ("O3_like.csv", WIDENING + "505,3,0,1,1,10,10,many", [*AS_IN_O4, [495, 515]]),
        ("lines.csv", "60,2,0,1,2,0.5,1", [[59.5, 61], [119, 122]]),  # the conventions agree
    ],
)
def test_the_list_itself_can_say_which_run_it_is_of(tmp_path, name, text, expected):
    assert_bands(pf.read_line_list(saved(tmp_path, text, name)), expected)


@pytest.mark.parametrize("comment", ["", "# The O3 list, brought up to date for O4\n"])
def test_a_list_that_does_not_say_gets_a_warning(tmp_path, comment):
    path = saved(tmp_path, comment + WIDENING)
    with pytest.warns(UserWarning, match='run="O4"'):
        assert_bands(pf.read_line_list(path), AS_IN_O3)
    assert_bands(pf.read_line_list(path, run="O3"), AS_IN_O3)
    assert_bands(pf.read_line_list(path, run="O4b"), AS_IN_O4)
    with pytest.raises(ValueError, match="run must be one of O1"):
        pf.read_line_list(path, run="S6")


@given(
    delimiter=st.sampled_from([" ", "\t", ",", ", ", ";"]),
    remark=st.sampled_from(["", "|Mains, 60 Hz; 2 of them", " % note", ' "a, b"', "|8 Hz comb"]),
    heading=st.sampled_from(["", "% 7 columns", "Frequency [Hz],Type (0:line; 1:comb),Offset"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_observatory_line_lists(tmp_path_factory, delimiter, remark, heading, encoding):
    rows = ["35.5|0|0|1|1|0.25|0.5", "1.0|1|0.5|0|1|0.75|0.25", "60|2|0|1|2|0.5|1"]
    text = "\n".join([heading, *(row + remark for row in rows)]).replace("|", delimiter)
    path = tmp_path_factory.mktemp("lines") / "x.csv"
    path.write_text(text, encoding)
    expected = [[0, 0.75], [0.75, 1.75], [35.25, 36], [59.5, 61], [119, 122]]
    assert pf.read_line_list(path).tolist() == expected


LINE = [[29.97, 29.97]]
MAINS = [[59.9, 60.1]]


@pytest.mark.parametrize(
    "text, expected",
    [
        ("Frequency [Hz], Comments\n10.1,Unknown\n9.5 pump", [[9.5, 9.5], [10.1, 10.1]]),
        ("59.9 60.1 mains\n120", [[59.9, 60.1], [120, 120]]),
        ("f_high,f_low\n2.5,1.5", [[1.5, 2.5]]),
        ("f_min f_max\n59.9 60.1 mains, loud", MAINS),
        ("detector,low,high\nH1,59.9,60.1", MAINS),
        ("ifo low high\nH1 59.9 60.1 mains, loud", MAINS),
        ("comment,low,high\n5% of the time; loud,59.9,60.1", MAINS),
        ("frequency,left,right\n60,0.1,0.1", MAINS),
        ("H1 lines\n59.9 60.1", MAINS),
        ("Lines above 20 Hz\n# frequency bands\n59.9 60.1", MAINS),
        (",0,1\n0,59.9,60.1", MAINS),
        ("59.9,60.1 mains", MAINS),
        ("59.9,60.1,60 Hz mains", MAINS),
        ("frequency,snr\n29.97,140", LINE),
        ("frequency loudness\n29.97 140", LINE),
        ("# frequency snr\n29.97 140", LINE),
        ("# frequency,loudness\n29.97,140", LINE),
        ("frequency,type\n29.97,violin", LINE),
        ("Frequency Comments\n29.97 60 Hz sideband", LINE),
        ('Frequency [Hz], Comments\n29.97,"60 Hz sideband"', LINE),
        ("Frequency [Hz], Comments\n29.97,60 Hz sideband, wandering", LINE),
        ('29.97,"60 Hz sideband"', LINE),
        ("29.97,2019-10-01 onwards", LINE),
        ("29.97 2019-10-01 onwards", LINE),
        ("29.97,1st violin harmonic", LINE),
        ("29.97,8 Hz comb", LINE),
        ("29.97 second harmonic", LINE),
        ("60 Hz,1,0,1,2,0.1,100 mHz", [[59.9, 60.1], [119.9, 120.1]]),
        ("0.0599 kHz 60.1 Hz mains", MAINS),
        ("low [kHz],high_mHz\n0.0599,60100", MAINS),
        ("low,high\nkHz,Hz\n0.0599,60.1", MAINS),
        ("low,high,comment\nkHz,Hz,-\n0.0599,60.1,mains", MAINS),
        ("60,0,0,0,0,0.1,0.1", MAINS),
        ("freq1,freq2\n59.9,60.1", MAINS),
        ("# frequency (Hz)\n59.9 60.1", MAINS),
        ("High frequency  Low frequency\n60.1 59.9", MAINS),
        ("Frequency [Hz]  Left width [Hz]  Right width [Hz]\n60 0.1 0.1", MAINS),
        ("Line frequency  SNR\n29.97 140", LINE),
        ("Peak frequency  Peak height\n29.97 140", LINE),
        ("Line frequency  Comment\n29.97 60 Hz sideband", LINE),
        ("frequency snr    comment\n29.97 140 loud", LINE),
        ('low,high,comment\n59.9,60.1,"mains\n120,180 too\n""loud"""', MAINS),
        ('frequency,comment,snr\n29.97,"a fan;\n\n120 Hz too",140', LINE),
        ('frequency,comment\n1,5" pipe\n2,"open\n3,"shut"', [[1, 1], [2, 2], [3, 3]]),
    ],
)
def test_what_is_clear_is_read(tmp_path, text, expected):
    assert_bands(pf.read_line_list(saved(tmp_path, text)), expected)


@pytest.mark.parametrize(
    "text, cause",
    [
        ("60 0.1", "not a band"),
        ("frequency width\n0.5 1", "whole or half"),
        ("59,95", "decimal comma"),
        ("frequency,comment\n59,95,mains", "line 2: found 3 cells under 2 headings"),
        ("60 4 0 1 1 0 0", "type must be"),
        ("60 1 0 1 2 0 0\n30 1 0 1 x 0 0", "line 2: 'x'"),
        ("60 1 0 1 2 0", "6 numbers"),
        ("# nothing", "holds no lines"),
        ("Frequency,Comments\nabout 35.9,a\n100,b", "line 2: 'about 35.9'"),
        ("about 35.9\n100", "line 1: 'about'"),
        ("H1 59.9 60.1\n100 101", "line 1: 'H1'"),
        ("low,high\n59.9,\n100,101", "line 2: high is missing"),
        ("59.9,6O.1", "line 1: '6O.1'"),
        ("peak,height\n29.97,140", r"needs the column frequency.*\['peak', 'height'\]"),
        ("peak height\n29.97 140", "needs the column frequency"),
        ("frequency peak height\n29.97 140", "line 1: .* may be a heading"),
        ("# frequency loudness\n29.97 140", "line 1: .* may be a heading"),
        ("Line frequency SNR\n29.97 140", "line 1: .* may be a heading"),
        ("# frequency (Hz)\n29.97 140", "line 1: .* may be a heading"),
        ("low high\n59.9\n70 71", "line 2: high is missing"),
        ("low,high\n-,-\n70,71", "line 2: '-' is not a number"),
        ("low,high\n1,59.9,60.1", "a heading for each of its 3 columns"),
        ("frequency,low\n60,59.9", "a column for high"),
        ("frequency,type,shift,first,last,left,right\n1,1,0.5,1,2,0,0", "all seven .* with offset"),
        ("29.97,60 Hz sideband", "upper edge or begin a remark"),
        ("29.97 60 Hz sideband", "upper edge or begin a remark"),
        ("29.97,140 sigma", "upper edge or begin a remark"),
        ("3600 rpm", "line 1: the unit 'rpm' is not understood"),
        ("frequency (rpm)\n3600", "the unit 'rpm' is not understood"),
        ("1 000,1 001", "line 1"),
        ("1e-4,1,0,1,900000,1e-8,1e-8,comb\n" * 200, r"line 12: .* the limit is 1e\+07"),
    ],
    ids=lambda value: value[:40],
)
def test_what_is_not_is_refused(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        pf.read_line_list(saved(tmp_path, text))


def test_a_column_of_detectors_is_never_lost(tmp_path, noise):
    path = saved(tmp_path, "low,high,ifo\n1,2,L1\n3,4,H1+L1\n5,6,\n7,8,H1")
    assert pf.noise_psd(noise, veto=path).veto == str(
        {"H1": [[3.0, 4.0], [7.0, 8.0]], "L1": [[1.0, 2.0], [3.0, 4.0]], "all": [[5.0, 6.0]]}
    )
    assert pf.read_line_list(path, detector="L1").tolist() == [[1, 2], [3, 4], [5, 6]]
    with pytest.warns(UserWarning, match="lines of H1 and L1"):
        assert len(pf.read_line_list(path)) == 4
    with pytest.raises(ValueError, match="needs a column named detector"):
        pf.read_line_list({"frequency": 60}, detector="H1")


@pytest.mark.skipif(sys.platform != "linux", reason="sets ulimit -v")
def test_huge_inputs_are_refused_under_a_memory_cap(tmp_path):
    (tmp_path / "blank.gz").write_bytes(gzip.compress(b"\n" * 10**6))
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(b"1\n" * 2**20) * 2000)
    (tmp_path / "rows.gz").write_bytes(gzip.compress(b"1\n" * 2**20) * 2)
    (tmp_path / "combs").write_text("1e-4,1,0,1,900000,0,0\n" * 11)
    code = """
import resource, pftoolkit as pf
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 8 * 10**8,) * 2)
for name in ("blank.gz", "bomb.gz", "rows.gz", "combs"):
    try:
        pf.read_line_list(name)
    except ValueError as error:
        print(error)
"""
    causes = ["holds no lines", "over 128 MiB", "GB of memory", "GB of memory"]
    for message, cause in zip(python(code, cwd=tmp_path).splitlines(), causes, strict=True):
        assert cause in message


def test_a_list_of_the_hough_codes_is_refused_with_a_remedy_that_works(tmp_path):
    (tmp_path / "lines.txt").write_text("50.0 50.0 2 0.25 0.25 /*mains*/")
    with pytest.raises(
        ValueError, match=r"Hough codes.*'spacing 1 frequency 0 count-1 left right'"
    ):
        pf.read_line_list(tmp_path / "lines.txt")
    (tmp_path / "lines.txt").write_text("50.0 1 50.0 0 1 0.25 0.25")
    assert pf.read_line_list(tmp_path / "lines.txt").tolist() == [[49.75, 50.25], [99.75, 100.25]]
