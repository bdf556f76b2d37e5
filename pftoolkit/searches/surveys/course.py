"""The course of a survey: cut the band, search the parts, merge the candidates, follow them up."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.searches.banks.band import band_to_load
from pftoolkit.searches.limits import band_edges
from pftoolkit.searches.parts import Part, WideSearch, cut, describe, edges_in, part_width_for
from pftoolkit.searches.planning.pricing import Plan
from pftoolkit.searches.planning.survey_cost import PartCosts, follow_up_seconds
from pftoolkit.searches.surveys.followed import followed_up, with_verdicts
from pftoolkit.searches.surveys.jobs import SearchJob, part_name
from pftoolkit.searches.surveys.merged_limits import limits_and_atlas
from pftoolkit.searches.surveys.outliers import Outliers
from pftoolkit.searches.surveys.runner import Remark, Runner
from pftoolkit.searches.surveys.summary import DONE, FAILED, WAITING, summary_of
from pftoolkit.searches.surveys.survey_store import SurveyStore, settings_of
from pftoolkit.searches.surveys.wishes import Wishes
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Client, Number
from pftoolkit.support.execution import tasks
from pftoolkit.support.numerics.lazy import lazy
from pftoolkit.support.storage import labels
from pftoolkit.support.storage.atomic import PathLike
from pftoolkit.support.storage.records import Record, Throttle
from pftoolkit.support.storage.results import Results

# A part lists this many candidates beyond `keep`, since the echoes of a source in the next part may
# fill its list until they are merged.
_SPARE_CANDIDATES = 100
# The parts that are planned for the progress bar.
_N_PLANNED = 3
_BAR: dict[str, Any] = {
    "bar_format": "{l_bar}{bar}| {elapsed} gone, {remaining} left",
    "smoothing": 0,
}


class Survey:
    """Making one refuses bad arguments, and reads no more than the files' headers."""

    def __init__(
        self,
        wide: WideSearch,
        wishes: Wishes,
        part_width: Number | None = None,
        older_store: Path | None = None,
    ) -> None:
        """An `older_store` is one that `find_candidates` began, and makes the band one part."""
        if older_store and part_width is not None:
            raise ValueError(f"store {older_store} holds the band as one part; drop the part width")
        self._wide = wide
        self._wishes = wishes
        self._older_store = older_store
        band = wide.space.band
        self._edges = band_edges(band, wishes.band_width, wide.files.t_sft)
        self._sfts = wide.some_sfts()
        self._width = part_width_for(
            self._sfts.observation(), wide.space, wide.method, wishes.band_width, part_width
        )
        self._parts = [band] if older_store else cut(band, self._width)

        with checks.holding_warnings() as warnings:
            searches = wide.searches_at_ends(self._parts)
            for search in searches:
                wishes.check_against(search)
            self._settings = settings_of(searches[-1], self._sfts)
        self._kinds_warned_of: set[str] = set()
        self._warn([Remark(band, text) for text in warnings[::-1]], says_where=False)

    def run(
        self, path: PathLike | None, verify: bool, client: Client | None, progress: bool | None
    ) -> Results:
        with (
            SurveyStore.opened(path, self._settings) as store,
            tasks.progress_bar(0, 0, "survey", progress, **_BAR) as bar,
        ):
            runner = Runner(self._wide, store, verify, client, bar)
            found = self._search_parts(store, runner)
            if not found:
                store.put_result(self._result(runner, found).as_groups())
                band, cause = runner.failures[0]
                is_alone = len(self._parts) == 1
                raise ValueError(cause if is_alone else f"every part failed. {_from(band, cause)}")

            per_candidate = follow_up_seconds(1, self._sfts.start.size)
            outliers = self._outliers(found).without_echoes(self._wide, runner, per_candidate)
            followed = None
            if options := self._wishes.follow_up:
                followed = followed_up(outliers, self._wide, options, runner, store, per_candidate)
            result = self._result(runner, found, outliers, followed)
            store.put_result(result.as_groups())

        outliers.warn_if_cut_short()
        if followed is None:
            outliers.warn_of_echoes()
        self._warn(runner.warnings, says_where=len(self._parts) > 1)
        if runner.failures:
            n_failed = np.count_nonzero(result["parts"]["status"] == FAILED)
            checks.warn(
                f"{n_failed} of {len(self._parts)} parts failed, which the same call tries again. "
                + _from(*runner.failures[0])
            )
        return result

    # Searching the parts

    def _search_parts(self, store: SurveyStore, runner: Runner) -> dict[Part, Record]:
        """The record of each part that has not failed, in order."""
        jobs = self._search_jobs(store, runner)
        throttle = Throttle(first_wait=0)
        found: dict[Part, Record] = {}

        def show() -> None:
            if store.folder:
                with throttle:
                    store.put_result(self._result(runner, found).as_groups())

        def take(records: Mapping[int, Record]) -> None:
            found.clear()
            found.update({jobs[number].band: records[number] for number in sorted(records)})

        def take_and_show(records: Mapping[int, Record]) -> None:
            take(records)
            if throttle.is_due or len(records) == len(jobs):
                show()

        n_followed = min(self._wishes.keep, _SPARE_CANDIDATES * len(jobs))
        after = follow_up_seconds(n_followed * bool(self._wishes.follow_up), self._sfts.start.size)
        try:
            take(runner.run(jobs, lambda job: self._seconds[job.band], take_and_show, after))
        except KeyboardInterrupt:
            show()
            raise
        return found

    def _search_jobs(self, store: SurveyStore, runner: Runner) -> list[SearchJob]:
        """A store's parts stay as they were cut. One whose files are missing fails here."""
        wishes = self._wishes
        begun = store.begun_parts(self._wide.space.band)
        if begun:
            self._parts = cut(self._wide.space.band, self._width, begun)

        jobs = []
        for part in self._parts:
            try:
                checksum = self._checksum_of(part)
            except ValueError as error:
                runner.failures.append(Remark(part, str(error)))
                continue
            if begun.get(part, checksum) != checksum:
                raise store.refusal(f"from other SFTs for {describe(part)}", "its files")
            job = SearchJob(
                wide=self._wide,
                band=part,
                folder_name=part_name(part, checksum),
                keep=wishes.keep + _SPARE_CANDIDATES * (self._older_store is None),
                rank=wishes.rank,
                edges=edges_in(part, self._edges) if wishes.has_limits else None,
                confidence=wishes.confidence,
                store=store.folder,
                older_store=self._older_store,
            )
            jobs.append(job)
        return jobs

    def _checksum_of(self, part: Part) -> str:
        """That of the files that the tracks cross, so that those of a wider band leave it alone."""
        files = self._wide.files_for(part)
        crossed = band_to_load(files, replace(self._wide.space, band=part), spare_bins=0)
        return (files.within(crossed) or files).checksum

    @lazy
    def _seconds(self) -> dict[Part, float]:
        """The planned time of each part. Only the progress bar needs it."""
        wide = self._wide
        options = wide.options | {"veto": ()}
        plan = Plan(self._sfts.observation(), wide.space, wide.method, options, self._wishes.keep)
        edges = self._edges if self._wishes.has_limits else None
        with checks.holding_warnings():
            costs = PartCosts.of(self._parts, plan.of_band, edges, _N_PLANNED, plan.slowness)
        return dict(zip(self._parts, costs.seconds.tolist(), strict=True))

    # The result

    def _outliers(self, found: Mapping[Part, Record]) -> Outliers:
        settings: dict[str, Any] = {"keep": self._wishes.keep}
        if len(self._parts) > 1:
            settings["frequency_range"] = str(self._wide.space.band)
        return Outliers.of(found, settings)

    def _result(
        self,
        runner: Runner,
        found: Mapping[Part, Record],
        outliers: Outliers | None = None,
        followed: xr.Dataset | None = None,
    ) -> Results:
        """As far as the survey has come."""
        datasets = {}
        if found:
            listed = (outliers or self._outliers(found)).listed()
            datasets["candidates"] = with_verdicts(listed, []) if followed is None else followed
            datasets["outliers"] = listed
        if found and self._wishes.has_limits:
            datasets |= limits_and_atlas(
                found, self._parts, self._edges, self._wide.space, self._wishes
            )
        datasets["parts"] = self._table_of_parts(found, runner)
        return Results(datasets, summary_of(datasets))

    def _table_of_parts(self, found: Mapping[Part, Record], runner: Runner) -> xr.Dataset:
        def texts(remarks: Sequence[Remark]) -> list[str]:
            by_part: list[dict[str, None]] = [{} for _ in self._parts]
            for (first, last), text in remarks:
                for number in np.flatnonzero((first <= low) & (high <= last)):
                    by_part[number][text] = None
            return [". ".join(own) for own in by_part]

        low, high = np.transpose(self._parts)
        problems = texts(runner.failures)
        is_done = [part in found for part in self._parts]
        searched = [
            found[part]["candidates"].attrs if part in found else {} for part in self._parts
        ]
        variables = {
            "status": np.where(np.array(problems) != "", FAILED, np.where(is_done, DONE, WAITING)),
            "problem": problems,
            "warnings": texts(runner.warnings),
            "n_templates": [settings.get("n_templates", 0) for settings in searched],
            "n_sfts": [settings.get("n_sfts", 0) for settings in searched],
        }
        coords = {"frequency_low": ("part", low), "frequency_high": ("part", high)}
        by_name = {name: ("part", values) for name, values in variables.items()}
        return labels.labelled("parts", by_name, coords, {})

    def _warn(self, remarks: Sequence[Remark], says_where: bool) -> None:
        """Once for each kind of warning, since a thousand parts may give the same."""
        by_kind = defaultdict(list)
        for remark in remarks:
            by_kind[re.sub(r"[\d.e+-]", "", remark.text)].append(remark)
        for kind, own in by_kind.items():
            if kind not in self._kinds_warned_of:
                self._kinds_warned_of.add(kind)
                band, text = min(own, key=lambda remark: remark.band)
                others = f" (and {len(own) - 1} like it, which `parts` lists)" * (len(own) > 1)
                checks.warn(f"{_from(band, text)}{others}" if says_where else text)


def _from(band: Part, text: str) -> str:
    return f"From {describe(band)}: {text}"
