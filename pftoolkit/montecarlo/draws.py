"""Each trial's signal and template."""

from typing import Any, NamedTuple

import numpy as np

from pftoolkit.methods.population import N_UNIFORMS, Population, draw_mismatch, draw_orientation
from pftoolkit.methods.sums import Axis, stokes
from pftoolkit.numerics.arrays import Array, aligned_rows
from pftoolkit.numerics.jit import exact_kernel, shared
from pftoolkit.numerics.philox import uniforms
from pftoolkit.sft.source import polarization_amplitudes

TRUTH = (
    "injected_a_plus_squared",
    "injected_a_cross_squared",
    "injected_cos_iota",
    "injected_psi",
    "template_psi",
    "injected_frequency_offset",
)
_PARAMETER_STREAM = 0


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


@shared
def _derived(
    amplitude: float, limits: Any, cos_iota: Any, psi: Any, axis: Axis, numbers: Any
) -> Any:
    """A+^2, Ax^2, the template's psi and the frequency offset; then the fields of `Signals`."""
    turn, offset, template_offset = draw_mismatch(numbers, limits)
    plus, cross = polarization_amplitudes(amplitude, cos_iota)
    i, q, u = stokes(plus * plus, cross * cross, axis)
    return (plus * plus, cross * cross, psi + turn, offset), (i, q, u, template_offset, offset)


@exact_kernel
def _derive_all(
    amplitude: float,
    limits: Any,
    cos_iota: Array,
    psi: Array,
    axis: tuple[Array, Array],
    numbers: Array,
    truth: Array,
    signals: Signals,
) -> None:
    """Apply `_derived` to every trial, and write its results into `truth` and `signals`."""
    for i in range(np.uint64(psi.size)):
        own = (axis[0][i], axis[1][i]), (numbers[0, i], numbers[1, i], numbers[2, i])
        known, signal = _derived(amplitude, limits, cos_iota[i], psi[i], own[0], own[1])
        truth[0, i], truth[1, i], truth[2, i], truth[3, i] = known
        signals.intensity[i], signals.q[i], signals.u[i] = signal[:3]
        signals.template_offset[i], signals.frequency_offset[i] = signal[3:]


def draw(
    key: np.uint64, trials: range, amplitude: float, population: Population, compiled: bool
) -> tuple[dict[str, Array], Signals]:
    """The variables named in `TRUTH`, and the same trials for the kernels. See `fitting` for
    `compiled`."""
    numbers = uniforms(key, _PARAMETER_STREAM, trials, N_UNIFORMS)

    def supplied(given: Array | None, drawn: Array) -> Array:
        if given is None:
            return drawn
        return (
            given[trials.start : trials.stop] if given.size > 1 else np.resize(given, len(trials))
        )

    cos_iota, psi = map(
        supplied, (population.cos_iota, population.psi), draw_orientation(*numbers[:2])
    )
    given: Any = amplitude, population.mismatches, cos_iota, psi, _cos_and_sin(psi), numbers[2:]
    signals = Signals(*aligned_rows(len(Signals._fields), len(trials)))
    if compiled:
        truth = np.empty((4, len(trials)))
        _derive_all(*given, truth, signals)  # type: ignore[call-arg]
    else:
        truth, columns = _derived(*given)
        for column, values in zip(signals, columns, strict=True):
            column[:] = values
    plus, cross, template_psi, offset = truth
    return dict(
        zip(TRUTH, (plus, cross, cos_iota, psi, template_psi, offset), strict=True)
    ), signals
