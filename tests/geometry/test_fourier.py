import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabkit.geometry.cell import SQUARE, TRIANGULAR, Cell, EllipticRegion, PolygonRegion
from fabkit.geometry.fourier import coefficients, medium_of, table_indices

REACH = (9, 12)
OBLIQUE = np.array([[1.0, 0.1], [0.3, 0.9]])
BOX = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])


def tables(cell):
    return np.array(coefficients(medium_of(cell), REACH))


def box_table(size, center):
    indices = table_indices(REACH)
    return np.prod(size * np.sinc(indices * size), axis=-1) * np.exp(-2j * np.pi * indices @ center)


@given(st.tuples(*[st.floats(0.01, 0.99)] * 2), st.tuples(*[st.floats(-3, 3)] * 2), st.sampled_from([1, -1]))
def test_a_rectangle_anywhere_is_a_product_of_sincs(size, center, sense):
    found = tables(Cell(SQUARE, 2.0, (PolygonRegion((BOX * size + center)[::sense], 5.0),)))
    uniform = box_table(np.ones(2), np.zeros(2))
    inside = box_table(np.array(size), np.array(center))
    assert found == pytest.approx(np.array([2 * uniform + 3 * inside, uniform / 2 - 0.3 * inside]), abs=1e-9)


def test_an_ellipse_matches_a_fine_polygon():
    ellipse = EllipticRegion((0.2, -0.7), (0.35, 0.1), 9.0, rotation=0.6)
    polygon = PolygonRegion(ellipse.outline(1000), 9.0)
    assert tables(Cell(OBLIQUE, 1.0, (ellipse,))) == pytest.approx(
        tables(Cell(OBLIQUE, 1.0, (polygon,))), abs=1e-8
    )


def test_pixels_match_their_parallelograms():
    pixels = np.random.default_rng(1).choice([1.0, 4.0, 12.0], size=(3, 5))
    tiles = [
        PolygonRegion((BOX + 0.5 + place) / pixels.shape @ TRIANGULAR, pixels[place])
        for place in np.ndindex(3, 5)
    ]
    assert tables(Cell(TRIANGULAR, pixels=pixels)) == pytest.approx(
        tables(Cell(TRIANGULAR, 7.0, tuple(tiles))), abs=1e-9
    )


def test_later_shapes_cover_earlier_ones_across_the_edge():
    first, second = PolygonRegion(BOX * 0.4 + (0.4, 0), 3.0), PolygonRegion(BOX * 0.4 + (-0.4, 0), 8.0)
    expected = box_table(np.ones(2), np.zeros(2))
    expected += 2 * box_table(np.array([0.2, 0.4]), (0.3, 0)) + 7 * box_table(np.full(2, 0.4), (0.6, 0))
    assert tables(Cell(SQUARE, 1.0, (first, second)))[0] == pytest.approx(expected, abs=1e-9)


def test_a_circle_that_overlaps_its_own_repeats_loses_the_lenses():
    radius = 0.6
    lens = 2 * radius**2 * np.arccos(0.5 / radius) - np.sqrt(radius**2 - 0.25)
    mean = tables(Cell(SQUARE, 1.0, (EllipticRegion((0, 0), (radius, radius), 2.0),)))[0][REACH]
    assert mean == pytest.approx(1 + np.pi * radius**2 - 2 * lens, abs=1e-5)


@pytest.mark.parametrize("size", [0.5, 0.9])
def test_a_hole_in_a_polygon_shows_the_background(size):
    frame = PolygonRegion(BOX * size, 2.0, holes=(BOX * 0.2,))
    expected = sum(
        sign * box_table(np.full(2, side), (0, 0)) for sign, side in ((1, 1), (1, size), (-1, 0.2))
    )
    assert tables(Cell(SQUARE, 1.0, (frame,)))[0] == pytest.approx(expected, abs=1e-9)
