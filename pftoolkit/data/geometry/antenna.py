"""Antenna patterns, in the conventions of Jaranowski, Krolak and Schutz (1998)."""

from __future__ import annotations

import erfa
import numpy as np

from pftoolkit.data.geometry import earth
from pftoolkit.data.observation.detectors import Detector, resolve_detector, response_tensor
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Numbers, Times
from pftoolkit.support.numerics.arrays import Array, Values
from pftoolkit.support.numerics.jit import shared

_ROWS, _COLUMNS = np.triu_indices(3)
_MULTIPLICITY = np.where(_ROWS == _COLUMNS, 1.0, 2.0)


def detector_components(detector: Detector, gps: Array) -> Array:
    """The six independent components of the response tensor, in equatorial axes."""
    turn = erfa.rz(-earth.sidereal_time(gps), np.eye(3))
    tensor = erfa.rxr(erfa.rxr(turn, response_tensor(detector)), erfa.tr(turn))
    return tensor[..., _ROWS, _COLUMNS] * _MULTIPLICITY


def wave_components(ra: Values, dec: Values) -> tuple[Array, Array]:
    """The plus and cross tensors at psi = 0. Dotted with `detector_components` they give a, b."""
    ra, dec = np.broadcast_arrays(ra, dec)
    west = erfa.s2c(ra - np.pi / 2, 0.0)
    north = erfa.s2c(ra, dec + np.pi / 2)

    def outer(u: Array, v: Array) -> Array:
        return u[..., _ROWS] * v[..., _COLUMNS]

    return outer(west, west) - outer(north, north), outer(west, north) + outer(north, west)


@shared
def polarize(a: Array, b: Array, psi: Values) -> tuple[Array, Array]:
    """F+ and Fx from a and b, which here include the sine of the arm angle."""
    cos = np.cos(2 * psi)
    sin = np.sin(2 * psi)
    return a * cos + b * sin, b * cos - a * sin


def check_broadcast(**arrays: Array) -> None:
    try:
        np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise ValueError(
            f"these shapes do not broadcast together: {shapes}; "
            "give arrays of one shape, or single numbers"
        ) from None


def antenna_pattern(
    detector: str | Detector, gps: Times, ra: Numbers, dec: Numbers, psi: Numbers
) -> tuple[Array, Array]:
    """Return (F+, Fx), the detector's response to each polarization.

    F+ = a cos 2psi + b sin 2psi and Fx = b cos 2psi - a sin 2psi, in the long-wavelength
    limit. The arguments broadcast.

    Args:
        detector: a name such as "H1", or a `Detector`.
        gps: the times at the detector, in GPS seconds.
        ra: the source's right ascension in radians.
        dec: the source's declination in radians.
        psi: the wave's polarization angle in radians.

    Returns:
        The two arrays F+ and Fx, in the shape that the arguments broadcast to.

    Example:
        >>> np.shape(pf.antenna_pattern("H1", 1_238_166_018, ra=1.0, dec=0.5, psi=0.2))
        (2,)
    """
    gps = checks.warn_of_day_numbers("gps", earth.check_gps("gps", gps))
    dec = checks.declination("dec", dec)
    ra = checks.angle("ra", ra)
    psi = checks.angle("psi", psi)
    check_broadcast(gps=gps, ra=ra, dec=dec, psi=psi)
    tensor = detector_components(resolve_detector(detector), gps)
    a, b = (np.einsum("...i,...i", tensor, wave) for wave in wave_components(ra, dec))
    return polarize(a, b, psi)
