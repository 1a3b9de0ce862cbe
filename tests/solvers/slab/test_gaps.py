import numpy as np
import pytest

from fabkit.geometry.cell import SQUARE, Cell
from fabkit.materials.tables import built_in_table
from fabkit.solvers.slab.fields import slab_field
from fabkit.solvers.slab.film import CladFilm
from fabkit.solvers.slab.solve import solve_slab, solve_slab_gap
from tests.solvers.slab.plain import film_modes, midplane_field
from tests.solvers.slab.references import MPB_SLABS, OXIDE, holes, rectangle


def test_the_period_of_a_membrane_for_1550_nm_in_one_step():
    gap, crystal = solve_slab_gap(holes(0.3), CladFilm(220 / 460), {"TE": 1})
    by_thickness = crystal.bands["TE"].derivatives(
        np.array([gap.lower_k, gap.upper_k]), [(holes(0.3), CladFilm(220 / 460 * 1.00001))], 1e-5
    )[0]
    slope = by_thickness.diagonal() @ (gap.lower, gap.upper) / (2 * gap.midgap)
    assert 460 * (1550 * gap.midgap / 460) ** (1 / (1 + slope)) == pytest.approx(480, abs=1.5)
    assert not gap.lower_on_light_line and not gap.upper_on_light_line


def test_a_buried_crystal_has_its_gap():
    cell, film, _, _ = MPB_SLABS["buried"]
    gap = solve_slab(cell, film, 3, polarizations=["TE"]).gaps["TE"][0]
    assert (420 / gap.upper, 420 / gap.lower) == pytest.approx((1386, 1637), abs=4)


def test_one_guided_band_makes_no_gap():
    crystal = solve_slab(holes(0.3, background=4.0), CladFilm(300 / 620, 1.0, OXIDE), 3)
    gap = crystal.gap({"TE": 1})
    assert crystal.gaps["TE"] == () and crystal.guided_count("TE") == 1
    assert np.isnan(gap.upper) and gap.upper_on_light_line
    assert np.isnan(crystal.gap({"TM": 1, "TE": 1}).upper)


def test_a_folded_band_ends_on_the_light_line():
    """In an unpatterned film, that is where ω(1 − k) = k."""
    film, k = CladFilm(0.3), 0.3
    gap, _ = solve_slab_gap(Cell(SQUARE, 12.0), film, {"TE": 2}, 5e-4, periodicity="grating")
    for _ in range(30):
        k = film_modes(12.0, film, 1 - k)[0][0]
    assert gap.lower == pytest.approx(k, rel=5e-4) and gap.lower_on_light_line


def test_the_upper_edge_of_large_holes_is_on_the_light_line():
    cell, film, _, expected = MPB_SLABS["large-holes"]
    gap, _ = solve_slab_gap(cell, film, {"TE": 1})
    assert gap.lower == pytest.approx(expected["TE"][1][0], rel=0.002) and not gap.lower_on_light_line
    assert gap.upper_on_light_line and gap.upper == pytest.approx(np.hypot(*gap.upper_k))
    assert gap.upper < expected["TE"][0][1]


def test_the_stop_band_of_a_beam_passes_over_its_odd_mode():
    silicon, oxide = (
        float(built_in_table(name).index(np.array([1521.0]))[0].real) ** 2 for name in ("Si", "SiO2")
    )
    shapes = rectangle(1, 500 / 317, silicon), rectangle(159 / 317, 70 / 317, oxide)
    cell, film = Cell(np.diag([1.0, 2.0]), oxide, shapes), CladFilm(220 / 317, oxide, oxide)
    gap, crystal = solve_slab_gap(cell, film, {"TE": 1}, periodicity="beam")
    assert 317 / gap.lower == pytest.approx(1521, abs=3)
    assert gap.lower_k == gap.upper_k == (0.5, 0) and gap.relative_width > 0.1
    frequencies, parities = crystal.bands["TE"].frequencies_and_parities(
        np.array([[0.33, 0.0]]), np.array([[1.0, 0.0]])
    )
    assert parities.tolist() == [[1, -1]] and gap.lower < frequencies[0, 1] < gap.upper
    denser = cell.with_epsilons({epsilon: 1.00001 * epsilon for epsilon in cell.epsilons})
    changed = denser, CladFilm(film.thickness, 1.00001 * film.above, 1.00001 * film.below)
    assert crystal.bands["TE"].derivatives(np.array([gap.lower_k]), [changed], 1e-5) == pytest.approx(
        -0.5, abs=2e-3
    )
    line = np.column_stack([np.zeros(41), np.linspace(-4, 4, 41)])
    field = np.abs(midplane_field(slab_field(crystal.bands["TE"], np.array([0.45, 0.0]), 1), line))
    assert field == pytest.approx(field[::-1], abs=0.01) and field[0] < 0.01


def test_a_beam_in_a_film_guides_only_under_the_films_own_mode():
    film = CladFilm(0.5)
    cell = Cell(np.diag([1.0, 2.0]), 9.0, (rectangle(1, 1.0, 12.0, (0.0, 0.3)),))
    bands = solve_slab(cell, film, 4, 0.005, polarizations=["TE"], periodicity="beam").bands["TE"]
    k_points = np.array([[0.3, 0.0]])
    dense, light = (film_modes(epsilon, film, 0.3)[0][0] for epsilon in (12.0, 9.0))
    assert bands.light_line(k_points)[0] == pytest.approx(light)
    found = bands.frequencies(k_points)[0]
    assert dense < found[0] < light and np.isnan(found[1:]).all()
