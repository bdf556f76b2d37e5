"""Template banks: every frequency, at every sky position and spin-down."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pftoolkit import checks
from pftoolkit.geometry.tracks import Geometry, midpoint_geometry
from pftoolkit.numerics.arrays import Array
from pftoolkit.searches.sky import Sky, sky_grid
from pftoolkit.sft.dataset import SFTs, describe_bins
from pftoolkit.sft.median import DEFAULT_MEDIAN_BINS
from pftoolkit.sft.reading import Survey

_SLACK_BINS = 0.05  # for the shift that neighbouring frequencies share
_LIGHT_SECONDS_TO_SUN = 510
_BYTES_PER_FREQUENCY = 2000  # mostly the table of the loudest templates
_MAX_DOPPLER = 1.04e-4


@dataclass(frozen=True)
class Bank:
    """A row is one sky position and spin-down, numbered sky first; it holds every frequency."""

    first_frequency: float
    n_frequencies: int
    oversample: int
    t_sft: float
    sky: Sky
    spindown: Array
    reference_time: float

    @classmethod
    def checked(
        cls,
        sfts: SFTs,
        frequency: Any,
        sky: Any,
        spindown: Any,
        reference_time: Any,
        oversample: Any = 1,
        mismatch: Any = None,
    ) -> "Bank":
        low, high = checks.band("frequency", frequency)
        checks.positive("frequency", low)
        oversample = checks.count("oversample", oversample, maximum=10_000)
        n_frequencies = math.floor((high - low) * sfts.t_sft * oversample + 1e-6) + 1
        remedy = "narrow frequency or lower oversample"
        checks.fits_in_memory(
            f"{n_frequencies} frequencies", _BYTES_PER_FREQUENCY * n_frequencies, remedy
        )
        speed = np.linalg.norm(_geometry(sfts).velocity, axis=0).max()
        epoch = float(sfts.start.min())
        if reference_time is not None:
            epoch = checks.scalar("reference_time", reference_time, checks.gps)
            if not sfts.start.min() <= epoch <= sfts.start.max():
                checks.epoch("reference_time", epoch)
        return cls(
            low,
            n_frequencies,
            oversample,
            sfts.t_sft,
            sky_grid(sky, mismatch, high * sfts.t_sft * speed),
            checks.axis("spindown", spindown, checks.spindown),
            epoch,
        )

    @property
    def n_rows(self) -> int:
        return self.sky.size * self.spindown.size

    def frequency(self, column: Any) -> Any:
        return self.first_frequency + column / (self.oversample * self.t_sft)

    def rows(self, index: Any) -> tuple[Array, Array, Array]:
        """ra, dec and spin-down."""
        sky, spindown = np.divmod(index, self.spindown.size)
        return *self.sky.at(sky), self.spindown[spindown]

    def track(self, geometry: Geometry, frequency: Any, ra: Any, dec: Any, spindown: Any) -> Array:
        """The position in bins, along a last axis over SFTs."""
        frequency, spindown = np.asarray(frequency)[..., None], np.asarray(spindown)[..., None]
        return self.t_sft * geometry.track(frequency, spindown, self.reference_time, ra, dec)

    def bins_read(self, sfts: SFTs, margin: int = 0) -> range:
        """The bins that tracks cross, and `margin` more; refuses SFTs that lack them."""
        geometry = _geometry(sfts)
        slowest, fastest = self.sky.doppler_range(geometry)
        elapsed = geometry.gps - self.reference_time
        drift = np.outer([self.spindown.min(), self.spindown.max()], elapsed)
        delay = np.abs(self.spindown).max() * _LIGHT_SECONDS_TO_SUN
        low = np.min((self.frequency(0) + drift - delay) * (1 + slowest))
        high = np.max((self.frequency(self.n_frequencies - 1) + drift + delay) * (1 + fastest))
        first, last = round(low * self.t_sft - _SLACK_BINS), round(high * self.t_sft + _SLACK_BINS)
        bins = range(first - margin, last + margin + 1)
        if bins.start < sfts.bins.start or bins.stop > sfts.bins.stop:
            needed = (
                math.floor(bins[0] / self.t_sft * 1e4) / 1e4,
                math.ceil(bins[-1] / self.t_sft * 1e4) / 1e4,
            )
            raise ValueError(
                f"the SFTs hold {describe_bins(sfts.bins, self.t_sft)}, but with Doppler shift and "
                f"spin-down the tracks need the band ({needed[0]:.4f}, {needed[1]:.4f}) Hz; "
                "load that band or search less"
            )
        return bins

    def describe(self) -> str:
        return f"{self.frequency(0):.6f} to {self.frequency(self.n_frequencies - 1):.6f} Hz"

    def settings(self) -> dict[str, Any]:
        return {
            **self.sky.settings,
            "frequency_range": str((self.frequency(0), self.frequency(self.n_frequencies - 1))),
            "spindowns": str(self.spindown.tolist()),
            "oversample": self.oversample,
            "reference_time": self.reference_time,
            "n_templates": self.n_rows * self.n_frequencies,
        }


def band_to_load(
    files: Survey, frequency: Any, spindown: Any, reference_time: float | None
) -> tuple[float, float]:
    """A band that holds any sky's tracks and their running medians, as far as the files reach."""
    low, high = checks.band("frequency", frequency)
    epoch = (
        files.times[0]
        if reference_time is None
        else checks.scalar("reference_time", reference_time, checks.gps)
    )
    drift = np.outer(checks.finite("spindown", spindown), np.subtract(files.times, epoch))
    margin = _MAX_DOPPLER * high + 2 * DEFAULT_MEDIAN_BINS / files.t_sft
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


def _geometry(sfts: SFTs) -> Geometry:
    return midpoint_geometry(sfts.observation())
