"""The parts of the sky for which an atlas keeps its numbers.

They are the same for every bank: equal steps in right ascension and in declination, so that the
cell which holds a position is the one with the nearest centre in each.
"""

from dataclasses import dataclass

import numpy as np

from pftoolkit.support.numerics.arrays import Array

N_DEC = 12
N_RA = 24
_STEP = np.pi / N_DEC
DEC_CENTRES = _STEP * (np.arange(N_DEC) + 0.5) - np.pi / 2
RA_CENTRES = _STEP * (np.arange(N_RA) + 0.5)


def cell_of(ra: Array, dec: Array) -> Array:
    """Cells are numbered from the south, and right ascension counts fastest."""
    ring = np.clip((dec + np.pi / 2) // _STEP, 0, N_DEC - 1)
    return (ring * N_RA + ra // _STEP % N_RA).astype(int)


@dataclass(frozen=True)
class SkyCells:
    """The cells that a search covers.

    Attributes:
        numbers: in rising order.
        margin: how far, in radians, a source may lie from the template that serves it.
    """

    numbers: Array
    margin: float

    def served_by(self, ra: Array, dec: Array) -> Array:
        """Along (position, cell): whether a source in the cell may have its template there."""
        ring, column = np.divmod(self.numbers, N_RA)
        if not self.margin:
            return cell_of(ra, dec)[:, None] == self.numbers

        # A disc spans more right ascension towards a pole, and all of it once it holds the pole.
        sine = np.sin(self.margin) / np.maximum(np.cos(dec), 1e-12)
        ra_margin = np.where(sine < 1, np.arcsin(np.minimum(sine, 1)), np.pi)
        ra_apart = np.abs((ra[:, None] - RA_CENTRES + np.pi) % (2 * np.pi) - np.pi)
        reaches_column = ra_apart <= _STEP / 2 + ra_margin[:, None]
        reaches_ring = np.abs(dec[:, None] - DEC_CENTRES) <= _STEP / 2 + self.margin
        return reaches_ring[:, ring] & reaches_column[:, column]


NO_CELLS = SkyCells(np.empty(0, dtype=int), 0.0)
