"""From the options of `pftoolkit search` to the objects that a search takes."""

import re
from argparse import ArgumentTypeError, Namespace
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import xarray as xr

from pftoolkit.data.geometry.orbit import Orbit
from pftoolkit.data.geometry.parameters import Range
from pftoolkit.data.geometry.sky import Sky, SkyPatch
from pftoolkit.data.noise.vetoes import Vetoes
from pftoolkit.data.sft.catalogue import Catalogue
from pftoolkit.methods.base import Method
from pftoolkit.methods.coherent.method import Coherent
from pftoolkit.methods.registry import resolve_method
from pftoolkit.searches.arguments import space_arguments
from pftoolkit.searches.banks.band import band_to_load, files_for
from pftoolkit.searches.banks.space import ParameterSpace, Spindowns
from pftoolkit.support.tables.cells import is_number, read_number

# The default of `find_candidates`, for which the command has no option.
_OVERSAMPLE = 2


def number_or_range(word: str) -> float | Range:
    """A value such as 2.3, or all those between two, written 1.4:3.2."""
    low, colon, high = word.partition(":")
    try:
        return Range(float(low), float(high)) if colon else float(word)
    except ValueError as error:
        raise ArgumentTypeError(f"{word!r} is neither a number nor LOW:HIGH; {error}") from None


def sfts_and_vetoes(options: Namespace, space: ParameterSpace) -> tuple[xr.Dataset, Vetoes]:
    """The band of the named SFTs that the `space` needs, and the `veto=` for them."""
    files, veto = files_and_vetoes(options)
    band = band_to_load(files, space)
    return files_for(files, space).read(band, options.window, verify=True), veto


def files_and_vetoes(options: Namespace) -> tuple[Catalogue, Vetoes]:
    vetoes, more_paths = parse_vetoes(options.veto)
    files = Catalogue.of(options.sfts + more_paths)
    return files, veto_argument(vetoes, files.detectors)


def client_of(address: str | None) -> AbstractContextManager[Any]:
    """A client of the Dask scheduler at `address`, or None for this machine's threads."""
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError("--scheduler needs Dask; install pftoolkit's `dask` extra") from error
    return Client(address, set_as_default=False)


def method_of(options: Namespace, default: str | Method) -> Method:
    if options.coherence is None:
        return resolve_method(options.method or default)
    if options.method is not None:
        raise ValueError("give --method or --coherence, not both")
    return Coherent(options.coherence)


def space_of(options: Namespace) -> ParameterSpace:
    """An option with the name of a search's argument is that argument, unless it is given here."""
    arguments = vars(options) | {
        "sky": _sky(options),
        "spindown": _spindown(options),
        "second_spindown": _list_or_range("--second-spindown", options.second_spindown),
        "orbit": [_orbit(elements) for elements in options.orbit] or None,
        "oversample": _OVERSAMPLE,
    }
    return ParameterSpace.checked(**space_arguments(arguments))


def _sky(options: Namespace) -> Sky:
    if options.radius is None:
        return "all" if options.sky is None else [options.sky]
    if options.sky is None:
        raise ValueError("--radius needs --sky RA DEC for the centre of the patch")
    ra, dec = options.sky
    return SkyPatch(ra, dec, options.radius)


def _spindown(options: Namespace) -> Spindowns:
    if options.spindown_range is None:
        return _list_or_range("--spindown", options.spindown)
    if options.spindown is not None:
        raise ValueError("give --spindown or --spindown-range, not both")
    return Range(*options.spindown_range)


def _list_or_range(flag: str, values: list[float | Range] | None) -> Spindowns:
    if values is None:
        return 0.0
    numbers = [value for value in values if not isinstance(value, Range)]
    if len(numbers) == len(values):
        return numbers
    if len(values) > 1:
        raise ValueError(f"{flag} takes a list of values or one LOW:HIGH, not a mixture")
    return values[0]


def _orbit(elements: list[float | Range]) -> Orbit:
    if len(elements) not in (3, 5):
        raise ValueError(
            "--orbit takes PERIOD ASINI T_ASCENDING, and then either ECCENTRICITY PERIAPSIS or "
            "nothing more"
        )
    return Orbit(*elements)


# From the words after each `--veto` to the `veto=` of a search.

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


def veto_argument(vetoes: dict[str | None, list[_VetoItem]], detectors: set[str]) -> Vetoes:
    """As `veto=` takes them. If any name a detector, those for all are given to each."""
    for_all = vetoes.get(None, [])
    named = {name for name in vetoes if name is not None}
    if not named:
        return for_all
    return {name: [*for_all, *vetoes.get(name, [])] for name in named | detectors}
