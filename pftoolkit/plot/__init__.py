"""Figures. Each function takes a result and an optional `ax`, and returns the figure."""

from pftoolkit.plot.accumulation import cumulative_two_f
from pftoolkit.plot.curves import difference, efficiency, roc, sensitivity
from pftoolkit.plot.data import sky_map, snr, upper_limits
from pftoolkit.plot.estimates import amplitudes, psi
from pftoolkit.plot.sfts import spectrogram
from pftoolkit.plot.sliders import explorer
from pftoolkit.plot.stages import follow_up

__all__ = [
    "amplitudes",
    "cumulative_two_f",
    "difference",
    "efficiency",
    "explorer",
    "follow_up",
    "psi",
    "roc",
    "sensitivity",
    "sky_map",
    "snr",
    "spectrogram",
    "upper_limits",
]
