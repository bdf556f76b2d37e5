"""What real detectors add to Gaussian noise. Each function returns disturbed SFTs."""

import numpy as np

import pftoolkit as pf

GPS, T, ASD = 1_238_166_018, 1800, 1e-23


def half_year(band, sources=(), every=1, seed=1):
    starts = GPS + every * T * np.arange(8784 // every)
    run = pf.Observation.from_timestamps({"H1": starts, "L1": starts}, asd=ASD)
    return pf.simulate_sfts(run, band, sources, seed=seed)


def with_strain(sfts, values):
    return sfts.assign(strain=sfts["strain"].copy(data=values))


def line(sfts, frequency, power=100, detector="H1"):
    """A tone with its leakage. `frequency` may differ from one SFT to the next."""
    miss = (np.reshape(frequency, (-1, 1)) - sfts["frequency"].values) * T
    own = (sfts["detector"].values == detector)[:, None]
    tone = np.sqrt(power * T / 2) * ASD * np.sinc(miss) * np.exp(1j * np.pi * miss)
    return with_strain(sfts, sfts["strain"].values + own * tone)


def comb(sfts, frequencies, power=5):
    for frequency in frequencies:
        sfts = line(line(sfts, frequency, power), frequency + 2 / T, power, "L1")
    return sfts


def wandering_line(sfts, frequency, bins, power=30):
    days = (sfts["start"].values - GPS) / 86400
    wander = 0.7 * np.sin(days / 3.1) + 0.3 * np.sin(days * 2.3)
    return line(sfts, frequency + bins / T * wander, power)


def bump(sfts, frequency, bins=10, power=5):
    inside = abs(sfts["frequency"].values - frequency) < bins / 2 / T
    return with_strain(sfts, sfts["strain"].values * np.where(inside, np.sqrt(power), 1))


def ripple(sfts, depth=0.1, period=0.05):
    gain = 1 + depth * np.sin(2 * np.pi * sfts["frequency"].values / period)
    return with_strain(sfts, sfts["strain"].values * np.sqrt(gain))


def glitches(sfts, seed=5):
    """Impulses with a power-law spread of sizes, in two SFTs out of three."""
    rng, series = np.random.default_rng(seed), np.fft.ifft(sfts["strain"].values)
    n_sfts, n_bins = series.shape
    size = 2 * abs(series).std() * np.sqrt(n_bins)
    for _ in range(3):
        impulse = size * (rng.random(n_sfts) < 0.3) * rng.pareto(1.5, n_sfts)
        series[np.arange(n_sfts), rng.integers(n_bins, size=n_sfts)] += impulse
    return with_strain(sfts, np.fft.fft(series))
