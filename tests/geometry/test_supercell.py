from dataclasses import replace

import numpy as np
import pytest

from fabkit.core.errors import InputError
from fabkit.geometry.cell import SQUARE, TRIANGULAR, Cell, PolygonRegion
from fabkit.geometry.defects import defect_geometries
from fabkit.geometry.environments import environments
from fabkit.geometry.fabrication import Fabrication, fabricate, offset_cell
from fabkit.geometry.fourier import Medium, coefficients
from fabkit.geometry.regions import disjoint_regions
from fabkit.geometry.supercell import supercell_coefficients
from fabkit.spec.defects import Defect
from tests.geometry.support import BEAM, box, circle, regular_polygon, table_of

TAPER = Defect(kind="taper", taper_holes=2, center_pitch=0.85, center_scale=0.9)
MOVED = {"column": 1, "row": 1, "shift_x": 0.05, "shift_y": -0.03, "scale": 1.1}
TEETH = (box(0, 1, 1.4, 12), box(0, 0.5, 1.8, 12))
CASES = {
    "L3": (Cell(TRIANGULAR, 12, (circle(0.3, 1),)), Defect(kind="L3", shifts=[0.2], scales=[0.9]), (8, 4)),
    "W1": (Cell(TRIANGULAR, 12, (circle(0.4, 1),)), Defect(kind="W1", width=0.95, shifts=[0.03]), (1, 6)),
    "triangles": (Cell(TRIANGULAR, 12, (regular_polygon(3, 0.45, 1),)), Defect(kind="H1"), (3, 4)),
    "rods": (Cell(SQUARE, 1, (circle(0.35, 12),)), Defect(kind="H1", sites=[MOVED]), (4, 3)),
    "hole beam": (Cell(BEAM, 1, (box(0, 1, 1.1, 12), circle(0.3, 1, (0, 0.05)))), TAPER, (6, 5)),
    "teeth": (Cell(BEAM, 2, TEETH), TAPER, (6, 5)),
    "notches": (
        Cell(BEAM, 2, (box(0, 1, 1.8, 12), box(0, 0.6, 0.3, 2, y=0.85), box(0, 0.6, 0.3, 2, y=-0.85))),
        Defect(kind="L1"),
        (5, 5),
    ),
}


def geometry_of(cell, defect):
    return defect_geometries(cell, [defect], "beam" if cell.vectors is BEAM else "crystal")[0]


def check_against_the_whole_supercell(name, blur, edge_error, wall_offset):
    cell, defect, size = CASES[name]
    geometry, process, origin = geometry_of(cell, defect), Fabrication(blur, edge_error), np.array([0.1, 0.2])
    drawn = geometry.supercell(*size)
    lengths = drawn.vectors[0, 0], 5.0 if geometry.motif.is_beam else drawn.vectors[1, 1]
    whole = offset_cell(fabricate(replace(drawn, vectors=np.diag(lengths)), process), wall_offset)
    expected = coefficients(Medium(whole, *disjoint_regions(whole), origin), (9, 12))
    found = supercell_coefficients(geometry, size, lengths, process, wall_offset, (9, 12), origin)
    assert np.array(found) == pytest.approx(np.array(expected), abs=5e-5)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    "offsets",
    [
        (0, 0),
        pytest.param((-0.12, -0.13), marks=pytest.mark.slow),
        pytest.param((0.1, 0.13), marks=pytest.mark.slow),
    ],
)
def test_the_sum_over_sites_is_the_whole_supercell_where_offsets_merge_features(name, offsets):
    check_against_the_whole_supercell(name, 0, *offsets)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("process", [(0.04, 0.01, 0), (0.11, -0.03, -0.08)])
def test_the_sum_over_sites_is_the_whole_supercell_under_a_blur(name, process):
    check_against_the_whole_supercell(name, *process)


def test_the_number_of_environments_does_not_grow_with_the_supercell():
    geometry = geometry_of(*CASES["L3"][:2])

    def count(size, blur):
        lengths = size[0], size[1] * geometry.row_height
        return len(environments(geometry, size, lengths, Fabrication(blur, 0.02), 0.0))

    assert count((20, 12), 0) == 2
    assert count((20, 12), 0.1) == count((12, 8), 0.1) > 2


OUTLINE = np.array([[-0.5, 0.7], [-0.25, 0.7], [-0.25, 0.9], [0.25, 0.9], [0.25, 0.7], [0.5, 0.7]])


@pytest.mark.parametrize("hole", [(), (circle(0.2, 2),)])
@pytest.mark.parametrize(
    "shapes",
    [
        TEETH[::-1],
        (box(0, 0.5, 1.8, 12), box(0.5, 0.5, 1.4, 12)),
        (PolygonRegion(np.vstack([OUTLINE, -OUTLINE]), 12),),
    ],
)
def test_a_cavity_in_a_beam_does_not_depend_on_how_its_teeth_are_drawn(shapes, hole):
    taper = Defect(kind="taper", taper_holes=2, center_pitch=0.85)
    cells = [geometry_of(Cell(BEAM, 2, (*one, *hole)), taper).supercell(6) for one in (shapes, TEETH)]
    assert table_of(cells[0], (12, 6)) == pytest.approx(table_of(cells[1], (12, 6)), abs=1e-7)


def test_a_cavity_is_refused_in_a_beam_without_a_straight_strip():
    zigzag = PolygonRegion(np.array([[-0.5, 0], [0, 0.6], [0.5, 0], [0.5, 0.3], [0, 0.9], [-0.5, 0.3]]), 12)
    with pytest.raises(InputError, match="straight strip"):
        geometry_of(Cell(BEAM, 1, (zigzag,)), TAPER)
