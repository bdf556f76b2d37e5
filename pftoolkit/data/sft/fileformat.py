"""The binary SFT format, versions 2 and 3 (LIGO-T040164): headers and checksums.

A file is a run of blocks: a 48-byte header, a comment, then float32 pairs.
"""

import itertools
import math
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.jit import kernel
from pftoolkit.support.tables.decoding import format_name

_LAYOUTS = {order: struct.Struct(f"{order}diidiiQ2sHi") for order in "<>"}
HEADER_BYTES = 48
_FAULTS = {
    1: "its comment does not end with a null character",
    2: "its comment has text after a null character",
}
_TIME_BYTES = slice(8, 16)
_CHECKSUM_BYTES = slice(32, 40)
_LAYOUT_BYTES = np.r_[0:8, 16:32, 40:48]
CRC_START = np.uint64(2**64 - 1)
_CRC_POLYNOMIAL = np.uint64(0xD800000000000000)  # x^64 + x^4 + x^3 + x + 1, bits reversed


class Header(NamedTuple):
    version: float
    gps_seconds: int
    gps_nanoseconds: int
    t_sft: float
    first_bin: int
    n_bins: int
    checksum: int
    detector: bytes
    window_code: int  # padding in version 2
    comment_bytes: int

    @property
    def start(self) -> float:
        return self.gps_seconds + self.gps_nanoseconds / 1e9

    @property
    def block_bytes(self) -> int:
        return HEADER_BYTES + self.comment_bytes + 8 * self.n_bins

    def pack(self) -> bytes:
        return _LAYOUTS["<"].pack(*self)


def parse_header(raw: bytes, bytes_left: int) -> tuple[Header, str]:
    """Return a valid header and its byte order, or raise ValueError with the cause."""
    if raw[:1] not in b"\0@" and (name := format_name(raw)):  # a version starts with one of these
        remedy = "; make SFTs with sfts_from_strain" if name in ("HDF5", "GWF frame") else ""
        raise ValueError(f"it is in the {name} format, not an SFT file{remedy}")
    if len(raw) < HEADER_BYTES:
        raise ValueError(
            f"it is truncated: {len(raw)} bytes remain for a {HEADER_BYTES}-byte header"
        )
    for order, layout in _LAYOUTS.items():
        header = Header(*layout.unpack(raw))
        if header.version in (2, 3):
            _check_fields(header, bytes_left)
            return header, order
    raise ValueError("it does not begin with SFT version 2 or 3, so it is not such an SFT file")


def _check_fields(header: Header, bytes_left: int) -> None:
    """Refuse a header whose values the format forbids, or that promises more than the file has."""
    if header.gps_seconds < 0:
        raise ValueError(f"its GPS time {header.gps_seconds} is negative")
    if not 0 <= header.gps_nanoseconds < 10**9:
        raise ValueError(f"its GPS nanoseconds {header.gps_nanoseconds} are outside 0 to 999999999")
    if not 0 < header.t_sft < math.inf:
        raise ValueError(f"its time base T_SFT = {header.t_sft:g} s is not a positive number")
    if header.first_bin < 0:
        raise ValueError(f"its first frequency index {header.first_bin} is negative")
    if header.n_bins <= 0:
        raise ValueError(f"its number of samples {header.n_bins} is not positive")
    if header.comment_bytes < 0 or header.comment_bytes % 8:
        raise ValueError(f"its comment length {header.comment_bytes} is not a multiple of 8 from 0")
    if header.block_bytes > bytes_left:
        raise ValueError(
            f"it is truncated or its sizes are wrong: the header promises {header.block_bytes} "
            f"bytes and {bytes_left} remain"
        )


def similar_starts(headers: Array, order: str) -> Array:
    """The start times of the leading rows of bytes that validly follow the first, in its layout."""
    seconds, nanoseconds = headers[:, _TIME_BYTES].view(f"{order}i4").T
    starts = seconds + nanoseconds / 1e9
    follows = (headers[1:, _LAYOUT_BYTES] == headers[0, _LAYOUT_BYTES]).all(axis=1)
    follows &= (np.diff(starts) > 0) & (nanoseconds[1:] >= 0) & (nanoseconds[1:] < 10**9)
    return starts[: 1 + np.append(follows, False).argmin()]


def _crc_tables() -> Array:
    """Row k holds the CRC of each byte followed by k zero bytes."""
    tables = np.empty((8, 256), dtype=np.uint64)
    value = np.arange(256, dtype=np.uint64)
    for row in tables:
        for _ in range(8):
            value = (value >> 1) ^ (value & 1) * _CRC_POLYNOMIAL
        row[:] = value
    return tables


_CRC_TABLES = _crc_tables()


@kernel
def extend_crc(crc: np.uint64, words: Array) -> np.uint64:
    """Extend a CRC-64 by little-endian words; every part of a block is a whole number of them."""
    for word in words:
        mixed = crc ^ word
        crc = np.uint64(0)
        for k in range(8):
            crc ^= _CRC_TABLES[7 - k, (mixed >> np.uint64(8 * k)) & np.uint64(255)]
    return crc


@kernel
def inspect(piece: Array, head: int, big_endian: bool, state: Array) -> None:
    """Check a piece of each block, given as rows of bytes of which `head` precede the data.

    `state` has a row per block, from zeros: flags for `_FAULTS`, the CRC so far, the recorded one.
    """
    for row in range(piece.shape[0]):
        block = piece[row]
        faults = 0
        if head:
            state[row, 1] = CRC_START
            for i in range(8):  # the checksum was computed with zeros in its place
                state[row, 2] |= np.uint64(block[32 + i]) << np.uint64(
                    8 * (7 - i if big_endian else i)
                )
                block[32 + i] = 0
            faults |= head > HEADER_BYTES and block[head - 1] != 0
            for i in range(HEADER_BYTES + 1, head):
                faults |= 2 * (block[i - 1] == 0 and block[i] != 0)
        state[row, 1] = extend_crc(state[row, 1], block.view(np.uint64))
        state[row, 0] |= np.uint64(faults)


# Walking one SFT file. Blocks of the same layout are taken together, a buffer at a time.

_BUFFER_BYTES = 2**18
# The system reads this much at a time, so skipping less saves nothing.
_PAGE_BYTES = 4096
# The most blocks in a file's first run, and the factor by which each further run may be longer.
_FIRST_RUN = 256
_RUN_GROWTH = 4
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
    starts: Array
    bins: range
    checksum: int  # the sum of the blocks' own, which identifies their content

    @property
    def detector(self) -> str:
        return self.header.detector.decode("latin-1")

    @property
    def window_code(self) -> int:
        return self.header.window_code if self.header.version == 3 else 0


def refusal(path: Path, number: int, cause: object) -> ValueError:
    return ValueError(f"{path}, SFT {number}: {cause}. Copy the file again or leave it out")


def scan(path: Path) -> Iterator[Run]:
    """Check every header of a file, and yield its runs."""
    with opened(path) as file:
        size = os.fstat(file.fileno()).st_size
        offset = 0
        number = 1
        run = None
        while run is None or offset < size:
            file.seek(offset)
            try:
                header, order = parse_header(file.read(HEADER_BYTES), size - offset)
                if run is not None:
                    _check_succession(run, header)
            except ValueError as cause:
                raise refusal(path, number, cause) from None

            # A comment of another length ends a run, and the headers read beyond it are wasted.
            n_tried = _FIRST_RUN if run is None else _RUN_GROWTH * len(run.starts)
            blocks = range(min(n_tried, (size - offset) // header.block_bytes))
            starts, checksum = np.array([header.start]), header.checksum
            if len(blocks) > 1:
                headers = _read(file, offset, header.block_bytes, blocks, range(HEADER_BYTES))
                starts = similar_starts(headers, order)
                checksum = int(headers[: len(starts), _CHECKSUM_BYTES].view(f"{order}u8").sum())
            bins = range(header.first_bin, header.first_bin + header.n_bins)
            run = Run(path, number, offset, header, order, starts, bins, checksum)
            yield run
            offset = offset + len(starts) * header.block_bytes
            number = number + len(starts)


def opened(path: Path) -> BinaryIO:
    try:
        return path.open("rb", buffering=0)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from error


def _read(file: BinaryIO, offset: int, block_bytes: int, blocks: range, wanted: range) -> Array:
    """The `wanted` bytes of some of the blocks that follow `offset`, with a row for each."""

    def fill(target: Array, position: int) -> None:
        file.seek(position)
        if file.readinto(target) != target.size:  # type: ignore[attr-defined]
            raise ValueError(
                f"{file.name} became shorter while it was being read; "
                "wait until it is written, and read it again"
            )

    if block_bytes - len(wanted) < _PAGE_BYTES and len(wanted) > HEADER_BYTES:
        whole = np.empty((len(blocks), block_bytes), dtype=np.uint8)
        fill(whole, offset + blocks.start * block_bytes)
        return np.ascontiguousarray(whole[:, wanted.start : wanted.stop])
    rows = np.empty((len(blocks), len(wanted)), dtype=np.uint8)
    for row, block in zip(rows, blocks, strict=True):
        fill(row, offset + block * block_bytes + wanted.start)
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
    """Fill `strain` (SFT, bin) with the run's `wanted` bins. Only `verify` reads the rest."""
    head = HEADER_BYTES + run.header.comment_bytes
    first_byte = head + 8 * (wanted.start - run.bins.start)
    wanted_bytes = range(first_byte, first_byte + 8 * len(wanted))
    bytes_by_block = run.header.block_bytes if verify else len(wanted_bytes) + _PAGE_BYTES
    n_at_once = max(_BUFFER_BYTES // bytes_by_block, 1)
    for first in range(0, len(run.starts), n_at_once):
        blocks = range(first, min(first + n_at_once, len(run.starts)))
        if verify:
            data = _verified(file, run, blocks, wanted_bytes)
        else:
            data = _read(file, run.offset, run.header.block_bytes, blocks, wanted_bytes)
        values = data.view(f"{run.byte_order}c8")
        if not np.isfinite(data.view(f"{run.byte_order}f4")).all():
            number = run.number + first + int(np.isfinite(values).all(axis=1).argmin())
            raise refusal(run.path, number, "its data hold NaN or infinity")
        strain[first : blocks.stop] = values

    name = run.header.detector
    if not (name[:1].isupper() and name[1:].isdigit()):
        raise refusal(run.path, run.number, f"its detector {name!r} is not a letter and a digit")


def _verified(file: BinaryIO, run: Run, blocks: range, wanted: range) -> Array:
    """Check the comments and checksums of these blocks, and return the `wanted` bytes of each."""
    size = run.header.block_bytes
    head = HEADER_BYTES + run.header.comment_bytes
    state = np.zeros((len(blocks), 3), dtype=np.uint64)
    kept = []
    for begin, end in itertools.pairwise(
        [0, *range(head + _BUFFER_BYTES, size, _BUFFER_BYTES), size]
    ):
        piece = _read(file, run.offset, size, blocks, range(begin, end))
        inspect(piece, 0 if begin else head, run.byte_order == ">", state)
        kept.append(piece[:, max(wanted.start - begin, 0) : max(wanted.stop - begin, 0)].copy())

    numbered = enumerate(state.tolist(), start=run.number + blocks.start)
    for number, (faults, computed, recorded) in numbered:
        if faults:
            raise refusal(run.path, number, _FAULTS[faults & -faults])
        if computed != recorded:
            raise refusal(run.path, number, "its CRC-64 checksum does not match, so it is corrupt")
    return kept[0] if len(kept) == 1 else np.hstack(kept)
