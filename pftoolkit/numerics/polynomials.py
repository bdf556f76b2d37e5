"""Branch-free float32 log, sine, sinc and Bessel function, for loops that must vectorise.

Each is a Chebyshev interpolant on a reduced range. `tests/test_numerics.py` bounds every error.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import float32, int32
from numpy.polynomial import Chebyshev, Polynomial

from pftoolkit.numerics.arrays import Array, Same, Values
from pftoolkit.numerics.jit import inlined, shared

# A polynomial's coefficients, the highest first.
Series = tuple[float32, ...]


def _interpolant(
    function: Callable[[Array], Array], low: float, high: float, degree: int
) -> Series:
    series = Chebyshev.interpolate(function, degree, domain=[low, high])
    return tuple(float32(c) for c in series.convert(kind=Polynomial).coef[::-1])


def _log_i0(z: Array) -> Array:
    """From NumPy, since importing SciPy's would slow every start."""
    asymptotic = z - np.log(2 * np.pi * z) / 2 + 1 / (8 * z) + 1 / (16 * z**2)
    return np.where(z < 500, np.log(np.i0(np.minimum(z, 500))), asymptotic)


def _bessel_remainder(w: Array) -> Array:
    x = w**-2 - 1
    exact = _log_i0(2 * np.sqrt(x))
    return (exact - 2 * x * w / (1 + w) - np.log(w) / 2) / (x * w * w)


_BESSEL = _interpolant(_bessel_remainder, 0, 1, 8)
BESSEL_REACH = 12.0
_SMALL_BESSEL = _interpolant(lambda x: (np.i0(2 * np.sqrt(x)) - 1) / x, 0, BESSEL_REACH, 7)
_LOG = _interpolant(lambda x: np.log1p(x) / x, 0.5**0.5 - 1, 2**0.5 - 1, 6)
_SINE = _interpolant(lambda x2: np.pi * np.sinc(np.sqrt(x2)), 0, 0.25, 3)
_SQRT_HALF_BITS = int(np.array(0.5**0.5, dtype=float32).view(int32))
_LN2 = float32(np.log(2))


@inlined
def _horner(coefficients: Series, x: float32) -> float32:
    total = coefficients[0]
    for i in range(1, len(coefficients)):
        total = total * x + coefficients[i]
    return total


@inlined
def log(x: float32) -> float32:
    """Natural logarithm of a positive, normal float32."""
    bits = float32(x).view(int32)
    exponent = int32(bits - _SQRT_HALF_BITS) >> 23
    excess = int32(bits - (exponent << 23)).view(float32) - float32(1)
    return excess * _horner(_LOG, excess) + float32(int32(exponent)) * _LN2


@inlined
def sin_half_turns(x: float32) -> float32:
    """sin(pi x) for |x| <= 1/2."""
    return x * _horner(_SINE, x * x)


@inlined
def cos_turns(x: float32) -> float32:
    """cos(2 pi x) for |x| <= 1/2."""
    return sin_half_turns(float32(0.5) - float32(2) * abs(x))


@inlined
def phasor(cycles: float | float32) -> tuple[float32, float32]:
    """The cosine and sine of 2 pi `cycles`, in float32."""
    x = float32(cycles - np.rint(cycles))
    sin = sin_half_turns(x)
    cos = sin_half_turns(float32(0.5) - abs(x))
    return float32(1) - float32(2) * sin * sin, float32(2) * sin * cos


@inlined
def phasor_less_one(cycles: float | float32) -> tuple[float32, float32]:
    """Like `phasor`, with 1 taken from the cosine. A small angle then keeps all its digits."""
    x = float32(cycles - np.rint(cycles))
    sin = sin_half_turns(x)
    cos = sin_half_turns(float32(0.5) - abs(x))
    return float32(-2) * sin * sin, float32(2) * sin * cos


def even_series(function: Callable[[Array], Array], reach: float) -> Series:
    """The coefficients with which `even` gives a function like sinc for |x| <= reach <= 2.5."""
    reach, degree = (1.0, 5) if reach <= 1 else (2.5, 9)
    return _interpolant(lambda x2: function(np.sqrt(x2)), 0, reach**2, degree)


@inlined
def even(series: Series, x: float32) -> float32:
    return _horner(series, x * x)


@shared
def off_centre(x: Same) -> Same:
    """x minus the nearest whole number."""
    return x - np.rint(x)


@shared
def relative_leakage(x: Values | float32, k: Values | float32) -> Any:
    """(-1)^k sinc(x - k) for whole k, divided by sin(pi x) / pi, which all k share."""
    return float32(1) / (x - k + float32(1e-12))


@inlined
def bessel(x: float32) -> float32:
    """I0(2 sqrt(x)) for 0 <= x <= BESSEL_REACH."""
    return float32(1) + x * _horner(_SMALL_BESSEL, x)


@inlined
def log_bessel(x: float32) -> float32:
    """ln I0(2 sqrt(x)) for x >= 0."""
    # Less its growth, the function is smooth in w from x = 0 to infinity.
    root = np.sqrt(float32(1) + x)
    w = float32(1) / root
    growth = float32(2) * (root - float32(1))
    return growth - float32(0.5) * log(root) + x * w * w * _horner(_BESSEL, w)
