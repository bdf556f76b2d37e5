"""What a method tells a search: how it weights the power of each SFT."""

from typing import NamedTuple

import numpy as np

from pftoolkit.support.numerics.arrays import Array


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
