"""Free numbers in a design, `free_holes`, and dotted paths in `replace` and in sweeps."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fabkit
from fabkit import InputError
from fabkit.api.specs.load import parse
from fabkit.crystals.design.free_numbers import expand_free_holes
from fabkit.geometry.defects import geometry_of
from fabkit.geometry.from_spec import cell_of
from fabkit.geometry.motif import motif_of
from fabkit.search.parameters import MAX_DESIGN_PARAMETERS, free_parameters, with_values
from fabkit.spec.material import with_plain_numbers
from fabkit.spec.variation import spec_at

HOLE = {"shape": "circle", "radius": 0.25, "epsilon": 1}
CRYSTAL = {
    "kind": "lattice",
    "lattice": "triangular",
    "background_epsilon": 12,
    "period_nm": 420,
    "shapes": [HOLE],
    "slab": {"thickness_nm": 220},
}
BEAM = CRYSTAL | {
    "lattice": "beam",
    "background_epsilon": 1,
    "shapes": [{"shape": "rectangle", "width": 1, "height": 1.2, "epsilon": 12}, HOLE],
}
TRIANGLES = CRYSTAL | {"shapes": [{"shape": "triangle", "side": 0.6, "epsilon": 1}]}


def free(value, spread=0.1, **keys):
    return {"value": value, "min": value - spread, "max": value + spread, **keys}


def geometry(spec):
    plain = with_plain_numbers(spec)
    return geometry_of(motif_of(cell_of(plain), plain.periodicity), plain.defects[0])


def test_free_numbers_stand_for_their_values():
    def crystal(number):
        shape = {"shape": "ellipse", "width": number(0.6), "height": 0.5, "epsilon": 1}
        shape |= {"center": [number(0.1), 0], "rotation_deg": number(10)}
        keys = {"period_nm": number(420), "shapes": [shape], "slab": None, "bands": {"count": 2}}
        return CRYSTAL | keys | {"mask": {"draw": "air", "width_um": 3, "height_um": 3}}

    varied, plain = fabkit.solve(crystal(free)), fabkit.solve(crystal(float))
    assert varied.summary == plain.summary
    assert varied.spec["period_nm"]["max"] == 420.1


def test_bounds_obey_the_range_of_their_key():
    with pytest.raises(InputError, match=r"defects\.0\.shifts\.0: must be between -2 and 2, not 3"):
        parse(CRYSTAL | {"defects": [{"kind": "L3", "shifts": [free(0, 0.1) | {"max": 3}]}]})


# Each count is that of the holes in one quadrant: two shifts for each, or one for a hole on a mirror plane.
FREE_HOLES = [
    (CRYSTAL, {"kind": "L3"}, 2.1, 2 * 2 + 2 + 2, (True, True)),
    (CRYSTAL, {"kind": "L3", "shifts": [free(0.2)]}, 2.1, 8, (True, True)),
    (CRYSTAL, {"kind": "L3", "shifts": [0.2]}, 2.1, 8, (True, True)),
    (CRYSTAL, {"kind": "H1"}, 1, 3, (True, True)),
    (CRYSTAL, {"kind": "H1", "shifts": [free(0.1)]}, 1, 3, (True, True)),
    (CRYSTAL, {"kind": "L0", "shifts": [0.15]}, 0.9, 2, (True, True)),
    (CRYSTAL | {"lattice": "square"}, {"kind": "H1"}, 1.5, 4, (True, True)),
    (CRYSTAL, {"kind": "W1"}, 2, 2, (True, True)),
    (CRYSTAL, {"kind": "W1", "sites": [{"row": 1, "shift_x": 0.1, "mirrored": True}]}, 2, 4, (False, True)),
    (BEAM, {"kind": "taper", "center_pitch": free(0.9)}, 3, 1 + 3, (True, True)),
    (TRIANGLES, {"kind": "H1"}, 1, 6, (True, False)),
    (
        CRYSTAL,
        {"kind": "H1", "sites": [{"column": -1, "shift_x": -0.1, "mirrored": True}]},
        1,
        3,
        (True, True),
    ),
    (CRYSTAL, {"kind": "H1", "sites": [{"column": c, "scale": 0.8} for c in (1, -1)]}, 1, 3, (True, True)),
    (CRYSTAL, {"kind": "H1", "sites": [{"column": 1, "shift_x": free(0)}]}, 1, 6, (False, True)),
    (CRYSTAL, {"kind": "H1", "sites": [{"scale": 0.4}]}, 1, 3, (True, True)),
]


@pytest.mark.parametrize(("host", "defect", "within", "count", "mirrors"), FREE_HOLES)
@settings(max_examples=2, derandomize=True, deadline=None)
@given(seed=st.integers(0, 1000))
def test_free_holes_start_at_the_design_and_keep_its_mirrors(host, defect, within, count, mirrors, seed):
    spec = parse(host | {"defects": [defect | {"free_holes": {"within": within, "max_shift": 0.05}}]})
    expanded = expand_free_holes(spec)
    parameters = free_parameters(expanded)
    assert len(parameters) == count
    before, after = geometry(spec), geometry(expanded)
    for site in before.sites(9, 9):
        assert after.position(*site) == pytest.approx(before.position(*site))
        assert after.change(*site).scale == before.change(*site).scale
    values = [np.random.default_rng([seed, i]).uniform(one.low, one.high) for i, one in enumerate(parameters)]
    assert geometry(with_values(expanded, parameters, values)).mirrors == mirrors


def test_an_optimisation_takes_more_free_numbers_than_a_fit():
    holes = {"within": 11.5, "max_scale_change": 0.1}
    spec = expand_free_holes(parse(CRYSTAL | {"defects": [{"kind": "L3", "free_holes": holes}]}))
    assert len(free_parameters(spec, MAX_DESIGN_PARAMETERS)) > 300
    with pytest.raises(InputError, match="over the limit of 60"):
        free_parameters(spec)


def test_free_holes_that_free_nothing_are_refused():
    with pytest.raises(InputError, match=r"defects\.0: free_holes: no hole lies within 0\.5 periods"):
        expand_free_holes(parse(CRYSTAL | {"defects": [{"kind": "L3", "free_holes": {"within": 0.5}}]}))


def test_replace_takes_dotted_keys():
    spec = parse(CRYSTAL | {"defects": [{"kind": "L3", "shifts": [0.2, free(0)]}]})
    changed = spec.replace(**{"defects.0.shifts.0": 0.21, "defects.0.shifts.1.value": 0.05, "bands.count": 3})
    assert changed.defects[0].shifts == (0.21, fabkit.models.Free(value=0.05, min=-0.1, max=0.1))
    assert (changed.bands.count, changed.shapes, spec.bands.count) == (3, spec.shapes, 8)
    for changes, message in [
        ({"defects.0.shift.0": 0}, "Did you mean 'shifts'"),
        ({"defects.1.row": 0}, "position from 0 to 0"),
        ({"defects.0.shifts.0": 5}, r"defects\.0\.shifts\.0"),
        ({"slab": None, "slab.thickness_nm": 1}, "set the same value"),
    ]:
        with pytest.raises(InputError, match=message):
            spec.replace(**changes)


ANALYTE = {"value": 1.33, "min": 1.3, "max": 1.4, "name": "analyte"}
SENSOR = {
    "kind": "lattice",
    "lattice": "grating",
    "period_nm": 500,
    "background": ANALYTE,
    "shapes": [{"shape": "rectangle", "width": 0.5, "material": "Si3N4"}],
    "slab": {
        "thickness_nm": 40,
        "cladding": [ANALYTE, "SiO2"],
        "below": [{"material": "Si3N4", "thickness_nm": 110}],
    },
    "spectrum": {"wavelength_nm": {"start": 800, "stop": 900, "points": 51}, "polarization": "s"},
}


@pytest.mark.parametrize(
    "key", ["background", "background.value", "slab.cladding.0", "slab.cladding.0.value"]
)
def test_numbers_of_one_name_move_together(key):
    swept = spec_at(parse(SENSOR | {"sweep": [{"key": key, "values": [1.34]}]}), (1.34,))
    for spec in swept, parse(SENSOR).replace(**{key: 1.34}):
        assert len(free_parameters(spec)) == key.endswith("value")
        plain = with_plain_numbers(spec)
        assert plain.background == plain.slab.cladding[0] == 1.34


def test_an_entry_that_is_set_explicitly_keeps_its_own_value():
    spec = parse(SENSOR).replace(**{"background": 1.34, "slab.cladding.0": 1.35})
    assert (spec.background, spec.slab.cladding[0]) == (1.34, 1.35)


@pytest.mark.slow
def test_a_swept_analyte_fills_both_the_grooves_and_the_cover():
    table = fabkit.solve(SENSOR | {"sweep": [{"key": "background.value", "values": [1.34]}]}, workers=1).sweep
    by_hand = SENSOR | {"background": 1.34, "slab": SENSOR["slab"] | {"cladding": [1.34, "SiO2"]}}
    assert table["resonance_nm"][0] == pytest.approx(fabkit.solve(by_hand).summary["resonance_nm"], abs=1e-6)


@pytest.mark.slow
def test_a_position_can_be_fitted_and_is_drawn_as_designed():
    def grating(x):
        lines = [{"shape": "rectangle", "material": "Si3N4", "width": width} for width in (0.3, 0.1)]
        light = {"wavelength_nm": {"start": 795, "stop": 825, "points": 61}, "polarization": "s"}
        keys = {"background": 1.33, "edge_error_nm": 0, "slab": SENSOR["slab"] | {"cladding": [1.33, "SiO2"]}}
        return SENSOR | keys | {"shapes": [lines[0], lines[1] | {"center": [x, 0]}], "spectrum": light}

    made = fabkit.solve(grating(0.3)).spectrum
    fit = fabkit.fit(grating(free(0.29, 0.04)), fabkit.Measurement(made.wavelength_nm, made.R))
    assert fit.fitted.shapes[1].center[0] == pytest.approx(0.3, abs=1e-3)
    assert fit.corrected.shapes[1].center[0] == 0.29
