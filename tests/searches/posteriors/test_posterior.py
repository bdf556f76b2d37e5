"""`posterior` against a twin, LALSuite, its own priors and the Cramer-Rao bound."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy
import xarray as xr

import pftoolkit as pf
from helpers import disturbances, posterior_oracles
from helpers.disturbances import ASD
from helpers.posterior_oracles import level_of

SOURCE = pf.Source(100.0, 1.0, 0.4, 2e-24, 0.3, 0.2)
NAMES = ("h0", "cos_iota", "psi")
BOTH = pytest.mark.parametrize("coherent", [True, False])

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture(scope="module")
def noise(network):
    return pf.simulate_sfts(network, (99.9, 100.1), seed=1)


@pytest.fixture(scope="module")
def sfts(noise):
    return pf.inject(noise, SOURCE)


def pulls(post, source):
    return scipy.stats.norm.ppf([level_of(post, x, getattr(source, x)) for x in NAMES])


@BOTH
@pytest.mark.parametrize("h0", [0, 1.2e-24])
def test_it_agrees_with_a_brute_force_twin(network, coherent, h0):
    """The twin knows the noise, which a wide median measures to 5 % in each SFT."""
    source = replace(SOURCE, h0=h0)
    sfts = pf.simulate_sfts(network, (99.75, 100.25), source, seed=2)
    top = 3e-24 if h0 or not coherent else 8e-25
    post = pf.posterior(
        sfts, source, coherent=coherent, h0=scipy.stats.uniform(0, top), median_bins=801
    )
    nodes, mass, log_odds = posterior_oracles.twin(sfts, network, source, coherent, top)
    limit = posterior_oracles.quantile(nodes, mass, 0, 0.95)
    assert post.h0_upper_limit.item() / limit == pytest.approx(1, abs=0.03)
    assert post.log_odds.item() == pytest.approx(log_odds, abs=0.15, rel=0.1)
    turn = (np.exp(4j * post.psi) * post.psi_density).integrate("psi").item()
    assert turn == pytest.approx(mass.sum(axis=(0, 1)) @ np.exp(4j * nodes[2]), abs=0.06)
    for axis, name in enumerate(NAMES[:2]):
        for level in (0.1, 0.5, 0.9):
            value = posterior_oracles.quantile(nodes, mass, axis, level)
            assert level_of(post, name, value) == pytest.approx(level, abs=0.06)


def test_pulsar3_has_the_parameters_that_lalsuite_finds(shared):
    """ComputeFstatistic_v2's values and errors, from the data's README."""
    sfts = pf.read_sfts(shared / "data/coherent", window="rectangular")
    pulsar = pf.read_par(shared / "data/par/PULSAR03.par")
    post = pf.posterior(sfts, pulsar, confidence=0.6827, median_bins=51)
    theirs = {"h0": (8.74e-25, 0.25e-25), "cos_iota": (-0.096, 0.013), "psi": (0.440, 0.017)}
    for name, (value, error) in theirs.items():
        assert abs(post[f"{name}_median"] - value) < error / 2
        assert 0.65 < (post[f"{name}_upper"] - post[f"{name}_lower"]) / (2 * error) < 1.1
    assert abs(pulls(pf.posterior(sfts, pulsar, coherent=False), pulsar)).max() < 2


@BOTH
def test_credible_levels_are_uniform(coherent, trial_count):
    """The quick form has sources side by side in a day. The full one has Makefakedata's too."""
    if trial_count(False, True):
        from helpers import posterior_cases

        levels = [posterior_cases.levels(seed, coherent, (1, 8))[0] for seed in range(100)]
    else:
        rng = np.random.default_rng(0)
        prior = scipy.stats.loguniform(5e-25, 5e-24)
        run = pf.Observation.contiguous(["H1", "L1"], 40, asd=ASD)
        draws = zip(prior.rvs(16, rng), *rng.uniform(-1, 1, (2, 16)), strict=True)
        sources = [
            replace(SOURCE, frequency=100 + i / 10, h0=h0, cos_iota=cos_iota, psi=x * np.pi / 4)
            for i, (h0, cos_iota, x) in enumerate(draws)
        ]
        sfts = pf.simulate_sfts(run, (99.9, 101.6), sources, seed=1)
        warnings.filterwarnings("ignore", ".*still high where the prior on h0 ends")
        table = pf.posterior(sfts, sources, coherent=coherent, h0=prior)
        levels = [
            [level_of(table.isel(source=i), x, getattr(source, x)) for x in NAMES]
            for i, source in enumerate(sources)
        ]
    assert scipy.stats.kstest(np.array(levels), "uniform").pvalue.min() > 0.003


@BOTH
@pytest.mark.parametrize("h0", [1e-23, 2.5e-22])
def test_a_loud_sources_widths_are_the_cramer_rao_bounds(noise, coherent, h0, recwarn):
    """The louder has a 2F of 1e7, at which the model's own error begins to count."""
    source = replace(SOURCE, h0=h0)
    post = pf.posterior(pf.inject(noise, source), source, coherent=coherent, confidence=0.6827)
    assert abs(pulls(post, source)).max() < 3
    for name, shown in zip(NAMES, ("h0", "abs_cos_iota", "psi"), strict=True):
        width = (post[f"{shown}_upper"] - post[f"{shown}_lower"]) / 2
        assert (width / post[f"{name}_cramer_rao"]).item() == pytest.approx(1, abs=0.08)
    assert ["so loud" in str(x.message) for x in recwarn] == [True] * (h0 > 1e-22)


def test_the_densities_are_normalised_and_give_the_summaries(sfts):
    post = pf.posterior(sfts, SOURCE, confidence=0.8)
    for name in NAMES:
        others = [x for x in NAMES if x != name]
        np.testing.assert_allclose(post.density.integrate(others), post[f"{name}_density"], 1e-9)
        ends = [post[f"{name}_{x}"].item() for x in ("lower", "median", "upper")]
        assert [level_of(post, name, x) for x in ends] == pytest.approx([0.1, 0.5, 0.9], abs=0.01)
    assert post.density.min() >= 0
    assert post.density.integrate(NAMES).item() == pytest.approx(1)
    assert level_of(post, "h0", post.h0_upper_limit.item()) == pytest.approx(0.8, abs=0.01)
    plus = post.h0_median * (1 + post.cos_iota_median**2) / 2
    assert (post.a_plus_squared_median / plus**2).item() == pytest.approx(1, abs=0.01)
    cross = post.h0_median * post.cos_iota_median
    assert (post.a_cross_squared_median / cross**2).item() == pytest.approx(1, abs=0.03)


def test_the_odds_owe_the_log_of_the_priors_range_and_the_limit_owes_nothing(network, noise):
    post = pf.posterior(noise, SOURCE)
    end = post.h0_prior_end.item()
    assert end / np.sqrt(network.psd / (300 * 1800)) == pytest.approx(1e5, rel=0.01)
    narrower = pf.posterior(noise, SOURCE, h0=scipy.stats.uniform(0, end / 1000))
    assert (narrower.log_odds - post.log_odds).item() == pytest.approx(np.log(1000), abs=0.01)
    assert (narrower.h0_upper_limit / post.h0_upper_limit).item() == pytest.approx(1, abs=0.005)


@BOTH
def test_a_peak_across_the_ends_of_psis_range_has_one_short_interval(noise, coherent):
    source = replace(SOURCE, h0=5e-24, psi=np.pi / 4)
    post = pf.posterior(pf.inject(noise, source), source, coherent=coherent)
    assert abs(post.psi_median) == pytest.approx(np.pi / 4, abs=0.05)
    assert abs(post.psi_median) <= np.pi / 4 and 0.02 < post.psi_upper - post.psi_lower < 0.15
    assert post.psi_density.integrate("psi").item() == pytest.approx(1)


def test_power_gives_the_size_of_cos_iota_and_phases_its_sign_too(noise):
    source = replace(SOURCE, h0=4e-24, cos_iota=-0.3)
    sfts = pf.inject(noise, source)
    assert pf.posterior(sfts, source).cos_iota_median.item() == pytest.approx(-0.3, abs=0.05)
    post = pf.posterior(sfts, source, coherent=False)
    assert post.cos_iota_lower < -0.3 and post.cos_iota_median == post.abs_cos_iota_median > 0.2
    post = pf.posterior(sfts, source, coherent=False, cos_iota=scipy.stats.uniform(-1, 1))
    assert post.cos_iota_median.item() == pytest.approx(-0.3, abs=0.1)


def test_a_value_a_list_and_a_narrow_distribution_are_the_same_prior(sfts):
    fixed = pf.posterior(sfts, SOURCE, cos_iota=0.3, psi=0.2)
    narrow = {"cos_iota": scipy.stats.norm(0.3, 1e-4), "psi": scipy.stats.norm(0.2 + np.pi, 1e-4)}
    for priors, lost in [({"cos_iota": [0.3, -0.3], "psi": 0.2}, np.log(2)), (narrow, 0)]:
        post = pf.posterior(sfts, SOURCE, **priors)
        assert (post.h0_median / fixed.h0_median).item() == pytest.approx(1, abs=1e-3)
        assert (fixed.log_odds - post.log_odds).item() == pytest.approx(lost, abs=0.01)
    assert post.psi_median.item() == pytest.approx(0.2 + np.pi, abs=1e-4)
    assert fixed.density.shape == (49, 1, 1) and fixed.psi_cramer_rao.isnull()
    assert pf.posterior(sfts, SOURCE, h0=2e-24).h0_upper_limit.isnull()


@BOTH
def test_a_veto_leaves_out_a_line_on_part_of_the_track(sfts, coherent):
    line = np.quantile(pf.along_track(sfts, SOURCE).frequency, 0.9)
    dirty = disturbances.line(sfts, round(line * 1800) / 1800, power=3000)
    post = pf.posterior(dirty, SOURCE, coherent=coherent, veto={"H1": (line - 1e-4, line + 1e-3)})
    assert abs(pulls(post, SOURCE)).max() < 3 and not post.on_line
    assert (
        1 < post.h0_cramer_rao / pf.posterior(sfts, SOURCE, coherent=coherent).h0_cramer_rao < 1.3
    )
    assert pf.posterior(dirty, SOURCE, coherent=False).on_line


def test_overlapping_sfts_count_their_data_once(tmp_path):
    from helpers import oracle

    source = replace(SOURCE, reference_time=disturbances.GPS)
    errors = []
    for step in (1800, 900):
        (folder := tmp_path / str(step)).mkdir()
        starts = {"H1": disturbances.GPS + np.arange(0, 86400, step)}
        oracle.make_fake_data(folder, starts, (99.9, 100.1), replace(source, h0=1e-23), ASD)
        posts = [pf.posterior(folder, source, coherent=x) for x in (True, False)]
        errors.append([post.psi_cramer_rao.item() for post in posts])
    assert np.divide(*errors) == pytest.approx([1, 1], abs=0.12)


def test_a_followed_up_candidate_brings_its_template_and_its_veto(sfts):
    start = replace(SOURCE, frequency=100 + 2e-5)
    veto = (100.05, 100.06)
    followed = pf.follow_up(sfts, start, fit="frequency", veto=veto)
    post = pf.posterior(sfts, followed.isel(candidate=0))
    exact = pf.posterior(sfts, SOURCE, veto=veto)
    assert (post.h0_median / exact.h0_median).item() == pytest.approx(1, abs=0.01)
    assert post.attrs["veto"] == exact.attrs["veto"] != "[]"
    assert pf.posterior(sfts, followed).log_odds.dims == ("source",)
    with pytest.warns(UserWarning, match="if the fit has followed the noise"):
        pf.posterior(sfts, followed.assign(two_f=followed.two_f * 0 + 50))
    with pytest.raises(ValueError, match="from follow_up"):
        pf.posterior(sfts, followed.drop_vars("two_f"))


def test_doubts_are_named(noise, sfts):
    with pytest.warns(UserWarning, match="does not add up coherently"):
        pf.posterior(sfts, replace(SOURCE, frequency=100.00002))
    with pytest.warns(UserWarning, match="prior on h0 ends, at 1e-24"):
        pf.posterior(sfts, SOURCE, h0=scipy.stats.uniform(0, 1e-24))
    with pytest.warns(UserWarning, match="prior on psi ends"):
        louder = pf.inject(noise, replace(SOURCE, h0=4e-23))
        pf.posterior(louder, SOURCE, psi=scipy.stats.norm(0.1, 0.003))
    with pytest.warns(UserWarning, match="within a quarter turn"):
        pf.posterior(sfts, SOURCE, psi=scipy.stats.uniform(0, np.pi))


def test_a_ridge_that_is_too_thin_is_named(noise, in_full_only):
    with pytest.warns(UserWarning, match="ridge that is too thin"):
        pf.posterior(pf.inject(noise.isel(sft=[0]), replace(SOURCE, h0=1e-22)), SOURCE)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"source": "pulsar.par"}, "such as read_par gives"),
        ({"source": []}, "one or more"),
        ({"source": replace(SOURCE, frequency=200)}, "load that band"),
        ({"coherent": "no"}, "coherent must be"),
        ({"confidence": 0.05}, "at least 0.5"),
        ({"cos_iota": scipy.stats.norm(0, 1)}, "distribution of cos_iota must be between -1 and 1"),
        ({"h0": scipy.stats.norm(0, 1e-24)}, "distribution of h0 must be"),
        ({"h0": scipy.stats.loguniform}, "with its parameters set"),
        ({"cos_iota": scipy.stats.randint(-1, 2)}, "discrete; give its values as a list"),
        ({"psi": 30}, "psi must be between"),
        ({"psi": np.zeros(500)}, "rv_histogram"),
        ({"psi": [0, 1], "cos_iota": [0, 1]}, "as pairs"),
        ({"veto": (99, 101)}, "wholly vetoed"),
        ({"window": "hann"}, "window is for SFT files"),
    ],
)
def test_bad_arguments_are_refused(sfts, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        pf.posterior(**{"sfts": sfts, "source": SOURCE} | arguments)


def test_a_result_is_labelled_and_documented_and_can_be_saved(sfts, tmp_path):
    table = pf.posterior(sfts, [SOURCE])
    for post in (table, pf.posterior(sfts, SOURCE)):
        assert all({"long_name", "units"} <= x.attrs.keys() for x in post.variables.values())
        pf.save(post, tmp_path / "post.nc")
        xr.testing.assert_identical(pf.load(tmp_path / "post.nc"), post)
    listed = re.findall(r"`(\w+)`", pf.posterior.__doc__.split("Returns:")[1])
    assert {re.sub("_(median|lower|upper)$", "", name) for name in table} <= set(listed)
