"""The templates of a bank whose tracks run closest to a source's.

A track is linear in small changes of the parameters, so the derivatives give every distance.
"""

from typing import NamedTuple

import numpy as np

from pftoolkit.banks.bank import Bank
from pftoolkit.banks.sampling import Sampling
from pftoolkit.geometry.template import Template
from pftoolkit.numerics.arrays import Array, golden_sequence

# Tracks are compared at this many times, which gives their rms distance to about 10 %.
_N_TIMES = 64
# The neighbours are chosen among this many positions, and this many spin-downs on each side of the
# best at each. That gives thousands of templates to choose from, and callers want at most 160.
_N_POSITIONS = 128
_N_SPINDOWNS_EACH_SIDE = 4
# They lie within this many bins of the best frequency, and within this many columns.
_REACH_BINS = 2
_MAX_REACH_COLUMNS = 16
# An error of 1 rad^2 in phase within a stretch costs as much SNR as this many bins^2 in the track.
_BINS_SQUARED_PER_PHASE = 0.3
# So does an error of 1 rad^2 in position, through the antenna patterns.
_BINS_SQUARED_PER_ANGLE = 0.1


class Neighbours(NamedTuple):
    """Templates, the closest first."""

    rows: Array
    columns: Array
    track_offsets: Array  # along (template, time): its track less the source's, in resolution bins


def neighbours(bank: Bank, source: Template, source_row: int, count: int) -> Neighbours:
    """Up to `count` templates near one `source`.

    They differ from `source_row` in position and spin-down alone.
    """
    sampling = bank.sampling
    oversample = bank.space.oversample
    times = _spread_times(sampling)
    elapsed = sampling.times[times] - bank.reference_time

    def bins_per_unit(name: str) -> Array:
        return sampling.resolution * source.track_derivative(name, elapsed)

    # 1. Choose rows. Two losses that the track does not show count as distance too.
    sky_gradient = source.frequency * sampling.resolution * sampling.velocity[:, times]
    hidden_metric = _BINS_SQUARED_PER_PHASE * sampling.phase_metric(source.frequency)
    hidden_metric += _BINS_SQUARED_PER_ANGLE * np.eye(3)
    positions, spindowns = _near_positions_and_spindowns(
        bank, source, sky_gradient, bins_per_unit("spindown"), hidden_metric
    )
    rows = bank.moved_rows(source_row, sky=positions, spindown=spindowns)

    # 2. Find each row's track less the source's, at the source's frequency.
    templates = bank.templates(rows, 0)
    sky_offsets = templates.direction - source.direction
    tracks = np.einsum("pi,in->pn", sky_offsets, sky_gradient)
    for name in dict.fromkeys(["spindown", *bank.space.ranges]):
        tracks += np.outer(templates.value(name) - source.value(name), bins_per_unit(name))
    mean_offset = tracks.mean(axis=1)
    row_distance = tracks.var(axis=1) + _squared_lengths(sky_offsets, hidden_metric)

    # 3. Try the columns around the one that cancels each row's mean offset.
    best_column = bank.column_at(source.frequency) - mean_offset * oversample
    centre = np.clip(np.rint(best_column).astype(int), 0, bank.n_frequencies - 1)
    reach = min(_REACH_BINS * oversample, _MAX_REACH_COLUMNS)
    columns = centre[:, None] + np.arange(-reach, reach + 1)
    frequency_offsets = (columns - best_column[:, None]) / oversample
    is_in_bank = (columns >= 0) & (columns < bank.n_frequencies)
    distance = np.where(is_in_bank, row_distance[:, None] + frequency_offsets**2, np.inf)

    # 4. Keep the closest.
    closest = np.argsort(distance, axis=None, kind="stable")[: min(count, is_in_bank.sum())]
    row, column = np.unravel_index(closest, distance.shape)
    offsets = tracks[row] - mean_offset[row, None] + frequency_offsets[row, column, None]
    return Neighbours(rows[row], columns[row, column], offsets)


def _spread_times(sampling: Sampling) -> Array:
    """The indices of a few times, spread over the run but out of step with the Earth's rotation."""
    in_order = np.argsort(sampling.times, kind="stable")
    n_times = min(_N_TIMES, in_order.size)
    places = (np.arange(n_times) + golden_sequence(n_times)) * in_order.size / n_times
    return in_order[places.astype(int)]


def _near_positions_and_spindowns(
    bank: Bank,
    source: Template,
    sky_gradient: Array,
    spindown_derivative: Array,
    hidden_metric: Array,
) -> tuple[Array, Array]:
    """Pairs of indices: the closest positions, each with the spin-downs that suit it best.

    `sky_gradient` along (axis, time) and `spindown_derivative` are the track's, in bins.
    """
    values = bank.values("spindown")

    # Frequency makes up for the mean of the gradient, and spin-down for its slope.
    centred = spindown_derivative - spindown_derivative.mean()
    spindown_gradient = np.einsum("in,n->i", sky_gradient, centred) / (np.sum(centred**2) + 1e-9)
    remainder = sky_gradient - sky_gradient.mean(axis=1, keepdims=True)
    if values.size > 1:
        remainder -= np.outer(spindown_gradient, centred)
    metric = np.einsum("in,jn->ij", remainder, remainder) / centred.size + hidden_metric

    sky_offsets = bank.directions() - source.direction
    positions = np.argsort(_squared_lengths(sky_offsets, metric))[:_N_POSITIONS]

    best_spindown = source.spindown - np.einsum(
        "pi,i->p", sky_offsets[positions], spindown_gradient
    )
    ascending = np.argsort(values)
    n_each = min(2 * _N_SPINDOWNS_EACH_SIDE + 1, values.size)
    first = np.searchsorted(values[ascending], best_spindown) - _N_SPINDOWNS_EACH_SIDE
    first = np.clip(first, 0, values.size - n_each)
    spindowns = ascending[first[:, None] + np.arange(n_each)]
    return np.repeat(positions, n_each), spindowns.ravel()


def _squared_lengths(vectors: Array, metric: Array) -> Array:
    return np.einsum("pi,ij,pj->p", vectors, metric, vectors)
