"""Running a survey's jobs: those that the store lacks, on files that have been verified once.

A job that fails is recorded with its cause, and the others go on.
"""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from pftoolkit.data.sft.catalogue import Catalogue
from pftoolkit.searches.parts import Part, WideSearch, describe
from pftoolkit.searches.surveys.jobs import Job
from pftoolkit.searches.surveys.survey_store import SurveyStore
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Client
from pftoolkit.support.execution import tasks
from pftoolkit.support.storage import labels
from pftoolkit.support.storage.records import Record

# The files that one task verifies hold about this many bytes, or are one larger file.
_BYTES_PER_TASK = 2**26
# Checksums take about this long for each byte, on a fast disk.
_SECONDS_PER_BYTE = 1.2e-9
_AFTER_DEATHS = (
    "several Dask workers died on it; if they ran out of memory, give them more or lower part_width"
)


class Remark(NamedTuple):
    """What a job had to say of its band: a warning, or the cause of its failure."""

    band: Part
    text: str


class Runner:
    """It gathers the `warnings` and the `failures` of all jobs so far."""

    def __init__(
        self, wide: WideSearch, store: SurveyStore, verify: bool, client: Client | None, bar: Any
    ) -> None:
        """`bar` is the survey's progress bar, in planned seconds."""
        self.warnings: list[Remark] = []
        self.failures: list[Remark] = []
        self._wide = wide
        self._store = store
        self._verifies = verify
        self._client = client
        self._bar = bar
        self._corrupt: dict[Path, str] = {}
        self._n_announced = 0

    def run(
        self,
        jobs: Sequence[Job],
        seconds_of: Callable[[Any], float],
        after_each: Callable[[Mapping[int, Record]], None] = lambda _: None,
        seconds_after: float = 0.0,
    ) -> dict[int, Record]:
        """By the job's number, the result of each that has one.

        `after_each` sees the results so far. `seconds_of` gives a job's planned time, and
        `seconds_after` is that of the work that will follow them all.
        """
        records: dict[int, Record] = {}
        names = [job.name for job in jobs]

        def take(number: int, record: Record) -> None:
            records[number] = record
            warnings = record["notes"].attrs["warnings"]
            self.warnings += [Remark(jobs[number].band, text) for text in warnings]

        for number, name in enumerate(names):
            if record := self._store.get(name):
                take(number, record)
        missing = [number for number in range(len(jobs)) if number not in records]
        if not missing:
            return records

        after_each(records)
        shares = {number: self.share(seconds_of(jobs[number])) for number in missing}
        self._bar.total += seconds_after
        corruption = self._verify([jobs[number].band for number in missing])

        def collect(number: int, result: Record | str) -> None:
            if isinstance(result, str):
                self.failures.append(Remark(jobs[number].band, result))
            else:
                self._store.put(names[number], result)
                take(number, result)
            shares[number].finish()
            after_each(records)

        for number, cause in zip(missing, corruption, strict=True):
            if cause:
                collect(number, cause)
        sound = [number for number, cause in zip(missing, corruption, strict=True) if not cause]
        if sound and len(self.failures) > self._n_announced:
            # The user may want to mend it now, and not days later.
            band, cause = self.failures[self._n_announced]
            checks.warn(f"{describe(band)} has failed, and the survey goes on without it: {cause}")
            self._n_announced = len(self.failures)
        if self._client is None:
            # One job at a time bounds the memory, and each uses all threads.
            for number in sound:
                collect(number, _attempt(jobs[number], shares[number]))
        else:
            self._run_tasks(_Attempts(jobs), sound, collect)
        self._bar.total -= seconds_after
        return records

    def share(self, seconds: float) -> tasks.Share:
        """Lengthen the bar by work that is planned to take so long."""
        self._bar.total += seconds
        return tasks.Share(self._bar, seconds)

    def _verify(self, bands: Sequence[Part]) -> list[str | None]:
        """For each band, why one of its files is corrupt, if one is."""
        if not self._verifies:
            return [None] * len(bands)
        needed = [self._wide.files_for(band) for band in bands]
        unverified = [
            file
            for file in Catalogue.joined(needed).by_file()
            if _identity(file) not in self._store.verified and file.paths[0] not in self._corrupt
        ]
        batches = _batches(unverified)
        lock = threading.Lock()

        def collect(number: int, causes: list[str | None] | str) -> None:
            batch = batches[number]
            causes = [causes] * len(batch) if isinstance(causes, str) else causes
            by_file = list(zip(batch, causes, strict=True))
            with lock:
                self._corrupt |= {file.paths[0]: cause for file, cause in by_file if cause}
                self._store.add_verified([_identity(file) for file, cause in by_file if not cause])

        share = self.share(_SECONDS_PER_BYTE * sum(file.n_bytes for file in unverified))
        self._run_tasks(partial(_faults, batches), range(len(batches)), collect, share)
        return [
            next((cause for path, cause in self._corrupt.items() if path in files.paths), None)
            for files in needed
        ]

    def _run_tasks(
        self,
        compute: Callable[[int], Any],
        numbers: Sequence[int],
        collect: Callable[[int, Any], None],
        progress: tasks.Progress = False,
    ) -> None:
        """Dask gives up on a task once a few workers have died that held it, even in their queue.

        So those are run again while any gets done, and then one by one, to find the one to blame.
        """
        if not numbers:
            return
        killed = []

        def collect_unless_killed(number: int, result: Any) -> None:
            if result is None and len(numbers) > 1:
                killed.append(number)
            else:
                collect(number, _AFTER_DEATHS if result is None else result)

        tasks.run_tasks(
            compute,
            numbers,
            collect_unless_killed,
            n_tasks=len(numbers),
            label="survey",
            client=self._client,
            progress=progress,
            outlives_workers=True,
        )
        for again in [killed] if len(killed) < len(numbers) else [[number] for number in killed]:
            self._run_tasks(compute, again, collect)


def _attempt(job: Job, progress: tasks.Progress) -> Record | str:
    """The job's result with its warnings, or else the cause of its failure."""
    with checks.holding_warnings() as warnings:
        try:
            record = job(progress)
        except ValueError as error:
            return str(error)
        except Exception as error:  # the other parts' days of work must not hang on this one
            return f"{type(error).__name__}: {error}"
    return record | {"notes": xr.Dataset(attrs={"warnings": list(dict.fromkeys(warnings))})}


@dataclass(frozen=True)
class _Attempts:
    """Called with a job's number on a worker."""

    jobs: Sequence[Job]

    def __call__(self, number: int) -> Record | str:
        return _attempt(self.jobs[number], progress=False)


def _identity(file: Catalogue) -> str:
    """It changes when the file does."""
    (path,) = file.paths
    try:
        changed = path.stat().st_mtime_ns
    except OSError:
        changed = 0  # verifying it will say what is wrong
    return labels.digest(path.name, file.checksum, changed)


def _batches(files: Sequence[Catalogue]) -> list[list[Catalogue]]:
    batches: list[list[Catalogue]] = []
    n_bytes = _BYTES_PER_TASK
    for file in files:
        if n_bytes >= _BYTES_PER_TASK:
            batches.append([])
            n_bytes = 0
        batches[-1].append(file)
        n_bytes += file.n_bytes
    return batches


def _faults(batches: Sequence[Sequence[Catalogue]], number: int) -> list[str | None]:
    """For each file of one batch, what is wrong with it."""

    def fault_of(file: Catalogue) -> str | None:
        try:
            file.verify()
        except (ValueError, OSError) as error:
            return str(error)
        return None

    return [fault_of(file) for file in batches[number]]
