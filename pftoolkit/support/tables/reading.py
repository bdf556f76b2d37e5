"""Whatever a user passes as a table, as a `Table`."""

import os
from pathlib import Path
from typing import Any

from pftoolkit.support.checks import units
from pftoolkit.support.tables.cells import Vocabulary
from pftoolkit.support.tables.containers import table_in
from pftoolkit.support.tables.table import Table
from pftoolkit.support.tables.textfile import table_in_file


def read_table(name: str, value: Any, vocabulary: Vocabulary) -> Table | None:
    """The table in a file or in another library's object, or None if `value` is neither."""
    is_path = isinstance(value, str) and not units.is_date(value)
    if is_path or isinstance(value, os.PathLike):
        return table_in_file(Path(value).expanduser(), vocabulary)
    return table_in(name, value, vocabulary)
