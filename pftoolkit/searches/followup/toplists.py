"""Candidates from another pipeline: a toplist in a file or a table, with LALSuite's names."""

import math
import os
import re
from typing import Any

import xarray as xr

from pftoolkit.data.geometry.parameters import (
    BASIC_PARAMETERS,
    PARAMETERS,
    is_parameter,
    parameter_named,
    spin_term_name,
)
from pftoolkit.support import checks
from pftoolkit.support.storage import carried
from pftoolkit.support.tables.cells import Vocabulary
from pftoolkit.support.tables.containers import read_table
from pftoolkit.support.tables.table import Table

# LALSuite's highest derivative of the frequency.
_HIGHEST_ORDER = 6
# Its names by ours, in small letters. It gives the time of periapsis in place of the node's.
_THEIR_NAMES = {
    "frequency": "freq",
    "ra": "alpha",
    "dec": "delta",
    **{spin_term_name(order): f"f{order}dot" for order in range(1, _HIGHEST_ORDER + 1)},
    "period": "orbitperiod",
    "asini": "orbitasini",
    "eccentricity": "orbitecc ecc",
    "periapsis": "orbitargp argp",
    "t_periapsis": "orbittp tp",
    "reference_time": "reftime",
}
_OUR_NAMES = {theirs: ours for ours, names in _THEIR_NAMES.items() for theirs in names.split()}
_VOCABULARY = Vocabulary(
    {
        name: f"{name.replace('_', '')} {_THEIR_NAMES.get(name, '')}"
        for name in (*PARAMETERS, *_THEIR_NAMES)
    },
    unit="Hz",
    needs_headings=True,
)
# As the comments above a toplist repeat it from the command line.
_REFERENCE_TIME = re.compile(r"\brefTime\s*=\s*(\d+\.?\d*)(?![\w.])")


def with_our_names(candidates: Any) -> xr.Dataset:
    """A Dataset of candidates, from one that may have LALSuite's names or from any table."""
    if not isinstance(candidates, xr.Dataset):
        candidates = _from_table(candidates)

    for name in map(str, list(candidates.variables)):
        ours = _OUR_NAMES.get(name.lower())
        if ours and ours not in candidates.variables:
            candidates = candidates.rename({name: ours})
        elif ours and not candidates.variables[name].equals(candidates.variables[ours]):
            checks.warn(f"the candidates have both {name} and {ours}, and {name} is left out")
        elif re.fullmatch(r"F[1-9]", name):
            checks.warn(
                f"the candidates' {name} is left out, since it may be of the spin or of the wave; "
                f"give the wave's as f{name[1:]}dot"
            )
    if "refTime" in candidates.attrs and "reference_time" not in candidates.attrs:
        candidates = candidates.assign_attrs(reference_time=candidates.attrs["refTime"])

    if {"t_periapsis", "period"} <= set(candidates.variables) and "t_ascending" not in candidates:
        since_node = candidates.get("periapsis", 0) / math.tau * candidates["period"]
        candidates = candidates.assign(t_ascending=candidates["t_periapsis"] - since_node)
    return candidates


def _from_table(given: Any) -> xr.Dataset:
    is_ephemeris = isinstance(given, str | os.PathLike) and str(given).endswith(".par")
    table = None if is_ephemeris else read_table("candidates", given, _VOCABULARY)
    headings = [x.heading.text for x in table.columns if x.heading] if table else []
    # A search's own table has lost the attributes that go with its settings.
    if table is None or carried.NAMES.intersection(headings):
        raise ValueError(
            "candidates must be a Dataset from find_candidates, another pipeline's toplist, or a "
            f"Source such as read_par gives or a list of those; got {type(given).__name__}"
        )
    if not set(BASIC_PARAMETERS) <= set(table.roles):
        raise table.lacks("the columns freq, alpha, delta and f1dot")

    roles = [role for role in table.roles if is_parameter(role) or role in _THEIR_NAMES]
    columns = {role: ("candidate", table.numbers(role, _unit_of(role))) for role in roles if role}
    unread = dict.fromkeys(name for name in headings if re.fullmatch(r"F[1-9]", name))
    return xr.Dataset(columns | unread, attrs=_settings_in_comments(table))


def _unit_of(role: str) -> str:
    if role in ("reference_time", "t_ascending", "t_periapsis"):
        return checks.units.EPOCH
    special = {"asini": checks.units.LIGHT_SECONDS, "eccentricity": ""}
    return special.get(role, parameter_named(role).unit)


def _settings_in_comments(table: Table) -> dict[str, float]:
    """The reference time, unless the comments give none or several."""
    times = {float(time) for line in table.preamble for time in _REFERENCE_TIME.findall(line.text)}
    return {"reference_time": times.pop()} if len(times) == 1 else {}
