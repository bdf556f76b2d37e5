"""The power of real SFTs along one source's track, in the form that `keep_data` gives a trial's."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.data.noise.loud_sources import with_noise_unraised
from pftoolkit.data.noise.vetoes import Vetoes
from pftoolkit.data.observation.observation import observation_settings, relative_noise, sft_coords
from pftoolkit.data.sft.source import Source
from pftoolkit.methods.registry import resolve_method
from pftoolkit.methods.sums import Patterns
from pftoolkit.searches.arguments import documents_shared_arguments
from pftoolkit.searches.search import Search
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.lazy import lazy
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
    along = TrackPower(search)
    observation = along.spectra.observation
    a, b, noise = along.patterns.a, along.patterns.b, along.patterns.noise
    by_sft = {"power": along.power, "a": a, "b": b, "relative_psd": noise}
    variables = {name: ("sft", values) for name, values in by_sft.items()}
    coords = {**sft_coords(observation), "frequency": ("sft", along.frequency)}
    return labels.labelled("track", variables, coords, along.settings())


class TrackPower:
    """What a search of one template reads. Its arrays are by SFT.

    Attributes:
        spectra: the SFTs, with a noise estimate that a loud source on the track has not raised.
        frequency: the track in Hz.
        columns: those of the bins nearest to it.
        psd: the noise there.
        power: that of those bins over `psd`, or NaN where they are vetoed.
        strain_unit: the strain h0 at which the normalised amplitude is one.
    """

    def __init__(self, search: Search) -> None:
        observation = search.spectra.observation
        geometry = midpoint_geometry(observation)
        self.template = search.bank.templates(0, 0)
        self.frequency = self.template.track(geometry)
        track = self.frequency * observation.t_sft
        a, b = geometry.antenna(self.template.ra, self.template.dec)
        self.patterns = Patterns(a, b, relative_noise(observation))
        self.strain_unit = math.sqrt(observation.psd / observation.t_sft)

        spectra = self.spectra = with_noise_unraised(search.spectra, [track])
        self.is_unraised = spectra is not search.spectra
        self.columns = spectra.nearest_columns(track)
        cells = np.arange(track.size), self.columns
        self.psd = spectra.unit_power()[cells]
        self.power = spectra.sfts.power()[cells] / self.psd
        self.power[spectra.vetoed[spectra.detector_index, self.columns]] = np.nan
        self.bin_loss = spectra.sfts.window.kept_power(track - np.rint(track))

    def snr_of(self, excess: Array) -> float:
        """Circular PowerFlux's SNR for this power above the noise."""
        return float(np.nansum(self._weights * excess) / self.spectra.sfts.redundancy**0.5)

    @lazy
    def signal(self) -> Array:
        """A rough value of the source's part of `power`, from circular PowerFlux."""
        return self._weights * max(np.nansum(self._weights * (self.power - 1)), 0)

    @lazy
    def _weights(self) -> Array:
        response = self.patterns.intensity_response * self.bin_loss * ~np.isnan(self.power)
        return response / np.linalg.norm(response)

    def settings(self) -> dict[str, Any]:
        own = {"median_bins": self.spectra.median_bins, "veto": str(self.spectra.veto)}
        return observation_settings(self.spectra.observation) | own
