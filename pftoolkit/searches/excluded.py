"""The amplitudes at which a source's own template would pass a given SNR.

A source of squared amplitude x = h0^2 T / S gives its template an SNR with

    mean = x * (mean response),        variance = (that of the noise) + x * (variance response).

The SNR is taken as normal. It is skewed upwards, so that errs on the safe side. With a transform of
the power, both responses change with x.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from pftoolkit.data.geometry.template import Template
from pftoolkit.methods.sums import full_stokes, psi_grid
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.neighbours import (
    Sources,
    n_uniforms,
    nearest_templates,
    spread_sources,
)
from pftoolkit.searches.engine.engine import Engine
from pftoolkit.searches.engine.protocol import MIN_UNVETOED_FRACTION, Responses, Saturation
from pftoolkit.support.numerics.arrays import Array, Values, golden_sequence

# The sources over which a limit is averaged. Each is tried at every inclination.
_N_SOURCES = 256
# The sources that are drawn over the whole sky, so that enough fall within a narrow region.
_N_DRAWN = 2**14
# The inclinations of the average, evenly spaced in cos iota.
_EVEN_COS_IOTA = 2 * (np.arange(24) + 0.5) / 24 - 1
# The angles among which the worst is sought for linear polarization.
_N_WORST_CASE_ANGLES = 32
# The relative accuracy of a squared amplitude, far below the error of the average.
_TOLERANCE = 1e-4
# A count levels off, so no amplitude may be enough. The search for one ends after so many steps.
_MOST_DOUBLINGS = 80
# Of an SNR whose terms have all levelled off.
_LEAST_VARIANCE = 0.01


class Region(NamedTuple):
    """A band of declination, in radians."""

    south: float = -np.pi / 2
    north: float = np.pi / 2

    @property
    def is_whole_sky(self) -> bool:
        return self.north - self.south >= np.pi

    def holds(self, dec: Array, margin: float = 0.0) -> Array:
        """Which of these declinations lie inside. It is an error if none does."""
        is_inside = (dec >= self.south - margin) & (dec <= self.north + margin)
        if not is_inside.any():
            raise ValueError(
                f"the searched sky has nothing from declination {self.south:g} to {self.north:g}; "
                "keep declination_edges within that sky"
            )
        return is_inside


class ExcludedAmplitudes(NamedTuple):
    """Limits on h0 sqrt(T / S), as "Upper limits" in docs/upper-limits.md defines them."""

    average: float
    circular: float
    worst_case: float
    unvetoed_fraction: float  # the mean over the sources


def excluded_amplitudes(
    engine: Engine,
    band: tuple[float, float],
    region: Region,
    loudest_snr: float,
    noise_variance: float,
    confidence: float,
) -> ExcludedAmplitudes:
    """For sources in this band and region. `noise_variance` is the SNR's without a source."""
    sources = sampled_sources(engine.bank, band, region)
    typical, on_edges = _responses(engine, band, sources)
    threshold = _Threshold(loudest_snr, noise_variance, confidence)

    average = threshold.passed_on_average(typical, sampled_orientations(engine.bank, sources))
    both_senses = sampled_orientations(engine.bank, sources, cos_iota=np.array([-1.0, 1.0]))
    circular = threshold.passed_on_average(typical, both_senses)

    worst_case = math.inf
    if has_result(typical).all() and has_result(on_edges).all():
        linear = full_stokes(0.0, psi_grid(_N_WORST_CASE_ANGLES))[:, None]
        worst_case = max(threshold.passed_by_each(on_edges, linear), average)
    return ExcludedAmplitudes(
        average, circular, worst_case, float(typical.unvetoed_fraction.mean())
    )


@cache
def _sobol_numbers(n_dimensions: int) -> Array:
    """Along (dimension, source). They are seeded, so that a limit is always the same."""
    return scipy.stats.qmc.Sobol(n_dimensions, rng=0).random(_N_DRAWN).T


def sampled_sources(bank: Bank, band: tuple[float, float], region: Region) -> Sources:
    """Up to `_N_SOURCES`, spread over the band and the searched part of the region."""
    uniforms = _sobol_numbers(n_uniforms(bank) + 1)[:-1]
    if region.is_whole_sky:
        return spread_sources(bank, uniforms[:, :_N_SOURCES], band)
    drawn = spread_sources(bank, uniforms, band)
    return drawn.select(np.flatnonzero(region.holds(drawn.template.dec))[:_N_SOURCES])


def sampled_orientations(bank: Bank, sources: Sources, cos_iota: Array = _EVEN_COS_IOTA) -> Array:
    """The Stokes parameters at h0 = 1, along (parameter, source, inclination), with psi spread."""
    for_psi = _sobol_numbers(n_uniforms(bank) + 1)[-1]
    turns = for_psi[: sources.rows.size, None] + golden_sequence(cos_iota.size)
    return full_stokes(cos_iota, np.pi / 2 * turns)


def _responses(
    engine: Engine, band: tuple[float, float], sources: Sources
) -> tuple[Responses, Responses]:
    """The responses of the sources' templates: as they fall, and midway between two columns."""
    bank = engine.bank
    rows, best_frequency = nearest_templates(bank, sources)
    best_column = bank.column_at(best_frequency)
    band_columns = bank.columns_for(*band)
    columns = np.clip(np.rint(best_column), band_columns[0], band_columns[-1])
    templates = bank.templates(rows, columns)

    miss = best_column - columns
    to_edge = np.sign(miss) * np.maximum(0.5 - np.abs(miss), 0) * bank.frequency_step
    on_edges = sources.template.moved(
        frequency=np.clip(sources.template.frequency + to_edge, *band)
    )

    def responses_to(source: Template) -> Responses:
        exact = engine.data.responses(engine.method, engine.psi, source, templates)
        return exact._replace(mean=exact.mean * engine.summation.snr_retained)

    return responses_to(sources.template), responses_to(on_edges)


def has_result(responses: Responses) -> Array:
    """By source, whether the vetoes leave its template a result."""
    return responses.unvetoed_fraction > MIN_UNVETOED_FRACTION


class SNRMoments(NamedTuple):
    """The responses of each source's best filter, along (source, orientation).

    Attributes:
        typical_power: the L of the `saturation` at x = 1, if there is one.
    """

    mean: Array
    variance: Array
    saturation: Saturation | None
    typical_power: Array

    def at(self, x: Values, noise_variance: float = 1.0) -> tuple[Array, Array]:
        """The mean and the standard deviation of the SNR."""
        if self.saturation is None:
            return x * self.mean, np.sqrt(noise_variance + x * self.variance)
        of_mean, of_variance = self.saturation.gains(x * self.typical_power)
        variance = np.maximum(noise_variance + x * self.variance * of_variance, _LEAST_VARIANCE)
        return x * self.mean * of_mean, np.sqrt(variance)


def best_filter(responses: Responses, stokes: Array) -> SNRMoments:
    """`stokes` broadcasts to (Stokes parameter, source, orientation)."""
    _, n_sources, n_stokes = responses.mean.shape
    stokes = np.broadcast_to(stokes, (n_stokes, n_sources, stokes.shape[-1]))
    means = np.einsum("fps,spo->fpo", responses.mean, stokes)
    variances = np.einsum("fps,spo->fpo", responses.variance, stokes)
    powers = np.zeros_like(means)
    if (saturation := responses.saturation) is not None:
        upper = np.einsum("fpst,spo,tpo->fpo", saturation.quadratic, stokes[:3], stokes[:3])
        lower = np.einsum("fps,spo->fpo", saturation.linear, stokes[:3])
        powers = upper / np.maximum(lower, 1e-30)
    best = means.argmax(axis=0)[None]
    mean, variance, power = (np.take_along_axis(x, best, 0)[0] for x in (means, variances, powers))
    return SNRMoments(np.maximum(mean, 1e-30), np.abs(variance), saturation, power)


@dataclass(frozen=True)
class _Threshold:
    """An SNR to pass, with a probability of `confidence`. Its methods give the amplitude needed."""

    snr: float
    noise_variance: float
    confidence: float

    @property
    def _sigmas(self) -> float:
        return scipy.special.ndtri(self.confidence)

    def passed_on_average(self, responses: Responses, stokes: Array) -> float:
        """The probability is the mean over sources and orientations. Vetoed sources never pass."""
        has_snr = has_result(responses)
        if not has_snr.any():
            return math.inf
        moments = best_filter(responses, stokes)
        fraction_that_can_pass = np.mean(moments.mean[has_snr] > 1e-20) * has_snr.mean()
        if fraction_that_can_pass <= self.confidence:
            return math.inf
        return self._solve(moments, lambda chances: chances[has_snr].mean() * has_snr.mean())

    def _solve(self, moments: SNRMoments, overall: Callable[[Array], float]) -> float:
        """The lowest amplitude at which the `overall` chance to pass is the confidence."""

        def surplus_probability(x: float) -> float:
            mean, deviation = moments.at(x, self.noise_variance)
            return overall(scipy.special.ndtr((mean - self.snr) / deviation)) - self.confidence

        enough = (self.snr + self._sigmas + 1e-6) / moments.mean.mean()
        for _ in range(_MOST_DOUBLINGS):
            if surplus_probability(enough) >= 0:
                x = scipy.optimize.brentq(surplus_probability, 0, enough, rtol=_TOLERANCE)
                return math.sqrt(x)
            enough *= 2
        return math.inf

    def passed_by_each(self, responses: Responses, stokes: Array) -> float:
        """Every source and orientation must have that probability by itself.

        With z sigmas, x solves x mean - z deviation = snr, which is a quadratic in the
        deviation = sqrt(noise variance + x variance).
        """
        mean, variance, saturation, _ = moments = best_filter(responses, stokes)
        if saturation is not None:
            return self._solve(moments, np.min)
        half = self._sigmas * variance / mean / 2
        deviation = half + np.sqrt(half**2 + self.noise_variance + self.snr * variance / mean)
        return math.sqrt(np.max((self.snr + self._sigmas * deviation) / mean))
