"""What a kind of data must offer, so that nothing else needs to know which kind it has.

A method names the kind that it reads, and `engine.py` looks it up. A search then goes

    DataKind --prepare--> PreparedSFTs --summation--> Summation --evaluate--> TemplateSNRs,

and `PreparedSFTs` also gives what limits and clustering need. `test_contract.py` holds
every kind to these promises.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from pftoolkit.data.geometry.template import Emission, Template
from pftoolkit.data.geometry.tracks import Geometry
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.observation.observation import Observation
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.methods.base import Method
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.metric import Sampling
from pftoolkit.support.numerics.arrays import Array, Values

# What the engine gives: the SNRs of templates, and how sources would show in them.

# A template has no SNR if vetoes leave less than this fraction of its variance. So little would
# rest on a few SFTs, and be far from normal.
MIN_UNVETOED_FRACTION = 0.02


class TemplateSNRs(NamedTuple):
    """One method's results along (row, column).

    Attributes:
        snr: at mean 0 and variance 1 in noise, or -inf for a template that is wholly vetoed.
        psi: the angle that gave it, or NaN if the method has none.
        unvetoed_fraction: the part of its variance that vetoes leave.
    """

    snr: Array
    psi: Values
    unvetoed_fraction: Values

    @classmethod
    def of(cls, total: Array, psi: Values, unvetoed_fraction: Array | None) -> "TemplateSNRs":
        """From a sum whose variance would be one if nothing were vetoed, as None says it is."""
        if unvetoed_fraction is None:
            return cls(total, psi, 1.0)
        has_snr = unvetoed_fraction > MIN_UNVETOED_FRACTION
        bounded = np.maximum(unvetoed_fraction, MIN_UNVETOED_FRACTION)
        return cls(np.where(has_snr, total / np.sqrt(bounded), -np.inf), psi, bounded)

    @classmethod
    def of_one(cls, snr: float, unvetoed_fraction: float) -> "TemplateSNRs":
        """A single template's, to ask for its significance."""
        return cls(np.array([[snr]]), np.nan, max(unvetoed_fraction, MIN_UNVETOED_FRACTION))


class Saturation(NamedTuple):
    """For terms that are not linear in the signal's power L, such as counts.

    Each source is taken to give every term its typical L, which is sum |w| L^2 / sum |w| L. That is
    exact to second order in L, and errs toward a lower SNR where the terms level off.

    Attributes:
        linear: the lower sum for a unit of each of I, Q and U, along (filter, source, those).
        quadratic: the upper sum, which has one more axis of those.
        gains: takes L, and gives the factors on the responses' mean and variance.
    """

    linear: Array
    quadratic: Array
    gains: Callable[[Array], tuple[Array, Array]]


class Responses(NamedTuple):
    """How sources show in their templates, for each unit of the Stokes parameters I, Q, U and V.

    The unit is S / T, as in `methods/sums.py`.

    Attributes:
        mean: of the SNR, along (filter, source, Stokes parameter).
        variance: what a source adds to the SNR's variance, along the same axes.
        unvetoed_fraction: by source, the part of the noise's variance that vetoes leave.
        saturation: how those two change as a source gets louder, if they do.
    """

    mean: Array
    variance: Array
    unvetoed_fraction: Array
    saturation: Saturation | None = None


# What clustering needs from a kind of data: to measure single templates and remove sources.


class Measurement(NamedTuple):
    """A template's SNR in the data that vetoes and louder sources have left.

    Attributes:
        psi: the angle that gave that SNR, or NaN if the method has none.
        terms: the part of the SNR from each time of the peak's `path`.
        track: in SFT bins, for each SFT.
        weights: of each SFT's power. Their squares add up to one over what is not vetoed.
    """

    snr: float
    psi: float
    terms: Array
    track: Array
    weights: Array


class DetectorSNRs(NamedTuple):
    """A template's SNR split by detector. Each is NaN where vetoes leave nothing to go on."""

    alone: Array  # in each detector alone
    implied_by_others: Array  # for each, the whole SNR that a source would have, from the others


class Peak(Protocol):
    """One template in a `Residual`. Its methods see the data as they are at the time."""

    @property
    def template(self) -> Template: ...

    @property
    def listed_snr(self) -> float:
        """As the sweep found it, or NaN."""

    @property
    def path(self) -> Array:
        """Its track in resolution bins, at each measurement of frequency: SFT or stretch."""

    def measure(self) -> Measurement:
        """Until something has been removed, the SNR is the listed one, if there is one.

        It may be -inf if next to nothing of the track is left.
        """

    def significance(self, measured: Measurement) -> float:
        """The Gaussian sigmas that have the same chance in noise."""

    def by_detector(self, measured: Measurement) -> DetectorSNRs: ...

    def snr_from_lines(self, measured: Measurement, is_line: Array) -> Array:
        """Along (detector, bin), like `is_line`: the SNR that it owes to each line."""

    def subtract_leakage(self, measured: Measurement, detector: int, columns: Array) -> None:
        """Before these columns are erased, remove what the source leaks out of them."""

    def subtract(self, measured: Measurement, loud_snr: float) -> Array:
        """Remove its source, to well below `loud_snr`. Returns SFT bins that span the change."""


class Residual(Protocol):
    """Prepared data from which sources are removed as they are found."""

    @property
    def min_removed_snr(self) -> float:
        """A source below this SNR hides nothing, and may stay in the data."""

    @property
    def is_slow(self) -> bool:
        """True if measuring a peak is slow, so that the overlap of tracks is tested first."""

    @property
    def has_few_terms(self) -> bool:
        """True if an SNR adds up stretches, of which crossing tracks may share a large part."""

    @property
    def excess(self) -> Array:
        """What is left of `Spectra.excess`. It is zero where bins were erased."""

    def peaks(self, templates: Template, listed_snr: Array) -> Iterator[Peak]:
        """One for each of a list of templates, which share some of their set-up."""

    def erase(self, detector: int, columns: Array) -> None:
        """Remove these columns from all the SFTs of one detector."""


# The steps that a search takes, counted without taking them. `planning/timing.py` prices them.


@dataclass(frozen=True)
class Work:
    """How often each kind of step is taken. A term is one SFT, or one stretch, in a sum."""

    # In preparing the data:
    searches: float = 0  # what every search does once
    positions: float = 0  # of the sky, to lay out and sort into patches
    noise_estimates: float = 0  # of one bin of one SFT
    whitenings: float = 0  # of one complex bin
    recombinations: float = 0  # of one SFT's bins, at one frequency

    # In the first level of a sum in two:
    reference_tracks: float = 0  # a patch's track and weight, in one SFT
    fft_samples: float = 0  # each with the phase that is removed from it
    table_bins: float = 0  # of one stretch at one slope
    vetoed_table_bins: float = 0  # whose noise moments are interpolated

    # In any sum:
    tasks: float = 0
    spans: float = 0  # of a middle level, in each task
    placements: float = 0  # finding where a term is read in a table
    additions: float = 0  # of one value from the cache
    slow_additions: float = 0  # of one value that is used too seldom to stay there
    snrs: float = 0  # of one template, for one filter and one channel

    # In choosing candidates:
    table_cells: float = 0  # of the loudest templates, by strip and column
    peaks: float = 0  # that are tried
    peak_terms: float = 0  # the SFTs along those peaks' tracks
    candidates: float = 0
    coherent_terms: float = 0  # the SFTs along their tracks, where those are added with their phase

    def __add__(self, other: "Work") -> "Work":
        return Work(**{step: count + vars(other)[step] for step, count in vars(self).items()})

    def times(self, factor: float) -> "Work":
        return Work(**{step: factor * count for step, count in vars(self).items()})

    def priced(self, prices: "Work") -> float:
        return float(sum(count * vars(prices)[step] for step, count in vars(self).items()))


class SumOutline(NamedTuple):
    """What a plan needs to know of a sum that has not been run."""

    work: Work
    snr_kept: float  # the fraction of an exact sum's that a source keeps on average


# What a kind of data must offer, so that nothing else needs to know which kind it has.

# What `summation=` may be. With "auto", each kind of data chooses for itself.
SUMMATIONS = ("auto", "direct", "two_level")
# A sweep remembers its loudest templates in this many strips of tasks, so that one source hides
# only those near it. A summation should make at least that many tasks, if it can do so cheaply.
N_STRIPS = 48
# A track that is this many bins inside the SFTs' band loses next to nothing to its edge.
EDGE_BINS = 48


class DataKind(Protocol):
    """One way to read SFTs. It holds no data, and kinds that compare equal share their work."""

    @property
    def margin_bins(self) -> int:
        """The SFT bins that it needs on each side of those that the tracks cross."""

    @property
    def needs_window(self) -> bool:
        """True if its SNRs depend on the SFTs' window, so that an unknown one gets a warning."""

    @property
    def keeps_phase(self) -> bool:
        """True if it adds SFTs with their phases, so that a wrong phase hides a source from it."""

    @property
    def revision(self) -> int:
        """It rises when the tasks of its sums change, so that unfinished stores start again."""

    def sampling(self, observation: Observation) -> Sampling:
        """Its frequency resolution, and the times and the metric that space a bank."""

    def prepare(
        self, spectra: Spectra, bank: Bank, bins_read: range, progress: bool | None
    ) -> "PreparedSFTs":
        """Make the SFTs ready for a bank whose tracks cross `bins_read`."""

    def settings(self) -> dict[str, float]:
        """What a list of candidates records of it, for the follow-up."""

    def tasks_current_since(self, bank: Bank) -> int:
        """The stored format before which a finished sweep of this bank lacks corrections."""


class PreparedSFTs(Protocol):
    """SFTs that have been made ready for one kind of data. They must pickle, for Dask."""

    @property
    def geometry(self) -> Geometry:
        """The detectors at the midpoint of each SFT."""

    @property
    def resolution(self) -> float:
        """The length of one measurement of frequency, in seconds. A bin is its inverse."""

    def summation(self, bank: Bank, choice: str) -> "Summation":
        """Plan the sum of a bank. `choice` is one of `SUMMATIONS`."""

    def outline(self, bank: Bank, choice: str, n_channels: int, n_filters: int) -> SumOutline:
        """Of that sum. Only the bank's sizes are used, so it may be an outline too."""

    def other_work(self, n_bins: int, n_peaks: float, n_candidates: float) -> Work:
        """Count this kind's own steps in preparing `n_bins`, and in measuring peaks."""

    def weighting(self, method: Method, ra: Array, dec: Array, psi: Array) -> "Weighting":
        """The data with a method's weights at one position, given as arrays of length one."""

    def responses(
        self,
        method: Method,
        psi: Array,
        sources: Template,
        templates: Template,
        rough: bool = False,
    ) -> Responses:
        """How each of `sources` would show in the one of `templates` that stands at its place.

        If they may be `rough`, each can be off by some percent, as long as their mean is right.
        """

    def correlation(self, bins_apart: Array) -> Array:
        """The correlation in noise between measurements at two frequencies."""

    def residual(self, spectra: Spectra, method: Method, psi: Array) -> Residual:
        """A view that measures single templates, and subtracts sources from these data in place.

        `spectra` are what the data were prepared from. The data do not keep them, because they
        are large and the data are sent to every worker.
        """

    def with_spectra(self, spectra: Spectra) -> Self:
        """The same preparation of other values, or other bins, of the same SFTs."""


class PartialSumRequest(NamedTuple):
    """What the second level of a sum asks of the first: some stretches, each at a few slopes.

    Attributes:
        reference: the template about whose track the tables are laid.
        emission: the reference's exact one, in every SFT of the run.
        stretches: all the stretches of the run.
        chosen: those that are wanted now.
        centres: for each of those, the middle of its table in Hz above the reference.
        slopes: along (stretch, slope), in Hz/s above the reference's.
        width: of a table, in resolution bins.
    """

    reference: Template
    emission: Emission
    stretches: Stretches
    chosen: slice
    centres: Array
    slopes: Array
    width: int


class PartialSums(NamedTuple):
    """The first level of a sum.

    Attributes:
        values: tables along (channel, stretch and slope, phase, bin), as `sliding.py` reads them.
        scales: for each stretch, its table's bins in one bin of the source's frequency.
    """

    values: Array
    scales: Array


class Weighting(Protocol):
    """Data with one method's weights.

    A method may need several sums for one SNR, and vetoes add more. Each sum is a channel.
    """

    @property
    def n_channels(self) -> int: ...

    @property
    def n_filters(self) -> int:
        """The SNRs of which a template takes the largest."""

    def partial_sums(self, request: PartialSumRequest) -> PartialSums: ...

    def snrs(self, sums: Array) -> TemplateSNRs:
        """From the sums over the whole run, along (channel, row, column)."""

    def significance(self, snrs: TemplateSNRs) -> Array:
        """The Gaussian sigmas that have the same chance in noise as each SNR."""


class MethodSNRs(NamedTuple):
    """One method's SNRs, with the weighting that can turn them into significances."""

    weighting: Weighting
    snrs: TemplateSNRs


class Batch(NamedTuple):
    """The results for some rows of a bank."""

    rows: Array
    by_method: list[MethodSNRs]

    @property
    def snr(self) -> Array:
        """The SNRs along (row, column), where there is only one method."""
        (only,) = self.by_method
        return only.snrs.snr


class Summation(Protocol):
    """A way to sum a bank, as numbered tasks. Stores record those numbers."""

    @property
    def name(self) -> str:
        """Either "direct" or "two_level"."""

    @property
    def data(self) -> PreparedSFTs: ...

    @property
    def snr_retained(self) -> float:
        """The fraction of an exact sum's SNR that limits may count on."""

    @property
    def n_tasks(self) -> int: ...

    @property
    def tasks_to_merge(self) -> int:
        """How many consecutive tasks are best evaluated together. Those share their columns."""

    def task(self, number: int) -> tuple[Array, range]:
        """A task's rows, in rising order, and its columns."""

    def evaluate(
        self, rows: Array, columns: range, methods: Sequence[Method], psi: Array
    ) -> Iterator[Batch]:
        """The SNRs of any rows and columns, some of the rows at a time."""

    def with_spectra(self, spectra: Spectra) -> "Summation":
        """The same plan, on other values of the same SFTs."""
