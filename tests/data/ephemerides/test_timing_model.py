"""`read_par(timing="pint")`: the phase against PINT's own, and such a source in use."""

import pickle
import socket
import sys
from dataclasses import replace

import numpy as np
import pytest

import pftoolkit as pf
from helpers import par_files, pint_oracle
from helpers.disturbances import GPS
from pftoolkit.data.ephemerides import timing_model
from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.data.sft.source import template_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    attempts = []
    monkeypatch.setattr(socket, "getaddrinfo", lambda *address: attempts.append(address) or [])
    yield
    assert attempts == []


def geometry_at(gps):
    return midpoint_geometry(pf.Observation.from_timestamps({"H1": gps - 0.5}, t_sft=1))


def read(folder, text):
    (folder / "pulsar.par").write_text(text)
    return pf.read_par(folder / "pulsar.par", timing="pint")


@pytest.mark.parametrize("name", par_files.WITH_MORE_TERMS)
def test_the_phase_at_the_detector_is_pints(tmp_path, name, trial_count):
    path = par_files.written(tmp_path, name)
    days = trial_count(10 if "OMDOT" in path.read_text() else 365, 365)
    geometry = geometry_at(GPS + np.linspace(0, days * 86400, trial_count(40, 400)).round())
    source = pf.read_par(path, timing="pint")
    theirs = pint_oracle.cycles(path, geometry.gps)

    def radians_off(source):
        return np.pi * np.ptp(template_of(source, GPS).cycles(geometry) - theirs)

    assert radians_off(source) < 0.01
    assert radians_off(replace(source, timing_model=None)) > 0.05


def test_a_glitch_is_sharp_and_the_track_is_the_rate_of_the_phase(tmp_path):
    path = par_files.written(tmp_path, "glitches")
    template = template_of(pf.read_par(path, timing="pint"), GPS)
    epoch = (58576.3 - 44244) * 86400
    geometry = geometry_at(epoch + 20 * np.arange(-40, 40))
    theirs = pint_oracle.cycles(path, geometry.gps)
    assert 2 * np.pi * np.abs(template.cycles(geometry) - theirs).max() < 0.01

    between = geometry_at(geometry.gps[1:] - 10)
    missed_cycles = np.sort(np.diff(theirs) - 20 * template.track(between))
    assert np.abs(missed_cycles[:-1]).max() < 1e-3
    assert missed_cycles[-1] == pytest.approx(2 * 0.31, abs=1e-3)


@pytest.fixture(scope="module")
def young(tmp_path_factory):
    """A pulsar that glitches in the middle of three days, and those days' SFTs."""
    path = par_files.written(tmp_path_factory.mktemp("par"), "glitches")
    pulsar = replace(pf.read_par(path, timing="pint"), h0=0.3, cos_iota=1.0)
    run = pf.Observation.contiguous("H1", 144, start=GPS)
    return pulsar, pf.simulate_sfts(run, (59.1, 59.3), pulsar, seed=1)


def test_simulated_sfts_have_pints_phase(tmp_path, young):
    pulsar, _ = young
    run = pf.Observation.from_timestamps({"H1": GPS + 30_000 * np.arange(10)}, t_sft=60)
    sfts = pf.simulate_sfts(run, (59, 59.4), pulsar, noise=False)
    times = run.start[:, None] + np.arange(2.5, 60, 5)
    cycles = pint_oracle.cycles(par_files.written(tmp_path, "glitches"), times.ravel())
    f_plus, f_cross = pf.antenna_pattern("H1", times, pulsar.ra, pulsar.dec, 0.0)
    nearest = sfts.sel(frequency=59.2, method="nearest")
    turns = cycles.reshape(times.shape) - nearest.frequency.item() * (times - run.start[:, None])
    wave = 0.3 * (f_plus - 1j * f_cross) * np.exp(2j * np.pi * (turns % 1).astype(float))
    np.testing.assert_allclose(nearest.strain, 30 * wave.mean(axis=1), rtol=0.02)


def test_it_works_wherever_a_known_source_does(young):
    pulsar, sfts = young
    found = pf.follow_up(sfts, pickle.loads(pickle.dumps(pulsar)))
    assert found.verdict.item() == "survived"
    assert 0.3 < pf.upper_limit(sfts, pulsar, method=pf.Coherent(np.inf)).h0_circular < 0.33
    assert 0.3 < pf.upper_limit(sfts, pulsar).h0_circular < 0.35
    assert pf.estimate(sfts, pulsar, methods="circular").h0.item() == pytest.approx(0.3, rel=0.05)
    for coherent in (True, False):
        assert 0.28 < pf.posterior(sfts, pulsar, coherent=coherent).h0_median < 0.42
    with pytest.warns(UserWarning, match="does not add up coherently"):
        pf.posterior(sfts, replace(pulsar, timing_model=None))


def test_a_follow_up_keeps_the_model_for_the_next_step(tmp_path, young):
    pulsar, sfts = young
    other = pf.Source(59.24, 1.0, 0.5, 0.0)
    pf.save(pf.follow_up(sfts, [other, pulsar]), tmp_path / "followed.nc")
    followed = pf.load(tmp_path / "followed.nc")
    again = pf.posterior(sfts, followed.isel(candidate=0))
    assert again.log_odds.item() == pytest.approx(pf.posterior(sfts, pulsar).log_odds.item())
    with pytest.raises(ValueError, match="lost the coordinate run_timing_model"):
        pf.posterior(sfts, followed.drop_vars("run_timing_model"))


def test_pint_gets_a_catalogues_file_without_what_only_the_radio_needs(tmp_path):
    plain = par_files.WITH_MORE_TERMS["glitches"]
    untidy = plain.replace("F0      29.6168", f"P0 {1 / 29.6168!r}").replace("9.5", "9.5(3) 1 0.3")
    untidy += "\nJUMP -fe L 0.1\nDMX_0001 0.1\nCLK TT(BIPM2019)\nEPHEM DE440\nH0 1e-25\n"
    times = GPS + np.arange(5) * 1e5
    delays = [read(tmp_path, text).timing_model.delay(times)[0] for text in (plain, untidy)]
    np.testing.assert_allclose(*delays, atol=1e-6)
    assert np.ptp(delays[0]) > 0.1


def test_what_pint_cannot_use_is_named(tmp_path, monkeypatch):
    text = par_files.WITH_MORE_TERMS["waves"]
    with pytest.warns(UserWarning, match="leaves out: Q22"):
        read(tmp_path, text + "\nQ22 1")
    with pytest.raises(ValueError, match=r"pulsar\.par .* PINT refuses .*WAVE2"):
        read(tmp_path, text.replace("WAVE2", "WAVE4"))
    with pytest.raises(ValueError, match="timing must be"):
        pf.read_par(tmp_path / "pulsar.par", timing="tempo2")

    timing_model._table_of.cache_clear()
    monkeypatch.setitem(sys.modules, "pint.models", None)
    with pytest.raises(ImportError, match=r"pftoolkit\[timing\]"):
        read(tmp_path, text)
