"""The first level of a sum of power, against its plain formula."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pftoolkit.searches.engine.power.power_table import PowerTable
from pftoolkit.searches.engine.summation.sliding import BIN_MULTIPLE, PHASES

FIRST_BIN = 1000
N_SFTS = 30


@given(st.integers(0, 1000), st.sampled_from([1, PHASES]), st.integers(1, 19), st.integers(1, 19))
def test_partial_sums_are_the_plain_sums(seed, n_phases, n_slopes, n_multiples):
    """The slopes and the bins run to more than the kernel takes at once."""
    rng = np.random.default_rng(seed)
    width = n_multiples * BIN_MULTIPLE
    table = PowerTable(N_SFTS, n_phases, range(FIRST_BIN, FIRST_BIN + width + 40))
    table.values[:] = rng.standard_normal(table.values.shape)
    sfts = rng.permutation(N_SFTS)
    bounds = np.array([0, 1, 12, N_SFTS])
    lowest = rng.uniform(0, 30, (n_slopes, N_SFTS))
    weights = rng.standard_normal((2, N_SFTS))
    tracks = FIRST_BIN + lowest + width // 2
    sums = table.partial_sums(sfts, bounds, tracks, np.ones(N_SFTS), weights, width)

    positions = lowest[..., None, None] + np.arange(PHASES)[:, None] / PHASES + np.arange(width)
    bins, phases = np.divmod(np.floor(n_phases * positions + 0.5).astype(int), n_phases)
    terms = np.einsum("ci,sipk->cispk", weights, table.values[sfts[:, None, None], phases, bins])
    expected = np.add.reduceat(terms, bounds[:-1], axis=1)
    np.testing.assert_allclose(sums, expected.reshape(sums.shape), atol=1e-4)
