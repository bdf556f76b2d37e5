"""`Coherent` in simulations, and its fit of the four sums."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pftoolkit as pf
from helpers.coherent_case import FOUR_HOURS, HOUR, RUN
from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.methods.base import TrialSetup, padded
from pftoolkit.methods.coherent import stokes
from pftoolkit.methods.coherent.offsets import Offsets
from pftoolkit.methods.coherent.trials import FrequencyBank
from pftoolkit.methods.population import Population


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


def plain_sums(setup, stretches, bins, template_offset, z_at, offset):
    """Fa and Fb along (stretch, a and b), as the docstring of `trials.py` gives them."""
    x = setup.bin_phase + template_offset
    k = np.arange(len(bins))[:, None] - len(bins) // 2
    weights = (-1.0) ** k * np.sinc(x - np.rint(x) + z_at - k)
    z = np.sum(weights * bins, axis=0) / np.linalg.norm(weights, axis=0)
    turned = z * np.exp(-2j * np.pi * offset * stretches.offset / setup.t_sft)
    return stretches.total(stokes.gains(setup.patterns) * turned).T


@given(st.integers(0, 1000), st.sampled_from([0.5, 3, 24, np.inf]), st.sampled_from([0, 0.3, 0.5]))
def test_the_banks_sums_are_the_plain_ones(seed, hours, mismatch):
    """The detectors share some of their start times, and there are gaps."""
    rng = np.random.default_rng(seed)
    slots = {name: np.flatnonzero(rng.random(60) < 0.7) for name in ("H1", "L1", "V1")}
    starts = {name: 1.2e9 + 1800 * x + 700 * (name == "V1") for name, x in slots.items()}
    run = pf.Observation.from_timestamps(starts)
    setup = TrialSetup.at(run, 100, 1.0, 0.5, Population(None, None, mismatch, 0.0, True))
    stretches = Stretches(run.start, run.t_sft, hours * HOUR)
    n_trials = rng.integers(1, 20)
    bins = rng.standard_normal((n_trials, 2, 11, len(run)))
    template_offsets = rng.uniform(-0.5, 0.5, n_trials).astype(np.float32)
    batch = SimpleNamespace(
        map_phased_bins=lambda f, _: f(padded(bins), None, template_offsets), reweighting=None
    )
    bank = FrequencyBank(setup, stretches)
    snr, four_sums = bank._evaluate(batch, n_nodes=1)

    offsets = Offsets.of(setup, stretches)
    trial = rng.integers(n_trials)
    data = (setup, stretches, bins[trial, 0] + 1j * bins[trial, 1], template_offsets[trial])
    pairs = zip(offsets.recombined_at(), offsets.values, strict=True)
    power = [np.sum(np.abs(plain_sums(*data, *pair)) ** 2) for pair in pairs]
    assert snr[trial] * bank._noise_deviation + bank._noise_mean == pytest.approx(max(power), 1e-4)
    loudest = offsets.values[np.argmax(power)]
    expected = stokes.four_sums(plain_sums(*data, loudest, loudest))
    np.testing.assert_allclose(four_sums[:, trial], expected, atol=1e-4 * expected[0])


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
