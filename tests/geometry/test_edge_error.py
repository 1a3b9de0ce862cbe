import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabkit.geometry.cell import SQUARE, TRIANGULAR, Cell, EllipticRegion, PolygonRegion
from fabkit.geometry.fabrication import offset_cell
from fabkit.geometry.fourier import coefficients, medium_of

BEAM = np.diag([1.0, 5.0])


def box(x, width, height, epsilon):
    return PolygonRegion(
        np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * [width / 2, height / 2] + [x, 0], epsilon
    )


def solid_area(cell):
    """For ε = 1 and 2."""
    return (coefficients(medium_of(cell), (1, 1))[0][1, 1].real - 1) * cell.area


CASES = {
    "holes": (
        Cell(TRIANGULAR, 2, (EllipticRegion((0, 0), (0.3, 0.3), 1),)),
        lambda e: 0.75**0.5 - np.pi * (0.3 - e) ** 2,
    ),
    "rods": (Cell(SQUARE, 1, (box(0.4, 0.5, 0.3, 2),)), lambda e: (0.5 + 2 * e) * (0.3 + 2 * e)),
    "lines": (Cell(SQUARE, 1, (box(0, 0.5, 1, 2),)), lambda e: 0.5 + 2 * e),
    "holed beam": (
        Cell(BEAM, 1, (box(0, 1, 1.5, 2), box(0, 0.5, 0.2, 1))),
        lambda e: 1.5 + 2 * e - (0.5 - 2 * e) * (0.2 - 2 * e),
    ),
    "abutting halves": (
        Cell(BEAM, 1, (box(0, 0.5, 1.4, 2), box(0.5, 0.5, 1.6, 2))),
        lambda e: 1.5 + 2 * e + 0.4 * e,
    ),
    "pixels": (Cell(SQUARE, pixels=np.array([[1.0, 2], [2, 2]])), lambda e: 1 - (0.5 - 2 * e) ** 2),
}


@pytest.mark.parametrize("name", CASES)
@given(distance=st.floats(-0.05, 0.05))
def test_the_solid_gains_the_area_of_its_moved_edges(name, distance):
    cell, area = CASES[name]
    assert solid_area(offset_cell(cell, distance)) == pytest.approx(area(distance), abs=1e-6)


def test_a_hole_may_close():
    assert offset_cell(CASES["holes"][0], 0.4).shapes == ()
