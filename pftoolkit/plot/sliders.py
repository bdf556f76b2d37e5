"""Predicted efficiency curves that follow three sliders."""

from __future__ import annotations

import base64
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pftoolkit.data.observation.detectors import Detector
from pftoolkit.data.observation.observation import Observation
from pftoolkit.methods.registry import Methods
from pftoolkit.montecarlo.analysis.prediction import predict_efficiency
from pftoolkit.plot.curves import efficiency

if TYPE_CHECKING:
    from ipywidgets import VBox

_SFT_COUNTS = (48, 96, 168, 336, 672, 1440, 2880, 4320, 8760, 17520)
# The paper leaves the frequency open. This is the default of `predict_efficiency`, in Hz.
_FREQUENCY = 100.0
_AMPLITUDES = np.geomspace(0.5, 5, 14)  # spans the rise for 336 SFTs at 1 % false alarm


def explorer(
    detector: str | Detector | Sequence[str | Detector] | Observation = "H1",
    methods: Methods | None = None,
    threshold: str = "per_template",
) -> VBox:
    """Return a Jupyter widget with sliders for declination, SFTs and false alarm.

    It draws `predict_efficiency` at 100 Hz, and needs the `lab` extra.

    Args:
        detector: one detector or several, whose SFTs then have no gaps. The default is
            "H1". Or an `Observation`, of which the slider takes the first SFTs, with their
            gaps and noise.
        methods: the methods to draw, as in `predict_efficiency`. The default is the paper's
            five.
        threshold: how the threshold is set, as in `predict_efficiency`. The default here is
            "per_template".

    Returns:
        An ipywidgets box, which a notebook shows.

    Example:
        >>> run = pf.Observation.contiguous(["H1", "L1"], 100)
        >>> widget = pf.plot.explorer(run, "circular")
    """
    try:
        import ipywidgets
    except ImportError as error:
        raise ImportError(
            "the explorer needs ipywidgets; install pftoolkit's `lab` extra"
        ) from error
    from matplotlib.figure import Figure

    # Redrawing on release keeps a drag from queueing a redraw for every step.
    common = {
        "continuous_update": False,
        "style": {"description_width": "9em"},
        "layout": {"width": "32em"},
    }
    counts: Any = _SFT_COUNTS
    if is_run := isinstance(detector, Observation):
        counts = [*(n for n in counts if n < len(detector)), len(detector)]
    declination = ipywidgets.IntSlider(45, -90, 90, 5, description="Declination (deg)", **common)
    n_sfts = ipywidgets.SelectionSlider(
        options=counts, value=counts[-1] if is_run else 336, description="SFTs", **common
    )
    rates = [(f"1e-{k}", 10.0**-k) for k in range(1, 16)]
    false_alarm = ipywidgets.SelectionSlider(
        options=rates, index=1, description="False alarm", **common
    )
    image = ipywidgets.Image(format="png", layout={"width": "660px"})

    def redraw(change: Any = None) -> None:
        scale = (336 / n_sfts.value * np.log(false_alarm.value) / np.log(0.01)) ** 0.25
        curves = predict_efficiency(
            _first_sfts(detector, n_sfts.value),
            np.radians(declination.value),
            scale * _AMPLITUDES,
            methods,
            _FREQUENCY,
            false_alarm=false_alarm.value,
            threshold=threshold,
        )
        figure = Figure(figsize=(6.6, 4.2))
        png = io.BytesIO()
        figure.subplots_adjust(0.13, 0.13, 0.98, 0.92)
        efficiency(curves, ax=figure.add_subplot()).savefig(png, format="png", dpi=100)
        image.value = png.getvalue()

    for slider in (declination, n_sfts, false_alarm):
        slider.observe(redraw, "value")
    redraw()

    class Explorer(ipywidgets.VBox):
        def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
            """A page with no running kernel shows the figure in place of the widget."""
            picture = base64.b64encode(image.value).decode()
            return {**super()._repr_mimebundle_(**options), "image/png": picture}

    return Explorer([declination, n_sfts, false_alarm, image])


def _first_sfts(run: Any, count: int) -> Observation:
    if not isinstance(run, Observation):
        return Observation.contiguous(run, count)
    kept = np.argsort(np.argsort(run.start, kind="stable")) < count
    rows = {site: kept & (run.detector == site.name) for site in run.detectors}
    starts: Any = {site: run.start[own] for site, own in rows.items() if own.any()}
    return Observation(starts, run.t_sft, run.at(_FREQUENCY).asd[kept])
