"""A job gives the same on any processor, wherever it was prepared.

The other processor is a process whose kernels take the sizes for AVX2 in place of those for
AVX-512, or the reverse. The two exchange pickles, as a caller and its Dask workers do.
"""

import os
import pickle
import platform
from contextlib import contextmanager
from functools import partial
from unittest import mock

import numpy as np
import pytest
from llvmlite import binding

import pftoolkit as pf
from helpers.project import ROOT, python
from pftoolkit.support.execution import tasks
from pftoolkit.support.numerics import jit

cloudpickle = pytest.importorskip("cloudpickle")
pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="swaps x86 features")


def calls():
    """By name, one of each kind of job that takes a `client`. The first has sized kernels."""
    run = pf.Observation.contiguous(["H1", "L1"], 75)
    methods = ["generalized_2", pf.Coherent(14400), pf.Coherent(86400)]
    trials = partial(pf.simulate, run, 0.5, [2], 77, 131, seed=1)
    yield "simulate", partial(trials, methods)
    yield "other methods", partial(trials, ["matched", "optimal"], estimates="corrected")
    yield "general path", partial(trials, methods, median_bins=11, sky_mismatch=0.01)

    source = pf.Source(100.001, 1.0, 0.5, h0=0.2)
    sfts = pf.simulate_sfts(run, (99.9, 100.1), source, seed=1)
    searched = sfts, (100, 100.003), pf.SkyPatch(1.0, 0.5, 0.3)
    found = partial(pf.find_candidates, *searched, 2)
    for method in ("circular", "matched", pf.Coherent(14400)):
        for summation in ("direct", "two_level"):
            yield f"{method}, {summation}", partial(found, method=method, summation=summation)
    campaign = partial(pf.injection_campaign, *searched[:2], 0.1, 4, seed=1)
    yield "campaign", partial(campaign, method=["circular", pf.Coherent(14400)])
    yield "follow-up", partial(pf.follow_up, sfts, source, fit=())


@contextmanager
def cluster_that(compute_task):
    """A `client` whose tasks are computed by `compute_task(number of the job, job, task)`."""
    jobs = []

    def on_cluster(job, numbers, collect, *_):
        jobs.append(job)
        for number in numbers:
            collect(number, compute_task(len(jobs), job, number))

    with mock.patch.object(tasks, "on_cluster", on_cluster):
        yield mock.Mock(["submit", "nthreads"])


def first_calls(count):
    return dict(each for _, each in zip(range(count), calls(), strict=False))


def as_caller(count):
    """The results with this processor alone, and each task that would be sent to a worker."""
    sent = {}

    def compute_task(job_number, job, task):
        sent.setdefault(job_number, (cloudpickle.dumps(job), []))[1].append(task)
        return job(task)

    with cluster_that(compute_task) as client:
        results = {name: call(client=client) for name, call in first_calls(count).items()}
    return results, sent


def as_worker(sent):
    jobs = {number: pickle.loads(job) for number, (job, _) in sent.items()}
    return {(i, task): jobs[i](task) for i, (_, numbers) in sent.items() for task in numbers}


def with_answers(count, answers):
    """The results of this caller, from a worker's `answers`."""
    with cluster_that(lambda job_number, job, task: answers[job_number, task]) as client:
        return {name: call(client=client) for name, call in first_calls(count).items()}


def on_other_processor(code, folder):
    # A feature that is added and taken away again chooses the sizes, and no instruction.
    narrow = binding.get_host_cpu_features().flatten().replace("+avx512", "-avx512")
    features = narrow if jit.HAS_WIDE_REGISTERS else f"{narrow},+avx512f,-avx512f"
    environment = {"NUMBA_CPU_FEATURES": features, "PYTHONPATH": str(ROOT / "tests")}
    preamble = (
        f"from test_processors import *; assert jit.HAS_WIDE_REGISTERS != {jit.HAS_WIDE_REGISTERS}"
    )
    python(f"{preamble}\n{code}", cwd=folder, env=os.environ | environment)


def assert_alike(result, expected):
    """The compiler may fuse other products with their sums."""
    name = next(x for x in ("two_f", "snr", "statistic") if x in expected)
    np.testing.assert_allclose(result[name], expected[name], 1e-4, 1e-4)


def test_every_job_can_be_prepared_on_one_processor_and_run_on_another(tmp_path, trial_count):
    count = trial_count(1, 99)
    ours, sent = as_caller(count)
    (tmp_path / "sent").write_bytes(pickle.dumps(sent))
    on_other_processor(
        "answers = as_worker(pickle.load(open('sent', 'rb')))\n"
        f"with open('back', 'wb') as file: cloudpickle.dump((answers, *as_caller({count})), file)",
        tmp_path,
    )
    their_answers, theirs, their_jobs = pickle.loads((tmp_path / "back").read_bytes())

    mixed = [with_answers(count, x) for x in (their_answers, as_worker(their_jobs))]
    for results in (theirs, *mixed):
        for name, expected in ours.items():
            assert_alike(results[name], expected)


def test_a_store_that_another_processor_began_is_finished(tmp_path, in_full_only):
    pytest.importorskip("zarr")
    on_other_processor(
        """
from pftoolkit.support.storage.stores import Store
Store.finish = mock.Mock()
for number, (name, call) in enumerate(calls()):
    if name != "follow-up":
        call(store=str(number))
""",
        tmp_path,
    )
    for number, (name, call) in enumerate(calls()):
        if name != "follow-up":
            assert (tmp_path / str(number) / "unfinished.json").exists()
            assert_alike(call(store=tmp_path / str(number)), call())
