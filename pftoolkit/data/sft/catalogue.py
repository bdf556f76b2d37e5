"""What SFT files hold, from their headers alone, so that each job reads just its own band."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import xarray as xr

from pftoolkit.data.observation.detectors import Detector
from pftoolkit.data.sft.dataset import SFTs, covering_bins
from pftoolkit.data.sft.fileformat import Run, opened, read_run, scan
from pftoolkit.data.sft.reading import (
    Paths,
    check_one_length,
    find_files,
    read_band,
    runs_by_sft,
    shared_window,
)
from pftoolkit.data.sft.windows import WindowName
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.lazy import lazy


class DamagedFile(ValueError):
    """One that breaks off, or has a bad header, after a good one has given its band."""


@dataclass(frozen=True, eq=False)
class Catalogue:
    """Some SFT files.

    Attributes:
        damage: by path, why a file could not be scanned to its end. Its band cannot be read.
    """

    runs: list[Run]
    damage: dict[Path, str] = field(default_factory=dict)

    @classmethod
    def of(cls, paths: Paths | Catalogue) -> Catalogue:
        """A file whose first header is bad is refused at once, since its band is unknown."""
        if isinstance(paths, Catalogue):
            return paths
        runs: list[Run] = []
        damage = {}
        # The narrow-band files of one run repeat its times, which are held once.
        distinct: dict[bytes, Array] = {}
        for path in find_files(paths):
            n_before = len(runs)
            try:
                for run in scan(path):
                    starts = distinct.setdefault(run.starts.tobytes(), run.starts)
                    runs.append(run._replace(starts=starts))
            except ValueError as error:
                if len(runs) == n_before:
                    raise
                damage[path] = str(error)
        check_one_length(runs)
        return cls(runs, damage)

    @property
    def t_sft(self) -> float:
        return self.runs[0].header.t_sft

    @lazy
    def detectors(self) -> set[str]:
        return {run.detector for run in self.runs}

    @lazy
    def paths(self) -> list[Path]:
        return list(dict.fromkeys(run.path for run in self.runs))

    @lazy
    def times(self) -> tuple[float, float]:
        """The first and the last start."""
        first = min(run.starts[0] for run in self.runs)
        last = max(run.starts[-1] for run in self.runs)
        return float(first), float(last)

    @lazy
    def checksum(self) -> str:
        """It identifies the SFTs, whatever their files are called."""
        return f"{sum(run.checksum for run in self.runs) % 2**64:016x}"

    @lazy
    def span(self) -> tuple[float, float]:
        """The lowest and the highest frequency in any file."""
        low = min(bins[0] for bins in self._by_band)
        high = max(bins[-1] for bins in self._by_band)
        return low / self.t_sft, high / self.t_sft

    @property
    def widest(self) -> float:
        """The most Hz that one checksum covers."""
        return max(map(len, self._by_band)) / self.t_sft

    @lazy
    def _by_band(self) -> dict[range, Catalogue]:
        runs = defaultdict(list)
        for run in self.runs:
            runs[run.bins].append(run)
        return {bins: Catalogue(own, self.damage) for bins, own in runs.items()}

    def within(self, band: tuple[float, float]) -> Catalogue | None:
        """The files that hold some of `band`, if any do. It is an error if one is damaged."""
        wanted = covering_bins((max(band[0], 0), max(band[1], 0)), self.t_sft)
        groups = [
            group
            for bins, group in self._by_band.items()
            if bins.start < wanted.stop and wanted.start < bins.stop
        ]
        if not groups:
            return None
        # Broadband files give the same group each time, which has then worked out its properties.
        runs = (run for group in groups for run in group.runs)
        files = groups[0] if len(groups) == 1 else Catalogue(list(runs))
        if damaged := [path for path in self.damage if path in files.paths]:
            raise DamagedFile(self.damage[damaged[0]])
        return files

    def by_file(self) -> list[Catalogue]:
        runs = defaultdict(list)
        for run in self.runs:
            runs[run.path].append(run)
        return [Catalogue(own) for own in runs.values()]

    @property
    def n_bytes(self) -> int:
        return sum(run.header.block_bytes * len(run.starts) for run in self.runs)

    def verify(self) -> None:
        """Read every byte, and refuse an SFT whose checksum is wrong."""
        for one in self.by_file():
            with opened(one.paths[0]) as file:
                for run in one.runs:
                    nothing = np.empty((len(run.starts), 0), dtype=np.complex64)
                    read_run(file, run, run.bins[:0], True, nothing)

    @lazy
    def _shared(self) -> tuple[Array, Array, range]:
        """Each SFT's detector and start, in order, and the bins that all of them span."""
        pieces = runs_by_sft(self.runs)
        names, starts = (np.array(column) for column in zip(*sorted(pieces), strict=True))
        first = max(own[0].bins.start for own in pieces.values())
        stop = min(own[-1].bins.stop for own in pieces.values())
        if first >= stop:
            raise ValueError(
                f"the SFTs from {self.span[0]:g} to {self.span[1]:g} Hz share no band; give files "
                "that have the same times in each band"
            )
        return names, starts, range(first, stop)

    def unread(self, window: WindowName | None, definitions: Sequence[Detector] = ()) -> SFTs:
        """The band that all the SFTs share. Its bins are read, unverified, when it is cropped."""
        names, starts, bins = self._shared
        unknown = np.broadcast_to(np.complex64(np.nan), (starts.size, len(bins)))
        described = starts, names, bins.start, self.t_sft, shared_window(self.runs, window)
        return _UnreadSFTs(unknown, *described, definitions, self.runs, window)

    def read(
        self, band: tuple[float, float], window: WindowName | None, verify: bool
    ) -> xr.Dataset:
        """As much of `band` as all the SFTs share."""
        *_, bins = self._shared
        low, high = np.clip(band, bins[0] / self.t_sft, bins[-1] / self.t_sft)
        return read_band(self.runs, (low, high), verify, window, []).to_dataset()

    @staticmethod
    def joined(catalogues: Iterable[Catalogue]) -> Catalogue:
        """Each file once, however many of them hold it."""
        runs = {(run.path, run.offset): run for each in set(catalogues) for run in each.runs}
        return Catalogue([runs[place] for place in sorted(runs)])


@dataclass(frozen=True)
class _UnreadSFTs(SFTs):
    """Every search crops its SFTs to the bins that it needs, before it looks at their values."""

    runs: list[Run] = field(default_factory=list)
    stated_window: WindowName | None = None

    def cropped(self, bins: range) -> SFTs:
        first = max(bins[0], self.bins[0])
        last = min(bins[-1], self.bins[-1])
        band = first / self.t_sft, last / self.t_sft
        sfts = read_band(self.runs, band, False, self.stated_window, list(self.definitions))
        # In single precision a strain's square would underflow.
        return replace(sfts, strain=sfts.strain.astype(complex))
