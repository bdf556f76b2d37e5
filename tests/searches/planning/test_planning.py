"""`search_cost` against real banks, closed forms and injections."""

import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st

import pftoolkit as pf
from pftoolkit.methods.registry import resolve_method
from pftoolkit.searches.banks.space import ParameterSpace
from pftoolkit.searches.planning import planned_search
from pftoolkit.searches.planning.depth import reach_of
from pftoolkit.searches.planning.planned_search import PlannedSearch
from pftoolkit.searches.search import Search

GPS, HOUR, ASD = 1_238_166_018, 3600, 1e-23
BAND, PLACE = (100, 100.02), [(1.0, 0.4)]
STARTS = GPS + 1800 * np.flatnonzero(np.arange(480) % 70 < 50)
RUN = pf.Observation({"H1": STARTS, "L1": STARTS[40:] + 600}, asd={"H1": ASD, "L1": 1.5 * ASD})
SIZES = ("sky_positions", "spindowns", "frequencies", "templates")
each_method = pytest.mark.parametrize("method", ["circular", pf.Coherent(4 * HOUR)], ids=str)


@pytest.fixture(scope="module")
def noise():
    return pf.simulate_sfts(RUN, (99.9, 100.1), seed=1)


@each_method
@pytest.mark.parametrize("sky", [PLACE, "all"], ids=["directed", "all sky"])
def test_injections_reach_the_planned_depth(noise, method, sky, trial_count):
    if sky == "all" and method != "circular" and not trial_count(False, True):
        pytest.skip("a long study, which runs with --full")
    options = {"sky": sky, "method": method, "spindown": pf.Range(-1e-9, 0)}
    cost = pf.search_cost(RUN, BAND, **options)
    h0 = cost["h0"] * np.array([0.85, 1.15])
    trials = pf.injection_campaign(
        noise, BAND, h0, 100, threshold=cost["snr_threshold"], seed=1, **options
    )
    # The two amplitudes bracket an efficiency of 0.9, to within the campaign's own errors.
    curves = pf.efficiency(trials).squeeze()
    assert curves["efficiency_lower"][0] < 0.9 < curves["efficiency_upper"][1]
    assert 0.65 < curves["efficiency"][0] < 0.95 and curves["efficiency"][1] > 0.9
    assert cost["h0"] * cost["depth"] == pytest.approx(np.sqrt(RUN.psd), rel=1e-3, abs=0)


@each_method
def test_the_threshold_has_the_false_alarm_that_a_search_reports(noise, method):
    options = {"sky": pf.SkyPatch(1, 0.4, 0.5), "method": method, "spindown": pf.Range(-1e-9, 0)}
    best = pf.find_candidates(
        pf.inject(noise, pf.Source(100.01, 1, 0.4, 2.5e-25)), BAND, keep=1, **options
    )
    rate = best["band_false_alarm"].item()
    assert 1e-30 < rate < 0.8
    cost = pf.search_cost(RUN, BAND, false_alarm=rate, **options)
    assert cost["snr_threshold"] == pytest.approx(best["snr"].item(), rel=0.04)


def test_one_fully_coherent_template_at_the_pole_has_the_depth_of_2f():
    run = pf.Observation.contiguous("H1", 480, asd=ASD)
    cost = pf.search_cost(run, (100, 100), [(0, np.pi / 2)], method=pf.Coherent(np.inf))
    squares = np.sum(np.square(pf.antenna_pattern("H1", run.start + 900, 0, np.pi / 2, 0)))
    cos_iota = np.linspace(-0.999, 0.999, 1000)
    intensity = (1 + cos_iota**2) ** 2 / 4 + cos_iota**2

    def efficiency(depth):
        snr_squared = squares / 2 * intensity * run.t_sft / depth**2
        return scipy.stats.ncx2.sf(scipy.stats.chi2.isf(0.01, 4), 4, snr_squared).mean()

    assert cost["templates"] == 1
    exact = scipy.optimize.brentq(lambda depth: efficiency(depth) - 0.9, 10, 1000)
    assert cost["depth"] == pytest.approx(exact, rel=0.03)


@settings(max_examples=6)
@given(
    st.sampled_from(
        ["circular", "matched", "linear", pf.Coherent(2 * HOUR), pf.Coherent(24 * HOUR)]
    ),
    st.sampled_from([PLACE, "all", pf.SkyPatch(4, -1, 0.2)]),
    st.sampled_from([0.0, [-1e-10, 0], pf.Range(-1e-9, 0)]),
    st.sampled_from([(), {"L1": [(99.9, 100.01)]}]),
    st.sampled_from([None, pf.Orbit(9e6, pf.Range(1, 3), GPS)]),
)
def test_an_observation_gives_what_its_sfts_give(noise, method, sky, spindown, veto, orbit):
    options = {"sky": sky, "method": method, "spindown": spindown, "orbit": orbit}
    planned = pf.search_cost(RUN, BAND, veto=veto, **options)
    space = ParameterSpace.checked(BAND, sky, spindown=spindown, orbit=orbit, oversample=2)
    search = Search(noise, space, [resolve_method(method)], veto=veto)
    measured = reach_of(PlannedSearch.of_search(search), 0.9, 0.01)
    assert planned["templates"] == search.bank.n_templates
    assert planned["depth"] == pytest.approx(measured.depth, rel=0.03)
    assert planned["h0"] == pytest.approx(measured.h0, rel=0.03, abs=0)


@each_method
@pytest.mark.parametrize("summation", ["direct", "two_level"])
def test_the_counted_tasks_are_those_of_the_search(noise, method, summation):
    space = ParameterSpace.checked(BAND, "all", spindown=pf.Range(-1e-8, 0), oversample=2)
    method = resolve_method(method)
    work = PlannedSearch.of_observation(RUN, space, method, None, summation, ()).sums.work
    search = Search(noise, space, [method], summation=summation)
    assert work.tasks == pytest.approx(search.sweep.n_tasks, rel=0.25)
    assert work.snrs == search.bank.n_templates


@pytest.mark.parametrize(
    "method", ["stackslide", pf.Coherent(8 * HOUR), pf.Coherent(np.inf)], ids=str
)
def test_a_sample_of_the_sfts_gives_the_depth_of_all(method, monkeypatch):
    starts = GPS + 1800 * np.flatnonzero(np.random.default_rng(0).random(6000) < 0.7)
    asd = {"H1": np.geomspace(2 * ASD, ASD, starts.size), "V1": 3 * ASD}
    run = pf.Observation({"H1": starts, "V1": starts}, asd=asd)
    sampled = pf.search_cost(run, BAND, PLACE, method=method)
    monkeypatch.setattr(planned_search, "_N_SFTS", len(run))
    whole = pf.search_cost(run, BAND, PLACE, method=method)
    assert whole["depth"] != sampled["depth"] == pytest.approx(whole["depth"], rel=0.03)


def test_a_search_far_too_large_to_run_is_planned():
    year = pf.Observation.contiguous(["H1", "L1"], 17520, asd=ASD)

    def cost(hours):
        method = pf.Coherent(hours * HOUR)
        return pf.search_cost(year, (20, 1000), method=method, spindown=pf.Range(-1e-8, 0))

    costs = pf.sweep(cost, hours=[2, 72])
    assert costs["sky_positions"][1] > 1e9 and costs["templates"][1] > 2**64
    # Depth grows about as the fourth root of the coherence, and the threshold takes some of that.
    assert 1.5 < costs["depth"][1] / costs["depth"][0] < 36**0.25
    assert costs["cpu_seconds"][1] > 1e4 * costs["cpu_seconds"][0]


def test_a_search_whose_templates_cannot_be_numbered_is_refused_by_its_ranges(noise):
    ranges = [(1.3e6, 3.9e6), (10, 40), (1.24e9, 1.244e9), (0, 0.3), (0, 6.28)]
    options = {"orbit": pf.Orbit(*(pf.Range(*x) for x in ranges)), "method": pf.Coherent(86400)}
    month = pf.Observation.contiguous("H1", 1440, 1.24e9)
    for data in (month, noise):
        with pytest.raises(ValueError, match=r"of asini, .* of period; narrow those ranges"):
            pf.search_cost(data, (100, 100.1), [(4.2757, -0.27297)], **options)


def test_h0_follows_a_noise_curve_across_the_band():
    curve = pf.read_noise_curve([[100, ASD], [150, ASD], [150.001, 10 * ASD], [200, 10 * ASD]])
    run = pf.Observation.contiguous("H1", 336, asd=curve)
    for band, asd in [((120, 121), ASD), ((180, 181), 10 * ASD)]:
        cost = pf.search_cost(run, band, PLACE)
        assert cost["h0"] * cost["depth"] == pytest.approx(asd, rel=1e-3, abs=0)
    # The quiet half is all found, so the noisy half must give eight of ten.
    across = pf.search_cost(run, (100, 200), PLACE)
    noisy = pf.search_cost(run, (100, 200), PLACE, efficiency=0.8)
    assert across["h0"] == pytest.approx(10 * ASD / noisy["depth"], rel=0.03, abs=0)
    with pytest.raises(ValueError, match="covers 100 to 200 Hz"):
        pf.search_cost(run, (99.9, 101), PLACE)


@each_method
def test_a_veto_on_one_detector_leaves_the_depth_of_the_other(method):
    vetoed = pf.search_cost(RUN, BAND, PLACE, method=method, veto={"L1": [(99, 101)]})
    alone = pf.search_cost(pf.Observation({"H1": STARTS}, asd=ASD), BAND, PLACE, method=method)
    assert vetoed["h0"] == pytest.approx(alone["h0"], rel=0.04, abs=0)
    with pytest.warns(UserWarning, match="depth is zero"):
        hidden = pf.search_cost(RUN, BAND, PLACE, method=method, veto=[(99, 101)])
    assert (hidden["depth"], hidden["h0"]) == (0, np.inf)


def test_sfts_and_an_array_of_weights_are_planned_for_too(noise):
    flat = pf.WeightedSum("flat", np.ones(len(RUN)))
    costs = [
        pf.search_cost(x, BAND, PLACE, method=y) for x in (RUN, noise) for y in (flat, "stackslide")
    ]
    for cost in costs:
        assert [cost[name] for name in SIZES] == [1, 1, 73, 73] and cost["cpu_seconds"] > 0
        assert cost["depth"] == pytest.approx(costs[0]["depth"], rel=0.02)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"efficiency": 90}, "efficiency must be a fraction"),
        ({"efficiency": 0.005}, "needs no source"),
        ({"false_alarm": 0}, "false_alarm must be"),
        ({"keep": 0}, "keep must be"),
        ({"method": "optimal"}, "cannot run in a search"),
        ({"psi": 0.1}, "psi is used by"),
        ({"summation": "fast"}, "summation must be"),
        ({"method": pf.Coherent(8)}, "length is in seconds"),
    ],
)
def test_bad_arguments_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        pf.search_cost(RUN, BAND, **options)


def test_the_predicted_depths_are_those_of_octapps():
    """Its tests of SensitivityDepthStackSlide: 20 segments, 1200 hours and a mismatch of 0.1."""
    run = pf.Observation.contiguous(["H1", "L1"], 1200)
    declinations = np.arcsin((np.arange(8) + 0.5) / 8)  # the two hemispheres are alike
    options = {"false_alarm": [1e-14, 1e-12, 1e-10], "frequency_mismatch": 0}
    amplitudes = np.linspace(0.8, 1.4, 7)
    curves = pf.predict_efficiency(run, declinations, amplitudes, pf.Coherent(30 * HOUR), **options)
    depths = pf.sensitivity(curves.mean("declination"))["depth"] * np.sqrt(1 - 0.1)
    assert depths.values.ravel() == pytest.approx([37.950, 40.007, 42.555], rel=0.01)


def test_a_depth_that_vetoes_make_rough_gets_a_warning():
    middle = 100.01 * (1 + pf.doppler("H1", RUN.start.mean(), *PLACE[0]))
    veto = [(middle - 0.005, middle + 0.005)]
    with pytest.warns(UserWarning, match="vetoes hide .* so the depth is rough"):
        assert pf.search_cost(RUN, BAND, PLACE, veto=veto, efficiency=0.6)["depth"] > 0
