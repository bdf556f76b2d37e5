import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pftoolkit.data.geometry.sky import displaced
from pftoolkit.data.geometry.tracks import unit_vectors
from pftoolkit.searches.banks.sky_cells import DEC_CENTRES, RA_CENTRES, SkyCells, cell_of

RAS = st.floats(0, 2 * np.pi, exclude_max=True)
DECS = st.floats(-np.pi / 2, np.pi / 2)


@given(RAS, DECS)
def test_a_position_is_in_the_cell_with_the_nearest_labels(ra, dec):
    ring, column = divmod(cell_of(np.array(ra), np.array(dec)), RA_CENTRES.size)
    assert abs(DEC_CENTRES[ring] - dec) <= abs(DEC_CENTRES - dec).min() + 1e-12
    assert abs(RA_CENTRES[column] - ra) <= abs(RA_CENTRES - ra).min() + 1e-12


@given(RAS, DECS, st.floats(0.001, 0.15))
def test_a_template_serves_every_cell_within_its_margin_and_none_far_off(ra, dec, margin):
    (serves,) = SkyCells(np.arange(288), margin).served_by(np.array([ra]), np.array([dec]))
    rng = np.random.default_rng(0)
    sources = displaced(ra, dec, margin * rng.random(500) ** 0.2, 2 * np.pi * rng.random(500))
    assert serves[cell_of(*sources)].all()

    ring, column = np.divmod(np.flatnonzero(serves), RA_CENTRES.size)
    cosines = unit_vectors(RA_CENTRES[column], DEC_CENTRES[ring]) @ unit_vectors(ra, dec)
    half_diagonal = np.radians(15) / 2**0.5
    assert np.arccos(np.minimum(cosines, 1)).max() < half_diagonal + 3 * margin + 0.08
