"""A bank can lay a grid over any parameter from its name, though users may only range spin-down."""

from dataclasses import replace

import numpy as np
import pytest
from disturbances import ASD, GPS, T

import pftoolkit as pf
from pftoolkit.banks.neighbours import neighbours
from pftoolkit.banks.sources import n_uniforms, nearest_templates, spread_sources
from pftoolkit.banks.space import Axis, ParameterSpace
from pftoolkit.geometry.tracks import midpoint_geometry
from pftoolkit.methods.registry import resolve_method
from pftoolkit.searches.candidates import candidates_of
from pftoolkit.searches.limits import limits_of
from pftoolkit.searches.search import Search

BAND = (99.995, 100.005)
PLACE = (1.0, 0.5)
ORBIT = pf.Orbit(4e5, 2.0, GPS + 5000)
SOURCE = pf.Source(100.0, *PLACE, 1.5e-24, 0.4, 0.2, 0, GPS, 0, 2e-15, ORBIT)
RANGES = {
    "second_spindown": pf.Range(-1e-15, 6e-15),
    "asini": pf.Range(1.0, 4.0),
    "t_ascending": pf.Range(GPS - 5e4, GPS + 5e4),
}
METHODS = {"power": resolve_method("circular"), "coherent": pf.Coherent(7200)}

each_range = pytest.mark.parametrize("name", RANGES)
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


@pytest.fixture(scope="module")
def sfts():
    starts = dict.fromkeys(["H1", "L1"], GPS + 5 * T * np.arange(300))
    run = pf.Observation.from_timestamps(starts, asd=ASD)
    return pf.simulate_sfts(run, (99.88, 100.12), SOURCE, seed=1)


def space_ranging(name):
    """The source's own parameters, but with a range in place of one."""
    space = ParameterSpace.checked(BAND, [PLACE], oversample=2, second_spindown=2e-15, orbit=ORBIT)
    elements = {x: values for x, values in space.dimensions["orbit"].values.items() if x != name}
    dimensions = {**space.dimensions, "orbit": Axis("orbit", elements), name: RANGES[name]}
    return replace(space, dimensions=dimensions)


@each_range
@each_method
def test_the_grid_keeps_its_mismatch_and_no_more(sfts, name, method):
    search = Search(sfts, space_ranging(name), [method])
    bank = search.bank
    assert len(bank.axes[name]) > 3
    sources = spread_sources(bank, np.random.default_rng(0).random((n_uniforms(bank), 300)), BAND)
    rows, frequency = nearest_templates(bank, sources)
    columns = bank.column_at(frequency)
    assert columns.min() >= -1 and columns.max() <= bank.n_frequencies

    geometry = midpoint_geometry(search.sfts.observation())

    def worst_miss(templates, source):
        misses = templates.track(geometry) - source.track(geometry)
        return np.abs(misses).max() * bank.sampling.resolution / bank.layout.mismatch

    assert 0.7 < worst_miss(bank.templates(rows, columns), sources.template) < 1.02
    near = neighbours(bank, sources.template[0], sources.rows[0], 1)
    assert worst_miss(bank.templates(near.rows, near.columns), sources.template[0]) < 1.5


@each_range
@each_method
def test_a_search_finds_the_source_and_its_limit_covers_it(sfts, name, method):
    search = Search(sfts, space_ranging(name), [method])
    best = candidates_of(search, 1, "snr", None).isel(candidate=0)
    step = np.diff(search.bank.values(name))[0]
    assert abs(best[name] - (vars(SOURCE) | vars(ORBIT))[name]) < step

    known = {"second_spindown": 2e-15, "orbit": ORBIT, "methods": method}
    exact = pf.search(sfts, (100, 100), [PLACE], **known).snr.item()
    assert 0.6 < best.snr / exact < 1.05
    assert 1 < limits_of(search, 0.95, None).h0 / SOURCE.h0 < 2


def test_users_cannot_give_such_a_range(sfts):
    with pytest.raises(ValueError, match="second_spindown must be real numbers"):
        pf.search(sfts, BAND, [PLACE], second_spindown=RANGES["second_spindown"])
