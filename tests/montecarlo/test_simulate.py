import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pftoolkit as pf
from helpers import twins
from helpers.batches import LOSS_FREE, batch_of, power_of
from helpers.project import FIXTURES
from pftoolkit.methods import fits
from pftoolkit.methods.fits import fit_trials
from pftoolkit.methods.sums import Patterns, polarization_axis


def test_efficiencies_match_the_independent_program(shared):
    table, n_trials = pd.read_csv(shared / "expected_efficiency.csv"), 60000
    for (n_sfts, degrees), rows in table.groupby(["n_sfts", "declination_deg"]):
        observation = pf.Observation.contiguous("H1", n_sfts)
        trials = pf.simulate(
            observation,
            np.radians(degrees),
            rows.amplitude,
            n_trials,
            600000,
            seed=1,
            estimates=None,
        )
        curves = pf.efficiency(trials, confidence=0.9999).squeeze()
        # The table has the same trial counts, and is rounded to 0.001.
        margin = np.sqrt(2) * (curves.efficiency_upper - curves.efficiency_lower) / 2 + 0.0005
        assert (abs(curves.efficiency - rows[curves.method.values].values.T) < margin).all()


@pytest.mark.parametrize("amplitude", [0, 3])
def test_statistics_are_distributed_like_the_numpy_twins(network, amplitude):
    trials = pf.simulate(network, -0.4, amplitude, 20000, 20000, ra=1.0, seed=2).squeeze()
    twin = twins.simulate_cell(
        network, twins.geometry(network, 1.0, -0.4), amplitude, 20000, np.random.default_rng(2)
    )
    found = trials.statistic if amplitude else trials.noise_statistic
    for method, values in twin.items():
        assert stats.ks_2samp(found.sel({"method": method}), values).pvalue > 1e-3


def test_statistics_are_distributed_like_those_from_full_bands(trial_count):
    observation, rng = pf.Observation.contiguous("H1", 48), np.random.default_rng(3)
    n = trial_count(400, 1200)
    amplitude, (a, b, shift) = 6.0, twins.geometry(observation, 0.0, 0.5)
    trials = pf.simulate(observation, 0.5, amplitude, 40000, 10, seed=3).squeeze()
    psi, power = rng.uniform(-np.pi / 4, np.pi / 4, n), np.empty((n, 48))
    for i in range(n):
        template = 100 + rng.uniform(-0.5, 0.5) / 1800
        frequency = template + rng.uniform(-0.5, 0.5) / 1800
        source = pf.Source(
            frequency, 0.0, 0.5, amplitude / np.sqrt(1800), rng.uniform(-1, 1), psi[i]
        )
        sfts = pf.simulate_sfts(observation, (99.985, 100.015), [source], seed=i)
        column = np.rint((template * (1 + shift) - sfts.frequency.values[0]) * 1800).astype(int)
        power[i] = 2 * np.abs(sfts.strain.values[np.arange(48), column]) ** 2 / 1800
    full = twins.statistics(power, np.ones(48), a, b, psi + rng.uniform(-np.pi / 16, np.pi / 16, n))
    for method, values in full.items():
        assert stats.ks_2samp(trials.statistic.sel({"method": method}), values).pvalue > 1e-3


def test_mean_signal_power_is_within_one_percent_of_full_bands(week):
    source = pf.Source(100.0, 0.0, 0.5, 1e3 / np.sqrt(1800), 0.3, 0.2)
    sfts = pf.simulate_sfts(week, (99.9, 100.1), [source], noise=False)
    total = float(2 * (abs(sfts.strain) ** 2).sum() / 1800)
    fused = pf.simulate(
        week, 0.5, 1e3, 50, 1, "stackslide", seed=1, cos_iota=0.3, psi=0.2, **LOSS_FREE
    )
    assert float(fused.statistic.mean()) == pytest.approx(total, rel=0.01)


def test_noise_has_exponential_tails():
    n = 20_000_000
    noise = pf.simulate(
        pf.Observation.contiguous("H1", 1), 0, 0, 1, n, "stackslide", seed=4, estimates=None
    )
    edges = np.r_[0:14, np.inf]
    counts = np.histogram(noise.noise_statistic.values, edges - 1e-7)[0]
    assert stats.chisquare(counts, -n * np.diff(np.exp(-edges))).pvalue > 1e-3


def test_a_signal_bin_is_noncentral_chi_squared():
    observation = pf.Observation.contiguous("H1", 1)
    setup, batch = batch_of(observation, 4.0, 200000, cos_iota=1.0, **LOSS_FREE)
    signal_power = 32 * setup.patterns.intensity_response[0]
    assert (
        stats.kstest(2 * power_of(batch, 1)[:, 0], stats.ncx2(2, 2 * signal_power).cdf).pvalue
        > 1e-3
    )


def test_noise_is_independent_between_sfts_trials_cells_and_seeds(week):
    power = power_of(batch_of(week, 0.0, 20000)[1], 336)
    z = np.corrcoef(power.T)[np.triu_indices(336, 1)] * np.sqrt(20000)
    assert stats.kstest(z, "norm").pvalue > 1e-3 and np.abs(z).max() < 5.5
    n, rows = 50000, []
    for seed in (1, 2):
        trials = pf.simulate(week, [0, 0.1], [0, 1e-9], n + 2, n + 2, "stackslide", seed=seed)
        rows += [*trials.statistic.values.reshape(4, -1), *trials.noise_statistic.values[0]]
        rows += [
            trials[f"injected_{x}"].values[0, 0] for x in ("psi", "cos_iota", "frequency_offset")
        ]
    lagged = [row[lag : n + lag] for row in rows for lag in range(3)]
    assert np.abs(np.corrcoef(lagged) - np.eye(len(lagged))).max() < 5 / np.sqrt(n)


@pytest.mark.parametrize("amplitude", [0.0, 3.0])
def test_float32_sums_stay_accurate_at_20000_sfts(amplitude):
    setup, batch = batch_of(pf.Observation.contiguous("H1", 20000), amplitude, 50)
    exact = setup.patterns.sums(power_of(batch, 20000) - 1)
    sigma = np.sqrt(np.diag(setup.patterns.normal))[:, None]
    assert np.abs((batch.excess[:3] - exact) / sigma).max() < 1e-4


def test_the_middle_bin_is_the_one_that_the_power_methods_see(week):
    _, batch = batch_of(week, 3.0, 20, frequency_mismatch=1.5)
    middle = batch.map_bins(lambda bins, *_: (bins[:, :, 2, :336] ** 2).sum(axis=(1, 2)), 5)
    assert middle == pytest.approx(batch.excess[3] + 336, rel=2e-5)


def test_results_ignore_threads_and_the_rest_of_the_grid(week):
    whole = pf.simulate(week, [0.0, 0.5], [1, 2, 3], 9000, 20000, seed=5)
    threads = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        xr.testing.assert_identical(
            whole, pf.simulate(week, [0.0, 0.5], [1, 2, 3], 9000, 20000, seed=5)
        )
    finally:
        numba.set_num_threads(threads)
    part = pf.simulate(week, 0.5, [3, 2], 77, 131, ["generalized_2", "linear"], seed=5)
    cut = whole.sel({x: part[x] for x in ("method", "declination", "amplitude")})
    xr.testing.assert_equal(part, cut.isel(trial=slice(77), noise_trial=slice(131)))


@pytest.mark.parametrize("kind", list(fits.FitKind))
def test_the_kernels_fits_are_those_of_numpy(kind):
    rng = np.random.default_rng(1)
    patterns = Patterns(*rng.standard_normal((2, 30)), noise=np.ones(30))
    y = rng.standard_normal((3, 37))
    axis = polarization_axis(rng.uniform(-1, 1, 37))
    fit, *amplitudes = fit_trials(kind, patterns, y, axis)
    plain = fits.solve(kind, y, patterns.normal, axis)
    expected = np.broadcast_arrays(*plain, *fits.squared_amplitudes(kind, plain, axis))
    np.testing.assert_allclose([*fit, *amplitudes], expected, atol=1e-13)


def test_seeds_keep_the_first_releases_results():
    """The fixture was saved by that release, from this call."""
    stored = pf.load(FIXTURES / "format1_every_method.nc")
    methods = stored["method"].values.tolist()
    now = pf.simulate(pf.Observation.contiguous("H1", 100), 0.5, [1, 5], 6, 6, methods, seed=7)
    xr.testing.assert_allclose(now, stored, rtol=1e-4, atol=1e-4)


def test_calls_from_several_python_threads(week):
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: pf.simulate(week, 0, 1, seed=1), range(8)))
    assert all(result.identical(results[0]) for result in results)


def test_a_drawn_seed_is_recorded(week):
    first, second = (pf.simulate(week, 0, 1, 10, 10) for _ in range(2))
    assert first.seed != second.seed
    xr.testing.assert_identical(first, pf.simulate(week, 0, 1, 10, 10, seed=first.seed))


def test_supplied_orientations_and_loud_signals_come_back(network):
    cos_iota, psi = np.linspace(0, 0.8, 9000), np.linspace(-0.7, 0.7, 9000)
    trials = pf.simulate(
        network, 0.4, 1e4, 9000, 1, "generalized_2", seed=1, cos_iota=cos_iota, psi=psi, **LOSS_FREE
    ).squeeze()
    assert np.array_equal(trials.injected_cos_iota, cos_iota) and np.array_equal(
        trials.template_psi, psi
    )
    assert trials.a_plus_squared.values == pytest.approx(1e8 * (1 + cos_iota**2) ** 2 / 4, rel=2e-3)
    assert trials.psi.values == pytest.approx(psi, abs=0.01)


def test_mismatches_have_the_widths_asked_for(week):
    trials = pf.simulate(
        week, 0, 1, 5000, 1, seed=1, frequency_mismatch=1.2, psi_mismatch=0.05
    ).squeeze()
    for values, width in [
        (trials.injected_frequency_offset, 1.2),
        (trials.template_psi - trials.injected_psi, 0.05),
    ]:
        assert stats.kstest(values, stats.uniform(-width, 2 * width).cdf).pvalue > 1e-3


@pytest.mark.parametrize("population, slack", [(LOSS_FREE, 0.0), ({"psi_mismatch": 0}, 0.02)])
def test_corrected_estimates_are_unbiased_and_their_errors_cover(week, population, slack):
    """With an unknown frequency offset the bin loss is not normal, which costs `slack`."""
    n, methods = 4000, ["generalized_1", "generalized_2"]
    trials = pf.simulate(
        week, 0.8, 8, n, 1, methods, seed=6, cos_iota=0.3, estimates="corrected", **population
    ).squeeze()
    truth = {
        "a_plus_squared": trials.injected_a_plus_squared,
        "a_cross_squared": trials.injected_a_cross_squared,
        "h0": 8,
        "abs_cos_iota": 0.3,
    }
    for name, value in truth.items():
        miss = trials[name] - value
        assert (abs(miss.mean("trial")) < 0.15 * miss.std("trial")).all()
        covered = (abs(miss) < 1.96 * trials[f"{name}_error"]).mean("trial")
        low, high = 0.95 - slack - 4 * np.sqrt(0.05 / n), 0.99 + slack
        assert ((covered > low) & (covered < high)).all(), (name, covered.values)
    miss = (trials.psi[1] - trials.injected_psi + np.pi / 4) % (np.pi / 2) - np.pi / 4
    assert float((abs(miss) < 1.96 * trials.psi_error[1]).mean()) == pytest.approx(
        0.95, abs=4 * np.sqrt(0.05 / n)
    )


@pytest.mark.parametrize("estimates", ["raw", "corrected"])
def test_the_physical_option_changes_only_unphysical_fits(estimates):
    short = pf.Observation.contiguous("H1", 12)
    free, held = (
        pf.simulate(short, 0, 1, 2000, 1000, seed=1, estimates=estimates, physical=x).isel(
            {"method": slice(1, None)}
        )
        for x in (False, True)
    )
    inside = (free.a_plus_squared >= 0) & (free.a_cross_squared >= 0)
    assert (
        not inside.all() and (held.a_cross_squared >= 0).all() and (held.a_plus_squared >= 0).all()
    )
    xr.testing.assert_allclose(
        free.a_plus_squared.where(inside), held.a_plus_squared.where(inside), atol=1e-5
    )
    assert np.isfinite(pf.efficiency(held, threshold="per_template").efficiency).all()


def test_memory_does_not_grow_with_trials_times_sfts():
    observation = pf.Observation.contiguous("H1", 10000)
    pf.simulate(observation, 0, 1, 1, 1)
    tracemalloc.start()
    trials = pf.simulate(observation, 0, 1, 10000, 10000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < trials.nbytes + 1e7  # a float32 for each SFT and trial would be 8e8


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_a_long_run_shows_progress_and_stops_on_ctrl_c():
    code = (
        "import signal, pftoolkit as pf; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "pf.simulate(pf.Observation.contiguous('H1', 50000), 0, 1, 10**7, 1, 'circular')"
    )
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE) as process:
        try:
            # The bar is the first to start a line with a return. A library may warn before it.
            assert b"\r" in iter(lambda: process.stderr.read(1), b"")
            assert b"simulate:" in process.stderr.read(20)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"declination": 45}, "degrees"),
        ({"declination": []}, "declination is empty"),
        ({"amplitude": [1, np.nan]}, "amplitude must be finite"),
        ({"amplitude": -1}, "amplitude must be zero or positive"),
        ({"amplitude": [1, 1]}, "repeats"),
        ({"n_trials": 0}, "n_trials"),
        ({"n_trials": 2.5}, "n_trials"),
        ({"n_trials": 10**12}, "memory.*store="),
        ({"methods": ["hough"]}, "unknown method 'hough'.*generalized_2"),
        ({"methods": []}, "methods is empty"),
        ({"methods": ["linear", "linear"]}, "twice"),
        ({"frequency": 0}, "frequency must be positive"),
        ({"seed": -1}, "seed"),
        ({"cos_iota": 2}, "cos_iota"),
        ({"psi": [[0.1, 0.2]]}, "flat list"),
        ({"cos_iota": stats.norm(0, 0.5)}, "distribution of cos_iota must be between -1 and 1"),
        ({"psi": stats.beta}, "psi must be one distribution with its parameters set"),
        ({"estimates": "best"}, "estimates"),
        ({"physical": True, "methods": "stackslide"}, "physical"),
        ({"client": "localhost"}, "client"),
        ({"observation": "H1"}, "Observation"),
    ],
)
def test_bad_input(week, change, cause):
    with pytest.raises(ValueError, match=cause):
        pf.simulate(**{"observation": week, "declination": 0, "amplitude": 1} | change)


@pytest.mark.parametrize("amplitude", [2, 4, 16])
def test_errors_cover_over_the_whole_population(week, amplitude):
    """Nearly circular signals, whose polarized part is mostly noise, are the hard case."""
    trials = pf.simulate(
        week, 0.8, amplitude, 4000, 1, "generalized_2", seed=6, estimates="corrected"
    ).squeeze()
    misses = {
        "a_plus_squared": trials.a_plus_squared - trials.injected_a_plus_squared,
        "a_cross_squared": trials.a_cross_squared - trials.injected_a_cross_squared,
        "h0": trials.h0 - amplitude,
        "abs_cos_iota": trials.abs_cos_iota - abs(trials.injected_cos_iota),
        "psi": (trials.psi - trials.injected_psi + np.pi / 4) % (np.pi / 2) - np.pi / 4,
    }
    covered = {
        name: float((abs(x) < 2 * trials[f"{name}_error"]).mean()) for name, x in misses.items()
    }
    print(covered)
    assert min(covered.values()) > 0.88


@pytest.mark.parametrize(
    "amplitude, too_high, within_two_errors", [(4, 1.51, 0.86), (16, 1.34, 0.945)]
)
def test_the_h0_of_a_face_on_source_is_as_biased_as_the_manual_says(
    week, amplitude, too_high, within_two_errors
):
    n, methods = 4000, ["generalized_2", "circular"]
    options = {"seed": 2, "cos_iota": 1, "estimates": "corrected"}
    trials = pf.simulate(week, np.pi / 4, amplitude, n, 1, methods, **options).squeeze()
    ratio = trials.h0 / amplitude
    margin = 0.005 + 4 * ratio.std("trial") / np.sqrt(n)
    assert (abs(ratio.mean("trial") - [too_high, 1]) < margin).all()
    covered = (abs(trials.h0 - amplitude) < 2 * trials.h0_error).mean("trial").values
    assert covered == pytest.approx([within_two_errors, 0.97], abs=4 * np.sqrt(0.12 / n))
