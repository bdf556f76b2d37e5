"""A level of a sum: tables of partial sums, and where each of some tracks reads them.

The tables are laid about the track of a reference template. In a stretch at the time tau, a
template that differs from that by dn in direction, and by ds and ds2 in the two spin-downs, has a
track that differs by

    offset = f dn . v / c + ds tau + ds2 tau^2 / 2,        slope = f dn . a / c + ds + ds2 tau.

The first level has one term for each stretch. `spans.py` has the level that may come above it.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pftoolkit.data.geometry.template import Emission, Template
from pftoolkit.data.geometry.tracks import Geometry
from pftoolkit.searches.engine.protocol import PartialSumRequest, PartialSums, Weighting
from pftoolkit.searches.engine.summation.patches import TwoLevelPlan
from pftoolkit.searches.engine.summation.sliding import (
    BIN_MULTIPLE,
    PHASES,
    RunningSums,
    block_bins,
    rounded_up,
)
from pftoolkit.support.numerics.arrays import Array

# The most partial sums that are made at once, if each is used once. They then stay in the cache.
_MAX_PARTIAL_SUMS = 2**20
# They are made for multiples of this many terms, so that each reading of a sum serves several.
_FEWEST_TERMS = 8
# The most sums in a batch of rows that reads finished tables. These too stay in the cache.
_SUMS_PER_BATCH = 2**20
# A table reaches this many bins beyond the farthest template, for rounding and shared shifts.
EDGE_BINS = 2
# It is also wider by this factor, since a Doppler factor may stretch its bins.
_DOPPLER_ALLOWANCE = 1.002


class Reference(NamedTuple):
    """The template about which tables are laid, with the coefficients of this module's formula.

    Attributes:
        resolution: a bin is its inverse.
        offset_per_error: in Hz, along (error, stretch). The errors are dn, ds and ds2.
        slope_per_error: in Hz/s, along the same axes.
        max_block_bins: the most that can share a shift.
    """

    template: Template
    emission: Emission
    plan: TwoLevelPlan
    resolution: float
    offset_per_error: Array
    slope_per_error: Array
    max_block_bins: int

    @classmethod
    def at(
        cls, template: Template, plan: TwoLevelPlan, geometry: Geometry, resolution: float
    ) -> "Reference":
        stretches = plan.stretches
        emission = template.emission(geometry, exact=True)
        tau = stretches.mean(emission.elapsed)
        doppler = template.frequency_at(tau) * stretches.mean(geometry.velocity)
        doppler_rate = np.zeros_like(doppler)
        if plan.slopes_follow_sky:
            doppler_rate = template.frequency * stretches.slope(geometry.velocity)
        offsets = np.vstack([doppler, tau, tau**2 / 2])
        slopes = np.vstack([doppler_rate, np.ones_like(tau), tau])
        max_block_bins = block_bins(stretches.mean(emission.rate))
        return cls(template, emission, plan, resolution, offsets, slopes, max_block_bins)

    def errors_of(self, templates: Template) -> Array:
        """Along (template, error)."""
        spin_errors = [
            np.broadcast_to(templates.value(name) - self.template.value(name), templates.ra.shape)
            for name in ("spindown", "second_spindown")
        ]
        return np.column_stack([templates.direction - self.template.direction, *spin_errors])


class Level(ABC):
    """Terms, each with a table for each of a few entries, and the tracks that add them up.

    Attributes:
        first_entry: by term, where its entries begin among those of all; and where the last end.
        entries: along (track, term), the one among those of all that the track reads.
        first_position: along the same axes, where its first column lies, in bins above `origin`.
        origin: a place in each table, in bins.
        width: of a table, in bins.
    """

    reference: Reference
    n_columns: int
    columns_per_bin: int
    first_entry: Array
    entries: Array
    first_position: Array
    origin: float
    width: int

    @abstractmethod
    def tables(self, weighting: Weighting, terms: slice) -> PartialSums:
        """Those of all the entries of some terms."""

    def batches(self, weighting: Weighting) -> Iterator[tuple[Array, Array]]:
        """Some of the tracks by number, each time with their sums along (channel, track, column).

        It holds either all the sums or all the tables, whichever are smaller.
        """
        n_tracks, n_terms = self.entries.shape
        n_table_values = self.first_entry[-1] * self.reference.plan.n_phases * self.width
        if n_tracks * self.n_columns <= n_table_values:
            sums = self._zeros(weighting, n_tracks)
            self.add_to(sums, weighting)
            yield np.arange(n_tracks), sums.by_column()
            return

        every_term = slice(0, n_terms)
        tables = self.tables(weighting, every_term)
        # Tracks that read the same entries follow each other, and so find them in the cache.
        in_order = np.argsort(self.entries[:, n_terms // 2], kind="stable")
        tracks_at_once = max(_SUMS_PER_BATCH // self.n_columns, 1)
        for first in range(0, n_tracks, tracks_at_once):
            tracks = in_order[first : first + tracks_at_once]
            sums = self._zeros(weighting, tracks.size)
            self._add(tables, every_term, tracks, sums)
            yield tracks, sums.by_column()

    def add_to(self, sums: RunningSums, weighting: Weighting, first_template: int = 0) -> None:
        """Add all the terms of all the tracks, making the tables of a few terms at a time."""
        _, n_terms = self.entries.shape
        values_per_term = self.first_entry[-1] // n_terms * PHASES * self.width
        terms_at_once = _FEWEST_TERMS * max(
            _MAX_PARTIAL_SUMS // _FEWEST_TERMS // values_per_term, 1
        )
        for first in range(0, n_terms, terms_at_once):
            terms = slice(first, min(first + terms_at_once, n_terms))
            self._add(self.tables(weighting, terms), terms, slice(None), sums, first_template)

    def _zeros(self, weighting: Weighting, n_tracks: int) -> RunningSums:
        sizes = weighting.n_channels, n_tracks, self.n_columns, self.columns_per_bin
        return RunningSums(*sizes, self.reference.max_block_bins)

    def _add(
        self,
        tables: PartialSums,
        terms: slice,
        tracks: Array | slice,
        sums: RunningSums,
        first_template: int = 0,
    ) -> None:
        entries = self.entries[tracks, terms] - self.first_entry[terms.start]
        starts = self.first_position[tracks, terms] * tables.scales + self.origin
        weights = np.ones((1, 1, tables.scales.size), dtype=np.float32)
        for channel, table in enumerate(tables.values):
            sums.add(table, entries, starts, tables.scales[None], weights, channel, first_template)


class StretchLevel(Level):
    """The first level. A stretch has an entry for each slope that some track is nearest to."""

    def __init__(
        self,
        reference: Reference,
        offsets: Array,
        slopes: Array,
        n_columns: int,
        columns_per_bin: int,
        first_stretch: int = 0,
    ) -> None:
        """`offsets`, which are at the middle column, and `slopes` are along (track, stretch)."""
        self.reference = reference
        self.n_columns = n_columns
        self.columns_per_bin = columns_per_bin
        self._first_stretch = first_stretch

        # 1. Round the slopes. Listed spin-downs far apart leave most steps between them unused.
        steps = np.rint(slopes / reference.plan.slope_step).astype(int)
        lowest_step = steps.min(axis=0)
        used_steps, slope_index = distinct(steps - lowest_step)
        self._slopes = reference.plan.slope_step * (lowest_step[:, None] + used_steps)
        self.first_entry = used_steps.size * np.arange(lowest_step.size + 1)
        self.entries = self.first_entry[:-1] + slope_index

        # 2. Centre each stretch's table on the offsets, and make it wide enough for all columns.
        centres = (offsets.min(axis=0) + offsets.max(axis=0)) / 2
        half_band = (n_columns - 1) / 2 / columns_per_bin
        first_position = (offsets - centres) * reference.resolution - half_band
        half_width = EDGE_BINS - first_position.min() * _DOPPLER_ALLOWANCE

        # 3. The kernel reads whole multiples of some bins, so leave that many to spare at the top.
        self.width = rounded_up(2 * half_width + BIN_MULTIPLE)
        self.origin = self.width // 2
        self._centres = centres + BIN_MULTIPLE / 2 / reference.resolution
        self.first_position = first_position - BIN_MULTIPLE / 2

    def tables(self, weighting: Weighting, terms: slice) -> PartialSums:
        request = PartialSumRequest(
            reference=self.reference.template,
            emission=self.reference.emission,
            stretches=self.reference.plan.stretches,
            chosen=slice(self._first_stretch + terms.start, self._first_stretch + terms.stop),
            centres=self._centres[terms],
            slopes=self._slopes[terms],
            width=self.width,
        )
        return weighting.partial_sums(request)


def distinct(counts: Array) -> tuple[Array, Array]:
    """`numpy.unique` and its inverse. Small counts need no sort, which is far slower."""
    if counts.max() > counts.size:
        return np.unique(counts, return_inverse=True)
    is_used = np.bincount(counts.ravel()) > 0
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[counts]
