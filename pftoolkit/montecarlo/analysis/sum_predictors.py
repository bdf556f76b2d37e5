"""The prediction for statistics that are weighted sums of power, or of a transform of it.

SFTs of similar weight are merged into a few groups, so that one tail probability costs the same
for any length of run. Tails are then averaged over a quasi-random sample of the population.
"""

import math
from typing import Any

import numpy as np
import scipy

from pftoolkit.data.sft.source import polarization_amplitudes
from pftoolkit.methods.base import Method, Predictor, TrialSetup
from pftoolkit.methods.population import Draws
from pftoolkit.methods.registry import PAPER_METHODS
from pftoolkit.methods.sums import polarization_axis, stokes
from pftoolkit.methods.transforms import Transform
from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array, Values
from pftoolkit.support.numerics.polynomials import off_centre
from pftoolkit.support.numerics.tails import mean_tail

# The template angles at which the weights are tabulated.
_N_ANGLES = 48
# The groups of similar weight.
_N_GROUPS = 24
# The positions within a bin by which each group's SFTs are sorted, since those set the bin loss.
_N_PHASES = 32
# With a transform, each signal is followed in at most this many SFTs, which are chosen afresh for
# each. They are merged into this many classes of similar signal power.
_MOST_SAMPLED_SFTS = 1024
_N_CLASSES = 24
# Above this skewness in noise, three moments give a transform's efficiency only to about 0.03.
_MOST_SKEWNESS = 0.8


def sum_predictor(method: Method, setup: TrialSetup, draws: Draws, standardised: bool) -> Predictor:
    """For one method and declination, over the signals and templates in `draws`."""
    method.check(setup.patterns)
    if method.weights(setup.patterns, 0.0) is None:
        raise ValueError(
            f"{method.name!r} is not a weighted sum of power, so it cannot be predicted; use "
            f"{', '.join(PAPER_METHODS)}, a WeightedSum or Coherent, or simulate it"
        )
    kind = _TransformedSum if method.transform else _GroupedSum
    return kind(method, setup, draws, standardised)


class _Sum:
    """What both predictors share. Levels are in standard deviations of each template's noise.

    Attributes:
        weights: along (angle, SFT), at a few of the templates' angles.
        rows: the one of those angles that serves each draw.
        signals: each draw's Stokes parameters at h0 = 1, along (draw, parameter).
    """

    def __init__(self, method: Method, setup: TrialSetup, draws: Draws, standardised: bool) -> None:
        """Tabulate the weights, and turn each signal as far as its template was turned."""
        # The distribution's shape changes slowly with psi, so the nearest of a few angles serves.
        wrapped = draws.template_psi % (np.pi / 2)
        varies = method.varies_with_psi(setup.patterns)
        span = np.ptp(wrapped) * varies
        step = max(span, 1e-9) / (_N_ANGLES - 1)
        nodes, self.rows = np.unique(
            np.rint((wrapped - wrapped.min()) * varies / step), return_inverse=True
        )
        angles = wrapped.min() + step * nodes
        self.weights = [np.asarray(method.weights(setup.patterns, angle)) for angle in angles]

        # Its mean changes by many sigmas, so each template takes its exact mean and deviation.
        moments = (0.0, 1.0) if standardised else _moments(method, setup, wrapped)
        self.mean: Array = np.broadcast_to(moments[0], wrapped.shape)
        self.std: Array = np.broadcast_to(moments[1], wrapped.shape)
        self._n_noise_cases = wrapped.size if varies else 1

        plus, cross = polarization_amplitudes(1.0, draws.cos_iota)
        turned = draws.psi + (angles[self.rows] - wrapped) * varies
        self.signals = np.array(stokes(plus**2, cross**2, polarization_axis(turned))).T

    def _noise_tail(self, levels: Array) -> float:
        """The mean chance that noise passes the `levels` of the first draws."""
        raise NotImplementedError

    def threshold(self, false_alarm: float) -> float:
        def surplus(threshold: float) -> float:
            rate = self._noise_tail(((threshold - self.mean) / self.std)[: self._n_noise_cases])
            return math.log(max(rate, 1e-300) / false_alarm)

        # No sum of power is further out than one exponential variable, and few others are.
        low = np.min(self.mean - 40 * self.std)
        high = np.max(self.mean + (5 - math.log(false_alarm)) * self.std)
        while surplus(high) > 0:
            high += high - low
        return scipy.optimize.brentq(surplus, low, high, xtol=1e-6 * np.min(self.std))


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


class _GroupedSum(_Sum):
    """A sum of the power itself, whose tail with a signal has a closed form."""

    def __init__(self, method: Method, setup: TrialSetup, draws: Draws, standardised: bool) -> None:
        """Group the SFTs by their weights, and find the signal that each draw gives each group."""
        super().__init__(method, setup, draws, standardised)
        phase = np.rint(setup.bin_phase * _N_PHASES).astype(int) % _N_PHASES
        groups = (_group(weights, phase, setup.patterns.response) for weights in self.weights)
        self.c, self.n, summed = map(np.array, zip(*groups, strict=True))

        miss = off_centre(np.arange(_N_PHASES) / _N_PHASES + draws.template_offset[:, None])
        kept = setup.window.kept_power(miss + draws.frequency_offset[:, None])
        self.signal = np.empty((self.rows.size, _N_GROUPS))
        for row, table in enumerate(summed):
            own = self.rows == row
            parts = (kept[own, :, None] * self.signals[own, None, :]).reshape(-1, 3 * _N_PHASES)
            self.signal[own] = np.einsum("ik,gk->ig", parts, table.reshape(_N_GROUPS, -1))
        np.maximum(self.signal, 0, out=self.signal)

    def _tail(self, levels: Array, amplitude: float) -> float:
        """Each level is taken on its template's grouped sum."""
        rows = self.rows[: levels.size]
        mean = (self.c * self.n).sum(axis=1)
        std = np.sqrt((self.c**2 * self.n).sum(axis=1))
        grouped = mean[rows] + std[rows] * levels
        return mean_tail(grouped, self.rows, self.c, self.n, self.signal, amplitude**2)

    def _noise_tail(self, levels: Array) -> float:
        return self._tail(levels, 0.0)

    def efficiencies(self, threshold: float, amplitudes: Array) -> list[float]:
        levels = (threshold - self.mean) / self.std
        return [self._tail(levels, amplitude) for amplitude in amplitudes.tolist()]


class _TransformedSum(_Sum):
    """A sum of a transform. Noise has a saddlepoint tail, and a signal Edgeworth's series."""

    def __init__(self, method: Method, setup: TrialSetup, draws: Draws, standardised: bool) -> None:
        """Find each template's tail in noise, and sort each draw's SFTs by its signal's power."""
        super().__init__(method, setup, draws, standardised)
        assert method.transform is not None
        self.transform: Transform = method.transform
        self.transform.check_tail()
        self.weights = [weights / np.sqrt(np.sum(weights**2)) for weights in self.weights]
        self._tails = [self.transform.tail(weights) for weights in self.weights]
        sizes = np.abs(self.weights)
        self._step = self.transform.lattice_step(sizes.max(axis=1), np.sum(sizes**3, axis=1)).min()
        skewness = max(abs(self.transform.skewness * np.sum(w**3)) for w in self.weights)
        if skewness > _MOST_SKEWNESS:
            checks.warn(
                f"so few SFTs count in {method.name!r} that its prediction is rough; simulate it"
            )

        # Along (draw, class): the signal's power at h0 = 1, and the sums of w, w^2 and w^3.
        self._power = np.empty((self.rows.size, _N_CLASSES))
        self._sums = np.empty((3, *self._power.shape))
        shuffled = np.random.default_rng(0).permutation(setup.start.size)
        parts = np.array_split(shuffled, math.ceil(shuffled.size / _MOST_SAMPLED_SFTS))
        case = self.rows * len(parts) + np.arange(self.rows.size) % len(parts)
        for number in np.unique(case):
            own = case == number
            sfts = parts[number % len(parts)]
            miss = off_centre(setup.bin_phase[sfts] + draws.template_offset[own, None])
            kept = setup.window.kept_power(miss + draws.frequency_offset[own, None])
            full = np.einsum("di,in->dn", self.signals[own], setup.patterns.response[:, sfts])
            weights = self.weights[number // len(parts)][sfts]
            self._power[own], self._sums[:, own] = _classes(np.abs(full) * kept, weights)
        self._sums *= len(parts)
        # In noise, every draw has the exact moments of the whole run.
        self._cubes = np.array([np.sum(weights**3) for weights in self.weights])[self.rows]

    def _noise_tail(self, levels: Array) -> float:
        rows = self.rows[: levels.size]
        total = 0.0
        for row in np.unique(rows):
            tail_levels, sigmas = self._tails[row]
            sigmas = np.interp(levels[rows == row], tail_levels, sigmas, -np.inf, np.inf)
            total += scipy.special.ndtr(-sigmas).sum()
        return total / levels.size

    def threshold(self, false_alarm: float) -> float:
        """A count's threshold is one of its values, and its tail begins half a step above."""
        smooth = super().threshold(false_alarm)
        if not self._step:
            return smooth
        step = self._step * self.std[0]
        one_value = self.mean[0] + self.std[0] * self.weights[0].sum() * self.transform.lowest
        return float(one_value + step * math.ceil((smooth - one_value) / step - 0.5))

    def efficiencies(self, threshold: float, amplitudes: Array) -> list[float]:
        levels = (threshold - self.mean) / self.std + self._step / 2
        # If the sum cannot give so rare a value, its threshold is the highest that it has.
        highest = np.array([tail_levels[-1] for tail_levels, _ in self._tails])[self.rows]
        can_pass = levels < highest - 1e-4
        return [float(np.mean(self._tail(levels, x**2) * can_pass)) for x in amplitudes.tolist()]

    def _tail(self, levels: Array, squared_amplitude: float) -> Array:
        def added(order: int) -> Array:
            cumulant = self.transform.cumulant(order, squared_amplitude * self._power)
            in_noise = self.transform.cumulant(order, np.zeros(1))
            return np.sum(self._sums[order - 1] * (cumulant - in_noise), axis=1)

        variance = np.maximum(1 + added(2), 1e-4)
        skewness = (self._cubes * self.transform.skewness + added(3)) / variance**1.5
        z = (levels - added(1)) / np.sqrt(variance)
        correction = scipy.stats.norm.pdf(z) * skewness / 6 * (z * z - 1)
        return np.clip(scipy.special.ndtr(-z) + correction, 0, 1)


def _classes(power: Array, weights: Array) -> tuple[Array, Array]:
    """Merge each row's SFTs by their `power`: its mean in each class, and the weights' powers."""
    relative = power / np.maximum(power.max(axis=1, keepdims=True), 1e-300)
    classes = np.minimum((np.sqrt(relative) * _N_CLASSES).astype(int), _N_CLASSES - 1)
    cells = (classes + _N_CLASSES * np.arange(len(power))[:, None]).ravel()

    def total(values: Values) -> Array:
        each = np.broadcast_to(values, power.shape).ravel()
        return np.bincount(cells, each, len(power) * _N_CLASSES).reshape(-1, _N_CLASSES)

    mean = total(np.abs(weights) * power) / np.maximum(total(np.abs(weights)), 1e-300)
    return mean, np.array([total(weights**order) for order in (1, 2, 3)])


def _moments(method: Method, setup: TrialSetup, psi: Array) -> tuple[Any, Any]:
    """The null moments at many angles, interpolated from a fine grid."""
    grid = np.linspace(psi.min(), psi.max(), 512 if method.varies_with_psi(setup.patterns) else 1)
    moments = method.null_moments(setup.patterns, grid)
    return tuple(np.interp(psi, grid, np.broadcast_to(x, grid.shape)) for x in moments)  # type: ignore[return-value]
