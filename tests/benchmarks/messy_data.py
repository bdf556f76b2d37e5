"""Upper limits, candidates and refined estimates on disturbed data."""

import sys
import warnings

import numpy as np

import pftoolkit as pf
from helpers import disturbances as d
from helpers.messy_cases import CASES, follows
from helpers.timing import best_time

BAND, SKY, T = (99.99, 100.01), (1.0, 0.4), d.T


def orientation(rng):
    return rng.uniform(-1, 1), rng.uniform(-1, 1) * np.pi / 4


def random_place(rng):
    return rng.uniform(0, 2 * np.pi), np.arcsin(rng.uniform(-1, 1))


def coverage(n=200):
    """Half a year of two detectors. Amplitudes run from the limit in noise to three times it."""
    rng, results = np.random.default_rng(1), {name: [] for name in CASES}
    for seed in range(n):
        h0 = 3e-25 * 3 ** rng.random()
        source = pf.Source(rng.uniform(*BAND), *SKY, h0, *orientation(rng))
        noise = d.half_year((99.93, 100.07), seed=seed)
        signal = pf.inject(noise, source).strain.values - noise.strain.values
        for name, disturb in CASES.items():
            sfts = disturb(noise)
            limit = pf.upper_limit(d.with_strain(sfts, sfts.strain.values + signal), BAND, [SKY])
            row = [limit.h0 > h0, limit.on_line | limit.non_gaussian, np.nan, np.nan, np.nan]
            if seed < 20:
                snr = pf.search(sfts, BAND, [SKY]).snr
                row[2:] = pf.upper_limit(sfts, BAND, [SKY]).h0, snr.median(), snr.mean()
            results[name].append(np.array(row, dtype=float))
    clean = np.array(results["clean"])
    print("| Case | Coverage | Flagged | Limit / clean | Median SNR - clean | Mean SNR |")
    for name, rows in results.items():
        rows = np.array(rows)
        figures = *rows.T[:2], rows[:, 2] / clean[:, 2], rows[:, 3] - clean[:, 3], rows[:, 4]
        print(f"| {name} | " + " | ".join(f"{np.nanmean(x):.3f}" for x in figures) + " |")


def neighbours(n=200):
    """Pairs within 8 mHz at 50 Hz; one has an SNR of about 10, the other 3 to 4 times that."""
    rng, band, lost, echoes = np.random.default_rng(2), (50, 50.008), [], []
    for seed in range(n):
        noise, pair = d.half_year((49.93, 50.08), every=43, seed=seed), []
        for snr in (10, rng.uniform(30, 40)):
            frequency, place, angles = rng.uniform(*band), random_place(rng), orientation(rng)
            probe = pf.inject(noise, pf.Source(frequency, *place, 2e-24, *angles))
            own = pf.search(probe, (frequency, frequency), [place]).snr.item()
            pair.append(pf.Source(frequency, *place, 2e-24 * np.sqrt(snr / own), *angles))
        found = pf.find_candidates(pf.inject(noise, pair), band, keep=5)
        lost.append(not follows(found, pair[0], noise).any())
        echoes.append((found.significance > 6).sum() > 2)
    print(f"of {n} pairs, {sum(lost)} lose the weaker and {np.sum(echoes)} list an echo")


def refined_errors(n=300):
    """Generalized II at the loudest candidate of a patch, for sources of SNR 10 to 100."""
    for label, every, count in [("half a year", 20, 878), ("a week", 1, 672)]:
        rng, pulls = np.random.default_rng(3), []
        starts = d.GPS + every * T * np.arange(count // 2)
        run = pf.Observation.from_timestamps({"H1": starts, "L1": starts}, asd=d.ASD)
        for seed in range(n):
            place, (cos_iota, psi) = random_place(rng), orientation(rng)
            h0 = 1.2e-24 * 2 ** rng.random() / (1 + 6 * cos_iota**2 + cos_iota**4) ** 0.25
            source = pf.Source(100 + rng.random() / T, *place, h0, cos_iota, psi)
            sfts = pf.simulate_sfts(run, (99.92, 100.08), source, seed=seed)
            patch = pf.SkyPatch(place[0] + 0.03, np.clip(place[1] + 0.03, -1.57, 1.57), 0.2)
            top = pf.find_candidates(sfts, (99.995, 100.005), patch, keep=1).isel(candidate=0)
            truth = {"a_plus_squared": (h0 * (1 + cos_iota**2) / 2) ** 2, "h0": h0}
            fits = [
                pf.estimate(sfts, top.frequency, top.ra, top.dec, methods="generalized_2", refine=x)
                for x in (False, True)
            ]
            pulls.append([[(x[k] - v) / x[f"{k}_error"] for k, v in truth.items()] for x in fits])
        grid, refined = (np.abs(pulls) < 2).mean(axis=0)[..., 0].round(3)
        print(f"{label}: two sigmas cover A+^2 and h0 in {grid} on the grid, {refined} refined")


def clustering_time():
    sfts = d.half_year((99.9, 102.1), every=43)
    base, *times = (
        best_time(lambda keep=keep: pf.find_candidates(sfts, (100, 102), keep=keep, mismatch=2), 1)
        for keep in (1, 200, 2000)
    )
    print(
        f"ten times the candidates take {(times[1] - base) / (times[0] - base):.1f} times as long"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for study in (coverage, neighbours, refined_errors, clustering_time):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
