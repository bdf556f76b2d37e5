"""Sky positions that a user lists: as pairs, as SkyCoords, or in a table such as a catalogue."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.tables import cells
from pftoolkit.support.tables.cells import Vocabulary
from pftoolkit.support.tables.containers import read_table
from pftoolkit.support.tables.table import Table

# Pulsar catalogues write RAJ and DECJ in sexagesimal, and RAJD and DECJD in degrees.
SPELLINGS = {
    "ra": "ra rightascension alpha",
    "dec": "dec declination delta",
    "raj": "raj raj2000",
    "decj": "decj decj2000 dej2000",
    "rajd": "rajd",
    "decjd": "decjd",
}
_VOCABULARY = Vocabulary(SPELLINGS, unit="rad", needs_headings=True)
# As in "05:34:31.97", "5h34m31.97s" or "-00 30 15". The seconds may be left out.
_SEXAGESIMAL = re.compile(
    r"(?P<sign>[-+]?)(?P<whole>\d+)(?P<mark>[:hd° ]) *(?P<minutes>[0-5]?\d(\.\d*)?)"
    r"([:m' ] *(?P<seconds>([0-5]?\d|60)(\.\d*)?)[s\"]?|[m'])?"
)
_DEGREE = np.pi / 180
_HOUR = np.pi / 12


def listed_positions(sky: Any) -> Array:
    """(ra, dec) rows in radians."""
    name = "sky ('all', a SkyPatch, (ra, dec) pairs or a table)"
    is_word = isinstance(sky, str) and not re.search(r"[./\\]", sky)
    if is_word and not Path(sky).exists():
        raise ValueError(f"{name} cannot be {sky!r}")
    if (table := read_table("sky", sky, _VOCABULARY)) is not None:
        if not table.has_headings and len(table.columns) == 2:
            table = table.with_roles(["ra", "dec"])
        sky = np.column_stack(positions_in(table))

    positions = np.atleast_2d(checks.finite(name, _sky_coords_as_pairs(sky), "rad"))
    if positions.shape[1:] != (2,):
        raise ValueError(f"sky must be a list of (ra, dec) pairs, got shape {positions.shape}")
    checks.declination("dec in sky", positions[:, 1])
    checks.angle("ra in sky", positions[:, 0])
    return positions


def _sky_coords_as_pairs(sky: Any) -> Any:
    """`sky` with each of astropy's SkyCoords in it replaced by (ra, dec) in radians."""
    if hasattr(type(sky), "transform_to"):
        icrs = sky.icrs
        return np.stack([icrs.ra.rad, icrs.dec.rad], axis=-1)
    if isinstance(sky, list | tuple):
        return [_sky_coords_as_pairs(item) for item in sky]
    return sky


def positions_in(table: Table) -> tuple[Array, Array]:
    """The right ascensions and declinations in radians, from a table that knows `SPELLINGS`."""
    ra_role = table.first_of("ra", "raj", "rajd")
    dec_role = table.first_of("dec", "decj", "decjd")
    if ra_role is None or dec_role is None:
        raise table.lacks("the columns ra and dec, RAJ and DECJ, or RAJD and DECJD")
    return _angles(table, ra_role, _HOUR), _angles(table, dec_role, _DEGREE)


def _angles(table: Table, role: str, sexagesimal_size: float) -> Array:
    """`sexagesimal_size` is that of the first field, unless the column has a unit."""
    column = table.column(role)
    texts = [cell for cell in column.cells() if isinstance(cell, str)] if column.has_text else []
    if any(map(_SEXAGESIMAL.fullmatch, texts)):
        size = cells.size_of(column.unit, "rad") if column.unit else sexagesimal_size
        # Catalogues cut a poorly known position short, down to the whole hour or degree.
        table = table.with_unit(role, "hourangle" if size == _HOUR else "deg")
        return table.numbers(role, "rad", notation=partial(sexagesimal, size))

    if role.endswith("jd"):
        return table.with_unit(role, column.unit or "deg").numbers(role, "rad")
    if role.endswith("j") and not column.unit and all(map(_is_bare_number, column.cells())):
        checks.warn(
            f"the column for {role.upper()} in {table.name} holds plain numbers, which are read as "
            "radians; if they are not, add the unit to the heading"
        )
    return table.numbers(role, "rad")


def _is_bare_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return re.search(r"[\d.]$", cell) is not None
    return isinstance(cell, int | float)


def sexagesimal(size: float, text: str) -> float | None:
    """In radians, if the first field counts angles of this `size`. A sign is for the whole."""
    match = _SEXAGESIMAL.fullmatch(text.replace("\N{MINUS SIGN}", "-"))
    if match is None:
        return None
    size = {"h": _HOUR, "d": _DEGREE, "°": _DEGREE}.get(match["mark"], size)
    value = int(match["whole"]) + float(match["minutes"]) / 60 + float(match["seconds"] or 0) / 3600
    if value * size > 2 * np.pi:
        raise ValueError(
            f"{text!r} is more than 24 hours; add (deg) to the heading if it is degrees"
        )
    return -value * size if match["sign"] == "-" else value * size
