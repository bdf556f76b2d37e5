"""What a strain means for a star with an ellipticity epsilon.

With the wave's frequency f, the distance d and the moment of inertia I,

    h0 = 4 pi^2 G I epsilon f^2 / (c^4 d).

The wave carries energy away, and so spins the star down at

    df/dt = -32 pi^4 G I epsilon^2 f^5 / (5 c^5).

The ellipticity at which that is all of a star's spin-down gives its spin-down limit on h0.
"""

import math

from pftoolkit.support.numerics.arrays import Same

MOMENT_OF_INERTIA = 1e38  # kg m^2, by convention
KILOPARSEC = 3.085677581491367e19  # m
_G = 6.6743e-11  # m^3 / (kg s^2)
_C = 299_792_458.0  # m / s


def strain_of(ellipticity: float, frequency: Same, distance: float) -> Same:
    """h0, for a `distance` in kpc."""
    at_one_hertz = 4 * math.pi**2 * _G * MOMENT_OF_INERTIA / (_C**4 * distance * KILOPARSEC)
    return at_one_hertz * ellipticity * frequency**2


def spindown_ellipticity(frequency: Same, spindown: float) -> Same:
    """That at which the wave alone gives this `spindown`. It is zero for a star that spins up."""
    at_one_hertz = 32 * math.pi**4 * _G * MOMENT_OF_INERTIA / (5 * _C**5)
    return (max(0.0, -spindown) / (at_one_hertz * frequency**5)) ** 0.5
