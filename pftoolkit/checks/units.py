"""The one place where quantities, dates and time spans become plain numbers."""

import datetime
import re
from typing import Any

import erfa
import numpy as np

from pftoolkit.numerics.arrays import Array

GPS = "GPS s"
LIGHT_SECONDS = "light s"
_MEANINGS = {
    "": "a plain number",
    "Hz": "a frequency",
    "Hz/s": "a frequency derivative",
    "Hz/s^2": "a second frequency derivative",
    "Hz(-1/2)": "an amplitude spectral density",
    "m": "a length",
    "rad": "an angle",
    "s": "a duration",
    LIGHT_SECONDS: "a length, or light seconds",
    GPS: "a GPS time or a date",
}
_GPS_EPOCH = np.datetime64("1980-01-06", "us")
_TAI_MINUS_GPS = 19
_ISO_DATE = re.compile(r"\s*\d{4}-\d\d-\d\d([T ]\d[\d:.]*\s*(Z|UTC|[+-][\d:]+)?)?\s*")


def _meaning(unit: str) -> str:
    return _MEANINGS.get(unit, f"a quantity in {unit}")


def is_date(text: str) -> bool:
    return _ISO_DATE.fullmatch(text) is not None


def plain(name: str, value: Any, unit: str) -> Any:
    """`value` as numbers in `unit`. Bare numbers are taken to be in it."""

    def require(needed: str, given: str) -> None:
        if unit != needed:
            raise ValueError(f"{name} must be {_meaning(unit)}, got {given}")

    if isinstance(value, int | float):
        return value
    if isinstance(value, list | tuple):
        return [plain(name, item, unit) for item in value]
    value = getattr(value, "data", value) if hasattr(value, "coords") else value  # a DataArray
    kinds = {kind.__name__ for kind in type(value).__mro__}
    if kinds & {"SkyCoord", "BaseCoordinateFrame"}:
        raise ValueError(f"{name} cannot be a SkyCoord; pass its .icrs.ra or .icrs.dec")
    if np.ma.is_masked(value) or ("Masked" in kinds and np.any(value.mask)):
        raise ValueError(f"{name} has masked entries; drop or fill them")
    if "TimeDelta" in kinds:
        require("s", "a TimeDelta")
        return value.sec
    if "Time" in kinds:
        require(GPS, "a Time")
        return value.gps
    if "Column" in kinds and value.unit is not None:
        value = value.quantity
        kinds = {"Quantity"}
    if "Quantity" in kinds:
        return _in_unit(name, value, unit)

    array = np.asarray(value)
    if array.dtype.kind == "M":
        require(GPS, "a date")
        return _gps_seconds(name, array)
    if array.dtype.kind == "m":
        require("s", "a time span")
        return array / np.timedelta64(1, "s")
    if array.dtype.kind in "OUT" and array.ndim:
        return plain(name, array.tolist(), unit)
    if isinstance(value, datetime.timedelta):
        require("s", "a time span")
        return value.total_seconds()
    if isinstance(value, datetime.date) or (isinstance(value, str) and is_date(value)):
        require(GPS, "a date")
        return _gps_seconds(name, _utc(name, value))
    return array


def _in_unit(name: str, quantity: Any, unit: str) -> Any:
    if not hasattr(quantity, "to_value"):
        raise ValueError(f"{name} is a {type(quantity).__module__} quantity; use astropy's units")
    try:
        if unit == LIGHT_SECONDS and quantity.unit.is_equivalent("m"):
            return quantity.to_value("m") / erfa.CMPS
        return quantity.to_value("s" if unit in (GPS, LIGHT_SECONDS) else unit)
    except (ValueError, TypeError):
        raise ValueError(
            f"{name} must be {_meaning(unit)}, got a quantity in {str(quantity.unit) or 'no unit'}"
        ) from None


def _utc(name: str, date: Any) -> Array:
    """A date with no time zone is in UTC."""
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


def _gps_seconds(name: str, utc: Array) -> Array:
    utc = utc.astype("datetime64[us]")
    if not np.all(utc >= _GPS_EPOCH):
        raise ValueError(f"{name} holds a date that is missing, or before GPS began in 1980")
    months = utc.astype("datetime64[M]").astype(int)
    # Leap seconds come between months. The bare ufunc does not warn of years past its table.
    tai_minus_utc = erfa.ufunc.dat(1970 + months // 12, 1 + months % 12, 1, 0.0)[0]
    return (utc - _GPS_EPOCH) / np.timedelta64(1, "s") + (tai_minus_utc - _TAI_MINUS_GPS)
