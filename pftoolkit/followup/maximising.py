"""Finding the peak of a local statistic: by scattering templates, and at last by a parabola."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pftoolkit.followup.local_statistic import LocalCoherentStatistic
from pftoolkit.geometry.template import Template
from pftoolkit.numerics.arrays import Array


class _Round(NamedTuple):
    mismatch: float  # the scale of a step in each coordinate
    n_templates: int  # at an effort of one


# Wide steps find the peak among its sidelobes, and narrower ones then close in on it.
_ROUNDS = (_Round(1.2, 768), _Round(0.6, 512), _Round(0.25, 256))
# Each step is also shortened by a random factor between these, so that every scale is tried.
_STEP_FACTORS = (0.2, 0.8)
# Templates are tried in multiples of this many, which fill the kernel's vector lanes.
_LANES = 32
# The loudest templates that are carried on, to the next round or the next stage.
_N_CARRIED = 192
# The e-folds by which a template's odds of being a parent grow for each unit of SNR.
_SELECTIVITY = 1.5
# Above this SNR the odds go by ratios of SNRs, since a stage may miss a fixed fraction of a peak.
_SNR_OF_FULL_SELECTIVITY = 10

# The parabola is fitted to this many points, scattered by this many steps.
_N_PARABOLA_POINTS = 256
_PARABOLA_SCATTER = 0.7
# A step lowers F by about one. A peak below this F takes the steps of one that has it.
_MIN_F_FOR_STEP = 10
# The metric predicts a curvature of 2 in those steps. One below this is the fit's noise.
_MIN_CURVATURE = 0.05
# The points drawn from the fitted Gaussian to give each parameter's error, to under 2 %.
_N_ERROR_POINTS = 2048


class Loudest(NamedTuple):
    """Points in a statistic's coordinates, the loudest first."""

    points: Array
    snr: Array

    @property
    def odds(self) -> Array:
        """Each point's relative chance of being the parent of a new one."""
        loudest = self.snr.max()
        softening = max(1, loudest / _SNR_OF_FULL_SELECTIVITY)
        return np.exp((self.snr - loudest) * _SELECTIVITY / softening)


def climb(
    statistic: LocalCoherentStatistic,
    points: Array,
    odds: Array,
    effort: float,
    rng: np.random.Generator,
) -> Loudest:
    """Scatter templates around `points`, chosen by their `odds`, and then around the loudest."""
    loudest = Loudest(points, statistic.snr(points))
    for mismatch, n_templates in _ROUNDS:
        count = _LANES * max(round(n_templates * effort / _LANES), 1)
        evenly = (np.arange(count) + 0.5) / count
        parents = loudest.points[np.searchsorted(np.cumsum(odds) / odds.sum(), evenly)]

        normals = rng.standard_normal(parents.shape) * np.sqrt(mismatch)
        normals *= rng.uniform(*_STEP_FACTORS, (count, 1))
        children = statistic.on_sphere(parents + statistic.steps(normals))

        all_points = np.concatenate([loudest.points, children])
        all_snr = np.concatenate([loudest.snr, statistic.snr(children)])
        carried = np.argsort(-all_snr, kind="stable")[:_N_CARRIED]
        loudest = Loudest(all_points[carried], all_snr[carried])
        odds = loudest.odds
    return loudest


def summit(
    statistic: LocalCoherentStatistic, fitted: Sequence[str], rng: np.random.Generator
) -> tuple[Template, dict[str, float]]:
    """The top of the peak at the anchor, and the standard error of each fitted parameter.

    `statistic` must be balanced and of one stretch. Its power is then F, the log likelihood, and
    the curvature of a parabola through that gives the errors.
    """
    coordinates = statistic.coordinates

    def f_statistic(points: Array) -> Array:
        return statistic.snr(points) * statistic.noise_deviation + statistic.noise_mean

    # 1. Choose steps that each lower F by about one.
    (f_at_anchor,) = f_statistic(coordinates.origin())
    steps = statistic.tangent_steps() / np.sqrt(max(f_at_anchor, _MIN_F_FOR_STEP))

    def points_at(x: Array) -> Array:
        return statistic.on_sphere(x @ steps)

    # 2. Fit a parabola to F around the anchor.
    x = _PARABOLA_SCATTER * rng.standard_normal((_N_PARABOLA_POINTS, len(steps)))
    gradient, hessian = _fit_parabola(x, f_statistic(points_at(x)))
    curvatures, directions = np.linalg.eigh(-hessian)
    covariance_root = directions / np.sqrt(np.maximum(curvatures, _MIN_CURVATURE))

    # 3. Go to its top, or halfway or not at all if F is higher there.
    tries = np.outer([0, 0.5, 1], covariance_root @ covariance_root.T @ gradient)
    top = tries[f_statistic(points_at(tries)).argmax()]

    # 4. Draw from the Gaussian, since the parameters are not linear in the coordinates.
    draws = rng.standard_normal((_N_ERROR_POINTS, len(steps))) @ covariance_root.T
    templates = coordinates.templates(points_at(top + np.vstack([np.zeros_like(top), draws])))
    best = templates[0]
    errors = {}
    for name in fitted:
        deviations = templates.value(name) - best.value(name)
        if name == "ra":  # it wraps around
            deviations = (deviations + np.pi) % (2 * np.pi) - np.pi
        errors[name] = np.sqrt(np.mean(deviations**2))
    return best, errors


def _fit_parabola(x: Array, heights: Array) -> tuple[Array, Array]:
    """The gradient g and the Hessian H of heights = constant + g . x + x H x / 2."""
    n_points, n_dimensions = x.shape
    products = (x[:, :, None] * x[:, None]).reshape(n_points, -1)
    terms = np.column_stack([np.ones(n_points), x, products / 2])
    # Each mixed product stands twice. A slight ridge shares its coefficient evenly between the two.
    normal = terms.T @ terms + 1e-6 * np.eye(terms.shape[1])
    _, gradient, hessian = np.split(
        np.linalg.solve(normal, terms.T @ heights), [1, 1 + n_dimensions]
    )
    return gradient, hessian.reshape(n_dimensions, n_dimensions)
