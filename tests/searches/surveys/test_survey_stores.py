"""A survey outlives interruptions, bad files and lost workers, and repeats nothing that is done."""

import os
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import pftoolkit as pf
from helpers import small_survey
from helpers.project import FIXTURES, ROOT
from helpers.small_survey import BAND, SEARCH, SURVEY
from helpers.timing import threads
from pftoolkit.cli import main
from pftoolkit.data.sft import catalogue
from pftoolkit.methods.registry import resolve_method
from pftoolkit.searches.banks.space import ParameterSpace
from pftoolkit.searches.engine import sweep
from pftoolkit.searches.followup import rounds
from pftoolkit.searches.parts import WideSearch
from pftoolkit.searches.surveys import course, jobs, runner
from pftoolkit.searches.surveys.wishes import Wishes
from pftoolkit.support.execution import tasks


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sfts")
    small_survey.write_narrow(folder)
    return folder


@pytest.fixture(scope="module")
def finished(folder, tmp_path_factory):
    store = tmp_path_factory.mktemp("finished") / "run"
    return store, pf.survey(folder, BAND, **SURVEY, store=store)


@pytest.fixture
def store(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "run")


@pytest.fixture
def work(monkeypatch):
    """It counts what is done, and raises `KeyboardInterrupt` at the count in its `stop_at`."""
    counts = Counter()
    counts.stop_at = None

    def count(owner, name, kind, applies=lambda *_: True):
        original = getattr(owner, name)

        def counted(*arguments):
            if applies(*arguments):
                if (kind, counts[kind]) == counts.stop_at:
                    counts.stop_at = None
                    raise KeyboardInterrupt
                counts[kind] += 1
            return original(*arguments)

        monkeypatch.setattr(owner, name, counted)

    count(sweep._SweepTasks, "__call__", "tasks", lambda own, _: own.cells.numbers.size)
    count(jobs.SearchJob, "__call__", "parts")
    count(jobs.EdgeJob, "__call__", "edges")
    count(rounds._Round, "__call__", "candidates")
    count(catalogue.Catalogue, "verify", "verified")
    count(catalogue._UnreadSFTs, "cropped", "reads")
    return counts


def test_a_finished_store_reads_no_bin_and_opens_as_the_result(folder, finished, store, work):
    before = {path: path.stat().st_mtime_ns for path in store.rglob("*")}
    assert pf.survey(folder, BAND, **SURVEY, store=store) == finished[1] == pf.load(store)
    assert not work and before == {path: path.stat().st_mtime_ns for path in store.rglob("*")}


def test_an_interrupted_survey_can_be_looked_at_and_loses_nothing(folder, finished, tmp_path, work):
    with threads(1):
        assert pf.survey(folder, BAND, **SURVEY) == finished[1]
        unbroken = work.copy()
        work.clear()
        for stop_at in [("tasks", unbroken["tasks"] // 2), ("edges", 0), ("candidates", 1)]:
            work.stop_at = stop_at
            with pytest.raises(KeyboardInterrupt):
                pf.survey(folder, BAND, **SURVEY, store=tmp_path)
            so_far = pf.load(tmp_path)
            if stop_at[0] == "tasks":
                assert so_far["parts"].status.values.tolist() == ["done", "waiting", "waiting"]
                assert "1 done, 2 waiting. So far it covers 0.1 Hz" in repr(so_far)
                expected = finished[1]["upper_limits"].h0.values * [1, 1, *[np.nan] * 4]
                np.testing.assert_array_equal(so_far["upper_limits"].h0, expected)
        assert pf.survey(folder, BAND, **SURVEY, store=tmp_path) == finished[1]
    assert unbroken["verified"] == 4  # the files, although three parts read the lower two
    for kind in ("tasks", "verified", "edges"):
        assert work[kind] == unbroken[kind] > 0
    assert work["candidates"] <= unbroken["candidates"] + 1


def test_a_survey_is_widened_without_repeating_its_parts_or_its_noise(
    folder, finished, store, work
):
    wider = pf.survey(folder, (49.95, 50.35), **SURVEY, store=store)
    assert (work["parts"], work["verified"]) == (2, 0)
    np.testing.assert_allclose(wider["parts"].frequency_low, [49.95, 50, 50.1, 50.2, 50.3])
    np.testing.assert_array_equal(wider["upper_limits"].h0[1:-1], finished[1]["upper_limits"].h0)

    old, new = finished[1]["candidates"], wider["candidates"]
    assert new.survived.values.tolist() == [True, False, False]
    assert new.run_n_templates == wider["parts"].n_templates.sum() > old.run_n_templates
    is_dismissed = np.isin(new.snr, old.snr[old.false_alarm == 1])
    assert work["candidates"] == 3 - is_dismissed.sum() < 3
    np.testing.assert_array_equal(
        new.band_false_alarm, wider["outliers"].band_false_alarm[new.origin]
    )


def test_other_wishes_reuse_the_sweeps(folder, store, work):
    wishes = SURVEY | {"keep": 2, "band_width": 0.04, "confidence": 0.9, "effort": 0.5}
    again = pf.survey(folder, BAND, **wishes, store=store)
    assert work["tasks"] == 0 < work["parts"]
    assert again == pf.survey(folder, BAND, **wishes)


def test_another_search_is_refused_and_the_store_is_untouched(folder, finished, store, tmp_path):
    other_files = pf.write_sfts(small_survey.sfts(seed=2), tmp_path / "other")
    for arguments, cause in [
        ({"spindown": 0.0}, "spindowns is 'Range"),
        ({"method": "linear"}, "method_settings"),
        ({"veto": (50.0, 50.01)}, "veto is"),
        ({"files": other_files}, "from other SFTs for 50 to 50.1 Hz"),
        ({"frequency": (50.1, 50.4)}, "for 50 to 50.3 Hz, and can only be widened"),
        ({"store": folder}, "is not the store of a survey"),
    ]:
        with pytest.raises(ValueError, match=cause):
            pf.survey(**{"files": folder, "frequency": BAND, "store": store, **SURVEY, **arguments})
    assert pf.load(store) == finished[1]


def test_a_changed_function_of_the_same_name_is_refused(folder, tmp_path):
    def run(weights):
        method = pf.WeightedSum("mine", weights)
        place = (50.2, 50.21), [(1.0, 0.5)]
        return pf.survey(folder, *place, 1, method=method, follow_up=False, store=tmp_path)

    assert run(lambda a, b, noise: a * a + b * b) == run(lambda a, b, noise: b * b + a * a)
    with pytest.raises(ValueError, match="method_fingerprint"):
        run(lambda a, b, noise: a * a)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [(lambda data: data[:-4] + b"oops", "checksum"), (lambda data: data[:-4], "truncated")],
)
def test_a_bad_file_fails_its_own_part_until_it_is_mended(finished, tmp_path, work, spoil, cause):
    path, _ = small_survey.write_narrow(tmp_path / "sfts")
    good = path.read_bytes()
    path.write_bytes(spoil(good))
    call = {"files": tmp_path / "sfts", "frequency": BAND, "store": tmp_path / "run", **SURVEY}
    with pytest.warns(UserWarning, match=f"1 of 3 parts failed.*50.2 to 50.3 Hz.*{cause}") as said:
        result = pf.survey(**call)
    assert "the survey goes on without it" in str(said[0].message)
    assert result["parts"].status.values.tolist() == ["done", "done", "failed"]
    assert cause in result["parts"].problem.item(2) and path.name in repr(result)
    assert result["upper_limits"].h0.isnull().values.tolist() == [False] * 4 + [True] * 2
    assert result["candidates"].survived.sum() == 1

    path.write_bytes(good)
    mended = pf.survey(**call)
    assert work["parts"] == 3
    for name in ("outliers", "upper_limits", "atlas", "parts"):
        xr.testing.assert_identical(mended[name], finished[1][name])
    assert mended["candidates"].survived.equals(finished[1]["candidates"].survived)


def test_a_corrupt_file_that_every_part_needs_is_refused_before_any_sweep(tmp_path, work):
    path, _ = pf.write_sfts(small_survey.sfts(), tmp_path)
    path.write_bytes(path.read_bytes()[:-4] + b"oops")
    with pytest.raises(ValueError, match=r"every part failed.*SFT 100: its CRC-64"):
        pf.survey(tmp_path, BAND, **SURVEY)
    assert not work["parts"]
    unverified = pf.survey(tmp_path, (50.2, 50.21), **SEARCH, keep=1, verify=False)
    assert unverified["parts"].status == "done" and work["verified"] == 2


def test_a_follow_up_that_fails_leaves_its_candidates_listed(folder, store, monkeypatch):
    follow_up = jobs.follow_up

    def fails_on_the_source(sfts, candidates, **options):
        if candidates.snr.max() > 20:
            raise MemoryError("no room")
        return follow_up(sfts, candidates, **options)

    monkeypatch.setattr(jobs, "follow_up", fails_on_the_source)
    with pytest.warns(UserWarning, match="MemoryError: no room"):
        result = pf.survey(folder, BAND, **SURVEY, effort=0.5, store=store)
    found = result["candidates"].sortby("origin")
    assert found.verdict[0] == "not followed up" and "faded" in found.verdict
    assert found.frequency[0] == result["outliers"].frequency[0] and found.h0[0].isnull()
    assert result["upper_limits"].h0.notnull().all() and found.survived.dtype == bool


def test_one_bar_covers_all_the_work(folder, tmp_path, monkeypatch):
    bars = []
    progress_bar = tasks.progress_bar

    def recorded(total, initial, label, progress, **look):
        bar = progress_bar(total, initial, label, progress, **look)
        if not bar.disable:
            bars.append(bar)
        return bar

    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    monkeypatch.setattr(tasks, "progress_bar", recorded)
    pf.survey(folder, BAND, **SURVEY, progress=True)
    (bar,) = bars
    assert bar.n == pytest.approx(bar.total) and bar.n > 0 and "left" in str(bar)


def test_the_store_of_an_earlier_release_opens_and_is_resumed(tmp_path, work):
    shutil.unpack_archive(FIXTURES / "survey_store.tar.gz", tmp_path, filter="data")
    stored = pf.load(tmp_path / "run")
    assert stored == pf.load(tmp_path / "saved.nc")
    place = (50.09, 50.11), [(1.0, 0.5)]
    again = pf.survey(tmp_path / "sfts", *place, 2, part_width=0.01, store=tmp_path / "run")
    assert again["candidates"].verdict.values.tolist() == ["survived", "faded"]
    xr.testing.assert_allclose(again["upper_limits"], stored["upper_limits"], rtol=1e-3, atol=0)
    assert not work["tasks"]


# The command

WORDS = "--frequency 50 50.3 --sky 1 0.5 --radius 0.4 --spindown-range -1e-10 0 --keep 3"


def test_the_command_is_a_survey_whose_store_keeps_everything(folder, finished, tmp_path, work):
    words = f"search {folder} {WORDS} --part-width 0.1 --limits 0.05 --follow-up".split()
    words += ["--store", str(tmp_path / "run"), "--out", str(tmp_path)]
    work.stop_at = ("parts", 1)
    assert main(words) == 130
    with pytest.raises(ValueError, match=r"unfinished run.*survey to see the result so far"):
        pf.load(tmp_path / "run")
    assert main(words) == 0
    expected = finished[1]
    assert pf.load(tmp_path / "run/survey") == expected
    assert pf.load(tmp_path / "run").identical(expected["outliers"])
    assert pf.load(tmp_path / "follow_up.nc").identical(expected["candidates"])
    assert pf.load(tmp_path / "upper_limits.nc").h0.variable.equals(expected["upper_limits"].h0)

    work.clear()
    assert main(words) == 0
    assert work == {"reads": 1}  # for the estimate
    assert main([*words, "--confidence", "0.99", "--effort", "0.5"]) == 0
    assert pf.load(tmp_path / "follow_up.nc").effort == 0.5 and not work["tasks"]
    ratio = pf.load(tmp_path / "upper_limits.nc").h0.values / expected["upper_limits"].h0.values
    assert np.all((ratio > 1.02) & (ratio < 1.3))


def test_the_command_takes_a_surveys_own_store_and_no_foreign_folder(folder, store, work, capsys):
    words = f"search {folder} {WORDS} --limits 0.05 --follow-up --store".split()
    assert main([*words, str(store)]) == 0 and "atlas" in pf.load(store)
    assert main([*words, str(folder)]) == 2 and "not a pftoolkit store" in capsys.readouterr().err
    assert work == {"reads": 1}


def test_the_command_finishes_the_store_that_an_earlier_release_began(
    folder, tmp_path, monkeypatch
):
    pytest.importorskip("zarr")
    sfts = pf.read_sfts(folder)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("pftoolkit.searches.candidates.Clustering", lambda *_: 1 / 0)
        pf.find_candidates(sfts, BAND, keep=3, **SEARCH, store=tmp_path / "run")
    words = f"search {folder} {WORDS} --limits 0.1 --store {tmp_path}/run --out {tmp_path}"
    assert main(words.split()) == 0
    expected = pf.find_candidates(sfts, BAND, keep=3, **SEARCH)
    for path in ("run", "candidates.nc"):
        xr.testing.assert_allclose(pf.load(tmp_path / path).compute(), expected)
    assert main(words.replace("--keep 3", "--keep 2").split()) == 2


@pytest.mark.filterwarnings("ignore:.*older release")
@pytest.mark.parametrize("version", [1, 2, 6])
def test_a_finished_store_of_an_earlier_format_still_serves_the_command(tmp_path, version):
    """The command cannot list two positions, as these stores do, so this calls what it calls."""
    pytest.importorskip("zarr")
    shutil.unpack_archive(FIXTURES / f"format{version}/stores.tar.gz", tmp_path, filter="data")
    sfts = pf.load(FIXTURES / "format1/sfts.nc")
    place = (10, 10.001), [(0, 0.5), (1, 0)]
    space = ParameterSpace.checked(*place, oversample=2)
    wide = WideSearch.checked(pf.write_sfts(sfts, tmp_path), space, resolve_method("circular"), {})
    wishes = Wishes(100, "snr", None, 0.95, 1, 1e-6, follow_up=None)
    older = course.Survey(wide, wishes, older_store=tmp_path / "finished/candidates")
    found = older.run(None, True, None, False)["outliers"]
    np.testing.assert_allclose(found.snr, pf.find_candidates(sfts, *place).snr, rtol=5e-3)


def test_the_command_writes_the_other_parts_if_one_fails(tmp_path, capsys):
    path, _ = small_survey.write_narrow(tmp_path / "sfts")
    path.write_bytes(path.read_bytes()[:-4] + b"oops")
    words = f"search {tmp_path}/sfts {WORDS} --part-width 0.1 --out {tmp_path}/out".split()
    assert main(words) == 2
    assert "checksum" in capsys.readouterr().err
    assert pf.load(tmp_path / "out/candidates.nc").snr[0] > 20
    assert main([*words, "--no-verify"]) == 0


# Other processes


def cluster_of(n_workers, **options):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return distributed.LocalCluster(
        n_workers=n_workers, scheduler_kwargs=scheduler, **local, **options
    )


def test_the_command_runs_on_a_schedulers_workers(folder, finished, tmp_path, monkeypatch):
    is_on_a_worker = []
    call = jobs.SearchJob.__call__

    def recorded(job, progress):
        is_on_a_worker.append(tasks.is_on_a_worker() and tasks.thread_count() == 1)
        return call(job, progress)

    monkeypatch.setattr(jobs.SearchJob, "__call__", recorded)
    words = f"search {folder} {WORDS} --part-width 0.1 --follow-up --out {tmp_path}".split()
    with cluster_of(2, processes=False, protocol="tcp://") as cluster:
        assert main([*words, "--scheduler", cluster.scheduler_address]) == 0
    assert pf.load(tmp_path / "follow_up.nc").identical(finished[1]["candidates"])
    assert is_on_a_worker == [True] * 3


def test_workers_read_their_own_bands_and_one_may_be_lost(
    folder, finished, tmp_path, monkeypatch, work, in_full_only
):
    put = course.SurveyStore.put

    def put_and_kill(store, name, record):
        put(store, name, record)
        if "found" in name and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    monkeypatch.setattr(course.SurveyStore, "put", put_and_kill)
    with cluster_of(2) as cluster, cluster.get_client() as client:
        victims = list(client.run(os.getpid).values())[:1]
        result = pf.survey(folder, BAND, **SURVEY, client=client, store=tmp_path / "run")
    assert result == finished[1] and not victims and not work


def test_only_the_part_that_kills_its_workers_fails(folder, monkeypatch):
    """Dask also blames a task that only waited on those workers."""
    distributed = pytest.importorskip("distributed")
    attempt = runner._attempt
    blames = [True]

    def deadly(job, progress):
        if job.band == (50.2, 50.25) or (blames and blames.pop()):
            raise distributed.KilledWorker("a task", SimpleNamespace(address="a worker"), 3)
        return attempt(job, progress)

    monkeypatch.setattr(runner, "_attempt", deadly)
    settings = SURVEY | {"part_width": 0.05, "follow_up": False}
    with (
        cluster_of(1, processes=False, protocol="tcp://") as cluster,
        cluster.get_client() as client,
        pytest.warns(UserWarning, match="several Dask workers died on it"),
    ):
        result = pf.survey(folder, (50.2, 50.3), **settings, client=client)
    assert result["parts"].status.values.tolist() == ["failed", "done"]


def test_killed_at_random_moments_it_gives_the_same_result(
    folder, finished, tmp_path, in_full_only
):
    code = f"""
import pftoolkit as pf
from helpers.small_survey import BAND, SURVEY
from pftoolkit.support.storage import records
records.Throttle.is_due = True
pf.survey({str(folder)!r}, BAND, **SURVEY, follow_up=False)  # it loads the compiled code
print(flush=True)
pf.survey({str(folder)!r}, BAND, **SURVEY, store={str(tmp_path)!r})
"""
    rng = np.random.default_rng(0)
    n_kills = 0
    while True:
        command = [sys.executable, "-c", code]
        with subprocess.Popen(command, cwd=ROOT / "tests", stdout=subprocess.PIPE) as child:
            child.stdout.readline()
            time.sleep(rng.uniform(0, 0.3 + 0.05 * n_kills))
            child.kill()
        if child.returncode != -signal.SIGKILL:
            break
        n_kills += 1
        if (tmp_path / "result.npz").exists() and pf.load(tmp_path) == finished[1]:
            break
    assert n_kills >= 3
    assert pf.load(tmp_path) == finished[1] == pf.survey(folder, BAND, **SURVEY, store=tmp_path)
