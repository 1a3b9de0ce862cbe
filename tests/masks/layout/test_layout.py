"""Matrices, access waveguides, write fields, layers and names."""

import re

import klayout.db as db
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabkit.core.errors import InputError
from fabkit.masks.layout.assembly import text_polygons
from fabkit.masks.layout.layers import cell_stem
from tests.masks.support import RULES, assert_well_formed, covers, flat, holes, make

MATRIX = {"dose": [0.8, 1, 1.25], "period_nm": [420, 435], "bias_nm": [-5, 0]}
W1 = [{"kind": "W1"}]


def rows_of_table(table):
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]


def texts(made, layer):
    return {
        (text.string, text.x, text.y)
        for text in db.Texts(made.gds.top_cell().begin_shapes_rec(made.gds.layer(*layer))).each()
    }


@pytest.mark.parametrize(
    ("dose_by", "layers"), [("datatype", [(9, 0), (9, 1), (9, 2)]), ("layer", [(9, 0), (10, 0), (11, 0)])]
)
def test_the_key_tells_what_stands_where(dose_by, layers):
    made = make(holes(), draw="air", width_um=4, layer=[9, 0], matrix={**MATRIX, "dose_by": dose_by})
    key = rows_of_table(made.outcome.tables["matrix"])
    assert len({(row["dose"], row["period_nm"], row["bias_nm"]) for row in key}) == 12
    for row in key:
        x, y, layer = round(row["x_um"] * 1000), round(row["y_um"] * 1000), (row["layer"], row["datatype"])
        assert layer == layers[MATRIX["dose"].index(row["dose"])]
        found = [
            hole.bbox()
            for hole in flat(made.gds, layer, db.Box(x - 2500, y - 2500, x + 2500, y + 2500)).each()
        ]
        line = sorted(box.left for box in found if box.bottom == found[0].bottom)
        assert line[1] - line[0] == row["period_nm"]
        assert found[0].width() == pytest.approx(0.6 * row["period_nm"] + 2 * row["bias_nm"], abs=1.5)
        assert made.gds.has_cell(row["cell"])
    held = {entry["holds"]: tuple(entry["layer"]) for entry in made.data["layers"]}
    assert held["labels"] not in layers
    assert {text for text, _, _ in texts(made, held["labels"])} == {row["label"] for row in key}
    marks = {
        (mark.bbox().center().x / 1000, mark.bbox().center().y / 1000)
        for mark in made.region(held["alignment marks"]).each()
    }
    assert marks == set(map(tuple, made.data["alignment_marks_um"])) and len(marks) == 4
    everything = sum((flat(made.gds, layer) for layer in held.values()), db.Region())
    assert everything.merged(False, 2).is_empty()
    assert not made.region(held["labels"]).space_check(250).count()


def test_one_bad_size_bars_the_matrix_and_is_named():
    made = make(
        holes(0.42), draw="air", width_um=4, rules=RULES, matrix={"period_nm": [800, 420], "bias_nm": [0, 5]}
    )
    (notice,) = (notice for notice in made.outcome.notices if notice.unfit)
    assert "d1 P420 b5" in notice.message


def test_no_letter_has_a_centre_to_lose():
    bars = text_polygons("0123456789-. dPb", 1)
    assert bars.is_valid and not any(bar.interiors for bar in bars.geoms)
    assert bars.envelope.buffer(1).difference(bars.buffer(0.49)).geom_type == "Polygon"


@pytest.mark.parametrize("draw", ["solid", "air"])
def test_access_waveguides_run_from_the_w1_to_the_ports(draw):
    access = {"length_um": 5, "width_nm": 450, "trench_um": 1.5}
    made = make(holes(), period_nm=420, draw=draw, defects=W1, access=access, bias_nm=4, rules=RULES)
    ports = [(port["name"], port["x_um"], port["y_um"], port["direction_deg"]) for port in made.data["ports"]]
    assert ports == [("left_1", -9, 0, 180), ("right_1", 9, 0, 0)]
    assert texts(made, (60, 0)) == {("left_1", -9000, 0), ("right_1", 9000, 0)}
    assert made.gds.has_cell(made.data["ports"][0]["cell"])
    region = made.region()
    solid = region if draw == "solid" else db.Region(region.bbox()) - region
    assert covers(solid, [(x, 0) for x in range(-8990, 9000, 100)]).all()
    assert not covers(solid, [(8000, 500), (-8000, -1500)]).any()
    grown = 8 if draw == "solid" else -8
    assert (solid & db.Box(8999, -600, 9000, 600)).area() == pytest.approx(450 + grown, abs=1)
    assert (solid & db.Box(4000, -600, 4001, 600)).area() == pytest.approx(2 * 364 - 252 + grown, abs=2)
    assert not made.outcome.unfit
    assert_well_formed(made.gds)


@pytest.mark.parametrize("draw", ["solid", "air"])
def test_a_narrow_access_waveguide_breaks_the_rule(draw):
    made = make(holes(), draw=draw, defects=W1, access={"width_nm": 40}, rules=RULES)
    assert made.broken == {"width"}


def test_write_fields_cover_the_mask_and_spare_the_cavity():
    made = make(holes(), width_um=200, height_um=90, write_field_um=100, defects=[{"kind": "L3"}])
    boxes = [field.bbox() for field in flat(made.gds, (62, 0)).each()]
    assert [(box.width(), box.height()) for box in boxes] == [(100_000, 100_000)] * 3
    assert any(box.enlarged(-20_000).contains(db.Point(0, 0)) for box in boxes)
    assert (db.Region(db.Box(-100_000, -45_000, 100_000, 45_000)) - made.region((62, 0))).is_empty()
    assert "cavity-on-seam" not in made.codes
    assert flat(make(holes(), width_um=200, write_field_um=100).gds, (62, 0)).count() == 4


def test_no_seam_cuts_a_field_or_a_mark_of_a_matrix():
    made = make(holes(), width_um=20, write_field_um=100, matrix={"dose": [1, 2], "bias_nm": [0, 5]})
    fields = [field.bbox() for field in flat(made.gds, (62, 0)).each()]
    parts = [part.bbox() for layer in [(1, 0), (1, 1), (61, 0)] for part in made.region(layer).each()]
    assert len(parts) == 8
    assert all(any(part.inside(field) for field in fields) for part in parts)


def test_a_cavity_that_cannot_avoid_a_seam_is_reported():
    assert "cavity-on-seam" in make(holes(), width_um=20, write_field_um=5, defects=[{"kind": "H1"}]).codes


def test_a_rule_set_gives_its_layers():
    made = make(holes(), rules="siepic-ebeam")
    assert made.region((99, 0)).bbox() == made.region((1, 0)).bbox()
    assert "mask-layer" in make(holes(), rules="siepic-ebeam", layer=[2, 0]).codes


@pytest.mark.parametrize(
    "mask",
    [
        {"layer": [-1, 0]},
        {"layer": [1, 32768]},
        {"layer": [70000, 0]},
        {"layer": [1.5, 0]},
        {"layer": 1},
        {"layer": [64, 0], "rules": "positive-resist"},
        {"layer": [99, 0], "rules": "siepic-ebeam"},
        {"layer": [1, 32767], "matrix": {"dose": [1, 2]}},
    ],
)
def test_a_layer_out_of_range_is_refused(mask):
    with pytest.raises(InputError, match=r"mask\.layer"):
        make(holes(), **mask)


@given(st.text())
def test_any_name_gives_a_valid_stem(name):
    assert re.fullmatch("[A-Za-z0-9_]{1,20}", cell_stem(name))


@pytest.mark.parametrize(
    ("name", "top"), [("Müller's $2 cell", "Muller_s_2_cell"), ("光子晶体", "MASK"), ("x" * 300, "x" * 20)]
)
def test_every_cell_name_is_valid_and_unique(name, top):
    made = make(holes(), name=name, width_um=3, matrix={"dose": [1, 2]}, write_field_um=100)
    names = [cell.name for cell in made.gds.each_cell()]
    assert made.gds.top_cell().name == top == made.data["top_cell"]
    assert all(re.fullmatch("[A-Za-z0-9_]{1,32}", name) for name in names)
    assert len({name.lower() for name in names}) == len(names)
