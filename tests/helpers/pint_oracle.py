"""PINT's own phase at a detector, by its usual route. Importing this skips a test without PINT."""

import warnings
from functools import cache

import numpy as np
import pytest

from pftoolkit.data.observation.detectors import resolve_detector, site

pytest.importorskip("pint.models")


@cache
def _hanford():
    import pint.logging
    from pint.observatory.topo_obs import TopoObs

    pint.logging.setup(level="ERROR", capturewarnings=False)
    return TopoObs("hanford", itrf_xyz=site(resolve_detector("H1")), apply_gps2utc=False).name


def cycles(path, gps):
    """The wave's phase at H1, with ERFA's ephemeris so that nothing is downloaded."""
    import pint.models
    import pint.toa
    from astropy.time import Time
    from astropy.utils import iers

    with iers.conf.set_temp("auto_download", False), warnings.catch_warnings(action="ignore"):
        observatory = _hanford()
        model = pint.models.get_model(path, allow_tcb=True, allow_T2=True, EPHEM="builtin")
        model.PLANET_SHAPIRO.value = False
        times = Time(gps, format="gps").utc
        toas = pint.toa.get_TOAs_array(
            times, observatory, freqs=np.inf, ephem="builtin", include_bipm=False
        )
        phase = model.phase(toas, abs_phase=False)
    return 2 * (phase.int.value + phase.frac.value)
