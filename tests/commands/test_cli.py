from unittest.mock import Mock

import pandas as pd
import pytest

import pftoolkit as pf
from pftoolkit.cli import main
from pftoolkit.paper import claims


def test_reproduce_writes_figures_and_checks_the_claims(tmp_path):
    assert main(["reproduce", "--out", str(tmp_path)]) == 0
    assert len(list(tmp_path.glob("figure[1-4].p??"))) == 8
    table = pd.read_csv(tmp_path / "claims.csv")
    is_count = table.claim == "The fits take more sums"
    assert table.claim.nunique() == 13 and (table.error[~is_count] > 0).all()
    assert table.measured[is_count].tolist() == [5 / 2, 8 / 2]
    # The README and the paper's page name these.
    assert table[table.verdict == "contradicted"].claim.value_counts().to_dict() == {
        "Efficiency rises all the way to the pole": 2,
        "Generalized II is narrowest (unlike)": 2,
    }
    assert pd.read_csv(tmp_path / "choices.csv").choice.nunique() == 10


def test_verdicts_follow_the_numbers():
    test = claims.Test("", "", "<", 1.0)
    assert [claims.verdict(test, x, 0.01) for x in (0.9, 0.99, 1.1)] == [
        "supported",
        "undecided",
        "contradicted",
    ]
    count = claims.Test("", "", "=", 4)
    assert [claims.verdict(count, x, 0) for x in (4, 4.5)] == ["supported", "contradicted"]


@pytest.fixture(scope="module")
def folder(network, tmp_path_factory):
    source = pf.Source(100.0, 1.0, -0.4, 3e-24, spindown=-2e-9)
    folder = tmp_path_factory.mktemp("sfts")
    pf.write_sfts(pf.simulate_sfts(network, (99.9, 100.4), source, seed=1), folder)
    return str(folder)


def test_search_reports_what_the_functions_find(folder, tmp_path, capsys):
    options = [
        "--frequency",
        "99.99",
        "100.01",
        "--sky",
        "1",
        "-0.4",
        "--spindown",
        "-2e-9",
        "0",
        "--limits",
        "0.01",
        "--out",
    ]
    assert main(["search", folder, *options, str(tmp_path)]) == 0
    found = pd.read_csv(tmp_path / "candidates.csv").iloc[0]
    assert (found.frequency, found.spindown) == (pytest.approx(100, abs=3e-4), -2e-9)
    assert found.snr == pytest.approx(
        pf.search(pf.read_sfts(folder), (100, 100), [(1, -0.4)], -2e-9).snr.item(), rel=0.03
    )
    assert pf.load(tmp_path / "estimate.nc").h0.sel(
        {"method": "circular"}
    ) / 3e-24 == pytest.approx(1, abs=0.1)
    assert pf.load(tmp_path / "upper_limits.nc").h0.max() > 3e-24
    assert "snr_L1" in capsys.readouterr().out


def test_vetoes_name_a_detector_or_a_file(folder, tmp_path, capsys):
    (tmp_path / "lines").write_text("99.9 100.1")
    place = "--frequency 100 100 --sky 1 -0.4 --spindown -2e-9 --limits 0.01"

    def run(veto):
        assert main(["search", *f"{place} --out {tmp_path} {veto} {folder}".split()]) == 0
        return pf.load(tmp_path / "upper_limits.nc").vetoed_fraction.item()

    assert 0.3 < run(f"--veto H1 {tmp_path}/lines") == run("--veto H1 99.9 100.1") < 0.7
    assert pf.load(tmp_path / "candidates.nc").detector_snr.isnull().values.tolist() == [[1, 0]]
    assert run(f"--veto 99.9 100.1 --veto L1:{tmp_path}/lines") == 1
    assert "wholly vetoed" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options, cause",
    [
        ("--frequency 200 201", "outside the band"),
        ("--frequency 99.9 100", "need the band"),
        ("--frequency 100 100.1 --radius 1", "--radius needs --sky"),
        ("--frequency 100 100.1 --sky 0 45", "degrees"),
        ("--frequency 100 100.1 --window tukey:0.5", "mixed windows"),
        ("--sky 1 0", "give --frequency LOW HIGH for a search, or --par"),
        ("--par x.par --keep 3 --spindown 0", "cannot use --keep, --spindown;"),
        ("--frequency 100 100.01 --timing pint", "--timing is for a pulsar"),
        ("--par missing.par", "missing.par"),
        ("--frequency 100 100.1 --fit frequency", "add --follow-up"),
        ("--frequency 100 100.1 --effort 2", "add --follow-up"),
        ("--frequency 100 100.1 --confidence 0.9", "add --limits"),
        ("--frequency 100 100.1 --limits 0.1 --confidence 90", "confidence must"),
        ("--par x.par --no-verify --scheduler here", "cannot use --no-verify, --scheduler;"),
        ("--frequency 100 100.1 --follow-up --fit asini", "has no orbit"),
        ("--frequency 100 100.1 --second-spindown 0 1e-18:2e-18", "not a mixture"),
        ("missing.sft --frequency 100 100.1", "no SFT files"),
    ],
)
def test_bad_input_gets_one_line(folder, capsys, options, cause):
    assert main(["search", folder, *options.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


@pytest.mark.parametrize(
    "unused",
    ["--limits 0.01", "--follow-up", "--store {}/s", "--out {}/o", "--scheduler here"],
)
def test_cost_refuses_the_options_that_it_would_ignore(folder, tmp_path, capsys, unused):
    words = ["search", folder, "--frequency", "100", "100.01", "--cost"]
    assert main([*words, *unused.format(tmp_path).split()]) == 2
    assert f"cannot use {unused.split()[0]};" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "words",
    [
        "search x --frequency 100 101 --sky 1 0 --sky 2 0",
        "search x --frequency 100 101 --spindown 0 --spindown -1e-9",
        "search x --frequency 100 101 --frequency 102 103",
        "reproduce --seed 1 --seed 2",
    ],
)
def test_an_option_with_two_values_is_refused(words, capsys):
    with pytest.raises(SystemExit) as stopped:
        main(words.split())
    assert stopped.value.code == 2 and "is given twice" in capsys.readouterr().err


def search_into(out, folder, options):
    place = "--sky 1 -0.4 --spindown -2e-9 --keep 1 --keep 1"
    return main(f"search {folder} {place} --out {out} --frequency {options}".split())


def contents(out):
    return {path.name: path.read_bytes() for path in out.iterdir() if path.is_file()}


def test_no_file_of_an_earlier_run_stays_in_the_folder(folder, tmp_path):
    (tmp_path / "notes.csv").write_text("the user's own")
    assert search_into(tmp_path, folder, "99.998 100.002 --follow-up --limits 0.004") == 0
    assert len(list(tmp_path.iterdir())) == 9

    assert search_into(tmp_path, folder, "100.1 100.105") == 0
    assert {path.stem for path in tmp_path.iterdir()} == {"notes", "candidates", "estimate"}
    assert 100.1 <= pf.load(tmp_path / "candidates.nc").frequency <= 100.105
    headings = list(pd.read_csv(tmp_path / "candidates.csv"))

    assert search_into(tmp_path, folder, "100.2 100.205 --veto 100.15 100.25") == 0
    assert contents(tmp_path).keys() == {"notes.csv", "candidates.nc", "candidates.csv"}
    assert pf.load(tmp_path / "candidates.nc").sizes["candidate"] == 0
    table = pd.read_csv(tmp_path / "candidates.csv")
    assert table.empty and list(table) == headings


@pytest.mark.parametrize("failure, status", [(OSError("No space"), 2), (KeyboardInterrupt(), 130)])
def test_a_failed_run_loses_neither_the_old_files_nor_its_own(
    folder, tmp_path, monkeypatch, capsys, failure, status
):
    assert search_into(tmp_path, folder, "99.998 100.002 --limits 0.004") == 0
    before = contents(tmp_path)
    assert search_into(tmp_path, folder, "200 201") == 2
    assert len(list(tmp_path.iterdir())) == len(before)

    monkeypatch.setattr("pftoolkit.commands.search_command.estimate", Mock(side_effect=failure))
    assert search_into(tmp_path, folder, "100.1 100.105 --limits 0.005") == status
    assert contents(tmp_path) == before
    (unfinished,) = tmp_path.glob("unfinished-*")
    assert 100.1 <= pf.load(unfinished / "candidates.nc").frequency <= 100.105
    assert str(unfinished) in capsys.readouterr().err


def test_one_exact_template_is_reported_as_it_was_given(folder, tmp_path):
    """There is only noise on this track, where a refined one would wander far."""
    assert search_into(tmp_path, folder, "100.2003 100.2003") == 0
    track = {"frequency": 100.2003, "ra": 1, "dec": -0.4, "spindown": -2e-9}
    for kind in ("candidates", "estimate"):
        result = pf.load(tmp_path / f"{kind}.nc")
        assert {name: result[name].item() for name in track} == pytest.approx(track, 1e-12, 0)
    expected = pf.estimate(pf.read_sfts(folder), **track)
    miss = (result.a_plus_squared - expected.a_plus_squared) / expected.a_plus_squared_error
    assert abs(miss).max() < 0.1


def test_a_par_file_gives_what_the_functions_do(shared, tmp_path):
    files, par = str(shared / "data/coherent"), shared / "data/par/PULSAR03.par"
    words = ["search", files, "--par", str(par), "--window", "rectangular", "--out", str(tmp_path)]
    assert main([*words, "--confidence", "0.9"]) == 0
    sfts, pulsar = pf.read_sfts(files, window="rectangular"), pf.read_par(par)
    found = pd.read_csv(tmp_path / "follow_up.csv").iloc[0]
    assert found.two_f == pytest.approx(pf.follow_up(sfts, pulsar).two_f.item(), rel=0.01)
    limit = pf.upper_limit(sfts, pulsar, confidence=0.9, method=pf.Coherent(float("inf"))).h0.item()
    assert pd.read_csv(tmp_path / "upper_limits.csv").h0.item() / limit == pytest.approx(
        1, abs=0.01
    )
    assert pf.load(tmp_path / "estimate.nc").frequency == pulsar.frequency
    assert pf.load(tmp_path / "posteriors.nc").confidence == 0.9
    median = pf.load(tmp_path / "posteriors.nc").h0_median.item()
    assert median / pf.posterior(sfts, pulsar).h0_median.item() == pytest.approx(1, abs=0.01)


def test_a_folder_of_par_files_gives_a_row_for_each(tmp_path, capsys):
    run = pf.Observation.contiguous("H1", 48, asd=1e-23)
    pf.write_sfts(pf.simulate_sfts(run, (19.9, 20.1), seed=1), tmp_path / "sfts")
    (tmp_path / "par").mkdir()
    words = f"search {tmp_path}/sfts --par {tmp_path}/par --out {tmp_path}/out".split()
    assert main(words) == 2 and "holds no .par files" in capsys.readouterr().err

    lines = "RAJ 1:0:0\nDECJ 30:00:00\nF1 -1e-12\nPEPOCH 53400\nUNITS TDB\nDIST 2\n"
    for name, more in {"a": "F0 ten", "b": "F0 10\nPSRJ J1", "c": "F0 50\nPSRJ J2"}.items():
        (tmp_path / f"par/{name}.par").write_text(lines + more)
    assert main(words) == 0
    printed = capsys.readouterr()
    assert "a has no result" in printed.err and "J2 has no result" in printed.err
    assert "spindown_ratio" in printed.out
    sfts, pulsar = pf.read_sfts(tmp_path / "sfts"), pf.read_par(tmp_path / "par/b.par")
    expected = {
        "posteriors": pf.posterior(sfts, pulsar),
        "upper_limits": pf.upper_limit(sfts, pulsar, method=pf.Coherent(float("inf"))),
    }
    for name, alone in expected.items():
        table = pd.read_csv(tmp_path / f"out/{name}.csv", index_col="source")
        assert list(table.index) == ["a", "J1", "J2"]
        assert table.ellipticity["J1"] == pytest.approx(alone.ellipticity.item())
        assert (
            "F0 must be a number" in table.problem["a"]
            and "holds 100.000000" in table.problem["J2"]
        )


def test_ranges_and_the_fit_reach_the_search_and_its_follow_up(folder, tmp_path):
    options = "100 100.001 --second-spindown -1e-15:1e-15 --orbit 4e6 0:2 1.24e9 --keep 1"
    fit = "--follow-up --fit frequency spindown second_spindown asini"
    assert search_into(tmp_path, folder, f"{options} {fit}") == 0
    found = pf.load(tmp_path / "follow_up.nc").isel(candidate=0)
    assert found.attrs["ranges"] == "second_spindown asini" and found.survived
    assert (found.ra, found.dec) == (1, -0.4)
    assert 0 <= found.asini < 3 * found.asini_error < 0.1


def test_a_par_file_gets_its_limit_even_if_a_veto_leaves_no_estimate(tmp_path, capsys):
    """The estimate reads the nearest bin alone, and the coherent results read its neighbours."""
    par = tmp_path / "pulsar.par"
    par.write_text("RAJ 0:0:0\nDECJ 89:00:00\nF0 10.0002\nPEPOCH 53400\nUNITS TDB")
    pulsar = pf.read_par(par)
    run = pf.Observation.contiguous("H1", 4)
    pf.write_sfts(pf.simulate_sfts(run, (19.9, 20.1), seed=1), tmp_path / "sfts")
    track = pulsar.frequency * (1 + pf.doppler("H1", run.start[2], pulsar.ra, pulsar.dec))
    nearest = round(float(track) * 1800) / 1800
    words = f"search {tmp_path}/sfts --par {par} --out {tmp_path}/out --veto {nearest} {nearest}"
    assert main(words.split()) == 0
    assert "no estimate" in capsys.readouterr().err
    assert pf.load(tmp_path / "out/follow_up.nc").verdict == "faded"
    assert 0.1 < pf.load(tmp_path / "out/upper_limits.nc").h0 < 0.5
