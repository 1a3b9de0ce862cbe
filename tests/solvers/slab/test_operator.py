import numpy as np
import pytest

from fabkit.geometry.cell import TRIANGULAR, Cell
from fabkit.geometry.fourier import coefficients
from fabkit.solvers.numerics.convolution import convolution_matrix, difference_orders
from fabkit.solvers.slab.bands import classify_by_majority
from fabkit.solvers.slab.convergence import SlabProblem
from fabkit.solvers.slab.depth import depth_basis
from fabkit.solvers.slab.film import CladFilm
from fabkit.solvers.slab.layout import build_layout
from fabkit.solvers.slab.plane import plane_basis
from tests.solvers.slab.plain import plain_frequencies, plain_matrix
from tests.solvers.slab.references import circle, holes

LOPSIDED = Cell(TRIANGULAR, 12.0, (circle(0.25, 1.0), circle(0.12, 4.0, (0.45, 0.2))))


@pytest.mark.parametrize(
    ("cell", "film", "sectors"),
    [(holes(0.3), CladFilm(0.5), ("TE", "TM")), (LOPSIDED, CladFilm(0.6, 1.0, 2.1), (None,))],
)
def test_the_tuned_operator_has_every_mode_of_the_plain_one(cell, film, sectors):
    layout, k_point = build_layout(cell, film, "crystal"), np.array([0.45, 0.13])
    plane = plane_basis(layout, 13, "direct")
    eta = convolution_matrix(
        coefficients(layout.medium, difference_orders(plane.indices))[1], plane.indices, False
    )
    matrix = plain_matrix(plane.g_vectors, eta, film, 2, k_point)
    expected = plain_frequencies(matrix, np.hypot(*k_point) / film.cladding_index)
    found = []
    for sector in sectors:
        modes, _ = SlabProblem(layout, plane, depth_basis(film, sector, 2), 12).solve(k_point, None, 1e-7)
        found += modes.frequencies[modes.guided].tolist()
    assert len(expected) > 1
    assert sorted(found) == pytest.approx(expected, rel=1e-5)


def test_real_amplitudes_give_the_same_product_as_complex_ones():
    plane = plane_basis(build_layout(holes(0.3), CladFilm(0.5), "crystal"), 144)
    fields = np.random.default_rng(0).normal(size=(3, 7, len(plane)))
    assert plane.products()[0](fields, 2) == pytest.approx(
        plane.products()[0](fields.astype(complex), 2), abs=1e-9
    )


def test_a_mixed_pair_goes_one_to_each_side():
    assert classify_by_majority(np.array([0.98, 0.51, 0.52, 0.1, 0.7])).tolist() == [
        True,
        False,
        True,
        False,
        True,
    ]
