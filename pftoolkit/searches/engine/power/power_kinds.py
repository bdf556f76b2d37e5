"""The kinds of power, which differ only in how an SFT's power is formed."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from pftoolkit.data.geometry.sky import WHOLE_SKY
from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import Geometry, midpoint_geometry
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.observation.observation import Observation
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.data.sft.windows import Window
from pftoolkit.methods.base import Method
from pftoolkit.methods.matched import held_power, recombined_power
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.metric import Sampling
from pftoolkit.searches.banks.sky_grid import SkyMetric
from pftoolkit.searches.engine.power.power_residual import PowerResidual
from pftoolkit.searches.engine.power.power_table import PowerSamples, PowerTable
from pftoolkit.searches.engine.power.power_weighting import PowerWeighting, power_responses
from pftoolkit.searches.engine.protocol import MethodSNRs, Responses, Summation, SumOutline, Work
from pftoolkit.searches.engine.summation.direct import DirectSum, direct_cost
from pftoolkit.searches.engine.summation.patches import LARGEST_PATCH, TwoLevelPlan
from pftoolkit.searches.engine.summation.sliding import PHASES, sliding_work
from pftoolkit.searches.engine.summation.two_level import TwoLevelSum
from pftoolkit.searches.engine.summation.typical_task import TypicalPatch
from pftoolkit.support import checks
from pftoolkit.support.execution import tasks
from pftoolkit.support.numerics.arrays import Array

# The grids' default mismatch, in bins. A track then stays in the bin that a template reads, or
# in the next.
_DEFAULT_MISMATCH = 0.5


class PowerKind(ABC):
    """A `DataKind` that gives each SFT a power at each frequency, and drops its phase."""

    keeps_phase = False
    revision = 0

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

    def tasks_current_since(self, bank: Bank) -> int:
        return 2

    @abstractmethod
    def tabulate(self, spectra: Spectra, bins_read: range, progress: bool | None) -> PowerSamples:
        """Form the power of every SFT."""

    @abstractmethod
    def reading(self, track: Array) -> tuple[Array, float]:
        """Where a template on this `track` reads, in bins, and how much of the power there."""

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
    """The `PreparedSFTs` of any kind of power."""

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

    def outline(self, bank: Bank, choice: str, n_channels: int, n_filters: int) -> SumOutline:
        n_sfts = self.geometry.gps.size
        n_phases = self.samples.table.n_phases
        snrs = Work(snrs=bank.n_templates * n_filters * n_channels)
        plan = plan_for_power(bank, self.geometry, n_phases, choice)
        if plan is None:
            per_row = sliding_work(n_sfts, bank.n_frequencies, bank.columns_per_bin)
            if n_phases > 1:  # each template then reads other samples than its neighbours
                per_row = Work(placements=per_row.placements, slow_additions=per_row.additions)
            tasks = Work(tasks=DirectSum(self, bank).n_tasks)
            return SumOutline(per_row.times(bank.n_rows * n_channels) + tasks + snrs, 1.0)

        task = TypicalPatch(bank, plan, self.geometry, self.resolution).task(plan, n_channels)
        n_table_bins = task.n_slopes * n_channels * task.table_bins
        first_level = Work(
            reference_tracks=n_sfts,
            slow_additions=n_table_bins * n_sfts * n_phases,
            table_bins=n_table_bins * len(plan.stretches),
        )
        return SumOutline((first_level + task.later_levels).times(task.n_tasks) + snrs, _SNR_KEPT)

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
        self,
        method: Method,
        psi: Array,
        sources: Template,
        templates: Template,
        rough: bool = False,
    ) -> Responses:
        return power_responses(
            self.samples, method, psi, sources, templates, self.kind.reading, rough
        )

    def correlation(self, bins_apart: Array) -> Array:
        return self.kind.correlation(self.samples.window, bins_apart)

    def residual(self, spectra: Spectra, method: Method, psi: Array) -> PowerResidual:
        tables = self.kind.tables_to_clean(spectra, self.samples)
        return PowerResidual(spectra, self.samples, tables, method, psi)

    def with_spectra(self, spectra: Spectra) -> "PreparedPower":
        return replace(self, samples=self.kind.tabulate(spectra, self.bins_read, progress=False))


# The paper's kind of data: the power in the bin that is nearest to the track.

# Bins this far apart are uncorrelated, even under a Hann window.
_UNCORRELATED_BINS = 3


@dataclass(frozen=True)
class NearestBinPower(PowerKind):
    """Each SFT gives the standardised power of one bin."""

    margin_bins = 0
    needs_window = False

    def tabulate(self, spectra: Spectra, bins_read: range, progress: bool | None) -> PowerSamples:
        table = PowerTable(spectra.level.size, 1, spectra.sfts.bins)
        table.values[:, 0] = spectra.excess
        return PowerSamples(spectra, table, spectra.vetoed, bins_read)

    def reading(self, track: Array) -> tuple[Array, float]:
        return np.rint(track), 1.0

    def correlation(self, window: Window, bins_apart: Array) -> Array:
        # Tracks a fraction of a bin apart share their bin in the rest of the SFTs, so the
        # correlation runs straight between those of whole bins.
        lags = np.arange(_UNCORRELATED_BINS + 1)
        at_lags = np.append(window.noise_covariance(lags[:-1]) ** 2, 0)
        return np.interp(np.abs(bins_apart), lags, at_lags)

    def tables_to_clean(self, spectra: Spectra, samples: PowerSamples) -> list[Array]:
        return [samples.table.values]


# The kind of data that `Matched` reads: the power of several bins, recombined before squaring.

# The values of the table that one task fills, which keeps its arrays to a few megabytes.
_VALUES_PER_TASK = 2**19


@dataclass(frozen=True)
class RecombinedPower(PowerKind):
    """Each SFT gives the power of `n_bins` matched to a tone, at `PHASES` frequencies to a bin."""

    n_bins: int

    needs_window = True

    @property
    def margin_bins(self) -> int:
        """Half of the bins, and one more for the phases that round up to the next."""
        return self.n_bins // 2 + 1

    def tabulate(self, spectra: Spectra, bins_read: range, progress: bool | None) -> PowerSamples:
        """Recombine the whitened bins at each phase, and standardise their power as for one bin."""
        n_sfts, n_columns = spectra.excess.shape
        n_bytes = 4 * PHASES * n_sfts * n_columns
        checks.fits_in_memory("recombined bins", n_bytes, "search a narrower band")
        table = PowerTable(n_sfts, PHASES, spectra.sfts.bins)
        calibration = spectra.calibration
        # A vetoed bin would leak into every frequency for which it is recombined.
        vetoed = scipy.ndimage.maximum_filter1d(spectra.vetoed, self.n_bins + 2)

        def fill(rows: slice) -> None:
            bins = spectra.whitened(rows)
            is_vetoed = vetoed[spectra.detector_index[rows]]
            for phase in range(PHASES):
                ratio = calibration.mean * recombined_power(bins, phase / PHASES, self.n_bins)
                table.values[rows, phase] = np.where(is_vetoed, 0, calibration.standardised(ratio))

        sfts_per_task = max(1, _VALUES_PER_TASK // (PHASES * n_columns))
        tasks.for_each_block(fill, n_sfts, sfts_per_task, "recombining", progress)
        return PowerSamples(spectra, table, vetoed, bins_read)

    def reading(self, track: Array) -> tuple[Array, float]:
        return np.rint(track * PHASES) / PHASES, held_power(self.n_bins)

    def correlation(self, window: Window, bins_apart: Array) -> Array:
        return np.sinc(bins_apart) ** 2

    def tables_to_clean(self, spectra: Spectra, samples: PowerSamples) -> list[Array]:
        return [spectra.excess[:, None].copy(), samples.table.values]


# Whether power is summed in two levels, and with which patches, stretches and slopes.
#
# Costs are counted in additions of one table value. See "Two levels" in docs/searches.md.

# The error budget. Together with the shared weights, it loses under 3 % of the SNR on average.
_TRACK_ERROR = 0.13  # bins rms within a stretch, at the edge of a patch
_SLOPE_STEP = 0.5  # bins across a stretch
_SNR_RETAINED = 0.97
_SNR_KEPT = 0.99  # on average, as measured in docs/validation.md
# A shorter run does not average those errors out, so its positions share sums only if that pays.
_MIN_SFTS_TO_SHARE = 64
_MIN_SPAN_TO_SHARE = 3 * 86400

# The lengths of stretch that are tried, in days. The cost is flat near the best.
_STRETCH_DAYS = (0.5, 1, 2, 4, 8)
# A stretch of fewer SFTs would save nothing.
_MIN_SFTS_PER_STRETCH = 4
# Bins in one task, so that its partial sums stay in the cache.
_BLOCK_BINS = 1024

# A search of fewer additions, about 0.2 s, is always summed directly, which is exact.
_SMALL_SEARCH = 3e9
# A larger one takes two levels if they are cheaper by this factor.
_WORTHWHILE_GAIN = 2

# The acceleration of the Earth's orbit, in v/c per second. It spreads the slopes within a patch.
_ORBITAL_ACCELERATION = 2e-11
# Overheads of the first level: the bins that a patch's spread of Doppler shifts adds to a table,
# and the additions that take as long as placing one SFT, or as setting up one task.
_SPARE_BINS = 100
_COST_PER_SFT = 2000
_COST_PER_TASK = 2e7
# Overheads of a row in the second level, as a number of further stretches and further columns.
_SPARE_STRETCHES = 30
_SPARE_COLUMNS = 300


def plan_for_power(
    bank: Bank, geometry: Geometry, n_phases: int, choice: str
) -> TwoLevelPlan | None:
    """The cheapest plan, or None if the user's `choice` or the cost favours the direct sum.

    `n_phases` is the number of samples to a bin in the table of power.
    """
    cost_if_direct = direct_cost(bank, geometry.gps.size)
    if choice == "direct" or (choice == "auto" and cost_if_direct <= _SMALL_SEARCH):
        return None

    shortest = _MIN_SFTS_PER_STRETCH * bank.t_sft
    plans = [_plan(bank, geometry, max(86400 * days, shortest)) for days in _STRETCH_DAYS]
    costs = [_cost(plan, bank, geometry, n_phases) for plan in plans]
    pays = cost_if_direct > max(_SMALL_SEARCH, _WORTHWHILE_GAIN * min(costs))
    if choice == "auto" and not pays:
        return None
    is_short = geometry.gps.size < _MIN_SFTS_TO_SHARE or np.ptp(geometry.gps) < _MIN_SPAN_TO_SHARE
    return plans[np.argmin(costs)]._replace(shares_positions=pays or not is_short)


def _plan(bank: Bank, geometry: Geometry, length: float) -> TwoLevelPlan:
    """The patches and slopes that keep the error budget in stretches of `length` seconds.

    Within a stretch, a template may differ from its patch's centre by an offset and a slope. What
    is left is mostly the daily Doppler shift, so the frequency decides the size of a patch.
    """
    stretches = Stretches(geometry.gps - bank.t_sft / 2, bank.t_sft, length)
    top_frequency = bank.space.band[1]
    gradient = top_frequency * bank.t_sft * stretches.less_trend(geometry.velocity) / _TRACK_ERROR
    matrix = np.einsum("in,jn->ij", gradient, gradient) / geometry.gps.size
    return TwoLevelPlan(
        stretches=stretches,
        patch_metric=SkyMetric.of(matrix, LARGEST_PATCH),
        slope_step=_SLOPE_STEP / (bank.t_sft * length),
        n_phases=PHASES,
        block_bins=_BLOCK_BINS,
        snr_retained=_SNR_RETAINED,
        slopes_follow_sky=True,
    )


def _cost(plan: TwoLevelPlan, bank: Bank, geometry: Geometry, n_phases: int) -> float:
    """Longer stretches need more slopes in the first level, but fewer terms in the second."""
    metric = plan.patch_metric
    assert metric is not None
    spindowns = bank.values("spindown")
    n_patches = min(metric.count(bank.space.patch or WHOLE_SKY), bank.n_positions)
    rows_per_patch = bank.n_positions / n_patches * spindowns.size

    slopes_from_sky = 2 * bank.space.band[1] * _ORBITAL_ACCELERATION * np.median(metric.cell_radii)
    n_slopes = min((np.ptp(spindowns) + slopes_from_sky) / plan.slope_step + 1, rows_per_patch)

    # The spin-downs fan the tracks out, and the table must be that much wider than the band.
    n_bins = bank.n_frequencies / bank.columns_per_bin
    fanned_bins = np.ptp(spindowns) * np.ptp(geometry.gps) * bank.t_sft / 4
    table_bins = n_bins + _SPARE_BINS + fanned_bins

    per_patch = geometry.gps.size * (n_slopes * table_bins * n_phases + _COST_PER_SFT)
    per_patch += math.ceil(n_bins / plan.block_bins) * _COST_PER_TASK
    first_level = bank.n_rows / rows_per_patch * per_patch
    per_row = (len(plan.stretches) + _SPARE_STRETCHES) * (bank.n_frequencies + _SPARE_COLUMNS)
    return first_level + bank.n_rows * per_row
