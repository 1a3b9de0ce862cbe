import math

import pytest
import shapely

from fabkit.masks.as_made import closing_error, made_cell
from tests.masks.support import holes, make, pixels, rods


def solid_area_nm2(made, error_nm):
    cell = made_cell(made.layout.devices[0], made.layout.process, error_nm)
    return sum(shapely.Polygon(shape.vertices, shape.holes).area for shape in cell.shapes) * 800**2


@pytest.mark.parametrize("draw", ["solid", "air"])
@pytest.mark.parametrize("error", [-8, 0, 8])
def test_corners_of_both_tones_are_rounded_and_edges_moved(draw, error):
    def rounded_square(growth):
        return (400 + 2 * growth) ** 2 - (4 - math.pi) * (50 + growth) ** 2

    square = {"shape": "rectangle", "width": 0.5, "height": 0.5, "center": [0.4, 0.1]}
    rod = make(rods(**square), draw=draw, corner_radius_nm=50)
    assert solid_area_nm2(rod, error) == pytest.approx(rounded_square(error), rel=1e-3)
    hole = make(holes(lattice="square", **square), draw=draw, corner_radius_nm=50)
    assert 800**2 - solid_area_nm2(hole, error) == pytest.approx(rounded_square(-error), rel=1e-3)


def test_it_is_the_snapped_geometry_that_is_solved():
    made = make(pixels(["#..", "...", "..."], "square"), grid_nm=50)
    assert solid_area_nm2(made, 0) == pytest.approx(250**2)  # not 266.7²


def test_an_error_that_leaves_one_material_gives_no_cell():
    made = make(holes(0.05))
    assert made_cell(made.layout.devices[0], made.layout.process, 45) is None


@pytest.mark.parametrize(
    ("width", "closing"),
    [
        (lambda error: 0.1 - error / 400, 40),
        (lambda error: 0.1 + error / 20, -2),
        (lambda error: (error + 30) * (70 - error) / 2e4, -30),
        (lambda error: min(0.1 - error / 900, 0.5 + error / 50), -25),
        (lambda error: 0.2 if error < 60 else 0, 60),
        (lambda error: -0.01, 0),
        (lambda error: 0.1 - abs(error) / 1e4, None),
    ],
)
def test_the_nearest_closing_error_is_found(width, closing):
    assert closing_error(width, 5, 200) == (None if closing is None else pytest.approx(closing, rel=0.06))
