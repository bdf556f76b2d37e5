"""How candidates grow in a follow-up: from stage to stage, and over the run."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pftoolkit.plot import style
from pftoolkit.searches.followup.judging.verdicts import OF_INTEREST, SURVIVED
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage import labels

if TYPE_CHECKING:
    from pftoolkit.plot.style import Figure, Panels

# Any other verdict marks an impostor, and is drawn in vermilion.
VERDICT_COLOURS = {
    "survived": style.BLUE,
    "unsteady": "#009E73",
    "undecided": "#E69F00",
    "faded": style.GREY,
    "duplicate": "#56B4E9",
}


def follow_up(result: xr.Dataset, ax: Panels = None) -> Figure:
    """Draw each candidate's SNR against the coherence, coloured by its verdict.

    Args:
        result: the result of `pftoolkit.follow_up`.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib figure.

    Example:
        >>> run = pf.Observation.contiguous("H1", 48)
        >>> sfts = pf.simulate_sfts(run, (99.9, 100.1), seed=1)
        >>> candidates = pf.find_candidates(sfts, (100, 100.01), keep=2)
        >>> figure = pf.plot.follow_up(pf.follow_up(sfts, candidates))
    """
    labels.require("result", result, ["stage_snr", "expected_snr", "verdict"], "follow_up")
    style.require_something("result", result["stage_snr"])
    figure, (panel,) = style.panels(ax, 1, 1, (6, 3.8))
    hours = result["length"].values / 3600
    verdicts = result["verdict"].values.ravel()
    snr, expected = (
        result[name].transpose(..., "stage").values.reshape(verdicts.size, -1)
        for name in ("stage_snr", "expected_snr")
    )
    for verdict in dict.fromkeys(verdicts.tolist()):
        own = verdicts == verdict
        is_of_interest = verdict in OF_INTEREST
        look = (
            {"marker": "o", "markersize": 3.5, "zorder": 3}
            if is_of_interest
            else {"linewidth": 0.7}
        )
        label = f"{verdict.capitalize()} ({own.sum()})"
        _draw_stages(
            panel,
            hours,
            snr[own],
            label,
            color=VERDICT_COLOURS.get(verdict, style.VERMILION),
            **look,
        )
        if verdict == SURVIVED:
            label = "Expected from the first stage"
            _draw_stages(
                panel, hours, expected[own], label, color="black", linestyle=":", linewidth=1
            )
    panel.set(xscale="log", xlabel="Coherent stretch (hours)", ylabel="SNR")
    panel.set_yscale("log" if np.any(snr > 0) else "linear")
    style.legend(panel)
    return figure


def _draw_stages(panel: Any, hours: Array, snrs: Array, label: str, **look: Any) -> None:
    """A line for each candidate, which passes over the stages that only other candidates had."""
    for number, snr in enumerate(snrs):
        is_reached = ~np.isnan(snr)
        panel.plot(hours[is_reached], snr[is_reached], label=None if number else label, **look)


# How each candidate's 2F builds up over the run.

if TYPE_CHECKING:
    from pftoolkit.plot.style import Figure, Panels

_DAY = 86400
_MAX_PANELS = 12
_NEEDED = ("cumulative_two_f", "expected_two_f", "verdict", "frequency")


def cumulative_two_f(result: xr.Dataset, ax: Panels = None) -> Figure:
    """Draw 2F against time, beside what a steady source would give.

    There is a panel for each candidate that survived, or is unsteady or undecided. If none
    is, the panel is for the highest 2F. Select any other candidate to draw that one.

    Args:
        result: the result of `pftoolkit.follow_up`.
        ax: the matplotlib axes to draw on, one for each panel. By default a new figure is
            made.

    Returns:
        The matplotlib figure.

    Example:
        >>> run = pf.Observation.contiguous(["H1", "L1"], 96)
        >>> source = pf.Source(100, 1.0, 0.5, h0=0.1)
        >>> sfts = pf.simulate_sfts(run, (99.9, 100.1), source, seed=1)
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
