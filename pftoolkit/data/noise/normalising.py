"""Dividing each SFT by its running median, with vetoes and lines left out of that median.

These are steps 1 and 2 of "The noise estimate" in docs/messy-data.md.
"""

from collections.abc import Iterator

import numpy as np
import scipy

from pftoolkit.data.noise.floor import MeanScatter, find_features
from pftoolkit.data.noise.median import (
    MIN_MEDIAN_BINS,
    Calibration,
    calibration,
    largest_odd,
    masked_median,
)
from pftoolkit.data.noise.vetoes import Veto
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.support import checks
from pftoolkit.support.execution import tasks
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.jit import lean_kernel

# Power is clipped at this many noise means before it is averaged, so that one line or glitch
# cannot rule the average. Gaussian noise passes it once in 22000 bins.
CLIPPING_LEVEL = 10.0
# The bins that one task normalises, few enough to stay in the processor's cache.
_BINS_PER_TASK = 2**16
# SFTs that share a zero point. They are enough to measure it, and few enough to be alike.
_SFTS_PER_GROUP = 64


def detector_rows(sfts: SFTs) -> Iterator[tuple[str, slice]]:
    """Each detector's name and rows, for SFTs that are sorted by detector."""
    names, firsts, counts = np.unique(sfts.detector, return_index=True, return_counts=True)
    for name, first, count in zip(names.tolist(), firsts, counts, strict=True):
        yield name, slice(first, first + count)


class RunningMedians:
    """The running medians of SFTs that are sorted by detector and time.

    Attributes:
        width: the median's width in bins, which shrinks if too few bins are left.
        rows_by_detector: the rows of each detector's SFTs.
        level: each SFT's mean PSD, or zero if it has no noise.
        is_quiet: whether each SFT is implausibly quiet.
        relative_psd: along (SFT, bin), the PSD over the SFT's level.
        ratio: along (SFT, bin), the power over its running median.
        vetoed: along (detector, bin), the bins that the user excluded.
        features: along (detector, bin), the lines, bumps and notches that were found.
        left_out: along (detector, bin), the bins that the median does not use.
    """

    def __init__(self, sfts: SFTs, width: int, veto: Veto, progress: bool | None) -> None:
        self.sfts = sfts
        self.width = width
        self.rows_by_detector = [rows for _, rows in detector_rows(sfts)]
        self.vetoed = np.array([veto.bins(name, sfts) for name, _ in detector_rows(sfts)])
        self.level = np.empty(sfts.start.size)
        self.relative_psd = np.empty(sfts.strain.shape, dtype=np.float32)
        self.ratio = np.empty(sfts.strain.shape, dtype=np.float32)

        self._measure(self.vetoed, progress)
        self.is_quiet = self._find_quiet_sfts()
        self.features = self._find_features()
        if self.features.any():
            self._measure(self.vetoed | self.features, progress)

    @property
    def calibration(self) -> Calibration:
        return calibration(self.width, self.sfts.window)

    def _measure(self, unwanted: Array, progress: bool | None) -> None:
        """Take the medians without the `unwanted` (detector, bin), and divide the power by them."""
        # A detector with next to nothing left falls back on all of its bins.
        has_enough_left = np.sum(~unwanted, axis=1) >= MIN_MEDIAN_BINS
        self.left_out = unwanted & has_enough_left[:, None]
        fewest_left = int(np.sum(~self.left_out, axis=1).min())
        self.width = min(self.width, largest_odd(fewest_left))

        sfts_per_task = max(1, _BINS_PER_TASK // len(self.sfts.bins))
        blocks = [
            (slice(first, min(first + sfts_per_task, rows.stop)), left_out)
            for rows, left_out in zip(self.rows_by_detector, self.left_out, strict=True)
            for first in range(rows.start, rows.stop, sfts_per_task)
        ]
        bias = self.calibration.bias

        def normalise_block(task: slice) -> None:
            rows, left_out = blocks[task.start]
            self._normalise(rows, left_out, bias)

        tasks.for_each_block(normalise_block, len(blocks), 1, "noise", progress)

    def _normalise(self, rows: slice, left_out: Array, bias: float) -> None:
        """Fill in `level`, `relative_psd` and `ratio` for some rows of one detector."""
        sfts = self.sfts.rows(rows)
        power = self.ratio[rows]  # it is divided by its median in place
        units = _fill_relative_power(sfts.strain.astype(complex, copy=False), power)
        if not np.isfinite(units).all():
            sfts.check_finite()
        median = masked_median(power, self.width, left_out)
        levels = _divide_by_median(median, bias, ~left_out, self.relative_psd[rows], power)
        self.level[rows] = levels * units * (2 / sfts.t_sft)

    def _find_quiet_sfts(self) -> Array:
        is_quiet = np.zeros(self.level.size, dtype=bool)
        for rows in self.rows_by_detector:
            with_noise = np.flatnonzero(self.level[rows] > 0) + rows.start
            if with_noise.size:
                is_quiet[with_noise] = implausibly_quiet(self.level[with_noise])
        return is_quiet

    def _find_features(self) -> Array:
        features = np.empty_like(self.vetoed)
        for detector, rows in enumerate(self.rows_by_detector):
            power, scatter = self.mean_spectrum(rows)
            features[detector] = find_features(power, scatter, self.vetoed[detector])
        return features

    def mean_spectrum(
        self, rows: slice, zero_points: Array | None = None
    ) -> tuple[Array, MeanScatter]:
        """One detector's clipped power by bin, averaged with weights as in a search.

        If each SFT's `zero_points` are given, it is the `ratio` over those that is averaged.
        The second result says how that mean scatters in noise.
        """
        bandwidth = self.sfts.window.bandwidth
        used = np.flatnonzero((self.level[rows] > 0) & ~self.is_quiet[rows]) + rows.start
        if not used.size:
            return np.ones(len(self.sfts.bins)), MeanScatter(1.0, bandwidth)

        weights = 1 / self.level[used] / np.sum(1 / self.level[used])
        n_independent = 1 / np.sum(weights**2) / self.sfts.redundancy
        if zero_points is None:
            mean = self._clipped_sums(used, weights, times_psd=True)
        else:
            mean = self._clipped_sums(used, weights / zero_points[used - rows.start])
        return mean, MeanScatter(n_independent, bandwidth)

    def zero_points_by_sft(self, rows: slice, used_bins: Array) -> Array:
        """For one detector's SFTs, the mean `ratio` over its value in Gaussian noise.

        It is measured in groups of like noise level, since glitches raise the level and also
        change the ratio.
        """
        zero_points = np.ones(rows.stop - rows.start)
        with_noise = np.flatnonzero(self.level[rows] > 0)
        if not with_noise.size:
            return zero_points
        by_level = with_noise[np.argsort(self.level[rows][with_noise])]
        for group in np.array_split(by_level, max(by_level.size // _SFTS_PER_GROUP, 1)):
            mean = self._clipped_sums(group + rows.start, np.full(group.size, 1 / group.size))
            zero_points[group] = mean[used_bins].mean() / self.calibration.mean
        return zero_points

    def _clipped_sums(self, rows: Array, weights: Array, times_psd: bool = False) -> Array:
        """By bin, the weighted sum over `rows` of the clipped `ratio`, times the PSD if asked."""
        highest = np.float32(CLIPPING_LEVEL / self.calibration.bias)
        psd = self.relative_psd if times_psd else np.ones_like(self.relative_psd[:1])
        sums = np.zeros(len(self.sfts.bins))
        _add_clipped_rows(self.ratio, psd, rows, weights, highest, sums)
        return sums

    def usable_sfts(self, drop_quiet: bool) -> Array:
        """Which SFTs to keep. It warns of those that are dropped."""
        is_zero = ~(self.level > 0)
        if is_zero.all():
            raise ValueError(
                "every SFT is zero in this band, so there is no noise to estimate; "
                "use SFTs that hold noise, with or without signals"
            )
        is_quiet = self.is_quiet & drop_quiet
        self._warn_of_dropped(is_zero, "zero in this band")
        self._warn_of_dropped(is_quiet, "implausibly quiet, as gated or padded ones are")
        return ~is_zero & ~is_quiet

    def _warn_of_dropped(self, is_dropped: Array, cause: str) -> None:
        if is_dropped.any():
            first = np.argmax(is_dropped)
            checks.warn(
                f"dropped {is_dropped.sum()} of {is_dropped.size} SFTs that are {cause}, the first "
                f"in {self.sfts.detector[first]} at GPS {self.sfts.start[first]:.12g}; "
                "to avoid this warning, leave them out with sfts.isel(sft=...)"
            )


def _fill_relative_power(strain: Array, power: Array) -> Array:
    """Fill `power` in units of each row's mean, so that float32 can hold it. Returns the units."""
    # What is not finite here is refused by the caller.
    with np.errstate(all="ignore"):
        squares = np.square(strain.real)
        squares += np.square(strain.imag)
        units = squares.mean(axis=1)
        scales = np.where(units > 0, 1 / units, 0)
        squares *= scales[:, None]
        power[:] = squares
    return units


def _divide_by_median(
    median: Array, bias: float, used_bins: Array, relative_psd: Array, power: Array
) -> Array:
    """Divide `power` by its `median` in place, fill `relative_psd`, and return each SFT's level.

    The level is the mean power with lines clipped, or zero for an SFT that has no noise. In
    Gaussian noise the mean is independent of every ratio of bins (Basu's theorem). So weights made
    from it, unlike those from a median, add no bias that grows with the number of SFTs.
    """
    clipped = np.minimum(power, np.float32(CLIPPING_LEVEL / bias) * median)
    clipped[:, ~used_bins] = 0
    levels = clipped.sum(axis=1, dtype=float) / used_bins.sum()
    levels[median.min(axis=1) <= 0] = 0
    # An SFT without noise gives NaN here, and is dropped later.
    with np.errstate(all="ignore"):
        np.multiply(median, (1 / (bias * levels[:, None])).astype(np.float32), out=relative_psd)
        power /= median
    return levels


@lean_kernel
def _add_clipped_rows(
    ratio: Array, psd: Array, rows: Array, weights: Array, highest: np.float32, sums: Array
) -> None:
    """`psd` may have one row for all."""
    for i in range(rows.size):
        row = rows[i]
        psd_row = row if psd.shape[0] > 1 else 0
        weight = weights[i]
        for k in range(sums.size):
            clipped = ratio[row, k] if ratio[row, k] < highest else highest
            sums[k] += weight * (clipped * psd[psd_row, k])


# SFTs so quiet that they are more likely gated or padded than sensitive.
#
# An SFT's weight goes as the inverse square of its noise, so a few such SFTs would take over a sum.

# The factor in PSD by which a suspect lies below the lower quartile, both of the run and of its
# neighbours. A detector's own noise seldom drops so far for a moment.
_QUIETER_THAN_QUARTILE = 3
# How far a suspect lies below the run's lower quartile, in distances from there to the median.
# It is 3.4 sigmas for Gaussian scatter, and spares a run whose noise varies widely.
_OUTLIER_FENCE = 4
# The SFTs that count as neighbours, about a day of 1800 s each. A longer quiet spell is plausible.
_N_NEIGHBOURS = 41
# The factor in PSD below the run's median at which an SFT is dropped whatever its neighbours do.
_QUIETER_THAN_MEDIAN = 1e4
# With fewer SFTs, the lower quartile may be the quiet one itself.
_MIN_SFTS_FOR_QUARTILE = 8


def implausibly_quiet(level: Array) -> Array:
    """Which of one detector's SFTs to drop, from their PSDs in order of time."""
    log_level = np.log(level)
    quartile, median = np.quantile(log_level, [0.25, 0.5], method="lower")
    is_absurd = log_level < median - np.log(_QUIETER_THAN_MEDIAN)
    if level.size < _MIN_SFTS_FOR_QUARTILE:
        return is_absurd

    least_drop = np.log(_QUIETER_THAN_QUARTILE)
    fence = max(least_drop, _OUTLIER_FENCE * (median - quartile))
    is_outlier_in_run = log_level < quartile - fence
    if not is_outlier_in_run.any():  # which spares the filter's time
        return is_absurd

    # The filter runs in two dimensions, since SciPy 1.15 corrupts memory in its filter for one.
    size = (1, min(_N_NEIGHBOURS, level.size))
    local_quartile = scipy.ndimage.percentile_filter(log_level[None], 25, size, mode="mirror")[0]
    is_outlier_nearby = log_level < local_quartile - least_drop
    return (is_outlier_in_run & is_outlier_nearby) | is_absurd
