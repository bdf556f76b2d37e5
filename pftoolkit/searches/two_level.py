"""Summing in two levels.

Within a patch of sky the weights hardly change, and within a stretch of time the tracks differ
only by an offset and a slope. So each stretch is summed once for each of a few slopes, and every
template then adds those partial sums in place of SFTs.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import erfa
import numpy as np
import scipy

from pftoolkit.geometry.template import Template
from pftoolkit.geometry.tracks import Geometry
from pftoolkit.methods.base import Method
from pftoolkit.numerics.arrays import Array
from pftoolkit.observation.stretches import Stretches
from pftoolkit.searches.bank import Bank
from pftoolkit.searches.covering import Metric
from pftoolkit.searches.data import Data, Found, Request, Weighting
from pftoolkit.searches.sky import WHOLE_SKY, angles
from pftoolkit.searches.tables import LANES, PHASES, Sums, block_bins

PATCH_RADIUS = 0.18  # rad, at most; the weights then lose under 1 %
_TRACK_ERROR = 0.13  # bins rms within a stretch, at the edge of a patch
_SLOPE_STEP = 0.5  # bins across a stretch
_POWER_STRETCHES = 86400 * np.array([0.5, 1, 2, 4, 8])
_BLOCK_BINS = 1024
_MOST_SUMS, _MOST_PARTIAL = 2**22, 2**19  # values in a task, and in one request
_EDGE_BINS = 2


class Plan(NamedTuple):
    stretches: Stretches
    patches: Metric
    slope_step: float  # Hz/s
    block_bins: int  # of the data's resolution, in one task
    kept: float  # the least share of the SNR that the approximation keeps on average


def plan_for_power(bank: Bank, geometry: Geometry, n_phases: int) -> tuple[Plan, float]:
    """The cheapest plan within the error budget, and its cost in additions.

    Frequency decides the patch, through the daily Doppler shift. The stretch then balances the
    slopes of the first level against the terms of the second.
    """
    options, n_sfts, frequency = [], geometry.gps.size, bank.band[1]
    n_bins, n_groups = bank.n_frequencies / bank.per_bin, math.prod(bank.shape[:2])
    for length in np.maximum(_POWER_STRETCHES, 4 * bank.t_sft):
        stretches = Stretches(geometry.gps - bank.t_sft / 2, bank.t_sft, length)
        rest = frequency * bank.t_sft * stretches.less_trend(geometry.velocity) / _TRACK_ERROR
        metric = Metric.of(np.einsum("in,jn->ij", rest, rest) / n_sfts, PATCH_RADIUS)
        step = _SLOPE_STEP / (bank.t_sft * length)
        spread = np.ptp(bank.spindown) + 2 * frequency * 2e-11 / metric.scales[1]
        n_slopes = min(spread / step + 1, bank.shape[2] * bank.shape[3])
        n_patches = min(metric.count(bank.patch or WHOLE_SKY), bank.ra.size)
        width = n_bins + 100 + np.ptp(bank.spindown) * np.ptp(geometry.gps) * bank.t_sft / 4
        first = n_groups * n_patches * n_sfts * (n_slopes * width * n_phases + 2000)
        second = bank.n_rows * (len(stretches) + 30) * (bank.n_frequencies + 300)
        options.append((Plan(stretches, metric, step, _BLOCK_BINS, 0.97), first + second))
    return min(options, key=lambda option: option[1])


def _group(bank: Bank, metric: Metric) -> list[Array]:
    """The sky positions of each patch."""
    directions = bank.directions()
    if metric.count(bank.patch or WHOLE_SKY) > 20 * len(directions) + 1000:
        return list(np.arange(len(directions))[:, None])
    centres = metric.coordinates(metric.cover(bank.patch or WHOLE_SKY))
    points = metric.coordinates(directions)
    distance, patch = scipy.spatial.KDTree(centres).query(points)
    patch = np.where(distance > 1.2, len(centres) + np.arange(patch.size), patch)
    order = np.argsort(patch, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(patch[order])) + 1)


class TwoLevelSum:
    """See `searches.engine.Summation`. A task is part of one patch, at one block of frequencies."""

    name = "two_level"

    def __init__(self, data: Data, bank: Bank, plan: Plan) -> None:
        self.data, self._bank, self._plan, self.kept = data, bank, plan, plan.kept
        self._per_bin = round(bank.per_bin * bank.t_sft / data.resolution)
        self._members = _group(bank, plan.patches)
        directions, self._patch = bank.directions(), np.empty(bank.ra.size, dtype=int)
        for patch, members in enumerate(self._members):
            self._patch[members] = patch
        self._centres = erfa.pn(np.array([directions[x].mean(axis=0) for x in self._members]))[1]
        self._velocity = plan.stretches.mean(data.geometry.velocity)
        self._acceleration = plan.stretches.slope(data.geometry.velocity)
        self._n_blocks = -(-bank.n_frequencies // (plan.block_bins * self._per_bin))
        self._block = -(-bank.n_frequencies // self._n_blocks)
        self._rows_per_task = max(_MOST_SUMS // (self._block + len(plan.stretches)), 1)
        n_rows = np.array([x.size for x in self._members]) * bank.spindown.size
        self._first_parts = np.append(0, np.cumsum(-(-n_rows // self._rows_per_task)))

    def __len__(self) -> int:
        return math.prod(self._bank.shape[:2]) * int(self._first_parts[-1]) * self._n_blocks

    def task(self, number: int) -> tuple[Array, range]:
        bank, (rest, block) = self._bank, divmod(number, self._n_blocks)
        outer, part = divmod(rest, self._first_parts[-1])
        patch = np.searchsorted(self._first_parts, part, side="right") - 1
        members, n_parts = self._members[patch], np.diff(self._first_parts)[patch]
        # Parts are split by spin-down, which keeps their slopes few.
        total, part = members.size * bank.spindown.size, part - self._first_parts[patch]
        rank, member = np.divmod(
            np.arange(total * part // n_parts, total * (part + 1) // n_parts), members.size
        )
        rows = (outer * bank.ra.size + members[member]) * bank.spindown.size + np.argsort(
            bank.spindown
        )[rank]
        return np.sort(rows), range(bank.n_frequencies)[block * self._block :][: self._block]

    def evaluate(
        self, rows: Array, columns: range, methods: list[Method], psi: Array
    ) -> Iterator[tuple[Array, list[tuple[Weighting, Found]]]]:
        bank = self._bank
        outer, sky = np.divmod(rows // bank.spindown.size, bank.ra.size)
        groups = outer * len(self._members) + self._patch[sky]
        for group in np.unique(groups):
            own, centre = rows[groups == group], self._centres[group % len(self._members)]
            ra, dec = angles(centre[None])
            reference = bank.templates(own[0], (columns.start + columns.stop - 1) / 2).moved(
                ra=ra[0], dec=dec[0], spindown=(bank.spindown.min() + bank.spindown.max()) / 2
            )
            weightings = [self.data.weighting(method, ra, dec, psi) for method in methods]
            yield (
                own,
                [(x, x.found(self._sums(x, reference, own, len(columns)))) for x in weightings],
            )

    def _sums(
        self, weighting: Weighting, reference: Template, rows: Array, n_columns: int
    ) -> Array:
        data, stretches, step = self.data, self._plan.stretches, self._plan.slope_step
        templates = self._bank.templates(rows, 0)
        elapsed, rate = (stretches.mean(x) for x in reference.emission(data.geometry))
        apart = erfa.s2c(templates.ra, templates.dec) - erfa.s2c(reference.ra, reference.dec)
        steeper = (templates.spindown - reference.spindown)[:, None]
        shifts = np.einsum("ri,is->rs", apart, self._velocity) * reference.frequency_at(elapsed)
        offsets = shifts + steeper * elapsed
        slopes = steeper + reference.frequency * np.einsum("ri,is->rs", apart, self._acceleration)
        classes = np.rint(slopes / step).astype(int)
        lowest, centres = classes.min(axis=0), (offsets.min(axis=0) + offsets.max(axis=0)) / 2
        half = (n_columns - 1) / 2 / self._per_bin
        positions = (offsets - centres) * data.resolution - half
        # Listed spin-downs far apart leave most slopes between them unused.
        used, entries = np.unique(classes - lowest, return_inverse=True)
        entries = entries.reshape(classes.shape)
        width = LANES * math.ceil((2 * (_EDGE_BINS - positions.min() * 1.002) + LANES) / LANES)
        size = 8 * max(_MOST_PARTIAL // (used.size * width * PHASES * 8), 1)
        sums, ones = None, np.ones((1, 1, size), dtype=np.float32)
        for first in range(0, len(stretches), size):
            chosen = slice(first, min(first + size, len(stretches)))
            wanted = step * (lowest[chosen, None] + used)
            # The table's last lanes are spare, so its middle lies that much above the centre.
            middles = centres[chosen] + LANES / 2 / data.resolution
            partial = data.partial_sums(
                weighting, Request(reference, stretches, chosen, middles, wanted, width)
            )
            if sums is None:
                most = block_bins(rate)
                sums = Sums(len(partial.values), rows.size, n_columns, self._per_bin, most)
            own = entries[:, chosen] + used.size * np.arange(len(wanted))
            starts = (positions[:, chosen] - LANES / 2) * partial.scales + width // 2
            for channel, table in enumerate(partial.values):
                sums.add(table, own, starts, partial.scales[None], ones, channel)
        assert sums is not None
        return sums.by_frequency()
