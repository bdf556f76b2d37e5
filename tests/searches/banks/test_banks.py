"""Template banks cover their parameter space at the stated mismatch."""

import erfa
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import spatial

import pftoolkit as pf
from helpers import disturbances as d
from helpers.disturbances import GPS, T
from pftoolkit.data.geometry.sky import displaced
from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.neighbours import n_uniforms, nearest_templates, spread_sources
from pftoolkit.searches.banks.sky_grid import SkyLattice, SkyMetric
from pftoolkit.searches.banks.space import ParameterSpace
from pftoolkit.searches.engine.power.power_kinds import NearestBinPower


@given(st.floats(0.01, 3.14), st.floats(-1.57, 1.57), st.integers(0, 999))
def test_cells_of_any_shape_cover_a_patch(radius, dec, seed):
    rng = np.random.default_rng(seed)
    shape = rng.standard_normal((3, 3)) * 10 ** rng.uniform(0, 1.6, 3)
    metric = SkyMetric.of(shape @ shape.T, 0.15)
    centres = SkyLattice(metric, pf.SkyPatch(1.0, dec, radius)).cells()
    sources = erfa.s2c(
        *displaced(1.0, dec, radius * np.sqrt(rng.random(2000)), rng.uniform(0, 7, 2000))
    )
    assert (
        spatial.KDTree(metric.coordinates(centres)).query(metric.coordinates(sources))[0].max() < 1
    )
    assert len(centres) < 3 * metric.count(pf.SkyPatch(1.0, dec, radius)) + 20

    # The cells can be counted, and those that cover a few sources found, without laying all out.
    lattice = SkyLattice(metric, pf.SkyPatch(1.0, dec, radius))
    near = spatial.KDTree(metric.coordinates(lattice.cells_near(sources[:20], reach=1)))
    assert lattice.count() == len(centres) and near.n <= 9 * 20
    assert near.query(metric.coordinates(sources[:20]))[0].max() < 1
    assert near.query(metric.coordinates(centres))[0].round(9).tolist().count(0) >= near.n


def test_a_fine_grid_is_counted_from_a_sample():
    lattice = SkyLattice(
        SkyMetric.of(np.diag([2000, 1500, 300]) ** 2, 0.15), pf.SkyPatch(1, 0.5, 0.2)
    )
    assert lattice.count() == pytest.approx(len(lattice.cells()), rel=0.01)


def schedule(days, frequency):
    starts = GPS + np.linspace(0, days * 86400 - T, min(48 * days, 397)).round()
    run = pf.Observation.from_timestamps({"H1": starts, "L1": starts})
    return SFTs.from_dataset(pf.simulate_sfts(run, (frequency, frequency), noise=False))


def bank_of(sfts, space):
    return Bank.of(sfts, space, NearestBinPower().sampling(sfts.observation()))


def worst_misses(sfts, space, n=2000):
    """The largest distance in bins from each of `n` random sources to its template."""
    bank = bank_of(sfts, space)
    uniforms = np.random.default_rng(0).random((n_uniforms(bank), n))
    sources = spread_sources(bank, uniforms, space.band)
    rows, frequency = nearest_templates(bank, sources)
    columns = bank.column_at(frequency)
    assert columns.min() >= -1 and columns.max() <= bank.n_frequencies

    geometry = midpoint_geometry(sfts.observation())
    misses = bank.templates(rows, columns).track(geometry) - sources.template.track(geometry)
    return T * np.abs(misses).max(axis=1)


@pytest.mark.parametrize("days", [1, 7, 30, 120, 365])
@pytest.mark.parametrize("frequency", [100, 500])
def test_random_sources_lie_within_the_stated_mismatch(days, frequency):
    sfts, band = schedule(days, frequency), (frequency, frequency + 0.01)
    spindown = pf.Range(-1e-8, 0)
    assert 0.25 < worst_misses(sfts, ParameterSpace.checked(band, "all")).max() < 0.505
    directed = ParameterSpace.checked(band, [(1, 0.5)], spindown=spindown)
    assert 0.1 < worst_misses(sfts, directed).max() < 0.51
    both = worst_misses(sfts, ParameterSpace.checked(band, "all", spindown=spindown))
    assert 0.15 < np.median(both) < 0.55 and both.max() < 1.01


def test_a_range_trades_spin_down_for_sky_positions():
    sfts = schedule(30, 100)
    listed, traded = (
        bank_of(sfts, ParameterSpace.checked((100, 100.1), "all", spindown=x))
        for x in ([0], pf.Range(-1e-9, 0))
    )
    assert traded.n_positions < listed.n_positions / 2 < 0.85 * 100**2 / 4


def test_a_track_that_drifts_within_an_sft_warns():
    sfts = d.half_year((99.8, 100.2), every=2000)
    with pytest.warns(UserWarning, match="drift by 5.* bins within one SFT"):
        pf.search(sfts, (100, 100), [(1, 0)], orbit=pf.Orbit(68000, 1.8, GPS))
