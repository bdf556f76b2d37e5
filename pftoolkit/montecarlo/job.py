"""A simulation as independent tasks, each of which fills one chunk of every variable."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pftoolkit.methods import corrections
from pftoolkit.methods.base import Method, TrialSetup
from pftoolkit.montecarlo import draws
from pftoolkit.montecarlo.amplitudes import Amplitudes
from pftoolkit.montecarlo.batch import TrialBatch, responses_of
from pftoolkit.support.numerics.arrays import Array, Values
from pftoolkit.support.numerics.philox import derive_key

_BATCH_TRIALS = 2**13  # a batch's scratch arrays stay in cache


def variable_dtype(name: str, amplitudes: Amplitudes) -> type:
    """Estimates are float32, like the sums behind them; writing them is a tenth of a run.

    Those in strain need float64, since a squared strain is too small for float32.
    """
    is_estimate = name.removeprefix("noise_") in corrections.CORRECTED + corrections.SIGNED
    return np.float32 if is_estimate and not _power_of_strain(name, amplitudes) else np.float64


def _power_of_strain(name: str, amplitudes: Amplitudes) -> int:
    """2 for a variable that is reported as a squared strain, 1 for a strain, and otherwise 0."""
    if amplitudes.h0 is None:
        return 0
    if "_squared" in name:
        return 2
    return 1 if name in ("h0", "h0_error") else 0


def variable_dims(estimate_kind: str | None, methods: list[Method]) -> dict[str, tuple[str, ...]]:
    """The per-trial variables of a result."""
    signal = ("declination", "amplitude", "trial")
    noise = ("declination", "noise_trial")
    names = {None: (), "raw": corrections.RAW, "corrected": corrections.CORRECTED}[estimate_kind]
    is_signed = estimate_kind == "corrected" and any(method.signs_cos_iota for method in methods)
    names = (*names, *corrections.SIGNED * is_signed)
    return {
        **{name: ("method", *signal) for name in ("statistic", *names)},
        **{f"noise_{name}": ("method", *noise) for name in ("statistic", *names[:2])},
        **dict.fromkeys(draws.TRUTH, signal),
        "noise_template_psi": noise,
    }


class Chunk(NamedTuple):
    declination: int
    amplitudes: slice | None  # None for noise trials
    trials: slice

    def region(self) -> tuple[Any, ...]:
        amplitudes = () if self.amplitudes is None else (self.amplitudes,)
        return (..., self.declination, *amplitudes, self.trials)


@dataclass(frozen=True)
class Chunking:
    """How the grid is cut. Results do not depend on it."""

    n_declinations: int
    n_amplitudes: int
    n_trials: int
    n_noise_trials: int
    size: int

    @property
    def extents(self) -> dict[str, int]:
        def even(total: int, limit: int) -> int:
            return -(-total // -(-total // limit))

        trials = even(self.n_trials, self.size)
        return {
            "declination": 1,
            "amplitude": even(self.n_amplitudes, max(1, self.size // trials)),
            "trial": trials,
            "noise_trial": even(self.n_noise_trials, self.size),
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
        estimate_kind: str | None,
        seed: int,
        chunking: Chunking,
    ) -> None:
        """Check and prepare every method at each declination, by which `setups` is keyed."""
        self.declinations = list(setups)
        self.setups = list(setups.values())
        self.amplitudes = amplitudes
        self.methods = methods
        self.estimate_kind = estimate_kind
        self.seed = seed
        self.chunking = chunking
        for setup in self.setups:
            for method in methods:
                method.check(setup.patterns)
        self.responses = [responses_of(setup) for setup in self.setups]
        corrected = estimate_kind == "corrected"
        self.estimators = [[m.estimator(x, corrected) for m in methods] for x in self.setups]

    def __call__(self, task: int) -> dict[str, Array]:
        return self.compute(self.chunking.chunk(task))

    def _shapes(self, chunk: Chunk) -> dict[str, tuple[int, ...]]:
        extents = {"method": len(self.methods)}
        if chunk.amplitudes is None:
            extents["noise_trial"] = chunk.trials.stop - chunk.trials.start
        else:
            extents["trial"] = chunk.trials.stop - chunk.trials.start
            extents["amplitude"] = chunk.amplitudes.stop - chunk.amplitudes.start
        return {
            name: tuple(extents[dim] for dim in dims if dim != "declination")
            for name, dims in variable_dims(self.estimate_kind, self.methods).items()
            if dims[-1] in extents
        }

    def compute(self, chunk: Chunk, into: dict[str, Array] | None = None) -> dict[str, Array]:
        """The chunk's arrays: new ones, or views of the whole arrays `into`."""
        out: dict[str, Array] = {
            name: np.empty(shape, variable_dtype(name, self.amplitudes))
            if into is None
            else into[name][chunk.region()]
            for name, shape in self._shapes(chunk).items()
        }
        if chunk.amplitudes is None:
            self._fill_cell(chunk, None, {n.removeprefix("noise_"): x for n, x in out.items()})
        else:
            for row, amplitude in enumerate(self.amplitudes.normalised[chunk.amplitudes].tolist()):
                self._fill_cell(chunk, amplitude, {n: x[..., row, :] for n, x in out.items()})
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
        for start in range(0, out["template_psi"].size, _BATCH_TRIALS):
            part = {name: x[..., start : start + _BATCH_TRIALS] for name, x in out.items()}
            count = part["template_psi"].size
            first = chunk.trials.start + start
            trials = range(first, first + count)
            batch = TrialBatch(self.setups[sky], self.responses[sky], cell, trials)
            _assign({name: part.pop(name) for name in draws.TRUTH if name in part}, batch.truth)
            for row, estimate in enumerate(self.estimators[sky]):
                _assign({name: x[row] for name, x in part.items()}, estimate(batch, part))


def _assign(targets: dict[str, Array], found: Mapping[str, Values]) -> None:
    for name, target in targets.items():
        target[:] = found.get(name, np.nan)
