"""The middle level of a sum, in which a span of several stretches is one term.

Within a span, many templates have the same track but for a shift in frequency. So the span is
summed once along each of a few shared tracks, and a template reads the nearest of those.

Less its mean, a track in a span is linear in the template's errors e:

    track = e D,        whose rms length counts the slopes within the stretches too.

The rows of V are orthonormal, and span those of D. The shared tracks are a cubic lattice along
them, so that the one nearest to a template is

    shared track = STEP * rint(e D V^T / STEP) V.
"""

import math
from typing import NamedTuple

import numpy as np

from pftoolkit.searches.engine.protocol import PartialSums, Weighting
from pftoolkit.searches.engine.summation.levels import (
    EDGE_BINS,
    Level,
    Reference,
    StretchLevel,
    distinct,
)
from pftoolkit.searches.engine.summation.sliding import RunningSums, rounded_up
from pftoolkit.support.numerics.arrays import Array

# The distance between shared tracks, in bins rms. Each axis in use costs up to 1.3 % of the SNR.
STEP = 0.22
# A slope that crosses one bin within a stretch loses as much as an offset of this many bins.
BINS_PER_SLOPE = 60**-0.5


class Lattice(NamedTuple):
    """The shared tracks of one span.

    Attributes:
        steps_per_error: along (axis, error), D V^T / STEP.
        offsets: of one step, in Hz along (axis, stretch).
        slopes: of one step, in Hz/s along the same axes.
        mean_offset: by error, that of the whole span in Hz.
    """

    steps_per_error: Array
    offsets: Array
    slopes: Array
    mean_offset: Array

    @classmethod
    def of(cls, reference: Reference, span: slice, typical_errors: Array) -> "Lattice":
        """Its axes are the principal ones of the rows of `typical_errors`, so that few are in use.

        Those rows must span all the errors that a template can have.
        """
        offsets = reference.offset_per_error[:, span]
        mean_offset = offsets.mean(axis=1)
        per_offset = reference.resolution / np.sqrt(span.stop - span.start)
        per_slope = per_offset * reference.resolution * BINS_PER_SLOPE
        centred = offsets - mean_offset[:, None]
        d = np.hstack([per_offset * centred, per_slope * reference.slope_per_error[:, span]])

        _, _, v = np.linalg.svd(typical_errors @ d, full_matrices=False)
        of_offsets, of_slopes = np.hsplit(STEP * v, 2)
        return cls(v @ d.T / STEP, of_offsets / per_offset, of_slopes / per_slope, mean_offset)

    def nearest(self, errors: Array) -> tuple[Array, Array]:
        """The points along (point, axis) that serve `errors` (error, template), and each one's."""
        steps = np.rint(self.steps_per_error @ errors)
        lowest = steps.min(axis=1)
        sizes = (steps.max(axis=1) - lowest + 1).astype(int)
        strides = np.cumprod(np.append(1.0, sizes[:-1]))
        numbers, nearest = distinct((strides @ steps - strides @ lowest).astype(int))
        return np.transpose(np.unravel_index(numbers, sizes, order="F")) + lowest, nearest


class _SharedTracks(NamedTuple):
    """Those of one span that are in use."""

    stretches: slice
    lattice: Lattice
    points: Array  # along (track, axis)
    centres: Array  # by track: the middle of its table, in Hz above the reference


class SpanLevel(Level):
    """A span has an entry for each of its shared tracks that some template is nearest to."""

    def __init__(
        self,
        reference: Reference,
        errors: Array,
        typical_errors: Array,
        n_columns: int,
        columns_per_bin: int,
    ) -> None:
        """`errors` are along (template, error). `typical_errors` are as for a `Lattice`."""
        self.reference = reference
        self.n_columns = n_columns
        self.columns_per_bin = columns_per_bin

        # 1. Find each template's shared track in each span, and centre its table on its readers.
        by_error = np.ascontiguousarray(errors.T)
        self._spans = []
        entries = []
        from_centre = []
        for span in reference.plan.spans:
            lattice = Lattice.of(reference, span, typical_errors)
            points, nearest = lattice.nearest(by_error)
            offsets = lattice.mean_offset @ by_error
            centres = np.bincount(nearest, offsets) / np.bincount(nearest)
            self._spans.append(_SharedTracks(span, lattice, points, centres))
            entries.append(nearest)
            from_centre.append((offsets - centres[nearest]) * reference.resolution)
        self.first_entry = np.cumsum([0, *(span.centres.size for span in self._spans)])
        self.entries = np.column_stack(entries) + self.first_entry[:-1]

        # 2. Make the tables wide enough for the whole multiples of bins that the kernel reads.
        n_bins_read = rounded_up(n_columns / columns_per_bin)
        self.first_position = np.column_stack(from_centre)
        self.origin = EDGE_BINS - math.floor(self.first_position.min())
        self.width = rounded_up(self.origin + self.first_position.max() + n_bins_read + EDGE_BINS)

    def tables(self, weighting: Weighting, terms: slice) -> PartialSums:
        """A shared track's table is its sum, with one column for each sample."""
        reference = self.reference
        n_phases = reference.plan.n_phases
        n_samples = n_phases * self.width - 1  # so that the middle is a sample, and is not rounded
        first_entry = self.first_entry[terms.start : terms.stop + 1] - self.first_entry[terms.start]
        sums = RunningSums(
            weighting.n_channels, first_entry[-1], n_samples, n_phases, reference.max_block_bins
        )

        # A track's offset is that of its middle column, and the table's middle lies above that.
        middle_column = self.origin + (self.n_columns - 1) / 2 / self.columns_per_bin
        to_middle = ((n_samples - 1) / 2 / n_phases - middle_column) / reference.resolution
        for span, first in zip(self._spans[terms], first_entry, strict=False):
            offsets = span.points @ span.lattice.offsets + (span.centres + to_middle)[:, None]
            slopes = span.points @ span.lattice.slopes
            below = StretchLevel(
                reference, offsets, slopes, n_samples, n_phases, span.stretches.start
            )
            below.add_to(sums, weighting, int(first))
        return PartialSums(sums.values, scales=np.ones(first_entry.size - 1))
