"""The initial and the largest size of a slab's basis, and the check that rejects a slab before it is solved.

A basis has a size, which is its number of plane waves, and a degree, which is that of its polynomials in z.
Thicknesses are in periods.
"""

import math

import numpy as np

from fabkit.core.errors import InputError
from fabkit.geometry.cell import Cell, Polarization
from fabkit.solvers.pwe.convergence import BASIS_GROWTH
from fabkit.solvers.slab.film import CladFilm
from fabkit.solvers.slab.layout import Periodicity, SlabLayout, supercell

MAX_DEGREE = 41
"""The highest polynomial degree. It leaves room to refine the thickest film, which starts from about 24."""
MAX_THICKNESS = 12.0
"""The thickest film. The degree grows with the thickness, and a thicker film is close to the 2D limit."""
MIN_THICKNESS = 0.005
"""The thinnest film, about 2 nm at a typical period. Anything thinner is most likely an error of units."""
MAX_AMPLITUDES = 2_500_000
"""The limit on plane waves × polynomials × iterated modes at one k-point, which keeps a solve within 2 GB."""
MAX_PLANE_WAVES = {"crystal": 40_000, "beam": 40_000, "grating": 2000}
"""The largest basis, which bounds the time. A grating's plane waves lie on a line, so it needs far fewer."""

_POINTS_PER_SHAPE = 100
"""The grid points for each shape in the first basis, so that each is roughly resolved on 10 × 10 points.

With fewer, the first bases could miss small shapes alike and appear to have converged.
"""


def check_slab(cell: Cell, film: CladFilm, count: int = 8, periodicity: Periodicity = "crystal") -> None:
    """Raise InputError if the slab cannot guide light, or is too large to solve for `count` bands.

    An error estimate needs two bases, so the second must fit in memory. Nothing is solved here.
    """
    if min(cell.epsilons[0], film.above, film.below) <= 0:
        raise InputError(
            "The slab has a material with ε ≤ 0, such as a metal. Guided modes need dielectrics."
        )
    if cell.epsilons[-1] <= max(film.above, film.below):
        raise InputError(
            f"The film guides nothing: its highest index, {math.sqrt(cell.epsilons[-1]):.4g}, is not above "
            f"the cladding's {film.cladding_index:.4g}. Use a denser film, or a cladding of lower index."
        )
    if not MIN_THICKNESS <= film.thickness <= MAX_THICKNESS:
        raise InputError(
            f"The film is {film.thickness:.3g} periods thick, and the solver takes {MIN_THICKNESS:g} to "
            f"{MAX_THICKNESS:g}. Check the thickness and the period; solve a far thicker film in 2D."
        )
    if periodicity != "crystal" and not np.allclose(cell.vectors.ravel()[:3], (1, 0, 0)):
        raise InputError(
            f"A {periodicity} repeats along x, so its lattice vectors must be [[1, 0], [0, width]]."
        )
    if periodicity == "beam":
        if cell.pixels is not None or not cell.shapes or cell.epsilons[-1] <= cell.background:
            raise InputError(
                "A beam needs a shape of higher index than its background. Add one; pixels won't do."
            )
        cell, _ = supercell(cell)
    polynomials = (_base_degree(cell, film) + 2) * (1 if film.symmetric else 2)
    modes = modes_needed(count, film)
    needed = BASIS_GROWTH * initial_basis_size(cell, modes, periodicity)
    allowed = max_basis_size(modes, polynomials, periodicity)
    if needed > allowed:
        raise InputError(
            f"This slab is too large for memory: it needs at least {needed:,.0f} plane waves, and with "
            f"{count} bands at this thickness the limit is {allowed:,.0f}. Ask for fewer bands, or use a "
            "smaller cell with fewer shapes."
        )


def modes_needed(count: int, film: CladFilm) -> int:
    """Return how many modes to solve for, in order to get `count` bands of each polarization.

    Between unequal claddings one problem holds both polarizations. Two modes are added, since the two kinds
    need not alternate.
    """
    return count if film.symmetric else 2 * count + 2


def max_basis_size(count: int, polynomials: int, periodicity: Periodicity = "crystal") -> float:
    """Return the largest number of plane waves for `count` modes, allowing for four guard modes."""
    return min(MAX_PLANE_WAVES[periodicity], MAX_AMPLITUDES / (polynomials * (count + 4)))


def initial_degree(layout: SlabLayout, sector: Polarization | None, count: int) -> int:
    """Return the first degree of the polynomials of s, which is even in the TE sector and otherwise odd.

    In a sector it starts two higher for more than three bands in a film over 0.3 periods thick, because
    higher bands vary more through the film. This only saves steps, since the degree is raised as needed.
    """
    degree = _base_degree(layout.medium.cell, layout.film)
    degree += 2 * (count > 3 and sector is not None and layout.film.thickness > 0.3)
    return degree + (sector != "TE")


def _base_degree(cell: Cell, film: CladFilm) -> int:
    """Return an even degree for the lowest bands: 2, and 2 more for each 1.2 cell widths of thickness.

    The cell's width is the square root of its area, up to one period.
    """
    return 2 + 2 * int(film.thickness / math.sqrt(min(cell.area, 1)) / 1.2)


def initial_basis_size(cell: Cell, count: int, periodicity: Periodicity) -> float:
    """Return the number of plane waves in the first basis.

    That is twelve grid points per period, or 24 for a grating, and more if there are many bands or shapes.
    """
    if periodicity == "grating":
        return max(24, count + 8, 8 * len(cell.shapes))
    if periodicity == "beam":
        return 144 * cell.area
    return max(144, 12 * count, _POINTS_PER_SHAPE * len(cell.shapes))
