"""The types of public arguments. Astropy's are described by what they offer, not imported."""

import datetime
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import xarray as xr


class Quantity(Protocol):
    """An astropy `Quantity`, `Angle` or `TimeDelta`."""

    def to_value(self, unit: str) -> float | np.ndarray: ...


class AstropyTime(Protocol):
    @property
    def gps(self) -> float | np.ndarray: ...


class Client(Protocol):
    """A `dask.distributed.Client`."""

    submit: Callable[..., object]
    nthreads: Callable[..., dict[str, int]]


class Distribution(Protocol):
    """One of `scipy.stats`, with its parameters set."""

    def cdf(self, x: np.ndarray, /) -> np.ndarray: ...


class Table(Protocol):
    """Named columns: a DataFrame, astropy Table, Dataset, structured array or dict."""

    def __getitem__(self, name: str, /) -> object: ...


class SkyCoord(Protocol):
    icrs: object


class Flag(Protocol):
    """GWpy's `DataQualityFlag`."""

    active: Sequence[Sequence[float]]


Number = float | Quantity
Numbers = Number | Sequence[Number] | np.ndarray | xr.DataArray
Prior = Numbers | Distribution
Duration = Number | datetime.timedelta | np.timedelta64
Time = Number | str | datetime.date | np.datetime64 | AstropyTime
Times = Time | Sequence[Time] | np.ndarray | xr.DataArray
Band = Sequence[Number] | Quantity | np.ndarray
