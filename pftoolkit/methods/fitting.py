"""The least-squares fits of a batch of trials. NumPy would take a quarter of a run over them."""

import numpy as np

from pftoolkit.methods import fits
from pftoolkit.methods.fits import Fit, FitKind
from pftoolkit.methods.sums import Axis, Matrix, Patterns
from pftoolkit.support.numerics.arrays import Array, Values
from pftoolkit.support.numerics.formulas import formula
from pftoolkit.support.numerics.jit import lean_kernel
from pftoolkit.support.numerics.lanes import LANES, lanes_from

# A formula can branch only on a plain whole number that the kernel names.
_LINEAR = FitKind.LINEAR.value
_CIRCULAR = FitKind.CIRCULAR.value
_GENERALIZED_1 = FitKind.GENERALIZED_1.value
_GENERALIZED_2 = FitKind.GENERALIZED_2.value


def fit_trials(
    kind: FitKind, patterns: Patterns, sums: Array, axis: Axis
) -> tuple[Fit, Values, Values]:
    """The fit, A+^2 and Ax^2, from the `sums` y along (component, trial)."""
    # A tuple, unlike an array, is known not to change inside the loop.
    normal = tuple(map(tuple, patterns.normal.tolist()))
    out = np.empty((5, sums.shape[1]))
    _fit_all(kind.value, sums, normal, np.asarray(axis[0]), np.asarray(axis[1]), out)
    return Fit(*out[:3]), out[3], out[4]


@lean_kernel
def _fit_all(kind: int, sums: Array, normal: Matrix, cos: Array, sin: Array, out: Array) -> None:
    for first in range(0, cos.size, LANES):
        if kind == _LINEAR:
            _fit(_LINEAR, sums, normal, cos, sin, first, out)
        elif kind == _CIRCULAR:
            _fit(_CIRCULAR, sums, normal, cos, sin, first, out)
        elif kind == _GENERALIZED_1:
            _fit(_GENERALIZED_1, sums, normal, cos, sin, first, out)
        else:
            _fit(_GENERALIZED_2, sums, normal, cos, sin, first, out)


@formula
def _fit(
    kind: int, sums: Array, normal: Matrix, cos: Array, sin: Array, first: int, out: Array
) -> None:
    trials = lanes_from(first, out.shape[1])
    y = [sums[component, trials] for component in range(3)]
    axis = cos[trials], sin[trials]
    fit = fits.solve(FitKind(kind), y, normal, axis)
    for row, values in enumerate([*fit, *fits.squared_amplitudes(FitKind(kind), fit, axis)]):
        out[row, trials] = values
