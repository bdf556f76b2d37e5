"""Timestamp files and segment lists."""

import re

import numpy as np

from pftoolkit.numerics.arrays import Array
from pftoolkit.observation.textfiles import Row, read_table
from pftoolkit.storage.atomic import PathLike

_EARLIEST_PLAUSIBLE_GPS = 1e8  # 1983: tells a time from an index or a duration
_OTHER_FORMATS = "load it yourself, with GWpy for example, and pass the times, segments or flag"


def _read(path: PathLike, wanted: tuple[str, ...]) -> tuple[list[Row], dict[str, int]]:
    """The rows, and where the heading puts each of the `wanted` columns that it names."""
    table = read_table(path, _OTHER_FORMATS)
    if not table.rows:
        raise ValueError(f"{path} holds no times; give one row per SFT or segment")
    n_columns = len(table.rows[0].fields)
    roles = table.roles if len(table.roles) == n_columns else []
    named = {role: roles.index(role) for role in wanted if roles.count(role) == 1}
    for row in table.rows:
        if len(row.fields) != n_columns:
            for column in range(len(row.fields) * (not named)):  # damage is the likelier cause
                row.number(column)
            raise row.error(f"found {len(row.fields)} columns where earlier lines have {n_columns}")
    return table.rows, named


def _numbers(rows: list[Row]) -> Array:
    return np.array([[row.number(i) for i in range(len(row.fields))] for row in rows])


def _check_spans(rows: list[Row], spans: Array, what: str) -> None:
    order = np.argsort(spans[:, 0], kind="stable")
    clashes = np.flatnonzero(spans[order[1:], 0] < spans[order[:-1], 1] - 1e-6)
    if clashes.size:
        earlier, later = (rows[i] for i in order[clashes[0] :][:2])
        raise later.error(f"this {what} overlaps the one on line {earlier.line}; remove one")
    first, last = spans[order[[0, -1]], 0]
    if first < 1e6 and last >= _EARLIEST_PLAUSIBLE_GPS:
        raise rows[order[0]].error(
            f"{first:.12g} is not a GPS time like the others; mend it, or start the line with #"
        )


def _timestamp(row: Row, seconds: float, nanoseconds: float = 0.0) -> float:
    if seconds < 0:
        raise row.error(f"the GPS time {seconds:g} is negative")
    is_segment_end = 0 < nanoseconds - seconds < 1e7
    if nanoseconds and (is_segment_end or not 0 <= nanoseconds < 1e9 or nanoseconds % 1):
        raise row.error(
            f"{nanoseconds:.12g} does not look like nanoseconds; for a segment list use "
            "Observation.from_segments, and for a fraction of a second a decimal point"
        )
    return seconds + nanoseconds / 1e9


def _unnamed_timestamp(row: Row) -> float:
    values = _numbers([row])[0].tolist()
    if len(values) > 2:
        raise row.error(
            f"found {len(values)} columns, but a timestamp is 'seconds' or 'seconds "
            "nanoseconds'; for a segment list use Observation.from_segments"
        )
    if any(values[1:]) and re.match(r"\s*\d+,\d{1,8}\b", row.text):
        raise row.error(
            f"{row.text.strip()!r} could hold a decimal comma or nanoseconds; use a decimal "
            "point, or a space before the nanoseconds"
        )
    if values[0] < 1e6 and max(values) >= _EARLIEST_PLAUSIBLE_GPS and max(values) % 1000:
        raise row.error("this looks like an index and a time; name the columns 'index start'")
    return _timestamp(row, *values)


def read_timestamps(path: PathLike, t_sft: float) -> Array:
    """SFT start times, in the file's order."""
    rows, named = _read(path, ("start", "seconds", "nanoseconds", "end", "duration", "index"))
    if named.keys() & {"end", "duration"}:
        raise rows[0].error("these columns are named as segments; use Observation.from_segments")
    seconds = named.get("start", named.get("seconds"))
    if seconds is not None and named.keys() & {"nanoseconds", "index"}:
        used = [seconds, *([named["nanoseconds"]] if "nanoseconds" in named else [])]
        starts = np.array([_timestamp(row, *map(row.number, used)) for row in rows])
    else:
        starts = np.array([_unnamed_timestamp(row) for row in rows])
    _check_spans(rows, np.column_stack([starts, starts + t_sft]), f"{t_sft:g} s SFT")
    return starts


def _segment_layout(rows: list[Row]) -> dict[str, int]:
    """The columns of `[index] start end [duration]`, or of LALPulsar's `start end hours count`."""
    values = _numbers(rows)
    n_columns = values.shape[1]
    first = values[0]
    if not 2 <= n_columns <= 4:
        raise rows[0].error(
            f"found {n_columns} column(s), but a segment is '[index] start end [duration]'; "
            "for SFT start times use Observation.from_timestamps"
        )
    if n_columns == 2 or first[0] >= _EARLIEST_PLAUSIBLE_GPS:
        has_index = False
    elif min(first[1:3]) >= _EARLIEST_PLAUSIBLE_GPS:
        has_index = True
    elif n_columns == 4:  # times this small could be indices, so the arithmetic decides
        has_index = abs(first[2] - (first[1] - first[0]) / 3600) > 0.01
    else:
        is_counted = first[0] in (0, 1) and np.all(np.diff(values[:, 0]) == 1)
        has_index = bool(is_counted and abs(first[2] - (first[1] - first[0])) > 1)
    names = ["index"] * int(has_index) + ["start", "end"]
    names += ["duration"] * (n_columns == len(names) + 1)
    return {name: column for column, name in enumerate(names)}


def _segment(row: Row, layout: dict[str, int]) -> tuple[float, float]:
    value = {name: row.number(column) for name, column in layout.items()}
    start = value["start"]
    end = value["end"] if "end" in value else start + value["duration"]
    if start < 0 or end < start:
        raise row.error(
            f"the segment runs from {start:.12g} to {end:.12g}; give GPS start, then GPS end"
        )
    if abs(value.get("duration", end - start) - (end - start)) > 1:
        raise row.error(
            f"the duration {value['duration']:.12g} is not end - start = {end - start:.12g}"
        )
    return start, end


def read_segments(path: PathLike) -> Array:
    """(start, end) pairs."""
    rows, layout = _read(path, ("start", "end", "duration"))
    if "start" not in layout or len(layout) < 2:
        layout = _segment_layout(rows)
    segments = np.array([_segment(row, layout) for row in rows])
    _check_spans(rows, segments, "segment")
    return segments
