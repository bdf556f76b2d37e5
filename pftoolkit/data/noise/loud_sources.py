"""The noise estimate without the loud sources that have raised it.

A source's bins and their leakage lift the running median, and its power lifts the zero point. No
estimate can tell that from noise until the source's track is known. The source is then replaced by
noise, and the estimate is made again. This is step 5 of "The noise estimate" in docs/messy-data.md.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pftoolkit.data.noise.erasing import subtract_track
from pftoolkit.data.noise.normalising import RunningMedians
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.support.numerics.arrays import Array

# A source raises the estimate by up to 2 % for each noise's worth of power in its nearest bin. It
# is loud if it has more than this there, on average, and if that is this many sigmas in all.
_MIN_MEAN_EXCESS = 1.0
_MIN_SIGMAS = 10.0
# A correction that changes the noise along every track by less than this fraction is not made.
# Nor is one within this many sigmas of what the new noise could do by chance, in a few SFTs.
_MIN_CHANGE = 0.02
_MIN_SIGMAS_OF_CHANGE = 4
# Subtracting a track takes the noise out of this many bins on each side of it.
_EMPTIED_BINS = 3
# The zero point spreads a source's power over this many bins on each side, beyond the median.
_ZERO_POINT_BINS = 80


def mean_excess(spectra: Spectra, track: Array) -> float:
    """In the bins nearest to a `track`, which is in bins."""
    return float(spectra.excess[np.arange(track.size), spectra.nearest_columns(track)].mean())


def is_loud(spectra: Spectra, track: Array) -> bool:
    """Whether there is enough power along a `track` to have raised the noise estimate."""
    return mean_excess(spectra, track) > max(_MIN_MEAN_EXCESS, _MIN_SIGMAS / track.size**0.5)


def bins_raised(spectra: Spectra, track: Array) -> range:
    """The SFT bins whose noise estimate a source on this track can raise."""
    reach = spectra.median_bins // 2 + _ZERO_POINT_BINS
    return range(int(track.min()) - reach, int(track.max()) + reach + 1)


def with_noise_unraised(spectra: Spectra, tracks: Sequence[Array]) -> Spectra:
    """The same SFTs, with the noise that they would have without the sources on these tracks.

    If that makes no difference, the result is `spectra` itself.
    """
    loud_tracks = [track for track in tracks if is_loud(spectra, track)]
    if not loud_tracks:
        return spectra

    # 1. Measure the noise without the sources.
    medians = RunningMedians(
        _without_sources(spectra, loud_tracks), spectra.median_bins, spectra.veto, progress=False
    )
    every_sft = np.ones(spectra.level.size, dtype=bool)
    ratio = Spectra.from_medians(medians, every_sft, spectra.veto).unit_power()
    ratio /= spectra.unit_power()

    # 2. Take that estimate near each source that changed it. Elsewhere results stay as they were.
    is_corrected = np.zeros(len(spectra.sfts.bins), dtype=bool)
    for track in loud_tracks:
        along_track = ratio[every_sft, spectra.nearest_columns(track)]
        scatter = along_track.std() / np.sqrt(along_track.size)
        if 1 - along_track.mean() > max(_MIN_CHANGE, _MIN_SIGMAS_OF_CHANGE * scatter):
            is_corrected[spectra.columns(bins_raised(spectra, track))] = True
    if not is_corrected.any():
        return spectra
    return spectra.with_noise_scaled(np.where(is_corrected, ratio, 1))


def _without_sources(spectra: Spectra, tracks: Sequence[Array]) -> SFTs:
    """The SFTs with noise in place of the sources. They serve only to estimate the noise."""
    sfts = replace(spectra.sfts, strain=spectra.sfts.strain.astype(complex))
    is_usable = ~spectra.vetoed[spectra.detector_index]
    noise_power = spectra.unit_power() * (sfts.t_sft / 2)
    rng = np.random.default_rng(0)
    for track in tracks:
        subtract_track(sfts, track, is_usable, noise_power.mean(axis=1))
        for step in range(-_EMPTIED_BINS, _EMPTIED_BINS + 1):
            rows, columns = sfts.cells_beside(track, step)
            normals = rng.standard_normal(2 * rows.size).view(complex)
            sfts.strain[rows, columns] = normals * np.sqrt(noise_power[rows, columns] / 2)
    return sfts
