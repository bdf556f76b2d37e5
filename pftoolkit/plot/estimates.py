"""Injected against detected parameters."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pftoolkit.montecarlo.analysis.amplitude_pairs import amplitude_scatters, is_corrected
from pftoolkit.plot import facets, style
from pftoolkit.support.checks.types import Number
from pftoolkit.support.storage import labels

if TYPE_CHECKING:
    from pftoolkit.plot.style import Figure, Panels

_SYMBOLS = {"a_plus_squared": "A_+^2", "a_cross_squared": r"A_\times^2", "both": "A^2"}
_DOTS = {"s": 3, "alpha": 0.45, "linewidths": 0, "rasterized": True}


def _cells(
    trials: xr.Dataset, declination: Any, amplitude: Any, h0: Any
) -> list[tuple[xr.Dataset, list[Any]]]:
    """The trials at one declination and amplitude, split along any dimensions of the user's."""
    labels.require("trials", trials, ["a_plus_squared", "injected_psi"], "simulate, with estimates")
    trials = style.chosen_cell(trials, declination, amplitude, h0)
    if "injected_h0" in trials.coords and trials["injected_h0"].size > 1:
        raise ValueError(f"choose one h0= out of {trials['injected_h0'].values.tolist()}")
    for dim in ("declination", "amplitude"):
        if dim in trials.coords and trials[dim].ndim:
            trials = style.only(trials, dim, None)
    dims = [dim for dim in trials["a_plus_squared"].dims if dim not in ("method", "trial")]
    return [(labels.with_dimensions(x, "method"), dims) for x in facets.parts(trials, dims)]


def _injected(cell: xr.Dataset) -> str:
    """The declination and the strength of one cell's signals."""
    words = [facets.label(cell, "declination")] if "declination" in cell.coords else []
    if "injected_h0" in cell.coords:
        words.append(f"$h_0$ = {cell['injected_h0'].item():.3g}")
    elif "amplitude" in cell.coords:
        words.append(rf"$h_0\sqrt{{T_\mathrm{{SFT}}/S}} = {cell['amplitude'].item():.3g}$")
    return ", ".join(words)


def _diagonal(panel: Any) -> None:
    panel.axline((0, 0), slope=1, color="black", linewidth=0.7, linestyle="--")


def amplitudes(
    trials: xr.Dataset,
    declination: Number | None = None,
    amplitude: float | None = None,
    ax: Panels = None,
    *,
    h0: float | None = None,
) -> Figure:
    """Draw the paper's figure 3: injected against detected A^2, less the noise mean.

    Args:
        trials: the result of `simulate`, with estimates.
        declination: the declination in radians to draw, if there are several. By default
            none is chosen.
        amplitude: the h0 sqrt(T/S) to draw, if there are several. By default none is
            chosen.
        ax: the matplotlib axes to draw on, one for each panel. The paper's methods make six
            for each swept value. By default a new figure is made.
        h0: the strain to draw, in place of `amplitude`. By default none is chosen.

    Returns:
        The matplotlib figure.

    Example:
        >>> trials = pf.simulate(pf.Observation.contiguous("H1", 336), 0.8, 4, 300, seed=1)
        >>> len(pf.plot.amplitudes(trials).axes)
        6
    """
    cells = _cells(trials, declination, amplitude, h0)
    scatters = [
        (scatter, "".join(f"\n{facets.label(cell, dim)}" for dim in dims))
        for cell, dims in cells
        for scatter in amplitude_scatters(cell)
    ]
    if not scatters:
        raise ValueError("trials holds no method that estimates amplitudes; add a PowerFlux fit")
    unit = "" if "injected_h0" in trials.coords else r"\,T_\mathrm{SFT}/S"
    figure, axes = style.panels(ax, len(scatters), size=(2.9, 2.8), sharey=True)
    for panel, (scatter, swept) in zip(axes, scatters, strict=True):
        look = style.method_styles([scatter.method])[scatter.method]
        symbol = _SYMBOLS[scatter.quantity]
        panel.scatter(scatter.injected, scatter.detected, color=look["color"], **_DOTS)
        _diagonal(panel)
        injected = r"\frac{1}{2}(A_+^2 + A_\times^2)" if scatter.quantity == "both" else symbol
        panel.set_xlabel(rf"Injected ${injected}{unit}$")
        panel.set_ylabel(rf"Detected ${symbol}{unit}$")
        panel.set_title(look["label"] + swept, fontsize="medium")
    if len(figure.axes) == len(axes):  # a figure with other panels is the user's to name
        figure.suptitle(_injected(cells[0][0]), fontsize="medium")
    return figure


def psi(
    trials: xr.Dataset,
    declination: Number | None = None,
    amplitude: float | None = None,
    ax: Panels = None,
    *,
    h0: float | None = None,
) -> Figure:
    """Draw the paper's figure 4: injected against detected psi for generalized PowerFlux II.

    Without that method it draws the first `Coherent` one.
    Raw estimates include the noise mean, which skews them; the title says which these are.

    Args:
        trials: the result of `simulate`, with estimates.
        declination: the declination in radians to draw, if there are several. By default
            none is chosen.
        amplitude: the h0 sqrt(T/S) to draw, if there are several. By default none is
            chosen.
        ax: the matplotlib axes to draw on, one for each swept value. By default a new
            figure is made.
        h0: the strain to draw, in place of `amplitude`. By default none is chosen.

    Returns:
        The matplotlib figure.

    Example:
        >>> week = pf.Observation.contiguous("H1", 336)
        >>> trials = pf.simulate(week, 0.8, 4, 300, seed=1, estimates="corrected")
        >>> figure = pf.plot.psi(trials)
    """
    cells = _cells(trials, declination, amplitude, h0)
    present = cells[0][0]["method"].values.tolist()
    settings = labels.method_settings(trials)
    coherent = [x for x in present if settings.get(x, "").startswith("Coherent(")]
    names = [x for x in present if x.startswith("generalized_2")] + coherent
    if not names:
        raise ValueError("only generalized_2 and Coherent measure psi; add one to the methods")
    look = style.method_styles(names)[names[0]]
    ticks = np.linspace(-0.25, 0.25, 5)
    figure, axes = style.panels(ax, len(cells), size=(3.8, 4.0))
    for panel, (whole, dims) in zip(axes, cells, strict=True):
        cell = whole.sel({"method": names[0]})
        detected = cell["estimated_psi" if "estimated_psi" in cell else "psi"]
        panel.scatter(cell["injected_psi"] / np.pi, detected / np.pi, color=look["color"], **_DOTS)
        _diagonal(panel)
        panel.set(xticks=ticks, yticks=ticks, aspect="equal")
        panel.set(xlabel=r"Injected $\psi/\pi$", ylabel=r"Detected $\psi/\pi$")
        noise = "removed" if is_corrected(cell) or names[0] in coherent else "left in"
        heading = f"{look['label']}, noise mean {noise}\n{facets.title(cell, dims)}"
        panel.set_title(heading, fontsize="medium")
    return figure
