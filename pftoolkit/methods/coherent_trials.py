"""`Coherent` in a Monte Carlo, where each trial has a few bins around its template in each SFT.

The signal's frequency is known only to within the mismatch, which spans many of a stretch's bins.
So the statistic is the largest over a bank of frequency offsets d, in SFT bins. At each,

    z = sum_k (-1)^k sinc(x - k) X_k / norm,     with x the track plus d, as in `Matched`,
    (Fa, Fb) = sum over a stretch's SFTs of (a, b) z exp(-2 pi i d t) / sqrt(relative noise),

where t is the SFT's time from the middle of its stretch, in SFT lengths.
"""

from collections.abc import Collection
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import float32, uint64

from pftoolkit import checks
from pftoolkit.methods import stokes
from pftoolkit.methods.base import Batch, TrialSetup
from pftoolkit.methods.coherent_offsets import Offsets
from pftoolkit.methods.matched import DEFAULT_BINS, held_power
from pftoolkit.numerics import polynomials
from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.jit import kernel
from pftoolkit.observation.stretches import Stretches

# The offsets around the loudest at which the four sums are taken. Three find the peak. The fit of
# the inclination needs more, since each inclination peaks at another frequency.
_NODES_FOR_PEAK = 3
_NODES_FOR_ORIENTATION = 7
# The memory that building the bank takes, for each SFT and offset.
_BYTES_PER_PHASE = 40


class _Layout(NamedTuple):
    """What the kernels know of the SFTs. They take it unpacked, which is quicker to call."""

    bin_phase: Array  # the nominal track less the bin nearest to it
    order: Array  # as in `Stretches`
    bounds: Array  # as in `Stretches`
    gains: Array  # (a, b) / sqrt(relative noise), along (a and b, SFT)


class FrequencyBank:
    """The work that all trials share, and the functions that evaluate a batch of them."""

    def __init__(self, setup: TrialSetup, stretches: Stretches) -> None:
        """Lay out the bank for these stretches, and tabulate what does not depend on the data."""
        # 1. Lay the offsets over the mismatch, in groups that each share one z.
        self._offsets, self._step, self._group_bounds, self._times = Offsets.of(setup, stretches)

        # 2. Tabulate exp(-2 pi i d t), along (real and imaginary, SFT, offset).
        n_bytes = _BYTES_PER_PHASE * self._times.size * self._offsets.size
        checks.fits_in_memory("a coherent bank", n_bytes, "shorten its length")
        angles = -2 * np.pi * np.outer(self._times, self._offsets)
        self._phasors = np.array([np.cos(angles), np.sin(angles)], float32)

        # 3. Find the moments in noise from each stretch's covariance M, and set up the fit.
        gains = stokes.gains(setup.patterns)
        covariance = stokes.outer_sums(gains, gains, stretches)
        self._noise_mean = np.einsum("sii", covariance).sum()
        self._noise_deviation = np.linalg.norm(covariance.ravel())
        signal = covariance * np.sqrt(held_power(DEFAULT_BINS) / 2)
        self._fit = stokes.StokesFit(signal, covariance)
        self._layout = _Layout(
            setup.bin_phase, stretches.order, stretches.bounds, gains.astype(float32)
        )

    def statistic(self, batch: Batch) -> Array:
        snr, _ = self._evaluate(batch, n_nodes=0)
        return snr

    def estimates(self, batch: Batch, wanted: Collection[str]) -> dict[str, Array]:
        """The statistic, and the fit's outputs if any of those are `wanted`."""
        if set(wanted) <= {"statistic"}:
            return {"statistic": self.statistic(batch)}
        fits_orientation = "h0" in wanted
        if self._offsets.size == 1:
            n_nodes = 1
        else:
            n_nodes = _NODES_FOR_ORIENTATION if fits_orientation else _NODES_FOR_PEAK
        snr, sums = self._evaluate(batch, n_nodes)
        by_sum = sums.reshape(n_nodes, len(stokes.PAULI), -1).swapaxes(0, 1)
        return {"statistic": snr, **self._fit(by_sum, oriented=fits_orientation)}

    def _evaluate(self, batch: Batch, n_nodes: int) -> tuple[Array, Array]:
        """The SNR by trial, and the four sums at each node along (node and sum, trial)."""
        results = batch.map_phased_bins(partial(self._evaluate_block, n_nodes), DEFAULT_BINS).T
        return results[0], results[1:]

    def _evaluate_block(
        self, n_nodes: int, bins: Array, template_psi: Array, template_offsets: Array
    ) -> Array:
        """A row for each trial: its SNR, and then the four sums at offsets around the loudest."""
        power = _bank_power(
            bins, template_offsets, self._offsets, self._group_bounds, self._phasors, *self._layout
        )
        snr = (power.max(axis=1) - self._noise_mean) / self._noise_deviation
        loudest = self._offsets[power.argmax(axis=1)]

        sums = []
        for node in np.arange(n_nodes) - n_nodes // 2:
            offsets = loudest + node * self._step
            by_stretch = _stretch_sums(bins, template_offsets, offsets, self._times, *self._layout)
            sums.append(stokes.four_sums(by_stretch))
        return np.vstack([snr, *sums]).T


@kernel
def _recombine(
    bins: Array, bin_phase: Array, template_offset: float, offset: float, work: Array
) -> None:
    """Write each SFT's z at `offset` into the first two rows of `work`, as real and imaginary.

    `bins` is along (real and imaginary, bin, SFT). The other two rows of `work` are scratch.
    """
    n_sfts = uint64(bin_phase.size)
    real = work[0]
    imaginary = work[1]
    squared_norm = work[2]
    x = work[3]  # in bins from the middle one
    for i in range(n_sfts):
        real[i] = 0
        imaginary[i] = 0
        squared_norm[i] = 0
        x[i] = polynomials.off_centre(float32(bin_phase[i]) + float32(template_offset)) + offset

    # All bins share the factor sin(pi x) / pi of their weights. The norm removes its size.
    for index in range(bins.shape[1]):
        k = float32(index - bins.shape[1] // 2)
        for i in range(n_sfts):
            weight = polynomials.relative_leakage(x[i], k)
            real[i] += weight * bins[0, index, i]
            imaginary[i] += weight * bins[1, index, i]
            squared_norm[i] += weight * weight

    # Its sign still matters to a coherent sum.
    for i in range(n_sfts):
        sign = float32(1 - 2 * (int(np.floor(x[i])) & 1))
        scale = sign / np.sqrt(squared_norm[i])
        real[i] *= scale
        imaginary[i] *= scale


@kernel
def _bank_power(
    bins: Array,
    template_offsets: Array,
    offsets: Array,
    group_bounds: Array,
    phasors: Array,
    bin_phase: Array,
    order: Array,
    bounds: Array,
    gains: Array,
) -> Array:
    """|Fa|^2 + |Fb|^2 summed over the stretches, along (trial, offset).

    The vector lanes run along the offsets of a group.
    """
    power = np.zeros((len(bins), offsets.size))
    z = np.empty((4, bin_phase.size), float32)
    sums = np.empty((4, offsets.size), float32)
    a_real = sums[0]
    a_imaginary = sums[1]
    b_real = sums[2]
    b_imaginary = sums[3]

    for trial in range(len(bins)):
        for group in range(group_bounds.size - 1):
            first = uint64(group_bounds[group])
            stop = uint64(group_bounds[group + 1])
            middle = (offsets[first] + offsets[stop - uint64(1)]) / 2
            _recombine(bins[trial], bin_phase, template_offsets[trial], middle, z)

            for stretch in range(bounds.size - 1):
                for j in range(first, stop):
                    a_real[j] = a_imaginary[j] = b_real[j] = b_imaginary[j] = 0
                for place in range(bounds[stretch], bounds[stretch + 1]):
                    sft = order[place]
                    z_real = z[0, sft]
                    z_imaginary = z[1, sft]
                    a = gains[0, sft]
                    b = gains[1, sft]
                    for j in range(first, stop):
                        real = z_real * phasors[0, sft, j] - z_imaginary * phasors[1, sft, j]
                        imaginary = z_real * phasors[1, sft, j] + z_imaginary * phasors[0, sft, j]
                        a_real[j] += a * real
                        a_imaginary[j] += a * imaginary
                        b_real[j] += b * real
                        b_imaginary[j] += b * imaginary
                for j in range(first, stop):
                    a_power = a_real[j] ** 2 + a_imaginary[j] ** 2
                    power[trial, j] += a_power + b_real[j] ** 2 + b_imaginary[j] ** 2
    return power


@kernel
def _stretch_sums(
    bins: Array,
    template_offsets: Array,
    offsets: Array,
    times: Array,
    bin_phase: Array,
    order: Array,
    bounds: Array,
    gains: Array,
) -> Array:
    """Fa and Fb along (trial, stretch, a and b), with one of `offsets` for each trial."""
    sums = np.zeros((len(bins), bounds.size - 1, 2), np.complex128)
    z = np.empty((4, bin_phase.size), float32)
    for trial in range(len(bins)):
        _recombine(bins[trial], bin_phase, template_offsets[trial], offsets[trial], z)
        for stretch in range(bounds.size - 1):
            for sft in order[bounds[stretch] : bounds[stretch + 1]]:
                cos, sin = polynomials.phasor(-offsets[trial] * times[sft])
                turned = complex(z[0, sft], z[1, sft]) * complex(cos, sin)
                sums[trial, stretch, 0] += gains[0, sft] * turned
                sums[trial, stretch, 1] += gains[1, sft] * turned
    return sums
