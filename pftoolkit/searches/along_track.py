"""The power of real SFTs along one source's track, in the form that `keep_data` gives a trial's."""

from __future__ import annotations

import numpy as np
import xarray as xr

from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.data.noise.loud_sources import with_noise_unraised
from pftoolkit.data.noise.vetoes import Vetoes
from pftoolkit.data.observation.observation import observation_settings, relative_noise, sft_coords
from pftoolkit.data.sft.source import Source
from pftoolkit.methods.registry import resolve_method
from pftoolkit.searches.arguments import documents_shared_arguments
from pftoolkit.searches.search import Search
from pftoolkit.support.storage import labels


@documents_shared_arguments
def along_track(
    sfts: xr.Dataset, source: Source, *, veto: Vetoes = (), median_bins: int | None = None
) -> xr.Dataset:
    """Return the power that a search would read along a source's track, SFT by SFT.

    The variables have the names that `simulate` gives them with `keep_data`, so a statistic
    that was written for its trials runs on these too.

    Args:
        source: the `Source` whose track to follow. Its amplitudes are not used.

    Returns:
        A Dataset along `sft`, which is sorted by detector and time. SFTs that a search
        would drop are left out.

        - `power`: that of the bin nearest the track, over its mean in noise. It is NaN
          where that bin is vetoed.
        - `a` and `b`: the antenna patterns F+ and Fx at psi = 0.
        - `relative_psd`: each SFT's noise level over their harmonic mean, which is the
          attribute `psd`.
        - `start`, `detector` and `frequency`: coordinates that give each SFT's start in GPS
          seconds and its detector, and the track's frequency there in Hz.

    Example:
        >>> source = pf.Source(100, 1.0, 0.5, h0=0.1)
        >>> run = pf.Observation.contiguous("H1", 336)
        >>> sfts = pf.simulate_sfts(run, (99.9, 100.1), source, seed=1)
        >>> round(pf.along_track(sfts, source)["power"].mean().item())
        4
    """
    if not isinstance(source, Source):
        raise ValueError(
            f"source must be a pftoolkit.Source, got {type(source).__name__}; make one with "
            "Source(frequency, ra, dec, h0=0)"
        )
    search = Search.of_source(source, locals(), [resolve_method("circular")])
    observation = search.spectra.observation
    geometry = midpoint_geometry(observation)
    template = search.bank.templates(0, 0)
    frequency = template.track(geometry)
    track = frequency * observation.t_sft

    spectra = with_noise_unraised(search.spectra, [track])
    columns = spectra.nearest_columns(track)
    power = (spectra.sfts.power() / spectra.unit_power())[np.arange(track.size), columns]
    power[spectra.vetoed[spectra.detector_index, columns]] = np.nan

    a, b = geometry.antenna(template.ra, template.dec)
    by_sft = {"power": power, "a": a, "b": b, "relative_psd": relative_noise(observation)}
    variables = {name: ("sft", values) for name, values in by_sft.items()}
    coords = {**sft_coords(observation), "frequency": ("sft", frequency)}
    settings = {"median_bins": spectra.median_bins, "veto": str(search.veto)}
    return labels.labelled("track", variables, coords, observation_settings(observation) | settings)
