"""From prepared SFTs and a template bank to each method's SNRs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.methods.base import Method
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.engine.coherent.coherent_kind import CoherentSums
from pftoolkit.searches.engine.power.power_kinds import NearestBinPower, RecombinedPower
from pftoolkit.searches.engine.power.transformed_power import TransformedPower
from pftoolkit.searches.engine.protocol import Batch, DataKind, PreparedSFTs, Summation
from pftoolkit.support.numerics.arrays import Array


@dataclass(frozen=True)
class Engine:
    """Evaluates methods that read the same kind of data. It is sent whole to Dask workers.

    Attributes:
        psi: the angles that methods with a template psi maximise over.
        bins_read: the SFT bins that the bank's tracks cross, with the kind's margin.
    """

    bank: Bank
    methods: Sequence[Method]
    psi: Array
    summation: Summation
    bins_read: range

    @property
    def data(self) -> PreparedSFTs:
        return self.summation.data

    @property
    def method(self) -> Method:
        """The method of an engine that has only one."""
        (method,) = self.methods
        return method

    def evaluate(self, rows: Array, columns: range) -> Iterator[Batch]:
        """The SNRs of these templates, some of the rows at a time."""
        return self.summation.evaluate(rows, columns, self.methods, self.psi)

    def with_spectra(self, spectra: Spectra) -> "Engine":
        """The same engine on other values of the same SFTs."""
        return replace(self, summation=self.summation.with_spectra(spectra))

    def columns_crossing(self, bins: range) -> slice:
        """The bank's columns at which some track can cross one of these SFT bins.

        The first column's tracks reach down to the start of `bins_read`, and the last column's up
        to its end. The other columns are those two shifted.
        """
        columns_per_bin = self.bank.columns_per_bin
        last_column = self.bank.n_frequencies - 1
        first = last_column - (self.bins_read.stop - bins.start) * columns_per_bin
        last = (bins.stop - self.bins_read.start) * columns_per_bin
        return slice(max(first, 0), max(last + 1, 0))

    def bins_crossed(self, columns: range) -> range:
        """The SFT bins that the tracks of these columns can cross."""
        columns_per_bin = self.bank.columns_per_bin
        n_below = columns.start // columns_per_bin
        n_above = (self.bank.n_frequencies - columns.stop) // columns_per_bin
        return range(self.bins_read.start + n_below, self.bins_read.stop - n_above)


# The kinds of data, by the names under which methods ask for them.

KINDS: dict[str, Callable[..., DataKind]] = {
    "nearest_bin_power": NearestBinPower,
    "transformed_power": TransformedPower,
    "recombined_power": RecombinedPower,
    "coherent_sums": CoherentSums,
}


def kind_read_by(method: Method) -> DataKind:
    return KINDS[method.data_kind](**method.data_settings())
