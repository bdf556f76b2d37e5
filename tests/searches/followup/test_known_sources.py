"""Targeted searches: `follow_up`, `upper_limit` and `estimate` with a `Source`, and `fit=`."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pftoolkit as pf
from helpers import disturbances, par_files
from helpers.disturbances import ASD, GPS, T

PULSAR = pf.Source(
    100.0, 1.0, -0.5, 0.0, spindown=-1e-12, reference_time=GPS - 3e8, higher_spindowns=[1e-30]
)
BAND = (99.95, 100.05)
FULL = pf.Coherent(np.inf)


@pytest.fixture(scope="module")
def run():
    starts = GPS + 4 * T * np.arange(120)
    return pf.Observation.from_timestamps({"H1": starts, "L1": starts + 900}, asd=ASD)


@pytest.fixture(scope="module")
def sfts(run):
    return pf.simulate_sfts(run, BAND, replace(PULSAR, h0=1e-24, cos_iota=0.3, psi=0.2), seed=1)


def targeted(sfts, source, **options):
    return pf.follow_up(sfts, source, **options).isel(candidate=0)


def injected(run, h0, seed):
    """Noise with the pulsar in it, at a random orientation."""
    cos_iota, psi, phase = np.random.default_rng(seed).uniform(-1, 1, 3) * [1, np.pi / 4, np.pi]
    source = replace(PULSAR, h0=h0, cos_iota=cos_iota, psi=psi, phase=phase)
    return source, pf.simulate_sfts(run, BAND, source, seed=seed)


@pytest.mark.filterwarnings("error::UserWarning")
def test_pulsar_3_is_found_from_its_ephemeris(shared):
    pulsar = pf.read_par(shared / "data/par/PULSAR03.par")
    sfts = pf.read_sfts(shared / "data/coherent/*.sft", window="rectangular")
    found = targeted(sfts, pulsar)
    assert found.survived and found.attrs["fit"] == "none"
    assert 2100 < found.two_f < 2250  # ComputeFstatistic_v2 has 2192 with another median
    assert (found.frequency, found.ra, found.dec) == (pulsar.frequency, pulsar.ra, pulsar.dec)
    assert np.isnan(found.frequency_error)
    for name, value, error in [
        ("h0", 8.74e-25, 0.25e-25),
        ("cos_iota", -0.096, 0.013),
        ("psi", 0.44, 0.017),
    ]:
        assert abs(found[name] - value) < error / 2
        assert 0.6 < found[f"{name}_error"] / error < 1.4

    assert 1 < pf.upper_limit(sfts, pulsar, method=FULL).h0 / pulsar.h0 < 1.4
    estimate = pf.estimate(sfts, pulsar, methods="generalized_2").squeeze()
    assert abs(estimate.h0 - pulsar.h0) < 2 * estimate.h0_error < 0.2 * pulsar.h0


def test_power_without_its_phase_is_not_passed_off_as_a_limit(shared):
    pulsar = pf.read_par(shared / "data/par/PULSAR03.par")
    sfts = pf.read_sfts(shared / "data/H-2372*.sft", window="rectangular")
    with pytest.warns(UserWarning, match="does not add up coherently, so its 2F"):
        found = targeted(sfts, pulsar)
    assert found.verdict == "faded" and np.isnan(found.h0_error)
    with pytest.warns(UserWarning, match="limit may be too low"):
        pf.upper_limit(sfts, pulsar, method=FULL)


def test_pulsar_16_is_recovered_from_makefakedata(shared, tmp_path):
    from helpers import oracle

    pulsar = pf.read_par(shared / "data/par/PULSAR16.par")
    starts = dict.fromkeys(["H1", "L1"], GPS + 1200 * np.arange(400))
    oracle.make_fake_data(tmp_path, starts, (234.3, 234.8), pulsar, asd=1e-24, t_sft=240)
    found = targeted(pf.read_sfts(tmp_path / "*.sft"), pulsar)
    assert found.survived
    # With the usual mean of F+^2 and Fx^2, 2F is h0^2 (time / S) (A+^2 + Ax^2) / 5 at unit h0.
    amplitudes = (1 + pulsar.cos_iota**2) ** 2 / 4 + pulsar.cos_iota**2
    assert 0.8 < found.two_f / (pulsar.h0**2 * 800 * 240 / 1e-48 * amplitudes / 5) < 1.2
    assert abs(found.h0 - pulsar.h0) < 3 * found.h0_error < 0.6 * pulsar.h0
    assert abs(found.cos_iota - pulsar.cos_iota) < 3 * found.cos_iota_error < 0.6


def test_the_false_alarm_of_one_template_is_uniform_in_noise(run, trial_count):
    noise = pf.simulate_sfts(run, (99.9, 100.3), seed=2)
    frequencies = np.linspace(99.95, 100.25, trial_count(60, 1000))
    found = pf.follow_up(noise, [replace(PULSAR, frequency=x) for x in frequencies])
    of_one = stats.chi2.sf(found.two_f, 4)
    assert stats.kstest(of_one, "uniform").pvalue > 0.01
    np.testing.assert_allclose(found.false_alarm, 1 - (1 - of_one) ** frequencies.size, rtol=1e-6)
    # The amplitudes of a source that is not there agree with zero.
    assert 0.5 < np.median(found.h0 / found.h0_error) < 2.5
    assert np.mean(found.h0 > 4 * found.h0_error) < 0.02

    alone = targeted(noise, replace(PULSAR, frequency=frequencies[found.origin[0]]))
    assert alone.false_alarm.item() == pytest.approx(stats.chi2.sf(alone.two_f, 4))


@pytest.mark.filterwarnings("error::UserWarning")
def test_targeted_limits_and_errors_cover(run, trial_count):
    """The amplitude is where a limit has the least to spare."""
    n_trials = trial_count(24, 200)
    h0 = 1.2e-25
    limits = []
    pulls = []
    for seed in range(n_trials):
        _, data = injected(run, h0, seed)
        limits.append(pf.upper_limit(data, PULSAR, method=FULL).h0.item())
        found = targeted(data, PULSAR)
        assert found.verdict in ("survived", "faded", "undecided") or n_trials > 100
        pulls.append(abs(found.h0.item() - h0) / found.h0_error.item())
    most_misses = stats.binom.isf(0.01, n_trials, 0.05)
    assert np.sum(np.array(limits) < h0) <= most_misses
    assert 1.2 < np.median(limits) / h0 < 2.6
    assert np.sum(np.array(pulls) > 2) <= most_misses and np.nanmedian(pulls) > 0.2


def test_a_known_track_is_flagged_as_a_candidates_would_be(run):
    source = replace(PULSAR, spindown=-1e-8, reference_time=GPS + 4e5)
    noise = pf.simulate_sfts(run, BAND, seed=4)
    crossed = 100 * (1 + pf.doppler("H1", GPS + 4e5, source.ra, source.dec))
    gain = np.where(np.random.default_rng(0).random(noise.strain.shape) < 0.03, 6, 1)

    def flags(data):
        with warnings.catch_warnings(action="ignore"):
            found = targeted(data, source)
        return {name for name in ("on_line", "non_gaussian") if found[name]}

    assert flags(noise) == flags(pf.inject(noise, replace(source, h0=1e-24))) == set()
    assert "on_line" in flags(disturbances.line(noise, crossed, power=4))
    assert "non_gaussian" in flags(disturbances.with_strain(noise, noise.strain.values * gain))


@pytest.mark.parametrize("name", ["ten_spin_terms", "ecliptic"])
def test_higher_terms_and_proper_motion_reach_every_targeted_result(tmp_path, name):
    """Without its last three spin terms, or its proper motion, the source is partly lost."""
    source = replace(pf.read_par(par_files.written(tmp_path, name)), h0=1e-24, cos_iota=0.3)
    year = pf.Observation.from_timestamps({"H1": GPS + 1e5 * np.arange(300)}, asd=ASD)
    data = pf.simulate_sfts(year, source.frequency + np.array([-0.1, 0.1]), source, seed=1)
    found = targeted(data, source)
    assert found.survived and abs(found.h0 - source.h0) < 3 * found.h0_error
    limit = pf.upper_limit(data, source, method=FULL)
    assert 1 < limit.h0_worst_case / source.h0 < 2.5
    estimate = pf.estimate(data, source, methods="generalized_2").squeeze()
    assert abs(estimate.h0 - source.h0) < 3 * estimate.h0_error

    lower_terms = (source.higher_spindowns or ())[:4]
    plainer = replace(source, higher_spindowns=lower_terms, proper_motion=None)
    with warnings.catch_warnings(action="ignore"):
        assert targeted(data, plainer).two_f < 0.8 * found.two_f
        assert pf.upper_limit(data, plainer, method=FULL).loudest_snr < 0.8 * limit.loudest_snr


def test_a_source_gives_what_its_arguments_would(sfts):
    source = replace(PULSAR, higher_spindowns=None)
    track = {"spindown": source.spindown, "reference_time": source.reference_time}
    xr.testing.assert_equal(pf.estimate(sfts, source), pf.estimate(sfts, 100, 1.0, -0.5, **track))
    by_arguments = pf.upper_limit(sfts, (100, 100), [(1.0, -0.5)], oversample=1, **track)
    xr.testing.assert_equal(pf.upper_limit(sfts, source), by_arguments)


def test_a_directed_search_can_keep_its_position(sfts):
    candidates = pf.find_candidates(sfts, (99.995, 100.005), [(1.0, -0.5)], 1)
    free = targeted(sfts, candidates)
    kept = targeted(sfts, candidates, fit=("frequency", "spindown"))
    assert (free.attrs["fit"], kept.attrs["fit"]) == (
        "frequency ra dec spindown",
        "frequency spindown",
    )
    assert (kept.ra, kept.dec) == (1.0, -0.5) and np.isnan(kept.ra_error)
    elapsed = GPS - PULSAR.reference_time
    frequency = 100 + PULSAR.spindown * elapsed + 1e-30 * elapsed**3 / 6
    assert abs(kept.frequency - frequency) < 3 * kept.frequency_error < free.frequency_error


def test_a_weak_source_is_not_lost_by_fitting_and_pays_for_it(run):
    _, data = injected(run, 2.2e-25, seed=3)
    fits = [(), ("frequency",), ("frequency", "spindown")]
    found = [targeted(data, PULSAR, fit=fit) for fit in fits]
    assert found[0].survived and found[0].stage_snr[0] < 3
    assert all(-0.5 < x.two_f - found[0].two_f < 12 for x in found)
    assert 10 * found[0].false_alarm < found[1].false_alarm < found[2].false_alarm / 3
    narrow = targeted(data, PULSAR, fit="frequency", length=np.inf)
    assert found[0].false_alarm < narrow.false_alarm < found[1].false_alarm


@pytest.mark.parametrize("fit", [("frequency",), ("frequency", "spindown", "asini")], ids="+".join)
def test_the_false_alarm_counts_what_is_fitted(run, fit, trial_count):
    """Each parameter that is fitted lets noise reach a higher 2F."""
    source = replace(PULSAR, orbit=pf.Orbit(4e5, 2.0, GPS))
    n_trials = trial_count(20, 400)
    chances = [
        targeted(pf.simulate_sfts(run, BAND, seed=seed), source, fit=fit).false_alarm.item()
        for seed in range(n_trials)
    ]
    assert np.sum(np.array(chances) < 0.1) <= stats.binom.isf(0.01, n_trials, 0.1)
    assert min(chances) < 1 or n_trials < 100


def test_errors_cover_where_the_fitted_parameters_imitate_each_other(sfts):
    """Ten years from the epoch, the second spin-down does little but shift the frequency."""
    found = targeted(sfts, PULSAR, fit=("frequency", "second_spindown"))
    assert abs(found.second_spindown) < 3 * found.second_spindown_error
    assert abs(found.frequency - PULSAR.frequency) < 3 * found.frequency_error
    lever = (GPS + 4.3e5 - PULSAR.reference_time) ** 2 / 2
    assert found.frequency_error / found.second_spindown_error / lever == pytest.approx(1, abs=0.02)


def test_a_short_arc_keeps_its_source_and_claims_no_orbit(run):
    source = replace(PULSAR, h0=1e-24, orbit=pf.Orbit(1e7, 100.0, GPS + 1e6))
    data = pf.simulate_sfts(run, BAND, source, seed=1)
    with pytest.warns(UserWarning, match="do not fix the orbit.*frequency, period, asini"):
        found = targeted(data, source, fit=("frequency", "period", "asini", "t_ascending"))
    assert found.survived and -1 < found.two_f - targeted(data, source).two_f < 15
    assert np.isinf(found.asini_error) and 0 < found.h0_error < source.h0

    size_alone = targeted(data, source, fit=("frequency", "asini"))
    assert abs(size_alone.asini - 100) < 3 * size_alone.asini_error < 0.1


def test_joined_candidates_keep_the_ranges_of_their_own_searches(sfts, tmp_path):
    place = (99.999, 100.0), [(1.0, -0.5)], 1
    ranged = pf.find_candidates(sfts, *place, second_spindown=pf.Range(-1e-15, 1e-15))
    plain = pf.find_candidates(sfts, (100.01, 100.011), [(1.0, -0.5)], 1)
    pf.save(xr.concat([plain, ranged], "candidate"), tmp_path / "joined.nc")
    found = pf.follow_up(sfts, pf.load(tmp_path / "joined.nc"))
    basic = "frequency ra dec spindown"
    assert found.run_fit.values.tolist() == [f"{basic} second_spindown", basic]
    assert abs(found.second_spindown[0]) < 3 * found.second_spindown_error[0] < 1e-16
    assert found.second_spindown[1] == 0 and found.origin.values.tolist() == [1, 0]
    assert targeted(sfts, found.isel(candidate=0)).attrs["fit"] == f"{basic} second_spindown"


CIRCLING = replace(PULSAR, orbit=pf.Orbit(4e5, 2.0, GPS))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x: pf.follow_up(x, PULSAR, fit=("frequency", "ra")), "ra and dec"),
        (lambda x: pf.follow_up(x, PULSAR, fit="f0"), "cannot hold 'f0'.*second_spindown"),
        (lambda x: pf.follow_up(x, PULSAR, fit=True), "cannot hold True"),
        (lambda x: pf.follow_up(x, PULSAR, fit=["h0"]), "amplitudes are always fitted"),
        (lambda x: pf.follow_up(x, PULSAR, fit="asini"), "has no orbit"),
        (lambda x: pf.follow_up(x, CIRCLING, fit="periapsis"), "has a circular orbit"),
        (lambda x: pf.follow_up(x, "pulsar.par"), "or a Source.*read_par"),
        (lambda x: pf.follow_up(x, replace(PULSAR, frequency=200)), "load that band"),
        (lambda x: pf.follow_up(x, PULSAR, effort=4), "none is fitted"),
        (
            lambda x: pf.find_candidates(x, PULSAR),
            "to posterior, follow_up, upper_limit or estimate",
        ),
        (lambda x: pf.upper_limit(x, "pulsar.par"), "Source from read_par"),
        (lambda x: pf.upper_limit(x, PULSAR, [(0, 0)]), "sky cannot be given"),
        (lambda x: pf.estimate(x, PULSAR, spindown=1e-9), "spindown cannot be given"),
        (lambda x: pf.injection_campaign(x, (100, 100), 1e-24, fit=()), "add follow_up=True"),
    ],
)
def test_slips_are_refused(sfts, call, cause):
    with pytest.raises(ValueError, match=cause):
        call(sfts)


def test_sfts_that_are_too_long_for_an_orbit_get_a_length_that_would_do(run):
    source = replace(PULSAR, h0=1e-22, cos_iota=0.3, orbit=pf.Orbit(68000, 2.3, GPS))

    def found_with(t_sft):
        short = pf.Observation.contiguous("H1", 100, t_sft=t_sft, asd=ASD, start=GPS)
        return targeted(pf.simulate_sfts(short, (99.9, 100.1), source, seed=1), source)

    with pytest.warns(UserWarning, match="too long for the orbit.* at most 711 s"):
        too_long = found_with(1100)
    assert abs(too_long.h0 - source.h0) < 2 * too_long.h0_error < 0.05 * source.h0
    assert found_with(711).h0.item() / source.h0 == pytest.approx(0.99, abs=0.025)
