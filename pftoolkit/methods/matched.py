"""Circular PowerFlux on bins recombined with the Dirichlet kernel."""

from functools import partial
from typing import Any

import numpy as np
from numpy import float32
from scipy import ndimage

from pftoolkit import checks
from pftoolkit.methods.base import Evaluator, Method, Scene, check_name, on_bins, padded
from pftoolkit.methods.sums import dot, psi_grid, unit_signals
from pftoolkit.numerics import polynomials
from pftoolkit.numerics.averages import log_mean_exp
from pftoolkit.numerics.jit import Array, inlined, kernel, reduction

DEFAULT_BINS = 11
# The filters are tuned to the signals that decide sensitivity: nearly edge-on, and at threshold.
_DESIGN_SNR, _DESIGN_COS_IOTA, _N_ANGLES = 3.0, 0.3, 6


class Matched(Method):
    """Recover the power that leaks out of the nearest bin, by adding bins before squaring.

    For a trial frequency x (in bins) each SFT gives

        p = |sum_k (-1)^k sinc(x - k) X_k|^2 / sum_k sinc(x - k)^2

    over the `n_bins` around the template. PowerFlux SNRs of that power, at `n_offsets`
    frequencies across the mismatch and six polarization angles, are merged as ln < exp(3 SNR) >.
    Nothing about the injection is used, not even the template's psi.
    """

    def __init__(
        self, n_bins: int = DEFAULT_BINS, n_offsets: int = 5, name: str = "matched"
    ) -> None:
        self.n_bins = checks.count("n_bins", n_bins)
        if self.n_bins % 2 == 0 or self.n_bins > 101:
            raise ValueError(f"n_bins must be odd and at most 101, got {n_bins}")
        self.n_offsets = checks.count("n_offsets", n_offsets, maximum=1000)
        self.name = check_name(name)
        self.cost = self.n_bins * (1 + self.n_offsets / 5)

    def prepare(self, scene: Scene) -> Evaluator:
        offsets, shares = scene.population.offset_nodes(self.n_offsets)
        signals = unit_signals(np.array([_DESIGN_COS_IOTA]), psi_grid(_N_ANGLES))
        filters = signals / np.sqrt(dot(signals, scene.design.normal @ signals))
        model = padded(scene.bin_phase), offsets.astype(float32), padded(scene.design.response)
        hypotheses = _DESIGN_SNR * filters, np.outer(shares, np.full(_N_ANGLES, 1 / _N_ANGLES))
        return partial(on_bins, self.n_bins, partial(_statistic, *model, *hypotheses))


def recombined_power(bins: Array, offset: float) -> Array:
    """`Matched`'s p at `offset` bins above each of the complex `bins` along the last axis."""
    k = np.arange(DEFAULT_BINS) - DEFAULT_BINS // 2 + round(offset)
    weights = polynomials.relative_leakage(offset, k)
    weights /= np.linalg.norm(weights)
    combined = ndimage.correlate1d(bins, weights, mode="constant", origin=-round(offset))
    return combined.real**2 + combined.imag**2


@kernel
def _statistic(
    bin_phase: Array,
    offsets: Array,
    response: Array,
    filters: Array,
    shares: Array,
    bins: Array,
    template_psi: Array,
    template_offsets: Array,
) -> Array:
    n_trials, _, n_bins, n_sfts = bins.shape
    statistics, logs = np.empty(n_trials), np.empty(shares.shape)
    position, norm = np.empty(n_sfts, dtype=float32), np.empty(n_sfts, dtype=float32)
    real, imaginary = np.empty_like(norm), np.empty_like(norm)
    for trial in range(n_trials):
        for j in range(offsets.size):
            template, offset = template_offsets[trial], offsets[j]
            for sft in range(n_sfts):
                position[sft] = polynomials.off_centre(bin_phase[sft] + template) + offset
                real[sft] = imaginary[sft] = norm[sft] = 0
            for k in range(n_bins):
                centre = float32(k - n_bins // 2)
                _add_bin(
                    bins[trial, 0, k], bins[trial, 1, k], centre, position, real, imaginary, norm
                )
            y = _weighted_excess(real, imaginary, norm, response)
            for angle in range(filters.shape[1]):
                logs[j, angle] = dot(filters[:, angle], y)
        statistics[trial] = log_mean_exp(logs, shares)
    return statistics


@inlined
def _add_bin(
    bin_real: Array,
    bin_imaginary: Array,
    centre: Any,
    position: Array,
    real: Array,
    imaginary: Array,
    norm: Array,
) -> None:
    for sft in range(position.size):
        weight = polynomials.relative_leakage(position[sft], centre)
        real[sft] += weight * bin_real[sft]
        imaginary[sft] += weight * bin_imaginary[sft]
        norm[sft] += weight * weight


@reduction
def _weighted_excess(real: Array, imaginary: Array, norm: Array, response: Array) -> Any:
    y0 = y1 = y2 = float32(0)
    for sft in range(real.size):
        excess = (real[sft] ** 2 + imaginary[sft] ** 2) / norm[sft] - float32(1)
        y0 += response[0, sft] * excess
        y1 += response[1, sft] * excess
        y2 += response[2, sft] * excess
    return y0, y1, y2
