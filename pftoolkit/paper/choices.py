"""How far the choices that the paper leaves open move the results."""

from typing import Any

import numpy as np

from pftoolkit.data.observation.observation import S4_START, Observation
from pftoolkit.montecarlo.analysis.efficiencies import efficiency, sensitivity
from pftoolkit.montecarlo.simulation import simulate

_AMPLITUDES = [1.5, 1.75, 2, 2.3, 2.6, 3, 3.4, 3.8, 4.3, 5, 6, 7, 8, 10]
_VARIANTS: dict[str, dict[str, Any]] = {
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


def _rows(
    name: str, seed: int, start: float = S4_START, threshold: str = "pooled", **options: Any
) -> list[dict[str, str]]:
    """Each method's h90 under the choice `name`, with one row for each declination."""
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


def choice_table(seed: int) -> list[dict[str, str]]:
    """h90 with each choice changed alone, on the same random numbers."""
    rows = [row for name, options in _VARIANTS.items() for row in _rows(name, seed, **options)]
    return sorted(rows, key=lambda row: float(row["declination (deg)"]))
