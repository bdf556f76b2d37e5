import numpy as np
import pytest

import pftoolkit as pf
from helpers import ideas

RUN = pf.Observation.from_timestamps(
    {"H1": 1e9 + 1800 * np.r_[0:20, 31:50], "L1": 1e9 + 900 + 1800 * np.arange(9)}
)
BAND = (99.95, 100.05)
SOURCE = pf.Source(100.0, 1.0, 0.5, 1.0, 0.3, 0.2)


def signal(source=SOURCE, **options):
    return pf.simulate_sfts(RUN, BAND, source, noise=False, **options).strain.values


def test_a_wander_that_rises_steadily_is_a_spin_up():
    """Its time is the detector's, which is up to 500 s from the barycentre's."""
    wandering = signal(wander=lambda t, rng: 2e-3 + 1e-9 * t)
    steady = signal(pf.Source(100.002, 1.0, 0.5, 1.0, 0.3, 0.2, spindown=1e-9))
    overlap = abs(np.vdot(wandering, steady)) / np.linalg.norm(wandering) / np.linalg.norm(steady)
    assert 0.99 < overlap <= 1
    assert np.linalg.norm(wandering) == pytest.approx(np.linalg.norm(steady), rel=1e-3)


def test_an_envelope_scales_each_sft():
    factor = np.exp(-(RUN.start + 900 - 1e9) / 1e5)
    np.testing.assert_allclose(signal(envelope=ideas.decay), factor[:, None] * signal(), rtol=1e-6)


def test_inject_adds_the_same_and_each_source_has_its_own_draw():
    sources = [SOURCE, pf.Source(100.03, 1.0, 0.5, 1.0)]
    functions = {"envelope": ideas.transient, "wander": ideas.random_walk}
    whole = pf.simulate_sfts(RUN, BAND, sources, seed=1, **functions)
    noise = pf.simulate_sfts(RUN, BAND, seed=1)
    backwards = {"sft": slice(None, None, -1)}
    injected = pf.inject(noise.isel(backwards), sources, seed=1, **functions).isel(backwards)
    np.testing.assert_allclose(injected.strain, whole.strain, atol=1e-3)
    is_on = [pf.along_track(whole, source).power.values > 20 for source in sources]
    assert not np.array_equal(*is_on)
    drawn = pf.inject(noise, sources, **functions)
    assert drawn.identical(pf.inject(noise, sources, seed=drawn.injection_seed, **functions))


def test_arguments_that_would_do_nothing_are_refused():
    with pytest.raises(ValueError, match="act on sources"):
        pf.simulate_sfts(RUN, BAND, envelope=ideas.decay)
    with pytest.raises(ValueError, match="seed is for the rng"):
        pf.inject(pf.simulate_sfts(RUN, BAND), SOURCE, seed=1)
