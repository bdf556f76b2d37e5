"""The test for an echo, against its definition in NumPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pftoolkit.searches.echoes import ECHO_FRACTION, KeptPaths


@given(st.integers(0, 1000), st.integers(1, 32), st.integers(1, 8))
def test_an_echo_owes_much_of_its_snr_to_the_times_that_it_shares(seed, n_times, n_kept):
    """With so few times and paths, the sketch leaves none out."""
    rng = np.random.default_rng(seed)
    louder = 1e5 + rng.uniform(-8, 8, (n_kept, n_times))
    kept = KeptPaths(spread=16)
    for path in louder:
        kept.add(path)

    for path in [louder[0] + 1, louder[0] + 30, *(1e5 + rng.uniform(-8, 8, (10, n_times)))]:
        terms = rng.normal(1, 1, n_times)
        is_shared = np.abs(louder - path) < 2
        owes_much = is_shared @ terms > ECHO_FRACTION * abs(terms.sum())
        assert kept.has_echo(path, terms) == np.any(owes_much | is_shared.all(axis=1))


def test_only_a_path_that_hardly_leaves_a_louder_one_is_an_echo_unmeasured():
    louder = 1e5 + 10 * np.sin(np.linspace(0, 3, 5000))
    kept = KeptPaths(spread=20)
    assert not kept.has_sure_echo(louder)
    kept.add(louder)
    time = np.linspace(0, 1, louder.size)
    assert kept.has_sure_echo(louder + 2 * time / 0.95)
    assert not kept.has_sure_echo(louder + 2 * time / 0.85)
