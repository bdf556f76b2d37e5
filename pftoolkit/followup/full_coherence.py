"""One template's sums over the whole run: its 2F, and the fit of its amplitudes."""

from typing import NamedTuple

import numpy as np

from pftoolkit.engine.coherent.whitened import WhitenedSFTs
from pftoolkit.geometry.template import Template
from pftoolkit.methods import stokes
from pftoolkit.numerics.arrays import Array, Values
from pftoolkit.observation.stretches import Stretches

# A direction of M that is weaker than this fraction of the other is not measured, and adds no 2F.
_MEASURABLE = 1e-9


class WholeRunSums(NamedTuple):
    """F = (Fa, Fb), and the two matrices of `methods/stokes.py` that say what to expect of it."""

    sums: Array
    signal: Array  # G: a source of complex amplitudes c gives F the mean G c
    noise: Array  # M: the covariance of F in noise

    @property
    def two_f(self) -> float:
        """2 F^H M^-1 F, of Jaranowski, Krolak and Schutz (1998)."""
        inverse = np.linalg.pinv(self.noise, _MEASURABLE)
        return 2 * float((self.sums.conj() @ inverse @ self.sums).real)

    @property
    def amplitudes(self) -> Array:
        """The c that fits best."""
        return np.linalg.pinv(self.signal) @ self.sums

    def of_source(self, amplitudes: Array) -> "WholeRunSums":
        """What a source with these amplitudes would give without noise."""
        return self._replace(sums=self.signal @ amplitudes)


class FittedSource(NamedTuple):
    """The source that fits a template best. By SFT: its track, its phase and the z it gives."""

    track: Array
    cycles: Array
    z: Array


class FullyCoherent:
    """The data with one template's phase removed.

    Attributes:
        track: in bins, for each SFT.
        cycles: the phase that was removed from each.
        z: what is left. Subtracting a source changes it.
        unvetoed_fraction: of each z's noise power.
    """

    def __init__(self, data: WhitenedSFTs, template: Template, whole_run: Stretches) -> None:
        self.data = data
        z, self.track = data.demodulated(template)
        self.z = z[:, 0]
        self.cycles = template.cycles(data.geometry)
        self.unvetoed_fraction = data.unvetoed_fraction(self.track)
        self._gains = data.gains(template.ra, template.dec)
        self._whole_run = whole_run

    def sums(self, is_used: Values = 1.0) -> WholeRunSums:
        """From all the SFTs, or from those that are marked."""
        gains = self._gains * np.sqrt(self.unvetoed_fraction * is_used)
        window_gain = self.data.window.leakage(np.zeros(1))
        (signal,) = stokes.outer_sums(gains, gains, self._whole_run) * window_gain / np.sqrt(2)
        (noise,) = self.data.noise_moments(gains, self._whole_run).covariance
        return WholeRunSums(np.sum(self._gains * self.z * is_used, axis=1), signal, noise)

    def sums_by_detector(self) -> list[WholeRunSums]:
        return [self.sums(self.data.detector_index == i) for i in range(self.data.n_detectors)]

    def estimates(self) -> dict[str, float]:
        """h0 in strain, cos iota and psi, each with its `_error`, and the fit's other outputs."""
        sums, signal, noise = self.sums()
        fit = stokes.StokesFit(signal[None], noise[None])
        # The fit takes (node, trial, stretch), and here there is one of each.
        four_sums = stokes.four_sums(sums[None, None, None])
        found = {name: value.item() for name, value in fit(four_sums).items()}
        for name in ("h0", "h0_error"):
            found[name] *= self.data.strain_unit
        return found

    def fitted_source(self) -> FittedSource:
        fitted_z = self.sums().amplitudes @ self._gains / np.sqrt(2)
        return FittedSource(self.track, self.cycles, fitted_z)

    def subtract(self, other: FittedSource) -> None:
        """Take another template's source out of `z`, as far as it leaks onto this track."""
        turn = np.exp(2j * np.pi * ((other.cycles - self.cycles) % 1))
        leakage = self.data.window.leakage(other.track - self.track)
        self.z = self.z - other.z * turn * leakage * self.unvetoed_fraction
