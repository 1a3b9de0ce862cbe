import numpy as np
import pytest
from scipy import linalg
from scipy.special import j1

from fabkit.geometry.cell import POLARIZATIONS, SQUARE, TRIANGULAR, Cell, EllipticRegion, PolygonRegion
from fabkit.geometry.fourier import medium_of
from fabkit.geometry.symmetry import find_symmetry
from fabkit.solvers.pwe.basis import circular_basis
from fabkit.solvers.pwe.eigen import lowest_modes, plane_wave_guess
from fabkit.solvers.pwe.fixed import build_expansion, dense_solve, fixed_problem
from fabkit.solvers.pwe.mirrors import choose_mirrors

RODS = Cell(SQUARE, 1.0, (EllipticRegion((0, 0), (0.38, 0.38), 9.0),))
HOLES = Cell(TRIANGULAR, 12.0, (EllipticRegion((0.1, 0.27), (0.45, 0.45), 1.0),))
TRIANGLES = Cell(
    TRIANGULAR, 12.0, (PolygonRegion(np.array([[0.4, 0], [-0.2, 0.12**0.5], [-0.2, -(0.12**0.5)]]), 1.0),)
)
ZIGZAG = Cell(
    SQUARE, 1.0, tuple(EllipticRegion((x, y), (0.2, 0.15), 9.0) for x, y in ((0.25, 0.15), (-0.25, -0.15)))
)
RULES = ["direct", "inverse", "normal-vector"]


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    ("cell", "points"),
    [
        (RODS, [(0, 0), (0.2, 0), (0.5, 0), (0.5, 0.3), (0.5, 0.5), (0.1, 0.1)]),
        (HOLES, [(0.5, 0), (2 / 3, 1 / 3), (7 / 12, 1 / 6), (0.2, 0.1)]),
        (TRIANGLES, [(2 / 3, 1 / 3), (0.2, 0.1)]),
        (ZIGZAG, [(0, 0.2), (0.5, 0.2)]),
    ],
)
def test_mirror_blocks_change_no_frequency(cell, points, rule):
    medium, symmetry = find_symmetry(medium_of(cell))
    k_points = np.array(points) @ cell.reciprocal
    choices = choose_mirrors(cell, symmetry.mirrors, k_points, k_points)
    for polarization in POLARIZATIONS:
        expansion = build_expansion(medium, polarization, rule, 90)
        for k_point, choice in zip(k_points, choices, strict=True):
            indices = expansion.basis(k_point)
            whole, _ = dense_solve(expansion, indices, k_point, 8)
            split, parities = dense_solve(expansion, indices, k_point, 8, symmetry.mirrors[choice])
            assert set(parities) == {1, -1}
            assert split == pytest.approx(whole, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("rule", ["direct", "inverse"])
@pytest.mark.parametrize("polarization", POLARIZATIONS)
def test_the_rules_match_their_textbook_form(rule, polarization):
    k_point, indices = np.array([0.3, 0.1]), circular_basis(RODS, 69)
    x = 2 * np.pi * 0.38 * np.linalg.norm(indices[:, None] - indices, axis=2) + 1e-30
    rod, one = 2 * np.pi * 0.38**2 * j1(x) / x, np.eye(len(indices))
    eta = one + (1 / 9 - 1) * rod if rule == "direct" else np.linalg.inv(one + 8 * rod)
    q = indices + k_point
    weights = q @ q.T if polarization == "TE" else np.outer(*[np.linalg.norm(q, axis=1)] * 2)
    expansion = build_expansion(find_symmetry(medium_of(RODS))[0], polarization, rule, 69)
    assert dense_solve(expansion, indices, k_point, 8)[0] == pytest.approx(linalg.eigvalsh(eta * weights)[:8])


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("cell", [HOLES, TRIANGLES])
@pytest.mark.parametrize("polarization", POLARIZATIONS)
def test_the_iteration_finds_the_matrix_s_eigenvalues(cell, rule, polarization):
    expansion = build_expansion(find_symmetry(medium_of(cell))[0], polarization, rule, 150)
    k_point, indices = np.array([0.3, 0.1]), expansion.basis()
    problem = fixed_problem(expansion, indices)
    modes = lowest_modes(problem, k_point, plane_wave_guess(problem, k_point, 12), 8, 1e-6)
    assert modes.values[:8] == pytest.approx(dense_solve(expansion, indices, k_point, 8)[0], rel=3e-5)
