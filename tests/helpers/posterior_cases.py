"""Sources that are drawn from a prior, and the credible levels at which their posteriors put them.

The runs are those of `random_cases.py`: gaps, one to three detectors, and some overlap.
"""

import warnings
from dataclasses import replace

import numpy as np
import scipy

import pftoolkit as pf
from helpers.posterior_oracles import level_of
from helpers.random_cases import Case

NAMES = ("h0", "cos_iota", "psi")
# By likelihood, the range of the 2F that a source's h0 would give it at a middling orientation.
FAINT_TO_LOUD = {True: (1, 1e4), False: (30, 1e5)}


def levels(seed, coherent, days=(1, 180)):
    """The three levels of one source, and whether Makefakedata made its SFTs."""
    case = Case.drawn(seed, days)
    middling = replace(case, source=replace(case.source, cos_iota=0.5, psi=0.0))
    ends = [middling.with_two_f(x).h0 for x in FAINT_TO_LOUD[coherent]]
    prior = scipy.stats.loguniform(*ends)
    source = replace(case.source, h0=prior.ppf(np.random.default_rng([31, seed]).random()))
    with warnings.catch_warnings(action="ignore"):
        post = pf.posterior(case.sfts(source), source, coherent=coherent, h0=prior, progress=False)
    return [level_of(post, x, getattr(source, x)) for x in NAMES], case.is_from_lalsuite
