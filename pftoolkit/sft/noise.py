"""The noise of each SFT and bin: a running median that lines are kept out of, and a zero point."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from pftoolkit import checks
from pftoolkit.execution import tasks
from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.lazy import lazy
from pftoolkit.observation.observation import Observation
from pftoolkit.sft import floor
from pftoolkit.sft.dataset import SFTs
from pftoolkit.sft.median import (
    FEWEST_MEDIAN_BINS,
    Calibration,
    calibration,
    masked_median,
    median_width,
)
from pftoolkit.sft.quiet import implausibly_quiet
from pftoolkit.sft.vetoes import Veto, Vetoes
from pftoolkit.storage import labels

_OUTLIER = 10.0  # in noise means; Gaussian noise passes it once in 22000 bins
_BLOCK_VALUES = 2**16
_GROUP_SFTS = 64


def detector_rows(sfts: SFTs) -> Iterator[tuple[str, slice]]:
    """Each detector's rows, in SFTs that are in order."""
    names, firsts, counts = np.unique(sfts.detector, return_index=True, return_counts=True)
    for name, first, count in zip(names.tolist(), firsts, counts, strict=True):
        yield name, slice(first, first + count)


class _Medians:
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
        bandwidth = sfts.window.bandwidth
        self.features = np.array(
            [
                floor.find_features(*self.mean(rows, times_shape=True), bandwidth, vetoed)
                for rows, vetoed in zip(self.rows, self.vetoed, strict=True)
            ]
        )
        if self.features.any():
            self._measure(self.vetoed | self.features)

    @property
    def calibration(self) -> Calibration:
        return calibration(self.width, self.sfts.window)

    def mean(self, rows: slice, times_shape: bool = False) -> tuple[Array, float]:
        """The clipped ratio or power, averaged as a search would; and the effective count."""
        used = np.flatnonzero((self.level[rows] > 0) & ~self.quiet[rows]) + rows.start
        if not used.size:
            return np.ones(self.ratio.shape[1]), 1.0
        weights = 1 / self.level[used]
        weights /= weights.sum()
        total, size = np.zeros(self.ratio.shape[1]), max(1, _BLOCK_VALUES // self.ratio.shape[1])
        for first in range(0, used.size, size):
            block = used[first : first + size]
            clipped = np.minimum(self.ratio[block], _OUTLIER / self.calibration.bias)
            if times_shape:
                clipped *= self.shape[block]
            total += np.einsum("n,nk->k", weights[first : first + size], clipped)
        return total, 1 / np.sum(weights**2)

    def centre(self, rows: slice, used: Array) -> None:
        """Restore the mean ratio, which a glitch lowers, in groups of SFTs of like weight."""
        scale, alive = self.calibration, np.flatnonzero(self.level[rows] > 0) + rows.start
        order = alive[np.argsort(self.level[alive])]
        for group in np.array_split(order, max(order.size // _GROUP_SFTS, 1)) if order.size else ():
            ratio = self.ratio[group]
            factor = np.minimum(ratio, _OUTLIER / scale.bias).mean(axis=0)[used].mean() / scale.mean
            self.ratio[group] = ratio / factor
            self.shape[group] *= factor

    def _measure(self, unwanted: Array) -> None:
        # A detector with next to nothing left falls back on all of its bins.
        self.left_out = unwanted & (np.sum(~unwanted, axis=1) >= FEWEST_MEDIAN_BINS)[:, None]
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
            self.level[rows], self.shape[rows], self.ratio[rows] = _normalise(
                self.sfts.rows(rows), self.width, bias, left_out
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


def _normalise(sfts: SFTs, width: int, bias: float, left_out: Array) -> tuple[Array, Array, Array]:
    """Each SFT's level, each bin's PSD over that, and its power over its median."""
    power = sfts.power()
    unit = power.mean(axis=1, keepdims=True)
    if not np.isfinite(unit).all():
        sfts.check_finite()
    with np.errstate(divide="ignore", invalid="ignore"):
        power = np.ascontiguousarray(power / unit, dtype=np.float32)
        median = masked_median(power, width, left_out)
        # The level is the mean power, with lines clipped. In Gaussian noise the mean is
        # independent of every ratio of bins (Basu's theorem), so weights made from it, unlike
        # those from a median, add no bias that grows with the number of SFTs.
        clipped = np.minimum(power, _OUTLIER / bias * median)
        level = (clipped[:, ~left_out] if left_out.any() else clipped).mean(axis=1, keepdims=True)
        alive = (median.min(axis=1, keepdims=True) > 0) & (unit > 0)
        return np.where(alive, level * unit, 0)[:, 0], median / (bias * level), power / median


@dataclass(frozen=True)
class Spectra:
    """SFTs in an Observation's order, with their noise."""

    sfts: SFTs
    width: int
    level: Array  # one PSD per SFT, for its weight
    shape: Array  # each bin's PSD over its SFT's level
    excess: Array  # power over its noise, at zero mean and unit variance; zero if vetoed
    veto: Veto
    # Along (detector, bin):
    vetoed: Array
    features: Array  # lines, bumps and notches that are not vetoed
    sunken: Array  # below any smooth floor
    divisor: Array  # power / (PSD * divisor) is distributed as the calibration says
    nonzero: SFTs  # with the quiet ones, to identify the data

    @classmethod
    def measure(
        cls,
        sfts: SFTs,
        median_bins: int | None,
        around: range | None = None,
        veto: Veto | None = None,
        progress: bool | None = None,
    ) -> "Spectra":
        """Estimate the noise of the bins `around`, or of all, and drop SFTs that would mislead."""
        width, veto = median_width(median_bins, len(sfts.bins)), veto or Veto()
        if around is not None:
            sfts = sfts.cropped(range(around.start - width, around.stop + width))
        medians = _Medians(sfts.in_order(), width, veto, progress)
        kept, scale = medians.kept_rows(drop_quiet=True), medians.calibration
        shape, excess = medians.shape, medians.ratio
        outside = np.where(medians.left_out, scale.outside / scale.mean, 1)
        sunken = np.zeros_like(medians.vetoed)
        for i, rows in enumerate(medians.rows):
            medians.centre(rows, ~medians.left_out[i])
            ratio, count = medians.mean(rows)
            factor, sunken[i] = floor.zero_point(
                ratio / (scale.mean * outside[i]),
                count,
                sfts.window.bandwidth,
                medians.left_out[i],
                medians.vetoed[i],
            )
            shape[rows] *= factor.astype(np.float32)
            excess[rows] *= (1 / (factor * outside[i] * scale.std)).astype(np.float32)
            excess[rows] -= scale.mean / scale.std
            excess[rows, medians.vetoed[i]] = 0
        present = [kept[rows].any() for rows in medians.rows]
        whole = cls(
            medians.sfts,
            medians.width,
            medians.level,
            shape,
            excess,
            veto,
            vetoed=medians.vetoed[present],
            features=(medians.features & ~medians.vetoed)[present],
            sunken=sunken[present],
            divisor=scale.bias * outside[present],
            nonzero=medians.sfts,
        )
        if kept.all():
            return whole
        by_row = {name: getattr(whole, name)[kept] for name in ("level", "shape", "excess")}
        nonzero = whole.sfts.rows(whole.level > 0)
        return replace(whole, sfts=whole.sfts.rows(kept), nonzero=nonzero, **by_row)

    @property
    def calibration(self) -> Calibration:
        return calibration(self.width, self.sfts.window)

    @lazy
    def site(self) -> Array:
        """Each SFT's index along the detector axis."""
        return np.unique(self.sfts.detector, return_inverse=True)[1]

    @lazy
    def observation(self) -> Observation:
        return self.sfts.observation(np.sqrt(self.level))

    def columns(self, bins: range) -> slice:
        return slice(bins.start - self.sfts.first_bin, bins.stop - self.sfts.first_bin)


def noise_psd(sfts: xr.Dataset, median_bins: int | None = None, *, veto: Vetoes = ()) -> xr.Dataset:
    """Return `psd` along (sft, frequency): the running median of the power, corrected for bias.

    Vetoed bins, and lines that persist over the SFTs, are left out of the median.

    Args:
        sfts: from `read_sfts`, `simulate_sfts` or `sfts_from_strain`.
        median_bins: the median's width in bins, odd; by default 101, or all of a narrower band.
        veto: bands in Hz to leave out; see `search`.

    Example:
        >>> sfts = pf.simulate_sfts(pf.Observation.contiguous("H1", 48, asd=2), (100, 101), seed=1)
        >>> round(float(pf.noise_psd(sfts)["psd"].mean()), 1)
        4.0
    """
    data = SFTs.from_dataset(sfts)
    bands, width = Veto.checked(veto, data), median_width(median_bins, len(data.bins))
    medians = _Medians(data.in_order(), width, bands, None)
    kept = medians.kept_rows(drop_quiet=False)
    if (medians.vetoed & ~medians.left_out).any():
        checks.warn("the band is wholly vetoed in a detector, so its vetoed bins give its noise")
    settings = {"t_sft": data.t_sft, "median_bins": medians.width, "veto": str(bands)}
    variables = {"psd": (("sft", "frequency"), medians.shape[kept] * medians.level[kept, None])}
    return labels.labelled("noise", variables, medians.sfts.rows(kept).coords(), settings)


def observation_from_sfts(sfts: xr.Dataset, median_bins: int | None = None) -> Observation:
    """Return the `Observation` of the SFTs that a search would use, with their measured noise.

    Args:
        sfts: from `read_sfts`, `simulate_sfts` or `sfts_from_strain`.
        median_bins: the running median's width in bins; see `noise_psd`.

    Example:
        >>> sfts = pf.simulate_sfts(pf.Observation.contiguous("H1", 48, asd=2), (100, 101), seed=1)
        >>> round(pf.observation_from_sfts(sfts).psd, 1)
        4.0
    """
    return Spectra.measure(SFTs.from_dataset(sfts), median_bins).observation
