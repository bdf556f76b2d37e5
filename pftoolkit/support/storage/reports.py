"""A report: tables as text, in a folder that never mixes the files of two runs."""

import csv
import io
import uuid
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pftoolkit.support import checks


@contextmanager
def replacing_together(folder: Path, names: Collection[str]) -> Iterator[Path]:
    """Yield a subfolder to write to. If the block succeeds, its files move up into `folder`.

    `names` are all the files that a run can write. Those of an earlier run then go, whether or not
    this run wrote one of that name. If the block fails, they stay, and so does the subfolder.
    """
    for name in names:
        if (folder / name).is_dir():
            raise ValueError(f"{folder / name} is a folder, where a result's file must go")
    unfinished = folder / f"unfinished-{uuid.uuid4().hex[:8]}"
    unfinished.mkdir(parents=True)
    try:
        yield unfinished
    except BaseException:
        _keep_unless_empty(unfinished)
        raise

    # All old files go first, so that a crash in between leaves files of one run only.
    for name in names:
        (folder / name).unlink(missing_ok=True)
    for path in sorted(unfinished.iterdir()):
        path.replace(folder / path.name)
    unfinished.rmdir()


def _keep_unless_empty(unfinished: Path) -> None:
    if not any(unfinished.iterdir()):
        unfinished.rmdir()
        return
    checks.warn(
        f"the run did not finish. What it has written is in {unfinished}, and any results in "
        f"{unfinished.parent} itself are of an earlier run"
    )


# Rows of text as CSV or Markdown.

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
