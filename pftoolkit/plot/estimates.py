"""Injected against detected parameters."""

from typing import Any

import numpy as np
import xarray as xr

from pftoolkit import checks
from pftoolkit.analysis.scatter import amplitude_scatters
from pftoolkit.plot import style
from pftoolkit.storage import labels

_SYMBOLS = {"a_plus_squared": "A_+^2", "a_cross_squared": r"A_\times^2", "both": "A^2"}
_DOTS = {"s": 3, "alpha": 0.45, "linewidths": 0, "rasterized": True}


def _cell(trials: xr.Dataset, declination: float | None, amplitude: float | None) -> xr.Dataset:
    labels.require("trials", trials, ["a_plus_squared", "injected_psi"], "simulate, with estimates")
    if declination is not None:
        declination = checks.scalar("declination", declination, checks.declination)
    if amplitude is not None:
        amplitude = checks.scalar("amplitude", amplitude)
    cell = style.only(style.only(trials, "declination", declination), "amplitude", amplitude)
    return labels.with_dimensions(cell, "method")


def _diagonal(panel: Any) -> None:
    panel.axline((0, 0), slope=1, color="black", linewidth=0.7, linestyle="--")


def amplitudes(
    trials: xr.Dataset,
    declination: float | None = None,
    amplitude: float | None = None,
    ax: Any = None,
) -> Any:
    """The paper's figure 3: injected against detected squared amplitudes, noise mean removed.

    The paper's methods make six panels. `declination` and `amplitude` choose among several.
    """
    scatters = amplitude_scatters(_cell(trials, declination, amplitude))
    if not scatters:
        raise ValueError("trials holds no method that estimates amplitudes; add a PowerFlux fit")
    figure, axes = style.panels(ax, len(scatters), size=(2.9, 2.8), sharey=True)
    for panel, scatter in zip(axes, scatters, strict=True):
        look, symbol = (
            style.method_styles([scatter.method])[scatter.method],
            _SYMBOLS[scatter.quantity],
        )
        panel.scatter(scatter.injected, scatter.detected, color=look["color"], **_DOTS)
        _diagonal(panel)
        injected = r"\frac{1}{2}(A_+^2 + A_\times^2)" if scatter.quantity == "both" else symbol
        panel.set_xlabel(rf"Injected ${injected}\,T_\mathrm{{SFT}}/S$")
        panel.set_ylabel(rf"Detected ${symbol}\,T_\mathrm{{SFT}}/S$")
        panel.set_title(look["label"], fontsize="medium")
    return figure


def psi(
    trials: xr.Dataset,
    declination: float | None = None,
    amplitude: float | None = None,
    ax: Any = None,
) -> Any:
    """The paper's figure 4: injected against detected psi for generalized PowerFlux II."""
    cell = _cell(trials, declination, amplitude)
    names = [name for name in cell["method"].values.tolist() if name.startswith("generalized_2")]
    if not names:
        raise ValueError("only generalized_2 measures psi; add it to the simulation's methods")
    cell, look = cell.sel({"method": names[0]}), style.method_styles(names)[names[0]]
    figure, (panel,) = style.panels(ax, size=(3.8, 3.8))
    panel.scatter(cell["injected_psi"] / np.pi, cell["psi"] / np.pi, color=look["color"], **_DOTS)
    _diagonal(panel)
    ticks = np.linspace(-0.25, 0.25, 5)
    panel.set(
        xticks=ticks,
        yticks=ticks,
        aspect="equal",
        xlabel=r"Injected $\psi/\pi$",
        ylabel=r"Detected $\psi/\pi$",
    )
    panel.set_title(f"{look['label']}, {style.sky_title(cell)}", fontsize="medium")
    return figure
