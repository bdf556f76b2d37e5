"""The fast version of `general.py`, for the paper's Gaussian noise and steady signals.

A batch's data are generated when a method asks for them, and only in the form that it reads.
"""

import math
from collections.abc import Callable

import numpy as np

from pftoolkit.data.sft.source import polarization_amplitudes
from pftoolkit.methods.base import BlockStatistic, TrialSetup, padded
from pftoolkit.methods.sums import Axis
from pftoolkit.montecarlo import draws, kernels
from pftoolkit.montecarlo.bins import (
    add_signals,
    fill_noise,
    gaussian_bins,
    random_phases,
    restore_phase,
)
from pftoolkit.support.numerics.arrays import Array, aligned, aligned_rows
from pftoolkit.support.numerics.lanes import LANES
from pftoolkit.support.numerics.lazy import lazy
from pftoolkit.support.numerics.polynomials import off_centre

_BLOCK_FLOATS = 2**18
_NO_POWER = np.empty((0, 0), dtype=np.float32)


def responses_of(setup: TrialSetup) -> kernels.Responses:
    return kernels.Responses(*padded(np.vstack([setup.patterns.response, setup.bin_phase])))


class TrialBatch:
    """Some `trials` of one `cell`; see `methods.base.Batch`."""

    reweighting = None

    def __init__(
        self,
        setup: TrialSetup,
        responses: kernels.Responses,
        cell: draws.Cell,
        trials: range,
    ) -> None:
        """Draw the signals of these `trials`. Their data are made when a method asks for them."""
        self._setup = setup
        self.patterns = setup.patterns
        self._responses = responses
        self._key = cell.key
        self._trials = trials
        self._n_sfts = setup.bin_phase.size
        self._n_lanes = responses.q.size
        self.truth, self._signals = draws.draw(cell, trials, setup.population)
        self.template_psi = self.truth["template_psi"]

    def _run(self, rows: slice, saved: Array = _NO_POWER) -> Array:
        """Make these trials' power and return its sums. The power goes into `saved`, if given."""
        sums = np.zeros((4, rows.stop - rows.start))
        kernels.run_trials(
            self._key,
            self._trials.start + rows.start,
            self._signals.at(rows),
            self._responses,
            self._n_sfts,
            self._setup.leakage,
            kernels.Scratch.empty(),
            sums,
            saved,
        )
        return sums

    @lazy
    def _words(self) -> Array:
        return aligned((self._n_lanes,), np.uint32)

    @lazy
    def _scratch(self) -> tuple[Array, Array]:
        """Two rows along the SFTs."""
        first, second = aligned_rows(2, self._n_lanes)
        return first, second

    @property
    def _has_signals(self) -> bool:
        return self._signals.intensity[0] > 0

    def _fill_bins(self, rows: slice, bins: Array) -> None:
        fill_noise(self._key, self._trials.start + rows.start, self._words, bins)
        if self._has_signals:
            signals = self._signals.at(rows)
            add_signals(signals, self._responses, self._setup.leakage, *self._scratch, bins)

    @lazy
    def excess(self) -> Array:
        return self._run(slice(0, len(self._trials)))

    @lazy
    def sums(self) -> Array:
        return self.excess[:3] + self._setup.patterns.noise_sums[:, None]

    @lazy
    def template_axis(self) -> Axis:
        return draws.polarization_axis(self.template_psi)

    def _map(
        self,
        statistic: BlockStatistic,
        shape: tuple[int, ...],
        fill: Callable[[slice, Array], object],
        is_complex: bool = False,
        fewest: int = 1,
    ) -> Array:
        """Apply `statistic` to blocks that `fill` writes in turn. A trial has this `shape`."""
        size = min(fewest * max(1, _BLOCK_FLOATS // math.prod(shape) // fewest), len(self._trials))
        flat = aligned_rows(1, size * math.prod(shape) * (4 if is_complex else 1))[0]
        buffer = (flat.view(complex) if is_complex else flat).reshape(size, *shape)
        values = []
        for start in range(0, len(self._trials), size):
            rows = slice(start, min(start + size, len(self._trials)))
            block = buffer[: rows.stop - start]
            fill(rows, block)
            offsets = self._signals.template_offset[rows]
            values.append(np.array(statistic(block, self.template_psi[rows], offsets), float))
        return np.concatenate(values)

    def map_power(self, statistic: BlockStatistic) -> Array:
        return self._map(statistic, (self._n_lanes,), self._run, fewest=kernels.TRIALS_AT_ONCE)

    def map_bins(self, statistic: BlockStatistic, n_bins: int) -> Array:
        return self._map(statistic, (2, n_bins, self._n_lanes), self._fill_bins)

    def map_phased_bins(self, statistic: BlockStatistic, n_bins: int) -> Array:
        """See `Batch`. The bins are made without the signal's phase, which is then restored."""
        setup = self._setup
        psi = self.truth["injected_psi"]
        plus, cross = polarization_amplitudes(1.0, self.truth["injected_cos_iota"])
        cos = np.cos(2 * psi)
        sin = np.sin(2 * psi)
        of_a = plus * cos + 1j * cross * sin
        of_b = plus * sin - 1j * cross * cos
        amplitudes = np.stack([of_a, of_b], axis=1)
        times = (setup.start - setup.start.min()) / setup.t_sft
        by_sft = np.array([setup.patterns.a, setup.patterns.b]), self._responses.bin_phase, times

        def fill(rows: slice, bins: Array) -> None:
            self._fill_bins(rows, bins)
            if self._has_signals:  # noise has no phase to restore
                restore_phase(
                    self._signals.at(rows), amplitudes[rows], *by_sft, *self._scratch, bins
                )

        return self._map(statistic, (2, n_bins, self._n_lanes), fill, fewest=LANES)

    def map_spectra(self, statistic: BlockStatistic, n_bins: int) -> Array:
        """See `Batch`. The window correlates the noise, and each SFT gets a random phase."""
        setup = self._setup
        k = np.arange(n_bins) - n_bins // 2

        def fill(rows: slice, spectra: Array) -> None:
            signals = self._signals.at(rows)
            trials = self._trials[rows]
            noise = gaussian_bins(self._key, trials, n_bins, self._n_sfts, setup.window)
            spectra[:] = noise.swapaxes(1, 2)
            if self._has_signals:
                miss = off_centre(setup.bin_phase + signals.template_offset[:, None])
                miss += signals.frequency_offset[:, None]
                leaked = setup.window.leakage(miss[..., None] - k) * (-1.0) ** k
                power = np.einsum("it,in->tn", signals[:3], setup.patterns.response)
                size = np.sqrt(np.abs(power)) * np.sign(leaked[..., n_bins // 2])
                spectra += size[..., None] * leaked
            spectra *= random_phases(self._key, trials, self._n_sfts)[..., None]

        return self._map(statistic, (self._n_sfts, n_bins), fill, is_complex=True)
