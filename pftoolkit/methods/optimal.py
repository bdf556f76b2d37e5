"""The Neyman-Pearson statistic on single-bin power."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy import float32

from pftoolkit.methods.base import (
    Batch,
    Evaluator,
    Method,
    TrialSetup,
    check_name,
    padded,
    padded_reweighting,
)
from pftoolkit.methods.population import Population, log_mean_exp
from pftoolkit.methods.sums import dot, psi_grid, unit_signals
from pftoolkit.support import checks
from pftoolkit.support.numerics import polynomials
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.jit import inlined, kernel, reduction

# The default amplitude gives the average signal this circular SNR, before bin loss.
_DESIGN_SNR = 5.0
_FACTORS = 8  # of at most 162 each, so that their product fits in float32


class Optimal(Method):
    """The log likelihood ratio of the nearest bins' power, averaged over the population.

        ln < prod_alpha exp(-L_alpha) I0(2 sqrt(L_alpha p_alpha)) >

    L is the signal's power in the bin, and the average runs over cos iota, psi and the
    frequency mismatch with `nodes` quadrature nodes each. The template's psi is not used.
    At `amplitude` no statistic of the same bins detects more. By default that amplitude is
    set at each declination near where half of the signals are found at 1 % false alarm.

    Args:
        amplitude: the h0 sqrt(T/S) at which it is to be the best. By default it is chosen
            for each declination, as above.
        nodes: the numbers of nodes for cos iota, psi and the frequency mismatch, by default
            (8, 8, 6).
        name: the label that the method has in results. The default is "optimal".

    Example:
        >>> pf.Optimal(2.5)
        Optimal(name='optimal', amplitude=2.5, nodes=(8, 8, 6))
    """

    unsearchable = "its likelihood ratio is no weighted sum of power; 'powerflux' comes close"

    def __init__(
        self,
        amplitude: float | None = None,
        nodes: tuple[int, int, int] = (8, 8, 6),
        name: str = "optimal",
    ) -> None:
        if amplitude is not None:
            amplitude = checks.scalar(
                "amplitude", checks.positive("amplitude", amplitude), checks.amplitude
            )
        if np.shape(nodes) != (3,):
            raise ValueError(f"nodes must be counts for (cos iota, psi, frequency), got {nodes!r}")
        self.amplitude = amplitude
        self.nodes = tuple(checks.count("nodes", n, maximum=1000) for n in nodes)
        checks.count("the product of nodes", math.prod(self.nodes), maximum=10**7)
        self.name = check_name(name)
        self.cost = float(np.prod(self.nodes))

    def settings(self) -> Mapping[str, object]:
        return {"amplitude": self.amplitude, "nodes": self.nodes}

    def prepare(self, setup: TrialSetup) -> Evaluator:
        """Bind the signals to average over, scaled to the design amplitude, to the kernel."""
        signals, shares = _orientation_nodes(setup.population, *self.nodes[:2])
        offsets, offset_shares = setup.population.offset_nodes(self.nodes[2])
        mean_snr = (
            shares @ signals @ setup.patterns.normal[0] / np.sqrt(setup.patterns.normal[0, 0])
        )
        signals *= _DESIGN_SNR / mean_snr if self.amplitude is None else self.amplitude**2
        nodes = (
            signals.T.astype(float32, order="C"),
            offsets.astype(float32),
            np.outer(offset_shares, shares),
        )
        largest = reduce(np.maximum, (dot(signal, setup.patterns.response) for signal in signals))
        by_sft: Any = (
            padded(setup.bin_phase),
            padded(setup.patterns.response),
            padded(np.asarray(largest)),
            setup.leakage,
        )
        return partial(_evaluate, partial(_statistic, *nodes, *by_sft))


def _evaluate(bound: Any, batch: Batch) -> Array:
    return batch.map_power(partial(bound, padded_reweighting(batch)))


def _orientation_nodes(population: Population, n_cos: int, n_psi: int) -> tuple[Array, Array]:
    """Stokes parameters at h0 = 1, of shape (node, 3), and the nodes' shares of the population."""

    def thinned(values: Array, n_nodes: int) -> tuple[Array, Array]:
        """The supplied values, or the means of `n_nodes` equal groups of them."""
        distinct, counts = np.unique(values, return_counts=True)
        if distinct.size <= n_nodes:
            return distinct, counts / values.size
        groups = np.array_split(np.sort(values), n_nodes)
        return np.array([g.mean() for g in groups]), np.array(
            [g.size / values.size for g in groups]
        )

    if population.cos_iota is None:
        nodes, weights = np.polynomial.legendre.leggauss(n_cos)
        cos_iota = (nodes + 1) / 2  # power is even in cos iota
        cos_shares = weights / 2
    else:
        cos_iota, cos_shares = thinned(np.abs(population.cos_iota.values), n_cos)
    angles = psi_grid(n_psi) if population.psi is None else population.psi.values
    psi, psi_shares = thinned(angles, n_psi)
    return np.ascontiguousarray(unit_signals(cos_iota, psi).T), np.outer(
        cos_shares, psi_shares
    ).ravel()


@kernel
def _statistic(
    signals: Array,
    offsets: Array,
    shares: Array,
    bin_phase: Array,
    response: Array,
    largest: Array,
    leakage: Any,
    reweighting: Array,
    power: Array,
    template_psi: Array,
    template_offsets: Array,
) -> Array:
    """The lanes run along the `signals`, of shape (3, node)."""
    n_sfts = bin_phase.size
    statistics = np.empty(len(power))
    ratios = np.empty(shares.shape, dtype=float32)
    kept = np.empty(n_sfts, dtype=float32)
    terms = np.empty((3, n_sfts), dtype=float32)
    for trial in range(statistics.size):
        factor = reweighting[min(trial, len(reweighting) - 1)]
        for j in range(offsets.size):
            template = template_offsets[trial]
            offset = offsets[j]
            for sft in range(n_sfts):
                miss = polynomials.off_centre(bin_phase[sft] + template) + offset
                kept[sft] = polynomials.even(leakage, miss) ** 2 * factor[sft]
            totals = _expected_sums(kept, response)
            for k in range(signals.shape[1]):
                ratios[j, k] = -dot(signals[:, k], totals)
            # L p is the dot product of a signal with a column of `terms`.
            n_small = 0
            for sft in range(n_sfts):
                scale = kept[sft] * power[trial, sft]
                term = scale * response[0, sft], scale * response[1, sft], scale * response[2, sft]
                if scale * largest[sft] > polynomials.BESSEL_REACH:
                    _add_large(term, signals, ratios[j])
                else:
                    terms[0, n_small], terms[1, n_small], terms[2, n_small] = term
                    n_small += 1
            terms[:, n_small:] = 0
            for first in range(0, n_small, _FACTORS):
                _add_small(terms, np.uint64(first), signals, ratios[j])
        statistics[trial] = log_mean_exp(ratios, shares)
    return statistics


@reduction
def _expected_sums(kept: Array, response: Array) -> Any:
    i = q = u = float32(0)
    for sft in range(kept.size):
        i += kept[sft] * response[0, sft]
        q += kept[sft] * response[1, sft]
        u += kept[sft] * response[2, sft]
    return i, q, u


@inlined
def _add_large(term: Any, signals: Array, ratios: Array) -> None:
    for k in range(np.uint64(ratios.size)):
        x = term[0] * signals[0, k] + term[1] * signals[1, k] + term[2] * signals[2, k]
        ratios[k] += polynomials.log_bessel(abs(x))


@inlined
def _add_small(terms: Array, first: Any, signals: Array, ratios: Array) -> None:
    """Where I0 is a short polynomial, several SFTs can share one logarithm."""
    for k in range(np.uint64(ratios.size)):
        i = signals[0, k]
        q = signals[1, k]
        u = signals[2, k]
        product = float32(1)
        for j in range(np.uint64(_FACTORS)):
            sft = first + j
            product *= polynomials.bessel(i * terms[0, sft] + q * terms[1, sft] + u * terms[2, sft])
        ratios[k] -= polynomials.minus_log(product, 0)
