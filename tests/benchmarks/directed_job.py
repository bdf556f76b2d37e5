"""Coherent PowerFlux against lalpulsar_Weave: 60 days at Cas A's position, with two spin-downs.

Twenty sources of depth 90 share each set of data. One is recovered if a candidate that is louder
than the loudest in noise follows its track to two bins of a stretch, rms. The pipelines take turns
on each set, on one thread. Weave's set-up is not timed.

python -m benchmarks.directed_job tune       Weave's two mismatches, on sets of their own
python -m benchmarks.directed_job compare    ours and Weave's best, on fresh sets
"""

import itertools
import sys
import tempfile
from collections import defaultdict
from functools import cache, partial
from pathlib import Path

import numpy as np
from astropy.io import fits

from benchmarks.cheap_data import Data, directed
from benchmarks.deep_data import GPS, N_SOURCES
from helpers import oracle
from helpers.timing import cpu_time, threads

JOB = directed()
DEPTH = 90
RECOVERED_WITHIN_BINS = 2
# So many of Weave's templates reach below its threshold, which `recovered` checks.
TOPLIST = 100_000
SCRATCH = tempfile.TemporaryDirectory()


@cache
def weave_setup():
    path = Path(SCRATCH.name) / "setup.fits"
    oracle.run(
        "WeaveSetup",
        *f"""--output-file={path} --first-segment={GPS}/{JOB.coherence} --segment-count=12
        --detectors=H1,L1 --metric-type=directed --spindowns=2 --ref-time={JOB.epoch}""".split(),
    )
    return path


def weave(coherent_mismatch, semicoherent_mismatch, data):
    """The frequency, the two spin-downs and the mean 2F of its loudest templates."""
    ((ra, dec),) = JOB.sky
    band, spindowns, seconds = (f"{low},{high}" for low, high in [JOB.band, *JOB.ranges.values()])
    out = data.folder / "weave.fits"
    oracle.run(
        "Weave",
        *f"""--setup-file={weave_setup()} --output-file={out} --sft-files={data.folder}/*.sft
        --alpha={ra} --delta={dec} --freq={band} --f1dot={spindowns} --f2dot={seconds}
        --coh-max-mismatch={coherent_mismatch} --semi-max-mismatch={semicoherent_mismatch}
        --strict-spindown-bounds --toplist-limit={TOPLIST}""".split(),
    )
    toplist = fits.getdata(out, "mean2F_toplist")
    return np.array([toplist[name] for name in ("freq", "f1dot", "f2dot", "mean2F")])


def ours(data):
    found = JOB.candidates(data.sfts)
    return np.array([found[x] for x in ("frequency", *JOB.ranges, "significance")])


def recovered(data, found, threshold):
    *parameters, score = found
    assert score.size < TOPLIST or score.min() < threshold
    times = np.linspace(JOB.run.start.min(), JOB.run.start.max(), 25) - JOB.epoch
    powers = np.array([np.ones_like(times), times, times**2 / 2])
    tracks = np.transpose(parameters)[score > threshold] @ powers
    count = 0
    for source in data.sources:
        truth = [source.frequency, source.spindown, source.second_spindown] @ powers
        bins = JOB.coherence * np.sqrt(np.mean((tracks - truth) ** 2, axis=1))
        count += bins.min(initial=np.inf) < RECOVERED_WITHIN_BINS
    return count


def measure(pipelines, seeds, noise_seeds):
    """A threshold is the mean of the loudest in sets of noise, which also warm the pipeline up."""
    weave_setup()
    noises = [Data(JOB, seed) for seed in noise_seeds]
    thresholds = {
        name: np.mean([pipeline(noise)[-1].max() for noise in noises])
        for name, pipeline in pipelines.items()
    }
    seconds = defaultdict(float)
    counts = defaultdict(int)
    for seed in seeds:
        data = Data(JOB, seed, JOB.sources(N_SOURCES, DEPTH, seed))
        for name, pipeline in pipelines.items():
            took, found = cpu_time(partial(pipeline, data))
            seconds[name] += took / len(seeds)
            counts[name] += recovered(data, found, thresholds[name])
    first = next(iter(pipelines))
    for name in pipelines:
        print(
            f"{name}: {counts[name]} of {N_SOURCES * len(seeds)} above {thresholds[name]:.2f}, in "
            f"{seconds[name]:.2f} CPU s, which is {seconds[name] / seconds[first]:.2f} times the "
            f"first row's",
            flush=True,
        )


def weaves(mismatches):
    return {f"Weave {pair}": partial(weave, *pair) for pair in mismatches}


def tune():
    pairs = [*itertools.product([0.3, 0.6, 1.2, 2.4], [1, 4]), (1.2, 16), (4.8, 4), (0.15, 0.5)]
    measure(weaves(pairs), seeds=range(300, 303), noise_seeds=[399])


def compare():
    """The first of Weave's found most in tuning. The others lost least for their time."""
    pipelines = {"Coherent": ours} | weaves([(0.3, 1), (0.6, 1), (1.2, 4)])
    measure(pipelines, seeds=range(400, 406), noise_seeds=range(497, 500))


if __name__ == "__main__":
    with threads(1):
        for name in sys.argv[1:] or ["compare"]:
            {"tune": tune, "compare": compare}[name]()
