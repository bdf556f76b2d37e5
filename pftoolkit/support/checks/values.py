"""Argument checks whose errors name the argument, the value and the remedy."""

import numbers
import secrets
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from pftoolkit.support.checks import units
from pftoolkit.support.checks.alerts import warn
from pftoolkit.support.numerics.arrays import Array

# Takes an argument's name and its value, and returns the value in plain numbers or refuses it.
Check = Callable[[str, Any], Array]

_HIGHEST_FREQUENCY = 1e7  # Hz
_DAY_NUMBERS = {"an MJD": (40_000, 90_000), "a Julian date": (2_440_000, 2_490_000)}
# No detector's ASD in 1/sqrt(Hz) is below this, and no detector's PSD in 1/Hz is much above it.
LOWEST_LIKELY_ASD = 1e-32
# No run can see an amplitude h0 sqrt(T/S) below this, and no strain is above it.
LOWEST_LIKELY_AMPLITUDE = 1e-12
_ANGLE_SLACK = 1e-7  # lets pi/2 rounded to float32 through


def finite(name: str, value: Any, unit: str = "") -> Array:
    """Return `value` as a non-empty float array of finite numbers in `unit`."""
    converted = units.plain(name, value, unit)
    try:
        if value is None or np.iscomplexobj(converted):
            raise TypeError
        array = np.array(converted, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be real numbers, got {value!r}") from None
    if array.size == 0:
        raise ValueError(f"{name} is empty; give at least one value")
    _refuse(name, array, ~np.isfinite(array), "finite")
    return array


def _refuse(name: str, array: Array, bad: Array, requirement: str, hint: str = "") -> None:
    if bad.any():
        raise ValueError(f"{name} must be {requirement}, got {array[bad].flat[0]:g}{hint}")


def positive(name: str, value: Any, unit: str = "") -> Array:
    array = finite(name, value, unit)
    _refuse(name, array, array <= 0, "positive")
    return array


def non_negative(name: str, value: Any, unit: str = "") -> Array:
    array = finite(name, value, unit)
    _refuse(name, array, array < 0, "zero or positive")
    return array


def within(name: str, value: Any, low: float, high: float, unit: str = "") -> Array:
    array = finite(name, value, unit)
    _refuse(name, array, (array < low) | (array > high), f"between {low:g} and {high:g}")
    return array


def cosine(name: str, value: Any) -> Array:
    return within(name, value, -1, 1)


def duration(name: str, value: Any) -> Array:
    return positive(name, value, "s")


def coherence(name: str, value: Any) -> float:
    """The length of a coherent stretch in seconds. Infinity stands for the whole run."""
    if isinstance(value, numbers.Real) and value == np.inf:
        return np.inf
    return scalar(name, value, duration)


def frequency(name: str, value: Any) -> Array:
    return within(name, positive(name, value, "Hz"), 0, _HIGHEST_FREQUENCY)


def gps(name: str, value: Any) -> Array:
    """GPS times at a detector."""
    return warn_of_day_numbers(name, non_negative(name, value, units.GPS))


def epoch(name: str, value: Any) -> Array:
    """Times at the barycentre, in GPS seconds."""
    return warn_of_day_numbers(name, non_negative(name, value, units.EPOCH))


def warn_of_day_numbers(name: str, times: Array) -> Array:
    """Return the GPS `times`, with a warning if they all look like a count of days."""
    for kind, (low, high) in _DAY_NUMBERS.items():
        if low < times.min() and times.max() < high:
            warn(
                f"{name} = {times.flat[0]:.12g} looks like {kind}, but is read as GPS seconds; "
                "pass a date or an astropy Time"
            )
    return times


def asd(name: str, value: Any) -> Array:
    """Amplitude spectral densities, with a warning for what looks like their square."""
    array = positive(name, value, units.ASD)
    if (lowest := array.min()) < LOWEST_LIKELY_ASD:
        warn(
            f"{name} = {lowest:g} looks like a PSD, but is read as an amplitude spectral density "
            "in 1/sqrt(Hz); pass its square root"
        )
    return array


def amplitude(name: str, value: Any) -> Array:
    """Values of h0 sqrt(T/S), with a warning for what looks like h0 itself."""
    array = non_negative(name, value)
    if 0 < (largest := array.max()) < LOWEST_LIKELY_AMPLITUDE:
        warn(
            f"{name} = {largest:g} looks like a strain, but is read as h0 sqrt(T/S); "
            "multiply it by sqrt(T/S), or pass it to simulate and predict_efficiency as h0="
        )
    return array


def angle(name: str, value: Any) -> Array:
    """Radians, with a warning for bare numbers beyond a full turn."""
    array = finite(name, value, "rad")
    if not hasattr(value, "unit") and (largest := np.abs(array).max()) > 2 * np.pi + 0.02:
        warn(f"{name} = {largest:g} looks like degrees, but is read as radians; use numpy.radians")
    return array


def declination(name: str, value: Any) -> Array:
    array = finite(name, value, "rad")
    hint = "; angles are radians, so convert degrees with numpy.radians"
    _refuse(name, array, np.abs(array) > np.pi / 2 + _ANGLE_SLACK, "within +-pi/2", hint)
    return array


def scalar(name: str, value: Any, check: Check = finite) -> float:
    """Return `value` as one float that passes `check`."""
    array = check(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be a single number, got {array.size} values")
    return float(array)


def axis(name: str, value: Any, check: Check = finite) -> Array:
    """Return `value` as the distinct labels of one dimension of a result."""
    array = np.atleast_1d(check(name, value))
    if array.ndim > 1:
        raise ValueError(f"{name} must be a number or a flat list, got shape {array.shape}")
    if len(set(array.tolist())) < array.size:
        raise ValueError(f"{name} repeats a value in {array.tolist()}; list each once")
    return array


def probability(name: str, value: Any) -> float:
    number = scalar(name, value)
    if not 0 < number < 1:
        raise ValueError(f"{name} must be a fraction between 0 and 1 (exclusive), got {number:g}")
    return number


def count(name: str, value: Any, minimum: int = 1, maximum: int | None = None) -> int:
    """Return `value` as an int; whole floats such as 1e8 are welcome."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and float(value).is_integer() and value >= minimum):
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
    if maximum is not None and value > maximum:
        raise ValueError(f"{name} can be at most {maximum}, got {value!r}")
    return int(value)


def choice(name: str, value: Any, options: Collection[Any]) -> Any:
    plain = value.item() if isinstance(value, np.generic) else value
    if not any(type(plain) is type(option) and plain == option for option in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
    return plain


def band(name: str, value: Any) -> tuple[float, float]:
    array = within(name, non_negative(name, value, "Hz"), 0, _HIGHEST_FREQUENCY)
    if array.shape != (2,) or array[0] > array[1]:
        raise ValueError(f"{name} must be (low, high) in Hz with low <= high, got {value!r}")
    return float(array[0]), float(array[1])


def seed(value: Any) -> int:
    """Return a seed that fits a netCDF attribute, drawing one for None."""
    if value is None:
        return secrets.randbits(63)
    number = count("seed", value, minimum=0)
    if number >= 2**63:
        raise ValueError(f"seed must be below 2**63, got {number}")
    return number
