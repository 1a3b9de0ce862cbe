"""The driven solver of a finite nanobeam, against closed forms and its own symmetries."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabkit.geometry.cell import Cell
from fabkit.geometry.fabrication import Fabrication
from fabkit.solvers.slab.film import CladFilm
from fabkit.solvers.slab.finite.bloch import extend_mirrors, extend_row, trace_cosine
from fabkit.solvers.slab.finite.contour import open_axis
from fabkit.solvers.slab.finite.solve import solve_beam
from fabkit.solvers.slab.finite.structure import BeamStructure, lead_length
from tests.solvers.slab.references import OXIDE, circle, rectangle

WINDOW = 0.23, 0.25
FREQUENCIES = np.linspace(*WINDOW, 7)


def beam(holes, length, mirrors=(False, True), film=None):
    """A silicon strip in oxide, with holes given as (x, y, radius)."""
    film = film or CladFilm(0.6, OXIDE, OXIDE)
    drawn = length + 2 * lead_length(length, film, Fabrication())
    shapes = rectangle(drawn, 1.4, 12.1), *(circle(radius, OXIDE, (x, y)) for x, y, radius in holes)
    return BeamStructure(Cell(np.diag([drawn, 4.0]), OXIDE, shapes), length, film, mirrors=mirrors)


def s_matrices(structure, degree=2):
    return solve_beam(structure, WINDOW, 8, degree)(FREQUENCIES)


@pytest.mark.parametrize("length", [2, 40])
def test_the_contour_gives_the_outgoing_green_function(length):
    axis, beta, gamma = open_axis(8 * length, 8, 1, 0.6), 0.55, 0.3
    x, g = axis.positions, axis.nodes
    np.testing.assert_allclose(axis.on_grid[0] @ axis.on_grid[0].T, np.eye(len(x)), atol=1e-4)
    integral = 2 * np.cos(2 * np.pi * np.outer(x, g)) @ (axis.weights / (g**2 - beta**2) / (g**2 + gamma**2))
    waves = 1j * np.exp(2j * np.pi * beta * x) / beta - np.exp(-2 * np.pi * gamma * x) / gamma
    exact = np.pi * waves / (beta**2 + gamma**2)
    np.testing.assert_allclose(integral.real, exact.real, atol=0.03)  # It ends at the Nyquist limit.
    np.testing.assert_allclose(integral.imag, exact.imag, atol=1e-4)


def test_a_straight_waveguide_transmits_everything():
    powers = np.abs(s_matrices(beam([], 2, (True, True)))) ** 2
    np.testing.assert_allclose(powers, np.broadcast_to([[0, 1], [1, 0]], powers.shape), atol=1e-6)


def test_the_standard_strip_has_its_known_effective_index():
    """The TE mode of 500 × 220 nm of silicon in oxide has an index of 2.445 at 1,550 nm."""
    drawing = Cell(np.diag([3.0, 4.0]), OXIDE, (rectangle(3, 500 / 310, 3.476**2),))
    strip = BeamStructure(drawing, 1, CladFilm(220 / 310, OXIDE, OXIDE), mirrors=(True, True))
    (wavenumber,) = solve_beam(strip, (0.199, 0.201), 24, 2).wavenumbers(np.array([0.2]))
    assert wavenumber / 0.2 == pytest.approx(2.445, abs=0.008)


def test_moving_a_hole_delays_one_reflection_and_advances_the_other():
    centred = solve_beam(beam([(0, 0, 0.3)], 2, (True, True)), WINDOW, 8, 2)
    delay = np.exp(4j * np.pi * 0.375 * centred.wavenumbers(FREQUENCIES))
    factors = np.moveaxis([[delay, delay**0], [delay**0, 1 / delay]], -1, 0)
    np.testing.assert_allclose(
        s_matrices(beam([(0.375, 0, 0.3)], 2)), centred(FREQUENCIES) * factors, atol=2e-3
    )


@pytest.mark.slow
def test_the_mirror_planes_change_nothing():
    symmetric = beam([(-0.5, 0, 0.3), (0.5, 0, 0.3)], 2, (True, True))
    film = replace(symmetric.film, above=OXIDE + 1e-9)
    general = s_matrices(replace(symmetric, film=film, mirrors=(False, False)))
    np.testing.assert_allclose(general, s_matrices(symmetric), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_an_irregular_device_is_passive_and_turning_it_swaps_its_ports(seed):
    rng = np.random.default_rng(seed)
    holes = rng.uniform((-0.1, -0.2, 0.15), (0.1, 0.2, 0.35), (3, 3)) + np.outer([-1, 0, 1], [1, 0, 0])
    film = CladFilm(0.6, 1.0, OXIDE, slope=0.1) if seed == 0 else None
    forward, turned = (s_matrices(beam(holes * (s, s, 1), 3, (False, False), film)) for s in (1, -1))
    np.testing.assert_allclose(turned, forward[:, ::-1, ::-1], atol=2e-3)
    singular_values = np.linalg.svd(forward, compute_uv=False)
    assert singular_values.max() < 1 and singular_values.min() < 0.999


def cascade(*sections):
    """Redheffer's star product of S-matrices, from left to right."""
    (r1, t), (_, r2) = sections[0]
    for (left, through), (_, right) in sections[1:]:
        echo = 1 / (1 - r2 * left)
        r1, t, r2 = r1 + t**2 * left * echo, t * through * echo, right + through**2 * r2 * echo
    return np.array([[r1, t], [t, r2]])


@given(st.integers(0, 10**6), st.integers(0, 30), st.integers(0, 30))
def test_the_bloch_mode_extends_mirrors_as_a_cascade_of_cells_does(seed, left, right):
    rng = np.random.default_rng(seed)

    def section(gain):
        r, (a, b) = rng.uniform(0.05, 0.6), np.exp(2j * np.pi * rng.uniform(size=2))
        t = 1j * np.sqrt(1 - r**2) * a * b
        return gain * np.array([[r * a**2, t], [t, r * b**2]])

    start, cell, cavity, end = map(section, (0.9, 0.9999, 0.95, 0.8))
    shorter, longer = (cascade(start, *[cell] * count, end)[None] for count in (3, 4))
    cosine = trace_cosine(shorter, longer)
    row = extend_row(shorter, longer, cosine, left)[0]
    np.testing.assert_allclose(row, cascade(start, *[cell] * (3 + left), end), rtol=1e-6, atol=1e-12)
    device = cascade(start, cell, cavity, cell, end)[None]
    expected = cascade(start, *[cell] * (1 + left), cavity, *[cell] * (1 + right), end)
    extended = extend_mirrors(device, shorter, longer, cosine, (left, right))[0]
    np.testing.assert_allclose(extended, expected, rtol=1e-6, atol=1e-12)
