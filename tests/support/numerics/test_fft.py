"""The FFT in lanes gives what NumPy's does."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pftoolkit.support.numerics import fft
from pftoolkit.support.numerics.lanes import LANES


@given(st.integers(0, 7), st.integers(0, 4), st.integers(0, 2))
def test_a_long_transform_is_numpys(twos, threes, fives):
    length = LANES * 2**twos * 3**threes * 5**fives
    plan = fft.long_plan(length) if length < 10**5 else None
    if plan is None:
        assert not LANES**2 <= length < 10**5
        return
    data = np.random.default_rng(length).standard_normal((2, length), np.float32)
    expected = np.fft.fft(data[0] + 1j * data[1].astype(float))
    out = np.empty_like(data)
    fft.long_transform(data, plan, out)
    np.testing.assert_allclose(out[0] + 1j * out[1], expected, atol=3e-6 * np.sqrt(length))


def test_other_lengths_have_no_plan():
    assert fft.plan(7 * 32) is None
    assert fft.long_plan(LANES * 7 * 32) is None
    assert fft.long_plan(8 * 45) is None
