"""Summing in two levels.

Within a patch of sky the weights hardly change, and within a stretch of time the tracks differ
only by an offset and a slope. So each stretch is summed once for each of a few slopes, and every
template then adds those partial sums in place of SFTs.
"""

import math
from collections.abc import Iterator

import erfa
import numpy as np
import scipy

from pftoolkit.banks.bank import Bank
from pftoolkit.banks.covering import SkyMetric
from pftoolkit.banks.sky import WHOLE_SKY, angles
from pftoolkit.engine.protocol import PartialSumRequest, PreparedSFTs, TemplateSNRs, Weighting
from pftoolkit.engine.summation.plan import TwoLevelPlan
from pftoolkit.engine.summation.sliding import LANES, PHASES, RunningSums, block_bins
from pftoolkit.geometry.template import Template
from pftoolkit.methods.base import Method
from pftoolkit.numerics.arrays import Array

_MOST_SUMS, _MOST_PARTIAL = 2**22, 2**20  # values in a task, and in one request
_EDGE_BINS = 2


def _group(bank: Bank, metric: SkyMetric | None) -> list[Array]:
    """The sky positions of each patch."""
    directions = bank.directions()
    if metric is None or metric.count(bank.space.patch or WHOLE_SKY) > 20 * len(directions) + 1000:
        return list(np.arange(len(directions))[:, None])
    centres = metric.coordinates(metric.cover(bank.space.patch or WHOLE_SKY))
    points = metric.coordinates(directions)
    distance, patch = scipy.spatial.KDTree(centres).query(points)
    patch = np.where(distance > 1.2, len(centres) + np.arange(patch.size), patch)
    order = np.argsort(patch, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(patch[order])) + 1)


class TwoLevelSum:
    """See `engine.engine.Summation`. A task is part of one patch, at one block of frequencies."""

    def __init__(self, data: PreparedSFTs, bank: Bank, plan: TwoLevelPlan) -> None:
        self.data, self._bank, self._plan, self.kept = data, bank, plan, plan.snr_retained
        self.name = "direct" if plan.patch_metric is None else "two_level"
        self._per_bin = round(bank.columns_per_bin * bank.t_sft / data.resolution)
        self._members = _group(bank, plan.patch_metric)
        directions, self._patch = bank.directions(), np.empty(bank.n_positions, dtype=int)
        for patch, members in enumerate(self._members):
            self._patch[members] = patch
        self._centres = erfa.pn(np.array([directions[x].mean(axis=0) for x in self._members]))[1]
        self._velocity = plan.stretches.mean(data.geometry.velocity)
        self._acceleration = plan.stretches.slope(data.geometry.velocity) * plan.slopes_follow_sky
        self._n_blocks = -(-bank.n_frequencies // (plan.block_bins * self._per_bin))
        self._block = -(-bank.n_frequencies // self._n_blocks)
        self._rows_per_task = max(_MOST_SUMS // (self._block + len(plan.stretches)), 1)
        n_rows = np.array([x.size for x in self._members]) * bank.values("spindown").size
        self._first_parts = np.append(0, np.cumsum(-(-n_rows // self._rows_per_task)))

    def __len__(self) -> int:
        return math.prod(self._bank.shape[:-2]) * int(self._first_parts[-1]) * self._n_blocks

    def task(self, number: int) -> tuple[Array, range]:
        bank, (rest, block) = self._bank, divmod(number, self._n_blocks)
        outer, part = divmod(rest, self._first_parts[-1])
        patch = np.searchsorted(self._first_parts, part, side="right") - 1
        members, n_parts = self._members[patch], np.diff(self._first_parts)[patch]
        # Parts are split by spin-down, which keeps their slopes few.
        total, part = members.size * bank.values("spindown").size, part - self._first_parts[patch]
        rank, member = np.divmod(
            np.arange(total * part // n_parts, total * (part + 1) // n_parts), members.size
        )
        rows = (outer * bank.n_positions + members[member]) * bank.values(
            "spindown"
        ).size + np.argsort(bank.values("spindown"))[rank]
        return np.sort(rows), range(bank.n_frequencies)[block * self._block :][: self._block]

    def evaluate(
        self, rows: Array, columns: range, methods: list[Method], psi: Array
    ) -> Iterator[tuple[Array, list[tuple[Weighting, TemplateSNRs]]]]:
        bank = self._bank
        outer, sky = np.divmod(rows // bank.values("spindown").size, bank.n_positions)
        groups = outer * len(self._members) + self._patch[sky]
        for group in np.unique(groups):
            own, centre = rows[groups == group], self._centres[group % len(self._members)]
            ra, dec = angles(centre[None])
            reference = bank.templates(own[0], (columns.start + columns.stop - 1) / 2).moved(
                ra=ra[0],
                dec=dec[0],
                spindown=(bank.values("spindown").min() + bank.values("spindown").max()) / 2,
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
                weighting, PartialSumRequest(reference, stretches, chosen, middles, wanted, width)
            )
            if sums is None:
                most = block_bins(rate)
                sums = RunningSums(len(partial.values), rows.size, n_columns, self._per_bin, most)
            own = entries[:, chosen] + used.size * np.arange(len(wanted))
            starts = (positions[:, chosen] - LANES / 2) * partial.scales + width // 2
            for channel, table in enumerate(partial.values):
                sums.add(table, own, starts, partial.scales[None], ones, channel)
        assert sums is not None
        return sums.by_column()
