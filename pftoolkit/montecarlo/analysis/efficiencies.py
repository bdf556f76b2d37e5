"""Detection efficiency against amplitude, and the amplitude that reaches a given efficiency."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
import xarray as xr

from pftoolkit.methods.base import Method
from pftoolkit.montecarlo.analysis import result_layout
from pftoolkit.montecarlo.analysis.result_layout import BOUNDS, Noise
from pftoolkit.montecarlo.analysis.thresholds import Cell, Ranking, Trials, checked_rates, z_score
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Numbers
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage import carried, labels

# An injection must raise the SNR by this much to be found. Otherwise any source, however weak, is
# found if it lies beside the loudest noise.
_MIN_RISE = 0.5


def efficiency(
    trials: xr.Dataset,
    false_alarm: Numbers = 0.01,
    threshold: str = "pooled",
    *,
    confidence: float = 0.95,
) -> xr.Dataset:
    """Return the fraction of signal trials above the threshold that noise trials give.

    Args:
        trials: the result of `simulate` or `injection_campaign`, or any selection or join
            of such results. A store is read in blocks, so it may be larger than the memory.
            Your own Dataset needs `statistic` along `trial`, and `noise_statistic` along
            `noise_trial`. To be drawn as curves, it also needs a coordinate `amplitude`.
        false_alarm: the chance that noise alone passes the threshold, by default 0.01. A
            list gives the result a dimension `false_alarm`. At least ten noise trials must
            lie above the threshold.
        threshold: how the threshold is set. The default, "pooled", is one threshold on the
            statistic itself. "per_template" first removes the noise mean and deviation at
            each template's psi.
        confidence: the probability that the interval holds the true efficiency, by default
            0.95. It allows for the sampling errors of both the signal trials and the
            threshold.

    Returns:
        A Dataset of curves. It keeps any other dimensions that `trials` has.

        - `efficiency`: the fraction of signals found, along (method, declination,
          amplitude).
        - `efficiency_lower` and `efficiency_upper`: the ends of its interval.
        - `threshold`: the value of the statistic, in standard deviations if it is per
          template.
        - `h0` and `depth`: coordinates that give each amplitude as a strain, and as sqrt(S)
          / h0 in 1/sqrt(Hz). Your own trials get them if they have the attributes `psd` and
          `t_sft`.

    Example:
        >>> run = pf.Observation.contiguous("H1", 336)
        >>> trials = pf.simulate(run, 0.5, [1, 2, 3], seed=1)
        >>> pf.efficiency(trials, false_alarm=[0.1, 0.01])["efficiency"].dims
        ('false_alarm', 'method', 'declination', 'amplitude')
    """
    rates = checked_rates(false_alarm)
    z = z_score(confidence := checks.probability("confidence", confidence))
    labels.require("trials", trials, ["statistic"], "simulate or injection_campaign")
    trials = carried.as_coordinates(trials)
    if _is_campaign(trials, rates, threshold):
        return _recovered(trials, z, confidence)
    whole = Trials(trials, threshold)
    variables = {f"efficiency{x}": result_layout.by_rate(whole.cells, rates.size) for x in BOUNDS}
    levels = result_layout.by_rate(whole.cells, rates.size, ["method", *whole.noise_dims])
    for ranking, cells in whole.rankings():
        thresholds = ranking.thresholds(rates, confidence)
        result_layout.put(levels, ranking.cell, thresholds[..., 0])
        for cell in cells:
            bounds = _with_interval(*ranking.detected(cell, thresholds), z)
            for variable, values in zip(variables.values(), bounds, strict=True):
                result_layout.put(variable, cell, values)
    variables["threshold"] = levels
    rule = {"threshold_rule": threshold, "confidence": confidence}
    return result_layout.with_rates(
        "efficiency", variables, whole.cells, trials, (false_alarm, rates), rule
    )


def _is_campaign(trials: xr.Dataset, rates: Array, threshold: str) -> bool:
    if "threshold" not in trials.data_vars:
        return False
    if rates.tolist() != [0.01] or threshold != "pooled":
        raise ValueError(
            "an injection campaign has its own threshold; drop false_alarm and threshold"
        )
    return True


def _is_found(campaign: xr.Dataset) -> xr.DataArray:
    statistic = campaign["statistic"]
    is_found = statistic > campaign["threshold"]
    if "statistic_without_source" in campaign:
        # A join with an older campaign leaves NaN there, and then the threshold alone decides.
        is_found &= ~(statistic - campaign["statistic_without_source"] < _MIN_RISE)
    if "survived" in campaign:
        is_found &= campaign["survived"] != 0
    return is_found


def _recovered(campaign: xr.Dataset, z: float, confidence: float) -> xr.Dataset:
    """The fraction of a campaign's sources that were found."""
    counts = campaign["statistic"].notnull().sum("trial")
    frame = _is_found(campaign).sum("trial") / counts.where(counts > 0)
    bounds = _with_interval(
        np.stack([frame.values] * 3, axis=-1), counts.where(counts > 0).values, z
    )
    variables = {f"efficiency{x}": (frame.dims, y) for x, y in zip(BOUNDS, bounds, strict=True)}
    variables["threshold"] = (campaign["threshold"].dims, campaign["threshold"].values)
    attrs = campaign.attrs | {"confidence": confidence}
    return labels.labelled("efficiency", variables, result_layout.inherited(campaign, frame), attrs)


def _with_interval(found: Array, n_trials: Array, z: float) -> Array:
    best, at_low_threshold, at_high_threshold = np.moveaxis(found, -1, 0)
    centre = (best + z**2 / (2 * n_trials)) / (1 + z**2 / n_trials)
    half = z * np.sqrt(best * (1 - best) * n_trials + z**2 / 4) / (n_trials + z**2)
    lower = best - np.hypot(best - (centre - half), best - at_high_threshold)
    upper = best + np.hypot(centre + half - best, at_low_threshold - best)
    return np.clip([best, lower, upper], 0, 1)


def monotone_curve(amplitude: Array, values: Array) -> Callable[[Any], Array]:
    """A smooth curve that never falls: PCHIP through the isotonic fit to the points."""
    distinct, group = np.unique(amplitude, return_inverse=True)
    means = np.bincount(group, values) / np.bincount(group)
    return scipy.interpolate.PchipInterpolator(
        distinct, scipy.optimize.isotonic_regression(means).x
    )


def _crossing(amplitude: Array, values: Array, level: float) -> float:
    amplitude = amplitude[~np.isnan(values)]
    values = values[~np.isnan(values)]
    if np.unique(amplitude).size < 2:
        return np.nan
    curve = monotone_curve(amplitude, values)
    ends = (amplitude.min(), amplitude.max())
    if not curve(ends[0]) <= level <= curve(ends[1]):
        return np.nan
    return scipy.optimize.brentq(lambda x: curve(x) - level, *ends)


def sensitivity(curves: xr.Dataset, efficiency: float = 0.9) -> xr.Dataset:
    """Return the amplitude at which each curve's monotone interpolant reaches `efficiency`.

    Args:
        curves: the result of `efficiency` or `predict_efficiency`, or any selection or join
            of such results.
        efficiency: the fraction of signals to be found, by default 0.9.

    Returns:
        A Dataset along every dimension of `curves` but amplitude. A curve that does not
        cross the level within its amplitudes gives NaN and a warning.

        - `amplitude`: h0 sqrt(T/S) at that efficiency, with the interval `amplitude_lower`
          to `amplitude_upper`.
        - `h0`: the same as a strain.
        - `depth`: sqrt(S) / h0, in 1/sqrt(Hz).

    Example:
        >>> week = pf.Observation.contiguous("H1", 336, asd=1e-23)
        >>> curves = pf.predict_efficiency(week, 0.0, [2, 3, 4, 5], "circular")
        >>> f"{pf.sensitivity(curves)['h0'].item():.0e}"
        '8e-25'
    """
    level = checks.probability("efficiency", efficiency)
    labels.require(
        "curves", curves, ["efficiency", "amplitude"], "efficiency or predict_efficiency"
    )
    if curves["amplitude"].ndim != 1 or curves["amplitude"].size < 2:
        raise ValueError(
            "curves needs at least two amplitudes to interpolate between; "
            "make it with a list of amplitudes"
        )
    curves = carried.as_coordinates(curves)
    grid = curves["amplitude"].values
    (along,) = curves["amplitude"].dims
    frame = curves["efficiency"].isel({along: 0}, drop=True)
    frame = frame.drop_vars(["h0", "depth"], errors="ignore")

    def crossings(bound: str) -> xr.Variable:
        if f"efficiency{bound}" not in curves:
            return frame.variable * np.nan
        values = curves[f"efficiency{bound}"].transpose(*frame.dims, along).values
        found = [_crossing(grid, row, level) for row in values.reshape(-1, grid.size)]
        return xr.Variable(frame.dims, np.reshape(found, frame.shape))

    best, upper, lower = map(crossings, BOUNDS)
    is_there = curves["efficiency"].notnull().any([along]).variable
    if n_missed := int((best.isnull() & is_there).sum()):
        checks.warn(
            f"{n_missed} curve(s) do not cross efficiency {level:g} between amplitudes "
            f"{grid.min():g} and {grid.max():g}, and give NaN; widen the range"
        )
    coords = result_layout.inherited(curves, frame) | {"run_efficiency": xr.full_like(best, level)}
    in_strain = {}
    if result_layout.states_noise(curves):
        in_strain = Noise.of(curves, result_layout.is_joined(frame)).in_strain(best)
    variables = {
        "amplitude": best,
        "amplitude_lower": lower,
        "amplitude_upper": upper,
        **{name: x.transpose(*frame.dims) for name, x in in_strain.items()},
    }
    attrs = curves.attrs | {"efficiency": level}
    return labels.labelled("sensitivity", variables, coords, attrs)


# The difference between two methods that saw the same trials.


def compare(
    trials: xr.Dataset,
    first: str | Method,
    second: str | Method,
    false_alarm: Numbers = 0.01,
    threshold: str = "pooled",
    *,
    confidence: float = 0.95,
) -> xr.Dataset:
    """Return the efficiency of method `first` minus that of `second`, paired trial by trial.

    Only trials on which the two disagree add error, so the interval is much narrower than
    those of `efficiency` suggest. It includes both thresholds' errors and their
    correlation.

    Args:
        trials: the result of `simulate` or `injection_campaign`, or any selection or join
            of such results. Or your own trials, as for `efficiency`.
        first: a method of `trials`, or its name.
        second: the method to subtract, or its name.
        false_alarm: the chance that noise alone passes the threshold, by default 0.01. A
            list gives the result a dimension `false_alarm`.
        threshold: how the threshold is set. The default, "pooled", is one threshold on the
            statistic itself. "per_template" first removes the noise mean and deviation at
            each template's psi.
        confidence: the probability that the interval holds the true difference, by default
            0.95.

    Returns:
        A Dataset along the dimensions of `trials`, less the method and the trials.

        - `difference`: the efficiency of the first method less that of the second.
        - `difference_lower` and `difference_upper`: the ends of its interval.

    Example:
        >>> trials = pf.simulate(pf.Observation.contiguous("H1", 336), 0.0, 2.0, seed=1)
        >>> pf.compare(trials, "circular", "stackslide")["difference_lower"].item() > 0
        True
    """
    rates = checked_rates(false_alarm)
    z = z_score(confidence := checks.probability("confidence", confidence))
    labels.require("trials", trials, ("statistic", "method"), "simulate or injection_campaign")
    names = [getattr(x, "name", x) for x in (first, second)]
    known = np.atleast_1d(trials["method"].values).tolist()
    if names[0] == names[1] or any(known.count(name) != 1 for name in names):
        raise ValueError(
            f"compare needs two different methods out of {', '.join(known)}; got {names}"
        )
    trials = carried.as_coordinates(trials).isel({"method": [known.index(name) for name in names]})
    seeds = carried.setting(trials, "seed")
    if seeds is not None and "method" in carried.condensed(seeds).dims:
        raise ValueError(
            f"{names[0]} and {names[1]} ran with different seeds, so share no trials; "
            "run both methods in one call"
        )
    pair = {"confidence": confidence, "first": names[0], "second": names[1]}
    if _is_campaign(trials, rates, threshold):
        return _compare_campaigns(trials, z, pair)
    whole = Trials(trials, threshold)
    frame = whole.cells.isel({"method": 0}, drop=True)
    variables = {
        f"difference{x}": result_layout.by_rate(frame, rates.size) for x in result_layout.BOUNDS
    }
    for ranking, cells in whole.rankings():
        levels = ranking.thresholds(rates, confidence)
        # The thresholds move together as far as the same noise trials cross both.
        apart = _disagreement(ranking, None, levels)
        correlation = np.maximum(1 - apart / (2 * rates * (1 - rates)), -1)
        for cell in cells:
            found, counts = ranking.detected(cell, levels)
            a, b = (found[..., 1] - found[..., 2]) / 2
            gap = found[0, :, 0] - found[1, :, 0]
            paired = _paired_variance(gap, _disagreement(ranking, cell, levels), counts.min())
            margin = np.sqrt(z**2 * paired + a**2 + b**2 - 2 * correlation * a * b)
            bounds = np.clip([gap, gap - margin, gap + margin], -1, 1)
            for variable, values in zip(variables.values(), bounds, strict=True):
                result_layout.put(variable, cell, values[None])
    rule = {"threshold_rule": threshold, **pair}
    return result_layout.with_rates(
        "comparison", variables, frame, trials, (false_alarm, rates), rule
    )


def _paired_variance(gap: Any, disagreement: Any, n_trials: Any) -> Any:
    """One trial added to the count keeps the interval open when the two never disagree."""
    return (disagreement + 1 / n_trials - gap**2) / n_trials


def _compare_campaigns(campaign: xr.Dataset, z: float, pair: dict[str, Any]) -> xr.Dataset:
    """`campaign` has just the two methods. Their thresholds come from the data, and are exact."""
    for name, values in campaign.data_vars.variables.items():
        if str(name).startswith("injected_") and "method" in carried.condensed(values).dims:
            raise ValueError(
                f"{pair['first']} and {pair['second']} differ in {name}, so share no trials; "
                "give injection_campaign a list of both methods"
            )
    has_both = campaign["statistic"].notnull().all("method")
    is_found = _is_found(campaign).where(has_both)
    by_trial = is_found.isel(method=0, drop=True) - is_found.isel(method=1, drop=True)
    gap = by_trial.mean("trial")
    n_trials = has_both.sum("trial")
    variance = _paired_variance(gap, abs(by_trial).mean("trial"), n_trials.where(n_trials > 0))
    margin = z * variance**0.5
    bounds = (gap, gap - margin, gap + margin)
    variables = {
        f"difference{x}": y.variable.clip(-1, 1) for x, y in zip(BOUNDS, bounds, strict=True)
    }
    coords = result_layout.inherited(campaign, gap)
    code = carried.pair_code(pair["first"], pair["second"])
    coords["run_pair"] = xr.Variable((), code).set_dims(gap.sizes).copy()
    return labels.labelled("comparison", variables, coords, campaign.attrs | pair)


def _disagreement(ranking: Ranking, cell: Cell | None, levels: Array) -> Array:
    """By rate, the fraction of trials that just one of the two methods finds."""
    apart = np.zeros(levels.shape[1])
    n_trials = 0
    for block in ranking.blocks(cell):
        n_trials += np.sum(~np.isnan(block[0]))
        apart += [np.not_equal(*(block > level[:, None])).sum() for level in levels[..., 0].T]
    return apart / max(n_trials, 1)
