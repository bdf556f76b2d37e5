"""The two-level sum on half a year, against the direct sum."""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import pftoolkit as pf
from helpers import oracle
from helpers.timing import cpu_time, threads
from pftoolkit.data.geometry.sky import displaced

GPS, T = 1_238_166_018, 1800
SPINDOWNS = np.linspace(-5e-9, 0, 71)


def fake_noise(days, band):
    starts = GPS + T * np.arange(48 * days)
    with tempfile.TemporaryDirectory() as folder:
        oracle.make_fake_data(Path(folder), {"H1": starts, "L1": starts}, band, asd=1e-23)
        return pf.read_sfts(folder)


def job(days, low, width=0.25, radius=0.6):
    """The SFTs, and the arguments of the search."""
    margin = 1.1e-4 * low + 0.1
    options = {"frequency": (low, low + width), "sky": pf.SkyPatch(1.0, 0.5, radius)}
    options |= {"spindown": SPINDOWNS, "reference_time": GPS + days * 43200, "progress": False}
    return fake_noise(days, (low - margin, low + width + margin)), options


def warm_time(sfts, options, summation):
    small = options | {"frequency": (options["frequency"][0],) * 2, "spindown": 0}
    pf.find_candidates(sfts, **small, summation=summation)
    return cpu_time(partial(pf.find_candidates, sfts, **options, summation=summation))[0]


def kept_snr(sfts, options, n=12):
    """The loudest SNR of random sources in two levels, over that of the direct sum."""
    rng, patch, ratios = np.random.default_rng(1), options["sky"], []
    for _ in range(n):
        frequency, rank = options["frequency"][0] + rng.uniform(0.05, 0.2), rng.integers(1, 70)
        place = displaced(1.0, 0.5, patch.radius * rng.random() ** 0.5, rng.uniform(0, 7))
        angles = rng.uniform(-1, 1, 2)
        source = pf.Source(
            frequency, *place, 1e-24, *angles, SPINDOWNS[rank], options["reference_time"]
        )
        band, injected = (frequency - 0.002, frequency + 0.002), pf.inject(sfts, source)
        fast = pf.search(injected, **options | {"frequency": band}, summation="two_level").snr
        near = fast.sortby(-fast.max(["method", "spindown", "frequency"]))[:, :8]
        own = {"frequency": band, "sky": np.column_stack([near.ra, near.dec])}
        own["spindown"] = SPINDOWNS[rank - 1 : rank + 2]
        direct = pf.search(injected, **options | own, summation="direct").snr
        ratios.append(fast.max() / direct.max())
    return np.mean(ratios), np.min(ratios)


def against_the_direct_sum():
    for low, radius in [(100, 0.6), (1000, 0.06)]:
        sfts, options = job(180, low, radius=radius)
        # The direct sum is slow, so the other is timed on both sides of it.
        before = [warm_time(sfts, options, "two_level") for _ in range(3)]
        theirs = warm_time(sfts, options, "direct")
        ours = np.median(before + [warm_time(sfts, options, "two_level") for _ in range(3)])
        mean, least = kept_snr(sfts, options)
        print(
            f"{low} Hz: {ours:.2f} CPU s against {theirs:.0f}, or 1/{theirs / ours:.0f}; "
            f"keeps {mean:.3f} of the SNR, at least {least:.3f}"
        )


def a_year():
    for low, radius in [(100, 0.4), (1000, 0.06)]:
        options = job(1, low, radius=radius)[1] | {"reference_time": GPS + 365 * 43200}
        sfts = fake_noise(365, (low - 1.1e-4 * low - 0.25, low + 1.1e-4 * low + 0.5))
        options["spindown"] = pf.Range(-1e-8, 0)
        seconds, found = cpu_time(partial(pf.find_candidates, sfts, **options))
        print(f"a year at {low} Hz: {found.n_templates / seconds:.1e} templates per CPU second")


def false_alarms(n=400):
    for label, every, spindown in [("half a year", 20, 0), ("a month", 3, pf.Range(-1e-9, 0))]:
        starts = GPS + every * T * np.arange(440)
        run = pf.Observation.from_timestamps({"H1": starts, "L1": starts})
        noises = (pf.simulate_sfts(run, (49.95, 50.1), seed=seed) for seed in range(n))
        found = (pf.find_candidates(x, (50, 50.05), keep=1, spindown=spindown) for x in noises)
        chances = np.array([x.band_false_alarm.item() for x in found])
        print(f"{label}: below 0.1 in {np.mean(chances < 0.1)}, 0.5 in {np.mean(chances < 0.5)}")


def matched_gain():
    sfts, h0 = fake_noise(30, (99.9, 100.15)), np.geomspace(2.5e-25, 9e-25, 10)
    for sky in ([(1.0, 0.5)], "all"):
        runs = (
            pf.injection_campaign(sfts, (100, 100.05), h0, 200, method, sky=sky, seed=1)
            for method in ("matched", "circular")
        )
        matched, circular = (pf.sensitivity(pf.efficiency(x)).h0.item() for x in runs)
        print(f"sky {sky}: matched's h90 is {1 - matched / circular:.0%} below circular's")


if __name__ == "__main__":
    for study in (against_the_direct_sum, a_year, false_alarms, matched_gain):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with threads(1):
                study()
