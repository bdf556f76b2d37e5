"""Circular PowerFlux on bins recombined with the Dirichlet kernel."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy
from numpy import float32

from pftoolkit.data.sft.windows import Window
from pftoolkit.methods.base import (
    Batch,
    Evaluator,
    Filters,
    Method,
    TrialSetup,
    check_bin_count,
    check_name,
    padded,
)
from pftoolkit.methods.population import log_mean_exp
from pftoolkit.methods.sums import Patterns, dot, psi_grid, unit_signals
from pftoolkit.support import checks
from pftoolkit.support.numerics import polynomials
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.jit import inlined, kernel, reduction

DEFAULT_BINS = 11
# The filters are tuned to the signals that decide sensitivity: nearly edge-on, and at threshold.
_DESIGN_SNR = 3.0
_DESIGN_COS_IOTA = 0.3
# The polarization angles that are tried. They leave a mismatch of at most pi/24.
_N_ANGLES = 6


class Matched(Method):
    """Recover the power that leaks out of the nearest bin, by adding bins before squaring.

    For a trial frequency x (in bins) each SFT gives

        p = |sum_k (-1)^k sinc(x - k) X_k|^2 / sum_k sinc(x - k)^2

    over the `n_bins` around the template. PowerFlux SNRs of that power, at `n_offsets`
    frequencies across the mismatch and six polarization angles, are merged as ln < exp(3
    SNR) >. Nothing about the injection is used, not even the template's psi.

    Args:
        n_bins: the number of bins that are recombined, by default 11. It must be odd, and
            at most 101.
        n_offsets: the number of frequencies that are tried in a simulation, by default 5.
        name: the label that the method has in results. The default is "matched".

    Example:
        >>> pf.Matched(n_bins=7)
        Matched(name='matched', n_bins=7, n_offsets=5)
    """

    data_kind = "recombined_power"

    def __init__(
        self, n_bins: int = DEFAULT_BINS, n_offsets: int = 5, name: str = "matched"
    ) -> None:
        self.n_bins = check_bin_count(n_bins)
        self.n_offsets = checks.count("n_offsets", n_offsets, maximum=1000)
        self.name = check_name(name)
        self.cost = self.n_bins * (1 + self.n_offsets / 5)

    @property
    def bins_read(self) -> int:  # type: ignore[override]
        return self.n_bins

    def settings(self) -> Mapping[str, object]:
        return {"n_bins": self.n_bins, "n_offsets": self.n_offsets}

    def data_settings(self) -> dict[str, float]:
        return {"n_bins": self.n_bins}

    def check_search(self, window: Window, t_sft: float = 0) -> None:
        if not window.is_flat:
            raise ValueError(
                f"{self.name!r} assumes a rectangular or barely tapered window, but the SFTs have "
                f"{window}; use 'circular'"
            )

    def filters(self, patterns: Patterns, psi: Array) -> Filters:
        return Filters.of(patterns.intensity_response[None])

    def prepare(self, setup: TrialSetup) -> Evaluator:
        """Bind the offsets and the series for the norm to the kernel."""
        self.check_search(setup.window)
        offsets, shares = setup.population.offset_nodes(self.n_offsets)
        by_sft: Any = (
            padded(setup.bin_phase),
            offsets.astype(float32),
        )
        reach = 0.5 + setup.population.frequency_mismatch
        series: Any = (
            (0,) * (self.n_bins // 2 + 1),
            polynomials.even_series(partial(_norm, self.n_bins), reach),
        )
        by_filter: Any = [np.outer(shares, np.full(_N_ANGLES, 1 / _N_ANGLES))]
        return partial(self._evaluate, partial(_statistic, *by_sft, *series, *by_filter))

    def _evaluate(self, bound: Any, batch: Batch) -> Array:
        """The weights and the filters have a row for each trial, or one for all."""
        response = batch.patterns.response
        by_trial = padded(response.reshape(3, -1, response.shape[-1]).swapaxes(0, 1))
        signals = unit_signals(np.array([_DESIGN_COS_IOTA]), psi_grid(_N_ANGLES))
        normal = batch.patterns.normal.reshape(3, 3, -1)
        deviations = np.sqrt(np.einsum("if,ijt,jf->tf", signals, normal, signals))
        filters = np.ascontiguousarray(_DESIGN_SNR * signals / deviations[:, None])
        return batch.map_bins(partial(bound, by_trial, filters), self.n_bins)


def recombined_power(bins: Array, offset: float, n_bins: int = DEFAULT_BINS) -> Array:
    """`Matched`'s p at `offset` bins above each of the complex `bins` along the last axis."""
    k = np.arange(n_bins) - n_bins // 2 + round(offset)
    weights = polynomials.relative_leakage(offset, k)
    weights /= np.linalg.norm(weights)
    weights = np.pad(weights, (2 * round(offset), 0))  # centres them on the nearer bin
    combined = scipy.ndimage.correlate1d(bins, weights, mode="constant")
    return combined.real**2 + combined.imag**2


def held_power(n_bins: int) -> float:
    """The share of a tone's power that lies in its `n_bins` nearest bins, on average."""
    k = np.arange(n_bins) - n_bins // 2
    return float(np.mean(np.sum(np.sinc(np.linspace(-0.5, 0.5, 33)[:, None] - k) ** 2, axis=1)))


def _norm(n_bins: int, x: Array) -> Array:
    """sum_k 1 / (x - k)^2, times the square of the denominator x prod_k (x^2 / k^2 - 1)."""
    k = np.arange(n_bins) - n_bins // 2
    denominator = x * np.prod((x[:, None] / k[k > 0]) ** 2 - 1, axis=1)
    return denominator**2 * np.sum((x[:, None] - k) ** -2.0, axis=1)


@kernel
def _statistic(
    bin_phase: Array,
    offsets: Array,
    pairs: Any,
    norm: Any,
    shares: Array,
    response: Array,
    filters: Array,
    bins: Array,
    template_psi: Array,
    template_offsets: Array,
) -> Array:
    """For each trial, ln < exp(SNR) > over the offsets and `filters`, which hold the design SNR."""
    statistics = np.empty(len(bins))
    logs = np.empty(shares.shape)
    for trial in range(len(bins)):
        own = bins[trial]
        template = template_offsets[trial]
        row = min(trial, len(filters) - 1)
        _fold(own)
        for j in range(offsets.size):
            y = _excess_sums(own, pairs, norm, bin_phase, template, offsets[j], response[row])
            for angle in range(filters.shape[2]):
                logs[j, angle] = dot(filters[row, :, angle], y)
        statistics[trial] = log_mean_exp(logs, shares)
    return statistics


@inlined
def _fold(bins: Array) -> None:
    """Replace X_k and X_-k by s and d, for which the two add (x s + d) / (x^2 / k^2 - 1)."""
    middle = bins.shape[1] // 2
    for part in range(2):
        for k in range(1, middle + 1):
            above = bins[part, middle + k]
            below = bins[part, middle - k]
            inverse = float32(1 / k)
            for sft in range(np.uint64(above.size)):
                total = above[sft] + below[sft]
                difference = above[sft] - below[sft]
                above[sft] = total * (inverse * inverse)
                below[sft] = difference * inverse


@reduction
def _excess_sums(
    folded: Array, pairs: Any, norm: Any, phase: Array, template: Any, offset: Any, response: Array
) -> Any:
    """The sums of r (p - 1). The bins are brought to one denominator, which `norm` holds too.

    `pairs` is a tuple of one more item than there are pairs, so that their loop is unrolled.
    """
    y0 = y1 = y2 = float32(0)
    middle = len(pairs) - 1
    for sft in range(np.uint64(phase.size)):
        x = polynomials.off_centre(phase[sft] + template) + offset
        real = folded[0, middle, sft]
        imaginary = folded[1, middle, sft]
        common = x
        for k in range(1, len(pairs)):
            factor = x * x * float32(1 / (k * k)) - float32(1)
            s = middle + k
            d = middle - k
            real = real * factor + common * (x * folded[0, s, sft] + folded[0, d, sft])
            imaginary = imaginary * factor + common * (x * folded[1, s, sft] + folded[1, d, sft])
            common *= factor
        excess = (real * real + imaginary * imaginary) / polynomials.even(norm, x) - float32(1)
        y0 += response[0, sft] * excess
        y1 += response[1, sft] * excess
        y2 += response[2, sft] * excess
    return y0, y1, y2
