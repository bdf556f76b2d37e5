"""Dividing each SFT by its running median, with vetoes and lines left out of that."""

from collections.abc import Iterator

import numpy as np

from pftoolkit import checks
from pftoolkit.execution import tasks
from pftoolkit.noise import floor
from pftoolkit.noise.calibration import Calibration, calibration
from pftoolkit.noise.median import (
    MIN_MEDIAN_BINS,
    masked_median,
)
from pftoolkit.noise.quiet import implausibly_quiet
from pftoolkit.noise.vetoes import Veto
from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.averages import total
from pftoolkit.numerics.jit import kernel
from pftoolkit.sft.dataset import SFTs

_OUTLIER = 10.0  # in noise means; Gaussian noise passes it once in 22000 bins
_BLOCK_VALUES = 2**16
_GROUP_SFTS = 64


def detector_rows(sfts: SFTs) -> Iterator[tuple[str, slice]]:
    """Each detector's rows, in SFTs that are in order."""
    names, firsts, counts = np.unique(sfts.detector, return_index=True, return_counts=True)
    for name, first, count in zip(names.tolist(), firsts, counts, strict=True):
        yield name, slice(first, first + count)


class Medians:
    """The running medians of SFTs that are in order. Masks are along (detector, bin)."""

    def __init__(self, sfts: SFTs, width: int, veto: Veto, progress: bool | None) -> None:
        self.sfts, self.width, self._progress = sfts, width, progress
        self.rows = [rows for _, rows in detector_rows(sfts)]
        self.vetoed = np.array([veto.bins(name, sfts) for name, _ in detector_rows(sfts)])
        self.level = np.empty(sfts.start.size)  # zero for an SFT that has no noise
        self.shape, self.ratio = np.empty((2, *sfts.strain.shape), dtype=np.float32)
        self._measure(self.vetoed)
        self.quiet = np.zeros(self.level.size, dtype=bool)
        for rows in self.rows:
            if (alive := self.level[rows] > 0).any():
                self.quiet[rows][alive] = implausibly_quiet(self.level[rows][alive])
        self.features = np.array(
            [
                floor.find_features(*self.mean(rows), vetoed)
                for rows, vetoed in zip(self.rows, self.vetoed, strict=True)
            ]
        )
        if self.features.any():
            self._measure(self.vetoed | self.features)

    @property
    def calibration(self) -> Calibration:
        return calibration(self.width, self.sfts.window)

    def _clipped_sums(self, rows: Array, weights: Array, times_shape: bool = False) -> Array:
        factors = self.shape if times_shape else self.shape[:0]
        return _clipped_sums(self.ratio, factors, rows, weights, _OUTLIER / self.calibration.bias)

    def mean(self, rows: slice, divisors: Array | None = None) -> tuple[Array, floor.MeanScatter]:
        """The clipped power, or the ratio over `divisors`, averaged as a search would; and the
        effective count."""
        used = np.flatnonzero((self.level[rows] > 0) & ~self.quiet[rows]) + rows.start
        if not used.size:
            return np.ones(self.ratio.shape[1]), floor.MeanScatter(1.0, self.sfts.window.bandwidth)
        weights = 1 / self.level[used] / np.sum(1 / self.level[used])
        scaled = weights if divisors is None else weights / divisors[used - rows.start]
        count = 1 / np.sum(weights**2) / self.sfts.redundancy
        return self._clipped_sums(used, scaled, times_shape=divisors is None), floor.MeanScatter(
            count, self.sfts.window.bandwidth
        )

    def group_means(self, rows: slice, used: Array) -> Array:
        """The mean ratio over its value in Gaussian noise, in groups of SFTs of like weight."""
        alive, means = np.flatnonzero(self.level[rows] > 0), np.ones(rows.stop - rows.start)
        order = alive[np.argsort(self.level[rows][alive])]
        for group in np.array_split(order, max(order.size // _GROUP_SFTS, 1)) if order.size else ():
            sums = self._clipped_sums(group + rows.start, np.full(group.size, 1 / group.size))
            means[group] = sums[used].mean() / self.calibration.mean
        return means

    def _measure(self, unwanted: Array) -> None:
        # A detector with next to nothing left falls back on all of its bins.
        self.left_out = unwanted & (np.sum(~unwanted, axis=1) >= MIN_MEDIAN_BINS)[:, None]
        fewest = int(np.sum(~self.left_out, axis=1).min())
        self.width = min(self.width, fewest - 1 + fewest % 2)
        size, bias = max(1, _BLOCK_VALUES // len(self.sfts.bins)), self.calibration.bias
        blocks = [
            (slice(first, min(first + size, rows.stop)), left_out)
            for rows, left_out in zip(self.rows, self.left_out, strict=True)
            for first in range(rows.start, rows.stop, size)
        ]

        def measure_block(task: slice) -> None:
            rows, left_out = blocks[task.start]
            outputs = self.shape[rows], self.ratio[rows]
            self.level[rows] = _normalise(
                self.sfts.rows(rows), self.width, bias, left_out, *outputs
            )

        tasks.for_each_block(measure_block, len(blocks), 1, "noise", self._progress)

    def kept_rows(self, drop_quiet: bool) -> Array:
        alive = self.level > 0
        if not alive.any():
            raise ValueError("every SFT is zero in this band, so there is no noise to estimate")
        quiet = self.quiet & drop_quiet
        for dropped, cause in [
            (~alive, "zero in this band"),
            (quiet, "implausibly quiet, as gated or padded ones are"),
        ]:
            if dropped.any():
                first = np.argmax(dropped)
                checks.warn(
                    f"dropped {dropped.sum()} of {dropped.size} SFTs that are {cause}, the first "
                    f"in {self.sfts.detector[first]} at GPS {self.sfts.start[first]:.12g}"
                )
        return alive & ~quiet


def _normalise(
    sfts: SFTs, width: int, bias: float, left_out: Array, shape: Array, ratio: Array
) -> Array:
    """Each SFT's level. Fills in each bin's PSD over that, and its power over its median."""
    units = _relative_power(sfts.strain.astype(complex, copy=False), ratio)
    if not np.isfinite(units).all():
        sfts.check_finite()
    levels = _divide_by_median(masked_median(ratio, width, left_out), bias, ~left_out, shape, ratio)
    return levels * units * (2 / sfts.t_sft)


@kernel
def _relative_power(strain: Array, power: Array) -> Array:
    """Fill `power` in units of each row's mean, which float32 can hold, and return those."""
    units, squares = np.empty(len(strain)), np.empty(strain.shape[1])
    for row in range(len(strain)):
        for k in range(squares.size):
            squares[k] = strain[row, k].real ** 2 + strain[row, k].imag ** 2
        units[row] = total(squares) / squares.size
        scale = 1 / units[row] if units[row] > 0 else 0.0
        for k in range(squares.size):
            power[row, k] = squares[k] * scale
    return units


@kernel
def _divide_by_median(median: Array, bias: float, used: Array, shape: Array, power: Array) -> Array:
    """The level is the mean power, with lines clipped; zero for an SFT that has no noise.

    In Gaussian noise the mean is independent of every ratio of bins (Basu's theorem), so weights
    made from it, unlike those from a median, add no bias that grows with the number of SFTs.
    """
    levels, clipped = np.empty(len(power)), np.empty(used.size, dtype=np.float32)
    cap, n_used = np.float32(_OUTLIER / bias), used.sum()
    for row in range(len(power)):
        n_dead = 0
        for k in range(used.size):
            clipped[k] = min(power[row, k], cap * median[row, k]) * np.float32(used[k])
            n_dead += median[row, k] <= 0
        levels[row] = 0 if n_dead else total(clipped) / n_used
        scale = np.float32(1 / (bias * levels[row]))
        for k in range(used.size):
            shape[row, k], power[row, k] = median[row, k] * scale, power[row, k] / median[row, k]
    return levels


@kernel
def _clipped_sums(ratio: Array, factors: Array, rows: Array, weights: Array, cap: float) -> Array:
    """By bin, the weighted sum of the clipped ratio, times `factors` unless that has no rows."""
    sums, limit = np.zeros(ratio.shape[1]), np.float32(cap)
    for i in range(rows.size):
        own, weight = ratio[rows[i]], weights[i]
        if len(factors):
            scale = factors[rows[i]]
            for k in range(sums.size):
                sums[k] += weight * (min(own[k], limit) * scale[k])
        else:
            for k in range(sums.size):
                sums[k] += weight * min(own[k], limit)
    return sums


@kernel
def standardise(
    by_row: Array, by_bin: Array, gain: Array, mean: Array, shape: Array, ratio: Array
) -> None:
    """Move both zero points from `ratio` into `shape`, and turn it into the excess."""
    for row in range(len(ratio)):
        factor, inverse = by_row[row], np.float32(1) / by_row[row]
        for k in range(by_bin.size):
            shape[row, k] *= factor * by_bin[k]
            ratio[row, k] = ratio[row, k] * inverse * gain[k] - mean[k]
