"""Turning SFTs back into time series.

An inverse FFT of the bins around a track gives a short complex series for each SFT, its baseband.
`stretch_power.py` lays those end to end.
"""

from typing import NamedTuple

import numpy as np
import scipy
from numpy import float32

from pftoolkit.searches.engine.coherent.demodulation import first_columns
from pftoolkit.support.numerics import fft
from pftoolkit.support.numerics.arrays import Array, aligned
from pftoolkit.support.numerics.formulas import formula
from pftoolkit.support.numerics.jit import lean_kernel
from pftoolkit.support.numerics.lanes import (
    LANES,
    Complex,
    as_type,
    lanes_from,
    prefetch,
    transposed,
    unsigned,
    whole_lanes,
)
from pftoolkit.support.numerics.polynomials import phasor

# A lag below this fraction of a sample is rounding.
_NEGLIGIBLE_LAG = 1e-6


class Basebands(NamedTuple):
    """A time series for each of some SFTs, made from the n bins X around a track:

        values[m] = sum_k X[k] exp(2 pi i k (m + lag) / n) / n.

    Attributes:
        values: along (SFT, real and imaginary, sample). Zeros fill the last of the vector lanes.
        n_samples: n.
        first_bin: the lowest bin that went into each series. Its frequency is shifted to zero.
        lag: sample m lies at (m + lag) / n of the SFT's length.
    """

    values: Array
    n_samples: int
    first_bin: Array
    lag: Array

    @classmethod
    def around(
        cls, bins: Array, origin: int, sfts: Array, track: Array, n_samples: int, lag: Array
    ) -> "Basebands":
        """From `n_samples` bins about `track`, in these rows of `bins`. Column 0 is at `origin`."""
        first_column = first_columns(bins, origin, track, n_samples)
        starts = sfts * bins.shape[1] + first_column
        values = aligned((whole_lanes(sfts.size), 2, whole_lanes(n_samples)))
        if plan := fft.plan(n_samples):
            # The SFTs are transformed side by side, and the first ones fill the spare lanes.
            in_lanes = np.arange(len(values)) % sfts.size
            cycles_per_bin = (lag[in_lanes] / n_samples).astype(float32)
            has_lag = np.abs(lag).max() > _NEGLIGIBLE_LAG
            work = aligned((2, LANES * values.shape[2] + LANES))
            pairs = bins.view(float32).reshape(-1)
            _inverse_ffts(pairs, 2 * starts[in_lanes], cycles_per_bin, has_lag, plan, work, values)
        else:
            k = np.arange(n_samples)
            turns = np.exp(2j * np.pi * np.outer(lag, k / n_samples))
            series = scipy.fft.ifft(bins.reshape(-1)[starts[:, None] + k] * turns)
            values[:] = 0
            values[: sfts.size, 0, :n_samples] = series.real
            values[: sfts.size, 1, :n_samples] = series.imag
        return cls(values[: sfts.size], n_samples, first_column + origin, lag)


@lean_kernel
def _inverse_ffts(
    pairs: Array,
    starts: Array,
    cycles_per_bin: Array,
    has_lag: bool,
    plan: fft.Plan,
    work: Array,
    values: Array,
) -> None:
    """The formula of `Basebands`, as the conjugate of a forward FFT of the conjugate bins.

    `pairs` holds the bins' real and imaginary parts in turn, and each SFT's begin at its `starts`.
    """
    n_samples = plan.places.size
    for first_sft in range(0, starts.size, LANES):
        for k in range(0, n_samples, LANES // 2):
            _gather(pairs, starts, first_sft, k, n_samples, work)
        if has_lag:
            for k in range(n_samples):
                _delay(work, k, cycles_per_bin, first_sft)
        fft.side_by_side(work, plan)
        for m in range(0, n_samples, LANES):
            _scatter(work, plan.places, m, first_sft, values)


@formula
def _gather(
    pairs: Array, starts: Array, first_sft: int, first_k: int, n_samples: int, work: Array
) -> None:
    """Conjugate a few bins of `LANES` SFTs, and put the SFTs along the lanes of `work`."""
    first_sft, first_k, n_samples = map(unsigned, (first_sft, first_k, n_samples))
    last_sft = unsigned(starts.shape[0] - 1)
    rows = []
    for sft in range(LANES):
        start = unsigned(starts[first_sft + sft])
        following = unsigned(starts[np.minimum(first_sft + LANES + sft, last_sft)])
        prefetch(pairs, following + 2 * first_k)
        rows.append(pairs[lanes_from(start + 2 * first_k, start + 2 * n_samples)])
    parts = transposed(rows)
    for i in range(LANES // 2):
        fft.set_sample(work, first_k + i, Complex(parts[2 * i], -parts[2 * i + 1]))


@formula
def _delay(work: Array, k: int, cycles_per_bin: Array, first_sft: int) -> None:
    """Turn bin k, so that each SFT's samples come its `lag` late."""
    cycles = -cycles_per_bin[lanes_from(first_sft)] * as_type(k, float32)
    fft.set_sample(work, k, fft.sample(work, k) * phasor(cycles))


@formula
def _scatter(work: Array, places: Array, first_m: int, first_sft: int, values: Array) -> None:
    """Undo what `_gather` did for `LANES` samples, and divide them by n."""
    first_m, first_sft, n_samples = map(unsigned, (first_m, first_sft, places.shape[0]))
    samples = [
        fft.sample(work, places[np.minimum(first_m + i, n_samples - 1)]) for i in range(LANES)
    ]
    is_sample = np.arange(LANES, dtype=np.uint64) + first_m < n_samples
    scale = np.where(is_sample, 1 / as_type(n_samples, float32), 0)
    real = transposed([sample.real for sample in samples])
    imaginary = transposed([sample.imag for sample in samples])
    for sft in range(LANES):
        values[first_sft + sft, 0, lanes_from(first_m)] = scale * real[sft]
        values[first_sft + sft, 1, lanes_from(first_m)] = -scale * imaginary[sft]
