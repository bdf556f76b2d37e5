"""Summing in two levels, or in three.

Within a patch of sky the weights hardly change, and within a stretch of time the tracks differ
only by an offset and a slope. So the first level sums each stretch once for each of a few slopes,
and in the last every template adds those partial sums in place of SFTs. If the plan has spans, a
middle level first joins the stretches of each.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pftoolkit.data.geometry.sky import angles
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.methods.base import Method
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.engine.protocol import Batch, MethodSNRs, PreparedSFTs
from pftoolkit.searches.engine.summation.levels import Level, Reference, StretchLevel
from pftoolkit.searches.engine.summation.patches import Patches, TwoLevelPlan, patch_extents
from pftoolkit.searches.engine.summation.spans import SpanLevel
from pftoolkit.support.numerics.arrays import Array


@dataclass(frozen=True)
class TwoLevelSum:
    """A `Summation` whose tasks are parts of a patch, at a block of columns."""

    data: PreparedSFTs
    bank: Bank
    plan: TwoLevelPlan
    columns_per_bin: int  # in one of the data's resolution bins
    patches: Patches

    tasks_to_merge = 1

    @classmethod
    def of(cls, data: PreparedSFTs, bank: Bank, plan: TwoLevelPlan) -> "TwoLevelSum":
        columns_per_bin = round(bank.columns_per_bin * bank.t_sft / data.resolution)
        return cls(data, bank, plan, columns_per_bin, Patches(bank, plan, columns_per_bin))

    @property
    def name(self) -> str:
        return self.plan.name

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
        takes_psi = any(method.takes_psi for method in methods)
        for group, centre in self.patches.groups(rows, takes_psi):
            level = self._last_level(group, columns, centre)
            ra, dec = angles(centre[None])
            weightings = [self.data.weighting(method, ra, dec, psi) for method in methods]
            for batches in zip(*map(level.batches, weightings), strict=True):
                by_method = [
                    MethodSNRs(weighting, weighting.snrs(sums))
                    for weighting, (_, sums) in zip(weightings, batches, strict=True)
                ]
                tracks, _ = batches[0]
                yield Batch(group[tracks], by_method)

    def _last_level(self, group: Array, columns: range, centre: Array) -> Level:
        """Its reference lies in the middle of what the whole group spans, whichever rows are here.

        So a template has the same SNR in any company, but for the rounding to a table's samples.
        """
        ra, dec = angles(centre)
        spin_terms = self.patches.spin_terms_shared_by(group[0])
        middles = {name: (values.min() + values.max()) / 2 for name, values in spin_terms.items()}
        template = self.bank.templates(group[0], (columns.start + columns.stop - 1) / 2)
        template = template.moved(ra=ra, dec=dec, **middles)
        reference = Reference.at(template, self.plan, self.data.geometry, self.data.resolution)

        errors = reference.errors_of(self.bank.templates(group, 0))
        sizes = len(columns), self.columns_per_bin
        if not self.plan.spans:
            offsets = errors @ reference.offset_per_error
            return StretchLevel(reference, offsets, errors @ reference.slope_per_error, *sizes)
        extents = patch_extents(self.plan.patch_metric, centre, *map(np.ptp, spin_terms.values()))
        return SpanLevel(reference, errors, extents, *sizes)
