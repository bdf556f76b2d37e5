"""The argument `asd=`: numbers, arrays, curves or a dict of those, checked and sorted by SFT."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from pftoolkit.data.observation.noise_curves import NoiseCurve
from pftoolkit.support import checks
from pftoolkit.support.numerics.arrays import Array


def within_range(name: str, asd: Any) -> Array:
    """Outside these bounds the PSD's square leaves float64."""
    return checks.within(name, asd, 1e-70, 1e70)


def levels_and_curves(asd: Any, counts: dict[str, int]) -> tuple[Array, dict[str, NoiseCurve]]:
    """One ASD for each SFT, and the curves by detector. `counts` holds each detector's SFTs."""
    if isinstance(asd, NoiseCurve):
        asd = dict.fromkeys(counts, asd)
    if not isinstance(asd, Mapping):
        return _level_of_each_sft("asd", asd, sum(counts.values())), {}

    by_name: dict[Any, Any] = {getattr(key, "name", key): value for key, value in asd.items()}
    if by_name.keys() != counts.keys():
        raise ValueError(
            f"asd is given for {list(by_name)}, but the detectors are {list(counts)}; give it for "
            "each of those"
        )
    curves = {name: x for name, x in by_name.items() if isinstance(x, NoiseCurve)}
    levels = [
        _level_of_each_sft(f"asd[{name!r}]", 1.0 if name in curves else by_name[name], n_sfts)
        for name, n_sfts in counts.items()
    ]
    return np.concatenate(levels), curves


def _level_of_each_sft(name: str, value: Any, n_sfts: int) -> Array:
    is_path = isinstance(value, os.PathLike) or (isinstance(value, str) and os.path.exists(value))
    if is_path or hasattr(type(value), "frequencies"):
        raise ValueError(f"{name} is a file or a spectrum; pass it through read_noise_curve first")
    if callable(value):
        raise ValueError(
            f"{name} is a function; make a curve of its values with "
            "read_noise_curve({'frequency': f, 'asd': function(f)})"
        )
    levels = within_range(name, checks.asd(name, value))
    if levels.shape not in ((), (n_sfts,)):
        raise ValueError(
            f"{name} has {levels.size} values for {n_sfts} SFTs; give one number, one for each "
            "SFT, a curve from read_noise_curve, or a dict of those by detector"
        )
    return np.broadcast_to(levels, n_sfts)
