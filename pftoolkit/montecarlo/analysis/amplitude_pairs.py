"""Injected against detected squared amplitudes, as the paper's figure 3 pairs them."""

from typing import NamedTuple

import xarray as xr

from pftoolkit.support.numerics.arrays import Array

_PLUS = "a_plus_squared"
_CROSS = "a_cross_squared"
_PANELS = {
    "linear": [_PLUS],
    "circular": ["both"],
    "generalized_1": [_PLUS, _CROSS],
    "generalized_2": [_PLUS, _CROSS],
}


class Scatter(NamedTuple):
    method: str
    quantity: str
    injected: Array
    detected: Array


def is_corrected(trials: xr.Dataset) -> bool:
    """Only corrected estimates come with h0. That holds where joined runs' attributes do not."""
    if "h0" in trials.data_vars:
        return bool(trials["h0"].notnull().any())
    return trials.attrs.get("estimates") == "corrected"


def amplitude_scatters(cell: xr.Dataset) -> list[Scatter]:
    """For the trials of one declination and amplitude. Raw estimates lose their noise-only mean.

    Circular PowerFlux, which takes A+ = Ax, is set against the mean of the injected squares.
    """
    scatters = []
    injected = {name: cell[f"injected_{name}"].values for name in (_PLUS, _CROSS)}
    injected["both"] = (injected[_PLUS] + injected[_CROSS]) / 2
    for row, method in enumerate(cell["method"].values.tolist()):
        own = cell.isel({"method": row})
        for quantity in _PANELS.get(method.removesuffix("_ml"), []):
            name = _PLUS if quantity == "both" else quantity
            offset = 0.0 if is_corrected(own) else float(own[f"noise_{name}"].mean())
            scatters.append(
                Scatter(method, quantity, injected[quantity], own[name].values - offset)
            )
    return scatters
