"""Whatever a user passes as a table, as a `Table`: a file, or what another library holds."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.support.checks import units
from pftoolkit.support.tables.cells import OTHER, Vocabulary
from pftoolkit.support.tables.table import Column, Table
from pftoolkit.support.tables.textfile import table_in_file


def read_table(name: str, value: Any, vocabulary: Vocabulary) -> Table | None:
    """The table in a file or in another library's object, or None if `value` is neither."""
    is_path = isinstance(value, str) and not units.is_date(value)
    if is_path or isinstance(value, os.PathLike):
        return table_in_file(Path(value).expanduser(), vocabulary)
    return table_in(name, value, vocabulary)


# Tables that other libraries hold: DataFrames, astropy's Tables, Datasets, dicts and rows.

# What pandas, astropy and NumPy call columns that have no names.
_PLACEHOLDER = re.compile(r"(col|f)?\d")
# What pandas calls its own index, when it reads back a file that it wrote.
_WRITTEN_INDEX = "Unnamed: 0"

_Labelled = list[tuple[Any, Any]]


def table_in(name: str, value: Any, vocabulary: Vocabulary) -> Table | None:
    """None if `value` has no named columns, as a list of numbers or a plain array has not."""
    labelled = _columns_of(name, value, vocabulary)
    if labelled is None:
        return None
    labelled = [(label, values) for label, values in labelled if label != _WRITTEN_INDEX]

    labels = [str(label) for label, _ in labelled]
    if all(map(_PLACEHOLDER.fullmatch, labels)) and labels != ["f0"]:  # that is a frequency
        columns = [Column(None, values) for _, values in labelled]
    else:
        columns = [Column(vocabulary.heading(label), values) for label, values in labelled]
    return _equally_long(name, columns)


def _columns_of(name: str, value: Any, vocabulary: Vocabulary) -> _Labelled | None:
    kinds = units.class_names(value)
    if isinstance(value, xr.Dataset):
        return _columns_of_dataset(name, value, vocabulary)
    if isinstance(value, Mapping):
        return list(value.items())
    if "DataFrame" in kinds and hasattr(value, "index"):
        levels = [level for level in value.index.names if level not in (None, *value.columns)]
        return [*((x, value.index.get_level_values(x)) for x in levels), *value.items()]
    if "Series" in kinds and vocabulary.heading(value.name).role not in (None, OTHER):
        return [(value.name, value)]
    if (row := _cells_of_row(value)) is not None:
        return [(label, [cell]) for label, cell in row.items()]
    if names := getattr(value, "colnames", None) or _field_names(value):
        return [(label, value[label]) for label in names]
    if "DataFrame" in kinds:  # as polars has it
        return [(label, value[label].to_numpy()) for label in value.columns]

    if isinstance(value, list | tuple) and value and _cells_of_row(value[0]) is not None:
        rows = [_cells_of_row(item) or {} for item in value]
        if all(row.keys() == rows[0].keys() for row in rows):
            return [(label, [row[label] for row in rows]) for label in rows[0]]
    return None


def _field_names(value: Any) -> tuple[str, ...]:
    return getattr(getattr(value, "dtype", None), "names", None) or ()


def _cells_of_row(value: Any) -> dict[Any, Any] | None:
    """The cells of one row by their labels, each with its unit; or None if `value` is no row."""
    kinds = units.class_names(value)
    if "Row" in kinds and hasattr(value, "table"):  # astropy keeps the units in the table
        row = value.table[value.index : value.index + 1]
        return {label: Column(None, row[label]).cells()[0] for label in row.colnames}
    if isinstance(value, np.void):
        return {label: value[label] for label in _field_names(value)}
    if "Series" in kinds and hasattr(value, "index") and len(value):
        is_row = all(isinstance(label, str) for label in value.index)
        return dict(value.items()) if is_row else None
    if isinstance(value, dict) and all(_length(cell) is None for cell in value.values()):
        return value
    return value._asdict() if hasattr(value, "_asdict") else None


def _columns_of_dataset(name: str, dataset: xr.Dataset, vocabulary: Vocabulary) -> _Labelled:
    """Scalars are repeated for each row. Variables that no reader needs may have any shape."""
    needed = [x for x in dataset.variables if vocabulary.heading(x).role not in (None, OTHER)]
    # A result's dimension `detector` belongs to its SNRs, and is not a column.
    if len(needed) > 1 and "detector" in dataset.dims:
        needed = [label for label in needed if label != "detector"]
        dataset = dataset.drop_vars("detector", errors="ignore")
    sizes = {dim: size for label in needed for dim, size in dataset[label].sizes.items()}
    if len(sizes) > 1:
        raise ValueError(f"{name} must lie along one dimension, got {sizes}")

    def column(label: Any) -> xr.DataArray:
        return xr.DataArray(dataset.variables[label].set_dims(sizes or {"row": 1}), name=label)

    return [(label, column(label) if label in needed else None) for label in dataset.variables]


def _length(values: Any) -> int | None:
    """None for a single value."""
    if isinstance(values, list | tuple | range):
        return len(values)
    shape = getattr(values, "shape", ())
    return shape[0] if shape else None


def _equally_long(name: str, columns: list[Column]) -> Table:
    """A dict may give one value for a whole column. Columns that no reader needs are not judged."""
    needed = [x for x in columns if x.heading is None or x.role not in (None, OTHER)] or columns
    lengths = {_length(column.values) for column in needed} - {None}
    if len(lengths) > 1 or any(getattr(column.values, "ndim", 1) > 1 for column in needed):
        raise ValueError(f"the columns of {name} must be flat and equally long")
    n_rows = lengths.pop() if lengths else 1
    assert n_rows is not None

    def filled(values: Any) -> Any:
        if _length(values) is None:
            return [values] * n_rows
        return list(values) if isinstance(values, tuple | range) else values

    return Table(name, [Column(x.heading, filled(x.values)) for x in columns], n_rows)
