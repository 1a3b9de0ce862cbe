import klayout.db as db
import pytest
import shapely

from fabkit.core.errors import InputError
from fabkit.geometry.offset import offset_region
from fabkit.geometry.planar import inscribed_diameter, polygons_of, transform
from tests.masks.support import (
    RULES,
    assert_well_formed,
    holes,
    make,
    pixels,
    random_rows,
    rods,
    smooth_rows,
)

CRYSTALS = [
    *((pixels(random_rows(seed)), None) for seed in range(3)),
    (pixels(random_rows(3, 7), [[1, 0], [0.25, 0.9]]), RULES),
    (pixels(random_rows(4), "square"), None),
    (pixels(smooth_rows(5)), RULES),
    (pixels(["##..", "##..", "##..", "##.."]), None),
    (holes(0.45), None),
    (holes(0.53), None),
    (holes(shape="triangle", side=0.8, rotation_deg=20, center=[0.5, 0.1]), None),
    (rods(shape="rectangle", width=1, height=0.3), None),
]


@pytest.mark.slow
@pytest.mark.parametrize("draw", ["solid", "air"])
@pytest.mark.parametrize(("crystal", "rules"), CRYSTALS)
def test_bias_equals_klayouts_flat_sizing(crystal, rules, draw):
    settings = {"draw": draw, "rules": rules, "width_um": 8 if rules else 5}
    plain = make(crystal, **settings).region()
    for bias in (10, -10):
        made = make(crystal, bias_nm=bias, **settings)
        difference = (made.region() ^ plain.sized(bias)) & db.Box(-900, -900, 900, 900)
        assert difference.sized(-1).is_empty()
        assert_well_formed(made.gds)


def test_square_corners_stay_sharp_and_acute_ones_are_cut():
    assert offset_region(shapely.box(0, 0, 100, 50), 10).area == pytest.approx(120 * 70)
    assert offset_region(shapely.box(0, 0, 100, 50), -10).area == pytest.approx(80 * 30)
    assert offset_region(shapely.Polygon([(0, 0), (1000, -10), (1000, 10)]), 10).bounds[0] == pytest.approx(
        -10, abs=0.2
    )


@pytest.mark.parametrize(
    ("crystal", "draw", "bias", "lost"),
    [
        (holes(0.05), "air", -41, "air"),
        (holes(0.05), "solid", 41, "air"),
        (holes(0.45), "air", 41, "solid"),
        (rods(shape="rectangle", width=1, height=0.1), "solid", -40, "solid"),
        (
            pixels(["........", "..#.....", "..#.....", "..#.....", "..#.....", *["######.."] * 3], "square"),
            "solid",
            -51,
            "solid",
        ),
        (holes(), "air", 1e6, "solid"),
    ],
    ids=["hole", "hole-in-solid", "wall", "stripe", "spur", "absurd"],
)
def test_a_bias_that_erases_a_feature_is_refused(crystal, draw, bias, lost):
    with pytest.raises(InputError, match=f"erases a feature of the {lost}"):
        make(crystal, draw=draw, bias_nm=bias)


def test_a_bias_that_leaves_a_thin_wall_is_drawn():
    made = make(holes(0.45), draw="air", bias_nm=37, rules=RULES)
    assert min(violation["size_nm"] for violation in made.data["violations"]) == pytest.approx(6, abs=1.5)


def test_sizing_slanted_edges_leaves_no_hairlines():
    device = make(pixels(random_rows(459, 20)), width_um=1).layout.devices[0]
    air = transform(device.pattern.region("air"), device.field.lattice.vectors)
    parts = polygons_of(offset_region(air, -5))
    assert len(parts) == len(polygons_of(air))
    assert min(map(inscribed_diameter, parts)) == pytest.approx(693 / 20 - 10, abs=0.1)
