"""The noise estimate without the loud sources that have raised it.

A source's bins and their leakage lift the running median, and its power lifts the zero point. No
estimate can tell that from noise until the source's track is known. The source is then replaced by
noise, and the estimate is made again. This is step 5 of "The noise estimate" in docs/messy-data.md.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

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


# Taking out of each SFT whatever lies on a track, together with its leakage into other bins.
#
# Within one SFT a source is nearly a tone, but its amplitude and frequency change a little, and the
# track may be off by half a bin. A few tones around the track can follow all of that. They are
# fitted to each SFT by itself, so the source need not be steady, and the noise on the track goes
# with it.

# The distance between the tones, in bins.
_TONE_SPACING = 0.35
# Three tones leave about 1e-4 of a source. With more power than this in all SFTs together, in units
# of their noise, it takes five. Each tone also erases a bin's worth of whatever else is there.
_MAX_POWER_OF_THREE_TONES = 1e5
# They are fitted to this many bins on each side of the track.
_FITTED_BINS = 16
# A slight ridge, which keeps the fit finite where vetoes or the band's edge leave few bins.
_RIDGE = 1e-9
# Leakage beyond d bins can add up to 1 / (10 d^2) of a source's power along another track.
_POWER_PER_SQUARED_REACH = 10


def subtract_track(sfts: SFTs, track: Array, is_usable: Array, noise_power: Array) -> None:
    """Subtract from the strain, in place, the part that belongs to a `track` in bins.

    Only cells that are marked in `is_usable` are fitted or changed. `noise_power` is each SFT's
    mean |strain|^2 in noise, which says how far the leakage matters.
    """
    nearest = np.rint(track).astype(int)
    every_sft = np.arange(track.size)[:, None]
    n_bins = len(sfts.bins)

    # 1. Take the bins around the track, and measure the power in them.
    bins = nearest[:, None] + np.arange(-_FITTED_BINS, _FITTED_BINS + 1)
    columns = np.clip(bins - sfts.first_bin, 0, n_bins - 1)
    is_fitted = (columns == bins - sfts.first_bin) & is_usable[every_sft, columns]
    values = sfts.strain[every_sft, columns] * is_fitted
    power = max(np.sum(np.abs(values) ** 2 / noise_power[:, None] - is_fitted), 0)

    # 2. Fit the tones by least squares.
    n_each_side = 1 if power < _MAX_POWER_OF_THREE_TONES else 2
    frequencies = track[:, None] + _TONE_SPACING * np.arange(-n_each_side, n_each_side + 1)
    basis = sfts.window.tone(frequencies[:, None], bins[..., None]) * is_fitted[..., None]
    transposed = basis.swapaxes(1, 2)
    normal = transposed @ basis + _RIDGE * np.eye(frequencies.shape[1])
    amplitudes = np.linalg.solve(normal, transposed @ values[..., None])[..., 0]

    # 3. Follow their leakage for as far as it could still add up to the noise.
    needed = math.ceil(math.sqrt(power / _POWER_PER_SQUARED_REACH))
    reach = min(max(needed, _FITTED_BINS), n_bins)
    for step in range(-reach, reach + 1):
        rows, columns = sfts.cells_beside(track, step)
        tones = sfts.window.tone(frequencies[rows], sfts.first_bin + columns[:, None])
        signal = np.sum(tones * amplitudes[rows], axis=1)
        sfts.strain[rows, columns] -= signal * is_usable[rows, columns]
