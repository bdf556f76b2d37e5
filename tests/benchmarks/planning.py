"""`search_cost` of an `Observation`, against the searches themselves.

python -m benchmarks.planning depth     against injections into Makefakedata's noise
python -m benchmarks.planning time      against the CPU time of `find_candidates`
python -m benchmarks.planning prices    fits the prices in pftoolkit/planning/timing.py
"""

import itertools
import sys
import tempfile
import time
import warnings
from dataclasses import astuple, fields
from functools import partial
from pathlib import Path

import numpy as np
import scipy

import pftoolkit as pf
from benchmarks.deep_data import o3a
from helpers import oracle
from pftoolkit.methods.registry import resolve_method
from pftoolkit.searches.banks.band import bins_crossed
from pftoolkit.searches.banks.space import ParameterSpace
from pftoolkit.searches.engine.protocol import TemplateSNRs, Work
from pftoolkit.searches.planning import timing
from pftoolkit.searches.planning.planned_search import PlannedSearch
from pftoolkit.searches.planning.pricing import timed_sweep
from pftoolkit.searches.search import Search
from pftoolkit.searches.trials_factor import TrialsFactor

GPS, HOUR, ASD = 1_238_166_018, 3600, 1e-23
DIRECTED = [(1.0, 0.4)]
SPINDOWNS = pf.Range(-1e-9, 0)
# Each run's SFTs, band, sky and methods.
JOBS = {
    "30 days, directed": ("month", (100, 100.1), DIRECTED, ["circular", 8, 120]),
    "30 days, all sky": ("month", (100, 100.1), "all", ["circular", "matched", 4, 8]),
    "O3a, directed": ("O3a", (250, 250.05), DIRECTED, ["circular", "generalized_2", 24]),
    "O3a, all sky": ("O3a", (60, 60.02), "all", ["circular", 4]),
}


def cpu_seconds(function):
    start = time.process_time()
    result = function()
    return time.process_time() - start, result


def planned_search_of(run, band, options):
    space = {name: x for name, x in options.items() if name not in ("method", "veto")}
    space = ParameterSpace.checked(band, oversample=2, **space)
    method = resolve_method(options["method"])
    return PlannedSearch.of_observation(run, space, method, None, "auto", options.get("veto", ()))


def band_to_make(plan):
    bins = bins_crossed(plan.bank, plan.data.geometry, 110)
    return bins[0] / plan.bank.t_sft, bins[-1] / plan.bank.t_sft


def compare_depth(name, starts, band, options):
    """An injection is found if it has the SNR at which the search's own candidates reach 1 %."""
    run = pf.Observation(starts, asd=ASD)
    cost = pf.search_cost(run, band, **options)
    with tempfile.TemporaryDirectory() as folder:
        made = band_to_make(planned_search_of(run, band, options))
        sfts = pf.read_sfts(oracle.make_fake_data(Path(folder), starts, made, asd=ASD) / "*.sft")
    seconds, found = cpu_seconds(partial(pf.find_candidates, sfts, band, **options))

    threshold = snr_at_one_percent(found, sfts, band, options)
    h0 = cost["h0"] * np.array([0.8, 0.93, 1.07, 1.25])
    trials = pf.injection_campaign(sfts, band, h0, 500, threshold=threshold, seed=18, **options)
    depth = ASD / pf.sensitivity(pf.efficiency(trials))["h0"].item()
    print(
        f"{name}, {trials['method'].item()}: depth {cost['depth']:.1f} planned and {depth:.1f} "
        f"found, ratio {cost['depth'] / depth:.2f}; threshold {cost['snr_threshold']:.2f} and "
        f"{threshold:.2f}; {cost['cpu_seconds']:.2f} and {seconds:.2f} CPU s",
        flush=True,
    )


def snr_at_one_percent(candidates, sfts, band, options):
    """From the loudest noise candidate's position, and the false alarms of the whole real bank."""
    search = Search.from_arguments(
        {"sfts": sfts, "frequency": band, "oversample": 2, **options},
        [resolve_method(options["method"])],
    )
    engine = search.engine
    significance = TrialsFactor.of(search.bank, engine.data).significance_at(0.01)
    ra, dec = (candidates[name].values[:1] for name in ("ra", "dec"))
    snrs = TemplateSNRs(np.linspace(0, 60, 601)[None], np.nan, 1.0)
    (sigmas,) = engine.data.weighting(engine.method, ra, dec, engine.psi).significance(snrs)
    return np.interp(significance, sigmas, snrs.snr[0])


def depths():
    schedules = {"month": dict.fromkeys(["H1", "L1"], GPS + 1800 * np.arange(1440)), "O3a": o3a()}
    for name, (schedule, band, sky, methods) in JOBS.items():
        starts = schedules[schedule]
        middle = np.mean([starts["H1"].min(), starts["H1"].max()]).round()
        for method in methods:
            method = method if isinstance(method, str) else pf.Coherent(method * HOUR)
            options = {"sky": sky, "method": method, "reference_time": middle}
            compare_depth(name, starts, band, options | {"spindown": SPINDOWNS})


def random_search(seed):
    """From 2 to 250 days at 30 to 1000 Hz, with gaps, vetoes, and any sky and method."""
    rng = np.random.default_rng(seed)
    days = 10 ** rng.uniform(0.3, 2.4)
    t_sft = int(rng.choice([1800, 1800, 1800, 900]))
    n_slots = int(days * 86400 / t_sft)
    duty = rng.choice([1, 0.7])
    starts = {}
    for name in ["H1", "L1", "V1"][: rng.choice([1, 2, 2, 3])]:
        is_on = np.repeat(np.append(True, rng.random(n_slots // 12) < duty), 12)[:n_slots]
        starts[name] = GPS + t_sft * np.flatnonzero(is_on)
    run = pf.Observation(starts, t_sft, {name: ASD * (1 + (name == "V1")) for name in starts})

    low = 10 ** rng.uniform(1.5, 3)
    patch = pf.SkyPatch(rng.uniform(0, 6), rng.uniform(-1, 1), 10 ** rng.uniform(-1.7, -0.3))
    in_power = str(rng.choice(["circular", "circular", "matched", "generalized_2", "linear"]))
    options = {
        "sky": ["all", "all", patch, DIRECTED][rng.integers(4)],
        "method": [in_power, pf.Coherent(HOUR * rng.choice([2, 4, 8, 24, 72]))][rng.integers(2)],
        "spindown": [0.0, SPINDOWNS, pf.Range(-1e-8, 0)][rng.integers(3)],
        "reference_time": GPS + rng.integers(2) * days * 43200,
        "veto": [(low + 0.004, low + 0.005)] if rng.random() < 0.15 else (),
    }
    return run, (low, low + 10 ** rng.uniform(-2, 0)), options, int(rng.choice([10, 100, 100, 300]))


def feasible_searches(seeds):
    """Those whose data and sky grid fit in memory, each with its plan and SFTs."""
    for seed in seeds:
        run, band, options, keep = random_search(seed)
        plan = planned_search_of(run, band, options)
        if plan.bank.n_positions < 1e6 and len(run) * plan.n_bins < 2e7:
            sfts = pf.simulate_sfts(run, band_to_make(plan), seed=seed)
            arguments = {"sfts": sfts, "frequency": band, "oversample": 2, **options}
            yield run, plan, arguments, keep


def warm_up():
    sfts = pf.simulate_sfts(pf.Observation.contiguous("H1", 96), (99.9, 100.1), seed=1)
    methods = ["circular", "matched", "linear", pf.Coherent(4 * HOUR)]
    for method, summation, veto in itertools.product(
        methods, ["direct", "two_level"], [(), [(100.002, 100.003)]]
    ):
        pf.find_candidates(sfts, (100, 100.01), method=method, summation=summation, veto=veto)


def fit_prices(seeds=range(220), longest_run=3.0):
    """By least squares in the logarithm of the time, of whole searches or of long sweeps."""
    counts, seconds = [], []

    def at_reference_speed(function):
        """The machine's speed drifts, so it is probed on both sides of each measurement."""
        first_probe = timing.probe_seconds()
        taken, result = cpu_seconds(function)
        scale = 2 * timing.REFERENCE_PROBE_SECONDS / (first_probe + timing.probe_seconds())
        return taken * scale, result, scale

    for _, plan, arguments, keep in feasible_searches(seeds):
        search = Search.from_arguments(arguments, [plan.method])
        _, sampled, scale = at_reference_speed(partial(timed_sweep, search.sweep))
        work = plan.sums.work
        taken = sampled * scale
        if taken < longest_run:
            work += timing.other_work(plan, keep, work.tasks)
            taken, *_ = at_reference_speed(partial(pf.find_candidates, **arguments, keep=keep))
        counts.append(astuple(work))
        seconds.append(taken)

    # Hundredths of a second do not matter, and are mostly overhead.
    counts, seconds, slack = np.array(counts, dtype=float), np.array(seconds), 0.03
    guess = 0.1 / np.max(counts / seconds[:, None], axis=0)
    fit = scipy.optimize.least_squares(
        lambda x: np.log((counts @ np.exp(x) + slack) / (seconds + slack)), np.log(guess)
    )
    for field, price in zip(fields(Work), np.exp(fit.x), strict=True):
        print(f"    {field.name}={price * 1e9:.2g},")
    misfits = np.exp(np.quantile(fit.fun, [0, 0.05, 0.95, 1])).round(2)
    print(f"Fitted over measured, at its least, 5 %, 95 % and most: {misfits}")


def times(seeds=range(2000, 2100), longest_run=40.0):
    """On other seeds than the prices'. A longer search is timed on a sample of its tasks."""
    ratios = {"run": [], "sampled": []}
    for run, plan, arguments, keep in feasible_searches(seeds):
        planned = pf.search_cost(**arguments | {"sfts": run}, keep=keep)["cpu_seconds"]
        if planned < longest_run:
            seconds, _ = cpu_seconds(partial(pf.find_candidates, **arguments, keep=keep))
        else:
            seconds = timed_sweep(Search.from_arguments(arguments, [plan.method]).sweep)
        ratios["run" if planned < longest_run else "sampled"].append((planned / seconds, seconds))
        if not 0.5 < planned / seconds < 2:
            print(f"{planned:.2f} CPU s planned and {seconds:.2f} taken: {plan.method}, {run}")
    for name, pairs in ratios.items():
        ratio, seconds = np.transpose(pairs)
        print(
            f"{ratio.size} searches {name}, of {seconds.min():.2g} to {seconds.max():.2g} CPU s: "
            f"planned over measured has the median {np.median(ratio):.2f}, and ranges from "
            f"{ratio.min():.2f} to {ratio.max():.2f}; {np.sum(abs(np.log2(ratio)) < 1)} within 2"
        )

    year = pf.Observation.contiguous(["H1", "L1"], 17520, asd=ASD)
    for method in ("circular", pf.Coherent(8 * HOUR), pf.Coherent(48 * HOUR)):
        start = time.perf_counter()
        cost = pf.search_cost(year, (1000, 1001), method=method, spindown=pf.Range(-1e-8, 0))
        print(f"A year at 1000 Hz, {method}: answered in {time.perf_counter() - start:.2f} s", cost)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "SFTs of .* are too long")
    warm_up()
    for part in sys.argv[1:] or ["depth", "time"]:
        {"depth": depths, "time": times, "prices": fit_prices}[part]()
