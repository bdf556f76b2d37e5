"""StackSlide, the paper's PowerFlux methods, their G statistics and the grid over psi."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from pftoolkit.data.sft.windows import Window
from pftoolkit.methods import corrections, fits
from pftoolkit.methods.base import (
    Batch,
    Estimator,
    Evaluator,
    Filters,
    Method,
    TrialSetup,
    check_name,
)
from pftoolkit.methods.corrections import BinLoss
from pftoolkit.methods.fits import Fit, FitKind, fit_trials
from pftoolkit.methods.sums import Axis, Patterns, Vector, dot, polarization_axis, psi_grid
from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array, Values

_CHECKED_ANGLES = psi_grid(32)


def _plain_sum(n_sfts: int, batch: Batch) -> Array:
    return batch.excess[3] + n_sfts


class StackSlide(Method):
    """The sum of the power, each SFT normalised by its own noise."""

    name = "stackslide"

    def prepare(self, setup: TrialSetup) -> Evaluator:
        return partial(_plain_sum, setup.patterns.noise.size)

    def weights(self, patterns: Patterns, psi: Values) -> Array:
        return np.ones(patterns.a.shape)

    def filters(self, patterns: Patterns, psi: Array) -> Filters:
        return Filters.of(np.ones((1, *patterns.a.shape)))

    def null_moments(self, patterns: Patterns, psi: Array) -> tuple[Values, Values]:
        return patterns.noise.size, np.sqrt(patterns.noise.size)


def unit_coefficients(kind: FitKind, normal: Array, axis: Axis) -> tuple[Vector, Values]:
    """The v for which v.y is A+^2 + Ax^2 over its deviation in noise, and that deviation."""
    coefficients = [column.intensity for column in fits.sum_coefficients(kind, normal, axis)]
    deviation = np.sqrt(dot(coefficients, [dot(row, coefficients) for row in normal]))
    return [value / deviation for value in coefficients], deviation


def _fit_filters(patterns: Patterns, fitted: list[tuple[FitKind, float]]) -> Filters:
    """The SNRs of A+^2 + Ax^2 for these fits, each at its angle."""
    mixes = np.empty((len(fitted), 3, len(patterns.a)))
    for mix, (kind, psi) in zip(mixes, fitted, strict=True):
        fits.check_solvable(kind, patterns.normal, psi)
        columns = fits.sum_coefficients(kind, patterns.normal, polarization_axis(psi))
        mix[:] = np.broadcast_arrays(*(column.intensity for column in columns))
    angles = np.array([psi if kind.uses_psi else np.nan for kind, psi in fitted])
    return Filters(patterns.response, mixes, angles)


@dataclass(frozen=True, repr=False)
class LeastSquares(Method):
    """A fit, ranked by A+^2 + Ax^2 or, with `likelihood`, by G."""

    name: str
    kind: FitKind
    likelihood: bool = False
    constrained: bool = False

    def check(self, patterns: Patterns) -> None:
        fits.check_solvable(self.kind, patterns.normal, _CHECKED_ANGLES)

    def statistic(self, fit: Fit, y: Vector) -> Values:
        return fits.likelihood_statistic(fit, y) if self.likelihood else fit.intensity

    @property
    def takes_psi(self) -> bool:  # type: ignore[override]
        return self.kind.uses_psi

    finds_psi = takes_psi  # type: ignore[assignment]

    def check_search(self, window: Window, t_sft: float) -> None:
        if self.likelihood:
            raise ValueError(
                f"{self.name!r} cannot run in a search: G is quadratic in the power, so it has no "
                f"SNR; use {self.kind.name.lower()!r}, or 'powerflux' for any polarization"
            )

    def filters(self, patterns: Patterns, psi: Array) -> Filters:
        if self.kind == FitKind.CIRCULAR:  # one sum is a third of the work
            return Filters.of(patterns.intensity_response[None])
        return _fit_filters(patterns, [(self.kind, x) for x in (psi if self.takes_psi else [0.0])])

    def fit_kind(self) -> FitKind:
        return self.kind

    def within_physical_region(self) -> LeastSquares:
        return replace(self, constrained=True)

    def estimator(self, setup: TrialSetup, corrected: bool) -> Estimator:
        return partial(self._estimate, BinLoss.of(setup) if corrected else None)

    def _estimate(
        self, loss: BinLoss | None, batch: Batch, wanted: Collection[str]
    ) -> Mapping[str, Values]:
        """A batch's statistic and estimates. They are corrected if the bin `loss` is given."""
        kind = self.kind
        patterns = batch.patterns
        y = batch.sums
        axis = batch.template_axis
        psi = batch.template_psi
        if self.constrained:
            fit = corrections.constrain(kind, y, patterns.normal, axis)
            plus, cross = corrections.squared_amplitudes(kind, fit, axis)
        elif batch.reweighting is None:
            fit, plus, cross = fit_trials(kind, patterns, y, axis)
        else:  # each trial has a normal matrix of its own
            fit = fits.solve(kind, y, patterns.normal, axis)
            plus, cross = fits.squared_amplitudes(kind, fit, axis)
        found = {"statistic": self.statistic(fit, y)}
        if loss is not None:
            options: Any = {"constrained": self.constrained, "loss": loss, "errors": "h0" in wanted}
            return found | corrections.corrected(kind, batch.excess[:3], patterns, psi, **options)
        if "psi" in wanted:
            found["psi"] = fits.polarization_angle(kind, fit, psi)
        return found | {"a_plus_squared": plus, "a_cross_squared": cross}

    def weights(self, patterns: Patterns, psi: Values) -> Array | None:
        if self.likelihood or self.constrained:
            return None
        columns = fits.sum_coefficients(self.kind, patterns.normal, polarization_axis(psi))
        coefficients = [np.asarray(column.intensity)[..., None] for column in columns]
        return np.asarray(dot(coefficients, patterns.response))

    def null_moments(self, patterns: Patterns, psi: Array) -> tuple[Values, Values]:
        if self.constrained and self.kind == FitKind.GENERALIZED_1:
            return np.nan, np.nan
        # Power is positive, so the constraint never acts on the one-parameter fits.
        axis = polarization_axis(psi)
        mean_sums = patterns.noise_sums
        mean = self.statistic(fits.solve(self.kind, mean_sums, patterns.normal, axis), mean_sums)
        if not self.likelihood:
            return mean, unit_coefficients(self.kind, patterns.normal, axis)[1]
        # G is non-central chi-squared, up to terms of relative order 1 / n_sfts.
        return mean + self.kind.n_fitted, np.sqrt(4 * mean + 2 * self.kind.n_fitted)


def _loudest(fitted: list[tuple[FitKind, float]], batch: Batch) -> Array:
    normal = batch.patterns.normal
    vectors = (unit_coefficients(kind, normal, polarization_axis(psi))[0] for kind, psi in fitted)
    return np.asarray(reduce(np.maximum, (dot(vector, batch.excess) for vector in vectors)))


class PsiGrid(Method):
    """PowerFlux as it is run: the largest SNR of linear PowerFlux over `n_psi` angles.

    With `circular`, circular PowerFlux competes too. No template psi is used, and a
    threshold from noise trials includes the trials factor. "powerflux" is `PsiGrid()`, and
    "linear_grid" is the same without circular. Four angles leave the paper's mismatch of at
    most pi/16.

    Args:
        n_psi: the number of angles, which are evenly spread over pi/2. The default is 4.
        circular: if True, which is the default, circular PowerFlux competes too.
        name: the label that the method has in results. The default is "powerflux".

    Example:
        >>> pf.PsiGrid(n_psi=8)
        PsiGrid(name='powerflux', n_psi=8, circular=True)
    """

    finds_psi = True

    def __init__(self, n_psi: int = 4, circular: bool = True, name: str = "powerflux") -> None:
        self.n_psi = checks.count("n_psi", n_psi, maximum=10_000)
        self.circular = checks.choice("circular", circular, (True, False))
        self.name = check_name(name)

    def settings(self) -> Mapping[str, object]:
        return {"n_psi": self.n_psi, "circular": self.circular}

    def _fitted(self) -> list[tuple[FitKind, float]]:
        linear = [(FitKind.LINEAR, psi) for psi in psi_grid(self.n_psi)]
        return linear + [(FitKind.CIRCULAR, 0.0)] * self.circular

    def filters(self, patterns: Patterns, psi: Array) -> Filters:
        return _fit_filters(patterns, self._fitted())

    def prepare(self, setup: TrialSetup) -> Evaluator:
        fits.check_solvable(FitKind.LINEAR, setup.patterns.normal, psi_grid(self.n_psi))
        return partial(_loudest, self._fitted())
