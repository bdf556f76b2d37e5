"""Whether SFTs are short enough for a track, which every search takes to be fixed within each."""

import math

from pftoolkit.data.geometry.template import Template
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.support import checks

# A drift of this many bins within an SFT loses 5 % of the power, and the loss grows as its square.
_MAX_DRIFT_BINS = 1


def warn_of_drift(templates: Template, sfts: SFTs) -> None:
    """Warn if any of the `templates` can drift too far, and give the length that would do."""
    rate = templates.fastest_drift(sfts.start)
    drift = rate * sfts.t_sft**2
    if drift <= _MAX_DRIFT_BINS:
        return
    without_orbit = templates.moved(asini=0.0).fastest_drift(sfts.start)
    cause = "the orbit" if rate > 2 * without_orbit else "the source's frequency"
    longest = math.floor(math.sqrt(_MAX_DRIFT_BINS / rate))
    checks.warn(
        f"SFTs of {sfts.t_sft:g} s are too long for {cause}: a track can drift by {drift:.2g} bins "
        "within one SFT, which loses power and makes estimates and limits too low; "
        f"use SFTs of at most {longest} s"
    )
