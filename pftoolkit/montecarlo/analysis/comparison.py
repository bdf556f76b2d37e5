"""The difference between two methods that saw the same trials."""

from __future__ import annotations

import numpy as np
import xarray as xr

from pftoolkit.methods.base import Method
from pftoolkit.montecarlo.analysis import result_layout
from pftoolkit.montecarlo.analysis.thresholds import Cell, Ranking, Trials, checked_rates, z_score
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Numbers
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage import carried, labels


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

    Only trials on which the two disagree add error, so the interval is much narrower than those
    of `efficiency` suggest. It includes both thresholds' errors and their correlation.

    Args:
        trials: the result of `simulate`, or any selection or join of such results.
        first: a method of `trials`, or its name.
        second: the method to subtract, or its name.
        false_alarm: the chance that noise alone passes the threshold, by default 0.01. A list gives
            the result a dimension `false_alarm`.
        threshold: how the threshold is set. The default, "pooled", is one threshold on the
            statistic itself. "per_template" first removes the noise mean and deviation at each
            template's psi.
        confidence: the probability that the interval holds the true difference, by default 0.95.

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
    labels.require("trials", trials, ("statistic", "method"), "simulate")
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
            "run both methods in one call of simulate"
        )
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
            n_trials = counts.min()
            # One trial added to the count keeps the interval open when the two never disagree.
            paired = (_disagreement(ranking, cell, levels) + 1 / n_trials - gap**2) / n_trials
            margin = np.sqrt(z**2 * paired + a**2 + b**2 - 2 * correlation * a * b)
            bounds = np.clip([gap, gap - margin, gap + margin], -1, 1)
            for variable, values in zip(variables.values(), bounds, strict=True):
                result_layout.put(variable, cell, values[None])
    rule = {
        "threshold_rule": threshold,
        "confidence": confidence,
        "first": names[0],
        "second": names[1],
    }
    return result_layout.with_rates(
        "comparison", variables, frame, trials, (false_alarm, rates), rule
    )


def _disagreement(ranking: Ranking, cell: Cell | None, levels: Array) -> Array:
    """By rate, the fraction of trials that just one of the two methods finds."""
    apart = np.zeros(levels.shape[1])
    n_trials = 0
    for block in ranking.blocks(cell):
        n_trials += np.sum(~np.isnan(block[0]))
        apart += [np.not_equal(*(block > level[:, None])).sum() for level in levels[..., 0].T]
    return apart / max(n_trials, 1)
