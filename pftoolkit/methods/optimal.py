"""The Neyman-Pearson statistic on single-bin power."""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy import float32

from pftoolkit import checks
from pftoolkit.methods.base import Evaluator, Method, Scene, check_name, on_power, padded
from pftoolkit.methods.sums import psi_grid, unit_signals
from pftoolkit.numerics import polynomials
from pftoolkit.numerics.averages import log_mean_exp
from pftoolkit.numerics.jit import Array, kernel, reduction
from pftoolkit.sft.source import Population

# The default amplitude gives the average signal this circular SNR, before bin loss.
_DESIGN_SNR = 5.0


class Optimal(Method):
    """The log likelihood ratio of the nearest bins' power, averaged over the injected population.

        ln < prod_alpha exp(-L_alpha) I0(2 sqrt(L_alpha p_alpha)) >

    L is the signal's power in the bin, and the average runs over cos iota, psi and the frequency
    mismatch with `nodes` quadrature nodes each. The template's psi is not used. At `amplitude`
    no statistic of the same bins detects more. By default that amplitude is set at each
    declination near where half of the signals are found at 1 % false alarm.
    """

    def __init__(
        self,
        amplitude: float | None = None,
        nodes: tuple[int, int, int] = (8, 8, 6),
        name: str = "optimal",
    ) -> None:
        if amplitude is not None:
            amplitude = checks.scalar("amplitude", amplitude, checks.positive)
        if np.shape(nodes) != (3,):
            raise ValueError(f"nodes must be counts for (cos iota, psi, frequency), got {nodes!r}")
        self.amplitude = amplitude
        self.nodes = tuple(checks.count("nodes", n, maximum=1000) for n in nodes)
        checks.count("the product of nodes", math.prod(self.nodes), maximum=10**7)
        self.name = check_name(name)
        self.cost = float(np.prod(self.nodes))

    def prepare(self, scene: Scene) -> Evaluator:
        signals, shares = _orientation_nodes(scene.population, *self.nodes[:2])
        offsets, offset_shares = scene.population.offset_nodes(self.nodes[2])
        mean_snr = shares @ signals @ scene.design.normal[0] / np.sqrt(scene.design.normal[0, 0])
        signals *= _DESIGN_SNR / mean_snr if self.amplitude is None else self.amplitude**2
        nodes = signals.astype(float32), offsets.astype(float32), np.outer(offset_shares, shares)
        model = padded(scene.bin_phase), padded(scene.design.response), scene.sinc
        return partial(on_power, partial(_statistic, *nodes, *model))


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
        cos_iota, cos_shares = (nodes + 1) / 2, weights / 2  # power is even in cos iota
    else:
        cos_iota, cos_shares = thinned(np.abs(population.cos_iota), n_cos)
    psi, psi_shares = thinned(psi_grid(n_psi) if population.psi is None else population.psi, n_psi)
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
    sinc: Any,
    power: Array,
    template_psi: Array,
    template_offsets: Array,
) -> Array:
    statistics, ratios = np.empty(power.shape[0]), np.empty(shares.shape)
    kept = np.empty(bin_phase.size, dtype=float32)
    for trial in range(statistics.size):
        for j in range(offsets.size):
            template, offset = template_offsets[trial], offsets[j]
            for sft in range(kept.size):
                miss = polynomials.off_centre(bin_phase[sft] + template) + offset
                kept[sft] = polynomials.sinc(sinc, miss) ** 2
            for k in range(signals.shape[0]):
                ratios[j, k] = _log_ratio(power[trial], kept, signals[k], response)
        statistics[trial] = log_mean_exp(ratios, shares)
    return statistics


@reduction
def _log_ratio(power: Array, kept: Array, signal: Array, response: Array) -> Any:
    i, q, u = signal[0], signal[1], signal[2]
    total = float32(0)
    for sft in range(power.size):
        expected = kept[sft] * abs(
            i * response[0, sft] + q * response[1, sft] + u * response[2, sft]
        )
        total += polynomials.log_bessel(expected * power[sft]) - expected
    return total
