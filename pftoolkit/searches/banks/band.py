"""The band of SFT bins that a search's tracks cross, and the band to load for it."""

import math

import numpy as np
import xarray as xr

from pftoolkit.data.geometry.tracks import Geometry, midpoint_geometry
from pftoolkit.data.noise.median import DEFAULT_MEDIAN_BINS
from pftoolkit.data.sft.catalogue import Catalogue
from pftoolkit.data.sft.dataset import SFTs, describe_bins
from pftoolkit.data.sft.source import Source
from pftoolkit.data.sft.windows import WindowName
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.space import ParameterSpace
from pftoolkit.support.numerics.arrays import Array

# The largest v / c of a detector, from the Earth's orbit and its rotation together.
_MAX_DETECTOR_SPEED = 1.04e-4
# The farthest that a detector gets from the barycentre, in light seconds.
_MAX_DETECTOR_DISTANCE = 510
# Bins to spare, since neighbouring frequencies share one Doppler shift that is up to 0.03 bin off.
_SLACK_BINS = 0.05
# Listed positions whose Doppler shifts are held at once, which bounds the memory.
_POSITIONS_AT_ONCE = 64
# A bank over a `Range` reaches beyond the band and the range. These allow for that, as multiples
# of the largest Doppler shift: a fixed part, and a part for each second from the reference time.
_RANGE_OVERSHOOT = 0.5
_RANGE_OVERSHOOT_PER_SECOND = 1e-7
# Times at which the spin terms are tried before the SFTs are read. The terms are smooth.
_N_TRIAL_TIMES = 65
# A checksum needs all of a file's bins. It is verified if they are at most so many of a source's
# own bands.
_MOST_BANDS_VERIFIED = 10


def bins_crossed(bank: Bank, geometry: Geometry, margin: int) -> range:
    """The SFT bins that the bank's tracks cross, and `margin` more on each side."""
    extremes = bank.extremes()
    lowest, highest = extremes.frequency_bounds(geometry.gps - bank.reference_time)

    # The source's time is ahead of the detector's or behind it, and it spins down meanwhile.
    longest_delay = _MAX_DETECTOR_DISTANCE + extremes.orbit.asini.max()
    drift_in_delay = extremes.fastest_spindown(geometry.gps) * longest_delay

    least_doppler, greatest_doppler = _doppler_bounds(bank, geometry)
    orbital_doppler = extremes.orbit.top_speed()
    low = np.min((lowest - drift_in_delay) * (1 + least_doppler - orbital_doppler))
    high = np.max((highest + drift_in_delay) * (1 + greatest_doppler + orbital_doppler))
    if bank.space.timing:  # it has no bounds, but the bank is then one template
        track = bank.templates(0, 0).track(geometry)
        low, high = min(low, track.min()), max(high, track.max())

    first = round(low * bank.t_sft - _SLACK_BINS) - margin
    last = round(high * bank.t_sft + _SLACK_BINS) + margin
    return range(first, last + 1)


def bins_read(bank: Bank, sfts: SFTs, margin: int = 0) -> range:
    """`bins_crossed` for these SFTs, which are refused if they lack some."""
    bins = bins_crossed(bank, midpoint_geometry(sfts.observation()), margin)
    if bins.start < sfts.bins.start or bins.stop > sfts.bins.stop:
        # Rounded outwards, so that the band in the message is enough.
        needed_low = math.floor(bins[0] / sfts.t_sft * 1e4) / 1e4
        needed_high = math.ceil(bins[-1] / sfts.t_sft * 1e4) / 1e4
        raise ValueError(
            f"the SFTs hold {describe_bins(sfts.bins, sfts.t_sft)}, but with Doppler shift and "
            f"spin-down the tracks need the band ({needed_low:.4f}, {needed_high:.4f}) Hz; "
            "load that band or search less"
        )
    return bins


def _doppler_bounds(bank: Bank, geometry: Geometry) -> tuple[Array, Array]:
    """The least and the greatest n . v / c over the searched sky, at each time."""
    if patch := bank.space.patch:
        speed = np.linalg.norm(geometry.velocity, axis=0)
        to_centre = np.arccos(np.clip(geometry.doppler(patch.ra, patch.dec) / speed, -1, 1))
        to_far_edge = np.minimum(to_centre + patch.radius, np.pi)
        to_near_edge = np.maximum(to_centre - patch.radius, 0)
        return speed * np.cos(to_far_edge), speed * np.cos(to_near_edge)

    least = np.full(geometry.gps.size, np.inf)
    greatest = np.full(geometry.gps.size, -np.inf)
    for first in range(0, bank.n_positions, _POSITIONS_AT_ONCE):
        some = slice(first, first + _POSITIONS_AT_ONCE)
        doppler = geometry.doppler(bank.values("ra")[some], bank.values("dec")[some])
        least = np.minimum(least, doppler.min(axis=0))
        greatest = np.maximum(greatest, doppler.max(axis=0))
    return least, greatest


def band_to_load(
    files: Catalogue, space: ParameterSpace, spare_bins: int = 2 * DEFAULT_MEDIAN_BINS
) -> tuple[float, float]:
    """A band that holds any sky's tracks, and `spare_bins` on each side for their medians."""
    reference_time = files.times[0] if space.reference_time is None else space.reference_time
    elapsed = np.linspace(*files.times, _N_TRIAL_TIMES) - reference_time
    extremes = space.extremes(reference_time)
    lowest, highest = extremes.frequency_bounds(elapsed)

    doppler = _MAX_DETECTOR_SPEED + extremes.orbit.top_speed()
    if space.ranges:
        overshoot = _RANGE_OVERSHOOT + _RANGE_OVERSHOOT_PER_SECOND * np.abs(elapsed).max()
        doppler += _MAX_DETECTOR_SPEED * overshoot
    margin = doppler * space.band[1] + spare_bins / files.t_sft
    return lowest.min() - margin, highest.max() + margin


def files_for(
    files: Catalogue, space: ParameterSpace, spare_bins: int = 2 * DEFAULT_MEDIAN_BINS
) -> Catalogue:
    """Those that hold some of the `band_to_load`."""
    if own := files.within(band_to_load(files, space, spare_bins)):
        return own
    asked = " to ".join(dict.fromkeys(f"{edge:.6f}" for edge in space.band))
    raise ValueError(
        f"none of the SFT files holds {asked} Hz, which is outside the band of each; they lie "
        f"between {files.span[0]:g} and {files.span[1]:g} Hz, so search there or add files"
    )


def own_band_of(files: Catalogue, source: Source, window: WindowName | None) -> xr.Dataset:
    """The SFTs that a known source needs, from files that may hold many other bands."""
    space = ParameterSpace.of_source(source)
    files = files_for(files, space)
    band = band_to_load(files, space)
    return files.read(band, window, verify=files.widest <= _MOST_BANDS_VERIFIED * np.ptp(band))
