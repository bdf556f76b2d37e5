"""A user's own statistic, as weights or as a Numba function."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numba
import numpy as np
import xarray as xr
from numba import NumbaError
from numba.extending import is_jitted

from pftoolkit.data.geometry.antenna import polarize
from pftoolkit.methods.base import (
    Evaluator,
    Filters,
    Method,
    SFTLabels,
    TrialSetup,
    check_bin_count,
    check_name,
    on_power,
    on_spectra,
)
from pftoolkit.methods.sums import Patterns
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Numbers
from pftoolkit.support.numerics.arrays import Array, Values
from pftoolkit.support.numerics.jit import OPTIONS, kernel
from pftoolkit.support.numerics.polynomials import off_centre
from pftoolkit.support.storage.labels import digest


def _compiled(name: str, function: Any) -> Any:
    if not callable(function):
        raise ValueError(
            f"method {name!r} needs a function, got {function!r}; "
            "pass the function itself, without calling it"
        )
    if is_jitted(function):
        return function
    return numba.njit(boundscheck=True, **OPTIONS)(function)


def _trial_loop(function: Any) -> Any:
    """Compile the loop that calls `function` for each trial of a block."""

    def loop(power: Array, psi: Array, a: Array, b: Array, noise: Array) -> Array:
        statistics = np.empty(psi.size)
        for trial in range(psi.size):
            f_plus, f_cross = polarize(a, b, psi[trial])
            own_power = power[trial, : noise.size].astype(np.float64)
            statistics[trial] = function(own_power, f_plus, f_cross, noise.copy())
        return statistics

    return numba.njit(**OPTIONS)(loop)


def _bin_loop(function: Any) -> Any:
    """Like `_trial_loop`, for a function of the complex bins."""

    def loop(bins: Array, psi: Array, offset: Array, a: Array, b: Array, noise: Array) -> Array:
        statistics = np.empty(psi.size)
        for trial in range(psi.size):
            f_plus, f_cross = polarize(a, b, psi[trial])
            statistics[trial] = function(bins[trial], offset[trial], f_plus, f_cross, noise.copy())
        return statistics

    return numba.njit(**OPTIONS)(loop)


def _apply(
    name: str, loop: Any, setup: TrialSetup, data: Array, psi: Array, offset: Array
) -> Array:
    """Run a user's compiled `loop` on a block of trials, and explain it if that fails."""
    patterns = setup.patterns
    templates = [psi, off_centre(setup.bin_phase + offset[:, None])] if data.ndim > 2 else [psi]
    try:
        values = loop(data, *templates, patterns.a, patterns.b, patterns.noise)
    except (NumbaError, TypeError) as error:
        raise ValueError(
            f"method {name!r} could not be compiled. A Statistic takes (power, f_plus, f_cross, "
            "noise), or with n_bins (bins, offset, f_plus, f_cross, noise), and returns one "
            "number; weights take (f_plus, f_cross, noise) and return an array; "
            f"both must keep to the NumPy that Numba supports. Numba says: {error}"
        ) from error
    if not np.isfinite(values).all():
        raise ValueError(f"method {name!r} returned NaN or infinity; it must give finite numbers")
    return values


class Statistic(Method):
    """A method from `function(power, f_plus, f_cross, noise) -> float`, compiled by Numba.

    The arguments are arrays over one trial's SFTs: the nearest bin's power over its noise
    mean, the antenna patterns at the template's psi, and each SFT's PSD over their harmonic
    mean.

    With `n_bins` it is `function(bins, offset, f_plus, f_cross, noise)`. `bins` is complex,
    along (SFT, bin), with unit mean noise power and the nearest bin in the middle. Each SFT
    has a random phase. `offset` is the template's frequency less that middle bin's, in
    bins.

    Args:
        name: the label that the method has in results.
        function: the statistic, written in the part of Python and NumPy that Numba
            supports.
        n_bins: the odd number of complex bins that the function is given from each SFT. By
            default it gets the nearest bin's power alone.

    Example:
        >>> pf.Statistic("loudest", lambda power, f_plus, f_cross, noise: power.max())
        Statistic(name='loudest', function=<lambda>, n_bins=None)
    """

    unsearchable = "a function of one trial is too slow, and has no known SNR; use a WeightedSum"

    def __init__(
        self, name: str, function: Callable[..., float], n_bins: int | None = None
    ) -> None:
        self.name = check_name(name)
        self.n_bins = None if n_bins is None else check_bin_count(n_bins)
        self.cost = 10.0 + 40 * (self.n_bins or 0)
        self._loop = (_bin_loop if n_bins else _trial_loop)(_compiled(name, function))
        self._function_name = getattr(function, "__name__", type(function).__name__)

    def settings(self) -> Mapping[str, object]:
        return {"function": self._function_name, "n_bins": self.n_bins}

    def prepare(self, setup: TrialSetup) -> Evaluator:
        statistic = partial(_apply, self.name, self._loop, setup)
        return (
            partial(on_spectra, self.n_bins, statistic)
            if self.n_bins
            else partial(on_power, statistic)
        )

    def null_moments(self, patterns: Patterns, psi: Array) -> tuple[Values, Values]:
        return np.nan, np.nan


@kernel
def _fixed_weights(weights: Array, power: Array, psi: Array, offset: Array) -> Array:
    sums = np.zeros(power.shape[0])
    for trial in range(sums.size):
        for sft in range(weights.size):
            sums[trial] += weights[sft] * power[trial, sft]
    return sums


class WeightedSum(Method):
    """The method sum(weights * power), which can also be predicted, and run in searches.

    Args:
        name: the label that the method has in results.
        weights: an array with one value per SFT, or `weights(f_plus, f_cross, noise)`
            returning one; see `Statistic` for the arguments. Numba compiles weights that
            change with psi. An array is in the order of the SFTs that are searched, or of
            `observation.start`. A DataArray with the coordinates `detector` and `start` is
            matched by those.

    Example:
        >>> pf.WeightedSum("flat", lambda f_plus, f_cross, noise: 1 / noise)
        WeightedSum(name='flat', weights=<lambda>)
    """

    cost = 5.0

    def __init__(self, name: str, weights: Numbers | Callable[..., np.ndarray]) -> None:
        self.name = check_name(name)
        self.takes_psi = self.finds_psi = callable(weights)
        if not callable(weights):
            self._by_sft = SFTWeights.checked(weights)
            self._weights: Any = self._by_sft.values
            return
        compiled = self._weights = _compiled(name, weights)

        def weighted_sum(power: Array, f_plus: Array, f_cross: Array, noise: Array) -> float:
            return np.sum(compiled(f_plus, f_cross, noise) * power)

        self._per_trial = Statistic(name, weighted_sum)

    def settings(self) -> Mapping[str, object]:
        weights = self._weights
        return {"weights": weights.__name__ if callable(weights) else f"<array {digest(weights)}>"}

    def for_sfts(self, given: SFTLabels, used: SFTLabels) -> Method:
        if callable(self._weights):
            return self
        ordered = copy.copy(self)
        # An earlier release's pickle holds the bare array.
        by_sft = getattr(self, "_by_sft", SFTWeights(self._weights))
        ordered._weights = by_sft.of(self.name, given, used)
        return ordered

    def _at(self, patterns: Patterns, psi: float) -> Array:
        """The user's weights by SFT, checked, at one position and one template psi."""
        values = self._weights
        if callable(values):
            try:
                values = getattr(values, "py_func", values)(
                    *polarize(patterns.a, patterns.b, psi), patterns.noise.copy()
                )
            except TypeError as error:
                raise ValueError(
                    f"the weights of {self.name!r} must take (f_plus, f_cross, noise): {error}"
                ) from error
        values = checks.finite(f"the weights of {self.name!r}", values)
        if values.shape != patterns.noise.shape or not values.any():
            raise ValueError(
                f"the weights of {self.name!r} must be {patterns.noise.size} values, "
                f"one per SFT and not all zero; got shape {values.shape}"
            )
        return values

    def weights(self, patterns: Patterns, psi: Values) -> Array:
        return np.array([self._at(patterns, x) for x in np.ravel(psi)]).reshape(*np.shape(psi), -1)

    def filters(self, patterns: Patterns, psi: Array) -> Filters:
        places = [
            Patterns(a, b, patterns.noise) for a, b in zip(patterns.a, patterns.b, strict=True)
        ]
        angles = psi if self.varies_with_psi(places[0]) else None
        weights = [
            self.weights(place, np.zeros(1) if angles is None else angles) for place in places
        ]
        return Filters.of(np.stack(weights, axis=1), angles)

    def prepare(self, setup: TrialSetup) -> Evaluator:
        if self.varies_with_psi(setup.patterns):
            return self._per_trial.prepare(setup)
        return partial(on_power, partial(_fixed_weights, self._at(setup.patterns, 0.0)))

    def null_moments(self, patterns: Patterns, psi: Array) -> tuple[Values, Values]:
        rows = (
            self._at(patterns, angle)
            for angle in (psi if self.varies_with_psi(patterns) else [0.0])
        )
        return tuple(np.transpose([(row.sum(), np.sqrt(np.sum(row**2))) for row in rows]))


# A user's weights by SFT, kept with their SFTs when those are sorted or some are dropped.

# A detector's name and a GPS start time.
_Key = tuple[str, float]


def _keys(detector: Array, start: Array) -> list[_Key]:
    return list(zip(detector.tolist(), start.tolist(), strict=True))


class SFTWeights(NamedTuple):
    """One weight for each SFT.

    Attributes:
        keys: the SFT of each, if they came with labels. Otherwise their order tells.
    """

    values: Array
    keys: list[_Key] | None = None

    @classmethod
    def checked(cls, weights: Any) -> SFTWeights:
        """A DataArray that was computed from SFTs brings their `detector` and `start` along."""
        values = checks.finite("weights", weights)
        labels = weights.coords if isinstance(weights, xr.DataArray) else ()
        if "detector" not in labels or "start" not in labels or values.ndim != 1:
            return cls(values)
        detector = np.broadcast_to(weights["detector"].values, values.shape)
        start = np.broadcast_to(weights["start"].values, values.shape)
        return cls(values, _keys(detector, start))

    def of(self, name: str, given: SFTLabels, used: SFTLabels) -> Array:
        """The weights of the SFTs `used`, in their order. `name` is the method's."""
        wanted = _keys(used.detector, used.start)
        keys = self.keys
        if keys is None or not set(wanted) <= set(keys):
            keys = self._keys_by_position(name, given, set(wanted))
        by_key = dict(zip(keys, self.values, strict=True))
        return np.array([by_key[key] for key in wanted])

    def _keys_by_position(self, name: str, given: SFTLabels, wanted: set[_Key]) -> list[_Key]:
        keys = _keys(given.detector, given.start)
        if self.values.shape == (len(wanted),):  # the user has left out the SFTs that we drop
            keys = [key for key in keys if key in wanted]
        elif self.values.shape != (len(keys),):
            raise ValueError(
                f"the weights of {name!r} must be {len(keys)} values, one per SFT; "
                f"got shape {self.values.shape}"
            )
        if self.keys is not None:
            checks.warn(
                f"the weights of {name!r} are labelled with other SFTs' detectors or start times, "
                "so they are taken in their order; pass their .values if that is meant"
            )
        return keys
