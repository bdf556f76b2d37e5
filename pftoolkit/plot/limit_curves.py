"""Upper limits against frequency: on the strain, on the ellipticity, or as a reach."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pftoolkit.plot import style
from pftoolkit.plot.search_results import search_panels
from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage import carried, labels
from pftoolkit.support.storage.results import Results

if TYPE_CHECKING:
    from pftoolkit.plot.style import Figure, Panels

_LIMITS = {
    "h0_worst_case": {"label": "Worst case", "color": style.VERMILION, "marker": "v"},
    "h0": {"label": "Population average", "color": style.BLUE, "marker": "o"},
    "h0_circular": {"label": "Circular polarization", "color": style.GREY, "marker": "s"},
}
# Each quantity goes as this power of the limit on h0.
_POWERS = {"h0": 1, "ellipticity": 1, "reach": -1}
# More bands than this are drawn as a curve, since their markers would run together.
_MOST_MARKERS = 40
# A band is marked as vetoed if vetoes take more than this fraction of its sources' weight.
_LEAST_VETOED = 0.01
# The axis makes room for the spin-down's bound if that is within this factor of the limits.
_NEAR_FACTOR = 10


def upper_limits(
    limits: xr.Dataset | Results, ax: Panels = None, *, quantity: str = "h0"
) -> Figure:
    """Draw the limits for each band or source. Flagged and vetoed bands are shaded.

    A band with an infinite limit, as vetoes can give, is hatched. So is one that a survey
    has not searched.

    Args:
        limits: the result of `upper_limit` or of `survey`, or the last's `upper_limits`.
        ax: the matplotlib axes to draw on, one for each swept value. By default a new
            figure is made.
        quantity: by default "h0". A survey also has "ellipticity" and "reach". Those come
            with a line, above which a star would spin down faster than was searched.

    Returns:
        The matplotlib figure.

    Example:
        >>> run = pf.Observation.contiguous("H1", 48)
        >>> sfts = pf.simulate_sfts(run, (99.9, 100.1), seed=1)
        >>> limits = pf.upper_limit(sfts, (99.99, 100.01), [(1.0, 0.5)], band_width=0.01)
        >>> figure = pf.plot.upper_limits(limits)
    """
    checks.choice("quantity", quantity, _POWERS)
    limits = limits["upper_limits"] if isinstance(limits, Results) else limits
    labels.require("limits", limits, ["h0", "h0_worst_case"], "upper_limit or survey")
    if quantity != "h0":
        labels.require("limits", limits, [quantity, f"spindown_{quantity}"], "survey")
    style.require_something("limits", limits["h0"])
    if "source" in limits.dims:  # each source has a band of its own
        limits = limits.drop_vars("source").rename_dims(source="band")

    figure, panels = search_panels(labels.with_dimensions(limits, "band"), "h0", ax, (7, 3.2))
    for panel, part in panels:
        low, high = (np.atleast_1d(part[f"frequency_{edge}"].values) for edge in ("low", "high"))
        _draw_limits(panel, part, quantity, low, high)
        panel.set(xlabel="Barycentric frequency (Hz)", ylabel=_label(part, quantity), yscale="log")
        if quantity != "h0":
            _draw_bound(panel, (low + high) / 2, part[f"spindown_{quantity}"].values)
        _mark_bands(panel, part, low, high)

        panel.ticklabel_format(axis="x", useOffset=False)
        n_entries = len(panel.get_legend_handles_labels()[0])
        bottom, top = panel.get_ylim()
        room_for_legend = (top / bottom) ** (0.13 * max(np.ceil(n_entries / 2), 2))
        panel.set_ylim(bottom, top * room_for_legend)
        panel.legend(frameon=False, fontsize="small", ncols=2, loc="upper center")
    return figure


def _draw_limits(panel: Any, part: xr.Dataset, quantity: str, low: Array, high: Array) -> None:
    for name, look in _LIMITS.items():
        if name not in part:
            continue
        values = part[name].values
        if quantity != "h0":
            with np.errstate(invalid="ignore"):  # an infinite limit is left out
                values = part[quantity].values * (values / part["h0"].values) ** _POWERS[quantity]
            values = np.where(values > 0, values, np.nan)
        points = (low + high) / 2, values
        if low.size > _MOST_MARKERS and np.allclose(low[1:], high[:-1]):
            panel.plot(*points, drawstyle="steps-mid", linewidth=1, **look | {"marker": ""})
        else:
            panel.errorbar(*points, xerr=(high - low) / 2, linestyle="none", markersize=4, **look)


def _label(part: xr.Dataset, quantity: str) -> str:
    confidence = carried.uniform(part, "confidence")
    level = "Upper" if confidence is None else f"{100 * confidence:g}% upper"
    if quantity == "reach":
        return rf"Reach for $\epsilon$ = {part['for_ellipticity'].item():g} (kpc)"
    if quantity == "ellipticity":
        return rf"{level} limit on $\epsilon$ at {part['at_distance'].item():g} kpc"
    return f"{level} limit on $h_0$"


def _draw_bound(panel: Any, frequency: Array, bound: Array) -> None:
    """It is zero if no spin-down was searched. One that is far from the limits is only named."""
    bottom, top = panel.get_ylim()
    bound = np.where(bound > 0, bound, np.nan)
    label = "Bound of the spin-downs"
    if not np.any((bound > bottom / _NEAR_FACTOR) & (bound < top * _NEAR_FACTOR)):
        label += ", far above" if np.any(bound > top) else ", far below"
        bound = bound * np.nan
    marker = "_" if frequency.size == 1 else ""
    panel.plot(
        frequency, bound, "k--", linewidth=1, marker=marker, drawstyle="steps-mid", label=label
    )


def _mark_bands(panel: Any, part: xr.Dataset, low: Array, high: Array) -> None:
    def mark(is_marked: Any, label: str, **look: Any) -> None:
        for count, band in enumerate(np.flatnonzero(is_marked)):
            panel.axvspan(low[band], high[band], zorder=0, label=None if count else label, **look)

    flagged = (part["on_line"] == 1) | (part.get("non_gaussian", 0) == 1)
    mark(flagged, "Disturbed, or a loud source", color="0.9")
    is_vetoed = part.get("vetoed_fraction", 0) > _LEAST_VETOED
    mark(is_vetoed, "Vetoed in part", color="#F0E442", ymax=0.06)
    hatching = {"fill": False, "edgecolor": "0.6", "linewidth": 0}
    hatching["ymax"] = 0.8  # it stops below the legend
    mark(np.isinf(part["h0_worst_case"]), "Infinite limit", hatch="///", **hatching)
    if "reach" in part:
        mark(np.isnan(part["h0"]), "Not searched", hatch="xxx", **hatching)
