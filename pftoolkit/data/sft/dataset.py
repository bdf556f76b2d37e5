"""The layout of an SFT Dataset, and the plain arrays underneath it."""

import json
import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.observation.detectors import KNOWN_DETECTORS, Detector, resolve_detector
from pftoolkit.data.observation.observation import Observation, of_data
from pftoolkit.data.sft.windows import RECTANGULAR, Window
from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.lazy import lazy
from pftoolkit.support.storage import carried, labels

_BIN_TOLERANCE = 1e-6


def covering_bins(band: Any, t_sft: float) -> range:
    """The fewest bins that span `band`."""
    low, high = checks.band("band", band)
    return range(
        math.floor(low * t_sft + _BIN_TOLERANCE), math.ceil(high * t_sft - _BIN_TOLERANCE) + 1
    )


def describe_bins(bins: range, t_sft: float) -> str:
    return f"{bins[0] / t_sft:.6f} to {bins[-1] / t_sft:.6f} Hz"


@dataclass(frozen=True)
class SFTs:
    """SFTs of one length, band and window. A bin is the integral of h(t) exp(-2 pi i f t) dt."""

    strain: Array  # (SFT, bin)
    start: Array
    detector: Array
    first_bin: int
    t_sft: float
    window: Window
    definitions: Iterable[Detector] = ()

    @classmethod
    def of_observation(cls, observation: Observation, strain: Array, first_bin: int) -> "SFTs":
        """Rectangular SFTs at an observation's times, with this `strain` along (SFT, bin)."""
        return cls(
            strain,
            observation.start.copy(),
            observation.detector.copy(),
            first_bin,
            observation.t_sft,
            RECTANGULAR,
            observation.detectors,
        )

    @property
    def bins(self) -> range:
        return range(self.first_bin, self.first_bin + self.strain.shape[1])

    def power(self) -> Array:
        """2 |x|^2 / T, whose mean in noise is the one-sided PSD."""
        strain = self.strain.astype(complex, copy=False)
        return (strain.real**2 + strain.imag**2) * (2 / self.t_sft)

    def rows(self, index: Array | slice) -> "SFTs":
        return replace(
            self, strain=self.strain[index], start=self.start[index], detector=self.detector[index]
        )

    def cropped(self, bins: range) -> "SFTs":
        """Those of `bins` that are present."""
        first = max(bins.start, self.first_bin)
        columns = slice(first - self.first_bin, bins.stop - self.first_bin)
        return replace(self, strain=self.strain[:, columns], first_bin=first)

    def cells_beside(self, track: Array, step: int) -> tuple[Array, Array]:
        """The SFTs whose band holds the bin `step` from a track, and those bins' columns."""
        columns = np.rint(track).astype(int) + step - self.first_bin
        rows = np.flatnonzero((columns >= 0) & (columns < len(self.bins)))
        return rows, columns[rows]

    def observation(self, asd: Any = 1.0) -> Observation:
        """The SFTs' times and detectors. Its order is theirs if `in_order` made them."""
        defined = {site.name: site for site in self.definitions}
        names = np.unique(self.detector).tolist()
        starts: Any = {
            resolve_detector(defined.get(n, n)): self.start[self.detector == n] for n in names
        }
        return of_data(starts, self.t_sft, asd)

    @lazy
    def overlaps(self) -> Array:
        """The correlation of each SFT's noise with the next one's, at one frequency and phase."""
        lags = np.where(
            self.detector[1:] == self.detector[:-1], np.diff(self.start) / self.t_sft, 1
        )
        distinct, which = np.unique(np.clip(np.abs(lags), 0, 1).round(3), return_inverse=True)
        return np.array([self.window.overlap(lag) for lag in distinct])[which]

    @property
    def redundancy(self) -> float:
        """The SFTs that a sum of power needs for one independent value."""
        return 1 + 2 * float(np.sum(self.overlaps**2)) / self.start.size

    def order(self) -> Array:
        return np.lexsort((self.start, self.detector))

    def in_order(self) -> "SFTs":
        order = self.order()
        return self if np.all(np.diff(order) == 1) else self.rows(order)

    def check_finite(self) -> None:
        if not (valid := np.isfinite(self.strain).all(axis=1)).all():
            row = np.argmin(valid)
            raise ValueError(
                f"the {self.detector[row]} SFT at GPS {self.start[row]:.12g} holds NaN or "
                "infinity; drop it with sfts.isel(sft=...)"
            )

    def assume_window(self) -> None:
        if self.window.name == "unknown":
            checks.warn(
                "these SFTs do not record their window, so a rectangular one is assumed; "
                "state it with read_sfts(..., window=...)"
            )

    def coords(self) -> dict[str, Any]:
        return {
            "start": ("sft", self.start),
            "detector": ("sft", self.detector),
            "frequency": np.array(self.bins) / self.t_sft,
        }

    def to_dataset(self, **settings: Any) -> xr.Dataset:
        """The Dataset that users see, with `settings` among its attributes."""
        custom = [asdict(x) for x in self.definitions if KNOWN_DETECTORS.get(x.name) != x]
        # Single precision, as in SFT files, but in a type where squaring does not underflow.
        strain = self.strain.astype(np.complex64, copy=False).astype(complex)
        attrs = {
            "t_sft": self.t_sft,
            "window": self.window.name,
            "window_taper": self.window.taper,
            "detector_definitions": json.dumps(custom),
        }
        variables = {"strain": (("sft", "frequency"), strain)}
        # Unlike the attributes, this shows it if SFTs of different windows are joined.
        taper = np.full(
            self.start.size, np.nan if self.window.name == "unknown" else self.window.taper
        )
        coords = {**self.coords(), "taper": ("sft", taper)}
        return labels.labelled("sfts", variables, coords, {**settings, **attrs})

    @classmethod
    def from_dataset(cls, sfts: "xr.Dataset | SFTs") -> "SFTs":
        """From a user's Dataset, which is refused if it has lost what makes it SFTs."""
        if isinstance(sfts, SFTs):
            return sfts
        source = "read_sfts, simulate_sfts or sfts_from_strain"
        labels.require("sfts", sfts, ("strain", "start", "detector", "frequency"), source)
        if set(sfts["strain"].dims) != {"sft", "frequency"} or not sfts["strain"].size:
            raise ValueError(
                f"sfts must have SFTs and bins along (sft, frequency), got {dict(sfts.sizes)}"
            )
        t_sft = _t_sft(sfts)
        bins = sfts["frequency"].values * t_sft
        if np.abs(bins - round(bins[0]) - np.arange(bins.size)).max() > 1e-3:
            raise ValueError(
                "sfts must hold consecutive bins, 1 / t_sft apart; select with a slice"
            )
        strain = sfts["strain"].transpose("sft", "frequency").values
        if strain.dtype.names == ("r", "i"):  # complex numbers, as the netCDF4 engine opens them
            strain = strain["r"] + 1j * strain["i"]
        detector = np.array(sfts["detector"].values.tolist())
        return cls(
            strain,
            checks.finite("the start times of sfts", sfts["start"].values, checks.units.GPS),
            detector,
            round(bins[0]),
            t_sft,
            _window(sfts),
            _definitions(sfts, detector),
        )


def _t_sft(sfts: xr.Dataset) -> float:
    lengths = carried.setting(sfts, "t_sft")
    if lengths is not None and np.ptp(lengths.values):
        raise ValueError(f"sfts joins SFTs of {np.unique(lengths).tolist()} s; use one length")
    t_sft = sfts.attrs.get("t_sft", carried.uniform(sfts, "t_sft"))
    if t_sft is None:
        raise ValueError("sfts has lost its attribute 't_sft'; set sfts.attrs['t_sft'] again")
    return float(t_sft)


def _definitions(sfts: xr.Dataset, detector: Array) -> list[Detector]:
    """The user's own detectors. In joined Datasets, each SFT has those of the one it came from."""
    listed = carried.setting(sfts, "detector_definitions")
    if listed is None:
        return []
    if listed.ndim == 0:  # a program may have set the attribute itself
        listed = xr.Variable((), sfts.attrs.get("detector_definitions", listed.values.item()))
    texts = np.broadcast_to(listed.values, detector.shape)
    sites: dict[str, Detector | None] = {}
    for name, text in sorted(set(zip(detector.tolist(), texts.tolist(), strict=True))):
        defined = {fields["name"]: Detector(**fields) for fields in json.loads(text or "[]")}
        if sites.setdefault(name, defined.get(name)) != defined.get(name):
            raise ValueError(f"sfts joins two different detectors named {name}; rename one")
    return [site for site in sites.values() if site is not None]


def _window(sfts: xr.Dataset) -> Window:
    name = sfts.attrs.get("window", "unknown")
    window = Window.parse((name, sfts.attrs.get("window_taper")) if name == "tukey" else name)
    tapers: Any = np.unique(sfts["taper"].dropna("sft")) if "taper" in sfts.coords else []
    if len(tapers) > 1:
        raise ValueError(f"sfts joins windows with tapers {list(map(float, tapers))}; use one kind")
    if len(tapers) and name != "unknown" and tapers[0] != window.taper:
        raise ValueError(
            f"the window attribute of sfts says {window}, but their taper coordinate is "
            f"{tapers[0]:g}; correct the attribute, or drop the coordinate"
        )
    return window


# Whether SFTs are short enough for a track, which every search takes to be fixed within each.

# A drift of this many bins within an SFT loses 5 % of the power, and the loss grows as its square.
_MAX_DRIFT_BINS = 1


def warn_of_drift(
    templates: Template,
    sfts: SFTs | Observation,
    consequence: str = "costs sensitivity and leaves echoes of a loud source",
) -> None:
    """Warn if any of the `templates` can drift too far, and give the length that would do."""
    rate = templates.fastest_drift(sfts.start)
    drift = rate * sfts.t_sft**2
    if drift <= _MAX_DRIFT_BINS:
        return
    without_orbit = templates.moved(asini=0.0).fastest_drift(sfts.start)
    cause = "the orbit" if rate > 2 * without_orbit else "the source's frequency"
    longest = math.floor(math.sqrt(_MAX_DRIFT_BINS / rate))
    checks.warn(
        f"SFTs of {sfts.t_sft:g} s are too long for {cause}: a track can drift by {drift:.2g} bins "
        f"within one SFT, which {consequence}; use SFTs of at most {longest} s"
    )
