"""One list of candidates out of the parts' own.

A source near an edge shows in the parts on both sides. So the candidates whose tracks can meet
across an edge are measured together, and the echoes among them are dropped.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.searches.candidates import RANKED_BY, SIGNIFICANT, significant_ones, warn_of_echoes
from pftoolkit.searches.parts import Part, WideSearch
from pftoolkit.searches.surveys.jobs import EdgeJob, keys_of
from pftoolkit.searches.surveys.runner import Runner
from pftoolkit.searches.trials_factor import TrialsFactor
from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage import carried, labels
from pftoolkit.support.storage.records import Record

# A source reaches this many SFT bins beyond its track, and further by the root of its SNR.
_LEAKAGE_BINS = 4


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
