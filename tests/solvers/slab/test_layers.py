"""Films of several layers, and sloped sidewalls, against transfer matrices and MPB."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

from fabkit.geometry.cell import SQUARE, Cell
from fabkit.solvers.permittivity.layered import invert_tensor, tensor_product
from fabkit.solvers.slab.convergence import SlabProblem
from fabkit.solvers.slab.depth import depth_basis
from fabkit.solvers.slab.fields import slab_field
from fabkit.solvers.slab.film import CladFilm, FilmLayer
from fabkit.solvers.slab.layout import build_layout
from fabkit.solvers.slab.plane import plane_basis
from fabkit.solvers.slab.solve import solve_slab
from tests.solvers.slab.references import holes, rectangle

LAYERS = st.lists(st.builds(FilmLayer, st.floats(0.002, 0.5), st.floats(1, 13)), max_size=2).map(tuple)
FILMS = st.builds(CladFilm, st.floats(0.2, 0.6), st.sampled_from([1.0, 2.1]), st.just(2.1), LAYERS, LAYERS)


def carried(film, epsilon, k, frequency, kind):
    """Yield u and u′/w at each interface from the top down, for a field that decays upward."""

    def wavenumber(medium):
        return np.sqrt(medium * frequency**2 - k**2 + 0j) + 1e-12

    u, v = 1, abs(wavenumber(film.above)) / (film.above if kind == "TM" else 1)
    yield u, v
    for thickness, medium in film.stack(epsilon):
        phase, admittance = (
            2 * np.pi * thickness * wavenumber(medium),
            wavenumber(medium) / (medium if kind == "TM" else 1),
        )
        u, v = (
            u * np.cos(phase) + v * np.sin(phase) / admittance,
            v * np.cos(phase) - u * admittance * np.sin(phase),
        )
        yield u.real, v.real


def planar_modes(film, epsilon, k, kind):
    """The guided a/λ of an unpatterned stack, as the roots of its transfer matrix's dispersion relation."""

    def mismatch(frequency):
        *_, (u, v) = carried(film, epsilon, k, frequency, kind)
        return v + u * np.sqrt(k**2 - film.below * frequency**2) / (film.below if kind == "TM" else 1)

    grid = np.linspace(k / 3.7, 0.9999 * k / film.cladding_index, 400)
    return [brentq(mismatch, *grid[i : i + 2]) for i in np.flatnonzero(np.diff(np.sign(mismatch(grid))))]


@given(FILMS, st.sampled_from(["TE", "TM"]))
def test_the_fundamental_mode_of_a_stack_is_the_lowest_root_of_its_transfer_matrix(film, kind):
    (expected, *_) = planar_modes(film, 12.0, 0.8, kind)
    assert film.fundamental_frequency(12.0, 0.8, kind) == pytest.approx(expected, rel=1e-8)
    assert film.effective_index(12.0, expected, kind) == pytest.approx(0.8 / expected, rel=1e-8)


@settings(max_examples=12)
@given(FILMS)
def test_the_spectral_elements_give_the_modes_of_an_unpatterned_stack(film):
    layout = build_layout(Cell(SQUARE / 4, 12.0), film, "crystal")
    problem = SlabProblem(layout, plane_basis(layout, 16), depth_basis(film, None, 9), 2)
    modes, _ = problem.solve(np.array([0.6, 0.0]), None, 1e-7)
    expected = sorted(planar_modes(film, 12.0, 0.6, "TE") + planar_modes(film, 12.0, 0.6, "TM"))[:2]
    assert modes.frequencies[:2] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("kind", ["TE", "TM"])
@pytest.mark.parametrize(
    "lower", [FilmLayer(0.1, 4.0), FilmLayer(0.25, 6.0)], ids=["symmetric", "asymmetric"]
)
def test_the_field_at_each_interface_is_that_of_the_transfer_matrix(kind, lower):
    film = CladFilm(0.4, 1.0, 1.0, (FilmLayer(0.1, 4.0),), (lower,))
    bands = solve_slab(Cell(SQUARE / 2, 12.0), film, 1, 1e-4, polarizations=[kind]).bands[kind]
    field = slab_field(bands, np.array([0.7, 0.0]), 1)
    frequency = planar_modes(film, 12.0, 0.7, kind)[0]
    assert field.frequency == pytest.approx(frequency, rel=1e-4)
    # Just below each interface, Hz is u, and Ez is u/ε.
    expected = np.array([u for u, _ in carried(film, 12.0, 0.7, frequency, kind)])
    expected /= [4.0, 12.0, lower.epsilon, 1.0] if kind == "TM" else 1
    found = field.at(np.zeros((1, 2)), np.array([0.3, 0.2, -0.2, -0.2 - lower.thickness]) - 1e-6)[0]
    assert found / found[1] == pytest.approx(expected / expected[1], rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("angle", "etch", "expected"),
    [(10, 0.55, [0.200599, 0.274924, 0.318207]), (25, 0.3, [0.196893, 0.220972, 0.295601])],
)
def test_a_trapezoidal_grating_has_the_bands_of_mpb_at_resolution_128(angle, etch, expected):
    unetched = (FilmLayer(0.55 - etch, 12.1),) * (etch < 0.55)
    film = CladFilm(etch, layers_below=unetched, slope=np.tan(np.radians(angle)), center=(0.55 - etch) / 2)
    crystal = solve_slab(Cell(SQUARE, 1.0, (rectangle(0.55, 1, 12.1),)), film, 2, periodicity="grating")
    found = np.sort([bands.frequencies(np.array([[0.5, 0]])) for bands in crystal.bands.values()], axis=None)
    assert found[:3] == pytest.approx(expected, rel=crystal.error)


@pytest.mark.slow
def test_a_trapezoidal_rib_has_the_mode_of_mpb_at_resolution_48():
    film = CladFilm(
        130 / 320, 2.085, 2.085, (), (FilmLayer(90 / 320, 12.1),), np.tan(np.radians(8)), 45 / 320
    )
    cell = Cell(np.diag([1, 4.0]), 2.085, (rectangle(1, 500 / 320, 12.1),))
    bands = solve_slab(cell, film, 1, polarizations=["TE"], periodicity="beam").bands["TE"]
    assert bands.frequencies(np.array([[0.5, 0]]))[0, 0] == pytest.approx(0.19733, rel=1e-3)


def test_an_undercut_film_is_the_mirror_image_of_a_tapered_one():
    def frequencies(radius, slope):
        film = CladFilm(0.5, slope=slope)
        layout = build_layout(holes(radius), film, "crystal")
        problem = SlabProblem(layout, plane_basis(layout, 200), depth_basis(film, None, 3), 2)
        return problem.solve(np.array([0.5, 0.3]), None, 1e-7)[0].frequencies[:2]

    assert frequencies(0.25, -0.2) == pytest.approx(frequencies(0.35, 0.2), rel=1e-5)


def test_a_sloped_wall_keeps_real_amplitudes_real_and_the_operator_hermitian():
    film = CladFilm(0.5, slope=0.3)
    plane, depth = plane_basis(build_layout(holes(0.3), film, "crystal"), 144), depth_basis(film, None, 2)
    fields = np.random.default_rng(0).normal(size=(3, 2 * len(depth.s) + len(depth.h), len(plane)))
    products = plane.multiply(depth, fields)
    assert products == pytest.approx(plane.multiply(depth, fields.astype(complex)), abs=1e-9)
    gram = fields.reshape(3, -1) @ products.reshape(3, -1).T
    assert gram == pytest.approx(gram.T)


def test_a_full_tensor_is_applied_and_inverted_as_a_matrix():
    factor, vector = np.random.default_rng(0).normal(size=(3, 3)), np.array([[1.0], [2.0], [3.0]])
    matrix = factor @ factor.T + np.eye(3)
    tensor = matrix[[0, 1, 0, 2, 0, 1], [0, 1, 1, 2, 2, 2]][:, None]
    assert np.array(tensor_product(tensor, vector)) == pytest.approx(matrix @ vector)
    assert np.array(tensor_product(invert_tensor(tensor), vector)) == pytest.approx(
        np.linalg.solve(matrix, vector)
    )
