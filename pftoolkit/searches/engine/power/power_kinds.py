"""What the two kinds of power share. They differ only in how an SFT's power is formed."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import Geometry, midpoint_geometry
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.observation.observation import Observation
from pftoolkit.data.sft.windows import Window
from pftoolkit.methods.base import Method
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.metric import Sampling
from pftoolkit.searches.engine.power.plan import plan_for_power
from pftoolkit.searches.engine.power.power_residual import PowerResidual
from pftoolkit.searches.engine.power.power_weighting import PowerWeighting
from pftoolkit.searches.engine.power.responses import power_responses
from pftoolkit.searches.engine.power.samples import PowerSamples
from pftoolkit.searches.engine.protocol import MethodSNRs, Responses, Summation, Work
from pftoolkit.searches.engine.summation.direct import DirectSum
from pftoolkit.searches.engine.summation.sliding import sliding_work
from pftoolkit.searches.engine.summation.two_level import TwoLevelSum
from pftoolkit.searches.engine.summation.typical_task import TypicalTask
from pftoolkit.support.numerics.arrays import Array

# The grids' default mismatch, in bins. A track then stays in the bin that a template reads, or
# in the next.
_DEFAULT_MISMATCH = 0.5


class PowerKind(ABC):
    """A `DataKind` that gives each SFT a power at each frequency, and drops its phase."""

    def sampling(self, observation: Observation) -> Sampling:
        geometry = midpoint_geometry(observation)
        return Sampling(
            n_slots=1,
            t_sft=observation.t_sft,
            times=geometry.gps,
            index=np.arange(len(observation)),
            velocity=geometry.velocity,
            delay_scatter=np.zeros((3, 3)),
            default_mismatch=_DEFAULT_MISMATCH,
        )

    def prepare(
        self, spectra: Spectra, bank: Bank, bins_read: range, progress: bool | None
    ) -> "PreparedPower":
        return PreparedPower(self, self.tabulate(spectra, bins_read, progress), bins_read)

    def settings(self) -> dict[str, float]:
        return {}

    @abstractmethod
    def tabulate(self, spectra: Spectra, bins_read: range, progress: bool | None) -> PowerSamples:
        """Form the power of every SFT."""

    @abstractmethod
    def fraction_read(self, window: Window, source_track: Array, template_track: Array) -> Array:
        """The fraction of a source's power that a template reads. The tracks are in bins."""

    @abstractmethod
    def correlation(self, window: Window, bins_apart: Array) -> Array:
        """The correlation in noise between the powers that two tracks read."""

    @abstractmethod
    def tables_to_clean(self, spectra: Spectra, samples: PowerSamples) -> list[Array]:
        """The arrays along (SFT, phase, bin) that a source is subtracted from.

        The first must be the nearest bins' power, to which the source is fitted.
        """


@dataclass(frozen=True)
class PreparedPower:
    """The `PreparedSFTs` of either kind of power."""

    kind: PowerKind
    samples: PowerSamples
    bins_read: range

    @property
    def geometry(self) -> Geometry:
        return self.samples.geometry

    @property
    def resolution(self) -> float:
        return self.samples.t_sft

    def summation(self, bank: Bank, choice: str) -> Summation:
        plan = plan_for_power(bank, self.geometry, self.samples.table.n_phases, choice)
        return DirectSum(self, bank) if plan is None else TwoLevelSum.of(self, bank, plan)

    def sweep_work(self, bank: Bank, choice: str, n_channels: int, n_filters: int) -> Work:
        n_sfts = self.geometry.gps.size
        n_phases = self.samples.table.n_phases
        snrs = Work(snrs=bank.n_templates * n_filters * n_channels)
        plan = plan_for_power(bank, self.geometry, n_phases, choice)
        if plan is None:
            per_row = sliding_work(n_sfts, bank.n_frequencies, bank.columns_per_bin)
            if n_phases > 1:  # each template then reads other samples than its neighbours
                per_row = Work(placements=per_row.placements, slow_additions=per_row.additions)
            tasks = Work(tasks=DirectSum(self, bank).n_tasks)
            return per_row.times(bank.n_rows * n_channels) + tasks + snrs

        task = TypicalTask.of(bank, plan, self.geometry, self.resolution, n_channels)
        n_table_bins = task.n_slopes * n_channels * task.table_bins
        first_level = Work(
            reference_tracks=n_sfts,
            slow_additions=n_table_bins * n_sfts * n_phases,
            table_bins=n_table_bins * len(plan.stretches),
        )
        return (first_level + task.second_level).times(task.n_tasks) + snrs

    def other_work(self, n_bins: int, n_peaks: float, n_candidates: float) -> Work:
        n_sfts = self.geometry.gps.size
        n_phases = self.samples.table.n_phases
        return Work(
            recombinations=n_sfts * n_bins * n_phases if n_phases > 1 else 0,
            peak_terms=n_sfts * n_peaks,
        )

    def weighting(self, method: Method, ra: Array, dec: Array, psi: Array) -> PowerWeighting:
        filters = method.filters(self.samples.patterns(ra, dec), psi)
        return PowerWeighting.of(self.samples, filters)

    def direct_snrs(
        self,
        templates: Template,
        n_columns: int,
        columns_per_bin: int,
        methods: Sequence[Method],
        psi: Array,
    ) -> list[MethodSNRs]:
        """See `SummableBySFT`."""
        elapsed, rate = templates.emission(self.geometry)
        first_track = templates.frequency_at(elapsed) * rate * self.resolution
        patterns = self.samples.patterns(templates.ra, templates.dec)

        by_method = []
        # Several of the paper's fits mix the same three sums, which are then taken only once.
        # Under vetoes they cannot be, since each fit has other channels for its variance.
        sums_by_basis: dict[int, Array] = {}
        for method in methods:
            weighting = PowerWeighting.of(self.samples, method.filters(patterns, psi))
            basis = id(weighting.filters.basis)
            if basis not in sums_by_basis or self.samples.unvetoed is not None:
                sums = weighting.direct_sums(first_track, rate, n_columns, columns_per_bin)
                sums_by_basis[basis] = sums
            by_method.append(MethodSNRs(weighting, weighting.snrs(sums_by_basis[basis])))
        return by_method

    def responses(
        self, method: Method, psi: Array, sources: Template, templates: Template
    ) -> Responses:
        fraction_read = partial(self.kind.fraction_read, self.samples.window)
        return power_responses(self.samples, method, psi, sources, templates, fraction_read)

    def correlation(self, bins_apart: Array) -> Array:
        return self.kind.correlation(self.samples.window, bins_apart)

    def residual(self, spectra: Spectra, method: Method, psi: Array) -> PowerResidual:
        tables = self.kind.tables_to_clean(spectra, self.samples)
        return PowerResidual(spectra, self.samples, tables, method, psi)

    def with_spectra(self, spectra: Spectra) -> "PreparedPower":
        return replace(self, samples=self.kind.tabulate(spectra, self.bins_read, progress=False))
