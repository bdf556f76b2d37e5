"""`predict_efficiency` against `simulate` for `Coherent`, from 4 hours to a week."""

import sys
from pathlib import Path

import numpy as np

import pftoolkit as pf
from helpers import twins

HOUR = 3600
SEGMENTS = Path(__file__).parents[3] / "shared/data/segments"
RATES = [1e-2, 1e-3, 1e-4]
N_NOISE_TRIALS = 200_000


def with_o3a_gaps(days):
    """The first days of O3a in three detectors, with Virgo twice as noisy."""
    sites = ["H1", "L1", "V1"]
    run = pf.Observation.from_segments({x: SEGMENTS / f"o3a_{x}_times.dat" for x in sites})
    is_early = run.start < run.start.min() + days * 86400
    starts = {x: run.start[is_early & (run.detector == x)] for x in sites}
    return pf.Observation(starts, asd={"H1": 1, "L1": 1, "V1": 2})


def compare(name, run, declination, hours):
    methods = pf.Coherent(hours * HOUR)
    wide = pf.predict_efficiency(run, declination, np.geomspace(0.3, 10, 60), methods, 100, RATES)
    predicted = pf.sensitivity(wide)["amplitude"].values.ravel()

    amplitude = np.linspace(0.85 * predicted[0], 1.15 * predicted[-1], 7)
    trials = pf.simulate(
        run, declination, amplitude, 4000, N_NOISE_TRIALS, methods, seed=18, estimates=None
    )
    simulated = pf.sensitivity(pf.efficiency(trials, RATES))["amplitude"].values.ravel()
    thresholds = wide["threshold"].values.reshape(-1, 1)
    rates = np.mean(trials["noise_statistic"].values.ravel() > thresholds, axis=1)
    deepest = pf.predict_efficiency(run, declination, 1, methods, 100, 1e-12)["threshold"].item()
    rate, error = twins.coherent_false_alarm(run, declination, methods.length, deepest, 20_000)
    print(
        f"{name}, {hours} h: simulated h90 {simulated.round(3)}, predicted over that "
        f"{(predicted / simulated).round(3)}, noise above the threshold over the rate "
        f"{(rates / RATES).round(2)}, and at 1e-12 {rate / 1e-12:.2f} +- {error / 1e-12:.2f}",
        flush=True,
    )


if __name__ == "__main__":
    runs = {
        "a week of H1": (pf.Observation.contiguous("H1", 336), 0.0),
        "a week of H1 and L1": (pf.Observation.contiguous(["H1", "L1"], 336), 0.8),
        "two weeks of H1, L1 and V1 with gaps": (with_o3a_gaps(14), -0.5),
    }
    for name, (run, declination) in runs.items():
        for hours in [int(x) for x in sys.argv[1:]] or [4, 24, 168]:
            compare(name, run, declination, hours)
