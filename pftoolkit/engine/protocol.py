"""What the summations, the candidates and the limits need from the data that a method reads."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from pftoolkit.geometry.template import Template
from pftoolkit.geometry.tracks import Geometry
from pftoolkit.methods.base import Method
from pftoolkit.methods.filters import Reading
from pftoolkit.numerics.arrays import Array
from pftoolkit.observation.stretches import Stretches

MIN_UNVETOED_FRACTION = 0.02  # a template with less of its variance has no SNR


class TemplateSNRs(NamedTuple):
    """One method's results along (row, frequency). A wholly vetoed template has -inf."""

    snr: Array
    psi: Any  # the angle that gave it, or NaN
    share: Any  # the part of the variance that is not vetoed


def renormalised(total: Array, psi: Any, share: Array | None) -> TemplateSNRs:
    if share is None:
        return TemplateSNRs(total, psi, 1.0)
    bounded = np.maximum(share, MIN_UNVETOED_FRACTION)
    return TemplateSNRs(
        np.where(share > MIN_UNVETOED_FRACTION, total / np.sqrt(bounded), -np.inf), psi, bounded
    )


class Weighting(Protocol):
    """A method's weights at some sky positions. One position broadcasts over rows."""

    def found(self, sums: Array) -> TemplateSNRs:
        """From the sums of each channel, along (channel, row, frequency)."""

    def significance(self, found: TemplateSNRs) -> Array:
        """The Gaussian sigmas with the same chance in noise."""


class PartialSumRequest(NamedTuple):
    """Partial sums for some stretches, about a reference template, at a few slopes in each."""

    reference: Template
    stretches: Stretches
    chosen: slice  # of the stretches
    centres: Array  # each one's offset from the reference's frequency, in Hz
    slopes: Array  # (stretch, slope), in Hz/s
    width: int  # in resolution bins, half of them on each side of the centre


class PartialSums(NamedTuple):
    values: Array  # (channel, stretch x slope, phase, bin)
    scales: Array  # by stretch: table bins for one bin of barycentric frequency


class Responses(NamedTuple):
    """How sources show in their templates, per unit of the Stokes parameters I, Q, U and V."""

    mean: Array  # (filter, source, 4): of the SNR
    variance: Array  # what they add to it
    share: Array  # by source: of the variance that is not vetoed


class PreparedSFTs(Protocol):
    """SFTs, made ready for one `Reading`."""

    reading: Reading
    geometry: Geometry
    resolution: float  # seconds: a bin is its inverse

    def weighting(self, method: Method, ra: Array, dec: Array, psi: Array) -> Any:
        """A `Weighting`."""

    def partial_sums(self, weighting: Any, request: PartialSumRequest) -> PartialSums: ...

    def responses(
        self, method: Method, psi: Array, sources: Template, templates: Template
    ) -> Responses: ...

    def correlation(self, apart: Array) -> Array:
        """Between the noise at two frequencies that are this many bins apart."""
