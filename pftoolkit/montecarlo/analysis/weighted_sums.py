"""The prediction for statistics that are weighted sums of power.

SFTs of similar weight are merged into a few groups, so that one tail probability costs the same
for any length of run. Tails are then averaged over a quasi-random sample of the population.
"""

import math
from typing import Any

import numpy as np
import scipy

from pftoolkit.data.sft.source import polarization_amplitudes
from pftoolkit.methods.base import Method, TrialSetup
from pftoolkit.methods.population import Draws
from pftoolkit.methods.registry import PAPER_METHODS
from pftoolkit.methods.sums import polarization_axis, stokes
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.polynomials import off_centre
from pftoolkit.support.numerics.tails import mean_tail

# The template angles at which the weights are tabulated.
_N_ANGLES = 48
# The groups of similar weight.
_N_GROUPS = 24
# The positions within a bin by which each group's SFTs are sorted, since those set the bin loss.
_N_PHASES = 32


def _group(weights: Array, phase: Array, response: Array) -> tuple[Array, Array, Array]:
    """Merge SFTs into groups: their mean weight, count, and summed response by bin phase."""
    # Steps even in the square root resolve both a few heavy SFTs and many light ones.
    rank = np.copysign(np.sqrt(np.abs(weights)), weights)
    scale = _N_GROUPS / max(np.ptp(rank), 1e-6 * np.abs(rank).max())
    group = np.minimum(((rank - rank.min()) * scale).astype(int), _N_GROUPS - 1)
    count = np.bincount(group, minlength=_N_GROUPS).astype(float)
    mean = np.bincount(group, weights, _N_GROUPS) / np.maximum(count, 1)
    # This factor, close to 1, keeps the signal's mean exact.
    relative = weights / np.where(mean, mean, 1)[group]
    cell = group * _N_PHASES + phase
    summed = [np.bincount(cell, row * relative, _N_GROUPS * _N_PHASES) for row in response]
    return mean, count, np.stack(summed, axis=-1)


class GroupedSum:
    """A `Predictor` for one method and declination, over the signals and templates in `draws`."""

    def __init__(self, method: Method, setup: TrialSetup, draws: Draws, standardised: bool) -> None:
        """Group the SFTs by their weights, and find the signal that each draw gives each group."""
        patterns = setup.patterns
        method.check(patterns)
        if method.weights(patterns, 0.0) is None:
            raise ValueError(
                f"{method.name!r} is not a weighted sum of power, so it cannot be predicted; use "
                f"{', '.join(PAPER_METHODS)}, a WeightedSum or Coherent, or simulate it"
            )
        # The distribution's shape changes slowly with psi, so the nearest of a few angles serves.
        wrapped = draws.template_psi % (np.pi / 2)
        varies = method.varies_with_psi(patterns)
        span = np.ptp(wrapped) * varies
        step = max(span, 1e-9) / (_N_ANGLES - 1)
        nodes, self.rows = np.unique(
            np.rint((wrapped - wrapped.min()) * varies / step), return_inverse=True
        )
        angles = wrapped.min() + step * nodes
        phase = np.rint(setup.bin_phase * _N_PHASES).astype(int) % _N_PHASES
        weights = (np.asarray(method.weights(patterns, angle)) for angle in angles)
        self.c, self.n, summed = map(
            np.array, zip(*(_group(w, phase, patterns.response) for w in weights), strict=True)
        )

        # Its mean changes by many sigmas, so each template takes its exact mean and deviation.
        self.mean, self.std = (
            np.broadcast_to(x, wrapped.shape) for x in _moments(method, setup, wrapped)
        )
        self.standardised = standardised

        plus, cross = polarization_amplitudes(1.0, draws.cos_iota)
        turned = draws.psi + (angles[self.rows] - wrapped) * varies
        signals = np.array(stokes(plus**2, cross**2, polarization_axis(turned))).T
        miss = off_centre(np.arange(_N_PHASES) / _N_PHASES + draws.template_offset[:, None])
        kept = setup.window.kept_power(miss + draws.frequency_offset[:, None])
        self.signal = np.empty((wrapped.size, _N_GROUPS))
        for row, table in enumerate(summed):
            own = self.rows == row
            parts = (kept[own, :, None] * signals[own, None, :]).reshape(-1, 3 * _N_PHASES)
            self.signal[own] = np.einsum("ik,gk->ig", parts, table.reshape(_N_GROUPS, -1))
        np.maximum(self.signal, 0, out=self.signal)
        self._n_noise_cases = wrapped.size if varies else 1

    def _grouped_levels(self, threshold: float) -> Array:
        """The threshold on each template's grouped sum, at the same number of sigmas."""
        sigmas = threshold if self.standardised else (threshold - self.mean) / self.std
        mean = (self.c * self.n).sum(axis=1)
        std = np.sqrt((self.c**2 * self.n).sum(axis=1))
        return mean[self.rows] + std[self.rows] * sigmas

    def _tail(self, levels: Array, amplitude: float) -> float:
        return mean_tail(levels, self.rows, self.c, self.n, self.signal, amplitude**2)

    def threshold(self, false_alarm: float) -> float:
        def surplus(threshold: float) -> float:
            rate = self._tail(self._grouped_levels(threshold)[: self._n_noise_cases], 0.0)
            return math.log(max(rate, 1e-300) / false_alarm)

        # No such sum is further out than one exponential variable.
        mean, std = (0.0, 1.0) if self.standardised else (self.mean, self.std)
        low = np.min(mean - 40 * std)
        high = np.max(mean + (5 - math.log(false_alarm)) * std)
        return scipy.optimize.brentq(surplus, low, high, xtol=1e-6 * np.min(std))

    def efficiencies(self, threshold: float, amplitudes: Array) -> list[float]:
        levels = self._grouped_levels(threshold)
        return [self._tail(levels, amplitude) for amplitude in amplitudes.tolist()]


def _moments(method: Method, setup: TrialSetup, psi: Array) -> tuple[Any, Any]:
    """The null moments at many angles, interpolated from a fine grid."""
    grid = np.linspace(psi.min(), psi.max(), 512 if method.varies_with_psi(setup.patterns) else 1)
    moments = method.null_moments(setup.patterns, grid)
    return tuple(np.interp(psi, grid, np.broadcast_to(x, grid.shape)) for x in moments)  # type: ignore[return-value]
