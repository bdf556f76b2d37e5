"""Impostors are dismissed, unsteady sources are named, and true sources get errors that cover."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import pftoolkit as pf
from helpers import disturbances as d
from helpers import verdict_cases
from helpers.disturbances import ASD, GPS, T
from helpers.random_cases import DAY, as_candidate, pulls, with_modulated, with_tone
from pftoolkit.data.geometry.parameters import BASIC_PARAMETERS
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.data.sft.source import template_of
from pftoolkit.searches.followup.fitting.false_alarm import Threshold
from pftoolkit.searches.followup.fitting.fitter import Fitter
from pftoolkit.searches.followup.fitting.stages import grow

METHOD = pf.Coherent(4 * 3600)
SOURCE = pf.Source(100.0, 2.1, -0.5, 1.2e-24, 0.4, 0.3, -2e-10, GPS)
DIRECTED = {"spindown": SOURCE.spindown, "reference_time": GPS, "method": METHOD}
# Cases that take a fraction of a second.
SMALL = {"days": (1, 8), "frequency": (25, 300)}


def run(days, detectors=("H1", "L1"), t_sft=T):
    n_sfts = round(days * DAY / t_sft)
    return pf.Observation.contiguous(list(detectors), n_sfts, t_sft=t_sft, start=GPS, asd=ASD)


@pytest.fixture(scope="module")
def noise():
    return pf.simulate_sfts(run(6), (99.93, 100.07), seed=1)


def followed(sfts, keep=1, band=(99.999, 100.001), **options):
    space = {"spindown": pf.Range(-5e-10, 0), "method": METHOD}
    candidates = pf.find_candidates(sfts, band, pf.SkyPatch(2.12, -0.52, 0.1), keep, **space)
    return pf.follow_up(sfts, candidates, **options)


# Impostors


@pytest.mark.parametrize("detectors, drift", [(["H1"], -1e-11), (["H1", "L1"], -1e-10)])
def test_a_drifting_line_is_stationary_and_keeps_its_flag(detectors, drift):
    sfts = pf.simulate_sfts(run(10, detectors), (49.95, 50.05), seed=1)
    for name in detectors:
        sfts = with_tone(sfts, name, 50.00013, drift, 5e-25)
    space = {"spindown": pf.Range(-1e-9, 1e-10), "method": METHOD}
    candidates = pf.find_candidates(sfts, (49.996, 50.004), keep=1, **space)
    best = pf.follow_up(sfts, candidates).isel(candidate=0)
    assert best.verdict == "stationary" and best.on_line and best.two_f > 800
    assert best.snr == candidates.snr[0] and np.isnan(best.frequency_error)


def test_detectors_that_see_different_sources_are_inconsistent(noise):
    def seen_by_l1_as(**changes):
        other = pf.inject(noise, replace(SOURCE, **changes))
        return followed(pf.inject(noise, SOURCE).where(noise.detector == "H1", other)).verdict

    assert seen_by_l1_as(h0=1.1 * SOURCE.h0, phase=0.1) == "survived"  # errors of calibration
    assert seen_by_l1_as(h0=1.8 * SOURCE.h0) == "inconsistent"


def test_a_source_that_looks_like_a_line_is_undecided():
    """At the celestial pole, a circular polarization has constant amplitude and no daily shift."""
    source = pf.Source(50.0, 0.0, np.pi / 2, 2e-24)
    sfts = pf.simulate_sfts(run(1, ["H1"]), (49.95, 50.05), source, seed=1)
    best = pf.follow_up(sfts, pf.find_candidates(sfts, (49.999, 50.001), keep=1)).isel(candidate=0)
    assert best.verdict == "undecided" and not best.survived
    assert np.pi / 2 - abs(best.dec) < 3 * best.dec_error


# Unsteady sources


@pytest.mark.parametrize("seed", [1126, 2036])
@pytest.mark.usefixtures("in_full_only")
def test_a_faint_line_that_the_stages_leave_is_undecided(seed):
    followed = verdict_cases.line(seed).followed
    assert not followed.survived.any()
    assert 20 < followed.two_f[followed.verdict == "undecided"].item() < 90


def test_a_flag_for_a_line_leaves_a_significant_two_f_its_verdict(noise):
    sfts = pf.inject(noise, SOURCE)
    candidates = pf.find_candidates(sfts, (99.999, 100.001), [(2.1, -0.5)], 1, **DIRECTED)
    candidates["on_line"][:] = True
    assert pf.follow_up(sfts, candidates).survived.item()


def test_a_steady_sources_two_f_grows_as_expected(noise):
    best = followed(pf.inject(noise, SOURCE)).isel(candidate=0)
    assert best.survived and best[["on_start", "on_end", "phase_break"]].to_array().isnull().all()
    assert best.cumulative_two_f[0] == 0
    assert best.cumulative_two_f[-1] == pytest.approx(best.two_f.item())
    # Part of the way, 2F scatters about its share of the whole by at most sqrt(2F).
    scatter = abs(best.cumulative_two_f - best.expected_two_f).max() / np.sqrt(best.two_f)
    assert 0.3 < scatter < 4
    assert best.expected_two_f[32] / best.two_f == pytest.approx(0.5, abs=0.02)

    first_half = pf.inject(noise, SOURCE).isel(sft=noise.start < GPS + 3 * DAY)
    alone = pf.follow_up(first_half, best, length=3 * DAY).two_f.item()
    assert -2 < alone - best.cumulative_two_f[32] < 15  # it fits four more parameters


def test_a_transient_is_unsteady_and_ranked_after_a_survivor(noise):
    def is_on(gps):
        return (gps > GPS + 2 * DAY) & (gps < GPS + 4 * DAY)

    loud = replace(SOURCE, h0=3e-24)
    steady = replace(SOURCE, frequency=100.004, h0=6e-25)
    result = followed(with_modulated(pf.inject(noise, steady), loud, is_on), 4, (99.999, 100.005))
    assert result.verdict.values[:2].tolist() == ["survived", "unsteady"]
    assert result.origin.values[:2].tolist() == [1, 0]
    assert (result.false_alarm < 0.01).sum() == 2

    transient = result.isel(candidate=1)
    days = [(transient[name].item() - GPS) / DAY for name in ("on_start", "on_end")]
    assert days == pytest.approx([2, 4], abs=0.1) and np.isnan(transient.phase_break)
    assert transient.h0 / loud.h0 == pytest.approx(1, abs=0.2)
    assert all(np.isnan(transient[name]) for name in transient if name.endswith("_error"))

    panels = pf.plot.cumulative_two_f(result).axes
    assert [len(panel.patches) for panel in panels] == [0, 1]
    np.testing.assert_array_equal(panels[1].lines[0].get_ydata(), transient.cumulative_two_f)
    assert len(pf.plot.cumulative_two_f(transient).axes) == 1
    with pytest.raises(ValueError, match="no candidate reached full coherence"):
        pf.plot.cumulative_two_f(result.assign(cumulative_two_f=np.nan * result.cumulative_two_f))
    plt.close("all")


def test_a_transient_does_not_take_a_source_beside_its_track_with_it(noise):
    transient = replace(SOURCE, frequency=100.0007, h0=4e-24)
    sfts = with_modulated(pf.inject(noise, SOURCE), transient, lambda gps: gps < GPS + 2 * DAY)
    both = xr.concat([as_candidate(SOURCE), as_candidate(transient)], "candidate")
    result = pf.follow_up(sfts, both, length=2 * DAY)
    assert result.verdict.values.tolist() == ["survived", "unsteady"]
    assert np.abs(pulls(result.isel(candidate=0), SOURCE)).max() < 4


def test_a_glitch_is_unsteady_and_its_time_is_found(noise):
    def turn(gps):
        return np.exp(2j * np.pi * 3e-5 * np.maximum(gps - GPS - 3.5 * DAY, 0))

    best = followed(with_modulated(noise, SOURCE, turn)).isel(candidate=0)
    assert best.verdict == "unsteady"
    assert (best.phase_break - GPS) / DAY == pytest.approx(3.5, abs=0.25)
    assert (best.on_start, best.on_end) == (GPS, GPS + 6 * DAY)


# Errors


def test_random_steady_sources_survive_with_errors_that_cover(trial_count):
    trials = [verdict_cases.steady_source(seed, **SMALL) for seed in range(trial_count(6, 100))]
    clear = [trial for trial in trials if trial.is_clear]
    assert {trial.verdict for trial in clear} <= {"survived", "undecided"}
    misses = np.abs([pulls(trial.best, trial.truth["source"]) for trial in clear])
    assert np.all(np.mean(misses < 2, axis=0) > 0.95 - 3 * np.sqrt(0.05 / len(clear)))
    assert misses.max() < 5 and 0.25 < np.median(misses) < 0.9


@pytest.mark.parametrize("seed", [13, 5])
def test_a_day_of_one_detector_ends_on_the_highest_peak(seed):
    rng = np.random.default_rng(seed)
    place = 30 + 0.001 * rng.random(), rng.uniform(0, 6.28), np.arcsin(rng.uniform(-1, 1))
    source = pf.Source(*place, 3e-24, rng.uniform(0.4, 1), rng.uniform(-0.7, 0.7), 0, GPS)
    sfts = pf.simulate_sfts(run(1, ["H1"]), (29.92, 30.08), source, seed=seed)
    best = pf.follow_up(sfts, pf.find_candidates(sfts, (29.999, 30.002), keep=1)).isel(candidate=0)
    truth = as_candidate(source)
    assert abs(best.two_f - pf.follow_up(sfts, truth, length=DAY).two_f) < 1
    assert best.survived and np.abs(pulls(best, source)).max() < 4


def test_a_true_source_is_not_stationary_for_a_missed_peak():
    source = pf.Source(20.0003, 2.5, 0, 3e-24, 0.6)
    sfts = pf.simulate_sfts(run(1, ["H1"], t_sft=900), (19.8, 20.2), source, seed=1)
    result = pf.follow_up(sfts, pf.find_candidates(sfts, (19.998, 20.002), [(2.5, 0)], keep=1))
    assert result.survived and abs(result.ra - 2.5) < 3 * result.ra_error < 0.3


def test_psi_turns_with_ra_near_a_pole(noise):
    source = replace(SOURCE, dec=1.52, cos_iota=0.2)
    truth = as_candidate(source)
    best = pf.follow_up(pf.inject(noise, source), truth, length=DAY).isel(candidate=0)
    assert 0.06 < best.ra_error < 0.3
    assert best.psi_error / best.ra_error == pytest.approx(1, abs=0.35)


# Loud sources


def test_a_very_loud_source_has_its_amplitude_and_hides_no_other(noise):
    loud = replace(SOURCE, h0=4e-23)
    faint = replace(SOURCE, frequency=100.012, h0=6e-25)
    result = followed(pf.inject(noise, [loud, faint]), 4, (99.999, 100.013))
    assert result.survived.values.tolist() == [True, True, False, False]
    assert np.abs(pulls(result.isel(candidate=1), faint)).max() < 3

    # 2F grows as h0^2, unless the source raises the noise estimate.
    louder = followed(pf.inject(noise, replace(SOURCE, h0=1.2e-22))).isel(candidate=0)
    assert louder.two_f / result.two_f[0] == pytest.approx(9, rel=0.04) and louder.two_f > 1e7
    assert louder.h0 / 1.2e-22 == pytest.approx(1, abs=0.005)


def test_a_source_that_is_loud_only_in_its_search_is_taken_out_before_its_echoes_are_fitted():
    source = replace(SOURCE, h0=7e-25)
    sfts = pf.simulate_sfts(run(20), (99.93, 100.07), source, seed=1)
    found = pf.find_candidates(sfts, (99.999, 100.001), [(2.1, -0.5)], 1, **DIRECTED)
    assert 30 < found.snr.item() < 100
    echo = found.assign(frequency=found.frequency + 2e-5, snr=found.snr / 4)
    first, second = pf.follow_up(sfts, xr.concat([found, echo], "candidate")).two_f.values
    assert 1000 < first < 3000 and not second > 70


@pytest.mark.parametrize("window", ["rectangular", "hann"])
def test_a_source_in_overlapping_sfts_grows_as_predicted(window):
    strain = ASD * 2**0.5 * np.random.default_rng(1).standard_normal(4 * 3 * DAY)
    options = {"start": GPS, "sample_rate": 4, "window": window, "overlap": 0.5}
    options["highpass"] = 0.5
    noise = pf.sfts_from_strain(strain, "H1", 900, band=(1.3, 1.7), **options)
    source = pf.Source(1.5003, 1, 0.5, 6e-24, 1.0)
    sfts = pf.inject(noise, source)
    assert pf.follow_up(sfts, pf.find_candidates(sfts, (1.498, 1.502), [(1, 0.5)], 1)).survived

    # The position is held, since at so low a frequency it would wander and change the patterns.
    fitter = Fitter.of(
        Spectra.measure(SFTs.from_dataset(sfts), None), 900, Threshold(), BASIC_PARAMETERS
    )
    rng = np.random.default_rng(0)
    growth = grow(fitter.data, fitter.stages, template_of(source, GPS), ["frequency"], 1, rng)
    np.testing.assert_allclose(growth.stage_snr / growth.expected_snr, 1, atol=0.12)


def test_a_wandering_line_does_not_survive(noise):
    sfts = d.wandering_line(noise, 100.0 * (1 + pf.doppler("H1", GPS, 2.1, -0.5)), bins=2)
    result = followed(sfts, effort=0.3)
    assert result.snr > 20 and result.verdict == "one detector"
