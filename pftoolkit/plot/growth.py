"""The growth of candidates in a follow-up."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pftoolkit.plot import style
from pftoolkit.searches.followup.verdicts import OF_INTEREST, SURVIVED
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
        >>> sfts = pf.simulate_sfts(pf.Observation.contiguous("H1", 48), (99.9, 100.1), seed=1)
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
