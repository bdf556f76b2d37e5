"""Where to look for the other peaks of 2F around a template.

They lie within a few radians of its phase, or in one of two places that the metric calls far away.
A position's phase is almost that of its reflection in some plane: the equator in a short run, and
the ecliptic in a long one. And the antenna patterns turn daily, so another polarization can make up
for a frequency that is off by a few cycles per day.
"""

import numpy as np

from pftoolkit.searches.followup.statistics.neighbourhood import Neighbourhood
from pftoolkit.support.numerics.arrays import Array

_SIDEREAL_DAY = 86164.09  # seconds
# The templates that are scattered at an effort of one. No peak is then missed by much.
_N_TEMPLATES = 6144
_MIN_TEMPLATES = 512
# How far they are scattered, in radians of phase, rms.
_REACH = 4.0
# The share of them that goes to the reflected position.
_SHARE_REFLECTED = 0.3
# The share that goes to other frequencies, with this fraction of the reach.
_SHARE_SHIFTED = 0.25
_REACH_IF_SHIFTED = 0.4
# The patterns hold up to two cycles per day of either sign, so shifts go up to four.
_CYCLES_PER_DAY = (-4, -3, -2, -1, 1, 2, 3, 4)


def scatter_widely(near: Neighbourhood, effort: float, rng: np.random.Generator) -> Array:
    """Points around the anchor, whose directions are unit vectors."""
    coordinates = near.coordinates
    count = max(round(_N_TEMPLATES * effort), _MIN_TEMPLATES)
    n_scalars = len(coordinates.names)
    scalars = slice(n_scalars)

    # 1. Draw evenly from a ball, with one dimension for each fitted parameter.
    n_dimensions = n_scalars + (2 if coordinates.fits_sky else 0)
    normals = rng.standard_normal((count, n_dimensions))
    is_shifted = (rng.random(count) < _SHARE_SHIFTED) & ("frequency" in coordinates.names)
    # More effort goes further afield, with the templates as dense as before.
    radii = _REACH * (max(effort, 1) * rng.random(count)) ** (1 / n_dimensions)
    radii[is_shifted] *= _REACH_IF_SHIFTED
    in_ball = normals * (radii / np.linalg.norm(normals, axis=1))[:, None]

    # 2. Turn that into steps of the parameters other than the position.
    scalar_inverse = np.linalg.inv(near.metric[scalars, scalars])
    points = np.zeros((count, len(coordinates)))
    points[:, scalars] = in_ball[:, scalars] @ np.linalg.cholesky(scalar_inverse).T
    if is_shifted.any():
        shifts = rng.choice(_CYCLES_PER_DAY, count) * is_shifted / _SIDEREAL_DAY
        points[:, 0] += shifts / coordinates.offsets_per_unit[0, 0]  # the frequency comes first
    if not coordinates.fits_sky:
        return points

    # 3. Move the position, and let the others make up for as much of that as they can.
    sky = coordinates.sky
    making_up = -scalar_inverse @ near.metric[scalars, sky]
    sky_metric = near.metric[sky, sky] + near.metric[sky, scalars] @ making_up
    sky_offsets = _sky_offsets(coordinates.direction, sky_metric, in_ball[:, n_scalars:], rng)
    points[:, sky] = sky_offsets
    points[:, scalars] += sky_offsets @ making_up.T
    return points


def _sky_offsets(direction: Array, metric: Array, phases: Array, rng: np.random.Generator) -> Array:
    """Changes dn that give these `phases`, in radians, along the metric's two strongest axes.

    The weakest axis takes what keeps n a unit vector, with either sign (Wette and Prix 2013).
    """
    eigenvalues, axes = np.linalg.eigh(metric)
    along_axes = direction @ axes
    in_plane = along_axes[1:] + phases / np.sqrt(eigenvalues[1:])
    # A point that has left the unit disc is reflected back in.
    length = np.linalg.norm(in_plane, axis=1, keepdims=True)
    in_plane /= np.maximum(length, 1) ** 2

    side = np.where(rng.random(len(phases)) < _SHARE_REFLECTED, -1, 1)
    height = np.sqrt(np.maximum(1 - np.sum(in_plane**2, axis=1), 0))
    out_of_plane = side * np.copysign(height, along_axes[0])
    return np.column_stack([out_of_plane, in_plane]) @ axes.T - direction
