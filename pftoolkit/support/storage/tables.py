"""Rows of text as CSV or Markdown."""

import csv
import io
from collections.abc import Mapping, Sequence
from typing import Any

Rows = Sequence[Mapping[str, Any]]


def as_csv(rows: Rows, headings: Sequence[str] | None = None) -> str:
    """The `headings` are by default the first row's keys, so a table with no rows needs them."""
    text = io.StringIO()
    writer = csv.DictWriter(text, headings or list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def as_markdown(rows: Rows) -> str:
    """A table with aligned columns, so that it also reads well in a terminal."""
    cells = [list(rows[0]), *([str(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in cells)
