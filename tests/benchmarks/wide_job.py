"""The wide job beside the last release, and what the cheaper sums of both jobs must still keep.

python -m benchmarks.wide_job speed           its time, and the SNR that 120 sources keep
python -m benchmarks.wide_job coverage        how often the two jobs' limits cover
python -m benchmarks.wide_job false_alarms    of searches of noise, in smaller forms of them
python -m benchmarks.wide_job scaling         at ten times their band, and their spin-downs
"""

import sys
import tracemalloc
from functools import partial

import numpy as np

import pftoolkit as pf
from benchmarks import released
from benchmarks.cheap_data import Data, directed, wide
from benchmarks.deep_data import ASD, N_SOURCES
from helpers.timing import cpu_time, threads
from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.searches.search import Search

DEPTH = 40


def search_of(job, sfts):
    arguments = {"sfts": sfts, "oversample": 2, **job.space()}
    return Search.from_arguments(arguments, [pf.Coherent(job.coherence)])


def snr_of_each_source(job, data, found):
    """That of the loudest candidate within a bin of a stretch, rms, or NaN."""
    geometry = midpoint_geometry(job.run).at(np.arange(0, len(job.run), 97))
    names = "frequency", "ra", "dec", "spindown"
    tracks = Template.of({x: found[x].values for x in names}, job.epoch).track(geometry)
    snrs = []
    for source in data.sources:
        truth = Template.of(vars(source), job.epoch).track(geometry)
        is_near = job.coherence * np.sqrt(np.mean((tracks - truth) ** 2, axis=1)) < 1
        snrs.append(found.snr.values[is_near].max() if is_near.any() else np.nan)
    return snrs


def speed(seeds=range(400, 406)):
    job = wide()
    packages = pf, released.package()
    seconds = {package: [] for package in packages}
    snrs = {package: [] for package in packages}
    for seed in seeds:
        data = Data(job, seed, job.sources(N_SOURCES, DEPTH, seed))
        for package in packages:
            job.candidates(data.sfts, package, spindown=0)  # this warms it up
            took, found = cpu_time(partial(job.candidates, data.sfts, package))
            seconds[package].append(took)
            snrs[package] += snr_of_each_source(job, data, found)
    now, then = map(np.array, seconds.values())
    print(
        f"The wide job: {np.median(now):.2f} CPU s against {np.median(then):.1f}, "
        f"{np.median(then / now):.1f} times as fast"
    )
    now, then = map(np.array, snrs.values())
    kept = (now / then)[np.isfinite(now / then)]
    print(
        f"Of {now.size} sources it lists {np.isfinite(now).sum()} against {np.isfinite(then).sum()}"
        f". They keep {kept.mean():.3f} +- {kept.std() / np.sqrt(kept.size):.3f} of their SNR, and "
        f"at least {kept.min():.2f}"
    )


def coverage(n_trials=300):
    """Sources at the limit should beat the loudest template of the plain data 95 % of the time."""
    for job in (directed(), wide()):
        sfts = Data(job, 410).sfts
        options = {**job.space(), "method": pf.Coherent(job.coherence), "progress": False}
        limit = pf.upper_limit(sfts, **options)
        h0 = limit["h0"].item()
        trials = pf.injection_campaign(sfts, h0=h0, n_trials=n_trials, seed=411, **options)
        beaten = (trials["statistic"] > trials["threshold"]).mean().item()
        print(
            f"{job.coherence / 3600:g} hours: the limit at depth {ASD / h0:.1f} covers {beaten:.3f}"
        )


def false_alarms(n_searches=200):
    for job in (directed(0.01, -2e-9), wide(0.01, -3e-9)):
        band = job.band[0] - job.margin / 2, job.band[1] + job.margin / 2
        chances = []
        for seed in range(n_searches):
            noise = pf.simulate_sfts(job.run, band, seed=seed)
            chances.append(job.candidates(noise, keep=1)["band_false_alarm"].item())
        plan = search_of(job, noise).engine.summation.plan
        assert plan.name == "two_level" and (plan.spans or plan.second_spindowns_per_group > 1)
        shares = [np.mean(np.less(chances, level)) for level in (0.1, 0.5)]
        print(f"{job.coherence / 3600:g} hours: below 0.1 in {shares[0]}, and 0.5 in {shares[1]}")


def megabytes(function):
    tracemalloc.start()
    function()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def report_size(label, job):
    sfts = Data(job, 420).sfts
    job.candidates(sfts, spindown=0)
    seconds, found = cpu_time(partial(job.candidates, sfts))
    in_all = megabytes(partial(job.candidates, sfts))
    sweep = search_of(job, sfts).sweep
    some_tasks = np.linspace(0, sweep.n_tasks - 1, 18).astype(int)
    in_a_task = max(megabytes(partial(sweep.run_task, task)) for task in some_tasks)
    print(
        f"{label}: {found.n_templates:.2e} templates in {seconds:.1f} CPU s, with {in_all:.0f} MB "
        f"in all and at most {in_a_task:.0f} MB in a task",
        flush=True,
    )


def scaling():
    for make, spindown in [(directed, -4e-9), (wide, -1e-8)]:
        report_size(f"The {make.__name__} job", make())
        report_size("  at ten times the band", make(width=0.5))
        report_size("  at ten times the spin-downs", make(spindown=10 * spindown))


if __name__ == "__main__":
    studies = {study.__name__: study for study in (speed, coverage, false_alarms, scaling)}
    with threads(1):
        for name in sys.argv[1:] or studies:
            studies[name]()
