"""Each trial's signal and template."""

from typing import NamedTuple

import numpy as np

from pftoolkit.data.sft.source import polarization_amplitudes
from pftoolkit.methods.population import N_UNIFORMS, Population
from pftoolkit.methods.sums import Axis, stokes
from pftoolkit.support.numerics.arrays import Array, aligned_rows
from pftoolkit.support.numerics.philox import uniforms

TRUTH = (
    "injected_a_plus_squared",
    "injected_a_cross_squared",
    "injected_cos_iota",
    "injected_psi",
    "template_psi",
    "injected_frequency_offset",
)
# A trial's streams of random numbers. Those from 1 on are its bins'.
_PARAMETER_STREAM = 0
PHASE_STREAM, MISMATCH_STREAM, TABLE_STREAM = range(2**16, 2**16 + 3)


class Signals(NamedTuple):
    """What the kernels know of the trials: float32 arrays along them. Offsets are in bins."""

    intensity: Array
    q: Array
    u: Array
    template_offset: Array  # from the nominal frequency
    frequency_offset: Array  # of the signal, from the template

    def at(self, rows: slice) -> "Signals":
        return Signals(*(column[rows] for column in self))


def _cos_and_sin(psi: Array) -> tuple[Array, Array]:
    """Of 4 psi, in float32, where NumPy is ten times as fast."""
    angle = np.multiply(psi, 4, out=np.empty(psi.size, dtype=np.float32), casting="same_kind")
    return np.cos(angle), np.sin(angle)


def polarization_axis(psi: Array) -> Axis:
    """`sums.polarization_axis` from `_cos_and_sin`, and still of unit length."""
    axis = np.array(_cos_and_sin(psi), dtype=float)
    axis *= 1.5 - 0.5 * np.einsum("in,in->n", axis, axis)  # one step of Newton's method
    return axis[0], axis[1]


class Cell(NamedTuple):
    """The trials at one declination and amplitude. The amplitude of noise trials is zero."""

    key: np.uint64
    amplitude: float
    n_trials: int


def draw(cell: Cell, trials: range, population: Population) -> tuple[dict[str, Array], Signals]:
    """The variables named in `TRUTH`, and the same trials for the kernels."""
    numbers = uniforms(cell.key, _PARAMETER_STREAM, trials, N_UNIFORMS)
    cos_iota, psi, template_psi, offset, template_offset = population.draw(
        numbers, trials, cell.n_trials
    )
    plus, cross = map(np.square, polarization_amplitudes(cell.amplitude, cos_iota))
    variables = (plus, cross, cos_iota, psi, template_psi, offset)

    columns = aligned_rows(len(Signals._fields), len(trials))
    i, q, u = stokes(plus, cross, _cos_and_sin(psi))
    for column, values in zip(columns, [i, q, u, template_offset, offset], strict=True):
        column[:] = values
    return dict(zip(TRUTH, variables, strict=True)), Signals(*columns)
