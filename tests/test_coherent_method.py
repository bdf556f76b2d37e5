"""`Coherent` in simulations, and its fit of the four sums."""

import numpy as np
import pytest
from coherent_case import FOUR_HOURS, HOUR, RUN

import pftoolkit as pf
from pftoolkit.methods import stokes


def test_the_four_sums_give_back_a_noise_free_signal():
    rng = np.random.default_rng(0)
    gains = rng.standard_normal((30, 2, 5))
    matrix = gains @ gains.transpose(0, 2, 1)
    for cos_iota, psi in [(-0.9, 0.3), (0.2, -0.7), (0.6, 0.1)]:
        plus, cross, cos, sin = (1 + cos_iota**2) / 2, cos_iota, np.cos(2 * psi), np.sin(2 * psi)
        sums = matrix @ [plus * cos + 1j * cross * sin, plus * sin - 1j * cross * cos]
        fit = stokes.StokesFit(matrix, 1e-12 * matrix)(stokes.four_sums(3 * sums[None, None]))
        assert np.allclose(
            np.ravel([fit["h0"], fit["cos_iota"], fit["psi"]]), [3, cos_iota, psi], atol=1e-4
        )


@pytest.mark.parametrize("hours", [4, 24, 170])
def test_simulated_fits_have_errors_that_cover(hours):
    n, method = 500, pf.Coherent(hours * HOUR)
    trials = pf.simulate(RUN, 0.6, [2.5, 6], n, 1, method, estimates="corrected", seed=1).squeeze()
    turn = (trials.psi - trials.injected_psi + np.pi / 4) % (np.pi / 2) - np.pi / 4
    misses = {"h0": trials.h0 - trials.amplitude, "psi": turn}
    misses["cos_iota"] = trials.cos_iota - trials.injected_cos_iota
    for name, miss in misses.items():
        pulls = abs(miss) / trials[f"{name}_error"]
        covered = (pulls < 2).mean("trial")
        assert np.all(covered > 0.92 - 3 * np.sqrt(0.05 / n)), (name, covered.values)
        assert np.all(pulls.median("trial") > 0.3), name


def test_four_hours_lower_h90_by_a_third():
    week, amplitude = pf.Observation.contiguous("H1", 336), np.geomspace(1.7, 4, 8)
    trials = pf.simulate(week, 0, amplitude, 1000, 4000, ["circular", FOUR_HOURS], seed=1)
    circular, coherent = pf.sensitivity(pf.efficiency(trials)).amplitude.values.ravel()
    assert 0.33 < 1 - coherent / circular < 0.42
    figure = pf.plot.psi(trials.sel({"method": ["coherent_4h"]}), amplitude=4)
    assert "noise mean removed" in figure.axes[0].get_title()
