"""Random sources in a bank's parameter space, and the template that its layout gives each."""

from typing import NamedTuple

import numpy as np
import scipy

from pftoolkit.data.geometry.parameters import BASIC_PARAMETERS
from pftoolkit.data.geometry.sky import displaced
from pftoolkit.data.geometry.template import Template
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.metric import Deviation
from pftoolkit.support.numerics.arrays import Array

# The measurements over which a source's track is compared with its template's.
_N_TIMES_TO_PLACE = 64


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
    directions = bank.directions()

    # 1. Take the nearest position.
    position = bank.indices(sources.rows)["sky"]
    if metric := layout.sky_metric:
        tree = scipy.spatial.KDTree(metric.coordinates(directions))
        position = tree.query(metric.coordinates(source.direction))[1]
    rows = bank.moved_rows(sources.rows, sky=position)

    # 2. Let the spin-down make up for the error in position.
    doppler_gradient = source.frequency[:, None] * (source.direction - directions[position])
    traded_spindown = np.einsum("pi,i->p", doppler_gradient, layout.trade.acceleration)
    rows = bank.rows_near(source.moved(spindown=source.spindown + traded_spindown), rows, steps={})

    # 3. Let the frequency make up for the errors in the position and in each grid.
    sampling = bank.sampling
    times = sampling.times[sampling.spread(_N_TIMES_TO_PLACE)]
    template = bank.templates(rows, 0).moved(frequency=source.frequency)
    hertz_off = Deviation.between(source, template, sampling, times).shift / sampling.resolution
    hertz_off += np.einsum("pi,i->p", doppler_gradient, layout.trade.velocity)[:, None]
    hertz_off += np.outer(traded_spindown, times - sampling.middle)
    return rows, source.frequency + (hertz_off.max(axis=1) + hertz_off.min(axis=1)) / 2
