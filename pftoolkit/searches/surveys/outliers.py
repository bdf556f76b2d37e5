"""One list of candidates out of the parts' own, and its follow-up.

A source near an edge shows in the parts on both sides. So the candidates whose tracks can meet
across an edge are measured together, and those that may then be sources are followed up together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.searches.candidates import RANKED_BY, SIGNIFICANT, significant_ones, warn_of_echoes
from pftoolkit.searches.followup.judging.verdicts import DUPLICATE, FADED, OF_INTEREST, VETOED
from pftoolkit.searches.parts import Part, WideSearch
from pftoolkit.searches.surveys.jobs import EdgeJob, FollowUpJob, keys_of
from pftoolkit.searches.surveys.runner import Runner
from pftoolkit.searches.surveys.survey_store import SurveyStore
from pftoolkit.searches.trials_factor import TrialsFactor
from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage import carried, labels
from pftoolkit.support.storage.records import Record

# The verdict of a candidate that waits for its follow-up, or whose follow-up failed.
NOT_FOLLOWED_UP = "not followed up"
# A source reaches this many SFT bins beyond its track, and further by the root of its SNR.
_LEAKAGE_BINS = 4
# What a follow-up repeats of the search. An older, narrower survey had other false alarms.
_FROM_THE_SEARCH = ("snr", "band_false_alarm", "on_line", "non_gaussian")
_ONLY_FOR_THE_SEARCH = ("psi", "significance", "consistent_snr", "mirror_ra", "mirror_dec")


def stacked(datasets: Sequence[xr.Dataset]) -> xr.Dataset:
    """Along `candidate`, with the attributes in which none differs."""
    return xr.concat(
        datasets,
        "candidate",
        data_vars="all",
        coords="different",
        compat="equals",
        join="outer",
        combine_attrs="drop_conflicts",
    )


@dataclass(frozen=True)
class Outliers:
    """The candidates of all parts that are done, the best first.

    Attributes:
        pool: those of `find_candidates`, without their settings.
        places: for each, its part's `low` and `high` in Hz, and the `lowest` and `highest` SFT
            bin of its track.
        settings: those of the whole search.
    """

    pool: xr.Dataset
    places: xr.Dataset
    trials: TrialsFactor
    settings: Mapping[str, Any]

    @classmethod
    def of(cls, found: Mapping[Part, Record], settings: Mapping[str, Any]) -> "Outliers":
        """From each part's `SearchJob`. `settings` hold those that differ from a part's."""
        lists = [record["candidates"] for record in found.values()]
        pool = stacked([_bare(each) for each in lists])
        places = stacked(
            [x["tracks"].assign(low=low, high=high) for (low, high), x in found.items()]
        )
        trials = TrialsFactor(np.sum([x["trials"]["by_level"] for x in found.values()], axis=0))
        n_templates = sum(each.attrs["n_templates"] for each in lists)
        whole = {**pool.attrs, "n_templates": n_templates, **settings}
        return cls(pool, places, trials, whole)._ranked()

    def _ranked(self) -> "Outliers":
        order = np.argsort(-self.pool[RANKED_BY[self.settings["rank"]]].values, kind="stable")
        return self._only(order)

    def _only(self, numbers: Array) -> "Outliers":
        chosen = {"candidate": numbers}
        return replace(self, pool=self.pool[chosen], places=self.places[chosen])

    @property
    def n_listed(self) -> int:
        return min(self.settings["keep"], self.pool.sizes["candidate"])

    def listed(self, numbers: Array | None = None) -> xr.Dataset:
        """The best `keep`, or some of those, with false alarms for the whole survey."""
        chosen = self.pool[{"candidate": np.arange(self.n_listed) if numbers is None else numbers}]
        chance = self.trials.band_false_alarm(chosen["significance"].values)
        chosen = chosen.assign(band_false_alarm=chosen["band_false_alarm"].copy(data=chance))
        return labels.completed(chosen.drop_attrs(deep=False).assign_attrs(self.settings))

    def band_of(self, numbers: Array) -> Part:
        """From the bottom of these candidates' lowest part to the top of their highest."""
        low, high = (self.places[name].values[numbers] for name in ("low", "high"))
        return float(low.min()), float(high.max())

    def _reach(self) -> tuple[Array, Array, Array]:
        """For each, its part's bottom, and the lowest and highest bin in which it could show."""
        part, lowest, highest = (self.places[name].values for name in ("low", "lowest", "highest"))
        leakage = _LEAKAGE_BINS + np.sqrt(np.abs(self.pool["snr"].values))
        return part, lowest - leakage, highest + leakage

    def near_another_part(self, numbers: Array) -> Array:
        """Whether each of these reaches the bins of those among them that are of another part."""
        part, lowest, highest = (values[numbers] for values in self._reach())
        is_near = np.zeros(numbers.size, dtype=bool)
        for own in np.unique(part):
            below = highest[part < own].max(initial=-np.inf)
            above = lowest[part > own].min(initial=np.inf)
            is_near |= (part == own) & ((lowest <= below) | (highest >= above))
        return is_near

    def across_edges(self, numbers: Array) -> list[Array]:
        """Those chains of these candidates, each within reach of the next, that cross an edge."""
        part, lowest, highest = self._reach()
        numbers = numbers[np.argsort(lowest[numbers], kind="stable")]
        is_after_gap = lowest[numbers][1:] > np.maximum.accumulate(highest[numbers])[:-1]
        chains = np.split(numbers, np.flatnonzero(is_after_gap) + 1)
        return [np.sort(chain) for chain in chains if np.unique(part[chain]).size > 1]

    def without_echoes(self, wide: WideSearch, runner: Runner, seconds: float) -> "Outliers":
        """Each echo that is dropped lets in another candidate, so this goes round until none is."""
        outliers = self
        compared: set[str] = set()
        while True:
            listed = np.arange(outliers.n_listed)
            keys = keys_of(outliers.pool[{"candidate": listed}])
            chains = outliers.across_edges(listed[outliers.near_another_part(listed)])
            chains = [chain for chain in chains if not compared.issuperset(keys[chain])]
            if not chains:
                return outliers
            compared.update(keys[np.concatenate(chains)])
            jobs = [EdgeJob(wide, outliers.band_of(x), outliers.listed(x)) for x in chains]
            records = runner.run(jobs, lambda _: seconds)
            outliers = outliers._sifted([(chains[n], records[n]) for n in sorted(records)])

    def _sifted(self, results: Sequence[tuple[Array, Record]]) -> "Outliers":
        """With each chain of candidates replaced by what its `EdgeJob` left."""
        is_kept = np.ones(self.pool.sizes["candidate"], dtype=bool)
        pools = []
        places = []
        for chain, record in results:
            is_kept[chain] = False
            is_kept[chain[record["unchanged"]["origin"].values]] = True
            pools.append(_bare(record["lowered"]).drop_vars("origin"))
            places.append(self.places[{"candidate": chain[record["lowered"]["origin"].values]}])
        kept = self._only(np.flatnonzero(is_kept))
        pool = stacked([kept.pool, *pools])
        return replace(self, pool=pool, places=stacked([kept.places, *places]))._ranked()

    def warn_of_echoes(self) -> None:
        numbers = significant_ones(self.listed())
        extents = [self.places[name].values[numbers] for name in ("lowest", "highest")]
        warn_of_echoes(self.listed(numbers), np.array(extents))

    def warn_if_cut_short(self) -> None:
        left_out = self.pool["significance"].values[self.n_listed :]
        if n_left_out := np.count_nonzero(self.trials.band_false_alarm(left_out) < SIGNIFICANT):
            checks.warn(
                f"keep={self.n_listed} leaves out {n_left_out} or more significant candidates; "
                "veto the lines or raise keep, for which a store's sweeps are not repeated"
            )


def _bare(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.drop_vars(carried.NAMES, errors="ignore")


def followed_up(
    outliers: Outliers,
    wide: WideSearch,
    options: Mapping[str, Any],
    runner: Runner,
    store: SurveyStore,
    seconds_per_candidate: float,
) -> xr.Dataset:
    """The listed outliers with their verdicts. `options` are for `follow_up`."""
    listed = outliers.listed()
    keys = keys_of(listed)

    def follow(groups: Sequence[Array]) -> list[xr.Dataset]:
        jobs = [FollowUpJob(wide, outliers.band_of(x), outliers.listed(x), options) for x in groups]
        records = runner.run(jobs, lambda job: seconds_per_candidate * job.candidates["snr"].size)
        return [records[number]["followed"] for number in sorted(records)]

    # 1. Follow up each part's candidates, but for the noise that an earlier call has dismissed.
    results = _dismissed_before(store, options, listed)
    waiting = np.flatnonzero(~np.isin(keys, [key for x in results for key in x["key"].values]))
    part = outliers.places["low"].values[waiting]
    results += follow([waiting[part == own] for own in np.unique(part)])
    followed = with_verdicts(listed, results)

    # 2. A candidate was judged without the sources of other parts. Where any is near, do so again.
    verdict = followed["verdict"].values[np.argsort(followed["origin"].values)]
    standing = np.flatnonzero(~np.isin(verdict, [FADED, VETOED, DUPLICATE]))
    is_of_interest = np.isin(verdict, OF_INTEREST)
    involved = standing[is_of_interest[standing] | outliers.near_another_part(standing)]
    chains = [chain for chain in outliers.across_edges(involved) if is_of_interest[chain].any()]
    return with_verdicts(listed, results + follow(chains)) if chains else followed


def _dismissed_before(
    store: SurveyStore, options: Mapping[str, Any], listed: xr.Dataset
) -> list[xr.Dataset]:
    """What a smaller survey found to be plain noise is so in this one too, and as surely."""
    size = listed.attrs["n_templates"], listed.attrs["keep"]
    dismissed = []
    for name in store.names(FollowUpJob.prefix(options)):
        older_size = tuple(int(number) for number in name.split("-")[2:4])
        if older_size != size and all(np.less_equal(older_size, size)):
            followed = (store.get(name) or {})["followed"]
            is_noise = (followed["verdict"] == FADED) & (followed["false_alarm"] == 1)
            dismissed.append(followed[{"candidate": is_noise.values}])
    return dismissed


def with_verdicts(listed: xr.Dataset, results: Sequence[xr.Dataset]) -> xr.Dataset:
    """As `follow_up` gives them, from the last of the `results` of `FollowUpJob` that has each."""
    n_listed = listed.sizes["candidate"]
    waiting = listed.drop_vars([*_ONLY_FOR_THE_SEARCH, "detector_snr", "detector"]).assign(
        two_f=("candidate", np.full(n_listed, np.nan)),
        survived=("candidate", np.zeros(n_listed, dtype=bool)),
        verdict=("candidate", np.full(n_listed, NOT_FOLLOWED_UP)),
        origin=("candidate", np.arange(n_listed)),
        false_alarm=("candidate", np.full(n_listed, np.nan)),
    )
    rows = {key: row for row, key in enumerate(key for x in results for key in x["key"].values)}
    row = np.array([rows.get(key, -1) for key in keys_of(listed)], dtype=int)
    is_followed = row >= 0
    if not is_followed.any():
        return labels.completed(waiting.assign_attrs(kind="follow_up"))

    # Parts that dropped other SFTs can differ in their stages, which are matched by length.
    sized_alike = [x.drop_vars(["run_n_templates", "run_keep"]) for x in results]
    joined = stacked([x.swap_dims(stage="length") for x in sized_alike]).swap_dims(length="stage")
    followed = joined.drop_vars("key")[{"candidate": np.where(is_followed, row, row.max())}]
    for name, variable in followed.data_vars.variables.items():
        blank = waiting[name].variable if name in waiting else np.nan
        is_own = xr.Variable("candidate", is_followed & (name not in (*_FROM_THE_SEARCH, "origin")))
        followed[name] = variable.where(is_own, blank)

    verdict = followed["verdict"].values
    place = np.select(
        [verdict == x for x in OF_INTEREST], range(len(OF_INTEREST)), len(OF_INTEREST)
    )
    order = np.lexsort((-np.nan_to_num(followed["two_f"].values), place))
    size = {name: listed.attrs[name] for name in ("n_templates", "keep")}
    return labels.completed(followed[{"candidate": order}].assign_attrs(size))
