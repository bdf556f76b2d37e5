"""Sources spread over what a bank is for, and the templates that lie nearest to them."""

from typing import NamedTuple

import erfa
import numpy as np
import scipy

from pftoolkit.banks.bank import Bank
from pftoolkit.banks.sky import displaced
from pftoolkit.geometry.template import Template
from pftoolkit.numerics.arrays import Array

N_SOURCE_UNIFORMS = 5
_SAMPLED_TIMES = 64
_NEAR_POSITIONS, _NEAR_SPINDOWNS = 128, 4


class Sources(NamedTuple):
    template: Template
    rows: Array  # a row with the source's own listed values


def spread_sources(bank: Bank, uniforms: Array, band: tuple[float, float]) -> Sources:
    """From `N_SOURCE_UNIFORMS` rows of numbers in (0, 1). Listed parameters take listed values."""
    rows = (uniforms[0] * bank.n_rows).astype(int)
    template = bank.templates(rows, 0).moved(frequency=band[0] + (band[1] - band[0]) * uniforms[1])
    if (patch := bank.patch) is not None:
        distance = 2 * np.arcsin(np.sqrt(uniforms[2]) * np.sin(patch.radius / 2))
        ra, dec = displaced(patch.ra, patch.dec, distance, 2 * np.pi * uniforms[3])
        template = template.moved(ra=ra, dec=dec)
    if (given := bank.spindown_range) is not None:
        template = template.moved(spindown=given.low + (given.high - given.low) * uniforms[4])
    return Sources(template, rows)


def nearest(bank: Bank, sources: Sources) -> tuple[Array, Array]:
    """The row that the layout provides for each source, and the best frequency there, in Hz."""
    source, layout, sampling = sources.template, bank.layout, bank.sampling
    orbit, second, sky, spindown = np.unravel_index(sources.rows, bank.shape)
    own, directions = erfa.s2c(source.ra, source.dec), bank.directions()
    if layout.metric is not None:
        tree = scipy.spatial.KDTree(layout.metric.coordinates(directions))
        sky = tree.query(layout.metric.coordinates(own))[1]
    apart = source.frequency[:, None] * (own - directions[sky])
    if bank.spindown_range is not None:
        wanted = source.spindown + np.einsum("pi,i->p", apart, layout.traded_acceleration)
        spindown = np.searchsorted((bank.spindown[1:] + bank.spindown[:-1]) / 2, wanted)
    pivot = (source.spindown - bank.spindown[spindown]) * (sampling.middle - bank.reference_time)
    frequency = source.frequency + pivot + np.einsum("pi,i->p", apart, layout.traded_velocity)
    return np.ravel_multi_index((orbit, second, sky, spindown), bank.shape), frequency


class Neighbours(NamedTuple):
    rows: Array
    columns: Array
    apart: Array  # (template, time): each one's track less the source's, in resolution bins
    times: Array  # which of the sampling's times those are


def neighbours(bank: Bank, source: Template, own_row: int, count: int) -> Neighbours:
    """Up to `count` templates whose tracks run closest to a source's, the closest first."""
    sampling = bank.sampling
    in_order = np.argsort(sampling.times, kind="stable")
    n_times = min(_SAMPLED_TIMES, in_order.size)
    # Golden-ratio steps do not keep pace with the Earth's rotation.
    within = np.arange(n_times) * 0.618034 % 1
    chosen = in_order[((np.arange(n_times) + within) * in_order.size / n_times).astype(int)]
    elapsed = sampling.resolution * (sampling.times[chosen] - bank.reference_time)
    shifts = source.frequency * sampling.resolution * sampling.velocity[:, chosen]
    centred = elapsed - elapsed.mean()
    slopes = np.einsum("in,n->i", shifts, centred) / (np.sum(centred**2) + 1e-9)

    apart = bank.directions() - erfa.s2c(source.ra, source.dec)
    rest = shifts - shifts.mean(axis=1, keepdims=True)
    rest -= np.outer(slopes, centred) * (bank.spindown.size > 1)
    # A phase error of x rad costs as much as a track that is off by 0.55 x bins.
    blur = 0.3 * sampling.phase_metric(source.frequency) + 0.1 * np.eye(3)
    metric = np.einsum("in,jn->ij", rest, rest) / n_times + blur
    sky = np.argsort(np.einsum("pi,ij,pj->p", apart, metric, apart))[:_NEAR_POSITIONS]
    wanted = source.spindown - np.einsum("pi,i->p", apart[sky], slopes)
    ranked = np.argsort(bank.spindown)
    n_near = min(2 * _NEAR_SPINDOWNS + 1, ranked.size)
    first = np.searchsorted(bank.spindown[ranked], wanted) - _NEAR_SPINDOWNS
    spindown = ranked[np.clip(first, 0, ranked.size - n_near)[:, None] + np.arange(n_near)].ravel()
    sky = np.repeat(sky, n_near)

    tracks = np.einsum("pi,in->pn", apart[sky], shifts)
    tracks += np.outer(bank.spindown[spindown] - source.spindown, elapsed)
    best = (source.frequency - bank.first_frequency) / bank.step - tracks.mean(
        axis=1
    ) * bank.oversample
    reach = 2 * min(bank.oversample, 8)
    columns = np.clip(np.rint(best).astype(int), 0, bank.n_frequencies - 1)
    columns = columns[:, None] + np.arange(-reach, reach + 1)
    offsets = (columns - best[:, None]) / bank.oversample
    spread = tracks.var(axis=1) + np.einsum("pi,ij,pj->p", apart[sky], blur, apart[sky])
    distance = np.where(
        (columns >= 0) & (columns < bank.n_frequencies), spread[:, None] + offsets**2, np.inf
    )
    closest = np.argsort(distance, axis=None, kind="stable")[
        : min(count, np.isfinite(distance).sum())
    ]
    i, j = np.unravel_index(closest, distance.shape)
    orbit, second = np.unravel_index(own_row, bank.shape)[:2]
    rows = np.ravel_multi_index((orbit, second, sky[i], spindown[i]), bank.shape)
    differences = tracks[i] - tracks[i].mean(axis=1, keepdims=True) + offsets[i, j, None]
    return Neighbours(rows, columns[i, j], differences, chosen)
