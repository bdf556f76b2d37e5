"""The ways in which a simulation can leave the paper's Gaussian noise and steady signals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.data.noise.median import MAX_MEDIAN_BINS, median_width
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.observation.observation import Observation
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.data.sft.modulation import Modulation
from pftoolkit.data.sft.windows import Window
from pftoolkit.methods.base import Method
from pftoolkit.montecarlo.estimated_noise import SIGNAL_BINS
from pftoolkit.support import checks
from pftoolkit.support.checks.functions import UserFunction
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.jit import lean_kernel
from pftoolkit.support.storage.labels import digest

NoiseFunction = Callable[[np.ndarray, np.random.Generator], np.ndarray]
Noise = NoiseFunction | xr.Dataset

# The arguments of `simulate`. A result has an attribute for each one that was used.
NAMES = ("noise", "median_bins", "envelope", "wander", "sky_mismatch", "spindown_mismatch")
_NOISE_USAGE = "take (bins, rng), and return complex bins along the same (trial, sft, bin)"
# The square of a larger bin would not fit in float32 once it is summed.
_LARGEST_BIN = 1e15
# The most bins in the sample that tells one noise function from another.
_SAMPLED_BINS = 2**16
# Windows whose tapered fractions differ by less than this give the same leakage to about 1 %.
_SAME_TAPER = 0.01
# No star spins down faster than this many Hz/s.
_LARGEST_SPINDOWN = 1e-3


@dataclass(frozen=True)
class Variations:
    """`simulate` documents the fields. It is false if the simulation is the paper's."""

    noise: "UserNoise | RealNoise | None"
    median_bins: int | None
    modulation: Modulation
    sky_mismatch: float
    spindown_mismatch: float

    @classmethod
    def checked(
        cls, observation: Observation, window: Window, given: Mapping[str, Any]
    ) -> "Variations":
        """From the `locals()` of `simulate`, which hold the arguments in `NAMES`."""
        width = given["median_bins"]
        if width is not None:
            width = median_width(width, MAX_MEDIAN_BINS)
        noise = given["noise"]
        if isinstance(noise, xr.Dataset):
            noise = RealNoise(noise, observation, window, is_estimated_later=width is not None)
        elif noise is not None:
            noise = UserNoise(noise, len(observation))
        sky = checks.within("sky_mismatch", given["sky_mismatch"], 0, np.pi, "rad")
        spindown = given["spindown_mismatch"]
        spindown = checks.within("spindown_mismatch", spindown, 0, _LARGEST_SPINDOWN, "Hz/s")
        return cls(
            noise,
            width,
            Modulation.checked(
                given["envelope"], given["wander"], observation.start, observation.t_sft
            ),
            checks.scalar("sky_mismatch", sky),
            checks.scalar("spindown_mismatch", spindown),
        )

    def __bool__(self) -> bool:
        return self.changes_noise or self.moves_template or bool(self.modulation)

    @property
    def changes_noise(self) -> bool:
        return self.noise is not None or self.median_bins is not None

    @property
    def moves_template(self) -> bool:
        return bool(self.sky_mismatch or self.spindown_mismatch)

    def bins_to_make(self, methods: list[Method], window: Window, has_signal: bool = True) -> int:
        """How many each SFT needs, for these methods and for its estimate of the noise."""
        bins_read = max(method.bins_read for method in methods)
        if self.median_bins is None:
            return bins_read
        if self.noise is None and window.is_flat:  # the rest can come from a table
            return max(bins_read, SIGNAL_BINS * has_signal)
        return max(bins_read, self.median_bins)

    def settings(self, n_bins: int) -> dict[str, Any]:
        """It calls each function once, so that a faulty one is refused before any work."""
        settings = {
            "noise": self.noise and self.noise.described(n_bins),
            "median_bins": self.median_bins,
            **self.modulation.settings(),
            "sky_mismatch": self.sky_mismatch,
            "spindown_mismatch": self.spindown_mismatch,
        }
        return {name: value for name, value in settings.items() if value}


class UserNoise:
    """Gaussian bins, changed by a user's function."""

    def __init__(self, function: NoiseFunction, n_sfts: int) -> None:
        if not callable(function):
            raise ValueError(
                f"noise must be a function or a Dataset of SFTs, got {type(function).__name__}; "
                "to set the level of Gaussian noise, give the Observation asd="
            )
        self._function = UserFunction(function, "noise", _NOISE_USAGE)
        self._n_sfts = n_sfts

    def __call__(self, bins: Array, rng: np.random.Generator) -> Array:
        changed = self._function(bins, rng)
        if changed.shape != bins.shape:
            raise self._function.refusal(f"returned the shape {changed.shape} for {bins.shape}")
        if changed.dtype.kind != "c":
            raise self._function.refusal("returned real numbers")
        if np.abs(changed).max() > _LARGEST_BIN:
            raise self._function.refusal(f"returned a bin above {_LARGEST_BIN:g}")
        return changed

    def described(self, n_bins: int) -> str:
        rng = np.random.default_rng(0)
        n_trials = max(_SAMPLED_BINS // (self._n_sfts * n_bins), 2)
        normals = rng.standard_normal((n_trials, self._n_sfts, 2 * n_bins), dtype=np.float32)
        return self._function.described(self(normals.view(np.complex64) * 0.5**0.5, rng))


class RealNoise:
    """Bins of real SFTs in place of the Gaussian ones, from a random frequency in each SFT.

    Trials that followed a track through the band would soon repeat each other, and a threshold
    from them would be far less sure than their number says.
    """

    def __init__(
        self, sfts: xr.Dataset, observation: Observation, window: Window, is_estimated_later: bool
    ) -> None:
        """Normalise the bins, and find the SFTs that each of the observation's draws on."""
        data = SFTs.from_dataset(sfts)
        data.assume_window()
        if abs(data.window.taper - window.taper) > _SAME_TAPER:
            raise ValueError(
                f"the SFTs given as noise have the window {data.window}, and the signals would "
                f"have {window}; pass the SFTs' own as window="
            )
        spectra = Spectra.measure(data, median_bins=None)
        self._bins = spectra.whitened()
        if is_estimated_later:  # a second running median would add its scatter to the first's
            self._bins *= np.sqrt(spectra.unit_power() / spectra.level[:, None])
        self._first_row, self._n_rows = _rows_to_draw_on(spectra.sfts, observation)
        self._digest = digest(data.strain, data.start, data.detector)

    def __call__(self, bins: Array, rng: np.random.Generator) -> Array:
        n_trials, n_sfts, n_bins = bins.shape
        drawn = np.empty((n_trials, n_bins, n_sfts), dtype=np.complex64)
        uniforms = rng.random((n_trials, n_sfts))
        _draw_bins(self._bins, self._first_row, self._n_rows, uniforms, drawn)
        # Without a random phase, the mean of an SFT's few bins would add up coherently.
        gaussian = bins[:, None, :, 0] + 1e-15
        drawn *= gaussian * (1 / np.abs(gaussian))
        return drawn.swapaxes(1, 2)

    def described(self, n_bins: int) -> str:
        if (n_columns := self._bins.shape[1]) < n_bins:
            raise ValueError(
                f"the SFTs given as noise have {n_columns} bins, and each trial needs {n_bins}; "
                "use a wider band"
            )
        return f"SFTs {self._digest}"


@lean_kernel
def _draw_bins(real: Array, first_row: Array, n_rows: Array, uniforms: Array, drawn: Array) -> None:
    """The leading digits of each uniform number choose a row, and the others a column."""
    n_trials, n_bins, n_sfts = drawn.shape
    n_places = real.shape[1] - n_bins + 1
    for trial in range(n_trials):
        for sft in range(n_sfts):
            place = uniforms[trial, sft] * n_rows[sft]
            row = np.uint64(first_row[sft] + int(place))
            column = np.uint64((place - int(place)) * n_places)
            for index in range(np.uint64(n_bins)):
                drawn[trial, index, sft] = real[row, column + index]


def _rows_to_draw_on(sfts: SFTs, observation: Observation) -> tuple[Array, Array]:
    """For each SFT of the observation, the first of some rows of `sfts`, and their number.

    That is the SFT of the same detector and time. Without one, it is all of that detector's, and
    without those it is all.
    """
    first_row = np.zeros(len(observation), dtype=int)
    n_rows = np.full(len(observation), sfts.start.size)
    for site in observation.detectors:
        (rows,) = np.nonzero(sfts.detector == site.name)
        if rows.size:
            own = observation.detector == site.name
            is_there = np.isin(observation.start[own], sfts.start[rows])
            place = np.searchsorted(sfts.start[rows], observation.start[own])
            first_row[own] = rows[0] + np.where(is_there, place, 0)
            n_rows[own] = np.where(is_there, 1, rows.size)
    return first_row, n_rows
