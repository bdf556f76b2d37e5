"""SFT data and search results."""

from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.geometry.tracks import midpoint_geometry
from pftoolkit.plot import style
from pftoolkit.sft.dataset import SFTs
from pftoolkit.sft.source import Source
from pftoolkit.storage import labels

_DAY = 86400.0
_MAX_COLUMNS = 200


def _track_parameters(track: Any, first_start: float) -> dict[str, float]:
    names = "frequency", "spindown", "ra", "dec"
    if isinstance(track, Source):
        values, epoch = vars(track), track.reference_time
    else:
        labels.require("track", track, names, "find_candidates, or a Source")
        if track["frequency"].size != 1:
            raise ValueError("track must be one candidate; select it with .isel(candidate=0)")
        values, epoch = {name: track[name].item() for name in names}, track.attrs["reference_time"]
    return {name: values[name] for name in names} | {
        "reference_time": first_start if epoch is None else epoch
    }


def spectrogram(sfts: xr.Dataset, track: Any = None, ax: Any = None) -> Any:
    """Power against time and frequency, one panel per detector, with gaps in grey.

    Each SFT is divided by its own noise level, and in a long run neighbours are averaged.
    `track` is a `Source` or one candidate; two lines, three bins either side, frame its path.
    """
    from matplotlib import colormaps

    data = SFTs.from_dataset(sfts).in_order()
    names, origin = np.unique(data.detector).tolist(), data.start.min()
    figure, axes = style.panels(ax, len(names), columns=1, size=(8, 3.2), sharex=True)
    n_slots = int(np.ptp(data.start) / data.t_sft + 1.5)
    step = data.t_sft * -(-n_slots // _MAX_COLUMNS)
    n_columns = int((np.ptp(data.start) + data.t_sft / 2) // step) + 1
    extent = (
        0,
        n_columns * step / _DAY,
        (data.bins[0] - 0.5) / data.t_sft,
        (data.bins[-1] + 0.5) / data.t_sft,
    )
    colours = colormaps["viridis"].with_extremes(bad="0.85")
    for panel, name in zip(axes, names, strict=True):
        own = data.rows(data.detector == name)
        power, middle = own.power(), own.start - origin + own.t_sft / 2
        level = np.median(power, axis=1) / np.log(2)
        alive, total = level > 0, np.zeros((n_columns, len(own.bins)))
        column = (middle[alive] // step).astype(int)
        np.add.at(total, column, power[alive] / level[alive, None])
        with np.errstate(invalid="ignore"):
            image = (total / np.bincount(column, minlength=n_columns)[:, None]).T
        top = np.nanpercentile(image, 99.7) if alive.any() else 1
        drawn = panel.imshow(
            image,
            colours,
            aspect="auto",
            origin="lower",
            extent=extent,
            vmin=0,
            vmax=top,
            interpolation="nearest",
        )
        figure.colorbar(drawn, ax=panel, label="Power / noise", pad=0.01)
        if track is not None:
            path = midpoint_geometry(own.observation()).track(**_track_parameters(track, origin))
            for side in (-3, 3):
                panel.plot(
                    middle / _DAY, path + side / own.t_sft, color="red", linewidth=0.8, scaley=False
                )
        panel.set(ylabel=f"{name} frequency (Hz)", xlim=extent[:2])
        panel.ticklabel_format(axis="y", useOffset=False)
    axes[-1].set_xlabel(f"Days from GPS {origin:.0f}")
    return figure


def _loudest_along(grid: xr.Dataset, *kept: str) -> xr.DataArray:
    labels.require("grid", grid, ["snr", "method"], "search")
    snr = labels.with_dimensions(grid, "method")["snr"]
    if missing := [dim for dim in kept if dim not in snr.dims]:
        raise ValueError(f"grid has no dimension {missing[0]!r}; do not select along it")
    return snr.max([dim for dim in snr.dims if dim not in kept]).transpose(*kept)


def snr(grid: xr.Dataset, ax: Any = None) -> Any:
    """Each method's SNR against frequency, at the loudest sky position and spin-down."""
    loudest = _loudest_along(grid, "method", "frequency")
    figure, (panel,) = style.panels(ax, size=(7, 3.2))
    for values, look in zip(
        loudest.values, style.method_styles(loudest["method"].values).values(), strict=True
    ):
        panel.plot(
            loudest["frequency"],
            values,
            markevery=[np.nan_to_num(values, nan=-np.inf).argmax()],
            **look | {"linewidth": 1},
        )
    panel.set(xlabel="Barycentric frequency (Hz)", ylabel="SNR")
    panel.ticklabel_format(axis="x", useOffset=False)
    panel.legend(frameon=False, fontsize="small", handlelength=3.2)
    return figure


def sky_map(result: xr.Dataset, method: str | None = None, ax: Any = None) -> Any:
    """The loudest SNR at each sky position of a `search`, or the SNRs of candidates."""
    labels.require("result", result, ["snr", "ra", "dec"], "search or find_candidates")
    if "method" in result.coords:
        values = _loudest_along(style.only(result, "method", method), "sky").values
    elif method is None:
        values = np.atleast_1d(result["snr"].values)
    else:
        raise ValueError("method chooses among the methods of a search; candidates have just one")
    if not np.isfinite(values).any():
        raise ValueError("result holds no SNR to draw: it is empty or wholly vetoed")
    order = np.argsort(np.nan_to_num(values, nan=-np.inf))  # the loudest on top
    ra, dec = (np.atleast_1d(result[name].values)[order] for name in ("ra", "dec"))
    if np.abs(np.mean(np.exp(1j * ra))) > 0.5:  # keep a patch across ra = 0 in one piece
        ra = ra[-1] + (ra - ra[-1] + np.pi) % (2 * np.pi) - np.pi
    figure, (panel,) = style.panels(ax, size=(6.8, 3.6))
    dots = panel.scatter(
        ra, dec, c=values[order], s=np.clip(1e5 / values.size, 4, 60), linewidths=0, rasterized=True
    )
    panel.plot(ra[-1], dec[-1], "o", color="red", markerfacecolor="none", markersize=13)
    figure.colorbar(dots, ax=panel, label="SNR", pad=0.01)
    panel.set(xlabel="Right ascension (rad)", ylabel="Declination (rad)")
    return figure


def upper_limits(limits: xr.Dataset, ax: Any = None) -> Any:
    """Averaged and worst-case limits on h0 for each band. Flagged bands are shaded."""
    labels.require("limits", limits, ["h0", "h0_worst_case"], "upper_limit")
    limits = labels.with_dimensions(limits, "band")
    low, high = (np.atleast_1d(limits[f"frequency_{edge}"].values) for edge in ("low", "high"))
    figure, (panel,) = style.panels(ax, size=(7, 3.2))
    for name, look in {
        "h0_worst_case": {"label": "Worst case", "color": style.VERMILION, "marker": "v"},
        "h0": {"label": "Population average", "color": style.BLUE, "marker": "o"},
    }.items():
        panel.errorbar(
            (low + high) / 2,
            limits[name].values,
            xerr=(high - low) / 2,
            linestyle="none",
            markersize=4,
            **look,
        )
    flagged = limits["on_line"] | limits.get("non_gaussian", False)
    for count, band in enumerate(np.flatnonzero(flagged.values)):
        panel.axvspan(
            low[band],
            high[band],
            color="0.9",
            zorder=0,
            label=None if count else "Disturbed, or a loud source",
        )
    level = f"{100 * limits.attrs['confidence']:g}% upper limit on $h_0$"
    panel.set(xlabel="Barycentric frequency (Hz)", ylabel=level, yscale="log")
    panel.ticklabel_format(axis="x", useOffset=False)
    panel.legend(frameon=False, fontsize="small")
    return figure
