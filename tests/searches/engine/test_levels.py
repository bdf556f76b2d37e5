"""The levels of a sum against their plain formulas, and every shape of plan on real data."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pftoolkit as pf
from helpers.coherent_case import FOUR_HOURS, GPS, HOUR, PLACE, RUN
from helpers.engines import every_snr
from pftoolkit.methods.registry import resolve_method
from pftoolkit.searches.banks.space import ParameterSpace
from pftoolkit.searches.engine import sweep
from pftoolkit.searches.engine.protocol import PartialSums
from pftoolkit.searches.engine.summation import levels
from pftoolkit.searches.engine.summation.patches import patch_extents
from pftoolkit.searches.engine.summation.spans import STEP, SpanLevel
from pftoolkit.searches.engine.summation.two_level import TwoLevelSum
from pftoolkit.searches.search import Search

ORBIT = pf.Orbit(5e5, 1.0, GPS)
SPACE = {
    "frequency": (99.997, 100.003),
    "sky": pf.SkyPatch(*PLACE[0], 0.1),
    "spindown": pf.Range(-4e-9, 0),
    "second_spindown": np.linspace(0, 8e-16, 3),
}


@cache
def sfts(orbit=None):
    source = pf.Source(100, 1.03, 0.48, 3e-24, 0.6, 0.3, -2.6e-9, GPS, 0, 4e-16, orbit)
    return pf.simulate_sfts(RUN, (99.9, 100.1), source, seed=1)


def engine_of(data, method=FOUR_HOURS, oversample=2, veto=(), **space):
    space = ParameterSpace.checked(oversample=oversample, **SPACE | space)
    return Search(data, space, [resolve_method(method)], summation="two_level", veto=veto).engine


def spans_of(plan, size):
    n_stretches = len(plan.stretches)
    return tuple(slice(*pair) for pair in pairwise([*range(0, n_stretches, size), n_stretches]))


@cache
def reference(span_size):
    engine = engine_of(sfts())
    plan = engine.summation.plan._replace(spans=spans_of(engine.summation.plan, span_size))
    template = engine.bank.templates(0, 0)
    return levels.Reference.at(template, plan, engine.data.geometry, engine.data.resolution)


class Ruler:
    """A weighting whose tables hold their own place, in bins above the reference's track.

    Each stretch has a channel of its own, so the sums are the tracks that were read.
    """

    def __init__(self, reference):
        self.resolution = reference.resolution
        self.n_channels = len(reference.plan.stretches)

    def partial_sums(self, request):
        n_stretches, n_slopes = request.slopes.shape
        bins = np.arange(request.width) - request.width // 2 + np.arange(4)[:, None] / 4
        values = np.zeros((self.n_channels, n_stretches, n_slopes, *bins.shape), np.float32)
        for number, centre in enumerate(request.centres):
            values[request.chosen.start + number, number] = centre * self.resolution + bins
        return PartialSums(values.reshape(self.n_channels, -1, *bins.shape), np.ones(n_stretches))


def tracks_read(level):
    """Along (stretch, template, column)."""
    ruler = Ruler(level.reference)
    read = np.full((ruler.n_channels, len(level.entries), level.n_columns), np.nan)
    for tracks, sums in level.batches(ruler):
        read[:, tracks] = sums
    return read


@settings(max_examples=10)
@given(
    st.integers(0, 1000),
    st.sampled_from([1, 30, 500]),
    st.integers(1, 70),
    st.integers(1, 3),
    st.sampled_from([1, 5, 20]),
)
def test_each_level_reads_a_templates_own_track(seed, n_rows, n_columns, oversample, span_size):
    about = reference(span_size)
    extents = patch_extents(about.plan.patch_metric, about.template.direction, 4e-9, 8e-16)
    errors = np.random.default_rng(seed).uniform(-0.5, 0.5, (n_rows, 5)) @ extents
    offsets = errors @ about.offset_per_error
    from_middle = (np.arange(n_columns) - (n_columns - 1) / 2) / oversample
    exact = offsets.T[..., None] * about.resolution + from_middle

    slopes = errors @ about.slope_per_error
    first = levels.StretchLevel(about, offsets, slopes, n_columns, oversample)
    assert np.abs(tracks_read(first) - exact).max() < 1 / 8 + 1e-3

    # Two roundings to a quarter of a bin, and one to a step along each of at most three axes.
    misses = tracks_read(SpanLevel(about, errors, extents, n_columns, oversample)) - exact
    assert np.sqrt(np.mean(misses**2, axis=0)).max() < 2 / 8 + np.sqrt(3) * STEP / 2
    if n_rows == 500:
        assert 1 / 4**2 / 12 < np.mean(misses**2) < (2 / 4**2 + 3 * STEP**2) / 12
        assert abs(misses.mean()) < 0.03


def test_the_coefficients_give_the_difference_of_two_tracks():
    about = reference(5)
    other = about.template.moved(ra=np.array([1.02]), dec=np.array([0.45]))
    other = other.moved(spindown=-1e-9, second_spindown=5e-16)
    geometry = engine_of(sfts()).data.geometry
    difference = (other.track(geometry) - about.template.track(geometry))[0]
    (offsets,) = about.errors_of(other) @ about.offset_per_error
    exact = about.plan.stretches.mean(difference)
    assert np.ptp(exact) * about.resolution > 20
    np.testing.assert_allclose(offsets, exact, atol=0.02 / about.resolution)


@pytest.mark.parametrize(
    "method, options",
    [
        (FOUR_HOURS, {}),
        (FOUR_HOURS, {"veto": {"H1": [(99.99, 100.0)]}, "oversample": 3}),
        (pf.Coherent(12 * HOUR), {"orbit": [None, ORBIT], "sky": [(1.03, 0.48), (2, 0)]}),
        ("matched", {"spindown": [-1e-8, -2.6e-9, 0]}),
        ("linear", {}),
    ],
    ids=["plain", "vetoed", "orbits", "matched", "linear"],
)
def test_spans_and_shared_second_spindowns_keep_the_snrs_of_every_kind(method, options):
    plain = engine_of(sfts(ORBIT if "orbit" in options else None), method, **options)
    plan = plain.summation.plan
    plan = plan._replace(
        spans=spans_of(plan, 5), second_spindowns_per_group=2, spindowns_per_task=9, block_bins=32
    )
    shared = replace(plain, summation=TwoLevelSum.of(plain.data, plain.bank, plan))
    before, after = every_snr(plain), every_snr(shared)
    assert before.max() > 50
    assert 0.92 < after.max() / before.max() < 1.04
    assert 0.98 < np.corrcoef(before.ravel(), after.ravel())[0, 1] < 1 - 1e-5
    assert after.std() == pytest.approx(before.std(), rel=0.03)


def test_a_task_that_holds_its_tables_gives_the_sums_of_one_that_does_not(monkeypatch):
    monkeypatch.setattr(levels, "_SUMS_PER_BATCH", 5000)
    engine = engine_of(sfts(), sky=PLACE, spindown=np.linspace(-4e-9, 0, 600), second_spindown=0)
    rows, columns = engine.summation.task(0)
    level = engine.summation._last_level(rows, columns, engine.bank.directions()[0])
    weighting = engine.data.weighting(FOUR_HOURS, *engine.bank.typical_position(), None)
    held = level._zeros(weighting, rows.size)
    level.add_to(held, weighting)
    expected = held.by_column()
    batches = list(level.batches(weighting))
    assert len(batches) > 10
    for tracks, sums in batches:
        np.testing.assert_allclose(sums, expected[:, tracks], rtol=1e-4, atol=1e-4)


@given(st.integers(0, 1000), st.integers(1, 40))
def test_the_loudest_row_is_the_first_with_the_largest_snr_in_any_order(seed, n_columns):
    rng = np.random.default_rng(seed)
    snr = rng.choice([-np.inf, -1, 0, 2], (9, n_columns)).astype(np.float32)
    loudest = np.full(n_columns, -np.inf, np.float32)
    place = np.zeros(n_columns, np.int32)
    for places in rng.permutation(9).astype(np.int32).reshape(3, 3):
        sweep._raise_to_loudest(snr[places], places, loudest, place)
    assert (loudest.tolist(), place.tolist()) == (snr.max(0).tolist(), snr.argmax(0).tolist())
