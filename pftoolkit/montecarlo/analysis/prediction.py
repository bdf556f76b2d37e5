"""Efficiencies without a Monte Carlo.

A method brings its own `Predictor`, or else is a weighted sum, which `prediction.py` predicts.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np
import scipy
import xarray as xr

from pftoolkit.data.observation.observation import (
    Observation,
    check_observation,
    observation_settings,
)
from pftoolkit.data.sft.source import polarization_amplitudes
from pftoolkit.data.sft.windows import Window, WindowName
from pftoolkit.methods.base import Method, TrialSetup
from pftoolkit.methods.population import N_UNIFORMS, Draws, Population, check_sky
from pftoolkit.methods.registry import PAPER_METHODS, Methods, describe_methods, resolve_methods
from pftoolkit.methods.sums import polarization_axis, stokes
from pftoolkit.montecarlo.amplitudes import Amplitudes
from pftoolkit.montecarlo.analysis import result_layout
from pftoolkit.montecarlo.analysis.thresholds import THRESHOLD_RULES, checked_rates
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Distribution, Number, Numbers
from pftoolkit.support.execution import tasks
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.polynomials import off_centre
from pftoolkit.support.numerics.tails import mean_tail
from pftoolkit.support.storage import labels

# The quasi-random signals and templates that an efficiency is averaged over.
_N_SAMPLES = 4096
_LOWEST_FALSE_ALARM = 1e-30


def predict_efficiency(
    observation: Observation,
    declination: Numbers,
    amplitude: Numbers | None = None,
    methods: Methods | None = None,
    frequency: Number = 100.0,
    false_alarm: Numbers = 0.01,
    threshold: str = "pooled",
    *,
    ra: Number = 0.0,
    cos_iota: Numbers | Distribution | None = None,
    psi: Numbers | Distribution | None = None,
    frequency_mismatch: float = 0.5,
    psi_mismatch: Number = math.pi / 16,
    bin_mismatch: bool = True,
    window: WindowName = "rectangular",
    h0: Numbers | None = None,
) -> xr.Dataset:
    """Return the efficiency that `simulate` would give with unlimited trials.

    It takes under a second, and reaches false alarms that no Monte Carlo can. The
    efficiencies are good to about 0.01, or 0.02 for `Coherent`.

    Args:
        observation: the `Observation` that gives the SFTs' times, detectors and noise.
        declination: the source's declination in radians, or a list of them.
        amplitude: the signals' strengths in the paper's unit, h0 sqrt(T/S), where T is the
            length of an SFT and S the noise PSD. There is no default: give either this or
            `h0`.
        methods: any of the paper's five, which are the default, and any `WeightedSum` or
            `Coherent`.
        frequency: the frequency in Hz at the barycentre, by default 100. It sets the
            Doppler shift, and the noise if that is a curve.
        false_alarm: the chance that noise alone passes the threshold, by default 0.01. A
            list gives the result a dimension `false_alarm`. It can be as low as 1e-30.
        threshold: how the threshold is set. The default, "pooled", is one threshold on the
            statistic itself. "per_template" first removes the noise mean and deviation at
            each template's psi.
        ra: the source's right ascension in radians, by default 0.
        cos_iota: the cosine of the inclination: one value, a SciPy distribution, or an
            array to draw from. By default it is uniform from -1 to 1.
        psi: the polarization angle in radians, in the same forms. Two arrays of one length
            are pairs. By default it is uniform from -pi/4 to pi/4.
        frequency_mismatch: the most SFT bins by which a signal's frequency is off its
            template's. The default is the paper's 0.5.
        psi_mismatch: the most radians by which the template's psi is off the signal's. The
            default is the paper's pi/16.
        bin_mismatch: if True, which is the default, the template falls anywhere within a
            bin, as its Doppler shift takes it. If False, it lies at the centre of a bin in
            every SFT.
        window: the window of the SFTs: "rectangular", which is the default, "hann" or
            ("tukey", beta).
        h0: the signals' strengths as strains, in place of `amplitude`. Results and plots
            are then in strain. By default `amplitude` is used.

    Returns:
        A Dataset that is laid out like the result of `efficiency`.

        - `efficiency`: the fraction of signals found, along (method, declination,
          amplitude).
        - `efficiency_lower` and `efficiency_upper`: equal to it, since there is no sampling
          error.
        - `threshold`: the value of the statistic that noise passes with that false alarm.
        - `h0` and `depth`: coordinates that give each amplitude as a strain, and as sqrt(S)
          / h0 in 1/sqrt(Hz).

    Example:
        >>> week = pf.Observation.contiguous("H1", 336)
        >>> curves = pf.predict_efficiency(week, 0.0, 4.0, "circular", false_alarm=1e-10)
        >>> round(curves["efficiency"].item(), 1)
        0.7
    """
    check_observation(observation)
    declinations, ra = check_sky(declination, ra)
    frequency = checks.scalar("frequency", frequency, checks.frequency)
    observation = observation.at(frequency)
    amplitudes = Amplitudes.checked(amplitude, h0, observation)
    rates = checks.within("false_alarm", checked_rates(false_alarm), _LOWEST_FALSE_ALARM, 1)
    checks.choice("threshold", threshold, THRESHOLD_RULES)
    chosen = [method.for_sfts(observation, observation) for method in resolve_methods(methods)]
    population = Population.checked(cos_iota, psi, frequency_mismatch, psi_mismatch, bin_mismatch)
    draws = _sample(population)
    shape = Window.known(window)
    setups = [
        TrialSetup.at(observation, frequency, ra, dec, population, shape) for dec in declinations
    ]
    coords = {
        "method": [method.name for method in chosen],
        **labels.declination_coords(declinations),
        **amplitudes.coords(),
    }
    sizes = len(chosen), len(setups), amplitudes.normalised.size
    frame = xr.DataArray(np.empty(sizes), coords, result_layout.CURVE_DIMS)
    curves = result_layout.by_rate(frame, rates.size)
    levels = result_layout.by_rate(frame, rates.size, result_layout.CURVE_DIMS[:2])

    def compute(curve: slice) -> None:
        i, j = divmod(curve.start, len(setups))
        predictor = chosen[i].predictor(setups[j], draws) or GroupedSum(
            chosen[i], setups[j], draws, standardised=threshold == "per_template"
        )
        for k, rate in enumerate(rates.tolist()):
            levels.data[k, i, j] = level = predictor.threshold(rate)
            curves.data[k, i, j] = predictor.efficiencies(level, amplitudes.normalised)

    tasks.for_each_block(compute, len(chosen) * len(setups), 1, "predict")
    settings = {
        **observation_settings(observation),
        **population.settings(),
        **amplitudes.settings(),
        "frequency": frequency,
        "ra": ra,
        "window": str(shape),
        "method_settings": describe_methods(chosen),
    }
    source = labels.labelled("prediction", {"efficiency": frame.variable}, {}, settings)
    variables = {f"efficiency{x}": curves.copy() for x in result_layout.BOUNDS} | {
        "threshold": levels
    }
    rule = {"threshold_rule": threshold}
    return result_layout.with_rates(
        "prediction", variables, frame, source, (false_alarm, rates), rule
    )


@cache
def _sobol_points() -> Array:
    return scipy.stats.qmc.Sobol(N_UNIFORMS, rng=0).random(_N_SAMPLES).T


def _sample(population: Population) -> Draws:
    draws = population.draw(_sobol_points())
    if population.psi is not None:
        return draws
    # The same distribution, but with the templates evenly spread, which thresholds need.
    return draws._replace(template_psi=draws.psi, psi=2 * draws.psi - draws.template_psi)


# The prediction for statistics that are weighted sums of power.
#
# SFTs of similar weight are merged into a few groups, so that one tail probability costs the same
# for any length of run. Tails are then averaged over a quasi-random sample of the population.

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
