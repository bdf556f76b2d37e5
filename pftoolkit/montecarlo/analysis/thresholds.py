"""Thresholds from noise trials, and counts above them, read a block at a time."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy
import xarray as xr

from pftoolkit.montecarlo.analysis.result_layout import CURVE_DIMS
from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage import labels

THRESHOLD_RULES = ("pooled", "per_template")
_FEWEST_FALSE_ALARMS = 10
_BLOCK_VALUES = 2**22
# Noise moments without a closed form are fitted with this many harmonics of 4 psi, since they are
# smooth in it. The fit takes at most this many trials, to bound its memory.
_HARMONICS = 4
_FITTED_TRIALS = 200_000
_PER_TEMPLATE = "null_mean", "null_std", "template_psi", "noise_template_psi"

Cell = dict[Any, int]  # a position along every dimension but method and the trials


class Trials:
    """Trials with any dimensions, in any order, taken a cell at a time.

    `cells` is the statistic without its trials: the frame that results are laid out on.
    """

    def __init__(self, trials: xr.Dataset, rule: str) -> None:
        """Check the layout of `trials`, and find the cells that each get a threshold."""
        labels.require("trials", trials, ("statistic", "noise_statistic"), "simulate")
        self.is_per_template = checks.choice("threshold", rule, THRESHOLD_RULES) == "per_template"
        needed = ["statistic", "noise_statistic", *(_PER_TEMPLATE * self.is_per_template)]
        labels.require("trials", trials, needed, "simulate")
        self._variables = {name: trials.variables[name] for name in needed}
        self._nodes = trials["psi_node"].values if self.is_per_template else None
        signal = trials["statistic"]
        noise = trials["noise_statistic"]
        if "trial" in noise.dims or "noise_trial" in signal.dims:
            raise ValueError(
                "trials has its noise trials crossed with its signal trials, as concat along "
                "either or a Dataset's where does; use pool to join runs, and isel to choose trials"
            )
        for dim in CURVE_DIMS:
            if dim in signal.coords and signal[dim].ndim == 0:
                signal = signal.expand_dims(dim)
        self.cells = signal.isel(trial=0, drop=True, missing_dims="ignore")
        self.cells = self.cells.transpose(..., *(x for x in CURVE_DIMS if x in self.cells.dims))
        self.n_methods = self.cells.sizes.get("method", 1)
        self._outer = [dim for dim in self.cells.dims if dim != "method"]
        in_noise = {dim for name in needed if name[0] == "n" for dim in self._variables[name].dims}
        self.noise_dims = [x for x in self._outer if x in in_noise or x == "declination"]
        if stray := set(noise.dims) - {*self.cells.dims, "noise_trial"}:
            raise ValueError(f"only the noise trials have the dimension {stray.pop()!r}; select it")

    def _positions(self, dims: list[Any]) -> Iterator[Cell]:
        for index in np.ndindex(*(self.cells.sizes[dim] for dim in dims)):
            yield dict(zip(dims, index, strict=True))

    def rankings(self) -> Iterator[tuple["Ranking", list[Cell]]]:
        """Each set of noise trials, with the cells that it serves."""
        rest = [dim for dim in self._outer if dim not in self.noise_dims]
        for cell in self._positions(self.noise_dims):
            yield Ranking(self, cell), [cell | other for other in self._positions(rest)]

    def rows(self, name: str, cell: Cell, along: str, part: slice = slice(None)) -> Array:
        """A variable in one cell, along (method, `along`)."""
        variable = self._variables[name].isel(cell | {along: part}, missing_dims="ignore")
        sizes = {"method": self.n_methods, along: variable.sizes.get(along, 1)}
        return variable.compute().set_dims(sizes).values

    def count(self, name: str, along: str) -> int:
        return self._variables[name].sizes.get(along, 1)

    def standardisers(self, cell: Cell) -> list[Any]:
        """For each method, the function that takes out its noise moments at a template's psi."""
        if self._nodes is None:
            return []
        order = np.argsort(np.atleast_1d(self._nodes))
        nodes = np.atleast_1d(self._nodes)[order]
        if nodes.size < 16 or not np.allclose(np.diff(nodes), np.pi / 2 / nodes.size):
            raise ValueError("per-template thresholds need the whole of psi_node; keep it")
        tables = np.stack([self.rows(x, cell, "psi_node")[:, order] for x in _PER_TEMPLATE[:2]], 1)
        for row in np.flatnonzero(np.isnan(tables).any(axis=(1, 2))):
            values, psi = (
                self.rows(name, cell, "noise_trial", slice(_FITTED_TRIALS))[row]
                for name in ("noise_statistic", "noise_template_psi")
            )
            present = ~np.isnan(values)
            tables[row] = (
                _fitted_moments(values[present], psi[present], nodes) if any(present) else 1
            )
        return [_standardiser(nodes, table) for table in tables]


class Ranking:
    """The statistics of all methods that share one set of noise trials, as a rule ranks them.

    NaN stands for a trial that is not there, as where joined runs differ in their grids.
    """

    def __init__(self, trials: Trials, cell: Cell) -> None:
        self.trials = trials
        self.cell = cell
        self._standardisers = trials.standardisers(cell)

    def blocks(self, cell: Cell | None = None) -> Iterator[Array]:
        """Blocks (method, trial) of a cell's signal trials, or of the noise trials."""
        prefix, cell = ("noise_", self.cell) if cell is None else ("", cell)
        along = f"{prefix}trial"
        size = max(1, _BLOCK_VALUES // self.trials.n_methods)
        for first in range(0, self.trials.count(f"{prefix}statistic", along), size):
            part = slice(first, first + size)
            values = self.trials.rows(f"{prefix}statistic", cell, along, part)
            if self._standardisers:
                psi = self.trials.rows(f"{prefix}template_psi", cell, along, part)
                rows = zip(self._standardisers, values, psi, strict=True)
                values = np.array([standardise(row, angles) for standardise, row, angles in rows])
            yield values

    def thresholds(self, rates: Array, confidence: float) -> Array:
        """(method, rate, 3): the threshold, and the low and high ends of its interval."""
        most = self.trials.count("noise_statistic", "noise_trial")
        n_kept = _ranks(most, rates, confidence).max() + 1
        loudest = np.empty((self.trials.n_methods, 0))
        counts = np.zeros(self.trials.n_methods, int)
        for block in self.blocks():
            missing = np.isnan(block)
            counts += block.shape[1] - missing.sum(axis=1)
            loudest = np.concatenate([loudest, np.where(missing, -np.inf, block)], axis=1)
            if loudest.shape[1] > n_kept:
                loudest.partition(-n_kept, axis=1)
                loudest = loudest[:, -n_kept:]
        levels = np.full((counts.size, rates.size, 3), np.nan)
        for row in np.flatnonzero(counts):
            levels[row] = np.sort(loudest[row])[-1 - _ranks(counts[row], rates, confidence)]
        return levels

    def detected(self, cell: Cell, thresholds: Array) -> tuple[Array, Array]:
        """The fraction of trials above each of the thresholds, and each method's trial count."""
        above = np.zeros(thresholds.shape)
        counts = np.zeros((len(thresholds), 1, 1))
        for block in self.blocks(cell):
            counts[:, 0, 0] += np.sum(~np.isnan(block), axis=1)
            for index in np.ndindex(thresholds.shape):
                above[index] += np.count_nonzero(block[index[0]] > thresholds[index])
        counts[counts == 0] = np.nan
        return np.where(np.isnan(thresholds), np.nan, above / counts), counts[..., 0]


def _ranks(n_noise: int, rates: Array, confidence: float) -> Array:
    """(rate, 3): how many noise trials lie above each threshold, and above its interval's ends."""
    rarest = rates[np.minimum(rates, 1 - rates).argmin()]
    if n_noise < (needed := math.ceil(_FEWEST_FALSE_ALARMS / min(rarest, 1 - rarest) - 1e-6)):
        raise ValueError(
            f"{n_noise} noise trials cannot resolve false_alarm = {rarest:g}; simulate "
            f"n_noise_trials = {needed} or more, or use predict_efficiency"
        )
    # The count of noise trials above the true threshold is binomial.
    spread = z_score(confidence) * np.sqrt(n_noise * rates * (1 - rates))
    expected = n_noise * rates + 1e-6
    ranks = np.column_stack([expected // 1, np.rint(expected + spread), np.rint(expected - spread)])
    return np.clip(ranks.astype(int), 0, n_noise - 1)


def checked_rates(false_alarm: Any) -> Array:
    rates = checks.axis("false_alarm", false_alarm)
    return np.array([checks.probability("false_alarm", rate) for rate in rates])


def z_score(confidence: float) -> float:
    return float(scipy.special.ndtri(0.5 + confidence / 2))


def _standardiser(nodes: Array, table: Array) -> Any:
    """A function that standardises statistics by their templates' noise mean and deviation."""
    if np.ptp(table, axis=1).max() == 0:
        return lambda values, psi: (values - table[0, 0]) / table[1, 0]
    closed = np.append(nodes, nodes[0] + np.pi / 2), np.hstack([table, table[:, :1]])
    spline = scipy.interpolate.CubicSpline(*closed, axis=1, bc_type="periodic")

    def standardise(values: Array, psi: Array) -> Array:
        mean, std = spline(psi)
        return (values - mean) / np.maximum(std, table[1].min() / 2)

    return standardise


def _fitted_moments(values: Array, psi: Array, nodes: Array) -> Array:
    """Moments with no formula, as short Fourier series in 4 psi fitted to the noise trials."""

    def series(targets: Array) -> tuple[Array, Array]:
        """The fit at the trials and at the nodes; a constant unless psi clearly matters."""
        phases = 4 * np.concatenate([psi, nodes])[:, None] * np.arange(1, _HARMONICS + 1)
        basis = np.hstack([np.ones((len(phases), 1)), np.cos(phases), np.sin(phases)])
        fitted = basis @ np.linalg.lstsq(basis[: psi.size], targets, rcond=1e-6)[0]
        explained = psi.size * fitted[: psi.size].var()
        if explained <= scipy.special.chdtri(2 * _HARMONICS, 1e-4) * targets.var():
            fitted[:] = targets.mean()
        return fitted[: psi.size], fitted[psi.size :]

    at_trials, mean = series(values)
    squares = (values - at_trials) ** 2
    variance = np.maximum(series(squares)[1], squares.mean() / 100)
    return np.array([mean, np.sqrt(variance) if squares.any() else np.ones_like(mean)])
