"""Posteriors: their credible levels, LALSuite's sampler, the noise estimate's effect, and the time.

Name any of pp, sampler, bias and speed to run only those. They were developed on seeds below 1000.
"""

import multiprocessing
import os
import sys
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy

import pftoolkit as pf
from helpers import oracle, par_files, posterior_cases, posterior_oracles
from helpers.disturbances import ASD, GPS, T
from helpers.timing import best_time

FIRST_SEED = 1000
FIGURE = Path(__file__).parents[2] / "docs/pp.png"
LIKELIHOODS = {"with phases": True, "from power": False}
HALF_YEAR = pf.Observation.contiguous(["H1", "L1"], 8784, asd=ASD, start=GPS)


def on_every_core(function, *arguments):
    os.environ |= {"NUMBA_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with multiprocessing.get_context("spawn").Pool() as pool:
        results = pool.starmap(function, zip(*arguments, strict=True), chunksize=1)
        pool.close()
        pool.join()
    return results


def pp(n_sources=400):
    figure, axes = plt.subplots(1, 2, figsize=(7.4, 3.7), layout="constrained", sharey=True)
    even = np.linspace(0, 1, 201)
    for (label, coherent), panel in zip(LIKELIHOODS.items(), axes, strict=True):
        seeds = range(FIRST_SEED, FIRST_SEED + n_sources)
        results = on_every_core(partial(posterior_cases.levels, coherent=coherent), seeds)
        levels, is_from_lalsuite = map(np.array, zip(*results, strict=True))
        for name, own in [("all", levels), ("Makefakedata's", levels[is_from_lalsuite])]:
            chances = scipy.stats.kstest(own, "uniform").pvalue.round(2)
            within = np.mean(abs(own - 0.5) < 0.475, axis=0).round(3)
            print(f"{label}, {name} {len(own)}: KS chances {chances}; {within} within 95 %")

        band = np.divide(scipy.stats.binom.interval(0.95, n_sources, even), n_sources)
        panel.fill_between(even, *band, color="0.88", label="95% of sampling error")
        names = "$h_0$", r"$\cos\iota$", r"$\psi$"
        for name, own, dashes in zip(names, levels.T, ["-", "--", ":"], strict=True):
            panel.ecdf(own, label=name, linestyle=dashes)
        panel.set(title=f"{n_sources} sources, {label}", xlabel="Credible level", xlim=(0, 1))
    axes[0].set_ylabel("Fraction of true values below it")
    axes[0].legend(frameon=False)
    figure.savefig(FIGURE, dpi=100)


def against_the_sampler(seed, h0, highest_h0=1.5e-24):
    """Two days of Makefakedata's SFTs from each of two detectors."""
    starts = dict.fromkeys(["H1", "L1"], GPS + T * np.arange(96))
    run = pf.Observation.from_timestamps(starts, asd=ASD)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "pulsar.par").write_text(par_files.PLAIN)
        pulsar = replace(pf.read_par(folder / "pulsar.par"), h0=h0, cos_iota=0.4, psi=0.3)
        oracle.make_fake_data(folder, starts, (108.7, 109), pulsar if h0 else None, ASD, seed=seed)
        sfts = pf.read_sfts(folder, (108.76, 108.96))
        limit, odds = posterior_oracles.nested_sampling(
            folder, sfts, folder / "pulsar.par", highest_h0, seed=seed
        )

    words = [f"h0 {h0:g}: the sampler's limit is {limit:.3g}, with log odds {odds:.2f}"]
    for label, coherent in LIKELIHOODS.items():
        post = pf.posterior(sfts, pulsar, coherent=coherent, h0=scipy.stats.uniform(0, highest_h0))
        nodes, mass, odds = posterior_oracles.twin(sfts, run, pulsar, coherent, highest_h0)
        words.append(
            f"{label} {post.h0_upper_limit:.3g} and {post.log_odds:.2f}, "
            f"its twin's {posterior_oracles.quantile(nodes, mass, 0, 0.95):.3g} and {odds:.2f}"
        )
    return "; ".join(words)


def sampler():
    strains = [0, 0, 1.5e-25, 3e-25, 5e-25, 8e-25]
    seeds = range(FIRST_SEED, FIRST_SEED + len(strains))
    print(*on_every_core(against_the_sampler, seeds, strains), sep="\n")


def bias(n_runs=5):
    """h0 from power, against that from the same bins with the true noise, in half a year."""
    source = pf.Source(100, 1.0, 0.5, ASD, 0.3, 0.2)
    band = 99.9, 100.1
    signal = pf.simulate_sfts(HALF_YEAR, band, source, noise=False).strain.values
    noises = [pf.simulate_sfts(HALF_YEAR, band, seed=FIRST_SEED + i) for i in range(n_runs)]
    track = pf.along_track(noises[0], source).frequency.values
    nearest = (
        np.arange(track.size),
        np.rint((track - noises[0].frequency.values[0]) * T).astype(int),
    )
    unit_signal = abs(signal[nearest]) / (ASD * np.sqrt(T / 2))

    for factor in (0.04, 0.08, 0.12, 0.16, 0.24, 0.4, 1):
        shifts = []
        for noise in noises:
            sfts = noise.assign(strain=noise.strain + factor * signal)
            post = pf.posterior(sfts, source, coherent=False, cos_iota=0.3, psi=0.2, progress=False)
            modulus = abs(sfts.strain.values[nearest]) / (ASD * np.sqrt(T / 2))
            amplitude = np.outer(post.h0 / ASD, unit_signal)
            match = 2 * amplitude * modulus
            logs = np.sum(match + np.log(scipy.special.i0e(match)) - amplitude**2, axis=1)
            ideal = np.average(post.h0, weights=scipy.special.softmax(logs))
            shifts.append(
                (np.average(post.h0, weights=post.h0_density) - ideal) / post.h0_cramer_rao
            )
        power = factor**2 * np.mean(unit_signal**2)
        print(f"a mean power of {power:.2g}: h0 is off by {np.mean(shifts):.2f} sigmas")


def speed():
    for h0, cos_iota in [(0, 0.3), (5e-26, 0.3), (6e-25, 0.3), (2e-23, 0.3), (9e-24, 1)]:
        source = pf.Source(100, 1.0, 0.5, h0, cos_iota, 0.2)
        sfts = pf.simulate_sfts(HALF_YEAR, (99.9, 100.1), source, FIRST_SEED)
        follow = partial(pf.follow_up, sfts, source, progress=False)
        seconds = best_time(follow)
        ratios = [
            best_time(partial(pf.posterior, sfts, source, coherent=x, progress=False)) / seconds
            for x in LIKELIHOODS.values()
        ]
        print(
            f"2F {follow().two_f.item():.2g}, cos iota {cos_iota}: follow_up {seconds:.2f} s; "
            f"with phases {ratios[0]:.2f} times that, and from power {ratios[1]:.2f}"
        )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the source at .* is so loud")
    for part in (pp, sampler, bias, speed):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
