"""This code beside release dcb2972: whether its searches give the same, and as quickly."""

import subprocess
import sys
from functools import partial

import numpy as np
import recorded_searches

import pftoolkit as pf
from benchmarks import deep_job, long_job, released
from benchmarks.timing import cpu_time

RELEASE = "second_release"


def largest_difference(ours, theirs):
    """Over all variables, as a fraction of each one's largest value."""
    largest = 0.0
    for name, variable in theirs.variables.items():
        if variable.dtype.kind != "f":
            assert variable.equals(ours.variables[name]), name
        elif not variable.equals(ours.variables[name]):
            assert variable.isnull().equals(ours.variables[name].isnull()), name
            difference = abs(ours.variables[name] - variable).max() / abs(variable).max()
            largest = max(largest, difference.item())
    return largest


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
        line += f"; results differ by {largest_difference(*results.values()):.1e}"
    print(line, flush=True)


def small_searches():
    differences = {
        name: largest_difference(case(pf), case(released.package(RELEASE)))
        for name, case in recorded_searches.CASES.items()
    }
    worst = max(differences, key=differences.get)
    n_equal = np.count_nonzero(np.array(list(differences.values())) == 0)
    print(
        f"{n_equal} of {len(differences)} small searches are equal bit for bit; "
        f"the rest differ by at most {differences[worst]:.1e}, in {worst}"
    )


def the_long_job():
    sfts, options = long_job.job(180, 100)

    def job(package):
        sky = package.SkyPatch(**vars(options["sky"]))
        return package.find_candidates(sfts, **options | {"sky": sky})

    side_by_side("the long job", job, repeats=8)


def the_deep_job():
    data = deep_job.data_set(43, 0, "month")

    def first_stage(keep, package):
        return package.find_candidates(
            data.sfts,
            (100, 100.1),
            keep=keep,
            method=package.Coherent(8 * 3600),
            spindown=package.Range(-1e-9, 0),
            reference_time=data.epoch,
            progress=False,
        )

    def followed(package):
        return package.follow_up(data.sfts, first_stage(500, package), progress=False)

    side_by_side("the deep job", partial(first_stage, 100), repeats=6)
    side_by_side("the deep job with its follow-up", followed, repeats=2)


def the_import():
    def job(package):
        command = [sys.executable, "-c", f"import {package.__name__}"]
        subprocess.run(command, cwd=released.folder(RELEASE), check=True)

    side_by_side("the import", job, repeats=20)


if __name__ == "__main__":
    for study in (small_searches, the_long_job, the_deep_job, the_import):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
