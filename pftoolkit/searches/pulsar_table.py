"""The results of several known sources as one table, with what each limit means for its star."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy
import xarray as xr

from pftoolkit.data.sft.catalogue import Catalogue
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.data.sft.reading import Paths
from pftoolkit.data.sft.source import Source
from pftoolkit.data.sft.windows import WindowName
from pftoolkit.searches.astrophysics import KILOPARSEC, spindown_ellipticity, strain_of
from pftoolkit.searches.banks.band import own_band_of
from pftoolkit.support import checks
from pftoolkit.support.execution import tasks
from pftoolkit.support.storage import carried, labels


@dataclass(frozen=True)
class Unread:
    """In place of a source whose file could not be read, so that a table still has its row."""

    name: str
    problem: str
    frequency = math.nan


Entry = Source | Unread


class Row(NamedTuple):
    """`measure(sfts, source, progress)` gives the source's result."""

    source: Entry
    measure: Callable[[xr.Dataset, Source, bool | None], xr.Dataset]


def listed_sources(given: object) -> list[Entry]:
    """Empty unless `given` is a `Source` or a list of them."""
    listed: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    return listed if all(isinstance(each, Entry) for each in listed) else []


def checked_confidence(confidence: float) -> float:
    confidence = checks.probability("confidence", confidence)
    if confidence < 0.5:
        raise ValueError(f"confidence must be at least 0.5, such as 0.95; got {confidence:g}")
    return confidence


def measured(
    sfts: xr.Dataset | Paths | Catalogue,
    rows: Sequence[Row],
    is_table: bool,
    limit_name: str,
    window: WindowName | None,
    progress: bool | None,
) -> xr.Dataset:
    """The rows' results along `source`, or else the result of the only row.

    `limit_name` is that of their limit on h0.
    """
    sfts_for = _reader(sfts, window)

    def result_of(row: Row, own_progress: bool | None) -> xr.Dataset:
        if isinstance(row.source, Unread):
            raise ValueError(row.source.problem)
        result = row.measure(sfts_for(row.source), row.source, own_progress)
        if is_table or row.source.distance:
            result = result.assign(_for_the_star(row.source, result[limit_name].item()))
        return labels.completed(result)

    if not is_table:
        return result_of(rows[0], progress)

    names = [row.source.name or f"{row.source.frequency:.6f} Hz" for row in rows]
    results: dict[int, xr.Dataset] = {}
    problems: dict[int, str] = {}
    with tasks.progress_bar(len(rows), 0, "table", progress, unit="source") as bar:
        for number, row in enumerate(rows):
            try:
                results[number] = result_of(row, own_progress=False)
            except (ValueError, OSError) as error:
                problems[number] = str(error)
            bar.update()
    if not results:
        raise ValueError(f"no source has a result. For {names[0]}, {problems[0]}")
    for number, problem in problems.items():
        checks.warn(f"{names[number]} has no result, so its row is NaN: {problem}")

    coords = {"source": names, "frequency": ("source", [row.source.frequency for row in rows])}
    table = _stacked([results.get(number) for number in range(len(rows))], coords)
    table["problem"] = ("source", [problems.get(number, "") for number in range(len(rows))])
    return labels.completed(table)


def _reader(sfts: Any, window: WindowName | None) -> Callable[[Source], xr.Dataset]:
    """What gives each source its SFTs. It refuses at once what would fail for all of them."""
    if isinstance(sfts, xr.Dataset | xr.DataArray):
        SFTs.from_dataset(sfts)  # type: ignore[arg-type]
        refuse_window(window)
        return lambda _: sfts  # type: ignore[return-value]
    files = Catalogue.of(sfts)
    return lambda source: own_band_of(files, source, window)


def refuse_window(window: WindowName | None) -> None:
    if window is not None:
        raise ValueError("window is for SFT files; for a Dataset, give it to read_sfts")


def _stacked(results: Sequence[xr.Dataset | None], coords: dict[str, Any]) -> xr.Dataset:
    """Along `source`, with the attributes that all share. A missing row is NaN, or False."""
    first, *others = (result for result in results if result is not None)
    variables = dict(coords)
    for name, variable in first.variables.items():
        if name not in (*coords, *carried.NAMES):
            blank = np.full_like(variable.values, variable.dtype != bool and np.nan)
            by_row = [blank if each is None else each[name].values for each in results]
            variables[str(name)] = (("source", *variable.dims), np.array(by_row), variable.attrs)
    attrs = labels.shared_attributes([first, *others])
    return xr.Dataset(variables, attrs=attrs).set_coords(first.coords.keys() & variables.keys())


def _for_the_star(source: Source, h0: float) -> dict[str, float]:
    """NaN without a distance. A star that spins up has no spin-down limit."""
    distance = source.distance or math.nan
    frequency = source.frequency

    def spindown_limit(spindown: float) -> float:
        if spindown >= 0:
            return math.nan
        return strain_of(spindown_ellipticity(frequency, spindown), frequency, distance)

    # Shklovskii's effect: a star that crosses the sky recedes ever faster, and so seems to slow.
    light_time = distance * KILOPARSEC / scipy.constants.c
    apparent = -frequency * math.hypot(*source.proper_motion or ()) ** 2 * light_time
    return {
        "distance": distance,
        "spindown_limit": spindown_limit(source.spindown),
        "spindown_ratio": h0 / spindown_limit(source.spindown),
        "ellipticity": h0 / strain_of(1.0, frequency, distance),
        "intrinsic_spindown_limit": spindown_limit(source.spindown - apparent),
    }
