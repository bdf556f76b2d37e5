"""`Coherent` in a Monte Carlo, where each trial has a few bins around its template in each SFT.

The signal's frequency is known only to within the mismatch, which spans many of a stretch's bins.
So the statistic is the largest over a bank of frequency offsets d, in SFT bins. At each,

    z = sum_k (-1)^k sinc(x - k) X_k / norm,     with x the track plus d, as in `Matched`,
    (Fa, Fb) = sum over a stretch's SFTs of (a, b) z exp(-2 pi i d t) / sqrt(relative noise),

where t is the SFT's time from the middle of its stretch, in SFT lengths. These sums are taken in
`coherent_kernels.py`.
"""

from collections.abc import Collection
from functools import partial

import numpy as np
from numpy import float32

from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.methods.base import Batch, TrialSetup, padded
from pftoolkit.methods.coherent import coherent_kernels, stokes
from pftoolkit.methods.coherent.coherent_kernels import MOST_STEPS_AT_ONCE, Layout, Scratch
from pftoolkit.methods.coherent.offsets import Offsets
from pftoolkit.methods.matched import DEFAULT_BINS, held_power
from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.lanes import whole_lanes

# The offsets around the loudest at which the four sums are taken. Three find the peak. The fit of
# the inclination needs more, since each inclination peaks at another frequency.
_NODES_FOR_PEAK = 3
_NODES_FOR_ORIENTATION = 7
# The memory that building the bank takes, for each time and step.
_BYTES_PER_PHASE = 40


class FrequencyBank:
    """The work that all trials share, and the functions that evaluate a batch of them."""

    def __init__(self, setup: TrialSetup, stretches: Stretches) -> None:
        """Lay out the bank for these stretches, and tabulate what does not depend on the data."""
        # 1. Lay the offsets over the mismatch. Each lies some steps from the centre of its group.
        offsets = self._offsets = Offsets.of(setup, stretches)
        centres = (offsets.group_bounds[:-1] + offsets.group_bounds[1:]) // 2
        group = np.repeat(np.arange(centres.size), np.diff(offsets.group_bounds))
        steps = np.arange(group.size) - centres[group]
        is_below = steps < 0
        self._places = (group, np.abs(steps), is_below.astype(int))  # in the kernel's result
        self._groups = np.array([offsets.recombined_at()[centres], offsets.values[centres]])

        # 2. SFTs that start together share their phases, which are tabulated for each step.
        _, first_sft, time_index = np.unique(setup.start, return_index=True, return_inverse=True)
        n_steps = (np.abs(steps).max() // MOST_STEPS_AT_ONCE + 1) * MOST_STEPS_AT_ONCE
        n_bytes = _BYTES_PER_PHASE * first_sft.size * n_steps
        checks.fits_in_memory("a coherent bank", n_bytes, "shorten its length")
        angles = 2 * np.pi * offsets.step * np.arange(n_steps)[:, None] * offsets.times[first_sft]
        self._phasors = np.stack([np.cos(angles), np.sin(angles)], axis=-1).astype(float32)

        # 3. Find the moments in noise from each stretch's covariance M, and set up the fit.
        gains = self._gains = stokes.gains(setup.patterns)
        self._stretches = stretches
        covariance = stokes.outer_sums(gains, gains, stretches)
        self._noise_mean = np.einsum("sii", covariance).sum()
        self._noise_deviation = np.linalg.norm(covariance.ravel())
        signal = covariance * np.sqrt(held_power(DEFAULT_BINS) / 2)
        self._fit = stokes.StokesFit(signal, covariance)

        # 4. The kernels read whole lanes of SFTs.
        bin_phase = padded(setup.bin_phase)
        spare = (0, bin_phase.size - time_index.size)
        self._layout = Layout(
            bin_phase=bin_phase,
            gains=padded(gains),
            times=np.pad(offsets.times, spare),
            time_index=np.pad(time_index, spare),
            bounds=np.searchsorted(stretches.index[first_sft], np.arange(len(stretches) + 1)),
        )

    def statistic(self, batch: Batch) -> Array:
        snr, _ = self._evaluate(batch, n_nodes=0)
        return snr

    def estimates(self, batch: Batch, wanted: Collection[str]) -> dict[str, Array]:
        """The statistic, and the fit's outputs if any of those are `wanted`."""
        if set(wanted) <= {"statistic"}:
            return {"statistic": self.statistic(batch)}
        fits_orientation = "h0" in wanted
        if self._offsets.values.size == 1:
            n_nodes = 1
        else:
            n_nodes = _NODES_FOR_ORIENTATION if fits_orientation else _NODES_FOR_PEAK
        snr, sums = self._evaluate(batch, n_nodes)
        by_sum = sums.reshape(n_nodes, len(stokes.PAULI), -1).swapaxes(0, 1)
        return {"statistic": snr, **self._fit(by_sum, oriented=fits_orientation)}

    def _evaluate(self, batch: Batch, n_nodes: int) -> tuple[Array, Array]:
        """The SNR by trial, and the four sums at each node along (node and sum, trial)."""
        if batch.reweighting is not None:
            return self._evaluate_reweighted(batch, batch.reweighting, n_nodes)
        results = batch.map_phased_bins(partial(self._evaluate_block, n_nodes), DEFAULT_BINS).T
        return (results[0] - self._noise_mean) / self._noise_deviation, results[1:]

    def _evaluate_reweighted(
        self, batch: Batch, factor: Array, n_nodes: int
    ) -> tuple[Array, Array]:
        """`_evaluate`, where each trial has weights of its own, and so its own moments in noise.

        The fit knows only the usual weights, so the four sums are scaled to what those would give.
        """
        root = padded(np.sqrt(factor))[:, None, None]
        results = batch.map_phased_bins(
            lambda bins, *template: self._evaluate_block(n_nodes, bins * root, *template),
            DEFAULT_BINS,
        ).T
        gains = self._gains[:, None] * np.sqrt(factor)
        covariance = stokes.outer_sums(gains, gains, self._stretches)
        means = stokes.noise_means(covariance)
        deviation = np.sqrt(np.sum(covariance**2, axis=(1, 2, 3)))

        excess = results[1:].reshape(n_nodes, *means.shape) - means
        sums = excess * (self._noise_deviation / deviation) ** 2
        sums += stokes.noise_means(self._fit.noise)[:, None]
        return (results[0] - means[0]) / deviation, sums.reshape(-1, len(factor))

    def _evaluate_block(
        self, n_nodes: int, bins: Array, template_psi: Array, template_offsets: Array
    ) -> Array:
        """A row for each trial: its largest power, and the four sums at offsets around that."""
        n_trials = len(bins)
        n_lanes = whole_lanes(n_trials)
        given = (bins, template_offsets, self._layout, Scratch.of(self._layout))
        by_place = np.zeros((self._groups.shape[1], len(self._phasors), 2, n_lanes))
        coherent_kernels.add_bank_power(*given, self._groups, self._phasors, by_place)
        power = by_place[self._places][:, :n_trials]

        results = np.zeros((1 + n_nodes * len(stokes.PAULI), n_lanes))
        results[0, :n_trials] = power.max(axis=0)
        if n_nodes:
            loudest = self._offsets.values[power.argmax(axis=0)]
            nodes = loudest + (np.arange(n_nodes) - n_nodes // 2)[:, None] * self._offsets.step
            coherent_kernels.add_four_sums(*given, nodes, results[1:].reshape(n_nodes, -1, n_lanes))
        return results[:, :n_trials].T
