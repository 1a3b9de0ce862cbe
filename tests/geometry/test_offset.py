import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabkit.geometry.cell import SQUARE, TRIANGULAR, Cell, EllipticRegion, PolygonRegion
from fabkit.geometry.fabrication import offset_cell
from fabkit.geometry.topology import component_counts
from tests.geometry.support import BEAM, box, circle, regular_polygon, solid_area, table_of

CASES = {
    "holes": (
        Cell(TRIANGULAR, 2, (EllipticRegion((0, 0), (0.3, 0.3), 1),)),
        lambda e: 0.75**0.5 - np.pi * (0.3 - e) ** 2,
    ),
    "rods": (Cell(SQUARE, 1, (box(0.4, 0.5, 0.3, 2),)), lambda e: (0.5 + 2 * e) * (0.3 + 2 * e)),
    "triangles": (
        Cell(TRIANGULAR, 1, (regular_polygon(3, 0.3, 2),)),
        lambda e: 27**0.5 * (0.15 + e) ** 2,
    ),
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
@settings(max_examples=12)
@given(distance=st.floats(-0.05, 0.05))
def test_the_solid_gains_the_area_of_its_moved_edges(name, distance):
    cell, area = CASES[name]
    assert solid_area(offset_cell(cell, distance)) == pytest.approx(area(distance), abs=1e-6)


@pytest.mark.parametrize("distance", [-0.04, 0.04])
def test_an_ellipse_gains_the_area_that_it_does_when_drawn_as_a_polygon(distance):
    ellipse = EllipticRegion((0, 0), (0.35, 0.15), 2, 0.3)
    drawings = (Cell(SQUARE, 1, (shape,)) for shape in (ellipse, PolygonRegion(ellipse.outline(400), 2)))
    exact, polygonal = (solid_area(offset_cell(cell, distance)) for cell in drawings)
    assert exact == pytest.approx(polygonal, abs=2e-5)


def test_a_hole_may_close():
    assert offset_cell(CASES["holes"][0], 0.4).shapes == ()


@pytest.mark.parametrize(("distance", "area"), [(0.06, 1.62), (0.6, 2.7), (-0.11, 1.5 - 0.22)])
def test_grooves_fill_and_teeth_vanish(distance, area):
    tooth, core = (0.9, 1.0) if distance > 0 else (0.2, 1.5)
    beam = Cell(BEAM, 1, (box(0, 1, core, 2), box(0.3, tooth, core + 0.5, 2)))
    (strip,) = offset_cell(beam, distance).shapes
    assert len(strip.vertices) == 4
    assert strip.vertices[:, 1].max() == pytest.approx(area / 2) == -strip.vertices[:, 1].min()


@pytest.mark.parametrize("error", [-4e-4, 1e-9, 4e-4])
def test_a_notch_that_is_flush_to_three_decimals_is_open(error):
    beam = Cell(BEAM, 1, (box(0, 1, 1.5, 2), box(0, 0.5, 0.2, 1, y=0.65 + error)))
    assert solid_area(offset_cell(beam, 0.05)) == pytest.approx(1.6 - 0.4 * 0.2, abs=3e-4)


@pytest.mark.parametrize("distance", [-0.04, 0.04])
def test_each_level_set_of_three_materials_moves_however_it_is_drawn(distance):
    """Lines of 1, 2 and 3 side by side. The middle material keeps its width, and is pushed along."""
    lines = {1: box(0.15, 0.3, 1, 1), 2: box(0.45, 0.3, 1, 2), 3: box(0.8, 0.4, 1, 3)}
    moved = (box(0.45 - distance, 0.3, 1, 2), box(0.8, 0.4 + 2 * distance, 1, 3))
    for background in lines:
        cell = Cell(SQUARE, background, tuple(line for value, line in lines.items() if value != background))
        assert table_of(offset_cell(cell, distance)) == pytest.approx(
            table_of(Cell(SQUARE, 1, moved)), abs=1e-8
        )


def test_components_are_counted_as_holes_merge_and_close():
    membrane = Cell(TRIANGULAR, 2, (circle(0.4, 1),))
    counts = [component_counts(offset_cell(membrane, d), (2,))[2] for d in (0, -0.12, 0.5, -0.3)]
    assert counts == [(0, 1, 1, 0), (2, 0, 0, 1), (0, 1, 0, 0), (0, 0, 0, 1)]


@pytest.mark.parametrize("name", CASES)
def test_a_fit_that_starts_without_an_edge_error_sees_its_derivative(name):
    cell, area = CASES[name]
    change = solid_area(offset_cell(cell, 1e-8)) - solid_area(cell)
    assert change / 1e-8 == pytest.approx((area(1e-8) - area(0)) / 1e-8, rel=0.01)
