"""The templates of a bank whose tracks run closest to a source's.

A track is linear in small changes of the parameters, so the derivatives give every distance.
"""

from typing import NamedTuple

import numpy as np

from pftoolkit.data.geometry.parameters import BASIC_PARAMETERS
from pftoolkit.data.geometry.sky import displaced
from pftoolkit.data.geometry.template import Template
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.metric import Deviation
from pftoolkit.support.numerics.arrays import Array

# Tracks are compared at this many times, which gives their rms distance to about 10 %.
_N_TIMES = 64
# The neighbours are chosen among this many positions, and this many spin-downs on each side of the
# best at each. That gives thousands of templates to choose from, and callers want at most 160.
_N_POSITIONS = 128
_N_SPINDOWNS_EACH_SIDE = 4
# Other grids add about this many combinations of their values, within this many steps each way.
# They leave fewer positions to each, down to this many.
_N_ALONG_GRIDS = 400
_MAX_STEPS_EACH_SIDE = 6
_MIN_POSITIONS = 8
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
    # Along (template, sample): the rest of its phase less the source's, apart from the position's.
    # The squares add up to the variance within a measurement, in rad^2.
    bends: Array


def neighbours(bank: Bank, source: Template, source_row: int, count: int) -> Neighbours:
    """Up to `count` templates near one `source`.

    They differ from `source_row` in position, in spin-down and along the grids alone.
    """
    sampling = bank.sampling
    oversample = bank.space.oversample
    times = sampling.spread(_N_TIMES)
    per_unit = {
        name: Deviation.per_unit(name, source, sampling, sampling.times[times])
        for name in ("spindown", *bank.layout.grids)
    }

    # 1. Choose rows. Two losses that the track does not show count as distance too.
    sky_gradient = source.frequency * sampling.resolution * sampling.velocity[:, times]
    hidden_metric = _BINS_SQUARED_PER_PHASE * sampling.phase_metric(source.frequency)
    hidden_metric += _BINS_SQUARED_PER_ANGLE * np.eye(3)
    along_grids = _rows_along_grids(bank, source, source_row)
    rows = _near_positions_and_spindowns(
        bank, source, along_grids, sky_gradient, per_unit["spindown"].shift, hidden_metric
    )

    # 2. Find each row's track less the source's, at the source's frequency.
    templates = bank.templates(rows, 0)
    sky_offsets = templates.direction - source.direction
    errors = np.column_stack([templates.value(name) - source.value(name) for name in per_unit])
    shifts = np.array([deviation.shift for deviation in per_unit.values()])
    tracks = np.einsum("pi,in->pn", sky_offsets, sky_gradient) + np.einsum(
        "pi,in->pn", errors, shifts
    )
    mean_offset = tracks.mean(axis=1)

    bends = np.array([deviation.bend.ravel() for deviation in per_unit.values()])
    bends *= 2 * np.pi / np.sqrt(times.size)
    bend_metric = _BINS_SQUARED_PER_PHASE * np.einsum("in,jn->ij", bends, bends)
    row_distance = tracks.var(axis=1) + _squared_lengths(sky_offsets, hidden_metric)
    row_distance += _squared_lengths(errors, bend_metric)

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
    return Neighbours(rows[row], columns[row, column], offsets, errors[row] @ bends)


def _rows_along_grids(bank: Bank, source: Template, source_row: int) -> Array:
    """Those within a few steps of the source along each grid but the spin-down's."""
    names = [
        name for name, grid in bank.layout.grids.items() if name != "spindown" and grid.size > 1
    ]
    reach = int((_N_ALONG_GRIDS ** (1 / max(len(names), 1)) - 1) / 2)
    reach = np.clip(reach, 1, _MAX_STEPS_EACH_SIDE)
    steps = np.meshgrid(*(np.arange(-reach, reach + 1) for _ in names))
    return np.unique(bank.rows_near(source, source_row, dict(zip(names, steps, strict=True))))


def _near_positions_and_spindowns(
    bank: Bank,
    source: Template,
    rows: Array,
    sky_gradient: Array,
    spindown_derivative: Array,
    hidden_metric: Array,
) -> Array:
    """Each of `rows` at the closest positions, and there at the spin-downs that suit it best.

    `sky_gradient` along (axis, time) and `spindown_derivative` are the track's, in bins.
    """
    values = bank.values("spindown")

    # 1. Frequency makes up for the mean of the gradient, and spin-down for its slope.
    centred = spindown_derivative - spindown_derivative.mean()
    spindown_gradient = np.einsum("in,n->i", sky_gradient, centred) / (np.sum(centred**2) + 1e-9)
    remainder = sky_gradient - sky_gradient.mean(axis=1, keepdims=True)
    if values.size > 1:
        remainder -= np.outer(spindown_gradient, centred)
    metric = np.einsum("in,jn->ij", remainder, remainder) / centred.size + hidden_metric

    sky_offsets = bank.directions() - source.direction
    n_positions = max(_N_POSITIONS // rows.size, _MIN_POSITIONS)
    positions = np.argsort(_squared_lengths(sky_offsets, metric))[:n_positions]

    # 2. Find the best spin-down, along (row, position). It may make up for another grid too.
    from_sky = np.einsum("pi,i->p", sky_offsets[positions], spindown_gradient)
    best_spindown = np.tile(source.spindown - from_sky, (rows.size, 1))
    for name, grid in bank.layout.grids.items():
        if grid.compensator and grid.compensator.name == "spindown":
            error = source.value(name) - bank.templates(rows, 0).value(name)
            best_spindown += grid.compensator.change * error[:, None]

    # 3. Take those around it.
    ascending = np.argsort(values)
    n_each = min(2 * _N_SPINDOWNS_EACH_SIDE + 1, values.size)
    first = np.searchsorted(values[ascending], best_spindown) - _N_SPINDOWNS_EACH_SIDE
    first = np.clip(first, 0, values.size - n_each)
    spindowns = ascending[first[..., None] + np.arange(n_each)]
    near = bank.moved_rows(rows[:, None, None], sky=positions[:, None], spindown=spindowns)
    return near.ravel()


def _squared_lengths(vectors: Array, metric: Array) -> Array:
    return np.einsum("pi,ij,pj->p", vectors, metric, vectors)


# Random sources in a bank's parameter space, and the template that its layout gives each.


class Sources(NamedTuple):
    """Many sources. Parameters that the search lists take listed values; the rest are spread."""

    template: Template
    rows: Array  # for each, a row with its listed values and the nearest of each grid's

    def select(self, index: Array) -> "Sources":
        return Sources(self.template[index], self.rows[index])


def _spread_parameters(bank: Bank) -> list[str]:
    """Those that take a uniform number each. The basic ones always do, so that seeds hold."""
    others = [name for name in bank.space.ranges if name not in BASIC_PARAMETERS]
    return [*BASIC_PARAMETERS, *others]


def n_uniforms(bank: Bank) -> int:
    """How many uniform numbers `spread_sources` needs for a source. The first picks a row."""
    return 1 + len(_spread_parameters(bank))


def spread_sources(bank: Bank, uniforms: Array, band: tuple[float, float]) -> Sources:
    """Sources spread evenly over `band` and the bank, from numbers along (`n_uniforms`, source)."""
    for_row, *for_parameters = uniforms
    uniform = dict(zip(_spread_parameters(bank), for_parameters, strict=True))
    rows = (for_row * bank.n_rows).astype(int)

    low, high = band
    spread = {"frequency": low + (high - low) * uniform["frequency"]}
    if patch := bank.space.patch:
        # The area of a disc grows as sin^2(radius / 2).
        distance = 2 * np.arcsin(np.sqrt(uniform["ra"]) * np.sin(patch.radius / 2))
        bearing = 2 * np.pi * uniform["dec"]
        spread["ra"], spread["dec"] = displaced(patch.ra, patch.dec, distance, bearing)
    for name, given in bank.space.ranges.items():
        spread[name] = given.low + (given.high - given.low) * uniform[name]

    template = bank.templates(rows, 0).moved(**spread)
    return Sources(template, bank.rows_near(template, rows, steps={}))


def nearest_templates(bank: Bank, sources: Sources) -> tuple[Array, Array]:
    """The row that the layout provides for each source, and the best frequency there, in Hz."""
    source = sources.template
    layout = bank.layout

    # 1. Take the nearest position.
    position = bank.indices(sources.rows)["sky"]
    if metric := layout.sky_metric:
        position = bank.sky_tree.query(metric.coordinates(source.direction))[1]
    rows = bank.moved_rows(sources.rows, sky=position)

    # 2. Let the spin-down make up for the error in position.
    sky_offset = source.direction - bank.templates(rows, 0).direction
    doppler_gradient = source.frequency[:, None] * sky_offset
    traded_spindown = np.einsum("pi,i->p", doppler_gradient, layout.trade.acceleration)
    rows = bank.rows_near(source.moved(spindown=source.spindown + traded_spindown), rows, steps={})

    # 3. Let the frequency make up for the errors in the position and in each grid.
    sampling = bank.sampling
    times = sampling.times[sampling.spread(_N_TIMES)]
    template = bank.templates(rows, 0).moved(frequency=source.frequency)
    hertz_off = Deviation.between(source, template, sampling, times).shift / sampling.resolution
    hertz_off += np.einsum("pi,i->p", doppler_gradient, layout.trade.velocity)[:, None]
    hertz_off += np.outer(traded_spindown, times - sampling.middle)
    return rows, source.frequency + (hertz_off.max(axis=1) + hertz_off.min(axis=1)) / 2
