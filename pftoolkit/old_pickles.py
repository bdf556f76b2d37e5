"""Lets the pickles of earlier releases open.

A pickle names each class with the module that held it then. Any public class that moves to another
module needs a line here.
"""

import sys
from types import ModuleType, SimpleNamespace

import xarray as xr

from pftoolkit.data.geometry.orbit import Orbit
from pftoolkit.data.geometry.parameters import Range
from pftoolkit.data.geometry.sky import SkyPatch
from pftoolkit.data.observation.detectors import Detector
from pftoolkit.data.observation.noise_curves import NoiseCurve
from pftoolkit.data.observation.observation import Observation
from pftoolkit.data.sft.source import Source
from pftoolkit.methods.coherent.method import Coherent
from pftoolkit.methods.custom import SFTWeights

_FORMER_NAMES = {
    "banks.sky.SkyPatch": SkyPatch,
    "geometry.orbit.Orbit": Orbit,
    "geometry.ranges.Range": Range,
    "methods.coherent.Coherent": Coherent,
    "methods.filters.Reading": SimpleNamespace,  # an attribute that methods no longer read
    "methods.sft_weights.SFTWeights": SFTWeights,
    "observation.detectors.Detector": Detector,
    "observation.noise_curves.NoiseCurve": NoiseCurve,
    "observation.observation.Observation": Observation,
    "searches.sky.SkyPatch": SkyPatch,
    "searches.spacing.Range": Range,
    "sft.source.Source": Source,
    "storage.results.DataArray": xr.DataArray,  # results were subclasses of xarray's
    "storage.results.Dataset": xr.Dataset,
}


def register() -> None:
    """Put each class where `pickle` will look for it."""
    for former_name, kind in _FORMER_NAMES.items():
        package, module, name = former_name.split(".")
        _module(f"pftoolkit.{package}")
        setattr(_module(f"pftoolkit.{package}.{module}"), name, kind)


def _module(name: str) -> ModuleType:
    """The module of this name, which is made up if there is none."""
    return sys.modules.setdefault(name, ModuleType(name))
