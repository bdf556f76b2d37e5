"""Survival and errors in the follow-up, for sources near the first stage's threshold."""

import numpy as np

import pftoolkit as pf

NAMES = "frequency", "ra", "dec", "spindown", "h0", "cos_iota", "psi"
GPS, THRESHOLD = 1_238_166_018, 5.9  # the deep job's loudest significance in noise

if __name__ == "__main__":
    run = pf.Observation.contiguous(["H1", "L1"], 1440, start=GPS, asd=1e-23)
    options = {"spindown": pf.Range(-1e-9, 0), "method": pf.Coherent(8 * 3600), "progress": False}
    rng, survived, pulls = np.random.default_rng(1), [], []
    for seed in range(200):
        ra, dec, cos_iota = rng.uniform(0.2, 6), np.arcsin(rng.uniform(-1, 1)), rng.uniform(-1, 1)
        h0 = rng.uniform(2.6e-25, 4e-25) / (1 + 6 * cos_iota**2 + cos_iota**4) ** 0.5
        source = pf.Source(100, ra, dec, h0, cos_iota, rng.uniform(-0.7, 0.7), -1e-9 * rng.random())
        sfts = pf.simulate_sfts(run, (99.95, 100.05), source, seed=seed)
        sky = pf.SkyPatch(ra + rng.uniform(-0.2, 0.2), dec * rng.uniform(0.85, 1), 0.35)
        found = pf.find_candidates(sfts, (99.999, 100.001), sky, 1, **options)
        if found.significance > THRESHOLD:
            top = pf.follow_up(sfts, found).isel(candidate=0)
            survived.append(top.survived.item())
            pulls.append([(top[x] - getattr(source, x)) / top[f"{x}_error"] for x in NAMES])
    covered = np.mean(np.abs(pulls)[survived] < 2, axis=0).round(2).tolist()
    print(f"{sum(survived)} of {len(survived)} survive; two sigmas cover {covered} of {NAMES}")
