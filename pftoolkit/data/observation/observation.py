"""The SFT times, detectors and noise levels of an observing run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from pftoolkit.data.observation.detectors import Detector, resolve_detector
from pftoolkit.data.observation.noise_curves import NoiseCurve, levels_and_curves, within_range
from pftoolkit.data.observation.times import TIME_TOLERANCE, segments_in, timestamps_in
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Duration, Flag, Number, Numbers, Table, Time, Times
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage.atomic import PathLike
from pftoolkit.support.storage.labels import digest

S4_START = 793154935
_BYTES_PER_SFT = 500  # with the geometry that every use of an observation computes

Site = str | Detector
NoiseLevels = Numbers | NoiseCurve | Mapping[Site, Numbers | NoiseCurve]
Timestamps = Mapping[Site, Times | Table | PathLike]
Segments = Mapping[Site, Sequence[Sequence[Time]] | np.ndarray | Table | Flag | PathLike]


class Observation:
    """An observing run: the times, the detectors and the noise of its SFTs, without any data.

    Make one with `contiguous`, `from_timestamps` or `from_segments`. Its SFTs are sorted by
    detector name and then by time, and `len` counts them.

    Args:
        timestamps: a dict that gives each detector the start times of its SFTs. They can be
            GPS seconds, dates, a table, or a timestamp file's path.
        t_sft: the length of an SFT in seconds, by default 1800.
        asd: the noise, as an amplitude spectral density in 1/sqrt(Hz). Give one number, one
            for each SFT, a curve from `read_noise_curve`, or a dict of those by detector.
            The default is 1, which serves if you do not work in strain.

    Attributes:
        start: each SFT's start time, in GPS seconds.
        detector: each SFT's detector, by name.
        t_sft: the length of an SFT in seconds.
        detectors: the `Detector` objects, sorted by name.

    Example:
        >>> pf.Observation({"H1": [1_238_166_018]}, asd=2.0).psd
        4.0
    """

    start: Array
    detector: Array
    t_sft: float
    detectors: tuple[Detector, ...]
    # The noise curves by detector name. Those detectors' SFTs have a level of one meanwhile.
    _curves: Mapping[str, NoiseCurve] = MappingProxyType({})
    _digest: str

    def __init__(
        self, timestamps: Timestamps, t_sft: Duration = 1800, asd: NoiseLevels = 1.0
    ) -> None:
        t_sft = checks.scalar("t_sft", t_sft, checks.duration)
        starts = {
            site: _starts(site, x, t_sft) for site, x in _by_detector("timestamps", timestamps)
        }
        counts = {site.name: times.size for site, times in starts.items()}
        levels, curves = levels_and_curves(asd, counts)
        self._hold(starts, t_sft, levels, curves)

    def _hold(
        self,
        starts: Mapping[Detector, Array],
        t_sft: float,
        levels: Array,
        curves: Mapping[str, NoiseCurve],
    ) -> None:
        names = np.concatenate([np.full(x.size, site.name) for site, x in starts.items()])
        times = np.concatenate(list(starts.values()))
        order = np.lexsort((times, names))
        arrays = {"start": times[order], "detector": names[order], "asd": levels[order]}
        detectors = tuple(sorted(starts, key=lambda site: site.name))
        fingerprint = digest(*arrays.values(), t_sft, repr(detectors))
        for name in sorted(curves):
            fingerprint = digest(fingerprint, name, curves[name].digest)
        self.__setstate__(
            dict(arrays, t_sft=t_sft, detectors=detectors, _curves=curves, _digest=fingerprint)
        )

    @classmethod
    def contiguous(
        cls,
        detector: str | Detector | Sequence[str | Detector],
        n_sfts: int,
        start: Time = S4_START,
        t_sft: Duration = 1800,
        asd: NoiseLevels = 1.0,
    ) -> Observation:
        """Return a run of SFTs that follow each other without gaps.

        Args:
            detector: a name such as "H1", a `Detector`, or a list of them.
            n_sfts: the number of SFTs in each detector.
            start: the start of the first SFT, in GPS seconds or as a date. The default is
                793154935, at the start of the S4 run.
            t_sft: the length of an SFT in seconds, by default 1800.
            asd: the noise, as an amplitude spectral density in 1/sqrt(Hz). Give one number, one
                for each SFT, a curve from `read_noise_curve`, or a dict of those by detector.
                The default is 1, which serves if you do not work in strain.

        Returns:
            An `Observation`.

        Example:
            >>> len(pf.Observation.contiguous(["H1", "L1"], n_sfts=48, start="2019-04-01"))
            96
        """
        n_sfts = checks.count("n_sfts", n_sfts)
        checks.fits_in_memory(f"n_sfts={n_sfts}", n_sfts * _BYTES_PER_SFT, "use fewer SFTs")
        step = checks.scalar("t_sft", t_sft, checks.duration)
        times = checks.scalar("start", start, checks.gps) + step * np.arange(n_sfts)
        sites: Any = detector if isinstance(detector, list | tuple) else [detector]
        timestamps: Timestamps = {resolve_detector(site): times for site in sites}
        if len(timestamps) < len(sites):
            raise ValueError(f"detector lists one twice in {detector!r}; give each once")
        return cls(timestamps, t_sft, asd)

    @classmethod
    def from_timestamps(
        cls, timestamps: Timestamps, t_sft: Duration = 1800, asd: NoiseLevels = 1.0
    ) -> Observation:
        """Return a run of SFTs that start at the given times.

        Args:
            timestamps: a dict that gives each detector the start times of its SFTs. They can be
                GPS seconds, dates, a table, or a timestamp file's path.
            t_sft: the length of an SFT in seconds, by default 1800.
            asd: the noise, as an amplitude spectral density in 1/sqrt(Hz). Give one number, one
                for each SFT, a curve from `read_noise_curve`, or a dict of those by detector.
                The default is 1, which serves if you do not work in strain.

        Returns:
            An `Observation`.

        Example:
            >>> len(pf.Observation.from_timestamps({"H1": 1e9 + 3600 * np.arange(24)}))
            24
        """
        return cls(timestamps, t_sft, asd)

    @classmethod
    def from_segments(
        cls, segments: Segments, t_sft: Duration = 1800, asd: NoiseLevels = 1.0
    ) -> Observation:
        """Return a run with as many SFTs as fit in each segment of good data.

        Segments that abut are not merged.

        Args:
            segments: a dict that gives each detector its segments. They can be (start, end)
                pairs in GPS seconds, a table, a GWpy flag, or a file's path.
            t_sft: the length of an SFT in seconds, by default 1800.
            asd: the noise, as an amplitude spectral density in 1/sqrt(Hz). Give one number, one
                for each SFT, a curve from `read_noise_curve`, or a dict of those by detector.
                The default is 1, which serves if you do not work in strain.

        Returns:
            An `Observation`.

        Example:
            >>> len(pf.Observation.from_segments({"H1": [(1e9, 1e9 + 4000)]}))
            2
        """
        step = checks.scalar("t_sft", t_sft, checks.duration)
        timestamps: Timestamps = {
            site: _fill(site, x, step) for site, x in _by_detector("segments", segments)
        }
        return cls(timestamps, t_sft, asd)

    def at(self, frequency: Number) -> Observation:
        """Return the same SFTs, with the noise that their curves give at one frequency.

        Functions that take a frequency or a band do this themselves. Noise that was given as
        numbers is the same at every frequency.

        Args:
            frequency: the frequency in Hz.

        Returns:
            An `Observation` whose `asd` and `psd` are numbers.

        Example:
            >>> curve = pf.read_noise_curve([[10, 1e-22], [1000, 1e-24]])
            >>> f"{pf.Observation.contiguous('H1', 48, asd=curve).at(100).psd:.1e}"
            '1.0e-46'
        """
        frequency = checks.scalar("frequency", frequency, checks.frequency)
        if not self._curves:
            return self
        levels = np.array(self._levels)
        for name, curve in self._curves.items():
            levels[self.detector == name] = curve(frequency)
        starts = {site: self.start[self.detector == site.name] for site in self.detectors}
        return of_data(starts, self.t_sft, levels)

    @property
    def _levels(self) -> Array:
        # They are kept under this name so that an earlier release's pickles still open.
        return vars(self)["asd"]

    @property
    def asd(self) -> Array:
        """Each SFT's noise amplitude spectral density, in 1/sqrt(Hz)."""
        if self._curves:
            raise ValueError(
                "this observation's noise is a curve, so it depends on the frequency; choose one, "
                "as in observation.at(100).asd"
            )
        return self._levels

    @property
    def psd(self) -> float:
        """S, the harmonic mean of the SFTs' one-sided power spectral densities, in 1/Hz."""
        return float(1 / np.mean(self.asd**-2.0))

    def __len__(self) -> int:
        return self.start.size

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Observation) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"cannot set {name}: an Observation is immutable; make a new one")

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Geometry is cached per observation, so nothing may change under it.
        for name in ("start", "detector", "asd"):
            state[name].flags.writeable = False
        self.__dict__.update(state)

    def __repr__(self) -> str:
        counts = ", ".join(f"{d.name}: {np.sum(self.detector == d.name)}" for d in self.detectors)
        noises = [f"from {name}" for name in dict.fromkeys(x.name for x in self._curves.values())]
        if (levels := self._levels[~np.isin(self.detector, list(self._curves))]).size:
            low = levels.min()
            high = levels.max()
            noises.append(f"{low:.3g}{'' if low == high else f' to {high:.3g}'} /sqrt(Hz)")
        days = (np.ptp(self.start) + self.t_sft) / 86400
        return (
            f"<Observation of {len(self)} SFTs ({counts}) of {self.t_sft:g} s, "
            f"over {days:.3g} days from GPS {self.start.min():.0f}, ASD {' and '.join(noises)}>"
        )


def of_data(starts: Mapping[Detector, Array], t_sft: float, asd: Any) -> Observation:
    """The observation of real SFTs, which may overlap by up to half."""
    for site, times in starts.items():
        _refuse_overlaps(
            site.name, times, t_sft / 2, "by more than half; keep every second one with sfts.isel"
        )
    observation = Observation.__new__(Observation)
    n_sfts = sum(times.size for times in starts.values())
    levels = np.broadcast_to(within_range("asd", asd), n_sfts)
    observation._hold(starts, t_sft, levels, curves={})
    return observation


def _refuse_overlaps(name: str, starts: Array, least_step: float, remedy: str) -> None:
    ordered = np.sort(starts)
    if (clash := np.flatnonzero(np.diff(ordered) < least_step - TIME_TOLERANCE)).size:
        first, second = ordered[clash[0] :][:2]
        raise ValueError(f"the {name} SFTs at GPS {first:.12g} and {second:.12g} overlap {remedy}")


def _refuse_any_overlap(name: str, starts: Array, t_sft: float) -> None:
    remedy = f"and share their noise; keep starts at least t_sft = {t_sft:g} s apart"
    _refuse_overlaps(name, starts, t_sft, remedy)


def check_observation(observation: Any) -> None:
    if not isinstance(observation, Observation):
        raise ValueError(
            f"observation must be a pftoolkit.Observation, got {type(observation).__name__}; "
            "make one with Observation.contiguous('H1', n_sfts=336)"
        )
    for site in observation.detectors:
        _refuse_any_overlap(
            site.name, observation.start[observation.detector == site.name], observation.t_sft
        )


def observation_settings(observation: Observation) -> dict[str, Any]:
    """What a result records of the observation behind it."""
    return {
        "detectors": " ".join(site.name for site in observation.detectors),
        "n_sfts": len(observation),
        "t_sft": observation.t_sft,
        "first_start": float(observation.start.min()),
        "psd": float(f"{observation.psd:.14g}"),  # the last bits vary between machines
        "observation_digest": observation._digest,
    }


def sft_coords(observation: Observation) -> dict[str, Any]:
    """The coordinates of a result that has a value for each SFT."""
    return {name: ("sft", getattr(observation, name).copy()) for name in ("start", "detector")}


def without_noise(settings: Mapping[str, Any]) -> dict[str, Any]:
    """`settings` less the entries that depend on the noise levels."""
    return {name: x for name, x in settings.items() if name not in ("psd", "observation_digest")}


def asd_by_frequency(observation: Observation, frequency: Array) -> list[Array | float]:
    """For each SFT, its ASD at these frequencies in Hz, or just one number if it has no curve."""
    by_detector = {name: curve(frequency) for name, curve in observation._curves.items()}
    pairs = zip(observation.detector.tolist(), observation._levels.tolist(), strict=True)
    return [by_detector.get(name, level) for name, level in pairs]


def psd_by_frequency(observation: Observation, frequency: Array) -> Array:
    """S at each of these frequencies in Hz: the harmonic mean of the SFTs' PSDs there."""
    total_weight = np.zeros(frequency.shape)
    for site in observation.detectors:
        weight = np.sum(observation._levels[observation.detector == site.name] ** -2.0)
        curve = observation._curves.get(site.name)
        total_weight += weight if curve is None else weight / curve(frequency) ** 2
    return len(observation) / total_weight


def relative_noise(observation: Observation) -> Array:
    """Each SFT's PSD over their harmonic mean."""
    return observation.asd**2 / observation.psd


def _by_detector(name: str, mapping: Any) -> Iterator[tuple[Detector, Any]]:
    if not isinstance(mapping, Mapping) or not mapping:
        raise ValueError(f"{name} must be a dict by detector, such as {{'H1': ...}}, with entries")
    sites = [resolve_detector(key) for key in mapping]
    if len({site.name for site in sites}) < len(sites):
        raise ValueError(f"{name} holds two detectors of the same name; rename one")
    return zip(sites, mapping.values(), strict=True)


def _starts(site: Detector, given: Any, t_sft: float) -> Array:
    starts = timestamps_in(site.name, given, t_sft)
    _refuse_any_overlap(site.name, starts, t_sft)
    return starts


def _fill(site: Detector, segments: Any, t_sft: float) -> Array:
    """The start times of as many SFTs as fit, end to end, from the start of each segment."""
    name = f"the {site.name} segments"
    pairs = segments_in(site.name, segments)
    pairs = pairs[np.argsort(pairs[:, 0])]
    if (clash := np.flatnonzero(pairs[1:, 0] < pairs[:-1, 1] - TIME_TOLERANCE)).size:
        raise ValueError(f"{name} overlap at GPS {pairs[clash[0] + 1, 0]:.12g}; merge them")
    counts = (pairs[:, 1] - pairs[:, 0] + TIME_TOLERANCE) // t_sft
    if not counts.any():
        raise ValueError(f"none of {name} is as long as t_sft = {t_sft:g} s; use a shorter t_sft")
    checks.fits_in_memory(name, counts.sum() * _BYTES_PER_SFT, "check their end times")
    return np.concatenate(
        [t + t_sft * np.arange(n) for t, n in zip(pairs[:, 0], counts, strict=True)]
    )
