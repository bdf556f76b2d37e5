"""`on_line` and `non_gaussian` for a known template, which has no search to take them from."""

import numpy as np

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.data.noise import excess_variance, lines, loud_sources
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.observation.observation import relative_noise
from pftoolkit.methods.sums import Patterns

# A source's own power is left out of the scatter within this many bins of its track.
_OWN_BINS = 1


def flags_along(template: Template, spectra: Spectra) -> dict[str, bool]:
    """Both judge the power along the track, with the weights of circular PowerFlux."""
    geometry = midpoint_geometry(spectra.observation)
    track = template.track(geometry) * spectra.sfts.t_sft
    columns = spectra.nearest_columns(track)
    a, b = geometry.antenna(template.ra, template.dec)
    response = Patterns(a, b, relative_noise(spectra.observation)).intensity_response
    weights = response / np.linalg.norm(response)

    # Find whether the bins that it crosses scatter too much. A loud source makes them do so.
    beside_track = spectra.excess.copy()
    for step in range(-_OWN_BINS, _OWN_BINS + 1):
        beside_track[spectra.sfts.cells_beside(track, step)] = 0
    by_bin = excess_variance.non_gaussianity(spectra, beside_track)
    along_track = np.sum(weights**2 * by_bin[spectra.detector_index, columns])
    return {
        "on_line": lines.is_on_line(spectra, track, weights),
        "non_gaussian": bool(along_track > 1) and not loud_sources.is_loud(spectra, track),
    }
