import erfa
import numpy as np
import pytest

import pftoolkit as pf
from helpers import disturbances as d
from helpers import oracle
from helpers.disturbances import GPS, T
from pftoolkit.cli import main

BAND, METHOD = (99.995, 100.005), pf.Coherent(4 * 3600)
STARTS = dict.fromkeys(["H1", "L1"], GPS + 3 * T * np.arange(480))
SOURCE = pf.Source(100.0, 1.0, -0.5, 6e-25, -0.3, 0.3, -4e-10, GPS)
OPTIONS = {"spindown": pf.Range(-1e-9, 0), "reference_time": GPS}


@pytest.fixture(scope="module")
def noise():
    run = pf.Observation.from_timestamps(STARTS, asd=1e-23)
    return pf.simulate_sfts(run, (99.9, 100.1), seed=1)


@pytest.mark.parametrize("method", ["circular", METHOD], ids=["power", "coherent"])
def test_two_f_is_lalsuites(noise, tmp_path, method):
    sfts = pf.inject(noise, SOURCE)
    found = pf.follow_up(sfts, pf.find_candidates(sfts, BAND, keep=4, method=method, **OPTIONS))
    assert found.survived.values.tolist() == [True, False, False, False]
    top = found.isel(candidate=0)
    pf.write_sfts(sfts, tmp_path)
    assert top.two_f.item() == pytest.approx(oracle.two_f(tmp_path, top, GPS), rel=0.02)
    assert top.two_f.item() == pytest.approx(oracle.two_f(tmp_path, vars(SOURCE), GPS), rel=0.06)
    assert np.allclose(top.stage_snr[-3:] / top.expected_snr[-3:], 1.2, atol=0.6)
    assert len(pf.plot.follow_up(found).axes[0].lines) == 5


def test_injections_survive_with_errors_that_cover(trial_count):
    n, rng, pulls = trial_count(10, 120), np.random.default_rng(0), []
    run = pf.Observation.from_timestamps(STARTS, asd=1e-23)
    for seed in range(n):
        ra, dec, cos_iota = rng.uniform(0.2, 6), np.arcsin(rng.uniform(-1, 1)), rng.uniform(-1, 1)
        h0 = 6.5e-25 / (1 + 6 * cos_iota**2 + cos_iota**4) ** 0.5
        source = pf.Source(100, ra, dec, h0, cos_iota, 0.2, rng.uniform(-1e-9, 0), GPS)
        sfts = pf.simulate_sfts(run, (99.94, 100.06), source, seed=seed)
        sky = pf.SkyPatch(ra + 0.1, dec * 0.9, 0.3)
        found = pf.find_candidates(sfts, (99.998, 100.002), sky, 1, method=METHOD, **OPTIONS)
        top = pf.follow_up(sfts, found).isel(candidate=0)
        names = "frequency", "ra", "dec", "spindown", "h0", "cos_iota", "psi"
        if top.survived:
            pulls.append([(top[x] - getattr(source, x)) / top[f"{x}_error"] for x in names])
    assert len(pulls) >= 0.9 * n
    assert np.all(np.mean(np.abs(pulls) < 2, axis=0) > 0.95 - 3 * np.sqrt(0.05 / n))
    assert np.median(np.abs(pulls)) > 0.67 - 2.5 * 0.8 / np.sqrt(4 * n)  # about 4 are independent


@pytest.mark.parametrize("detectors", [["H1"], ["H1", "L1"]])
@pytest.mark.parametrize("power", [0.5, 20])
def test_steady_lines_do_not_survive(noise, detectors, power):
    sfts = noise.isel(sft=np.isin(noise.detector, detectors))
    x, k = 100.0003 * T, np.rint(sfts.frequency.values * T)
    turns = (
        np.exp(2j * np.pi * x * (sfts.start.values - GPS + T / 2) / T)
        * (sfts.detector == "H1").values
    )
    tone = np.sqrt(power * T / 2) * 1e-23 * np.outer(turns, (-1) ** k * np.sinc(x - k))
    sfts = d.with_strain(sfts, sfts.strain.values + tone)
    found = pf.find_candidates(sfts, BAND, keep=5, method=METHOD, **OPTIONS)
    assert found.snr[0] > 8 and not pf.follow_up(sfts, found).survived.any()


def test_a_source_in_one_detector_alone_is_dropped_unless_the_other_is_vetoed(noise):
    both = pf.inject(noise, pf.Source(**vars(SOURCE) | {"h0": 1.2e-24}))
    sfts = both.where(both.detector == "H1", noise)
    for veto, verdict in [((), "one detector"), ({"L1": (99.97, 100.03)}, "survived")]:
        found = pf.find_candidates(sfts, BAND, keep=1, method=METHOD, veto=veto, **OPTIONS)
        assert pf.follow_up(sfts, found.isel(candidate=0)).verdict.item() == verdict
    assert pf.follow_up(sfts, found, veto=(99.9, 100.1)).verdict.item() == "vetoed"


def test_bad_candidates_are_refused(noise):
    found = pf.find_candidates(noise, BAND, keep=2)
    for candidates, options, cause in [
        (found.isel(candidate=[]), {}, "one or more"),
        (found.drop_vars("ra"), {}, "no 'ra'"),
        (found.assign(frequency=found.frequency + 1), {}, "load that band"),
        (found.where(found.snr > 99), {}, "candidates' frequency"),
        (found, {"length": 4}, "at least an SFT"),
    ]:
        with pytest.raises(ValueError, match=cause):
            pf.follow_up(noise, candidates, **options)


def test_the_command_costs_searches_and_follows_up(tmp_path, capsys):
    oracle.make_fake_data(tmp_path, STARTS, (99.9, 100.1), SOURCE, asd=1e-23)
    words = f"search {tmp_path}/*.sft --frequency 99.995 100.005 --coherence 14400 --keep 2"
    words += " --spindown-range -1e-9 0 --window rectangular"
    assert main([*words.split(), "--cost"]) == 0 and "cpu_seconds" in capsys.readouterr().out
    assert main([*words.split(), "--follow-up", "--limits", "0.01", "--out", str(tmp_path)]) == 0
    top = pf.load(tmp_path / "follow_up.nc").isel(candidate=0)
    assert top.survived and abs(top.cos_iota - SOURCE.cos_iota) < 3 * top.cos_iota_error < 0.3
    assert 0.8 < pf.load(tmp_path / "upper_limits.nc").h0 / SOURCE.h0 < 2
    assert main([*words.split(), "--method", "matched"]) == 2
    assert main([*words.split(), "--orbit", "1e5", "1"]) == 2


def test_pulsar3_is_found_blind_and_followed_to_full_coherence(shared):
    sfts = pf.read_sfts(shared / "data/coherent", window="rectangular")
    found = pf.follow_up(sfts, pf.find_candidates(sfts, (108.85, 108.865), keep=5))
    top = found.isel(candidate=0)
    assert found.survived.sum() == 1 and 2000 < top.two_f < 2400
    assert erfa.seps(top.ra.item(), top.dec.item(), 3.113188712, -0.583578803) < 1e-3
    assert abs(top.cos_iota + 0.09) < 0.04 and abs(top.psi - 0.444) < 0.05
