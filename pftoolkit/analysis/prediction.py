"""Efficiencies without a Monte Carlo.

A method brings its own `Predictor`, or else is a weighted sum, which `weighted_sums.py` predicts.
"""

import math
from functools import cache

import numpy as np
import scipy
import xarray as xr

from pftoolkit import checks
from pftoolkit.analysis import layout
from pftoolkit.analysis.thresholds import THRESHOLD_RULES, checked_rates
from pftoolkit.analysis.weighted_sums import GroupedSum
from pftoolkit.checks.types import Number, Numbers
from pftoolkit.execution import tasks
from pftoolkit.methods.base import TrialSetup
from pftoolkit.methods.population import N_UNIFORMS, Draws, Population, check_sky
from pftoolkit.methods.registry import Methods, describe_methods, resolve_methods
from pftoolkit.montecarlo.amplitudes import Amplitudes
from pftoolkit.numerics.arrays import Array
from pftoolkit.observation.observation import Observation, check_observation, observation_settings
from pftoolkit.sft.windows import Window, WindowName
from pftoolkit.storage import labels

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
    cos_iota: Numbers | None = None,
    psi: Numbers | None = None,
    frequency_mismatch: float = 0.5,
    psi_mismatch: Number = math.pi / 16,
    bin_mismatch: bool = True,
    window: WindowName = "rectangular",
    h0: Numbers | None = None,
) -> xr.Dataset:
    """Return what `efficiency(simulate(...))` would give with unlimited trials.

    The result is laid out like that of `efficiency`, with bounds equal to the value.

    Args:
        observation: the SFTs' times, detectors and noise.
        declination: source declinations in radians.
        amplitude: values of h0 sqrt(T / S).
        methods: any of the paper's five, which None gives, and any `WeightedSum`.
        frequency: the nominal barycentric frequency in Hz.
        false_alarm: a probability, or a list of them, down to 1e-30.
        threshold: "pooled" or "per_template"; see `efficiency`.
        ra: right ascension in radians.
        cos_iota: None for uniform on [-1, 1], or the values to draw from.
        psi: None for uniform on [-pi/4, pi/4], or the values to draw from, in radians.
        frequency_mismatch: the signal is off the template by up to this many bins.
        psi_mismatch: the template's psi is off by up to this many radians.
        bin_mismatch: False puts the template at the centre of a bin in every SFT.
        window: of the SFTs: "rectangular", "hann" or ("tukey", beta).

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
    frame = xr.DataArray(np.empty(sizes), coords, layout.CURVE_DIMS)
    curves = layout.by_rate(frame, rates.size)
    levels = layout.by_rate(frame, rates.size, layout.CURVE_DIMS[:2])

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
    variables = {f"efficiency{x}": curves.copy() for x in layout.BOUNDS} | {"threshold": levels}
    rule = {"threshold_rule": threshold}
    return layout.with_rates("prediction", variables, frame, source, (false_alarm, rates), rule)


@cache
def _sobol_points() -> Array:
    return scipy.stats.qmc.Sobol(N_UNIFORMS, rng=0).random(_N_SAMPLES).T


def _sample(population: Population) -> Draws:
    draws = population.draw(_sobol_points())
    if population.psi is not None:
        return draws
    # The same distribution, but with the templates evenly spread, which thresholds need.
    return draws._replace(template_psi=draws.psi, psi=2 * draws.psi - draws.template_psi)
