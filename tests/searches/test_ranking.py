"""Neighbouring sources, the ranking by consistency, and mirror positions."""

import erfa
import numpy as np
import pytest

import pftoolkit as pf
from helpers import disturbances as d
from helpers import messy_cases

BAND = (99.99, 100.01)
SKY = [(1.0, 0.4)]


@pytest.fixture(scope="module")
def sparse():
    return d.half_year((99.9, 100.1), every=22)


def test_a_louder_neighbour_neither_hides_a_source_nor_echoes():
    loud = pf.Source(50.00234, 5.23, 0.61, 1e-24, 0.8, 0.2)
    weak = pf.Source(50.00296, 5.5, -1.08, 1e-24, 0.0, 0.2)
    sfts = d.half_year((49.96, 50.05), [loud, weak], every=43)
    found = pf.find_candidates(sfts, (50, 50.008), keep=5)
    assert messy_cases.follows(found, loud, sfts)[0] and messy_cases.follows(found, weak, sfts)[1]
    assert 7 < found.snr[1] < 11 and found.significance[2] < 5


def test_consistency_ranks_a_source_above_a_line(sparse):
    source = pf.Source(100.02, *SKY[0], 1e-24, 0.3, 0.2)
    sfts = d.line(pf.inject(sparse, source), 99.98, 30)
    by_snr = pf.find_candidates(sfts, (99.97, 100.03), keep=3)
    assert by_snr.on_line.values.tolist() == [True, False, False]
    ranked = pf.find_candidates(sfts, (99.97, 100.03), keep=1, rank="consistency")
    assert messy_cases.follows(ranked, source, sfts)[0]
    assert 0.8 < ranked.consistent_snr / ranked.snr <= 1
    with pytest.raises(ValueError, match="just one"):
        pf.find_candidates(sfts.isel(sft=slice(9)), BAND, rank="consistency")


def test_the_mirror_position_is_given_only_if_the_data_allow_it():
    def top(frequency, latitude):
        place = erfa.eceq06(erfa.DJ00, 0, 1.0, latitude)
        source = pf.Source(frequency, *place, 1e-24)
        sfts = d.half_year((frequency - 0.2, frequency + 0.2), source, every=43)
        return pf.find_candidates(sfts, (frequency, frequency), [place], keep=1).isel(candidate=0)

    found = top(30, 0.2)
    mirror = erfa.eqec06(erfa.DJ00, 0, found.mirror_ra.item(), found.mirror_dec.item())
    assert mirror == pytest.approx((1.0, -0.2))
    assert np.isnan(top(1000, 0.8).mirror_ra)
