"""What the engine gives: the SNRs of templates, and how sources would show in them."""

from typing import NamedTuple

import numpy as np

from pftoolkit.support.numerics.arrays import Array, Values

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


class Responses(NamedTuple):
    """How sources show in their templates, for each unit of the Stokes parameters I, Q, U and V.

    The unit is S / T, as in `methods/sums.py`.

    Attributes:
        mean: of the SNR, along (filter, source, Stokes parameter).
        variance: what a source adds to the SNR's variance, along the same axes.
        unvetoed_fraction: by source, the part of the noise's variance that vetoes leave.
    """

    mean: Array
    variance: Array
    unvetoed_fraction: Array
