"""The messages on features that fabrication erases. Depths and thresholds are closed forms."""

import math
import re

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import fabkit
from fabkit.api.specs.run import check
from fabkit.crystals.fabricated.changes import pattern_changes
from fabkit.crystals.fabricated.outlines import region_from
from fabkit.geometry.cell import Cell, PolygonRegion
from fabkit.geometry.topology import region_counts
from tests.crystals.fabricated.structures import (
    PERIOD_NM,
    QUICK_BANDS,
    THICKNESS_NM,
    beam,
    circle,
    film,
    grating,
    holes,
    lattice,
    rectangle,
    structure,
)


def warning(spec):
    (only,) = check(spec).warnings
    assert (only.code, only.level) == ("fabrication-changes-pattern", "warning")
    return only.message


def depth_nm(message):
    return float(re.search(r"depth of (\d+) nm", message)[1])


@pytest.mark.parametrize(
    ("spec", "angle_deg", "half_width_nm", "phrase"),
    [
        (holes(0.15), 20, 60, "closes a hole of 120 nm diameter"),
        (holes(0.42), -12, 32, "cuts a bridge"),
        (beam(circle(0.4)), -15, 20, "cuts a bridge"),
        (beam(rectangle(0.3, 1, height=0.2)), 20, 40, "closes a hole of 120 × 80 nm"),
        (grating(0.8), 15, 40, "closes a groove that is 80 nm wide"),
        (lattice("square", circle(0.1, 12)), -20, 40, "erases a rod of 80 nm diameter"),
        pytest.param(
            holes(0.3, defects=[{"kind": "L3", "scales": [0.25]}]),
            10,
            30,
            "60 nm diameter in defects.0",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_sidewall_loses_a_feature_where_its_two_faces_meet(spec, angle_deg, half_width_nm, phrase):
    message = warning(spec | {"slab": film(sidewall_angle_deg=angle_deg)})
    assert message.startswith("slab.sidewall_angle_deg: ")
    assert phrase in message
    assert depth_nm(message) == pytest.approx(half_width_nm / math.tan(math.radians(abs(angle_deg))), abs=1.5)


@pytest.mark.slow
@settings(max_examples=25)
@given(st.floats(0.1, 0.9), st.floats(-40, 40), st.floats(20, THICKNESS_NM), st.floats(-10, 10))
def test_a_grating_changes_only_if_its_walls_meet_within_the_etch(width, angle_deg, etch_nm, edge_nm):
    slab = film(sidewall_angle_deg=angle_deg, etch_depth_nm=etch_nm)
    changes = pattern_changes(structure(grating(width, slab=slab, edge_error_nm=edge_nm)))
    bottom_nm = width * PERIOD_NM + 2 * edge_nm + 2 * etch_nm * math.tan(math.radians(angle_deg))
    assume(min(abs(bottom_nm), abs(bottom_nm - PERIOD_NM)) > 1)
    expected = [] if 0 < bottom_nm < PERIOD_NM else [{"line" if bottom_nm < 0 else "groove"}]
    assert [change.kinds for change in changes] == expected


@pytest.mark.parametrize(("factor", "count"), [(0.95, 0), (1.05, 1)])
def test_a_blur_erases_a_hole_once_its_centre_is_half_solid(factor, count):
    """The blurred air at the centre of a hole of radius r is 1 − exp(−r² / 2σ²)."""
    blur_nm = factor * 0.06 * PERIOD_NM / math.sqrt(2 * math.log(2))
    shapes = circle(0.3), circle(0.06, center=(0.5, 0.5))
    warnings = check(lattice("square", *shapes, background_epsilon=12, lithography_blur_nm=blur_nm)).warnings
    assert ["erases a hole of 48 nm diameter" in one.message for one in warnings] == [True] * count


@pytest.mark.parametrize(
    "spec",
    [
        beam(rectangle(0.5, height_nm=600), lithography_blur_nm=60, slab=film(sidewall_angle_deg=5)),
        lattice("square", pixels={"epsilon": 12, "rows": ["#.", ".#"]}, lithography_blur_nm=20),
        lattice("square", pixels={"epsilon": 12, "rows": ["#.", ".#"]}, edge_error_nm=-3),
        holes(0.15, slab=film(sidewall_angle_deg=20, etch_depth_nm=150)),
        holes(0.3, edge_error_nm=-10, defects=[{"kind": "L3", "shifts": [0.2]}]),
    ],
)
def test_rounded_teeth_and_point_contacts_are_not_lost_features(spec):
    assert pattern_changes(structure(spec)) == check(spec).warnings == []


@pytest.mark.parametrize(
    ("spec", "pattern"),
    [
        (holes(0.1, lithography_blur_nm=40), "^lithography_blur_nm: .*erases a hole.*no pattern is left"),
        (holes(0.47, lithography_blur_nm=30), "cuts a bridge.*suspended film falls apart"),
        (beam(circle(0.45), lithography_blur_nm=30), "cuts a bridge.*suspended beam falls apart"),
        (beam(circle(0.3), edge_error_nm=-250), "^edge_error_nm: .*beam that is 400 nm wide.*no solid"),
        (grating(0.1, lithography_blur_nm=40, spectrum={"wavelength_nm": 900}), "line that is 40 nm wide"),
    ],
)
def test_a_fatal_change_is_refused(spec, pattern):
    with pytest.raises(fabkit.InputError, match=pattern):
        fabkit.solve(spec)


@pytest.mark.parametrize(
    ("spec", "pattern"),
    [
        (holes(0.47, lithography_blur_nm=30, slab=film(cladding=[1, 1.45])), "cuts a bridge"),
        (holes(0.4, edge_error_nm=-50), "^edge_error_nm: .*falls apart"),
        (lattice("square", circle(0.45, 12), edge_error_nm=25, lithography_blur_nm=5), "^edge.*closes a gap"),
        (holes(0.3, edge_error_nm=-25, defects=[{"kind": "L3", "shifts": [0.3]}]), "bridge.* in defects.0"),
        (
            beam(circle(0.25), lithography_blur_nm=30, defects=[{"kind": "taper", "center_scale": 0.3}]),
            "^lithography_blur_nm: .*erases a hole of .* in defects.0",
        ),
    ],
)
def test_any_other_change_is_a_warning(spec, pattern):
    assert re.search(pattern, warning(spec))


def test_an_edge_error_that_closes_every_hole_is_solved_with_a_warning():
    spec = lattice("square", circle(0.1), background_epsilon=16, edge_error_nm=50, bands=QUICK_BANDS)
    result = fabkit.solve(spec)
    assert "fabrication-changes-pattern" in [notice.code for notice in result.warnings]
    assert result.bands.TE[:, 0].max() == pytest.approx(math.sqrt(0.5) / 4, rel=1e-3)


def test_a_period_that_is_still_to_be_chosen_is_not_refused_on_its_estimate():
    """The holes are 0.2 periods across, so a blur of 42 nm erases them only below a period of 495 nm."""
    spec = holes(0.1, lithography_blur_nm=42, period_nm=None, wavelength_nm=1550, gap="TE")
    assert "still to be chosen" in warning(spec)
    with pytest.raises(fabkit.InputError, match="no pattern is left"):
        check(spec | {"lithography_blur_nm": 80})


@pytest.mark.slow
def test_a_sweep_names_the_first_point_that_changes_or_is_refused():
    message = warning(grating(0.8, sweep=[{"key": "slab.sidewall_angle_deg", "values": [0, 10, 20, 30]}]))
    assert message.startswith("At 2 of 4 points, first at slab.sidewall_angle_deg = 20")
    with pytest.raises(fabkit.InputError, match=r"at slab.etch_depth_nm = 250: .*deeper than the film"):
        check(grating(0.8, sweep=[{"key": "slab.etch_depth_nm", "values": [100, 220, 250]}]))


def test_a_beam_that_misses_its_periodic_image_by_a_rounding_error_is_whole():
    strip = PolygonRegion(np.array([(-0.5, -0.5), (0.5 - 1e-9, -0.5), (0.5, 0.5), (-0.5, 0.5)]), 2.0)
    counts = region_counts(region_from(Cell(np.diag([1.0, 3.0]), 1.0, (strip,)), 2))
    assert (counts.islands, counts.unbounded_solids) == (0, 1)
