"""What a kind of data must offer, so that nothing else needs to know which kind it has.

A method names the kind that it reads, and `kinds.py` looks it up. A search then goes

    DataKind --prepare--> PreparedSFTs --summation--> Summation --evaluate--> TemplateSNRs,

and `PreparedSFTs` also gives what limits and clustering need. `tests/engine/test_contract.py` holds
every kind to these promises.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol, Self

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import Geometry
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.observation.observation import Observation
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.methods.base import Method
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.metric import Sampling
from pftoolkit.searches.engine.residual import Residual
from pftoolkit.searches.engine.snrs import Responses, TemplateSNRs
from pftoolkit.searches.engine.work import Work
from pftoolkit.support.numerics.arrays import Array

# What `summation=` may be. With "auto", each kind of data chooses for itself.
SUMMATIONS = ("auto", "direct", "two_level")
# A sweep remembers its loudest templates in this many strips of tasks, so that one source hides
# only those near it. A summation should make at least that many tasks, if it can do so cheaply.
N_STRIPS = 48


class DataKind(Protocol):
    """One way to read SFTs. It holds no data, and kinds that compare equal share their work."""

    @property
    def margin_bins(self) -> int:
        """The SFT bins that it needs on each side of those that the tracks cross."""

    @property
    def needs_window(self) -> bool:
        """True if its SNRs depend on the SFTs' window, so that an unknown one gets a warning."""

    def sampling(self, observation: Observation) -> Sampling:
        """Its frequency resolution, and the times and the metric that space a bank."""

    def prepare(
        self, spectra: Spectra, bank: Bank, bins_read: range, progress: bool | None
    ) -> "PreparedSFTs":
        """Make the SFTs ready for a bank whose tracks cross `bins_read`."""

    def settings(self) -> dict[str, float]:
        """What a list of candidates records of it, for the follow-up."""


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

    def sweep_work(self, bank: Bank, choice: str, n_channels: int, n_filters: int) -> Work:
        """Count the steps of that sum. Only the bank's sizes are used, so it may be an outline."""

    def other_work(self, n_bins: int, n_peaks: float, n_candidates: float) -> Work:
        """Count this kind's own steps in preparing `n_bins`, and in measuring peaks."""

    def weighting(self, method: Method, ra: Array, dec: Array, psi: Array) -> "Weighting":
        """The data with a method's weights at one position, given as arrays of length one."""

    def responses(
        self, method: Method, psi: Array, sources: Template, templates: Template
    ) -> Responses:
        """How each of `sources` would show in the one of `templates` that stands at its place."""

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
        stretches: all the stretches of the run.
        chosen: those that are wanted now.
        centres: for each of those, the middle of its table in Hz above the reference.
        slopes: along (stretch, slope), in Hz/s above the reference's.
        width: of a table, in resolution bins.
    """

    reference: Template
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
