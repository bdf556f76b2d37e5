"""From the loudest templates to one candidate for each source or line."""

import tracemalloc

import numpy as np
import pytest

import pftoolkit as pf

METHODS = ["stackslide", "linear", "circular", "generalized_1", "generalized_2", "matched"]
SOURCE = pf.Source(100.0, 1.0, 0.4, 2e-24, 0.2, 0.3)
PLACE = [(1.0, 0.4)]  # that of the source in `loud`


def with_line(sfts, frequency, power):
    strain = sfts.strain.copy()
    column = int(np.argmin(np.abs(sfts.frequency.values - frequency)))
    own = sfts.detector.values == "H1"
    strain[own, column] += np.sqrt(power * (abs(strain[own]) ** 2).mean("frequency"))
    return sfts.assign(strain=strain)


@pytest.mark.parametrize("method", METHODS)
def test_the_first_candidate_is_the_grids_loudest_template(loud, method):
    options = {
        "frequency": (99.99, 100.01),
        "sky": pf.SkyPatch(*PLACE[0], 0.2),
        "spindown": [-1e-9, 0],
    }
    grid = pf.search(loud, methods=method, **options)
    top, best = (
        pf.find_candidates(loud, method=method, **options).isel(candidate=0),
        grid.isel(grid.snr.argmax(...)),
    )
    for name in ("snr", "significance", "frequency", "ra", "dec", "spindown"):
        assert top[name].item() == pytest.approx(best[name].item(), rel=1e-5, abs=0)


def test_each_source_makes_one_candidate():
    # Months of data, so that frequency and sky position can be told apart.
    starts = 1.24e9 + 90000 * np.arange(250)
    observation = pf.Observation.from_timestamps({"H1": starts, "L1": starts}, asd=1.6e-23)
    sources = [SOURCE, pf.Source(100.004, 4.0, -0.8, 1.6e-24)]
    both = pf.simulate_sfts(observation, (99.9, 100.1), sources, seed=1)
    found = pf.find_candidates(both, (99.96, 100.04), keep=10)
    assert found.sizes["candidate"] == 10 and np.all(np.diff(found.snr) <= 0)
    assert found.frequency.values[:2] == pytest.approx([100.004, 100.0], abs=3 / 1800)
    assert found.snr[1] > 10 and found.snr[2] < 7 and not found.on_line[:2].any()
    assert (found.detector_snr[:2] > 4).all()


def test_lines_are_found_flagged_and_vetoed(loud):
    sfts = with_line(loud, 100.03, 8.0)
    lines = pf.find_lines(sfts)
    strongest = lines.isel(line=lines.excess.argmax(...)["line"])
    assert (strongest.detector.item(), strongest.frequency.item()) == ("H1", pytest.approx(100.03))
    found = pf.find_candidates(sfts, (99.98, 100.05), keep=2)
    assert found.on_line.values.tolist() == [True, False]
    assert found.detector_snr[0].sel(detector="L1") < 4
    vetoed = pf.find_candidates(sfts, (99.98, 100.05), keep=2, veto=[(100.03, 100.03)])
    assert vetoed.frequency[0] == found.frequency[1] and vetoed.snr[1] < 7
    limits = pf.upper_limit(sfts, (100.02, 100.1), PLACE, band_width=0.04)
    assert limits.on_line.values.tolist() == [True, False]


def test_memory_does_not_grow_with_the_templates(noise):
    peaks = []
    for mismatch in (0.5, 0.5, 0.12):  # the first call compiles
        tracemalloc.start()
        found = pf.find_candidates(noise, (99.98, 100.02), mismatch=mismatch, keep=5)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1] < 4 * found.n_templates / 2


@pytest.mark.filterwarnings("error::UserWarning")
def test_what_may_be_echoes_of_a_very_loud_source_get_a_warning():
    run = pf.Observation.contiguous(["H1", "L1"], 200)

    def candidates_with(h0):
        sfts = pf.simulate_sfts(run, (99.85, 100.15), pf.Source(100.003, 1.6, 0.4, h0, 0.3), seed=1)
        return pf.find_candidates(sfts, (100, 100.01), keep=3)

    with pytest.warns(UserWarning, match="may be its echoes"):
        assert (candidates_with(1.0).band_false_alarm < 0.01).sum() > 1
    assert (candidates_with(0.2).band_false_alarm < 0.01).sum() == 1
