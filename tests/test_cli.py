import pandas as pd
import pytest

import pftoolkit as pf
from pftoolkit.cli import main
from pftoolkit.paper import claims


def test_reproduce_writes_figures_and_checks_the_claims(tmp_path):
    assert main(["reproduce", "--out", str(tmp_path)]) == 0
    assert len(list(tmp_path.glob("figure[1-4].p??"))) == 8
    table = pd.read_csv(tmp_path / "claims.csv")
    assert table.claim.nunique() == 11 and (table.error > 0).all()
    assert set(table[table.verdict == "contradicted"].claim) == {
        "Generalized II is narrowest (unlike)"
    }
    assert pd.read_csv(tmp_path / "choices.csv").choice.nunique() == 10


def test_verdicts_follow_the_numbers():
    test = claims.Test("", "", "<", 1.0)
    assert [claims.verdict(test, x, 0.01) for x in (0.9, 0.99, 1.1)] == [
        "supported",
        "undecided",
        "contradicted",
    ]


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
        ("missing.sft --frequency 100 100.1", "no SFT files"),
    ],
)
def test_bad_input_gets_one_line(folder, capsys, options, cause):
    assert main(["search", folder, *options.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_cost_says_which_options_it_does_not_use(folder, capsys):
    words = ["search", folder, "--frequency", "100", "100.01", "--cost"]
    assert main(words) == 0
    assert "warning" not in capsys.readouterr().err
    assert main([*words, "--limits", "0.01", "--follow-up"]) == 0
    assert "does not use --limits, --follow-up" in capsys.readouterr().err
