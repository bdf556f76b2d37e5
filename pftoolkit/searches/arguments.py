"""The arguments that the public searches share: which they are, and what each one means.

A public function lists them in its signature and hands them to `Search.from_arguments`, which
checks them. `documents_shared_arguments` writes them into the function's docstring.
"""

import inspect
import json
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any, TypeVar

from pftoolkit.data.geometry.parameters import PARAMETERS

Function = TypeVar("Function", bound=Callable[..., object])

_DOCSTRING_WIDTH = 88  # what fits in a tooltip of JupyterLab

# The arguments that say which sources to search for. A parameter with an argument of its own is
# described from its entry in `PARAMETERS`, unless there is more to say.
_SPACE = {
    parameter.name: f"the values of the {parameter.long_name} to search, in {parameter.unit}."
    for parameter in PARAMETERS.values()
    if parameter.group is None
} | {
    "frequency": "the band (low, high) to search, in Hz at the barycentre at `reference_time`.",
    "sky": (
        'the positions to search: "all" for the whole sky, a `SkyPatch`, or a list of (ra, dec) '
        "pairs in radians."
    ),
    "spindown": (
        "the values of the frequency's derivative to search in Hz/s, or a `Range` to cover with a "
        "grid. With a range, frequency and spin-down make up for errors in position. The bank is "
        "then smaller, and reaches a little beyond both the band and the range."
    ),
    "second_spindown": (
        "the values of the second derivative to search in Hz/s^2, or a `Range` to cover with a "
        "grid."
    ),
    "orbit": (
        "an `Orbit` to search, whose fields may each be a `Range`. Or a list of exact orbits, in "
        "which None is an isolated star. By default only isolated stars are searched."
    ),
    "reference_time": (
        "the time at which the frequency and the spin-downs hold, in GPS seconds. By default it "
        "is that of the result that they were picked from, as with `candidate['frequency']`, or "
        "else the start of the first SFT."
    ),
    "oversample": "the number of templates in each frequency bin.",
    "mismatch": (
        "the most bins by which the grids over the sky, over the spin-downs and over the orbit may "
        "each leave a source's track from the nearest template's. The default is 0.5. With "
        "`Coherent` the bins are those of a stretch, and the default is 0.75. With a `Range` in "
        "the orbit it is 0.3 for either."
    ),
}

# The arguments that say how to search.
_OPTIONS = {
    "psi": (
        "the angles in radians that a method with a template psi maximises over. By default "
        "there are eight."
    ),
    "summation": (
        'how the SFTs are added. "direct" adds every SFT for every template. "two_level" is '
        "faster. In power it loses about 1 % of a source's SNR, and seldom over 5 %. With "
        '`Coherent` it loses a few percent, and seldom over 20 %. "auto" takes the second where '
        "it saves time."
    ),
    "veto": (
        "bands at the detector to leave out of the sums and of the noise estimate. Give (low, "
        "high) pairs in Hz, a line list's path, the result of `find_lines`, or a dict of those "
        "by detector. By default nothing is vetoed."
    ),
    "median_bins": (
        "the width in bins of the running median that estimates the noise. It must be odd. By "
        "default it is 101, or all of a narrower band."
    ),
    "client": "a `dask.distributed.Client` to run on. By default this machine's threads are used.",
    "progress": (
        "whether to show a progress bar: always (True), never (False), or by default (None) once "
        "the work has taken two seconds."
    ),
}

# The remaining arguments that several functions take, and describe alike.
_OTHERS = {
    "sfts": "the SFTs, from `read_sfts`, `simulate_sfts` or `sfts_from_strain`.",
    "window": (
        "the window of SFT files that do not record theirs, as in `read_sfts`. By default it stays "
        "unknown."
    ),
    "part_width": (
        "the width in Hz of the parts that are searched by themselves, each by one Dask worker. By "
        "default it is 1 Hz or 1800 bins, whichever is more, but less if that would take over 1 GB."
    ),
    "method": (
        'a name such as "circular", or an object such as `Coherent`, as in `simulate`. A method '
        "that cannot run in a search says why."
    ),
}

_DESCRIPTIONS = _SPACE | _OPTIONS | _OTHERS


def space_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those among a public function's `locals()` that `ParameterSpace.checked` takes."""
    return {name: arguments[name] for name in _SPACE if name in arguments}


def refuse_beside_a_source(
    function: Callable[..., object], arguments: Mapping[str, Any], unused: Iterable[str]
) -> None:
    """A `Source` fixes its whole track, so the `unused` arguments must be at their defaults."""
    parameters = inspect.signature(function).parameters
    for name in unused:
        value = arguments[name]
        is_plain = value is None or isinstance(value, str | Real)
        if not (is_plain and value == parameters[name].default):
            raise ValueError(
                f"a Source gives the whole track, so {name} cannot be given with it; leave it "
                "out, or change the source with dataclasses.replace"
            )


def option_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those that `Search` takes as keywords."""
    return {name: arguments[name] for name in _OPTIONS if name in arguments}


def documents_shared_arguments(function: Function) -> Function:
    """Complete the "Args:" of a docstring with the shared arguments that it does not describe."""
    text = inspect.getdoc(function)
    if text is None:  # Python was run with -OO
        return function
    before, _, rest = text.partition("Args:\n")
    own_section, _, after = rest.partition("\n\n")
    own_entries = re.split(r"\n(?=    \w+: )", own_section)
    own = {entry.split(":")[0].strip(): entry for entry in own_entries}

    parameters = inspect.signature(function).parameters.values()
    entries = [own.get(parameter.name) or _entry(parameter) for parameter in parameters]
    function.__doc__ = "".join([before, "Args:\n", "\n".join(entries), "\n\n", after])
    return function


def _entry(parameter: inspect.Parameter) -> str:
    """Its description, and its default unless the description gives that in words."""
    line = f"{parameter.name}: {_DESCRIPTIONS[parameter.name]}"
    if parameter.default is not parameter.empty and "default" not in line:
        line += f" The default is {json.dumps(parameter.default)}."
    return textwrap.fill(line, _DOCSTRING_WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8)
