"""Banks over ranges of the second spin-down and of the orbit, and at far reference times."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units
from astropy.time import Time

import pftoolkit as pf
from helpers.disturbances import ASD, GPS, T
from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.methods.registry import resolve_method
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.neighbours import (
    n_uniforms,
    nearest_templates,
    neighbours,
    spread_sources,
)
from pftoolkit.searches.banks.space import ParameterSpace
from pftoolkit.searches.engine.engine import kind_read_by

BAND = (99.995, 100.005)
PLACE = (1.0, 0.5)
TEN_YEARS = 3.15e8
ORBIT = pf.Orbit(4e5, 2.0, GPS + 5000)
SOURCE = pf.Source(100.0, *PLACE, 1.5e-24, 0.4, 0.2, 0, GPS, 0, 2e-15, ORBIT)
SIZE = pf.Range(1.0, 4.0)
NODE = pf.Range(GPS - 2e4, GPS + 2e4)
OLD_NODE = pf.Range(GPS - TEN_YEARS, GPS - TEN_YEARS + 2e4)
SPIN_RANGES = {"spindown": pf.Range(-2e-9, 0), "second_spindown": pf.Range(-1e-15, 6e-15)}
SPACES = {
    "second_spindown": {"second_spindown": SPIN_RANGES["second_spindown"]},
    "both spin-downs": SPIN_RANGES,
    "far spin-downs": {
        "spindown": pf.Range(-2e-9, 0),
        "second_spindown": pf.Range(0, 1e-17),
        "reference_time": GPS - TEN_YEARS,
    },
    "asini": {"orbit": replace(ORBIT, asini=SIZE)},
    "period": {"orbit": replace(ORBIT, period=pf.Range(3.9e5, 4.1e5))},
    "size and node": {"orbit": replace(ORBIT, asini=SIZE, t_ascending=NODE)},
    "old node": {"orbit": pf.Orbit(pf.Range(4e5, 4e5 + 100), SIZE, OLD_NODE)},
    "long period": {"orbit": pf.Orbit(1e8, pf.Range(100, 5000), pf.Range(GPS, GPS + 1e8))},
    "shape": {"orbit": pf.Orbit(4e5, 2.0, GPS, pf.Range(0, 0.5), pf.Range(0, 6.28))},
}
METHODS = {"power": resolve_method("circular"), "coherent": pf.Coherent(7200)}

each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


@pytest.fixture(scope="module")
def sfts():
    starts = dict.fromkeys(["H1", "L1"], GPS + 5 * T * np.arange(300))
    run = pf.Observation.from_timestamps(starts, asd=ASD)
    return pf.simulate_sfts(run, (99.88, 100.12), SOURCE, seed=1)


def bank_of(sfts, method, sky=(PLACE,), band=BAND, **arguments):
    data = SFTs.from_dataset(sfts)
    space = ParameterSpace.checked(band, sky, oversample=2, **arguments)
    return Bank.of(data, space, kind_read_by(method).sampling(data.observation()))


def sources_and_templates(bank):
    uniforms = np.random.default_rng(0).random((n_uniforms(bank), 300))
    sources = spread_sources(bank, uniforms, bank.space.band)
    rows, frequency = nearest_templates(bank, sources)
    columns = bank.column_at(frequency)
    assert columns.min() >= -1 and columns.max() <= bank.n_frequencies
    return sources, bank.templates(rows, columns)


def worst_miss(sfts, bank, templates, sources):
    """Between the exact tracks, over the bank's mismatch."""
    geometry = midpoint_geometry(SFTs.from_dataset(sfts).observation())
    misses = templates.track(geometry) - sources.track(geometry)
    return np.abs(misses).max() * bank.sampling.resolution / bank.layout.mismatch


@pytest.mark.filterwarnings("ignore:.*within one SFT")
@pytest.mark.parametrize("name", SPACES)
@each_method
def test_the_grids_keep_their_mismatch_and_no_more(sfts, name, method):
    bank = bank_of(sfts, method, **SPACES[name])
    assert bank.n_rows > 3
    sources, templates = sources_and_templates(bank)
    assert 0.55 < worst_miss(sfts, bank, templates, sources.template) < 1.05

    near = neighbours(bank, sources.template[0], sources.rows[0], 1)
    closest = bank.templates(near.rows, near.columns)
    half_a_column = 0.25 / bank.layout.mismatch
    assert worst_miss(sfts, bank, closest, sources.template[0]) < 1.2 + half_a_column


def test_a_stretch_of_many_orbits_is_spaced_by_its_phase():
    run = pf.Observation.contiguous("H1", 720, t_sft=120, start=GPS)
    sfts = pf.simulate_sfts(run, (100, 100), noise=False)
    orbit = pf.Orbit(7000, pf.Range(0.05, 0.06), pf.Range(GPS, GPS + 100))
    bank = bank_of(sfts, pf.Coherent(86400), orbit=orbit)
    sources, templates = sources_and_templates(bank)

    geometry = midpoint_geometry(run)
    phase = 2 * np.pi * (templates.cycles(geometry) - sources.template.cycles(geometry))
    loss = 1 - np.abs(np.exp(1j * phase).mean(axis=1)) ** 2
    assert 0.025 < loss.max() < 0.05  # a bend of 0.3 bins is 0.21 rad rms


@each_method
def test_an_old_node_costs_only_what_its_period_makes_uncertain(sfts, method):
    old = bank_of(sfts, method, **SPACES["old node"])
    node_in_run = pf.Range(GPS, GPS + 2e4 + 100 * TEN_YEARS / 4e5)
    recent = bank_of(sfts, method, orbit=pf.Orbit(pf.Range(4e5, 4e5 + 100), SIZE, node_in_run))
    assert 0.8 < old.n_templates / recent.n_templates < 1.25


def test_a_far_reference_time_neither_enlarges_the_bank_nor_spoils_the_limit():
    noise = pf.simulate_sfts(
        pf.Observation.contiguous("H1", 960, asd=ASD, start=GPS), (99.8, 100.2), seed=1
    )
    middle = GPS + 480 * T
    neighbour = pf.Source(100.05, 2.1, -0.5, 3e-24, spindown=-3e-10, reference_time=middle)
    with_neighbour = pf.inject(noise, neighbour)
    method = pf.Coherent(4 * 3600)
    space = {"sky": pf.SkyPatch(2.11, -0.51, 0.05), "spindown": pf.Range(-3.01e-10, -2.99e-10)}

    def at(epoch):
        frequency = 100 + 3e-10 * (middle - epoch)
        return (frequency - 0.002, frequency + 0.002), {"reference_time": epoch, **space}

    limits = [
        pf.upper_limit(data, band, method=method, **arguments)
        for data, (band, arguments) in [(noise, at(middle)), (with_neighbour, at(GPS - TEN_YEARS))]
    ]
    assert limits[1].n_templates < 1.3 * limits[0].n_templates
    assert 0.8 < limits[1].h0 / limits[0].h0 < 1.2

    band, arguments = at(GPS - TEN_YEARS)
    bank = bank_of(noise, method, band=band, **arguments)
    sources, templates = sources_and_templates(bank)
    assert 0.2 < worst_miss(noise, bank, templates, sources.template) < 1.3


@pytest.mark.parametrize(
    "ranges",
    [
        {"second_spindown": SPIN_RANGES["second_spindown"], "orbit": ORBIT},
        {
            "second_spindown": 2e-15,
            "orbit": pf.Orbit(4e5, pf.Range(1.7, 2.4), pf.Range(GPS, GPS + 8e3)),
        },
    ],
    ids=["spin", "orbit"],
)
@each_method
def test_a_search_finds_the_source_and_its_limit_covers_it(sfts, ranges, method):
    best = pf.find_candidates(sfts, BAND, [PLACE], 1, method=method, **ranges).isel(candidate=0)
    known = {"second_spindown": 2e-15, "orbit": ORBIT, "methods": method}
    exact = pf.search(sfts, (100, 100), [PLACE], **known).snr.item()
    assert 0.7 < best.snr / exact < 1.05
    assert 1 < pf.upper_limit(sfts, BAND, [PLACE], method=method, **ranges).h0 / SOURCE.h0 < 2


def test_a_range_takes_the_units_of_its_parameter(sfts):
    node = pf.Range(Time(GPS, format="gps"), "2019-04-02")
    orbit = pf.Orbit(pf.Range(4 * units.day, 5 * units.day), pf.Range(3e5 * units.km, 2), node)
    assert (orbit.period.high, orbit.t_ascending.high) == (432000, 1_238_198_418)
    assert (orbit.asini.low, orbit.t_ascending.low) == pytest.approx((1.0007, GPS), abs=1e-4)
    band = pf.Range(99_995 * units.mHz, 100.005)
    assert bank_of(sfts, METHODS["power"], band=band).space.band == pytest.approx(BAND)
    with pytest.raises(ValueError, match="spindown must be a frequency derivative"):
        pf.search(sfts, BAND, [PLACE], spindown=pf.Range(4 * units.day, 5 * units.day))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda sfts: pf.Orbit(4e5, pf.Range(-1, 2), GPS), "asini must be zero or positive"),
        (lambda sfts: pf.Orbit(4e5, (1, 2), GPS), r"or Range\(low, high\)"),
        (lambda sfts: pf.Orbit(pf.Range(10, 4e5), 2, GPS), "speed of light"),
        (lambda sfts: replace(SOURCE, **SPACES["asini"]), "a Source has one asini"),
        (lambda sfts: pf.estimate(sfts, 100, *PLACE, **SPACES["asini"]), "takes one asini"),
        (
            lambda sfts: pf.search(sfts, BAND, [PLACE], orbit=[None, SPACES["asini"]["orbit"]]),
            "listed with others",
        ),
        (lambda sfts: pf.search(sfts, BAND, [PLACE], second_spindown=pf.Range(0, 1e-6)), "in Hz/s"),
    ],
)
def test_slips_with_ranges_are_refused(sfts, call, cause):
    with pytest.raises(ValueError, match=cause):
        call(sfts)
