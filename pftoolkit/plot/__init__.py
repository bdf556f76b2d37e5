"""Figures. Each function takes a result and an optional `ax`, and returns the figure."""

from pftoolkit.plot.corner import posterior
from pftoolkit.plot.curves import difference, efficiency, roc, sensitivity
from pftoolkit.plot.estimates import amplitudes, psi
from pftoolkit.plot.growth import cumulative_two_f, follow_up
from pftoolkit.plot.limit_curves import upper_limits
from pftoolkit.plot.search_results import sky_map, snr
from pftoolkit.plot.sfts import spectrogram
from pftoolkit.plot.sliders import explorer

__all__ = [
    "amplitudes",
    "cumulative_two_f",
    "difference",
    "efficiency",
    "explorer",
    "follow_up",
    "posterior",
    "psi",
    "roc",
    "sensitivity",
    "sky_map",
    "snr",
    "spectrogram",
    "upper_limits",
]
