"""Errors that cover where gaps let the cycles be miscounted, and verdicts near a pole or a veto."""

from dataclasses import replace

import numpy as np
import pytest

import pftoolkit as pf
from helpers import gap_cases
from helpers.disturbances import GPS
from helpers.random_cases import pulls
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.noise.vetoes import Veto
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.data.sft.source import template_of
from pftoolkit.searches.followup.statistics.full_coherence import FollowUpData, FullyCoherent
from pftoolkit.searches.followup.statistics.nearby import FStatistic

SOURCE = pf.Source(100.0, 1.0, 0.4, 0.3, 0.3, 0.2, reference_time=GPS)


def test_free_phases_give_back_what_jumps_between_stretches_take():
    run = pf.Observation({"H1": gap_cases.pieces_at(np.array([0, 100, 330, 700]), 12)})
    steady = pf.simulate_sfts(run, (99.9, 100.1), SOURCE, seed=1)
    jumps = np.exp(1j * np.repeat([0, 2, 4, 1], 12))[:, None]
    template = template_of(SOURCE, GPS)

    def coherent_and_free(sfts):
        sfts = SFTs.from_dataset(sfts)
        data = FollowUpData(Spectra.measure(sfts, None, sfts.bins, Veto(), False))
        free = FStatistic(data, template, ["frequency"], Stretches(data.start, 1800, 86400))
        return FullyCoherent(data, template).two_f, free.two_f(free.coordinates.origin()).item()

    whole, free = coherent_and_free(steady)
    broken, free_of_broken = coherent_and_free(steady.assign(strain=steady.strain * jumps))
    assert broken < whole / 2 and free_of_broken == pytest.approx(free, rel=1e-4)
    # Three more parameters take a chi-squared with three degrees of freedom from the noise.
    assert 0 < free - whole < 16 + 0.01 * whole


@pytest.mark.parametrize(
    ("pattern", "seed"),
    [
        (gap_cases.two_blocks, 15),
        (gap_cases.few_pieces, 59),
        (gap_cases.few_pieces, 46),
        (gap_cases.nightly, 48),
        (gap_cases.scattered, 29),
        (gap_cases.orbit_near_a_pole, 78),
        (gap_cases.faint_in_a_long_run, 33),
    ],
)
def test_a_source_that_the_first_fit_leaves_on_another_peak_is_covered(pattern, seed, trial_count):
    if not trial_count(pattern is gap_cases.few_pieces, True):
        pytest.skip("it runs with --full")
    trial = pattern(seed)
    misses = np.abs(pulls(trial.best, trial.truth["source"]))
    assert trial.verdict == "survived" and 0.1 < misses.max() < 4


def test_a_steady_source_that_is_lost_among_lone_sfts_gets_a_warning(in_full_only):
    with pytest.warns(UserWarning, match="is unsteady, but .* cycles were miscounted"):
        assert gap_cases.scattered(3039).verdict == "unsteady"


def test_errors_in_a_few_pieces_cover_and_are_not_far_too_wide(in_full_only):
    n = 40
    trials = [gap_cases.few_pieces(seed) for seed in range(500, 500 + n)]
    misses = np.abs([pulls(x.best, x.truth["source"]) for x in trials if x.verdict == "survived"])
    assert len(misses) > 0.9 * n and misses.max() < 5
    assert np.mean(misses < 2) > 0.95 - 3 * np.sqrt(0.05 * 0.95 / n) and np.median(misses) > 0.2


@pytest.mark.parametrize(
    ("detectors", "t_sft", "n_sfts", "source"),
    [
        ("H1", 7200, 65, pf.Source(10.0, 1.0, -np.pi / 2, 1.0, 0.9, reference_time=GPS)),
        (["H1", "L1"], 240, 33, pf.Source(12.0, 1.0, -np.pi / 2, 100.0, 0.85, reference_time=GPS)),
    ],
)
def test_a_loud_source_at_a_pole_is_not_dismissed_as_a_line(detectors, t_sft, n_sfts, source):
    run = pf.Observation.contiguous(detectors, n_sfts, GPS, t_sft)
    band = source.frequency + np.array([-60, 60]) / t_sft
    followed = pf.follow_up(pf.simulate_sfts(run, band, source, seed=1), source)
    assert followed.verdict == "undecided" and followed.two_f > 1e5


def test_a_verdict_that_the_edge_of_a_veto_may_have_spoilt_gets_a_warning():
    run = pf.Observation.contiguous("H1", 100)
    source = replace(SOURCE, h0=1.0, reference_time=None)
    sfts = pf.simulate_sfts(run, (99.9, 100.1), source, seed=1)
    middle = 100 * (1 + np.median(pf.doppler("H1", run.start, source.ra, source.dec)))
    second = replace(source, frequency=100.02)
    with pytest.warns(UserWarning, match="edge of a veto lies on .* of the track at 100.0000"):
        pf.follow_up(pf.inject(sfts, second), [source, second], veto=[(middle, middle + 1e-4)])
