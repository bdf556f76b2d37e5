"""Splitting a result into panels, and each panel into lines."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.plot import style
from pftoolkit.support.storage import carried

_MOST_PANELS = 24
_OWN_DIMS = "method", "declination", "amplitude"


def parts(result: xr.Dataset, dims: Sequence[Any]) -> list[xr.Dataset]:
    """The slice at each position along `dims`, labelled by position where it has no labels."""
    sizes = [result.sizes[dim] for dim in dims]
    if np.prod(sizes) > _MOST_PANELS:
        raise ValueError(f"this would draw {np.prod(sizes)} panels; select along {list(dims)}")
    numbered = {dim: np.arange(result.sizes[dim]) for dim in dims if dim not in result.coords}
    result = result.assign_coords(numbered)
    return [
        result.isel(dict(zip(dims, x, strict=True))) for x in itertools.product(*map(range, sizes))
    ]


def label(part: xr.Dataset, name: Any) -> str:
    if name == "amplitude" and style.strength(part) == "h0" and "h0" in part.coords:
        name = "h0" if part["h0"].size == 1 else name
    value = part[name].values[()]
    if name == "region" and "declination_low" in part.coords:
        low, high = (np.degrees(part[f"declination_{edge}"].item()) for edge in ("low", "high"))
        return rf"${low:.3g}^\circ \leq \delta \leq {high:.3g}^\circ$"
    if name in ("declination", "declination_deg"):
        degrees = value if name == "declination_deg" else np.degrees(value)
        return rf"$\delta = {degrees:.3g}^\circ$"
    if name == "method":
        return style.method_styles([value])[value]["label"]
    units = part[name].attrs.get("units", "1")
    shown = f"{value:g}" if np.issubdtype(np.asarray(value).dtype, np.number) else str(value)
    return style.literal(f"{name} = {shown}" + ("" if units == "1" else f" {units}"))


def rule(result: xr.Dataset) -> list[str]:
    """The false-alarm rate and the threshold rule, where `result` has just one of each."""
    rate, per_template = (carried.uniform(result, x) for x in ("false_alarm", "per_template"))
    words = [] if rate is None else [f"false alarm {rate:.3g}"]
    if per_template is not None:
        words.append("per-template thresholds" if per_template else "pooled threshold")
    return words


def title(part: xr.Dataset, dims: Sequence[Any], whole: xr.Dataset | None = None) -> str:
    """What tells `part` from the other slices along `dims`, and what it is of."""
    n_sfts = None if "n_sfts" in dims else carried.uniform(part, "n_sfts")
    words = [] if n_sfts is None else [f"{n_sfts:.0f} SFTs"]
    if "declination" not in dims and "declination" in part.coords and not part["declination"].ndim:
        words.append(label(part, "declination"))
    own = [] if whole is None else [x for x in rule(part) if x not in rule(whole)]
    words += [label(part, x) for x in dims if not (x == "false_alarm" and own)] + own
    return ",\n".join(", ".join(words[i : i + 3]) for i in range(0, len(words), 3))


class Facets:
    """Lines of `variable` along the coordinate `x`, coloured by `hue`, in a panel for the rest.

    By default the colours go to the methods, unless there is just one and something else varies.
    """

    def __init__(self, result: xr.Dataset, variable: str, x: str, hue: str | None) -> None:
        """Give each dimension of `variable` a part: the x axis, the colour, or separate panels."""
        if not result[x].ndim:
            result = result.expand_dims("point").assign_coords(
                {x: ("point", result[x].values[None])}
            )
        self.result = result
        self.x = x
        along = "amplitude" if "amplitude" in result[x].dims else result[x].dims[-1]
        others = [dim for dim in result[variable].dims if dim != along]
        varying = [dim for dim in others if result.sizes[dim] > 1]
        if hue is None and "method" not in varying:
            hue = next((str(dim) for dim in varying if dim not in _OWN_DIMS), None)
        elif hue is not None and hue not in others:
            raise ValueError(f"hue must be one of the dimensions {others}, got {hue!r}")
        self.hue = hue or ("method" if "method" in result.coords else None)
        self.dims = [dim for dim in varying if dim != self.hue]
        self.parts = parts(result.squeeze([x for x in others if x not in varying]), self.dims)
        self._along = along

    def axes(self, ax: Any, size: tuple[float, float] = (4.2, 3.4)) -> tuple[Any, list[Any]]:
        columns = self.result.sizes[self.dims[-1]] if len(self.dims) > 1 else 3
        figure, axes = style.panels(ax, len(self.parts), min(columns, 4), size, sharey=True)
        for panel, part in zip(axes, self.parts, strict=True):
            has_method = self.hue != "method" and "method" in part.coords
            dims = dict.fromkeys([*self.dims, *["method"] * has_method])
            panel.set_title(title(part, list(dims), self.result), fontsize="medium")
            panel.grid(alpha=0.2)
        return figure, axes

    def lines(self, part: xr.Dataset) -> Iterator[tuple[xr.Dataset, dict[str, Any]]]:
        """Each line's points, in the order of x, and its look."""
        lines = parts(part, [self.hue] if self.hue in part.dims else [])
        if self.hue == "method":
            looks = style.method_styles(np.ravel(part["method"]))
            styles = [looks[str(line["method"].item())] for line in lines]
        else:
            styles = style.other_styles([label(x, self.hue) if self.hue else "" for x in lines])
        for line, look in zip(lines, styles, strict=True):
            if line[self.x].dtype.kind in "fiu":
                line = line.isel({self._along: np.argsort(line[self.x].values)})
            yield line, look
