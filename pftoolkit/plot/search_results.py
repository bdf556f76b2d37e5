"""Search results."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pftoolkit.data.geometry.parameters import PARAMETERS
from pftoolkit.plot import facets, style
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Number
from pftoolkit.support.storage import labels
from pftoolkit.support.storage.results import Results

if TYPE_CHECKING:
    from pftoolkit.plot.style import Figure, Panels

_SEARCH_DIMS = {"method", "sky", "orbit", "candidate", "band", *PARAMETERS}
# The variable and the label of each quantity that a map can show of an atlas.
_OF_AN_ATLAS = {
    "snr": ("loudest_snr", "Loudest SNR"),
    "h0": ("h0", "Upper limit on $h_0$"),
    "h0_circular": ("h0_circular", "Upper limit on $h_0$, circular"),
}
_SAME_EDGE = 1e-9  # Hz


def _loudest_along(grid: xr.Dataset, *kept: str) -> xr.DataArray:
    snr = grid["snr"]
    if missing := [dim for dim in kept if dim not in snr.dims]:
        raise ValueError(f"grid has no dimension {missing[0]!r}; do not select along it")
    return snr.max([dim for dim in snr.dims if dim not in kept]).transpose(*kept)


def search_panels(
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
    figure, panels = search_panels(labels.with_dimensions(grid, "method"), "snr", ax, (7, 3.2))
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


def sky_map(
    result: xr.Dataset | Results,
    method: str | None = None,
    ax: Panels = None,
    *,
    frequency: Number | None = None,
    quantity: str = "snr",
) -> Figure:
    """Draw the loudest SNR at each sky position, and ring the loudest of all.

    Of a survey's atlas it draws one band instead, with the SNR or the limit in each cell.

    Args:
        result: the result of `search`, `find_candidates` or `survey`, or the last's atlas.
        method: the name of the method to draw, if the search has several. By default it is
            the only one.
        ax: the matplotlib axes to draw on, one for each swept value. By default a new
            figure is made.
        frequency: one in Hz, whose band of an atlas is drawn. By default it is the band
            with the loudest SNR.
        quantity: what to draw of an atlas: "h0", "h0_circular", or by default "snr".

    Returns:
        The matplotlib figure.

    Example:
        >>> run = pf.Observation.contiguous("H1", 48)
        >>> sfts = pf.simulate_sfts(run, (99.9, 100.1), seed=1)
        >>> grid = pf.search(sfts, (100, 100), pf.SkyPatch(1.0, 0.5, 0.3))
        >>> figure = pf.plot.sky_map(grid)
    """
    result = result["atlas"] if isinstance(result, Results) else result
    is_atlas = isinstance(result, xr.Dataset) and "loudest_frequency" in result
    if not is_atlas:
        labels.require("result", result, ["snr", "ra", "dec"], "search, find_candidates or survey")
    if "method" in result.coords:
        result = style.only(result, "method", method)
    elif method is not None:
        raise ValueError("method chooses among the methods of a search; candidates have just one")
    if is_atlas:
        return _atlas_map(_band_of(result, frequency), quantity, ax)
    if frequency is not None or quantity != "snr":
        raise ValueError("frequency and quantity choose from a survey's atlas; leave them out")
    if result["snr"].isnull().all():
        raise ValueError(
            "result holds no SNR to draw: it is empty or wholly vetoed; "
            "search with fewer vetoes, or select more of it"
        )
    figure, panels = search_panels(result, "snr", ax, (6.8, 3.6))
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


def _band_of(atlas: xr.Dataset, frequency: Number | None) -> xr.Dataset:
    atlas = labels.with_dimensions(atlas, "band")
    if frequency is None:
        loudest = atlas["loudest_snr"].fillna(-np.inf)
        return atlas.isel(band=loudest.argmax(...)["band"].item())  # type: ignore[call-overload]
    hertz = checks.scalar("frequency", frequency, checks.frequency)
    low, high = (np.atleast_1d(atlas[f"frequency_{edge}"].values) for edge in ("low", "high"))
    holding = np.flatnonzero((low - _SAME_EDGE <= hertz) & (hertz <= high + _SAME_EDGE))
    if not holding.size:
        raise ValueError(
            f"the atlas has no band at {hertz:g} Hz; it spans {low.min():g} to {high.max():g} Hz"
        )
    return atlas.isel(band=holding[-1])


def _atlas_map(band: xr.Dataset, quantity: str, ax: Panels) -> Figure:
    """A cell that was not searched is blank, and one with an infinite limit is grey."""
    name, label = _OF_AN_ATLAS[checks.choice("quantity", quantity, _OF_AN_ATLAS)]
    title = f"{band['frequency_low'].item():.10g} to {band['frequency_high'].item():.10g} Hz"
    if not {"ra", "dec"} <= set(band.dims):
        raise ValueError("the atlas has lost ra or dec; select only a band of it")
    values = band[name].transpose("dec", "ra").values
    if not np.isfinite(values).any():
        raise ValueError(
            f"{title} has nothing to draw: it is vetoed or not searched; choose another"
        )

    figure, (panel,) = style.panels(ax, 1, 1, (6.8, 3.6))
    ra, dec = band["ra"].values, band["dec"].values
    panel.pcolormesh(ra, dec, np.where(np.isinf(values), 0.3, np.nan), cmap="Greys", vmin=0, vmax=1)
    cells = panel.pcolormesh(ra, dec, values)
    figure.colorbar(cells, ax=panel, label=label, pad=0.01)
    panel.set(xlabel="Right ascension (rad)", ylabel="Declination (rad)", title=title)
    return figure
