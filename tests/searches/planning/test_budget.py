"""`search_cost` with a budget."""

import math
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pftoolkit as pf
from pftoolkit.searches.banks.space import ParameterSpace
from pftoolkit.searches.planning import budget, pricing, timing

HOUR = 3600
RUN = pf.Observation.contiguous(["H1", "L1"], 240, asd=1e-23)
SPACE = {"frequency": (100, 100.05), "sky": [(1.0, 0.4)], "spindown": pf.Range(-2e-8, 0)}
cost = partial(pf.search_cost, RUN, **SPACE)


@pytest.fixture(autouse=True)
def steady_machine(monkeypatch):
    monkeypatch.setattr(timing, "probe_seconds", lambda: timing.REFERENCE_PROBE_SECONDS)


def toy_price(plan):
    """Very short stretches are slow, long ones far slower, and the longest cannot be counted."""
    hours, mismatch = plan.method.length / HOUR, plan.space.mismatch
    if hours / mismatch > 300:
        raise ValueError("too many templates")
    seconds = 1 / hours + 1e-3 * hours**3 / mismatch**2
    return SimpleNamespace(seconds=seconds, depth=hours**0.25 / (1 + 0.1 * mismatch**2))


@given(st.floats(0.25, 1e4))
def test_the_choice_is_the_deepest_of_all_that_fit(seconds):
    plan = pricing.Plan(RUN, ParameterSpace.checked(**SPACE), pf.Coherent(HOUR), {}, 1, 1.0)
    _, best = budget.best_within(seconds, plan, True, toy_price, lambda priced: priced.depth)
    every = [
        toy_price(plan.varied(pf.Coherent(length), mismatch))
        for length in budget._coherences(RUN)
        for mismatch in budget._MISMATCHES
        if length / HOUR / mismatch <= 300
    ]
    assert best.seconds <= seconds
    assert best.depth == max(each.depth for each in every if each.seconds <= seconds)


def test_the_choice_spends_the_budget_and_a_search_takes_it():
    best = cost(budget=0.5)
    choice = {"method": pf.Coherent(best.pop("coherence")), "mismatch": best.pop("mismatch")}
    assert 0.25 < best["cpu_seconds"] <= 0.5
    assert cost(**choice) == best
    by_hand = cost(method=pf.Coherent(8 * HOUR))
    assert by_hand["cpu_seconds"] < 0.5 and 1.02 < best["depth"] / by_hand["depth"] < 1.5

    sfts = pf.simulate_sfts(RUN, (99.9, 100.15), seed=1)
    assert pf.find_candidates(sfts, keep=1, **SPACE, **choice).n_templates == best["templates"]


def test_a_method_or_a_mismatch_that_is_given_is_kept():
    in_power = cost(budget=0.3, method="circular", sky="all")
    assert "coherence" not in in_power and in_power["cpu_seconds"] <= 0.3
    assert cost(budget=0.5, method=pf.Coherent(7 * HOUR))["coherence"] == 7 * HOUR
    assert cost(budget=0.5, mismatch=1.234)["mismatch"] == 1.234


def test_without_a_grid_the_whole_run_is_coherent(in_full_only):
    best = cost(budget=100, spindown=0)
    assert best["mismatch"] is None and 0.5 <= best["coherence"] / (120 * HOUR) <= 1


def test_a_survey_of_files_takes_its_choice(tmp_path, in_full_only):
    files = pf.write_sfts(pf.simulate_sfts(RUN, (99.7, 100.35), seed=1), tmp_path)
    options = SPACE | {"keep": 3, "part_width": 0.025, "band_width": 0.025}
    best = pf.search_cost(files, budget=3, **options)
    assert 1 < best["cpu_seconds"] <= 3 and best["parts"] == 2
    choice = {"method": pf.Coherent(best["coherence"]), "mismatch": best["mismatch"]}
    assert pf.survey(files, **options, **choice)["outliers"].n_templates == best["templates"]


def test_budgets_stack_and_a_larger_one_goes_deeper(in_full_only):
    costs = pf.sweep(lambda seconds: cost(budget=seconds), seconds=[0.3, 30])
    assert 1.03 < costs["depth"][1] / costs["depth"][0] < 1.5
    assert costs["coherence"].attrs["units"] == "s" and np.all(costs["mismatch"] >= 0.2)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"budget": 1e-3}, r"cheapest such search takes about 0\.\d+ CPU seconds"),
        ({"budget": -1}, "budget"),
        ({"budget": math.nan}, "budget"),
        ({"budget": 9, "method": "matched", "mismatch": 1}, "neither is left open"),
        ({"budget": 9, "method": pf.Coherent(HOUR), "spindown": 0}, "neither is left open"),
        ({"budget": 9, "psi": 0.3}, "psi is used by"),
        ({"budget": 9, "summation": "tree"}, "summation"),
    ],
)
def test_what_cannot_be_chosen_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        cost(**options)
