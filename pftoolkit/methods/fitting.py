"""The least-squares fits of a batch of trials.

A large run compiles them: NumPy would take a quarter of its time, and hold the GIL. A small one
does not wait for that. Both do the same arithmetic in the same order, so their results are equal.
"""

import numpy as np

from pftoolkit.methods import fits
from pftoolkit.methods.fits import Fit, FitKind
from pftoolkit.methods.sums import Axis, Matrix, Patterns, Vector
from pftoolkit.numerics.arrays import Array, Values
from pftoolkit.numerics.jit import exact_kernel, inlined


def fit_trials(
    kind: FitKind, patterns: Patterns, sums: Array, axis: Axis, compiled: bool
) -> tuple[Fit, Values, Values]:
    """The fit, A+^2 and Ax^2."""
    if not compiled:
        fit = fits.solve(kind, sums, patterns.normal, axis)
        return fit, *fits.squared_amplitudes(kind, fit, axis)
    # A tuple, unlike an array, is known not to change inside the loop.
    normal = tuple(map(tuple, patterns.normal.tolist()))
    out = np.empty((5, sums.shape[1]))
    _fit_all(int(kind), sums, normal, np.asarray(axis[0]), np.asarray(axis[1]), out)
    return Fit(*out[:3]), out[3], out[4]


@exact_kernel
def _fit_all(kind: int, sums: Array, normal: Matrix, cos: Array, sin: Array, out: Array) -> None:
    """A loop for each kind, because one with the choice inside would not vectorise."""
    trials = range(np.uint64(cos.size))
    if kind == FitKind.LINEAR:
        for i in trials:
            axis = cos[i], sin[i]
            _keep(FitKind.LINEAR, fits.linear(_column(sums, i), normal, axis), axis, out, i)
    elif kind == FitKind.CIRCULAR:
        for i in trials:
            _keep(FitKind.CIRCULAR, fits.circular(_column(sums, i), normal), (1.0, 0.0), out, i)
    elif kind == FitKind.GENERALIZED_1:
        for i in trials:
            axis = cos[i], sin[i]
            _keep(
                FitKind.GENERALIZED_1,
                fits.generalized_1(_column(sums, i), normal, axis),
                axis,
                out,
                i,
            )
    else:
        for i in trials:
            _keep(
                FitKind.GENERALIZED_2,
                fits.generalized_2(_column(sums, i), normal),
                (1.0, 0.0),
                out,
                i,
            )


@inlined
def _column(sums: Array, i: int) -> Vector:
    return sums[0, i], sums[1, i], sums[2, i]


@inlined
def _keep(kind: FitKind, fit: Fit, axis: Axis, out: Array, i: int) -> None:
    out[0, i], out[1, i], out[2, i] = fit
    out[3, i], out[4, i] = fits.squared_amplitudes(kind, fit, axis)
