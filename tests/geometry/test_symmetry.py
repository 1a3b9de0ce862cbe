import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from fabkit.geometry.cell import SQUARE, TRIANGULAR, Cell, EllipticRegion, PolygonRegion
from fabkit.geometry.fourier import coefficients, medium_of
from fabkit.geometry.symmetry import find_symmetry
from fabkit.geometry.zone import fold_to_irreducible_zone, high_symmetry_path, zone_corners

OBLIQUE = np.array([[1.0, 0.0], [0.3, 0.9]])


def triangle(degrees, center):
    angles = np.radians(np.array([90, 210, 330]) + degrees)
    return (PolygonRegion(0.4 * np.column_stack([np.cos(angles), np.sin(angles)]) + center, 12.0),)


def ellipse(center, radii=(0.3, 0.3), rotation=0.0):
    return (EllipticRegion(tuple(center), radii, 12.0, rotation),)


CASES = [
    ("C6v", 12, TRIANGULAR, ellipse),
    ("C6v", 12, np.array([[1.0, 0.0], [2.5, np.sqrt(0.75)]]), ellipse),
    ("C4v", 8, SQUARE, ellipse),
    ("C2", 2, OBLIQUE, ellipse),
    ("C2v", 4, SQUARE, lambda at: ellipse(at, (0.3, 0.2), np.pi / 4)),
    ("C2", 2, SQUARE, lambda at: ellipse(at, (0.3, 0.2), 0.3)),
    ("C3v", 12, TRIANGULAR, lambda at: triangle(30, at)),
    ("C3", 6, TRIANGULAR, lambda at: triangle(11, at)),
    ("Cs", 4, SQUARE, lambda at: triangle(0, at)),
    ("C1", 2, SQUARE, lambda at: triangle(11, at)),
]


@given(st.sampled_from(CASES), st.tuples(*[st.floats(-2, 2)] * 2))
def test_the_symmetry_is_found_wherever_the_origin_lies(case, center):
    name, copies, vectors, shapes = case
    cell = Cell(vectors, 1.0, shapes(np.array(center)))
    medium, symmetry = find_symmetry(medium_of(cell))
    assert symmetry.name == name
    assert shapely.Polygon(zone_corners(cell.reciprocal, symmetry.rotations)).area == pytest.approx(
        1 / cell.area / copies
    )
    assert (np.abs(coefficients(medium, (6, 6))[0].imag).max() < 1e-5) == medium.is_real == (name[1] in "246")


def test_a_glide_folds_the_zone_but_is_no_mirror():
    shapes = ellipse((0, 0), (0.2, 0.1), 0.5) + ellipse((0.5, 0.5), (0.2, 0.1), -0.5)
    _, symmetry = find_symmetry(medium_of(Cell(np.diag([1.0, 1.0]), 1.0, shapes)))
    assert (symmetry.name, symmetry.mirrors) == ("C2v", ())


def test_one_pixel_of_thousands_breaks_the_symmetry():
    pixels = np.pad(np.full((20, 20), 12.0), 22, constant_values=1.0)
    assert find_symmetry(medium_of(Cell(SQUARE, pixels=pixels)))[1].name == "C4v"
    pixels[3, 9] = 12
    assert find_symmetry(medium_of(Cell(SQUARE, pixels=pixels)))[1].name == "C1"


@given(st.sampled_from(CASES), st.tuples(*[st.floats(-3, 3)] * 2))
def test_folding_lands_on_an_equivalent_point_of_the_irreducible_zone(case, k_point):
    cell = Cell(case[2], 1.0, case[3](np.zeros(2)))
    rotations = find_symmetry(medium_of(cell))[1].rotations
    (folded,), (turn,) = fold_to_irreducible_zone(np.array([k_point]), cell.reciprocal, rotations)
    step = cell.vectors @ (folded - turn @ k_point)
    assert step == pytest.approx(np.rint(step), abs=1e-9)
    assert shapely.Polygon(zone_corners(cell.reciprocal, rotations)).distance(shapely.Point(folded)) < 1e-8


@pytest.mark.parametrize(
    ("vectors", "names", "corners"),
    [
        (TRIANGULAR, "ΓMKΓ", [(1 / 2, 0), (2 / 3, 1 / 3)]),
        (SQUARE, "ΓXMΓ", [(0.5, 0), (0.5, 0.5)]),
        (np.diag([1.0, 1.5]), "ΓXSYΓ", [(0.5, 0), (0.5, 0.5), (0, 0.5)]),
    ],
)
def test_usual_paths(vectors, names, corners):
    found_names, found = high_symmetry_path(vectors)
    assert "".join(found_names) == names
    assert found == pytest.approx(np.array([(0, 0), *corners, (0, 0)]), abs=1e-15)
