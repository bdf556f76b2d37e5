"""Efficiency curves, and what is read from them."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
import xarray as xr

from pftoolkit.montecarlo.analysis.efficiencies import monotone_curve
from pftoolkit.montecarlo.analysis.thresholds import z_score
from pftoolkit.plot import facets, style
from pftoolkit.plot.facets import Facets
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Number
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage import carried, labels

if TYPE_CHECKING:
    from pftoolkit.plot.style import Figure, Panels

_AXIS_LABELS = {
    "amplitude": style.AMPLITUDE_LABEL,
    "declination": "Declination (rad)",
    "declination_deg": "Declination (degrees)",
    "h0": "Strain amplitude $h_0$",
    "depth": r"Depth $\sqrt{S}/h_0$ ($1/\sqrt{\mathrm{Hz}}$)",
    "false_alarm": "False-alarm probability",
    "frequency": "Frequency (Hz)",
    "method": "Method",
    "n_sfts": "Number of SFTs",
}
# An axis whose values span more than this factor is logarithmic.
_WIDE_RANGE = 30
_SOURCE = "efficiency or predict_efficiency"


def _bounds(line: xr.Dataset, name: str) -> tuple[Any, Any, Any]:
    best, lower, upper = (line.get(name + x, line[name]).values for x in ("", "_lower", "_upper"))
    return best, lower, upper


def _finish(grid: Facets, axes: list[Any], y_label: str, **legend: Any) -> None:
    """Label the panels, choose the scale of the x axis, and add the legend."""
    x = grid.x
    units = grid.result[grid.x].attrs.get("units", "1")
    x_label = _AXIS_LABELS.get(x) or style.literal(x + ("" if units == "1" else f" ({units})"))
    values = grid.result[x].values
    is_wide = values.dtype.kind in "fiu" and 0 < _WIDE_RANGE * np.nanmin(values) < np.nanmax(values)
    rule = ", ".join(facets.rule(grid.result))
    for panel in axes:
        panel.set_xlabel(x_label)
        if x == "false_alarm" or (is_wide and x not in ("amplitude", "h0", "declination_deg")):
            panel.set_xscale("log")
        place = panel.get_subplotspec()
        if panel is axes[0] or (place is not None and place.is_first_col()):
            panel.set_ylabel(y_label + (f"\n({rule})" if rule else ""), fontsize="small")
    if grid.hue is not None:
        style.legend(axes[-1], **legend)


def efficiency(
    curves: xr.Dataset, ax: Panels = None, *, x: str | None = None, hue: str | None = None
) -> Figure:
    """Draw efficiency against amplitude: trials as points with a fit, predictions as lines.

    There is a panel for each position along the dimensions that are left, such as each
    declination.

    Args:
        curves: the result of `pftoolkit.efficiency` or `predict_efficiency`, with any
            dimensions.
        ax: the matplotlib axes to draw on, one for each panel. By default a new figure is
            made.
        x: "amplitude" to draw against h0 sqrt(T/S), or "h0" for strain. By default it is
            the one in which the signals were given.
        hue: the dimension whose values get different colours. By default it is the method,
            or another dimension if there is just one method.

    Returns:
        The matplotlib figure.

    Example:
        >>> week = pf.Observation.contiguous("H1", 336)
        >>> len(pf.plot.efficiency(pf.predict_efficiency(week, [0, 1], [1, 2, 3, 4])).axes)
        2
    """
    labels.require("curves", curves, ["efficiency"], _SOURCE)
    x = checks.choice("x", x, ("amplitude", "h0", None)) or style.strength(curves)
    labels.require("curves", curves, [x], _SOURCE)
    style.require_something("curves", curves["efficiency"])
    grid = Facets(curves, "efficiency", x, hue)
    figure, axes = grid.axes(ax)
    z = z_score(curves.attrs.get("confidence", 0.95))
    for panel, part in zip(axes, grid.parts, strict=True):
        for row, (line, look) in enumerate(grid.lines(part)):
            present = line["efficiency"].notnull().values
            where, best, lower, upper = (
                v[present] for v in (line[x].values, *_bounds(line, "efficiency"))
            )
            is_simulated = bool(np.any(upper > lower))
            dense = np.empty(0)
            if is_simulated or where.size == 1:
                points = look | {"linestyle": "none", "label": None}
                panel.errorbar(
                    where, best, np.abs([best - lower, upper - best]), elinewidth=0.7, **points
                )
            curve: Any = np.asarray
            if np.unique(where).size > 1:
                dense = np.linspace(where.min(), where.max(), 200)
                curve = monotone_curve(where, best)
                if is_simulated and where.size > 3:
                    curve = fitted_curve(where, best, np.maximum(upper - lower, 1e-6) / (2 * z))
            # Simulated curves show their marker at the points and in the legend only.
            panel.plot(
                dense, curve(dense), markevery=[] if is_simulated else (5 * row % 25, 25), **look
            )
        panel.set_ylim(-0.02, 1.02)
    rises = all(line["efficiency"].max() > 0.5 for line, _ in grid.lines(grid.parts[-1]))
    _finish(grid, axes, "Detection efficiency", loc="lower right" if rises else "upper left")
    return figure


def roc(
    curves: xr.Dataset,
    declination: Number | None = None,
    amplitude: float | None = None,
    ax: Panels = None,
    *,
    hue: str | None = None,
    h0: float | None = None,
) -> Figure:
    """Draw efficiency against false-alarm rate, with its interval.

    Args:
        curves: the result of `pftoolkit.efficiency` or `predict_efficiency`, with a list of
            false alarms.
        declination: the declination in radians to draw, if there are several. By default
            none is chosen.
        amplitude: the h0 sqrt(T/S) to draw, if there are several. By default none is
            chosen.
        ax: the matplotlib axes to draw on, one for each panel. By default a new figure is
            made.
        hue: the dimension whose values get different colours. By default it is the method,
            or another dimension if there is just one method.
        h0: the strain to draw, in place of `amplitude`. By default none is chosen.

    Returns:
        The matplotlib figure.

    Example:
        >>> week = pf.Observation.contiguous("H1", 336)
        >>> curves = pf.predict_efficiency(week, 0, 2, false_alarm=[1e-4, 1e-2, 0.1])
        >>> pf.plot.roc(curves).axes[0].get_xscale()
        'log'
    """
    labels.require("curves", curves, ["efficiency"], _SOURCE)
    style.require_something("curves", curves["efficiency"])
    if "false_alarm" not in curves.coords or not curves["false_alarm"].ndim:
        raise ValueError("curves needs several false-alarm rates; pass false_alarm=[...] a list")
    curves = style.chosen_cell(curves, declination, amplitude, h0)
    grid = Facets(curves, "efficiency", "false_alarm", hue)
    figure, axes = _draw_bands(grid, "efficiency", ax)
    for panel, part in zip(axes, grid.parts, strict=True):
        if (
            "amplitude" not in grid.dims
            and "amplitude" in part.coords
            and not part["amplitude"].ndim
        ):
            panel.set_title(
                f"{panel.get_title()}, {facets.label(part, 'amplitude')}", fontsize="medium"
            )
        panel.set_ylim(-0.02, 1.02)
    _finish(grid, axes, "Detection efficiency")
    return figure


def _draw_bands(
    grid: Facets, name: str, ax: Any, size: tuple[float, float] = (4.2, 3.4), zero: bool = False
) -> tuple[Any, list[Any]]:
    figure, axes = grid.axes(ax, size)
    for panel, part in zip(axes, grid.parts, strict=True):
        if zero:
            panel.axhline(0, color="black", linewidth=0.6)
        for line, look in grid.lines(part):
            present = line[name].notnull().values
            where, best, *bounds = (v[present] for v in (line[grid.x].values, *_bounds(line, name)))
            panel.plot(where, best, **look)
            if where.size == 1:
                panel.vlines(where, *bounds, color=look["color"], linewidth=0.7)
            else:
                panel.fill_between(where, *bounds, color=look["color"], alpha=0.15, linewidth=0)
    return figure, axes


def _abscissa(result: xr.Dataset, variable: str, x: str, default: str) -> str:
    """`x`, unless it is the default and has one value, while a dimension of the user's has more."""
    if x == default and (x not in result.variables or result[x].size == 1):
        own = ("method", "declination", "amplitude")
        sizes = result[variable].sizes
        # A campaign's sources lie all over its sky, so it has no declination.
        otherwise = "method" if x not in result.variables and "method" in result.coords else x
        return next((str(dim) for dim, n in sizes.items() if n > 1 and dim not in own), otherwise)
    return x


def _require_axis(result: xr.Dataset, x: str) -> None:
    if x not in result.variables and x not in result.dims:
        raise ValueError(f"x must be one of {[*map(str, result.coords)]}, got {x!r}")


def sensitivity(
    result: xr.Dataset,
    relative_to: str | None = None,
    x: str = "declination_deg",
    ax: Panels = None,
    *,
    y: str | None = None,
    hue: str | None = None,
) -> Figure:
    """Draw the amplitudes from `pftoolkit.sensitivity`, with their intervals.

    Args:
        result: the result of `pftoolkit.sensitivity`, with any dimensions.
        relative_to: the name of a method whose amplitude divides the others'. By default
            none does.
        x: the coordinate to draw against. By default it is the declination, or a swept
            dimension if there is just one declination. A campaign is drawn against that
            dimension, or else the method.
        ax: the matplotlib axes to draw on, one for each panel. By default a new figure is
            made.
        y: "amplitude" for h0 sqrt(T/S), "h0" for strain, or "depth" in 1/sqrt(Hz). By
            default it is the one in which the signals were given.
        hue: the dimension whose values get different colours. By default it is the method,
            or another dimension if there is just one method.

    Returns:
        The matplotlib figure.

    Example:
        >>> week = pf.Observation.contiguous("H1", 336, asd=1e-23)
        >>> curves = pf.predict_efficiency(week, [0, 0.7, 1.4], [1, 2, 3, 4, 6], "circular")
        >>> figure = pf.plot.sensitivity(pf.sensitivity(curves), y="h0")
    """
    labels.require("result", result, [], "sensitivity")
    y = checks.choice("y", y, ("amplitude", "h0", "depth", None)) or style.strength(result)
    labels.require("result", result, [y], "sensitivity")
    style.require_something("result", result[y])
    _require_axis(result, x := _abscissa(result, y, x, "declination_deg"))
    level = carried.uniform(result, "efficiency")
    name = "h_0" if level is None else f"h_{{{100 * level:g}}}"
    y_label = {
        "amplitude": rf"${name}\,\sqrt{{T_\mathrm{{SFT}}/S}}$",
        "h0": f"${name}$",
        "depth": rf"Depth $\sqrt{{S}}/{name}$ ($1/\sqrt{{\mathrm{{Hz}}}}$)",
    }[y]
    drawn = {"y": result[y]}
    if relative_to is not None:  # the errors of a ratio on shared trials are smaller; see compare
        drawn["y"] = result[y] / style.only(result, "method", relative_to)[y].variable
        y_label = (
            f"{'Depth' if y == 'depth' else f'${name}$'} relative to {style.literal(relative_to)}"
        )
    elif {"amplitude", "amplitude_lower", "amplitude_upper"} <= result.variables.keys():
        for bound in ("_lower", "_upper"):
            ratio = result[f"amplitude{bound}"] / result["amplitude"]
            drawn[f"y{bound}"] = result[y] * ratio ** (-1 if y == "depth" else 1)
    grid = Facets(result.assign(drawn), "y", x, hue)
    figure, axes = _draw_bands(grid, "y", ax, (6.6 if len(grid.parts) == 1 else 4.8, 3.6))
    if y == "h0" and relative_to is None and result[y].max() > _WIDE_RANGE * result[y].min():
        for panel in axes:
            panel.set_yscale("log")
    _finish(grid, axes, y_label, bbox_to_anchor=(1, 1), loc="upper left")
    return figure


def difference(
    comparison: xr.Dataset, x: str | None = None, ax: Panels = None, *, hue: str | None = None
) -> Figure:
    """Draw the paired difference from `compare`, with its interval.

    Args:
        comparison: the result of `compare`, with any dimensions.
        x: the coordinate to draw against. By default it is the signals' strength, or a
            swept dimension if there is just one strength.
        ax: the matplotlib axes to draw on, one for each panel. By default a new figure is
            made.
        hue: the dimension whose values get different colours. By default it is a swept one.

    Returns:
        The matplotlib figure.

    Example:
        >>> run = pf.Observation.contiguous("H1", 336)
        >>> trials = pf.simulate(run, 0.0, [1, 2, 3], seed=1)
        >>> figure = pf.plot.difference(pf.compare(trials, "circular", "stackslide"))
    """
    labels.require("comparison", comparison, ["difference"], "compare")
    style.require_something("comparison", comparison["difference"])
    along = _abscissa(comparison, "difference", "amplitude" if x is None else x, "amplitude")
    if x is None and along == "amplitude":
        along = style.strength(comparison)
    _require_axis(comparison, along)
    grid = Facets(comparison, "difference", along, hue)
    figure, axes = _draw_bands(grid, "difference", ax, zero=True)
    names = comparison.attrs.get("first", ""), comparison.attrs.get("second", "")
    y_label = "Difference in efficiency"
    if carried.uniform(comparison, "pair") == carried.pair_code(*names):
        first, second = style.method_styles(names).values()
        y_label = f"Efficiency: {first['label']} $-$ {second['label']}"
    _finish(grid, axes, y_label)
    return figure


# A fit to simulated efficiencies, for drawing. It follows their trend and not their scatter.

_N_COEFFICIENTS = 14
_STIFFNESSES = np.geomspace(1e5, 1e-2, 22)


def fitted_curve(x: Array, values: Array, deviation: Array) -> Callable[[Any], Array]:
    """The smoothest rising cubic spline through probit(`values`) that fits their error bars."""
    edge = np.minimum(deviation, 0.25)  # keeps efficiencies of 0 and 1 finite
    probit = scipy.special.ndtri(np.clip(values, edge, 1 - edge))
    weights = np.exp(-(probit**2) / 2) / np.sqrt(2 * np.pi) / deviation
    step = np.ptp(x) / (_N_COEFFICIENTS - 3)
    knots = x.min() + step * np.arange(-3, _N_COEFFICIENTS + 1)
    # The unknowns are the first coefficient and the steps between the others.
    rising = scipy.interpolate.BSpline(knots, np.tri(_N_COEFFICIENTS), 3)
    design = rising(x) * weights[:, None]
    bending = np.diff(np.eye(_N_COEFFICIENTS)[1:], 2, axis=0)
    bounds = np.append(-np.inf, np.zeros(_N_COEFFICIENTS - 1)), np.inf
    targets = np.append(probit * weights, np.zeros(len(bending)))
    for stiffness in _STIFFNESSES:
        matrix = np.vstack([design, np.sqrt(stiffness) * bending])
        steps = scipy.optimize.lsq_linear(matrix, targets, bounds, method="bvls").x
        if np.sum((design @ steps - probit * weights) ** 2) < x.size:
            break
    return lambda where: scipy.special.ndtr(rising(where) @ steps)
