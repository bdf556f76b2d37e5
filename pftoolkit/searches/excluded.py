"""The amplitudes at which a source's own template would pass a given SNR.

A source of squared amplitude x = h0^2 T / S gives its template an SNR with

    mean = x * (mean response),        variance = (that of the noise) + x * (variance response).

The SNR is taken as normal. It is skewed upwards, so that errs on the safe side. With a transform of
the power, both responses change with x.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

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
    typical = responses_to(engine, band, sources)
    on_edges = responses_to(engine, band, sources, is_on_edge=True)
    threshold = Threshold(loudest_snr, noise_variance, confidence)

    populations = random_and_circular(engine.bank, sources, typical)
    average, circular = (threshold.passed_on_average(each).item() for each in populations)

    worst_case = math.inf
    if has_result(typical).all() and has_result(on_edges).all():
        linear = full_stokes(0.0, psi_grid(_N_WORST_CASE_ANGLES))[:, None]
        worst_case = max(threshold.passed_by_each(on_edges, linear), average)
    return ExcludedAmplitudes(
        average, circular, worst_case, float(typical.unvetoed_fraction.mean())
    )


@cache
def sobol_numbers(n_dimensions: int, count: int = _N_DRAWN) -> Array:
    """Along (dimension, source). They are seeded, so that a limit is always the same."""
    return scipy.stats.qmc.Sobol(n_dimensions, rng=0).random(count).T


def sampled_sources(bank: Bank, band: tuple[float, float], region: Region) -> Sources:
    """Up to `_N_SOURCES`, spread over the band and the searched part of the region."""
    uniforms = sobol_numbers(n_uniforms(bank) + 1)[:-1]
    if region.is_whole_sky:
        return spread_sources(bank, uniforms[:, :_N_SOURCES], band)
    drawn = spread_sources(bank, uniforms, band)
    return drawn.select(np.flatnonzero(region.holds(drawn.template.dec))[:_N_SOURCES])


def sampled_orientations(bank: Bank, sources: Sources, cos_iota: Array = _EVEN_COS_IOTA) -> Array:
    """The Stokes parameters at h0 = 1, along (parameter, source, inclination), with psi spread."""
    for_psi = sobol_numbers(n_uniforms(bank) + 1)[-1]
    turns = for_psi[: sources.rows.size, None] + golden_sequence(cos_iota.shape[-1])
    return full_stokes(cos_iota, np.pi / 2 * turns)


def random_and_circular(
    bank: Bank, sources: Sources, responses: Responses, n_groups: int = 1, n_sharing: int = 1
) -> list["Groups"]:
    """The sources at random orientations, and with either sense of circular polarization.

    Each `n_sharing` consecutive sources divide the inclinations among them.
    """
    shares = _EVEN_COS_IOTA.reshape(-1, n_sharing).T
    random = shares[np.arange(sources.rows.size) % n_sharing]
    return [
        Groups.of(responses, sampled_orientations(bank, sources, cos_iota), n_groups)
        for cos_iota in (random, np.array([-1.0, 1.0]))
    ]


def responses_to(
    engine: Engine,
    band: tuple[float, float],
    sources: Sources,
    is_on_edge: bool = False,
    rough: bool = False,
) -> Responses:
    """Those of the sources' templates. `is_on_edge` moves each source midway between columns."""
    bank = engine.bank
    rows, best_frequency = nearest_templates(bank, sources)
    best_column = bank.column_at(best_frequency)
    band_columns = bank.columns_for(*band)
    columns = np.clip(np.rint(best_column), band_columns[0], band_columns[-1])

    source = sources.template
    if is_on_edge:
        miss = best_column - columns
        to_edge = np.sign(miss) * np.maximum(0.5 - np.abs(miss), 0) * bank.frequency_step
        source = source.moved(frequency=np.clip(source.frequency + to_edge, *band))
    templates = bank.templates(rows, columns)
    exact = engine.data.responses(engine.method, engine.psi, source, templates, rough)
    return exact._replace(mean=exact.mean * engine.summation.snr_retained)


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

    def each(self, change: Callable[[Array], Array]) -> "SNRMoments":
        """With the same `change` to each array."""
        mean, variance, power = map(change, (self.mean, self.variance, self.typical_power))
        return SNRMoments(mean, variance, self.saturation, power)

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


class Groups(NamedTuple):
    """Sources in equal groups that each get a limit. The arrays are along (group, member).

    A member is one source at one orientation.
    """

    moments: SNRMoments
    can_pass: Array  # False if vetoes hide it, or the method does not see it

    @classmethod
    def of(cls, responses: Responses, stokes: Array, n_groups: int = 1) -> "Groups":
        moments = best_filter(responses, stokes)
        can_pass = has_result(responses)[:, None] & (moments.mean > 1e-20)
        by_group = moments.each(lambda values: values.reshape(n_groups, -1))
        return cls(by_group, can_pass.reshape(n_groups, -1))

    @classmethod
    def joined(cls, lists: Sequence["Groups"]) -> "Groups":
        means, variances, saturations, powers = zip(*(each.moments for each in lists), strict=True)
        mean, variance, power = map(np.concatenate, (means, variances, powers))
        can_pass = np.concatenate([each.can_pass for each in lists])
        # Only the gains are still used of a saturation, and all have the same.
        return cls(SNRMoments(mean, variance, saturations[0], power), can_pass)


@dataclass(frozen=True)
class Threshold:
    """An SNR to pass, with a probability of `confidence`. Its methods give the amplitude needed."""

    snr: Values  # one for all groups, or one for each
    noise_variance: float
    confidence: float

    @property
    def _sigmas(self) -> float:
        return scipy.special.ndtri(self.confidence)

    def passed_on_average(self, groups: Groups) -> Array:
        """By group. The probability is the mean over its members."""
        return self._solve(groups, np.mean)

    def _solve(self, groups: Groups, overall: Callable[..., Array]) -> Array:
        """By group, the lowest amplitude at which the `overall` chance is the confidence."""
        from scipy.optimize import elementwise  # at the top, it would slow every import

        snr = np.broadcast_to(self.snr, len(groups.can_pass))

        def surplus_probability(x: Array, numbers: Array) -> Array:
            chosen = numbers.astype(int)
            moments = groups.moments.each(lambda values: values[chosen])
            mean, deviation = moments.at(x[:, None], self.noise_variance)
            chances = scipy.special.ndtr((mean - snr[chosen, None]) / deviation)
            return overall(np.where(groups.can_pass[chosen], chances, 0), axis=1) - self.confidence

        # 1. Double x until it is enough.
        too_low = np.zeros(snr.size)
        enough = (snr + self._sigmas + 1e-6) / groups.moments.mean.mean(axis=1)
        possible = short = np.flatnonzero(overall(groups.can_pass, axis=1) > self.confidence)
        for _ in range(_MOST_DOUBLINGS):
            short = short[surplus_probability(enough[short], short) < 0]
            if not short.size:
                break
            too_low[short] = enough[short]
            enough[short] *= 2

        # 2. Find the root below that.
        x = np.full(snr.size, np.inf)
        if (solvable := np.setdiff1d(possible, short)).size:
            x[solvable] = elementwise.find_root(
                surplus_probability,
                (too_low[solvable], enough[solvable]),
                args=(solvable,),
                tolerances={"xrtol": _TOLERANCE},
            ).x
        return np.sqrt(x)

    def passed_by_each(self, responses: Responses, stokes: Array) -> float:
        """Every source and orientation must have that probability by itself.

        With z sigmas, x solves x mean - z deviation = snr, which is a quadratic in the
        deviation = sqrt(noise variance + x variance).
        """
        groups = Groups.of(responses, stokes)
        mean, variance, saturation, _ = groups.moments
        if saturation is not None:
            return self._solve(groups, np.min).item()
        half = self._sigmas * variance / mean / 2
        deviation = half + np.sqrt(half**2 + self.noise_variance + self.snr * variance / mean)
        return math.sqrt(np.max((self.snr + self._sigmas * deviation) / mean))
