"""The three kinds of work in a survey. Each reads its own band, here or on a Dask worker.

A job's `name` says all that its result depends on, beside the settings of the whole search. A store
keeps the result under that name.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import xarray as xr

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.noise.loud_sources import with_noise_unraised
from pftoolkit.searches.candidates import as_dataset, candidates_of, extents_of, tracks_of
from pftoolkit.searches.clustering import Sieve
from pftoolkit.searches.followup.follow_up import follow_up
from pftoolkit.searches.limits import limits_of
from pftoolkit.searches.parts import Part, WideSearch
from pftoolkit.searches.search import Search
from pftoolkit.searches.surveys.atlas import SkySample, atlas_of
from pftoolkit.support.execution.blas import one_blas_thread
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage import labels
from pftoolkit.support.storage.records import Record


class Job(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def band(self) -> Part:
        """The parts whose files it reads, from the bottom of the first to the top of the last."""

    def __call__(self, progress: Any) -> Record:
        """`progress` is its `Share` of the survey's bar, or False on a worker."""


def keys_of(candidates: xr.Dataset) -> Array:
    """For each, a text that is the same whenever its template is."""
    parameters = np.transpose(list(Template.of(candidates, 0.0).parameters.values()))
    return np.array([labels.digest(row) for row in parameters], dtype=str)


def part_name(part: Part, checksum: str) -> str:
    """That of its folder in a store. `checksum` identifies its SFTs."""
    return "{!r}_{!r}_{}".format(*part, checksum)


@dataclass(frozen=True)
class SearchJob:
    """One sweep of a part, and from it the part's candidates, limits and atlas.

    Attributes:
        folder_name: see `part_name`.
        edges: those of its bands, or None for no limits.
        store: the survey's. The sweep's progress is kept there if the job's machine can see it.
        older_store: one that `find_candidates` began for this very band.
    """

    wide: WideSearch
    band: Part
    folder_name: str
    keep: int
    rank: str
    edges: Array | None
    confidence: float
    store: Path | None
    older_store: Path | None = None

    @property
    def name(self) -> str:
        limits = "" if self.edges is None else labels.digest(self.edges, self.confidence)
        return f"{self.folder_name}/found-{labels.digest(self.keep, self.rank, limits)}"

    @one_blas_thread()
    def __call__(self, progress: Any) -> Record:
        search = self.wide.search(self.band, progress=progress)
        sample = SkySample.of(search.bank)
        if self.older_store is None:
            search.table(self._checkpoint(search, sample), sample.cells)

        candidates = candidates_of(search, self.keep, self.rank, self.older_store)
        if "band_false_alarm" not in candidates:  # a finished store of format 1 lacks too much
            candidates = candidates_of(search, self.keep, self.rank, None)
        lowest, highest = extents_of(search, candidates)
        record = {
            "candidates": candidates,
            "tracks": xr.Dataset(
                {"lowest": ("candidate", lowest), "highest": ("candidate", highest)}
            ),
            "trials": xr.Dataset({"by_level": ("level", search.trials_factor.by_level)}),
        }
        if self.edges is not None:
            record["upper_limits"] = limits_of(search, self.confidence, self.edges)
        if self.edges is not None and self.older_store is None:
            record["atlas"] = atlas_of(search, sample, self.edges, self.confidence)
        return record

    def _checkpoint(self, search: Search, sample: SkySample) -> Any:
        if self.store is None or not self.store.is_dir():
            return None
        return search.sweep.checkpoint(self.store / self.folder_name, sample.cells)


@dataclass(frozen=True)
class EdgeJob:
    """Of the `candidates` on both sides of an edge, those that are not echoes of louder ones.

    Each part has listed what it saw of a source near its edge. So they are measured together, from
    the loudest down, as clustering does within a part.
    """

    wide: WideSearch
    band: Part
    candidates: xr.Dataset

    @property
    def name(self) -> str:
        return f"edge-{labels.digest(keys_of(self.candidates), self.candidates['snr'].values)}"

    @one_blas_thread()
    def __call__(self, progress: Any) -> Record:
        """`origin` is each one's place among those given."""
        frequency = np.clip(self.candidates["frequency"].values, *self.band)
        around = float(frequency.min()), float(frequency.max())
        search = self.wide.search(around, self.wide.sfts_for(self.band))
        search.spectra = with_noise_unraised(
            search.spectra, list(tracks_of(search, self.candidates))
        )

        sieve = Sieve(search.engine, search.spectra)
        order = np.argsort(-self.candidates["snr"].values, kind="stable")
        listed = self.candidates.isel(candidate=order)
        templates = Template.of(listed, search.bank.reference_time)
        unchanged, lowered = sieve.distinct(templates, listed["snr"].values)

        measured = as_dataset(search, list(lowered.values()), sieve.residual.excess)
        return {
            "unchanged": xr.Dataset({"origin": ("candidate", order[unchanged])}),
            "lowered": measured.assign(origin=("candidate", order[list(lowered)])),
        }


@dataclass(frozen=True)
class FollowUpJob:
    """`follow_up` with these `options`, for `candidates` that carry the whole survey's size."""

    wide: WideSearch
    band: Part
    candidates: xr.Dataset
    options: Mapping[str, Any]

    @staticmethod
    def prefix(options: Mapping[str, Any], size: tuple[int, int] | None = None) -> str:
        """How names begin. The `size` of a survey is its number of templates, and its `keep`."""
        of_options = f"followed-{labels.digest(repr(options))}-"
        return of_options if size is None else "{}{}-{}-".format(of_options, *size)

    @property
    def name(self) -> str:
        size = self.candidates.attrs["n_templates"], self.candidates.attrs["keep"]
        return self.prefix(self.options, size) + labels.digest(keys_of(self.candidates))

    def __call__(self, progress: Any) -> Record:
        """`key` says which candidate each row is of."""
        shared: dict[str, Any] = {
            name: self.wide.options.get(name) for name in ("veto", "median_bins")
        }
        sfts: Any = self.wide.sfts_for(self.band)
        followed = follow_up(sfts, self.candidates, **self.options, **shared, progress=progress)
        keys = keys_of(self.candidates)[followed["origin"].values]
        return {"followed": followed.assign(key=("candidate", keys))}
