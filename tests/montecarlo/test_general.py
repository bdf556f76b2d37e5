"""The general path: against the tuned kernel, a NumPy twin, and whole SFTs that are searched."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pftoolkit as pf
from helpers import disturbances, ideas, twins
from helpers.batches import LOSS_FREE
from helpers.timing import threads
from pftoolkit.data.sft.source import template_of
from pftoolkit.data.sft.windows import RECTANGULAR
from pftoolkit.methods.base import TrialSetup
from pftoolkit.methods.population import Population
from pftoolkit.methods.registry import BUILT_IN
from pftoolkit.montecarlo import simulation
from pftoolkit.montecarlo.draws import Cell
from pftoolkit.montecarlo.general import GeneralBatch
from pftoolkit.montecarlo.variations import NAMES, Variations

RUN = pf.Observation.contiguous("H1", 96, asd=np.tile([1, 1.5, 1], 32))
OWN = pf.Statistic("own", lambda p, f_plus, f_cross, noise: np.sum(f_plus**2 / noise * p))
EVERY_METHOD = [*BUILT_IN, pf.Coherent(7200), ideas.CLIPPED, OWN]


@pytest.mark.parametrize("window", ["rectangular", "hann"])
@pytest.mark.parametrize(
    "idle", [{"noise": ideas.unchanged}, {"envelope": lambda t, rng: 1, "wander": lambda t, rng: 0}]
)
def test_it_gives_the_tuned_kernels_trials(network, idle, window):
    methods = EVERY_METHOD if window == "rectangular" else None
    arguments = (network, [0.0, 0.9], [0.5, 3, 100], 40, 40, methods)
    options = {"seed": 1, "window": window, "frequency_mismatch": 1.2, "keep_data": True}
    tuned, general = (pf.simulate(*arguments, **options | x) for x in ({}, idle))
    for name in ("statistic", "noise_statistic", "power", "noise_power", "a_plus_squared"):
        size = abs(tuned[name]).mean("noise_trial" if "noise" in name else "trial")
        assert (abs(general[name] - tuned[name]) / size).max() < 2e-3, name


@pytest.mark.parametrize(
    "options",
    [
        {"noise": ideas.glitchy},
        {"noise": ideas.heavy_tails},
        {"median_bins": 11},
        {"median_bins": 11, "noise": ideas.half_loud},
        {"envelope": ideas.transient},
        {"wander": ideas.random_walk},
        {"sky_mismatch": 0.6, "frequency": 1000},
        {"spindown_mismatch": 1e-8},
    ],
    ids=lambda options: " ".join(options),
)
def test_each_option_agrees_with_its_twin(options):
    n, rng, methods = 6000, np.random.default_rng(1), ["stackslide", "circular"]
    trials = pf.simulate(RUN, 0.3, 3, 4 * n, 4 * n, methods, seed=1, **options)
    plain = pf.simulate(RUN, 0.3, 3, 4 * n, 4 * n, methods, seed=1)
    ours, paper = (pf.efficiency(x, 0.1, confidence=0.9999).squeeze() for x in (trials, plain))
    noise, signal = (twins.varied_cell(RUN, 0.3, x, n, rng, **options) for x in (0, 3))
    twin = [np.mean(signal[name] > np.quantile(noise[name], 0.9)) for name in methods]
    # The twin has a quarter of our trials.
    margin = np.sqrt(5) * (ours.efficiency_upper - ours.efficiency_lower) / 2
    assert (abs(ours.efficiency - twin) < margin).all()
    assert (paper.efficiency - ours.efficiency > margin).all()


def test_the_table_of_other_bins_gives_what_making_them_does():
    arguments = (RUN, 0.3, 4, 3000, 3000, "circular")
    options = {"median_bins": 21, "keep_data": True}
    quick = pf.simulate(*arguments, seed=1, **options)
    slow = pf.simulate(*arguments, seed=2, noise=ideas.unchanged, **options)
    for name in ("statistic", "noise_statistic", "power", "noise_power"):
        assert stats.ks_2samp(quick[name].values.ravel(), slow[name].values.ravel()).pvalue > 1e-3
    assert quick.noise_power.mean() == pytest.approx(1, abs=4 * 1.2 / np.sqrt(3000 * 96))


def test_every_method_weighs_loud_sfts_down_as_if_it_knew_them():
    """With known levels, the amplitude's unit is their harmonic mean."""
    is_loud = np.arange(96) % 3 > 0
    factor = np.where(is_loud, 10, 1)
    known, assumed = (pf.Observation.contiguous("H1", 96, asd=x) for x in (factor, 1))
    methods = [x for x in EVERY_METHOD if x != "optimal"] + [pf.Optimal(nodes=(3, 4, 3))]
    options = {"declination": 0.3, "n_trials": 600, "n_noise_trials": 900, "methods": methods}
    options |= {"h0": 0.1, "seed": 1, "estimates": "corrected", "physical": True, "psi": 0.2}
    told = pf.simulate(known, **options)
    found = pf.simulate(
        assumed, **options, noise=lambda bins, rng: bins * factor[:, None], median_bins=51
    )
    gap = pf.efficiency(told, 0.1).efficiency.values - pf.efficiency(found, 0.1).efficiency.values
    assert np.abs(gap).max() < 0.03 + 4 * np.sqrt(0.5 / 600) / 2
    ours, known = ((x.a_plus_squared + x.a_cross_squared).mean("trial") for x in (found, told))
    assert np.nanmax(np.abs(ours.values / known.values - 1)) < 0.15  # the two samples differ by 4 %


def test_per_template_thresholds_hold_in_other_noise(week):
    options = {"seed": 1, "estimates": None, "noise": lambda bins, rng: 2 * bins}
    louder = pf.simulate(week, 0, [0, 6], 20000, 20000, **options)
    curves = pf.efficiency(louder, threshold="per_template", confidence=0.9999)
    expected = pf.predict_efficiency(week, 0, [0, 3], threshold="per_template").efficiency.values
    assert ((curves.efficiency_lower < expected) & (expected < curves.efficiency_upper)).all()


@pytest.mark.parametrize(
    "options",
    [
        {"envelope": ideas.decay},
        {"wander": ideas.swing},
        {"sky_mismatch": 0.3, "spindown_mismatch": 3e-9},
    ],
    ids=["envelope", "wander", "mismatch"],
)
def test_a_loud_trial_has_the_complex_bins_of_whole_sfts(options):
    run = pf.Observation.from_timestamps({"H1": RUN.start[:80], "L1": RUN.start[30:]})
    functions = {name: x for name, x in options.items() if callable(x)}
    given = dict.fromkeys(NAMES) | {"sky_mismatch": 0, "spindown_mismatch": 0} | options
    setup = TrialSetup.at(run, 100, 0, 0.5, Population.checked())
    varied = Variations.checked(run, RECTANGULAR, given)
    batch = GeneralBatch(setup, varied, 5, Cell(np.uint64(7), 1e4, 3), range(3))
    for i in range(3):
        truth = {name.removeprefix("injected_"): x[i] for name, x in batch.truth.items()}
        template = 100 + float(batch._template_offset[i]) / 1800
        source = pf.Source(
            template + truth["frequency_offset"] / 1800,
            *(truth.get("ra", 0), truth.get("dec", 0.5), 1e4 / np.sqrt(1800)),
            *(truth["cos_iota"], truth["psi"], truth.get("spindown", 0)),
        )
        strain = pf.simulate_sfts(run, (99.9, 100.1), source, noise=False, **functions).strain
        track = template_of(pf.Source(template, 0, 0.5, 0), run.start.min())
        nearest = np.rint(track.track(setup.geometry) * 1800).astype(int)
        columns = nearest + np.arange(-2, 3)[:, None] - round(99.9 * 1800)
        whole = strain.values[np.arange(len(run)), columns] / np.sqrt(900)
        whole *= np.exp(-2j * np.pi * track.cycles(setup.geometry)) * (-1.0) ** nearest

        # They differ by one phase, and by what changes within an SFT.
        ours = batch._bins[i]
        overlap = abs(np.vdot(ours, whole)) / np.linalg.norm(ours) / np.linalg.norm(whole)
        assert overlap > 0.99
        assert np.linalg.norm(ours) == pytest.approx(np.linalg.norm(whole), rel=0.005)


@pytest.mark.parametrize(
    "options",
    [{"envelope": ideas.decay}, {"wander": ideas.swing}, {"sky_mismatch": 0.6}],
    ids=lambda options: " ".join(options),
)
def test_snrs_are_distributed_like_those_of_a_search(options, trial_count):
    n, rng = trial_count(60, 600), np.random.default_rng(2)
    functions = {name: x for name, x in options.items() if callable(x)}
    trials = pf.simulate(RUN, 0.5, 5, 4000, 1, "circular", 300, seed=1, cos_iota=0.6, **options)
    trials = trials.squeeze()
    expected = (trials.statistic - trials.null_mean[0]) / trials.null_std[0]
    found = []
    for i in range(n):
        trial = trials.isel(trial=i)
        place = [float(trial.get(f"injected_{x}", y)) for x, y in [("ra", 0), ("dec", 0.5)]]
        template = 300 + rng.uniform(-0.5, 0.5) / 1800
        frequency = template + trial.injected_frequency_offset.item() / 1800
        h0 = 5 * np.sqrt(RUN.psd / 1800)
        source = pf.Source(frequency, *place, h0, 0.6, trial.injected_psi.item())
        sfts = pf.simulate_sfts(RUN, (299.8, 300.2), source, seed=i, **functions)
        found.append(pf.search(sfts, (template, template), [(0, 0.5)]).snr.item())
    # The search's estimate of the noise costs it up to 4 %.
    error = 4 * expected.std() / np.sqrt(n)
    assert 0.96 * expected.mean() - error < np.mean(found) < expected.mean() + error


def test_the_template_is_the_loudest_of_a_banks_frequencies():
    """The position's error alone would put the track several bins off."""
    options = {"seed": 1, "frequency_mismatch": 0, "sky_mismatch": 0.1, "cos_iota": 1}
    trials = pf.simulate(RUN, 0.5, 1, 4, 1, "circular", 1000, **options).squeeze()
    assert abs(trials.injected_frequency_offset).max() > 5
    for i in range(4):
        trial = trials.isel(trial=i)
        frequency = 1000 + trial.injected_frequency_offset.item() / 1800
        source = pf.Source(frequency, trial.injected_ra.item(), trial.injected_dec.item(), 0.3)
        sfts = pf.simulate_sfts(RUN, (999.8, 1000.2), source, seed=i)
        snr = pf.search(sfts, (999.98, 1000.02), [(0, 0.5)], oversample=8).snr
        assert snr.idxmax("frequency").item() == pytest.approx(1000, abs=0.4 / 1800)


def test_a_source_is_the_same_in_every_detector():
    run = pf.Observation.from_timestamps({"H1": RUN.start[:60], "L1": RUN.start[40:]})
    seen = []

    def flicker(t, rng):
        seen.append(t)
        return rng.random(t.shape) < 0.5

    options = {"seed": 1, "keep_data": True, "cos_iota": 1, "envelope": flicker, **LOSS_FREE}
    is_on = pf.simulate(run, 1.2, 1e3, 9, 1, **options).power.squeeze().values > 100
    assert np.array_equal(is_on[:, 40:60], is_on[:, 60:80]) and 0.4 < is_on.mean() < 0.6
    assert np.array_equal(seen[-1][0], np.sort(run.start) - run.start.min() + 900)


@pytest.mark.parametrize("median_bins", [None, 31])
def test_real_sfts_bring_their_own_noise(median_bins):
    """One detector has heavy tails. A search's own power says how heavy they are."""
    run = pf.Observation.contiguous(["H1", "L1"], 48)
    sfts = pf.simulate_sfts(run, (99.5, 100.5), seed=1)
    strain = sfts.strain.values.copy()
    strain[:48] = ideas.heavy_tails(strain[:48], np.random.default_rng(1))
    sfts = disturbances.with_strain(sfts, strain)
    sources = [pf.Source(f, 0, 0, 0) for f in np.linspace(99.7, 100.3, 40)]
    read = xr.concat([pf.along_track(sfts, x, median_bins=median_bins).power for x in sources], "f")

    options = {"seed": 1, "keep_data": True, "median_bins": median_bins, "noise": sfts}
    for observation in (run, pf.Observation.contiguous(["H1", "L1"], 48, start=1e9)):
        drawn = pf.simulate(observation, 0, 1, 1, 400, **options).noise_power.squeeze()
        h1, l1 = drawn.values[:, :48].ravel(), drawn.values[:, 48:].ravel()
        assert stats.ks_2samp(l1, read.values[:, 48:].ravel()).pvalue > 1e-3
        shapes = (x / np.median(x) for x in (h1, read.values[:, :48].ravel()))
        assert stats.ks_2samp(*shapes).pvalue > 1e-3
        assert np.mean(h1 > 8) > 5 * np.mean(l1 > 8)


def test_real_sfts_of_gaussian_noise_leave_a_coherent_sum_alone():
    sfts = pf.simulate_sfts(RUN, (100, 100.02), seed=1)
    snr = pf.simulate(RUN, 0, 0, 1, 2000, pf.Coherent(86400), seed=1, noise=sfts, **LOSS_FREE)
    assert snr.noise_statistic.mean() == pytest.approx(0, abs=4 / np.sqrt(2000))
    assert snr.noise_statistic.std() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("options", [{}, {"median_bins": 11, "noise": ideas.glitchy}])
def test_kept_data_give_the_papers_statistics_again(network, options):
    data = pf.simulate(network, [0.1, 0.8], [1, 3], 50, 1000, seed=1, keep_data=True, **options)
    assert data.power.dims == ("declination", "amplitude", "trial", "sft")
    own = xr.Dataset()
    for prefix in ("", "noise_"):
        weights = (data.a**2 + data.b**2) / data[f"{prefix}relative_psd"]
        circular = 4 * (weights * data[f"{prefix}power"]).sum("sft") / (weights**2).sum("sft")
        own[f"{prefix}statistic"] = circular
    expected = data.sel({"method": "circular"})
    np.testing.assert_allclose(
        own.statistic.transpose(*expected.statistic.dims), expected.statistic, 1e-5
    )
    assert np.array_equal(pf.efficiency(own).efficiency, pf.efficiency(expected).efficiency[0])
    without = pf.simulate(network, [0.1, 0.8], [1, 3], 50, 1000, seed=1, **options)
    assert without.statistic.equals(data.statistic)


OPTIONS = {
    "noise": st.sampled_from([ideas.glitchy, ideas.heavy_tails]),
    "median_bins": st.sampled_from([11, 21]),
    "envelope": st.just(ideas.transient),
    "wander": st.just(ideas.random_walk),
    "sky_mismatch": st.just(0.1),
    "spindown_mismatch": st.just(1e-9),
    "keep_data": st.just(True),
    "cos_iota": st.just(stats.uniform(0.5, 0.5)),
    "psi": st.just([0.1, -0.4, 0.6]),
    "estimates": st.sampled_from([None, "corrected"]),
    "physical": st.just(True),
}


@settings(max_examples=10)
@given(
    st.fixed_dictionaries({}, optional=OPTIONS),
    st.sampled_from(["rectangular", "hann"]),
    st.sampled_from([5, 77]),
)
def test_a_seed_fixes_any_combination_whatever_the_threads_and_chunks(options, window, n_sfts):
    starts = 1e9 + 1800 * np.sort(np.random.default_rng(0).choice(200, n_sfts, replace=False))
    run = pf.Observation.from_timestamps({"H1": starts, "V1": starts[2:]}, asd=1e-23)
    methods = ["generalized_2", ideas.HOUGH, "powerflux"]
    methods += [pf.Coherent(7200)] * (window == "rectangular")

    def trials(seed=1):
        given = {"h0": [1e-24, 1e-20], "seed": seed, "window": window, **options}
        return pf.simulate(run, 0.4, None, 420, 420, methods, **given)

    whole = trials()
    with threads(1), pytest.MonkeyPatch.context() as patch:
        patch.setattr(simulation, "_LOCAL_WORK", 1)
        xr.testing.assert_identical(trials(), whole)
    pooled = pf.pool([whole, trials(seed=2)])
    assert np.isfinite(pooled.statistic).all() and np.isfinite(pooled.noise_statistic).all()
    found = pf.efficiency(pooled, 0.1).efficiency
    difference = pf.compare(pooled, "hough", "powerflux", 0.1).difference
    np.testing.assert_allclose(difference, found[1] - found[2])
    assert found[2, 0, 1] > 0.9


def test_pool_refuses_runs_with_other_functions():
    def run(seed, **options):
        return pf.simulate(RUN, 0, 1, 5, 5, seed=seed, **options)

    first = run(1, envelope=lambda t, rng: t < 1e5)
    for other in (run(2), run(2, envelope=lambda t, rng: t < 9e4)):
        with pytest.raises(ValueError, match="differ in envelope"):
            pf.pool([first, other])


def test_sweep_labels_functions_by_their_names():
    swept = pf.sweep(
        lambda noise: pf.simulate(RUN, 0, 3, 500, 1000, "circular", seed=1, noise=noise),
        noise=[None, ideas.glitchy],
    )
    found = pf.efficiency(swept, threshold="per_template").efficiency.squeeze()
    assert found.sel(noise="None") > found.sel(noise="glitchy") + 0.2


def test_memory_does_not_grow_with_the_trials():
    def peak(n):
        tracemalloc.start()
        trials = pf.simulate(RUN, 0, 1, n, n, "circular", noise=ideas.glitchy, median_bins=11)
        used = tracemalloc.get_traced_memory()[1] - trials.nbytes
        tracemalloc.stop()
        return used

    peak(1)
    with threads(1):
        assert peak(16000) < 1.2 * peak(2000) < 3e7


def fails(*arguments):
    raise KeyError("oops")


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"noise": fails}, r"noise \(fails\) raised KeyError"),
        ({"noise": lambda bins: bins}, r"noise .* must take \(bins, rng\)"),
        ({"noise": lambda bins, rng: bins[..., 0]}, "noise .* returned the shape"),
        ({"noise": lambda bins, rng: abs(bins)}, "noise .* returned real numbers"),
        ({"noise": lambda bins, rng: bins * np.nan}, "noise .* returned NaN"),
        ({"noise": lambda bins, rng: bins * 1e20}, "noise .* returned a bin above"),
        ({"noise": lambda bins, rng: None}, "noise .* returned NoneType"),
        ({"noise": lambda bins, rng: 0 * bins, "median_bins": 11}, "noise is zero"),
        ({"noise": 2.0}, "noise must be a function or a Dataset"),
        ({"noise": xr.Dataset()}, "no 'strain'"),
        ({"noise": pf.simulate_sfts(RUN, (100, 100.01)), "window": "hann"}, "window="),
        ({"noise": pf.simulate_sfts(RUN, (100, 100.01)), "median_bins": 51}, "wider band"),
        ({"envelope": fails}, r"envelope \(fails\) raised KeyError"),
        ({"envelope": lambda t, rng: t[:, :3]}, "envelope .* returned the shape"),
        ({"envelope": np.ones(96)}, "envelope needs a function"),
        ({"envelope": lambda t, rng: t**4}, "envelope .* returned a factor above"),
        ({"wander": lambda t, rng: t * np.nan}, "wander .* returned NaN"),
        ({"wander": lambda t, rng: t * 1j}, "wander .* returned complex"),
        ({"median_bins": 50}, "median_bins must be odd"),
        ({"sky_mismatch": -1}, "sky_mismatch"),
        ({"spindown_mismatch": [1e-9, 0]}, "spindown_mismatch"),
        ({"keep_data": True, "n_trials": 10**9}, "memory.*keep_data"),
        ({"keep_data": "yes"}, "keep_data"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(ValueError, match=cause):
        pf.simulate(RUN, 0, 1, **options)


def test_a_prediction_refuses_what_only_a_simulation_can_do():
    with pytest.raises(ValueError, match=r"cannot take noise=; use efficiency\(simulate"):
        pf.predict_efficiency(RUN, 0, 1, noise=ideas.glitchy)
    with pytest.raises(TypeError, match="unexpected keyword argument 'n_trials'"):
        pf.predict_efficiency(RUN, 0, 1, n_trials=5)
