import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter
from scipy.optimize import brentq

from fabkit.geometry.cell import POLARIZATIONS, SQUARE, TRIANGULAR, Cell, EllipticRegion, PolygonRegion
from fabkit.geometry.zone import shortest_vectors
from fabkit.solvers.pwe.crystal import solve_crystal
from fabkit.solvers.pwe.observables import cell_points, density_of_states, mode_field, zone_grid
from fabkit.solvers.slab.film import CladFilm
from tests.solvers.pwe.finite_elements import element_frequencies

OBLIQUE = np.array([[1.0, 0.0], [0.3, 0.8]])


def solved(cell, count=8, accuracy=0.002):
    return solve_crystal(dict.fromkeys(POLARIZATIONS, cell), count, accuracy)


@settings(max_examples=8)
@given(st.floats(-2, 2), st.floats(0.3, 4), st.integers(1, 10))
def test_an_empty_lattice_gives_free_photons(x, y, count):
    cell = Cell(np.array([[1, 0], [x, y]]), 2.25)
    k_points = np.random.default_rng(0).uniform(-1, 1, (40, 2))
    waves = (np.indices((31, 31)).reshape(2, -1).T - 15) @ shortest_vectors(cell.reciprocal)
    expected = np.sort(np.linalg.norm(k_points[:, None] + waves, axis=2))[:, :count] / 1.5
    crystal = solved(cell, count)
    for bands in crystal.bands.values():
        assert bands.frequencies(k_points) == pytest.approx(expected, rel=1e-8)
    assert not any(crystal.gaps.values())


def test_stripes_obey_the_kronig_penney_relation():
    crystal = solved(Cell(SQUARE, pixels=np.array([[12.0], [1.0], [1.0], [1.0], [1.0]])), 2)

    def mismatch(frequency, along, weight):
        inner, outer = (2 * np.pi * np.emath.sqrt(epsilon * frequency**2 - along**2) for epsilon in (12, 1))
        ratio = weight * inner / outer
        crossed = (ratio + 1 / ratio) / 2 * np.sin(0.2 * inner) * np.sin(0.8 * outer)
        return (np.cos(0.2 * inner) * np.cos(0.8 * outer) - crossed).real - np.cos(2 * np.pi * 0.3)

    for name, weight, top in (("TE", 1 / 12, 0.3), ("TM", 1, 0.25)):
        expected = brentq(mismatch, 0.05, top, args=(0.2, weight))
        assert crystal.bands[name].frequencies(np.array([[0.3, 0.2]]))[0, 0] == pytest.approx(
            expected, rel=0.002
        )


def test_thin_veins_on_an_oblique_lattice_match_finite_elements_within_the_estimate():
    solid = np.zeros((12, 10), dtype=bool)
    solid[2], solid[:, 7], solid[2:7, 3:8] = True, True, True
    cell, k_point = Cell(OBLIQUE, pixels=np.where(solid, 13.0, 1.0)), np.array([0.37, -0.21])
    crystal = solved(cell, 6)
    assert crystal.error <= crystal.accuracy
    for name, bands in crystal.bands.items():
        expected = element_frequencies(OBLIQUE, cell.pixels, k_point, name, 6)
        found = bands.frequencies(k_point[None] @ cell.reciprocal)[0]
        assert (np.abs(found / expected - 1) < bands.errors + 2e-4).all()


def test_a_fine_staircase_is_not_trusted_on_a_coarse_grid():
    i, j = np.indices((48, 48))
    cell = Cell(SQUARE, pixels=np.where(((i - j) % 48 < 2) | ((i + j) % 48 < 2), 12.0, 1.0))
    k_point = np.array([0.5, 0.17])
    expected = element_frequencies(SQUARE, cell.pixels, k_point, "TE", 2, cuts=(0.5, 0.5))
    bands = solve_crystal({"TE": cell}, 2, 0.01).bands["TE"]
    assert bands.frequencies(k_point[None])[0] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("radius", [0.2, 0.45])
def test_touching_bands_open_no_gap(radius):
    """On a triangular lattice of holes, symmetry joins TM bands 1 and 2, and TE bands 2 and 3, at K."""
    gaps = solved(Cell(TRIANGULAR, 12.0, (EllipticRegion((0, 0), (radius, radius), 1.0),)), 4, 0.02).gaps
    assert {"TM": 1} not in [gap.below for gap in gaps["TM"]]
    assert [gap.below for gap in gaps["TE"]] == [{"TE": 1}]


@pytest.mark.parametrize(("seed", "name"), [(101, "TM"), (106, "TM"), (109, "TM")])
def test_no_point_of_a_fine_grid_lies_in_a_gap(seed, name):
    """These cells have band edges on narrow ridges, and cones that lie between grid points."""
    generator = np.random.default_rng(seed)
    noise = gaussian_filter(generator.normal(size=(12, 12)), 1.2, mode="wrap")
    noise += noise[::-1, ::-1].copy()
    pixels = np.where(noise > np.quantile(noise, generator.uniform(0.4, 0.8)), 12.0, 1.0)
    crystal = solve_crystal({name: Cell([TRIANGULAR, SQUARE][seed % 2], pixels=pixels)}, 8, 0.004)
    frequencies = zone_grid(crystal.bands[name])[1].reshape(-1, 8)
    gaps = [crystal.gap({name: band}) for band in range(1, 8)]
    lower, upper = np.array([(gap.lower, gap.upper) for gap in gaps]).T
    nearly_open = upper > 0.99 * lower
    assert nearly_open.any()
    assert (frequencies[:, :-1].max(axis=0) < lower * 1.0003)[nearly_open].all()
    assert (frequencies[:, 1:].min(axis=0) > upper * 0.9997)[nearly_open].all()


def test_group_velocity_is_the_slope_of_the_bands():
    wedge = PolygonRegion(np.array([[0, 0], [0.6, 0.1], [0.2, 0.5]]), 1.0)
    k_point, step = np.array([[-0.83, 0.27]]), 1e-5
    for bands in solved(Cell(OBLIQUE, 9.0, (wedge,)), 3, 0.01).bands.values():
        slopes = (
            bands.frequencies(k_point + step * np.eye(2)) - bands.frequencies(k_point - step * np.eye(2))
        ) / (2 * step)
        assert bands.group_velocities(k_point, np.zeros((1, 2)))[0] == pytest.approx(slopes.T, abs=1e-6)


def test_free_photons_have_a_linear_density_of_states_and_plane_fields():
    bands = solve_crystal({"TM": Cell(OBLIQUE, 4.0)}, 4).bands["TM"]
    edges = np.linspace(0.1, 0.4, 7)
    expected = 2 * np.pi * 4 * 0.8 * (edges[1:] + edges[:-1]) / 2
    assert density_of_states(zone_grid(bands)[1], edges) == pytest.approx(expected, rel=0.01)
    frequency, field = mode_field(bands, np.array([1.2, -0.275]), 1, OBLIQUE, 16)
    assert frequency == pytest.approx(np.hypot(0.2, 0.1) / 2)
    assert field / field[0, 0] == pytest.approx(
        np.exp(2j * np.pi * cell_points(OBLIQUE, 16) @ (0.2, 0.1)), abs=1e-4
    )


def test_the_lowest_field_sits_on_a_rod_away_from_the_origin():
    cell = Cell(SQUARE, 1.0, (EllipticRegion((0.25, 0.625), (0.15, 0.15), 12.0),))
    _, field = mode_field(solve_crystal({"TM": cell}, 2).bands["TM"], np.array([0.5, 0.5]), 1, SQUARE, 16)
    assert field[4, 10] == pytest.approx(1)


@pytest.mark.parametrize(("name", "expected"), [("TE", 2.845), ("TM", 2.051)])
def test_effective_indices_of_220_nm_silicon_in_silica(name, expected):
    """As in Chrostowski and Hochberg, Silicon Photonics Design, for n = 3.473 and 1.444 at 1,550 nm."""
    assert CladFilm(220, 1.444**2, 1.444**2).effective_index(3.473**2, 1 / 1550, name) == pytest.approx(
        expected, abs=1e-3
    )
