"""Walking one SFT file. Blocks of the same layout are taken together, a buffer at a time."""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from pftoolkit.data.sft import fileformat
from pftoolkit.data.sft.fileformat import HEADER_BYTES, Header
from pftoolkit.support.numerics.arrays import Array

_BUFFER_BYTES = 2**18
_CONSTANT_IN_A_FILE = {
    "version": "version",
    "t_sft": "time base T_SFT",
    "first_bin": "first frequency index",
    "n_bins": "number of samples",
    "detector": "detector",
}


class Run(NamedTuple):
    """Consecutive blocks whose headers differ in time and checksum alone."""

    path: Path
    number: int  # of the first SFT in its file, from 1
    offset: int
    header: Header
    byte_order: str
    starts: list[float]
    bins: range

    @property
    def detector(self) -> str:
        return self.header.detector.decode("latin-1")

    @property
    def window_code(self) -> int:
        return self.header.window_code if self.header.version == 3 else 0


def refusal(path: Path, number: int, cause: object) -> ValueError:
    return ValueError(f"{path}, SFT {number}: {cause}. Copy the file again or leave it out")


def scan(path: Path) -> Iterator[Run]:
    """Check every header of a file, and yield runs that each fit in the buffer or are one block."""
    try:
        file = path.open("rb", buffering=0)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from error
    with file:
        size = os.fstat(file.fileno()).st_size
        offset = 0
        number = 1
        run = None
        while run is None or offset < size:
            file.seek(offset)
            try:
                header, order = fileformat.parse_header(file.read(HEADER_BYTES), size - offset)
                if run is not None:
                    _check_succession(run, header)
            except ValueError as cause:
                raise refusal(path, number, cause) from None
            count = min(_BUFFER_BYTES, size - offset) // header.block_bytes
            starts = [header.start]
            if count > 1:
                starts = fileformat.similar_starts(
                    _read(file, offset, count, header.block_bytes), order
                )
            bins = range(header.first_bin, header.first_bin + header.n_bins)
            run = Run(path, number, offset, header, order, starts, bins)
            yield run
            offset = offset + len(starts) * header.block_bytes
            number = number + len(starts)


def _read(file: BinaryIO, offset: int, n_rows: int, row_bytes: int) -> Array:
    rows = np.empty((n_rows, row_bytes), dtype=np.uint8)
    file.seek(offset)
    if file.readinto(rows) != rows.size:  # type: ignore[attr-defined]
        raise ValueError(
            f"{file.name} became shorter while it was being read; "
            "wait until it is written, and read it again"
        )
    return rows


def _check_succession(previous: Run, header: Header) -> None:
    for field, meaning in _CONSTANT_IN_A_FILE.items():
        if (before := getattr(previous.header, field)) != (now := getattr(header, field)):
            raise ValueError(f"its {meaning} changes from {before!r} to {now!r} within the file")
    if header.start <= previous.starts[-1]:
        raise ValueError(
            f"its GPS time {header.start:.12g} is not after the previous "
            f"{previous.starts[-1]:.12g}; times in a file must increase, with no duplicates"
        )


def read_run(file: BinaryIO, run: Run, wanted: range, verify: bool, strain: Array) -> None:
    """Check the run's blocks, and fill `strain` (SFT, bin) with their `wanted` bins."""
    count = len(run.starts)
    size = run.header.block_bytes
    head = HEADER_BYTES + run.header.comment_bytes
    state = np.zeros((count, 3), dtype=np.uint64)
    # Only a run of one block can need more than one piece.
    for begin, end in itertools.pairwise(
        [0, *range(head + _BUFFER_BYTES, size, _BUFFER_BYTES), size]
    ):
        skip = 0 if begin else head
        first = run.bins.start + (begin + skip - head) // 8
        low = max(first, wanted.start)
        high = min(run.bins.start + (end - head) // 8, wanted.stop)
        if begin and not verify and low >= high:
            continue
        piece = _read(file, run.offset + begin, count, end - begin)
        fileformat.inspect(piece, skip, run.byte_order == ">", verify, state)
        if low < high:
            values = piece[:, skip:].view(f"{run.byte_order}c8")
            strain[:, low - wanted.start : high - wanted.start] = values[
                :, low - first : high - first
            ]

    for number, (faults, computed, recorded) in enumerate(state.tolist(), start=run.number):
        if faults:
            raise refusal(run.path, number, fileformat.FAULTS[faults & -faults])
        if verify and computed != recorded:
            raise refusal(run.path, number, "its CRC-64 checksum does not match, so it is corrupt")
    name = run.header.detector
    if not (name[:1].isupper() and name[1:].isdigit()):
        raise refusal(run.path, run.number, f"its detector {name!r} is not a letter and a digit")
