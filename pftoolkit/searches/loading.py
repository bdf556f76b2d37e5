"""The band that a search of SFT files must read."""

import numpy as np

from pftoolkit import checks
from pftoolkit.banks.bank import ParameterSpace
from pftoolkit.banks.layout import Range
from pftoolkit.geometry.orbit import OrbitalElements
from pftoolkit.noise.median import DEFAULT_MEDIAN_BINS
from pftoolkit.sft.reading import Survey

_MAX_DOPPLER = 1.04e-4


def band_to_load(files: Survey, space: ParameterSpace) -> tuple[float, float]:
    """A band that holds any sky's tracks and their running medians, as far as the files reach."""
    low, high = checks.band("frequency", space.frequency)
    epoch, spindown = files.times[0], space.spindown
    if space.reference_time is not None:
        epoch = checks.scalar("reference_time", space.reference_time, checks.gps)
    elapsed = np.subtract(files.times, epoch)
    doppler = _MAX_DOPPLER + OrbitalElements(**space.orbits()).top_speed()
    if isinstance(spindown, Range):  # its bank reaches beyond the band and the range
        spindown = spindown.low, spindown.high
        doppler += _MAX_DOPPLER * (0.5 + 1e-7 * np.abs(elapsed).max())
    drift = np.outer(checks.spindown("spindown", spindown), elapsed)
    bend = np.abs(space.second_spindowns()).max() * np.max(elapsed**2) / 2
    margin = doppler * high + bend + 2 * DEFAULT_MEDIAN_BINS / files.t_sft
    band = (
        max(low + drift.min() - margin, files.band[0]),
        min(high + drift.max() + margin, files.band[1]),
    )
    if band[0] > band[1]:
        raise ValueError(
            f"frequency {low:g} to {high:g} Hz is outside the band that all the SFTs share, "
            f"{files.band[0]:g} to {files.band[1]:g} Hz"
        )
    return band
