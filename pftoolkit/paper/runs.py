"""The simulations behind the paper's section 5."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.data.observation.observation import Observation
from pftoolkit.montecarlo.analysis.efficiencies import efficiency
from pftoolkit.montecarlo.simulation import simulate

AMPLITUDES = np.array([0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 2.5, 3, 3.5, 4, 4.5, 5, 5.5, 6])
ESTIMATION_AMPLITUDE = 4.0
# (number of SFTs, declination in degrees)
PANELS = ((336, 0), (336, 45), (336, 90), (672, 45))
OTHER_RIGHT_ASCENSIONS = (np.pi / 2, np.pi, 3 * np.pi / 2)


def run_panel(
    n_sfts: int, degrees: float, seed: int, amplitude: Any = AMPLITUDES, **options: Any
) -> xr.Dataset:
    observation = Observation.contiguous("H1", n_sfts)
    return simulate(
        observation, np.radians(degrees), amplitude, seed=seed, progress=False, **options
    )


@dataclass(frozen=True)
class Replica:
    """One run of the whole protocol. The scatter between replicas gives every error."""

    curves: dict[tuple[int, int], xr.Dataset]
    shifted_in_ra: list[xr.Dataset]  # like the first panel
    estimation: xr.Dataset  # the trials of figures 3 and 4
    corrected: xr.Dataset  # the same, with the noise mean removed before the fit

    @classmethod
    def run(cls, seed: int) -> "Replica":
        return cls(
            {panel: efficiency(run_panel(*panel, seed, estimates=None)) for panel in PANELS},
            [
                efficiency(run_panel(*PANELS[0], seed, ra=ra, estimates=None))
                for ra in OTHER_RIGHT_ASCENSIONS
            ],
            run_panel(336, 45, seed, ESTIMATION_AMPLITUDE),
            run_panel(
                336, 45, seed, ESTIMATION_AMPLITUDE, methods="generalized_2", estimates="corrected"
            ),
        )
