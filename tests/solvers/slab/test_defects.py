"""The supercell solver, against plain versions of its parts."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import eigh

from fabkit.core.threads import single_blas_thread
from fabkit.geometry.cell import SQUARE, TRIANGULAR, Cell, EllipticRegion, PolygonRegion
from fabkit.geometry.defects import defect_geometries
from fabkit.geometry.fabrication import Fabrication
from fabkit.geometry.fourier import Medium, coefficients, medium_of
from fabkit.geometry.regions import disjoint_regions
from fabkit.geometry.supercell import supercell_coefficients
from fabkit.solvers.numerics.convolution import convolution_matrix, difference_orders
from fabkit.solvers.pwe.basis import circular_basis
from fabkit.solvers.slab.defects import discretization as discretization_module
from fabkit.solvers.slab.defects.axes import Axis
from fabkit.solvers.slab.defects.cavity import solve_cavity
from fabkit.solvers.slab.defects.discretization import Discretization, sector_modes
from fabkit.solvers.slab.defects.supercell import DefectStructure, Supercell
from fabkit.solvers.slab.film import CladFilm
from fabkit.spec.defects import Defect

HOLES = Cell(TRIANGULAR, 11.56, (EllipticRegion((0, 0), (0.29, 0.29), 1.0),))
RODS = Cell(SQUARE, 1.0, (EllipticRegion((0, 0), (0.2, 0.2), 11.56),))
STRIP = PolygonRegion(np.array([[-0.5, -0.58], [0.5, -0.58], [0.5, 0.58], [-0.5, 0.58]]), 12.1)


@pytest.fixture(autouse=True)
def _as_in_a_job():
    with single_blas_thread():
        yield


def beam(hole_y=0.0):
    return Cell(np.diag([1.0, 4.0]), 1.0, (STRIP, EllipticRegion((0, hole_y), (0.28, 0.28), 1.0)))


def structure(cell, film=None, polarization="TE", **defect):
    periodicity = "beam" if cell.shapes[0] is STRIP else "crystal"
    return DefectStructure(defect_geometries(cell, [Defect(**defect)], periodicity)[0], film, polarization)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    st.floats(1, 20),
    st.integers(2, 12),
    st.sampled_from([-1, 0, 1]),
    st.sampled_from([0, 0.5]),
    st.booleans(),
)
def test_an_axis_has_orthonormal_waves_whose_slopes_are_their_partners(
    length, half, parity, phase, travelling
):
    axis = Axis(length, 2 * half, 0 if travelling else parity, phase, travelling)
    for family in (0, 1):
        gram = axis.from_grid[family] @ axis.on_grid[family]
        assert gram == pytest.approx(np.diag(axis.exists[family] * 1.0), abs=1e-12)
    positions, step = np.array([0.3, 0.71]), 1e-6
    slopes = (axis.at(positions + step) - axis.at(positions - step)) / (2 * step)
    first, second = 2 * np.pi * axis.wavenumbers * axis.at(positions)
    assert slopes == pytest.approx(np.array([second, -first]), abs=1e-5)


@pytest.mark.parametrize(
    ("cell", "defect", "rows"),
    [
        (HOLES, {"kind": "L2", "shifts": [0.1], "scales": [0.8], "sites": [{"row": 1, "shift_y": 0.05}]}, 4),
        (beam(), {"kind": "taper", "taper_holes": 2, "center_scale": 0.7}, 4),
        (beam(0.5), {"kind": "L1", "scales": [0.9]}, 4),
    ],
    ids=["crystal", "beam", "notched beam"],
)
def test_form_and_structure_factors_give_the_drawn_supercell(cell, defect, rows):
    supercell = Supercell(structure(cell, **defect), 6, rows)
    drawn = replace(supercell.structure.geometry.supercell(6, rows), vectors=np.diag(supercell.lengths))
    origin = np.array([0.3, -0.2])
    expected = coefficients(Medium(drawn, *disjoint_regions(drawn), origin), (9, 7))
    assert np.array(
        supercell_coefficients(
            supercell.structure.geometry, (6, rows), supercell.lengths, Fabrication(), 0, (9, 7), origin
        )
    ) == pytest.approx(np.array(expected), abs=2e-5)


def test_a_missing_rod_agrees_with_a_plain_expansion():
    found = structure(RODS, polarization="TM", kind="H1")
    medium = medium_of(found.geometry.supercell(7, 7))
    indices = circular_basis(medium.cell, 1100)
    epsilon = convolution_matrix(coefficients(medium, difference_orders(indices))[0], indices, real=True)
    squares = ((indices @ medium.cell.reciprocal + 1 / 28) ** 2).sum(axis=1)
    (plain,) = np.sqrt(eigh(np.diag(squares), epsilon, eigvals_only=True, subset_by_value=(0.3**2, 0.41**2)))
    (mode,) = solve_cavity(found, (0.2857, 0.42), 0.002, {}).modes
    assert 0.997 * plain < mode.frequency < plain  # an upper bound, which more waves lower by 0.25%
    assert (mode.parities, mode.loss) == ((1, 1), 0)


def test_a_degenerate_pair_is_found_with_mirrors_and_without():
    found, window = structure(HOLES, kind="H1"), (0.21, 0.272)
    modes = solve_cavity(found, window, 0.002, {}).modes
    assert sorted(mode.parities for mode in modes) == [(-1, 1), (1, -1)]
    assert modes[0].frequency == pytest.approx(modes[1].frequency, rel=5e-4)
    (cluster,) = Discretization(found, 10, 10, 0).search(window)
    pair = replace(cluster.discretization, resolution=16).follow(cluster.solve())
    assert pair.frequencies.real == pytest.approx([modes[0].frequency] * 2, rel=1e-3)
    first, second = pair.fields.reshape(2, -1)
    assert abs(np.vdot(first, second)) < 0.1 * np.linalg.norm(first) * np.linalg.norm(second)


def test_thin_veins_lose_no_mode_of_a_pair():
    """The usual coarse model is 4% off here, and its guess of this dipole leads nowhere."""
    veins = Cell(TRIANGULAR, 13.0, (EllipticRegion((0, 0), (0.47, 0.47), 1.0),))
    window, found = (0.47, 0.518), []
    for parities in ((1, -1), (-1, 1)):
        discretization = Discretization(structure(veins, kind="H1"), 10, 10, 0, parities=parities)
        sector = sector_modes(discretization, discretization.search(window), window, False, 4)
        assert sector.complete
        found.append(np.concatenate([modes.frequencies.real for _, modes in sector.clusters]))
    assert found[0].max() == pytest.approx(found[1].max(), rel=0.003)
    assert found[0].max() > 0.49


def test_a_nanobeams_pml_gives_the_loss_of_a_wide_supercell(monkeypatch):
    narrow = Discretization(structure(beam(), CladFilm(0.51), kind="L1"), 12, 7, 2, parities=(-1, 1))
    cluster = narrow.search((0.2547, 0.3323))[0]
    modes = cluster.solve(leaky=True)
    monkeypatch.setattr(discretization_module, "PML_THICKNESS", 0.0)
    wide = [
        replace(narrow, rows=24, bloch_phases=(0.5, phase)).follow(modes, leaky=True).losses
        for phase in (0, 0.5)
    ]
    assert modes.losses == pytest.approx(np.mean(wide), rel=0.03)
    assert modes.losses > 1e-3
