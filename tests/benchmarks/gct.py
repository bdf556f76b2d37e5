"""Running LALSuite's HierarchSearchGCT on the data of `deep_data.py`."""

from functools import cache
from typing import NamedTuple

import numpy as np

import pftoolkit as pf
from helpers import oracle


class Grids(NamedTuple):
    """GCT takes a coarse grid of spin-downs in each stretch, and `refinement` times as many between
    the stretches. Its frequencies are half a stretch's bin apart."""

    length: float
    sky: np.ndarray  # along (point, ra and dec)
    band: tuple[float, float]
    first_spindown: float
    n_spindowns: int
    spindown_step: float
    refinement: int
    method: str = "ResampBest"


def _spiral(count):
    n = np.arange(count)
    ra = np.pi * (1 + 5**0.5) * n % (2 * np.pi)
    return np.transpose([ra, np.arcsin((2 * n + 1) / count - 1)])


FOR_A_MONTH = Grids(28800, _spiral(200), (100, 100.1), -8.6169e-10, 2, 7.2338e-10, 54)


def stretches(data, length):
    """The (start, end) of each stretch. As ours do, each begins with an SFT."""
    firsts = [data.starts[0]]
    for start in data.starts:
        if start + 1800 > firsts[-1] + length:
            firsts.append(start)
    ends = np.minimum(np.add(firsts, length), np.append(firsts[1:], np.inf))
    return np.transpose([firsts, ends])


@cache
def prepared(data, length):
    """A folder with the stretches and their SFTs. GCT refuses a detector's lone SFT in one."""
    folder = data.folder / f"gct{length}"
    folder.mkdir()
    spans = stretches(data, length)
    run = pf.observation_from_sfts(data.sfts)
    stretch = np.searchsorted(spans[:, 0], run.start, side="right") - 1
    _, cell, counts = np.unique(
        2 * stretch + (run.detector == "L1"), return_inverse=True, return_counts=True
    )
    has_company = counts[cell] > 1
    pf.write_sfts(data.sfts.isel(sft=has_company), folder)
    np.savetxt(folder / "segments.txt", spans[np.unique(stretch[has_company])], fmt="%d")
    return folder


def search(data, grids=FOR_A_MONTH, keep=200000):
    """The loudest templates, and the mean 2F of each."""
    folder = prepared(data, grids.length)
    sky, segments, out = (folder / x for x in ("sky.txt", "segments.txt", "gct.txt"))
    np.savetxt(sky, grids.sky)
    low, high = grids.band
    spindown_band = (grids.n_spindowns - 1) * grids.spindown_step * 0.9999
    oracle.run(
        "HierarchSearchGCT",
        *f"""--DataFiles1={folder}/*.sft --gridType1=3 --skyGridFile={sky} --Freq={low}
        --FreqBand={high - low} --dFreq={0.5 / grids.length} --refTime={data.epoch}
        --segmentList={segments} --f1dot={grids.first_spindown} --f1dotBand={spindown_band}
        --df1dot={grids.spindown_step} --gammaRefine={grids.refinement}
        --FstatMethod={grids.method} --fnameout={out} --printCand1 --semiCohToplist
        --nCand1={keep}""".split(),
    )
    rows = np.loadtxt(out, comments="%").T
    return dict(zip(["frequency", "ra", "dec", "spindown"], rows, strict=False)), rows[6]
