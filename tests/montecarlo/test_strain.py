"""`h0=` in place of `amplitude`: the same trials and curves, reported in strain."""

import numpy as np
import pytest
import xarray as xr

import pftoolkit as pf

RUN = pf.Observation.contiguous(["H1", "L1"], 48, asd={"H1": 4e-24, "L1": 9e-24})
# sqrt(S / T), with S the harmonic mean of the two PSDs.
UNIT = np.sqrt(2 / (4e-24**-2 + 9e-24**-2) / 1800)
AMPLITUDE = np.array([1.0, 3, 5, 8])
H0 = [1e-25, 3e-25, 5e-25, 9e-25]


def simulate(**options):
    return pf.simulate(RUN, 0.5, n_trials=200, n_noise_trials=1000, seed=1, **options)


def test_the_trials_are_the_same_and_their_estimates_are_strains():
    options = {"estimates": "corrected", "methods": ["generalized_2", pf.Coherent(7200)]}
    plain = simulate(amplitude=AMPLITUDE, **options)
    strain = simulate(h0=UNIT * AMPLITUDE, **options)
    powers = {"h0": 1, "h0_error": 1} | {name: 2 for name in plain if "_squared" in name}
    assert len(powers) == 10
    for name in plain:
        np.testing.assert_allclose(strain[name] / UNIT ** powers.get(name, 0), plain[name], 1e-5)
    ratio = (strain["h0"] / strain["injected_h0"]).isel(amplitude=-1, method=1).median("trial")
    np.testing.assert_allclose(ratio, 1, atol=0.1)


def test_results_keep_the_strains_exactly_as_they_were_given():
    trials = simulate(h0=H0)
    prediction = pf.predict_efficiency(RUN, 0.5, h0=H0)
    for result in [
        trials,
        pf.efficiency(trials),
        pf.compare(trials, "circular", "linear"),
        prediction,
    ]:
        assert result["h0"].values.tolist() == H0
    plain = pf.predict_efficiency(RUN, 0.5, np.array(H0) / UNIT)
    np.testing.assert_allclose(prediction["efficiency"], plain["efficiency"], atol=1e-9)
    np.testing.assert_allclose(
        pf.sensitivity(prediction, 0.7)["h0"], pf.sensitivity(plain, 0.7)["h0"]
    )


def test_plots_speak_in_strain_unless_they_are_told_otherwise():
    trials = simulate(h0=H0)
    curves = pf.efficiency(trials)
    for figure in [
        pf.plot.efficiency(curves),
        pf.plot.difference(pf.compare(trials, "circular", "linear")),
    ]:
        assert "Strain" in figure.axes[0].get_xlabel()
        assert 9e-25 < figure.axes[0].get_xlim()[1] < 1.2e-24
    assert "Normalised" in pf.plot.efficiency(curves, x="amplitude").axes[0].get_xlabel()
    assert pf.plot.sensitivity(pf.sensitivity(curves, 0.5)).axes[0].get_ylim()[1] < 1e-24
    assert (
        "h0 = 3e-25"
        in pf.plot.roc(pf.efficiency(trials, [0.01, 0.1]), h0=3e-25).axes[0].get_title()
    )
    panel = pf.plot.amplitudes(trials, h0=9e-25).axes[0]
    assert "SFT" not in panel.get_xlabel()
    assert 5e-49 < panel.get_xlim()[1] < 1e-48
    with pytest.raises(ValueError, match="choose one h0"):
        pf.plot.psi(trials, h0=2e-25)


def test_a_sweep_over_the_noise_keeps_each_runs_strains():
    curve = pf.read_noise_curve([[10, 1e-22], [1000, 1e-24]])
    run = pf.Observation.contiguous("H1", 48, asd=curve)
    h0 = np.geomspace(1e-25, 1e-23, 40)
    curves = pf.sweep(
        lambda frequency: pf.predict_efficiency(
            run, 0.5, h0=h0, methods="circular", frequency=frequency, bin_mismatch=False
        ),
        frequency=[100, 400],
    )
    low, high = pf.sensitivity(curves)["h0"].values.ravel()
    assert low / high == pytest.approx(4, rel=0.005)


def test_a_store_in_strain_equals_the_run_in_memory(tmp_path):
    pytest.importorskip("zarr")
    options = {"h0": H0, "estimates": "corrected"}
    xr.testing.assert_equal(
        simulate(store=tmp_path / "run", **options).compute(), simulate(**options)
    )
    with pytest.raises(ValueError, match="amplitudes_given_as"):
        simulate(store=tmp_path / "run", amplitude=np.array(H0) / UNIT, estimates="corrected")


@pytest.mark.parametrize("function", [pf.simulate, pf.predict_efficiency])
def test_slips_between_strain_and_amplitude_are_named(function):
    for options in [{}, {"amplitude": 1, "h0": 1e-25}]:
        with pytest.raises(ValueError, match="just one way"):
            function(RUN, 0.5, **options)
    with pytest.raises(ValueError, match="pass it as amplitude"):
        function(RUN, 0.5, h0=3)
    with pytest.warns(UserWarning, match="real noise with asd="):
        function(pf.Observation.contiguous("H1", 48), 0.5, h0=1e-25)


def test_injected_and_estimated_strains_are_not_joined():
    with pytest.raises(ValueError, match="injected strain in some"):
        pf.sweep(
            lambda estimates: simulate(h0=H0, estimates=estimates), estimates=["raw", "corrected"]
        )
