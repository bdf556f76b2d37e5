"""Coherent sums over stretches, against their definition and in noise."""

import numpy as np
import pytest
from scipy import stats

import pftoolkit as pf
from helpers import disturbances as d
from helpers.coherent_case import BAND, FOUR_HOURS, HOUR, PLACE, RUN, SOURCE, gaussian_noise
from helpers.disturbances import GPS, T
from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import midpoint_geometry


@pytest.fixture(scope="module")
def noise():
    return gaussian_noise()


def twin_snr(sfts, frequency, length):
    """From the definition, with the true noise."""
    geometry = midpoint_geometry(RUN)
    template = Template({"frequency": frequency, "ra": SOURCE.ra, "dec": SOURCE.dec}, GPS)
    k, psd = np.rint(sfts.frequency.values * T), np.where(RUN.detector == "H1", 1e-46, 2.25e-46)
    kernel = (-1) ** k * np.sinc(T * template.track(geometry)[:, None] - k)
    z = np.sum(kernel * sfts.strain.values, axis=1) * np.exp(
        -2j * np.pi * template.cycles(geometry)
    )
    patterns, left = np.array(geometry.antenna(*PLACE[0])), np.ones(z.size, dtype=bool)
    total = variance = 0
    while left.any():
        own = left & (RUN.start + T <= RUN.start[left].min() + length)
        sums, matrix = patterns @ (own * z / psd), (patterns * own / psd) @ patterns.T * T / 2
        total += np.sum(abs(sums) ** 2) - np.trace(matrix)
        variance, left = variance + np.sum(matrix**2), left & ~own
    return total / np.sqrt(variance)


@pytest.mark.parametrize("hours", [0.5, 5, 24, 200])
def test_a_search_matches_the_definition(noise, hours):
    sfts, method = pf.inject(noise, SOURCE), pf.Coherent(hours * HOUR)
    snr = pf.search(sfts, (100, 100.0003), PLACE, reference_time=GPS, methods=method).snr.squeeze()
    for found in snr[[0, 1, -1]]:
        expected = twin_snr(sfts, found.frequency.item(), hours * HOUR)
        assert found.item() == pytest.approx(expected, rel=0.07, abs=0.8)


def test_one_sft_to_a_stretch_is_the_recombined_power():
    sfts = pf.simulate_sfts(pf.Observation.contiguous("H1", 200), (99.8, 100.2), seed=2)
    snr = pf.search(sfts, (99.9, 100.1), PLACE, methods=["matched", pf.Coherent(T)]).snr
    assert np.corrcoef(snr.values.reshape(2, -1))[0, 1] > 0.96


@pytest.mark.parametrize(
    ("window", "overlap"), [("rectangular", 0), (("tukey", 0.5), 0), ("hann", 0.5)]
)
@pytest.mark.parametrize("veto", [(), [(30 + i, 30.3 + i) for i in range(60)]], ids=["", "vetoes"])
def test_noise_has_a_unit_snr_and_a_calibrated_tail(window, overlap, veto):
    strain = np.random.default_rng(0).standard_normal(2**20)
    options = {"start": 1e9, "sample_rate": 256, "window": window, "overlap": overlap}
    sfts = pf.sfts_from_strain(strain, "H1", 8, (15, 125), **options)
    grid = pf.search(sfts, (20, 120), PLACE, methods=pf.Coherent(256), oversample=1, veto=veto)
    snr, sigmas = (x.values[np.isfinite(x.values)] for x in (grid.snr, grid.significance))
    assert abs(snr.mean()) < (0.08 if veto else 0.05) and abs(snr.std() - 1) < 0.05
    expected = sigmas.size * stats.norm.sf(2.5)
    assert abs(np.sum(sigmas > 2.5) - expected) < 5 * np.sqrt(expected)


def test_overlapping_hann_sfts_keep_the_whole_signal():
    strain, found = np.random.default_rng(0).standard_normal(2**20), []
    for window, overlap in [("rectangular", 0), ("hann", 0.5), ("hann", 0)]:
        options = {"start": 1e9, "sample_rate": 256, "window": window, "overlap": overlap}
        sfts = pf.sfts_from_strain(strain, "H1", 8, (20, 100), **options)
        sfts = pf.inject(sfts, pf.Source(60.03, *PLACE[0], 0.1))
        found.append(pf.search(sfts, (60.03, 60.03), PLACE, methods=pf.Coherent(256)).snr.item())
    assert np.allclose(np.divide(found, found[0]), [1, 1, 2 / 3], atol=0.1)


def test_a_veto_in_one_detector_leaves_the_others_snr(noise):
    sfts, options = (
        pf.inject(noise, SOURCE),
        {"methods": pf.Coherent(200 * HOUR), "reference_time": GPS},
    )
    with_veto = pf.search(sfts, BAND, PLACE, veto={"L1": (99.9, 100.1)}, **options).snr
    alone = pf.search(sfts.isel(sft=sfts.detector == "H1"), BAND, PLACE, **options).snr
    assert with_veto.max().item() == pytest.approx(alone.max().item(), rel=0.1)


def test_glitches_leave_the_mean_at_zero(noise):
    snr = pf.search(d.glitches(noise), (99.9, 100.1), PLACE, methods=FOUR_HOURS).snr
    assert abs(snr.mean()) < 0.15 and abs(snr.std() - 1) < 0.2


def test_simulated_statistics_are_those_of_a_search(noise):
    fixed = {"cos_iota": SOURCE.cos_iota, "psi": SOURCE.psi, "frequency_mismatch": 0, "ra": 1.0}
    amplitude = 1.2e-24 * np.sqrt(T / RUN.psd)
    trials = pf.simulate(RUN, 0.5, amplitude, 200, 4000, FOUR_HOURS, seed=1, **fixed)
    assert (
        abs(trials.noise_statistic.mean()) < 0.06 and abs(trials.noise_statistic.std() - 1) < 0.06
    )
    sfts = pf.inject(noise, pf.Source(**vars(SOURCE) | {"h0": 1.2e-24}))
    assert abs(trials.statistic.mean() - twin_snr(sfts, 100, 4 * HOUR)) < 3 * trials.statistic.std()
