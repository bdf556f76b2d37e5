"""Persistent spectral lines: finding them, and saying how much of an SNR they explain."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr

from pftoolkit.data.noise.normalising import detector_rows
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.support import checks
from pftoolkit.support.numerics import tails
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage import labels

# The threshold for a line, in Gaussian sigmas. Noise passes it once in three million bins.
LINE_SIGNIFICANCE = 5.0
# The threshold, in sigmas, for a bin that is already known as a feature. It tells a bump from a
# notch.
_FEATURE_SIGNIFICANCE = 1.0
# A track this many bins from a line leaks under 3 % of its power into it.
_AWAY_BINS = 2
# A line is measured while a track is away from it, if that leaves this fraction of the SFTs.
_MIN_FRACTION_AWAY = 0.1
# A template is "on a line" if lines explain this fraction of its SNR, as docs/messy-data.md says.
_ON_LINE_FRACTION = 0.25


class MeanExcess(NamedTuple):
    """Each detector's power above the noise, averaged over its SFTs, along (detector, bin)."""

    mean: Array
    significance: Array  # in Gaussian sigmas

    @classmethod
    def of(cls, spectra: Spectra) -> MeanExcess:
        mean = np.empty(spectra.vetoed.shape)
        significance = np.empty_like(mean)
        for detector, (_, rows) in enumerate(detector_rows(spectra.sfts)):
            mean[detector] = spectra.excess[rows].mean(axis=0, dtype=float)
            root_count = np.sqrt((rows.stop - rows.start) / spectra.sfts.redundancy)
            skewness = spectra.calibration.skewness / root_count
            significance[detector] = tails.gaussianised(mean[detector] * root_count, skewness)
        return cls(mean, significance)


def line_bins(spectra: Spectra) -> Array:
    """Along (detector, bin): whether a line or a bump raises the power."""
    significance = MeanExcess.of(spectra).significance
    is_bump = spectra.features & (significance > _FEATURE_SIGNIFICANCE)
    return (significance > LINE_SIGNIFICANCE) | is_bump


def snr_from_lines(
    spectra: Spectra, is_line: Array, excess: Array, track: Array, weights: Array
) -> Array:
    """Along (detector, bin): the SNR that each line alone would give a template.

    The template adds the `excess` along `track`, in bins, with `weights` by SFT. A loud signal
    raises the bins that it crosses, so each line is measured while the track is elsewhere. If the
    track never leaves, the two cannot be told apart and the line counts in full.
    """
    snr = np.zeros(is_line.shape)
    if not is_line.any():
        return snr
    columns = spectra.nearest_columns(track)
    if not is_line[spectra.detector_index, columns].any():
        return snr

    position = track - spectra.sfts.first_bin
    for detector, (_, rows) in enumerate(detector_rows(spectra.sfts)):
        weight_per_bin = np.bincount(columns[rows], weights[rows], minlength=is_line.shape[1])
        crossed = np.flatnonzero(is_line[detector] & (weight_per_bin != 0))
        is_away = np.abs(position[rows, None] - crossed) > _AWAY_BINS
        hardly_leaves = is_away.mean(axis=0) < _MIN_FRACTION_AWAY
        line_height = np.mean(excess[rows, crossed], axis=0, where=is_away | hardly_leaves)
        snr[detector, crossed] = weight_per_bin[crossed] * line_height
    return snr


def lines_explain(line_snr: Array, snr: float) -> bool:
    """True if the result of `snr_from_lines` makes up much of a template's whole `snr`."""
    return bool(line_snr.sum() > _ON_LINE_FRACTION * abs(snr))


def is_on_line(spectra: Spectra, track: Array, weights: Array) -> bool:
    """Whether lines explain much of the SNR that these `weights` give along a `track` in bins."""
    along_track = spectra.excess[np.arange(track.size), spectra.nearest_columns(track)]
    line_snr = snr_from_lines(spectra, line_bins(spectra), spectra.excess, track, weights)
    return lines_explain(line_snr, np.sum(weights * along_track))


def find_lines(
    sfts: xr.Dataset, significance: float = LINE_SIGNIFICANCE, median_bins: int | None = None
) -> xr.Dataset:
    """Return the bins whose mean power in one detector stands above the noise.

    A loud signal that stays in one bin is listed too. The result can be passed as `veto=`.

    Args:
        sfts: the SFTs, from `read_sfts`, `simulate_sfts` or `sfts_from_strain`.
        significance: the threshold in Gaussian sigmas, by default 5.
        median_bins: the width in bins of the running median that estimates the noise. It
            must be odd. By default it is 101, or all of a narrower band.

    Returns:
        A Dataset along `line`.

        - `detector` and `frequency`: where it is, in Hz.
        - `excess`: its mean power above the noise, in units of the noise's.
        - `significance`: that excess in Gaussian sigmas.

    Example:
        >>> sfts = pf.simulate_sfts(pf.Observation.contiguous("H1", 48), (100, 101), seed=1)
        >>> sfts["strain"][:, 900] += 100
        >>> pf.find_lines(sfts)["frequency"].values
        array([100.5])
    """
    threshold = checks.scalar("significance", significance, checks.positive)
    spectra = Spectra.measure(SFTs.from_dataset(sfts), median_bins)
    excess = MeanExcess.of(spectra)
    detectors, columns = np.nonzero(excess.significance > threshold)

    names = [name for name, _ in detector_rows(spectra.sfts)]
    variables = {
        "detector": ("line", np.array([names[index] for index in detectors], dtype=str)),
        "frequency": ("line", (spectra.sfts.first_bin + columns) / spectra.sfts.t_sft),
        "excess": ("line", excess.mean[detectors, columns]),
        "significance": ("line", excess.significance[detectors, columns]),
    }
    settings = {"significance_threshold": threshold, "median_bins": spectra.median_bins}
    return labels.labelled("lines", variables, {}, settings)
