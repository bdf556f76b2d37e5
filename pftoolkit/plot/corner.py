"""A posterior as a corner plot."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pftoolkit.data.sft.source import Source
from pftoolkit.plot import facets, style
from pftoolkit.searches.posteriors.priors import cell_edges
from pftoolkit.searches.posteriors.summaries import NAMES, PSI_PERIOD
from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage import labels

if TYPE_CHECKING:
    from pftoolkit.plot.style import Figure, Panels

_MOST_OVERLAID = 7
# Each axis shows the nodes at which some marginal is above this fraction of its peak.
_FAINTEST_SHOWN = 2e-3
_LIKELIHOODS = {"coherent": "with phases", "power": "from power"}
_TITLES = {"h0": "$h_0$", "cos_iota": r"$\cos\iota$", "psi": r"$\psi$ (rad)"}
_TRUTH = {"color": "black", "linewidth": 0.8, "linestyle": "--"}


def posterior(
    posteriors: xr.Dataset | Sequence[xr.Dataset] | Mapping[str, xr.Dataset],
    truth: Source | Mapping[str, float] | None = None,
    ax: Panels = None,
    *,
    levels: float | Sequence[float] = (0.5, 0.9),
) -> Figure:
    """Draw a corner plot: each parameter's marginal, and credible regions for each pair.

    A parameter whose prior was one value or a list is left out.

    Args:
        posteriors: the result of `posterior`. To overlay several, give a list, a dict by
            label, or a Dataset with a further dimension. Those in a list are labelled by
            their likelihoods and detectors.
        truth: a `Source`, or a dict of any of h0, cos_iota and psi, whose values to mark.
            By default none are marked.
        ax: the matplotlib axes to draw on: a square grid, with a row for each parameter.
            By default a new figure is made.
        levels: the probabilities within the regions, by default 0.5 and 0.9.

    Returns:
        The matplotlib figure.

    Example:
        >>> source = pf.Source(100, 1.0, 0.5, h0=0.1, cos_iota=0.3, psi=0.2)
        >>> run = pf.Observation.contiguous("H1", 336)
        >>> sfts = pf.simulate_sfts(run, (99.9, 100.1), source, seed=1)
        >>> both = [pf.posterior(sfts, source, coherent=x) for x in (True, False)]
        >>> figure = pf.plot.posterior(both, truth=source)
    """
    levels = sorted(checks.probability("levels", x) for x in np.ravel(levels).tolist())
    by_label = _by_label(posteriors)
    names = [x for x in NAMES if any(_is_free(post, x) for _, post in by_label)]
    if not names:
        raise ValueError("every parameter of this posterior was fixed, so there is nothing to draw")

    # 1. Bring them all to the same axes.
    results = [post for _, post in by_label]
    true_values = _true_values(truth)
    exponent = math.floor(math.log10(max(post["h0_upper"].item() for post in results) or 1))
    exponent *= abs(exponent) > 2
    middle = _middle_of_psi(results, true_values.get("psi"))
    densities = [_as_shown(post, 10.0**exponent, middle) for post in results]
    if "h0" in true_values:
        true_values["h0"] /= 10.0**exponent
    limits = {name: _limits(densities, name, true_values.get(name)) for name in names}
    titles = _TITLES | ({"h0": rf"$h_0\ /\ 10^{{{exponent}}}$"} if exponent else {})

    # 2. Draw the lower triangle of the panels.
    n = len(names)
    figure, axes = style.panels(ax, n * n, n, size=(2.3, 2.2) if n > 1 else (4.2, 3.4))
    looks = [look | {"marker": ""} for look in style.other_styles([x for x, _ in by_label])]
    for panel, (y, x) in zip(axes, itertools.product(names, repeat=2), strict=True):
        if names.index(x) > names.index(y):
            panel.set_axis_off()
            continue
        for density, look in zip(densities, looks, strict=True):
            if x == y and x in density.coords:
                panel.plot(density[x], _marginal(density, x), **look | {"label": None})
            elif x in density.coords and y in density.coords:
                _draw_regions(panel, density, x, y, levels, look["color"])
        _mark_truth(panel, true_values.get(x), None if x == y else true_values.get(y))

        is_bottom = y == names[-1]
        is_left = x == names[0] != y
        panel.locator_params(nbins=4)
        panel.ticklabel_format(useOffset=False)
        panel.tick_params(labelbottom=is_bottom, labelleft=is_left)
        panel.tick_params(axis="x", labelrotation=45)
        panel.set(xlabel=titles[x] * is_bottom, ylabel=titles[y] * is_left, xlim=limits[x])
        panel.set(**{"yticks": [], "ylim": (0, None)} if x == y else {"ylim": limits[y]})

    # 3. The legend has the empty corner, if there is one.
    corner = axes[n - 1]
    for look in [*looks, *[_TRUTH | {"label": "True"}] * bool(true_values)]:
        corner.plot([], [], **look)
    regions = " and ".join(f"{100 * level:g}%" for level in levels) + " credible regions"
    style.legend(corner, title=regions if n > 1 else None, title_fontsize="small")
    figure.align_labels(axes)
    return figure


def _by_label(posteriors: Any) -> list[tuple[str, xr.Dataset]]:
    if isinstance(posteriors, dict):
        given = [(style.literal(str(label)), each) for label, each in posteriors.items()]
    else:
        listed = posteriors if isinstance(posteriors, list | tuple) else [posteriors]
        given = [("", each) for each in listed]
    for _, result in given:
        labels.require("posteriors", result, ("density", "log_odds", *NAMES), "posterior")
        style.require_something("posteriors", result["density"])
    if not 0 < sum(result["log_odds"].size for _, result in given) <= _MOST_OVERLAID:
        raise ValueError(
            f"a corner plot holds 1 to {_MOST_OVERLAID} posteriors; select from a table with "
            ".sel(source=...)"
        )

    by_label = []
    for label, result in given:
        dims = result["log_odds"].dims
        for part in facets.parts(result, dims):
            words = ", ".join(filter(None, [label, *(facets.label(part, dim) for dim in dims)]))
            if part["log_odds"].isnull():
                raise ValueError(f"the posterior {words} is NaN; leave it out, and see `problem`")
            by_label.append((words or _described(part), part))
    return by_label


def _described(post: xr.Dataset) -> str:
    words = [post.attrs.get("detectors"), _LIKELIHOODS.get(post.attrs.get("likelihood", ""))]
    return style.literal(", ".join(filter(None, words)))


def _is_free(post: xr.Dataset, name: str) -> bool:
    """Listed values have no Cramer-Rao bound."""
    return bool(post[f"{name}_cramer_rao"].notnull())


def _true_values(truth: Any) -> dict[str, float]:
    if isinstance(truth, Source):
        return {name: getattr(truth, name) for name in NAMES}
    if truth is not None and not (isinstance(truth, dict) and set(truth) <= set(NAMES)):
        raise ValueError(f"truth must be a Source or a dict of {', '.join(NAMES)}; got {truth!r}")
    return {name: checks.scalar(f"the true {name}", x) for name, x in (truth or {}).items()}


def _middle_of_psi(posteriors: Sequence[xr.Dataset], truth: float | None) -> float:
    """That of the quarter turn to show: around the sharpest posterior, and holding the truth."""
    sharpest = max(posteriors, key=lambda post: post["psi_density"].max().item())
    spans_a_period = np.isclose(np.ptp(sharpest["psi"].values), PSI_PERIOD)
    is_broad = sharpest["psi_upper"] - sharpest["psi_lower"] > PSI_PERIOD / 2
    ends = sharpest["psi"][[0, -1]]
    middle = ends.mean() if spans_a_period and is_broad else sharpest["psi_median"]
    return middle.item() + (0 if truth is None else _turns(truth - middle.item()))


def _turns(angle: float) -> float:
    """The nearest whole number of quarter turns, in radians."""
    return PSI_PERIOD * round(angle / PSI_PERIOD)


def _as_shown(post: xr.Dataset, h0_unit: float, middle: float) -> xr.DataArray:
    """The density of the free parameters, with h0 in this unit, and psi around `middle`."""
    density = post["density"].assign_coords(h0=post["h0"] / h0_unit)
    density = density.sum([f"{name}_node" for name in NAMES if not _is_free(post, name)])
    density = density * (h0_unit if "h0" in density.coords else 1)
    if "psi" not in density.coords:
        return density
    psi = post["psi"].values
    if not np.isclose(np.ptp(psi), PSI_PERIOD):
        turns = _turns(middle - post["psi_median"].item())
        return density.assign_coords(psi=post["psi"] + turns)
    wrapped = psi[:-1] + [_turns(middle - angle) for angle in psi[:-1]]
    order = np.argsort(wrapped)
    nodes = np.append(wrapped[order], wrapped.min() + PSI_PERIOD)
    return density.isel(psi_node=[*order, order[0]]).assign_coords(psi=("psi_node", nodes))


def _marginal(density: xr.DataArray, *names: str) -> Array:
    others = [name for name in NAMES if name in density.coords and name not in names]
    for name in others:
        density = density * xr.Variable(f"{name}_node", _widths(density[name].values))
    summed = density.sum([f"{name}_node" for name in others])
    return summed.transpose(*(f"{name}_node" for name in names)).values


def _widths(nodes: Array) -> Array:
    return np.diff(cell_edges(nodes))


def _limits(densities: Sequence[xr.DataArray], name: str, truth: float | None) -> list[float]:
    shown = []
    for density in (each for each in densities if name in each.coords):
        values = _marginal(density, name)
        shown += density[name].values[values > _FAINTEST_SHOWN * values.max()].tolist()
    if truth is not None:
        shown += [truth + side * 0.02 * np.ptp(shown) for side in (-1, 1)]
    return [min(shown), max(shown)]


def _draw_regions(
    panel: Any, joint: xr.DataArray, x: str, y: str, levels: list[float], colour: str
) -> None:
    """Each region is the smallest that holds its probability."""
    nodes = joint[x].values, joint[y].values
    density = _marginal(joint, y, x)
    mass = density * np.outer(_widths(nodes[1]), _widths(nodes[0]))
    order = np.argsort(-density, axis=None)
    within = mass.ravel()[order].cumsum()
    for height in np.interp(levels, within - mass.ravel()[order] / 2, density.ravel()[order]):
        panel.contourf(*nodes, density, [height, 2 * density.max()], colors=colour, alpha=0.2)
        panel.contour(*nodes, density, [height], colors=colour, linewidths=1)


def _mark_truth(panel: Any, x: float | None, y: float | None) -> None:
    if x is not None:
        panel.axvline(x, **_TRUTH)
    if y is not None:
        panel.axhline(y, **_TRUTH)
