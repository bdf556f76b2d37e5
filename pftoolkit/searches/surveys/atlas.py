"""One part's atlas: for each band and each cell of the sky, the loudest template and its limits.

A cell's limit is found as a band's is in `limits.py`, from the templates that serve the cell and
from sources that lie in it.
"""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.neighbours import Sources, n_uniforms, spread_sources
from pftoolkit.searches.banks.sky_cells import N_DEC, N_RA, SkyCells, cell_of
from pftoolkit.searches.engine.engine import Engine
from pftoolkit.searches.engine.protocol import EDGE_BINS
from pftoolkit.searches.excluded import (
    Groups,
    Threshold,
    random_and_circular,
    responses_to,
    sobol_numbers,
)
from pftoolkit.searches.limits import NoiseByBin
from pftoolkit.searches.search import Search
from pftoolkit.support.execution import tasks
from pftoolkit.support.numerics.arrays import Array, golden_sequence

# The sources over which a cell's limit is averaged, which gives it to about 2 %. They differ most
# in their distance from a template, so each is tried at only one in this many inclinations.
SOURCES_PER_CELL = 64
_N_SHARING = 4
# So many are drawn over the whole sky that a cell at a pole has nearly enough.
_N_DRAWN = 2**16
# The cells whose sources are worked out together, which bounds the memory.
_CELLS_AT_ONCE = 8
_VARIABLES = ("h0", "h0_circular", "loudest_snr", "loudest_frequency")


class SkySample(NamedTuple):
    """The cells that a bank covers, and sources in them: those of the first cell, and so on."""

    cells: SkyCells
    sources: Sources

    @classmethod
    def of(cls, bank: Bank) -> "SkySample":
        drawn = spread_sources(bank, sobol_numbers(n_uniforms(bank), _N_DRAWN), bank.space.band)
        cell = cell_of(drawn.template.ra, drawn.template.dec)
        numbers = np.unique(cell)
        # A cell that has too few takes its own again.
        chosen = [np.resize(np.flatnonzero(cell == each), SOURCES_PER_CELL) for each in numbers]
        return cls(SkyCells(numbers, bank.sky_margin), drawn.select(np.concatenate(chosen)))

    def populations(self, engine: Engine, band: tuple[float, float]) -> list[Groups]:
        """Its sources in this band, as `random_and_circular` gives them, with a group by cell."""
        spread = _spread_frequencies(self.cells.numbers.size, band, engine.data.resolution)
        in_band = self.sources._replace(template=self.sources.template.moved(frequency=spread))

        def in_block(numbers: Array) -> list[Groups]:
            sources = in_band.select(numbers)
            responses = responses_to(engine, band, sources, rough=True)
            n_groups = numbers.size // SOURCES_PER_CELL
            return random_and_circular(engine.bank, sources, responses, n_groups, _N_SHARING)

        size = _CELLS_AT_ONCE * SOURCES_PER_CELL
        blocks = tasks.mapped(
            in_block, np.split(np.arange(spread.size), range(size, spread.size, size))
        )
        return [Groups.joined(own) for own in zip(*blocks, strict=True)]


def _spread_frequencies(n_cells: int, band: tuple[float, float], resolution: float) -> Array:
    """So few sources must lie evenly across the band, for its vetoes, and evenly within a bin."""
    low, high = band
    n_sources = n_cells * SOURCES_PER_CELL
    across_band = (
        low + (high - low) * (np.arange(n_sources) % SOURCES_PER_CELL + 0.5) / SOURCES_PER_CELL
    )
    within_bin = (np.floor(across_band * resolution) + golden_sequence(n_sources)) / resolution
    return np.where((low <= within_bin) & (within_bin <= high), within_bin, across_band)


def atlas_of(search: Search, sample: SkySample, edges: Array, confidence: float) -> xr.Dataset:
    """Along (band, dec, ra). The search's table must have been made with the sample's cells."""
    engine = search.engine
    by_cell = search.table().by_cell
    noise = NoiseByBin.of(search.spectra)
    bands = list(itertools.pairwise(edges))
    columns = [engine.bank.columns_for(*band) for band in bands]
    crossed = [engine.bins_crossed(own) for own in columns]

    def in_band(populations: list[Groups], number: int) -> list[Array]:
        """The `_VARIABLES`, by cell."""
        snr = by_cell[:, columns[number].start : columns[number].stop]
        loudest = snr.max(axis=1).astype(float)
        frequency = engine.bank.frequency(columns[number].start + snr.argmax(axis=1))
        peak = np.where(np.isfinite(loudest), np.array([loudest, frequency]), np.nan)

        bins = search.spectra.columns(crossed[number])
        threshold = Threshold(np.maximum(loudest, 0), noise.snr_variance(bins), confidence)
        limits = [noise.strain_unit(bins) * threshold.passed_on_average(x) for x in populations]
        return [*limits, *peak]

    # Sources show alike in all bands that are whole, so those share the widest one's.
    is_whole = np.array([_is_whole(search.spectra, own) for own in crossed])
    groups = [np.flatnonzero(is_whole).tolist(), *np.argwhere(~is_whole).tolist()]
    values = np.full((len(_VARIABLES), len(bands), N_DEC * N_RA), np.nan)
    for group in filter(None, groups):
        widest = group[np.diff(edges)[group].round(9).argmax()]
        by_band = tasks.mapped(partial(in_band, sample.populations(engine, bands[widest])), group)
        for number, own in zip(group, by_band, strict=True):
            values[:, number, sample.cells.numbers] = own

    by_name = zip(_VARIABLES, values.reshape(*values.shape[:2], N_DEC, N_RA), strict=True)
    return xr.Dataset({name: (("band", "dec", "ra"), own) for name, own in by_name})


def _is_whole(spectra: Spectra, crossed: range) -> bool:
    """Whether tracks through these SFT bins stay clear of vetoes and of the edges of the data."""
    near = range(crossed.start - EDGE_BINS, crossed.stop + EDGE_BINS)
    is_inside = near[0] in spectra.sfts.bins and near[-1] in spectra.sfts.bins
    return is_inside and not spectra.vetoed[:, spectra.columns(near)].any()
