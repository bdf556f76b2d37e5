"""What a method is: a name, and a rule that turns a batch of trials into statistics."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from pftoolkit.data.geometry.tracks import Geometry, midpoint_geometry
from pftoolkit.data.observation.observation import Observation, relative_noise
from pftoolkit.data.sft.windows import RECTANGULAR, Window
from pftoolkit.methods.fits import FitKind
from pftoolkit.methods.population import Draws, Population
from pftoolkit.methods.sums import Axis, Patterns
from pftoolkit.methods.transforms import Transform
from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array, Values, aligned_rows
from pftoolkit.support.numerics.polynomials import Series, even_series, off_centre

# What a method tells a search: how it weights the power of each SFT.


class Filters(NamedTuple):
    """Weighted sums of power, of which a template's SNR is the largest. Their scale is free.

    A search sums the data with each of `basis` (sum, position, SFT), and filter f is then the
    mix `mixes[f]` (sum, position) of those sums.
    """

    basis: Array
    mixes: Array
    psi: Array  # of each filter; NaN if it has none

    @classmethod
    def of(cls, weights: Array, psi: Array | None = None) -> "Filters":
        """One filter for each of `weights` (filter, position, SFT)."""
        n_filters, n_positions = weights.shape[:2]
        mixes = np.repeat(np.eye(n_filters)[..., None], n_positions, axis=-1)
        return cls(weights, mixes, np.full(n_filters, np.nan) if psi is None else psi)

    @property
    def weights(self) -> Array:
        """(filter, position, SFT)."""
        return np.einsum("fsr,srn->frn", self.mixes, self.basis)


# What a method is: a name, and a rule that turns a batch of trials into statistics.


@lru_cache(maxsize=32)
def _leakage_series(window: Window, reach: float) -> Series:
    return even_series(window.leakage, reach)


@dataclass(frozen=True)
class TrialSetup:
    """All that a method may know before it sees data, at one sky position."""

    patterns: Patterns
    population: Population
    bin_phase: Array  # the nominal track minus the bin nearest to it, per SFT
    window: Window
    start: Array
    t_sft: float
    geometry: Geometry
    frequency: float
    ra: float
    dec: float
    estimates_noise: bool = False  # whether its batches have a `reweighting`

    @property
    def leakage(self) -> Series:
        """The series for the leakage, as far as a signal can lie from the bin that is read."""
        return _leakage_series(self.window, 0.5 + self.population.frequency_mismatch)

    @classmethod
    def at(
        cls,
        observation: Observation,
        frequency: float,
        ra: float,
        dec: float,
        population: Population,
        window: Window = RECTANGULAR,
    ) -> "TrialSetup":
        """The setup for a nominal `frequency` in Hz, at one sky position."""
        geometry = midpoint_geometry(observation)
        track = frequency * observation.t_sft * (1 + geometry.doppler(ra, dec))
        phase = off_centre(track) * population.bin_mismatch
        return cls(
            Patterns(*geometry.antenna(ra, dec), relative_noise(observation)),
            population,
            phase,
            window,
            observation.start,
            observation.t_sft,
            geometry,
            frequency,
            ra,
            dec,
        )


# Takes a block of data, and its trials' templates: their psi, and their offset in bins. A method
# is never shown the injection.
BlockStatistic = Callable[[Array, Array, Array], Array]


class Batch(Protocol):
    """Consecutive trials. Arrays over SFTs are padded to a whole number of vector lanes."""

    template_psi: Array

    @property
    def reweighting(self) -> Array | None:
        """If the noise is estimated, its assumed level over that estimate, along (trial, SFT).

        It is not padded. Such a batch is handed to a `BlockStatistic` as one block.
        """

    @property
    def patterns(self) -> Patterns:
        """The setup's, or those with the noise that each trial has estimated."""

    @property
    def excess(self) -> Array:
        """y and then the plain sum of the power, less their noise means: shape (4, trial)."""

    @property
    def sums(self) -> Array:
        """y itself."""

    @property
    def template_axis(self) -> Axis: ...

    def map_power(self, statistic: BlockStatistic) -> Array:
        """Apply `statistic` to blocks of normalised power, of shape (trial, SFT)."""

    def map_bins(self, statistic: BlockStatistic, n_bins: int) -> Array:
        """Apply `statistic` to blocks of bins around the track: (trial, re/im, bin, SFT).

        Bins have unit mean noise power, and the alternating sign of the leakage is taken out.
        """

    def map_phased_bins(self, statistic: BlockStatistic, n_bins: int) -> Array:
        """`map_bins`, with the phase that each SFT has when the template's is removed."""

    def map_spectra(self, statistic: BlockStatistic, n_bins: int) -> Array:
        """Apply `statistic` to complex bins (trial, SFT, bin) as an SFT file would hold them."""


Evaluator = Callable[[Batch], Array]
# Gives the statistic, and those estimates named in its second argument that the method makes.
Estimator = Callable[[Batch, Collection[str]], Mapping[str, Values]]
# SFTs are padded to a multiple of this. Seeds rely on it, since it assigns the random words.
_SFT_MULTIPLE = 32
_PROBE_ANGLES = np.array([0.1, 0.47, -0.33])


def _statistic_alone(
    evaluate: Evaluator, batch: Batch, wanted: Collection[str]
) -> Mapping[str, Values]:
    return {"statistic": evaluate(batch)}


def padded_length(n_sfts: int) -> int:
    return -(-n_sfts // _SFT_MULTIPLE) * _SFT_MULTIPLE


def padded(values: Array) -> Array:
    """float32 values by SFT, with zeros appended so that no loop has a scalar remainder."""
    n_sfts = values.shape[-1]
    out = aligned_rows(values.size // n_sfts, padded_length(n_sfts))
    out = out.reshape(*values.shape[:-1], -1)
    out[..., :n_sfts] = values
    return out


def padded_reweighting(batch: Batch) -> Array:
    """For a kernel: the batch's `reweighting`, or else one row of ones for all trials."""
    ones = np.ones((1, batch.patterns.a.size))
    return padded(ones if batch.reweighting is None else batch.reweighting)


class SFTLabels(Protocol):
    """What tells SFTs apart. Both an `Observation` and a set of SFTs have it."""

    @property
    def detector(self) -> Array: ...

    @property
    def start(self) -> Array: ...


class Predictor(Protocol):
    """A method's performance at one sky position, as unlimited trials would show it."""

    def threshold(self, false_alarm: float) -> float:
        """The value of the statistic that noise passes with this probability."""

    def efficiencies(self, threshold: float, amplitudes: Array) -> list[float]:
        """The fraction of signals that pass `threshold`, at each h0 sqrt(T / S)."""


class Method:
    """A detection statistic. Larger means more like a signal."""

    name: str
    cost: float = 0.0  # roughly, in passes over the SFTs; it sizes the chunks of a run
    transform: Transform | None = None  # of the power, in a weighted sum
    bins_read = 1  # in each SFT of a trial
    data_kind = "nearest_bin_power"  # what it reads in a search; `engine.py` lists the names
    takes_psi = False  # whether a search gives it angles to maximise over
    finds_psi = False  # whether a search reports the best
    signs_cos_iota = False  # whether its estimates include `cos_iota`
    unsearchable = "it has no filters"  # why, for a method that leaves `filters` as it is

    def for_sfts(self, given: SFTLabels, used: SFTLabels) -> "Method":
        """This method for the SFTs `used`, which are those `given` after sorting and dropping."""
        return self

    def check(self, patterns: Patterns) -> None:
        """Raise ValueError if these SFTs cannot support the method."""

    def prepare(self, setup: TrialSetup) -> Evaluator:
        """Do the work that all trials share. The result must pickle."""
        raise NotImplementedError

    def estimator(self, setup: TrialSetup, corrected: bool) -> Estimator:
        """`prepare`, for a method that may estimate the signal's parameters too."""
        return partial(_statistic_alone, self.prepare(setup))

    def within_physical_region(self) -> "Method | None":
        """This method with A+^2 and Ax^2 kept from going negative, if it fits them."""
        return None

    def weights(self, patterns: Patterns, psi: Values) -> Array | None:
        """The c by SFT on the last axis, if the statistic is sum c p or sum c `transform`(p)."""
        return None

    def predictor(self, setup: TrialSetup, draws: Draws) -> Predictor | None:
        """Its own prediction for the signals in `draws`. A method with `weights` needs none."""
        return None

    def check_search(self, window: Window, t_sft: float) -> None:
        """Raise ValueError if the method cannot search such SFTs."""
        if type(self).filters is Method.filters:
            raise ValueError(f"{self.name!r} cannot run in a search: {self.unsearchable}")

    def data_settings(self) -> dict[str, Any]:
        """The arguments that its `data_kind` takes."""
        return {}

    def filters(self, patterns: Patterns, psi: Array) -> Filters:
        """The sums that a search takes the largest of, at each position of `patterns`."""
        raise NotImplementedError

    def fit_kind(self) -> FitKind | None:
        """The paper's fit that `estimate` makes for it, if there is one."""
        return None

    def varies_with_psi(self, patterns: Patterns) -> bool:
        """Whether the `weights` of a weighted sum depend on the template's psi."""
        probes: Any = self.weights(patterns, _PROBE_ANGLES)
        return probes.ndim > 1 and np.ptp(probes, axis=0).max() > 1e-10 * np.abs(probes).max()

    def null_moments(self, patterns: Patterns, psi: Array) -> tuple[Values, Values]:
        """Mean and standard deviation in noise at each template psi.

        (0, 1) serves a statistic that ignores psi. NaN leaves them to the noise trials.
        """
        return 0.0, 1.0

    def settings(self) -> Mapping[str, object]:
        """What, beside its name, tells it from another of its class."""
        return {}

    def __repr__(self) -> str:
        settings = "".join(f", {name}={value}" for name, value in self.settings().items())
        return f"{type(self).__name__}(name={self.name!r}{settings})"


def check_name(name: object) -> str:
    if not isinstance(name, str) or not name.strip():
        raise ValueError(f"a method's name must be a non-empty string, got {name!r}")
    return name


def check_bin_count(n_bins: Any) -> int:
    if (count := checks.count("n_bins", n_bins)) % 2 == 0 or count > 101:
        raise ValueError(f"n_bins must be odd and at most 101, got {n_bins}")
    return count
