"""How each candidate's 2F builds up over the run."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pftoolkit.plot import style
from pftoolkit.plot.growth import VERDICT_COLOURS
from pftoolkit.searches.followup.verdicts import OF_INTEREST
from pftoolkit.support.storage import labels

if TYPE_CHECKING:
    from pftoolkit.plot.style import Figure, Panels

_DAY = 86400
_MAX_PANELS = 12
_NEEDED = ("cumulative_two_f", "expected_two_f", "verdict", "frequency")


def cumulative_two_f(result: xr.Dataset, ax: Panels = None) -> Figure:
    """Draw 2F against time, beside what a steady source would give.

    There is a panel for each candidate that survived, or is unsteady or undecided. If none is,
    the panel is for the highest 2F. Select any other candidate to draw that one.

    Args:
        result: the result of `pftoolkit.follow_up`.
        ax: the matplotlib axes to draw on, one for each panel. By default a new figure is made.

    Returns:
        The matplotlib figure.

    Example:
        >>> run = pf.Observation.contiguous(["H1", "L1"], 96)
        >>> sfts = pf.simulate_sfts(run, (99.9, 100.1), pf.Source(100, 1.0, 0.5, h0=0.1), seed=1)
        >>> candidates = pf.find_candidates(sfts, (99.999, 100.001), keep=1)
        >>> figure = pf.plot.cumulative_two_f(pf.follow_up(sfts, candidates))
    """
    labels.require("result", result, _NEEDED, "follow_up")
    style.require_something("result", result["cumulative_two_f"])
    result = labels.with_dimensions(result, "candidate")
    chosen = _chosen(result)
    figure, panels = style.panels(ax, chosen.size, size=(4.6, 3.4))
    for panel, number in zip(panels, chosen, strict=True):
        _draw_accumulation(panel, result.isel(candidate=number))
    return figure


def _chosen(result: xr.Dataset) -> np.ndarray:
    """The places of the candidates to draw."""
    highest = result["cumulative_two_f"].fillna(-1).max("time").values
    if highest.max() < 0:
        raise ValueError("no candidate reached full coherence; `plot.follow_up` shows their stages")
    chosen = np.flatnonzero(np.isin(result["verdict"].values, OF_INTEREST))
    if chosen.size > _MAX_PANELS:
        raise ValueError(
            f"{chosen.size} candidates are of interest, and a figure holds {_MAX_PANELS}; "
            f"select some, as with isel(candidate=slice({_MAX_PANELS}))"
        )
    return chosen if chosen.size else np.array([highest.argmax()])


def _draw_accumulation(panel: Any, candidate: xr.Dataset) -> None:
    # A join of follow-ups of different runs leaves each with NaN at the others' times.
    curves = candidate[["cumulative_two_f", "expected_two_f"]].dropna("time")
    times = curves["time"].values
    origin = np.floor(times[0])
    verdict = candidate["verdict"].item()
    colour = VERDICT_COLOURS.get(verdict, style.VERMILION)

    days = (times - origin) / _DAY
    panel.plot(days, curves["cumulative_two_f"], color=colour, label="Measured")
    panel.plot(days, curves["expected_two_f"], color="black", linestyle=":", label="Steady source")

    # Only an unsteady candidate has these times. The span in which it is on is shaded.
    on_start, on_end, phase_break = (
        (float(candidate.get(name, np.nan)) - origin) / _DAY
        for name in ("on_start", "on_end", "phase_break")
    )
    if np.isfinite(on_start):
        panel.axvspan(on_start, on_end, color=colour, alpha=0.12, linewidth=0)
    if np.isfinite(phase_break):
        panel.axvline(phase_break, color=colour, linestyle="--", linewidth=1, label="Phase break")

    panel.set_title(f"{candidate['frequency'].item():.5f} Hz: {verdict}", fontsize="medium")
    panel.set(xlabel=f"Days after GPS {origin:.0f}", ylabel=r"$2\mathcal{F}$ so far")
    style.legend(panel)
