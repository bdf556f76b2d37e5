"""One object of each public class. Each release's pickle of those that it had is a fixture."""

import numpy as np

import pftoolkit as pf

_ARGUMENTS = {
    "Detector": ("I1", 0.25, 1.33, 0, np.pi / 2),
    "Source": (100, 1.0, 0.5, 1e-24),
    "Orbit": (9e5, 2.0, 1e9),
    "Range": (-1e-9, 0),
    "SkyPatch": (1.0, 0.5, 0.1),
    "Matched": (7,),
    "Optimal": (2.5,),
    "PsiGrid": (),
    "Coherent": (7200,),
    "WeightedSum": ("own", np.arange(8.0)),
}


def public_objects():
    objects = {x: getattr(pf, x)(*given) for x, given in _ARGUMENTS.items() if hasattr(pf, x)}
    return objects | {"Observation": pf.Observation.contiguous("H1", 8, asd=1e-23)}
