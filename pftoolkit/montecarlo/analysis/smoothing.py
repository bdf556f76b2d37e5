"""A fit to simulated efficiencies, for drawing. It follows their trend and not their scatter."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from pftoolkit.support.numerics.arrays import Array

_N_COEFFICIENTS = 14
_STIFFNESSES = np.geomspace(1e5, 1e-2, 22)


def fitted_curve(x: Array, values: Array, deviation: Array) -> Callable[[Any], Array]:
    """The smoothest rising cubic spline through probit(`values`) that fits their error bars."""
    edge = np.minimum(deviation, 0.25)  # keeps efficiencies of 0 and 1 finite
    probit = scipy.special.ndtri(np.clip(values, edge, 1 - edge))
    weights = np.exp(-(probit**2) / 2) / np.sqrt(2 * np.pi) / deviation
    step = np.ptp(x) / (_N_COEFFICIENTS - 3)
    knots = x.min() + step * np.arange(-3, _N_COEFFICIENTS + 1)
    # The unknowns are the first coefficient and the steps between the others.
    rising = scipy.interpolate.BSpline(knots, np.tri(_N_COEFFICIENTS), 3)
    design = rising(x) * weights[:, None]
    bending = np.diff(np.eye(_N_COEFFICIENTS)[1:], 2, axis=0)
    bounds = np.append(-np.inf, np.zeros(_N_COEFFICIENTS - 1)), np.inf
    targets = np.append(probit * weights, np.zeros(len(bending)))
    for stiffness in _STIFFNESSES:
        matrix = np.vstack([design, np.sqrt(stiffness) * bending])
        steps = scipy.optimize.lsq_linear(matrix, targets, bounds, method="bvls").x
        if np.sum((design @ steps - probit * weights) ** 2) < x.size:
            break
    return lambda where: scipy.special.ndtr(rising(where) @ steps)
