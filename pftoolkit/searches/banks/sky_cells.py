"""The parts of the sky for which an atlas keeps its numbers.

They are the same for every bank: equal steps in right ascension and in declination, so that the
cell which holds a position is the one with the nearest centre in each.
"""

from dataclasses import dataclass

import numpy as np

from pftoolkit.data.geometry.tracks import unit_vectors
from pftoolkit.support.numerics.arrays import Array

N_DEC = 12
N_RA = 24
_STEP = np.pi / N_DEC
DEC_CENTRES = _STEP * (np.arange(N_DEC) + 0.5) - np.pi / 2
RA_CENTRES = _STEP * (np.arange(N_RA) + 0.5)
_CENTRES = unit_vectors(np.tile(RA_CENTRES, N_DEC), np.repeat(DEC_CENTRES, N_RA))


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
        if not self.margin:
            return cell_of(ra, dec)[:, None] == self.numbers

        # The positions of one task lie together, so most cells are too far from all of them.
        directions = unit_vectors(ra, dec)
        spread = np.arccos(np.min(directions @ directions[0]).clip(-1, 1))
        reach = min(spread + self.margin + _STEP, np.pi)
        is_near = _CENTRES[self.numbers] @ directions[0] >= np.cos(reach)

        serves = np.zeros((ra.size, self.numbers.size), dtype=bool)
        cosines = _cosine_to_nearest_point(ra[:, None], dec[:, None], self.numbers[is_near])
        serves[:, is_near] = cosines >= np.cos(self.margin)
        return serves


def _cosine_to_nearest_point(ra: Array, dec: Array, cells: Array) -> Array:
    """That point lies on the cell's nearest meridian, as near as the cell's edges allow."""
    ring, column = np.divmod(cells, N_RA)
    to_centre = np.abs((ra - RA_CENTRES[column] + np.pi) % (2 * np.pi) - np.pi)
    in_plane = np.cos(dec) * np.cos(np.maximum(to_centre - _STEP / 2, 0))
    south = DEC_CENTRES[ring] - _STEP / 2
    nearest_dec = np.clip(np.arctan2(np.sin(dec), in_plane), south, south + _STEP)
    return np.sin(dec) * np.sin(nearest_dec) + in_plane * np.cos(nearest_dec)


NO_CELLS = SkyCells(np.empty(0, dtype=int), 0.0)
