"""1e8 noise trials through a store, a year-long search, and a minute-long job on Dask workers."""

import resource
import tempfile
import time

import numpy as np
from distributed import LocalCluster

import pftoolkit as pf
from helpers.timing import best_time, threads


def hundred_million_trials():
    observation, n_noise, rate = pf.Observation.contiguous("H1", 336), 10**8, 1e-6
    grid = observation, 0.0, [2, 3, 4, 6]
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        trials = pf.simulate(
            *grid, 100000, n_noise, seed=1, estimates=None, store=folder, progress=False
        )
        print(f"{trials.nbytes / 1e9:.1f} GB stored in {time.perf_counter() - start:.0f} s")
        for rule in ("pooled", "per_template"):
            simulated = pf.efficiency(trials, rate, rule)
            predicted = pf.predict_efficiency(*grid, false_alarm=rate, threshold=rule)
            inside = (simulated.efficiency_lower <= predicted.efficiency) & (
                predicted.efficiency <= simulated.efficiency_upper
            )
            gap = float(abs(simulated.efficiency - predicted.efficiency).max())
            print(
                f"{rule}: efficiencies differ by up to {gap:.4f}; "
                f"{int(inside.sum())} of {inside.size} in the 95 % interval"
            )
            if rule == "pooled":
                counts = (
                    (trials.noise_statistic > predicted.threshold).sum("noise_trial").values.ravel()
                )
                print(
                    f"false alarms above the predicted thresholds: {counts}; "
                    f"expected {n_noise * rate:.0f} +- {np.sqrt(n_noise * rate):.0f}"
                )
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")  # Linux


def year_long_search():
    year = pf.Observation.contiguous(["H1", "L1"], 17520)
    sfts, sky = (
        pf.simulate_sfts(year, (99.95, 100.3), seed=1),
        np.random.default_rng(1).random((3000, 2)),
    )
    seconds = best_time(
        lambda: pf.find_candidates(sfts, (100, 100.25), sky, keep=3, progress=False), 1
    )
    rate = 3000 * 901 * len(year) / seconds
    print(f"a year of two detectors: {rate:.1e} templates x SFTs per second")


def on_workers():
    year = pf.Observation.contiguous("H1", 17520)
    sfts = pf.simulate_sfts(pf.Observation.contiguous("H1", 1440), (99.9, 101.1), seed=1)
    jobs = {
        "simulate": lambda size, **options: pf.simulate(
            year, 0.5, [1, 2, 3], 10**5 * size, 1000, seed=1, **options
        ),
        "find_candidates": lambda size, **options: pf.find_candidates(
            sfts, (100, 101), spindown=-1e-10 * np.arange(3 * size), **options
        ),
    }

    def timed(job, **options):
        job(1, progress=False, **options)
        start = time.perf_counter()
        return job(11, progress=False, **options), time.perf_counter() - start

    for name, job in jobs.items():
        with threads(2):
            expected, local = timed(job)
        with (
            LocalCluster(
                n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
            ) as cluster,
            cluster.get_client() as client,
        ):
            result, remote = timed(job, client=client)
        assert result.identical(expected)
        print(
            f"{name}: {local:.0f} s on two threads; "
            f"two workers reach {local / remote:.0%} of that rate"
        )


if __name__ == "__main__":
    hundred_million_trials()
    year_long_search()
    on_workers()
