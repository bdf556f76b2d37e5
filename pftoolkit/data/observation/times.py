"""SFT start times and segments, from a table or a list."""

import re
from typing import Any

import numpy as np

from pftoolkit.support import checks
from pftoolkit.support.checks.units import GPS
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.tables.cells import OTHER, Vocabulary
from pftoolkit.support.tables.containers import read_table
from pftoolkit.support.tables.table import Table

TIME_TOLERANCE = 1e-6  # GPS times in float64 are good to 2e-7 s
_EARLIEST_PLAUSIBLE_GPS = 1e8  # 1983: tells a time from an index or a duration
_VOCABULARY = Vocabulary(
    {
        "start": "start starts begin beginning tstart t0 from on timestamp timestamps sftstart "
        "segstart segmentstart",
        "seconds": "seconds sec gps t tgps",
        "date": "time times utc date epoch epochs",
        "nanoseconds": "nanoseconds nanosec ns",
        "end": "end ends stop tend tstop t1 to off segend segmentend",
        "duration": "duration length dur",
    },
    unit="s",
)
_STARTS = ("start", "seconds", "date")
_USUAL_AFTER_START: tuple[list[str], ...] = ([], ["end"], ["end", "duration"])
# Titles with as many words as there are columns. Headings would all begin alike.
_SENTENCE = re.compile(r"[A-Z][a-z]+( [a-z]+| [-\d]+)+")
_NAME_OF_THE_UNIT = re.compile(r"[#% ]*GPS (seconds|times?)", re.IGNORECASE)


def timestamps_in(detector: str, value: Any, t_sft: float) -> Array:
    """One detector's SFT start times in GPS seconds, in the order given."""
    name = f"the {detector} timestamps"
    table = _table_of(name, value)
    if table is None:
        starts = np.atleast_1d(checks.gps(name, value))
        if starts.ndim > 1:
            raise ValueError(
                f"{name} must be a flat list, got shape {starts.shape}; "
                "for (start, end) pairs use Observation.from_segments"
            )
        return starts

    starts = _timestamps(table if table.has_headings else _as_timestamps(table), t_sft)
    spans = np.column_stack([starts, starts + t_sft])
    return _checked_spans(table, detector, spans, f"{t_sft:g} s SFT")[:, 0]


def segments_in(detector: str, value: Any) -> Array:
    """One detector's segments, as (start, end) rows in GPS seconds."""
    name = f"the {detector} segments"
    if hasattr(type(value), "active"):  # GWpy's DataQualityFlag
        if value.ifo not in (None, detector):
            checks.warn(
                f"{name} are the flag {value.name}, which is of another detector; "
                "check that each flag is under its own detector"
            )
        value = value.active
    table = _table_of(name, value)
    if table is not None:
        spans = _segments(table if table.has_headings else _as_segments(table))
        return _checked_spans(table, detector, spans, "segment")

    if isinstance(value, list):
        value = [tuple(x) if type(x).__name__.lower() == "segment" else x for x in value]
    pairs = np.atleast_2d(checks.gps(name, value))
    if pairs.shape[1:] != (2,) or np.any(pairs[:, 1] < pairs[:, 0]):
        raise ValueError(f"{name} must be (start, end) pairs with start <= end")
    return pairs


def _table_of(name: str, value: Any) -> Table | None:
    """A heading with too few names is set aside if it only confirms the usual order."""
    table = read_table(name, value, _VOCABULARY)
    if table is None:
        return None
    if not table.n_rows:
        raise ValueError(f"{table.name} holds no times; give one row per SFT or segment")
    if _has_title_for_heading(table):
        return table.without_headings()
    headings = [column.heading for column in table.columns if column.heading]
    if len(headings) in (0, len(table.columns)):
        return table
    roles = [heading.role for heading in headings if heading.role != OTHER]
    is_usual = bool(roles) and roles[0] in _STARTS and roles[1:] in _USUAL_AFTER_START
    if not is_usual or any(heading.unit not in (None, "s") for heading in headings):
        raise table.lacks(f"a heading for each of its {len(table.columns)} columns")
    return table.without_headings()


def _has_title_for_heading(table: Table) -> bool:
    """True for "Science mode" or "GPS seconds" above two columns."""
    if not table.has_headings or not table.preamble:
        return False
    text = table.preamble[-1].text.strip()
    is_sentence = _SENTENCE.fullmatch(text) is not None and not any(table.roles)
    return is_sentence or _NAME_OF_THE_UNIT.fullmatch(text) is not None


# Tables with headings


def _timestamps(table: Table, t_sft: float) -> Array:
    """Columns for the end or the duration may be there, if they are those of SFTs."""
    if table.first_of("end", "duration"):
        start, end = _segments(table).T
        table.refuse(
            np.abs(end - start - t_sft) > 1,
            lambda row: f"this is a segment and no {t_sft:g} s SFT; use Observation.from_segments",
        )
    seconds = _starts(table)
    if "nanoseconds" not in table.roles:
        return seconds

    nanoseconds = table.numbers("nanoseconds", "")
    is_segment_end = (seconds < nanoseconds) & (nanoseconds < seconds + 1e7)
    table.refuse(
        is_segment_end | (nanoseconds < 0) | (nanoseconds >= 1e9) | (nanoseconds % 1 != 0),
        lambda row: (
            f"{nanoseconds[row]:.12g} does not look like nanoseconds; for a segment list use "
            "Observation.from_segments, and for a fraction of a second a decimal point"
        ),
    )
    return seconds + nanoseconds / 1e9


def _starts(table: Table) -> Array:
    role = table.first_of(*_STARTS)
    if role is None:
        raise table.lacks("a column named start")
    starts = table.numbers(role, GPS)
    table.refuse(starts < 0, lambda row: f"the GPS time {starts[row]:g} is negative")
    return checks.warn_of_day_numbers(f"{table.name}: start", starts)


def _segments(table: Table) -> Array:
    if not table.first_of("end", "duration"):
        raise table.lacks("the columns start, and end or duration")
    start = _starts(table)
    if "end" in table.roles:
        end = table.numbers("end", GPS)
    else:
        end = start + table.numbers("duration", "s")
    table.refuse(
        end < start,
        lambda row: (
            f"the segment runs from {start[row]:.12g} to {end[row]:.12g}; "
            "give GPS start, then GPS end"
        ),
    )
    if "end" in table.roles and "duration" in table.roles:
        duration = table.numbers("duration", "s")
        # A duration in hours or days is often rounded.
        is_in_seconds = table.column("duration").unit in (None, "s")
        table.refuse(
            (np.abs(duration - (end - start)) > 1) & is_in_seconds,
            lambda row: (
                f"the duration {duration[row]:.12g} is not end - start = "
                f"{end[row] - start[row]:.12g}"
            ),
        )
    return np.column_stack([start, end])


def _checked_spans(table: Table, detector: str, spans: Array, what: str) -> Array:
    """Those (start, end) rows that are the detector's. They must not overlap."""
    rows = np.arange(table.n_rows)
    if "detector" in table.roles:
        rows = np.flatnonzero([not names or detector in names for names in table.detectors()])
        if not rows.size:
            raise ValueError(
                f"the column of detectors in {table.name} has no row for {detector}; "
                "check the name, or leave that detector out"
            )

    order = rows[np.argsort(spans[rows, 0], kind="stable")]
    clashes = np.flatnonzero(spans[order[1:], 0] < spans[order[:-1], 1] - TIME_TOLERANCE)
    if clashes.size:
        earlier, later = order[clashes[0] :][:2]
        cause = f"this {what} overlaps the one on {table.place(earlier)}; remove one"
        raise table.error(later, cause)
    first, last = spans[order[[0, -1]], 0]
    if first < 1e6 and last >= _EARLIEST_PLAUSIBLE_GPS:
        raise table.error(order[0], f"{first:.12g} is not a GPS time like the others; mend it")
    return spans[rows]


# Tables without headings


def _all_numbers(table: Table) -> Array:
    """Along (row, column). Damage is the likelier cause of a short row, so it is sought first."""
    places = [f"column {place + 1}" for place in range(len(table.columns))]
    numbered = table.with_roles(places)
    values = np.column_stack([numbered.numbers(place, GPS, blank=np.nan) for place in places])
    widths = np.sum(~np.isnan(values), axis=1)
    table.refuse(
        widths != widths[0],
        lambda row: f"found {widths[row]} columns where earlier lines have {widths[0]}",
    )
    return values


def _as_timestamps(table: Table) -> Table:
    """The columns are `seconds [nanoseconds]`."""
    values = _all_numbers(table)
    if values.shape[1] > 2:
        raise table.error(
            0,
            f"found {values.shape[1]} columns, but a timestamp is 'seconds' or 'seconds "
            "nanoseconds'; for a segment list use Observation.from_segments",
        )
    for row, line in enumerate(table.lines):
        if values[row, 1:].any() and re.match(r"\d+,\d{1,8}\b", line.text):
            raise table.error(
                row,
                f"{line.text.strip()!r} could hold a decimal comma or nanoseconds; use a decimal "
                "point, or a space before the nanoseconds",
            )
    last = values[:, -1]
    table.refuse(
        (values[:, 0] < 1e6) & (last >= _EARLIEST_PLAUSIBLE_GPS) & (last % 1000 != 0),
        lambda row: "this looks like an index and a time; name the columns 'index start'",
    )
    return table.with_roles(["seconds", "nanoseconds"])


def _as_segments(table: Table) -> Table:
    """The columns are `[index] start end [duration]`, or LALPulsar's `start end hours count`."""
    values = _all_numbers(table)
    n_columns = values.shape[1]
    first = values[0]
    if not 2 <= n_columns <= 4:
        raise table.error(
            0,
            f"found {n_columns} column(s), but a segment is '[index] start end [duration]'; "
            "for SFT start times use Observation.from_timestamps",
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
    roles = ["index", "start", "end"] if has_index else ["start", "end"]
    has_duration = n_columns == len(roles) + 1
    return table.with_roles([*roles, "duration"] if has_duration else roles)
