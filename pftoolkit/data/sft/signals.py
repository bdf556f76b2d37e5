"""A source's Fourier coefficients, with its antenna patterns and frequency varying in each SFT."""

import math

import numpy as np

from pftoolkit.data.geometry.antenna import polarize
from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import Geometry, midpoint_geometry, sample_geometry
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.data.sft.modulation import STEADY, Unsteadiness
from pftoolkit.data.sft.source import polarization_amplitudes
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.jit import lean_kernel

# The samples in time that are held at once, to bound the memory.
_BLOCK_SAMPLES = 2**16
# The most samples whose geometry is kept for the next signal. They take 0.3 GB.
_MOST_KEPT_SAMPLES = 2**21
# The fewest samples in an SFT. A taper changes faster than the antenna patterns, and needs more.
_MIN_STEPS = 32
_MIN_STEPS_IF_TAPERED = 256
# The longest step in seconds, over which the Earth turns by a quarter of a degree.
_LONGEST_STEP = 60
# The samples for each bin by which the frequency drifts within an SFT.
_STEPS_PER_BIN_OF_DRIFT = 64
# A source that needs more samples than this has most likely been given in the wrong unit.
_MAX_STEPS = 2**16


class Synthesizer:
    """Makes signals for SFTs that are in order. `keep_geometry` speeds up all but the first."""

    def __init__(self, sfts: SFTs, keep_geometry: bool) -> None:
        self._observation = sfts.observation()
        self._window = sfts.window
        self.midpoints = midpoint_geometry(self._observation)
        self._kept: dict[tuple[int, int], Geometry] | None = {} if keep_geometry else None

    def signal(
        self,
        template: Template,
        cos_iota: float,
        psi: float,
        phase: float,
        bins: range,
        unsteady: Unsteadiness = STEADY,
    ) -> Array:
        """The bins of a source with h0 = 1, along (SFT, bin), from a few samples in each SFT."""
        t_sft = self._observation.t_sft
        n_steps = self._steps_per_sft(template)
        fractions = (np.arange(n_steps) + 0.5) / n_steps
        window = 1.0 if self._window.is_flat else self._window.at(fractions)
        track = t_sft * (template.track(self.midpoints) + unsteady.wander[0])
        envelope, wander, cycles = (np.broadcast_to(x.T, (track.size, 1)) for x in unsteady)
        plus, cross = polarization_amplitudes(1.0, cos_iota)
        strain = np.empty((track.size, len(bins)), dtype=complex)
        block = max(1, _BLOCK_SAMPLES // n_steps)
        for first in range(0, track.size, block):
            rows = slice(first, first + block)
            geometry = self._geometry(fractions, rows)
            f_plus, f_cross = polarize(*geometry.antenna(template.ra, template.dec), psi)
            turn = np.exp(1j * (2 * np.pi * (template.cycles(geometry) % 1) + phase))
            # The positive-frequency half of A+ F+ cos Phi + Ax Fx sin Phi.
            samples = ((plus * f_plus - 1j * cross * f_cross) * turn).reshape(-1, n_steps) * window
            if unsteady is not STEADY:
                added_cycles = cycles[rows] + wander[rows] * t_sft * (fractions - 0.5)
                samples *= envelope[rows] * np.exp(2j * np.pi * added_cycles)
            spectrum = np.fft.fft(samples * (t_sft / 2), axis=1, norm="forward")
            _unfold(spectrum, track[rows], bins.start, strain[rows])
        return strain

    def _geometry(self, fractions: Array, rows: slice) -> Geometry:
        key = fractions.size, rows.start
        if self._kept is not None and key in self._kept:
            return self._kept[key]
        geometry = sample_geometry(self._observation, fractions * self._observation.t_sft, rows)
        if self._kept is not None and len(self._kept) * _BLOCK_SAMPLES < _MOST_KEPT_SAMPLES:
            self._kept[key] = geometry
        return geometry

    def _steps_per_sft(self, template: Template) -> int:
        """Enough samples to follow the antenna patterns and the drift in frequency."""
        t_sft = self._observation.t_sft
        drift = template.fastest_drift(self.midpoints.gps) * t_sft**2
        fewest = _MIN_STEPS if self._window.is_flat else _MIN_STEPS_IF_TAPERED
        needed = max(fewest, t_sft / _LONGEST_STEP, _STEPS_PER_BIN_OF_DRIFT * drift)
        if needed > _MAX_STEPS:
            raise ValueError(
                f"the source drifts by {drift:.3g} bins within one SFT; check that spindown = "
                f"{template.spindown:g} is in Hz/s, or use a shorter t_sft"
            )
        return 2 ** math.ceil(math.log2(needed))


def _unfold(spectrum: Array, track: Array, first_bin: int, strain: Array) -> None:
    """The coefficients of a signal that is a pure tone at `track` around each sample.

    A short DFT is periodic in the bin; the sinc of one step turns it into the exact integral.
    """
    n_steps = spectrum.shape[1]
    half_steps = np.exp(-1j * np.pi * np.arange(2 * n_steps) / n_steps)
    turns = np.exp(1j * np.pi * (track % (2 * n_steps)) / n_steps)
    _fill_unfolded(spectrum, track, turns, half_steps, first_bin, strain)


@lean_kernel
def _fill_unfolded(
    spectrum: Array, track: Array, turns: Array, half_steps: Array, first_bin: int, strain: Array
) -> None:
    """strain = spectrum * half_step * sinc, in real parts since those compile sooner."""
    n_steps = spectrum.shape[1]  # a power of two, so that & takes the remainder
    for row in range(strain.shape[0]):
        for column in range(strain.shape[1]):
            k = first_bin + column
            half_step = half_steps[k & (2 * n_steps - 1)]
            # The angle's sine is the imaginary part of a product that needs no new sine.
            angle = np.pi * (track[row] - k) / n_steps
            sine = turns[row].real * half_step.imag + turns[row].imag * half_step.real
            sinc = sine / angle if abs(angle) > 1e-5 else 1.0

            folded = spectrum[row, k & (n_steps - 1)]
            real = folded.real * half_step.real - folded.imag * half_step.imag
            imaginary = folded.real * half_step.imag + folded.imag * half_step.real
            strain[row, column] = complex(real * sinc, imaginary * sinc)
