"""The follow-up of a survey's outliers: part by part, and then together across the edges."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.searches.followup.inputs import REPEATED
from pftoolkit.searches.followup.judging.verdicts import DUPLICATE, FADED, OF_INTEREST, VETOED
from pftoolkit.searches.parts import WideSearch
from pftoolkit.searches.surveys.jobs import FollowUpJob, keys_of
from pftoolkit.searches.surveys.outliers import Outliers, stacked
from pftoolkit.searches.surveys.runner import Runner
from pftoolkit.searches.surveys.survey_store import SurveyStore
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage import labels

# The verdict of a candidate that waits for its follow-up, or whose follow-up failed.
NOT_FOLLOWED_UP = "not followed up"
# What is always taken from this survey's list, since a narrower one had other false alarms.
_FROM_THE_LIST = (*REPEATED, "origin")
_ONLY_FOR_THE_SEARCH = ("psi", "significance", "consistent_snr", "mirror_ra", "mirror_dec")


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
        is_own = xr.Variable("candidate", is_followed & (name not in _FROM_THE_LIST))
        followed[name] = variable.where(is_own, blank)

    verdict = followed["verdict"].values
    place = np.select(
        [verdict == x for x in OF_INTEREST], range(len(OF_INTEREST)), len(OF_INTEREST)
    )
    order = np.lexsort((-np.nan_to_num(followed["two_f"].values), place))
    size = {name: listed.attrs[name] for name in ("n_templates", "keep")}
    return labels.completed(followed[{"candidate": order}].assign_attrs(size))
