"""A search of a wide band in SFT files, and how it is cut into parts that each fit the memory."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.data.noise.median import DEFAULT_MEDIAN_BINS, MAX_MEDIAN_BINS, median_width
from pftoolkit.data.noise.vetoes import Veto
from pftoolkit.data.observation.detectors import Detector
from pftoolkit.data.observation.observation import Observation
from pftoolkit.data.sft.catalogue import Catalogue, DamagedFile
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.data.sft.reading import checked_definitions
from pftoolkit.data.sft.windows import WindowName
from pftoolkit.methods.base import Method
from pftoolkit.searches.banks.band import files_for
from pftoolkit.searches.banks.space import ParameterSpace
from pftoolkit.searches.engine.engine import kind_read_by
from pftoolkit.searches.search import Search
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Number
from pftoolkit.support.numerics.arrays import Array

# The lowest and the highest frequency, in Hz.
Part = tuple[float, float]

DEFAULT_BAND_WIDTH = 0.1  # Hz
# The widest part by default, in Hz. A wider one would save little of the margins that each reads,
# and its sky grid, which suits its top, would be needlessly fine at its bottom.
_WIDEST_PART = 1.0
# Those margins are counted in bins, so with short SFTs a part may have this many.
_BINS_IN_WIDEST_PART = 1800
# The memory for a part's own band. It is fixed, so that every machine cuts a survey alike.
_BYTES_PER_PART = 2**30
# What a search holds for each bin of each SFT, and for each frequency of its bank.
_BYTES_PER_BIN = 64
_BYTES_PER_FREQUENCY = 4000
# The frequencies that are tried in looking for files that are not damaged.
_N_TRIED = 101
# More parts than this must be a slip in part_width.
_MOST_PARTS = 10**5
# Edges are rounded to this many decimals, and count as the same within ten times that.
_DECIMALS = 9
_SAME_EDGE = 1e-8


@dataclass(frozen=True)
class WideSearch:
    """The arguments of a `Search`, with files in place of its SFTs. It goes to Dask's workers.

    Attributes:
        space: its reference time is set, so that all parts share it.
        options: the keywords of `Search`.
    """

    files: Catalogue
    space: ParameterSpace
    method: Method
    options: dict[str, Any]
    window: WindowName | None = None
    definitions: Sequence[Detector] = ()

    @classmethod
    def checked(
        cls,
        paths: Any,
        space: ParameterSpace,
        method: Method,
        options: Mapping[str, Any],
        window: WindowName | None = None,
        detectors: Sequence[Detector] = (),
    ) -> WideSearch:
        """It reads the files' headers, and a veto's tables."""
        if isinstance(paths, xr.Dataset):
            raise ValueError(
                "a survey reads each part from files, so it takes their paths and not a Dataset; "
                "pass the result of write_sfts, or use find_candidates"
            )
        files = Catalogue.of(paths)
        if space.reference_time is None:
            space = replace(space, reference_time=files.times[0])
        options = {name: x for name, x in options.items() if name not in ("client", "progress")}
        wide = cls(
            files, space, method, options, window, checked_definitions(detectors, files.runs)
        )
        veto = Veto.checked(options.get("veto", ()), wide.some_sfts())
        return replace(wide, options=options | {"veto": veto})

    def files_for(self, band: Part) -> Catalogue:
        width = median_width(self.options.get("median_bins"), MAX_MEDIAN_BINS)
        # A follow-up reads furthest: about as many bins again as the usual median.
        return files_for(self.files, replace(self.space, band=band), width + DEFAULT_MEDIAN_BINS)

    def sfts_for(self, band: Part) -> SFTs:
        """They are read when a search crops them."""
        return self.files_for(band).unread(self.window, self.definitions)

    def some_sfts(self) -> SFTs:
        """Those at the lowest frequency whose files are whole, for their times and detectors."""
        tried = np.linspace(*self.space.band, _N_TRIED).tolist()
        return self.sfts_for(self._first_whole([(frequency, frequency) for frequency in tried]))

    def search(self, band: Part, sfts: SFTs | None = None, progress: Any = False) -> Search:
        """`progress` may be a `Share` of a bar."""
        space = replace(self.space, band=band)
        sfts = sfts or self.sfts_for(band)
        return Search(sfts, space, [self.method], **self.options, progress=progress)

    def searches_at_ends(self, parts: Sequence[Part]) -> list[Search]:
        """Making these refuses a bad argument, a band beyond the files or a bank too large."""
        ends = dict.fromkeys([self._first_whole(parts), self._first_whole(parts[::-1])])
        searches = [self.search(part) for part in ends]
        for search in searches:
            median_width(self.options.get("median_bins"), len(search.sfts.bins))
        return searches

    def _first_whole(self, parts: Sequence[Part]) -> Part:
        """A damaged file is no reason to give up the other parts, unless there are none."""
        refusals = []
        for part in parts:
            try:
                self.files_for(part)
            except DamagedFile as refusal:
                refusals.append(refusal)
            else:
                return part
        raise refusals[0]


def part_width_for(
    observation: Observation,
    space: ParameterSpace,
    method: Method,
    band_width: Number | None,
    part_width: Number | None,
) -> float:
    """The user's `part_width`, or else the most that fits, in whole bands if it holds any."""
    if part_width is not None:
        width = checks.scalar("part_width", part_width, checks.frequency)
        if width < 1 / observation.t_sft or np.ptp(space.band) / width > _MOST_PARTS:
            raise ValueError(
                f"part_width must be at least one bin, {1 / observation.t_sft:g} Hz, and leave at "
                f"most {_MOST_PARTS} parts; got {width:g} Hz"
            )
        return width

    bins_per_hertz = len(observation) * observation.t_sft
    frequencies_per_hertz = kind_read_by(method).sampling(observation).resolution * space.oversample
    bytes_per_hertz = _BYTES_PER_BIN * bins_per_hertz + _BYTES_PER_FREQUENCY * frequencies_per_hertz
    widest = max(_WIDEST_PART, _BINS_IN_WIDEST_PART / observation.t_sft)
    width = min(widest, float(f"{_BYTES_PER_PART / bytes_per_hertz:.1g}"))
    if band_width is None:
        return width
    band = checks.scalar("band_width", band_width, checks.frequency)
    return band * math.floor(width / band + 1e-6) or width


def cut(band: Part, width: float, begun: Iterable[Part] = ()) -> list[Part]:
    """Parts of `width` from the bottom of `band` up, except where some have `begun` already."""
    low, high = band
    inner = np.round(low + width * np.arange(1, math.ceil((high - low) / width)), _DECIMALS)
    fixed = {low, high}
    is_free = inner < high - _SAME_EDGE
    for first, last in begun:
        is_free &= (inner < first - _SAME_EDGE) | (inner > last + _SAME_EDGE)
        fixed |= {first, last}
    edges = sorted({*fixed, *inner[is_free].tolist()})
    return list(itertools.pairwise(edges)) or [band]


def bands_in(part: Part, edges: Array) -> range:
    """The numbers of the bands between `edges` that lie in the part, wholly or not."""
    low, high = part
    first = np.searchsorted(edges[1:-1], low + _SAME_EDGE)
    last = np.searchsorted(edges[1:-1], high - _SAME_EDGE)
    return range(first, max(first, last) + 1)


def edges_in(part: Part, edges: Array) -> Array:
    """The edges of those bands, cut off at the part's own."""
    bands = bands_in(part, edges)
    low, high = part
    return np.array([low, *edges[bands.start + 1 : bands.stop].round(_DECIMALS), high])


def describe(part: Part) -> str:
    return "{:.10g} to {:.10g} Hz".format(*part)
