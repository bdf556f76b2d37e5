"""Branch-free float32 log, sine, sinc and Bessel function, for kernels to call.

Each is a Chebyshev interpolant on a reduced range. `test_numerics.py` bounds every error.
As formulas they keep to the type of their argument, where Numba would turn to float64.
"""

from collections.abc import Callable

import numpy as np
from numpy import float32, int32
from numpy.polynomial import Chebyshev, Polynomial

from pftoolkit.support.numerics.arrays import Array, Same
from pftoolkit.support.numerics.formulas import formula
from pftoolkit.support.numerics.lanes import Complex, Lanes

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
_MINUS_LOG = _interpolant(lambda x: -np.log1p(x) / x, 0.5**0.5 - 1, 2**0.5 - 1, 6)
_SINE = _interpolant(lambda x2: np.pi * np.sinc(np.sqrt(x2)), 0, 0.25, 3)
_ROUGH_COSINE = _interpolant(lambda x2: np.cos(2 * np.pi * np.sqrt(x2)), 0, 0.25, 3)
_ROUGH_SINE = _interpolant(lambda x2: 2 * np.pi * np.sinc(2 * np.sqrt(x2)), 0, 0.25, 3)
_SQRT_HALF_BITS = int(np.array(0.5**0.5, dtype=float32).view(int32))
_LN2 = float32(np.log(2))


def _horner(coefficients: Series, x: Lanes) -> Lanes:
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


@formula
def minus_log(x: Lanes, doublings: int) -> Lanes:
    """-ln(x 2^doublings), for a positive, normal float32. Neither sign nor scale costs anything."""
    shifted_bits = x.astype(float32).view(int32) - (_SQRT_HALF_BITS - (doublings << 23))
    exponent = shifted_bits >> 23
    excess = ((shifted_bits & (2**23 - 1)) + _SQRT_HALF_BITS).view(float32) - 1
    return excess * _horner(_MINUS_LOG, excess) + exponent.astype(float32) * -_LN2


@formula
def sin_half_turns(x: Lanes) -> Lanes:
    """sin(pi x) for |x| <= 1/2."""
    return x * _horner(_SINE, x * x)


def alternating(whole: Lanes) -> Lanes:
    """(-1)^n for a float that holds a whole number n."""
    return 1 - 2 * (whole - 2 * np.floor(whole / 2))


@formula
def sin_turns(cycles: Lanes) -> Lanes:
    """sin(2 pi cycles). It keeps its relative precision near every zero."""
    half_turns = np.rint(2 * cycles)
    return sin_half_turns(2 * cycles - half_turns) * alternating(half_turns)


def _half_angle(cycles: Lanes) -> tuple[Lanes, Lanes]:
    """The cosine and sine of half the angle, once that has lost its whole turns."""
    x = off_centre(cycles).astype(float32)
    return sin_half_turns(0.5 - abs(x)), sin_half_turns(x)


@formula
def phasor(cycles: Lanes) -> Complex:
    """exp(2 pi i cycles), in float32."""
    cos, sin = _half_angle(cycles)
    twice_sin = sin + sin
    return Complex(1 - twice_sin * sin, twice_sin * cos)


@formula
def rough_phasor(cycles: Lanes) -> Complex:
    """Like `phasor` in half the time, and good to 0.002."""
    x = off_centre(cycles).astype(float32)
    return Complex(_horner(_ROUGH_COSINE, x * x), x * _horner(_ROUGH_SINE, x * x))


@formula
def phasor_less_one(cycles: Lanes) -> Complex:
    """Like `phasor`, with 1 taken from the cosine. A small angle then keeps all its digits."""
    cos, sin = _half_angle(cycles)
    twice_sin = sin + sin
    return Complex(-twice_sin * sin, twice_sin * cos)


def even_series(function: Callable[[Array], Array], reach: float) -> Series:
    """The coefficients with which `even` gives a function like sinc for |x| <= reach <= 2.5."""
    reach, degree = (1.0, 5) if reach <= 1 else (2.5, 9)
    return _interpolant(lambda x2: function(np.sqrt(x2)), 0, reach**2, degree)


@formula
def even(series: Series, x: Lanes) -> Lanes:
    return _horner(series, x * x)


@formula
def off_centre(x: Same) -> Same:
    """x minus the nearest whole number."""
    return x - np.rint(x)


@formula
def relative_leakage(x: Lanes, k: Lanes) -> Lanes:
    """(-1)^k sinc(x - k) for whole k, divided by sin(pi x) / pi, which all k share."""
    return 1 / (x - k + 1e-12)


@formula
def bessel(x: Lanes) -> Lanes:
    """I0(2 sqrt(x)) for 0 <= x <= BESSEL_REACH."""
    return 1 + x * _horner(_SMALL_BESSEL, x)


@formula
def log_bessel(x: Lanes) -> Lanes:
    """ln I0(2 sqrt(x)) for x >= 0."""
    # Less its growth, the function is smooth in w from x = 0 to infinity.
    root = np.sqrt(1 + x)
    w = 1 / root
    growth = 2 * (root - 1)
    return growth + 0.5 * minus_log(root, 0) + x * w * w * _horner(_BESSEL, w)
