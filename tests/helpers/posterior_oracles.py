"""Two posteriors that share no code with ours: a brute-force twin, and LALSuite's sampler."""

from dataclasses import replace

import h5py
import numpy as np
import scipy

import pftoolkit as pf


def level_of(post, name, value):
    """The probability that a result of ours puts below a value."""
    nodes = post[name].values
    below = scipy.integrate.cumulative_trapezoid(post[f"{name}_density"], nodes, initial=0)
    if name == "psi":
        middle = post.psi_median.item() if np.ptp(nodes) < 1.57 else nodes[[0, -1]].mean()
        value = (value - middle + np.pi / 4) % (np.pi / 2) + middle - np.pi / 4
    return np.interp(value, nodes, below)


def _midpoints(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def twin(sfts, run, source, coherent, highest_h0, shape=(60, 30, 16)):
    """The cells' middles and probabilities, and the log odds, under flat priors.

    It knows the true noise, takes its signals from the generator, and sums over the phase.
    """
    band = sfts.frequency.values[[0, -1]]
    scale = np.sqrt(2 / run.t_sft) / run.asd[:, None]
    edge_on = [replace(source, h0=2.0, cos_iota=0.0, psi=x, phase=0.0) for x in (0, np.pi / 4)]
    basis = np.array([pf.simulate_sfts(run, band, x, noise=False).strain * scale for x in edge_on])
    data = sfts.strain.values * scale

    ranges = (0, highest_h0), (-1, 1), (-np.pi / 4, np.pi / 4)
    nodes = [_midpoints(*ends, count) for ends, count in zip(ranges, shape, strict=True)]
    h0, cos_iota, psi = np.meshgrid(*nodes, indexing="ij")
    plus, cross = h0 * (1 + cos_iota**2) / 2, -1j * h0 * cos_iota
    cos, sin = np.cos(2 * psi), np.sin(2 * psi)
    amplitudes = np.stack([plus * cos - cross * sin, plus * sin + cross * cos], axis=-1)

    if coherent:
        match = amplitudes.conj() @ np.einsum("ink,nk->i", basis.conj(), data)
        norms = np.einsum("ink,jnk->ij", basis.conj(), basis)
        norm = np.einsum("...i,ij,...j->...", amplitudes.conj(), norms, amplitudes).real
        turns = np.exp(1j * _midpoints(0, 2 * np.pi, 90))
        logs = scipy.special.logsumexp(2 * (match[..., None] * turns).real, -1, 1 / 90) - norm
    else:
        track = pf.along_track(sfts, source).frequency.values
        nearest = np.arange(len(run)), np.rint((track - band[0]) * run.t_sft).astype(int)
        logs = np.zeros(shape)
        for value, patterns in zip(data[nearest], basis[:, *nearest].T, strict=True):
            signal, noise = abs(amplitudes @ patterns), abs(value)
            logs += np.log(np.i0(2 * signal * noise)) - signal**2
    return nodes, scipy.special.softmax(logs), scipy.special.logsumexp(logs, b=1 / logs.size)


def quantile(nodes, mass, axis, level):
    below = mass.sum(axis=tuple({0, 1, 2} - {axis})).cumsum()
    return np.interp(level, below, nodes[axis] + np.diff(nodes[axis][:2]) / 2)


def heterodyned(sfts, par, detector, step=60):
    """One detector's SFTs as a time series with the pulsar's phase removed, by LALSuite's phase."""
    from helpers import oracle

    own = sfts.isel(sft=sfts.detector == detector)
    t_sft = own.attrs["t_sft"]
    per_step = -(-own.sizes["frequency"] * step // int(t_sft))
    n_samples = per_step * int(t_sft // step)
    offsets = t_sft * (np.arange(n_samples) + 0.5) / n_samples
    times = own.start.values[:, None] + offsets
    series = own.strain.values @ np.exp(2j * np.pi * np.outer(own.frequency, offsets)) / t_sft
    cycles = oracle.ephemeris_cycles(par, detector, times.ravel()).reshape(times.shape)
    series *= np.exp(-2j * np.pi * (cycles % 1).astype(float))
    return times.reshape(-1, per_step).mean(axis=1), series.reshape(-1, per_step).mean(axis=1)


def nested_sampling(folder, sfts, par, highest_h0, n_live=1024, seed=1):
    """lalpulsar_parameter_estimation_nested's 95 % limit on h0, and its log odds."""
    from solar_system_ephemerides import body_ephemeris_path, time_ephemeris_path

    from helpers import oracle

    detectors = sorted(set(sfts.detector.values))
    for name in detectors:
        times, values = heterodyned(sfts, par, name)
        np.savetxt(folder / f"{name}.dat", np.transpose([times, values.real, values.imag]))
    ranges = {"H0": (0, highest_h0), "COSIOTA": (-1, 1), "PSI": (0, np.pi / 2), "PHI0": (0, np.pi)}
    lines = [f"{name} uniform {low} {high}\n" for name, (low, high) in ranges.items()]
    (folder / "prior.txt").write_text("".join(lines))
    options = {
        "detectors": ",".join(detectors),
        "input-files": ",".join(str(folder / f"{name}.dat") for name in detectors),
        "par-file": par,
        "prior-file": folder / "prior.txt",
        "outfile": folder / "samples.hdf",
        "ephem-earth": body_ephemeris_path("earth", "DE405"),
        "ephem-sun": body_ephemeris_path("sun", "DE405"),
        "ephem-timecorr": time_ephemeris_path("TDB"),
        "Nlive": n_live,
        "Nmcmcinitial": 0,
        "tolerance": 0.01,
        "randomseed": seed,
    }
    arguments = [word for name, value in options.items() for word in (f"--{name}", value)]
    oracle.run("parameter_estimation_nested", *arguments)

    with h5py.File(folder / "samples.hdf") as file:
        group = file["lalinference/lalinference_nest"]
        samples, log_odds = group["nested_samples"][:], group.attrs["log_bayes_factor"]
    # Each sample but the last live ones stands for a shell of the prior, which shrinks evenly.
    shells = -np.minimum(np.arange(samples.size), samples.size - n_live) / n_live
    weights = scipy.special.softmax(np.sort(samples["logL"]) + shells)
    h0 = samples["H0"][np.argsort(samples["logL"])]
    return np.quantile(h0, 0.95, weights=weights, method="inverted_cdf"), log_odds
