"""The plans that large coherent searches get, and their results wherever they run."""

import json
from functools import cache, partial

import numpy as np
import pytest
import xarray as xr

import pftoolkit as pf
from helpers.coherent_case import GPS, HOUR, PLACE
from helpers.timing import threads
from pftoolkit.searches.banks.space import ParameterSpace
from pftoolkit.searches.engine import sweep
from pftoolkit.searches.engine.coherent import coherent_plan
from pftoolkit.searches.engine.coherent.coherent_kind import CoherentSums
from pftoolkit.searches.planning.planned_search import PlannedSearch
from pftoolkit.searches.search import Search

DAY = 24 * HOUR
# Four hours of each day, so that a long run has few SFTs.
STARTS = (GPS + DAY * np.arange(100)[:, None] + 1800 * np.arange(8)).ravel()
RUN = pf.Observation({"H1": STARTS}, asd=1e-23)
WIDE = {
    "frequency": (100, 100.04),
    "sky": pf.SkyPatch(*PLACE[0], 0.15),
    "spindown": pf.Range(-1e-8, 0),
    "reference_time": GPS + 50 * DAY,
    "method": pf.Coherent(4 * HOUR),
}
DIRECTED = WIDE | {
    "frequency": (100, 100.004),
    "sky": PLACE,
    "spindown": pf.Range(-1.5e-9, 0),
    "second_spindown": pf.Range(0, 2e-18),
    "method": pf.Coherent(3 * DAY),
}
each_job = pytest.mark.parametrize("job", [WIDE, DIRECTED], ids=["wide", "directed"])


@cache
def noise():
    return pf.simulate_sfts(RUN, (99.88, 100.16), seed=1)


@pytest.fixture
def counts_as_large(monkeypatch):
    monkeypatch.setattr(coherent_plan, "_SMALL_SEARCH", 0)


def search_of(job, **options):
    arguments = {"sfts": noise(), "oversample": 2, **job, **options}
    return Search.from_arguments(arguments, [job["method"]])


def planned(run, method, summation="auto", **space):
    space = ParameterSpace.checked(oversample=2, **space)
    outline = PlannedSearch.of_observation(run, space, method, None, summation, ())
    return outline.data._planner(outline.bank).best(summation), outline


def test_two_months_at_one_position_share_their_ffts_unless_told_not_to():
    run = pf.Observation.contiguous(["H1", "L1"], 2880, GPS)
    job = DIRECTED | {"frequency": (150, 150.05), "spindown": pf.Range(-4e-9, 0)}
    job |= {"method": pf.Coherent(5 * DAY), "reference_time": GPS + 30 * DAY}
    (fast, outline), (direct, exact) = (
        planned(run, summation=x, **job) for x in ("auto", "direct")
    )
    assert fast.plan.second_spindowns_per_group == len(outline.bank.axes["second_spindown"]) > 1
    assert (fast.plan.name, fast.plan.patch_metric) == ("two_level", None)
    assert (direct.plan.second_spindowns_per_group, direct.plan.spans) == (1, ())
    assert 4 < exact.sums.work.fft_samples / outline.sums.work.fft_samples < 15
    assert 0.95 < outline.sums.snr_kept < exact.sums.snr_kept < 0.99


def test_half_a_year_takes_spans_and_its_tasks_do_not_grow_with_the_search():
    run = pf.Observation.contiguous("H1", 8640, GPS)
    job = WIDE | {"sky": pf.SkyPatch(*PLACE[0], 0.2), "frequency": (100, 100.25)}
    additions = []
    for larger in ({}, {"frequency": (100, 102.5)}, {"spindown": pf.Range(-8e-8, 0)}):
        best, outline = planned(run, **job | larger)
        assert 1e6 < best.task.n_table_values < 12e6
        additions.append(outline.sums.work.additions / outline.bank.n_templates)
    assert min(additions) > 10 and max(additions) < 1080 / 10


@pytest.mark.parametrize("hours", [6, 8, 16, 48])
def test_the_whole_sky_takes_spans_though_a_full_block_of_their_tables_would_not_fit(hours):
    run = pf.Observation.contiguous("H1", 8640, GPS)
    space = {"frequency": (200, 201), "sky": "all", "spindown": pf.Range(-1e-9, 0)}
    best, outline = planned(run, pf.Coherent(hours * HOUR), **space)
    assert 32 <= best.plan.block_bins < 3072
    assert 3e6 < best.task.n_table_values < 12e6
    assert 5 < outline.sums.work.additions / outline.bank.n_templates < 35


@each_job
def test_the_typical_task_is_like_the_real_ones(job, counts_as_large):
    best, _ = planned(RUN, **job)
    summation = search_of(job).engine.summation
    assert summation.plan.spans or summation.plan.second_spindowns_per_group > 1
    assert best.task.n_tasks == pytest.approx(summation.n_tasks, rel=0.4)
    n_values = 0
    for task in range(summation.n_tasks):
        rows, columns = summation.task(task)
        for group, centre in summation.patches.groups(rows, takes_psi=False):
            level = summation._last_level(group, columns, centre)
            n_values += level.first_entry[-1] * 4 * level.width
    assert 0.5 < best.task.n_tasks * best.task.n_table_values / n_values < 2


@each_job
def test_sources_keep_what_the_plan_and_the_limits_count_on(job, counts_as_large, trial_count):
    """The best of several templates loses less than one does, so the plan errs on the safe side."""
    campaign = partial(
        pf.injection_campaign, noise(), h0=1e-23, n_trials=trial_count(8, 100), **job
    )
    fast, exact = (
        campaign(summation=x, threshold=8, seed=1)["statistic"].values for x in ("auto", "direct")
    )
    best, outline = planned(RUN, **job)
    assert outline.sums.snr_kept - 0.02 < np.mean(fast / exact) < 1.005
    assert np.min(fast / exact) > best.plan.snr_retained


@each_job
def test_noise_keeps_its_tail(job, counts_as_large):
    shares = []
    for summation in ("auto", "direct"):
        engine = search_of(job, summation=summation).engine
        rows = np.arange(0, engine.bank.n_rows, engine.bank.n_rows // 100)
        batches = engine.evaluate(rows, range(engine.bank.n_frequencies))
        snr = np.concatenate([batch.snr for batch in batches])
        shares.append(np.mean(snr > 2))
    n_above = shares[1] * snr.size / 2  # there are two columns to a bin
    assert shares[0] / shares[1] == pytest.approx(1, abs=4 * np.sqrt(2 / n_above))


def stop_after(n_tasks, monkeypatch):
    run_task, done = sweep._SweepTasks.__call__, []

    def interrupted(self, task):
        if len(done) >= n_tasks:
            raise KeyboardInterrupt
        done.append(task)
        return run_task(self, task)

    monkeypatch.setattr(sweep._SweepTasks, "__call__", interrupted)


@each_job
def test_threads_stores_and_dask_change_nothing(job, counts_as_large, tmp_path):
    distributed = pytest.importorskip("distributed")
    run = partial(pf.find_candidates, noise(), keep=3, **job)
    expected = run()
    with threads(1), pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        stop_after(1, patch)
        run(store=tmp_path)
    assert any((tmp_path / "progress").iterdir())
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        xr.testing.assert_identical(run(store=tmp_path, client=client), expected)


def test_stores_of_the_sums_before_their_revision_serve_the_same_call(tmp_path, monkeypatch):
    pytest.importorskip("zarr")
    run = partial(pf.find_candidates, noise(), keep=3, **DIRECTED | {"frequency": (100, 100.0005)})
    with threads(1), pytest.MonkeyPatch.context() as patch:
        patch.setattr(CoherentSums, "revision", 0)
        patch.setattr(coherent_plan, "_SMALL_SEARCH", np.inf)
        old = run(store=tmp_path / "finished")
        stop_after(1, patch)
        with pytest.raises(KeyboardInterrupt):
            run(store=tmp_path / "unfinished")
    stored = json.loads((tmp_path / "unfinished/unfinished.json").read_text())["attributes"]
    assert "store_revision" not in stored

    monkeypatch.setattr(coherent_plan, "_SMALL_SEARCH", 0)
    new = run()
    assert (old.summation, new.summation) == ("direct", "two_level")
    with pytest.raises(ValueError, match="keep is 3 in the store"):
        run(store=tmp_path / "unfinished", keep=4)
    xr.testing.assert_identical(run(store=tmp_path / "unfinished"), new)
    with pytest.warns(UserWarning, match="older release's finished result"):
        xr.testing.assert_equal(run(store=tmp_path / "finished"), old)
    with pytest.raises(ValueError, match="summation is 'two_level' in the store"):
        run(store=tmp_path / "unfinished", summation="direct")


def test_one_stretch_covers_a_range_of_second_spindowns():
    """A step of 2 ds2 leaves ds2 T^3 / (6 sqrt(2800)) cycles rms, which counts sqrt(80) times."""
    run = pf.Observation.contiguous("H1", 480, GPS)
    space = {"sky": PLACE, "second_spindown": pf.Range(0, 2e-15), "reference_time": GPS + 5 * DAY}
    _, outline = planned(run, pf.Coherent(np.inf), frequency=(100, 100.001), **space)
    half_step = outline.bank.layout.grids["second_spindown"].step / 2
    bins = half_step * (10 * DAY) ** 3 / 6 / np.sqrt(2800) * np.sqrt(80)
    assert 0.7 < bins < 0.75
