"""Summing in two levels.

Within a patch of sky the weights hardly change, and within a stretch of time the tracks differ
only by an offset and a slope. So the first level sums each stretch once for each of a few slopes,
and in the second every template adds those partial sums in place of SFTs.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pftoolkit.data.geometry.sky import angles
from pftoolkit.data.geometry.template import Template
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.methods.base import Method
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.engine.protocol import (
    Batch,
    MethodSNRs,
    PartialSumRequest,
    PreparedSFTs,
    Weighting,
)
from pftoolkit.searches.engine.summation.patches import Patches, TwoLevelPlan
from pftoolkit.searches.engine.summation.sliding import (
    BIN_MULTIPLE,
    PHASES,
    RunningSums,
    block_bins,
    rounded_up,
)
from pftoolkit.support.numerics.arrays import Array

# The most partial sums that are asked for at once. At 4 MB they stay in the cache until used.
_MAX_PARTIAL_SUMS = 2**20
# They are asked for in multiples of this many stretches, so the second level has work to share.
_FEWEST_STRETCHES = 8
# A table reaches this many bins beyond the farthest template, for rounding and shared shifts.
_EDGE_BINS = 2
# It is also wider by this factor, since a Doppler factor may stretch its bins.
_DOPPLER_ALLOWANCE = 1.002


class _Tables(NamedTuple):
    """The tables that a group of rows needs from the first level, and where each row reads them."""

    centres: Array  # by stretch, in Hz above the reference
    slopes: Array  # along (stretch, slope), in Hz/s above the reference's
    width: int  # in resolution bins
    slope_index: Array  # along (row, stretch)
    first_position: Array  # along (row, stretch): of the first column, in bins above the centre
    max_block_bins: int  # that can share a shift


@dataclass(frozen=True)
class TwoLevelSum:
    """A `Summation` whose tasks are parts of a patch, at a block of columns."""

    data: PreparedSFTs
    bank: Bank
    plan: TwoLevelPlan
    columns_per_bin: int  # in one of the data's resolution bins
    patches: Patches
    # The detectors' v / c and its rate of change, along (axis, stretch).
    velocity: Array
    acceleration: Array

    tasks_to_merge = 1

    @classmethod
    def of(cls, data: PreparedSFTs, bank: Bank, plan: TwoLevelPlan) -> "TwoLevelSum":
        columns_per_bin = round(bank.columns_per_bin * bank.t_sft / data.resolution)
        patches = Patches(bank, plan, columns_per_bin)
        velocity = plan.stretches.mean(data.geometry.velocity)
        acceleration = plan.stretches.slope(data.geometry.velocity) * plan.slopes_follow_sky
        return cls(data, bank, plan, columns_per_bin, patches, velocity, acceleration)

    @property
    def name(self) -> str:
        """To a user, a sum in which positions share nothing is a direct one."""
        return "direct" if self.plan.patch_metric is None else "two_level"

    @property
    def snr_retained(self) -> float:
        return self.plan.snr_retained

    @property
    def n_tasks(self) -> int:
        return self.patches.n_tasks

    def task(self, number: int) -> tuple[Array, range]:
        return self.patches.task(number)

    def with_spectra(self, spectra: Spectra) -> "TwoLevelSum":
        return replace(self, data=self.data.with_spectra(spectra))

    def evaluate(
        self, rows: Array, columns: range, methods: Sequence[Method], psi: Array
    ) -> Iterator[Batch]:
        """Each group of rows shares a reference template, in the middle of what it spans."""
        spindowns = self.bank.values("spindown")
        middle_spindown = (spindowns.min() + spindowns.max()) / 2
        middle_column = (columns.start + columns.stop - 1) / 2
        takes_psi = any(method.takes_psi for method in methods)
        for group, centre in self.patches.groups(rows, takes_psi):
            ra, dec = angles(centre[None])
            reference = self.bank.templates(group[0], middle_column)
            reference = reference.moved(ra=ra[0], dec=dec[0], spindown=middle_spindown)
            tables = self._tables_for(group, len(columns), reference)

            by_method = []
            for method in methods:
                weighting = self.data.weighting(method, ra, dec, psi)
                sums = self._sum(weighting, reference, tables, len(columns))
                by_method.append(MethodSNRs(weighting, weighting.snrs(sums)))
            yield Batch(group, by_method)

    def _tables_for(self, rows: Array, n_columns: int, reference: Template) -> _Tables:
        """Lay the first level's tables about the reference's track, so that they serve all rows.

        In a stretch at the time tau, a template that differs from the reference by dn in direction
        and by ds in spin-down has a track that differs by

            offset = f dn . v / c + ds tau,        slope = f dn . a / c + ds.
        """
        stretches = self.plan.stretches
        emission = reference.emission(self.data.geometry)
        elapsed = stretches.mean(emission.elapsed)

        # 1. Find each row's offset and slope in each stretch.
        templates = self.bank.templates(rows, 0)
        sky_offsets = templates.direction - reference.direction
        spindown_offsets = (templates.spindown - reference.spindown)[:, None]
        doppler = np.einsum("ri,is->rs", sky_offsets, self.velocity)
        doppler_rate = np.einsum("ri,is->rs", sky_offsets, self.acceleration)
        offsets = doppler * reference.frequency_at(elapsed)
        offsets += spindown_offsets * reference.track_derivative("spindown", elapsed)
        slopes = spindown_offsets + reference.frequency * doppler_rate

        # 2. Round the slopes. Listed spin-downs far apart leave most steps between them unused.
        steps = np.rint(slopes / self.plan.slope_step).astype(int)
        lowest_step = steps.min(axis=0)
        used_steps, slope_index = _distinct(steps - lowest_step)

        # 3. Centre each stretch's table on the offsets, and make it wide enough for all columns.
        centres = (offsets.min(axis=0) + offsets.max(axis=0)) / 2
        half_band = (n_columns - 1) / 2 / self.columns_per_bin
        first_position = (offsets - centres) * self.data.resolution - half_band
        half_width = _EDGE_BINS - first_position.min() * _DOPPLER_ALLOWANCE
        # The kernel reads whole multiples of some bins, so there are that many to spare at the top.
        width = rounded_up(2 * half_width + BIN_MULTIPLE)
        return _Tables(
            centres=centres + BIN_MULTIPLE / 2 / self.data.resolution,
            slopes=self.plan.slope_step * (lowest_step[:, None] + used_steps),
            width=width,
            slope_index=slope_index,
            first_position=first_position - BIN_MULTIPLE / 2,
            max_block_bins=block_bins(stretches.mean(emission.rate)),
        )

    def _sum(
        self, weighting: Weighting, reference: Template, tables: _Tables, n_columns: int
    ) -> Array:
        """Both levels, a few stretches at a time. The result is along (channel, row, column)."""
        stretches = self.plan.stretches
        n_slopes = tables.slopes.shape[1]
        values_per_pass = _FEWEST_STRETCHES * n_slopes * PHASES * tables.width
        stretches_at_once = _FEWEST_STRETCHES * max(_MAX_PARTIAL_SUMS // values_per_pass, 1)

        n_rows = len(tables.slope_index)
        sums = RunningSums(
            weighting.n_channels, n_rows, n_columns, self.columns_per_bin, tables.max_block_bins
        )
        unit_weights = np.ones((1, 1, stretches_at_once), dtype=np.float32)
        for first in range(0, len(stretches), stretches_at_once):
            chosen = slice(first, min(first + stretches_at_once, len(stretches)))
            request = PartialSumRequest(
                reference,
                stretches,
                chosen,
                tables.centres[chosen],
                tables.slopes[chosen],
                tables.width,
            )
            partial = weighting.partial_sums(request)

            entries = tables.slope_index[:, chosen] + n_slopes * np.arange(partial.scales.size)
            starts = tables.first_position[:, chosen] * partial.scales + tables.width // 2
            for channel, table in enumerate(partial.values):
                sums.add(table, entries, starts, partial.scales[None], unit_weights, channel)
        return sums.by_column()


def _distinct(steps: Array) -> tuple[Array, Array]:
    """`numpy.unique` and its inverse, for counts. Small ones need no sort, which is far slower."""
    if steps.max() > steps.size:
        return np.unique(steps, return_inverse=True)
    is_used = np.bincount(steps.ravel()) > 0
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[steps]
