import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabkit.geometry.cell import SQUARE, TRIANGULAR, Cell
from fabkit.geometry.fourier import medium_of, table_indices
from fabkit.solvers.pwe.fixed import build_expansion, dense_solve
from fabkit.solvers.pwe.screening import (
    PixelRaster,
    initial_fields,
    published_k_points,
    published_path_frequencies,
    screening_solver,
)
from tests.solvers.pwe.finite_elements import element_frequencies

K_POINTS = np.array([(0.5, 0), (0.31, -0.17)])


def turned(values, centre):
    return np.roll(values[::-1, ::-1], centre, axis=(0, 1))


def blobs(size, centre):
    epsilon = np.ones((size, size))
    epsilon[1:4, 2:5] = epsilon[2, :] = 9
    return np.maximum(epsilon, turned(epsilon, centre))


def solved(raster, polarization, epsilon, count=4):
    screen = screening_solver(raster, polarization, K_POINTS, count)
    values, fields = screen.solve(epsilon, initial_fields(screen.wavenumbers, count), 1e-6)
    return screen, values[:, :count], fields


@pytest.mark.parametrize("polarization", ["TE", "TM"])
@pytest.mark.parametrize(("vectors", "size", "centre"), [(TRIANGULAR, 8, (9, 8)), (SQUARE, 9, (9, 9))])
def test_screening_agrees_with_finite_elements(vectors, size, centre, polarization):
    epsilon = blobs(size, centre)
    _, values, _ = solved(PixelRaster(vectors, size, centre, 4), polarization, epsilon)
    expected = [element_frequencies(vectors, epsilon, k_point, polarization, 4) for k_point in K_POINTS]
    assert np.sqrt(values) == pytest.approx(np.array(expected), rel=0.008)


@settings(max_examples=12)
@given(st.floats(1, 100), st.integers(6, 17), st.sampled_from(["TE", "TM"]))
def test_a_uniform_cell_has_the_bands_of_free_light(epsilon, size, polarization):
    raster = PixelRaster(TRIANGULAR, size, (size, size + 1), 2)
    _, values, _ = solved(raster, polarization, np.full((size, size), epsilon))
    waves = (table_indices((3, 3)).reshape(-1, 2) + K_POINTS[:, None]) @ np.linalg.inv(TRIANGULAR).T
    assert values == pytest.approx(np.sort((waves**2).sum(axis=-1))[:, :4] / epsilon, rel=1e-4)


@pytest.mark.parametrize("polarization", ["TE", "TM"])
def test_slopes_are_the_derivatives(polarization):
    centre = (16, 17)
    raster, epsilon, change = PixelRaster(TRIANGULAR, 16, centre, 2), blobs(16, centre), np.zeros((16, 16))
    change[1:4, 4:7] = 0.02
    change = (change + turned(change, centre)) * epsilon
    screen, _, fields = solved(raster, polarization, epsilon)
    up, down = (solved(raster, polarization, epsilon + sign * change)[1] for sign in (1, -1))
    predicted = (screen.pixel_derivatives(epsilon, fields) * change).sum(axis=(2, 3))[:, :4]
    assert predicted == pytest.approx((up - down) / 2, rel=0.03, abs=2e-5)


@pytest.mark.parametrize("rule", ["direct", "inverse"])
def test_the_published_solver_gives_what_a_full_solve_of_its_729_waves_does(rule):
    half = np.where(np.random.default_rng(1).random((5, 10)) < 0.5, 11.56, 1)
    epsilon = np.vstack([half, half[::-1, ::-1]])
    found = published_path_frequencies(PixelRaster(TRIANGULAR, 10, (10, 10)), epsilon, rule, ("TE", "TM"), 5)
    medium, waves = medium_of(Cell(TRIANGULAR, pixels=epsilon)), table_indices((13, 13)).reshape(-1, 2)
    corner = published_k_points(TRIANGULAR)[2]
    assert corner == pytest.approx((2 / 3, 1 / 3))
    for name, frequencies in found.items():
        values, _ = dense_solve(
            build_expansion(medium, name, rule, 2400), waves, corner @ medium.cell.reciprocal, 5
        )
        assert frequencies[2] == pytest.approx(np.sqrt(values), rel=5e-4)
