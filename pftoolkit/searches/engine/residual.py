"""What clustering needs from a kind of data: to measure single templates and remove sources."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from pftoolkit.data.geometry.template import Template
from pftoolkit.support.numerics.arrays import Array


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
