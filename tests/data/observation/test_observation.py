import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pftoolkit as pf

Observation = pf.Observation
SEGMENTS = [(1238166018, 1238170549), (1238170954, 1238172929), (1238172987, 1238196793)]


def test_noise_follows_its_sft_through_sorting():
    observation = Observation.from_timestamps(
        {"L1": [5400, 0], "H1": [1800]}, asd={"H1": 3, "L1": [1, 2]}
    )
    assert observation.detector.tolist() == ["H1", "L1", "L1"]
    assert observation.start.tolist() == [1800, 0, 5400]
    assert observation.asd.tolist() == [3, 2, 1]
    assert observation.psd == pytest.approx(3 / (1 / 9 + 1 / 4 + 1))
    assert observation == Observation.from_timestamps(
        {"L1": [5400, 0], "H1": [1800]}, asd=[1, 2, 3]
    )


def test_an_observation_pickles_and_stays_immutable(network):
    copy = pickle.loads(pickle.dumps(network))
    assert copy == network
    with pytest.raises(ValueError, match="read-only"):
        copy.start[0] = 0
    with pytest.raises(AttributeError, match="immutable"):
        copy.t_sft = 1


@given(st.lists(st.tuples(st.integers(0, 5000), st.integers(0, 9000)), min_size=1, max_size=8))
def test_segments_hold_every_sft_that_fits(gaps_and_lengths):
    edges = np.cumsum([(0, 1800), *gaps_and_lengths]).reshape(-1, 2)
    starts = Observation.from_segments({"H1": edges[::-1]}).start
    assert len(starts) == sum((end - begin) // 1800 for begin, end in edges)
    assert all(any(begin <= t <= end - 1800 for begin, end in edges) for t in starts)


@given(
    columns=st.sampled_from(
        ["{0}|{1}", "{0}|{1}|{2}", "{3}|{0}|{1}", "{3}|{0}|{1}|{2}", "{0}|{1}|1.5|3", '"{0}"|"{1}"']
    ),
    delimiter=st.sampled_from([" ", "   ", ",", ", ", ";", "\t"]),
    heading=st.sampled_from(["", "# é 12345678", "% note", "start|end", "H1 segments"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    rows=st.permutations(SEGMENTS),
)
def test_segment_files_as_people_save_them(
    tmp_path_factory, columns, delimiter, heading, encoding, newline, rows
):
    lines = [heading, *(columns.format(a, b, b - a, i) for i, (a, b) in enumerate(rows))]
    path = tmp_path_factory.mktemp("segments") / "list.txt"
    path.write_bytes(newline.join(lines).replace("|", delimiter).encode(encoding))
    assert Observation.from_segments({"H1": path}) == Observation.from_segments({"H1": SEGMENTS})


@pytest.mark.parametrize(
    "reader, text, cause",
    [
        ("segments", "1000000000 1000004000\n1000005000 oops", "line 2: 'oops' is not a number"),
        ("segments", "100000000O 1000004000\n1000005000 1000009000", "line 1"),
        ("segments", "1000004000 1000000000", "line 1: the segment runs"),
        ("segments", "1000000000 1000004000 17", "line 1: the duration"),
        (
            "segments",
            "1000000000 1000004000\n1000003000 1000009000",
            "line 2: .* overlaps .* line 1",
        ),
        ("segments", "1000000000 1000004000\n1000005000", "line 2: found 1 columns"),
        ("segments", "1000000000", "from_timestamps"),
        ("segments", "#REF!,1000004000\n1000005000,1000009000", "line 1: '#REF!'"),
        ("segments", "# nothing", "holds no times"),
        ("timestamps", "800000000 800004000", "from_segments"),
        ("timestamps", "800000000\n\n800000000", "line 3: .* overlaps"),
        ("timestamps", "800000000\nnan", "line 2"),
        ("timestamps", "800000000,5\n800001800,5", "line 1: .* decimal comma"),
    ],
)
def test_bad_files_name_the_line_and_cause(tmp_path, reader, text, cause):
    (tmp_path / "x.txt").write_text(text)
    with pytest.raises(ValueError, match=rf"x\.txt.*{cause}"):
        getattr(Observation, f"from_{reader}")({"H1": tmp_path / "x.txt"})


def test_timestamp_spellings(tmp_path):
    (tmp_path / "a").write_text("714213133.5GPS\n52510.37713182870370370MJD")
    (tmp_path / "b").write_text("714213133 500000000\n714214933 6000000")
    a, b = (Observation.from_timestamps({"H1": tmp_path / x}, t_sft=60).start for x in "ab")
    assert a == pytest.approx(b, abs=1e-6, rel=0)


def test_real_lists(shared):
    data = shared / "data"
    old, new = (
        Observation.from_timestamps({"H1": data / f"timestamps/testTimestamps{x}.dat"}, 60)
        for x in ("", "New")
    )
    assert old.start == pytest.approx(new.start, abs=1e-6, rel=0)
    for name in ["o3a_V1_times.dat", "S4H1segments.txt"]:
        path = data / "segments" / name
        assert len(Observation.from_segments({"V1": path})) == np.sum(
            np.loadtxt(path)[:, -1] // 1800
        )


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda: Observation.contiguous("X9", 3), "H1, H2, L1, V1, G1, K1"),
        (lambda: Observation.contiguous("H1", 0), "n_sfts"),
        (lambda: Observation.contiguous("H1", 10**13), "memory"),
        (lambda: Observation.contiguous("H1", 3, t_sft=-1), "t_sft must be positive"),
        (lambda: Observation.contiguous("H1", 3, asd=np.nan), "asd must be finite"),
        (lambda: Observation.contiguous("H1", 3, asd=[1, 2]), "2 values for 3"),
        (lambda: Observation.contiguous("H1", 3, asd={"H1": 1, "L1": 1}), "asd is given for"),
        (lambda: Observation.from_timestamps({"H1": [0, 900]}), "overlap"),
        (lambda: Observation.from_timestamps({"H1": []}), "empty"),
        (lambda: Observation.from_timestamps({"H1": "missing.txt"}), "cannot read"),
        (lambda: Observation.from_segments({"H1": [(0, 100)]}), "shorter t_sft"),
        (lambda: pf.Detector("X1", 46, 0, 0, 1), "degrees"),
        (lambda: pf.Detector("X1", 0, 0, 1, 1), "parallel"),
    ],
)
def test_bad_input(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
