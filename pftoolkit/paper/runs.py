"""The simulations behind the paper's section 5."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.data.observation.observation import S4_START, Observation
from pftoolkit.montecarlo.analysis.efficiencies import efficiency, sensitivity
from pftoolkit.montecarlo.simulation import simulate

AMPLITUDES = np.array([0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 2.5, 3, 3.5, 4, 4.5, 5, 5.5, 6])
ESTIMATION_AMPLITUDE = 4.0
# (number of SFTs, declination in degrees)
PANELS = ((336, 0), (336, 45), (336, 90), (672, 45))
OTHER_RIGHT_ASCENSIONS = (np.pi / 2, np.pi, 3 * np.pi / 2)
# Degrees at which circular PowerFlux's h90 is followed toward the pole, and amplitudes around it.
H90_DECLINATIONS = (0, 30, 45, 60, 70, 80, 90)
_AROUND_H90 = np.arange(2, 4.01, 0.25)


def run_panel(
    n_sfts: int, degrees: Any, seed: int, amplitude: Any = AMPLITUDES, **options: Any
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
    circular_h90: dict[int, float]  # by declination in degrees

    @classmethod
    def run(cls, seed: int) -> "Replica":
        options: Any = {"methods": "circular", "estimates": None}
        by_sky = efficiency(run_panel(336, H90_DECLINATIONS, seed, _AROUND_H90, **options))
        h90 = sensitivity(by_sky)["amplitude"].values.ravel().tolist()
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
            dict(zip(H90_DECLINATIONS, h90, strict=True)),
        )


# How far the choices that the paper leaves open move the results.

_AMPLITUDES = [1.5, 1.75, 2, 2.3, 2.6, 3, 3.4, 3.8, 4.3, 5, 6, 7, 8, 10]
CHOICES: dict[str, dict[str, Any]] = {
    "defaults": {},
    "per-template thresholds": {"threshold": "per_template"},
    "start 6 hours later": {"start": S4_START + 6 * 3600},
    "start 3 months later": {"start": S4_START + 91 * 86400},
    "frequency 1000 Hz": {"frequency": 1000.0},
    "no frequency mismatch": {"frequency_mismatch": 0.0},
    "template at the bin centre": {"bin_mismatch": False},
    "no leakage at all": {"frequency_mismatch": 0.0, "bin_mismatch": False},
    "Hann window": {"window": "hann"},
    "no psi mismatch": {"psi_mismatch": 0.0},
}


Rows = list[dict[str, str]]


def choice_rows(name: str, seed: int) -> Rows:
    """Each method's h90 under the choice `name`, with one row for each declination."""
    options = dict(CHOICES[name])
    start = options.pop("start", S4_START)
    threshold = options.pop("threshold", "pooled")
    observation = Observation.contiguous("H1", 336, start=start)
    trials = simulate(
        observation,
        np.radians([0, 45]),
        _AMPLITUDES,
        6000,
        40000,
        seed=seed,
        estimates=None,
        progress=False,
        **options,
    )
    h90 = sensitivity(efficiency(trials, threshold=threshold, confidence=0.6827))
    error = (h90["amplitude_upper"] - h90["amplitude_lower"]).values / 2
    return [
        {"declination (deg)": f"{degrees:g}", "choice": name}
        | {
            method: f"{h90['amplitude'].values[i, sky]:.2f} +- {error[i, sky]:.2f}"
            for i, method in enumerate(h90["method"].values.tolist())
        }
        for sky, degrees in enumerate(h90["declination_deg"].values)
    ]


def choice_table(rows_by_choice: Iterable[Rows]) -> Rows:
    """h90 with each choice changed alone, by declination."""
    rows = itertools.chain.from_iterable(rows_by_choice)
    return sorted(rows, key=lambda row: float(row["declination (deg)"]))
