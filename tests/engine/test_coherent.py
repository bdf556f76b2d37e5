"""Phases, and coherent PowerFlux in simulations and searches."""

import disturbances as d
import numpy as np
import oracle
import pytest
from disturbances import GPS, T
from scipy import stats

import pftoolkit as pf
from pftoolkit.geometry.template import Template
from pftoolkit.geometry.tracks import midpoint_geometry
from pftoolkit.methods import stokes
from pftoolkit.sft.source import template_of

HOUR, PLACE, BAND = 3600, [(1.0, 0.5)], (99.995, 100.005)
FOUR_HOURS = pf.Coherent(4 * HOUR)
SOURCE = pf.Source(100.0, *PLACE[0], 6e-25, -0.3, 0.3, 0.0, GPS)
# Gaps that are no whole number of SFTs, and unequal noise.
RUN = pf.Observation.from_timestamps(
    {"H1": GPS + 2017 * np.arange(300), "L1": GPS + 500 + 2411 * np.arange(250)},
    asd={"H1": 1e-23, "L1": 1.5e-23},
)


@pytest.fixture(scope="module")
def noise():
    return pf.simulate_sfts(RUN, (99.85, 100.15), seed=1)


@pytest.mark.parametrize("place", [(1.0, 0.5), (0.2, 0.1), (4.7, 1.16), (3.0, -1.2)])
def test_arrival_times_match_lalsuite_over_a_year(place):
    run = pf.Observation.from_timestamps({"L1": GPS + 100_003 * np.arange(316)})
    geometry = midpoint_geometry(run)
    ours = Template(100, *place, 0, GPS).emission(geometry, exact=True)[0] - (geometry.gps - GPS)
    assert np.abs(ours - oracle.barycentric_delays("L1", geometry.gps, *place)).max() < 30e-6


@pytest.mark.parametrize("frequency", [100, 1000])
def test_complex_amplitudes_match_makefakedata(tmp_path, frequency):
    source = pf.Source(frequency, 1.0, 0.5, 1e-24, -0.3, 0.2, -1e-9, GPS + 1e6, 0.7)
    starts = dict.fromkeys(["H1", "L1"], GPS + 43_000 * np.arange(60))
    band = frequency - 0.5, frequency + 0.5
    theirs = pf.read_sfts(oracle.make_fake_data(tmp_path, starts, band, source))
    a, b = pf.inject(theirs.assign(strain=0 * theirs.strain), source).strain, theirs.strain
    assert 0.999 < abs(np.vdot(a, b)) / np.linalg.norm(a) / np.linalg.norm(b) <= 1


def twin_snr(sfts, frequency, length):
    """From the definition, with the true noise."""
    geometry, template = midpoint_geometry(RUN), Template(frequency, *PLACE[0], 0, GPS)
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


def test_sources_of_any_loudness_and_a_line_are_each_listed_once():
    run = pf.Observation.from_timestamps(
        dict.fromkeys(["H1", "L1"], GPS + T * np.arange(1200)), asd=1e-23
    )
    sources = [
        pf.Source(99.997, 0.3, 0.2, 2e-24, 0.5, 0.1, 0, GPS),
        pf.Source(100.003, 3.3, 0.1, 5e-25, 0.3, 0.1, 0, GPS),
    ]
    sfts = pf.simulate_sfts(run, (99.85, 100.15), sources, seed=1)
    sfts["strain"].values[run.detector == "H1", 288] += 2e-21
    found = pf.find_candidates(sfts, BAND, keep=8, method=FOUR_HOURS, reference_time=GPS)
    loud, geometry = found.isel(candidate=found.significance > 6.5), midpoint_geometry(run)
    assert sorted(loud.on_line.values.tolist()) == [False, False, True]
    tracks = Template.of(loud.isel(candidate=~loud.on_line), GPS).track(geometry)
    assert np.abs(tracks - [template_of(x, GPS).track(geometry) for x in sources]).max() < 0.3 / T
    assert loud.consistent_snr[loud.on_line] < 5 < loud.consistent_snr[~loud.on_line].min()


def test_glitches_leave_the_mean_at_zero(noise):
    snr = pf.search(d.glitches(noise), (99.9, 100.1), PLACE, methods=FOUR_HOURS).snr
    assert abs(snr.mean()) < 0.15 and abs(snr.std() - 1) < 0.2


def test_stores_workers_and_the_cost_agree_with_a_plain_search(noise, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {
        "sky": pf.SkyPatch(1, 0.5, 0.8),
        "spindown": pf.Range(-3e-9, 0),
        "method": FOUR_HOURS,
    }
    sfts = pf.inject(noise, SOURCE)
    plain = pf.find_candidates(sfts, BAND, keep=3, **options)
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        remote = pf.find_candidates(sfts, BAND, keep=3, store=tmp_path, client=client, **options)
        followed = pf.follow_up(sfts, remote, client=client)
        trials = pf.injection_campaign(
            noise, BAND, [1e-26, 2e-24], 6, seed=1, client=client, **options
        )
    assert remote.identical(plain) and plain.summation == "two_level"
    assert followed.identical(pf.follow_up(sfts, plain))
    assert pf.efficiency(trials).efficiency.values.tolist() == [[0, 1]]
    direct = pf.find_candidates(sfts, BAND, keep=1, summation="direct", **options)
    assert 0.8 < plain.snr[0] / direct.snr[0] < 1.1
    cost = pf.search_cost(sfts, BAND, **options)
    assert cost["templates"] == plain.n_templates and cost["cpu_seconds"] > 0


def test_limits_cover_and_beat_those_from_power(noise):
    n, rng, ratios = 40, np.random.default_rng(0), []
    options = {"sky": pf.SkyPatch(1, 0.5, 0.1), "spindown": pf.Range(-1e-9, 0)}
    for _ in range(n):
        angles, spindown = rng.uniform(-1, 1, 2), rng.uniform(-1e-9, 0)
        source = pf.Source(rng.uniform(*BAND), 1.05, 0.45, 8e-25, *angles, spindown)
        limit = pf.upper_limit(pf.inject(noise, source), BAND, method=FOUR_HOURS, **options)
        ratios.append(limit.h0.item() / source.h0)
    assert np.mean(np.array(ratios) > 1) > 0.95 - 2 * np.sqrt(0.95 * 0.05 / n) and min(ratios) < 1.2
    coherent, power = (pf.upper_limit(noise, BAND, method=x).h0 for x in (FOUR_HOURS, "circular"))
    assert 0.5 < coherent / power < 0.85


def test_the_four_sums_give_back_a_noise_free_signal():
    rng = np.random.default_rng(0)
    gains = rng.standard_normal((30, 2, 5))
    matrix = gains @ gains.transpose(0, 2, 1)
    for cos_iota, psi in [(-0.9, 0.3), (0.2, -0.7), (0.6, 0.1)]:
        plus, cross, cos, sin = (1 + cos_iota**2) / 2, cos_iota, np.cos(2 * psi), np.sin(2 * psi)
        sums = matrix @ [plus * cos + 1j * cross * sin, plus * sin - 1j * cross * cos]
        fit = stokes.StokesFit(matrix, 1e-12 * matrix)(stokes.four_sums(3 * sums[None, None]))
        assert np.allclose(
            np.ravel([fit["h0"], fit["cos_iota"], fit["psi"]]), [3, cos_iota, psi], atol=1e-4
        )


@pytest.mark.parametrize("hours", [4, 24, 170])
def test_simulated_fits_have_errors_that_cover(hours):
    n, method = 500, pf.Coherent(hours * HOUR)
    trials = pf.simulate(RUN, 0.6, [2.5, 6], n, 1, method, estimates="corrected", seed=1).squeeze()
    turn = (trials.psi - trials.injected_psi + np.pi / 4) % (np.pi / 2) - np.pi / 4
    misses = {"h0": trials.h0 - trials.amplitude, "psi": turn}
    misses["cos_iota"] = trials.cos_iota - trials.injected_cos_iota
    for name, miss in misses.items():
        pulls = abs(miss) / trials[f"{name}_error"]
        covered = (pulls < 2).mean("trial")
        assert np.all(covered > 0.92 - 3 * np.sqrt(0.05 / n)), (name, covered.values)
        assert np.all(pulls.median("trial") > 0.3), name


def test_simulated_statistics_are_those_of_a_search(noise):
    fixed = {"cos_iota": SOURCE.cos_iota, "psi": SOURCE.psi, "frequency_mismatch": 0, "ra": 1.0}
    amplitude = 1.2e-24 * np.sqrt(T / RUN.psd)
    trials = pf.simulate(RUN, 0.5, amplitude, 200, 4000, FOUR_HOURS, seed=1, **fixed)
    assert (
        abs(trials.noise_statistic.mean()) < 0.06 and abs(trials.noise_statistic.std() - 1) < 0.06
    )
    sfts = pf.inject(noise, pf.Source(**vars(SOURCE) | {"h0": 1.2e-24}))
    assert abs(trials.statistic.mean() - twin_snr(sfts, 100, 4 * HOUR)) < 3 * trials.statistic.std()


def test_four_hours_lower_h90_by_a_third():
    week, amplitude = pf.Observation.contiguous("H1", 336), np.geomspace(1.7, 4, 8)
    trials = pf.simulate(week, 0, amplitude, 1000, 4000, ["circular", FOUR_HOURS], seed=1)
    circular, coherent = pf.sensitivity(pf.efficiency(trials)).amplitude.values.ravel()
    assert 0.33 < 1 - coherent / circular < 0.42
    figure = pf.plot.psi(trials.sel({"method": ["coherent_4h"]}), amplitude=4)
    assert "noise mean removed" in figure.axes[0].get_title()


def test_lengths_and_windows_that_cannot_work_are_refused(noise):
    with pytest.raises(ValueError, match="length is in seconds"):
        pf.search(noise, BAND, PLACE, methods=pf.Coherent(4))
    with pytest.raises(ValueError, match="rectangular SFTs only"):
        pf.simulate(RUN, 0, 1, methods=FOUR_HOURS, window="hann")
    with pytest.raises(ValueError, match="follow_up"):
        pf.estimate(noise, 100, 1, 0.5, methods=FOUR_HOURS)
