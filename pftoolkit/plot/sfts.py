"""SFT data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.data.sft.source import Source, template_of
from pftoolkit.plot import style
from pftoolkit.searches.followup.inputs import starting_templates
from pftoolkit.support.storage import labels

if TYPE_CHECKING:
    from pftoolkit.plot.style import Figure, Panels

_DAY = 86400.0
_COLUMNS = 30, 200
_BINS_PER_COLUMN = 1.0  # how far a track may drift in one
_MARGIN_BINS = 20


def _template(track: Any, first_start: float) -> Template:
    if isinstance(track, Source):
        return template_of(track, first_start)
    labels.require("track", track, ("frequency", "ra", "dec"), "find_candidates, or a Source")
    if track["frequency"].size != 1:
        raise ValueError("track must be one candidate; select it with .isel(candidate=0)")
    template, *_ = starting_templates(track.squeeze())
    return template


def spectrogram(
    sfts: xr.Dataset, track: Source | xr.Dataset | None = None, ax: Panels = None
) -> Figure:
    """Draw power against time and frequency, one panel per detector, with gaps in grey.

    Each SFT is divided by its own noise level, and in a long run neighbours are averaged.

    Args:
        sfts: the SFTs, from `read_sfts`, `simulate_sfts` or `sfts_from_strain`.
        track: a `Source` or one candidate. The view then closes in on its path, averages as
            many SFTs as its drift allows, and frames it with lines three bins either side.
            By default the whole band is shown.
        ax: the matplotlib axes to draw on, one for each detector. By default a new figure
            is made.

    Returns:
        The matplotlib figure.

    Example:
        >>> source = pf.Source(100, 1.0, 0.5, h0=0.2)
        >>> run = pf.Observation.contiguous("H1", 48)
        >>> sfts = pf.simulate_sfts(run, (99.9, 100.1), source)
        >>> figure = pf.plot.spectrogram(sfts, track=source)
    """
    from matplotlib import colormaps

    data = SFTs.from_dataset(sfts).in_order()
    names = np.unique(data.detector).tolist()
    origin = data.start.min()
    figure, axes = style.panels(ax, len(names), columns=1, size=(8, 3.2), sharex=True)
    most_columns = _COLUMNS[1]
    path = None
    shown = data.bins
    if track is not None:
        path = _template(track, origin).track(midpoint_geometry(data.observation()))
        bins = path * data.t_sft
        most_columns = int(np.clip(np.ptp(bins) / _BINS_PER_COLUMN, *_COLUMNS))
        near = range(int(bins.min()) - _MARGIN_BINS, int(bins.max()) + _MARGIN_BINS + 2)
        if near.start < shown.stop and shown.start < near.stop:
            shown = data.cropped(near).bins
    n_slots = int(np.ptp(data.start) / data.t_sft + 1.5)
    step = data.t_sft * -(-n_slots // most_columns)
    n_columns = int((np.ptp(data.start) + data.t_sft / 2) // step) + 1
    days = 0, n_columns * step / _DAY
    extent = *days, (shown[0] - 0.5) / data.t_sft, (shown[-1] + 0.5) / data.t_sft
    colours = colormaps["viridis"].with_extremes(bad="0.85")
    for panel, name in zip(axes, names, strict=True):
        own = data.rows(data.detector == name)
        middle = own.start - origin + own.t_sft / 2
        image = _excess(own, shown, (middle // step).astype(int), n_columns)
        low, high = np.nanpercentile(image, [25, 99.7]) if np.isfinite(image).any() else (0, 1)
        look = {"aspect": "auto", "origin": "lower", "interpolation": "nearest"}
        drawn = panel.imshow(image, colours, extent=extent, vmin=low, vmax=high, **look)
        figure.colorbar(drawn, ax=panel, label="Excess power (sigmas)", pad=0.01)
        for side in () if path is None else (-3, 3):
            frame = np.asarray(path)[data.detector == name] + side / own.t_sft
            panel.plot(middle / _DAY, frame, color="red", linewidth=0.8, scaley=False)
        panel.set(ylabel=f"{name} frequency (Hz)", xlim=days)
        panel.ticklabel_format(axis="y", useOffset=False)
    axes[-1].set_xlabel(f"Days from GPS {origin:.0f}")
    return figure


def _excess(sfts: SFTs, shown: range, column: Any, n_columns: int) -> Any:
    """(bin, column): the SNR of each column's SFTs, so that sparse columns look no noisier."""
    level = np.median(sfts.power(), axis=1) / np.log(2)
    alive = level > 0
    total = np.zeros((n_columns, len(shown)))
    weights = 1 / level[alive]
    excess = sfts.cropped(shown).power()[alive] * weights[:, None] - 1
    np.add.at(total, column[alive], excess * weights[:, None])
    with np.errstate(invalid="ignore"):
        return (total / np.sqrt(np.bincount(column[alive], weights**2, n_columns))[:, None]).T
