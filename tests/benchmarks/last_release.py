"""This code beside release 7a3da91: whether its searches find as much, and as quickly."""

import subprocess
import sys
from functools import partial

import numpy as np

import pftoolkit as pf
from benchmarks import deep_job, long_job, released
from benchmarks.timing import cpu_time

RELEASE = "third_release"


def largest_difference(ours, theirs):
    """Between the candidates' SNRs, as a fraction of the loudest."""
    return np.abs(ours.snr.values - theirs.snr.values).max() / theirs.snr.values.max()


def side_by_side(label, job, repeats):
    """The two take turns at going first, and the shortest time of each counts."""
    packages = [pf, released.package(RELEASE)]
    results = {package: job(package) for package in packages}  # this also warms them up
    seconds = {package: [] for package in packages}
    for repeat in range(repeats):
        for package in packages[:: -1 if repeat % 2 else 1]:
            seconds[package].append(cpu_time(partial(job, package))[0])
    ours, theirs = (min(seconds[package]) for package in packages)
    line = f"{label}: {ours:.2f} CPU s against {theirs:.2f}, a ratio of {ours / theirs:.2f}"
    if results[pf] is not None:
        line += f"; SNRs differ by {largest_difference(*results.values()):.1e}"
    print(line, flush=True)


def the_long_job():
    sfts, options = long_job.job(180, 100)

    def job(package):
        sky = package.SkyPatch(**vars(options["sky"]))
        return package.find_candidates(sfts, **options | {"sky": sky})

    side_by_side("the long job", job, repeats=8)


def first_stage(data, keep, package):
    return package.find_candidates(
        data.sfts,
        (100, 100.1),
        keep=keep,
        method=package.Coherent(8 * 3600),
        spindown=package.Range(-1e-9, 0),
        reference_time=data.epoch,
        progress=False,
    )


def the_deep_job():
    data = deep_job.data_set(43, 0, "month")
    side_by_side("the deep job", partial(first_stage, data, 100), repeats=4)


def the_deep_job_followed_up():
    """A source counts if it survives. Noise comes first, which also warms both up."""

    def followed(data, package):
        return package.follow_up(data.sfts, first_stage(data, 500, package), progress=False)

    packages = [pf, released.package(RELEASE)]
    noise = deep_job.data_set(None, 99, "month")
    print("survivors in noise:", [followed(noise, x).survived.sum().item() for x in packages])
    for depth in (43, 52):
        seconds = dict.fromkeys(packages, 0.0)
        found = dict.fromkeys(packages, 0)
        for seed in range(3):
            data = deep_job.data_set(depth, seed, "month")
            for package in packages[:: -1 if seed % 2 else 1]:
                took, result = cpu_time(partial(followed, data, package))
                seconds[package] += took / 3
                found[package] += data.recovered(result, result.survived.values, 0)
        ours, theirs = seconds.values()
        print(
            f"followed up at depth {depth}: {ours:.1f} CPU s against {theirs:.1f}, a ratio of "
            f"{ours / theirs:.2f}; of 60 sources they recover {list(map(int, found.values()))}",
            flush=True,
        )


def the_import():
    def job(package):
        command = [sys.executable, "-c", f"import {package.__name__}"]
        subprocess.run(command, cwd=released.folder(RELEASE), check=True)

    side_by_side("the import", job, repeats=20)


if __name__ == "__main__":
    for study in (the_long_job, the_deep_job, the_deep_job_followed_up, the_import):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
