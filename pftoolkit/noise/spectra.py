"""The noise of each SFT and bin: a running median that lines are kept out of, and a zero point."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit import checks
from pftoolkit.noise import floor
from pftoolkit.noise.calibration import Calibration, calibration
from pftoolkit.noise.median import (
    median_width,
)
from pftoolkit.noise.normalising import Medians, standardise
from pftoolkit.noise.vetoes import Veto, Vetoes
from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.lazy import lazy
from pftoolkit.observation.observation import Observation
from pftoolkit.sft.dataset import SFTs
from pftoolkit.storage import labels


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
    below_floor: Array  # below any smooth floor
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
        medians = Medians(sfts.in_order(), width, veto, progress)
        kept, scale = medians.kept_rows(drop_quiet=True), medians.calibration
        shape, excess = medians.shape, medians.ratio
        outside = np.where(medians.left_out, scale.mean_outside / scale.mean, 1)
        below_floor = np.zeros_like(medians.vetoed)
        for i, rows in enumerate(medians.rows):
            by_row = medians.group_means(rows, ~medians.left_out[i])
            ratio, scatter = medians.mean(rows, by_row)
            factor, below_floor[i] = floor.zero_point(
                ratio / (scale.mean * outside[i]),
                scatter,
                medians.left_out[i],
                medians.vetoed[i],
            )
            gain = ~medians.vetoed[i] / scale.std
            terms = by_row, factor, gain / (factor * outside[i]), gain * scale.mean
            standardise(*(x.astype(np.float32) for x in terms), shape[rows], excess[rows])  # type: ignore[call-arg]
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
            below_floor=below_floor[present],
            divisor=scale.bias * outside[present],
            nonzero=medians.sfts,
        )
        if kept.all():
            return whole
        rest = {name: getattr(whole, name)[kept] for name in ("level", "shape", "excess")}
        nonzero = whole.sfts.rows(whole.level > 0)
        return replace(whole, sfts=whole.sfts.rows(kept), nonzero=nonzero, **rest)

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
        first_bin = self.sfts.first_bin
        return slice(max(bins.start - first_bin, 0), max(bins.stop - first_bin, 0))

    def reference(self, rows: slice = slice(None)) -> Array:
        """The PSD, scaled so that power over it has a mean of exactly one in Gaussian noise."""
        scale = self.calibration.mean * self.divisor[self.site[rows]]
        return scale * self.shape[rows] * self.level[rows, None]

    def whitened(self, rows: slice = slice(None)) -> Array:
        """The complex bins, at unit mean power in noise."""
        scale = np.sqrt(2 / self.sfts.t_sft / self.reference(rows))
        return np.ascontiguousarray(self.sfts.strain[rows] * scale, dtype=np.complex64)

    def cropped(self, bins: range) -> "Spectra":
        names = "shape", "excess", "vetoed", "features", "below_floor", "divisor"
        parts = {name: getattr(self, name)[:, self.columns(bins)] for name in names}
        return self._same_sfts(sfts=self.sfts.cropped(bins), **parts)

    def with_added(self, signal: Array) -> "Spectra":
        """With `signal` in the strain, and the noise estimate as it was."""
        sfts, scale = replace(self.sfts, strain=self.sfts.strain + signal), self.calibration
        excess = scale.standardised(sfts.power() * (scale.mean / self.reference()))
        return self._same_sfts(
            sfts=sfts, excess=(excess * ~self.vetoed[self.site]).astype(np.float32)
        )

    def _same_sfts(self, **changes: Any) -> "Spectra":
        changed = replace(self, **changes)
        vars(changed).update(site=self.site, observation=self.observation)
        return changed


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
    medians = Medians(data.in_order(), width, bands, None)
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
