"""Detection efficiency against amplitude, and the amplitude that reaches a given efficiency."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import optimize

from pftoolkit import checks
from pftoolkit.analysis.thresholds import Ranking, checked_trials, z_score
from pftoolkit.numerics.jit import Array
from pftoolkit.storage import labels

CURVE_DIMS = ("method", "declination", "amplitude")
_BOUNDS = ("", "_lower", "_upper")


def curve_dataset(
    kind: str, bounds: Any, thresholds: Array, axes: Mapping[str, Any], settings: Mapping[str, Any]
) -> xr.Dataset:
    """The layout that simulated and predicted curves share."""
    variables: dict[str, Any] = {
        f"efficiency{suffix}": (CURVE_DIMS, values)
        for suffix, values in zip(_BOUNDS, bounds, strict=True)
    }
    variables["threshold"] = CURVE_DIMS[:2], thresholds
    amplitude = np.asarray(axes["amplitude"])
    coords = {
        "method": np.asarray(axes["method"]),
        **labels.declination_coords(np.asarray(axes["declination"])),
        "amplitude": amplitude,
        **{name: ("amplitude", x) for name, x in _in_strain(amplitude, settings).items()},
    }
    return labels.labelled(kind, variables, coords, settings)


def _in_strain(amplitude: Array, settings: Mapping[str, Any]) -> dict[str, Array]:
    if "psd" not in settings or "t_sft" not in settings:
        raise ValueError("the Dataset has lost its attributes 'psd' and 't_sft'; copy them back")
    with np.errstate(divide="ignore"):
        h0 = amplitude * np.sqrt(settings["psd"] / settings["t_sft"])
        return {"h0": h0, "depth": np.sqrt(settings["psd"]) / h0}


def efficiency(
    trials: xr.Dataset,
    false_alarm: float = 0.01,
    threshold: str = "pooled",
    *,
    confidence: float = 0.95,
) -> xr.Dataset:
    """Return the fraction of signal trials above the threshold that noise trials give.

    Args:
        trials: from `simulate`. A store is read in blocks, so it may exceed memory.
        false_alarm: the fraction of noise trials above the threshold; at least ten must be.
        threshold: "pooled" ranks the statistic itself. "per_template" first standardises it by
            the noise mean and variance at its template's psi.
        confidence: of the interval, which joins Wilson's for the signal trials with the
            threshold's own sampling error.

    Returns:
        `efficiency`, `efficiency_lower` and `efficiency_upper` along (method, declination,
        amplitude), and `threshold` along (method, declination).
    """
    false_alarm = checks.probability("false_alarm", false_alarm)
    z = z_score(confidence := checks.probability("confidence", confidence))
    trials = checked_trials(trials)
    shape, n_trials = [trials.sizes[dim] for dim in CURVE_DIMS], trials.sizes["trial"]
    levels, found = np.empty((*shape[:2], 3)), np.empty((*shape, 3))
    for sky in range(shape[1]):
        ranking = Ranking(trials.isel(declination=sky), threshold)
        levels[:, sky] = ranking.thresholds(false_alarm, confidence)
        for amplitude in range(shape[2]):
            found[:, sky, amplitude] = ranking.detected(amplitude, levels[:, sky])
    best, at_low_threshold, at_high_threshold = np.moveaxis(found, -1, 0)
    centre = (best + z**2 / (2 * n_trials)) / (1 + z**2 / n_trials)
    half = z * np.sqrt(best * (1 - best) * n_trials + z**2 / 4) / (n_trials + z**2)
    lower = best - np.hypot(best - (centre - half), best - at_high_threshold)
    upper = best + np.hypot(centre + half - best, at_low_threshold - best)
    rule = {"false_alarm": false_alarm, "threshold_rule": threshold, "confidence": confidence}
    bounds = np.clip([best, lower, upper], 0, 1)
    return curve_dataset("efficiency", bounds, levels[..., 0], trials.coords, trials.attrs | rule)  # type: ignore[arg-type]


def monotone_curve(amplitude: Array, values: Array) -> Callable[[Any], Array]:
    """A smooth curve that never falls: PCHIP through the isotonic fit to the points."""
    from scipy.interpolate import PchipInterpolator  # slow to import

    order = np.argsort(amplitude)
    return PchipInterpolator(amplitude[order], optimize.isotonic_regression(values[order]).x)


def _crossing(amplitude: Array, values: Array, level: float) -> float:
    curve, ends = monotone_curve(amplitude, values), (amplitude.min(), amplitude.max())
    if not curve(ends[0]) <= level <= curve(ends[1]):
        return np.nan
    return optimize.brentq(lambda x: curve(x) - level, *ends)


def sensitivity(curves: xr.Dataset, efficiency: float = 0.9) -> xr.Dataset:
    """Return the amplitude at which each curve reaches `efficiency`, by monotone interpolation.

    Returns:
        Along (method, declination): `amplitude` with `amplitude_lower` and `amplitude_upper`,
        the strain `h0`, and the `depth` sqrt(S) / h0 in 1/sqrt(Hz). A curve that does not cross
        the level within its amplitudes gives NaN and a warning.
    """
    level = checks.probability("efficiency", efficiency)
    names = [f"efficiency{suffix}" for suffix in _BOUNDS]
    labels.require("curves", curves, names, "efficiency or predict_efficiency")
    if curves.sizes.get("amplitude", 0) < 2:
        raise ValueError("curves needs at least two amplitudes to interpolate between")
    grid = curves["amplitude"].values

    def crossings(name: str) -> xr.DataArray:
        return xr.apply_ufunc(
            lambda values: _crossing(grid, values, level),
            curves[name].drop_vars(["h0", "depth"], errors="ignore"),
            input_core_dims=[["amplitude"]],
            vectorize=True,
        )

    best, upper, lower = map(crossings, names)
    if n_missed := int(best.isnull().sum()):
        checks.warn(
            f"{n_missed} curve(s) do not cross efficiency {level:g} between amplitudes "
            f"{grid.min():g} and {grid.max():g}, and give NaN; widen the range"
        )
    columns = {
        "amplitude": best.values,
        "amplitude_lower": lower.values,
        "amplitude_upper": upper.values,
    }
    columns |= _in_strain(best.values, curves.attrs)
    variables = {name: (best.dims, values) for name, values in columns.items()}
    coords = {str(name): (x.dims, x.values) for name, x in best.coords.items()}
    return labels.labelled("sensitivity", variables, coords, curves.attrs | {"efficiency": level})
