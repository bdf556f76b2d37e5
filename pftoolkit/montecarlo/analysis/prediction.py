"""Efficiencies without a Monte Carlo.

A method brings its own `Predictor`, or else is a weighted sum, which `sum_predictors.py` predicts.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
import scipy
import xarray as xr

from pftoolkit.data.observation.observation import (
    Observation,
    check_observation,
    observation_settings,
)
from pftoolkit.data.sft.windows import Window, WindowName
from pftoolkit.methods.base import TrialSetup
from pftoolkit.methods.population import N_UNIFORMS, Draws, Population, check_sky, warn_unless_tones
from pftoolkit.methods.registry import Methods, describe_methods, resolve_methods
from pftoolkit.montecarlo import variations
from pftoolkit.montecarlo.amplitudes import Amplitudes
from pftoolkit.montecarlo.analysis import result_layout
from pftoolkit.montecarlo.analysis.sum_predictors import sum_predictor
from pftoolkit.montecarlo.analysis.thresholds import THRESHOLD_RULES, checked_rates
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Number, Numbers, Prior
from pftoolkit.support.execution import tasks
from pftoolkit.support.numerics.arrays import Array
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
    cos_iota: Prior | None = None,
    psi: Prior | None = None,
    frequency_mismatch: float = 0.5,
    psi_mismatch: Number = math.pi / 16,
    bin_mismatch: bool = True,
    window: WindowName = "rectangular",
    h0: Numbers | None = None,
    **simulated_only: object,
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
        **simulated_only: the options of `simulate` that have no prediction, such as
            `noise` and `envelope`. They are refused.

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
    _refuse(simulated_only)
    check_observation(observation)
    declinations, ra = check_sky(declination, ra)
    frequency = checks.scalar("frequency", frequency, checks.frequency)
    observation = observation.at(frequency)
    warn_unless_tones(observation, frequency)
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
        predictor = chosen[i].predictor(setups[j], draws) or sum_predictor(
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


def _refuse(arguments: dict[str, object]) -> None:
    for name in arguments:
        if name not in variations.NAMES:
            raise TypeError(f"predict_efficiency() got an unexpected keyword argument {name!r}")
        raise ValueError(
            f"a prediction holds for steady signals in Gaussian noise of known level, with no "
            f"mismatch in position or spin-down, so it cannot take {name}=; use "
            f"efficiency(simulate(..., {name}=...))"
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
