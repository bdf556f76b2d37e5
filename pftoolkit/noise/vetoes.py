"""Bands that the user excludes, in one detector or in all."""

import ast
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit import checks
from pftoolkit.checks import columns
from pftoolkit.checks.types import Band
from pftoolkit.numerics.arrays import Array
from pftoolkit.observation.detectors import Detector, resolve_detector
from pftoolkit.observation.linelists import read_line_list
from pftoolkit.sft.dataset import SFTs
from pftoolkit.storage.atomic import PathLike
from pftoolkit.storage.labels import digest

Bands = PathLike | Band | Sequence[Band | PathLike] | xr.Dataset
Vetoes = Bands | Mapping[str | Detector, Bands]
_ALL = "all"
_LONGEST_RECORD = 1000  # bands; longer lists are recorded by their digest


@dataclass(frozen=True)
class Veto:
    bands: dict[str, Array] = field(default_factory=dict)  # (low, high) rows by detector, or "all"

    @classmethod
    def checked(cls, veto: Any, sfts: SFTs) -> "Veto":
        if isinstance(veto, Veto):
            return veto
        is_table = isinstance(veto, xr.Dataset) or columns.by_role("veto", veto, _ROLES)
        if isinstance(veto, Mapping) and not is_table:
            pieces = []
            for key, value in veto.items():
                name = key if isinstance(key, str) and key in sfts.detector else None
                name = name or resolve_detector(key).name
                pieces += [(name, x) for owner, x in _bands(value) if owner in (_ALL, name)]
        else:
            pieces = _bands(veto)
        names = sorted({name for name, _ in pieces})
        if absent := [name for name in names if name != _ALL and name not in sfts.detector]:
            checks.warn(f"veto names {', '.join(absent)}, of which there are no SFTs")
        return cls({name: np.vstack([x for own, x in pieces if own == name]) for name in names})

    @classmethod
    def recorded(cls, text: str) -> "Veto":
        """From its `str`, as a result holds it."""
        listed = ast.literal_eval(text)
        listed = listed if isinstance(listed, dict) else {_ALL: listed}
        if any(isinstance(bands, str) for bands in listed.values()):
            raise ValueError("the search's veto was too long to record; pass it again as veto=")
        return cls({name: np.array(bands) for name, bands in listed.items() if bands})

    def bins(self, detector: str, sfts: SFTs) -> Array:
        """Whether each of the SFTs' bins touches one of the detector's bands."""
        bands = np.vstack([self.bands.get(name, _NONE) for name in (_ALL, detector)])
        frequency, half_bin = np.array(sfts.bins) / sfts.t_sft, 0.5 / sfts.t_sft
        begun = np.searchsorted(np.sort(bands[:, 0] - half_bin), frequency, side="right")
        return begun > np.searchsorted(np.sort(bands[:, 1] + half_bin), frequency, side="left")

    def __str__(self) -> str:
        listed = {
            name: x.tolist() if len(x) <= _LONGEST_RECORD else f"{len(x)} bands {digest(x)}"
            for name, x in self.bands.items()
        }
        return str(listed if listed.keys() - {_ALL} else listed.get(_ALL, []))


_NONE = np.empty((0, 2))
_ROLES = "frequency", "low", "high"


def _bands(value: Any) -> list[tuple[str, Array]]:
    """(detector or "all", bands) from any one spelling."""
    if isinstance(value, str | os.PathLike):
        return [(_ALL, read_line_list(value))]
    if named := columns.by_role("veto", value, _ROLES):
        edges: Any = [named.get(edge, named.get("frequency")) for edge in ("low", "high")]
        if np.size(edges[0]) == 0:
            return []
        bands = _checked(np.column_stack([checks.finite("veto", x, "Hz") for x in edges]))
        if "detector" not in columns.names_of(value):
            return [(_ALL, bands)]
        owners = np.atleast_1d(np.asarray(value["detector"], dtype=str))
        if owners.size != len(bands):
            raise ValueError("veto needs one detector for each line, as find_lines gives")
        return [(name, bands[owners == name]) for name in np.unique(owners).tolist()]
    if not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0:
        raise ValueError(
            "veto must be (low, high) bands in Hz, a line list's path, the result of find_lines, "
            f"or a dict of those by detector; got {value!r}"
        )
    if isinstance(value, list | tuple) and any(isinstance(x, str | os.PathLike) for x in value):
        return [piece for item in value for piece in _bands(item)]
    return [(_ALL, _checked(value))] if len(value) else []


def _checked(value: Any) -> Array:
    bands = np.atleast_2d(checks.finite("veto", value, "Hz"))
    if bands.shape[1:] != (2,):
        raise ValueError(f"veto must hold (low, high) pairs in Hz, got shape {bands.shape}")
    if (wrong := bands[bands[:, 0] > bands[:, 1]]).size:
        raise ValueError(f"each band in veto must have low <= high, got {wrong[0].tolist()}")
    return bands
