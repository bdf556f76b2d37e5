"""Coherent PowerFlux against HierarchSearchGCT: 30 days of two detectors, all sky, 0.1 Hz.

Twenty sources of one depth share each set of data. One is recovered if a candidate that is louder
than the loudest in noise alone follows its track to a quarter of an SFT bin, rms. A whole bin would
be too loose, since noise candidates meet it by chance.
"""

import sys
import tempfile
from functools import cache, partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import oracle

import pftoolkit as pf
from benchmarks.timing import cpu_time
from pftoolkit.banks.sky import WHOLE_SKY, displaced
from pftoolkit.geometry.template import Template
from pftoolkit.geometry.tracks import midpoint_geometry

GPS, T, ASD, HOUR = 1_238_166_018, 1800, 1e-23, 3600
ROOT = Path(__file__).parents[2]
RECOVERED_WITHIN_BINS = 0.25
MONTH = dict.fromkeys(["H1", "L1"], GPS + T * np.arange(1440))


class Data:
    """Noise from Makefakedata, with twenty sources unless `depth` is None."""

    def __init__(self, depth=None, seed=0, starts=MONTH, sky=WHOLE_SKY):
        self.scratch, rng = tempfile.TemporaryDirectory(), np.random.default_rng(seed)
        times = np.concatenate(list(starts.values()))
        self.folder, self.epoch = Path(self.scratch.name), (times.min() + times.max() + T) // 2
        self.sky = sky
        self.sources = [
            pf.Source(
                100 + 0.005 * (i + rng.uniform(0.1, 0.9)),
                *displaced(
                    sky.ra,
                    sky.dec,
                    2 * np.arcsin(np.sqrt(rng.random()) * np.sin(sky.radius / 2)),
                    rng.uniform(0, 2 * np.pi),
                ),
                ASD / depth,
                rng.uniform(-1, 1),
                rng.uniform(-1, 1) * np.pi / 4,
                rng.uniform(-1e-9, 0),
                self.epoch,
            )
            for i in range(20 if depth else 0)
        ]
        band = 99.9, 100.2
        oracle.make_fake_data(self.folder, starts, band, self.sources, ASD, seed=1 + seed)
        self.sfts = pf.read_sfts(self.folder / "*.sft")

    def recovered(self, found, score, threshold):
        geometry = midpoint_geometry(pf.observation_from_sfts(self.sfts))
        geometry = geometry.at(np.arange(0, geometry.gps.size, 23))
        names = "frequency", "ra", "dec", "spindown"
        louder = {name: np.asarray(found[name])[score > threshold] for name in names}
        if not louder["ra"].size:
            return 0
        tracks = Template.of(louder, self.epoch).track(geometry)
        truths = (Template.of(vars(x), self.epoch).track(geometry) for x in self.sources)
        nearest = [T * np.sqrt(np.mean((tracks - x) ** 2, axis=1)).min() for x in truths]
        return sum(bins < RECOVERED_WITHIN_BINS for bins in nearest)


@cache
def data_set(depth, seed, run):
    if run == "month":
        return Data(depth, seed)
    return Data(depth, seed, o3a(), pf.SkyPatch(1.0, 0.5, 0.15))


def o3a():
    lists = {x: ROOT.parent / f"shared/data/segments/o3a_{x}_times.dat" for x in MONTH}
    run = pf.Observation.from_segments(lists)
    return {x: run.start[run.detector == x].astype(int) for x in MONTH}


def ours(method, data, keep=100):
    options = {"spindown": pf.Range(-1e-9, 0), "reference_time": data.epoch, "progress": False}
    found = pf.find_candidates(data.sfts, (100, 100.1), data.sky, keep, method=method, **options)
    return found, found.significance.values


def followed(data):
    found = pf.follow_up(data.sfts, ours(pf.Coherent(8 * HOUR), data, 500)[0], progress=False)
    return found, np.nan_to_num(found.two_f.values)


def gct(data):
    grid, out, n = data.folder / "sky.txt", data.folder / "gct.txt", np.arange(200)
    sky = np.pi * (1 + 5**0.5) * n % (2 * np.pi), np.arcsin((2 * n + 1) / 200 - 1)
    np.savetxt(grid, np.transpose(sky))
    oracle.run(
        "HierarchSearchGCT",
        *f"""--DataFiles1={data.folder}/*.sft --gridType1=3 --skyGridFile={grid} --Freq=100
        --FreqBand=0.1 --refTime={data.epoch} --tStack=28800 --nStacksMax=90 --dFreq=1.7361e-5
        --f1dot=-8.6169e-10 --f1dotBand=7.233e-10 --df1dot=7.2338e-10 --gammaRefine=54
        --FstatMethod=ResampBest --fnameout={out} --printCand1 --semiCohToplist
        --nCand1=200000""".split(),
    )
    rows = np.loadtxt(out, comments="%").T
    return dict(zip(["frequency", "ra", "dec", "spindown"], rows, strict=False)), rows[6]


PIPELINES = {
    "8h": partial(ours, pf.Coherent(8 * HOUR)),
    "GCT": gct,
    "8h+follow-up": followed,
    "circular": partial(ours, "circular"),
    "matched": partial(ours, "matched"),
    **{f"{x}h": partial(ours, pf.Coherent(x * HOUR)) for x in (2, 4, 16)},
}


def measure(name, depths, n_sets=3, run="month"):
    """The mean CPU seconds with sources, and the share of them recovered at each depth."""
    pipeline, times, shares = PIPELINES[name], [], []
    threshold = pipeline(data_set(None, 99, run))[1].max()  # this also warms it up
    for depth in depths:
        count = 0
        for seed in range(n_sets):
            data = data_set(depth, seed, run)
            seconds, (found, score) = cpu_time(partial(pipeline, data))
            times.append(seconds)
            count += data.recovered(found, score, threshold)
        shares.append(count / (20 * n_sets))
        print(
            f"{name}: {count} of {20 * n_sets} at depth {depth} above {threshold:.2f}, "
            f"in {np.mean(times[-n_sets:]):.1f} CPU s",
            flush=True,
        )
    return np.mean(times), shares


def half_a_year():
    for name in ("circular", "4h"):
        measure(name, [60], 1, "O3a")


def draw(results, path):
    """`results` holds the CPU seconds and the depth, by name."""
    figure, panel = plt.subplots(figsize=(6, 3.8), layout="constrained")
    for name, (seconds, depth) in results.items():
        panel.plot(
            seconds, depth, "s" if name == "GCT" else "o", color="C3" if name == "GCT" else "C0"
        )
        panel.annotate(
            name, (seconds, depth), xytext=(0, 6), textcoords="offset points", ha="center"
        )
    panel.set(xscale="log", xlabel="CPU seconds", ylabel="Depth at 75 % recovered (Hz$^{-1/2}$)")
    panel.margins(0.12)
    figure.savefig(path, dpi=130)


def depth_at(depths, shares, level=0.75):
    """Along a straight line through the shares."""
    slope, start = np.polyfit(depths, shares, 1)
    return (level - start) / slope


DEPTHS = {
    "circular": [25, 32],
    "matched": [27, 35],
    "2h": [32, 43],
    "8h+follow-up": [43, 52, 62],
}

if __name__ == "__main__":
    results = {}
    for name in [x for x in sys.argv[1:] if x in PIPELINES] if sys.argv[1:] else PIPELINES:
        depths = DEPTHS.get(name, [43, 52])
        seconds, shares = measure(name, depths)
        results[name] = seconds, depth_at(depths, shares)
        print(f"{name}: {seconds:.1f} CPU s, depth {results[name][1]:.1f}", flush=True)
    if not sys.argv[1:]:
        draw(results, ROOT / "docs/depth.png")
    if not sys.argv[1:] or "half_a_year" in sys.argv:
        half_a_year()
