"""SFTs together with the noise of each of their bins, which is what every search starts from.

docs/messy-data.md gives the steps of the estimate. `normalising.py` takes the first two, this file
applies the zero point and standardises the power, and `loud_sources.py` takes the last.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.data.noise import floor
from pftoolkit.data.noise.median import DEFAULT_MEDIAN_BINS, Calibration, calibration, median_width
from pftoolkit.data.noise.normalising import RunningMedians
from pftoolkit.data.noise.vetoes import Veto, Vetoes
from pftoolkit.data.observation.observation import Observation
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.jit import lean_kernel
from pftoolkit.support.numerics.lazy import lazy
from pftoolkit.support.storage import labels

# So many bins are whitened at a time, which keeps the steps between in the cache.
_WHITENED_AT_ONCE = 2**15


@dataclass(frozen=True)
class Spectra:
    """SFTs sorted by detector and time, with their noise."""

    sfts: SFTs
    nonzero_sfts: SFTs  # with the quiet ones that were dropped; they identify the data in a store
    median_bins: int
    veto: Veto

    # By SFT:
    level: Array  # the mean PSD, which sets the SFT's weight
    detector_index: Array  # its place along the detector axis of the masks below

    # Along (SFT, bin):
    relative_psd: Array  # the PSD over the SFT's level
    excess: Array  # power over its noise, at zero mean and unit variance; zero if vetoed

    # Along (detector, bin):
    vetoed: Array
    features: Array  # lines, bumps and notches that are not vetoed
    below_floor: Array  # bins that are lower than any smooth floor
    divisor: Array  # power / (PSD * divisor) is distributed as the calibration says

    @classmethod
    def measure(
        cls,
        sfts: SFTs,
        median_bins: int | None,
        around: range | None = None,
        veto: Veto | None = None,
        progress: bool | None = None,
    ) -> Spectra:
        """Estimate the noise of the bins `around`, or of all, and drop SFTs that would mislead."""
        veto = veto or Veto()
        width = median_width(median_bins, len(sfts.bins))
        if around is not None:
            sfts = sfts.cropped(range(around.start - width, around.stop + width))
        medians = RunningMedians(sfts.in_order(), width, veto, progress)
        return cls.from_medians(medians, medians.usable_sfts(drop_quiet=True), veto)

    @classmethod
    def from_medians(cls, medians: RunningMedians, is_usable: Array, veto: Veto) -> Spectra:
        """Apply the zero points to `medians`, in place, and keep the SFTs that are marked."""
        # A bin that was left out of its own median has a slightly higher mean ratio to it.
        moments = medians.calibration
        outside_factor = np.where(medians.left_out, moments.mean_outside / moments.mean, 1)
        below_floor = _standardise_in_place(medians, outside_factor)

        # A slice spares a copy of the large arrays when nothing is dropped.
        rows = slice(None) if is_usable.all() else is_usable
        usable_sfts = medians.sfts.rows(rows)
        detectors = [is_usable[in_detector].any() for in_detector in medians.rows_by_detector]
        return cls(
            sfts=usable_sfts,
            nonzero_sfts=usable_sfts if is_usable.all() else medians.sfts.rows(medians.level > 0),
            median_bins=medians.width,
            veto=veto,
            level=medians.level[rows],
            detector_index=np.unique(usable_sfts.detector, return_inverse=True)[1],
            relative_psd=medians.relative_psd[rows],
            excess=medians.ratio[rows],
            vetoed=medians.vetoed[detectors],
            features=(medians.features & ~medians.vetoed)[detectors],
            below_floor=below_floor[detectors],
            divisor=moments.bias * outside_factor[detectors],
        )

    @classmethod
    def of_known_noise(cls, sfts: SFTs, psd: Array, veto: Veto) -> Spectra:
        """For sorted SFTs of white noise with this `psd` by SFT. Their values are not read."""
        detectors, detector_index = np.unique(sfts.detector, return_inverse=True)
        vetoed = np.array([veto.bins(detector, sfts) for detector in detectors])
        return cls(
            sfts=sfts,
            nonzero_sfts=sfts,
            median_bins=DEFAULT_MEDIAN_BINS,
            veto=veto,
            level=psd,
            detector_index=detector_index,
            relative_psd=np.ones(sfts.strain.shape, np.float32),
            excess=np.zeros(sfts.strain.shape, np.float32),
            vetoed=vetoed,
            features=np.zeros_like(vetoed),
            below_floor=np.zeros_like(vetoed),
            divisor=np.ones(vetoed.shape),
        )

    @property
    def calibration(self) -> Calibration:
        return calibration(self.median_bins, self.sfts.window)

    @lazy
    def observation(self) -> Observation:
        """The SFTs' times and detectors, with the measured noise levels."""
        return self.sfts.observation(asd=np.sqrt(self.level))

    @property
    def n_detectors(self) -> int:
        return len(self.vetoed)

    def columns(self, bins: range) -> slice:
        """The columns of the arrays that hold these bins."""
        first_bin = self.sfts.first_bin
        return slice(max(bins.start - first_bin, 0), max(bins.stop - first_bin, 0))

    def nearest_columns(self, track: Array) -> Array:
        """The columns nearest to a track in bins. Beyond the band, they are those at its edge."""
        columns = np.rint(track).astype(int) - self.sfts.first_bin
        return np.clip(columns, 0, len(self.sfts.bins) - 1)

    def unit_power(self, rows: slice = slice(None)) -> Array:
        """The PSD, scaled so that power over it has a mean of exactly one in Gaussian noise."""
        scale = self.calibration.mean * self.divisor[self.detector_index[rows]]
        return scale * self.relative_psd[rows] * self.level[rows, None]

    def whitened(self, rows: slice = slice(None)) -> Array:
        """The complex bins, at unit mean power in noise."""
        first, stop, _ = rows.indices(self.level.size)
        bins = np.empty((stop - first, len(self.sfts.bins)), dtype=np.complex64)
        sfts_at_once = max(_WHITENED_AT_ONCE // bins.shape[1], 1)
        for start in range(first, stop, sfts_at_once):
            some = slice(start, min(start + sfts_at_once, stop))
            scale = np.sqrt(2 / self.sfts.t_sft / self.unit_power(some))
            bins[some.start - first : some.stop - first] = self.sfts.strain[some] * scale
        return bins

    def cropped(self, bins: range) -> Spectra:
        """Those of `bins` that are present, with the noise estimate that the whole band gave."""
        columns = self.columns(bins)
        cropped = replace(
            self,
            sfts=self.sfts.cropped(bins),
            relative_psd=self.relative_psd[:, columns],
            excess=self.excess[:, columns],
            vetoed=self.vetoed[:, columns],
            features=self.features[:, columns],
            below_floor=self.below_floor[:, columns],
            divisor=self.divisor[:, columns],
        )
        return self._sharing_observation_with(cropped)

    def with_signal(self, signal: Array) -> Spectra:
        """The same with `signal` added to the strain. The noise estimate stays as it was."""
        return self._changed(sfts=replace(self.sfts, strain=self.sfts.strain + signal))

    def with_noise_scaled(self, factor: Array) -> Spectra:
        """The same with the PSD multiplied along (SFT, bin). The SFTs keep their weights."""
        return self._changed(relative_psd=(self.relative_psd * factor).astype(np.float32))

    def _changed(self, **changes: Any) -> Spectra:
        """With other strain or another PSD, and the excess that follows from them."""
        changed = replace(self, **changes)
        ratio = changed.sfts.power() * (self.calibration.mean / changed.unit_power())
        excess = self.calibration.standardised(ratio) * ~self.vetoed[self.detector_index]
        return self._sharing_observation_with(replace(changed, excess=excess.astype(np.float32)))

    def _sharing_observation_with(self, other: Spectra) -> Spectra:
        """A campaign makes many copies, which need not each build the `observation` again."""
        vars(other)["observation"] = self.observation
        return other


def _standardise_in_place(medians: RunningMedians, outside_factor: Array) -> Array:
    """Move the zero points into the medians' `relative_psd`, and turn `ratio` into the excess:

        excess = (ratio / (by_sft * by_bin * outside_factor) - mean) / std.

    Returns the bins that lie below any smooth floor, along (detector, bin).
    """
    moments = medians.calibration
    below_floor = np.zeros_like(medians.vetoed)
    for detector, rows in enumerate(medians.rows_by_detector):
        left_out = medians.left_out[detector]
        vetoed = medians.vetoed[detector]
        outside = outside_factor[detector]

        by_sft = medians.zero_points_by_sft(rows, ~left_out)
        mean_ratio, scatter = medians.mean_spectrum(rows, by_sft)
        by_bin = floor.zero_point(mean_ratio / (moments.mean * outside), scatter, left_out, vetoed)
        below_floor[detector] = by_bin.below_floor

        inverse_std = ~vetoed / moments.std  # zero for a vetoed bin, which empties it
        _apply_zero_points(
            by_sft.astype(np.float32),
            by_bin.factor.astype(np.float32),
            (inverse_std / (by_bin.factor * outside)).astype(np.float32),
            (inverse_std * moments.mean).astype(np.float32),
            medians.relative_psd[rows],
            medians.ratio[rows],
        )
    return below_floor


@lean_kernel
def _apply_zero_points(
    by_sft: Array, by_bin: Array, gain: Array, offset: Array, relative_psd: Array, ratio: Array
) -> None:
    """In place: relative_psd *= by_sft * by_bin, and ratio = ratio / by_sft * gain - offset."""
    for row in range(by_sft.size):
        zero_point = by_sft[row]
        inverse = np.float32(1) / zero_point
        for k in range(by_bin.size):
            relative_psd[row, k] *= zero_point * by_bin[k]
            ratio[row, k] = ratio[row, k] * inverse * gain[k] - offset[k]


# The noise estimate as users see it: a PSD for each SFT and bin, or an `Observation`.


def noise_psd(sfts: xr.Dataset, median_bins: int | None = None, *, veto: Vetoes = ()) -> xr.Dataset:
    """Estimate the noise in each bin of each SFT, from a running median of the power.

    The median is corrected for its bias. Vetoed bins, and lines that persist over the SFTs,
    are left out of it.

    Args:
        sfts: the SFTs, from `read_sfts`, `simulate_sfts` or `sfts_from_strain`.
        median_bins: the width in bins of the running median that estimates the noise. It
            must be odd. By default it is 101, or all of a narrower band.
        veto: bands at the detector to leave out of the median, in any form that `search`
            takes. By default there are none.

    Returns:
        A Dataset whose `psd` is the one-sided power spectral density in 1/Hz, along (sft,
        frequency).

    Example:
        >>> run = pf.Observation.contiguous("H1", 48, asd=2)
        >>> sfts = pf.simulate_sfts(run, (100, 101), seed=1)
        >>> round(float(pf.noise_psd(sfts)["psd"].mean()), 1)
        4.0
    """
    data = SFTs.from_dataset(sfts)
    vetoes = Veto.checked(veto, data)
    width = median_width(median_bins, len(data.bins))
    medians = RunningMedians(data.in_order(), width, vetoes, progress=None)
    usable = medians.usable_sfts(drop_quiet=False)
    if (medians.vetoed & ~medians.left_out).any():
        checks.warn(
            "the band is wholly vetoed in a detector, so its vetoed bins give its noise; "
            "load a wider band, or veto less"
        )

    psd = medians.relative_psd[usable] * medians.level[usable, None]
    variables = {"psd": (("sft", "frequency"), psd)}
    settings = {"t_sft": data.t_sft, "median_bins": medians.width, "veto": str(vetoes)}
    return labels.labelled("noise", variables, medians.sfts.rows(usable).coords(), settings)


def observation_from_sfts(sfts: xr.Dataset, median_bins: int | None = None) -> Observation:
    """Return the `Observation` of the SFTs that a search would use, with their measured noise.

    Args:
        sfts: the SFTs, from `read_sfts`, `simulate_sfts` or `sfts_from_strain`.
        median_bins: the width in bins of the running median that estimates the noise. It
            must be odd. By default it is 101, or all of a narrower band.

    Returns:
        An `Observation`, whose `asd` holds each SFT's noise level over the band.

    Example:
        >>> run = pf.Observation.contiguous("H1", 48, asd=2)
        >>> sfts = pf.simulate_sfts(run, (100, 101), seed=1)
        >>> round(pf.observation_from_sfts(sfts).psd, 1)
        4.0
    """
    return Spectra.measure(SFTs.from_dataset(sfts), median_bins).observation
