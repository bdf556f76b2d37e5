"""A template's derivatives and bounds, against its own track and phase."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pftoolkit as pf
from pftoolkit.geometry.parameters import PARAMETERS, SKY_PARAMETERS
from pftoolkit.geometry.template import Template
from pftoolkit.geometry.tracks import midpoint_geometry

GPS = 1_238_166_018
ORBIT = pf.Orbit(4e5, 2.0, GPS - 777, 0.3, 1.0)
SOURCE = pf.Source(100, 1.0, 0.5, 1.0, spindown=-1e-9, second_spindown=1e-16, orbit=ORBIT)
TEMPLATE = Template.of(vars(SOURCE), GPS + 1e6)
GEOMETRY = midpoint_geometry(pf.Observation.from_timestamps({"H1": GPS + 30011 * np.arange(90)}))


@pytest.mark.parametrize("name", [name for name in PARAMETERS if name not in SKY_PARAMETERS])
def test_derivatives_predict_a_step_of_half_a_cycle(name):
    elapsed = TEMPLATE.emission(GEOMETRY).elapsed
    phase_derivative = TEMPLATE.phase_derivative(name, elapsed)
    step = 0.5 / np.abs(phase_derivative).max()
    above, below = (TEMPLATE.moved(**{name: TEMPLATE.value(name) + x}) for x in (step, -step))

    cycles = (above.cycles(GEOMETRY) - below.cycles(GEOMETRY)) / 2
    assert np.abs(cycles - step * phase_derivative).max() < 1e-4
    hertz = (above.track(GEOMETRY) - below.track(GEOMETRY)) / 2
    predicted = step * TEMPLATE.track_derivative(name, elapsed)
    assert np.abs(hertz - predicted).max() < 1e-3 * np.abs(hertz).max()


@given(st.floats(-3e7, 3e7))
def test_offsets_in_the_spin_terms_hold_at_their_epoch(epoch):
    offsets = {"frequency": 1e-3, "spindown": 1e-10, "second_spindown": -1e-17}
    moved = TEMPLATE.offset_by(offsets, epoch)
    elapsed = np.linspace(-1e7, 1e7, 9)
    expected = 1e-3 + 1e-10 * (elapsed - epoch) - 1e-17 * (elapsed - epoch) ** 2 / 2
    change = moved.frequency_at(elapsed) - TEMPLATE.frequency_at(elapsed)
    assert np.abs(change - expected).max() < 1e-12
    assert moved.offsets_from(TEMPLATE, list(offsets), epoch) == pytest.approx(offsets, 1e-9, 0)


def test_the_frequency_bounds_are_those_of_the_extreme_combinations():
    terms = {"frequency": [100, 101], "spindown": [-1e-8, 0, 2e-9], "second_spindown": [-1e-15, 0]}
    grids = dict(zip(terms, np.meshgrid(*terms.values(), sparse=True), strict=True))
    templates = Template(grids, GPS)
    elapsed = np.linspace(-1e7, 2e7, 7)
    every = templates.frequency_at(elapsed).reshape(-1, elapsed.size)
    extremes = [every.min(axis=0), every.max(axis=0)]
    np.testing.assert_allclose(templates.frequency_bounds(elapsed), extremes, rtol=1e-14)


def test_a_template_gives_its_source_back():
    assert pf.Source(h0=1.0, **TEMPLATE.as_arguments()) == SOURCE


def test_a_misspelt_parameter_is_refused():
    with pytest.raises(ValueError, match="no parameter 'spin_down'"):
        TEMPLATE.moved(spin_down=0.0)
