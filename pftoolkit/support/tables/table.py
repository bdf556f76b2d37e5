"""A table from any source, whose columns are found by their roles and read in our units."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pftoolkit.support.checks import units
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.tables import cells
from pftoolkit.support.tables.cells import Heading

# Reads a cell of text in a special notation, or gives None if the cell is not in it.
Notation = Callable[[str], float | None]

_BLANK_TYPES = ("NoneType", "NAType", "NaTType", "MaskedConstant")


class Line(NamedTuple):
    """A line of a text file."""

    number: int
    text: str


class Column(NamedTuple):
    """`values` is a list of cells, or an array of some library's, which may have a unit."""

    heading: Heading | None
    values: Any

    @property
    def role(self) -> str | None:
        return self.heading.role if self.heading else None

    @property
    def own_unit(self) -> Any:
        """The unit that astropy or unyt keeps with the values, if any."""
        kinds = units.class_names(self.values)
        if kinds & {"Column", "Quantity"}:
            return getattr(self.values, "unit", None)
        return self.values.units if "unyt_array" in kinds else None

    @property
    def unit(self) -> str | None:
        """The name of its own unit, or else of its heading's."""
        if self.own_unit is not None:
            return str(self.own_unit)
        return self.heading.unit if self.heading else None

    @property
    def has_text(self) -> bool:
        """True if it must be read a cell at a time."""
        return isinstance(self.values, list) or _kind(self.values) in "OSTU"

    def cells(self) -> list[Any]:
        """Each with its unit. A missing one is empty text."""
        values = self.values
        if "DataArray" in units.class_names(values):
            values = values.data
        if self.own_unit is not None and not self.has_text:
            values = _unmasked(values)
            values = getattr(values, "quantity", values)
        elif not isinstance(values, list):
            values = values.tolist() if hasattr(values, "tolist") else values
        return [_tidied(cell) for cell in values]


@dataclass(frozen=True)
class Table:
    """Equally long columns.

    Attributes:
        name: the path or the argument, for messages.
        lines: for a file, the line that holds each row.
        preamble: for a file, the titles and comments above the rows.
    """

    name: str
    columns: Sequence[Column]
    n_rows: int
    lines: Sequence[Line] = ()
    preamble: Sequence[Line] = ()

    @property
    def has_headings(self) -> bool:
        return any(column.heading for column in self.columns)

    @property
    def roles(self) -> list[str | None]:
        return [column.role for column in self.columns]

    def first_of(self, *roles: str) -> str | None:
        """The first of these that some column has."""
        return next((role for role in roles if role in self.roles), None)

    def with_roles(self, roles: Sequence[str]) -> "Table":
        """The table of its first columns, which their places give these roles."""
        columns = [
            Column((column.heading or Heading(role))._replace(role=role), column.values)
            for column, role in zip(self.columns, roles, strict=False)
        ]
        return replace(self, columns=columns)

    def with_unit(self, role: str, unit: str) -> "Table":
        """The table in which a column's numbers are in `unit`, unless they have their own."""
        column = self.column(role)
        assert column.heading is not None
        changed = Column(column.heading._replace(unit=unit), column.values)
        return replace(self, columns=[changed if x is column else x for x in self.columns])

    def without_headings(self) -> "Table":
        return replace(self, columns=[Column(None, column.values) for column in self.columns])

    def column(self, role: str) -> Column:
        found = [column for column in self.columns if column.role == role]
        if not found:
            raise self.lacks(f"a column for {role}")
        if len(found) > 1:
            raise ValueError(f"{self.name} has two columns for {role}; keep one")
        return found[0]

    def rows(self) -> Iterator[list[Any]]:
        """Each row's cells, up to the last that is not empty."""
        for row in zip(*(column.cells() for column in self.columns), strict=True):
            filled = [place for place, cell in enumerate(row) if not is_blank(cell)]
            yield list(row[: max(filled, default=-1) + 1])

    def text(self, role: str) -> list[str]:
        return [str(cell) for cell in self.column(role).cells()]

    def detectors(self) -> list[list[str]]:
        """Those that each row names, as in "H1" or "H1+L1". A row that is for all names none."""

        def names_in(cell: str) -> list[str]:
            if re.fullmatch(r"([A-Z]\d[\s,;+&/]*)+", cell):
                return re.findall(r"[A-Z]\d", cell)
            return [] if cell.lower() in ("", "all", "both", "*") else [cell]

        return [names_in(cell) for cell in self.text("detector")]

    def numbers(
        self,
        role: str,
        unit: str,
        *,
        blank: float | None = None,
        notation: Notation | None = None,
        has_remark: bool = False,
    ) -> Array:
        """A column in our `unit`.

        Args:
            blank: the value of a cell that is empty, masked or NaN. Without it, such a cell is
                refused. With it, an infinite one is allowed too.
            notation: is tried first on each cell of text.
            has_remark: whether words may follow a number in its cell.
        """
        column = self.column(role)
        assert column.heading is not None
        name = f"the column {column.heading.text!r} of {self.name}"
        bare_size = _bare_size(name, column, unit)

        if column.has_text:
            values = np.empty(self.n_rows)
            for row, cell in enumerate(column.cells()):
                with self._blaming(row):
                    values[row] = _read(name, cell, unit, bare_size, notation, has_remark)
        else:
            values = bare_size * _real(name, units.plain(name, _unmasked(column.values), unit))

        if blank is not None:
            return np.where(np.isnan(values), blank, values)
        self.refuse(~np.isfinite(values), lambda row: f"{role} is missing, masked or not finite")
        return values

    # Errors

    def place(self, row: int) -> str:
        return f"line {self.lines[row].number}" if self.lines else f"row {row}"

    def error(self, row: int, cause: str) -> ValueError:
        return ValueError(f"{self.name}, {self.place(row)}: {cause}")

    def refuse(self, is_bad: Array, cause: Callable[[int], str]) -> None:
        """Raise the error of the first row that `is_bad`, if there is one."""
        if np.any(is_bad):
            row = int(np.argmax(is_bad))
            raise self.error(row, cause(row))

    def lacks(self, needed: str) -> ValueError:
        found = [column.heading.text for column in self.columns if column.heading]
        remedy = "rename them, or start a title with #" if self.lines else "rename them"
        return ValueError(f"{self.name} needs {needed}, and has the headings {found}; {remedy}")

    @contextmanager
    def _blaming(self, row: int) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise self.error(row, str(error)) from None


def is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and not cell


def _kind(values: Any) -> str:
    """NumPy's letter for the type of an array's entries, or "?" if it has none."""
    return getattr(getattr(values, "dtype", None), "kind", "?")


def _tidied(cell: Any) -> Any:
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if isinstance(cell, str):
        return cell.strip()
    is_nan = isinstance(cell, float) and np.isnan(cell)
    return "" if is_nan or type(cell).__name__ in _BLANK_TYPES else cell


def _unmasked(values: Any) -> Any:
    """Masked numbers become NaN, and keep their unit. Masked times are refused later."""
    if _kind(values) in "fiu" and units.is_masked(values):
        return values.astype(float).filled(np.nan)
    return values


def _bare_size(name: str, column: Column, unit: str) -> float:
    """The size of a number that has no unit of its own: the heading's unit, or else ours."""
    converts_itself = column.own_unit is not None and not column.has_text
    holds_times = "TimeBase" in units.class_names(column.values) or _kind(column.values) in "Mm"
    if not column.unit or converts_itself or holds_times:
        return 1.0
    try:
        return cells.size_of(column.unit, unit)
    except ValueError as error:
        raise ValueError(f"in {name}, {error}") from None


def _read(
    name: str, cell: Any, unit: str, bare_size: float, notation: Notation | None, has_remark: bool
) -> float:
    if is_blank(cell):
        return np.nan
    if isinstance(cell, str):
        special = notation(cell) if notation else None
        return cells.read_number(cell, unit, bare_size, has_remark) if special is None else special
    if isinstance(cell, int | float | np.integer | np.floating):
        return float(cell) * bare_size
    return _real(name, units.plain(name, cell, unit)).item()


def _real(name: str, values: Any) -> Array:
    try:
        if np.iscomplexobj(values):
            raise TypeError
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold real numbers") from None
