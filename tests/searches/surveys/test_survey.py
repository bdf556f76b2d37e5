"""A survey gives one answer: that of the plain functions, wherever its parts were cut."""

import itertools
import pickle
import warnings
from dataclasses import replace

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy.constants import G, c, parsec

import pftoolkit as pf
from helpers import small_survey
from helpers.small_survey import BAND, SEARCH, SOURCE, SURVEY
from pftoolkit.data.sft import catalogue, reading

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def sfts():
    return small_survey.sfts()


@pytest.fixture(scope="module")
def files(sfts, tmp_path_factory):
    return pf.write_sfts(sfts, tmp_path_factory.mktemp("sfts"))


@pytest.fixture(scope="module")
def result(files):
    return pf.survey(files, BAND, **SURVEY)


def parts_of(result):
    return list(
        zip(*(result["parts"][f"frequency_{x}"].values for x in ("low", "high")), strict=True)
    )


def assert_limits_are_the_parts_own(result, read, **search):
    own = [pf.upper_limit(read(part), part, **search) for part in parts_of(result)]
    for name in own[0]:
        expected = np.concatenate([limits[name] for limits in own]).astype(float)
        np.testing.assert_allclose(result["upper_limits"][name], expected, rtol=1e-6, err_msg=name)


def test_one_part_gives_what_the_three_functions_do(sfts, files):
    band = (50.05, 50.15)
    result = pf.survey(files, band, keep=3, **SEARCH)
    candidates = pf.find_candidates(sfts, band, keep=3, **SEARCH)
    xr.testing.assert_identical(result["outliers"], candidates)
    xr.testing.assert_identical(result["candidates"], pf.follow_up(sfts, candidates))
    assert_limits_are_the_parts_own(result, lambda _: sfts, band_width=0.1, **SEARCH)


def test_a_source_on_an_edge_is_listed_once_and_false_alarms_are_for_the_whole(sfts, result):
    by_part = [pf.find_candidates(sfts, part, keep=3, **SEARCH) for part in parts_of(result)]
    assert [(x.band_false_alarm < 1e-6).sum() for x in by_part] == [1, 1, 0]

    outliers, found = result["outliers"], result["candidates"]
    assert outliers.snr[0] == max(x.snr[0] for x in by_part)
    assert (outliers.band_false_alarm < 0.01).values.tolist() == [True, False, False]
    assert found.verdict.values.tolist() == ["survived", "faded", "faded"]
    assert abs(found.frequency[0] - SOURCE.frequency) < 4 * found.frequency_error[0] < 1e-4
    assert found.snr.equals(outliers.snr[found.origin].assign_coords(found.snr.coords))
    assert found.run_n_templates == sum(x.n_templates for x in by_part)

    # The parts are nearly equal, so noise has three times the chances that it has in one.
    alone = xr.concat(by_part, "candidate")
    in_its_part = alone.band_false_alarm[alone.snr == outliers.snr[1]].item()
    ratio = np.log1p(-outliers.band_false_alarm[1]) / np.log1p(-in_its_part)
    assert ratio == pytest.approx(3, rel=0.1)


def test_noise_passes_a_surveys_false_alarm_that_often(tmp_path, in_full_only):
    n_surveys = 200
    settings = SURVEY | {"keep": 1, "follow_up": False, "band_width": None, "part_width": 0.06}
    chances = []
    for seed in range(n_surveys):
        files = pf.write_sfts(small_survey.sfts((), seed=100 + seed), tmp_path, overwrite=True)
        with warnings.catch_warnings(action="ignore"):  # now and then two peaks are significant
            chances.append(pf.survey(files, BAND, **settings)["outliers"].band_false_alarm.item())
    for level in (0.1, 0.5):
        print(level, share := np.mean(np.array(chances) < level))
        assert abs(share - level) < 3 * np.sqrt(level * (1 - level) / n_surveys)


def test_the_limits_are_those_of_upper_limit_on_the_same_parts(sfts, result):
    assert parts_of(result) == [(50, 50.1), (50.1, 50.2), (50.2, 50.3)]
    assert_limits_are_the_parts_own(result, lambda _: sfts, band_width=0.05, **SEARCH)


@pytest.mark.parametrize("part_width", [0.3, 0.07])
def test_other_cuts_give_the_same_answer(files, result, part_width):
    """The second cuts through bands. Only the grids differ, and with them the loudest noise."""
    other = pf.survey(files, BAND, **SURVEY | {"part_width": part_width, "keep": 2})
    assert other["candidates"].survived.values.tolist() == [True, False]
    assert other["candidates"].two_f[0] == pytest.approx(
        result["candidates"].two_f[0].item(), rel=0.01
    )
    assert other["upper_limits"].frequency.equals(result["upper_limits"].frequency)
    np.testing.assert_allclose(other["upper_limits"].h0, result["upper_limits"].h0, rtol=0.06)
    loudest = other["atlas"].loudest_snr.max(["ra", "dec"])
    np.testing.assert_allclose(loudest, other["upper_limits"].loudest_snr)


def test_a_loud_sources_echoes_in_the_next_part_hide_no_weak_source(tmp_path):
    loud = replace(SOURCE, frequency=50.098, h0=3e-23)
    weak = pf.Source(50.18, 1.2, 0.3, 1e-24)
    files = pf.write_sfts(small_survey.sfts([loud, weak]), tmp_path)
    settings = SURVEY | {"keep": 2, "follow_up": False}
    with pytest.warns(UserWarning, match="echoes|leaves out"):
        found = pf.survey(files, (50, 50.2), **settings)["candidates"]
    np.testing.assert_allclose(found.frequency, [50.098, 50.18], atol=2e-3)
    assert set(found.verdict.values) == {"not followed up"} and not found.survived.any()
    with pytest.warns(UserWarning) as caught:
        pf.survey(files, (50, 50.2), **settings | {"keep": 1})
    assert any("keep=1 leaves out" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    "options",
    [
        {"method": pf.Coherent(4 * 3600), "veto": {"H1": (50.18, 50.19)}, "median_bins": 251},
        {"method": "linear", "psi": [0, 0.8], "rank": "consistency", "reference_time": 1.2403e9},
    ],
    ids=["coherent", "linear"],
)
def test_the_searchs_arguments_reach_every_step(sfts, files, options):
    search = {"sky": [(1.0, 0.5), (4.0, -1.0)], "spindown": [0, -3e-11]} | options
    result = pf.survey(
        files, (50, 50.2), keep=2, part_width=0.1, confidence=0.9, effort=0.5, **search
    )
    search.pop("rank", None)
    assert_limits_are_the_parts_own(
        result, lambda _: sfts, band_width=0.1, confidence=0.9, **search
    )
    found = result["candidates"]
    assert found.survived.values.tolist() == [True, False] and found.effort == 0.5
    assert found.median_bins == options.get("median_bins", 101)
    assert ("50.18" in found.veto) == ("veto" in options)
    assert result["atlas"].h0.notnull().sum() == 2 * 2


def test_overlapping_windowed_sfts_of_real_strain(shared, tmp_path):
    with h5py.File(shared / "data/H-H1_LOSC_4_V2-1126259446-32.hdf5") as file:
        strain = file["strain/Strain"][:]
    series = pytest.importorskip("gwpy.timeseries").TimeSeries(strain, t0=1126259446, dt=1 / 4096)
    sfts = pf.sfts_from_strain(series, "H1", t_sft=2, band=(20, 400), window="hann", overlap=0.5)
    search = {"sky": [(1.0, 0.5)], "band_width": 10, "method": pf.WeightedSum("mine", np.ones(31))}
    result = pf.survey(pf.write_sfts(sfts, tmp_path), (130, 170), keep=2, part_width=20, **search)
    assert not result["candidates"].survived.any()
    assert_limits_are_the_parts_own(result, lambda _: sfts, **search)


def test_ellipticity_and_reach_follow_the_quadrupole_formula(files, result):
    limits = pf.survey(
        files, (50.2, 50.3), **SURVEY, follow_up=False, distance=0.2, ellipticity=1e-5
    )["upper_limits"]
    low, high, h0 = limits.frequency_low, limits.frequency_high, limits.h0

    def strain(ellipticity, frequency, kiloparsecs):
        return (
            4
            * np.pi**2
            * G
            * 1e38
            * ellipticity
            * frequency**2
            / c**4
            / (1e3 * parsec * kiloparsecs)
        )

    np.testing.assert_allclose(strain(limits.ellipticity, low, 0.2), h0)
    np.testing.assert_allclose(strain(1e-5, low, limits.reach), h0)
    spindown_limit = np.sqrt(5 * G * 1e38 * 1e-10 / (2 * c**3 * high)) / (1e3 * parsec)
    np.testing.assert_allclose(strain(limits.spindown_ellipticity, high, 1), spindown_limit)
    np.testing.assert_allclose(spindown_limit / limits.spindown_reach, h0, rtol=3e-3)
    np.testing.assert_allclose(limits.ellipticity * 5, result["upper_limits"].ellipticity[4:])


def test_its_name_shows_what_a_person_wants_first(result):
    text = repr(result)
    best = result["upper_limits"].h0.min().item()
    frequency = result["candidates"].frequency[0].item()
    for expected in ("50 to 50.3 Hz in 3 parts, all done", f"{best:.2e}", f"{frequency:.8f}"):
        assert expected in text
    assert "1 survived, 2 faded" in text and text == result._repr_markdown_()
    with pytest.raises(KeyError, match="it holds candidates, outliers, upper_limits, atlas"):
        result["limits"]


def test_it_is_labelled_and_survives_saving_and_pickling(result, tmp_path):
    for dataset in result.values():
        assert all({"long_name", "units"} <= x.attrs.keys() for x in dataset.variables.values())
    pf.save(result, tmp_path / "survey.nc")
    for copy in (pf.load(tmp_path / "survey.nc"), pickle.loads(pickle.dumps(result))):
        assert copy == result and repr(copy) == repr(result)
    atlas = xr.load_dataset(tmp_path / "survey.nc", group="atlas", engine="h5netcdf")
    assert atlas.identical(result["atlas"])


def test_the_figures_show_its_numbers(result):
    limits = result["upper_limits"]
    for quantity in ("ellipticity", "reach"):
        (panel,) = pf.plot.upper_limits(result, quantity=quantity).axes
        _, average, _ = (container.lines[0].get_ydata() for container in panel.containers)
        np.testing.assert_allclose(average.astype(float), limits[quantity])
    (panel,) = pf.plot.upper_limits(limits, quantity="ellipticity").axes
    np.testing.assert_allclose(panel.lines[-1].get_ydata(), limits.spindown_ellipticity)

    marked = limits.assign(vetoed_fraction=limits.h0 * 0 + 0.5, h0=limits.h0.shift(band=1))
    texts = pf.plot.upper_limits(marked).axes[0].get_legend().get_texts()
    assert {"Vetoed in part", "Not searched"} < {text.get_text() for text in texts}

    panel, _ = pf.plot.sky_map(result, frequency=50.27, quantity="h0").axes
    drawn = panel.collections[-1].get_array().filled(np.nan)
    np.testing.assert_array_equal(drawn, result["atlas"].h0[5])
    assert panel.get_title() == "50.25 to 50.3 Hz"
    assert "50.1" in pf.plot.sky_map(result["atlas"]).axes[0].get_title()
    with pytest.raises(ValueError, match="no band at 51 Hz"):
        pf.plot.sky_map(result, frequency=51)
    with pytest.raises(ValueError, match="frequency and quantity choose from a survey's atlas"):
        pf.plot.sky_map(result["outliers"], frequency=50.1)
    plt.close("all")


def test_a_band_that_is_wholly_vetoed_has_no_candidates_and_infinite_limits(files):
    with pytest.warns(UserWarning, match="From 50.2 to 50.25 Hz.*wholly vetoed.*1 like it"):
        result = pf.survey(
            files, (50.2, 50.3), **SURVEY | {"part_width": 0.05}, veto=(50.19, 50.31)
        )
    assert result["candidates"].verdict.size == 0 and "No band has a finite" in repr(result)
    assert np.isinf(result["upper_limits"].h0).all() and np.isinf(result["atlas"].h0).any()
    assert not np.isfinite(result["atlas"].h0).any()


def fails(f_plus, f_cross, noise):
    raise RuntimeError("a slip")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"frequency": (50, 51)}, "outside the band|need the band"),
        ({"frequency": (49.801, 50.3)}, "need the band"),
        ({"band_width": 1e-5}, "band_width must be at least one bin"),
        ({"part_width": 1e-5}, "part_width must be at least one bin"),
        ({"confidence": 95}, "confidence"),
        ({"distance": 3e19}, "distance"),
        ({"ellipticity": 0}, "ellipticity"),
        ({"keep": 0}, "keep"),
        ({"rank": "best"}, "rank"),
        ({"effort": 0}, "effort"),
        ({"effort": 2, "fit": ()}, "none is fitted"),
        ({"effort": 2, "follow_up": False}, "effort is for the follow-up"),
        ({"false_alarm": 2}, "false_alarm"),
        ({"fit": ["asini"]}, "has no orbit"),
        ({"median_bins": 100}, "must be odd"),
        ({"summation": "fast"}, "summation"),
        ({"psi": [0.0]}, "psi is used by"),
        ({"method": "optimal"}, "optimal"),
        ({"method": pf.WeightedSum("mine", fails)}, "a slip"),
        ({"veto": "no such file"}, "no such file"),
        ({"window": "hann"}, "mixed windows"),
        ({"verify": "no"}, "verify"),
        ({"client": "tcp://localhost"}, "client must be"),
        ({"detectors": ["V1"]}, "in none of the files"),
        ({"files": xr.Dataset()}, "pass the result of write_sfts"),
    ],
)
def test_bad_input_is_refused_before_a_bin_is_read(files, tmp_path, monkeypatch, arguments, cause):
    for module in (reading, catalogue):
        monkeypatch.setattr(module, "read_run", lambda *_: pytest.fail("it read the data"))
    with pytest.raises(ValueError, match=cause):
        pf.survey(
            **{"files": files, "frequency": BAND, **SURVEY, **arguments}, store=tmp_path / "s"
        )
    assert not list(tmp_path.iterdir())


def test_search_cost_plans_the_parts_as_they_are_cut(sfts, files, result):
    run = pf.observation_from_sfts(sfts)
    plan = {"band_width": 0.05, "part_width": 0.1, **SEARCH}
    planned, measured = pf.search_cost(run, BAND, **plan), pf.search_cost(files, BAND, **plan)
    for cost in (planned, measured):
        assert (cost["parts"], cost["templates"]) == (3, result["outliers"].n_templates)
    assert measured["h0"] / planned["h0"] == pytest.approx(1, abs=0.05)
    whole = pf.search_cost(run, BAND, **SEARCH)
    assert "parts" not in whole
    assert planned["snr_threshold"] == pytest.approx(whole["snr_threshold"], abs=0.1)


def test_the_plan_of_many_parts_is_their_sum():
    run = pf.Observation.contiguous("H1", 48)
    cost = pf.search_cost(run, (100, 1150), part_width=100)
    edges = [*range(100, 1150, 100), 1150]
    alone = [pf.search_cost(run, part)["templates"] for part in itertools.pairwise(edges)]
    assert cost["parts"] == 11 and cost["templates"] / sum(alone) == pytest.approx(1, abs=0.05)


def test_hidden_sources_in_makefakedatas_broadband_sfts(shared, tmp_path, in_full_only):
    """O3a's gaps, coloured noise and lines. Most sources and lines lie on or beside an edge."""
    from helpers.survey_cases import colour, o3a_starts, times_listed, write_broadband

    warnings.filterwarnings("ignore", ".*miscounted")  # which a line can give in thinned data
    width = 1.0
    n_parts = 20
    starts = o3a_starts(shared, every=8, days=200)
    band = (100, 100 + n_parts * width)
    rng = np.random.default_rng(32)
    edges = 100 + width * np.arange(1, n_parts)
    offsets = rng.choice([0, 3e-4, -3e-4, 0.004, -0.004, 0.3 * width], edges.size)
    sources = [
        pf.Source(
            frequency,
            ra=rng.uniform(0, 2 * np.pi),
            dec=np.arcsin(rng.uniform(-1, 1)),
            h0=1e-24 * colour(frequency) * 10 ** rng.uniform(0, 0.7),
            cos_iota=rng.uniform(-1, 1),
            psi=rng.uniform(0, np.pi),
            spindown=rng.uniform(-1e-10, 0),
            reference_time=min(times[0] for times in starts.values()),
        )
        for frequency in (edges + offsets)[np.arange(edges.size) % 4 != 1]
    ]
    lines = [("H1", edge + 2e-4, 10 ** rng.uniform(0.5, 3)) for edge in edges[1::4]]
    lines += [(name, 100.12 + width * n, 5) for n in range(0, n_parts, 7) for name in starts]
    folder = write_broadband(tmp_path, starts, (band[0] - 0.25, band[1] + 0.25), sources, lines)

    search = {"spindown": pf.Range(-1e-10, 0), "band_width": width / 5}
    result = pf.survey(folder, band, keep=100, part_width=width, **search)
    found = result["candidates"]
    assert [times_listed(result, source) for source in sources] == [(1, 1)] * len(sources)
    survivors = np.sort(found.frequency[found.survived])
    np.testing.assert_allclose(survivors, [source.frequency for source in sources], atol=1e-5)
    assert (found.band_false_alarm < 1e-6).sum() > len(sources)  # the lines were seen
    quiet = result["upper_limits"].h0 / colour(result["upper_limits"].frequency)
    assert all(source.h0 / colour(source.frequency) > quiet.quantile(0.1) for source in sources)

    def read(part):
        return pf.read_sfts(folder, (part[0] - 0.2, part[1] + 0.2), verify=False)

    assert_limits_are_the_parts_own(result, read, **search)
