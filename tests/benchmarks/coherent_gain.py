"""h90 of coherent PowerFlux in the paper's protocol, beside a NumPy twin with no bin loss."""

import numpy as np
import scipy

import pftoolkit as pf

WEEK, DECLINATIONS = pf.Observation.contiguous("H1", 336), np.radians([0, 45])
AMPLITUDES = np.geomspace(1, 3.6, 11)


def twin_h90(dec, n_slots, rng, f_statistic=False, mismatch=0.5):
    a, b = pf.antenna_pattern("H1", WEEK.start + 900, 0, dec, 0)
    gains = np.reshape([a, b], (2, -1, n_slots))
    if f_statistic:
        values, vectors = np.linalg.eigh(np.einsum("isn,jsn->sij", gains, gains))
        gains = np.einsum("sij,isn->jsn", vectors / np.sqrt(values[:, None]), gains)

    def statistic(amplitude, n):
        cos_iota, psi, offset = rng.uniform(-1, 1, (3, n, 1))
        cos, sin = np.cos(np.pi / 2 * psi), np.sin(np.pi / 2 * psi)
        signal = (1 + cos_iota**2) / 2 * (a * cos + b * sin) - 1j * cos_iota * (b * cos - a * sin)
        z = amplitude * signal * np.exp(2j * np.pi * mismatch * offset * np.arange(336))
        z += rng.standard_normal(z.shape) + 1j * rng.standard_normal(z.shape)
        sums = scipy.fft.fft((z.reshape(n, 1, -1, n_slots) * gains).astype("c8"), 3 * n_slots)
        return np.sum(abs(sums[..., : None if mismatch else 1]) ** 2, axis=(1, 2)).max(axis=1)

    threshold, grid = np.quantile(statistic(0, 10000), 0.99), np.geomspace(0.6, 2.6, 9)
    found = [np.mean(statistic(x, 2000) > threshold) for x in grid]
    return round(np.interp(1.2816, scipy.special.ndtri(np.clip(found, 1e-3, 0.999)), grid), 2)


def noise_tail():
    run = pf.Observation.contiguous(["H1", "L1"], 480)
    sky, grids = [(x, 1.4 - 0.45 * x) for x in range(6)], []
    for seed in range(3):
        sfts = pf.simulate_sfts(run, (99.9, 110.1), seed=seed)
        grids.append(pf.search(sfts, (100, 110), sky, methods=pf.Coherent(28800), oversample=1))
    snr, sigmas = (np.array([x[name] for x in grids]) for name in ("snr", "significance"))
    print(f"SNR: mean {snr.mean():.3f}, deviation {snr.std():.3f}")
    for level in (3, 4, 4.5):
        expected = sigmas.size * scipy.special.ndtr(-level)
        print(f"above {level} sigmas: {np.sum(sigmas > level)}, where {expected:.0f} are expected")


if __name__ == "__main__":
    noise_tail()
    methods = ["circular", *(pf.Coherent(hours * 3600) for hours in (4, 24, 168))]
    trials = pf.simulate(WEEK, DECLINATIONS, AMPLITUDES, methods=methods, estimates=None, seed=1)
    h90, rng = pf.sensitivity(pf.efficiency(trials)).amplitude, np.random.default_rng(1)
    print(h90.to_pandas().round(2), (1 - h90 / h90[0]).to_pandas().round(3), sep="\n")
    for label, n_slots, options in [
        ("4 h", 8, {}),
        ("a day", 48, {}),
        ("a week", 336, {}),
        ("a week, F-statistic", 336, {"f_statistic": True}),
        ("a week, known frequency", 336, {"mismatch": 0}),
    ]:
        print("twin,", label, *(twin_h90(x, n_slots, rng, **options) for x in DECLINATIONS))
