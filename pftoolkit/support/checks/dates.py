"""Dates as GPS seconds."""

import datetime
import re
from typing import Any

import erfa
import numpy as np

from pftoolkit.support.numerics.arrays import Array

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
