"""The one place where quantities, dates and time spans become plain numbers.

Whatever carries a unit, a time scale or a mask is converted or refused. It is never stripped.
"""

import datetime
import math
import re
from typing import Any, NamedTuple

import erfa
import numpy as np

from pftoolkit.support.checks.alerts import warn
from pftoolkit.support.numerics.arrays import Array

# Units as people write them in a heading, in a cell or in an attribute.


class Symbol(NamedTuple):
    unit: str  # the package's unit of this kind
    size: float  # in that unit


_SPELLINGS = {
    Symbol("Hz", 1.0): "Hz hz HZ hertz",
    Symbol("Hz", 1e-6): "uHz µHz μHz",
    Symbol("Hz", 1e-3): "mHz",
    Symbol("Hz", 1e3): "kHz khz KHz",
    Symbol("Hz", 1e6): "MHz",
    Symbol("Hz/s", 1.0): "Hz/s hz/s",
    Symbol("Hz/s", 1e-9): "nHz/s",
    Symbol("Hz/s^2", 1.0): "Hz/s^2 Hz/s2",
    Symbol("s", 1.0): "s sec secs second seconds",
    Symbol("s", 1e-3): "ms",
    Symbol("s", 60.0): "min minute minutes",
    Symbol("s", 3600.0): "h hr hrs hour hours",
    Symbol("s", 86400.0): "d day days",
    Symbol("rad", 1.0): "rad radian radians",
    Symbol("rad", math.pi / 180): "deg degree degrees °",
    Symbol("rad", math.pi / 12): "hourangle",
}
_SYMBOLS = {word: symbol for symbol, words in _SPELLINGS.items() for word in words.split()}
_HOUR = _SYMBOLS["h"]


def symbol_of(text: str) -> Symbol | None:
    """Case matters only where it must, as between mHz and MHz."""
    return _SYMBOLS.get(text) or _SYMBOLS.get(text.lower())


def size_in(text: str, unit: str) -> float | None:
    """The size of the unit `text` in our `unit`, or None if it is unknown or of another kind."""
    symbol = symbol_of(text)
    if symbol == _HOUR and unit == "rad":  # of right ascension
        symbol = _SYMBOLS["hourangle"]
    return symbol.size if symbol is not None and symbol.unit == unit else None


# Dates as GPS seconds.

GPS_EPOCH_MJD = 44244
TT_MINUS_GPS = 51.184  # s
_GPS_EPOCH = np.datetime64("1980-01-06", "us")
_TAI_MINUS_GPS = 19  # s
_ISO_DATE = re.compile(r"\s*\d{4}-\d\d-\d\d([T ]\d[\d:.]*\s*(Z|UTC|[+-][\d:]+)?)?\s*")


def is_date(text: str) -> bool:
    return _ISO_DATE.fullmatch(text) is not None


def as_utc(name: str, date: Any) -> Array:
    """An ISO date or a `datetime` as a `datetime64`. One with no time zone is in UTC."""
    if isinstance(date, str):
        try:
            date = datetime.datetime.fromisoformat(date.strip().removesuffix("UTC").strip())
        except ValueError as cause:
            raise ValueError(f"{name} has the date {date!r}, but {cause}") from None
    if date != date:  # pandas' NaT
        return np.array("NaT", "datetime64[us]")
    if getattr(date, "tzinfo", None) is not None:
        date = date.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.array(np.datetime64(date, "us"))


def gps_seconds(name: str, utc: Array) -> Array:
    utc = utc.astype("datetime64[us]")
    if not np.all(utc >= _GPS_EPOCH):
        raise ValueError(
            f"{name} holds a date that is missing, or before GPS began in 1980; "
            "correct it, or remove it"
        )
    months = utc.astype("datetime64[M]").astype(int)
    # Leap seconds come between months. The bare ufunc does not warn of years past its table.
    tai_minus_utc = erfa.ufunc.dat(1970 + months // 12, 1 + months % 12, 1, 0.0)[0]
    return (utc - _GPS_EPOCH) / np.timedelta64(1, "s") + (tai_minus_utc - _TAI_MINUS_GPS)


def barycentric_seconds(time: Any) -> Array:
    """An astropy `Time` as an epoch at the barycentre, which we count as TDB less 51.184 s.

    Astropy's `gps` would take the Einstein delay of up to 1.7 ms off a barycentric time, as if it
    were read from a clock on Earth. A time in any other scale is a way to write GPS seconds.
    """
    if time.scale not in ("tdb", "tcb"):
        return time.gps
    whole_days = time.tdb.jd1 - (erfa.DJM0 + GPS_EPOCH_MJD)
    return whole_days * erfa.DAYSEC + time.tdb.jd2 * erfa.DAYSEC - TT_MINUS_GPS


# The one place where quantities, dates and time spans become plain numbers.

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
        return barycentric_seconds(value) if unit == EPOCH else value.gps
    if (quantity := _quantity_in(name, value)) is not None:
        return _in_unit(name, quantity, unit)

    array = np.asarray(value)
    if array.dtype.kind == "M":
        require(TIMES, "a date")
        return gps_seconds(name, array)
    if array.dtype.kind == "m":
        require(("s",), "a time span")
        return array / np.timedelta64(1, "s")
    if array.dtype.kind in "OUT" and (array.ndim or isinstance(value, np.ndarray)):
        return plain(name, array.tolist(), unit)
    if isinstance(value, datetime.timedelta):
        require(("s",), "a time span")
        return value.total_seconds()
    if isinstance(value, datetime.date) or (isinstance(value, str) and is_date(value)):
        require(TIMES, "a date")
        return gps_seconds(name, as_utc(name, value))
    return array


def is_masked(value: Any) -> bool:
    """True if any entry is masked, in an array of NumPy's or astropy's, or in a `Time`."""
    has_mask = class_names(value) & {"MaskedArray", "Masked", "TimeBase"}
    return bool(has_mask and np.any(value.mask))


def _warn_of_units_attribute(name: str, array: Any, unit: str) -> None:
    """Arithmetic leaves that attribute stale, so it cannot be trusted enough to convert by."""
    stated = str(array.attrs.get("units", ""))
    # Our own `declination_deg` keeps its attribute through numpy.radians.
    if size_in(stated, physical(unit)) not in (None, 1) and array.name != "declination_deg":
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
