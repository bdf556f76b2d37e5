"""StackSlide, the paper's PowerFlux methods, their G statistics and the grid over psi."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pftoolkit import checks
from pftoolkit.methods import estimates, fits, physical
from pftoolkit.methods.base import Batch, Estimator, Evaluator, Method, TrialSetup, check_name
from pftoolkit.methods.estimates import BinLoss
from pftoolkit.methods.fits import Fit, FitKind
from pftoolkit.methods.fitting import fit_trials
from pftoolkit.methods.sums import Axis, Patterns, Vector, dot, polarization_axis, psi_grid
from pftoolkit.numerics.arrays import Array

_CHECKED_ANGLES = psi_grid(32)


def _plain_sum(n_sfts: int, batch: Batch) -> Array:
    return batch.excess[3] + n_sfts


class StackSlide(Method):
    """The sum of the power, each SFT normalised by its own noise."""

    name = "stackslide"

    def prepare(self, setup: TrialSetup) -> Evaluator:
        return partial(_plain_sum, setup.patterns.noise.size)

    def weights(self, patterns: Patterns, psi: Any) -> Array:
        return np.ones(patterns.a.shape)

    def null_moments(self, patterns: Patterns, psi: Array) -> tuple[Any, Any]:
        return patterns.noise.size, np.sqrt(patterns.noise.size)


def unit_coefficients(kind: FitKind, normal: Array, axis: Axis) -> tuple[Vector, Any]:
    """The v for which v.y is A+^2 + Ax^2 over its deviation in noise, and that deviation."""
    coefficients = [column.intensity for column in fits.sum_coefficients(kind, normal, axis)]
    deviation = np.sqrt(dot(coefficients, [dot(row, coefficients) for row in normal]))
    return [value / deviation for value in coefficients], deviation


@dataclass(frozen=True, repr=False)
class LeastSquares(Method):
    """A fit, ranked by A+^2 + Ax^2 or, with `likelihood`, by G."""

    name: str
    kind: FitKind
    likelihood: bool = False
    constrained: bool = False

    def check(self, patterns: Patterns) -> None:
        fits.check_solvable(self.kind, patterns.normal, _CHECKED_ANGLES)

    def statistic(self, fit: Fit, y: Vector) -> Array:
        return fits.likelihood_statistic(fit, y) if self.likelihood else fit.intensity

    def within_physical_region(self) -> "LeastSquares":
        return replace(self, constrained=True)

    def estimator(self, setup: TrialSetup, corrected: bool) -> Estimator:
        return partial(self._estimate, setup.patterns, BinLoss.of(setup) if corrected else None)

    def _estimate(
        self, patterns: Patterns, loss: BinLoss | None, batch: Batch, wanted: Collection[str]
    ) -> dict[str, Any]:
        kind, y, axis, psi = self.kind, batch.sums, batch.template_axis, batch.template_psi
        if self.constrained:
            fit = physical.constrain(kind, y, patterns.normal, axis)
            plus, cross = physical.squared_amplitudes(kind, fit, axis)
        else:
            fit, plus, cross = fit_trials(kind, patterns, y, axis, batch.compiled)
        found = {"statistic": self.statistic(fit, y)}
        if loss is not None:
            options: Any = {"constrained": self.constrained, "loss": loss, "errors": "h0" in wanted}
            return found | estimates.corrected(kind, batch.excess[:3], patterns, psi, **options)
        if "psi" in wanted:
            found["psi"] = fits.polarization_angle(kind, fit, psi)
        return found | {"a_plus_squared": plus, "a_cross_squared": cross}

    def weights(self, patterns: Patterns, psi: Any) -> Array | None:
        if self.likelihood or self.constrained:
            return None
        columns = fits.sum_coefficients(self.kind, patterns.normal, polarization_axis(psi))
        return dot(
            [np.asarray(column.intensity)[..., None] for column in columns], patterns.response
        )

    def null_moments(self, patterns: Patterns, psi: Array) -> tuple[Any, Any]:
        if self.constrained and self.kind == FitKind.GENERALIZED_1:
            return np.nan, np.nan
        # Power is positive, so the constraint never acts on the one-parameter fits.
        axis, mean_sums = polarization_axis(psi), patterns.noise_sums
        mean = self.statistic(fits.solve(self.kind, mean_sums, patterns.normal, axis), mean_sums)
        if not self.likelihood:
            return mean, unit_coefficients(self.kind, patterns.normal, axis)[1]
        # G is non-central chi-squared, up to terms of relative order 1 / n_sfts.
        return mean + self.kind.n_fitted, np.sqrt(4 * mean + 2 * self.kind.n_fitted)


def _loudest(coefficients: list[Vector], batch: Batch) -> Array:
    excess = batch.excess
    loudest = dot(coefficients[0], excess)
    for vector in coefficients[1:]:
        loudest = np.maximum(loudest, dot(vector, excess))
    return loudest


class PsiGrid(Method):
    """PowerFlux as it is run: the largest SNR of linear PowerFlux over `n_psi` angles.

    With `circular`, circular PowerFlux competes too. No template psi is used, and a threshold
    from noise trials includes the trials factor. "powerflux" is `PsiGrid()`, and "linear_grid"
    is the same without circular. Four angles leave the paper's mismatch of at most pi/16.

    Args:
        n_psi: the number of angles, evenly spread over pi/2.
        circular: whether circular PowerFlux competes.
        name: its label in results.

    Example:
        >>> pf.PsiGrid(n_psi=8)
        PsiGrid(name='powerflux', n_psi=8, circular=True)
    """

    def __init__(self, n_psi: int = 4, circular: bool = True, name: str = "powerflux") -> None:
        self.n_psi = checks.count("n_psi", n_psi, maximum=10_000)
        self.circular = checks.choice("circular", circular, (True, False))
        self.name = check_name(name)

    def settings(self) -> dict[str, Any]:
        return {"n_psi": self.n_psi, "circular": self.circular}

    def prepare(self, setup: TrialSetup) -> Evaluator:
        filters = [(FitKind.LINEAR, psi) for psi in psi_grid(self.n_psi)]
        filters += [(FitKind.CIRCULAR, 0.0)] * self.circular
        normal = setup.patterns.normal
        fits.check_solvable(FitKind.LINEAR, normal, psi_grid(self.n_psi))
        vectors = [unit_coefficients(f, normal, polarization_axis(psi))[0] for f, psi in filters]
        return partial(_loudest, vectors)
