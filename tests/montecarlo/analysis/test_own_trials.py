"""Trials that a user built, and sweeps over what a result also estimates."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pftoolkit as pf
from helpers.batches import LOSS_FREE

N = 20000
AMPLITUDE = np.arange(1.0, 6)


@pytest.fixture
def own():
    """Normal statistics, of which the second is half a sigma ahead."""
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(AMPLITUDE.size, N)) + AMPLITUDE[:, None]
    noise = rng.normal(size=N)
    variables = {
        "statistic": (("method", "amplitude", "trial"), [signal, signal + 0.5]),
        "noise_statistic": (("method", "noise_trial"), [noise, noise]),
    }
    yield xr.Dataset(variables, {"method": ["a", "b"], "amplitude": AMPLITUDE})
    plt.close("all")


def test_they_are_analysed_and_drawn_without_h0(own, tmp_path):
    expected = stats.norm.sf(stats.norm.isf(0.01) - AMPLITUDE - np.array([[0], [0.5]]))
    curves = pf.efficiency(own, confidence=0.9999)
    assert ((curves.efficiency_lower < expected) & (expected < curves.efficiency_upper)).all()
    gap = pf.compare(own, "b", "a", confidence=0.9999)
    assert (
        abs(gap.difference - np.diff(expected, axis=0)[0]) < gap.difference_upper - gap.difference
    ).all()
    h90 = pf.sensitivity(curves)
    assert (h90.amplitude_lower < [3.61, 3.11]).all() and (h90.amplitude_upper > [3.61, 3.11]).all()
    assert not {"h0", "depth"} & {*curves.variables, *gap.variables, *h90.variables}

    assert len(pf.plot.efficiency(curves).axes[0].get_legend().get_texts()) == 2
    assert pf.plot.difference(gap).axes[0].get_xlabel().startswith("Normalised amplitude")
    assert pf.plot.sensitivity(h90).axes[0].get_xlabel() == "Method"
    assert pf.plot.roc(pf.efficiency(own, [0.1, 0.01]), amplitude=2).axes[0].get_xscale() == "log"
    pf.save(curves, tmp_path / "curves.nc")
    assert pf.load(tmp_path / "curves.nc").equals(curves)


def test_one_statistic_needs_no_method(own):
    alone = own.sel({"method": "a"}, drop=True)
    curves = pf.efficiency(alone)
    assert np.array_equal(curves.efficiency, pf.efficiency(own).efficiency[0])
    assert pf.sensitivity(curves).amplitude == pytest.approx(3.61, abs=0.1)
    assert len(pf.plot.efficiency(curves).axes) == 1


def test_stating_the_noise_gives_h0(own):
    curves = pf.efficiency(own.assign_attrs(psd=4e-46, t_sft=100))
    assert curves.h0.values / 2e-24 == pytest.approx(AMPLITUDE)


def test_sweep_works_over_psi(week):
    def trials(psi):
        return pf.simulate(week, 0.5, 1e3, 20, 1000, seed=1, psi=psi, cos_iota=0, **LOSS_FREE)

    swept = pf.sweep(trials, psi=[0, 0.3])
    found = swept.estimated_psi.sel({"method": "generalized_2"})
    assert abs(found - swept.psi).max() < 0.02
    assert pf.efficiency(swept).efficiency.dims[0] == "psi"
    points = pf.plot.psi(swept).axes[1].collections[0].get_offsets()
    assert np.abs(points - 0.3 / np.pi).max() < 0.01
    plt.close("all")
