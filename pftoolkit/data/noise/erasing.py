"""Taking out of each SFT whatever lies on a track, together with its leakage into other bins.

Within one SFT a source is nearly a tone, but its amplitude and frequency change a little, and the
track may be off by half a bin. A few tones around the track can follow all of that. They are fitted
to each SFT by itself, so the source need not be steady, and the noise on the track goes with it.
"""

import math

import numpy as np

from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.support.numerics.arrays import Array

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
