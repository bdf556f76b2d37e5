"""The sources that a search is for: the user's arguments, checked and sorted by parameter."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from pathlib import PurePath
from typing import Any

import numpy as np

from pftoolkit.data.geometry.orbit import Orbit, ranged_elements
from pftoolkit.data.geometry.parameters import (
    BASIC_PARAMETERS,
    ORBIT_PARAMETERS,
    PARAMETERS,
    PROPER_MOTION,
    Parameter,
    Range,
    parameter_named,
    parameters_among,
)
from pftoolkit.data.geometry.positions import listed_positions
from pftoolkit.data.geometry.sky import SkyPatch, as_patch
from pftoolkit.data.geometry.template import Template, Timing
from pftoolkit.data.sft.source import Source, template_of
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Numbers
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage import carried
from pftoolkit.support.storage.labels import digest

# Templates to a bin. Far fewer already lose nothing, so more must be a slip.
_MAX_OVERSAMPLE = 10_000


Spindowns = Numbers | Range
Orbits = Orbit | Sequence[Orbit | None] | None


@dataclass(frozen=True)
class Axis:
    """One dimension of a bank. Each place along it gives a value to one parameter, or to several.

    Attributes:
        name: the dimension's name in results, such as "spindown", "sky" or "orbit".
        values: equally long arrays, by the name of the parameter.
    """

    name: str
    values: Mapping[str, Array]

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def __str__(self) -> str:
        """The values themselves, or a digest where each place has several."""
        if self.name in self.values:
            return str(self.values[self.name].tolist())
        return f"{len(self)} {self.name}s {digest(*self.values.values())}"


def every_combination(axes: Sequence[Axis], reference_time: float) -> Template:
    """Templates in which each of `axes` is a dimension of its own, so that they take no room."""
    places = np.ix_(*(np.arange(len(axis)) for axis in axes))
    parameters = {
        name: values[place]
        for axis, place in zip(axes, places, strict=True)
        for name, values in axis.values.items()
    }
    return Template(parameters, reference_time)


@dataclass(frozen=True)
class ParameterSpace:
    """What a bank must cover, and how finely.

    Attributes:
        band: the lowest and highest frequency, in Hz.
        sky: a patch to cover with a grid, or the positions that were listed.
        dimensions: the other parameters that are searched or reported, each as listed values or
            as a `Range` to cover with a grid. They are in the order of `PARAMETERS`.
        reference_time: in GPS seconds, or None for the start of the first SFT.
        oversample: templates to a frequency bin.
        mismatch: of the grids in bins, or None for the default of the kind of data.
        sky_description: how results record the sky.
        timing: the rest of a known source's timing model.
    """

    band: tuple[float, float]
    sky: SkyPatch | Axis
    dimensions: Mapping[str, Axis | Range]
    reference_time: float | None
    oversample: int
    mismatch: float | None
    sky_description: str
    timing: Timing | None = None

    @classmethod
    def checked(
        cls,
        frequency: Any,
        sky: Any,
        *,
        reference_time: Any = None,
        oversample: Any = 1,
        mismatch: Any = None,
        **others: Any,
    ) -> "ParameterSpace":
        """From a search's arguments. `others` give the remaining parameters, such as `spindown`."""
        band = _checked_band(frequency)
        oversample = checks.count("oversample", oversample, maximum=_MAX_OVERSAMPLE)
        if reference_time is None:
            reference_time = carried.epoch_of(frequency, *others.values())
        else:
            # The bank warns of an MJD, since only it knows whether the SFTs are that early too.
            seconds = checks.non_negative("reference_time", reference_time, checks.units.EPOCH)
            reference_time = checks.scalar("reference_time", seconds)
        checked_sky, sky_description = _checked_sky(sky)
        dimensions = _checked_dimensions(others)
        if mismatch is not None:
            mismatch = checks.scalar("mismatch", mismatch, checks.positive)

        space = cls(
            band, checked_sky, dimensions, reference_time, oversample, mismatch, sky_description
        )
        if mismatch is not None and not space.has_grid:
            raise ValueError("mismatch spaces a grid; it needs sky='all', a SkyPatch or a Range")
        return space

    @classmethod
    def of_source(cls, source: Source) -> "ParameterSpace":
        """The space that holds a known source's template alone."""
        band = (source.frequency, source.frequency)
        position = (source.ra % (2 * np.pi), source.dec)
        space = cls.checked(band, [position], reference_time=source.reference_time)

        template = template_of(source, first_start=0.0)  # its reference time is not used
        by_argument: dict[str, dict[str, Array]] = defaultdict(dict)
        for name in parameters_among(template.parameters):
            parameter = parameter_named(name)
            is_default = template.value(name) == parameter.default and parameter.group is None
            if parameter.default is not None and not is_default:
                by_argument[parameter.argument][name] = template.value(name)[None]
        axes = {argument: Axis(argument, values) for argument, values in by_argument.items()}
        return replace(space, dimensions={**space.dimensions, **axes}, timing=template.timing)

    @property
    def patch(self) -> SkyPatch | None:
        """None if the positions were listed."""
        return self.sky if isinstance(self.sky, SkyPatch) else None

    @property
    def ranges(self) -> dict[str, Range]:
        """By the name of the parameter."""
        return {name: given for name, given in self.dimensions.items() if isinstance(given, Range)}

    @property
    def has_orbital_range(self) -> bool:
        return any(name in ORBIT_PARAMETERS for name in self.ranges)

    @property
    def can_trade(self) -> bool:
        """Whether the frequency and the spin-down may make up for errors in position."""
        return self.patch is not None and "spindown" in self.ranges

    @property
    def has_grid(self) -> bool:
        """Whether anything but the frequency is laid out by `mismatch`."""
        return self.patch is not None or bool(self.ranges)

    def extremes(self, reference_time: float) -> Template:
        """The listed values and the ends of the band and of each range, in every combination."""
        axes = [Axis("frequency", {"frequency": np.array(self.band)})]
        for name, given in self.dimensions.items():
            if isinstance(given, Range):
                axes.append(Axis(name, {name: np.array([given.low, given.high])}))
            else:
                axes.append(given)
        return every_combination(axes, reference_time)

    def settings(self) -> dict[str, str]:
        """What results record of it, under names such as "spindowns" and "orbits"."""
        described = {f"{name}s": str(given) for name, given in self.dimensions.items()}
        # The follow-up refines these too.
        if further := [name for name in self.ranges if name not in BASIC_PARAMETERS]:
            described["ranges"] = " ".join(further)
        return {**described, "sky": self.sky_description}


def _checked_band(frequency: Any) -> tuple[float, float]:
    first = frequency[0] if isinstance(frequency, list | tuple) and frequency else frequency
    if isinstance(first, Source) or (isinstance(first, str | PurePath) and ".par" in str(first)):
        raise ValueError(
            "frequency must be a band (low, high) in Hz here; for a known pulsar, give the one "
            "Source from read_par to posterior, follow_up, upper_limit or estimate"
        )
    if isinstance(frequency, Range):
        frequency = astuple(frequency.checked_as("frequency"))
    band = checks.band("frequency", frequency)
    checks.positive("frequency", band[0])
    return band


def _checked_sky(sky: Any) -> tuple[SkyPatch | Axis, str]:
    """The patch or the listed positions, and how results record them."""
    if patch := as_patch(sky):
        return patch, str(sky)
    positions = listed_positions(sky)
    ra, dec = np.ascontiguousarray(positions.T)
    return Axis("sky", {"ra": ra, "dec": dec}), f"{len(positions)} points {digest(positions)}"


def _checked_dimensions(arguments: dict[str, Any]) -> dict[str, Axis | Range]:
    """The dimensions beside frequency and sky. One that is left at its default makes none."""
    # A parameter that every template needs comes with the frequency or the sky.
    optional = {
        each.argument: each
        for each in PARAMETERS.values()
        if each.default is not None and each.name not in PROPER_MOTION
    }
    if unknown := arguments.keys() - optional.keys():
        raise TypeError(f"a search has no argument {min(unknown)!r}")

    dimensions: dict[str, Axis | Range] = {}
    for argument, parameter in optional.items():
        if parameter.name in ORBIT_PARAMETERS:
            dimensions |= _checked_orbits(arguments.get(argument))
            continue
        dimension = _checked_values(parameter, arguments.get(argument, parameter.default))
        if dimension is not None:
            dimensions[argument] = dimension
    return dimensions


def _checked_values(parameter: Parameter, given: Any) -> Axis | Range | None:
    """One parameter's range or list, or None if results need not report it."""
    if isinstance(given, Range):
        return given.checked_as(parameter.name)
    values = checks.axis(parameter.name, given, parameter.check)
    # A band of frequencies is written (low, high), so people write this one alike.
    if isinstance(given, tuple) and values.size == 2:
        low, high = np.sort(values)
        checks.warn(
            f"{parameter.name}={given} searches those two values and none between them; pass "
            f"Range({low:g}, {high:g}) for all between, or a list for just those"
        )
    if parameter.name not in BASIC_PARAMETERS and np.all(values == parameter.default):
        return None
    return Axis(parameter.name, {parameter.name: values})


def _checked_orbits(given: Any) -> dict[str, Axis | Range]:
    """The listed orbits, among which None stands for an isolated star; and each element's range."""
    if given is None:
        return {}
    listed = given if isinstance(given, list | tuple) else [given]
    if not listed or not all(isinstance(orbit, Orbit | None) for orbit in listed):
        raise ValueError(f"orbit must be a pftoolkit.Orbit or a list of them, got {given!r}")
    ranges: dict[str, Range] = {}
    for orbit in filter(None, listed):
        ranges |= ranged_elements(orbit)
    if ranges and len(listed) > 1:
        raise ValueError(
            "an Orbit with a Range cannot be listed with others; search each by itself"
        )

    def elements(name: str) -> Array:
        isolated = PARAMETERS[name].default
        return np.array([isolated if orbit is None else getattr(orbit, name) for orbit in listed])

    fixed = {name: elements(name) for name in ORBIT_PARAMETERS if name not in ranges}
    return {"orbit": Axis("orbit", fixed), **ranges} if fixed else {**ranges}
