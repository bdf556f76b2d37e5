"""A simulation as independent tasks, each of which fills one chunk of every variable."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pftoolkit.methods import corrections
from pftoolkit.methods.base import Batch, Method, TrialSetup
from pftoolkit.montecarlo import draws
from pftoolkit.montecarlo.amplitudes import Amplitudes
from pftoolkit.montecarlo.batch import TrialBatch, responses_of
from pftoolkit.montecarlo.general import MISMATCH_TRUTH, GeneralBatch
from pftoolkit.montecarlo.variations import Variations
from pftoolkit.support.numerics.arrays import Array, Values
from pftoolkit.support.numerics.philox import derive_key

_BATCH_TRIALS = 2**13  # a batch's scratch arrays stay in cache
# The general path holds a batch's bins at once: about this many, so that they stay in the cache.
# It takes more to fill the vector lanes of `Coherent`, up to the second number. Seeds rely on both.
_BATCH_BINS = 2**18
_MOST_BATCH_BINS = 2**22
_FEWEST_BATCH_TRIALS = 16
# What `keep_data` keeps of each trial. The second varies only if the noise is estimated.
_DATA = ("power", "relative_psd")

Layout = dict[str, tuple[str, ...]]


def general_batch_size(bins_per_trial: int) -> int:
    fewest = min(_FEWEST_BATCH_TRIALS, max(_MOST_BATCH_BINS // bins_per_trial, 1))
    return min(max(_BATCH_BINS // bins_per_trial, fewest), _BATCH_TRIALS)


def variable_dtype(name: str, amplitudes: Amplitudes) -> type:
    """Estimates are float32, like the sums behind them; writing them is a tenth of a run.

    Those in strain need float64, since a squared strain is too small for float32.
    """
    is_single = name.removeprefix("noise_") in (*corrections.CORRECTED, *corrections.SIGNED, *_DATA)
    return np.float32 if is_single and not _power_of_strain(name, amplitudes) else np.float64


def _power_of_strain(name: str, amplitudes: Amplitudes) -> int:
    """2 for a variable that is reported as a squared strain, 1 for a strain, and otherwise 0."""
    if amplitudes.h0 is None:
        return 0
    if "_squared" in name:
        return 2
    return 1 if name in ("h0", "h0_error") else 0


def variable_dims(
    estimate_kind: str | None, methods: list[Method], variations: Variations, keep_data: bool
) -> Layout:
    """The per-trial variables of a result."""
    signal = ("declination", "amplitude", "trial")
    noise = ("declination", "noise_trial")
    names = {None: (), "raw": corrections.RAW, "corrected": corrections.CORRECTED}[estimate_kind]
    is_signed = estimate_kind == "corrected" and any(method.signs_cos_iota for method in methods)
    names = (*names, *corrections.SIGNED * is_signed)
    data = _DATA[: 2 if variations.median_bins else 1] * keep_data
    return {
        **{name: ("method", *signal) for name in ("statistic", *names)},
        **{f"noise_{name}": ("method", *noise) for name in ("statistic", *names[:2])},
        **dict.fromkeys(draws.TRUTH + MISMATCH_TRUTH * variations.moves_template, signal),
        "noise_template_psi": noise,
        **dict.fromkeys(data, (*signal, "sft")),
        **{f"noise_{name}": (*noise, "sft") for name in data},
    }


class Chunk(NamedTuple):
    declination: int
    amplitudes: slice | None  # None for noise trials
    trials: slice

    def region(self, dims: tuple[str, ...]) -> tuple[Any, ...]:
        """Its index in a variable with these dimensions."""
        own = {"declination": self.declination, "amplitude": self.amplitudes}
        own |= dict.fromkeys(["trial", "noise_trial"], self.trials)
        return tuple(own.get(dim, slice(None)) for dim in dims)


@dataclass(frozen=True)
class Chunking:
    """How the grid is cut. Results do not depend on it, since no cut splits `whole` trials."""

    n_declinations: int
    n_amplitudes: int
    n_trials: int
    n_noise_trials: int
    size: int
    whole: int = 1

    @property
    def extents(self) -> dict[str, int]:
        def even(total: int, limit: int) -> int:
            return -(-total // -(-total // limit))

        def of_trials(total: int) -> int:
            n_whole = even(-(-total // self.whole), max(self.size // self.whole, 1))
            return min(n_whole * self.whole, total)

        trials = of_trials(self.n_trials)
        return {
            "declination": 1,
            "amplitude": even(self.n_amplitudes, max(1, self.size // trials)),
            "trial": trials,
            "noise_trial": of_trials(self.n_noise_trials),
        }

    @property
    def n_all_trials(self) -> int:
        return self.n_declinations * (self.n_amplitudes * self.n_trials + self.n_noise_trials)

    def _counts(self) -> tuple[int, int, int]:
        extents = self.extents
        return (
            -(-self.n_amplitudes // extents["amplitude"]),
            -(-self.n_trials // extents["trial"]),
            -(-self.n_noise_trials // extents["noise_trial"]),
        )

    def __len__(self) -> int:
        rows, columns, noise = self._counts()
        return self.n_declinations * (rows * columns + noise)

    def chunk(self, task: int) -> Chunk:
        def part(index: int, dim: str, total: int) -> slice:
            step = self.extents[dim]
            return slice(index * step, min((index + 1) * step, total))

        rows, columns, _ = self._counts()
        index, declination = divmod(task, self.n_declinations)
        if index >= rows * columns:
            noise = part(index - rows * columns, "noise_trial", self.n_noise_trials)
            return Chunk(declination, None, noise)
        amplitudes = part(index // columns, "amplitude", self.n_amplitudes)
        return Chunk(declination, amplitudes, part(index % columns, "trial", self.n_trials))


class Job:
    """Everything a worker needs. Calling it with a task's number returns that task's arrays."""

    def __init__(
        self,
        setups: dict[float, TrialSetup],
        amplitudes: Amplitudes,
        methods: list[Method],
        variations: Variations,
        layout: Layout,
        seed: int,
        chunking: Chunking,
    ) -> None:
        """Check and prepare every method at each declination, by which `setups` is keyed."""
        self.declinations = list(setups)
        self.setups = list(setups.values())
        self.amplitudes = amplitudes
        self.methods = methods
        self.variations = variations
        self.layout = layout
        self.seed = seed
        self.chunking = chunking
        for setup in self.setups:
            for method in methods:
                method.check(setup.patterns)
        self.responses = [responses_of(setup) for setup in self.setups]
        corrected = "h0" in layout
        self.estimators = [[m.estimator(x, corrected) for m in methods] for x in self.setups]

    def __call__(self, task: int) -> dict[str, Array]:
        return self.compute(self.chunking.chunk(task))

    def _shapes(self, chunk: Chunk) -> dict[str, tuple[int, ...]]:
        extents = {"method": len(self.methods), "sft": self.setups[0].start.size}
        if chunk.amplitudes is None:
            extents["noise_trial"] = chunk.trials.stop - chunk.trials.start
        else:
            extents["trial"] = chunk.trials.stop - chunk.trials.start
            extents["amplitude"] = chunk.amplitudes.stop - chunk.amplitudes.start
        return {
            name: tuple(extents[dim] for dim in dims if dim != "declination")
            for name, dims in self.layout.items()
            if ("trial" in dims) == ("trial" in extents)
        }

    def compute(self, chunk: Chunk, into: dict[str, Array] | None = None) -> dict[str, Array]:
        """The chunk's arrays: new ones, or views of the whole arrays `into`."""
        out: dict[str, Array] = {
            name: np.empty(shape, variable_dtype(name, self.amplitudes))
            if into is None
            else into[name][chunk.region(self.layout[name])]
            for name, shape in self._shapes(chunk).items()
        }
        if chunk.amplitudes is None:
            self._fill_cell(chunk, None, {n.removeprefix("noise_"): x for n, x in out.items()})
        else:
            for row, amplitude in enumerate(self.amplitudes.normalised[chunk.amplitudes].tolist()):
                rows = {n: x[row] if n in _DATA else x[..., row, :] for n, x in out.items()}
                self._fill_cell(chunk, amplitude, rows)
        for name, values in out.items():
            if power := _power_of_strain(name, self.amplitudes):
                values *= self.amplitudes.strain_unit**power
        return out

    def _fill_cell(self, chunk: Chunk, amplitude: float | None, out: dict[str, Array]) -> None:
        """Write one amplitude's trials of a chunk into `out`. None stands for the noise trials."""
        sky = chunk.declination
        key = derive_key(
            self.seed, self.declinations[sky], "noise" if amplitude is None else amplitude
        )
        n_trials = self.chunking.n_noise_trials if amplitude is None else self.chunking.n_trials
        cell = draws.Cell(key, amplitude or 0.0, n_trials)
        # With the trials on the last axis of all, one slice serves.
        out = {name: x.T if name in _DATA else x for name, x in out.items()}
        size = self.chunking.whole if self.variations else _BATCH_TRIALS
        for start in range(0, out["template_psi"].size, size):
            part = {name: x[..., start : start + size] for name, x in out.items()}
            first = chunk.trials.start + start
            batch = self._batch(sky, cell, range(first, first + part["template_psi"].size))
            _assign({name: part.pop(name) for name in batch.truth if name in part}, batch.truth)
            if "power" in part:
                _assign({name: part.pop(name) for name in _DATA if name in part}, _data_of(batch))
            for row, estimate in enumerate(self.estimators[sky]):
                _assign({name: x[row] for name, x in part.items()}, estimate(batch, part))

    def _batch(self, sky: int, cell: draws.Cell, trials: range) -> TrialBatch | GeneralBatch:
        setup = self.setups[sky]
        if not self.variations:
            return TrialBatch(setup, self.responses[sky], cell, trials)
        n_bins = self.variations.bins_to_make(self.methods, setup.window, cell.amplitude > 0)
        return GeneralBatch(setup, self.variations, n_bins, cell, trials)


def _data_of(batch: Batch) -> dict[str, Array]:
    n_sfts = batch.patterns.a.size
    power = batch.map_power(lambda power, psi, offset: power[:, :n_sfts])
    return {"power": power.T, "relative_psd": batch.patterns.noise.T}


def _assign(targets: dict[str, Array], found: Mapping[str, Values]) -> None:
    for name, target in targets.items():
        target[:] = found.get(name, np.nan)
