import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pftoolkit as pf
from pftoolkit.methods.registry import resolve_method
from pftoolkit.searches.banks.space import ParameterSpace
from pftoolkit.searches.limits import band_edges
from pftoolkit.searches.parts import bands_in, cut, edges_in, part_width_for

HUNDREDTHS = st.integers(1, 300).map(lambda count: count / 100)


@given(HUNDREDTHS, HUNDREDTHS, HUNDREDTHS, HUNDREDTHS, st.randoms())
def test_parts_tile_the_band_and_those_begun_stay(length, width, below, above, random):
    band = (100.0, round(100 + length, 2))
    parts = cut(band, width)
    begun = random.sample(parts, random.randint(0, len(parts)))
    assert cut(band, width, begun) == parts

    wider = (round(band[0] - below, 2), round(band[1] + above, 2))
    low, high = np.transpose(widened := cut(wider, width, begun))
    assert set(begun) <= set(widened)
    assert (low[0], high[-1]) == wider and np.array_equal(low[1:], high[:-1])
    assert np.all((high - low > 0.009) & (high - low < width + 1e-8))


@given(HUNDREDTHS, HUNDREDTHS, HUNDREDTHS)
def test_the_pieces_of_each_band_add_up_to_it(length, part_width, band_width):
    band = (100.0, 100 + length)
    edges = band_edges(band, band_width, 1800)
    parts = cut(band, part_width)
    numbers = np.concatenate([bands_in(part, edges) for part in parts])
    widths = np.concatenate([np.diff(edges_in(part, edges)) for part in parts])
    assert widths.min() > 0.009
    np.testing.assert_allclose(np.bincount(numbers, widths), np.diff(edges), atol=1e-8)


@pytest.mark.parametrize(
    ("n_sfts", "method", "band_width", "expected"),
    [
        (1000, "circular", None, 1.0),
        (1000, "circular", 0.3, 0.9),
        (1000, "circular", 5, 1.0),
        (15000, "circular", 0.25, 0.5),  # 1.7 GB for each hertz
        (1000, pf.Coherent(5 * 86400), 0.1, 0.3),  # 3.6 GB, nearly all for its frequencies
    ],
)
def test_a_part_is_of_whole_bands_that_fit_the_memory(n_sfts, method, band_width, expected):
    run = pf.Observation.contiguous("H1", n_sfts)
    space = ParameterSpace.checked((100, 110), "all", oversample=2)
    width = part_width_for(run, space, resolve_method(method), band_width, None)
    assert width == pytest.approx(expected)


def test_short_sfts_get_parts_of_as_many_bins():
    run = pf.Observation.contiguous("H1", 1000, t_sft=60)
    space = ParameterSpace.checked((100, 200), "all")
    assert part_width_for(run, space, resolve_method("circular"), None, None) == 30
