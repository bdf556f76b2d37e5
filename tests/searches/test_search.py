import re
import tracemalloc

import erfa
import numpy as np
import oracle
import pytest
import twins
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

import pftoolkit as pf
from pftoolkit.banks.sky import displaced
from pftoolkit.engine.summation.sliding import PowerTable
from pftoolkit.execution import progress
from pftoolkit.noise.median import running_median
from pftoolkit.noise.spectra import Spectra
from pftoolkit.sft.dataset import SFTs

METHODS = ["stackslide", "linear", "circular", "generalized_1", "generalized_2", "matched"]
SOURCE = pf.Source(100.0, 1.0, 0.4, 2e-24, 0.2, 0.3)
PLACE = [(SOURCE.ra, SOURCE.dec)]


@pytest.fixture(scope="module")
def noise(network):
    return pf.simulate_sfts(network, (99.8, 100.2), seed=1)


@pytest.fixture(scope="module")
def loud(noise):
    return pf.inject(noise, SOURCE)


def with_line(sfts, frequency, power):
    strain = sfts.strain.copy()
    column = int(np.argmin(np.abs(sfts.frequency.values - frequency)))
    own = sfts.detector.values == "H1"
    strain[own, column] += np.sqrt(power * (abs(strain[own]) ** 2).mean("frequency"))
    return sfts.assign(strain=strain)


@given(st.integers(0, 99), st.sampled_from([3, 11, 51]))
def test_running_median_is_scipys_even_with_ties(seed, width):
    values = np.random.default_rng(seed).integers(0, 20, (2, 80)).astype(float)
    inner = slice(width // 2, -(width // 2))
    assert np.array_equal(
        running_median(values, width)[:, inner], ndimage.median_filter(values, (1, width))[:, inner]
    )


def test_noise_matches_lalsuites(noise, tmp_path):
    few = noise.isel(sft=slice(3))
    ours = pf.noise_psd(few).psd.values
    for row, sft in zip(ours, oracle.load_sfts(pf.write_sfts(few, tmp_path)[0]).data, strict=True):
        theirs = oracle.lal.CreateREAL8FrequencySeries(
            "", sft.epoch, 0, 1, oracle.lal.DimensionlessUnit, row.size
        )
        oracle.lalpulsar.SFTtoRngmed(theirs, sft, 101)
        assert row / (theirs.data.data * 2 / 1800) == pytest.approx(1, abs=1e-6)


def test_the_observation_has_the_true_noise(noise, network):
    measured = pf.observation_from_sfts(noise)
    assert np.array_equal(measured.start, network.start)
    assert np.abs(measured.asd / network.asd - 1).max() < 4.5 * 0.5 / np.sqrt(
        noise.sizes["frequency"]
    )


@pytest.mark.parametrize("n_phases", [1, 8])
@pytest.mark.parametrize("doppler", [1.04e-4, -1.04e-4])
def test_a_shared_shift_is_within_three_hundredths_of_a_bin(n_phases, doppler):
    """A table that holds its own frequency returns the frequency that was read."""
    table = PowerTable(1, n_phases, range(1000, 5200))
    table.values[0] = np.arange(4200) + np.arange(n_phases)[:, None] / n_phases
    first, stretch = 1010 + np.linspace(0, 1, 101)[:, None], np.full((101, 1), 1 + doppler)
    read = table.sums(first, stretch, np.ones((1, 101, 1)), 3 * 4096, 3)[0] + 1000.0
    error = np.abs(read - (first + stretch * np.arange(3 * 4096) / 3))
    assert error.max() < 0.5 / n_phases + 0.03


def test_snr_matches_an_exact_twin(loud):
    grid = pf.search(loud, (99.84, 100.16), PLACE, methods=METHODS[:5], psi=0.3).squeeze()
    spectra = Spectra.measure(SFTs.from_dataset(loud), None)
    a, b, track = twins.track_bins(loud, grid.frequency.values, *PLACE[0])
    psd = spectra.level / spectra.level.mean()
    # Linear statistics of unit vectors give the weights.
    weights = twins.statistics(np.diag(psd), psd, a, b, np.full(psd.size, 0.3))
    options = [
        spectra.excess[np.arange(psd.size), np.rint(track + x).astype(int)]
        for x in (-0.03, 0, 0.03)
    ]
    for method, w in weights.items():
        terms = np.array(options) * w / np.linalg.norm(w)
        snr = grid.snr.sel({"method": method}).values
        assert np.all(snr > terms.min(axis=0).sum(axis=1) - 1e-4) and np.all(
            snr < terms.max(axis=0).sum(axis=1) + 1e-4
        )
        assert np.corrcoef(snr, terms[1].sum(axis=1))[0, 1] > 0.98
    single = pf.search(loud, (100, 100), PLACE, methods="circular").snr.item()
    assert single == pytest.approx(
        grid.snr[2].sel(frequency=100, method="nearest").item(), rel=0.03
    )


@pytest.mark.parametrize("n_sfts, width, repeats", [(5000, 1.0, 2), (5000, 0.06, 24), (30, 4.0, 1)])
def test_snr_is_unit_normal_with_estimated_noise(n_sfts, width, repeats):
    rng, values = np.random.default_rng(0), []
    observation = pf.Observation.contiguous(
        "H1", n_sfts, asd=1e-23 * 10 ** rng.uniform(0, 0.3, n_sfts)
    )
    sky = np.column_stack([rng.uniform(0, 6, 12), rng.uniform(-1.2, 1.2, 12)])
    for seed in range(repeats):
        sfts = pf.simulate_sfts(observation, (100, 100.03 + width), seed=seed)
        grid = pf.search(
            sfts, (100.015, 100.015 + width), sky, methods=METHODS, psi=0.1, oversample=1
        )
        values.append(grid.snr.values.reshape(6, -1))
    values = np.hstack(values)
    assert np.abs(values.mean(axis=1)).max() < 0.05 and np.abs(values.std(axis=1) - 1).max() < 0.05


def test_snr_is_unit_normal_under_a_hann_window():
    strain = np.random.default_rng(0).standard_normal(5000 * 4096)
    sfts = pf.sfts_from_strain(
        strain, "H1", 8, (20, 250), start=1e9, sample_rate=512, window="hann", highpass=None
    )
    snr = pf.search(sfts, (21, 249), PLACE, oversample=1).snr
    assert abs(snr.mean()) < 0.05 and abs(snr.std() - 1) < 0.05
    with pytest.raises(ValueError, match=r"'matched' assumes a rectangular.*hann"):
        pf.search(sfts, (21, 22), PLACE, methods="matched")


def test_significance_allows_for_skew_and_for_the_maximum_over_psi():
    sfts = pf.simulate_sfts(pf.Observation.contiguous("H1", 96), (100, 160), seed=2)
    grid = pf.search(
        sfts, (100.1, 159.9), [(1.0, 0.7)], methods=["circular", "linear"], oversample=1
    ).squeeze()
    expected = grid.sizes["frequency"] * stats.norm.sf(3)
    assert ((grid.snr > 3).sum("frequency") > 1.7 * expected).all()
    assert (abs((grid.significance > 3).sum("frequency") - expected) < 4 * np.sqrt(expected)).all()


def test_glitches_are_down_weighted_and_zero_sfts_dropped(loud):
    def snr(sfts):
        return pf.search(sfts, (100, 100), PLACE).snr.item()

    scale = xr.DataArray(np.where(np.arange(300) % 10, 1, 1e3), dims="sft")
    clean = snr(loud.isel(sft=scale == 1))
    assert snr(loud.assign(strain=loud.strain * scale)) == pytest.approx(clean, rel=2e-3)
    with pytest.warns(UserWarning, match="dropped 30 of 300"):
        assert snr(loud.assign(strain=loud.strain * (scale == 1))) == clean
    assert snr(loud.isel(sft=slice(None, None, -1))) == snr(loud)


def test_a_narrow_band_names_the_band_needed(network, noise):
    options = {
        "frequency": (99.99, 100.01),
        "sky": PLACE,
        "spindown": [-2e-8, 0],
        "methods": "matched",
    }
    with pytest.raises(ValueError, match="need the band") as refusal:
        pf.search(noise.sel(frequency=slice(99.99, 100.01)), **options)
    band = tuple(map(float, re.search(r"\((.*), (.*)\) Hz", str(refusal.value)).groups()))
    assert np.isfinite(pf.search(pf.simulate_sfts(network, band), **options).snr).all()


@pytest.mark.parametrize("method", METHODS)
def test_the_first_candidate_is_the_grids_loudest_template(loud, method):
    options = {
        "frequency": (99.99, 100.01),
        "sky": pf.SkyPatch(*PLACE[0], 0.2),
        "spindown": [-1e-9, 0],
    }
    grid = pf.search(loud, methods=method, **options)
    top, best = (
        pf.find_candidates(loud, method=method, **options).isel(candidate=0),
        grid.isel(grid.snr.argmax(...)),
    )
    for name in ("snr", "significance", "frequency", "ra", "dec", "spindown"):
        assert top[name].item() == pytest.approx(best[name].item(), rel=1e-5, abs=0)


def test_each_source_makes_one_candidate():
    # Months of data, so that frequency and sky position can be told apart.
    starts = 1.24e9 + 90000 * np.arange(250)
    observation = pf.Observation.from_timestamps({"H1": starts, "L1": starts}, asd=1.6e-23)
    sources = [SOURCE, pf.Source(100.004, 4.0, -0.8, 1.6e-24)]
    both = pf.simulate_sfts(observation, (99.9, 100.1), sources, seed=1)
    found = pf.find_candidates(both, (99.96, 100.04), keep=10)
    assert found.sizes["candidate"] == 10 and np.all(np.diff(found.snr) <= 0)
    assert found.frequency.values[:2] == pytest.approx([100.004, 100.0], abs=3 / 1800)
    assert found.snr[1] > 10 and found.snr[2] < 7 and not found.on_line[:2].any()
    assert (found.detector_snr[:2] > 4).all()


def test_lines_are_found_flagged_and_vetoed(loud):
    sfts = with_line(loud, 100.03, 8.0)
    lines = pf.find_lines(sfts)
    strongest = lines.isel(line=lines.excess.argmax(...)["line"])
    assert (strongest.detector.item(), strongest.frequency.item()) == ("H1", pytest.approx(100.03))
    found = pf.find_candidates(sfts, (99.98, 100.05), keep=2)
    assert found.on_line.values.tolist() == [True, False]
    assert found.detector_snr[0].sel(detector="L1") < 4
    vetoed = pf.find_candidates(sfts, (99.98, 100.05), keep=2, veto=[(100.03, 100.03)])
    assert vetoed.frequency[0] == found.frequency[1] and vetoed.snr[1] < 7
    limits = pf.upper_limit(sfts, (100.02, 100.1), PLACE, band_width=0.04)
    assert limits.on_line.values.tolist() == [True, False]


def test_noise_has_no_lines(noise):
    assert pf.find_lines(noise).sizes["line"] == 0


def test_memory_does_not_grow_with_the_templates(noise):
    peaks = []
    for mismatch in (0.5, 0.5, 0.12):  # the first call compiles
        tracemalloc.start()
        found = pf.find_candidates(noise, (99.98, 100.02), mismatch=mismatch, keep=5)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1] < 4 * found.n_templates / 2


def test_estimates_are_unbiased_and_their_errors_cover(network):
    source, n = pf.Source(100.0, 1.0, 0.4, 4e-24, 0.3, 0.3), 300
    truth = {
        "a_plus_squared": 16e-48 * 1.09**2 / 4,
        "a_cross_squared": 16e-48 * 0.09,
        "psi": 0.3,
        "h0": 4e-24,
    }
    pulls = []
    for seed in range(n):
        sfts = pf.simulate_sfts(network, (99.92, 100.08), source, seed=seed)
        fit = pf.estimate(sfts, 100.0, *PLACE[0], methods="generalized_2").squeeze()
        pulls.append([float((fit[name] - x) / fit[f"{name}_error"]) for name, x in truth.items()])
    # The signal lifts the running median a little, which the 0.2 allows for.
    assert np.abs(np.mean(pulls, axis=0)).max() < 0.2 + 3 / np.sqrt(n)
    assert np.std(pulls, axis=0) == pytest.approx(1, abs=4 / np.sqrt(2 * n))


def test_the_estimate_honours_a_hann_window_and_doubts_an_unknown_one(tmp_path):
    source = pf.Source(100.0, 1.0, 0.4, 3e-24, 0.0, 0.3, reference_time=1.2e9)
    starts = {"H1": 1.2e9 + 1800 * np.arange(600)}
    sfts = pf.read_sfts(
        oracle.make_fake_data(
            tmp_path, starts, (99.7, 100.3), source, 1e-23, extra=["--SFTWindowType=hann"]
        )
    )
    fit = pf.estimate(sfts, 100.0, *PLACE[0], methods="linear", psi=0.3)
    assert abs(fit.h0 - 3e-24) < 3 * fit.h0_error < 0.1 * 3e-24
    with pytest.warns(UserWarning, match="do not record their window"):
        assert (
            pf.estimate(
                sfts.assign_attrs(window="unknown"), 100.0, *PLACE[0], methods="linear", psi=0.3
            ).h0
            < 0.95 * fit.h0
        )


@pytest.mark.parametrize("sky, n", [(PLACE, 1000), (pf.SkyPatch(*PLACE[0], 0.1), 250)])
def test_upper_limits_cover(sky, n):
    observation, rng = (
        pf.Observation.contiguous(["H1", "L1"], 48, asd={"H1": 1e-23, "L1": 1.5e-23}),
        np.random.default_rng(1),
    )
    h0, covered = 1e-24 * 2 ** rng.uniform(0, 3, n), []
    for seed in range(n):
        place = (
            PLACE[0]
            if sky is PLACE
            else displaced(*PLACE[0], 0.1 * np.sqrt(rng.random()), rng.uniform(0, 2 * np.pi))
        )
        source = pf.Source(
            rng.uniform(100, 100.005),
            *place,
            h0[seed],
            rng.uniform(-1, 1),
            rng.uniform(-1, 1) * np.pi / 4,
        )
        sfts = pf.simulate_sfts(observation, (99.95, 100.05), source, seed=seed)
        limit = pf.upper_limit(sfts, (100, 100.005), sky)
        covered.append([limit.h0.item() > h0[seed], limit.h0_worst_case.item() > h0[seed]])
    average, worst = np.mean(covered, axis=0)
    print(f"coverage over {n} injections: {average:.3f}, worst case {worst:.3f}")
    assert 0.95 - 2 * np.sqrt(0.95 * 0.05 / n) < average <= worst
    if sky is PLACE:
        assert average < 0.99  # and not by being uselessly high


def test_the_worst_case_limit_covers_linear_polarization_at_the_worst_angle():
    observation, n = pf.Observation.contiguous("H1", 96, asd=1e-23), 200
    angles = np.linspace(-np.pi / 4, np.pi / 4, 33)
    plus = twins.patterns_squared(*twins.geometry(observation, 1.0, 0.0)[:2], angles)[0]
    source = pf.Source(100 + 1.25 / 1800, 1.0, 0.0, 4e-24, 0.0, angles[plus.sum(axis=1).argmin()])
    limits = [
        pf.upper_limit(
            pf.simulate_sfts(observation, (99.95, 100.05), source, seed=i),
            (100, 100.005),
            [(1.0, 0.0)],
        )
        for i in range(n)
    ]
    assert np.mean([x.h0_worst_case.item() > 4e-24 for x in limits]) > 0.95 - 2 * np.sqrt(
        0.95 * 0.05 / n
    )
    assert np.mean([x.h0.item() > 4e-24 for x in limits]) < 0.5


def test_pulsar3(shared):
    sfts = pf.read_sfts(shared / "data/*pulsar3*.sft")
    frequency, place = 108.8571594, (3.113188712, -0.583578803)
    top = pf.find_candidates(sfts, (108.85, 108.865), "all").isel(candidate=0)
    assert abs(top.frequency - frequency) < 2 / 1800 and not top.on_line
    assert erfa.seps(top.ra.item(), top.dec.item(), *place) < 0.1
    assert pf.search(sfts, (frequency, frequency), [place]).snr.item() >= 21
    fit = pf.estimate(sfts, frequency, *place).sel({"method": "generalized_2"})
    assert abs(fit.psi - 0.444) < 0.06 and abs(np.sqrt(fit.a_plus_squared) / 4.14e-25 - 1) < 0.15
    assert pf.upper_limit(sfts, (108.855, 108.86), [place]).h0_worst_case > 8.226e-25


def test_a_makefakedata_source_in_real_gaps_is_recovered(shared, tmp_path):
    run = pf.Observation.from_segments(
        {x: shared / f"data/segments/o3a_{x}_times.dat" for x in ("H1", "L1")}
    )
    starts = {x: run.start[run.detector == x][::8] for x in ("H1", "L1")}
    source = pf.Source(60.0123, 4.2, 0.7, 1.2e-24, 0.15, -0.5, -2e-9, 1_245_000_000)
    sfts = pf.read_sfts(oracle.make_fake_data(tmp_path, starts, (59.8, 60.2), source, asd=1e-23))
    epoch = {"reference_time": source.reference_time}
    top = pf.find_candidates(sfts, (60.0, 60.025), spindown=-1e-9 * np.arange(5), **epoch).isel(
        candidate=0
    )
    assert abs(top.frequency - source.frequency) < 2 / 1800 and top.spindown == pytest.approx(
        -2e-9, abs=1e-12
    )
    assert (
        erfa.seps(top.ra.item(), top.dec.item(), 4.2, 0.7) < 0.1 and (top.detector_snr > 10).all()
    )
    fit = pf.estimate(sfts, source.frequency, 4.2, 0.7, -2e-9, **epoch).sel(
        {"method": "generalized_2"}
    )
    assert (
        abs(fit.psi + 0.5) < 0.06
        and abs(np.sqrt(fit.a_plus_squared) / (0.6e-24 * 1.0225) - 1) < 0.15
    )


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"sky": [(0, 45)]}, "degrees"),
        ({"sky": "everywhere"}, "sky"),
        ({"sky": []}, "empty"),
        ({"frequency": 100}, r"\(low, high\)"),
        ({"methods": ["optimal"]}, "'optimal' cannot run in a search: its likelihood"),
        ({"psi": 0.1}, "psi is used by"),
        ({"mismatch": 0.3}, "mismatch spaces a grid"),
        ({"spindown": np.nan}, "spindown must be finite"),
        ({"median_bins": 50}, "odd"),
        ({"veto": [(2, 1)]}, "veto"),
        ({"sky": "all", "mismatch": 0.01, "oversample": 500}, "find_candidates"),
        ({"sky": "all", "mismatch": 1e-5}, "sky positions, and the limit is"),
        ({"sfts": np.ones(3)}, "Dataset from read_sfts"),
    ],
)
def test_bad_input(noise, change, cause):
    with pytest.raises(ValueError, match=cause):
        pf.search(**{"sfts": noise, "frequency": (100, 100.01), "sky": PLACE} | change)


def test_progress_false_silences_every_stage(noise, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_SILENT_SECONDS", 0)
    pf.search(noise, (99.85, 100.15), PLACE, methods="matched", progress=False)
    pf.find_candidates(noise, (99.85, 100.15), PLACE, keep=1, progress=False)
    pf.upper_limit(noise, (99.85, 100.15), PLACE, progress=False)
    assert capsys.readouterr().err == ""
    pf.search(noise, (99.85, 100.15), PLACE, methods="matched")
    assert {"noise", "recombining"} <= set(re.findall(r"(\w+):", capsys.readouterr().err))
