"""Slow, obvious NumPy versions of the paper, written from its equations in its own notation."""

import numpy as np
import scipy

import pftoolkit as pf
from pftoolkit.data.observation.stretches import Stretches


def geometry(observation, ra, dec):
    """a, b and v.n / c at the SFTs' midpoints."""
    a, b, shift = np.empty((3, len(observation)))
    for site in observation.detectors:
        own = observation.detector == site.name
        gps = observation.start[own] + observation.t_sft / 2
        a[own], b[own] = pf.antenna_pattern(site, gps, ra, dec, 0.0)
        shift[own] = pf.doppler(site, gps, ra, dec)
    return a, b, shift


def patterns_squared(a, b, psi):
    cos, sin = np.cos(2 * psi)[..., None], np.sin(2 * psi)[..., None]
    return (a * cos + b * sin) ** 2, (b * cos - a * sin) ** 2


def statistics(power, psd, a, b, psi):
    """The five statistics, from power P (trial, SFT) with T = 1."""
    plus, cross = patterns_squared(a, b, psi)
    weighted, weight = power / psd**2, 1 / psd**2
    y_plus, y_cross = (plus * weighted).sum(-1), (cross * weighted).sum(-1)
    pp, xx, px = (plus**2) @ weight, (cross**2) @ weight, (plus * cross) @ weight
    basis = np.array([a**2, b**2, a * b])
    abc = 2 * np.linalg.solve((basis * weight) @ basis.T, basis @ weighted.T)
    return {
        "stackslide": power @ (1 / psd),
        "linear": 2 * y_plus / pp,
        "circular": 4 * (weighted @ (a**2 + b**2)) / ((a**2 + b**2) ** 2 @ weight),
        "generalized_1": 2 * ((xx - px) * y_plus + (pp - px) * y_cross) / (pp * xx - px**2),
        "generalized_2": abc[0] + abc[1],
    }


def simulate_cell(observation, sky, amplitude, n_trials, rng, frequency=100.0):
    """The protocol for one amplitude, given `geometry`. Zero gives noise trials."""
    a, b, shift = sky
    psd, shape = observation.asd**2 / observation.psd, (n_trials, len(observation))
    psi = rng.uniform(-np.pi / 4, np.pi / 4, n_trials)
    real, imaginary = rng.standard_normal(shape), rng.standard_normal(shape)
    if amplitude:
        cos_iota = rng.uniform(-1, 1, (n_trials, 1))
        template = frequency * observation.t_sft + rng.uniform(-0.5, 0.5, (n_trials, 1))
        signal = template + rng.uniform(-0.5, 0.5, (n_trials, 1))
        plus, cross = patterns_squared(a, b, psi)
        full = 0.5 * amplitude**2 * ((1 + cos_iota**2) ** 2 / 4 * plus + cos_iota**2 * cross)
        real += np.sqrt(2 * full / psd) * np.sinc(
            signal * (1 + shift) - np.rint(template * (1 + shift))
        )
    power = (real**2 + imaginary**2) * (psd / 2)
    return statistics(power, psd, a, b, psi + rng.uniform(-np.pi / 16, np.pi / 16, n_trials))


def track_bins(sfts, frequency, ra, dec):
    """The observation, a, b, and the exact track in columns, of SFTs with no spin-down."""
    names = np.unique(sfts.detector)
    starts = {x: sfts.start.values[sfts.detector.values == x] for x in names}
    observation = pf.Observation.from_timestamps(starts, sfts.t_sft)
    a, b, shift = geometry(observation, ra, dec)
    return a, b, (np.multiply.outer(frequency, 1 + shift) - sfts.frequency.values[0]) * sfts.t_sft


def coherent_false_alarm(run, declination, length, snr, n_draws=2000):
    """The chance that `Coherent` passes `snr` in noise, by importance sampling, and its error.

    Each draw tilts the noise by exp(t X) at one random frequency offset, which makes the rare event
    common. Its weight undoes that exactly. One z serves every offset.
    """
    rng = np.random.default_rng(0)
    stretches = Stretches(run.start, run.t_sft, length)
    gains = np.empty((len(run), 2))
    for site in run.detectors:
        own = run.detector == site.name
        patterns = pf.antenna_pattern(site, run.start[own] + run.t_sft / 2, 0, declination, 0)
        gains[own] = np.transpose(patterns) * np.sqrt(run.psd) / run.asd[own, None]
    times = stretches.offset / run.t_sft
    step = 1 / (4 * (np.ptp(times) + 1))
    n_each_side = np.ceil(0.5 / step - 0.5)
    phasors = np.exp(-2j * np.pi * step * np.outer(times, np.arange(-n_each_side, n_each_side + 1)))

    members = [np.flatnonzero(stretches.index == i) for i in range(len(stretches))]
    eigenvalues = np.concatenate([np.linalg.svd(gains[x], compute_uv=False) ** 2 for x in members])
    level = eigenvalues.sum() + snr * np.linalg.norm(eigenvalues)
    t = scipy.optimize.brentq(
        lambda t: np.sum(eigenvalues / (1 - t * eigenvalues)) - level, 0, 0.9999 / eigenvalues.max()
    )

    tilted_at = rng.integers(phasors.shape[1], size=n_draws)
    power = 0
    for sfts in members:
        directions, roots, _ = np.linalg.svd(gains[sfts], full_matrices=False)
        z = rng.standard_normal((n_draws, 2 * sfts.size)).view(complex) / np.sqrt(2)
        z += (z @ directions * ((1 - t * roots**2) ** -0.5 - 1)) @ directions.T
        z /= phasors[sfts][:, tilted_at].T
        power += sum(np.abs((z * gain) @ phasors[sfts]) ** 2 for gain in gains[sfts].T)
    log_ratio = t * power + np.sum(np.log1p(-t * eigenvalues))
    weights = (power.max(axis=1) > level) / np.exp(log_ratio).mean(axis=1)
    return weights.mean(), weights.std() / np.sqrt(n_draws)


def varied_cell(run, dec, amplitude, n, rng, frequency=100.0, **options):
    """`simulate_cell` with the options of `simulate` and every bin of the median."""
    t_sft, width = run.t_sft, options.get("median_bins") or 1
    t = run.start - run.start.min() + t_sft / 2
    psd = run.asd**2 / run.psd
    psi, cos_iota = rng.uniform(-np.pi / 4, np.pi / 4, n), rng.uniform(-1, 1, (n, 1))
    a, b, shift = geometry(run, 0.0, dec)
    template = (frequency * t_sft + rng.uniform(-0.5, 0.5, (n, 1))) * (1 + shift)

    # Sources in the disc, by rejection from the whole sky.
    source_a, source_b, error = a, b, np.zeros((n, len(run)))
    if radius := options.get("sky_mismatch"):
        ra, z = rng.uniform(0, 2 * np.pi, 10**6), rng.uniform(-1, 1, 10**6)
        is_in = z * np.sin(dec) + np.sqrt(1 - z * z) * np.cos(dec) * np.cos(ra) > np.cos(radius)
        place = (run.detectors[0], run.start + t_sft / 2, ra[is_in][:n, None])
        source_a, source_b = pf.antenna_pattern(*place, np.arcsin(z[is_in][:n, None]), 0.0)
        error += frequency * (pf.doppler(*place, np.arcsin(z[is_in][:n, None])) - shift)
    error += options.get("spindown_mismatch", 0) * rng.uniform(-1, 1, (n, 1)) * t
    error -= error.mean(axis=1, keepdims=True)
    error += options.get("wander", lambda t, rng: 0)(t + 0 * error, rng)
    signal = template + rng.uniform(-0.5, 0.5, (n, 1)) + error * t_sft

    plus, cross = patterns_squared(source_a, source_b, psi)
    full = 0.5 * amplitude**2 * ((1 + cos_iota**2) ** 2 / 4 * plus + cos_iota**2 * cross) / psd
    size = np.sqrt(full) * options.get("envelope", lambda t, rng: 1)(t + 0 * error, rng)
    bins = rng.standard_normal((n, len(run), 2 * width)).view(complex) / np.sqrt(2)
    bins = options.get("noise", lambda bins, rng: bins)(bins, rng)
    miss = (signal - np.rint(template))[..., None] - (np.arange(width) - width // 2)
    phase = np.exp(2j * np.pi * rng.random(size.shape))
    power = np.abs(bins + (size * phase)[..., None] * np.sinc(miss)) ** 2

    level, p = psd + 0 * error, power[..., width // 2]
    if width > 1:
        median = np.median(power, axis=-1, keepdims=True)
        bias = np.sum(1 / np.arange(width // 2 + 1, width + 1))
        level = level * np.minimum(np.abs(bins) ** 2, 10 * median / bias).mean(axis=-1)
        p = p / median[..., 0]  # a constant factor changes no efficiency of a linear sum
    weights = (a**2 + b**2) / level
    return {
        "stackslide": p.sum(axis=1),
        "circular": (weights * p).sum(axis=1) / (weights**2).sum(axis=1),
    }
