"""What one step was told reaches the next: vetoes, orbits, epochs and the order of SFTs."""

import numpy as np
import pytest
import xarray as xr

import pftoolkit as pf

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "error::UserWarning")
GPS = 1_238_166_018
PLACE = [(1.0, 0.5)]
ORBIT = pf.Orbit(9e5, 2.0, GPS)
ISOLATED = pf.Source(100.0, 1.0, 0.5, 3e-24, 0.4, 0.3, -1e-10, GPS)
BINARY = pf.Source(100.06, 1.0, 0.5, 2e-24, 0.4, 0.3, -1e-10, GPS, orbit=ORBIT)
TRACK = ("frequency", "ra", "dec", "spindown")


@pytest.fixture(scope="module")
def sfts():
    run = pf.Observation.contiguous(["H1", "L1"], 144, start=GPS, asd=1e-23)
    return pf.simulate_sfts(run, (99.8, 100.25), [ISOLATED, BINARY], seed=1)


def best_near(sfts, frequency, **options):
    band = (frequency - 0.002, frequency + 0.002)
    return pf.find_candidates(sfts, band, PLACE, 1, spindown=-1e-10, **options)


# The follow-up


def test_a_follow_up_takes_the_median_of_its_search(sfts):
    found = best_near(sfts, 100, median_bins=31)
    followed = pf.follow_up(sfts, found)
    xr.testing.assert_identical(followed, pf.follow_up(sfts, found, median_bins=31))
    other = pf.follow_up(sfts, found, median_bins=101)
    assert (followed.median_bins, other.median_bins) == (31, 101)
    assert 1e-4 < abs(other.two_f / followed.two_f - 1) < 0.1


@pytest.mark.parametrize("order", [1, -1])
def test_each_candidate_of_a_join_fares_as_it_does_alone(concat_defaults, sfts, order):
    """The first list's veto covers the second's source, and they share no other setting."""
    lists = [
        best_near(sfts, 100, veto=(100.04, 100.08), median_bins=51, reference_time=GPS - 1e6),
        best_near(sfts, 100.06, orbit=ORBIT, method=pf.Coherent(7200)),
    ][::order]
    together = pf.follow_up(sfts, xr.concat(lists, "candidate")).sortby("origin")
    assert together.survived.all()
    for origin, candidates in enumerate(lists):
        alone = pf.follow_up(sfts, candidates).isel(candidate=0)
        own = together.isel(candidate=origin)
        assert own.two_f.item() == pytest.approx(alone.two_f.item(), rel=0.005)
        assert abs(own.frequency - alone.frequency) < alone.frequency_error
        assert own.run_coherence == candidates.attrs.get("coherence", 1800)
        for name in ("veto", "median_bins", "reference_time"):
            assert own[f"run_{name}"] == alone[f"run_{name}"] == candidates[f"run_{name}"]
    assert together.asini.values.tolist() == [0, 2][::order]
    assert pf.follow_up(sfts, together).survived.all()


def test_one_source_from_two_searches_survives_once(concat_defaults, sfts):
    lists = [best_near(sfts, 100), best_near(sfts, 100, veto=(100.1, 100.2), median_bins=51)]
    followed = pf.follow_up(sfts, xr.concat(lists, "candidate"))
    assert followed.verdict.values.tolist() == ["survived", "duplicate"]


def test_candidates_that_have_lost_their_vetoes_are_refused(sfts):
    lists = [best_near(sfts, 100), best_near(sfts, 100, veto=(100.1, 100.2))]
    bare = xr.concat(lists, "candidate").drop_vars("run_veto")
    with pytest.raises(ValueError, match="lost the coordinate run_veto"):
        pf.follow_up(sfts, bare)
    assert pf.follow_up(sfts, bare, veto=()).survived.sum() == 1


def own_candidate(epoch=GPS, **changes):
    values = {name: getattr(ISOLATED, name) for name in TRACK}
    return xr.Dataset(values | changes, attrs={"reference_time": epoch})


def test_a_users_candidate_is_checked_as_arguments_are(sfts):
    expected = pf.follow_up(sfts, own_candidate())
    assert expected.survived
    xr.testing.assert_identical(pf.follow_up(sfts, own_candidate("2019-04-01T15:00")), expected)
    with pytest.warns(UserWarning, match="MJD"):
        pf.follow_up(sfts, own_candidate(58574.625, spindown=0.0))
    for candidate, cause in [
        (own_candidate(dec=28.6), "degrees"),
        (own_candidate(frequency=-100.0), "candidates' frequency"),
        (own_candidate(asini=2.0), "has asini but no period"),
        (own_candidate(epoch=None), "no reference time"),
    ]:
        with pytest.raises(ValueError, match=cause):
            pf.follow_up(sfts, candidate)


# Epochs


def test_a_candidates_frequency_brings_its_epoch(sfts):
    """A year of this spin-down is six bins."""
    epoch = GPS - 31_500_000
    best = best_near(sfts, 100.003, reference_time=epoch).isel(candidate=0)
    track = [best[name] for name in TRACK]
    fit = pf.estimate(sfts, *track, methods="generalized_2")
    assert fit.reference_time == epoch
    assert fit.h0.item() / ISOLATED.h0 == pytest.approx(1, abs=0.15)

    frequency, ra, dec, spindown = track
    grid = pf.search(sfts, (frequency, frequency), [(ra, dec)], spindown)
    assert grid.snr.item() == pytest.approx(best.snr.item(), rel=0.03)
    assert pf.Source(frequency, ra, dec, 1e-24, spindown=spindown).reference_time == epoch
    assert pf.estimate(sfts, *track, reference_time=GPS).reference_time == GPS

    other = best_near(sfts, 100).isel(candidate=0)
    with pytest.raises(ValueError, match="different reference times"):
        pf.estimate(sfts, frequency, ra, dec, other["spindown"])


# Weights


def snr_with(weights, sfts):
    method = pf.WeightedSum("own", weights)
    return pf.search(sfts, (100, 100), PLACE, -1e-10, GPS, methods=method).snr.item()


def test_an_array_of_weights_follows_its_sfts(sfts):
    rng = np.random.default_rng(1)
    weights = rng.uniform(size=sfts.sizes["sft"]) * (sfts.detector == "H1")
    is_h1 = (sfts.detector == "H1").values
    expected = snr_with(weights.values[is_h1], sfts.isel(sft=is_h1))
    assert expected > 10

    order = rng.permutation(sfts.sizes["sft"])
    shuffled = sfts.isel(sft=order)
    for given, data in [
        (weights.values, sfts),
        (weights.values[order], shuffled),
        (weights, shuffled),  # by its labels
    ]:
        assert snr_with(given, data) == pytest.approx(expected, rel=0.02)
    with pytest.raises(ValueError, match="must be 288 values, one per SFT"):
        snr_with(weights.values[1:], sfts)


def test_weights_skip_the_sfts_that_a_search_drops(sfts):
    weights = np.random.default_rng(1).uniform(size=sfts.sizes["sft"])
    is_live = np.arange(weights.size) % 20 != 3
    gated = sfts.assign(strain=sfts.strain * xr.DataArray(is_live, dims="sft"))
    expected = snr_with(weights[is_live], sfts.isel(sft=is_live))
    with pytest.warns(UserWarning, match="dropped 15 of 288"):
        assert snr_with(weights, gated) == pytest.approx(expected, rel=1e-4)
