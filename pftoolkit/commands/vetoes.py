"""From the words after each `--veto` to the `veto=` of a search."""

import re

import xarray as xr

from pftoolkit.data.noise.vetoes import Vetoes
from pftoolkit.support.tables.cells import is_number, read_number

_DETECTOR_NAME = re.compile(r"[A-Z]\d")

# A line list's path, or a band in Hz.
_VetoItem = str | list[float]


def parse_vetoes(uses: list[list[str]]) -> tuple[dict[str | None, list[_VetoItem]], list[str]]:
    """The words after each `--veto`, as bands and files by detector, or under None for all.

    The option takes every word that follows it. Those that are left over are paths of SFTs, and are
    the second result.
    """
    vetoes: dict[str | None, list[_VetoItem]] = {}
    paths = []
    for words in uses:
        detector, words = _split_detector(words)
        item: _VetoItem
        if is_number(words[0], "Hz"):
            if len(words) < 2 or not is_number(words[1], "Hz"):
                raise ValueError(f"--veto {words[0]} needs a high frequency too")
            item = [read_number(word, "Hz") for word in words[:2]]
            rest = words[2:]
        else:
            item, *rest = words
        vetoes.setdefault(detector, []).append(item)
        paths += rest
    return vetoes, paths


def _split_detector(words: list[str]) -> tuple[str | None, list[str]]:
    """The detector that leads a `--veto`, as in "H1 FILE", "H1:FILE" or "H1=FILE"; and the rest."""
    first, *rest = words
    if joined := re.fullmatch(rf"({_DETECTOR_NAME.pattern})[:=](.*)", first):
        return joined[1], [joined[2], *rest]
    if rest and _DETECTOR_NAME.fullmatch(first):
        return first, rest
    return None, words


def veto_argument(vetoes: dict[str | None, list[_VetoItem]], sfts: xr.Dataset) -> Vetoes:
    """As `veto=` takes them. If any name a detector, those for all are given to each."""
    for_all = vetoes.get(None, [])
    named = {name for name in vetoes if name is not None}
    if not named:
        return for_all
    detectors = named | set(sfts["detector"].values.tolist())
    return {name: [*for_all, *vetoes.get(name, [])] for name in detectors}
