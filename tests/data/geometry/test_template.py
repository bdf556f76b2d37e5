"""A template's derivatives and bounds, against its own track and phase."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pftoolkit as pf
from pftoolkit.data.geometry.parameters import PROPER_MOTION, SKY_PARAMETERS
from pftoolkit.data.geometry.template import Template
from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.data.sft.source import source_on, template_of

GPS = 1_238_166_018
ORBIT = pf.Orbit(4e5, 2.0, GPS - 777, 0.3, 1.0)
SPIN = {"spindown": -1e-9, "second_spindown": 1e-16, "higher_spindowns": [-1e-23, 0, 1e-36]}
SOURCE = pf.Source(100, 1.0, 0.5, 1.0, orbit=ORBIT, proper_motion=(1e-14, -2e-14), **SPIN)
TEMPLATE = template_of(SOURCE, GPS + 1e6)
GEOMETRY = midpoint_geometry(pf.Observation.from_timestamps({"H1": GPS + 30011 * np.arange(90)}))


@pytest.mark.parametrize(
    "name", [name for name in TEMPLATE.parameters if name not in SKY_PARAMETERS + PROPER_MOTION]
)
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
    assert source_on(TEMPLATE, h0=1.0) == replace(SOURCE, reference_time=GPS + 1e6)


def test_a_misspelt_parameter_is_refused():
    with pytest.raises(ValueError, match="no parameter 'spin_down'"):
        TEMPLATE.moved(spin_down=0.0)


def test_any_number_of_spin_terms_give_their_taylor_series():
    terms = [100.0, *(1e-3 * (-1e-7) ** k * math.factorial(k) for k in range(1, 26))]
    source = pf.Source(terms[0], 1, 0.5, 1, 1, 0, terms[1], GPS, 0, terms[2], None, terms[3:])
    # These are the terms of f = 100 + 1e-3 (1 / (1 + x) - 1), with x = tau / 1e7 s.
    elapsed = np.array([-4e6, 1e6, 4e6])
    cycles = (100 - 1e-3) * elapsed + 1e4 * np.log1p(elapsed / 1e7)
    assert np.abs(template_of(source, GPS).cycles_at(elapsed) - cycles).max() < 1e-6


def test_proper_motion_gives_the_phase_of_the_position_at_each_time():
    motion = (3e-14, -2e-14)
    moving = template_of(pf.Source(100, 1.0, 0.5, 1, proper_motion=motion), GPS - 3e8)
    elapsed = GEOMETRY.gps - moving.reference_time
    ra = 1.0 + motion[0] * elapsed / np.cos(0.5)
    dec = 0.5 + motion[1] * elapsed
    at_rest = template_of(pf.Source(100, 1.0, 0.5, 1), GPS - 3e8)
    expected = np.diag(at_rest.moved(ra=ra, dec=dec).cycles(GEOMETRY))
    assert np.abs(moving.cycles(GEOMETRY) - expected).max() < 1e-4
    assert np.abs(at_rest.cycles(GEOMETRY) - expected).max() > 0.1


@pytest.mark.parametrize(
    ("field", "cause"),
    [
        ({"higher_spindowns": 1e-30}, "must be a list"),
        ({"higher_spindowns": [0, np.nan]}, "spindown_4 must be finite"),
        ({"proper_motion": (121.4, -71.5)}, "mas/yr"),
        ({"proper_motion": (1e-15,)}, "two numbers"),
    ],
)
def test_a_source_refuses_slips_in_its_lists(field, cause):
    with pytest.raises(ValueError, match=cause):
        pf.Source(100, 1.0, 0.5, 1, **field)
