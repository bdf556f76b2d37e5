"""Disturbances around 100 Hz, and whether a search has found a source in spite of them."""

import numpy as np

import pftoolkit as pf
from helpers import disturbances as d
from helpers.disturbances import T
from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.data.sft.source import template_of

CASES = {
    "clean": lambda x: x,
    "line": lambda x: d.line(x, 100 + 54.25 / T),
    "comb": lambda x: d.comb(x, 100.0301 + np.array([-0.08, -0.07, -0.06, 0, 0.01, 0.02])),
    "bump": lambda x: d.bump(x, 100.025),
    "ripple": d.ripple,
    "glitches": d.glitches,
    "wandering line beside the tracks": lambda x: d.wandering_line(x, 100.035, 15),
    "wandering line across them": lambda x: d.wandering_line(x, 100.0, 80),
}


def follows(found, source, sfts, bins=1.5):
    """Which candidates stay within `bins` of the source's track, rms."""
    geometry = midpoint_geometry(pf.observation_from_sfts(sfts))
    epoch = found.reference_time
    truth = template_of(source, float(sfts.start.min())).track(geometry)
    tracks = Template.of(found, epoch).track(geometry)
    return T * np.sqrt(np.mean((tracks - truth) ** 2, axis=1)) < bins
