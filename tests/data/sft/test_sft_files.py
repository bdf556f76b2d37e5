import struct
import sys
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import pftoolkit as pf
from helpers import oracle
from helpers.timing import bytes_read


def slow_crc(data):
    crc = 2**64 - 1
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ (0xD8 << 56) * (crc & 1)
    return crc


def block(
    order="<", version=2, gps=1000, t_sft=60, first=600, values=(1 + 2j, 3j), n_bins=None, window=0
):
    def pack(crc):
        fields = version, gps, 0, t_sft, first, n_bins or len(values), crc, b"H1", window, 0
        return (
            struct.pack(f"{order}diidiiQ2sHi", *fields) + np.array(values, f"{order}c8").tobytes()
        )

    return pack(slow_crc(pack(0)))


def files(folder, *contents):
    for i, content in enumerate(contents):
        (folder / f"{i}.sft").write_bytes(content)
    return folder


@pytest.fixture(scope="module")
def sfts(network):
    return pf.simulate_sfts(network, (100, 100.05), seed=1)


def test_written_files_are_standard_and_read_back_exactly(sfts, tmp_path):
    sfts = sfts.assign_coords(start=sfts.start + 0.25)
    paths = pf.write_sfts(sfts, tmp_path, label="test")
    oracle.run("SFTvalidate", *paths)
    theirs = oracle.load_sfts(paths[0])
    assert np.array_equal([x.data.data for x in theirs.data], sfts.strain[:150])
    spec = oracle.lalpulsar.SFTFilenameSpec()
    oracle.lalpulsar.FillSFTFilenameSpecStrings(
        spec, str(tmp_path), "sft", None, "rectangular", "test", None, None
    )
    (tmp_path / "lal").mkdir()
    spec.path = str(tmp_path / "lal")
    oracle.lalpulsar.WriteSFTVector2StandardFile(theirs, spec, "", True)
    assert [path.name for path in (tmp_path / "lal").iterdir()] == [paths[0].name]
    for given_paths in (paths[::-1], tmp_path / "?-*.sft", [str(paths[1]), tmp_path / "lal"]):
        xr.testing.assert_equal(pf.read_sfts(given_paths), sfts)


def test_lalsuites_single_files_and_window(tmp_path):
    extra = ["--outSingleSFT=FALSE", "--SFTWindowType=tukey", "--SFTWindowParam=0.001"]
    oracle.make_fake_data(
        tmp_path, {"H1": 1e9 + 1800 * np.arange(3)}, (50, 50.1), asd=1e-23, extra=extra
    )
    ours = pf.read_sfts(tmp_path, band=(50.02, 50.05))
    theirs = oracle.load_sfts(tmp_path / "*.sft", (50.02, 50.05))
    assert ours.frequency[0] == pytest.approx(theirs.data[0].f0)
    assert np.array_equal(ours.strain[:, :50], [x.data.data[:50] for x in theirs.data])
    assert (ours.window, ours.window_taper) == ("tukey", 0.001)
    assert pf.read_sfts(pf.write_sfts(ours, tmp_path / "again")).attrs == ours.attrs


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("version, window", [(2, "unknown"), (3, "hann")])
def test_versions_and_byte_orders(tmp_path, order, version, window):
    read = pf.read_sfts(files(tmp_path, block(order, version, window=2)))
    assert read.strain.values.tolist() == [[1 + 2j, 3j]]
    assert (read.window, read.frequency.values[0], read.start.item()) == (window, 10, 1000)


def test_files_may_interleave_in_time(tmp_path):
    odd, even = (b"".join(block(gps=t, values=[t]) for t in x) for x in [(100, 300), (200, 400)])
    assert pf.read_sfts(files(tmp_path, even, odd)).strain.values.ravel().tolist() == [
        100,
        200,
        300,
        400,
    ]


def test_neighbouring_bands_are_joined(tmp_path):
    folder = files(tmp_path, block(first=602, values=[5, 6]), block(), block(first=700))
    assert pf.read_sfts(folder, (601 / 60, 602 / 60), window="hann").strain.values.tolist() == [
        [3j, 5]
    ]
    with pytest.raises(ValueError, match="not the whole band"):
        pf.read_sfts(folder)


def test_the_formats_valid_files_open(shared):
    paths = [path for path in (shared / "data/sft_format").iterdir() if "bad" not in path.name]
    assert len(paths) == 8
    for path in paths:
        assert np.array_equal(
            pf.read_sfts(path).strain, [x.data.data for x in oracle.load_sfts(path).data]
        )


BAD_FILES = [
    "GPS time",
    "T_SFT changes",
    "first frequency index changes",
    "number of samples changes",
    "detector changes",
    "checksum",
    "checksum",
    "after a null",
    "end with a null",
    "nanoseconds",
    "nanoseconds",
    "index -1 is negative",
    "samples -1 is not positive",
    "T_SFT = -60",
]


@pytest.mark.parametrize("number, cause", list(enumerate(BAD_FILES, start=1)))
def test_the_formats_bad_files_are_refused(shared, number, cause):
    with pytest.raises(ValueError, match=f"SFT-bad{number}, .*{cause}"):
        pf.read_sfts(shared / f"data/sft_format/SFT-bad{number}")


@pytest.mark.parametrize(
    "contents, cause",
    [
        ([b""], "truncated"),
        ([block()[:-1]], "truncated"),
        ([block() + b"x"], "SFT 2: it is truncated"),
        ([b"text " * 20], "version 2 or 3"),
        ([block(n_bins=2**31 - 1)], "promises 17179869224 bytes"),
        ([block(values=[np.nan])], "NaN"),
        ([block(">") + block(">", gps=2000, values=[1, np.inf])], "SFT 2: .*infinity"),
        ([block() + block(gps=2000) + block(gps=2000)], "SFT 3: .*duplicates"),
        ([block(), block(gps=2000, t_sft=30)], "mixed T_SFT"),
        ([block(), block()], "duplicate"),
        ([block(version=3, window=1), block(version=3, gps=2000, window=2)], "mixed windows"),
        ([block(version=3, window=77)], "window code"),
    ],
)
def test_damaged_files_are_refused_with_file_and_cause(tmp_path, contents, cause):
    with pytest.raises(ValueError, match=cause) as refusal:
        pf.read_sfts(files(tmp_path, *contents))
    assert "0.sft" in str(refusal.value)


@given(st.integers(0, 63), st.integers(0, 7))
def test_no_flipped_bit_goes_unnoticed(tmp_path_factory, byte, bit):
    content = bytearray(block())
    content[byte] ^= 1 << bit
    with pytest.raises(ValueError, match=r"0\.sft"):
        pf.read_sfts(files(tmp_path_factory.mktemp("flip"), content))


def test_a_band_is_read_without_holding_the_rest(tmp_path):
    broad = pf.simulate_sfts(pf.Observation.contiguous("H1", 2), (10, 600), seed=1)
    (path,) = pf.write_sfts(broad, tmp_path)
    for verify in (True, False):
        tracemalloc.start()
        narrow = pf.read_sfts(path, (20, 40), verify=verify)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        xr.testing.assert_equal(narrow, broad.sel(frequency=slice(20, 40)))
        assert peak < path.stat().st_size / 4


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts the bytes that are read")
@pytest.mark.parametrize("width", [2, 30])
def test_only_a_checksum_reads_more_than_the_headers_and_the_band(tmp_path, width):
    broad = pf.simulate_sfts(pf.Observation.contiguous("H1", 20), (10, 10 + width), seed=1)
    (path,) = pf.write_sfts(broad, tmp_path)
    pf.read_sfts(path)  # it loads the code
    needed = 20 * (48 + 8 * 181)
    n_bytes, _ = bytes_read(lambda: pf.read_sfts(path, (11, 11.1), verify=False))
    assert needed < n_bytes < needed + 1000
    n_bytes, _ = bytes_read(lambda: pf.read_sfts(path, (11, 11.1)))
    assert 1 < n_bytes / path.stat().st_size < 1.01


def test_a_file_of_many_runs_is_read_in_order_and_its_faults_are_numbered(tmp_path):
    blocks = [block(gps=1000 + 60 * i, values=(i, 1j)) for i in range(1500)]
    for verify in (True, False):
        read = pf.read_sfts(files(tmp_path, b"".join(blocks)), verify=verify)
        assert read.strain[:, 0].values.tolist() == list(range(1500))
    blocks[1300] = block(gps=1000 + 60 * 1300, values=(np.nan, 1j))
    for verify in (True, False):
        with pytest.raises(ValueError, match="SFT 1301: its data hold NaN"):
            pf.read_sfts(files(tmp_path, b"".join(blocks)), verify=verify)


def test_writing_never_replaces_other_data_unasked(sfts, tmp_path):
    pf.write_sfts(sfts, tmp_path)
    other = sfts.isel(frequency=slice(10))
    with pytest.raises(ValueError, match="overwrite=True"):
        pf.write_sfts(other, tmp_path)
    xr.testing.assert_equal(pf.read_sfts(tmp_path), sfts)
    xr.testing.assert_equal(pf.read_sfts(pf.write_sfts(other, tmp_path, overwrite=True)), other)


def test_a_user_defined_detector_survives_files(tmp_path):
    site = pf.Detector("X1", 0.3, 1.0, 0.0, 1.0)
    sfts = pf.simulate_sfts(pf.Observation.contiguous(site, 4), (100, 100.1), seed=1)
    pf.save(sfts, tmp_path / "x.nc")
    pf.write_sfts(sfts, tmp_path)
    for again in (pf.load(tmp_path / "x.nc"), pf.read_sfts(tmp_path, detectors=[site])):
        assert pf.observation_from_sfts(again).detectors == (site,)
    with pytest.raises(ValueError, match="unknown detector 'X1'"):
        pf.observation_from_sfts(pf.read_sfts(tmp_path))
