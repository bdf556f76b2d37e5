"""Bands that the user excludes, in one detector or in all."""

import ast
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.data.observation.detectors import Detector, resolve_detector
from pftoolkit.data.observation.linelists import VOCABULARY, LineList
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Band, Table
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage.atomic import PathLike
from pftoolkit.support.storage.labels import digest
from pftoolkit.support.tables.containers import read_table

Bands = PathLike | Band | Table | Sequence[Band | PathLike | Table]
Vetoes = Bands | Mapping[str | Detector, Bands]

# The key of bands that hold in every detector.
_ALL_DETECTORS = "all"
# A result lists up to this many bands. A longer list is recorded by its digest, to keep it small.
_MAX_RECORDED_BANDS = 1000
_NO_BANDS = np.empty((0, 2))

# A detector's name or `_ALL_DETECTORS`, and (low, high) rows in Hz.
_DetectorBands = tuple[str, Array]


@dataclass(frozen=True)
class Veto:
    """The vetoed bands, as (low, high) rows in Hz, by detector or under "all"."""

    bands: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def checked(cls, veto: Any, sfts: SFTs) -> "Veto":
        """From any of the spellings that `veto=` takes."""
        if isinstance(veto, Veto):
            return veto
        is_dict = isinstance(veto, Mapping) and not isinstance(veto, xr.Dataset)
        is_by_detector = is_dict and not any(_is_heading(key, sfts) for key in veto)
        pieces = _bands_by_detector(veto, sfts) if is_by_detector else _bands(veto)

        names = sorted({name for name, _ in pieces})
        absent = [name for name in names if name != _ALL_DETECTORS and name not in sfts.detector]
        if absent:
            checks.warn(
                f"veto names {', '.join(absent)}, of which there are no SFTs; "
                "that part of it has no effect, so check the names"
            )
        stacked = {
            name: np.vstack([bands for detector, bands in pieces if detector == name])
            for name in names
        }
        return cls(stacked)

    @classmethod
    def recorded(cls, text: str) -> "Veto":
        """From its `str`, as a result's attribute holds it."""
        listed = ast.literal_eval(text)
        if not isinstance(listed, dict):
            listed = {_ALL_DETECTORS: listed}
        if any(isinstance(bands, str) for bands in listed.values()):
            raise ValueError("the search's veto was too long to record; pass it again as veto=")
        return cls({name: np.array(bands) for name, bands in listed.items() if bands})

    def bins(self, detector: str, sfts: SFTs) -> Array:
        """Whether each of the SFTs' bins touches one of the detector's bands."""
        bands = np.vstack([self.bands.get(name, _NO_BANDS) for name in (_ALL_DETECTORS, detector)])
        frequency = np.array(sfts.bins) / sfts.t_sft
        half_bin = 0.5 / sfts.t_sft
        # A bin is inside some band if more bands have begun below it than have ended.
        n_begun = np.searchsorted(np.sort(bands[:, 0] - half_bin), frequency, side="right")
        n_ended = np.searchsorted(np.sort(bands[:, 1] + half_bin), frequency, side="left")
        return n_begun > n_ended

    def __str__(self) -> str:
        listed: dict[str, object] = {}
        for name, bands in self.bands.items():
            is_short = len(bands) <= _MAX_RECORDED_BANDS
            listed[name] = bands.tolist() if is_short else f"{len(bands)} bands {digest(bands)}"
        names_a_detector = bool(listed.keys() - {_ALL_DETECTORS})
        return str(listed if names_a_detector else listed.get(_ALL_DETECTORS, []))


def _is_heading(key: Any, sfts: SFTs) -> bool:
    """A user's own detector may have a heading's name, such as F1."""
    return VOCABULARY.heading(key).role is not None and str(key) not in sfts.detector


def _bands_by_detector(veto: Mapping[Any, Any], sfts: SFTs) -> list[_DetectorBands]:
    """The bands in a dict by detector. A table under one key may list other detectors too."""
    pieces = []
    for key, value in veto.items():
        is_in_data = isinstance(key, str) and key in sfts.detector
        name = key if is_in_data else resolve_detector(key).name
        for detector, bands in _bands(value):
            if detector in (_ALL_DETECTORS, name):
                pieces.append((name, bands))
    return pieces


def _bands(value: Any) -> list[_DetectorBands]:
    """The bands in a path, a table, pairs of frequencies, or a list of those."""
    if (table := read_table("veto", value, VOCABULARY)) is not None:
        lines = LineList.of(table)
        pieces = [(name, lines.only_in(name)) for name in lines.named_detectors]
        return [*pieces, (_ALL_DETECTORS, lines.in_all())] if lines.in_all().size else pieces
    if not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0:
        raise ValueError(
            "veto must be (low, high) bands in Hz, a line list as a path or a table, the result "
            f"of find_lines, or a dict of those by detector; got {value!r}"
        )
    if isinstance(value, list | tuple) and any(map(_is_line_list, value)):
        return [piece for item in value for piece in _bands(item)]
    return [(_ALL_DETECTORS, _checked_pairs(value))] if len(value) else []


def _is_line_list(value: Any) -> bool:
    is_path = isinstance(value, str | os.PathLike)
    return is_path or read_table("veto", value, VOCABULARY) is not None


def _checked_pairs(value: Any) -> Array:
    bands = np.atleast_2d(checks.finite("veto", value, "Hz"))
    if bands.shape[1:] != (2,):
        raise ValueError(f"veto must hold (low, high) pairs in Hz, got shape {bands.shape}")
    reversed_bands = bands[bands[:, 0] > bands[:, 1]]
    if reversed_bands.size:
        first = reversed_bands[0].tolist()
        raise ValueError(f"each band in veto must have low <= high, got {first}")
    return bands
