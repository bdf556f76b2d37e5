"""Reading SFT files: every header first, then only the band that was asked for."""

from __future__ import annotations

import glob
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.data.observation.detectors import Detector, resolve_detector
from pftoolkit.data.sft.dataset import SFTs, covering_bins, describe_bins
from pftoolkit.data.sft.fileformat import Run, opened, read_run, refusal, scan
from pftoolkit.data.sft.windows import Window, WindowName
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Band
from pftoolkit.support.execution import tasks
from pftoolkit.support.storage.atomic import PathLike
from pftoolkit.support.tables.decoding import read_lines


@tasks.interruptible
def read_sfts(
    paths: Paths,
    band: Band | None = None,
    *,
    verify: bool = True,
    window: WindowName | None = None,
    detectors: Sequence[Detector] = (),
) -> xr.Dataset:
    """Read SFT files of version 2 or 3, and sort the SFTs by detector and time.

    Args:
        paths: a file, a glob pattern, a folder whose .sft files are all read, or a list of
            those. LALPulsar's "a;b" and "list:FILE" work too.
        band: the frequencies (low, high) in Hz to keep in memory. By default all are kept.
        verify: if True, which is the default, check each SFT's checksum. That means reading
            all of its bins.
        window: the window of files that do not record theirs: "rectangular", "hann" or
            ("tukey", beta). By default it stays unknown, and whatever depends on it warns.
        detectors: a `Detector` for each name in the files that is not built in. By default
            there are none.

    Returns:
        A Dataset of SFTs.

        - `strain`: the complex bins along (sft, frequency). Noise with the one-sided PSD S
          gives them a mean square of T S / 2, where T is the length of an SFT.
        - `start`, `detector` and `frequency`: coordinates that give each SFT's start in GPS
          seconds and its detector, and each bin's frequency in Hz.

    Example:
        >>> run = pf.Observation.contiguous("H1", 48)
        >>> sfts = pf.simulate_sfts(run, (99.9, 100.1), seed=1)
        >>> pf.read_sfts(pf.write_sfts(sfts, "sfts"), band=(100, 100.01))["strain"].shape
        (48, 19)
    """
    checks.choice("verify", verify, (True, False))
    runs = [run for path in find_files(paths) for run in scan(path)]
    check_one_length(runs)
    definitions = checked_definitions(detectors, runs)
    return read_band(runs, band, verify, window, definitions).to_dataset()


def read_band(
    runs: list[Run], band: Any, verify: bool, window: Any, definitions: Sequence[Detector]
) -> SFTs:
    """Read the bins of `band` from the blocks in `runs`. Each file is opened once."""
    t_sft = runs[0].header.t_sft
    present = range(min(b.bins.start for b in runs), max(b.bins.stop for b in runs))
    bins = present if band is None else covering_bins(band, t_sft)
    if bins.stop == present.stop + 1 and len(bins) > 1:
        bins = bins[:-1]  # LALSuite leaves out the bin at a band's upper edge
    runs = [b for b in runs if b.bins.start < bins.stop and bins.start < b.bins.stop]
    if not runs:
        raise ValueError(
            f"band {band} is not in the files, which span {describe_bins(present, t_sft)}; "
            "choose a band within that"
        )
    rows = _assign_rows(runs, bins)
    window = shared_window(runs, window)
    checks.fits_in_memory("these SFTs", 24 * len(rows) * len(bins), "read a narrower band=")

    strain = np.empty((len(rows), len(bins)), dtype=np.complex64)
    for path, group in itertools.groupby(runs, key=attrgetter("path")):
        with opened(path) as file:
            for run in group:
                low = max(bins.start, run.bins.start)
                high = min(bins.stop, run.bins.stop)
                own = [rows[run.detector, start] for start in run.starts.tolist()]
                target = strain[:, low - bins.start : high - bins.start]
                if own[-1] - own[0] == len(own) - 1:
                    read_run(file, run, range(low, high), verify, target[own[0] : own[-1] + 1])
                else:  # another file's times fall among these
                    part = target[own]
                    read_run(file, run, range(low, high), verify, part)
                    target[own] = part
    names, starts = (np.array(column) for column in zip(*rows, strict=True))
    return SFTs(strain, starts, names, bins.start, t_sft, window, definitions)


def checked_definitions(detectors: Sequence[Detector], runs: list[Run]) -> list[Detector]:
    definitions = [resolve_detector(detector) for detector in detectors]
    names = {run.detector for run in runs}
    if unused := [site.name for site in definitions if site.name not in names]:
        raise ValueError(
            f"detectors defines {unused[0]!r}, which is in none of the files; "
            "check its name, or leave it out"
        )
    return definitions


def check_one_length(runs: list[Run]) -> None:
    t_sft = runs[0].header.t_sft
    if odd := next((run for run in runs if run.header.t_sft != t_sft), None):
        raise ValueError(
            f"mixed T_SFT: {runs[0].path} has {t_sft:g} s and {odd.path} has "
            f"{odd.header.t_sft:g} s; read them separately"
        )


def runs_by_sft(runs: list[Run]) -> dict[tuple[str, float], list[Run]]:
    """The runs that hold part of each detector and time, in order of frequency."""
    pieces: dict[tuple[str, float], list[Run]] = {}
    for run in sorted(runs, key=lambda run: run.header.first_bin):
        for key in itertools.product([run.detector], run.starts.tolist()):
            pieces.setdefault(key, []).append(run)
    return pieces


def _assign_rows(runs: list[Run], bins: range) -> dict[tuple[str, float], int]:
    """A row for each detector and time. Its bins may come from neighbouring narrow-band files."""
    rows: dict[tuple[str, float], int] = {}
    for key, pieces in sorted(runs_by_sft(runs).items()):
        has_hole = pieces[0].bins.start > bins.start or pieces[-1].bins.stop < bins.stop
        for lower, upper in itertools.pairwise(pieces):
            if upper.bins.start < lower.bins.stop:
                raise ValueError(
                    f"duplicate SFT: {key[0]} at GPS {key[1]:.12g} is in both {lower.path} and "
                    f"{upper.path}; leave one out"
                )
            has_hole |= upper.bins.start > lower.bins.stop
        if has_hole:
            t_sft = pieces[0].header.t_sft
            raise ValueError(
                f"{pieces[0].path} holds {describe_bins(pieces[0].bins, t_sft)}, not the whole "
                f"band {describe_bins(bins, t_sft)}; pass a band= that every SFT covers"
            )
        rows[key] = len(rows)
    return rows


def shared_window(runs: list[Run], stated: Any) -> Window:
    origins: dict[Window, object] = {} if stated is None else {Window.parse(stated): "window="}
    for code, run in {run.window_code: run for run in runs}.items():
        try:
            window = Window.from_code(code)
        except ValueError as cause:
            raise refusal(run.path, run.number, cause) from None
        if code or stated is None:
            origins.setdefault(window, run.path)
    if len(origins) > 1:
        listing = " and ".join(f"{window} ({origin})" for window, origin in origins.items())
        raise ValueError(
            f"mixed windows: {listing}; read them separately, or state unknown ones with window="
        )
    return next(iter(origins))


# Finding SFT files, by our spellings and by LALPulsar's.

Paths = PathLike | Iterable[PathLike]


def find_files(paths: Paths) -> list[Path]:
    is_single = isinstance(paths, str | os.PathLike) or not hasattr(paths, "__iter__")
    found: list[Path] = []
    for entry in [paths] if is_single else paths:  # type: ignore[union-attr]
        if not isinstance(entry, str | os.PathLike):
            raise ValueError(f"paths must be files, folders or glob patterns, got {entry!r}")
        found += _expand(os.fspath(entry))
    if not found:
        raise ValueError("paths is empty; give at least one file, folder or glob pattern")
    return found


def _expand(entry: str) -> list[Path]:
    """The files that one entry names: a path, a folder, a glob, "a;b" or "list:FILE"."""
    path = Path(entry).expanduser()
    if os.path.exists(path):
        matches = [path]
    elif ";" in entry:
        return [file for part in entry.split(";") if part.strip() for file in _expand(part.strip())]
    elif entry.startswith("list:"):
        return _from_list(Path(entry.removeprefix("list:")).expanduser())
    else:
        matches = [Path(match) for match in glob.glob(str(path), recursive=True)]
    visited: set[Path] = set()
    files = [x for match in matches for x in (_walk(match, visited) if match.is_dir() else [match])]
    if not files:
        raise ValueError(f"no SFT files found at {entry}; check the path")
    # A link may stand beside its target.
    return sorted({_identity(file): file for file in files}.values(), key=str)


def _identity(file: Path) -> object:
    try:
        status = file.stat()
    except OSError:
        return file  # reading it will say what is wrong
    return (status.st_dev, status.st_ino) if status.st_ino else file


def _from_list(listing: Path) -> list[Path]:
    """The files named one to a line: from the working folder, as LALPulsar reads them."""
    files = []
    for _, line in read_lines(listing, "list one SFT file on each line"):
        name = re.sub(r"^file://(localhost)?", "", line.strip())
        if name and name[0] not in "#%":
            if name.startswith("list:"):
                raise ValueError(f"{listing} names another list; name the SFT files themselves")
            files += _expand(name)
    if not files:
        raise ValueError(f"{listing} lists no SFT files; put one path on each of its lines")
    return files


def _walk(folder: Path, visited: set[Path]) -> Iterator[Path]:
    """Every *.sft under `folder`, through links too."""
    if (real := folder.resolve()) in visited:
        return
    visited.add(real)
    try:
        entries = list(os.scandir(folder))
    except OSError as error:
        raise ValueError(f"cannot read the folder {folder}: {error.strerror}") from error
    for entry in entries:
        if entry.is_symlink() and not os.path.exists(entry) and not entry.name.startswith("."):
            raise ValueError(f"{entry.path} is a link to nowhere; mend it, or name the files")
        if entry.is_dir():
            yield from _walk(Path(entry), visited)
        elif entry.name.lower().endswith(".sft") and not entry.name.startswith("."):
            yield Path(entry)
