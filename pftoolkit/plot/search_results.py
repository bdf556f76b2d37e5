"""Search results."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pftoolkit.data.geometry.parameters import PARAMETERS
from pftoolkit.plot import facets, style
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage import carried, labels

if TYPE_CHECKING:
    from pftoolkit.plot.style import Figure, Panels

_SEARCH_DIMS = {"method", "sky", "orbit", "candidate", "band", *PARAMETERS}
_LIMITS = {
    "h0_worst_case": {"label": "Worst case", "color": style.VERMILION, "marker": "v"},
    "h0": {"label": "Population average", "color": style.BLUE, "marker": "o"},
    "h0_circular": {"label": "Circular polarization", "color": style.GREY, "marker": "s"},
}


def _loudest_along(grid: xr.Dataset, *kept: str) -> xr.DataArray:
    snr = grid["snr"]
    if missing := [dim for dim in kept if dim not in snr.dims]:
        raise ValueError(f"grid has no dimension {missing[0]!r}; do not select along it")
    return snr.max([dim for dim in snr.dims if dim not in kept]).transpose(*kept)


def _panels(
    result: xr.Dataset, variable: str, ax: Any, size: tuple[float, float]
) -> tuple[Any, list[tuple[Any, xr.Dataset]]]:
    """The figure, and a panel for each slice along the dimensions that the user added."""
    dims = [dim for dim in result[variable].dims if dim not in _SEARCH_DIMS]
    parts = facets.parts(result, dims)
    figure, axes = style.panels(ax, len(parts), 2, size)
    for panel, part in zip(axes, parts, strict=True):
        if dims:
            panel.set_title(", ".join(facets.label(part, dim) for dim in dims), fontsize="medium")
    return figure, list(zip(axes, parts, strict=True))


def snr(grid: xr.Dataset, ax: Panels = None) -> Figure:
    """Draw each method's SNR against frequency, at the loudest of the other parameters.

    Args:
        grid: the result of `search`.
        ax: the matplotlib axes to draw on, one for each swept value. By default a new
            figure is made.

    Returns:
        The matplotlib figure.

    Example:
        >>> run = pf.Observation.contiguous("H1", 48)
        >>> sfts = pf.simulate_sfts(run, (99.9, 100.1), seed=1)
        >>> figure = pf.plot.snr(pf.search(sfts, (99.99, 100.01), [(1.0, 0.5)]))
    """
    labels.require("grid", grid, ["snr", "method"], "search")
    style.require_something("grid", grid["snr"])
    figure, panels = _panels(labels.with_dimensions(grid, "method"), "snr", ax, (7, 3.2))
    for panel, part in panels:
        loudest = _loudest_along(part, "method", "frequency")
        looks = style.method_styles(loudest["method"].values).values()
        for values, look in zip(loudest.values, looks, strict=True):
            peak = np.nan_to_num(values, nan=-np.inf).argmax()
            panel.plot(loudest["frequency"], values, markevery=[peak], **look | {"linewidth": 1})
        panel.set(xlabel="Barycentric frequency (Hz)", ylabel="SNR")
        panel.ticklabel_format(axis="x", useOffset=False)
        style.legend(panel)
    return figure


def sky_map(result: xr.Dataset, method: str | None = None, ax: Panels = None) -> Figure:
    """Draw the loudest SNR at each sky position, and ring the loudest of all.

    Args:
        result: the result of `search` or `find_candidates`.
        method: the name of the method to draw, if the search has several. By default it is
            the only one.
        ax: the matplotlib axes to draw on, one for each swept value. By default a new
            figure is made.

    Returns:
        The matplotlib figure.

    Example:
        >>> run = pf.Observation.contiguous("H1", 48)
        >>> sfts = pf.simulate_sfts(run, (99.9, 100.1), seed=1)
        >>> grid = pf.search(sfts, (100, 100), pf.SkyPatch(1.0, 0.5, 0.3))
        >>> figure = pf.plot.sky_map(grid)
    """
    labels.require("result", result, ["snr", "ra", "dec"], "search or find_candidates")
    if "method" in result.coords:
        result = style.only(result, "method", method)
    elif method is not None:
        raise ValueError("method chooses among the methods of a search; candidates have just one")
    if result["snr"].isnull().all():
        raise ValueError(
            "result holds no SNR to draw: it is empty or wholly vetoed; "
            "search with fewer vetoes, or select more of it"
        )
    figure, panels = _panels(result, "snr", ax, (6.8, 3.6))
    for panel, part in panels:
        values = np.atleast_1d(_loudest_along(part, *map(str, part["ra"].dims)).values)
        order = np.argsort(np.nan_to_num(values, nan=-np.inf))  # the loudest on top
        ra, dec = (np.atleast_1d(part[name].values)[order] for name in ("ra", "dec"))
        if np.abs(np.mean(np.exp(1j * ra))) > 0.5:  # keep a patch across ra = 0 in one piece
            ra = ra[-1] + (ra - ra[-1] + np.pi) % (2 * np.pi) - np.pi
        size = np.clip(1e5 / values.size, 4, 60)
        dots = panel.scatter(ra, dec, c=values[order], s=size, linewidths=0, rasterized=True)
        panel.plot(ra[-1], dec[-1], "o", color="red", markerfacecolor="none", markersize=13)
        figure.colorbar(dots, ax=panel, label="SNR", pad=0.01)
        panel.set(xlabel="Right ascension (rad)", ylabel="Declination (rad)")
    return figure


def upper_limits(limits: xr.Dataset, ax: Panels = None) -> Figure:
    """Draw the limits on h0 for each band or source. Flagged bands are shaded.

    A band with an infinite limit, as vetoes can give, is hatched.

    Args:
        limits: the result of `upper_limit`.
        ax: the matplotlib axes to draw on, one for each swept value. By default a new
            figure is made.

    Returns:
        The matplotlib figure.

    Example:
        >>> run = pf.Observation.contiguous("H1", 48)
        >>> sfts = pf.simulate_sfts(run, (99.9, 100.1), seed=1)
        >>> limits = pf.upper_limit(sfts, (99.99, 100.01), [(1.0, 0.5)], band_width=0.01)
        >>> figure = pf.plot.upper_limits(limits)
    """
    labels.require("limits", limits, ["h0", "h0_worst_case"], "upper_limit")
    style.require_something("limits", limits["h0"])
    if "source" in limits.dims:  # each source has a band of its own
        limits = limits.drop_vars("source").rename_dims(source="band")
    figure, panels = _panels(labels.with_dimensions(limits, "band"), "h0", ax, (7, 3.2))
    for panel, part in panels:
        low, high = (np.atleast_1d(part[f"frequency_{edge}"].values) for edge in ("low", "high"))
        for name, look in _LIMITS.items():
            if name in part:
                points = (low + high) / 2, part[name].values
                panel.errorbar(
                    *points, xerr=(high - low) / 2, linestyle="none", markersize=4, **look
                )
        flagged = (part["on_line"] == 1) | (part.get("non_gaussian", 0) == 1)
        _mark_bands(panel, low, high, flagged, "Disturbed, or a loud source", color="0.9")
        hatching = {"fill": False, "hatch": "///", "edgecolor": "0.6", "linewidth": 0}
        hatching["ymax"] = 0.8  # it stops below the legend
        _mark_bands(panel, low, high, np.isinf(part["h0_worst_case"]), "Infinite limit", **hatching)
        confidence = carried.uniform(part, "confidence")
        level = "Upper" if confidence is None else f"{100 * confidence:g}% upper"
        panel.set(
            xlabel="Barycentric frequency (Hz)", ylabel=f"{level} limit on $h_0$", yscale="log"
        )
        panel.ticklabel_format(axis="x", useOffset=False)
        bottom, top = panel.get_ylim()
        panel.set_ylim(bottom, top * (top / bottom) ** 0.25)  # room for the legend
        panel.legend(frameon=False, fontsize="small", ncols=2, loc="upper center")
    return figure


def _mark_bands(
    panel: Any, low: Array, high: Array, is_marked: Any, label: str, **look: Any
) -> None:
    for count, band in enumerate(np.flatnonzero(is_marked)):
        panel.axvspan(low[band], high[band], zorder=0, label=None if count else label, **look)
