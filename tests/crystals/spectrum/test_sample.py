from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabkit.crystals.spectrum.solve import LatticeSample, choose_truncation, resonances_at
from fabkit.fitting.instrument import cone_rays, polarized_rays
from fabkit.fitting.model import Rays
from fabkit.materials.indices import index_of
from fabkit.solvers.scattering.structure import Truncation
from tests.crystals.spectrum.references import FMMAX, HOLES_ON_OXIDE, TRIANGLES, film, hole, line, lit

SMALL = Truncation(cutoff=3.1, degree=4, contrast_nm=1000, tolerance=1e-7)
WAVELENGTHS = np.array([820.0, 1010, 1190])


def sample(spec, truncation=SMALL):
    return LatticeSample(lit(spec, wavelength_nm=WAVELENGTHS.tolist()), spec["period_nm"], truncation)


def rays(angle, azimuth, turns=(0, 35, 90)):
    """Light whose field is turned from s towards p."""
    ones, turn = np.ones(len(turns)), np.radians(turns)
    return Rays(angle * ones, azimuth * ones, np.cos(turn), np.sin(turn))


@pytest.mark.parametrize(("fine", "error"), [(False, 0.01), (True, 0.0015)])
@pytest.mark.parametrize("name", ["holes-on-oxide", "wet-grating"])
def test_both_truncations_agree_with_fmmax(name, fine, error):
    spec, R, _ = FMMAX[name]
    ours = LatticeSample(spec, spec.period_nm, choose_truncation(spec, spec.period_nm, fine=fine))
    light = rays(spec.spectrum.angle_deg if name == "wet-grating" else 0, 0, (0, 90))
    assert ours.respond(np.array(spec.spectrum.wavelength_nm), light, "R") == pytest.approx(
        np.array(R), abs=error
    )


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    st.sampled_from(["square", "triangular", [[1, 0], [0.2, 0.8]]]),
    st.lists(
        st.builds(hole, st.floats(0.05, 0.6), st.floats(1, 12), center=st.tuples(*[st.floats(-1, 1)] * 2)),
        min_size=1,
        max_size=2,
    ),
    st.floats(-80, 80),
    st.sampled_from([0, 30, 45, 71]),
)
def test_power_is_conserved_and_reflection_is_reciprocal(lattice, shapes, angle, azimuth):
    ours = sample(film(lattice, 380, 200, [1, 1.5], [(2.0, 130)], background_epsilon=6, shapes=shapes))
    R, T = (ours.respond(WAVELENGTHS, rays(angle, azimuth), power) for power in "RT")
    assert np.abs(R + T - 1).max() < 1e-9
    back = ours.respond(WAVELENGTHS, rays(angle, azimuth + 180), "R")
    assert R[0] + R[2] == pytest.approx(back[0] + back[2], abs=1e-6)


@pytest.mark.parametrize("lattice", ["square", "triangular"])
@pytest.mark.parametrize(("angle", "azimuth"), [(0, 0), (0, 20), (20, 0), (-20, 90), (20, -70), (20, 200)])
def test_symmetry_changes_nothing(lattice, angle, azimuth):
    speck = hole(1e-4, center=[0.41, 0.13])
    pattern = [
        {"shape": "ellipse", "width": 0.6, "height": 0.6 if lattice == "square" else 0.4, "epsilon": 1}
    ]
    plain, broken = (
        sample(film(lattice, 600, 200, [1, 1.5], background_epsilon=5, shapes=shapes)).respond(
            WAVELENGTHS, rays(angle, azimuth), "R"
        )
        for shapes in (pattern, [*pattern, speck])
    )
    assert plain == pytest.approx(broken, abs=2e-5)


def test_on_the_normal_only_the_fields_direction_counts():
    """With ŝ = (−sin φ, cos φ) and p̂ = (cos φ, sin φ), turning the field towards p lowers its azimuth."""
    ours = sample(TRIANGLES | {"shapes": [hole(0.2), hole(0.2, center=[0.25, 0.1])]})
    mixed, pure, other = (
        ours.respond(WAVELENGTHS, rays(0, azimuth, [turn]), "T")
        for azimuth, turn in ((50, 35), (15, 0), (85, 0))
    )
    assert mixed == pytest.approx(pure, abs=1e-8)
    assert np.abs(mixed - other).max() > 0.01


def test_rays_and_wavelengths_solved_together_are_those_solved_alone():
    ours = sample(
        film("square", 600, 200, [1, 1.5], background_epsilon=5, shapes=[hole(0.3)]),
        replace(SMALL, tolerance=3e-5),
    )
    cone, wavelengths = cone_rays(10, 0, 3, "s", 2)[0], np.linspace(1200, 850, 90)
    together = ours.respond(wavelengths, cone, "R")
    for ray, place in [(0, 3), (1, 40), (2, 66), (3, 89)]:
        alone = Rays(*(values[[ray]] for values in (cone.angle_deg, cone.azimuth_deg, cone.s, cone.p)))
        assert together[ray, place] == pytest.approx(
            ours.respond(wavelengths[[place]], alone, "R").item(), abs=1e-5
        )


def test_a_dispersive_pattern_has_its_own_index_at_each_wavelength():
    def pillars(material):
        shapes = [{"shape": "circle", "radius": 0.3, "material": material}]
        return sample(film("square", 300, 100, [1, 1.5], background=1.2, shapes=shapes))

    wavelengths = np.linspace(420, 700, 60)
    together = pillars("Si").respond(wavelengths, rays(10, 0), "T")
    for place in (1, 17, 44):
        index = index_of("Si", wavelengths[[place]]).item()
        alone = pillars({"n": index.real, "k": index.imag}).respond(wavelengths[[place]], rays(10, 0), "T")
        assert together[:, [place]] == pytest.approx(alone, abs=1e-6)


def test_pixels_rectangles_and_a_grating_agree():
    stripes = {"rows": ["##..."] * 5, "epsilon": 4}
    specs = [
        film("grating", 600, 200, shapes=[line(0.4, epsilon=4)]),
        film("square", 600, 200, shapes=[line(0.4, height=1, epsilon=4, center=[0.3, 0.2])]),
        film("square", 600, 200, pixels=stripes),
    ]
    grating, rectangles, pixels = (sample(spec).respond(WAVELENGTHS, rays(20, 35), "R") for spec in specs)
    assert rectangles == pytest.approx(grating, abs=1e-6)
    assert pixels == pytest.approx(grating, abs=1e-6)


@pytest.mark.parametrize(
    "shape",
    [hole(0.2), hole(0.2, center=[0.25, 0.5]), hole(0.55), {"shape": "triangle", "side": 0.6, "epsilon": 1}],
)
def test_the_response_is_smooth_in_sizes_and_indices(shape):
    def varied(step):
        size = "side" if "side" in shape else "radius"
        pattern = {"background_epsilon": 12 + step, "shapes": [shape | {size: shape[size] + step}]}
        return lit(film("square", 1000, 500 + 100 * step, [1, 1.444], **pattern), wavelength_nm=[2130, 3300])

    truncation, wavelengths = choose_truncation(varied(0), 1000, fine=False), np.linspace(2130, 3300, 60)
    spectra = [
        LatticeSample(varied(1e-8 * step), 1000, truncation).respond(
            wavelengths, polarized_rays(np.zeros(1), "s"), "R"
        )
        for step in range(5)
    ]
    assert np.abs(np.diff(spectra, axis=0)).max() > 1e-9
    assert np.abs(np.diff(spectra, 3, axis=0)).max() < 1e-10


def test_a_liquid_covers_the_film_and_fills_its_holes():
    def membrane(cladding, epsilon):
        return sample(film("square", 600, 200, cladding, background_epsilon=5, shapes=[hole(0.3, epsilon)]))

    for dry, ambient, wet in [([1, 1.5], None, [1.3, 1.5]), (1, None, 1.3), ([1, 1.5], 1.1, [1.1, 1.5])]:
        soaked = membrane(dry, 1).immersed(1.3, ambient).respond(WAVELENGTHS, rays(10, 0), "R")
        assert soaked == pytest.approx(membrane(wet, 1.69).respond(WAVELENGTHS, rays(10, 0), "R"), abs=1e-8)


def embedded(upper, grooves, lower, layer, lines=2.0):
    spec = film("grating", 600, 200, [upper, lower], [(layer, 80)], background=grooves)
    return sample(spec | {"shapes": [line(0.4, material=lines)]})


def porous(pores):
    return {"porosity": 0.6, "mixing": "looyenga", "host": 2.5, "pores": pores}


@pytest.mark.parametrize(
    ("design", "medium", "ambient", "expected"),
    [
        pytest.param((1.33, 1.33, 1.46, 1.6), 1.36, None, (1.36, 1.36, 1.46, 1.6), id="another-liquid"),
        pytest.param((1.33, 1.33, 1.46, 1.6), "air", None, (1, 1, 1.46, 1.6), id="dried"),
        pytest.param((1.33, 1.33, 1.46, 1.6), None, 1.0, (1, 1.33, 1.46, 1.6), id="seen-from-air"),
        pytest.param(("water", 1.325, 1.46, "water"), 1.0, None, (1, 1, 1.46, 1), id="written-two-ways"),
        pytest.param((1.33, 1.33, 1.33, 1.6), 1.36, None, (1.36, 1.36, 1.36, 1.6), id="membrane"),
        pytest.param((1.33, 1, 1, 1.6), 1.36, None, (1.36, 1, 1, 1.6), id="trapped-air"),
        pytest.param((1.52,) * 4, 1.33, None, (1.33,) * 4, id="membrane-in-oil"),
        pytest.param(("SiO2",) * 4, 1.33, None, (1.33, 1.33, "SiO2", "SiO2"), id="buried"),
        pytest.param((1.46, 1, 1.46, 1.6), 1.33, None, (1.33, 1.33, 1.46, 1.6), id="air-under-oxide"),
        pytest.param((1.46, 1, 1, 1.46, 1.46), 1.33, 1.46, (1.46, 1.33, 1.33, 1.46, 1.46), id="from-behind"),
        pytest.param((1.46, 1.33, 1.33, 1.6), 1.0, 1.46, (1.46, 1, 1, 1.6), id="wet-from-behind"),
        pytest.param((1.33, 1.33, 2, porous(1.33)), 1.0, None, (1, 1, 2, porous(1.0)), id="open-pores"),
        pytest.param((1, 1, 2, porous(1.5)), 1.33, None, (1.33, 1.33, 2, porous(1.5)), id="solid-in-pores"),
    ],
)
def test_a_medium_fills_what_the_designs_own_medium_filled(design, medium, ambient, expected):
    samples = embedded(*design).immersed(medium, ambient), embedded(*expected)
    found, written = (one.respond(WAVELENGTHS, rays(10, 0), "R") for one in samples)
    assert found == pytest.approx(written, abs=1e-7)


def test_resonances_scale_with_the_whole_film():
    spec = lit(HOLES_ON_OXIDE, wavelength_nm=[2300, 2800], polarization="s")
    larger = lit(
        HOLES_ON_OXIDE | {"slab": HOLES_ON_OXIDE["slab"] | {"thickness_nm": 510}},
        wavelength_nm=[2300, 2800],
        polarization="s",
    )
    truncation = choose_truncation(spec, 1000, fine=False)
    first, second = resonances_at(spec, 1000, truncation), resonances_at(larger, 1020, truncation)
    assert len(first) == 2
    assert [one.wavelength_nm / 1.02 for one in second] == pytest.approx(
        [one.wavelength_nm for one in first], rel=1e-5
    )
    assert [one.Q for one in second] == pytest.approx([one.Q for one in first], rel=1e-3)


@pytest.mark.parametrize(("background", "inside", "radius"), [(5, 1, 0.29), (1, 5, 0.31)])
def test_a_positive_edge_error_is_more_solid(background, inside, radius):
    made, drawn = (
        sample(film("square", 600, 200, background_epsilon=background, shapes=[hole(size, inside)], **error))
        for size, error in ((0.3, {"edge_error_nm": 6}), (radius, {}))
    )
    expected = drawn.respond(WAVELENGTHS, rays(0, 0), "R")
    assert made.respond(WAVELENGTHS, rays(0, 0), "R") == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("medium", [1.33, 1.46, 1.7])
def test_an_edge_error_is_more_solid_in_a_liquid_of_any_index(medium):
    def lines(width_nm, around, **keys):
        shapes = [{"shape": "rectangle", "width_nm": width_nm, "material": 1.46}]
        slab = {"thickness_nm": 400, "cladding": [around, 2.0]}
        crystal = {"lattice": "grating", "period_nm": 700, "background": around, "shapes": shapes}
        return sample({"kind": "lattice", **crystal, "slab": slab, **keys})

    soaked = lines(300, 1.0, edge_error_nm=30).immersed(medium, None)
    found, expected = (one.respond(WAVELENGTHS, rays(10, 0), "R") for one in (soaked, lines(360, medium)))
    assert found == pytest.approx(expected, abs=1e-6)
