"""One look for every figure: Okabe and Ito's colours, each with its own marker and dashes."""

import itertools
import re
import sys
from collections.abc import Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr

from pftoolkit.support import checks
from pftoolkit.support.storage import labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure as Figure

    Panels: TypeAlias = Axes | Sequence[Axes] | np.ndarray | None

AMPLITUDE_LABEL = r"Normalised amplitude $h_0\sqrt{T_\mathrm{SFT}/S}$"
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREY = "#777777"
_DASH_DOT_DOT = (0, (5, 1.5, 1, 1.5, 1, 1.5))
_STYLES: dict[str, tuple[str, str, str, Any]] = {
    "stackslide": ("StackSlide", "#000000", "x", ":"),
    "linear": ("Linear", "#E69F00", "v", "-."),
    "circular": ("Circular", BLUE, "o", "-"),
    "generalized_1": ("Generalized I", "#009E73", "s", "--"),
    "generalized_2": ("Generalized II", VERMILION, "D", _DASH_DOT_DOT),
    "linear_grid": (r"Linear, $\psi$ grid", "#8C5A00", "^", (0, (8, 2))),
    "powerflux": (r"Linear grid + circular", "#56B4E9", "P", (0, (2, 1))),
    "optimal": ("Optimal", GREY, "*", (0, (8, 2))),
    "matched": ("Matched", "#CC79A7", "p", (0, (10, 1.5))),
}
_IN_TURN = "circular", "generalized_2", "generalized_1", "matched", "linear", "powerflux", "optimal"
_SPARE = list(
    itertools.product(
        ["--", ":"], zip(["#882255", "#332288", "#999933", "#44AA99"], "<>dX", strict=True)
    )
)


def method_styles(methods: Iterable[Any]) -> dict[str, dict[str, Any]]:
    """Keyword arguments for `Axes.plot` by method. G statistics fill their method's marker."""
    styles = {}
    spare = itertools.cycle(_SPARE)
    for name in map(str, methods):
        stem = name.removesuffix("_ml")
        if stem in _STYLES:
            label, colour, marker, dashes = _STYLES[stem]
        else:
            dashes, (colour, marker) = next(spare)
            label = literal(name)
            stem = name
        styles[name] = {
            "label": label if stem == name else rf"{label}, $\mathcal{{G}}$",
            "color": colour,
            "marker": marker,
            "linestyle": dashes,
            "markerfacecolor": "none" if stem == name else colour,
            "markersize": 4.5,
            "linewidth": 1.3,
        }
    return styles


def panels(
    ax: Any,
    count: int = 1,
    columns: int = 3,
    size: tuple[float, float] = (4.2, 3.4),
    **options: Any,
) -> tuple[Any, list[Any]]:
    """The figure and `count` axes: the user's, or new ones of `size` inches each."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) != count:
            raise ValueError(f"ax must hold {count} axes for this figure, got {len(axes)}")
    else:
        import matplotlib.pyplot as plt  # importing the package must not choose a backend

        columns = min(columns, count)
        rows = -(-count // columns)
        inches = size[0] * columns, size[1] * rows
        grid = plt.subplots(
            rows, columns, figsize=inches, layout="constrained", squeeze=False, **options
        )[1]
        axes = list(grid.flat)
        for spare in axes[count:]:
            spare.remove()
        axes = axes[:count]
    for each in axes:
        each.tick_params(direction="in", top=True, right=True)
    show_once(axes[0].figure)
    return axes[0].figure, axes


def require_something(name: str, variable: xr.DataArray) -> None:
    """Refuse the argument `name` if a selection has left `variable` without values."""
    if empty := [dim for dim, size in variable.sizes.items() if size == 0]:
        raise ValueError(
            f"{name} has nothing to draw: its dimension {empty[0]!r} is empty; "
            "select more of the result"
        )


def literal(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def other_styles(names: list[str]) -> list[dict[str, Any]]:
    """Looks for lines that are not methods."""
    looks = method_styles(itertools.islice(itertools.cycle(_IN_TURN), len(names)))
    return [look | {"label": x} for x, look in zip(names, itertools.cycle(looks.values()))]


def legend(panel: Any, **options: Any) -> None:
    """Like `Axes.legend`, which would leave out a name that begins with an underscore."""
    lines = [x for x in panel.lines if not re.match(r"_(child\d+|nolegend_)$", x.get_label())]
    blanks = [" "] * len(lines)
    box = panel.legend(lines, blanks, frameon=False, fontsize="small", handlelength=3.2, **options)
    for text, line in zip(box.get_texts(), lines, strict=True):
        text.set_text(line.get_label())


def strength(result: xr.Dataset) -> str:
    """The variable that shows the signals' strength in the way that the user gave it."""
    return "h0" if labels.is_in_strain(result) and "h0" in result.variables else "amplitude"


def chosen_cell(result: xr.Dataset, declination: Any, amplitude: Any, h0: Any) -> xr.Dataset:
    """`result` at those of the three that are given."""
    if h0 is not None:
        if amplitude is not None:
            raise ValueError("amplitude and h0 both choose the signals' strength; give just one")
        result = _at_strain(result, checks.scalar("h0", h0))
    if declination is not None:
        result = only(
            result, "declination", checks.scalar("declination", declination, checks.declination)
        )
    if amplitude is not None:
        result = only(result, "amplitude", checks.scalar("amplitude", amplitude))
    return result


def _at_strain(result: xr.Dataset, h0: float) -> xr.Dataset:
    name = next((x for x in ("injected_h0", "h0") if x in result.coords), None)
    if name is None:
        raise ValueError("this result was not made with h0=, so choose with amplitude=")
    if others := [dim for dim in result[name].dims if dim != "amplitude"]:
        raise ValueError(f"h0 differs along {others[0]!r}; select one run along that first")
    strains = np.atleast_1d(result[name].values)
    (places,) = np.nonzero(np.isclose(strains, h0, atol=0))
    if places.size != 1:
        raise ValueError(f"choose one h0= out of {strains.tolist()}; got {h0!r}")
    return result.isel(dict.fromkeys(result[name].dims, int(places[0])))


def only(result: xr.Dataset, dim: str, value: Any) -> xr.Dataset:
    """The slice at `value`, which may be None if there is just one."""
    values = np.atleast_1d(result[dim].values)
    if value is None:
        matches = np.ones(values.size, dtype=bool)
    else:
        matches = values == value if isinstance(value, str) else np.isclose(values, value)
    if matches.sum() != 1:
        raise ValueError(f"choose one {dim}= out of {values.tolist()}; got {value!r}")
    return result.isel(dict.fromkeys(result[dim].dims, int(matches.argmax())))


# Showing a figure once in a notebook, where both pyplot and the cell's value would show it.


def show_once(figure: Any) -> None:
    if "IPython" in sys.modules:
        figure._ipython_display_ = partial(_display, figure)


def _display(figure: Any) -> None:
    import matplotlib.pyplot as plt
    from IPython.display import display

    is_inline = "inline" in plt.get_backend()
    if is_inline:
        _enable_pictures(figure, plt.get_backend())
    del figure._ipython_display_
    try:
        display(figure)
    finally:
        show_once(figure)
    if is_inline:
        plt.close(figure)


def _enable_pictures(figure: Any, backend: str) -> None:
    """With matplotlib 3.8, IPython learns to draw figures only after the first one's cell."""
    from IPython import get_ipython
    from matplotlib_inline.backend_inline import configure_inline_support

    shell: Any = get_ipython()
    if shell is None:
        return
    formatters = shell.display_formatter.formatters.values()
    if not any(type(figure) in formatter for formatter in formatters):
        configure_inline_support(shell, backend)
