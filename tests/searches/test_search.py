"""Whole searches: their arguments, and data that other programs made."""

import ast
import inspect
import re

import erfa
import numpy as np
import pytest

import pftoolkit as pf
from helpers import oracle
from pftoolkit.searches.arguments import option_arguments, space_arguments
from pftoolkit.searches.banks.space import ParameterSpace
from pftoolkit.searches.candidates import candidates_of
from pftoolkit.searches.limits import limits_of
from pftoolkit.searches.search import Search
from pftoolkit.support.execution import tasks

PLACE = [(1.0, 0.4)]  # that of the source in `loud`


def test_a_narrow_band_names_the_band_needed(network, noise):
    options = {
        "frequency": (99.99, 100.01),
        "sky": PLACE,
        "spindown": [-2e-8, 0],
        "methods": "matched",
    }
    with pytest.raises(ValueError, match="need the band") as refusal:
        pf.search(noise.sel(frequency=slice(99.99, 100.01)), **options)
    band = tuple(map(float, re.search(r"\((.*), (.*)\) Hz", str(refusal.value)).groups()))
    assert np.isfinite(pf.search(pf.simulate_sfts(network, band), **options).snr).all()


def test_pulsar3(shared):
    sfts = pf.read_sfts(shared / "data/*pulsar3*.sft")
    frequency, place = 108.8571594, (3.113188712, -0.583578803)
    top = pf.find_candidates(sfts, (108.85, 108.865), "all").isel(candidate=0)
    assert abs(top.frequency - frequency) < 2 / 1800 and not top.on_line
    assert erfa.seps(top.ra.item(), top.dec.item(), *place) < 0.1
    assert pf.search(sfts, (frequency, frequency), [place]).snr.item() >= 21
    fit = pf.estimate(sfts, frequency, *place).sel({"method": "generalized_2"})
    assert abs(fit.psi - 0.444) < 0.06 and abs(np.sqrt(fit.a_plus_squared) / 4.14e-25 - 1) < 0.15
    assert pf.upper_limit(sfts, (108.855, 108.86), [place]).h0_worst_case > 8.226e-25


def test_a_makefakedata_source_in_real_gaps_is_recovered(shared, tmp_path):
    run = pf.Observation.from_segments(
        {x: shared / f"data/segments/o3a_{x}_times.dat" for x in ("H1", "L1")}
    )
    starts = {x: run.start[run.detector == x][::8] for x in ("H1", "L1")}
    source = pf.Source(60.0123, 4.2, 0.7, 1.2e-24, 0.15, -0.5, -2e-9, 1_245_000_000)
    sfts = pf.read_sfts(oracle.make_fake_data(tmp_path, starts, (59.8, 60.2), source, asd=1e-23))
    epoch = {"reference_time": source.reference_time}
    top = pf.find_candidates(sfts, (60.0, 60.025), spindown=-1e-9 * np.arange(5), **epoch).isel(
        candidate=0
    )
    assert abs(top.frequency - source.frequency) < 2 / 1800 and top.spindown == pytest.approx(
        -2e-9, abs=1e-12
    )
    assert (
        erfa.seps(top.ra.item(), top.dec.item(), 4.2, 0.7) < 0.1 and (top.detector_snr > 10).all()
    )
    fit = pf.estimate(sfts, source.frequency, 4.2, 0.7, -2e-9, **epoch).sel(
        {"method": "generalized_2"}
    )
    assert (
        abs(fit.psi + 0.5) < 0.06
        and abs(np.sqrt(fit.a_plus_squared) / (0.6e-24 * 1.0225) - 1) < 0.15
    )


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"sky": [(0, 45)]}, "degrees"),
        ({"sky": "everywhere"}, "sky"),
        ({"sky": []}, "empty"),
        ({"frequency": 100}, r"\(low, high\)"),
        ({"methods": ["optimal"]}, "'optimal' cannot run in a search: its likelihood"),
        ({"psi": 0.1}, "psi is used by"),
        ({"mismatch": 0.3}, "mismatch spaces a grid"),
        ({"spindown": np.nan}, "spindown must be finite"),
        ({"median_bins": 50}, "odd"),
        ({"veto": [(2, 1)]}, "veto"),
        ({"sky": "all", "mismatch": 0.01, "oversample": 500}, "find_candidates"),
        ({"sky": "all", "mismatch": 1e-5}, "sky positions, and the limit is"),
        ({"sfts": np.ones(3)}, "Dataset from read_sfts"),
    ],
)
def test_bad_input(noise, change, cause):
    with pytest.raises(ValueError, match=cause):
        pf.search(**{"sfts": noise, "frequency": (100, 100.01), "sky": PLACE} | change)


def test_progress_false_silences_every_stage(noise, monkeypatch, capsys):
    monkeypatch.setattr(tasks, "_SILENT_SECONDS", 0)
    pf.search(noise, (99.85, 100.15), PLACE, methods="matched", progress=False)
    pf.find_candidates(noise, (99.85, 100.15), PLACE, keep=1, progress=False)
    pf.upper_limit(noise, (99.85, 100.15), PLACE, progress=False)
    assert capsys.readouterr().err == ""
    pf.search(noise, (99.85, 100.15), PLACE, methods="matched")
    assert {"noise", "recombining"} <= set(re.findall(r"(\w+):", capsys.readouterr().err))


SEARCHES = [pf.search, pf.find_candidates, pf.upper_limit, pf.injection_campaign, pf.search_cost]


@pytest.mark.parametrize("function", [*SEARCHES, pf.estimate], ids=lambda x: x.__name__)
def test_no_argument_is_ignored(function):
    """Shared arguments reach the search by name. The function must use each of the others."""
    given = dict.fromkeys(inspect.signature(function).parameters)
    shared = {"sfts", *space_arguments(given), *option_arguments(given)}
    (definition,) = ast.parse(inspect.getsource(function)).body
    names = (node for statement in definition.body for node in ast.walk(statement))
    used = {node.id for node in names if isinstance(node, ast.Name)}
    assert given.keys() - shared - used == set()


def test_limits_do_not_depend_on_whether_candidates_came_first(noise):
    sfts = pf.inject(noise, pf.Source(100.0, *PLACE[0], 8e-24))
    space = ParameterSpace.checked((99.995, 100.005), pf.SkyPatch(*PLACE[0], 0.3), oversample=2)
    fresh, used = (Search(sfts, space, [pf.Matched()]) for _ in range(2))
    assert candidates_of(used, 2, "snr", None).snr[0] > 100
    regions = [0.2, 0.4, 0.6]
    assert limits_of(used, 0.95, None, regions).identical(limits_of(fresh, 0.95, None, regions))
