"""A survey at ten times the band: its time, memory and bytes read, its plan, its store and Dask.

The files are Makefakedata's, at every twelfth SFT of O3a, with a source and a line in every 4 Hz.
"""

import multiprocessing
import re
import tempfile
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from distributed import LocalCluster

import pftoolkit as pf
from helpers.project import ROOT
from helpers.survey_cases import colour, o3a_starts, write_broadband
from helpers.timing import bytes_read, cpu_time
from pftoolkit.data.sft import catalogue
from pftoolkit.searches.surveys import course, followed, outliers, runner

SEARCH = {"spindown": pf.Range(-1e-9, 0)}
CANDIDATES_PER_HERTZ = 5
# No step in these lists calls another, but for the few bins that an edge's job reads.
STEPS = {
    "reading": [(catalogue.Catalogue, "of"), (runner.Runner, "_verify"), (catalogue, "read_band")],
    "merging": [
        (course.Survey, "_result"),
        (outliers.Outliers, "without_echoes"),
        (followed, "with_verdicts"),
        (course.SurveyStore, "put"),
    ],
}


def write_files(folder, band):
    starts = o3a_starts(ROOT.parent / "shared", every=12)
    first = min(times[0] for times in starts.values())
    sources = [
        pf.Source(f, f % 6, np.sin(f), 1.5e-24 * colour(f), spindown=-5e-10, reference_time=first)
        for f in np.arange(101.0, 120, 4)
    ]
    lines = [("H1", f, 30) for f in np.arange(101.53, 120, 4)]
    return write_broadband(folder, starts, band, sources, lines)


def survey(folder, width, **options):
    keep = CANDIDATES_PER_HERTZ * width
    return pf.survey(folder, (100, 100 + width), keep=keep, progress=False, **SEARCH, **options)


def measured(folder, width):
    """In a process of its own, so that the peak memory is this survey's."""
    warnings.simplefilter("ignore")
    pf.survey(folder, (100.98, 101.02), keep=2, part_width=0.02, progress=False, **SEARCH)
    spent = Counter()
    for kind, steps in STEPS.items():
        for owner, name in steps:

            def timed(*arguments, step=getattr(owner, name), kind=kind):  # noqa: B008
                start = time.perf_counter()
                result = step(*arguments)
                spent[kind] += time.perf_counter() - start
                return result

            setattr(owner, name, timed)

    with tempfile.TemporaryDirectory() as store:
        start = time.perf_counter()
        cpu, (n_bytes, result) = cpu_time(
            lambda: bytes_read(lambda: survey(folder, width, store=store))
        )
        seconds = time.perf_counter() - start
        shares = {kind: total / seconds for kind, total in spent.items()}
        start = time.perf_counter()
        assert survey(folder, width, store=store) == result
        again = time.perf_counter() - start
    # Linux's own count, since `getrusage` would give the parent's peak.
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e6

    size = sum(path.stat().st_size for path in folder.glob("*.sft"))
    plan = pf.search_cost(folder, (100, 100 + width), keep=CANDIDATES_PER_HERTZ * width, **SEARCH)
    templates = result["outliers"].n_templates
    print(
        f"{width} Hz of {folder.name} files: {templates:.2e} templates in {seconds:.1f} s, "
        f"{1e9 * seconds / templates:.1f} ns each; peak {peak:.2f} GB; reading "
        f"{shares['reading']:.1%}, merging {shares['merging']:.1%}; read {n_bytes / size:.2f} "
        f"times the files; again {again / seconds:.1%}; planned "
        f"{plan['templates'] / templates:.3f} of the templates and "
        f"{plan['cpu_seconds'] / cpu:.2f} of the {cpu:.0f} CPU s",
        flush=True,
    )
    return seconds, result


def on_workers(folder, seconds, expected):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, cluster.get_client() as client:
        survey(folder, 2, client=client)
        start = time.perf_counter()
        n_bytes, result = bytes_read(lambda: survey(folder, 20, client=client))
        remote = time.perf_counter() - start
    assert result == expected
    print(
        f"two workers: {seconds / remote:.0%} of two threads' rate; the caller read {n_bytes:.1e} B"
    )


def main():
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        wide = write_files(Path(scratch, "50-Hz"), (85, 135))
        tight = write_files(Path(scratch, "20.5-Hz"), (99.75, 120.25))
        for folder, width in [(tight, 20), (wide, 2), (wide, 20)]:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, result = pool.submit(measured, folder, width).result()
        on_workers(wide, seconds, result)


if __name__ == "__main__":
    main()
