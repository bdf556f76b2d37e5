"""The promises of `engine/protocol.py`, tested on every kind of data.

A new kind needs one line in `METHODS`: a method that reads it.
"""

import pickle
from functools import cache

import numpy as np
import pytest
from scipy import stats

import pftoolkit as pf
from helpers import disturbances as d
from helpers.coherent_case import STARTS
from helpers.disturbances import ASD, GPS, T
from helpers.engines import every_snr
from helpers.ideas import CLIPPED
from pftoolkit.data.noise.lines import line_bins
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.noise.vetoes import Veto
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.data.sft.source import template_of
from pftoolkit.methods.registry import resolve_method
from pftoolkit.methods.sums import full_stokes, psi_grid
from pftoolkit.searches.banks.band import bins_read
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.space import ParameterSpace
from pftoolkit.searches.engine.engine import KINDS, Engine, kind_read_by
from pftoolkit.searches.excluded import best_filter

METHODS = {
    "nearest_bin_power": "circular",
    "transformed_power": CLIPPED,
    "recombined_power": "matched",
    "coherent_sums": pf.Coherent(4 * 3600),
}
PLACE = (1.0, 0.5)
SOURCE = pf.Source(100.0, *PLACE, 2e-24, 0.5, 0.3, reference_time=GPS)
TRUE_TEMPLATE = {"frequency": (100.0, 100.0), "sky": [PLACE]}
AROUND_IT = {
    "frequency": (99.998, 100.002),
    "sky": pf.SkyPatch(*PLACE, 0.2),
    "spindown": pf.Range(-1e-9, 1e-9),
}
WIDE_BAND = {"frequency": (99.6, 100.4), "sky": [PLACE]}
N_INDEPENDENT = 0.8 * T  # at least the SFT bins in that band
PSI = psi_grid(8)

either_summation = pytest.mark.parametrize("summation", ["direct", "two_level"])


@pytest.fixture(params=KINDS)
def method(request):
    return resolve_method(METHODS[request.param])


@cache
def noise():
    return pf.simulate_sfts(pf.Observation.from_timestamps(STARTS, asd=ASD), (99.5, 100.5), seed=1)


@cache
def with_source():
    return pf.inject(noise(), SOURCE)


def engine_on(dataset, method, space, summation="direct", veto=()):
    """The engine and its spectra, built through the protocol alone."""
    sfts = SFTs.from_dataset(dataset)
    kind = kind_read_by(method)
    sampling = kind.sampling(sfts.observation())
    bank = Bank.of(sfts, ParameterSpace.checked(oversample=2, **space), sampling)
    bins = bins_read(bank, sfts, kind.margin_bins)
    spectra = Spectra.measure(sfts, None, bins, Veto.checked(veto, sfts))
    data = kind.prepare(spectra, bank, bins, progress=False)
    return Engine(bank, [method], PSI, data.summation(bank, summation), bins), spectra


def first_peak(engine, residual, listed_snr=np.nan):
    templates = engine.bank.templates(np.zeros(1, dtype=int), np.zeros(1))
    return next(residual.peaks(templates, np.array([listed_snr])))


def test_a_method_names_its_kind_and_equal_kinds_are_one(method):
    kind = kind_read_by(method)
    assert type(kind) is KINDS[method.data_kind]
    assert len({kind, kind_read_by(pickle.loads(pickle.dumps(method)))}) == 1


def test_the_data_have_the_resolution_that_the_bank_was_made_for(method):
    engine, spectra = engine_on(noise(), method, AROUND_IT)
    assert engine.data.resolution == engine.bank.sampling.resolution
    assert engine.bank.frequency_step == pytest.approx(0.5 / engine.data.resolution)
    peak = first_peak(engine, engine.data.residual(spectra, method, PSI))
    assert peak.path.shape == peak.measure().terms.shape == engine.bank.sampling.times.shape


def test_the_bare_margin_keeps_nearly_all_of_a_source(method):
    engine, spectra = engine_on(with_source(), method, TRUE_TEMPLATE)
    cropped = engine.with_spectra(spectra.cropped(engine.bins_read))
    # Coherent sums lose most, since a tone leaks beyond their one bin of margin.
    assert 0.85 < every_snr(cropped).item() / every_snr(engine).item() < 1.01


@either_summation
@pytest.mark.parametrize("veto", [(), {"H1": [(99.6, 100.1)]}], ids=["whole", "vetoed"])
def test_noise_has_a_unit_snr_and_a_significance_that_is_not_too_high(method, summation, veto):
    engine, _ = engine_on(noise(), method, WIDE_BAND, summation, veto)
    snr = []
    significance = []
    for task in range(engine.summation.n_tasks):
        for batch in engine.evaluate(*engine.summation.task(task)):
            ((weighting, snrs),) = batch.by_method
            snr.extend(snrs.snr.ravel())
            significance.extend(weighting.significance(snrs).ravel())
    assert abs(np.mean(snr)) < 4 / np.sqrt(N_INDEPENDENT)
    assert abs(np.std(snr) - 1) < 4 / np.sqrt(2 * N_INDEPENDENT)
    chance = stats.norm.sf(1.5)
    passed = np.mean(np.array(significance) > 1.5)
    assert abs(passed - chance) < 4 * np.sqrt(chance / N_INDEPENDENT)


def test_neighbouring_frequencies_are_at_least_as_correlated_as_it_says(method):
    engine, _ = engine_on(noise(), method, WIDE_BAND)
    (snr,) = every_snr(engine)
    for columns_apart in (1, 2):
        measured = np.corrcoef(snr[:-columns_apart], snr[columns_apart:])[0, 1]
        stated = engine.data.correlation(np.array([columns_apart / 2])).item()
        # Too low a correlation only makes `band_false_alarm` cautious.
        assert -4 / np.sqrt(N_INDEPENDENT) < measured - stated < 0.25


def test_two_levels_keep_the_snr_that_they_promise(method):
    direct, _ = engine_on(with_source(), method, AROUND_IT, "direct")
    two_level, _ = engine_on(with_source(), method, AROUND_IT, "two_level")
    assert (direct.summation.name, two_level.summation.name) == ("direct", "two_level")
    ratio = every_snr(two_level).max() / every_snr(direct).max()
    assert two_level.summation.snr_retained < ratio < 1.05


@pytest.mark.parametrize("veto", [(), {"H1": [(99.9, 100.1)]}], ids=["whole", "vetoed"])
def test_the_response_predicts_a_sources_snr(method, veto):
    engine, spectra = engine_on(noise(), method, TRUE_TEMPLATE, veto=veto)
    both, plain = (
        SFTs.from_dataset(x).cropped(spectra.sfts.bins) for x in (with_source(), noise())
    )
    signal = both.strain - plain.strain
    measured = every_snr(engine.with_spectra(spectra.with_signal(signal))).item()

    template = engine.bank.templates(np.zeros(1, dtype=int), np.zeros(1))
    responses = engine.data.responses(method, PSI, template, template)
    stokes = full_stokes(SOURCE.cos_iota, SOURCE.psi) * SOURCE.h0**2 * T / ASD**2
    mean, deviation = (x.item() for x in best_filter(responses, stokes[:, None, None]).at(1.0))
    assert mean > 10 * deviation
    assert abs(measured - mean) < 3 * deviation + 0.03 * mean
    assert responses.unvetoed_fraction.item() == pytest.approx(0.3 if veto else 1, abs=0.2)


def test_a_peak_measures_what_the_summation_gives(method):
    engine, spectra = engine_on(with_source(), method, TRUE_TEMPLATE)
    residual = engine.data.residual(spectra, method, PSI)
    peak = first_peak(engine, residual)
    measured = peak.measure()
    assert measured.snr == pytest.approx(every_snr(engine).item(), rel=0.03)
    assert measured.snr == pytest.approx(measured.terms.sum())
    assert np.sum(measured.weights**2) == pytest.approx(1)
    np.testing.assert_allclose(
        measured.track, template_of(SOURCE, GPS).track(engine.data.geometry) * T, rtol=0, atol=1e-6
    )
    assert 6 < peak.significance(measured) < measured.snr
    assert first_peak(engine, residual, listed_snr=7.0).measure().snr == 7.0

    by_detector = peak.by_detector(measured)
    assert np.all((by_detector.alone > 0.3 * measured.snr) & (by_detector.alone < measured.snr))
    assert by_detector.implied_by_others == pytest.approx(measured.snr, rel=0.2)


@either_summation
def test_a_subtracted_source_leaves_the_sums_but_not_the_spectra(method, summation):
    engine, spectra = engine_on(with_source(), method, TRUE_TEMPLATE, summation)
    before = every_snr(engine).item()
    peak = first_peak(engine, engine.data.residual(spectra, method, PSI))
    measured = peak.measure()
    changed_bins = peak.subtract(measured, loud_snr=6.0)

    assert changed_bins.min() <= measured.track.min() < measured.track.max() <= changed_bins.max()
    assert abs(peak.measure().snr) < 0.15 * before
    assert abs(every_snr(engine).item()) < 0.15 * before
    assert every_snr(engine.with_spectra(spectra)).item() == before


def test_a_line_is_blamed_and_can_be_erased(method):
    track = template_of(SOURCE, GPS).track(
        engine_on(noise(), method, TRUE_TEMPLATE)[0].data.geometry
    )
    line_frequency = np.rint(np.median(track) * T) / T
    engine, spectra = engine_on(d.line(noise(), line_frequency, 60), method, TRUE_TEMPLATE)
    residual = engine.data.residual(spectra, method, PSI)
    peak = first_peak(engine, residual)
    measured = peak.measure()
    is_line = line_bins(spectra)
    from_lines = peak.snr_from_lines(measured, is_line)
    assert measured.snr > 10 and not from_lines[1].any()
    assert from_lines.sum() == pytest.approx(measured.snr, rel=0.4)

    columns = np.flatnonzero(is_line[0])
    residual.erase(0, columns)
    assert not residual.excess[spectra.detector_index == 0][:, columns].any()
    assert residual.excess[spectra.detector_index == 1][:, columns].all()
    assert peak.measure().snr < 0.5 * measured.snr


@either_summation
def test_a_wholly_vetoed_template_has_no_snr(method, summation):
    engine, _ = engine_on(with_source(), method, TRUE_TEMPLATE, summation, veto=(99.97, 100.03))
    assert every_snr(engine).item() == -np.inf


@either_summation
def test_an_engine_survives_pickling_and_can_take_other_data(method, summation):
    engine, spectra = engine_on(with_source(), method, AROUND_IT, summation)
    expected = every_snr(engine)
    assert np.array_equal(every_snr(pickle.loads(pickle.dumps(engine))), expected)
    on_noise = engine.with_spectra(engine_on(noise(), method, AROUND_IT, summation)[1])
    assert every_snr(on_noise).max() < 6
    assert np.array_equal(every_snr(on_noise.with_spectra(spectra)), expected)


def test_an_engine_goes_to_workers_without_the_spectra(method):
    engine, spectra = engine_on(noise(), method, AROUND_IT)
    its_module = Spectra.__module__.encode()
    assert its_module in pickle.dumps(spectra)
    assert its_module not in pickle.dumps(engine)
