"""What in the data is not Gaussian noise: persistent lines, and bins that scatter too much."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr

from pftoolkit import checks
from pftoolkit.noise.normalising import detector_rows
from pftoolkit.noise.spectra import Spectra
from pftoolkit.numerics import tails
from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.jit import kernel
from pftoolkit.sft.dataset import SFTs
from pftoolkit.storage import labels

LINE_SIGNIFICANCE = 5.0
_FEWEST_OFF_TRACK = 0.1  # as a fraction of the detector's SFTs
_OFF_TRACK_BINS = 2
_LINE_SHARE = 0.25
_SCATTER_BINS, _SCATTER_SIGMAS, _HARMLESS_VARIANCE = 11, 7.0, 1.25


class Line(NamedTuple):
    detector: str
    column: int
    excess: float
    significance: float


def _profiles(spectra: Spectra) -> Iterator[tuple[str, Array, Array]]:
    """Each detector's mean excess by bin, and its significance."""
    for name, rows in detector_rows(spectra.sfts):
        mean = spectra.excess[rows].mean(axis=0, dtype=float)
        root = np.sqrt((rows.stop - rows.start) / spectra.sfts.redundancy)
        yield name, mean, tails.gaussianised(mean * root, spectra.calibration.skewness / root)


def persistent_lines(spectra: Spectra, threshold: float = LINE_SIGNIFICANCE) -> Iterator[Line]:
    for name, mean, sigmas in _profiles(spectra):
        for column in np.flatnonzero(sigmas > threshold):
            yield Line(name, int(column), mean[column], sigmas[column])


def line_bins(spectra: Spectra) -> Array:
    """(detector, bin): where lines and bumps raise the power."""
    sigmas = np.array([profile[2] for profile in _profiles(spectra)])
    return (sigmas > LINE_SIGNIFICANCE) | (spectra.features & (sigmas > 1))


def snr_from_lines(
    spectra: Spectra, lines: Array, excess: Array, track: Array, weights: Array
) -> Array:
    """(detector, bin): the SNR that each of the `lines` alone would give a template.

    A loud signal raises the bins it dwells in, so each line is measured while the track is
    elsewhere. If the track never leaves, the two cannot be told apart and the line counts in full.
    """
    position, parts = track - spectra.sfts.first_bin, np.zeros(lines.shape)
    nearest = np.clip(np.rint(position).astype(int), 0, lines.shape[1] - 1)
    if not lines[spectra.site, nearest].any():
        return parts
    for site, (_, rows) in enumerate(detector_rows(spectra.sfts)):
        dwelling = np.bincount(nearest[rows], weights[rows], lines.shape[1])
        crossed = np.flatnonzero(lines[site] & (dwelling != 0))
        away = np.abs(position[rows, None] - crossed) > _OFF_TRACK_BINS
        away |= away.mean(axis=0) < _FEWEST_OFF_TRACK
        parts[site, crossed] = dwelling[crossed] * np.mean(excess[rows, crossed], 0, where=away)
    return parts


def explains(line_parts: Array, snr: float) -> bool:
    return bool(line_parts.sum() > _LINE_SHARE * abs(snr))


def added_variance(spectra: Spectra, excess: Array) -> Array:
    """(detector, bin): by how much the excess's variance tops 1, where that is clear; else 0.

    Cells that are zero hold no data.
    """
    added = np.zeros(spectra.vetoed.shape)
    for site, (_, rows) in enumerate(detector_rows(spectra.sfts)):
        weights = (spectra.level[rows].min() / spectra.level[rows]).astype(np.float32) ** 2
        sums = _moments(excess, rows.start, weights)
        squares, total, norm = (_nearby_sum(x, spectra.features[site]) for x in sums)
        # The square of an exponential variable scatters by 3. The last term is for its tail.
        count = total**2 / norm / spectra.sfts.window.bandwidth
        chance = 1 + _SCATTER_SIGMAS * 3 / np.sqrt(count) + 200 / count
        variance = squares / total
        added[site] = np.where(variance > np.maximum(chance, _HARMLESS_VARIANCE), variance - 1, 0)
    return added


@kernel
def _moments(excess: Array, first_row: int, weights: Array) -> Array:
    """By bin, the weighted squares; and the weights and their squares where there are data."""
    sums = np.zeros((3, excess.shape[1]))
    squares, total, norm = sums[0], sums[1], sums[2]
    for i in range(weights.size):
        row, weight = excess[first_row + i], weights[i]
        for k in range(row.size):
            present = weight if row[k] != 0 else np.float32(0)
            squares[k] += weight * row[k] * row[k]
            total[k] += present
            norm[k] += present * present
    return sums


def _nearby_sum(values: Array, features: Array) -> Array:
    """Sums over neighbouring bins, in which features and floor do not mix."""
    inside, outside = (
        scipy.ndimage.convolve1d(
            np.where(own, values, 0.0), np.ones(_SCATTER_BINS), mode="constant"
        )
        for own in (features, ~features)
    )
    return np.where(features, inside, outside) + 1e-12


def non_gaussianity(spectra: Spectra, excess: Array) -> Array:
    """(detector, bin): above 1 where the noise is not what the SNR assumes. It may be averaged."""
    return added_variance(spectra, excess) / (_HARMLESS_VARIANCE - 1) + 4 * spectra.below_floor


def find_lines(
    sfts: xr.Dataset, significance: float = LINE_SIGNIFICANCE, median_bins: int | None = None
) -> xr.Dataset:
    """Return the bins whose mean power in one detector stands above the noise.

    A loud signal that stays in one bin is listed too. The result can be passed as `veto=`.

    Args:
        sfts: from `read_sfts`, `simulate_sfts` or `sfts_from_strain`.
        significance: the threshold, in Gaussian sigmas.
        median_bins: the running median's width in bins; see `noise_psd`.

    Returns:
        Along `line`: `detector`, `frequency` (Hz), `excess` (in noise means) and `significance`.

    Example:
        >>> sfts = pf.simulate_sfts(pf.Observation.contiguous("H1", 48), (100, 101), seed=1)
        >>> sfts["strain"][:, 900] += 100
        >>> pf.find_lines(sfts)["frequency"].values
        array([100.5])
    """
    threshold = checks.scalar("significance", significance, checks.positive)
    spectra = Spectra.measure(SFTs.from_dataset(sfts), median_bins)
    lines = list(persistent_lines(spectra, threshold))
    columns = {
        "detector": np.array([line.detector for line in lines], dtype=str),
        "frequency": np.array([spectra.sfts.bins[x.column] for x in lines]) / spectra.sfts.t_sft,
        "excess": np.array([line.excess for line in lines]),
        "significance": np.array([line.significance for line in lines]),
    }
    settings = {"significance_threshold": threshold, "median_bins": spectra.width}
    return labels.labelled(
        "lines", {name: ("line", x) for name, x in columns.items()}, {}, settings
    )
