"""Template banks: every frequency, at every combination of the other parameters."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import erfa
import numpy as np

from pftoolkit import checks
from pftoolkit.banks.layout import Layout, Range, Sampling, lay_out
from pftoolkit.banks.sky import SkyPatch, angles, as_patch, listed_positions
from pftoolkit.checks.types import Numbers
from pftoolkit.geometry.orbit import Orbit, OrbitalElements
from pftoolkit.geometry.parameters import BASIC_PARAMETERS, ORBIT_PARAMETERS, PARAMETERS
from pftoolkit.geometry.template import Template
from pftoolkit.geometry.tracks import Geometry, midpoint_geometry
from pftoolkit.methods.filters import Reading
from pftoolkit.numerics.arrays import Array
from pftoolkit.sft.dataset import SFTs, describe_bins
from pftoolkit.storage.labels import digest

Spindowns = Numbers | Range
Orbits = Orbit | Sequence[Orbit | None] | None
_SLACK_BINS = 0.05  # for the shift that neighbouring frequencies share
_LIGHT_SECONDS_TO_SUN = 510
_BYTES_PER_FREQUENCY = 2000  # mostly the table of the loudest templates


@dataclass(frozen=True)
class ParameterSpace:
    """The sources that a search is for, as the user gave them."""

    frequency: Any
    sky: Any
    spindown: Any = 0.0
    reference_time: Any = None
    oversample: Any = 1
    mismatch: Any = None
    second_spindown: Any = 0.0
    orbit: Any = None

    def orbits(self) -> dict[str, Array]:
        listed = self.orbit if isinstance(self.orbit, list | tuple) else [self.orbit]
        if not listed or not all(isinstance(x, Orbit | None) for x in listed):
            raise ValueError(
                f"orbit must be a pftoolkit.Orbit or a list of them, got {self.orbit!r}"
            )
        elements = [
            {name: PARAMETERS[name].default for name in ORBIT_PARAMETERS}
            if x is None
            else asdict(x)
            for x in listed
        ]
        return {name: np.array([x[name] for x in elements]) for name in ORBIT_PARAMETERS}

    def second_spindowns(self) -> Array:
        return checks.axis(
            "second_spindown", self.second_spindown, PARAMETERS["second_spindown"].check
        )


@dataclass(frozen=True)
class Bank:
    """A row holds every frequency. Rows are numbered along `shape`."""

    band: tuple[float, float]
    first_frequency: float
    n_frequencies: int
    oversample: int
    t_sft: float
    reference_time: float
    ra: Array
    dec: Array
    second_spindown: Array
    orbits: dict[str, Array]
    patch: SkyPatch | None  # None if the positions were listed
    spindown_range: Range | None
    sampling: Sampling
    layout: Layout
    described: dict[str, Any]

    @classmethod
    def of(
        cls, sfts: SFTs, space: ParameterSpace, readings: Sequence[Reading] = (Reading(),)
    ) -> "Bank":
        """Fine enough for the most demanding of `readings`."""
        low, high = checks.band("frequency", space.frequency)
        checks.positive("frequency", low)
        oversample = checks.count("oversample", space.oversample, maximum=10_000)
        samplings = [Sampling.of(sfts, reading) for reading in readings]
        sampling = max(samplings, key=lambda x: (x.n_slots, x.delay_scatter.trace()))
        epoch = float(sfts.start.min())
        if space.reference_time is not None:
            epoch = checks.scalar("reference_time", space.reference_time, checks.gps)
            if not sfts.start.min() <= epoch <= sfts.start.max():
                checks.epoch("reference_time", epoch)
        patch = as_patch(space.sky)
        layout = lay_out(sampling, patch, space.spindown, high, epoch, space.mismatch)
        step = 1 / (sampling.resolution * oversample)
        spare = math.ceil(layout.margin / step)
        n_frequencies = math.floor((high - low) / step + 1e-6) + 1 + 2 * spare
        remedy = "narrow frequency or lower oversample"
        checks.fits_in_memory(
            f"{n_frequencies} frequencies", _BYTES_PER_FREQUENCY * n_frequencies, remedy
        )

        spindown_range = space.spindown if isinstance(space.spindown, Range) else None
        described: dict[str, Any] = {"spindowns": str(spindown_range or layout.spindowns.tolist())}
        if patch is None or layout.metric is None:
            points = listed_positions(space.sky)
            ra, dec = np.ascontiguousarray(points.T)
            described["sky"] = f"{len(points)} points {digest(points)}"
        else:
            ra, dec = angles(layout.metric.cover(patch))
            described["sky"] = str(space.sky)
        if patch or spindown_range:
            described["mismatch"] = float(space.mismatch or sampling.default_mismatch)
        second, orbits = space.second_spindowns(), space.orbits()
        if second.any():
            described["second_spindowns"] = str(second.tolist())
        if space.orbit is not None:
            described["orbits"] = f"{orbits['asini'].size} orbits {digest(*orbits.values())}"
        bank = cls(
            (low, high),
            low - spare * step,
            n_frequencies,
            oversample,
            sfts.t_sft,
            epoch,
            ra,
            dec,
            second,
            orbits,
            patch,
            spindown_range,
            sampling,
            layout,
            described,
        )
        bank._warn_of_drift(sfts)
        return bank

    def _warn_of_drift(self, sfts: SFTs) -> None:
        steepest = np.abs(self.spindown).max(), np.abs(self.second_spindown).max()
        fastest = Template(
            {
                "frequency": self.band[1],
                "spindown": steepest[0],
                "second_spindown": steepest[1],
                **self.orbits,
            },
            self.reference_time,
        )
        if (drift := fastest.fastest_drift(sfts.start) * self.t_sft**2) > 1:
            checks.warn(
                f"a track can drift by {drift:.2g} bins within one SFT, which loses power and "
                "makes estimates and limits too low; "
                f"use SFTs of at most {self.t_sft / drift**0.5:.0f} s"
            )

    @property
    def spindown(self) -> Array:
        return self.layout.spindowns

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """Orbits, second spin-downs, sky positions and spin-downs."""
        return (
            self.orbits["asini"].size,
            self.second_spindown.size,
            self.ra.size,
            self.spindown.size,
        )

    @property
    def n_rows(self) -> int:
        return math.prod(self.shape)

    @property
    def per_bin(self) -> int:
        """Templates to an SFT's frequency bin."""
        return self.oversample * self.sampling.n_slots

    @property
    def step(self) -> float:
        return 1 / (self.per_bin * self.t_sft)

    @property
    def reported(self) -> tuple[str, ...]:
        """The parameters that results list."""
        second = ("second_spindown",) * ("second_spindowns" in self.described)
        return BASIC_PARAMETERS + second + ORBIT_PARAMETERS * ("orbits" in self.described)

    @property
    def doppler_bound(self) -> float:
        """Of the Earth and the orbits together."""
        return 1.04e-4 + OrbitalElements(**self.orbits).top_speed()

    def frequency(self, column: Any) -> Any:
        return self.first_frequency + column / (self.per_bin * self.t_sft)

    def templates(self, rows: Any, columns: Any) -> Template:
        orbit, second, sky, spindown = np.unravel_index(rows, self.shape)
        values = {
            "frequency": self.frequency(columns),
            "ra": self.ra[sky],
            "dec": self.dec[sky],
            "spindown": self.spindown[spindown],
            "second_spindown": self.second_spindown[second],
        }
        values |= {name: elements[orbit] for name, elements in self.orbits.items()}
        return Template({name: values[name] for name in self.reported}, self.reference_time)

    def columns_for(self, low: float, high: float) -> range:
        """The frequencies among which sources in this part of the band find their templates."""
        first, last = ((x - self.first_frequency) / self.step for x in (low, high))
        reach = self.layout.margin / self.step
        first = min(max(round(first - reach), 0), self.n_frequencies - 1)
        return range(first, min(max(round(last + reach), first) + 1, self.n_frequencies))

    def _doppler_range(self, geometry: Geometry) -> tuple[Array, Array]:
        """The least and greatest v.n / c at each time."""
        if self.patch is not None:
            speed = np.linalg.norm(geometry.velocity, axis=0)
            angle = np.arccos(
                np.clip(geometry.doppler(self.patch.ra, self.patch.dec) / speed, -1, 1)
            )
            far, near = (
                np.clip(angle + x, 0, np.pi) for x in (self.patch.radius, -self.patch.radius)
            )
            return speed * np.cos(far), speed * np.cos(near)
        low, high = np.full(geometry.gps.size, np.inf), np.full(geometry.gps.size, -np.inf)
        for first in range(0, self.ra.size, 64):
            shifts = geometry.doppler(self.ra[first : first + 64], self.dec[first : first + 64])
            low, high = np.minimum(low, shifts.min(axis=0)), np.maximum(high, shifts.max(axis=0))
        return low, high

    def bins_read(self, sfts: SFTs, margin: int = 0) -> range:
        """The bins that tracks cross, and `margin` more; refuses SFTs that lack them."""
        geometry = midpoint_geometry(sfts.observation())
        slowest, fastest = self._doppler_range(geometry)
        elapsed, orbital = geometry.gps - self.reference_time, self.doppler_bound - 1.04e-4
        drift = np.outer([self.spindown.min(), self.spindown.max()], elapsed)
        bend = np.outer([self.second_spindown.min(), self.second_spindown.max()], elapsed**2 / 2)
        delay = np.abs(self.spindown).max() * (_LIGHT_SECONDS_TO_SUN + self.orbits["asini"].max())
        top = self.frequency(self.n_frequencies - 1)
        low = np.min((self.frequency(0) + drift + bend[0] - delay) * (1 + slowest - orbital))
        high = np.max((top + drift + bend[1] + delay) * (1 + fastest + orbital))
        first, last = round(low * self.t_sft - _SLACK_BINS), round(high * self.t_sft + _SLACK_BINS)
        bins = range(first - margin, last + margin + 1)
        if bins.start < sfts.bins.start or bins.stop > sfts.bins.stop:
            low, high = (
                math.floor(bins[0] / self.t_sft * 1e4),
                math.ceil(bins[-1] / self.t_sft * 1e4),
            )
            raise ValueError(
                f"the SFTs hold {describe_bins(sfts.bins, self.t_sft)}, but with Doppler shift and "
                f"spin-down the tracks need the band ({low / 1e4:.4f}, {high / 1e4:.4f}) Hz; "
                "load that band or search less"
            )
        return bins

    def directions(self) -> Array:
        return erfa.s2c(self.ra, self.dec)

    def describe(self) -> str:
        return f"{self.band[0]:.6f} to {self.band[1]:.6f} Hz"

    def settings(self) -> dict[str, Any]:
        return {
            **self.described,
            "frequency_range": str((self.frequency(0), self.frequency(self.n_frequencies - 1))),
            "oversample": self.oversample,
            "reference_time": self.reference_time,
            "n_templates": self.n_rows * self.n_frequencies,
        }
