"""A user's own statistic, as a function of one trial or as a weighted sum."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numba
import numpy as np
import xarray as xr

from pftoolkit.data.geometry.antenna import polarize
from pftoolkit.methods.base import (
    Batch,
    Evaluator,
    Filters,
    Method,
    SFTLabels,
    TrialSetup,
    check_bin_count,
    check_name,
)
from pftoolkit.methods.sums import Patterns
from pftoolkit.methods.transforms import Transform
from pftoolkit.support import checks
from pftoolkit.support.checks.functions import UserFunction, name_of
from pftoolkit.support.checks.types import Numbers
from pftoolkit.support.numerics.arrays import Array, Values
from pftoolkit.support.numerics.jit import OPTIONS, kernel
from pftoolkit.support.numerics.polynomials import off_centre
from pftoolkit.support.storage.labels import digest

_STATISTIC_USAGE = (
    "take (power, f_plus, f_cross, noise), or with n_bins (bins, offset, f_plus, f_cross, noise), "
    "and return one finite number"
)
_WEIGHTS_USAGE = "take (f_plus, f_cross, noise), and return one weight per SFT"


def _compiled(function: Any) -> Any:
    """Numba takes only plain functions. Anything else is left to fail when a loop calls it."""
    if not inspect.isfunction(function):
        return function
    return numba.njit(boundscheck=True, **OPTIONS)(function)


class _InPython:
    """A function that Python runs. Numba's wrapper holds it, since that can pickle a lambda."""

    def __init__(self, function: Any) -> None:
        self._wrapped = _compiled(function)
        self.__name__ = name_of(function)

    def __call__(self, *arguments: Any) -> Any:
        return getattr(self._wrapped, "py_func", self._wrapped)(*arguments)


def _in_python(function: Any) -> Any:
    return _InPython(function) if callable(function) else function


def _trial_loop(function: Any) -> Any:
    """The loop that calls `function` for each trial of a block. Python or Numba can run it."""

    def loop(power: Array, psi: Array, a: Array, b: Array, noise: Array) -> Array:
        statistics = np.empty(psi.size)
        for trial in range(psi.size):
            f_plus, f_cross = polarize(a, b, psi[trial])
            own_power = power[trial, : noise.size].astype(np.float64)
            statistics[trial] = function(own_power, f_plus, f_cross, noise.copy())
        return statistics

    return loop


def _bin_loop(function: Any) -> Any:
    """Like `_trial_loop`, for a function of the complex bins."""

    def loop(bins: Array, psi: Array, offset: Array, a: Array, b: Array, noise: Array) -> Array:
        statistics = np.empty(psi.size)
        for trial in range(psi.size):
            f_plus, f_cross = polarize(a, b, psi[trial])
            statistics[trial] = function(bins[trial], offset[trial], f_plus, f_cross, noise.copy())
        return statistics

    return loop


class Statistic(Method):
    """A method from `function(power, f_plus, f_cross, noise) -> float`.

    The arguments are arrays over one trial's SFTs: the nearest bin's power over its noise
    mean, the antenna patterns at the template's psi, and each SFT's PSD over their harmonic
    mean.

    With `n_bins` it is `function(bins, offset, f_plus, f_cross, noise)`. `bins` is complex,
    along (SFT, bin), with unit mean noise power and the nearest bin in the middle. Each SFT
    has a random phase. `offset` is the template's frequency less that middle bin's, in
    bins.

    Args:
        name: the label that the method has in results.
        function: the statistic. Numba compiles it if it can. One that calls SciPy or your
            own helpers, or a `functools.partial`, runs in Python and warns that it does.
        n_bins: the odd number of complex bins that the function is given from each SFT. By
            default it gets the nearest bin's power alone.

    Example:
        >>> pf.Statistic("loudest", lambda power, f_plus, f_cross, noise: power.max())
        Statistic(name='loudest', function=<lambda>, n_bins=None)
    """

    unsearchable = (
        "a function of one trial is too slow, and has no known SNR; use a WeightedSum, with a "
        "transform if it is not linear in the power"
    )
    _function: UserFunction | None = None  # an earlier release's pickle has only the loop

    def __init__(
        self, name: str, function: Callable[..., float], n_bins: int | None = None
    ) -> None:
        self.name = check_name(name)
        self.n_bins = None if n_bins is None else check_bin_count(n_bins)
        self.cost = 10.0 + 40 * (self.n_bins or 0)
        self._function = UserFunction(_in_python(function), f"method {name!r}", _STATISTIC_USAGE)
        self._function_name = name_of(function)
        # It becomes None if Numba fails.
        self._loop: Any = numba.njit(**OPTIONS)(self._loop_over(_compiled(function)))

    @property
    def bins_read(self) -> int:  # type: ignore[override]
        return self.n_bins or 1

    def settings(self) -> Mapping[str, object]:
        return {"function": self._function_name, "n_bins": self.n_bins}

    def _loop_over(self, function: Any) -> Any:
        return (_bin_loop if self.n_bins else _trial_loop)(function)

    def prepare(self, setup: TrialSetup) -> Evaluator:
        self.try_out(setup, np.float32)
        return partial(self._evaluate, setup)

    def try_out(self, setup: TrialSetup, power_type: type) -> None:
        """Call the function on made-up noise, which shows whether Numba can compile it."""

        def on_noise() -> Array:
            shape = (1, setup.start.size, 2 * self.bins_read)
            bins = np.random.default_rng(0).normal(0, 0.5**0.5, shape).view(complex)
            data = bins if self.n_bins else np.abs(bins[..., 0] ** 2).astype(power_type)
            return self.apply(setup, setup.patterns.noise, data, np.zeros(1), np.zeros(1))

        try:
            first = on_noise()
        except ValueError:
            if self._loop is None or self._function is None:
                raise
            loop, self._loop = self._loop, None
            try:
                first = on_noise()
            except ValueError as error:  # the function is at fault, and Numba is not
                self._loop = loop
                raise error from error.__cause__
            checks.warn(
                f"Numba cannot compile method {self.name!r}, so it runs in Python, which is "
                "slower; for speed, write it as one function of plain NumPy, or put numba.njit "
                "on its helpers"
            )
        if first != on_noise():
            checks.warn(
                f"method {self.name!r} gives two values for the same data, so the seed does not "
                "fix its results; draw random numbers in a noise= function instead"
            )

    def _evaluate(self, setup: TrialSetup, batch: Batch) -> Array:
        statistic = partial(self.apply, setup, batch.patterns.noise)
        if self.n_bins:
            return batch.map_spectra(statistic, self.n_bins)
        return batch.map_power(statistic)

    def apply(
        self, setup: TrialSetup, noise: Array, data: Array, psi: Array, offset: Array
    ) -> Array:
        """The statistic of a block of trials. `noise` has a row for each, if it is estimated."""
        if noise.ndim > 1:
            trials = (slice(i, i + 1) for i in range(len(noise)))
            by_trial = [self.apply(setup, noise[x][0], data[x], psi[x], offset[x]) for x in trials]
            return np.concatenate(by_trial)

        templates = [psi, off_centre(setup.bin_phase + offset[:, None])] if self.n_bins else [psi]
        arguments = (data, *templates, setup.patterns.a, setup.patterns.b, noise)
        if self._loop is None and self._function is not None:
            return self._loop_over(partial(self._function.real, shapes=[()]))(*arguments)
        try:
            values = self._loop(*arguments)
        except Exception as error:
            raise ValueError(
                f"method {self.name!r} raised {type(error).__name__}: {error}"
            ) from error
        if not np.isfinite(values).all():
            raise ValueError(
                f"method {self.name!r} returned NaN or infinity; it must give finite numbers"
            )
        return values

    def null_moments(self, patterns: Patterns, psi: Array) -> tuple[Values, Values]:
        return np.nan, np.nan


@kernel
def _fixed_weights(weights: Array, power: Array) -> Array:
    sums = np.zeros(power.shape[0])
    for trial in range(sums.size):
        for sft in range(weights.size):
            sums[trial] += weights[sft] * power[trial, sft]
    return sums


def _summed(weights: Any) -> Any:
    def weighted_sum(power: Array, f_plus: Array, f_cross: Array, noise: Array) -> float:
        return np.sum(weights(f_plus, f_cross, noise) * power)

    return weighted_sum


def _summed_in_python(weights: UserFunction, power: Array, *patterns: Array) -> float:
    return np.sum(weights.real(*patterns, shapes=[power.shape]) * power)


class WeightedSum(Method):
    """The method sum(weights * power), which can also be predicted, and run in searches.

    Args:
        name: the label that the method has in results.
        weights: an array with one value per SFT, or `weights(f_plus, f_cross, noise)`
            returning one; see `Statistic` for the arguments. An array is in the order of
            the SFTs that are searched, or of `observation.start`. A DataArray with the
            coordinates `detector` and `start` is matched by those.
        transform: a NumPy function that is applied to each power before it is summed, such
            as `power > 1.6` for a Hough count. The power has a mean of one in noise. By
            default it is summed as it is.

    Example:
        >>> pf.WeightedSum("flat", lambda f_plus, f_cross, noise: 1 / noise)
        WeightedSum(name='flat', weights=<lambda>)
        >>> hough = pf.WeightedSum("hough", np.ones(336), lambda power: power > 1.6)
    """

    cost = 5.0
    _takes_angles: bool | None = None  # a search finds it out once, on its own copy

    def __init__(
        self,
        name: str,
        weights: Numbers | Callable[..., np.ndarray],
        transform: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self.name = check_name(name)
        self.takes_psi = self.finds_psi = callable(weights)
        if transform is not None:
            self.transform = Transform(name, _in_python(transform))
            self.data_kind = "transformed_power"
        if not callable(weights):
            self._by_sft = SFTWeights.checked(weights)
            self._weights: Any = self._by_sft.values
            return
        self._weights = _compiled(weights)
        # Weights that differ from trial to trial make it a `Statistic`.
        self._per_trial = Statistic(name, _summed(self._weights))
        in_python = partial(_summed_in_python, self._weights_function)
        self._per_trial._function = UserFunction(in_python, f"method {name!r}", _WEIGHTS_USAGE)

    @property
    def _weights_function(self) -> UserFunction:
        role = f"the weights of {self.name!r}"
        return UserFunction(_in_python(self._weights), role, _WEIGHTS_USAGE)

    def settings(self) -> Mapping[str, object]:
        weights = self._weights
        described = name_of(weights) if callable(weights) else f"<array {digest(weights)}>"
        return {"weights": described} | ({"transform": self.transform} if self.transform else {})

    def data_settings(self) -> dict[str, Any]:
        return {"transform": self.transform} if self.transform else {}

    def for_sfts(self, given: SFTLabels, used: SFTLabels) -> Method:
        ordered = copy.copy(self)
        if callable(self._weights):
            return ordered
        # An earlier release's pickle holds the bare array.
        by_sft = getattr(self, "_by_sft", SFTWeights(self._weights))
        ordered._weights = by_sft.of(self.name, given, used)
        return ordered

    def _at(self, patterns: Patterns, psi: float) -> Array:
        """The user's weights, checked, at one template psi and the positions of `patterns`."""
        a, b = patterns.a, patterns.b
        if callable(self._weights):
            # Each call gets its own arrays, which it may change.
            f_plus, f_cross = polarize(a, b, psi) if psi else (a.copy(), b.copy())
            noise = np.broadcast_to(patterns.noise, a.shape).copy()
            calls = zip(*np.atleast_2d(f_plus, f_cross, noise), strict=True)
            values = self._weights_function.real_rows(calls, a.shape[-1]).reshape(a.shape)
        else:
            values = np.broadcast_to(self._weights, a.shape).copy()
        if not values.any(axis=-1).all():
            raise ValueError(f"the weights of {self.name!r} are all zero; some must not be")
        return values

    def weights(self, patterns: Patterns, psi: Values) -> Array:
        return np.array([self._at(patterns, x) for x in np.ravel(psi)]).reshape(*np.shape(psi), -1)

    def filters(self, patterns: Patterns, psi: Array) -> Filters:
        if self._takes_angles is None:
            place = Patterns(patterns.a[0], patterns.b[0], patterns.noise)
            self._takes_angles = self.varies_with_psi(place)
        if self._takes_angles:
            return Filters.of(np.array([self._at(patterns, angle) for angle in psi]), psi)
        return Filters.of(self._at(patterns, 0.0)[None])

    def prepare(self, setup: TrialSetup) -> Evaluator:
        follows_noise = setup.estimates_noise and callable(self._weights)
        if self.varies_with_psi(setup.patterns) or follows_noise:
            self._per_trial.try_out(setup, float if self.transform else np.float32)
            return partial(self._evaluate, setup, None)
        return partial(self._evaluate, setup, self._at(setup.patterns, 0.0))

    def _evaluate(self, setup: TrialSetup, fixed: Array | None, batch: Batch) -> Array:
        """`fixed` are the weights, if all trials have the same."""

        def statistic(power: Array, psi: Array, offset: Array) -> Array:
            if self.transform:
                power = np.ascontiguousarray(self.transform(power[:, : setup.start.size]))
            if fixed is None:
                return self._per_trial.apply(setup, batch.patterns.noise, power, psi, offset)
            return _fixed_weights(fixed, power)

        return batch.map_power(statistic)

    def null_moments(self, patterns: Patterns, psi: Array) -> tuple[Values, Values]:
        mean, std = (self.transform.mean, self.transform.std) if self.transform else (1, 1)
        rows = (
            self._at(patterns, angle)
            for angle in (psi if self.varies_with_psi(patterns) else [0.0])
        )
        moments = [(mean * row.sum(), std * np.sqrt(np.sum(row**2))) for row in rows]
        return tuple(np.transpose(moments))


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
