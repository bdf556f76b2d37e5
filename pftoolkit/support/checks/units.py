"""The one place where quantities, dates and time spans become plain numbers.

Whatever carries a unit, a time scale or a mask is converted or refused. It is never stripped.
"""

import datetime
from typing import Any

import erfa
import numpy as np

from pftoolkit.support.checks import dates, symbols
from pftoolkit.support.checks.alerts import warn

GPS = "GPS s"  # a time at a detector
EPOCH = "barycentric GPS s"  # a time at the barycentre, at which a source's parameters hold
LIGHT_SECONDS = "light s"
ASD = "Hz**(-1/2)"
PSD = "1/Hz"
_MEANINGS = {
    "": "a plain number",
    "Hz": "a frequency",
    "Hz/s": "a frequency derivative",
    "Hz/s^2": "a second frequency derivative",
    "m": "a length",
    "rad": "an angle",
    "s": "a duration",
    ASD: "an amplitude spectral density",
    PSD: "a power spectral density",
    LIGHT_SECONDS: "a length, or light seconds",
    GPS: "a GPS time or a date",
    EPOCH: "a GPS time or a date",
}
TIMES = (GPS, EPOCH)
# The year 2075. An MJD in days comes to more, if it is taken as a time since GPS began.
_LATEST_GPS_FROM_DAYS = 3e9


def meaning(unit: str) -> str:
    return _MEANINGS.get(unit, f"a quantity in {unit}")


def physical(unit: str) -> str:
    """The unit as libraries know it."""
    return "s" if unit in (*TIMES, LIGHT_SECONDS) else unit


def class_names(value: Any) -> set[str]:
    """By these we know other libraries' objects, without importing those libraries."""
    return {kind.__name__ for kind in type(value).__mro__}


def plain(name: str, value: Any, unit: str) -> Any:
    """`value` as numbers in `unit`. Bare numbers are taken to be in it."""

    def require(needed: tuple[str, ...], given: str) -> None:
        if unit not in needed:
            raise ValueError(f"{name} must be {meaning(unit)}, got {given}")

    if isinstance(value, int | float):
        return value
    if isinstance(value, list | tuple):
        return [plain(name, item, unit) for item in value]
    kinds = class_names(value)
    if "DataArray" in kinds:
        _warn_of_units_attribute(name, value, unit)
        return plain(name, value.data, unit)
    if kinds & {"SkyCoord", "BaseCoordinateFrame"}:
        raise ValueError(f"{name} cannot be a SkyCoord; pass its .icrs.ra or .icrs.dec")
    if "Row" in kinds:  # astropy keeps a row's units in its table's columns
        row = value.table[value.index : value.index + 1]
        return [plain(name, column, unit)[0] for column in row.itercols()]
    if is_masked(value):
        raise ValueError(f"{name} has masked entries; drop or fill them")
    if "Table" in kinds:
        raise ValueError(f"{name} cannot be a whole table; pass one of its columns")

    if "TimeDelta" in kinds:
        require(("s",), "a TimeDelta")
        return value.sec
    if "Time" in kinds:
        require(TIMES, "a Time")
        return dates.barycentric_seconds(value) if unit == EPOCH else value.gps
    if (quantity := _quantity_in(name, value)) is not None:
        return _in_unit(name, quantity, unit)

    array = np.asarray(value)
    if array.dtype.kind == "M":
        require(TIMES, "a date")
        return dates.gps_seconds(name, array)
    if array.dtype.kind == "m":
        require(("s",), "a time span")
        return array / np.timedelta64(1, "s")
    if array.dtype.kind in "OUT" and (array.ndim or isinstance(value, np.ndarray)):
        return plain(name, array.tolist(), unit)
    if isinstance(value, datetime.timedelta):
        require(("s",), "a time span")
        return value.total_seconds()
    if isinstance(value, datetime.date) or (isinstance(value, str) and dates.is_date(value)):
        require(TIMES, "a date")
        return dates.gps_seconds(name, dates.as_utc(name, value))
    return array


def is_masked(value: Any) -> bool:
    """True if any entry is masked, in an array of NumPy's or astropy's, or in a `Time`."""
    has_mask = class_names(value) & {"MaskedArray", "Masked", "TimeBase"}
    return bool(has_mask and np.any(value.mask))


def _warn_of_units_attribute(name: str, array: Any, unit: str) -> None:
    """Arithmetic leaves that attribute stale, so it cannot be trusted enough to convert by."""
    stated = str(array.attrs.get("units", ""))
    # Our own `declination_deg` keeps its attribute through numpy.radians.
    if symbols.size_in(stated, physical(unit)) not in (None, 1) and array.name != "declination_deg":
        warn(
            f"{name} has the attribute units = {stated!r}, but is read in {physical(unit)}; "
            "convert it, and correct the attribute"
        )


def _quantity_in(name: str, value: Any) -> Any:
    """`value` as astropy's or unyt's quantity, or None if it has no unit."""
    kinds = class_names(value)
    if "Column" in kinds:
        return None if value.unit is None else value.quantity
    if kinds & {"Quantity", "unyt_array"} and hasattr(value, "to_value"):
        return value

    # In pandas, `unit` is the resolution of a time, and any other attribute may be a label.
    library = type(value).__module__.partition(".")[0]
    if library == "pandas":
        has_unit = hasattr(getattr(value, "dtype", None), "units")
    else:
        has_unit = any(getattr(value, word, None) is not None for word in ("unit", "units"))
    if has_unit:
        raise ValueError(
            f"{name} is a {library} quantity, whose unit is not converted; use astropy's or "
            "unyt's units, or pass plain numbers"
        )
    return None


def _in_unit(name: str, quantity: Any, unit: str) -> Any:
    own_unit = quantity.units if "unyt_array" in class_names(quantity) else quantity.unit
    # GWpy has a unit of strain, which astropy does not know to be a plain number.
    for index, base in enumerate(getattr(own_unit, "bases", ())):
        if str(base) == "strain":
            quantity = quantity / base ** own_unit.powers[index]

    if unit == LIGHT_SECONDS and (metres := _converted(quantity, "m")) is not None:
        return metres / erfa.CMPS
    numbers = _converted(quantity, physical(unit))
    if numbers is None:
        raise ValueError(
            f"{name} must be {meaning(unit)}, got a quantity in {str(own_unit) or 'no unit'}"
        )
    is_rescaled = unit in TIMES and not np.array_equal(numbers, np.asarray(quantity))
    if is_rescaled and np.any(numbers > _LATEST_GPS_FROM_DAYS):
        raise ValueError(
            f"{name} is a quantity in {own_unit}, which looks like an MJD or another calendar's "
            "date and has no time scale; pass GPS seconds, or Time(value, format='mjd', scale=...)"
        )
    return numbers


def _converted(quantity: Any, unit: str) -> Any:
    try:
        return quantity.to_value(unit.replace("^", "**"))
    except Exception:  # each library has errors of its own, and unyt's have no narrower base
        return None
