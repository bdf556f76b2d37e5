import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pftoolkit.data.geometry.sky import displaced
from pftoolkit.searches.banks.sky_cells import DEC_CENTRES, RA_CENTRES, SkyCells, cell_of

RAS = st.floats(0, 2 * np.pi, exclude_max=True)
DECS = st.floats(-np.pi / 2, np.pi / 2)


@given(RAS, DECS)
def test_a_position_is_in_the_cell_with_the_nearest_labels(ra, dec):
    ring, column = divmod(cell_of(np.array(ra), np.array(dec)), RA_CENTRES.size)
    assert abs(DEC_CENTRES[ring] - dec) <= abs(DEC_CENTRES - dec).min() + 1e-12
    assert abs(RA_CENTRES[column] - ra) <= abs(RA_CENTRES - ra).min() + 1e-12


@given(RAS, DECS, st.floats(0.001, 0.15))
def test_a_template_serves_the_cells_within_its_margin_and_no_others(ra, dec, margin):
    others = np.array([ra, (ra + 0.2) % (2 * np.pi)]), np.array([dec, 0.9 * dec])
    _, serves = SkyCells(np.arange(288), margin).served_by(*(x[::-1] for x in others))
    distance, bearing = np.meshgrid(np.linspace(0, 1, 30), np.linspace(0, 2 * np.pi, 720))

    def cells_within(radius):
        return set(cell_of(*displaced(ra, dec, radius * distance.ravel(), bearing.ravel())))

    assert cells_within(0.999 * margin) <= set(np.flatnonzero(serves)) <= cells_within(1.1 * margin)
