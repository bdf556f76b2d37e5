"""PowerFlux on SFTs that are added coherently over a stretch before they are squared."""

import math
from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
from numpy import float32, uint64

from pftoolkit import checks
from pftoolkit.checks.types import Number
from pftoolkit.methods import stokes
from pftoolkit.methods.base import Batch, Estimator, Evaluator, Method, TrialSetup, check_name
from pftoolkit.methods.matched import DEFAULT_BINS, held_power
from pftoolkit.numerics import polynomials
from pftoolkit.numerics.arrays import Array
from pftoolkit.numerics.jit import kernel
from pftoolkit.observation.stretches import Stretches
from pftoolkit.sft.windows import Window

_FIT_NODES = 7
_OVERSAMPLE = 4  # trial frequencies to a stretch's bin
_FILTER_STEP = 0.2  # SFT bins over which trial frequencies share the recombined data


class Coherent(Method):
    """Add the SFTs of each stretch, all detectors together, with the template's phase removed.

    With Fa = sum a z / S and Fb = sum b z / S, the statistic is |Fa|^2 + |Fb|^2 summed over the
    stretches, at mean 0 and deviation 1 in noise. A simulation takes its largest value over a
    bank that spans the frequency mismatch.

    Args:
        length: of a stretch, in seconds; at least that of an SFT.
        name: its label in results; by default one such as "coherent_4h".

    Example:
        >>> pf.Coherent(4 * 3600)
        Coherent(name='coherent_4h', length=14400.0)
    """

    data_kind = "coherent_sums"
    signs_cos_iota = True

    def __init__(self, length: Number, name: str | None = None) -> None:
        self.length = checks.scalar("length", length, checks.duration)
        self.name = f"coherent_{self.length / 3600:g}h" if name is None else check_name(name)
        self.cost = 30 + self.length / 1000

    def settings(self) -> dict[str, Any]:
        return {"length": self.length}

    def data_settings(self) -> dict[str, float]:
        return {"length": self.length}

    def check_search(self, window: Window, t_sft: float) -> None:
        if self.length < t_sft:
            raise ValueError(
                f"{self.name!r} has stretches of {self.length:g} s, shorter than the SFTs of "
                f"{t_sft:g} s; its length is in seconds"
            )

    def prepare(self, setup: TrialSetup) -> Evaluator:
        return self._bank(setup).statistic

    def estimator(self, setup: TrialSetup, corrected: bool) -> Estimator:
        return self._bank(setup).estimates

    def _bank(self, setup: TrialSetup) -> "_FrequencyBank":
        self.check_search(setup.window, setup.t_sft)
        if not setup.window.is_flat:
            raise ValueError(
                f"{self.name!r} is simulated on rectangular SFTs only; for {setup.window} ones, "
                "use injection_campaign"
            )
        return _FrequencyBank(setup, Stretches(setup.start, setup.t_sft, self.length))


class _FrequencyBank:
    def __init__(self, setup: TrialSetup, stretches: Stretches) -> None:
        times, reach = stretches.offset / setup.t_sft, setup.population.frequency_mismatch
        self._step = 1 / (_OVERSAMPLE * (np.ptp(times) + 1))
        half = math.ceil(reach / self._step - 0.5)
        self._offsets = self._step * np.arange(-half, half + 1)
        checks.fits_in_memory(
            "a coherent bank", 40 * times.size * self._offsets.size, "shorten its length"
        )
        gains, order = stokes.gains(setup.patterns), stretches.order
        noise = stokes.outer_sums(gains, gains, stretches)
        self._mean, self._deviation = np.einsum("sii", noise).sum(), np.linalg.norm(noise.ravel())
        self._fit = stokes.StokesFit(noise * np.sqrt(held_power(DEFAULT_BINS) / 2), noise)
        self._sfts = setup.bin_phase, order, stretches.bounds, gains.astype(float32)
        angles = -2 * np.pi * np.outer(times, self._offsets)
        self._times, self._turns = times, np.array([np.cos(angles), np.sin(angles)], float32)
        n_filters = min(max(math.ceil(2 * reach / _FILTER_STEP), 1), self._offsets.size)
        self._parts = np.linspace(0, self._offsets.size, n_filters + 1).round().astype(int)

    def _block(self, n_nodes: int, bins: Array, psi: Array, template: Array) -> Array:
        """(trial, the SNR and then the four sums at `n_nodes` frequencies around the loudest)."""
        power = _bank_power(bins, template, *self._sfts, self._offsets, self._parts, self._turns)
        best, found = self._offsets[power.argmax(axis=1)], []
        for node in np.arange(n_nodes) - n_nodes // 2:
            amplitudes = _amplitudes(
                bins, template, *self._sfts, best + node * self._step, self._times
            )
            found.append(stokes.four_sums(amplitudes))
        return np.vstack([(power.max(axis=1) - self._mean) / self._deviation, *found]).T

    def statistic(self, batch: Batch) -> Array:
        return batch.map_phased_bins(partial(self._block, 0), DEFAULT_BINS)[:, 0]

    def estimates(self, batch: Batch, wanted: Collection[str]) -> dict[str, Any]:
        if len(wanted) == 1:
            return {"statistic": self.statistic(batch)}
        n_nodes = 1 if self._offsets.size == 1 else _FIT_NODES if "h0" in wanted else 3
        found = batch.map_phased_bins(partial(self._block, n_nodes), DEFAULT_BINS).T
        sums = found[1:].reshape(n_nodes, 4, -1).swapaxes(0, 1)
        return {"statistic": found[0], **self._fit(sums, oriented="h0" in wanted)}


@kernel
def _recombine(bins: Array, bin_phase: Array, template: float, offset: float, z: Array) -> None:
    """Fill z (re, im and scratch; SFT) with the filter matched to a tone at `offset`."""
    n_sfts = uint64(bin_phase.size)
    real, imaginary, norm, place = z[0], z[1], z[2], z[3]
    for i in range(n_sfts):
        real[i] = imaginary[i] = norm[i] = 0
        place[i] = polynomials.off_centre(float32(bin_phase[i]) + float32(template)) + offset
    for index in range(bins.shape[1]):
        k = float32(index - bins.shape[1] // 2)
        for i in range(n_sfts):
            weight = polynomials.relative_leakage(place[i], k)
            real[i] += weight * bins[0, index, i]
            imaginary[i] += weight * bins[1, index, i]
            norm[i] += weight * weight
    for i in range(n_sfts):
        scale = float32(1 - 2 * (int(np.floor(place[i])) & 1)) / np.sqrt(norm[i])
        real[i], imaginary[i] = real[i] * scale, imaginary[i] * scale


@kernel
def _bank_power(
    bins: Array,
    template: Array,
    bin_phase: Array,
    order: Array,
    bounds: Array,
    gains: Array,
    offsets: Array,
    parts: Array,
    turns: Array,
) -> Array:
    """|Fa|^2 + |Fb|^2 along (trial, offset). Each of the `parts` of the bank has one filter."""
    power = np.zeros((len(bins), offsets.size))
    z, sums = np.empty((4, bin_phase.size), float32), np.empty((4, offsets.size), float32)
    a_real, a_imaginary, b_real, b_imaginary = sums[0], sums[1], sums[2], sums[3]
    for trial in range(len(bins)):
        for part in range(parts.size - 1):
            first, stop = uint64(parts[part]), uint64(parts[part + 1])
            middle = (offsets[first] + offsets[stop - uint64(1)]) / 2
            _recombine(bins[trial], bin_phase, template[trial], middle, z)
            for stretch in range(bounds.size - 1):
                for j in range(first, stop):
                    a_real[j] = a_imaginary[j] = b_real[j] = b_imaginary[j] = 0
                for place in range(bounds[stretch], bounds[stretch + 1]):
                    sft = order[place]
                    x, y, a, b = z[0, sft], z[1, sft], gains[0, sft], gains[1, sft]
                    for j in range(first, stop):
                        real = x * turns[0, sft, j] - y * turns[1, sft, j]
                        imaginary = x * turns[1, sft, j] + y * turns[0, sft, j]
                        a_real[j] += a * real
                        a_imaginary[j] += a * imaginary
                        b_real[j] += b * real
                        b_imaginary[j] += b * imaginary
                for j in range(first, stop):
                    of_a = a_real[j] ** 2 + a_imaginary[j] ** 2
                    power[trial, j] += of_a + b_real[j] ** 2 + b_imaginary[j] ** 2
    return power


@kernel
def _amplitudes(
    bins: Array,
    template: Array,
    bin_phase: Array,
    order: Array,
    bounds: Array,
    gains: Array,
    offset: Array,
    times: Array,
) -> Array:
    """Fa and Fb along (trial, stretch, 2), at each trial's own `offset`."""
    found = np.zeros((len(bins), bounds.size - 1, 2), np.complex128)
    z = np.empty((4, bin_phase.size), float32)
    for trial in range(len(bins)):
        _recombine(bins[trial], bin_phase, template[trial], offset[trial], z)
        for stretch in range(bounds.size - 1):
            for sft in order[bounds[stretch] : bounds[stretch + 1]]:
                cos, sin = polynomials.phasor(-offset[trial] * times[sft])
                value = complex(z[0, sft], z[1, sft]) * complex(cos, sin)
                found[trial, stretch, 0] += gains[0, sft] * value
                found[trial, stretch, 1] += gains[1, sft] * value
    return found
