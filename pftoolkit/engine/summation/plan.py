"""The patches, stretches and slopes of a sum in two levels."""

import math
from typing import NamedTuple

import numpy as np

from pftoolkit.banks.bank import Bank
from pftoolkit.banks.covering import SkyMetric
from pftoolkit.banks.sky import WHOLE_SKY
from pftoolkit.engine.coherent.sampling import delay_residuals
from pftoolkit.engine.coherent.whitened import WhitenedSFTs
from pftoolkit.geometry.tracks import Geometry
from pftoolkit.observation.stretches import Stretches

PATCH_RADIUS = 0.18  # rad, at most; the weights then lose under 1 %
_TRACK_ERROR = 0.13  # bins rms within a stretch, at the edge of a patch
_SLOPE_STEP = 0.5  # bins across a stretch
_POWER_STRETCHES = 86400 * np.array([0.5, 1, 2, 4, 8])
_BLOCK_BINS = 1024
_TASK_OVERHEAD = 2e7  # additions that take as long as setting one up
_PHASE_ERROR = 0.55  # rad rms within a coherent stretch, at the edge of a patch
_PHASE_SLOPE_STEP = 2.5  # bins across a stretch; half of it leaves 0.29 rad rms
_WIDEST_BLOCK = 0.25  # Hz; the frequencies of a block share their arrival times


class Plan(NamedTuple):
    stretches: Stretches
    patches: SkyMetric | None  # None if each position is its own
    slope_step: float  # Hz/s
    block_bins: int  # of the data's resolution, in one task
    kept: float  # the least share of the SNR that the approximation keeps on average
    follows_acceleration: bool = True  # whether slopes differ within a patch, or by spin-down only


def plan_for_power(bank: Bank, geometry: Geometry, n_phases: int) -> tuple[Plan, float]:
    """The cheapest plan within the error budget, and its cost in additions.

    Frequency decides the patch, through the daily Doppler shift. The stretch then balances the
    slopes of the first level against the terms of the second.
    """
    options, n_sfts, frequency = [], geometry.gps.size, bank.space.band[1]
    n_bins, n_groups = bank.n_frequencies / bank.columns_per_bin, math.prod(bank.shape[:-2])
    for length in np.maximum(_POWER_STRETCHES, 4 * bank.t_sft):
        stretches = Stretches(geometry.gps - bank.t_sft / 2, bank.t_sft, length)
        rest = frequency * bank.t_sft * stretches.less_trend(geometry.velocity) / _TRACK_ERROR
        metric = SkyMetric.of(np.einsum("in,jn->ij", rest, rest) / n_sfts, PATCH_RADIUS)
        step = _SLOPE_STEP / (bank.t_sft * length)
        spread = np.ptp(bank.values("spindown")) + 2 * frequency * 2e-11 / metric.scales[1]
        n_patches = min(metric.count(bank.space.patch or WHOLE_SKY), bank.n_positions)
        n_slopes = min(
            spread / step + 1, bank.n_positions / n_patches * bank.values("spindown").size
        )
        width = (
            n_bins + 100 + np.ptp(bank.values("spindown")) * np.ptp(geometry.gps) * bank.t_sft / 4
        )
        first = n_groups * n_patches * n_sfts * (n_slopes * width * n_phases + 2000)
        first += n_groups * n_patches * math.ceil(n_bins / _BLOCK_BINS) * _TASK_OVERHEAD
        second = bank.n_rows * (len(stretches) + 30) * (bank.n_frequencies + 300)
        options.append((Plan(stretches, metric, step, _BLOCK_BINS, 0.97), first + second))
    return min(options, key=lambda option: option[1])


def plan_for_phase(bank: Bank, data: WhitenedSFTs, is_direct: bool) -> Plan:
    """The stretches are the coherent ones, and a patch shares their phases."""
    length = np.ptp(data.stretches.offset) + bank.t_sft
    step = _PHASE_SLOPE_STEP / length**2
    widest = _WIDEST_BLOCK / (1 + 10 * bank.extremes().orbit.asini.max())
    block = int(np.clip(widest * data.resolution, 32, 3 * _BLOCK_BINS))
    if is_direct:
        return Plan(data.stretches, None, step / 4, block, 0.97)
    phases = 2 * np.pi * bank.space.band[1] * delay_residuals(data.geometry, data.stretches)
    matrix = np.einsum("in,jn->ij", phases, phases) / phases.shape[1] / _PHASE_ERROR**2
    return Plan(data.stretches, SkyMetric.of(matrix, PATCH_RADIUS), step, block, 0.8, False)
